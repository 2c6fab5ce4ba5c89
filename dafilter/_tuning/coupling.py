"""How strongly each component is tied to the observations, beyond what chance would give."""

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
    """From the squared correlations r² of each component with the sensors near it. All are (d,)."""

    strongest: Array  # the largest taper × significant r²; 1 for an observed component
    mean_square: Array  # the tapered mean of r²; NaN if no sensor is near
    score: Array  # the sensors' scores for inflation, each weighted as for `strongest`
    information: Array
    closest: Array  # but this is (p,): each sensor's largest r²


@jit
def unit_rows(table: Array) -> Array:
    """The columns as rows, centred and of length 1, so that their products are correlations."""
    rows = table.T.copy()
    for k in range(len(rows)):
        first, offset, total = rows[k, 0], 0.0, 0.0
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
    """The r² that unrelated samples exceed as rarely as a χ² with one degree exceeds `level`."""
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
    z, found = unit_rows(residuals), np.zeros((4, members.shape[1]))
    found[1] = np.nan
    closest = np.zeros(
        len(z)
    )  # threads would race for it, but it is read only with a single domain
    work = functools.partial(
        _couple, members, z, scores, informations, effective, level, found, closest
    )
    batches.each(work, 2e-8 * len(members))
    return Coupling(found[0], found[1], found[2], found[3], closest)


@jit
def _couple(
    members: Array,
    z: Array,
    scores: Array,
    informations: Array,
    effective: float,
    level: float,
    found: Array,
    closest: Array,
    domains: LocalDomains,
    first_domain: int,
    last_site: int,
) -> None:
    """Fill the first four parts of a `Coupling` into `found`."""
    n, near, x = len(members), domains.near, np.zeros(len(members))
    for domain in range(first_domain, last_site):
        first, stop = near.starts[domain], near.starts[domain + 1]
        if first == stop:
            continue
        chance = by_chance(
            effective, level + 2 * np.log(stop - first)
        )  # for the largest of so many
        for place in range(domains.starts[domain], domains.starts[domain + 1]):
            k, mean, length, squares, tapers = domains.components[place], 0.0, 0.0, 0.0, 0.0
            for i in range(n):
                x[i] = members[i, k] - members[0, k]
            for i in range(n):
                mean += x[i] / n
            for i in range(n):
                length += (x[i] - mean) ** 2
            scale = 1 / np.sqrt(length) if length > 0 else 0.0
            for entry in range(first, stop):
                sensor, taper, product = near.targets[entry], near.weights[entry], 0.0
                for i in range(n):
                    product += x[i] * at(z, sensor, i)
                square = (scale * product) ** 2
                squares, tapers = squares + taper * square, tapers + taper
                closest[sensor] = max(closest[sensor], square)
                if square > chance:
                    weight = taper * (square - chance) / (1 - chance)
                    found[0, k] = max(found[0, k], weight)
                    found[2, k] += weight * scores[sensor]
                    found[3, k] += weight * informations[sensor]
            found[1, k] = squares / tapers


def sensitivities(likelihood: Likelihood, members: Array) -> Array:
    """(d, p): the variance that each component alone gives each prediction, over the largest.

    No correlation shows that a sensor reads a component as one of many, or as its square.
    """
    (n, d), predicted = members.shape, likelihood.predict(members)
    rows, columns = np.divmod(np.arange(min(max(n // d, 3), n) * d), d)
    nudged = members[rows]
    # Towards another member, which keeps it inside any bounds.
    nudged[np.arange(len(rows)), columns] += 1e-3 * (
        members[rows - 1, columns] - members[rows, columns]
    )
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
    return _kept(prior.origin, prior.members)


@jit
def _kept(before: Array, after: Array) -> Array:
    n, d = before.shape
    sums, result = np.zeros((5, d)), np.zeros(d)
    for i in range(n):
        for k in range(d):
            a, b = before[i, k] - before[0, k], after[i, k] - after[0, k]
            sums[0, k], sums[1, k] = sums[0, k] + a, sums[1, k] + b
            sums[2, k], sums[3, k], sums[4, k] = (
                sums[2, k] + a * a,
                sums[3, k] + b * b,
                sums[4, k] + a * b,
            )
    for k in range(d):
        a, b = sums[2, k] - sums[0, k] ** 2 / n, sums[3, k] - sums[1, k] ** 2 / n
        if a > 0 and b > 0:
            square = (sums[4, k] - sums[0, k] * sums[1, k] / n) ** 2 / a / b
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
    quiet = members if prior.noise_free is None else prior.noise_free
    residuals = np.ascontiguousarray(likelihood.residuals(members)[0])
    return _nonlinearity(origin, quiet, members, residuals) < _LINEAR_BELOW


@jit
def _nonlinearity(origin: Array, quiet: Array, members: Array, residuals: Array) -> float:
    n, d = members.shape
    noise = np.empty((n, d))
    for i in range(n):
        for k in range(d):
            noise[i, k] = members[i, k] - quiet[i, k]
    of_model = _regressed(origin, quiet)[1]
    of_noise = _regressed(origin, noise)[0]
    explained, of_operator = _regressed(members, residuals)
    largest, anomalies = 0.0, centred(members)[1]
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
    """The sums of squares of each effect that a linear fit explains, and that it leaves."""
    frame, anomalies = centred(causes)[1].T.copy(), centred(effects)[1]
    orthonormalise(frame)
    fitted = column_products(frame, product(frame, anomalies))
    explained, left = np.zeros(effects.shape[1]), np.zeros(effects.shape[1])
    for i in range(len(effects)):
        for k in range(effects.shape[1]):
            explained[k] += fitted[i, k] ** 2
            left[k] += (anomalies[i, k] - fitted[i, k]) ** 2
    return explained, left
