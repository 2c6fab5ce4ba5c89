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
from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import cholesky, cholesky_solve, product, row_products
from dafilter._support.arguments import Array
from dafilter._tuning import constants
from dafilter._tuning.correlations import largest_squares
from dafilter.kme._anchored.cloud import Cloud
from dafilter.kme._anchored.learned import Innovations
from dafilter.kme._anchored.points import Moments, moments_of_equal, standardised

_SIZES = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)


class Jumped(NamedTuple):
    log_evidence: float
    chance: float  # of a jump of size 1 in the next cycle, as far as the cycles so far show it


def assimilate_with_jumps(
    cloud: Cloud,
    likelihood: Likelihood,
    members: Array,
    innovations: Innovations,
    chance: float,
    rng: np.random.Generator,
) -> Jumped:
    """Analyse the cloud in place. `innovations` are the members'. Size s has the `chance` over s."""
    tuning = constants.TUNING
    chance = max(chance, tuning.jump_chance)
    jumped = Cloud(cloud.points.copy(), cloud.weights)
    without = math.log1p(-chance / _SIZES[0]) + cloud.assimilate(likelihood, rng)

    squares = largest_squares(members, innovations.seen.residuals)
    root, size, gain = _likeliest(members, squares, *innovations.spectrum[:3])
    with_jump = math.log(chance) + gain + innovations.log_evidence(is_inflated=False)
    log_evidence = without
    count = len(jumped.points)
    # A jump that would not earn one point is not worth a second analysis.
    if with_jump >= without - math.log(count):
        jumped.points += rng.standard_normal((count, len(root))).dot(size * root)
        with_jump = math.log(chance / size) + jumped.assimilate(likelihood, rng)
        log_evidence = float(np.logaddexp(without, with_jump))
        cloud.mix_in(jumped, math.exp(with_jump - log_evidence), rng)

    # The smallest size's chance follows the share of the cycles that have jumped, up to even odds.
    shown = _SIZES[0] * math.exp(with_jump - log_evidence)
    chance += (shown - chance) / tuning.memory
    return Jumped(log_evidence, min(chance, _SIZES[0] / 2))


@jit
def _likeliest(
    members: Array, squares: Array, eigenvectors: Array, eigenvalues: Array, innovations: Array
) -> tuple[Array, float, float]:
    """The root of a jump's covariance, the likeliest size s, and log(its evidence / (s · none's)).

    The noise s · normal · root reaches the residuals by their regression on the members, so it acts as
    further anomalies F along the eigenvectors of the `Spectrum`. With its eigenvalues λ and innovations
    u, G = F diag(λ / (1 + λ)) Fᵀ and g = F (u / (1 + λ)), the Gaussian log evidence grows by

        ½ (s² gᵀ (I + s² G)⁻¹ g − log det(I + s² G))
    """
    n, d = members.shape
    moments = moments_of_equal(members)
    # Nothing would take back the spread of a component that the sensors hardly see.
    root = np.zeros((2 * d, d))
    for k in range(d):
        variance = 0.0
        for j in range(k + 1):
            root[j, k] = moments.root[j, k] * squares[k] / math.sqrt(2)
            variance += root[j, k] * root[j, k]
        root[d + k, k] = math.sqrt(variance)
    along = product(eigenvectors, standardised(members, moments))
    effects = row_products(standardised(root, Moments(np.zeros(d), moments.root)), along)
    pulls = np.zeros(2 * d)  # g
    for j, eigenvalue in enumerate(eigenvalues):
        for k in range(2 * d):
            effect = effects[k, j] / math.sqrt(n - 1)
            pulls[k] += effect * innovations[j] / (1 + eigenvalue)
            effects[k, j] = effect * math.sqrt(eigenvalue / (1 + eigenvalue))

    likeliest = _SIZES[0]
    largest = -np.inf
    for size in _SIZES:
        system = row_products(effects, effects)  # I / s² + G, once the diagonal is added
        for k in range(2 * d):
            system[k, k] += 1 / (size * size)
        cholesky(system)
        solution = pulls.copy()
        cholesky_solve(system, solution)
        gain = -math.log(size)
        for k in range(2 * d):
            gain += 0.5 * pulls[k] * solution[k] - math.log(size * system[k, k])
        if gain > largest:
            likeliest = size
            largest = gain
    return root, likeliest, largest
