"""Which vertical coordinate the observations meet, and which one the state is localised in."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dafilter._geometry.coordinates import axes_of
from dafilter._geometry.grid import Grid, from_dataset
from dafilter._geometry.space import Vertical, unit_vectors
from dafilter._offline.member import Member
from dafilter._offline.placing import level_of, placed
from dafilter._offline.template import template_of
from dafilter._series.observations import Observations, provenance_of
from dafilter._support.arguments import Array
from dafilter._support.axes import NAMED_LEVELS
from dafilter._support.errors import DafilterWarning, InputError
from dafilter._support.labels import plain
from dafilter._support.units import are_convertible
from dafilter.observations._columns import Cells, Gridded
from dafilter.observations._pairing import Levels, in_terms_of, levels_of, require_same_surface
from dafilter.observations._records import LEVEL_NUMBERS, SURFACE
from dafilter.observations._stencils import Stencil
from dafilter.observations._weights import surface_end, with_levels

_NUMBERED = Vertical(0, "level")


class Column:
    """The vertical coordinates of one field of a member.

    Attributes:
        own: its grid, with the levels that the file has.
        length: "depth" or "height", if the keys or the format give that.
        has_pressure: they give that.
    """

    def __init__(self, member: Member, name: str) -> None:
        self.member = member
        self.name = name
        self.own = grid_of_field(member, name, None)
        axes = axes_of(placed(member, [name]), [name])[name]
        height = level_of(member, name, axes, "height")
        self.length = None
        if height is not None:
            self.length = "depth" if np.nansum(height.values) < 0 else "height"
        self.has_pressure = level_of(member, name, axes, "pressure") is not None

    @property
    def usual(self) -> str | None:
        """The one to use if nothing else decides. That is None for the file's own."""
        is_in_pressure = self.own.vertical and are_convertible(self.own.vertical.units, "Pa")
        if self.has_pressure and (is_in_pressure or not self.length):
            return "pressure"
        return self.length

    def met_by(self, levels: Levels, bare: str | None) -> str | None:
        """`bare` is the one in which levels are that have neither a name nor units."""
        column, units, _ = levels.kind
        if units == SURFACE:
            return self.usual
        if self.is_named_by(levels):
            return None
        if are_convertible(levels.like, "m") or (column == "z" and not units):
            return self.length
        if are_convertible(levels.like, "Pa"):
            # In the sea, a pressure is turned into a depth.
            return "pressure" if self.has_pressure else "depth" if self.length == "depth" else None
        if not column and not units:
            return bare
        if self.usual and column and not units and not _counts_levels(column):
            raise InputError(
                f"Is {column} a height, a depth or a pressure? Give its column that name, or that of "
                "the model's levels."
            )
        return None

    def is_named_by(self, levels: Levels) -> bool:
        """Whether the levels are given in the file's own terms."""
        own = self.own.vertical
        column = levels.kind.column
        is_own = own is not None and column in plain([own.name]) and column not in NAMED_LEVELS
        return is_own or levels.kind.units == LEVEL_NUMBERS

    def grid(self, vertical: str | None) -> Grid:
        return self.own if vertical is None else grid_of_field(self.member, self.name, vertical)


def _counts_levels(column: str) -> bool:
    return column in ("k", "s", "sigma", "eta") or "lev" in column or "layer" in column


def grid_of_field(member: Member, name: str, vertical: str | None) -> Grid:
    return from_dataset(template_of(member, [name], vertical), [name])


def first_column(member: Member, names: Sequence[str]) -> Column | None:
    """Of the field that has the most cells, if it has levels."""
    column = Column(member, max(names, key=lambda name: member.variable(name).size))
    return column if column.own.vertical or column.usual else None


def vertical_for(
    column: Column | None, series: Sequence[Observations], half_widths: Iterable[Any]
) -> str | None:
    """The state's: "depth", "height" or "pressure"; or None for the levels that the files have."""
    if column is None or column.usual is None:
        return None
    own = column.own.vertical
    directions = {key for each in half_widths if isinstance(each, Mapping) for key in each}
    if own is not None and own.name in directions:
        return None
    for vertical in ("depth", "height", "pressure"):
        if vertical in directions and (
            column.has_pressure if vertical == "pressure" else column.length
        ):
            return vertical
    groups = [levels for each in series for levels in split(each, column.own)[1]]
    if any(column.is_named_by(levels) and levels.kind.column for levels in groups):
        return None
    view = column.member.view
    if own is None or view.is_named or view.coordinates.keys() - {"lon", "lat", "x", "y"}:
        return column.usual
    # A case that names no format may count on the file's own levels, if it can do with those.
    if are_convertible(own.units, "m") or are_convertible(own.units, "Pa"):
        return None
    if any(levels.kind.units != SURFACE and column.met_by(levels, None) for levels in groups):
        return column.usual
    if "vertical" in directions:
        warnings.warn(
            f"No observation has a height, a depth or a pressure, so the vertical half-width is in "
            f"terms of {own.name}. Give it under that name, or as `{column.usual}`.",
            DafilterWarning,
            stacklevel=2,
        )
    return None


def split(series: Observations, grid: Grid) -> tuple[Array, list[Levels]]:
    """The sensors' horizontal positions on this grid, and their levels."""
    positions = series.positions
    if positions is None:
        return np.zeros((0, 2)), []
    require_same_surface(provenance_of(series), grid)
    count = len(grid.position_axes) - (grid.vertical is not None)
    if positions.shape[1] == count:
        return positions, levels_of(series, positions, None)
    if positions.shape[1] != count + 1:
        raise InputError(f"Each sensor's position needs {len(grid.position_axes)} coordinate(s).")
    axis = count if grid.vertical is None else grid.vertical.axis
    return np.delete(positions, axis, axis=1), levels_of(series, positions, axis)


def wanted_on(grid: Grid, is_worked_out: bool, levels: Levels, places: Array) -> Array:
    """The levels in the grid's terms. `places` are their sensors' horizontal positions."""
    vertical = grid.vertical
    assert vertical is not None
    if levels.kind.units in (SURFACE, LEVEL_NUMBERS):
        return levels.values
    is_unsigned = levels.kind.points_down is None and levels.kind.column not in NAMED_LEVELS
    if is_worked_out and vertical.points_down and is_unsigned:
        # Nothing in the sea lies above it, so the sign of such a level does not matter.
        levels = levels._replace(values=abs(levels.values))
    return in_terms_of(vertical, vertical.name in grid.indices, levels, places[:, -1])


def at_levels(grid: Grid, found: Stencil, wanted: Array, units: str, is_sea: bool) -> Stencil:
    """From the columns `found` in the grid's one field to its cells. `units` are the file's."""
    vertical = grid.vertical
    assert vertical is not None
    cells = Gridded(grid, grid.fields[0], 0).cells(found.indices)
    if units == SURFACE:
        ends = (cells.starts[:-1], cells.starts[1:] - 1)[surface_end(cells, vertical)]
        return found._replace(indices=cells.components[ends[cells.numbers]] + cells.shifts)
    if units == LEVEL_NUMBERS:
        return with_levels(found, _numbered(cells), wanted, _NUMBERED)
    return with_levels(found, cells, wanted, vertical, is_whole=is_sea)


def _numbered(cells: Cells) -> Cells:
    """With levels that count from 1 in the stored order."""
    columns = np.repeat(np.arange(len(cells.starts) - 1), np.diff(cells.starts))
    order = np.lexsort((cells.components, columns))
    numbers = np.arange(len(columns)) - cells.starts[columns] + 1.0
    return cells._replace(levels=numbers, components=cells.components[order])


def places_in_state(
    column: Column | None, vertical: str | None, places: Array, groups: Sequence[Levels]
) -> Array:
    """The sensors' positions for localisation, with their levels in the state's `vertical`.

    Another quantity is converted in the first member's nearest column. Other sensors get NaN.
    """
    if column is None:
        return places
    state = column.grid(vertical)
    if state.vertical is None:
        return places
    field = state.fields[0]
    own = np.broadcast_to(field.axes[state.vertical.name], field.shape)
    result = np.full(len(places), np.nan)
    for levels in groups:
        near = places[levels.sensors]
        met = vertical if levels.kind.units == SURFACE else column.met_by(levels, vertical)
        grid = state if met == vertical else column.grid(met)
        wanted = wanted_on(grid, met is not None, levels, near)
        if met != vertical or levels.kind.units in (SURFACE, LEVEL_NUMBERS):
            stencil = at_levels(grid, _nearest(grid, near), wanted, levels.kind.units, False)
            converted = (own[np.unravel_index(stencil.indices, own.shape)] * stencil.weights).sum(0)
            wanted = np.where(np.isnan(wanted) & (levels.kind.units != SURFACE), np.nan, converted)
        result[levels.sensors] = wanted
    return np.insert(places, state.vertical.axis, result, axis=1)


def _nearest(grid: Grid, places: Array) -> Stencil:
    from scipy.spatial import KDTree  # slow to import

    field = grid.fields[0]
    axes = np.broadcast_arrays(*grid.horizontal_axes(field))
    points = np.column_stack([axis.ravel() for axis in axes])
    known = np.flatnonzero(~np.isnan(points).any(axis=1))
    embedded: Any = unit_vectors if grid.on_earth else np.asarray
    nearest = known[KDTree(embedded(points[known])).query(embedded(np.nan_to_num(places)))[1]]
    firsts: Any = np.ravel_multi_index(np.unravel_index(nearest, axes[0].shape), field.shape)
    return Stencil(firsts[None], np.ones((1, len(places))), np.zeros(len(places), bool))
