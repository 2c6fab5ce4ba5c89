"""The one loop over time."""

import itertools
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.arguments import Seed, as_count, as_finite
from dafilter._core.clock import Time, model_time
from dafilter._core.ensemble import Ensemble
from dafilter._core.errors import DafilterError, InputError
from dafilter._core.model import ForecastModel
from dafilter._core.observations import Observations
from dafilter._core.step import AnalysisStep
from dafilter._core.threads import single_blas_thread
from dafilter._driver.cycle import Cycle
from dafilter._driver.header import header_of
from dafilter._driver.recorder import Recorder
from dafilter._driver.schedule import Due, Part, require_explained, schedule
from dafilter._driver.smoother import Smoother
from dafilter._storage.archive import Tree
from dafilter._storage.output import FileOutput, MemoryOutput
from dafilter._storage.result import open_netcdf, to_dataset

if TYPE_CHECKING:
    import xarray as xr

CHECKPOINT_SECONDS = 30.0


def assimilate(
    model: ForecastModel,
    observations: Observations,
    step: AnalysisStep,
    prior: Ensemble | ArrayLike,
    *,
    time: Time = None,
    truth: ArrayLike | None = None,
    seed: Seed = None,
    replace_failed: bool = False,
    lag: int = 0,
    ensembles: int = 1,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> "xr.Dataset":
    """Forecast and update at every observation time.

    Args:
        model: moves the ensemble in time.
        observations: with their operator and error law.
        step: the filter.
        prior: an `Ensemble`, or members (N, d).
        time: at which the prior holds. By default the start of a twin experiment, or else the
            first observation's time.
        truth: (T, d), the true state at each observation time, for scores.
        seed: decides every random number. Without one, a seed is drawn and recorded.
        replace_failed: draw a member that fails afresh from the others, instead of stopping.
        lag: also store smoothed estimates, which use this many later observation times.
        ensembles: store the members of every n-th cycle, or of none for 0.
        out: stream the result to this netCDF file, and return it opened lazily.
        overwrite: replace `out` if it exists.
        progress: show a progress bar.
    """
    require_explained(observations)
    if not len(observations):
        raise InputError("The observations hold no time. Give at least one.")
    cycle = start_cycle(model, step, prior, observations, time, seed, replace_failed)
    cycle._bind(observations.clock, observations.times[-1])
    if truth is not None:
        truth = as_finite(truth, "truth")
        wanted = len(observations), cycle._layout.observable
        if truth.shape not in (wanted, (len(observations), model.size)):
            raise InputError(
                f"truth has shape {truth.shape}. Give the state at each observation time, {wanted}."
            )
    run = Run(cycle, [Part(observations, truth)], len(observations), ensembles, lag, progress)
    if out is None:
        return run.in_memory()
    output = FileOutput(out, overwrite=overwrite)
    run.to_file(output)
    return open_netcdf(output.path)


def start_cycle(
    model: ForecastModel,
    step: AnalysisStep,
    prior: Ensemble | ArrayLike,
    observations: Observations,
    time: Time,
    seed: Seed,
    replace_failed: bool,
) -> Cycle:
    """A cycle on the observations' clock."""
    clock = observations.clock
    start = observations.start if time is None else model_time(time, clock)
    return Cycle(
        model, step, prior, time=start, seed=seed, replace_failed=replace_failed, _clock=clock
    )


@dataclass
class Run:
    """A cycle, its input of `length` times, and the record of what it has done."""

    cycle: Cycle
    parts: Iterable[Part]
    length: int
    ensembles: int = 1
    lag: int = 0
    progress: bool = False
    attributes: Tree = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.ensembles = as_count(self.ensembles, "ensembles", least=0)
        parts = iter(self.parts)
        first = next(parts)
        self.parts = itertools.chain([first], parts)
        members, state = self.cycle.ensemble.members.shape
        sizes = {"member": members, "state": state, "obs": first.observations.values.shape[1]}
        weighted = self.cycle.step.takes_weights or self.cycle.ensemble.log_weights is not None
        self.recorder = Recorder(sizes, self.ensembles, weighted, self.cycle._layout.observable)
        self.smoother = None
        if as_count(self.lag, "lag", least=0):
            if self.cycle.step.localisation is not None:
                raise InputError(
                    "The smoother is not localised. Leave out `lag` or `localisation`."
                )
            self.smoother = Smoother(self.lag, self.cycle._layout.observable)
        options = {
            "lag": self.lag,
            "ensembles": self.ensembles,
            "replace_failed": self.cycle.replace_failed,
        }
        self.header = header_of(self.cycle, first.observations, options, self.attributes)
        self.state = self.cycle._state()  # as of the last recorded cycle

    def in_memory(self) -> "xr.Dataset":
        output = MemoryOutput()
        self._loop(output)
        return to_dataset(self.header, output.shapes, output.drain())

    def to_file(self, output: FileOutput) -> None:
        with output:
            try:
                self._loop(output)
            except BaseException as error:
                self._salvage(output, error)
                raise
            output.publish(self.header, self.state)

    def _loop(self, output: MemoryOutput | FileOutput) -> None:
        dues: Iterable[Due] = itertools.chain.from_iterable(map(schedule, self.parts))
        if self.progress:
            from tqdm import tqdm

            dues = tqdm(dues, total=self.length, unit="cycle", leave=False, disable=None)
        recorder, deadline = self.recorder, time.monotonic() + CHECKPOINT_SECONDS
        with single_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
            for due in dues:
                self._one_cycle(due)
                if recorder.rows == recorder.capacity or time.monotonic() > deadline:
                    self._flush(output)
                    deadline = time.monotonic() + CHECKPOINT_SECONDS
            self._flush(output)

    def _one_cycle(self, due: Due) -> None:
        cycle = self.cycle
        forecast = cycle._forecast(due.time)
        try:
            predictions = due.predictions(forecast.members[:, : cycle._layout.observable])
            if due.thresholds is not None:
                due = due.screened(forecast, predictions)
        except DafilterError as error:
            raise cycle._placed(error, due.time) from error.__cause__
        analysis = cycle.assimilate(due.likelihood(forecast, predictions))
        self.recorder.add(due, forecast, predictions, analysis)
        self.state = cycle._state()
        if self.smoother is not None:
            self.smoother.add(forecast, analysis.ensemble, due.truth)

    def _flush(self, output: MemoryOutput | FileOutput) -> None:
        if not self.recorder.rows:
            return
        block = self.recorder.take()
        if self.smoother is not None:
            block |= self.smoother.take()
            self.state["smoother"] = self.smoother.state()
        if isinstance(output, MemoryOutput):
            output.add(block)
        else:
            output.checkpoint(block, self.header, self.state)

    def _salvage(self, output: FileOutput, error: BaseException) -> None:
        """Keep the finished cycles of a run that stopped, and say where they are."""
        self._flush(output)
        if not output.segments:
            return
        self.header["attributes"]["status"] = f"stopped: {str(error) or type(error).__name__}"
        place = output.journal
        if not output.path.exists():  # a broken run never replaces a result
            output.publish(self.header, self.state)
            place = output.path
        error.add_note(f"The {self.state['count']} finished cycle(s) are in {place}.")
