"""Inflation that is learned from the innovations (after Anderson 2009 and Miyoshi 2011).

The log of a component's variance factor is a level that all share, plus an offset of its own. It
acts only as far as the component correlates with the observations, since nothing else would ever
take the added spread away.

A *score* here is the statistician's: the gradient of the log evidence in the log of the variance
factor. Its *information* is Fisher's, the variance that the score has if the factor is right.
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

# The rows of what is remembered for each component. Checkpoints hold them in this order.
_OFFSET = 0  # from the shared level
_COUPLING = 1  # the running mean of `Coupling.strongest`
_FIRST_SPREAD = 2
_OFFSET_DRIFT = 3  # the running mean of the offset's standardised score
_SENSITIVITY = 4  # the latest, to the sensors that no correlation explains


class Inflation:
    """What one cycle makes of what has been learned, which is under `key` in the memory.

    A cycle calls `factors`, `couple`, `learn` and `memory`, in that order.

    Attributes:
        level: the log of the shared variance factor.
        limits: (d,), the log of the largest variance factor that each component may take.
        static: (d,), 1 for a component that the model only copies.
        held: (d,), 1 for a static component that is not observed itself.
    """

    def __init__(self, prior: Ensemble, key: str, level: float = 0.0) -> None:
        self._key = key
        self._persistence = persistence_of(prior)
        self.static = np.floor(self._persistence)
        self.level = float(prior.memory.get(f"{key}_level", level))
        self._cycles = float(prior.memory.get(f"{key}_cycles", 0.0))
        self._drift = float(prior.memory.get(f"{key}_drift", 0.0))
        by_component = prior.memory.get(f"{key}_components")
        if by_component is None:
            by_component = np.zeros((5, prior.members.shape[1]))
            by_component[_FIRST_SPREAD] = prior.spread
        self._by_component = by_component.copy()
        self.limits, self.held = _limits(self.coupling, self._persistence, constants.packed())

    @property
    def coupling(self) -> Array:
        """(d,), the running mean of `Coupling.strongest`."""
        return self._by_component[_COUPLING]

    @property
    def first_spread(self) -> Array:
        """(d,), the spread of the run's first forecast."""
        return self._by_component[_FIRST_SPREAD]

    def factors(self, prior: Ensemble, domains: DomainBatches | None) -> Array:
        """(d,), for the anomalies."""
        limits = self.limits
        if domains is not None:
            limits = limits * domains.reached
        offsets = self._by_component[_OFFSET]
        factors = _factors(self.level, offsets, limits, constants.TUNING.highest_factor)
        if self.held.any():  # an unobserved static parameter is never made wider than its prior
            largest = np.maximum(self.first_spread / np.maximum(prior.spread, 1e-300), 1.0)
            factors = np.where(self.held > 0, np.minimum(factors, largest), factors)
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
        tuning = constants.TUNING
        coupling = self._coupling_now(members, residuals, domains, effective)
        if domains is None and members.shape[1] > 1:
            is_diffuse = coupling.closest < tuning.firm
            if is_diffuse.any():
                self._add_sensitivities(coupling, likelihood, members, is_diffuse)
        self._cycles += 1
        mean = self.coupling
        mean += (coupling.strongest - mean) / min(self._cycles, tuning.brief)
        self.limits, self.held = _limits(mean, self._persistence, constants.packed())
        return coupling

    def _coupling_now(
        self, members: Array, residuals: Array, domains: DomainBatches | None, effective: float
    ) -> Coupling:
        tuning = constants.TUNING
        d = members.shape[1]
        p = residuals.shape[1]
        if domains is None and d * p > _MOST_PAIRS:  # too many to tell from chance, in any case
            unknown = np.full(d, np.nan)
            return Coupling(1 - self.static, unknown, np.zeros(d), np.zeros(d), np.ones(p))
        scores, informations = _sensor_scores(marginal_spectrum(residuals), tuning.sensor_score)
        batches = domains or one_domain(d, p)
        return coupling_of(
            members, residuals, batches, scores, informations, effective, tuning.chance_level
        )

    def _add_sensitivities(
        self, coupling: Coupling, likelihood: Likelihood, members: Array, is_diffuse: Mask
    ) -> None:
        """Correlations cannot tell what these sensors inform, so their operator is asked."""
        sensitivity = self._by_component[_SENSITIVITY]
        if members.shape[1] ** 2 > _MOST_PAIRS:
            sensitivity[:] = 1.0
        elif self._cycles % constants.TUNING.brief == 0 or not sensitivity.any():
            sensitivity[:] = sensitivities(likelihood, members)[:, is_diffuse].max(axis=1)
        np.maximum(coupling.strongest, sensitivity * (1 - self.static), out=coupling.strongest)

    def learn(self, coupling: Coupling, spectrum: Spectrum, rate: float, largest: float) -> None:
        """One Kalman step on the level, and one on each offset.

        The level's own variance is `rate`, so it moves by rate · score / (1 + rate · information).
        The score counts for at most `largest` standard deviations, lest an outlier run it up.
        """
        tuning = constants.TUNING
        score, information = spread_score(spectrum, 1.0)
        score = min(score, largest * math.sqrt(information))
        # A few bad cycles must not pass for a lasting fault of the model.
        modest = min(score, tuning.largest_score / 2 * math.sqrt(information))
        self._drift, rate = _boosted(
            self._drift, modest, information, rate, tuning.boost, tuning.recent
        )
        level = self.level + rate * score / (1 + rate * information)
        self.level = min(max(level, 0.0), math.log(tuning.highest_factor))
        # Without localisation, sensors are not told apart well enough for haste.
        is_global = len(spectrum.eigenvectors) > 0
        boost = 0.0 if is_global else 2 * tuning.boost
        offsets = self._by_component[_OFFSET]
        drifts = self._by_component[_OFFSET_DRIFT]
        _step_offsets(offsets, drifts, coupling, boost, constants.packed())

    def memory(self) -> dict[str, Array]:
        """The entries from which the next cycle goes on."""
        return {
            f"{self._key}_level": np.array(self.level),
            f"{self._key}_drift": np.array(self._drift),
            f"{self._key}_cycles": np.array(self._cycles),
            f"{self._key}_components": self._by_component,
        }


@jit
def _limits(coupling: Array, persistence: Array, tuning: Tuning) -> tuple[Array, Array]:
    """`Inflation.limits` and `Inflation.held`, from each component's mean coupling c.

    limit = inflation_per_coupling · max(c − faint, 0) / best, where `best` is the largest c. One that
    moves and is weakly coupled gets at most c / best + forgetting · (1 − persistence).
    """
    limits = np.empty(len(coupling))
    held = np.empty(len(coupling))
    best = 4 * tuning.faint
    for value in coupling:
        best = max(best, value)
    for k in range(len(coupling)):
        limits[k] = tuning.inflation_per_coupling * max(coupling[k] - tuning.faint, 0.0) / best
        held[k] = persistence[k] == 1 and coupling[k] < tuning.observed
        if persistence[k] < 1 and coupling[k] < tuning.firm * best:
            # Only the analyses take the added spread away from a weakly damped variable.
            removable = coupling[k] / best + tuning.forgetting * (1 - persistence[k])
            limits[k] = min(limits[k], removable)
    return limits, held


@jit
def _factors(level: float, offsets: Array, limits: Array, highest: float) -> Array:
    """exp(½ (level + offset)), with that sum kept between 0 and min(limit, log highest)."""
    factors = np.empty(len(limits))
    for k in range(len(limits)):
        factors[k] = np.exp(0.5 * min(max(level + offsets[k], 0.0), limits[k], np.log(highest)))
    return factors


@jit
def _step_offsets(
    offsets: Array, drifts: Array, coupling: Coupling, boost: float, tuning: Tuning
) -> None:
    """offset ← (1 − 1 / offset_memory) offset + rate · score / (1 + rate · information), within ±2."""
    for k in range(len(offsets)):
        score = coupling.score[k]
        information = coupling.information[k]
        drifts[k], rate = _boosted(
            drifts[k], score, information, tuning.local_rate, boost, tuning.recent
        )
        faded = offsets[k] * (1 - 1 / tuning.offset_memory)
        offset = faded + rate * score / (1 + rate * information)
        offsets[k] = min(max(offset, -2.0), 2.0)


@jit
def _boosted(
    drift: float, score: float, information: float, rate: float, boost: float, memory: float
) -> tuple[float, float]:
    """The running mean `drift` of score / √information, and the rate that follows from it.

    Scores that keep one sign show that a level is further off than its variance allows. By chance the
    drift has the variance 1 / (2 memory), so the rate grows by 1 + boost · (|drift| √(2 memory) − 2)₊.
    """
    standardised = score / np.sqrt(information) if information > 0 else 0.0
    drift += (standardised - drift) / memory
    return drift, rate * (1 + boost * max(abs(drift) * np.sqrt(2.0 * memory) - 2, 0.0))


@jit
def _score(eigenvalue: float, innovation: float, variance_factor: float) -> tuple[float, float]:
    """One direction's score ½ (f u² / (1 + f λ)² − g) and information ½ g², with g = f λ / (1 + f λ).

    λ and u are the eigenvalue and the innovation of a `Spectrum`, and f is the variance factor.
    """
    total = 1 + variance_factor * eigenvalue
    gain = variance_factor * eigenvalue / total
    return 0.5 * (variance_factor * (innovation / total) ** 2 - gain), 0.5 * gain**2


@jit
def spread_score(spectrum: Spectrum, variance_factor: float) -> tuple[float, float]:
    """The slope of the log evidence in the log of the prior's variance, and its information.

    Both are sums of `_score` over the spectrum's directions.
    """
    score = 0.0
    information = 0.0
    for j in range(len(spectrum.eigenvalues)):
        terms = _score(spectrum.eigenvalues[j], spectrum.innovations[j], variance_factor)
        score += terms[0]
        information += terms[1]
    return score, information


@jit
def _sensor_scores(marginal: Spectrum, largest: float) -> tuple[Array, Array]:
    """Each sensor's own `_score`, cut off at largest · √information, and its information."""
    scores = np.empty(len(marginal.eigenvalues))
    informations = np.empty(len(marginal.eigenvalues))
    for j in range(len(scores)):
        score, informations[j] = _score(marginal.eigenvalues[j], marginal.innovations[j], 1.0)
        scores[j] = min(score, largest * np.sqrt(informations[j]))
    return scores, informations


def adaptively_inflated(
    prior: Ensemble, likelihood: Likelihood, domains: DomainBatches | None
) -> tuple[Ensemble, Mapping[str, Array]]:
    """For `inflation = "adaptive"`: the inflated prior, and its new entries of the memory."""
    inflation = Inflation(prior, "inflation")
    weights = prior.weights
    factors = inflation.factors(prior, domains)
    if factors.max() > 1:
        by_member = {name: getattr(prior, name) for name in ("members", "noise_free", "origin")}
        wider = {k: inflated(x, weights, factors) for k, x in by_member.items() if x is not None}
        prior = dataclasses.replace(prior, **wider)  # type: ignore[arg-type]

    members = prior.members
    residuals = likelihood.residuals(members)[0]
    if prior.log_weights is not None:
        members = _as_if_equal(members, weights)
        residuals = _as_if_equal(residuals, weights)
    residuals = np.ascontiguousarray(residuals)
    spectrum = spectrum_of(residuals) if domains is None else marginal_spectrum(residuals)
    coupling = inflation.couple(members, residuals, likelihood, domains, float(len(members)))
    # With no factor for each cycle beside it, the level must be quicker than the default filter's.
    rate = constants.TUNING.local_rate
    inflation.learn(coupling, spectrum, rate, 2 * constants.TUNING.sensor_score)
    return prior, {**inflation.memory(), FACTORS: factors}


def _as_if_equal(rows: Array, weights: Array) -> Array:
    """Equal members with about the weighted mean and covariance."""
    mean = weights @ rows
    scaled = (rows - mean) * np.sqrt(len(weights) * weights)[:, None]
    return np.asarray(mean + scaled - scaled.mean(axis=0))
