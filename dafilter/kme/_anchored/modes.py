"""Find several modes in weighted points, and give equal members the same RBF embedding."""

from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import column_products, eigen, row_products
from dafilter._numerics.weights import effective_size, resample
from dafilter._support.arguments import Array
from dafilter.kme._kernel_matrices import RBF_CODE, kernel_matrices
from dafilter.kme._matching import weighted_axes

_NEWTON_STEPS = 6
_THINNEST_MODE = 1e-4  # its variance, as a share of that of all points


def has_several_modes(points: Array, weights: Array) -> bool:
    limit = 1.65 - (3 + points.shape[1]) / effective_size(weights)  # few members split by chance
    return _clearest_split(points, weights)[1] < limit


@jit
def _clearest_split(points: Array, weights: Array) -> tuple[Array, float]:
    """The points' coordinates along the direction in which they split best, and how well.

    Kurtosis less squared skewness is 3 for a normal law, 1.8 for a uniform one and 1 for two
    spikes. It is tried along the direction of skew and the axes of the fourth moments.
    """
    n, d = points.shape
    mean, variances, axes = weighted_axes(points, weights)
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
    candidates, best, least = row_products(directions, white), 0, np.inf
    for j, along in enumerate(candidates):
        second, third, kurtosis = 0.0, 0.0, 0.0
        for i in range(n):
            second += weights[i] * along[i] ** 2
            third += weights[i] * along[i] ** 3
            kurtosis += weights[i] * along[i] ** 4
        if second > 1e-12 and kurtosis / second**2 - third**2 / second**3 < least:
            best, least = j, kurtosis / second**2 - third**2 / second**3
    return candidates[best], least


class _Split(NamedTuple):
    """Weighted points in two groups, in coordinates in which a group's covariance is I.

    In any others, jitter that suits a broad direction would smear out a narrow one.
    """

    points: Array  # in an order that keeps each group together
    weights: Array
    means: Array  # of each point's group
    axes: Array  # (original points) = points · axes


def _split(points: Array, weights: Array) -> _Split:
    along = _clearest_split(points, weights)[0]
    order = np.argsort(along)
    points, weights = points[order], weights[order]
    mass, moment = np.cumsum(weights)[:-1], np.cumsum(weights * along[order])[:-1]
    cut = 1 + np.argmax(moment**2 / np.maximum(mass * (1 - mass), 1e-9))  # as in two-means
    means = np.empty_like(points)
    for side in (slice(cut), slice(cut, None)):
        means[side] = weights[side] @ points[side] / max(weights[side].sum(), 1e-300)
    _, variances, axes = weighted_axes(points - means, weights)
    sizes = np.sqrt(np.maximum(variances, _THINNEST_MODE * variances[-1] or 1.0))
    return _Split(points @ axes.T / sizes, weights, means @ axes.T / sizes, sizes[:, None] * axes)


def smoothed_sample(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` jittered draws from the weighted points."""
    split = _split(points, weights)
    return _jittered(split, count, rng)[0] @ split.axes


def _jittered(split: _Split, count: int, rng: np.random.Generator) -> tuple[Array, Array, float]:
    """Stratified draws, centres that cover them, and the centres' spacing."""
    parents, d = resample(split.weights, rng, count=count), len(split.axes)
    x, means = split.points[parents], split.means[parents]
    detail = min(effective_size(split.weights), count) * d / 10
    centres, spacing = _spread_out(x, int(np.clip(detail, 6, 40 * d**0.5)))
    jitter = 0.7 * spacing / np.sqrt(d)
    # Shrinking takes back the variance that the jitter adds (Liu and West 2001).
    anomalies = (x - means + jitter * rng.standard_normal(x.shape)) / np.hypot(1, jitter)
    return means + anomalies, centres, spacing


def matched_embedding(points: Array, weights: Array, n: int, rng: np.random.Generator) -> Array:
    """`n` equal points with the weighted points' RBF embedding, which can hold several modes.

    Resampling puts the right mass in each mode, which no continuous map could. Gauss-Newton steps
    on the embedding then undo its noise and that of the jitter which parts the twins.
    """
    split = _split(points, weights)
    x, centres, spacing = _jittered(split, n, rng)
    if spacing == 0:
        return x @ split.axes
    d, bandwidth = x.shape[1], 2.5 * spacing
    target = kernel_matrices(RBF_CODE, bandwidth, centres, split.points)[0] @ split.weights
    for _ in range(_NEWTON_STEPS):
        values, slopes = kernel_matrices(RBF_CODE, bandwidth, centres, x)
        gradients = (slopes[..., None] * (centres[:, None] - x)).reshape(len(centres), -1)
        gram = gradients @ gradients.T / n
        gram += 1e-2 * gram.trace() / len(gram) * np.eye(len(gram))
        step = (np.linalg.solve(gram, target - values.mean(axis=1)) @ gradients).reshape(n, d)
        x = x + step.clip(-spacing, spacing)
    return x @ split.axes


def _spread_out(x: Array, most: int) -> tuple[Array, float]:
    """Points chosen farthest first, and the largest distance from any other point to them."""
    chosen, distances = [0], ((x - x[0]) ** 2).sum(axis=1)
    spacing = 0.0
    while len(chosen) < most and distances.max() > 0:
        spacing = float(np.sqrt(distances.max()))
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, ((x - x[chosen[-1]]) ** 2).sum(axis=1))
    return x[chosen], spacing
