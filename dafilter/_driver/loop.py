"""The one loop over time, and the two halves of a cycle: its forecast, and its analysis."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from dafilter._analysis.periodic import circle_of, with_periods
from dafilter._analysis.sensor_parameters import typical_law
from dafilter._analysis.within import JointAnalysis
from dafilter._core.ensemble import DonatedEnsemble, Ensemble
from dafilter._core.error_law import ErrorLaw
from dafilter._driver.batch import Batch, joined
from dafilter._driver.forecaster import Forecaster
from dafilter._driver.known_series import forcing_of
from dafilter._driver.schedule import Window
from dafilter._driver.stepper import Stepper
from dafilter._driver.trajectory import Trajectory, WindowForecast
from dafilter._driver.window_augmentation import WindowAugmentation
from dafilter._numerics.interrupts import Interrupts
from dafilter._numerics.linalg import all_finite
from dafilter._numerics.weights import moments
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterError

# How the members came through a window. None if they were only taken to its one row.
Passage = tuple[WindowForecast, Trajectory] | None


class Outcome(NamedTuple):
    """What one cycle produced."""

    window: Window
    batch: Batch  # with all its flags, and its error law at the parameters' means
    forecast: Ensemble
    predictions: Array  # (N, p), of every value in the batch
    joint: JointAnalysis  # of the state, and of any columns that it was augmented with
    fitted: Array | None  # (p,), the analysed predictions, if they were among those columns
    moments: tuple[Array, Array] | None = None  # the forecast's, if its members were overwritten


def forecasts(
    forecaster: Forecaster, windows: Iterable[Window]
) -> Iterator[tuple[Window, Array, Passage]]:
    """Move the forecaster through each window in turn, and yield its predictions (N, p) there.

    Each forecast starts from what the caller has made of the one before: a run analyses it, and a
    calibration leaves it as it is.
    """
    for window in windows:
        yield _forecast(forecaster, window)


def run_cycles(
    stepper: Stepper,
    windows: Iterable[Window],
    prepare: Callable[[Window], None],
    record: Callable[[Outcome], None],
    interrupts: Interrupts,
) -> None:
    """Forecast, analyse and record. In a free forecast, the windows hold no values."""
    for window, predictions, passage in forecasts(stepper, windows):
        outcome = _analyse(stepper, window, predictions, passage)
        prepare(window)
        interrupts.held = True  # a cycle is recorded wholly or not at all
        record(outcome)
        interrupts.release()
        del outcome, predictions, passage  # or their arrays would stay through the next cycle


def one_cycle(stepper: Stepper, window: Window) -> Outcome:
    """One turn of the loop, for a stepper that keeps pace with another or makes one analysis."""
    return _analyse(stepper, *_forecast(stepper, window))


def _forecast(forecaster: Forecaster, window: Window) -> tuple[Window, Array, Passage]:
    if forcing_of(forecaster.model) is not None:
        window = window._replace(rows=[row.knowing(forecaster.model) for row in window.rows])
    if window.is_instant:
        row = window.rows[0]
        members = forecaster.forecast(row.time, may_donate=True).members
        predictions = forecaster.predictions(row.operator, members, len(row.values), row.time)
        return window, predictions, None
    forecast, trajectory = forecaster.with_retries(lambda: _through(forecaster, window))
    return window, trajectory.predictions, (forecast, trajectory)


def _through(forecaster: Forecaster, window: Window) -> tuple[WindowForecast, Trajectory]:
    forecast = WindowForecast(forecaster, window)
    return forecast, forecast.run()


def _analyse(stepper: Stepper, window: Window, predictions: Array, passage: Passage) -> Outcome:
    forecast = stepper.ensemble
    batch = joined(window.rows, window.time) if window.is_joined else window.rows[0]
    batch, law = _quality_controlled(stepper, batch, predictions)

    # What the record needs of the forecast is taken now, since the step may overwrite it.
    recorded_predictions = predictions
    circle = circle_of(law, len(batch.values))
    if circle:
        centre = circle.near(circle.centre(predictions), batch.values)
        recorded_predictions = circle.near(predictions, centre)
    forecast_moments = None
    if isinstance(forecast, DonatedEnsemble):
        forecast_moments = moments(forecast.members, forecast.weights)

    if passage is None:
        if batch.observed is not None:
            predictions = predictions.take(batch.observed, axis=1)
        joint = stepper.assimilate(batch.likelihood(), predictions)
        fitted = None
    else:
        augmentation = WindowAugmentation(*passage, batch, law)
        prior = augmentation.prior_from(forecast)
        joint = stepper.assimilate(
            batch.likelihood(), augmentation.predicted, augmentation.columns, prior
        )
        stepper.totals = augmentation.analysed_totals(joint)
        fitted = augmentation.analysed_predictions(joint)

    if law is not batch.error:
        batch = batch._replace(error=law)
    return Outcome(window, batch, forecast, recorded_predictions, joint, fitted, forecast_moments)


def _quality_controlled(
    stepper: Stepper, batch: Batch, predictions: Array
) -> tuple[Batch, ErrorLaw]:
    """The batch with undefined values and outliers flagged, and the error law that judged them."""
    try:
        if not all_finite(predictions):
            batch = batch.without_undefined(predictions, stepper.lacks_outputs_at)
        law = with_periods(stepper.layout, batch.operator, batch.error, len(batch.values))
        law = typical_law(stepper.layout, law, stepper.ensemble)
        if batch.series.outlier_threshold is not None:
            batch = batch.screened(law, predictions, stepper.ensemble.weights)
    except DafilterError as error:
        raise stepper.dated(error, batch.time) from error.__cause__
    return batch, law
