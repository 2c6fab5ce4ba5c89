"""Changes to an ensemble's anomalies that leave its mean alone."""

import numpy as np

from dafilter._core.arguments import Array
from dafilter._core.compiled import jit
from dafilter._core.ensemble import Ensemble
from dafilter._core.linalg import centred, column_products, product


@jit
def inflated(members: Array, weights: Array, factor: float) -> Array:
    n, d = members.shape
    mean, result = np.zeros(d), np.empty((n, d))
    for i in range(n):
        for k in range(d):
            mean[k] += weights[i] * (members[i, k] - members[0, k])
    for i in range(n):
        for k in range(d):
            anomaly = (members[i, k] - members[0, k]) - mean[k]
            result[i, k] = members[i, k] + (factor - 1) * anomaly
    return result


def relaxed(posterior: Ensemble, prior: Ensemble, share: float) -> Array:
    """The posterior's members, with their spread moved `share` of the way to the prior's."""
    spread = posterior.spread
    growth = share * (prior.spread - spread) / np.where(spread > 0, spread, 1.0)
    return posterior.members + growth * (posterior.members - posterior.mean)


def rotated(members: Array, rng: np.random.Generator) -> Array:
    """Members with the same mean and covariance, turned by a uniformly random rotation."""
    return rejuvenated(members, 1.0, rng)


def rejuvenated(members: Array, share: float, rng: np.random.Generator) -> Array:
    """Members with the same mean and covariance, whose anomalies are `share` fresh noise."""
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


@jit
def orthonormalise(rows: Array) -> Array:
    """Gram-Schmidt in place; returns R with (old rows) = Rᵀ (new rows).

    A row that depends on the earlier ones becomes zero.
    """
    count, length = rows.shape
    triangle = np.zeros((count, count))
    for j in range(count):
        removed = 0.0
        for earlier in range(j):
            overlap = 0.0
            for i in range(length):
                overlap += rows[earlier, i] * rows[j, i]
            for i in range(length):
                rows[j, i] -= overlap * rows[earlier, i]
            triangle[earlier, j] = overlap
            removed += overlap * overlap
        left = 0.0
        for i in range(length):
            left += rows[j, i] ** 2
        scale = 0.0
        if left > 1e-16 * removed:
            triangle[j, j] = np.sqrt(left)
            scale = 1 / triangle[j, j]
        for i in range(length):
            rows[j, i] *= scale
    return triangle
