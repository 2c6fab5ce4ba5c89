"""Cut fields into tiles. A tile holds whole columns, of all the fields that stand on the same ones."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dafilter._geometry.grid import Field, Grid
from dafilter._support.arguments import Indices

VALUES_IN_A_TILE = 5_000_000  # of all members together
_SURVEYED_COLUMNS = 10_000
_SURVEYED_LEVELS = 16


class Tile(NamedTuple):
    fields: tuple[int, ...]  # their places in the grid
    slices: dict[str, slice]  # of the dimensions that are cut

    def region(self, field: Field) -> tuple[slice, ...]:
        return tuple(self.slices.get(name, slice(0, size)) for name, size in field.sizes.items())

    def part_of(self, grid: Grid) -> Grid:
        return grid.part(self.slices, [grid.fields[k].name for k in self.fields])


def dimensions_across(grid: Grid, field: Field) -> tuple[str, ...]:
    """The field's horizontal dimensions."""
    axes = grid.horizontal_axes(field)
    return tuple(name for k, name in enumerate(field.sizes) if any(x.shape[k] > 1 for x in axes))


def tiles_of(
    grid: Grid, members: int, chunks: Sequence[Mapping[Any, Sequence[int]]] = ()
) -> list[Tile]:
    """Tiles that are as long as possible in the last dimensions, and keep within any `chunks`."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for k, field in enumerate(grid.fields):
        groups.setdefault(tuple(sorted(dimensions_across(grid, field))), []).append(k)
    tiles = []
    counts = grid.counts
    for fields in groups.values():
        first = grid.fields[fields[0]]
        names = dimensions_across(grid, first)
        chunk_lengths = chunks[fields[0]] if chunks else {}
        values = members * sum(counts[k] for k in fields)
        values_in_a_column = values / math.prod(first.sizes[name] for name in names)
        columns = VALUES_IN_A_TILE / values_in_a_column  # that the remaining dimensions may span
        cuts = {}
        for name in reversed(names):
            lengths = chunk_lengths.get(name, [first.sizes[name]])
            longest = max(min(int(columns), max(lengths)), 1)
            cuts[name] = _even_slices(lengths, longest)
            columns /= longest
        for slices in itertools.product(*(cuts[name] for name in names)):
            tiles.append(Tile(tuple(fields), dict(zip(names, slices, strict=True))))
    return tiles


def _even_slices(lengths: Sequence[int], longest: int) -> list[slice]:
    """Cut each of these consecutive chunks into nearly equal pieces of at most `longest`."""
    edges = [0]
    for length in lengths:
        start = edges[-1]
        pieces = -(-length // longest)
        edges += [start + length * (k + 1) // pieces for k in range(pieces)]
    return [slice(*ends) for ends in itertools.pairwise(edges)]


class Cells:
    """Some components of the state, in rising order, which can be found in any block of a field."""

    def __init__(self, grid: Grid, components: Indices) -> None:
        self.grid = grid
        self.components = components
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
                coordinate = np.broadcast_to(field.axes.get(axis, np.nan), field.shape)
                result[places, k] = coordinate[indices]
        return result


def within(
    cells: Indices, first: int, shape: Sequence[int], region: Sequence[slice]
) -> tuple[Indices, tuple[Indices, ...]]:
    """Which of the rising `cells` lie in a region of the field that starts at `first`, and where."""
    # Each level is searched apart, or else every tile would go through nearly all cells.
    cut = next((k for k, span in enumerate(region) if span.stop - span.start < shape[k]), 0)
    corners = np.ravel_multi_index(
        [(span.start, span.stop - 1) for span in region[cut:]], shape[cut:]
    )
    levels = first + np.arange(0, math.prod(shape), math.prod(shape[cut:]))
    starts, stops = np.searchsorted(cells, np.add.outer(corners + np.arange(2), levels))
    counts = stops - starts
    near = np.arange(counts.sum()) + np.repeat(stops - counts.cumsum(), counts)
    pairs = list(zip(np.unravel_index(cells[near] - first, shape), region, strict=True))
    is_in = np.all([(k >= span.start) & (k < span.stop) for k, span in pairs], axis=0)
    return near[is_in], tuple(k[is_in] - span.start for k, span in pairs)


def survey_of(grid: Grid) -> tuple[Grid, Indices]:
    """A sample of the grid in which every distance occurs, and its components. All of a small one."""
    chosen: dict[str, Indices] = {}
    for field in grid.fields:
        across = sorted(dimensions_across(grid, field), key=field.sizes.__getitem__)
        columns = float(_SURVEYED_COLUMNS)
        for remaining, name in zip(range(len(across), 0, -1), across, strict=True):
            chosen.setdefault(
                name, _scattered(field.sizes[name], round(columns ** (1 / remaining)))
            )
            columns /= len(chosen[name])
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
    indices = np.arange(clusters)[:, None] * size / clusters + steps
    return np.unique(indices.astype(np.intp).clip(max=size - 1))


def chunks_of(stored: Any) -> list[int]:
    """Of a variable in a file."""
    chunks = stored.encoding.get("preferred_chunks", {})
    return [min(chunks.get(name, 1), size) for name, size in stored.sizes.items()]


def slabs_of(
    shape: Sequence[int], chunks: Sequence[int] | None = None, whole: Sequence[int] = ()
) -> Iterator[tuple[slice, ...]]:
    """Blocks of a few million values, in whole `chunks`. They span the axes `whole` if they can."""
    lengths = list(chunks or [1] * len(shape))
    for k in sorted(range(len(shape)), key=lambda k: (k in whole, k), reverse=True):
        fitting = VALUES_IN_A_TILE // math.prod(lengths)
        needed = -(-shape[k] // lengths[k])
        lengths[k] *= max(min(fitting, needed), 1)
    cuts = (
        [slice(k, min(k + step, n)) for k in range(0, n, step)]
        for n, step in zip(shape, lengths, strict=True)
    )
    return itertools.product(*cuts)
