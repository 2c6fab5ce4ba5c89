"""Turn a series of observations into one batch for each cycle."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw
from dafilter._core.likelihood import CheckedLikelihood, Likelihood, without_gaps
from dafilter._core.observations import Flag, Observations
from dafilter._core.operator import ObservationOperator, Selection
from dafilter._numerics.weights import moments
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError

_ROWS_AT_ONCE = 1000


class Part(NamedTuple):
    """A stretch of a run's input. A long twin experiment is made one part at a time."""

    observations: Observations
    truth: Array | None


@dataclass(frozen=True)
class Timeline:
    """A run's input, which can be gone through once."""

    observations: Observations  # of the first part; the others have the same sensors and laws
    parts: Iterator[Part]
    length: int  # observation times in all
    end: float  # the last of them
    forecast_times: Array  # of the free forecast that follows

    def __post_init__(self) -> None:
        if (np.diff(self.forecast_times, prepend=self.end) <= 0).any():
            raise InputError("The forecast times must rise, and come after the last observation.")

    def batches(self) -> Iterator["Batch"]:
        return itertools.chain.from_iterable(map(schedule, self.parts))

    def free_forecast(self) -> Iterator["Batch"]:
        """Batches in which every sensor is silent."""
        like = self.observations
        empty = np.full((len(self.forecast_times), like.values.shape[1]), np.nan)
        sensors = None if like.sensors is None else np.full(empty.shape, -1)
        nothing = Observations(self.forecast_times, empty, sensors=sensors)
        nothing.operator, nothing.error, nothing.size = like.operator, like.error, like.size
        return schedule(Part(nothing, None))


class Batch(NamedTuple):
    """What one cycle has to assimilate, gaps included."""

    time: float
    operator: ObservationOperator
    error: ErrorLaw
    values: Array
    flags: NDArray[np.int8]
    observed: Indices | None  # the usable values, or None for all
    sensors: Indices | None
    truth: Array | None
    thresholds: Array | None  # of the outlier check

    def screened(self, forecast: Ensemble, predictions: Array) -> "Batch":
        """The same, with its outliers flagged and left out."""
        usable = np.flatnonzero(self.flags == Flag.USED)
        if self.thresholds is None or not len(usable):
            return self
        sizes = _normalised_innovations(
            self.error.select(usable), self.values[usable], predictions[:, usable], forecast.weights
        )
        flags = self.flags.copy()
        flags[usable[sizes > self.thresholds[usable]]] = Flag.OUTLIER
        observed = np.flatnonzero(flags == Flag.USED) if flags.any() else None
        return self._replace(flags=flags, observed=observed)

    def likelihood(self) -> Likelihood:
        parts = without_gaps(self.operator, self.error, self.values, self.observed)
        return CheckedLikelihood(*parts, self.observed)


def _normalised_innovations(error: ErrorLaw, y: Array, predicted: Array, weights: Array) -> Array:
    """(p,): their sizes, in standard deviations of the forecast and the error together."""
    if not error.independent:  # whitening would spread one outlier over its neighbours
        mean, spread = moments(np.ascontiguousarray(predicted), weights)
        return np.asarray(abs(y - mean) / np.sqrt(spread**2 + error.variance(mean)))
    mean, spread = moments(np.ascontiguousarray(error.standardise(y, predicted)[0]), weights)
    return np.asarray(abs(mean) / np.sqrt(spread**2 + 1))


def require_explained(observations: object) -> tuple[ObservationOperator, ErrorLaw]:
    if not isinstance(observations, Observations):
        raise InputError(
            f"The observations are a {type(observations).__name__}. Pass what "
            "read_observations makes of a file or a table, Observations(times, values, operator, "
            "error), or a twin experiment's .observations."
        )
    if observations.operator is None or observations.error is None:
        raise InputError(
            "The observations lack an operator or an error law. "
            "Add them with observations.using(operator, error)."
        )
    return observations.operator, observations.error


def schedule(part: Part) -> Iterator[Batch]:
    whole_operator, whole_error = require_explained(part.observations)
    for first in range(0, len(part.observations), _ROWS_AT_ONCE):
        rows = part.observations[first : first + _ROWS_AT_ONCE]
        all_flags = rows.flags()
        has_gaps = np.count_nonzero(all_flags, axis=1).tolist()
        for row, time in enumerate(rows.times.tolist()):
            operator, error, sensors = whole_operator, whole_error, None
            values, flags, thresholds = rows.values[row], all_flags[row], rows.outlier_threshold
            if rows.sensors is not None:
                sensors = rows.sensors[row][rows.sensors[row] >= 0]
                values, flags = values[: len(sensors)], flags[: len(sensors)]
                operator = Selection(operator, sensors, rows.size)
                thresholds = None if thresholds is None else thresholds[sensors]
                error = error.select(sensors) if len(sensors) else error
            if rows.variances is not None and len(values):
                variances = rows.variances[row, : len(values)]
                error = error.with_variance(variances)
            observed = np.flatnonzero(flags == Flag.USED) if has_gaps[row] else None
            truth = None if part.truth is None else part.truth[first + row]
            yield Batch(time, operator, error, values, flags, observed, sensors, truth, thresholds)
