"""Withhold the update from a component, as far as its tie to the sensors is no more than chance."""

import numpy as np

from dafilter._numerics.anomalies import inflated, rejuvenate
from dafilter._numerics.weights import moments
from dafilter._support.arguments import Array, Indices
from dafilter._tuning import constants
from dafilter._tuning.ties import Ties
from dafilter.kme._frame import whitened


class Withholding:
    """It keeps the forecast of the components concerned, since an update may overwrite that.

    Attributes:
        columns: the components that take less than their whole update, or whose spread has a ceiling.
    """

    def __init__(self, forecast: Array, ties: Ties) -> None:
        self.columns = np.flatnonzero((ties.shares < 1) | (ties.ceilings < np.inf))
        self._forecast = forecast.take(self.columns, axis=1)
        self._shares = ties.shares[self.columns]
        self._ceilings = ties.ceilings[self.columns]
        self._is_kept = (self._shares == 0) & ties.is_static[self.columns]

    def finished(self, members: Array, may_mix: bool, rng: np.random.Generator) -> Array:
        """Withhold, and then rejuvenate, in place. The members must still be in the forecast's rows."""
        forecast = self._forecast
        equal = np.full(len(members), 1 / len(members))
        values = forecast + self._shares * (members.take(self.columns, axis=1) - forecast)
        largest = np.maximum(self._ceilings, moments(forecast, equal)[1])
        factors = np.minimum(largest / np.maximum(moments(values, equal)[1], 1e-100), 1.0)
        members[:, self.columns] = inflated(values, equal, factors)
        if not may_mix:
            return members
        rejuvenate(members, False, constants.TUNING.rejuvenation, rng)
        kept = self.columns[self._is_kept]
        if len(kept):
            # Rejuvenation would make a constant's prior normal, so it gets its values back, by rank.
            ranks = _less_correlated(members, kept).argsort(axis=0).argsort(axis=0)
            members[:, kept] = np.take_along_axis(
                np.sort(forecast[:, self._is_kept], axis=0), ranks, 0
            )
        return members


def _less_correlated(members: Array, kept: Indices) -> Array:
    """These columns, less the share 1 / persistence of their regression on the others.

    A chance correlation with a small state can last so long that it would pass for a tie. One that the
    model keeps making does come through. A large state forgets such correlations by itself.
    """
    values = members[:, kept]
    if members.shape[1] - len(kept) >= len(members) / 2:
        return values
    others = whitened(np.delete(members, kept, axis=1)).points
    fitted = others @ (others.T @ values) / (len(members) - 1)
    return np.asarray(values - fitted / constants.TUNING.persistence)
