"""The forecast interface."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.arguments import Array, as_floats
from dafilter._core.covariance import Covariance
from dafilter._core.ensemble import Ensemble
from dafilter._core.errors import InputError, ModelError
from dafilter._core.settings import Configured
from dafilter._core.space import Space


class ForecastModel(Configured, ABC):
    """Moves an ensemble forward in time. A subclass sets `size` and writes `advance`.

    Attributes:
        size: d, the length of a state.
        names: one for each component. Components of one field share a name.
        units: one for the whole state, or one for each component.
        positions: (d,) or (d, axes), or a `Space` for a ring or a sphere. For localisation.
    """

    size: int
    names: Sequence[str] | None = None
    units: Sequence[str] | str | None = None
    positions: Space | ArrayLike | None = None
    parameters: Mapping[str, float] = {}

    @abstractmethod
    def advance(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
        """The members (N, d) at `t1`, noise included. Leave the input unchanged."""

    def forecast(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Ensemble:
        """`advance`, with whatever the model can tell about its noise."""
        return Ensemble(checked_states(self, self.advance(members, t0, t1, rng), members))


class AdditiveNoiseModel(ForecastModel):
    """A deterministic model plus Gaussian noise. A subclass writes `propagate`.

    Args:
        noise: variance per unit of model time; a number, (d,) or (d, d). It is added once, at
            the end of each forecast.
    """

    noise: ArrayLike = 0.0
    _checked_noise: tuple[ArrayLike, Covariance] | None = None

    def __init__(self, *, noise: ArrayLike | None = None) -> None:
        if noise is not None:
            self.noise = noise
        self._noise_rate()

    @abstractmethod
    def propagate(self, members: Array, t0: float, t1: float) -> Array:
        """The members (N, d) at `t1`, without noise. Leave the input unchanged."""

    def advance(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
        return self.forecast(as_floats(members, "members"), t0, t1, rng).members

    def forecast(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Ensemble:
        return self._with_noise(self.propagate(members, t0, t1), members, t1 - t0, rng)

    def _with_noise(
        self, result: Array, members: Array, elapsed: float, rng: np.random.Generator
    ) -> Ensemble:
        noise_free = checked_states(self, result, members)
        rate, scale = self._noise_over(elapsed)
        if rate.is_zero or scale == 0:
            return Ensemble(noise_free)
        rate.require_size(self.size, "state components")
        noise = rate.colour(rng.standard_normal(noise_free.shape) * math.sqrt(scale))
        return Ensemble(noise_free + noise, None, noise_free, np.asarray(rate.values * scale))

    def _noise_over(self, elapsed: float) -> tuple[Covariance, float]:
        """The covariance of a forecast's noise, as a matrix and a factor."""
        return self._noise_rate(), elapsed

    def _noise_rate(self) -> Covariance:
        if self._checked_noise is None or self._checked_noise[0] is not self.noise:
            self._checked_noise = self.noise, Covariance(self.noise, "The model's noise")
        return self._checked_noise[1]


def checked_states(model: ForecastModel, result: ArrayLike, members: Array) -> Array:
    shape = getattr(result, "shape", None)
    if shape != members.shape:
        found = f"shape {shape}" if shape is not None else type(result).__name__
        raise ModelError(
            f"{type(model).__name__} returned {found} for members of shape {members.shape}. "
            "Return an array of the same shape, one member a row."
        )
    return as_floats(result, "The model's result")


def require_forecast(model: ForecastModel, members: Array, t0: float, t1: float) -> None:
    """Refuse a request that compiled code would get wrong without a word."""
    if members.ndim != 2 or members.shape[1] != model.size:
        raise InputError(
            f"The members have shape {members.shape}, but {type(model).__name__} has "
            f"{model.size} components. Give an array of shape (members, {model.size})."
        )
    if not 0 <= t1 - t0 < math.inf:
        raise InputError(f"Cannot forecast from time {t0:g} to {t1:g}. Time must run forward.")
