"""The components that are the same quantity at different places."""

import numpy as np

from dafilter._state.layout import Layout
from dafilter._support.arguments import Indices

_FEW = 8  # components, up to which distinct names are taken for distinct quantities


def is_spatial(layout: Layout) -> bool:
    """Whether the state is made of fields."""
    if layout.space is None or np.isnan(layout.space.positions[: layout.own]).all():
        return False
    return layout.grid is not None or layout.own > _FEW


def fields_of(layout: Layout) -> dict[str, Indices]:
    """Of a spatial state: each field's name → its components."""
    names = np.array((layout.names or ["x"] * layout.own)[: layout.own])
    if layout.grid is None and len(set(names)) == layout.own:  # they name the points of one field
        return {"x": np.arange(layout.own)}
    return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}
