"""Which components are corrected together, and which ones each correction looks at."""

from typing import NamedTuple

import numpy as np

from dafilter._state.fields import fields_of, is_spatial
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import InputError

_MOST_SEEN = 20  # components without positions, beyond which each looks only at itself
_MOST_APART = 100
_NEIGHBOURS = 4


class Stencil(NamedTuple):
    """One regression serves all its cells.

    Attributes:
        targets: (cells, outputs), the components that are corrected.
        sources: (cells, inputs), those that are looked at.
    """

    targets: Indices
    sources: Indices
    target_names: list[str]
    source_names: list[str]


def stencils_of(layout: Layout, is_masked: Mask, with_outputs: bool) -> list[Stencil]:
    """Counts are not corrected, since a part of one means nothing to a model."""
    last = layout.observable if with_outputs else layout.own
    own = np.flatnonzero(~is_masked[: layout.own]).tolist()
    outputs = list(range(layout.own, last))
    if is_spatial(layout):
        stencils = _of_fields(layout, is_masked)
    elif len(own) <= _MOST_SEEN:
        stencils = [_at_once(layout, np.setdiff1d(own + outputs, layout.whole).tolist(), own)]
    elif len(own) <= _MOST_APART:
        stencils = [_at_once(layout, [k], [k]) for k in own]
    else:
        raise InputError(
            f"A correction of {len(own)} components must be shared between cells. Give "
            f"{layout.owner} `positions` or a `grid`."
        )
    stencils = [x for x in stencils if x.targets.size]
    stencils = [x for x in stencils if not np.isin(x.targets, layout.whole).any()]
    if not stencils:
        raise InputError(
            f"{layout.owner} has nothing that a correction could change, since whole numbers are not "
            "corrected. Leave the correction out, and estimate a parameter instead."
        )
    return stencils


def _at_once(layout: Layout, targets: list[int], sources: list[int]) -> Stencil:
    names = [[layout.label(k) for k in components] for components in (targets, sources)]
    return Stencil(np.array([targets], np.intp), np.array([sources], np.intp), *names)


def _of_fields(layout: Layout, is_masked: Mask) -> list[Stencil]:
    """A cell sees itself, its neighbours, and the nearest cell of each other field."""
    fields = {name: x for name, x in fields_of(layout).items() if not is_masked[x].all()}
    shapes = {field.name: field.sizes for field in layout.grid.fields} if layout.grid else {}
    stencils = []
    for name, cells in fields.items():
        sources = {name: cells}
        sizes = shapes.get(name, {"": len(cells)})
        for where, others in _neighbours(layout, cells, sizes, is_masked).items():
            sources[f"{name} {where}"] = np.where(is_masked[others], cells, others)
        for other, of_other in fields.items():
            if other != name:
                sources[other] = _nearest(layout, of_other[~is_masked[of_other]], cells, 1)[:, 0]
        table = np.column_stack(list(sources.values()))[~is_masked[cells]]
        stencils.append(Stencil(table[:, :1], table, [name], list(sources)))
    return stencils


def _neighbours(
    layout: Layout, cells: Indices, sizes: dict[str, int], is_masked: Mask
) -> dict[str, Indices]:
    """At an edge that does not wrap round, a cell stands in for the neighbour that it lacks."""
    assert layout.space is not None
    shape = tuple(sizes.values())
    positions = layout.space.positions[cells]
    periods = layout.space.period
    if len(shape) == 1 and positions.shape[1] > 1:  # a mesh, whose order means nothing
        nearest = _nearest(layout, cells[~is_masked[cells]], cells, 1 + _NEIGHBOURS)
        return {f"at neighbour {k}": nearest[:, k] for k in range(1, nearest.shape[1])}
    order = np.arange(len(cells))
    if len(shape) == 1:
        order = np.argsort(positions[:, 0], kind="stable")
    table = cells[order].reshape(shape)
    found = {}
    for axis, (dimension, length) in enumerate(sizes.items()):
        wraps = periods is not None and len(periods) == len(shape) and periods[axis] > 0
        for step in (-2, -1, 1, 2) if len(shape) == 1 else (-1, 1):
            moved = table.take(np.arange(length) + step, axis, mode="wrap" if wraps else "clip")
            along = f" along {dimension}" if len(shape) > 1 else ""
            found[f"at {step:+d}{along}"] = moved.ravel()[np.argsort(order)]
    return found


def _nearest(layout: Layout, among: Indices, cells: Indices, count: int) -> Indices:
    """(cells, count)"""
    from scipy.spatial import KDTree  # slow to import

    ranks = np.arange(1, min(count, len(among)) + 1)
    return among[KDTree(_points(layout, among)).query(_points(layout, cells), ranks)[1]]


def _points(layout: Layout, cells: Indices) -> Array:
    """A field without levels lies at the level 0."""
    assert layout.space is not None
    return np.nan_to_num(layout.space.positions[cells])
