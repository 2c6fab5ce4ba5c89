"""The one loop over time."""

import itertools
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike
from signal import SIGINT, SIGTERM
from typing import TYPE_CHECKING

import numpy as np

from dafilter._core.observations import Observations
from dafilter._core.operator import predict
from dafilter._driver.cycle import Cycle
from dafilter._driver.recording.header import header_of
from dafilter._driver.recording.recorder import Recorder
from dafilter._driver.recording.smoother import Smoother
from dafilter._driver.restart import resume
from dafilter._driver.restart.fingerprints import fingerprints
from dafilter._driver.schedule import Batch, Part, schedule
from dafilter._driver.workers import ModelPool, Scheduler, worker_pool
from dafilter._numerics.computing import computing
from dafilter._numerics.interrupts import Interrupts
from dafilter._storage.archive import Tree
from dafilter._storage.output import FileOutput, MemoryOutput
from dafilter._storage.reading import open_netcdf
from dafilter._storage.schema import Block
from dafilter._support.arguments import Array, as_count, as_number
from dafilter._support.capacity import require_disk, require_memory
from dafilter._support.errors import DafilterError, InputError, StorageError

if TYPE_CHECKING:
    import xarray as xr

CHECKPOINT_SECONDS = 30.0
_WORK_FOR_EACH_CHECKPOINT = 25  # times what it took, however large the state
_THIN = "Store fewer ensembles (ensembles = 0, or 10 for every tenth), or run fewer cycles"


@dataclass(frozen=True)
class Execution:
    """How a run is carried out, which has no effect on its result. See `assimilate`."""

    out: str | PathLike[str] | None = None
    overwrite: bool = False
    resume: bool = False
    checkpoint_seconds: float | None = None
    workers: int = 1
    scheduler: Scheduler = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.resume and self.out is None:
            raise InputError("resume needs `out`, the result to continue.")
        if self.checkpoint_seconds is not None:
            as_number(self.checkpoint_seconds, "checkpoint_seconds", least=0)


@dataclass
class Run:
    """A cycle, its input of `length` times, and the record of what it has done."""

    cycle: Cycle
    parts: Iterator[Part]
    length: int
    end: float  # the last observation's time
    ensembles: int = 1
    lag: int = 0
    forecast_times: Array = field(default_factory=lambda: np.zeros(0))
    attributes: Tree = field(default_factory=dict)

    def __post_init__(self) -> None:
        cycle, first = self.cycle, next(self.parts)
        self.observations, self.parts = first.observations, itertools.chain([first], self.parts)
        if (np.diff(self.forecast_times, prepend=self.end) <= 0).any():
            raise InputError("The forecast times must rise, and come after the last observation.")
        members, state = cycle.ensemble.members.shape
        sizes = {"member": members, "state": state, "obs": self.observations.values.shape[1]}
        weighted = cycle.step.takes_weights or cycle.ensemble.log_weights is not None
        thinning = as_count(self.ensembles, "ensembles", least=0)
        self.recorder = Recorder(sizes, thinning, weighted, cycle._layout.observable)
        self.smoother = None
        if as_count(self.lag, "lag", least=0):
            if cycle.step.localisation is not None:
                raise InputError(
                    "The smoother is not localised. Leave out `lag` or `localisation`."
                )
            window = 16.0 * min(self.lag, self.length) * min(members, state) * state
            require_memory(window, "The smoother's window", "Shorten `lag`")
            self.smoother = Smoother(self.lag, cycle._layout.observable)
        options = {"lag": self.lag, "ensembles": self.ensembles}
        self.header = header_of(cycle, self.observations, options, self.attributes)
        self._unwritten: Block | None = None
        self._state: Tree | None = None  # after the last recorded cycle, until it is checkpointed

    def execute(self, how: Execution) -> "xr.Dataset":
        cycles = self.length + len(self.forecast_times)
        # SIGTERM is worth catching only if there is a file to save.
        self._interrupts = Interrupts([SIGINT] if how.out is None else [SIGINT, SIGTERM])
        if how.out is None:
            remedy = f"Stream it to a file with `out`. {_THIN}"
            require_memory(2 * cycles * self.recorder.row_bytes, "The result", remedy)
            memory = MemoryOutput()
            with self._interrupts:
                self._run(memory, how)
            return memory.dataset(self.header)
        with FileOutput(how.out) as output:
            output.begin(overwrite=how.overwrite, resume=how.resume)
            if output.last is not None:
                self._continue(output, output.last)
            # The journal and the result are both whole for a moment.
            rows = 2 * cycles - min(self.recorder.first, cycles)
            require_disk(rows * self.recorder.row_bytes, output.path.parent, _THIN)
            with self._interrupts:
                try:
                    self._run(output, how)
                except BaseException as error:
                    self._salvage(output, error)
                    raise
            try:
                output.publish(self.header)
            except BaseException as error:
                error.add_note(
                    f"Every cycle is safe in {output.journal}; --resume finishes the file."
                )
                raise
        return open_netcdf(output.path)

    def _continue(self, output: FileOutput, checkpoint: Tree) -> None:
        stored, state = checkpoint["header"], checkpoint["state"]
        first = self.observations.times[0]
        # Observations that pick up later bring a default start of their own, which means nothing.
        with_start = (
            self.cycle.time < first <= state["time"] and self.header["clock"] == stored["clock"]
        )
        before, now = (resume.identity(header, with_start) for header in (stored, self.header))
        resume.require_same(before, now, output.path)
        self.cycle._restore(state)
        clock = self.cycle._clock
        if clock != self.observations.clock:
            end = resume.on_clock(self.observations, clock).times[-1]
            self.forecast_times, self.end = self.forecast_times + (end - self.end), end
        self.cycle._bind(clock, self.end)
        prints = self._fingerprints(state["time"])
        resume.check_fingerprints(state["fingerprints"], prints, self.cycle.model, output.path)
        self.recorder.first = state["count"]
        if self.smoother is not None:
            self.smoother.restore(state["smoother"])
        rebased = (
            Part(resume.on_clock(part.observations, clock), part.truth) for part in self.parts
        )
        rest = resume.remaining(rebased, output, state["time"])
        self.parts = itertools.chain(list(itertools.islice(rest, 1)), rest)  # checks the past now
        self.header["clock"] = stored["clock"]
        self.header["attributes"]["settings"] = stored["attributes"]["settings"]
        if "sensor_index" in output.shapes:
            self.header["coordinates"] = stored["coordinates"]

    def _run(self, output: MemoryOutput | FileOutput, how: Execution) -> None:
        cycle = self.cycle
        cycle._bind(cycle._clock, self.forecast_times.max(initial=self.end))
        batches: Iterable[Batch] = itertools.chain.from_iterable(map(schedule, self.parts))
        if how.progress:
            from tqdm import tqdm

            total = max(self.length, cycle.count)
            batches = tqdm(
                batches, total=total, initial=cycle.count, unit="cycle", leave=False, disable=None
            )
        with worker_pool(how.workers, how.scheduler) as pool:
            if pool is not None:
                cycle.model = cycle.model._spread_over(lambda model: ModelPool(model, *pool))
            with computing():
                self._assimilate(batches, output, how.checkpoint_seconds)
                self.header["attributes"]["assimilated_cycles"] = cycle.count
                self._forecast_freely(output)

    def _assimilate(
        self, batches: Iterable[Batch], output: MemoryOutput | FileOutput, seconds: float | None
    ) -> None:
        recorder, interrupts = self.recorder, self._interrupts
        file = output if isinstance(output, FileOutput) else None  # memory has no checkpoints
        deadline = time.monotonic() + (CHECKPOINT_SECONDS if seconds is None else seconds)
        for batch in batches:
            self._one_cycle(batch)
            self._state = self.cycle._state() if file else None
            if file and (now := time.monotonic()) > deadline:
                self._checkpoint(file)
                thrifty = _WORK_FOR_EACH_CHECKPOINT * (time.monotonic() - now)
                wait = max(CHECKPOINT_SECONDS, thrifty) if seconds is None else seconds
                deadline = time.monotonic() + wait
            elif recorder.rows == recorder.capacity:
                self._flush(output)
            interrupts.release()
        interrupts.held = True
        self._flush(output)
        if file:
            self._checkpoint(file)
        interrupts.release()

    def _one_cycle(self, batch: Batch) -> None:
        """Ends with interrupts held, since the cycle is then only partly recorded."""
        cycle = self.cycle
        forecast = cycle._forecast(batch.time)
        try:
            predictions = predict(
                batch.operator, forecast.members[:, : cycle._layout.observable], len(batch.values)
            )
            if batch.thresholds is not None:
                batch = batch.screened(forecast, predictions)
        except DafilterError as error:
            raise cycle._placed(error, batch.time) from error.__cause__
        analysis = cycle._assimilate(batch.likelihood(forecast, predictions))
        self._interrupts.held = True
        self.recorder.add(batch, forecast, predictions, analysis)
        if self.smoother is not None:
            self.smoother.add(forecast, analysis.ensemble, batch.truth)

    def _forecast_freely(self, output: MemoryOutput | FileOutput) -> None:
        """These rows follow the last checkpoint, so that new observations can take their place."""
        if not len(self.forecast_times):
            return
        like, self.smoother = self.observations, None
        empty = np.full((len(self.forecast_times), like.values.shape[1]), np.nan)
        sensors = None if like.sensors is None else np.full(empty.shape, -1)
        nothing = Observations(self.forecast_times, empty, sensors=sensors)
        nothing.operator, nothing.error, nothing.size = like.operator, like.error, like.size
        for batch in schedule(Part(nothing, None)):
            self._one_cycle(batch)
            if self.recorder.rows == self.recorder.capacity:
                self._flush(output)
            self._interrupts.release()
        self._flush(output)

    def _flush(self, output: MemoryOutput | FileOutput) -> None:
        if self._unwritten is None and self.recorder.rows:
            self._unwritten = self.recorder.take() | (self.smoother.take() if self.smoother else {})
        if self._unwritten is not None:  # kept until it is written, in case the disk is full
            output.append(self._unwritten)
            self._unwritten = None

    def _checkpoint(self, output: FileOutput) -> None:
        if self._state is None:
            return
        self._flush(output)
        extras = {
            "smoother": self.smoother and self.smoother.state(),
            "fingerprints": self._fingerprints(self._state["time"]),
        }
        output.checkpoint(self.header, self._state | extras)
        self._state = None

    def _fingerprints(self, until: float) -> Tree:
        return fingerprints(self.cycle.model, self.observations.operator, until)

    def _salvage(self, output: FileOutput, error: BaseException) -> None:
        """Keep the finished cycles of a run that stopped, and say where they are."""
        self._interrupts.held = True
        with suppress(StorageError):
            self._checkpoint(output)
        if output.last is None:
            return
        count, place = (
            output.last["state"]["count"],
            output.journal if output.has_journal else output.path,
        )
        if output.has_journal and not output.would_replace_another_run:
            with suppress(StorageError):
                output.publish_unfinished(f"stopped: {str(error) or type(error).__name__}")
                place = output.path
        error.add_note(f"{count} finished cycle(s) are in {place}; --resume continues from there.")
