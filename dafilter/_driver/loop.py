"""The one loop over time."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from dafilter._core.ensemble import Ensemble
from dafilter._core.operator import predict
from dafilter._core.step import Analysis
from dafilter._driver.schedule import Batch
from dafilter._driver.stepper import Stepper
from dafilter._numerics.interrupts import Interrupts
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterError


class Outcome(NamedTuple):
    """What one cycle produced."""

    batch: Batch  # with its outliers flagged
    forecast: Ensemble
    predictions: Array  # (N, p), of every sensor in the batch
    analysis: Analysis


def run_cycles(
    stepper: Stepper,
    batches: Iterable[Batch],
    record: Callable[[Outcome], None],
    interrupts: Interrupts,
) -> None:
    for batch in batches:
        outcome = _one_cycle(stepper, batch)
        interrupts.held = True  # a cycle is recorded wholly or not at all
        record(outcome)
        interrupts.release()
        del outcome  # or its ensembles would stay in memory through the next cycle


def _one_cycle(stepper: Stepper, batch: Batch) -> Outcome:
    forecast = stepper.forecast(batch.time)
    try:
        states = forecast.members[:, : stepper.layout.observable]
        predictions = predict(batch.operator, states, len(batch.values))
        if batch.thresholds is not None:
            batch = batch.screened(forecast, predictions)
    except DafilterError as error:
        raise stepper.dated(error, batch.time) from error.__cause__
    used = predictions if batch.observed is None else predictions.take(batch.observed, axis=1)
    return Outcome(batch, forecast, predictions, stepper.assimilate(batch.likelihood(), used))
