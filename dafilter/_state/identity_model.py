"""The description of fields that no model is run on."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from dafilter._core.model import ForecastModel
from dafilter._geometry.grid import MEMBER_DIMENSIONS, grid_of
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array


class IdentityModel(ForecastModel):
    """Stands for the model that wrote these fields. Of an ensemble, the first member describes them."""

    def __init__(self, fields: Any, names: Sequence[str] | None = None) -> None:
        along = {name: 0 for name in MEMBER_DIMENSIONS if name in fields.dims}
        self.grid, self.names = fields.isel(along, drop=True), names
        super().__init__()

    def advance(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
        return members


def outline_of(model: ForecastModel) -> Layout:
    """For its names and axes. Fields at rest may be huge, so each of them gets a single component."""
    if isinstance(model, IdentityModel) and (grid := grid_of(model.grid, model.names)):
        model = copy.copy(model)
        model.grid = grid.part({name: slice(1) for field in grid.fields for name in field.sizes})  # type: ignore[assignment]
        model.size = len(grid.fields)
    return Layout(model)
