"""The local ensemble transform Kalman filter."""

from __future__ import annotations

import functools
from typing import Unpack

import numpy as np

from dafilter._analysis.learned_localisation import SiteStep, sites_of
from dafilter._analysis.sites import Sites, site_members, site_residuals, store_site
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import LikelihoodLike, require_likelihood
from dafilter._core.step import Adjustments, Analysis
from dafilter._numerics.compiled import NO, YES, jit
from dafilter._numerics.kalman import (
    log_evidence_of,
    marginal_log_evidence,
    spectrum_of,
    square_root_update,
)
from dafilter._numerics.linalg import centred, multiply_into
from dafilter._numerics.threads import in_parallel
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError

_RANGES = 2.0 ** np.arange(-3, 7)  # of the eigenvalues of S Sᵀ that each series covers
_MOST_TERMS = 150


class LETKF(SiteStep):
    """The local ETKF (Hunt and others 2007): one analysis for each position of the state.

    It needs `localisation`. Its evidence treats the observations as independent of each other.
    """

    def __init__(self, **adjustments: Unpack[Adjustments]) -> None:
        super().__init__(**adjustments)
        if adjustments.get("localisation") is None:
            raise InputError(
                "LETKF needs `localisation`: the taper's half-width, or 'auto'. Set it, or use ETKF."
            )

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        likelihood = require_likelihood(likelihood, self)
        sites = sites_of(prior, likelihood, self.localisation)
        residuals, constant = likelihood.residuals(prior.members)
        if sites is None:
            spectrum = spectrum_of(residuals)
            posterior = Ensemble(square_root_update(prior.members, spectrum, 1.0))
            return Analysis(posterior, log_evidence_of(spectrum, 1.0) - constant)
        members, (means, anomalies) = prior.members.copy(), centred(residuals)
        arguments = members, residuals, means, anomalies.T.copy(), sites, _chebyshev_series()
        work = functools.partial(_update_sites, *arguments)
        in_parallel(work, len(sites.starts) - 1, 2e-7 * len(members))
        return Analysis(Ensemble(members), marginal_log_evidence(residuals) - constant)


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
