"""A Gaussian approximation of any error law, which gives each sensor its right posterior moments.

For one sensor, the forecast is taken to be normal, and its posterior under the true law is found by
quadrature. The approximation is the normal likelihood that has the same effect, as in expectation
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
    """The negative log-likelihood is h = Σ (½ residuals² + excess) over the sensors."""

    residuals: Array  # (N, p)
    excess: Array | None  # (N, p); None if it is the same for every member
    constant: float  # takes the residuals' Gaussian evidence to the law's


def is_gaussian_in_residuals(likelihood: Likelihood, predicted: Array, residuals: Array) -> bool:
    """Whether h = ½ |residuals|² up to a constant. That is true of log-normal errors too."""
    if likelihood.error.is_gaussian or not likelihood.error.independent:
        return likelihood.error.is_gaussian
    terms = density_terms(likelihood.error, likelihood.y, predicted)
    excess = terms - 0.5 * residuals**2
    return bool((abs(excess - excess[0]) <= 1e-9 * (1 + abs(terms).min(axis=0))).all())


def gaussian_approximation(
    likelihood: Likelihood, members: Array, power: float = 1.0
) -> GaussianApproximation:
    """The approximation of the likelihood raised to `power`, at these members."""
    return approximation_at(likelihood.error, likelihood.y, likelihood.predict(members), power)


def approximation_at(
    error: ErrorLaw, y: Array, predicted: Array, power: float = 1.0
) -> GaussianApproximation:
    """The same, from the members' predictions."""
    if error.is_gaussian:
        residuals, constant = _standardised(error, y, predicted, power)
        return GaussianApproximation(residuals, None, constant)
    with np.errstate(all="ignore"):
        terms = power * density_terms(error, y, predicted)
        if error.independent:
            residuals, constant = matched(error, y, predicted, power)
        else:
            residuals, constant = _standardised(error, y, predicted, power)
        return GaussianApproximation(residuals, terms - 0.5 * residuals**2, constant)


def _standardised(error: ErrorLaw, y: Array, predicted: Array, power: float) -> tuple[Array, float]:
    residuals, constant = error.standardise(y, predicted)
    if power != 1:
        residuals = residuals * power**0.5
    return np.ascontiguousarray(residuals), power * constant


def matched(error: ErrorLaw, y: Array, predicted: Array, power: float) -> tuple[Array, float]:
    """The residuals and their constant, by matching each sensor's moments under an independent law."""
    scores, centre, spread, is_logged = _standard_scores(predicted)

    # The quadrature's nodes, in standard scores. Some laws have no variance at a reading of zero.
    typical = np.where(y == 0, predicted.mean(axis=0), y)
    around = y + _ABOUT_OBSERVATION * np.sqrt(error.variance(typical) / power)
    around = (np.where(is_logged, np.log(around), around) - centre) / spread
    around = np.nan_to_num(around, posinf=0, neginf=0).clip(-_FARTHEST, _FARTHEST)
    nodes = np.vstack([_ABOUT_FORECAST + 0 * y, around, _BETWEEN * around[len(around) // 2]])
    nodes.sort(axis=0)

    points = centre + spread * nodes
    terms = power * density_terms(error, y, np.where(is_logged, np.exp(points), points))
    return _equivalent(scores, nodes, np.ascontiguousarray(terms))


@jit
def _standard_scores(predicted: Array) -> tuple[Array, Array, Array, Array]:
    """u = (v − mean v) / sd v, where v is a sensor's predictions, or their logarithms if less skewed.

    Returns u (N, p), and for each sensor the mean, the sd and whether v is the logarithm.
    """
    n, p = predicted.shape
    scores = np.empty((n, p))
    centre = np.empty(p)
    spread = np.empty(p)
    is_logged = np.zeros(p)
    column = np.empty(n)
    for k in range(p):
        least_skew = np.inf
        for logged in range(2):
            for i in range(n):
                column[i] = np.log(predicted[i, k]) if logged else predicted[i, k]
            mean = second = third = 0.0
            for value in column:
                mean += (value - column[0]) / n
            mean += column[0]
            for value in column:
                second += (value - mean) ** 2
                third += (value - mean) ** 3
            skew = abs(third) / second**1.5 if second > 0 else 0.0
            if not logged or (abs(mean) < np.inf and skew < least_skew):
                least_skew = skew
                centre[k] = mean
                is_logged[k] = logged
                spread[k] = np.sqrt(second / (n - 1))
                for i in range(n):
                    scores[i, k] = (column[i] - mean) / spread[k] if second > 0 else 0.0
    return scores, centre, spread, is_logged


@jit
def _equivalent(scores: Array, nodes: Array, terms: Array) -> tuple[Array, float]:
    """Residuals and their constant, from `terms` = −log p(y | u) at `nodes` in the standard scores u.

    If the posterior of u has the mean m and the variance v, the normal likelihood with that effect has

        precision = 1 / v − 1,   residual = √precision · u − m (1 + precision) / √precision

    The constant is the log evidence under that likelihood, less the one under the true law.
    """
    count, p = nodes.shape
    residuals = np.zeros(scores.shape)
    constant = 0.0
    for k in range(p):
        least = np.inf  # exponent, which is taken out so that nothing underflows
        for j in range(count):
            if terms[j, k] < np.inf:
                least = min(least, terms[j, k] + 0.5 * nodes[j, k] ** 2)
        if not least < np.inf:
            continue
        # The prior's moments take the same rule, so that a flat likelihood changes nothing.
        mass, mean, variance = _moments(nodes, terms, k, least, 1.0)
        prior_mass, prior_mean, prior_variance = _moments(nodes, terms, k, 0.0, 0.0)
        shift = mean - prior_mean
        precision = prior_variance / max(variance, 1e-30) - 1
        # No normal likelihood makes a posterior wider than its prior, so only its mean is matched.
        precision = max(precision, min(shift**2 / 9, 1.0), 1e-12)
        innovation = shift * (1 + precision) / np.sqrt(precision)
        for i in range(len(scores)):
            residuals[i, k] = np.sqrt(precision) * scores[i, k] - innovation
        gaussian = 0.5 * (np.log1p(precision) + innovation**2 / (1 + precision))
        constant += least - np.log(mass / prior_mass) - gaussian
    return residuals, constant


@jit
def _moments(
    nodes: Array, terms: Array, k: int, offset: float, power: float
) -> tuple[float, float, float]:
    """Twice the mass, the mean and the variance of exp(offset − ½ u² − power · terms) for sensor k.

    They are by the trapezoid rule. `power` is 0 or 1.
    """
    count = len(nodes)
    mass = mean = squares = 0.0
    for j in range(count):
        exponent = offset - 0.5 * nodes[j, k] ** 2 - (terms[j, k] if power else 0.0)
        width = nodes[min(j + 1, count - 1), k] - nodes[max(j - 1, 0), k] + 1e-300
        weight = width * np.exp(exponent)
        if weight > 0:  # Welford's update
            mass += weight
            step = nodes[j, k] - mean
            mean += step * weight / mass
            squares += weight * step * (nodes[j, k] - mean)
    return mass, mean, squares / mass
