"""An ensemble in a Dataset, cut into tiles: in memory, or as Dask's tasks."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._geometry.grid import Field, from_dataset
from dafilter._numerics.threads import without_threads
from dafilter._offline.agreement import lookalikes, warn_of_repeats
from dafilter._offline.analysis import Plan, model_of
from dafilter._offline.dataset_checks import check_agreement, check_source
from dafilter._offline.decoding import with_plain_numbers
from dafilter._offline.member import masked_cells
from dafilter._offline.members import InDataset
from dafilter._offline.placing import placed
from dafilter._offline.tile_update import ABSENT, TileUpdate, checked_totals
from dafilter._offline.tiling import Cells, Tile, dimensions_across, tiles_of
from dafilter._support.arguments import Array
from dafilter._support.capacity import require_memory
from dafilter._support.errors import DafilterWarning, InputError

if TYPE_CHECKING:
    import xarray as xr

_TILES_AT_ONCE = 32  # whose summaries are held
_LARGEST_STRIP = 1e9  # bytes
_BYTES_FOR_A_MEMBER = 200  # at least, however small it is


class Fields:
    """A Dataset as a `Source`.

    Attributes:
        arrays: its fields, with the members first.
        masks: the cells that only the format has masked, by field.
        unmasked: the fields as they were given, with all their records.
    """

    def __init__(
        self, members: InDataset, vertical: str | None, description: Mapping[str, Any]
    ) -> None:
        ensemble, along, names, view, self.labels = members
        self._record = view.select
        check_source(ensemble, along, names)
        self.gaps = [_gap_of(ensemble.variables[name]) for name in names]
        ensemble = with_plain_numbers(ensemble, along, names)
        check_agreement(ensemble, along, names, self.labels)
        self.masks = _masks_of(members)
        self.unmasked = {name: ensemble.variables[name] for name in names}
        if self.masks:
            masked = {name: self.unmasked[name].where(~x) for name, x in self.masks.items()}
            ensemble = ensemble.assign(masked)
        analysed = ensemble.isel(view.select)
        self.arrays = [analysed.variables[name].transpose(along, ...) for name in names]
        with members._replace(ensemble=ensemble).opened(0) as first:
            self.model = model_of(placed(first, names, vertical), names, description)
        self.grid = from_dataset(self.model.grid, names).with_surface()  # type: ignore[arg-type]
        self.totals = checked_totals(view.totals_in(ensemble), view.totals, self.grid)
        self.kinds = [x.dtype if x.dtype.kind == "f" else np.dtype(float) for x in self.arrays]
        self.is_lazy = any(x.chunks for x in self.arrays)
        self._tiles = tiles_of(self.grid, len(self.labels), [x.chunksizes for x in self.arrays])
        self._blocks = self._cut() if self.is_lazy else None

    def whole(self, name: str, analysed: xr.Variable) -> xr.Variable:
        """The field with all that was left out of its analysis."""
        given = self.unmasked[name]
        if name in self.masks:
            analysed = analysed.where(~self.masks[name], given)
        for dimension in self._record.keys() & set(given.dims):
            is_analysed = np.arange(given.sizes[dimension]) == self._record[dimension]
            analysed = analysed.where(type(given)(dimension, is_analysed), given)
        return analysed

    def values_at(self, cells: Cells) -> Any:
        """(N, cells). Dask reads all the tiles that hold any in one computation."""
        values = np.empty((len(self.labels), len(cells.components)), np.result_type(*self.kinds))
        places = []
        tasks = []
        for number, tile in enumerate(self._tiles):
            for slot, k in enumerate(tile.fields):
                columns, indices = cells.within(k, tile.region(self.grid.fields[k]))
                if not len(columns):
                    continue
                if self._blocks is None:
                    values[:, columns] = self._block(tile, k)[:, *indices]
                else:
                    block = self._blocks[number][slot]
                    places.append(columns)
                    tasks.append(_dask().delayed(_picked)(block, np.array(indices)))
        if tasks:
            for columns, picked in zip(places, _dask().compute(*tasks), strict=True):
                values[:, columns] = picked
        warn_of_repeats(self._checksums_of_lookalikes(values), self.labels)
        return values

    def _checksums_of_lookalikes(self, values: Any) -> dict[int, bytes]:
        """Only members that agree with another in these values are read whole."""
        if self.is_lazy and all(row.tobytes() == values[0].tobytes() for row in values):
            return {}  # the values tell nothing, and reading all is dear
        return {k: hashlib.sha256(self.member(k).data).digest() for k in lookalikes(values)}

    def member(self, number: int) -> Array:
        return np.concatenate([x[number].values.ravel() for x in self.arrays], dtype=np.float64)

    def at_once(self, plan: Plan) -> tuple[list[Any], Iterator[tuple[Tile, Any]]]:
        """The analysed fields, which are filled in as one goes through the tiles' summaries."""
        results = [np.empty(x.shape, kind) for x, kind in zip(self.arrays, self.kinds, strict=True)]

        def summaries() -> Iterator[tuple[Tile, Any]]:
            for tile in self._tiles:
                done = plan.update_of(tile)(*(self._block(tile, k) for k in tile.fields))
                for k, values in zip(tile.fields, done.members, strict=True):
                    results[k][:, *tile.region(self.grid.fields[k])] = values
                yield tile, done.summaries

        return results, summaries()

    def lazily(self, plan: Plan) -> tuple[list[Any], Iterator[tuple[Tile, Any]]]:
        """The analysed fields as Dask's arrays, and the tiles' summaries.

        Going through the summaries computes the tiles for those alone.
        """
        import dask.array

        assert self._blocks is not None
        tasks = []
        for tile, blocks in zip(self._tiles, self._blocks, strict=True):
            update = dask.delayed(_Opaque(plan.update_of(tile)), traverse=False)
            tasks.append(dask.delayed(_updated)(update, *blocks))
        results = []
        for k, field in enumerate(self.grid.fields):
            pieces = np.empty([len(spans) for spans in self._chunks(k)], object)
            for place, tile, task in self._placed(k, tasks):
                shape = len(self.labels), *(span.stop - span.start for span in tile.region(field))
                members = task[0][tile.fields.index(k)]
                pieces[place] = dask.array.from_delayed(members, shape, self.kinds[k])
            results.append(dask.array.block(pieces.tolist()))

        def summaries() -> Iterator[tuple[Tile, Any]]:
            for first in range(0, len(tasks), _TILES_AT_ONCE):
                batch = slice(first, first + _TILES_AT_ONCE)
                computed = dask.compute(*(task[1] for task in tasks[batch]))
                yield from zip(self._tiles[batch], computed, strict=True)

        return results, summaries()

    def _block(self, tile: Tile, number: int) -> Any:
        return self.arrays[number][:, *tile.region(self.grid.fields[number])].values

    def _chunks(self, number: int) -> list[list[tuple[int, int]]]:
        """For each of a field's dimensions, where its tiles start and stop."""
        regions = [
            tile.region(self.grid.fields[number]) for tile in self._tiles if number in tile.fields
        ]
        ends = [
            sorted({(span.start, span.stop) for span in along})
            for along in zip(*regions, strict=True)
        ]
        return [[(0, len(self.labels))], *ends]

    def _placed(
        self, number: int, items: Sequence[Any]
    ) -> Iterator[tuple[tuple[int, ...], Tile, Any]]:
        """Each of the field's tiles, after its place among the chunks, and with its item."""
        places = [
            {start: k for k, (start, _) in enumerate(spans)} for spans in self._chunks(number)[1:]
        ]
        for tile, item in zip(self._tiles, items, strict=True):
            if number in tile.fields:
                pairs = zip(places, tile.region(self.grid.fields[number]), strict=True)
                yield (0, *(known[span.start] for known, span in pairs)), tile, item

    def _cut(self) -> list[list[Any]]:
        """Each tile's blocks, not yet read."""
        blocks: list[list[Any]] = [[] for _ in self._tiles]
        for k, (field, array) in enumerate(zip(self.grid.fields, self.arrays, strict=True)):
            self._warn_of_large_chunks(field, array)
            lengths = [tuple(stop - start for start, stop in spans) for spans in self._chunks(k)]
            chunked = array.chunk(dict(zip(array.dims, lengths, strict=True)))
            pieces = chunked.data.to_delayed(optimize_graph=False)
            for place, _, tile_blocks in self._placed(k, blocks):
                tile_blocks.append(pieces[place])
        return blocks

    def _warn_of_large_chunks(self, field: Field, array: xr.Variable) -> None:
        """A tile needs every chunk that it touches, for all members and levels."""
        if not array.chunks:
            return
        across = dimensions_across(self.grid, field)
        share = math.prod(max(array.chunksizes[name]) / field.sizes[name] for name in across)
        if share * array.nbytes > _LARGEST_STRIP:
            warnings.warn(
                f"With its present chunks, {share * array.nbytes / 1e9:.1f} GB of {field.name} "
                "must be read for each tile. Open it with smaller ones, as in "
                f"chunks={{{(*across, 'lat')[0]!r}: 20}}.",
                DafilterWarning,
                stacklevel=5,
            )


def labels_of(ensemble: xr.Dataset, along: str) -> list[str]:
    count = ensemble.sizes[along]
    require_memory(_BYTES_FOR_A_MEMBER * count, "So many members", "Give fewer")
    if count < 2:
        raise InputError(f"The Dataset has {count} along {along}. Give at least 2 members.")
    return [f"Member {k}" for k in range(count)]


def _gap_of(variable: xr.Variable) -> float:
    """A NaN counts as a cell that a member lacks only if it stands for a fill value of its file."""
    described = {**variable.encoding, **variable.attrs}
    fills = [x for key in ("_FillValue", "missing_value") for x in np.ravel(described.get(key, []))]
    return np.nan if any(not isinstance(x, str) and x == x for x in fills) else ABSENT


def _masks_of(members: InDataset) -> dict[str, xr.Variable]:
    """For the fields that the format gives a mask: true where the first member is not computed."""
    masks = {}
    with members.opened(0) as first:
        for name in members.names:
            mask = first.mask(name)
            if mask is not None:
                is_masked = masked_cells(mask, mask.dims, [slice(None)] * mask.ndim)
                masks[name] = type(mask)(mask.dims, is_masked)
    return masks


class _Opaque:
    """Hides a `TileUpdate` from Dask, which would search a tuple for tasks."""

    def __init__(self, update: TileUpdate) -> None:
        self.update = update


def _dask() -> Any:
    import dask

    return dask


def _picked(block: Any, indices: Any) -> Any:
    return block[:, *indices]


def _updated(opaque: _Opaque, *blocks: Any) -> tuple[Any, ...]:
    with without_threads():  # Dask has its own
        return tuple(opaque.update(*blocks))
