"""Cut fields into tiles. A tile holds whole columns, of all the fields that stand on the same ones."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dafilter._geometry.grid import Field, Grid
from dafilter._support.arguments import Indices

VALUES_IN_A_TILE = 5_000_000  # of all members together
_SURVEYED_COLUMNS, _SURVEYED_LEVELS = 10_000, 16


class Tile(NamedTuple):
    fields: tuple[int, ...]  # their places in the grid
    slices: dict[str, slice]  # of the dimensions that are cut

    def region(self, field: Field) -> tuple[slice, ...]:
        return tuple(self.slices.get(name, slice(0, size)) for name, size in field.sizes.items())

    def part_of(self, grid: Grid) -> Grid:
        return grid.part(self.slices, [grid.fields[k].name for k in self.fields])


def dimensions_across(grid: Grid, field: Field) -> tuple[str, ...]:
    axes = grid.horizontal_axes(field)
    return tuple(name for k, name in enumerate(field.sizes) if any(x.shape[k] > 1 for x in axes))


def tiles_of(
    grid: Grid, members: int, chunks: Sequence[Mapping[Any, Sequence[int]]] = ()
) -> list[Tile]:
    """As long as possible along the last dimensions. They keep within each field's `chunks`, if any."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for k, field in enumerate(grid.fields):
        groups.setdefault(tuple(sorted(dimensions_across(grid, field))), []).append(k)
    tiles = []
    for fields in groups.values():
        first, cuts = grid.fields[fields[0]], {}
        names = dimensions_across(grid, first)
        column = (
            members
            * sum(grid.counts[k] for k in fields)
            / math.prod(first.sizes[name] for name in names)
        )
        room = VALUES_IN_A_TILE / column
        for name in reversed(names):
            given = (chunks[fields[0]] if chunks else {}).get(name, [first.sizes[name]])
            longest, edges = max(min(int(room), max(given)), 1), [0]
            for length in given:
                pieces = -(-length // longest)
                edges += [edges[-1] + length * (k + 1) // pieces for k in range(pieces)]
            cuts[name], room = [slice(*ends) for ends in itertools.pairwise(edges)], room / longest
        for slices in itertools.product(*(cuts[name] for name in names)):
            tiles.append(Tile(tuple(fields), dict(zip(names, slices, strict=True))))
    return tiles


class Cells:
    """Some components of the state, which rise. It finds those of any block of a field."""

    def __init__(self, grid: Grid, components: Indices) -> None:
        self.grid, self.components = grid, components
        self._firsts = np.cumsum([0, *grid.counts])

    def within(self, number: int, region: Sequence[slice]) -> tuple[Indices, tuple[Indices, ...]]:
        """Their places among these, and their indices in the block."""
        return within(self.components, self._firsts[number], self.grid.fields[number].shape, region)

    @property
    def fields(self) -> Indices:
        return np.searchsorted(self._firsts, self.components, "right") - 1

    def positions(self) -> Any:
        """(count, axes)"""
        result = np.full((len(self.components), len(self.grid.position_axes)), np.nan)
        for number, field in enumerate(self.grid.fields):
            places, indices = self.within(number, [slice(0, size) for size in field.shape])
            for k, axis in enumerate(self.grid.position_axes):
                result[places, k] = np.broadcast_to(field.axes.get(axis, np.nan), field.shape)[
                    indices
                ]
        return result


def within(
    cells: Indices, first: int, shape: Sequence[int], region: Sequence[slice]
) -> tuple[Indices, tuple[Indices, ...]]:
    """Which of the rising `cells` lie in a region of the field that starts at `first`, and where."""
    # Each level is searched apart, or else every tile would go through nearly all cells.
    cut = next((k for k, own in enumerate(region) if own.stop - own.start < shape[k]), 0)
    corners = np.ravel_multi_index([(own.start, own.stop - 1) for own in region[cut:]], shape[cut:])
    levels = first + np.arange(0, math.prod(shape), math.prod(shape[cut:]))
    starts, stops = np.searchsorted(cells, np.add.outer(corners + np.arange(2), levels))
    counts = stops - starts
    near = np.arange(counts.sum()) + np.repeat(stops - counts.cumsum(), counts)
    pairs = list(zip(np.unravel_index(cells[near] - first, shape), region, strict=True))
    is_in = np.all([(k >= own.start) & (k < own.stop) for k, own in pairs], axis=0)
    return near[is_in], tuple(k[is_in] - own.start for k, own in pairs)


def survey_of(grid: Grid) -> tuple[Grid, Indices]:
    """A sample of the grid in which every distance occurs, and its components. All of a small one."""
    chosen: dict[str, Indices] = {}
    for field in grid.fields:
        across = sorted(dimensions_across(grid, field), key=field.sizes.__getitem__)
        room = float(_SURVEYED_COLUMNS)
        for left, name in zip(range(len(across), 0, -1), across, strict=True):
            chosen.setdefault(name, _scattered(field.sizes[name], round(room ** (1 / left))))
            room /= len(chosen[name])
        for name, size in field.sizes.items():
            chosen.setdefault(name, _scattered(size, _SURVEYED_LEVELS))
    parts = [
        first
        + np.ravel_multi_index(np.ix_(*(chosen[name] for name in field.sizes)), field.shape).ravel()
        for field, first in zip(grid.fields, np.cumsum([0, *grid.counts]), strict=False)
    ]
    return grid.part(chosen), np.concatenate(parts)


def _scattered(size: int, count: int) -> Indices:
    """About `count` indices, in clusters whose gaps grow."""
    if size <= count:
        return np.arange(size)
    clusters = max(count // 8, 1)
    steps = np.append(0, np.maximum(np.geomspace(1, size / clusters, 8)[:-1], np.arange(1, 8)))
    return np.unique(
        (np.arange(clusters)[:, None] * size / clusters + steps).astype(np.intp).clip(max=size - 1)
    )


def slabs_of(
    shape: Sequence[int], chunks: Sequence[int] | None = None, whole: Sequence[int] = ()
) -> Iterator[tuple[slice, ...]]:
    """Blocks of a few million values, in whole `chunks`. They span the axes `whole` if they can."""
    lengths = list(chunks or [1] * len(shape))
    for k in sorted(range(len(shape)), key=lambda k: (k in whole, k), reverse=True):
        lengths[k] *= max(
            min(VALUES_IN_A_TILE // math.prod(lengths), -(-shape[k] // lengths[k])), 1
        )
    cuts = (
        [slice(k, min(k + step, n)) for k in range(0, n, step)]
        for n, step in zip(shape, lengths, strict=True)
    )
    return itertools.product(*cuts)
