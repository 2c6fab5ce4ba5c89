"""A whole run: set up the collectors and the output, go through the loop, and publish."""

import itertools
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from signal import SIGINT, SIGTERM
from typing import TYPE_CHECKING

from dafilter._analysis.within import may_overwrite
from dafilter._core.model import spread_over
from dafilter._core.step import has_learned_inflation, localisation_of
from dafilter._driver.agreement import check_spans
from dafilter._driver.loop import run_cycles
from dafilter._driver.origin import warn_if_origin_matters
from dafilter._driver.recording.collector import Collector
from dafilter._driver.recording.header import header_of
from dafilter._driver.recording.open_loop import OpenLoopBeside, can_run_beside
from dafilter._driver.recording.recorder import Recorder
from dafilter._driver.recording.smoother import Smoother
from dafilter._driver.recording.writer import CheckpointingWriter, Writer
from dafilter._driver.restart.changes import Watch, forcing_checksums
from dafilter._driver.restart.resume import resumed
from dafilter._driver.restart.rewind import Rewind
from dafilter._driver.schedule import Timeline, Window
from dafilter._driver.stepper import Stepper
from dafilter._driver.workers import Scheduler, worker_pool
from dafilter._forecasting.pool import ModelPool
from dafilter._numerics.computing import computing
from dafilter._numerics.interrupts import Interrupts
from dafilter._storage.archive import Tree
from dafilter._storage.output import FileOutput, MemoryOutput
from dafilter._storage.reading import open_netcdf
from dafilter._support.arguments import as_count, as_flag, as_number
from dafilter._support.capacity import require_disk, require_memory, show_size
from dafilter._support.errors import DafilterWarning, InputError

if TYPE_CHECKING:
    import xarray as xr

_WORKING_COPIES = 12  # of the augmentation, alive at once in an analysis
_LARGE, _WORTH_A_WORD = 2e7, 1e9  # bytes: of an ensemble, and of those that are stored unasked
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


class Run:
    """A filter, its input, and what is to be recorded of it. It can be executed once.

    `attributes` go into the result as they are.
    """

    def __init__(
        self,
        stepper: Stepper,
        timeline: Timeline,
        ensembles: int | None,
        lag: int,
        open_loop: bool | None,
        attributes: Tree,
    ) -> None:
        self.stepper, self.timeline, observations = stepper, timeline, timeline.observations
        members, state = stepper.ensemble.members.shape
        slots = observations.values.shape[1] * timeline.fullest()
        if timeline.window is not None:
            require_memory(
                8.0 * _WORKING_COPIES * members * slots, "The fullest window", "Shorten `window`"
            )
        if stepper.step.rerun_cycles > 1:
            trail = min(stepper.step.rerun_cycles, timeline.length) * members * state
            require_memory(16.0 * _WORKING_COPIES * trail, "The filter's lag", "Shorten `lag`")
        sizes = {"member": members, "state": state, "obs": observations.values.shape[1]}
        weighted = stepper.step.takes_weights or stepper.ensemble.log_weights is not None
        self._is_asked, ensembles = ensembles is not None, 1 if ensembles is None else ensembles
        thinning = as_count(ensembles, "ensembles", least=0)
        recorder = Recorder(sizes, thinning, weighted, stepper.layout, timeline.fullest())
        self.collectors: list[Collector] = [recorder]
        if as_count(lag, "lag", least=0):
            layout = stepper.layout
            is_whole = (
                localisation_of(stepper.step)
                or layout.is_constrained
                or not layout.transform.is_identity
            )
            entries = (
                min(lag, timeline.length) * (members if is_whole else min(members, state)) * state
            )
            require_memory(32.0 * entries, "The smoother's window", "Shorten `lag`")
            self.collectors.append(Smoother(lag, layout))
        self._steppers = [stepper]
        is_open_loop_asked = open_loop is not None
        if open_loop is None:
            open_loop = observations.withheld is not None and stepper.step.assimilates
        if as_flag(open_loop, "open_loop") and can_run_beside(stepper, is_open_loop_asked):
            self.collectors.append(beside := OpenLoopBeside(stepper))
            self._steppers.append(beside.stepper)
        self._rewind = Rewind(lag, timeline.window is not None, observations)
        options: Tree = {
            "lag": lag,
            "ensembles": ensembles,
            "window": timeline.window,
            "open_loop": open_loop,
        }
        self.header = header_of(stepper, observations, options, attributes)
        cycles = timeline.length
        if timeline.window is not None:
            cycles = min(cycles, math.ceil((timeline.end - timeline.start) / timeline.window) + 1)
        self._analyses, self._cycles = cycles, cycles + len(timeline.forecast_times)
        self._row_bytes, self._state_bytes = recorder.row_bytes, 8 * members * state
        is_simple = (
            timeline.window is None
            and observations.spans is None
            and not observations.skip_undefined.any()
        )
        stepper.spares_forecast = (
            (
                self._state_bytes > _LARGE
                and is_simple
                and not thinning
                and len(self.collectors) == 1
            )
            and may_overwrite(stepper.step, stepper.layout)
            and members < state
        )

    @property
    def size(self) -> float:
        """Of the result, in bytes."""
        return self._cycles * self._row_bytes

    def execute(self, how: Execution) -> "xr.Dataset":
        if how.out is None:
            step = (
                self.stepper.step
            )  # a checkpoint needs the last analysis, and self-tuning does too
            is_tuned = has_learned_inflation(step)
            self.stepper.spares_analysis = self.stepper.spares_forecast and not is_tuned
            return self._in_memory(how)
        with FileOutput(how.out) as output:
            self._into_file(output, how)
        return open_netcdf(output.path)

    def rehearse(self, cycles: int) -> "xr.Dataset":
        """The first cycles alone, after every check that the whole run would get."""
        require_disk(2 * self.size, Path(), _THIN)
        memory = MemoryOutput()
        with Interrupts([SIGINT]) as interrupts:
            self._run(Writer(self.collectors, memory), Execution(), interrupts, cycles)
        return memory.dataset(self.header)

    def _in_memory(self, how: Execution) -> "xr.Dataset":
        remedy = f"Stream it to a file with `out`. {_THIN}"
        require_memory(2 * self._cycles * self._row_bytes, "The result", remedy)
        memory = MemoryOutput()
        with Interrupts([SIGINT]) as interrupts:  # with no file to save, SIGTERM may just kill
            self._run(Writer(self.collectors, memory), how, interrupts)
        return memory.dataset(self.header)

    def _into_file(self, output: FileOutput, how: Execution) -> None:
        output.begin(overwrite=how.overwrite, resume=how.resume)
        observations = self.timeline.observations
        watch = Watch(
            {
                "model": self.stepper.given_model,
                "filter": self.stepper.step,
                "operator": observations.operator,
                "error": observations.error,
                "observations": observations,
                "prior.log_weights": self.stepper.ensemble.log_weights,
            }
        )
        if output.last is not None:
            self.timeline, self.header, state = resumed(
                self.stepper, self.timeline, self.header, output, self._rewind, watch
            )
            for collector in self.collectors:
                collector.restore(state)
        # The journal and the result are both whole for a moment.
        rows = 2 * self._cycles - min(self.stepper.count, self._cycles)
        require_disk(rows * self._row_bytes, output.path.parent, _THIN)
        writer = CheckpointingWriter(
            self.collectors,
            output,
            self.header,
            self.stepper.state,
            lambda until: forcing_checksums(self.stepper.model, until) | watch.stored(),
            self._rewind,
            how.checkpoint_seconds,
        )
        with Interrupts([SIGINT, SIGTERM]) as interrupts:
            try:
                self._run(writer, how, interrupts)
            except BaseException as error:
                interrupts.held = True
                writer.salvage(error)
                raise
        try:
            output.publish(self.header)
        except BaseException as error:
            error.add_note(f"Every cycle is safe in {output.journal}; --resume finishes the file.")
            raise

    def _run(
        self, writer: Writer, how: Execution, interrupts: Interrupts, most: int | None = None
    ) -> None:
        stepper, timeline = self.stepper, self.timeline
        if (
            not self._is_asked
            and (ensembles := 2 * self._cycles * self._state_bytes) > _WORTH_A_WORD
        ):
            warnings.warn(
                f"The result will take about {show_size(self.size)}, of which "
                f"{show_size(ensembles)} are every cycle's members. Set ensembles = 0 to store none, "
                "10 for every tenth, or 1 for all.",
                DafilterWarning,
                stacklevel=6,
            )
        if not stepper.count:
            check_spans(timeline.spans, stepper, timeline.observations.names)
        for each in self._steppers:
            each.prepare_model(timeline.forecast_times.max(initial=timeline.end))
        if not stepper.count:
            members = stepper.without_gaps(stepper.ensemble.members)
            with computing():
                warn_if_origin_matters(
                    stepper.layout,
                    stepper.given_model,
                    members,
                    stepper.time,
                    timeline.observations,
                )
        windows: Iterable[Window] = itertools.islice(timeline.windows(), most)
        if how.progress:
            from tqdm import tqdm

            total = max(self._analyses, stepper.count)
            windows = tqdm(
                windows, total=total, initial=stepper.count, unit="cycle", leave=False, disable=None
            )
        with worker_pool(how.workers, how.scheduler) as pool, computing():
            for each in self._steppers if pool is not None else ():
                each.model = spread_over(each.model, lambda model: ModelPool(model, *pool))  # type: ignore[misc]
            run_cycles(stepper, windows, writer.prepare, writer.record, interrupts)
            interrupts.held = True
            writer.finish()
            interrupts.release()
            self.header["attributes"]["assimilated_cycles"] = stepper.count
            if len(timeline.forecast_times) and most is None:
                # These rows follow the last checkpoint, so new observations can take their place.
                free = Writer([c for c in self.collectors if c.sees_free_forecast], writer.output)
                run_cycles(stepper, timeline.free_forecast(), free.prepare, free.record, interrupts)
                free.finish()
