"""Errors that are correlated in time."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.error_law import ErrorLaw
from dafilter._support.arguments import Array, Indices, as_finite
from dafilter._support.errors import InputError


class AR1(ErrorLaw):
    """Normal errors of which each remembers the last, for a calibration. Memory grows in line with p.

    With `Observations`, each sensor's errors are a series of their own, at their own times. In a
    `Likelihood`, the data are one series, one unit of time apart.

    Args:
        sd: the errors' standard deviation; a number, or one for each sensor.
        correlation: between two errors that are one unit of time apart, from 0 to below 1; likewise.
    """

    independent = False
    is_gaussian = True

    def __init__(self, sd: ArrayLike, correlation: ArrayLike) -> None:
        self._sd = as_finite(sd, "sd").copy()
        self._correlation = as_finite(correlation, "correlation").copy()
        if self._sd.ndim > 1 or not self._sd.size or self._sd.min() <= 0:
            raise InputError("sd must be a number above 0, or a list of them.")
        # Until its parameters are known, a law is tried with 1 for each, so 1 must pass here.
        if (
            self._correlation.ndim > 1
            or not self._correlation.size
            or abs(self._correlation).max() > 1
        ):
            raise InputError("correlation must be a number between -1 and 1, or a list of them.")
        self._times: Array | None = None
        self._series: Indices | None = None
        self._links: tuple[Indices, Array, Array] | None = None

    def at_times(self, times: Array, sensors: Indices) -> AR1:
        return self._of(sensors, times, sensors)

    def select(self, sensors: Indices) -> AR1:
        times = sensors.astype(float) if self._times is None else self._times[sensors]
        series = None if self._series is None else self._series[sensors]
        return self._of(sensors, times, series)

    def require_size(self, sensors: int) -> None:
        for name, setting in (("sd", self._sd), ("correlation", self._correlation)):
            if setting.shape not in ((), (sensors,)):
                raise InputError(
                    f"{name} has {len(setting)} entries for {sensors} observations. "
                    "Give one number, or one for each."
                )

    def variance(self, predicted: Array) -> Array:
        return np.broadcast_to(self._sd**2, len(predicted)).copy()

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        previous, kept, fresh = self._linked(len(y))
        errors = (predicted - y) / self._sd
        constant = np.log(np.sqrt(2 * np.pi) * self._sd * fresh).sum()
        return (errors - kept * errors[..., previous]) / fresh, float(constant)

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        fresh = self._linked(len(y))[2]
        residuals = self.standardise(y, predicted)[0]
        return np.asarray(0.5 * residuals**2 + np.log(np.sqrt(2 * np.pi) * self._sd * fresh))

    def gradient(self, y: Array, predicted: Array) -> Array:
        previous, kept, fresh = self._linked(len(y))
        own = self.standardise(y, predicted)[0] / fresh
        slopes = own.copy()
        np.subtract.at(slopes.T, previous, (kept * own).T)
        return np.asarray(slopes / self._sd)

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        previous, kept, fresh = self._linked(predicted.shape[-1])
        errors = fresh * rng.standard_normal(predicted.shape)
        for place in np.argsort(self._times_of(len(kept)), kind="stable"):
            errors[..., place] += kept[place] * errors[..., previous[place]]
        return np.asarray(predicted + self._sd * errors)

    def _of(self, sensors: Indices, times: Array, series: Indices | None) -> AR1:
        law = AR1(*(x[sensors] if x.ndim else x for x in (self._sd, self._correlation)))
        vars(law).update(_times=times, _series=series)
        return law

    def _times_of(self, count: int) -> Array:
        return np.arange(count, dtype=float) if self._times is None else self._times

    def _linked(self, count: int) -> tuple[Indices, Array, Array]:
        """For each error: the one before it, the share of that which is kept, and the rest's size."""
        if self._links is not None and len(self._links[0]) == count:
            return self._links
        times = self._times_of(count)
        series = np.zeros(count, np.intp) if self._series is None else self._series
        order = np.lexsort((times, series))
        previous = np.empty(count, np.intp)
        previous[order] = np.append(order[:1], order[:-1])
        is_first = (series != series[previous]) | (previous == np.arange(count))
        gaps = np.where(is_first, 1.0, times - times[previous])
        if not gaps.all():
            raise InputError(
                "A sensor has two values at one time, whose AR(1) errors would be the same. "
                "Average them, or make them two sensors."
            )
        if self._correlation.min() < 0 and (gaps % 1).any():
            raise InputError("A negative correlation needs whole steps of time. Keep it from 0 up.")
        kept = np.where(is_first, 0.0, self._correlation**gaps)
        self._links = previous, kept, np.sqrt((1 - kept**2).clip(1e-15))
        return self._links
