"""Inflation that is learned from the innovations (after Anderson 2009 and Miyoshi 2011).

The log of a component's variance factor is a level that all share, plus an offset of its own. It
acts only as far as the component is coupled to the observations, since nothing else would ever
take the added spread away.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._localisation.domains import DomainBatches, one_domain
from dafilter._numerics.anomalies import inflated
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import Spectrum, marginal_spectrum, spectrum_of
from dafilter._support.arguments import Array, Mask
from dafilter._tuning import constants
from dafilter._tuning.constants import Tuning
from dafilter._tuning.coupling import Coupling, coupling_of, persistence_of, sensitivities

FACTORS = "local_inflation"  # in the memory: the last factor on each component's anomalies
ADAPTIVE_BY_COMPONENT = FACTORS, "inflation_components"  # the keys with an entry for each component
_MOST_PAIRS = 2_000_000  # of a component and a sensor, without localisation


class Inflation:
    """What one cycle makes of what has been learned, which is under `key` in the memory.

    Attributes:
        level: the log of the shared variance factor.
        limits: (d,), the log of the largest variance factor that each component may take.
        static: (d,), 1 for a component that the model only copies.
        held: (d,), 1 for a static component that is not observed itself.
    """

    def __init__(self, prior: Ensemble, key: str, level: float = 0.0) -> None:
        self._key, self._kept = key, persistence_of(prior)
        self.static = np.floor(self._kept)
        self.level = float(prior.memory.get(f"{key}_level", level))
        self._cycles = float(prior.memory.get(f"{key}_cycles", 0.0))
        self._drift = float(prior.memory.get(f"{key}_drift", 0.0))
        # Rows: the offsets, the running mean of the coupling, the first spread, the offsets' drift,
        # and the latest sensitivities.
        table = prior.memory.get(f"{key}_components")
        if table is None:
            table = np.zeros((5, prior.members.shape[1]))
            table[2] = prior.spread
        self._table = table.copy()
        self.limits, self.held = _limits(self._table[1], self._kept, constants.packed())

    def factors(self, prior: Ensemble, domains: DomainBatches | None) -> Array:
        """(d,), for the anomalies."""
        limits = self.limits if domains is None else self.limits * domains.reached
        factors = _factors(self.level, self._table[0], limits, constants.TUNING.highest_factor)
        if self.held.any():  # it is never wider than its prior
            workspace = self._table[2] / np.maximum(prior.spread, 1e-300)
            factors = np.where(
                self.held > 0, np.minimum(factors, np.maximum(workspace, 1.0)), factors
            )
        return factors

    def couple(
        self,
        members: Array,
        residuals: Array,
        likelihood: Likelihood,
        domains: DomainBatches | None,
        effective: float,
    ) -> Coupling:
        """Look at the inflated forecast, and bring `limits` and `held` up to date.

        `effective` is the number of members that chance correlations go by.
        """
        tuning, d, p = constants.TUNING, members.shape[1], residuals.shape[1]
        scores, informations = _sensor_scores(marginal_spectrum(residuals), tuning.sensor_score)
        if domains is None and d * p > _MOST_PAIRS:  # too many to tell from chance, in any case
            found = Coupling(
                1 - self.static, np.full(d, np.nan), np.zeros(d), np.zeros(d), np.ones(p)
            )
        else:
            near = domains or one_domain(d, p)
            found = coupling_of(
                members, residuals, near, scores, informations, effective, tuning.chance_level
            )
        if domains is None and d > 1 and (is_diffuse := found.closest < tuning.firm).any():
            self._add_direct(found, likelihood, members, is_diffuse)
        self._cycles += 1
        self._table[1] += (found.strongest - self._table[1]) / min(self._cycles, tuning.brief)
        self.limits, self.held = _limits(self._table[1], self._kept, constants.packed())
        return found

    def _add_direct(
        self, found: Coupling, likelihood: Likelihood, members: Array, is_diffuse: Mask
    ) -> None:
        """Correlations cannot tell what these sensors inform, so their operator is asked."""
        if members.shape[1] ** 2 > _MOST_PAIRS:
            self._table[4] = 1.0
        elif self._cycles % constants.TUNING.brief == 0 or not self._table[4].any():
            self._table[4] = sensitivities(likelihood, members)[:, is_diffuse].max(axis=1)
        np.maximum(found.strongest, self._table[4] * (1 - self.static), out=found.strongest)

    def learn(self, coupling: Coupling, spectrum: Spectrum, rate: float, largest: float) -> None:
        """One Kalman step on the level, whose own variance is `rate`, and one on each offset."""
        tuning = constants.TUNING
        score, information = spread_score(spectrum, 1.0)
        score = min(score, largest * math.sqrt(information))  # an outlier must not run it up
        # A few bad cycles must not pass for a lasting fault of the model.
        modest = min(score, tuning.largest_score / 2 * math.sqrt(information))
        self._drift, rate = _boosted(
            self._drift, modest, information, rate, tuning.boost, tuning.recent
        )
        level = self.level + rate * score / (1 + rate * information)
        self.level = min(max(level, 0.0), math.log(tuning.highest_factor))
        # Without localisation, sensors are not told apart well enough for haste.
        boost = 0.0 if len(spectrum.eigenvectors) else 2 * tuning.boost
        _step_offsets(self._table[0], self._table[3], coupling, boost, constants.packed())

    @property
    def coupling(self) -> Array:
        """(d,), the running mean of `Coupling.strongest`."""
        return self._table[1]

    @property
    def first_spread(self) -> Array:
        return self._table[2]

    def memory(self) -> dict[str, Array]:
        return {
            f"{self._key}_level": np.array(self.level),
            f"{self._key}_drift": np.array(self._drift),
            f"{self._key}_cycles": np.array(self._cycles),
            f"{self._key}_components": self._table,
        }


@jit
def _limits(coupling: Array, kept: Array, tuning: Tuning) -> tuple[Array, Array]:
    limits, held, best = np.empty(len(coupling)), np.empty(len(coupling)), 4 * tuning.faint
    for value in coupling:
        best = max(best, value)
    for k in range(len(coupling)):
        limits[k] = tuning.inflation_per_coupling * max(coupling[k] - tuning.faint, 0.0) / best
        held[k] = kept[k] == 1 and coupling[k] < tuning.observed
        if kept[k] < 1 and coupling[k] < tuning.firm * best:
            # The model hardly forgets a slow store, so only the analyses take its spread away.
            limits[k] = min(limits[k], coupling[k] / best + tuning.forgetting * (1 - kept[k]))
    return limits, held


@jit
def _factors(level: float, offsets: Array, limits: Array, highest: float) -> Array:
    factors = np.empty(len(limits))
    for k in range(len(limits)):
        factors[k] = np.exp(0.5 * min(max(level + offsets[k], 0.0), limits[k], np.log(highest)))
    return factors


@jit
def _step_offsets(
    offsets: Array, drifts: Array, coupling: Coupling, boost: float, tuning: Tuning
) -> None:
    for k in range(len(offsets)):
        score, information = coupling.score[k], coupling.information[k]
        drifts[k], own_rate = _boosted(
            drifts[k], score, information, tuning.local_rate, boost, tuning.recent
        )
        offset = offsets[k] * (1 - 1 / tuning.offset_memory) + own_rate * score / (
            1 + own_rate * information
        )
        offsets[k] = min(max(offset, -2.0), 2.0)


@jit
def _boosted(
    drift: float, score: float, information: float, rate: float, boost: float, memory: float
) -> tuple[float, float]:
    """The running mean of the standardised score, and the rate that follows from it.

    Scores that keep one sign show that a level is further off than its variance allows.
    """
    drift += ((score / np.sqrt(information) if information > 0 else 0.0) - drift) / memory
    return drift, rate * (1 + boost * max(abs(drift) * np.sqrt(2.0 * memory) - 2, 0.0))


@jit
def _score(eigenvalue: float, innovation: float, variance_factor: float) -> tuple[float, float]:
    total = 1 + variance_factor * eigenvalue
    gain = variance_factor * eigenvalue / total
    return 0.5 * (variance_factor * (innovation / total) ** 2 - gain), 0.5 * gain**2


@jit
def spread_score(spectrum: Spectrum, variance_factor: float) -> tuple[float, float]:
    """The slope of the log evidence in the log of the prior's variance, and its information."""
    score, information = 0.0, 0.0
    for j in range(len(spectrum.eigenvalues)):
        own = _score(spectrum.eigenvalues[j], spectrum.innovations[j], variance_factor)
        score, information = score + own[0], information + own[1]
    return score, information


@jit
def _sensor_scores(marginal: Spectrum, largest: float) -> tuple[Array, Array]:
    scores, informations = np.empty(len(marginal.eigenvalues)), np.empty(len(marginal.eigenvalues))
    for j in range(len(scores)):
        score, informations[j] = _score(marginal.eigenvalues[j], marginal.innovations[j], 1.0)
        scores[j] = min(score, largest * np.sqrt(informations[j]))
    return scores, informations


def adaptively_inflated(
    prior: Ensemble, likelihood: Likelihood, domains: DomainBatches | None
) -> tuple[Ensemble, Mapping[str, Array]]:
    """For `inflation = "adaptive"`: the inflated prior, and its new entries of the memory."""
    inflation, weights = Inflation(prior, "inflation"), prior.weights
    factors = inflation.factors(prior, domains)
    if factors.max() > 1:
        by_member = {name: getattr(prior, name) for name in ("members", "noise_free", "origin")}
        wider = {k: inflated(x, weights, factors) for k, x in by_member.items() if x is not None}
        prior = dataclasses.replace(prior, **wider)  # type: ignore[arg-type]
    members, residuals = prior.members, likelihood.residuals(prior.members)[0]
    if prior.log_weights is not None:
        members, residuals = _as_if_equal(members, weights), _as_if_equal(residuals, weights)
    residuals = np.ascontiguousarray(residuals)
    spectrum = spectrum_of(residuals) if domains is None else marginal_spectrum(residuals)
    inflation.learn(
        inflation.couple(members, residuals, likelihood, domains, float(len(members))),
        spectrum,
        constants.TUNING.local_rate,  # with no factor for each cycle beside it, it must be quicker
        2 * constants.TUNING.sensor_score,
    )
    return prior, {**inflation.memory(), FACTORS: factors}


def _as_if_equal(rows: Array, weights: Array) -> Array:
    """Equal members with about the weighted mean and covariance."""
    mean = weights @ rows
    scaled = (rows - mean) * np.sqrt(len(weights) * weights)[:, None]
    return np.asarray(mean + scaled - scaled.mean(axis=0))
