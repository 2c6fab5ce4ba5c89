"""The description of fields that no model is run on."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from dafilter._core.model import ForecastModel, is_stored
from dafilter._geometry.coordinates import MEMBER_DIMENSIONS
from dafilter._geometry.grid import grid_of
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array


class IdentityModel(ForecastModel):
    """Stands for the model that wrote these fields. Of an ensemble, the first member describes them."""

    _is_stored = True

    def __init__(self, fields: Any, names: Sequence[str] | None = None) -> None:
        first_member = {name: 0 for name in MEMBER_DIMENSIONS if name in fields.dims}
        self.grid = fields.isel(first_member, drop=True)
        self.names = names
        super().__init__()

    def advance(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
        return members


def outline_of(model: ForecastModel) -> Layout:
    """A layout for the names and the axes. Stored fields may be huge, so each gets one component."""
    if not is_stored(model):
        return Layout(model)
    grid = grid_of(model.grid, model.names)
    if grid is None:
        return Layout(model)
    first_cell = {dimension: slice(1) for field in grid.fields for dimension in field.sizes}
    outline = copy.copy(model)
    outline.grid = grid.part(first_cell)  # type: ignore[assignment]
    outline.size = len(grid.fields)
    return Layout(outline)
