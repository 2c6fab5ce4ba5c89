"""The settings of a flow as compiled code takes them, and the choices left to the ensemble."""

from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._support.arguments import Array

_MOST_PAIRS = 2000
_FEWEST_MEMBERS_PER_MOMENT = 2.5


class Scheme(NamedTuple):
    """A 0 for the bandwidth, the regularisation or the steps leaves it to the ensemble."""

    kernel: int
    bandwidth: float
    regularisation: float
    steps: int
    whiten: bool  # the kernel sees coordinates in which the ensemble's covariance is I
    identity_metric: bool  # C = I in the coordinates that the kernel sees
    kernel_penalty: bool  # εK in place of εI
    kalman: bool  # the baseline includes the Kalman-Bucy velocity
    may_anchor: bool
    longest_step: float = 0.05
    fades: bool = False  # the kernel correction fades once the likelihood outweighs the prior


class Anchor(NamedTuple):
    """The weighted prior members that the flow is pulled towards, at the rate `gain`."""

    points: Array
    weights: Array
    gain: float


@jit
def default_bandwidth(points: Array) -> float:
    """Four times the median distance between members, as in the authors' later code."""
    n, d = points.shape
    offsets = min(n // 2, max(1, _MOST_PAIRS // n))
    distances, mean = np.zeros(offsets * n), 0.0
    for offset in range(offsets):
        for i in range(n):
            # All pairs if they are few. Else scattered ones, since members may come sorted.
            gap = offset if offsets == n // 2 else ((offset * n + i) * 2654435761 >> 7) % (n - 1)
            other = (i + 1 + gap) % n
            for k in range(d):
                distances[offset * n + i] += (points[i, k] - points[other, k]) ** 2
            mean += distances[offset * n + i] / len(distances)
    low, high = 1e-3 * mean, 2 * mean  # the floor holds when most members are duplicates
    for _ in range(16):
        middle, below = np.sqrt(low * high), 0
        for distance in distances:
            below += distance < middle
        low, high = (middle, high) if 2 * below < len(distances) else (low, middle)
    return 4 * np.sqrt(high) if high > 0 else 1.0


@jit
def members_per_moment(members: int, rank: int) -> float:
    """How well the ensemble pins down its own mean and covariance."""
    return members / ((rank + 1) * (rank + 2) / 2)


@jit
def has_too_few_members(members: int, rank: int) -> bool:
    """For a plain flow to learn second moments."""
    return members_per_moment(members, rank) < _FEWEST_MEMBERS_PER_MOMENT


@jit
def relative_regularisation(members: int, rank: int, kalman: bool) -> float:
    """ε as a share of the trace of G.

    With few members the higher moments are noise. A correction to the Kalman flow can then be
    damped hard, but a plain flow must still fit the second moments.
    """
    per_moment = members_per_moment(members, rank)
    if kalman:
        return min(1.0, max(1e-7, (20 / per_moment) ** 10))
    return min(1e-5, max(1e-8, 1e-5 * (10 / per_moment) ** 3))
