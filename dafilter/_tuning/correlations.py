"""What the members show of the model and the operator: what is read, what lasts, and what is linear."""

import numpy as np

from dafilter._core.ensemble import DonatedEnsemble, Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import centred, column_products, orthonormalise, product, transposed
from dafilter._support.arguments import Array, Mask

_LINEAR_BELOW = 1e-10  # share of a variance that may escape a linear fit
MOST_PAIRS = 2_000_000  # that are looked at without localisation, which bounds the cost


@jit
def unit_rows(table: Array) -> Array:
    """Each column x as a row (x − mean x) / |x − mean x|, so that products are correlations.

    A constant column gives zeros.
    """
    rows = transposed(table)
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


def largest_squares(members: Array, residuals: Array) -> Array:
    """(d,), each component's largest r² with a sensor."""
    correlations = unit_rows(members).dot(unit_rows(residuals).T)
    return np.maximum.reduce(correlations * correlations, 1)


def can_tell_what_is_read(members: Array) -> bool:
    """Whether `is_read` is affordable, since it tries the operator on rows for each component."""
    return members.shape[1] ** 2 <= MOST_PAIRS


def is_read(likelihood: Likelihood, members: Array, is_asked: Mask) -> Mask:
    """Of the components that are asked about, those on which some prediction depends."""
    (asked,) = is_asked.nonzero()
    result = np.zeros(len(is_asked), bool)
    if not len(asked):
        return result
    n = len(members)
    tried = min(max(n // len(asked), 3), n)
    rows = np.repeat(np.arange(tried), len(asked))
    columns = np.tile(asked, tried)
    # Each takes another member's value, which keeps it inside any bounds.
    changed = members[rows]
    changed[np.arange(len(rows)), columns] = members[rows - 1, columns]
    predicted = likelihood.predict(members)[rows]
    differs = abs(likelihood.predict(changed) - predicted) > 1e-12 * abs(predicted)
    result[columns[differs.any(axis=1)]] = True
    return result


def is_static(prior: Ensemble) -> Mask:
    """The components that the model only copies or rescales, so that no harm to them heals."""
    if isinstance(prior, DonatedEnsemble) and prior.is_static is not None:
        return prior.is_static
    if prior.origin is None:
        return np.zeros(prior.members.shape[1], bool)
    return are_proportional(prior.origin, prior.members)


@jit
def are_proportional(before: Array, after: Array) -> Mask:
    """For each pair of columns: cov(a, b)² = var a · var b to rounding, and neither is constant."""
    n, d = before.shape
    sums = np.zeros((5, d))  # of a, b, a², b² and a b
    result = np.empty(d, np.bool_)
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
        scatter = sums[4, k] - sums[0, k] * sums[1, k] / n
        square = scatter**2 / scatter_before / scatter_after
        result[k] = scatter_before > 0 and scatter_after > 0 and square > 1 - 2e-12
    return result


def is_linear(prior: Ensemble, likelihood: Likelihood, residuals: Array | None = None) -> bool:
    """Whether the members show a linear model with exact noise, and a linear-Gaussian likelihood.

    Such a cycle brings no chance correlations. With too few members that cannot be told. The caller may
    have the `residuals` already.
    """
    members = prior.members
    if members.shape[1] >= len(members) - 3 or not likelihood.error.is_gaussian:
        return False
    origin = members if prior.origin is None else prior.origin
    noise_free = members if prior.noise_free is None else prior.noise_free
    if residuals is None:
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
    frame = transposed(centred(causes)[1])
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
