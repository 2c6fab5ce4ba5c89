"""Estimate a model's parameters by carrying them in the state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dafilter._core.auto import NOISES
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import has_auto
from dafilter._core.forcing import perturbations_of
from dafilter._core.model import (
    ForecastModel,
    MemberFailure,
    take_over,
    with_parameters,
    without_noise,
)
from dafilter._numerics.covariance import with_variances
from dafilter._numerics.transform import Transform
from dafilter._state.wrapper import Wrapper, inner_model
from dafilter._support.arguments import Array, as_number
from dafilter._support.distributions import as_priors, correlation_root
from dafilter._support.errors import InputError, require_known, unknown


class Estimating(Wrapper):
    """A model whose state ends with some of its parameters.

    The driver draws them from their priors if the initial ensemble lacks them. An operator sees
    them only if it takes `(members, p)`, and an error law if it is a function of `p`.
    One whose prior is bounded is updated as a logarithm or a logit, so that it stays in range.

    Args:
        model: has these names among its `parameters`.
        priors: name → a frozen distribution of `scipy.stats`, such as `uniform(10, 20)`.
        drift: name → variance per unit time of a random walk, on that transformed scale. It
            keeps a parameter from settling for good.
        sensors: like `priors`, for parameters that only an operator or an error law uses.
    """

    def __init__(
        self,
        model: ForecastModel,
        priors: Mapping[str, Any] = {},
        drift: Mapping[str, float] | None = None,
        *,
        sensors: Mapping[str, Any] = {},
    ) -> None:
        if not all(isinstance(table, Mapping) for table in (priors, drift or {}, sensors)):
            raise InputError('Give priors and drift by name, as in {"rho": stats.uniform(10, 20)}.')
        self.model = model
        sensors = as_priors(sensors)
        self.priors = {**as_priors(priors), **sensors}
        self.drift = dict(drift or {})
        self._of_model = [name for name in self.priors if name in model.parameters]
        for name, prior in self.priors.items():
            if name not in model.parameters and name not in sensors:
                problem = unknown(f"parameter of {type(model).__name__}:", name, model.parameters)
                raise InputError(f"{problem} One of an operator or an error law goes in `sensors`.")
            if not (hasattr(prior, "ppf") and hasattr(prior, "support")):
                raise InputError(f"The prior of {name} must be a distribution of scipy.stats.")
        require_known("estimated parameter", self.drift, self.priors)
        if not self.priors:
            raise InputError("There is no parameter to estimate. Give a prior for one.")
        self.size = model.size + len(self.priors)
        self.has_hidden_state = model.has_hidden_state
        self._transform = transform_of(self.priors)
        rates = [as_number(self.drift.get(name, 0), "drift", least=0) for name in self.priors]
        self._drift_rates = np.array(rates)

    def advance(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
        return self.forecast(members, t0, t1, rng).members

    def forecast(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Ensemble:
        model, states, values = self._split(members)
        try:
            forecast = model.forecast(states, t0, t1, rng)
        except MemberFailure as failure:
            failure.forecast = Ensemble(np.hstack([failure.forecast.members, values]))
            raise
        finally:
            take_over(self.model, model)
        drift = self._drift_rates * (t1 - t0)
        drifted = values
        if drift.any():
            steps = rng.standard_normal(values.shape) * np.sqrt(drift)
            drifted = self._transform.backward(self._transform.forward(values) + steps)
        # The drift of a parameter without bounds is additive noise like any other.
        is_free = np.isinf(self._transform.lower) & np.isinf(self._transform.upper)
        whole = np.hstack([forecast.members, drifted])
        if forecast.noise_free is None and not (drift * is_free).any():
            return Ensemble(whole)
        quiet = forecast.members if forecast.noise_free is None else forecast.noise_free
        noise_free = np.hstack([quiet, np.where(is_free, values, drifted)])
        of_model = np.asarray(
            0.0 if forecast.noise_covariance is None else forecast.noise_covariance
        )
        covariance = with_variances(of_model, quiet.shape[1], drift * is_free)
        return Ensemble(whole, None, noise_free, covariance)

    def _without_noise(
        self, members: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> Array:
        model, states, values = self._split(members)
        moved = without_noise(model, states, t0, t1, rng)
        take_over(self.model, model)
        return np.hstack([moved, values])

    def _split(self, members: Array) -> tuple[ForecastModel, Array, Array]:
        """The model with these members' parameters, their states, and the parameters' values."""
        states = members[:, : self.model.size]
        values = members[:, self.model.size :]
        columns = dict(zip(self.priors, values.T, strict=True))
        model = with_parameters(self.model, {name: columns[name] for name in self._of_model})
        return model, np.ascontiguousarray(states), values


def has_noise(whole: ForecastModel) -> bool:
    """Whether it declares noise, a drift or a perturbed forcing. It may still draw its own."""
    model = inner_model(whole)
    drift = whole.drift.values() if isinstance(whole, Estimating) else ()
    noises = (getattr(model, name, 0.0) for name in NOISES)
    declared = (has_auto(x) or np.any(x) for x in (*noises, *drift) if not callable(x))
    return any(declared) or bool(perturbations_of(model.forcing))


def transform_of(priors: Mapping[str, Any]) -> Transform:
    """From the priors' supports onto the whole line."""
    return Transform(*np.array([prior.support() for prior in priors.values()], float).T)


def stratified_draws(priors: Mapping[str, Any], members: int, rng: np.random.Generator) -> Array:
    """One member from each of N equally likely slices of every prior."""
    levels = np.column_stack(
        [(rng.permutation(members) + rng.uniform(0.001, 0.999, members)) / members for _ in priors]
    )
    root = correlation_root(priors)
    if np.triu(root, 1).any():
        from scipy.special import ndtr, ndtri  # slow to import

        levels = ndtr(ndtri(levels) @ root)
    draws = [prior.ppf(own) for prior, own in zip(priors.values(), levels.T, strict=True)]
    return np.column_stack(draws)
