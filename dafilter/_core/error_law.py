"""The interface for the distribution of observation errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from dafilter._core.parameters import Parameters
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError
from dafilter._support.settings import Configured, constructor_arguments

AUTO = "auto"


def has_auto(setting: object) -> bool:
    """Whether it is "auto", or a list with that in it."""
    entries = setting if isinstance(setting, list | tuple) else [setting]
    return any(isinstance(entry, str) and entry.lower() == AUTO for entry in entries)


class ErrorLaw(Configured, ABC):
    """p(y | predicted), for observations `y` (p,) and the members' predictions (N, p).

    A subclass writes `negative_log_density` and `variance`, and `sample` for twin experiments.
    One with a setting for each sensor also writes `select`, and one for censored values `log_tail`.

    Attributes:
        independent: the sensors' errors are independent of each other.
        is_gaussian: the law is normal about the prediction, with a fixed covariance.
        size_argument: the constructor's argument that says how large the errors are, as a number above
            0 or one for each sensor. A user may then give "auto" for it, to have it learned.
    """

    independent: bool = True
    is_gaussian: bool = False
    size_argument: ClassVar[str | None] = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls.size_argument is not None and any(map(has_auto, (*args, *kwargs.values()))):
            from dafilter._core.auto import Unsized  # which is itself a law

            settings = dict(zip(constructor_arguments(cls), args, strict=False)) | kwargs
            if has_auto(settings.get(cls.size_argument)):
                return Unsized(cls, settings)
        return super().__new__(cls, *args, **kwargs)

    @abstractmethod
    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        """How badly each member explains each observation.

        Args:
            y: (p,), the observations.
            predicted: (N, p), the members' predictions of them.

        Returns:
            (N, p): terms whose sum over a row is −log p(y | predicted), constants included.
        """

    @abstractmethod
    def variance(self, predicted: Array) -> Array:
        """The errors' variances.

        Args:
            predicted: (p,), the true values.

        Returns:
            (p,), in the sensors' units squared.
        """

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        """Draw noisy observations.

        Args:
            predicted: (N, p), the true values.
            rng: the only source of random numbers.

        Returns:
            (N, p)
        """
        raise InputError(f"{type(self).__name__} cannot be simulated. Give it a `sample` method.")

    def log_tail(self, y: Array, predicted: Array, sides: Array) -> Array:
        """The log probability of a value beyond `y`.

        Args:
            y, predicted: as for `negative_log_density`.
            sides: (p,), −1 for a value below `y`, and 1 for one above.

        Returns:
            (N, p)
        """
        raise InputError(
            f"{type(self).__name__} errors cannot be censored. Give the law a `log_tail` method."
        )

    def select(self, sensors: Indices) -> ErrorLaw:
        """The law of these `sensors` alone, which are given by their indices."""
        return self

    def at_times(self, times: Array, sensors: Indices) -> ErrorLaw | None:
        """For errors that are correlated in time, the law of a whole record. By default None.

        Only a calibration can use such a law.

        Args:
            times, sensors: (n,), of each value in the record.
        """
        return None

    def with_variance(self, variances: Array) -> ErrorLaw:
        """A law of this kind with these `variances` (p,); NaN keeps the law's own."""
        raise InputError(
            f"{type(self).__name__} errors cannot take an error for each observation. "
            "Leave out the observations' own errors, or choose another law."
        )

    def admits(self, y: Array) -> NDArray[np.bool_]:
        """A mask of the observations `y` (..., p) that this law can produce at all."""
        return np.isfinite(y)

    def require_size(self, sensors: int) -> None:
        """Raise if the law's settings are for another number of `sensors`."""

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        """The Gaussian approximation that Kalman steps use: −log p ≈ ½ |residual|² + constant.

        By default it has the law's variance at the mean prediction.

        Args:
            y, predicted: as for `negative_log_density`.

        Returns:
            The residuals (N, p) and the constant.
        """
        variance = np.broadcast_to(self.variance(predicted.mean(axis=0)), y.shape)
        return (predicted - y) / np.sqrt(variance), 0.5 * np.log(2 * np.pi * variance).sum()

    def gradient(self, y: Array, predicted: Array) -> Array:
        """(N, p): the derivative of −log p(`y`) by the `predicted`. By default, by differences."""
        step = 1e-6 * np.sqrt(self.variance(predicted.mean(axis=0)))
        above = self.negative_log_density(y, predicted + step)
        return np.asarray((above - self.negative_log_density(y, predicted - step)) / (2 * step))

    def _periods_of_sensors(self, sensors: int) -> Array | None:
        """(p,), with 0 for a sensor that does not wrap round; None if none does."""
        return None

    def _censored_sides(self, y: Array) -> Array | None:
        """(p,): −1 or 1 where `y` is only a limit that the value lay below or above, and else 0."""
        return None

    def _groups(self, sensors: int) -> Indices | None:
        """(p,): equal for sensors whose errors are correlated. None if that is not known."""
        return np.arange(sensors) if self.independent else None

    def _with_parameters(self, parameters: Parameters) -> ErrorLaw:
        """With one number for each parameter. Itself if it reads none."""
        return self


def density_terms(law: ErrorLaw, y: Array, predicted: Array) -> Array:
    """The law's `negative_log_density`, with its shape checked, since a user may have written it."""
    terms = law.negative_log_density(y, predicted)
    if getattr(terms, "shape", None) != predicted.shape and np.shape(terms) != predicted.shape:
        raise InputError(
            f"{type(law).__name__}.negative_log_density returned shape {np.shape(terms)}. "
            f"Return one term for each prediction, {predicted.shape}."
        )
    return terms


def has_fixed_variances(law: ErrorLaw) -> bool:
    """`is_gaussian` says so, unless a subclass has inherited that and written another `variance`."""
    if not law.is_gaussian:
        return False
    for base in type(law).__mro__:
        if "variance" in vars(base) or "is_gaussian" in vars(base):
            return "is_gaussian" in vars(base)
    return False


def periods_of(law: ErrorLaw, sensors: int) -> Array | None:
    return law._periods_of_sensors(sensors)


def censored_sides(law: ErrorLaw, y: Array) -> Array | None:
    return law._censored_sides(y)


def law_given(law: ErrorLaw, parameters: Parameters) -> ErrorLaw:
    return law._with_parameters(parameters)


def groups_of(law: ErrorLaw, sensors: int) -> Indices | None:
    return law._groups(sensors)
