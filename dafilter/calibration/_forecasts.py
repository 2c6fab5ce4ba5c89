"""A forecast model and a series of observations, as a simulator and its data."""

from __future__ import annotations

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from dafilter._analysis.constraints import constrained
from dafilter._analysis.periodic import with_periods
from dafilter._analysis.seams import warn_of_seams
from dafilter._core.compound_laws import Mixed, over_time
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw
from dafilter._core.forcing import distinct_members
from dafilter._core.model import ForecastModel, for_run, with_own_hidden_state
from dafilter._driver.agreement import check_spans
from dafilter._driver.batch import joined
from dafilter._driver.filtering import stepper_for, timeline_of
from dafilter._driver.forcing_use import warn_of_rows_passed_over, warn_of_unread_forcing
from dafilter._driver.forecaster import Forecaster
from dafilter._driver.known_series import operator_at
from dafilter._driver.learning.learner import has_anything_to_learn
from dafilter._driver.loop import forecasts
from dafilter._driver.origin import warn_if_origin_matters
from dafilter._driver.schedule import Part, schedule
from dafilter._driver.spans import Spans
from dafilter._forecasting import whole_member
from dafilter._forecasting.member_model import MemberModel
from dafilter._series.observations import Flag, Observations, provenance_of, spans_with_blanks
from dafilter._state.estimation import has_noise
from dafilter._state.layout import Layout
from dafilter._state.wrapper import inner_model
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.clock import Clock, Time
from dafilter._support.errors import DafilterWarning, InputError
from dafilter.calibration._simulators import BATCH, Simulator, generator_for
from dafilter.filters import OpenLoop

_RUNAWAY = 1e100  # a state beyond this counts as a failure


class _ZeroWeight(ErrorLaw):
    """For withheld values, which are predicted but not fitted."""

    is_gaussian = True

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return np.zeros(predicted.shape)

    def variance(self, predicted: Array) -> Array:
        return np.full(predicted.shape, np.inf)

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        return np.zeros(predicted.shape), 0.0


class Data(NamedTuple):
    """A series as one row. `slots` count through all its values, time by time."""

    y: Array
    law: ErrorLaw
    slots: Indices
    times: Array
    sensors: Indices
    is_withheld: Mask
    among: int  # the number of all values, with those that are left out
    outputs: Indices  # the `slots`, and those of the blanks that are predicted too
    output_times: Array
    output_sensors: Indices

    @property
    def is_fitted(self) -> Mask:
        return np.isin(self.outputs, self.slots)


def data_of(
    series: Observations,
    is_lacking: Mask | None = None,
    model: ForecastModel | None = None,
    start: float = -np.inf,
) -> Data:
    """`is_lacking` marks the values of the first row that cannot be predicted.

    The error law may read the forcing of a `model` that is on the series' clock, and begins at `start`.
    """
    _warn_of_settings_for_filters(series)
    rows = [row if model is None else row.knowing(model) for row in schedule(Part(series, None))]
    batch = joined(rows, series.times[-1])
    assert batch.times is not None
    is_scored = batch.is_scored
    filled = schedule(Part(_with_blanks_filled(series, start), None))
    is_output = is_scored | np.concatenate([row.is_scored for row in filled])
    if is_lacking is not None:
        is_scored[: len(is_lacking)] &= ~is_lacking
        is_output[: len(is_lacking)] &= ~is_lacking
    outputs = np.flatnonzero(is_output)
    slots = np.flatnonzero(is_scored)
    is_withheld = batch.flags[slots] == Flag.WITHHELD
    if is_withheld.all():
        raise InputError("There is no observation to calibrate against. Give at least one.")
    used = slots[~is_withheld]
    assert series.error is not None
    law = over_time(series.error, batch.times[used], batch.sensor_indices[used])
    if law is None:
        law = batch.error.select(used)
    elif series.variances is not None or series.censored is not None:
        raise InputError(
            "Errors that are correlated in time cannot be censored, or given for each value. "
            "Remove those, or choose another law."
        )
    if is_withheld.any():
        law = Mixed([law, _ZeroWeight()], is_withheld.astype(np.intp))
    return Data(
        y=batch.values[slots],
        law=law,
        slots=slots,
        times=batch.times[slots],
        sensors=batch.sensor_indices[slots],
        is_withheld=is_withheld,
        among=len(batch.values),
        outputs=outputs,
        output_times=batch.times[outputs],
        output_sensors=batch.sensor_indices[outputs],
    )


def _with_blanks_filled(series: Observations, start: float) -> Observations:
    """With a stand-in for each missing value that can be predicted, so that a forecast does so."""
    is_blank = np.isnan(series.values) & (series.flags() == Flag.MISSING)
    if series.sensors is not None:
        is_blank &= series.sensors >= 0
    filled = series[:]
    spans = spans_with_blanks(series)
    if spans is not None:
        is_blank &= series.times[:, None] - spans >= start
        filled.spans = np.where(is_blank, spans, series.spans)  # type: ignore[arg-type]
    filled.values = np.where(is_blank, 1.0, series.values)
    return filled


def _warn_of_settings_for_filters(series: Observations) -> None:
    if series.outlier_threshold is not None:
        message = (
            "Calibration leaves no outlier out. Remove outlier_threshold, and use student-t errors."
        )
        warnings.warn(message, DafilterWarning, stacklevel=5)
    kinds = provenance_of(series).kinds or [series]
    if any(kind.localisation is not None or kind.updates is not None for kind in kinds):
        message = (
            "Calibration ignores the observations' `localisation` and `updates`: any datum may "
            "inform any parameter. Remove them, or use 'dafilter run'."
        )
        warnings.warn(message, DafilterWarning, stacklevel=5)
    if series.skip_undefined.any():
        message = "In a calibration an undefined prediction fails its run. Remove skip_undefined."
        warnings.warn(message, DafilterWarning, stacklevel=5)


class _NoiseFreeRuns(Forecaster):
    """Members that each stand for a run of their own, so that one's failure spares the others.

    Attributes:
        has_failed: of each member. One that has stays where it last was.
    """

    def __init__(
        self,
        model: ForecastModel,
        layout: Layout,
        starts: Array,
        time: float,
        clock: Clock | None,
        rng: np.random.Generator,
    ) -> None:
        prior = Ensemble(layout.masked(starts))
        super().__init__(model, layout, prior, time, clock, seed=0, replace_failed=False)
        self.has_failed = np.zeros(len(starts), bool)
        self._rng = rng
        self._make_ready()  # nothing else uses the model until these runs have ended

    def advance(self, time: float, may_donate: bool = False) -> Ensemble:
        if time == self.time:
            return self.ensemble
        layout = self.layout
        before = self.ensemble.members
        moved = whole_member.forecast(
            layout, self.model, before.copy(), self.time, time, self._rng, False
        )
        self.has_failed |= ~(abs(moved.members) < _RUNAWAY).all(axis=1)
        members = np.where(self.has_failed[:, None], self.without_gaps(before), moved.members)
        if layout.is_constrained:
            # Given only one member to go by, it keeps no sum that the runs happen to share.
            members, _ = constrained(layout, members, members[:1])
        self.ensemble = Ensemble(members)
        self.time = time
        return self.ensemble

    def _completed(self, members: Array) -> Array:
        """The forcing is left as it is given."""
        layout = self.layout
        members = super()._completed(members)
        members[:, layout.first_perturbation :] = [p.neutral for p in layout.perturbations]
        return members


class OfModel(Simulator):
    """Runs the model without its noise. A member's values take the place of `columns` in `start`.

    `start` is the model's own state, followed by its estimated parameters.
    """

    def __init__(
        self, model: ForecastModel, series: Observations, start: Array, columns: Indices, time: Time
    ) -> None:
        if has_anything_to_learn(model, series):
            raise InputError(
                'A calibration learns no "auto" and no correction. Give an error\'s size a prior. For '
                'a model\'s noise, give `noise` one, and set likelihood = "filter" (or a `step`).'
            )
        self.model = model
        self.start = start
        self.columns = columns
        # The start of a run checks the model against the observations. It takes two members.
        run = stepper_for(model, OpenLoop(), np.vstack([start, start]), series, time, 0, False)
        self.time = run.time
        self.layout = run.layout
        self._timeline = timeline_of(run, Part(series, None), np.zeros(0), None)
        series = self._timeline.observations
        self.series = _with_blanks_filled(series, run.time)
        check_spans(self._timeline.spans, run, series.names)
        self._timeline = dataclasses.replace(self._timeline, spans=Spans(self.series))
        run.prepare_model(series.times[-1])
        if distinct_members(inner_model(run.model).forcing, run.time, series.times[-1]) > 1:
            raise InputError(
                "The forcing is an ensemble within the data's period, but each run of a calibration "
                "needs the same forcing. Give it one member there, or calibrate with a filter: "
                'likelihood = "filter" in a case, or `step` in Python.'
            )
        is_lacking = _lacking_in_first_row(run, series)

        assert series.operator is not None
        assert series.error is not None
        members = run.without_gaps(run.ensemble.members)
        operator = operator_at(series.operator, run.model, run.time)
        warn_of_seams(run.layout, operator, series.error, series.size, members[0])
        warn_if_origin_matters(run.layout, model, members, run.time, series)
        periodic = series[:]
        periodic.error = with_periods(run.layout, series.operator, series.error, series.size)
        self.data = data_of(periodic, is_lacking, run.model, run.time)
        self.batch = 1 if isinstance(inner_model(model), MemberModel) else 4 * BATCH
        self._is_first = True
        if has_noise(model):
            message = (
                "Calibration runs the model without its noise, drift or perturbed forcing, so the "
                "data's errors must cover the model's too. To keep them, set likelihood = \"filter\" "
                "in [calibration] (in Python, give a `step`)."
            )
            warnings.warn(message, DafilterWarning, stacklevel=4)

    def __call__(self, values: Array) -> Array:
        starts = np.tile(self.start, (len(values), 1))
        starts[:, self.columns] = values
        model = with_own_hidden_state(self.model)
        clock = self.series.clock
        runs = _NoiseFreeRuns(model, self.layout, starts, self.time, clock, generator_for(values))
        runs.prepare_model(self.series.times[-1])
        timeline = dataclasses.replace(self._timeline, parts=iter([Part(self.series, None)]))
        rows = [predictions for _, predictions, _ in forecasts(runs, timeline.windows())]
        if self._is_first and runs.time > self.time:
            self._is_first = False
            warn_of_unread_forcing(runs.model, self.layout.parameters_read)
            if not runs.has_failed.all():
                warn_of_rows_passed_over(runs.model, self.time, runs.time, clock)
        return np.where(runs.has_failed[:, None], np.nan, np.hstack(rows)[:, self.data.outputs])

    def model_in_run(self) -> ForecastModel:
        return for_run(self.model, self.series.clock, self.time, self.series.times[-1])

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_timeline": dataclasses.replace(self._timeline, parts=iter(()))}


def _lacking_in_first_row(run: Forecaster, series: Observations) -> Mask | None:
    """The values that read an output at the start, when no forecast has given it yet."""
    row = next(schedule(Part(series, None)))
    if row.time < run.time:
        run.forecast(row.time)  # which explains that it cannot
    if row.time != run.lacks_outputs_at:
        return None
    predicted = run.predictions(row.operator, run.ensemble.members, len(row.values), row.time)
    return np.asarray(np.isnan(predicted[0]))
