"""The square-root Kalman update at each site, which the LETKF and the smoother share."""

import functools

import numpy as np

from dafilter._analysis.sites import Sites, site_members, site_residuals, store_site
from dafilter._numerics.compiled import NO, YES, jit
from dafilter._numerics.kalman import spectrum_of, square_root_update
from dafilter._numerics.linalg import centred, multiply_into
from dafilter._numerics.threads import in_parallel
from dafilter._support.arguments import Array

_RANGES = 2.0 ** np.arange(-3, 7)  # of the eigenvalues of S Sᵀ that each series covers
_MOST_TERMS = 150


def updated_by_site(prior: Array, residuals: Array, sites: Sites) -> Array:
    members, (means, anomalies) = prior.copy(), centred(residuals)
    arguments = members, residuals, means, anomalies.T.copy(), sites, _chebyshev_series()
    work = functools.partial(_update_sites, *arguments)
    in_parallel(work, len(sites.starts) - 1, 2e-7 * len(members))
    return members


@functools.cache
def _chebyshev_series() -> Array:
    """(range, term, 2): coefficients of (1 + λ)^(−½) and (1 + λ)^(−1), zero once below rounding."""
    angles = np.pi * (np.arange(2 * _MOST_TERMS) + 0.5) / (2 * _MOST_TERMS)
    values = (1 + _RANGES[:, None, None] * (1 + np.cos(angles))[:, None] / 2) ** [-0.5, -1.0]
    series = np.cos(np.outer(np.arange(_MOST_TERMS), angles)) @ values / _MOST_TERMS
    series[:, 0] /= 2
    return np.where(np.minimum.accumulate(abs(series), axis=1) > 1e-14, series, 0.0)


@jit
def _update_sites(
    members: Array,
    residuals: Array,
    means: Array,
    by_sensor: Array,
    sites: Sites,
    series: Array,
    first_site: int,
    stop: int,
) -> None:
    """Update in place. `by_sensor` holds the residuals' anomalies, one sensor a row."""
    n, near = len(members), sites.near
    gram, projected, work = np.empty((n, n)), np.empty(n), np.empty((4, n))
    for site in range(first_site, stop):
        first, count = near.starts[site], near.starts[site + 1] - near.starts[site]
        if count == 0:
            continue
        # A site has few components, so applying a polynomial in S Sᵀ to each is far cheaper
        # than decomposing it. Sharp observations would need too many terms.
        level = len(series)
        if n <= 4 * count + 20 and sites.starts[site + 1] - sites.starts[site] <= max(2, n // 4):
            tapered = np.empty((count, n))
            projected.fill(0.0)
            for k in range(count):
                sensor, root = near.targets[first + k], np.sqrt(near.weights[first + k] / (n - 1))
                for i in range(n):
                    tapered[k, i] = root * by_sensor[sensor, i]
                    projected[i] -= tapered[k, i] * (root * means[sensor])
            multiply_into(gram, tapered, tapered, YES, NO, 0.0)
            squares = 0.0
            for i in range(n):
                for j in range(n):
                    squares += gram[i, j] ** 2
            level = 0
            while level < len(series) and not squares <= _RANGES[level] ** 2:
                level += 1
        if level < len(series):
            for entry in range(sites.starts[site], sites.starts[site + 1]):
                column = sites.components[entry]
                _apply_series(members, column, gram, projected, series[level], _RANGES[level], work)
        else:
            spectrum = spectrum_of(site_residuals(residuals, near, site))
            local = square_root_update(site_members(members, sites, site), spectrum, 1.0)
            store_site(members, sites, site, local)


@jit
def _apply_series(
    members: Array,
    column: int,
    gram: Array,
    projected: Array,
    series: Array,
    top: float,
    work: Array,
) -> None:
    """With A = I + S Sᵀ, anomalies a become A^(−½) a, and their mean gains projected · A⁻¹ a."""
    n = len(projected)
    older, newer, root, inverse = work[0], work[1], work[2], work[3]
    offset = 0.0
    for i in range(n):
        offset += (members[i, column] - members[0, column]) / n
    mean = members[0, column] + offset
    for i in range(n):
        older[i], newer[i] = 0.0, members[i, column] - mean
        root[i], inverse[i] = series[0, 0] * newer[i], series[0, 1] * newer[i]
    for term in range(1, len(series)):
        if series[term, 1] == 0:
            break
        twice = 1.0 if term == 1 else 2.0
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += gram[i, j] * newer[j]
            older[i] = twice * (2 / top * total - newer[i]) - older[i]
            root[i] += series[term, 0] * older[i]
            inverse[i] += series[term, 1] * older[i]
        older, newer = newer, older
    for i in range(n):
        mean += projected[i] * inverse[i]
    for i in range(n):
        members[i, column] = mean + root[i]
