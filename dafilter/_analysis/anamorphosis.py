"""Components with several members exactly on a bound, such as rain that is zero.

Any update would smear that mass out, and a logarithm would throw it far from the other members.
So such a component is updated as the normal scores of its ranks, a Gaussian anamorphosis (Bertino
and others 2003), and each score within the mass's range maps back onto the bound.
"""

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._support.arguments import Array, Indices


class Anamorphosis:
    """For these `columns` of the members. `scores` (N, columns) are the members' own.

    Equal values are ranked by `ties`, which are random.
    """

    def __init__(self, members: Array, columns: Indices, ties: Array) -> None:
        from scipy.special import ndtri  # slow to import

        values, n = members[:, columns], len(members)
        order = np.lexsort((np.broadcast_to(ties, values.shape), values), axis=0)
        self.columns, self.scores = columns, np.empty(values.shape)
        self._knots = np.asarray(ndtri((np.arange(n) + 0.5) / n))
        self._values = np.ascontiguousarray(np.take_along_axis(values, order, axis=0).T)
        np.put_along_axis(self.scores, order, self._knots[:, None], axis=0)

    def backward(self, scores: Array) -> Array:
        return _quantiles(np.ascontiguousarray(scores), self._knots, self._values)


def with_weighted_marginal(updated: Array, forecast: Array, weights: Array) -> Array:
    """One component's values in their order, but as quantiles of its weighted forecast.

    An update of the scores keeps the forecast's long tail, even where the observation rules it
    out. This is the marginal adjustment of Anderson (2020).
    """
    order, n = np.argsort(forecast), len(updated)
    levels = np.cumsum(weights[order]) - weights[order] / 2
    result = np.empty(n)
    result[np.argsort(updated, kind="stable")] = np.interp(
        (np.arange(n) + 0.5) / n, levels, forecast[order]
    )
    return result


@jit
def _quantiles(scores: Array, knots: Array, values: Array) -> Array:
    """Linear between the members and beyond them, but with a step at the edge of a mass."""
    result, n = np.empty_like(scores), len(knots)
    for k in range(len(values)):
        row = values[k]
        for i in range(len(scores)):
            score, low, high = scores[i, k], 0, n - 1
            if not knots[0] < score < knots[n - 1]:
                end, inner = (
                    (0, (n + 3) // 4) if score <= knots[0] else (n - 1, n - 1 - (n + 3) // 4)
                )
                slope = (row[end] - row[inner]) / (knots[end] - knots[inner])
                is_mass = row[end] == row[abs(end - 1)]
                result[i, k] = row[end] + (0.0 if is_mass else slope) * (score - knots[end])
                continue
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if knots[middle] <= score else (low, middle)
            share = (score - knots[low]) / (knots[high] - knots[low])
            if (low > 0 and row[low] == row[0]) or (high < n - 1 and row[high] == row[n - 1]):
                share = 1.0 if share > 0.5 else 0.0
            result[i, k] = row[high] if share == 1 else row[low] + share * (row[high] - row[low])
    return result
