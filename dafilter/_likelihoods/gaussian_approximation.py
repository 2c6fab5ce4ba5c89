"""A Gaussian stand-in for any error law, which gives each sensor its right posterior moments.

For one sensor, the forecast is taken to be normal, and its posterior under the true law is found by
quadrature. The stand-in is the normal likelihood that has the same effect, as in expectation
propagation (Minka 2001). So a heavy tail discounts an outlier even in a Kalman step.
"""

from typing import NamedTuple

import numpy as np

from dafilter._core.error_law import ErrorLaw, density_terms
from dafilter._core.likelihood import Likelihood
from dafilter._numerics.compiled import jit
from dafilter._support.arguments import Array

# Where the posterior can lie: about the forecast, about the observation, or in between.
_ABOUT_FORECAST = np.linspace(-6, 6, 31)[:, None]
_ABOUT_OBSERVATION = np.sinh(np.linspace(-3.5, 3.5, 29))[:, None] / 2
_BETWEEN = np.linspace(0, 1, 14)[1:-1, None]
_FARTHEST = 1e3  # standard deviations of the forecast


class GaussianApproximation(NamedTuple):
    """h = Σ (½ residuals² + excess) over the sensors."""

    residuals: Array  # (N, p)
    excess: Array | None  # (N, p); None if it is the same for every member
    constant: float  # takes the residuals' Gaussian evidence to the law's


def is_gaussian_in_residuals(likelihood: Likelihood, predicted: Array, residuals: Array) -> bool:
    """True of log-normal errors too."""
    if likelihood.error.is_gaussian or not likelihood.error.independent:
        return likelihood.error.is_gaussian
    terms = density_terms(likelihood.error, likelihood.y, predicted)
    excess = terms - 0.5 * residuals**2
    return bool((abs(excess - excess[0]) <= 1e-9 * (1 + abs(terms).min(axis=0))).all())


def white_residuals(likelihood: Likelihood, members: Array) -> tuple[Array, float] | None:
    """As `Likelihood.residuals`, if those tell all."""
    predicted = likelihood.predict(members)
    residuals, constant = likelihood.error.standardise(likelihood.y, predicted)
    is_white = is_gaussian_in_residuals(likelihood, predicted, residuals)
    return (np.ascontiguousarray(residuals), constant) if is_white else None


def gaussian_approximation(
    likelihood: Likelihood, members: Array, power: float = 1.0
) -> GaussianApproximation:
    """For the likelihood raised to `power`."""
    error, y, predicted = likelihood.error, likelihood.y, likelihood.predict(members)
    if error.is_gaussian:
        z, constant = error.standardise(y, predicted)
        return GaussianApproximation(
            np.ascontiguousarray(z if power == 1 else z * power**0.5), None, power * constant
        )
    with np.errstate(all="ignore"):
        terms = power * density_terms(error, y, predicted)
        if not error.independent:
            z, constant = error.standardise(y, predicted)
            z, constant = np.ascontiguousarray(z * power**0.5), power * constant
        else:
            z, constant = matched(error, y, predicted, power)
        return GaussianApproximation(z, terms - 0.5 * z**2, constant)


def matched(error: ErrorLaw, y: Array, predicted: Array, power: float) -> tuple[Array, float]:
    """The residuals and their constant, for an independent law."""
    scores, centre, spread, is_logged = _standard_scores(predicted)
    around = y + _ABOUT_OBSERVATION * np.sqrt(
        error.variance(np.where(y == 0, predicted.mean(axis=0), y)) / power
    )
    around = (np.where(is_logged, np.log(around), around) - centre) / spread
    around = np.nan_to_num(around, posinf=0, neginf=0).clip(-_FARTHEST, _FARTHEST)
    nodes = np.vstack([_ABOUT_FORECAST + 0 * y, around, _BETWEEN * around[len(around) // 2]])
    nodes.sort(axis=0)
    points = centre + spread * nodes
    terms = power * density_terms(error, y, np.where(is_logged, np.exp(points), points))
    return _equivalent(scores, nodes, np.ascontiguousarray(terms))


@jit
def _standard_scores(predicted: Array) -> tuple[Array, Array, Array, Array]:
    """Of each sensor's predictions, or of their logarithms if those are nearer to normal."""
    n, p = predicted.shape
    scores, centre, spread, is_logged = np.empty((n, p)), np.empty(p), np.empty(p), np.zeros(p)
    column = np.empty(n)
    for k in range(p):
        least = np.inf
        for logged in range(2):
            for i in range(n):
                column[i] = np.log(predicted[i, k]) if logged else predicted[i, k]
            mean, second, third = 0.0, 0.0, 0.0
            for value in column:
                mean += (value - column[0]) / n
            mean += column[0]
            for value in column:
                second, third = second + (value - mean) ** 2, third + (value - mean) ** 3
            skew = abs(third) / second**1.5 if second > 0 else 0.0
            if not logged or (abs(mean) < np.inf and skew < least):
                least, centre[k], is_logged[k] = skew, mean, logged
                spread[k] = np.sqrt(second / (n - 1))
                for i in range(n):
                    scores[i, k] = (column[i] - mean) / spread[k] if second > 0 else 0.0
    return scores, centre, spread, is_logged


@jit
def _equivalent(scores: Array, nodes: Array, terms: Array) -> tuple[Array, float]:
    """Residuals and their constant, from −log p at `nodes` in standard scores."""
    count, p = nodes.shape
    residuals, constant = np.zeros(scores.shape), 0.0
    for k in range(p):
        least = np.inf
        for j in range(count):
            least = (
                min(least, terms[j, k] + 0.5 * nodes[j, k] ** 2) if terms[j, k] < np.inf else least
            )
        if not least < np.inf:
            continue
        # The prior's moments take the same rule, so that a flat likelihood changes nothing.
        mass, mean, variance = _moments(nodes, terms, k, least, 1.0)
        prior_mass, prior_mean, prior_variance = _moments(nodes, terms, k, 0.0, 0.0)
        shift, gain = mean - prior_mean, prior_variance / max(variance, 1e-30) - 1
        # A posterior wider than its prior has no normal stand-in, so only its mean is matched.
        gain = max(gain, min(shift**2 / 9, 1.0), 1e-12)
        innovation = shift * (1 + gain) / np.sqrt(gain)
        for i in range(len(scores)):
            residuals[i, k] = np.sqrt(gain) * scores[i, k] - innovation
        gaussian = 0.5 * (np.log1p(gain) + innovation**2 / (1 + gain))
        constant += least - np.log(mass / prior_mass) - gaussian
    return residuals, constant


@jit
def _moments(
    nodes: Array, terms: Array, k: int, offset: float, power: float
) -> tuple[float, float, float]:
    """The mass, mean and variance of exp(offset − ½ u² − power · terms), by the trapezoid rule."""
    count, mass, mean, squares = len(nodes), 0.0, 0.0, 0.0
    for j in range(count):
        exponent = offset - 0.5 * nodes[j, k] ** 2 - (terms[j, k] if power else 0.0)
        weight = (nodes[min(j + 1, count - 1), k] - nodes[max(j - 1, 0), k] + 1e-300) * np.exp(
            exponent
        )
        if weight > 0:
            mass, step = mass + weight, nodes[j, k] - mean
            mean += step * weight / mass
            squares += weight * step * (nodes[j, k] - mean)
    return mass, mean, squares / mass
