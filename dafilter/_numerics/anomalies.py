"""Changes to an ensemble's anomalies that leave its mean alone."""

from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import centred, column_products, orthonormalise, product, transposed
from dafilter._numerics.mixing import is_wide, mixed
from dafilter._support.arguments import Array


def inflated(members: Array, weights: Array, factors: Array | float) -> Array:
    """A copy that is inflated by one factor, or by one for each column."""
    result = members.copy()
    inflate(result, weights, np.full(members.shape[1], factors))
    return result


@jit
def inflate(members: Array, weights: Array, factors: Array) -> None:
    """x ← mean + factor · (x − mean) in each column, about the weighted mean."""
    n, d = members.shape
    mean = np.zeros(d)  # less the first member, so that a constant column keeps its bits
    for i in range(n):
        for k in range(d):
            mean[k] += weights[i] * (members[i, k] - members[0, k])
    for i in range(n - 1, -1, -1):  # the first member changes last
        for k in range(d):
            members[i, k] += (factors[k] - 1) * ((members[i, k] - members[0, k]) - mean[k])


def rejuvenate(members: Array, is_part: bool, share: float, rng: np.random.Generator) -> None:
    """Make the members `rejuvenated` in place. Every part of a larger state is turned alike."""
    if is_wide(members) or is_part:
        mixed(members, rejuvenated(np.eye(len(members)), share, rng), members)
    else:
        members[:] = rejuvenated(members, share, rng)


def rejuvenated(members: Array, share: float, rng: np.random.Generator) -> Array:
    """Members with the same mean and covariance, whose anomalies are `share` fresh noise.

    For 1 that is a uniformly random rotation.
    """
    n, d = members.shape
    return _rejuvenated(members, rng.standard_normal((min(d, n - 1), n)), share)


@jit
def _rejuvenated(members: Array, draws: Array, share: float) -> Array:
    """Write the anomalies as Fᵀ C, where the frame F has orthonormal rows, and change only F:

        F ← orthonormalised(√((1 − share²) (N − 1)) F + share · (draws − their row means))

    With fewer dimensions than members the frame is thin, and no N×N matrix arises.
    """
    n, d = members.shape
    rank = len(draws)
    mean, anomalies = centred(members)
    if d <= rank:
        frame = transposed(anomalies)
        coordinates = orthonormalise(frame)
    else:  # Helmert's frame spans all anomalies
        frame = np.zeros((rank, n))
        for j in range(rank):
            scale = 1 / np.sqrt((j + 1.0) * (j + 2.0))
            for i in range(j + 1):
                frame[j, i] = scale
            frame[j, j + 1] = -(j + 1) * scale
        coordinates = product(frame, anomalies)
    old_share = np.sqrt((1 - share**2) * (n - 1))
    for j in range(rank):
        total = 0.0
        for i in range(n):
            total += draws[j, i]
        for i in range(n):
            draws[j, i] = old_share * frame[j, i] + share * (draws[j, i] - total / n)
    orthonormalise(draws)
    result = column_products(draws, coordinates)
    for i in range(n):
        for k in range(d):
            result[i, k] += mean[k]
    return result


class Invariants(NamedTuple):
    """Linear combinations `matrix` · (x − `mean`) that are zero in every member."""

    matrix: Array
    mean: Array
    spread: Array

    def restored(self, members: Array, weights: Array | None = None) -> Array:
        """The nearest members that keep them. Values give way by `weights`, or else by variance."""
        misses = (members - self.mean) @ self.matrix.T
        if weights is None:
            return np.asarray(members - misses @ self.matrix * self.spread**2)
        rows = self.matrix * weights[:, None]
        steps = np.linalg.pinv(rows @ self.matrix.T, hermitian=True) @ misses[..., None]
        return np.asarray(members - (steps * rows).sum(axis=1))


def invariants_of(prior: Array) -> Invariants | None:
    """The linear invariants of the members, or None if they show none or are too few to tell.

    A total mass is an example. A Kalman update keeps it, but a factor, a taper or a bound for each
    component does not.
    """
    n, d = prior.shape
    if not 1 < d < n - 1 or not _may_be_singular(prior):
        return None
    mean = prior.mean(axis=0)
    spread = prior.std(axis=0)
    varies = spread > 1e-12 * abs(mean)
    if not varies.any():
        return None
    centre = mean[varies]
    scale = spread[varies]
    _, values, axes = np.linalg.svd(
        (prior[:, varies] - centre) / (scale * n**0.5), full_matrices=False
    )
    fixed = axes[values < 1e-13 * (1 + abs(axes) @ abs(centre / scale))]  # to within rounding
    if not len(fixed):
        return None
    matrix = np.zeros((len(fixed), d))
    matrix[:, varies] = fixed / scale
    return Invariants(matrix, mean, spread)


@jit
def _may_be_singular(members: Array) -> bool:
    """Whether a column's anomalies depend on the others'. It is far cheaper than an SVD."""
    triangle = orthonormalise(transposed(centred(members)[1]))
    is_singular = False
    for k in range(len(triangle)):
        is_singular |= triangle[k, k] == 0
    return is_singular
