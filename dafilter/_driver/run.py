"""A whole run: set up the collectors and the output, go through the loop, and publish."""

import functools
import itertools
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from signal import SIGINT, SIGTERM
from typing import TYPE_CHECKING

import numpy as np

from dafilter._analysis.within import may_overwrite
from dafilter._core.compound_laws import require_white_in_time
from dafilter._core.model import spread_over
from dafilter._core.step import localisation_of
from dafilter._driver.agreement import check_spans
from dafilter._driver.ahead.habits import Habits
from dafilter._driver.ahead.issuing import check_leads
from dafilter._driver.ahead.outlook import Outlook
from dafilter._driver.ahead.silent import sensors_ahead, silent_windows
from dafilter._driver.forecaster import LARGE_ENSEMBLE
from dafilter._driver.known_series import forcing_of
from dafilter._driver.loop import run_cycles
from dafilter._driver.origin import warn_if_origin_matters
from dafilter._driver.recording.collector import Collector
from dafilter._driver.recording.header import header_of, with_outlook
from dafilter._driver.recording.leads import LeadForecasts
from dafilter._driver.recording.open_loop import OpenLoopBeside, can_run_beside
from dafilter._driver.recording.readings import ReadingsAhead, ReadingsOfMembers
from dafilter._driver.recording.recorder import Recorder
from dafilter._driver.recording.smoother import Smoother
from dafilter._driver.recording.writer import CheckpointingWriter, MemoryWriter, Writer
from dafilter._driver.restart.changes import Watch
from dafilter._driver.restart.forcing_changes import forcing_record
from dafilter._driver.restart.resume import resumed
from dafilter._driver.restart.rewind import Rewind
from dafilter._driver.schedule import Timeline, Window
from dafilter._driver.spans import NO_SPANS
from dafilter._driver.stepper import Stepper
from dafilter._driver.stretch import Stretch, in_stretches
from dafilter._driver.workers import Scheduler, worker_pool
from dafilter._forecasting.pool import ModelPool
from dafilter._numerics.computing import computing
from dafilter._numerics.interrupts import Interrupts
from dafilter._series.observations import Observations
from dafilter._storage.archive import Tree
from dafilter._storage.claim import Claim, exists_already
from dafilter._storage.output import FileOutput, MemoryOutput
from dafilter._storage.reading import open_netcdf
from dafilter._support.arguments import as_count, as_flag, as_number
from dafilter._support.capacity import require_disk, require_memory, show_size
from dafilter._support.errors import DafilterWarning, InputError

if TYPE_CHECKING:
    import xarray as xr

_WORKING_COPIES = 12  # of the augmented state, alive at once in an analysis
_LARGE = LARGE_ENSEMBLE
_WORTH_A_WARNING = 1e9  # bytes of ensembles that are stored unasked
_THIN = "Store fewer ensembles (ensembles = 0, or 10 for every tenth), or run fewer cycles"
_FEWER_LEADS = "Ask for fewer `leads` or `quantiles`, or for no members of those forecasts"
_ENOUGH_TO_SHOW_A_SHAPE = 100  # members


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

    # For a forecast from a stored run, which takes these in place of the observations.
    _first_windows: list[Window] | None = None
    _habits: Habits | None = None

    def __init__(
        self,
        stepper: Stepper,
        timeline: Timeline,
        ensembles: int | None,
        lag: int,
        open_loop: bool | None,
        attributes: Tree,
        outlook: Outlook,
    ) -> None:
        self.stepper = stepper
        self.outlook = outlook
        self.timeline = timeline
        self._is_thinning_stated = ensembles is not None
        self._ensemble_bytes = stepper.ensemble.members.nbytes
        self._analyses = _analyses_in(timeline)
        self._cycles = self._analyses + len(timeline.forecast_times)
        self._require_memory_for_analyses()

        if ensembles is None:
            ensembles = 1
        recorder = self._new_recorder(as_count(ensembles, "ensembles", least=0))
        self._recorder = recorder
        recorder.make_room_for(min(recorder.capacity, self._cycles))
        self._row_bytes = recorder.row_bytes
        self._remedy = _THIN  # for a result that is too large
        self.collectors: list[Collector] = [recorder]
        if as_count(lag, "lag", least=0):
            self._require_memory_for_smoother(lag)
            self.collectors.append(Smoother(lag, stepper.layout))

        observations = timeline.observations
        assert observations.error is not None
        require_white_in_time(observations.error, observations.size)
        has_leads = bool(len(outlook.leads))
        if has_leads:
            self._add_leads()
        if (
            recorder.thinning
            and not timeline.has_truth
            and _may_be_far_from_normal(stepper, observations)
        ):
            self.collectors.append(
                ReadingsOfMembers(stepper.layout, stepper.seed, recorder.thinning)
            )
        self._steppers = [stepper]
        is_open_loop_asked = open_loop is not None
        if open_loop is None:
            open_loop = observations.withheld is not None and stepper.step.assimilates
        if as_flag(open_loop, "open_loop") and can_run_beside(stepper, is_open_loop_asked):
            beside = OpenLoopBeside(stepper, outlook.quantiles if has_leads else None)
            self.collectors.append(beside)
            self._steppers.append(beside.stepper)

        forcing = forcing_of(stepper.model)
        reach = 0.0 if forcing is None else outlook.reach
        self._rewind = Rewind(lag, timeline.window is not None, observations, reach)
        options: Tree = {
            "lag": lag,
            "ensembles": ensembles,
            "window": timeline.window,
            "open_loop": open_loop,
        }
        if has_leads:
            options["leads"] = outlook.settings()
        self.header = header_of(stepper, observations, options, attributes)
        if has_leads or (len(timeline.forecast_times) and sensors_ahead(observations)):
            self.header = with_outlook(self.header, outlook, forcing)

        members, size = stepper.ensemble.members.shape
        records_only_moments = not recorder.thinning and len(self.collectors) == 1
        stepper.donates_forecast = (
            self._ensemble_bytes > _LARGE
            and members < size
            and records_only_moments
            and may_overwrite(stepper.step, stepper.layout)
        )

    @property
    def size(self) -> float:
        """Of the result, in bytes."""
        return self._cycles * self._row_bytes

    def execute(self, how: Execution) -> "xr.Dataset":
        if how.out is None:
            return self._in_memory(how)
        with FileOutput(how.out) as output:
            output.begin(overwrite=how.overwrite, resume=how.resume)
            self.into_file(output, how)
        return open_netcdf(output.path)

    def forecast_only(self, habits: Habits, how: Execution) -> "xr.Dataset":
        """From where the stepper stands. The first row is that analysis, without observations."""
        stepper = self.stepper
        self._habits = habits
        for collector in self.collectors:
            if isinstance(collector, LeadForecasts):
                collector.habits = habits
        series = self.timeline.observations
        now = np.array([stepper.time])
        (window,) = silent_windows(series, habits, stepper.time, NO_SPANS, now[:0], now)
        self._first_windows = [
            window._replace(spans=stepper.totals.spans, is_joined=self.timeline.window is not None)
        ]
        if how.out is None:
            return self._in_memory(how)
        with Claim(how.out) as claim:
            if claim.path.exists() and not how.overwrite:
                raise exists_already(claim.path, can_resume=False)
            require_memory(2 * self.size, "The forecast", self._remedy)
            memory = MemoryOutput()
            with Interrupts([SIGINT]) as interrupts:
                self._run(MemoryWriter(self.collectors, memory), how, interrupts)
            memory.publish(self.header, claim)
        return open_netcdf(claim.path)

    def dry_run(self, cycles: int) -> "xr.Dataset":
        """The first cycles alone, after every check that the whole run would get."""
        require_disk(2 * self.size, Path(), self._remedy)
        memory = MemoryOutput()
        with Interrupts([SIGINT]) as interrupts:
            self._run(MemoryWriter(self.collectors, memory), Execution(), interrupts, cycles)
        return memory.dataset(self.header)

    def _new_recorder(self, thinning: int) -> Recorder:
        stepper = self.stepper
        members, size = stepper.ensemble.members.shape
        slots = self.timeline.observations.values.shape[1]
        sizes = {"member": members, "state": size, "obs": slots}
        is_weighted = stepper.step.takes_weights or stepper.ensemble.log_weights is not None
        return Recorder(sizes, thinning, is_weighted, stepper.layout, self.timeline.fullest())

    def _add_leads(self) -> None:
        timeline = self.timeline
        outlook = self.outlook
        check_leads(self.stepper, timeline.observations, outlook)
        leads = LeadForecasts(self.stepper, timeline.observations, outlook)
        self.collectors.append(leads)
        if leads.row_bytes > self._row_bytes:
            self._remedy = _FEWER_LEADS
        self._row_bytes += leads.row_bytes
        require_memory(4 * leads.row_bytes, "The forecasts from one analysis", _FEWER_LEADS)
        # Each forecast's predictions are kept until its observations come.
        duration = max(timeline.end - timeline.start, outlook.reach)
        waiting = outlook.leads.sum() / duration * self._analyses / outlook.every
        values = len(self.stepper.ensemble.members) * sensors_ahead(timeline.observations)
        require_memory(16.0 * waiting * values, "The forecasts that await their data", _FEWER_LEADS)

    def _require_memory_for_analyses(self) -> None:
        """A window's predictions and a filter's lagged states are columns of each analysis."""
        timeline = self.timeline
        if timeline.window is not None:
            slots = timeline.observations.values.shape[1] * timeline.fullest()
            predictions = 8.0 * len(self.stepper.ensemble.members) * slots
            require_memory(_WORKING_COPIES * predictions, "The fullest window", "Shorten `window`")
        lag = self.stepper.step.rerun_cycles
        if lag > 1:
            # Twice, since the origin holds them too.
            states = 2.0 * min(lag, timeline.length) * self._ensemble_bytes
            require_memory(_WORKING_COPIES * states, "The filter's lag", "Shorten `lag`")

    def _require_memory_for_smoother(self, lag: int) -> None:
        layout = self.stepper.layout
        members, size = self.stepper.ensemble.members.shape
        keeps_members = (
            localisation_of(self.stepper.step)
            or layout.is_constrained
            or not layout.transform.is_identity
        )
        rows = members if keeps_members else min(members, size)
        entries = min(lag, self.timeline.length) * rows * size
        require_memory(32.0 * entries, "The smoother's window", "Shorten `lag`")

    def _in_memory(self, how: Execution) -> "xr.Dataset":
        require_memory(
            2 * self.size, "The result", f"Stream it to a file with `out`. {self._remedy}"
        )
        # No checkpoint needs the last analysis here, but adaptive inflation does.
        stepper = self.stepper
        stepper.donates_analysis = stepper.donates_forecast and stepper.step.inflation != "adaptive"
        # As one block, the rows become the result without a copy.
        self._recorder.make_room_for(self._analyses)
        memory = MemoryOutput()
        with Interrupts([SIGINT]) as interrupts:  # with no file to save, SIGTERM may just kill
            self._run(MemoryWriter(self.collectors, memory), how, interrupts)
        return memory.dataset(self.header)

    def into_file(self, output: FileOutput, how: Execution) -> None:
        """The `output` has been begun."""
        watch = self._watch()
        if output.last is not None:
            self.timeline, self.header, state = resumed(
                self.stepper, self.timeline, self.header, output, self._rewind, watch
            )
            for collector in self.collectors:
                collector.restore(state)
        # The journal and the result are both whole for a moment.
        rows = 2 * self._cycles - min(self.stepper.count, self._cycles)
        require_disk(rows * self._row_bytes, output.path.parent, self._remedy)
        writer = CheckpointingWriter(
            self.collectors,
            output,
            self.header,
            self.stepper.state,
            lambda until: forcing_record(self.stepper, until, self._rewind) | watch.stored(),
            self._rewind,
            how.checkpoint_seconds,
            min(output.last["state"]["time"], self.timeline.end) if output.last else -math.inf,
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

    def _watch(self) -> Watch:
        """Over the parts of the problem whose code or values a resume compares."""
        observations = self.timeline.observations
        return Watch(
            {
                "model": self.stepper.given_model,
                "filter": self.stepper.step,
                "operator": observations.operator,
                "error": observations.error,
                "observations": observations,
                "prior.log_weights": self.stepper.ensemble.log_weights,
            }
        )

    def _run(
        self, writer: Writer, how: Execution, interrupts: Interrupts, most: int | None = None
    ) -> None:
        """The cycles, or at `most` so many, and then the free forecast."""
        stepper = self.stepper
        timeline = self.timeline
        self._warn_of_size()
        self._prepare_models()
        windows: Iterable[Window] = itertools.islice(
            self._first_windows or timeline.windows(), most
        )
        if how.progress:
            windows = self._with_progress_bar(windows)
        with worker_pool(how.workers, how.scheduler) as pool, computing():
            if pool is not None:
                for each in self._steppers:
                    each.model = spread_over(each.model, lambda model: ModelPool(model, *pool))
            # Spans make a resume go back, to states that are noted cycle by cycle.
            if len(self.collectors) == 1 and timeline.observations.spans is None:
                windows = self._without_stretches(windows, writer, interrupts)
            run_cycles(stepper, windows, writer.prepare, writer.record, interrupts)
            interrupts.held = True
            writer.finish()
            interrupts.release()
            self.header["attributes"]["assimilated_cycles"] = stepper.count
            if len(timeline.forecast_times) and most is None:
                self._forecast_freely(writer.output, interrupts)

    def _without_stretches(
        self, windows: Iterable[Window], writer: Writer, interrupts: Interrupts
    ) -> Iterable[Window]:
        """The windows that remain for the loop, as the plain ones are made and recorded on the way."""

        def record(stretch: Stretch) -> None:
            interrupts.held = True
            writer.record_stretch(self._recorder, stretch)
            interrupts.release()

        room = functools.partial(writer.room_for_stretch, self._recorder)
        return in_stretches(self.stepper, self.timeline.observations, windows, record, room)

    def _forecast_freely(self, output: MemoryOutput | FileOutput, interrupts: Interrupts) -> None:
        """These rows follow the last checkpoint, so new observations can take their place."""
        stepper = self.stepper
        timeline = self.timeline
        series = timeline.observations
        collectors = [each for each in self.collectors if each.sees_free_forecast]
        if sensors_ahead(series):
            first = output.shapes["time"][0]
            levels = self.outlook.quantiles
            collectors.append(ReadingsAhead(stepper.layout, stepper.seed, levels, first))
        self._recorder.make_room_for(min(self._recorder.capacity, len(timeline.forecast_times)))
        writer = Writer(collectors, output)
        habits = self._habits or Habits.of(series, timeline.start, np.inf)
        ahead = silent_windows(
            series, habits, stepper.time, stepper.totals.spans, timeline.forecast_times
        )
        windows = (each._replace(is_joined=timeline.window is not None) for each in ahead)
        run_cycles(self.stepper, windows, writer.prepare, writer.record, interrupts)
        writer.finish()

    def _prepare_models(self) -> None:
        """Check that they can last the run, and on a fresh start, that they can begin it."""
        stepper = self.stepper
        timeline = self.timeline
        is_fresh = not stepper.count and self._first_windows is None
        if is_fresh:
            check_spans(timeline.spans, stepper, timeline.observations.names)
        for each in self._steppers:
            each.prepare_model(timeline.forecast_times.max(initial=timeline.end))
        if self.outlook.reach:
            end = timeline.forecast_times.max(initial=timeline.end + self.outlook.reach)
            try:
                stepper.prepare_model(end)
            except InputError as error:
                finding = str(error).partition(" Extend ")[0]
                raise InputError(
                    f"{finding} That is for the lead {self.outlook.reach:g} from the last analysis. "
                    "Extend the forcing with a forecast or a scenario, choose shorter leads, or `end` "
                    "the observations earlier."
                ) from None
        if is_fresh:
            model = stepper.given_model
            members = stepper.without_gaps(stepper.ensemble.members)
            with computing():
                warn_if_origin_matters(
                    stepper.layout, model, members, stepper.time, timeline.observations
                )

    def _warn_of_size(self) -> None:
        ensembles = 2 * self._cycles * self._ensemble_bytes
        if not self._is_thinning_stated and ensembles > _WORTH_A_WARNING:
            warnings.warn(
                f"The result will take about {show_size(self.size)}, of which "
                f"{show_size(ensembles)} are every cycle's members. Set ensembles = 0 to store none, "
                "10 for every tenth, or 1 for all.",
                DafilterWarning,
                stacklevel=7,
            )

    def _with_progress_bar(self, windows: Iterable[Window]) -> Iterable[Window]:
        from tqdm import tqdm

        done = self.stepper.count
        total = max(self._analyses, done)
        bar: Iterable[Window] = tqdm(
            windows, total=total, initial=done, unit="cycle", leave=False, disable=None
        )
        return bar


def _may_be_far_from_normal(stepper: Stepper, observations: Observations) -> bool:
    """Whether the members' own readings say more of a forecast than its mean and spread do."""
    assert observations.error is not None
    has_many = len(stepper.ensemble.members) >= _ENOUGH_TO_SHOW_A_SHAPE
    return has_many or not observations.error.is_gaussian


def _analyses_in(timeline: Timeline) -> int:
    """At most: a window without observations has none."""
    if timeline.window is None:
        return timeline.length
    windows = math.ceil((timeline.end - timeline.start) / timeline.window) + 1
    return min(timeline.length, windows)
