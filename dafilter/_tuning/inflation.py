"""Inflation that is learned from the innovations (after Anderson 2009 and Miyoshi 2011).

All is learned at the sensors, so it needs no state, and holds for a state that is never whole. The
log of a sensor's variance factor is a level that all share, plus an offset of its own. A local
domain takes the mean over its sensors, and adds a part that lasts for this cycle only. Spread adds up
from cycle to cycle, so without that quick part the others would overshoot.

A *score* here is the statistician's: the gradient of the log evidence in the log of the variance
factor. Its *information* is Fisher's, the variance that the score has if the factor is right.
"""

from collections.abc import Mapping

import numpy as np

from dafilter._localisation.domains import DomainBatches, LocalDomains
from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.kalman import Spectrum
from dafilter._support.arguments import Array, Indices
from dafilter._tuning import constants
from dafilter._tuning.constants import Tuning

FACTORS = "local_inflation"  # in the memory: the last learned factor on each component's anomalies

# The columns of a table with a row for each observation.
_LOG_FACTOR = 0
_SCORE = 1
_INFORMATION = 2
_VARIANCE = 3  # of the forecast, over that of the error
_NO_OFFSETS = np.zeros(0)


class Inflation:
    """What has been learned so far, which is under `key` in the memory.

    Attributes:
        level: the log of the variance factor that all sensors share.
    """

    def __init__(self, memory: Mapping[str, Array], key: str, level: float = 0.0) -> None:
        self._key = key
        self.level = float(memory.get(f"{key}_level", level))
        self._cycles = float(memory.get(f"{key}_cycles", 0.0))
        self._offsets = memory.get(f"{key}_offsets", _NO_OFFSETS)

    def learn(
        self, marginal: Spectrum, sensors: Indices, is_localised: bool, is_gaussian: bool
    ) -> Array:
        """Take in one cycle's innovations. Returns the table (p, 4) that `log_factors` reads."""
        # Without localisation all components get one factor, to which offsets would only add noise.
        offsets = np.zeros(max(len(self._offsets), sensors[sensors.argmax()] + 1))
        if is_localised:
            offsets[: len(self._offsets)] = self._offsets
        self._offsets = offsets
        self._cycles += 1
        self.level, table = _learned(
            self.level,
            offsets,
            sensors,
            marginal.eigenvalues,
            marginal.squares,
            self._cycles,
            constants.TUNING.local_rate if is_localised else 0.0,
            is_gaussian,
            constants.packed(),
        )
        return table

    def memory(self) -> dict[str, Array]:
        """The entries from which the next cycle goes on."""
        return {
            f"{self._key}_level": np.array(self.level),
            f"{self._key}_cycles": np.array(self._cycles),
            f"{self._key}_offsets": self._offsets,
        }


def without_inflation(marginal: Spectrum) -> Array:
    """A table like that of `Inflation.learn`, which asks for none."""
    table = np.zeros((len(marginal.eigenvalues), 4))
    table[:, _VARIANCE] = marginal.eigenvalues
    return table


@jit_in_place
def _score(variance: float, square: float, log_factor: float, gross: float) -> tuple[float, float]:
    """One sensor's score ½ g (δ² / (1 + s) − 1) and its information ½ g², with g = s / (1 + s).

    s is the forecast's `variance` once inflated, and δ² the innovation's `square`. The score counts
    for at most `gross` standard deviations, lest one outlier run the factor up.
    """
    inflated = variance * np.exp(max(log_factor, 0.0))
    gain = inflated / (1 + inflated)
    surprise = min(square / (1 + inflated) - 1, gross * np.sqrt(2.0))
    return 0.5 * gain * surprise, 0.5 * gain**2


@jit_in_place
def _step(score: float, information: float, rate: float) -> float:
    """A Kalman step on a log factor whose own variance is `rate`.

    The score is linear in the factor and not in its logarithm, so a large rise is taken as that.
    """
    step = rate * score / (1 + rate * information)
    return np.log1p(step) if step > 0 else step


@jit
def _learned(
    level: float,
    offsets: Array,
    sensors: Indices,
    variances: Array,
    squares: Array,
    cycles: float,
    offset_rate: float,
    is_gaussian: bool,
    tuning: Tuning,
) -> tuple[float, Array]:
    """A `_step` of the level, and then of each offset in place. Returns the level and the table."""
    highest = np.log(tuning.highest_factor)
    score = 0.0
    information = 0.0
    for j, sensor in enumerate(sensors):
        terms = _score(variances[j], squares[j], level + offsets[sensor], tuning.gross)
        score += terms[0]
        information += terms[1]
    # A collapsed ensemble has next to no information, however far off it is. So what the standard
    # score has beyond chance counts as a score too. Under other laws, chance has no known size.
    if is_gaussian and information > 0:
        excess = score / np.sqrt(information) - tuning.significance
        if excess > 0:
            score = max(score, excess)
    # At first nothing is known of the level, so it is as free as the part for one cycle.
    rate = max(tuning.level_rate, tuning.local_rate / cycles**2)
    level = min(max(level + _step(score, information, rate), 0.0), highest)

    table = np.empty((len(sensors), 4))
    for j, sensor in enumerate(sensors):
        offset = offsets[sensor] * (1 - 1 / tuning.memory)
        score, information = _score(variances[j], squares[j], level + offset, tuning.gross)
        offset += _step(score, information, offset_rate)
        offsets[sensor] = min(max(offset, -highest), highest)
        table[j, _LOG_FACTOR] = level + offsets[sensor]
        table[j, _SCORE], table[j, _INFORMATION] = _score(
            variances[j], squares[j], table[j, _LOG_FACTOR], tuning.gross
        )
        table[j, _VARIANCE] = variances[j]
    return level, table


@jit
def log_factors(
    table: Array, domains: LocalDomains, logs: Array, gains: Array, tuning: Tuning
) -> None:
    """Fill in each component's log variance factor, and unless `gains` is empty its sensors' mean gain.

    With the tapers τ, that is max(Σ τ log factor, 0) / max(Σ τ, 1) plus a `_step` on Σ τ score. So it
    fades to nothing where the sensors' reach ends. It may be negative.
    """
    near = domains.near
    for domain in range(len(domains.starts) - 1):
        tapers = lasting = score = information = gain = 0.0
        for entry in range(near.starts[domain], near.starts[domain + 1]):
            row = np.uint64(near.targets[entry])
            taper = near.weights[entry]
            tapers += taper
            lasting += taper * table[row, _LOG_FACTOR]
            score += taper * table[row, _SCORE]
            information += taper * table[row, _INFORMATION]
        lasting = max(lasting / max(tapers, 1.0), 0.0)
        # A model's errors come in bursts, so the more it needs on the whole, the more that varies.
        total = lasting + _step(score, information, tuning.local_rate + lasting)
        total = min(total, np.log(tuning.highest_factor))
        factor = np.exp(max(total, 0.0))
        for entry in range(near.starts[domain], near.starts[domain + 1] if len(gains) else 0):
            variance = factor * table[near.targets[entry], _VARIANCE]
            gain += near.weights[entry] * variance / (1 + variance)
        for place in range(domains.starts[domain], domains.starts[domain + 1]):
            logs[domains.components[place]] = total
            if len(gains):
                gains[domains.components[place]] = gain / max(tapers, 1e-300)


@jit_in_place
def mean_variances(table: Array) -> tuple[float, float]:
    """Of the forecast at the sensors, over their errors': as it is, and with the lasting inflation."""
    plain = 0.0
    inflated = 0.0
    for row in range(len(table)):
        plain += table[row, _VARIANCE]
        inflated += table[row, _VARIANCE] * np.exp(max(table[row, _LOG_FACTOR], 0.0))
    return plain / len(table), inflated / len(table)


def by_component(
    table: Array, batches: DomainBatches, with_gains: bool = False
) -> tuple[Array, Array]:
    """`log_factors` of a whole state, none of them negative, and perhaps the gains."""
    logs = np.empty(len(batches.components))
    gains = np.empty(len(logs) * with_gains)
    for domains in batches:
        log_factors(table, domains, logs, gains, constants.packed())
    return np.maximum(logs, 0.0), gains


@jit
def retained(before: Array, after: Array, logs: Array, gains: Array) -> Array:
    """The factors on an analysis' anomalies that take back the inflation which it did not remove.

    Nothing else would remove it, so it would pile up in whatever the sensors hardly see. Let the
    analysis have removed the share r of a component's inflated variance. That variance may end above
    the forecast's only as far as it would with the share min(r / gain, 1) of the log factor.
    For one sensor, that share is the component's r² with it.

    Args:
        before, after: the spreads before the inflation, and after the analysis.
        logs, gains: as from `log_factors`.
    """
    factors = np.ones(len(logs))
    for k in range(len(logs)):
        if logs[k] > 0 and after[k] > before[k] > 0:
            growth = 2 * np.log(after[k] / before[k])
            removed = max(-np.expm1(growth - logs[k]), 0.0)
            share = min(removed / max(gains[k], 1e-300), 1.0)
            factors[k] = np.exp(-0.5 * min(growth, (1 - share) * logs[k]))
    return factors


@jit
def standard_score(spectrum: Spectrum) -> float:
    """The score over its standard deviation, for all sensors together and without inflation.

    With the eigenvalues λ and innovations u of the `Spectrum`, and g = λ / (1 + λ), that is
    ½ Σ (u² / (1 + λ)² − g) / √(½ Σ g²).
    """
    score = 0.0
    information = 0.0
    for j, eigenvalue in enumerate(spectrum.eigenvalues):
        gain = eigenvalue / (1 + eigenvalue)
        score += 0.5 * ((spectrum.innovations[j] / (1 + eigenvalue)) ** 2 - gain)
        information += 0.5 * gain**2
    return score / np.sqrt(information) if information > 0 else 0.0
