"""Keep the other members' digits when one predicts something absurd, such as 1e19.

Such a member gives the prior a practically infinite variance in its direction, and rounding then
wipes out the rest. Winsorised to a distance that is still practically infinite, it gives the same
Kalman update, and costs only half of the digits.
"""

import numpy as np

from dafilter._core.likelihood import Likelihood
from dafilter._numerics.compiled import jit_in_place
from dafilter._support.arguments import Array, Indices

_FAR = 1e7  # times the other members' scatter and the observation error


def winsorised(
    members: Array, predicted: Array, likelihood: Likelihood
) -> tuple[Array, Array, float] | None:
    """The members, their predictions and the change in the log evidence; None if none is absurd."""
    if not (likelihood.error.is_gaussian and may_have_runaway(predicted[None])):
        return None
    centre = np.median(predicted, axis=0)
    error = np.sqrt(likelihood.error.variance(centre))
    distances = abs(predicted - centre) / np.maximum(_scatter(predicted - centre), error)
    distances = distances.max(axis=1)
    absurd = np.flatnonzero(distances > 10 * _FAR)
    if not len(absurd):
        return None
    shares = _FAR / distances[absurd, None]
    members = _shrunk(members, absurd, shares)
    predicted = _shrunk(predicted, absurd, shares)
    return members, predicted, float(np.log(shares).sum())


@jit_in_place
def may_have_runaway(predictions: Array) -> bool:
    """A quick look for an outlier: is any |hᵢ − h₀| over _FAR times the least gap of h₀, h₁ and h₂?

    `predictions` are (cycles, N, p). Under four members, none can be told to be absurd.
    """
    cycles, n, p = predictions.shape
    for cycle in range(cycles if n >= 4 else 0):
        predicted = predictions[cycle]
        for k in range(p):
            a = predicted[0, k]
            b = predicted[1, k]
            c = predicted[2, k]
            limit = _FAR * min(abs(a - b), abs(b - c), abs(a - c))
            for i in range(1, n):
                if abs(predicted[i, k] - a) > limit:
                    return True
    return False


def _scatter(offsets: Array) -> Array:
    return np.asarray(np.median(abs(offsets), axis=0))


def _shrunk(rows: Array, absurd: Indices, shares: Array) -> Array:
    """Bring the absurd rows to these shares of their distance from the median.

    Their ordinary entries stay, since a local analysis elsewhere still needs them.
    """
    centre = np.median(rows, axis=0)
    offsets = rows[absurd] - centre
    ordinary = abs(np.delete(rows, absurd, axis=0) - centre).max(axis=0)
    sizes = np.maximum(abs(offsets) * shares, np.minimum(abs(offsets), 3 * ordinary))
    result = rows.copy()
    result[absurd] = centre + np.sign(offsets) * sizes
    return result
