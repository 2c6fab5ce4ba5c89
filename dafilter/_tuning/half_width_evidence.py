"""What the innovations say of each half-width.

If the half-width c and the variance factor λ are right, the whitened innovations δ are normal with
the covariance λ GC(distance / c) ∘ S + I, where S is that of the predictions. A running sum of their
log density is kept for a ladder of half-widths. Inflation keeps chance correlations alive, but it
cannot make the innovations share them, so the two do not feed each other.
"""

import math
import weakref

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from dafilter._geometry.distances import Geometry
from dafilter._localisation.neighbours import gaspari_cohn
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
    tapers = gaspari_cohn(distances.reshape(count, count) / ladder[:, None, None]) * gaspari_cohn(
        gaps
    )
    _LATEST[geometry] = key, tapers
    return tapers


def _log_densities(residuals: Array, tapers: Array, variance_factor: float, most: float) -> Array:
    """−½ (log det T + δᵀ T⁻¹ δ) with T = variance_factor · taper ∘ S + I, for each taper.

    Each δ counts for at `most` so many standard deviations. A taper that makes T indefinite, as a wide
    one can on a ring, scores as badly as the worst other.
    """
    n, p = residuals.shape
    mean = residuals.mean(axis=0)
    anomalies = residuals - mean
    covariance = anomalies.T @ anomalies * (variance_factor / (n - 1))
    limits = most * np.sqrt(1 + covariance.diagonal())
    innovations = mean.clip(-limits, limits)
    diagonals = np.full((len(tapers), p), np.nan)  # of Cholesky's factors
    whitened = np.zeros((len(tapers), p))
    for rung, total in enumerate(tapers * covariance + np.eye(p)):
        factor, failure = dpotrf(total.T, True, False, True)  # the lower one, and in place
        if not failure:
            diagonals[rung] = factor.diagonal()
            whitened[rung] = dtrsv(factor, innovations, lower=True)
    densities = -(np.log(diagonals) + 0.5 * whitened**2).sum(axis=1)
    is_definite = ~np.isnan(densities)
    return np.where(is_definite, densities, densities.min(initial=0.0, where=is_definite))
