"""A field as columns: where each one stands, and which cells it holds."""

import math
from typing import NamedTuple

import numpy as np

from dafilter._geometry.distances import grouped
from dafilter._geometry.grid import Field, Grid
from dafilter._geometry.space import Space, horizontal_of
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError
from dafilter.observations._stencils import Stencil, across, along_axes

_SHARED = (
    "Several values of the model lie at one position, so it is unclear which one is observed. If they "
    "are records in time, `select` one in [prior], or give the observations a `time`. If they are "
    "levels, name their depth or height in `coordinates` there. Otherwise use Linear with "
    "your own weights, or write a `format` that derives their mean."
)


class Cells(NamedTuple):
    """Column c has the rising `levels[starts[c]:starts[c + 1]]`, which are those of the `components`.

    The asked ones are the columns `numbers`, with `shifts` added to their components.
    """

    levels: Array
    starts: Indices
    components: Indices
    numbers: Indices
    shifts: Indices | int


def turned(points: Array) -> Array:
    """Longitudes may be counted from −180 or from 0."""
    return np.column_stack([points[:, 0] % 360 % 360, points[:, 1]])


class Listed:
    """From the position of each of these components."""

    def __init__(self, space: Space, components: Indices) -> None:
        components = components[
            ~np.isnan(horizontal_of(space, space.positions[components]).sum(axis=1))
        ]
        points, self._space = space.positions[components], space
        flat = turned(points) if space.radius else horizontal_of(space, points)
        levels = np.zeros(len(points)) if space.vertical is None else points[:, space.vertical.axis]
        order, starts = grouped([*flat.T, levels])
        if len(starts) - 1 <= len(points) / 2:  # a few repeats are a halo
            raise InputError(_SHARED)
        order = order[starts[:-1]]
        order = order[~np.isnan(levels[order])]
        starts = grouped(list(flat[order].T))[1]
        self._points, self._cells = (
            flat[order[starts[:-1]]],
            (levels[order], starts, components[order]),
        )

    def around(self, places: Array) -> Stencil:
        space, periods = self._space, np.zeros(places.shape[1])
        periods = periods if space.period is None else horizontal_of(space, space.period[None])[0]
        return across(self._points, places, periods, bool(space.radius))

    def cells(self, columns: Indices) -> Cells:
        return Cells(*self._cells, columns, 0)


class Gridded:
    """From a field's axes, so that a large one needs no table of its cells.

    A column's number is the index of its first cell in the field, which begins at `first` in the state.
    """

    def __init__(self, grid: Grid, field: Field, first: int) -> None:
        self._field, self._first, self._on_sphere = field, first, grid.on_earth is not None
        self._axes = grid.horizontal_axes(field)
        if self._on_sphere:
            self._axes[0] = self._axes[0] % 360 % 360
        self._across = np.broadcast_shapes(*(axis.shape for axis in self._axes))
        self._levels = (
            field.axes[grid.vertical.name] if grid.vertical else np.zeros([1] * len(field.shape))
        )
        self._down = self._offsets(
            [1 if used > 1 else n for n, used in zip(field.shape, self._across, strict=True)]
        )
        if math.prod(np.broadcast_shapes(self._across, self._levels.shape)) < math.prod(
            field.shape
        ):
            raise InputError(_SHARED)

    def around(self, places: Array) -> Stencil:
        axes, periods = self._axes, np.zeros(places.shape[1])
        if math.prod(axis.size for axis in axes) == math.prod(self._across):
            distinct = [np.unique(axis, return_index=True) for axis in axes]
            known = [(x[x == x], firsts[x == x]) for x, firsts in distinct]
            offsets = [
                self._offsets(axis.shape)[own] for axis, (_, own) in zip(axes, known, strict=True)
            ]
            return along_axes(offsets, [x for x, _ in known], places, periods, self._on_sphere)
        points = np.column_stack([np.broadcast_to(axis, self._across).ravel() for axis in axes])
        order, starts = grouped(list(points.T))
        if np.median(np.diff(starts)) > 1:  # a few repeats are a halo
            raise InputError(_SHARED)
        order = order[starts[:-1]]
        order = order[~np.isnan(points[order]).any(axis=1)]
        found = across(points[order], places, periods, self._on_sphere)
        return found._replace(indices=self._offsets(self._across)[order][found.indices])

    def cells(self, columns: Indices) -> Cells:
        is_alike = self._levels.size == len(self._down)
        distinct, numbers = np.unique(0 * columns if is_alike else columns, return_inverse=True)
        cells = distinct[:, None] + self._down
        levels = np.broadcast_to(self._levels, self._field.shape)[
            np.unravel_index(cells, self._field.shape)
        ]
        order = np.argsort(levels, axis=1, kind="stable")
        levels, cells = np.take_along_axis(levels, order, 1), np.take_along_axis(cells, order, 1)
        is_known = ~np.isnan(levels)
        is_known[:, 0] = True  # so that a column without levels reaches none
        starts, shifts = (
            np.append(0, is_known.sum(axis=1).cumsum()),
            self._first + is_alike * columns,
        )
        return Cells(
            levels[is_known], starts, cells[is_known], numbers.reshape(columns.shape), shifts
        )

    def _offsets(self, shape: tuple[int, ...] | list[int]) -> Indices:
        """Those of the cells in the field's corner of this shape."""
        return np.ravel(np.ravel_multi_index(np.indices(shape, sparse=True), self._field.shape))
