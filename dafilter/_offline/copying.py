"""Copies of the members' files with the analysis in them, and files of their increments."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from dafilter._geometry.grid import Field, is_blank
from dafilter._offline.contents import checksum_of
from dafilter._offline.extents import Extents
from dafilter._offline.model_files import (
    forget_checksum,
    opened,
    opened_to_write,
    packed,
    unpacked,
)
from dafilter._offline.pieces import Piece
from dafilter._offline.tiling import Tile, chunks_of, slabs_of
from dafilter._storage.archive import make_durable, unwritable_as
from dafilter._support.arguments import Indices


def names_of_copies(paths: Sequence[Path]) -> list[Path]:
    """Members that lie in folders of their own keep those."""
    absolute = [Path(os.path.abspath(path)) for path in paths]
    root = os.path.commonpath([path.parent for path in absolute])
    return [path.relative_to(root) for path in absolute]


def name_of_increments(copy: Path) -> Path:
    return "increments" / (copy.with_suffix(".nc") if copy.suffix == ".zarr" else copy)


def tile_file(scratch: Path, tile: int, field: int) -> Path:
    """It holds the analysed block (N, ...), without a header."""
    return scratch / f"tile_{tile}_{field}"


class Places(NamedTuple):
    """Of the tiles that hold one field."""

    numbers: Indices
    starts: Indices  # (tiles, axes)
    stops: Indices
    cut: list[str]  # the dimensions along which it is cut


def places_of(tiles: Sequence[Tile], fields: Sequence[Field]) -> list[Places]:
    places = []
    for k, field in enumerate(fields):
        numbers = [number for number, tile in enumerate(tiles) if k in tile.fields]
        ends = [[(x.start, x.stop) for x in tiles[number].region(field)] for number in numbers]
        starts, stops = np.moveaxis(np.reshape(ends, (len(numbers), -1, 2)), 2, 0)
        places.append(Places(np.array(numbers), starts, stops, list(tiles[numbers[0]].slices)))
    return places


class Analysed(NamedTuple):
    """The analysed tiles, which lie in `scratch`. Paths start at `home`."""

    scratch: Path
    places: list[Places]  # by field
    fields: list[Field]
    kinds: list[Any]
    home: Path
    group: str | None
    along: str | None  # the dimension of the members, if one file holds all

    def copy(
        self, number: int, piece: Piece, record: Mapping[str, int], targets: Sequence[Path]
    ) -> list[str]:
        """Write a file of this member to the first target, and its increments to any second one.

        Returns:
            Their checksums.
        """
        source = self.home / piece.path
        drafts = [self.scratch / f"copy_{k}_{uuid.uuid4().hex}" for k in range(len(targets))]
        with unwritable_as(targets[0]):
            (shutil.copytree if source.is_dir() else shutil.copyfile)(source, drafts[0])
        with contextlib.ExitStack() as stack:
            names = [field.name for field in self.fields]
            data = stack.enter_context(opened(piece.path, names, self.home, self.group))
            stack.enter_context(unwritable_as(targets[0]))
            file = stack.enter_context(opened_to_write(drafts[0], self.group))
            increments = None
            if len(drafts) > 1:
                increments = stack.enter_context(netCDF4.Dataset(drafts[1], "w"))
            for k, name in enumerate(names):
                if name in data.variables:
                    self._fill(k, number, piece, record, data, file[name], increments)
        for draft, target in zip(drafts, targets, strict=True):
            for path in (draft, *draft.rglob("*")):
                if path.is_file():
                    make_durable(path)
            shutil.rmtree(target, ignore_errors=True)
            os.replace(draft, target)
        return [checksum_of(target) for target in targets]

    def _fill(
        self,
        k: int,
        number: int,
        piece: Piece,
        record: Mapping[str, int],
        data: xr.Dataset,
        target: Any,
        increments: Any,
    ) -> None:
        name = self.fields[k].name
        dimensions = list(map(str, data.variables[name].dims))
        stored = data.variables[name].isel(record, missing_dims="ignore")
        if increments is not None:
            _define_increment(increments, name, data, record, self.kinds[k])
        cut = self.places[k].cut
        # A slab that spans the axes which are not cut meets few tiles.
        uncut = [axis for axis, dimension in enumerate(stored.dims) if dimension not in cut]
        starts = [piece.starts.get(str(dimension), 0) for dimension in stored.dims]
        for slab in slabs_of(stored.shape, chunks_of(stored), uncut):
            pairs = zip(slab, starts, strict=True)
            region = [slice(part.start + start, part.stop + start) for part, start in pairs]
            old = stored[slab].load()
            new = packed(name, self._analysis_of(k, number, stored, region), old)
            target[_place_in(dimensions, record, slab)] = new
            if increments is not None:
                before, after = (unpacked(x).astype(float) for x in (old, old.copy(data=new)))
                change = np.subtract(after, before, np.zeros(old.shape), where=~is_blank(before))
                increments[name][_place_in(dimensions, dict.fromkeys(record, 0), slab)] = change
        forget_checksum(target)

    def _analysis_of(self, k: int, number: int, stored: xr.Variable, slab: list[slice]) -> Any:
        """A slab of field `k`, with the axes that it has in a file of member `number`."""
        if self.along is None:
            return self._collected(k, slice(number, number + 1), slab)[0]
        axis = stored.dims.index(self.along)
        region = [*slab[:axis], *slab[axis + 1 :]]
        return np.moveaxis(self._collected(k, slab[axis], region), 0, axis)

    def _collected(self, k: int, members: slice, slab: list[slice]) -> Any:
        """These members' analysis in a slab of field `k`, from all the tiles that overlap it."""
        values = np.full(
            [part.stop - part.start for part in (members, *slab)], np.nan, self.kinds[k]
        )
        numbers, starts, stops, _ = self.places[k]
        lows = np.maximum(starts, [part.start for part in slab])
        highs = np.minimum(stops, [part.stop for part in slab])
        for place in np.flatnonzero((lows < highs).all(axis=1)):
            region = list(map(slice, starts[place].tolist(), stops[place].tolist()))
            overlap = list(map(slice, lows[place].tolist(), highs[place].tolist()))
            shape = [members.stop, *(stops[place] - starts[place]).tolist()]
            Extents.contiguous(self.kinds[k], shape).read(
                tile_file(self.scratch, numbers[place], k),
                [members, *_inside(overlap, region)],
                values[:, *_inside(overlap, slab)],
            )
        return values


def _inside(region: Sequence[slice], block: Sequence[slice]) -> list[slice]:
    """The region, counted from the corner of a block that holds it."""
    pairs = zip(region, block, strict=True)
    return [slice(part.start - whole.start, part.stop - whole.start) for part, whole in pairs]


def _place_in(
    dimensions: Sequence[str], record: Mapping[str, int], slab: Sequence[slice]
) -> tuple[Any, ...]:
    """A slab of one record, as an index of the variable that has these dimensions."""
    parts = iter(slab)
    return tuple(record[x] if x in record else next(parts) for x in dimensions)


def _define_increment(
    file: Any, name: str, data: xr.Dataset, record: Mapping[str, int], dtype: Any
) -> None:
    """With the field's own dimensions and their coordinates, but only the record that is analysed."""
    stored = data.variables[name]
    for dimension in (str(x) for x in stored.dims if x not in file.dimensions):
        file.createDimension(dimension, 1 if dimension in record else stored.sizes[dimension])
        axis = data.variables.get(dimension)
        if axis is not None and axis.dims == (dimension,) and axis.dtype.kind in "fiu":
            copied = file.createVariable(dimension, axis.dtype, (dimension,))
            copied[:] = axis.values[[record[dimension]]] if dimension in record else axis.values
            copied.setncatts(
                {k: x for k, x in axis.attrs.items() if k not in ("_FillValue", "bounds")}
            )
    variable = file.createVariable(name, dtype, stored.dims)
    variable.long_name = f"analysis minus forecast of {name}"
    if "units" in stored.attrs:
        variable.units = stored.attrs["units"]
