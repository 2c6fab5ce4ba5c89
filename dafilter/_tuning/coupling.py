"""How strongly each component correlates with the observations, beyond what chance would give.

All here rests on r², the squared correlation over the members. A component's coupling to a sensor is

    taper · max(r² − chance, 0) / (1 − chance)

where `chance` is the r² that the largest of so many unrelated sensors seldom exceeds.
"""

import functools
from typing import NamedTuple

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._localisation.domains import DomainBatches, LocalDomains
from dafilter._numerics.compiled import jit
from dafilter._numerics.intrinsics import at
from dafilter._numerics.linalg import centred, column_products, orthonormalise, product
from dafilter._support.arguments import Array

_LINEAR_BELOW = 1e-10  # share of a variance that may escape a linear fit


class Coupling(NamedTuple):
    """From the squared correlations r² of each component with its local observations."""

    strongest: Array  # (d,), the largest coupling; 1 for an observed component
    mean_square: Array  # (d,), Σ taper r² / Σ taper; NaN if no sensor is near
    score: Array  # (d,), Σ coupling · the sensor's likelihood gradient in the log inflation
    information: Array  # (d,), Σ coupling · the Fisher information of that gradient
    closest: Array  # (p,), each sensor's largest r²


@jit
def unit_rows(table: Array) -> Array:
    """Each column x as a row (x − mean x) / |x − mean x|, so that products are correlations.

    A constant column gives zeros.
    """
    rows = table.T.copy()
    for k in range(len(rows)):
        first = rows[k, 0]
        offset = 0.0
        total = 0.0
        for i in range(rows.shape[1]):
            offset += (rows[k, i] - first) / rows.shape[1]
        for i in range(rows.shape[1]):
            rows[k, i] = (rows[k, i] - first) - offset
        for i in range(rows.shape[1]):
            total += rows[k, i] ** 2
        scale = 1 / np.sqrt(total) if total > 0 else 0.0
        for i in range(rows.shape[1]):
            rows[k, i] *= scale
    return rows


@jit
def by_chance(members: float, level: float) -> float:
    """The r² that unrelated samples exceed as rarely as a χ² with one degree exceeds `level`.

    That is 1 − exp(−level / (N − 2)), but at most 0.95.
    """
    return min(-np.expm1(-level / max(members - 2.0, 1.0)), 0.95)


def coupling_of(
    members: Array,
    residuals: Array,
    batches: DomainBatches,
    scores: Array,
    informations: Array,
    effective: float,
    level: float,
) -> Coupling:
    """`scores` and `informations` are the sensors'. `effective` and `level` are for `by_chance`."""
    z = unit_rows(residuals)
    strongest, mean_square, score, information = np.zeros((4, members.shape[1]))
    mean_square[:] = np.nan
    # Threads would race for `closest`, but it is read only when there is a single domain.
    coupling = Coupling(strongest, mean_square, score, information, np.zeros(len(z)))
    # Numba is slower to take a named tuple than its parts.
    work = functools.partial(_couple, members, z, scores, informations, effective, level, *coupling)
    batches.each(work, 2e-8 * len(members))
    return coupling


@jit
def _couple(
    members: Array,
    z: Array,
    sensor_scores: Array,
    sensor_informations: Array,
    effective: float,
    level: float,
    strongest: Array,
    mean_square: Array,
    score: Array,
    information: Array,
    closest: Array,
    domains: LocalDomains,
    first_domain: int,
    stop_domain: int,
) -> None:
    """Fill the parts of a `Coupling` for these domains. `z` has the residuals as `unit_rows`.

    For the largest r² of p local observations, chance = by_chance(effective, level + 2 log p).
    """
    n = len(members)
    near = domains.near
    x = np.zeros(n)
    for domain in range(first_domain, stop_domain):
        first = near.starts[domain]
        stop = near.starts[domain + 1]
        if first == stop:
            continue
        chance = by_chance(effective, level + 2 * np.log(stop - first))
        for place in range(domains.starts[domain], domains.starts[domain + 1]):
            k = domains.components[place]
            mean = length = squares = tapers = 0.0
            for i in range(n):
                x[i] = members[i, k] - members[0, k]
            for i in range(n):
                mean += x[i] / n
            for i in range(n):
                length += (x[i] - mean) ** 2
            scale = 1 / np.sqrt(length) if length > 0 else 0.0
            for entry in range(first, stop):
                sensor = near.targets[entry]
                taper = near.weights[entry]
                overlap = 0.0
                for i in range(n):  # z is centred, so x need not be
                    overlap += x[i] * at(z, sensor, i)
                square = (scale * overlap) ** 2
                squares += taper * square
                tapers += taper
                closest[sensor] = max(closest[sensor], square)
                if square > chance:
                    coupling = taper * (square - chance) / (1 - chance)
                    strongest[k] = max(strongest[k], coupling)
                    score[k] += coupling * sensor_scores[sensor]
                    information[k] += coupling * sensor_informations[sensor]
            mean_square[k] = squares / tapers


def sensitivities(likelihood: Likelihood, members: Array) -> Array:
    """(d, p): the variance that each component alone gives each prediction, over the largest.

    No correlation shows that a sensor reads a component as one of many, or as its square.
    """
    n, d = members.shape
    predicted = likelihood.predict(members)
    sampled_members = min(max(n // d, 3), n)
    rows, columns = np.divmod(np.arange(sampled_members * d), d)
    # Each is nudged towards another member, which keeps it inside any bounds.
    nudges = 1e-3 * (members[rows - 1, columns] - members[rows, columns])
    nudged = members[rows]
    nudged[np.arange(len(rows)), columns] += nudges
    changes = likelihood.predict(nudged) - predicted[rows]
    changes[abs(changes) < 1e-12 * abs(predicted[rows])] = 0  # rounding
    squares = (changes**2).reshape(-1, d, changes.shape[1]).sum(axis=0)
    return np.asarray(squares / np.maximum(squares.max(axis=0), 1e-300))


def persistence_of(prior: Ensemble) -> Array:
    """Each component's r² with its value before the forecast.

    It is exactly 1 for those that the model only copies or rescales, so that no harm to them heals.
    """
    if prior.origin is None:
        return np.zeros(prior.members.shape[1])
    return _squared_correlations(prior.origin, prior.members)


@jit
def _squared_correlations(before: Array, after: Array) -> Array:
    """cov(a, b)² / (var a · var b) for each pair of columns, or 0 if either is constant."""
    n, d = before.shape
    sums = np.zeros((5, d))  # of a, b, a², b² and a b
    result = np.zeros(d)
    for i in range(n):
        for k in range(d):
            a = before[i, k] - before[0, k]
            b = after[i, k] - after[0, k]
            sums[0, k] += a
            sums[1, k] += b
            sums[2, k] += a * a
            sums[3, k] += b * b
            sums[4, k] += a * b
    for k in range(d):
        scatter_before = sums[2, k] - sums[0, k] ** 2 / n
        scatter_after = sums[3, k] - sums[1, k] ** 2 / n
        if scatter_before > 0 and scatter_after > 0:
            square = (
                (sums[4, k] - sums[0, k] * sums[1, k] / n) ** 2 / scatter_before / scatter_after
            )
            result[k] = 1.0 if square > 1 - 2e-12 else square
    return result


def is_linear(prior: Ensemble, likelihood: Likelihood) -> bool:
    """Whether the members show a linear model with exact noise, and a linear-Gaussian likelihood.

    Such a cycle brings no chance correlations. With too few members that cannot be told.
    """
    members = prior.members
    if members.shape[1] >= len(members) - 3 or not likelihood.error.is_gaussian:
        return False
    origin = members if prior.origin is None else prior.origin
    noise_free = members if prior.noise_free is None else prior.noise_free
    residuals = np.ascontiguousarray(likelihood.residuals(members)[0])
    return _nonlinearity(origin, noise_free, members, residuals) < _LINEAR_BELOW


@jit
def _nonlinearity(origin: Array, noise_free: Array, members: Array, residuals: Array) -> float:
    """The largest share of a variance that a linear cycle would not have, up to 1.

    For a component that is (model / (N − 1 − d) + noise / d) / variance. Here `model` is the sum of
    squares of the noise-free forecast that a fit on the origin leaves, and `noise` that of the noise
    which such a fit explains. For a sensor it is the share that a fit on the members leaves.
    """
    n, d = members.shape
    noise = np.empty((n, d))
    for i in range(n):
        for k in range(d):
            noise[i, k] = members[i, k] - noise_free[i, k]
    of_model = _regressed(origin, noise_free)[1]
    of_noise = _regressed(origin, noise)[0]
    explained, of_operator = _regressed(members, residuals)
    largest = 0.0
    anomalies = centred(members)[1]
    for k in range(d):
        total = 1e-300
        for i in range(n):
            total += anomalies[i, k] ** 2
        largest = max(largest, (of_model[k] / (n - 1 - d) + of_noise[k] / d) * (n - 1) / total)
    for k in range(len(explained)):
        largest = max(largest, of_operator[k] / (explained[k] + of_operator[k] + 1e-300))
    return min(largest, 1.0)


@jit
def _regressed(causes: Array, effects: Array) -> tuple[Array, Array]:
    """|P e|² and |e − P e|² for each effect's anomalies e, where P projects on those of the causes."""
    frame = centred(causes)[1].T.copy()
    anomalies = centred(effects)[1]
    orthonormalise(frame)
    fitted = column_products(frame, product(frame, anomalies))
    explained = np.zeros(effects.shape[1])
    unexplained = np.zeros(effects.shape[1])
    for i in range(len(effects)):
        for k in range(effects.shape[1]):
            explained[k] += fitted[i, k] ** 2
            unexplained[k] += (anomalies[i, k] - fitted[i, k]) ** 2
    return explained, unexplained
