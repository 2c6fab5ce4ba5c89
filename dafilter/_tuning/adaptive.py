"""`inflation = "adaptive"`: the learned inflation around any step."""

import dataclasses

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._core.operator import sensor_numbers
from dafilter._localisation.domains import DomainBatches, one_domain
from dafilter._numerics.anomalies import inflated
from dafilter._numerics.kalman import marginal_spectrum
from dafilter._support.arguments import Array
from dafilter._tuning.ceilings import Ceilings
from dafilter._tuning.inflation import FACTORS, Inflation, by_component, retained
from dafilter._tuning.ties import Ties


class AdaptiveInflation:
    """One cycle's inflation of the forecast, and what is taken off again after the analysis.

    Attributes:
        prior: the inflated forecast.
        memory: the entries from which the next cycle goes on.
    """

    def __init__(
        self, prior: Ensemble, likelihood: Likelihood, domains: DomainBatches | None
    ) -> None:
        weights = prior.weights
        residuals = likelihood.residuals(prior.members)[0]
        if prior.log_weights is not None:
            residuals = _as_if_equal(residuals, weights)
        residuals = np.ascontiguousarray(residuals)
        inflation = Inflation(prior.memory, "inflation")
        sensors = sensor_numbers(likelihood.operator, len(likelihood.y))
        table = inflation.learn(
            marginal_spectrum(residuals), sensors, domains is not None, likelihood.error.is_gaussian
        )
        batches = domains or one_domain(prior.members.shape[1], len(sensors))
        logs, self._gains = by_component(table, batches, with_gains=True)

        ties = Ties(prior, likelihood, residuals, domains)
        self._spread = prior.spread
        self._ceilings = Ceilings(prior, likelihood, table, domains is not None)
        self._logs = logs * ties.shares
        factors = np.exp(self._logs / 2)
        self.memory = inflation.memory() | ties.memory | self._ceilings.memory | {FACTORS: factors}
        by_member = {name: getattr(prior, name) for name in ("members", "noise_free", "origin")}
        wider = {k: inflated(x, weights, factors) for k, x in by_member.items() if x is not None}
        self.prior = dataclasses.replace(prior, **wider)  # type: ignore[arg-type]

    def taken_off(self, posterior: Ensemble) -> Ensemble:
        """Without the inflation that the analysis did not remove."""
        spread = posterior.spread
        factors = retained(self._spread, spread, self._logs, self._gains)
        factors *= self._ceilings.factors(factors * spread)
        factors = np.maximum(factors, np.exp(-self._logs / 2))  # any other growth is the step's own
        members = inflated(posterior.members, posterior.weights, factors)
        return dataclasses.replace(posterior, members=members)


def _as_if_equal(rows: Array, weights: Array) -> Array:
    """Equal members with about the weighted mean and covariance."""
    mean = weights @ rows
    scaled = (rows - mean) * np.sqrt(len(weights) * weights)[:, None]
    return np.asarray(mean + scaled - scaled.mean(axis=0))
