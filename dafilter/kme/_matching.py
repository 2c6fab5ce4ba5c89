"""Move equal members until their embedding matches that of weighted ones."""

import numpy as np

from dafilter._core.arguments import Array
from dafilter._core.compiled import jit
from dafilter._core.linalg import column_products, eigen, product, row_products
from dafilter._core.weights import effective_size, resample
from dafilter.kme._dense import kernel_matrices
from dafilter.kme._frame import span_of, whitened
from dafilter.kme._scheme import RBF_CODE

_NEWTON_STEPS = 6


@jit
def _weighted_axes(points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The weighted mean, and the variances along the principal axes, which are the rows."""
    n, d = points.shape
    mean, divisor = np.zeros(d), 0.0
    for i in range(n):
        divisor += weights[i] * (1 - weights[i])
        for k in range(d):
            mean[k] += weights[i] * points[i, k]
    scaled = np.empty((n, d))
    for i in range(n):
        share = np.sqrt(weights[i] / max(divisor, 1e-12))
        for k in range(d):
            scaled[i, k] = share * (points[i, k] - mean[k])
    axes = column_products(scaled, scaled)
    return mean, eigen(axes), axes


@jit
def matched_moments(points: Array, weights: Array, variance_factor: float) -> Array:
    """Whitened points, moved to the weighted mean and covariance by the shortest affine map.

    This matches the embeddings of the quadratic kernel exactly.
    """
    mean, variances, axes = _weighted_axes(points, weights)
    for j in range(len(axes)):
        root = np.sqrt(np.sqrt(max(variance_factor * variances[j], 0.0)))
        for k in range(len(axes)):
            axes[j, k] *= root
    result = product(points, column_products(axes, axes))
    for i in range(len(points)):
        for k in range(len(axes)):
            result[i, k] += mean[k]
    return result


def equalised(members: Array, weights: Array) -> Array:
    """Equal members with the weighted mean and covariance. Unlike resampling, it makes no twins."""
    n, d = members.shape
    if d < n:
        frame = whitened(members)
        return frame.mean + matched_moments(frame.points, weights, 1.0) @ frame.axes
    mean, coordinates, basis = span_of(members, standardise=True)
    return mean + equalised(coordinates, weights) @ basis


@jit
def has_several_modes(points: Array, weights: Array) -> bool:
    """Whether the weighted points split in two along some direction.

    Kurtosis less squared skewness is 3 for a normal law, 1.8 for a uniform one and 1 for two
    spikes. It is tried along the direction of skew and the axes of the fourth moments.
    """
    n, d = points.shape
    mean, variances, axes = _weighted_axes(points, weights)
    for j in range(d):
        scale = 1 / np.sqrt(variances[j]) if variances[j] > 1e-9 * variances[d - 1] else 0.0
        for k in range(d):
            axes[j, k] *= scale
    white = points.copy()
    for i in range(n):
        for k in range(d):
            white[i, k] -= mean[k]
    white = row_products(white, axes)
    directions, stretched = np.zeros((d + 1, d)), np.empty((n, d))
    for i in range(n):
        length = 0.0
        for k in range(d):
            length += white[i, k] ** 2
        for k in range(d):
            stretched[i, k] = weights[i] * length * white[i, k]
            directions[d, k] += stretched[i, k]
    fourth = column_products(stretched, white)
    eigen(fourth)
    for j in range(d):
        for k in range(d):
            directions[j, k] = fourth[j, k]
    limit = 1.65 - (3 + d) / effective_size(weights)  # few members split by chance
    for along in row_products(directions, white):
        second, third, kurtosis = 0.0, 0.0, 0.0
        for i in range(n):
            second += weights[i] * along[i] ** 2
            third += weights[i] * along[i] ** 3
            kurtosis += weights[i] * along[i] ** 4
        if second > 1e-12 and kurtosis / second**2 - third**2 / second**3 < limit:
            return True
    return False


def smoothed_sample(
    points: Array, weights: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """`count` jittered draws from the weighted points, centres that cover them, and their spacing."""
    d = points.shape[1]
    order = np.argsort(points @ _weighted_axes(points, weights)[2][-1])  # stratifies the draw
    x = points[order[resample(weights[order], rng, count=count)]]
    detail = min(effective_size(weights), count) * d / 10
    centres, spacing = _spread_out(x, int(np.clip(detail, 6, 40 * d**0.5)))
    return x + 0.7 * spacing / np.sqrt(d) * rng.standard_normal(x.shape), centres, spacing


def matched_embedding(points: Array, weights: Array, n: int, rng: np.random.Generator) -> Array:
    """`n` equal points with the weighted points' RBF embedding, which can hold several modes.

    Resampling puts the right mass in each mode, which no continuous map could. Gauss-Newton steps
    on the embedding then undo its noise and that of the jitter which parts the twins.
    """
    x, centres, spacing = smoothed_sample(points, weights, n, rng)
    if spacing == 0:
        return x
    d, bandwidth = x.shape[1], 2.5 * spacing
    target = kernel_matrices(RBF_CODE, bandwidth, centres, points)[0] @ weights
    for _ in range(_NEWTON_STEPS):
        values, slopes = kernel_matrices(RBF_CODE, bandwidth, centres, x)
        gradients = (slopes[..., None] * (centres[:, None] - x)).reshape(len(centres), -1)
        gram = gradients @ gradients.T / n
        gram += 1e-2 * gram.trace() / len(gram) * np.eye(len(gram))
        step = (np.linalg.solve(gram, target - values.mean(axis=1)) @ gradients).reshape(n, d)
        x = x + step.clip(-spacing, spacing)
    return x


def _spread_out(x: Array, most: int) -> tuple[Array, float]:
    """Points chosen farthest first, and the largest distance from any other point to them."""
    chosen, distances = [0], ((x - x[0]) ** 2).sum(axis=1)
    spacing = 0.0
    while len(chosen) < most and distances.max() > 0:
        spacing = float(np.sqrt(distances.max()))
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, ((x - x[chosen[-1]]) ** 2).sum(axis=1))
    return x[chosen], spacing
