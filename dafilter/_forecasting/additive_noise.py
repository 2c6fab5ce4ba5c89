"""Deterministic models with Gaussian noise added to their forecasts."""

from __future__ import annotations

import copy
import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.auto import not_learned_here
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import has_auto
from dafilter._core.model import (
    AddNoise,
    ForecastModel,
    QuickForecast,
    checked_states,
    outputs_of,
    with_parameters,
)
from dafilter._forecasting.runner import batches
from dafilter._geometry.space import HalfWidths
from dafilter._numerics.covariance import Covariance, with_variances
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, as_floats
from dafilter._support.errors import InputError

Propagate = Callable[[Array, float, float], Array]
_NO_NOISE = 0.0, Covariance(0.0, "The model's noise")


class AdditiveNoiseModel(ForecastModel):
    """A deterministic model plus Gaussian noise. A subclass writes `propagate`.

    Args:
        noise: variance per unit of model time; a number, (d,) or (d, d). It is added once, at
            the end of each forecast. "auto" learns it, and may also stand for some entries of a list.

    Attributes:
        noise_length: makes the model's `noise` a smooth field, as `length` does in `gaussian_ensemble`.
    """

    noise: ArrayLike = 0.0
    noise_length: HalfWidths | None = None
    _noise_field: tuple[object, Any] = (None, None)
    _pool: Any = None
    _checked_noise: tuple[ArrayLike, Covariance] | None = None

    def __init__(self, *, noise: ArrayLike | None = None, **parameters: float) -> None:
        super().__init__(**parameters)
        if noise is not None:
            self.noise = noise
        if not has_auto(self.noise):
            self._noise_rate()

    @abstractmethod
    def propagate(self, members: Array, t0: float, t1: float) -> Array:
        """Forecast the members, without noise.

        Args:
            members: (N, d), one state in each row. Leave them unchanged.
            t0, t1: the model times at which the forecast starts and ends.

        Returns:
            The members (N, d) at `t1`, followed by any outputs.
        """

    def advance(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
        return self._forecast_with_noise(as_floats(members, "members"), t0, t1, rng).members

    def forecast(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Ensemble:
        if type(self).advance is not AdditiveNoiseModel.advance:  # a subclass's `advance` wins
            return super().forecast(members, t0, t1, rng)
        return self._forecast_with_noise(members, t0, t1, rng)

    def _forecast_with_noise(
        self, members: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> Ensemble:
        return self._with_noise(self._dynamics(members, t0, t1, rng), t1 - t0, rng)

    def _without_noise(
        self, members: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> Array:
        if type(self).advance is AdditiveNoiseModel.advance:
            return self._dynamics(members, t0, t1, rng)
        return self._copy_without_noise().forecast(members, t0, t1, rng).members

    def _noise_apart(self) -> tuple[Self, AddNoise]:
        if type(self).advance is not AdditiveNoiseModel.advance:
            return super()._noise_apart()
        quiet = self._with_parameters({})
        quiet.noise = _NO_NOISE[0]
        quiet._checked_noise = _NO_NOISE
        return quiet, self._with_noise

    def _quick_forecast(self, members: Array, time: float) -> QuickForecast | None:
        own = AdditiveNoiseModel
        if not self._keeps(own.advance, own.forecast) or self.forcing or outputs_of(self):
            return None
        if self._pool is not None or self.noise_length is not None:
            return None
        propagate = self._quick_propagate(members, time)
        if propagate is None:
            return None
        if self._noise_rate().is_zero:
            return lambda members, t0, t1, rng: propagate(members, t0, t1)
        noise_over = functools.lru_cache(self._noise_over)

        def forecast(members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
            return propagate(members, t0, t1) + _drawn(*noise_over(t1 - t0), members.shape, rng)

        return forecast

    def _quick_propagate(self, members: Array, time: float) -> Propagate | None:
        """`propagate`, on the terms of `_quick_forecast`."""
        return None

    def _keeps(self, *methods: Callable[..., Any]) -> bool:
        """Whether none of these has been replaced, by a subclass or on this model."""
        bound = (getattr(self, method.__name__) for method in methods)
        return [getattr(method, "__func__", None) for method in bound] == list(methods)

    def _copy_without_noise(self) -> Self:
        quiet = copy.copy(self)
        quiet.noise = 0.0
        return quiet

    def _stride(self) -> tuple[float | None, int]:
        dt, _ = super()._stride()
        can_stop_anywhere = dt is None and not (self.has_hidden_state or outputs_of(self))
        return dt, int(can_stop_anywhere)

    def _dynamics(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
        if self._pool is None:
            return checked_states(self, self.propagate(members, t0, t1), members)
        shares = batches(len(members), math.ceil(len(members) / self._pool.workers()))
        tasks = [(self._parameters_of(share), members[share], t0, t1) for share in shares]
        return np.vstack(self._pool.map(_propagate, tasks))

    def _parameters_of(self, members: Any) -> dict[str, Any]:
        return {name: v[members] if np.ndim(v) else v for name, v in self.parameters.items()}

    def _spread_over(self, pool_for: Callable[[ForecastModel], Any]) -> Self:
        if self.has_hidden_state:
            raise InputError(f"{type(self).__name__} keeps hidden state here. Leave out `workers`.")
        spread = copy.copy(self)
        spread._pool = pool_for(self)
        return spread

    def _with_noise(self, noise_free: Array, elapsed: float, rng: np.random.Generator) -> Ensemble:
        rate, scale = self._noise_over(elapsed)
        if rate.is_zero or scale == 0:
            return Ensemble(noise_free)
        rate.require_size(self.size, "state components")
        if self.noise_length is not None:
            noise = rate.colour(self._smooth_noise(len(noise_free), rng) * math.sqrt(scale))
            noise = np.pad(noise, ((0, 0), (0, len(outputs_of(self)))))
            return Ensemble(noise_free + noise, None, noise_free)
        noise = _drawn(rate, scale, (len(noise_free), self.size), rng)
        covariance = np.asarray(rate.values * scale)
        outputs = noise_free.shape[1] - self.size
        if outputs:  # they get no noise
            noise = np.pad(noise, ((0, 0), (0, outputs)))
            covariance = with_variances(covariance, self.size, np.zeros(outputs))
        return Ensemble(noise_free + noise, None, noise_free, covariance)

    def _smooth_noise(self, count: int, rng: np.random.Generator) -> Array:
        if self._noise_field[0] != self.noise_length:
            self._noise_field = self.noise_length, Layout(self).random_field(self.noise_length)
        return self._noise_field[1].draw(count, rng)

    def _noise_over(self, elapsed: float) -> tuple[Covariance, float]:
        """The covariance of a forecast's noise, as a matrix and a factor."""
        return self._noise_rate(), elapsed

    def _noise_rate(self) -> Covariance:
        if self._checked_noise is None or self._checked_noise[0] is not self.noise:
            if has_auto(self.noise):
                raise not_learned_here("The model's noise")
            self._checked_noise = self.noise, Covariance(self.noise, "The model's noise")
        return self._checked_noise[1]


def _drawn(
    rate: Covariance, scale: float, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    return rate.colour(rng.normal(0.0, math.sqrt(scale), shape))


def _propagate(
    model: AdditiveNoiseModel, parameters: dict[str, Any], members: Array, t0: float, t1: float
) -> Array:
    """A worker's share of a forecast."""
    result = with_parameters(model, parameters).propagate(members.copy(), t0, t1)
    return checked_states(model, result, members)
