"""Withhold the update from a component, as far as its tie to the sensors is no more than chance."""

import numpy as np

from dafilter._numerics.anomalies import rejuvenate
from dafilter._support.arguments import Array, Indices
from dafilter._tuning import constants
from dafilter._tuning.ties import Ties
from dafilter.kme._frame import whitened


class Withholding:
    """It keeps the forecast of the components concerned, since an update may overwrite that.

    Attributes:
        columns: the components that take less than their whole update.
    """

    def __init__(self, forecast: Array, ties: Ties) -> None:
        (self.columns,) = (ties.shares < 1).nonzero()
        self._forecast = forecast.take(self.columns, axis=1)
        self._shares = ties.shares[self.columns]
        self._is_kept = (self._shares == 0) & ties.is_static[self.columns]

    def withhold(self, members: Array) -> None:
        """In place. The members must still be in the forecast's rows."""
        increments = members.take(self.columns, axis=1) - self._forecast
        members[:, self.columns] = self._forecast + self._shares * increments

    def rejuvenate(self, members: Array, rng: np.random.Generator) -> None:
        """In place."""
        rejuvenate(members, False, constants.TUNING.rejuvenation, rng)
        kept = self.columns[self._is_kept]
        if len(kept):
            # Rejuvenation would make a constant's prior normal, so it gets its values back, by rank.
            ranks = _less_correlated(members, kept).argsort(axis=0).argsort(axis=0)
            values = np.sort(self._forecast[:, self._is_kept], axis=0)
            members[:, kept] = np.take_along_axis(values, ranks, 0)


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
