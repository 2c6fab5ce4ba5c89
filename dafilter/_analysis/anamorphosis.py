"""Components with several members exactly on a bound, such as rain that is zero.

Any update would smear that point mass out, and a logarithm would throw it far from the other members.
So such a component is updated as the normal scores of its ranks, a Gaussian anamorphosis (Bertino
and others 2003), and each score within the point mass's range maps back onto the bound.
"""

import numpy as np

from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._support.arguments import Array, Indices


class Anamorphosis:
    """The map between these `columns` of the members and their normal `scores` (N, columns).

    Equal values are ranked by `ties`, which are random.
    """

    def __init__(self, members: Array, columns: Indices, ties: Array) -> None:
        from scipy.special import ndtri  # slow to import

        n = len(members)
        values = members[:, columns]
        order = np.lexsort((np.broadcast_to(ties, values.shape), values), axis=0)
        self.columns = columns
        self.scores = np.empty(values.shape)
        self._knots = np.asarray(ndtri((np.arange(n) + 0.5) / n))
        self._values = np.ascontiguousarray(np.take_along_axis(values, order, axis=0).T)
        np.put_along_axis(self.scores, order, self._knots[:, None], axis=0)

    def backward(self, scores: Array) -> Array:
        """The values that these normal scores stand for."""
        return _quantiles(np.ascontiguousarray(scores), self._knots, self._values)


def with_weighted_marginal(updated: Array, forecast: Array, weights: Array) -> Array:
    """One component's values in their order, but as quantiles of its weighted forecast.

    An update of the scores keeps the forecast's long tail, even where the observation rules it
    out. This is the marginal adjustment of Anderson (2020).
    """
    n = len(updated)
    order = np.argsort(forecast)
    levels = np.cumsum(weights[order]) - weights[order] / 2
    result = np.empty(n)
    result[np.argsort(updated, kind="stable")] = np.interp(
        (np.arange(n) + 0.5) / n, levels, forecast[order]
    )
    return result


@jit
def _quantiles(scores: Array, knots: Array, values: Array) -> Array:
    """Map each column of scores through the points (knots, its row of rising values)."""
    result = np.empty_like(scores)
    for k in range(len(values)):
        row = values[k]
        for i in range(len(scores)):
            score = scores[i, k]
            if knots[0] < score < knots[len(knots) - 1]:
                result[i, k] = _interpolated(score, knots, row)
            else:
                result[i, k] = _extrapolated(score, knots, row)
    return result


@jit_in_place
def _interpolated(score: float, knots: Array, values: Array) -> float:
    """Linear between two knots, but with a step halfway at the edge of a point mass."""
    n = len(knots)
    low = 0
    high = n - 1
    while high - low > 1:
        middle = (low + high) // 2
        if knots[middle] <= score:
            low = middle
        else:
            high = middle
    share = (score - knots[low]) / (knots[high] - knots[low])
    leaves_lower_mass = low > 0 and values[low] == values[0]
    enters_upper_mass = high < n - 1 and values[high] == values[n - 1]
    if leaves_lower_mass or enters_upper_mass:
        share = 1.0 if share > 0.5 else 0.0
    if share == 1:  # the sum below could miss the bound by rounding
        return values[high]
    return values[low] + share * (values[high] - values[low])


@jit_in_place
def _extrapolated(score: float, knots: Array, values: Array) -> float:
    """Linear with the slope of the outer quarter of the members, but flat beyond a point mass."""
    n = len(knots)
    quarter = (n + 3) // 4
    if score <= knots[0]:
        end = 0
        inwards = 1
    else:
        end = n - 1
        inwards = -1
    inner = end + inwards * quarter
    slope = (values[end] - values[inner]) / (knots[end] - knots[inner])
    if values[end] == values[end + inwards]:
        slope = 0.0
    return values[end] + slope * (score - knots[end])
