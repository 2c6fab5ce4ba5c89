"""Changes to an ensemble's anomalies that leave its mean alone."""

from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import centred, column_products, orthonormalise, product
from dafilter._numerics.mixing import is_wide, mixed
from dafilter._support.arguments import Array


def inflated(members: Array, weights: Array, factors: Array | float) -> Array:
    """By one factor, or by one for each column."""
    result = members.copy()
    inflate(result, weights, np.full(members.shape[1], factors))
    return result


@jit
def inflate(members: Array, weights: Array, factors: Array) -> None:
    n, d = members.shape
    mean = np.zeros(d)
    for i in range(n):
        for k in range(d):
            mean[k] += weights[i] * (members[i, k] - members[0, k])
    for i in range(n - 1, -1, -1):
        for k in range(d):
            members[i, k] += (factors[k] - 1) * ((members[i, k] - members[0, k]) - mean[k])


def rejuvenate(members: Array, is_part: bool, share: float, rng: np.random.Generator) -> None:
    """As `rejuvenated`, in place. Every part of a larger state is turned alike."""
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
    # The anomalies are (an orthonormal frame) × (coordinates), and only the frame changes.
    # With fewer dimensions than members the frame is thin, and no N×N matrix arises.
    n, d = members.shape
    rank = len(draws)
    mean, anomalies = centred(members)
    if d <= rank:
        frame = anomalies.T.copy()
        coordinates = orthonormalise(frame)
    else:  # Helmert's frame spans all anomalies
        frame = np.zeros((rank, n))
        for j in range(rank):
            scale = 1 / np.sqrt((j + 1.0) * (j + 2.0))
            for i in range(j + 1):
                frame[j, i] = scale
            frame[j, j + 1] = -(j + 1) * scale
        coordinates = product(frame, anomalies)
    kept = np.sqrt((1 - share**2) * (n - 1))
    for j in range(rank):
        total = 0.0
        for i in range(n):
            total += draws[j, i]
        for i in range(n):
            draws[j, i] = kept * frame[j, i] + share * (draws[j, i] - total / n)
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
        """The nearest that keep them. Values give way by their `weights`, or else their variance."""
        misses = (members - self.mean) @ self.matrix.T
        if weights is None:
            return np.asarray(members - misses @ self.matrix * self.spread**2)
        rows = self.matrix * weights[:, None]
        steps = np.linalg.pinv(rows @ self.matrix.T, hermitian=True) @ misses[..., None]
        return np.asarray(members - (steps * rows).sum(axis=1))


def invariants_of(prior: Array) -> Invariants | None:
    """A total mass is one. A Kalman update keeps it, but a factor, a taper or a bound for each
    component does not. None if there is none, or the members are too few to show it.
    """
    n, d = prior.shape
    if not 1 < d < n - 1 or not _may_be_singular(prior):
        return None
    mean, spread = prior.mean(axis=0), prior.std(axis=0)
    varies = spread > 1e-12 * abs(mean)
    if not varies.any():
        return None
    centre, scale = mean[varies], spread[varies]
    _, values, axes = np.linalg.svd(
        (prior[:, varies] - centre) / (scale * n**0.5), full_matrices=False
    )
    fixed = axes[values < 1e-13 * (1 + abs(axes) @ abs(centre / scale))]  # to within rounding
    matrix = np.zeros((len(fixed), d))
    matrix[:, varies] = fixed / scale
    return Invariants(matrix, mean, spread) if len(fixed) else None


@jit
def _may_be_singular(members: Array) -> bool:
    triangle = orthonormalise(centred(members)[1].T.copy())
    is_singular = False
    for k in range(len(triangle)):
        is_singular |= triangle[k, k] == 0
    return is_singular
