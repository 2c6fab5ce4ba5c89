"""A forecast model and a series of observations, as a simulator and its data."""

from __future__ import annotations

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from dafilter._analysis.constraints import constrained
from dafilter._analysis.periodic import with_periods
from dafilter._analysis.seams import warn_of_seams
from dafilter._core.compound_laws import Mixed
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw
from dafilter._core.model import ForecastModel, for_run, with_own_hidden_state
from dafilter._driver.agreement import check_spans
from dafilter._driver.assimilate import stepper_for, timeline_of
from dafilter._driver.batch import joined
from dafilter._driver.course import Course
from dafilter._driver.forcing_use import warn_of_rows_passed_over, warn_of_unread_forcing
from dafilter._driver.origin import warn_if_origin_matters
from dafilter._driver.schedule import Part, schedule
from dafilter._driver.spans import Totals
from dafilter._driver.stepper import Stepper
from dafilter._forecasting import whole_member
from dafilter._forecasting.member_model import MemberModel
from dafilter._series.observations import Flag, Observations, provenance_of
from dafilter._state.estimation import has_noise, inner_model
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.clock import Time
from dafilter._support.errors import DafilterWarning, InputError
from dafilter.calibration._simulators import BATCH, Simulator, generator_for
from dafilter.filters import OpenLoop


class _Unheeded(ErrorLaw):
    """For values that are predicted, but have no say."""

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
    among: int


def data_of(series: Observations, is_lacking: Mask | None = None) -> Data:
    """`is_lacking` marks those of the first row that cannot be predicted."""
    if series.outlier_threshold is not None:
        message = (
            "Calibration leaves no outlier out. Remove outlier_threshold, and use student-t errors."
        )
        warnings.warn(message, DafilterWarning, stacklevel=4)
    kinds = provenance_of(series).kinds or [series]
    if any(kind.localisation is not None or kind.updates is not None for kind in kinds):
        message = (
            "Calibration ignores the observations' `localisation` and `updates`: any datum may "
            "inform any parameter. Remove them, or use 'dafilter run'."
        )
        warnings.warn(message, DafilterWarning, stacklevel=4)
    if series.skip_undefined.any():
        message = "In a calibration an undefined prediction fails its run. Remove skip_undefined."
        warnings.warn(message, DafilterWarning, stacklevel=4)
    batch = joined(list(schedule(Part(series, None))), series.times[-1])
    is_scored = batch.is_scored
    if is_lacking is not None:
        is_scored[: len(is_lacking)] &= ~is_lacking
    slots = np.flatnonzero(is_scored)
    if (is_withheld := batch.flags[slots] == Flag.WITHHELD).all():
        raise InputError("There is no observation to calibrate against. Give at least one.")
    law = batch.error.select(slots[~is_withheld])
    if is_withheld.any():
        law = Mixed([law, _Unheeded()], is_withheld.astype(np.intp))
    assert batch.times is not None
    return Data(
        batch.values[slots], law, slots, batch.times[slots], batch.sensor_indices[slots], is_withheld,
        len(batch.values),
    )  # fmt: skip


class OfModel(Simulator):
    """Runs the model without its noise. A member's values take the place of `columns` in `start`.

    `start` is the model's own state, followed by its estimated parameters.
    """

    def __init__(
        self, model: ForecastModel, series: Observations, start: Array, columns: Indices, time: Time
    ) -> None:
        self.model, self.start, self.columns = model, start, columns
        first = stepper_for(model, OpenLoop(), np.vstack([start, start]), series, time, 0, False)
        self.time, self.layout, is_lacking = first.time, first.layout, None
        self._timeline = timeline_of(first, Part(series, None), np.zeros(0), None)
        series = self.series = self._timeline.observations
        check_spans(self._timeline.spans, first, series.names)
        first.prepare_model(series.times[-1])
        row = next(schedule(Part(series, None)))
        if row.time < first.time:
            first.forecast(row.time)  # which explains that it cannot
        if row.time == first.lacks_outputs_at:
            known = first.predictions(
                row.operator, first.ensemble.members, len(row.values), row.time
            )
            is_lacking = np.isnan(known[0])
        assert series.operator is not None
        assert series.error is not None
        members = first.without_gaps(first.ensemble.members)
        warn_of_seams(first.layout, series.operator, series.error, series.size, members[0])
        warn_if_origin_matters(first.layout, model, members, first.time, series)
        periodic = series[:]
        periodic.error = with_periods(first.layout, series.operator, series.error, series.size)
        self.data = data_of(periodic, is_lacking)
        self.batch = 1 if isinstance(inner_model(model), MemberModel) else 4 * BATCH
        self._is_first = True
        if has_noise(model):
            message = (
                "Calibration runs the model without its noise, drift or perturbed forcing, so the "
                "data's errors must cover the model's too. Remove those, or use 'dafilter run'."
            )
            warnings.warn(message, DafilterWarning, stacklevel=4)

    def __call__(self, values: Array) -> Array:
        n, layout, rng = len(values), self.layout, generator_for(values)
        starts = np.tile(self.start, (n + 1, 1))  # an ensemble has two members at least
        starts[:n, self.columns] = values
        stepper = Stepper(
            with_own_hidden_state(self.model),
            OpenLoop(),
            starts,
            self.time,
            self.series.clock,
            0,
            False,
        )
        stepper.prepare_model(self.series.times[-1])
        members, has_failed = stepper.ensemble.members[:n].copy(), np.zeros(n, bool)
        members[:, layout.first_perturbation :] = [p.neutral for p in layout.perturbations]
        stepper.ensemble = Ensemble(members)

        def move(members: Array, t0: float, t1: float) -> Array:
            if t1 == t0:
                return members
            moved = whole_member.forecast(
                layout, stepper.model, members.copy(), t0, t1, rng, False
            ).members
            has_failed[~(abs(moved) < 1e100).all(axis=1)] = True
            moved = np.where(has_failed[:, None], stepper.without_gaps(members), moved)
            return constrained(layout, moved, moved[:1])[0] if layout.is_constrained else moved

        rows = []
        for window in dataclasses.replace(
            self._timeline, parts=iter([Part(self.series, None)])
        ).windows():
            course = Course(stepper, window)
            members, totals, predicted = course.follow(members, course.first_totals(), move)
            is_open = course.spans[:, 0] > window.time
            stepper.time, stepper.totals = (
                window.time,
                Totals(course.spans[is_open], totals[:, is_open]),
            )
            rows.append(predicted)
        if self._is_first and stepper.time > self.time:
            self._is_first = False
            warn_of_unread_forcing(stepper.model)
            if not has_failed.all():
                warn_of_rows_passed_over(stepper.model, self.time, stepper.time, stepper.clock)
        return np.where(has_failed[:, None], np.nan, np.hstack(rows)[:, self.data.slots])

    def model_in_run(self) -> ForecastModel:
        return for_run(self.model, self.series.clock, self.time, self.series.times[-1])

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_timeline": dataclasses.replace(self._timeline, parts=iter(()))}
