"""Let the truth jump out of the cloud now and then, so that a cloud that has lost it finds it again.

A jump of size s adds noise with the covariance s² D (C + diag C) D / 2, where C is the members' and
D has each component's largest r² with a sensor. The diagonal part thickens a thin cloud, which no
inflation would. Nearly all points stay where they are, so later observations can undo a false alarm.
"""

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import gaussian_log_evidence
from dafilter._numerics.linalg import centred, column_products, product
from dafilter._numerics.weights import normalised
from dafilter._support.arguments import Array
from dafilter._tuning import constants
from dafilter._tuning.correlations import unit_rows
from dafilter.kme._anchored.cloud import Cloud
from dafilter.kme._anchored.points import Moments, moments_of, parents_of, standardised

_SIZES = np.array([0, 0.5, 1, 2, 4, 8, 16])


def jump(cloud: Cloud, members: Array, residuals: Array, rng: np.random.Generator) -> Array | float:
    """Move as many points as the innovations make likely, each component by its r² with the sensors.

    Returns the offsets to the points' negative log-likelihoods that undo this look at the data.
    """
    chances = constants.TUNING.jump_chance / _SIZES[1:]
    log_prior = np.log(np.append(1 - chances.sum(), chances))
    n = len(members)
    moments = moments_of(members, np.full(n, 1 / n))
    spread = np.sqrt((moments.root**2).sum(axis=0))
    # Nothing would take back the spread of a component that the sensors hardly see.
    scales = ((unit_rows(members) @ unit_rows(residuals).T) ** 2).max(axis=1)
    root = np.vstack([moments.root, np.diag(spread)]) * (scales / np.sqrt(2))
    log_evidences = _log_evidences(members, residuals, moments, root, _SIZES)
    posterior = normalised(log_prior + log_evidences)[0]
    count = len(cloud.points)
    sizes = parents_of(posterior, count, rng.random())
    if not sizes[-1]:
        return 0.0
    sizes = rng.permutation(sizes)
    moved = np.flatnonzero(sizes)
    noise = rng.standard_normal((len(moved), len(root))) @ root
    cloud.points[moved] += _SIZES[sizes[moved], None] * noise
    return np.asarray(np.log(np.bincount(sizes)[sizes] / count) - log_prior[sizes])


@jit
def _log_evidences(
    members: Array, residuals: Array, moments: Moments, root: Array, sizes: Array
) -> Array:
    """The Gaussian log evidence if noise s · normal · root is added, for each size s.

    The noise reaches the residuals by their regression on the members. It joins their anomalies as
    further pairs of rows, which leave the mean as it is.
    """
    n, p = residuals.shape
    mean, anomalies = centred(residuals)
    slopes = column_products(standardised(members, moments), anomalies)
    effects = product(
        standardised(root, Moments(np.zeros(len(moments.mean)), moments.root)), slopes
    )
    count = n + 2 * len(root)
    rows = np.empty((count, p))
    for i in range(n):
        for j in range(p):
            rows[i, j] = mean[j] + anomalies[i, j] * np.sqrt((count - 1) / (n - 1))
    evidences = np.empty(len(sizes))
    for rung, size in enumerate(sizes):
        scale = size * np.sqrt((count - 1) / 2) / (n - 1)
        for k in range(len(root)):
            for j in range(p):
                rows[n + 2 * k, j] = mean[j] + scale * effects[k, j]
                rows[n + 2 * k + 1, j] = mean[j] - scale * effects[k, j]
        evidences[rung] = gaussian_log_evidence(rows)
    return evidences
