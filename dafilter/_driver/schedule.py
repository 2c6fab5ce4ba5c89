"""Turn a series of observations into one piece of evidence for each cycle."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw
from dafilter._core.likelihood import Likelihood
from dafilter._core.observations import Flag, Observations
from dafilter._core.operator import ObservationOperator, Selection
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError

_ROWS_AT_ONCE = 1000


class Part(NamedTuple):
    """A stretch of a run's input. A long twin experiment is made one part at a time."""

    observations: Observations
    truth: Array | None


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
        sizes = self.error.select(usable)._surprise(
            self.values[usable], predictions[:, usable], forecast.weights
        )
        flags = self.flags.copy()
        flags[usable[sizes > self.thresholds[usable]]] = Flag.OUTLIER
        observed = np.flatnonzero(flags == Flag.USED) if flags.any() else None
        return self._replace(flags=flags, observed=observed)

    def likelihood(self, forecast: Ensemble, predictions: Array) -> Likelihood:
        likelihood = Likelihood._of_checked(self.operator, self.error, self.values, self.observed)
        likelihood._known = forecast.members, predictions
        return likelihood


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
