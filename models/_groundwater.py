"""Steady flow through an aquifer whose conductivity is unknown."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.operator import ObservationOperator
from dafilter._forecasting.additive_noise import AdditiveNoiseModel
from dafilter._geometry.space import as_positions
from dafilter._support.arguments import Array, as_count
from dafilter._support.errors import InputError


class Groundwater(AdditiveNoiseModel):
    """The log-conductivity of a square aquifer, which never changes. `Heads` observes it.

    Args:
        cells: along each side. Positions count cells.
    """

    names = ("log_conductivity",)

    def __init__(self, *, cells: int = 32) -> None:
        super().__init__()
        self.cells = as_count(cells, "cells", least=2, most=1000)
        self.grid = {"y": np.arange(self.cells), "x": np.arange(self.cells)}

    def propagate(self, members: Array, t0: float, t1: float) -> Array:
        return members.copy()


class Heads(ObservationOperator):
    """Water levels in the wells of a `Groundwater` aquifer, by Darcy's law.

    The level is 1 at the western edge and 0 at the eastern. The others are tight, and rain of 1 on the
    whole square recharges it.

    Args:
        model: the aquifer.
        positions: (p, 2), the wells' cells as (y, x).
    """

    def __init__(self, model: Groundwater, positions: ArrayLike) -> None:
        if not isinstance(model, Groundwater):
            raise InputError("Heads observes the model `groundwater`. Choose another operator.")
        self._side, self.positions = model.cells, as_positions(positions)
        cells = np.rint(self.positions).astype(np.intp)
        if cells.shape[1] != 2 or cells.min() < 0 or cells.max() >= self._side:
            raise InputError(f"Give each well as [y, x], from 0 to {self._side - 1}.")
        self._wells = cells[:, 0] * self._side + cells[:, 1]

    def __call__(self, members: Array) -> Array:
        return np.array([self._levels(row)[self._wells] for row in members])

    def _levels(self, logarithms: Array) -> Array:
        from scipy.linalg import solveh_banded

        n = self._side
        resistance = np.exp(-logarithms.clip(-25, 25)).reshape(n, n) / 2  # of half a cell
        east, north = np.zeros((2, n, n))
        east[:, :-1] = 1 / (resistance[:, :-1] + resistance[:, 1:])
        north[:-1] = 1 / (resistance[:-1] + resistance[1:])
        total = east + north + np.roll(east, 1, axis=1) + np.roll(north, 1, axis=0)
        total[:, [0, -1]] += 1 / resistance[:, [0, -1]]
        inflow, bands = np.full((n, n), 1 / n**2), np.zeros((n + 1, n * n))
        inflow[:, 0] += 1 / resistance[:, 0]
        bands[0], bands[1], bands[n] = total.ravel(), -east.ravel(), -north.ravel()
        return solveh_banded(bands, inflow.ravel(), lower=True, check_finite=False)
