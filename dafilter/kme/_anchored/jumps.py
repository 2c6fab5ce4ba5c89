"""Let the truth jump out of the cloud now and then, so that a cloud that has lost it finds it again.

A jump of size s adds noise with the covariance s² D (C + diag C) D / 2, where C is the members' and
D has each component's largest r² with a sensor. The diagonal part thickens a thin cloud, which no
inflation would. The cloud is analysed with a jump and without, and the two evidences weigh the
results. Both are kept, so later observations can undo a false alarm. A wrong model makes jumps
common, so their chance is learned.
"""

import math
from typing import NamedTuple

import numpy as np

from dafilter._core.likelihood import Likelihood
from dafilter._likelihoods.gaussian_approximation import GaussianApproximation
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import gaussian_log_evidence
from dafilter._numerics.linalg import centred, column_products, product
from dafilter._support.arguments import Array
from dafilter._tuning import constants
from dafilter._tuning.correlations import largest_squares
from dafilter.kme._anchored.cloud import Cloud
from dafilter.kme._anchored.points import Moments, moments_of, standardised

_SIZES = np.array([0.5, 1, 2, 4, 8, 16])


class Jumped(NamedTuple):
    log_evidence: float
    chance: float  # of a jump of size 1 in the next cycle, as far as the cycles so far show it


def assimilate_with_jumps(
    cloud: Cloud,
    likelihood: Likelihood,
    members: Array,
    seen: GaussianApproximation,
    chance: float,
    rng: np.random.Generator,
) -> Jumped:
    """Analyse the cloud in place. `seen` is by the `members`, and size s has the `chance` over s."""
    tuning = constants.TUNING
    chance = max(chance, tuning.jump_chance)
    chances = chance / _SIZES
    jumped = Cloud(cloud.points.copy(), cloud.weights)
    without = math.log1p(-chances[0]) + cloud.assimilate(likelihood, rng)

    n = len(members)
    moments = moments_of(members, np.full(n, 1 / n))
    spread = np.sqrt((moments.root**2).sum(axis=0))
    # Nothing would take back the spread of a component that the sensors hardly see.
    scales = largest_squares(members, seen.residuals) / math.sqrt(2)
    root = np.vstack([moments.root, np.diag(spread)]) * scales
    guesses = np.log(chances) + _log_evidences(members, seen.residuals, moments, root, _SIZES)
    best = guesses.argmax()
    with_jump = float(guesses[best]) - seen.constant
    log_evidence = without
    count = len(jumped.points)
    # A jump that would not earn one point is not worth a second analysis.
    if with_jump >= without - math.log(count):
        jumped.points += _SIZES[best] * rng.standard_normal((count, len(root))) @ root
        with_jump = math.log(chances[best]) + jumped.assimilate(likelihood, rng)
        log_evidence = float(np.logaddexp(without, with_jump))
        cloud.mix_in(jumped, math.exp(with_jump - log_evidence), rng)

    # The smallest size's chance follows the share of the cycles that have jumped, up to even odds.
    shown = _SIZES[0] * math.exp(with_jump - log_evidence)
    chance += (shown - chance) / tuning.memory
    return Jumped(log_evidence, min(chance, _SIZES[0] / 2))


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
