"""What one analysis has to assimilate, gaps included."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dafilter._core.compound_laws import Mixed
from dafilter._core.ensemble import broken_members, name_members
from dafilter._core.error_law import ErrorLaw
from dafilter._core.likelihood import CheckedLikelihood, Likelihood, without_gaps
from dafilter._core.model import ForecastModel
from dafilter._core.operator import ObservationOperator, Selection
from dafilter._driver.known_series import law_at, operator_at
from dafilter._likelihoods.censored import Censored
from dafilter._numerics.weights import moments
from dafilter._series.observations import UNPREDICTED, Flag, Observations
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import DivergenceError, listing

_IS_PREDICTED = ~np.isin(list(Flag), UNPREDICTED)


class Batch(NamedTuple):
    """One row of a `series`, or several that have been `joined`."""

    time: float
    series: Observations
    operator: ObservationOperator
    error: ErrorLaw
    values: Array
    flags: NDArray[np.int8]
    observed: Indices | None  # the usable values, or None for all
    sensors: Indices | None  # None if the values are those of all sensors, in order
    truth: Array | None
    spans: Array | None = None
    marks: NDArray[np.int8] | None = None  # the flag of a value that has changed since a run, or 0
    times: Array | None = None  # each value's own, in a window
    variances: Array | None = None  # of the errors that came with the values, and else 0
    wanted: Mask | None = None  # in a forecast, which has no values: the sensors that it predicts
    # Set once the row has been given the forcing's values: the series' operator, which knows them.
    whole_operator: ObservationOperator | None = None

    @property
    def sensor_indices(self) -> Indices:
        return np.arange(len(self.values)) if self.sensors is None else self.sensors

    @property
    def is_scored(self) -> Mask:
        """Of each value: its prediction is wanted."""
        return _IS_PREDICTED[self.flags] if self.wanted is None else self.wanted

    def knowing(self, model: ForecastModel) -> "Batch":
        """The row, with the forcing's values at its time for an operator or a law that reads them."""
        operator = operator_at(self.operator, model, self.time)
        law = law_at(self.error, model, self.time, self.spans)
        if operator is self.operator and law is self.error:
            return self
        assert self.series.operator is not None
        whole = operator_at(self.series.operator, model, self.time)
        return self._replace(operator=operator, error=law, whole_operator=whole)

    def flagged(self, slots: Indices, flag: Flag) -> "Batch":
        """The batch with these values flagged, and so left out."""
        flags = self.flags.copy()
        flags[slots] = flag
        return self._replace(flags=flags, observed=_usable(flags))

    def screened(self, error: ErrorLaw, predictions: Array, weights: Array) -> "Batch":
        """The batch with its outliers flagged, and so left out."""
        usable = np.flatnonzero(self.flags == Flag.USED)
        thresholds = self.series.outlier_threshold
        if thresholds is None or not len(usable):
            return self
        sizes = _normalised_innovations(
            error.select(usable), self.values[usable], predictions[:, usable], weights
        )
        return self.flagged(usable[sizes > thresholds[self.sensor_indices[usable]]], Flag.OUTLIER)

    def without_undefined(self, predictions: Array, excused_at: float | None = None) -> "Batch":
        """Flag the values that some member cannot predict, or refuse if that was not allowed.

        At the time `excused_at` it is always allowed, since the model's outputs are not known yet.
        """
        slots = np.flatnonzero((self.flags == Flag.USED) & ~np.isfinite(predictions).all(axis=0))
        if not len(slots):
            return self.flagged(slots, Flag.UNDEFINED)
        sensors = self.sensor_indices[slots]
        is_refused = ~self.series.skip_undefined[sensors]
        if excused_at is not None:
            times = self.time if self.times is None else self.times[slots]
            is_refused &= times != excused_at
        if is_refused.any():
            names = self.series.names
            labels = [(names and names[k]) or k for k in dict.fromkeys(sensors[is_refused])]
            members = name_members(broken_members(predictions[:, slots[is_refused]]))
            raise DivergenceError(
                f"The operator is not finite for {members} at the sensor {listing(labels, 4)}. Give "
                "the model bounds that keep the state where it is defined, or set skip_undefined to "
                "leave such observations out."
            )
        return self.flagged(slots, Flag.UNDEFINED)

    def likelihood(self) -> Likelihood:
        """Of the usable values alone."""
        parts = without_gaps(self.operator, self.error, self.values, self.observed)
        return CheckedLikelihood(*parts, self.observed)


def _normalised_innovations(error: ErrorLaw, y: Array, predicted: Array, weights: Array) -> Array:
    """(p,): their sizes, in standard deviations of the forecast and the error together."""
    if not error.independent:  # whitening would spread one outlier over its neighbours
        mean, spread = moments(np.ascontiguousarray(predicted), weights)
        return np.asarray(abs(y - mean) / np.sqrt(spread**2 + error.variance(mean)))
    mean, spread = moments(np.ascontiguousarray(error.standardise(y, predicted)[0]), weights)
    return np.asarray(abs(mean) / np.sqrt(spread**2 + 1))


def joined(rows: Sequence[Batch], time: float) -> Batch:
    """One batch of all the values in a window's rows."""
    series = rows[-1].series
    assert series.operator is not None
    counts = [len(row.values) for row in rows]
    sensors = np.concatenate([row.sensor_indices for row in rows])
    flags = np.concatenate([row.flags for row in rows])
    return Batch(
        time=time,
        series=series,
        operator=Selection(rows[-1].whole_operator or series.operator, sensors, series.size),
        error=_joint_error(rows, sensors, counts),
        values=np.concatenate([row.values for row in rows]),
        flags=flags,
        observed=_usable(flags),
        sensors=sensors,
        truth=rows[-1].truth,
        spans=_concatenated([row.spans for row in rows], counts, float),
        marks=_concatenated([row.marks for row in rows], counts, np.int8),
        wanted=_concatenated([row.wanted for row in rows], counts, bool),
        times=np.repeat([row.time for row in rows], counts),
        variances=_concatenated([row.variances for row in rows], counts, float),
    )


def _joint_error(rows: Sequence[Batch], sensors: Indices, counts: list[int]) -> ErrorLaw:
    """The errors of different rows are independent."""
    law = rows[-1].series.error
    assert law is not None
    # The choice must not depend on how a series packs its rows, which changes as it grows.
    laws_differ = any(
        row.series.variances is not None
        or isinstance(row.error, Censored)
        or row.whole_operator is not None
        for row in rows
    )
    if law.independent and len(sensors) and not laws_differ:
        return law.select(sensors)
    return Mixed([row.error for row in rows], np.repeat(np.arange(len(rows)), counts))


def _concatenated(
    parts: Sequence[NDArray[Any] | None], counts: list[int], dtype: type
) -> NDArray[Any] | None:
    """With zeros for the rows that lack their part, or None if all do."""
    if all(part is None for part in parts):
        return None
    filled = [
        np.zeros(count, dtype) if part is None else part
        for part, count in zip(parts, counts, strict=True)
    ]
    return np.concatenate(filled)


def _usable(flags: NDArray[np.int8]) -> Indices | None:
    return np.flatnonzero(flags == Flag.USED) if flags.any() else None
