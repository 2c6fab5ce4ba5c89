"""Independent errors that are not normal."""

from __future__ import annotations

import copy
import importlib
from abc import abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.ensemble import name_members
from dafilter._core.error_law import ErrorLaw
from dafilter._support.arguments import Array, Indices, as_finite, as_number, first_true
from dafilter._support.errors import DivergenceError, InputError

_LOG_TWO_PI = float(np.log(2 * np.pi))
_SMALLEST_MEAN = 1e-12  # a count's mean is floored here, so that its density stays finite
_SMALLEST_COUNT_VARIANCE = 0.25


def _special() -> Any:
    return importlib.import_module("scipy.special")  # slow to import


def _log_gamma(values: ArrayLike) -> Array:
    return np.asarray(_special().gammaln(values))


def _log(probabilities: Array) -> Array:
    return np.log(np.maximum(probabilities, 1e-300))


class _PerSensor(ErrorLaw):
    """A law with one positive setting, for all sensors or for each."""

    def __init__(self, setting: ArrayLike, name: str) -> None:
        self._setting, self._name = as_finite(setting, name).copy(), name
        if self._setting.ndim > 1 or not self._setting.size or self._setting.min() <= 0:
            raise InputError(f"{name} must be a number above 0, or a list of them.")

    def _with(self, setting: Array) -> Self:
        law = copy.copy(self)
        law._setting = setting
        return law

    def select(self, sensors: Indices) -> Self:
        return self._with(self._setting[sensors]) if self._setting.ndim else self

    def require_size(self, sensors: int) -> None:
        if self._setting.shape not in ((), (sensors,)):
            raise InputError(
                f"{self._name} has {len(self._setting)} entries for {sensors} observations. "
                "Give one number, or one for each."
            )


class _Additive(_PerSensor):
    """prediction + scale × noise"""

    size_argument = "scale"

    @abstractmethod
    def _unit_variance(self) -> float: ...

    def variance(self, predicted: Array) -> Array:
        return np.full(len(predicted), self._unit_variance() * self._setting**2)

    def with_variance(self, variances: Array) -> Self:
        scales = np.sqrt(variances / self._unit_variance())
        return self._with(np.where(np.isnan(scales), self._setting, scales))


class StudentT(_Additive):
    """Heavy-tailed errors: `scale` times Student's t with `dof` degrees of freedom.

    Below three degrees of freedom, Kalman steps take the variance to be 3 scale².

    Args:
        scale: in the sensors' units; a number, one for each sensor, or "auto".
        dof: the fewer, the likelier are outliers. 4 is a common choice.
    """

    def __init__(self, scale: ArrayLike, dof: float) -> None:
        super().__init__(scale, "scale")
        self.dof = as_number(dof, "dof", above=0)

    def _unit_variance(self) -> float:
        return self.dof / (self.dof - 2) if self.dof > 3 else 3.0

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        half = self.dof / 2
        constant = _log_gamma(half) - _log_gamma(half + 0.5) + 0.5 * np.log(np.pi * self.dof)
        tails = (half + 0.5) * np.log1p(((predicted - y) / self._setting) ** 2 / self.dof)
        return np.asarray(tails + constant + np.log(self._setting))

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        return predicted + self._setting * rng.standard_t(self.dof, predicted.shape)

    def log_tail(self, y: Array, predicted: Array, sides: Array) -> Array:
        return _log(_special().stdtr(self.dof, sides * (predicted - y) / self._setting))


class Laplace(_Additive):
    """Errors with the density exp(−|error| / scale) / (2 scale).

    Args:
        scale: in the sensors' units; a number, one for each sensor, or "auto".
    """

    def __init__(self, scale: ArrayLike) -> None:
        super().__init__(scale, "scale")

    def _unit_variance(self) -> float:
        return 2.0

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return np.asarray(abs(predicted - y) / self._setting + np.log(2 * self._setting))

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        return predicted + self._setting * rng.laplace(size=predicted.shape)

    def log_tail(self, y: Array, predicted: Array, sides: Array) -> Array:
        inside = sides * (predicted - y) / self._setting
        return np.where(inside < 0, inside - np.log(2), np.log1p(-0.5 * np.exp(-abs(inside))))


class LogNormal(_PerSensor):
    """Relative errors: log y is normal about the log of the prediction, with deviation `sigma`.

    Kalman steps work on the logarithms, so they approximate nothing in the law.

    Args:
        sigma: about the relative error, such as 0.1 for 10%; a number, one for each sensor, or "auto".
    """

    size_argument = "sigma"

    def __init__(self, sigma: ArrayLike) -> None:
        super().__init__(sigma, "sigma")

    def _residuals(self, y: Array, predicted: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(predicted, 0) / y) / self._setting)

    def _log_scales(self, y: Array) -> Array:
        return np.log(y * self._setting) + 0.5 * _LOG_TWO_PI

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return 0.5 * self._residuals(y, predicted) ** 2 + self._log_scales(y)

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        if len(broken := np.flatnonzero((predicted <= 0).any(axis=1))):
            raise DivergenceError(
                f"Log-normal errors need positive predictions, unlike those of "
                f"{name_members(broken.tolist())}. Set the model's log_transform or bounds."
            )
        return self._residuals(y, predicted), float(self._log_scales(y).sum())

    def gradient(self, y: Array, predicted: Array) -> Array:
        return self._residuals(y, predicted) / (self._setting * predicted)

    def variance(self, predicted: Array) -> Array:
        return predicted**2 * np.exp(self._setting**2) * np.expm1(self._setting**2)

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        return predicted * np.exp(self._setting * rng.standard_normal(predicted.shape))

    def log_tail(self, y: Array, predicted: Array, sides: Array) -> Array:
        return np.asarray(_special().log_ndtr(sides * self._residuals(y, predicted)))

    def admits(self, y: Array) -> NDArray[np.bool_]:
        return np.isfinite(y) & (y > 0)


def _is_count(y: Array) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite(y) & (y >= 0) & (y == np.floor(y)))


class Poisson(ErrorLaw):
    """Counts whose mean is the prediction."""

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        mean = np.maximum(predicted, _SMALLEST_MEAN)
        return np.asarray(mean - y * np.log(mean) + _log_gamma(y + 1))

    def variance(self, predicted: Array) -> Array:
        return np.maximum(predicted, _SMALLEST_COUNT_VARIANCE)

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson(np.maximum(predicted, 0)), np.float64)

    def log_tail(self, y: Array, predicted: Array, sides: Array) -> Array:
        mean, special = np.maximum(predicted, _SMALLEST_MEAN), _special()
        return _log(np.where(sides < 0, special.gammaincc(y, mean), special.gammainc(y + 1, mean)))

    def admits(self, y: Array) -> NDArray[np.bool_]:
        return _is_count(y)


class NegativeBinomial(_PerSensor):
    """Overdispersed counts, with mean m the prediction and variance m + m² / `dispersion`.

    Args:
        dispersion: a number, one for each sensor, or "auto". A large one gives Poisson's law.
    """

    size_argument = "dispersion"

    def __init__(self, dispersion: ArrayLike) -> None:
        super().__init__(dispersion, "dispersion")

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        mean, k = np.maximum(predicted, _SMALLEST_MEAN), self._setting
        ways = _log_gamma(y + k) - _log_gamma(k) - _log_gamma(y + 1)
        return np.asarray(k * np.log1p(mean / k) + y * np.log1p(k / mean) - ways)

    def variance(self, predicted: Array) -> Array:
        mean = np.maximum(predicted, _SMALLEST_COUNT_VARIANCE)
        return mean + mean**2 / self._setting

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        k = self._setting
        return np.asarray(rng.negative_binomial(k, k / (k + np.maximum(predicted, 0))), np.float64)

    def admits(self, y: Array) -> NDArray[np.bool_]:
        return _is_count(y)

    def log_tail(self, y: Array, predicted: Array, sides: Array) -> Array:
        mean, k, beta = np.maximum(predicted, _SMALLEST_MEAN), self._setting, _special().betainc
        return _log(
            np.where(sides < 0, beta(k, y, k / (k + mean)), beta(y + 1, k, mean / (k + mean)))
        )


class Binomial(ErrorLaw):
    """Counts out of so many `trials`, whose mean is the prediction.

    So the operator gives the trials times the chance of a success.

    Args:
        trials: a number, or one for each sensor. For a sample size that changes, make it a series of
            the forcing, and give the law as `lambda p: Binomial(p.tested)`.
    """

    def __init__(self, trials: ArrayLike) -> None:
        self._trials = as_finite(trials, "trials").copy()
        if self._trials.ndim > 1 or not self._trials.size or self._trials.min() < 0:
            raise InputError("trials must be a number from 0 up, or a list of them.")

    def _chances(self, predicted: Array) -> Array:
        chances = predicted / np.maximum(self._trials, _SMALLEST_MEAN)
        return np.asarray(chances.clip(_SMALLEST_MEAN, 1 - _SMALLEST_MEAN))

    def _require_possible(self, y: Array) -> None:
        trials = np.broadcast_to(self._trials, y.shape)
        if (wrong := first_true(y > trials)) is not None:
            raise InputError(
                f"A count of {y[wrong]:g} is more than its {trials[wrong]:g} trials. Correct either."
            )

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        self._require_possible(y)
        chances = self._chances(predicted)
        failures = self._trials - y
        ways = _log_gamma(self._trials + 1) - _log_gamma(y + 1) - _log_gamma(failures + 1)
        return np.asarray(-ways - y * np.log(chances) - failures * np.log1p(-chances))

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        self._require_possible(y)
        return super().standardise(y, predicted)

    def variance(self, predicted: Array) -> Array:
        chances = self._chances(predicted)
        return np.maximum(self._trials * chances * (1 - chances), _SMALLEST_COUNT_VARIANCE)

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        trials = np.rint(self._trials).astype(np.int64)
        return np.asarray(rng.binomial(trials, self._chances(predicted)), np.float64)

    def log_tail(self, y: Array, predicted: Array, sides: Array) -> Array:
        chances = self._chances(predicted)
        beta = _special().betainc
        fewer = beta(self._trials - y + 1, np.maximum(y, _SMALLEST_MEAN), 1 - chances)
        more = beta(y + 1, np.maximum(self._trials - y, _SMALLEST_MEAN), chances)
        return _log(np.where(sides < 0, fewer, more))

    def admits(self, y: Array) -> NDArray[np.bool_]:
        return _is_count(y)

    def select(self, sensors: Indices) -> Binomial:
        return Binomial(self._trials[sensors]) if self._trials.ndim else self

    def require_size(self, sensors: int) -> None:
        if self._trials.shape not in ((), (sensors,)):
            raise InputError(
                f"trials has {len(self._trials)} entries for {sensors} observations. "
                "Give one number, or one for each."
            )
