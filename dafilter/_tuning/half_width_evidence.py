"""What the innovations say of each half-width.

If the half-width c and the variance factor λ are right, the whitened innovations δ are normal with
the covariance λ GC(distance / c) ∘ S + I, where S is that of the predictions. A running sum of their
log density is kept for a ladder of half-widths. Inflation keeps chance correlations alive, but it
cannot make the innovations share them, so the two do not feed each other.
"""

import math
import weakref

import numpy as np

from dafilter._geometry.distances import Geometry
from dafilter._localisation.neighbours import gaspari_cohn_at
from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import centred, cholesky, cholesky_solve, column_products
from dafilter._support.arguments import Array, Indices
from dafilter._tuning import constants

# These two bound the cost. A larger network is sampled, by other groups in each cycle.
_SENSORS_IN_A_GROUP = 40
_MOST_GROUPS = 64  # in the first cycle, and fewer as the sum grows

_LATEST = weakref.WeakKeyDictionary[Geometry, tuple[bytes, Array]]()


def log_evidences(
    geometry: Geometry,
    sensors: Array,
    residuals: Array,
    ladder: Array,
    vertical: float,
    variance_factor: float,
    cycle: int,
) -> Array:
    """This cycle's log density at each half-width of the `ladder`, less a constant.

    Args:
        sensors: (p, axes), the observations' positions.
        vertical: the vertical half-width, which is taken as it is.
    """
    points = geometry.embedded(sensors)
    placed = np.flatnonzero(~np.isnan(points).any(axis=1))
    total = np.zeros(len(ladder))
    for group in _groups(geometry, points, placed, cycle):
        tapers = _tapers(geometry, sensors[group], ladder, vertical)
        z = residuals.take(group, axis=1)
        total += _log_densities(z, tapers, variance_factor, constants.TUNING.significance)
    return total


def _groups(geometry: Geometry, points: Array, placed: Indices, cycle: int) -> list[Indices]:
    """Each is drawn from the neighbours of some sensor, out to a distance that varies."""
    if len(placed) <= _SENSORS_IN_A_GROUP:
        return [placed] * (len(placed) > 1)
    rng = np.random.default_rng(cycle)
    points = points[placed]
    doublings = math.log2(len(placed) / _SENSORS_IN_A_GROUP)
    groups = []
    for _ in range(math.ceil(min(2**doublings, _MOST_GROUPS / (1 + cycle)))):
        distances = geometry.distances(points, points[rng.integers(len(points))])
        # Squaring favours the near neighbours, which tell most.
        count = int(_SENSORS_IN_A_GROUP * 2 ** (doublings * rng.random() ** 2))
        nearest = np.sort(np.argpartition(distances, count - 1)[:count])
        groups.append(placed[np.sort(rng.choice(nearest, _SENSORS_IN_A_GROUP, replace=False))])
    return groups


def _tapers(geometry: Geometry, sensors: Array, ladder: Array, vertical: float) -> Array:
    """(half-widths, p, p). Those of a small, fixed network are computed once."""
    key = b"".join(x.tobytes() for x in (sensors, ladder, np.array(vertical)))
    known_key, tapers = _LATEST.get(geometry, (b"", ladder))
    if key == known_key:
        return tapers
    points = geometry.embedded(sensors)
    count = len(points)
    distances = geometry.distances(np.repeat(points, count, axis=0), np.tile(points, (count, 1)))
    gaps = np.zeros((count, count))
    if geometry.vertical is not None:
        levels = sensors[:, geometry.vertical]
        gaps = np.nan_to_num(abs(levels - levels[:, None])) / vertical
    tapers = _products_of_tapers(distances.reshape(count, count), gaps, ladder)
    _LATEST[geometry] = key, tapers
    return tapers


@jit
def _products_of_tapers(distances: Array, gaps: Array, ladder: Array) -> Array:
    """GC(distance / c) GC(gap) for each half-width c, in the lower triangles."""
    tapers = np.zeros((len(ladder), len(distances), len(distances)))
    for j in range(len(distances)):
        for k in range(j + 1):
            up = gaspari_cohn_at(gaps[j, k])
            for rung, half_width in enumerate(ladder):
                tapers[rung, j, k] = up * gaspari_cohn_at(distances[j, k] / half_width)
    return tapers


@jit
def _log_densities(residuals: Array, tapers: Array, variance_factor: float, most: float) -> Array:
    """−½ (log det T + δᵀ T⁻¹ δ) with T = variance_factor · taper ∘ S + I, for each taper.

    Each δ counts for at `most` so many standard deviations. A taper that makes T indefinite, as a wide
    one can on a ring, scores as badly as the worst other.
    """
    n, p = residuals.shape
    innovations, anomalies = centred(residuals)
    scatter = column_products(anomalies, anomalies)
    scale = variance_factor / (n - 1)
    for j in range(p):
        limit = most * np.sqrt(1 + scale * scatter[j, j])
        innovations[j] = min(max(innovations[j], -limit), limit)
    densities = np.zeros(len(tapers))
    is_definite = np.zeros(len(tapers), np.bool_)
    worst = 0.0
    factor = np.zeros((p, p))
    for rung in range(len(tapers)):
        for j in range(p):
            for k in range(j + 1):
                factor[j, k] = scale * tapers[rung, j, k] * scatter[j, k]
            factor[j, j] += 1
        is_definite[rung] = cholesky(factor)
        if is_definite[rung]:
            solution = innovations.copy()
            cholesky_solve(factor, solution)
            for j in range(p):
                densities[rung] -= np.log(factor[j, j]) + 0.5 * innovations[j] * solution[j]
            worst = min(worst, densities[rung])
    for rung in range(len(tapers)):
        if not is_definite[rung]:
            densities[rung] = worst
    return densities
