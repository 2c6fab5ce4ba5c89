"""The one loop over time."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from dafilter._analysis.periodic import circle_of, with_periods
from dafilter._analysis.sensor_parameters import typical_law
from dafilter._analysis.within import JointAnalysis
from dafilter._core.ensemble import DonatedEnsemble, Ensemble, broken_members, name_members
from dafilter._driver.batch import Batch, joined
from dafilter._driver.boarding import Boarding
from dafilter._driver.course import Course
from dafilter._driver.schedule import Window
from dafilter._driver.stepper import Stepper
from dafilter._numerics.interrupts import Interrupts
from dafilter._numerics.linalg import all_finite
from dafilter._numerics.weights import moments
from dafilter._series.observations import Flag
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterError, DivergenceError, listing


class Outcome(NamedTuple):
    """What one cycle produced."""

    window: Window
    batch: Batch  # with all its flags, and its error law at the parameters' means
    forecast: Ensemble
    predictions: Array  # (N, p), of every value in the batch
    carried: JointAnalysis
    fitted: Array | None  # (p,), the analysis of the predictions, if they were augmentation
    moments: tuple[Array, Array] | None = None  # the forecast's, if its members are gone


def run_cycles(
    stepper: Stepper,
    windows: Iterable[Window],
    prepare: Callable[[Window], None],
    record: Callable[[Outcome], None],
    interrupts: Interrupts,
) -> None:
    for window in windows:
        outcome = one_cycle(stepper, window)
        prepare(window)
        interrupts.held = True  # a cycle is recorded wholly or not at all
        record(outcome)
        interrupts.release()
        del outcome  # or its ensembles would stay in memory through the next cycle


def one_cycle(stepper: Stepper, window: Window) -> Outcome:
    batch, boarding = window.rows[0], None
    if (
        window.is_joined
        or batch.spans is not None
        or len(window.spans)
        or np.count_nonzero(batch.series.skip_undefined)
    ):
        boarding = Boarding(stepper, Course(stepper, window))
        batch = joined(window.rows, window.time) if window.is_joined else batch
        forecast, predictions = stepper.ensemble, boarding.arrival.predictions
    else:
        forecast = stepper.forecast(batch.time)
        predictions = stepper.predictions(
            batch.operator, forecast.members, len(batch.values), batch.time
        )
    try:
        if not all_finite(predictions):
            batch = _without_undefined(stepper, batch, predictions)
        law = with_periods(stepper.layout, batch.operator, batch.error, len(batch.values))
        law = typical_law(stepper.layout, law, forecast)
        if batch.series.outlier_threshold is not None:
            batch = batch.screened(law, predictions, forecast.weights)
    except DafilterError as error:
        raise stepper.dated(error, batch.time) from error.__cause__
    shown = predictions
    if circle := circle_of(law, len(batch.values)):
        shown = circle.near(predictions, circle.near(circle.centre(predictions), batch.values))
    kept = (
        moments(forecast.members, forecast.weights)
        if isinstance(forecast, DonatedEnsemble)
        else None
    )
    if boarding is None:
        used = predictions if batch.observed is None else predictions.take(batch.observed, axis=1)
        carried, fitted = stepper.assimilate(batch.likelihood(), used), None
    else:
        carried, fitted = boarding.assimilate(batch, law)
    batch = batch if law is batch.error else batch._replace(error=law)
    return Outcome(window, batch, forecast, shown, carried, fitted, kept)


def _without_undefined(stepper: Stepper, batch: Batch, predictions: Array) -> Batch:
    slots = np.flatnonzero((batch.flags == Flag.USED) & ~np.isfinite(predictions).all(axis=0))
    sensors, series = batch.sensor_indices[slots], batch.series
    is_refused = ~series.skip_undefined[sensors] if len(slots) else slots > 0
    if stepper.lacks_outputs_at is not None:  # no forecast had given them yet
        times = batch.time if batch.times is None else batch.times[slots]
        is_refused &= times != stepper.lacks_outputs_at
    if is_refused.any():
        names = (
            series.names[k] if series.names and series.names[k] else k
            for k in dict.fromkeys(sensors[is_refused])
        )
        members = name_members(broken_members(predictions[:, slots[is_refused]]))
        raise DivergenceError(
            f"The operator is not finite for {members} at the sensor {listing(names, 4)}. Give the "
            "model bounds that keep the state where it is defined, or set skip_undefined to leave "
            "such observations out."
        )
    return batch.flagged(slots, Flag.UNDEFINED)
