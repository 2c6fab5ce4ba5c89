"""A model's own files as an ensemble, and their copies with the analysis in them.

The work has three rounds of tasks, each of which may run anywhere, and again if its worker dies. Each
member is unpacked into a scratch folder, since a compressed file cannot be read by tiles. Each tile is
analysed from there, into a file of its own. Each member's file is then copied and filled from those.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import math
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dafilter._driver.workers import Pool, in_order
from dafilter._geometry.coordinates import (
    coordinates_of,
    fields_in,
    marked_member_dimensions,
)
from dafilter._geometry.grid import Field, from_dataset
from dafilter._offline.agreement import (
    Traits,
    compare_traits,
    is_same_axis,
    traits_of,
    warn_of_repeats,
)
from dafilter._offline.analysis import Plan, model_of
from dafilter._offline.contents import checksum_of
from dafilter._offline.model_files import (
    forget_checksum,
    kind_when_unpacked,
    opened,
    opened_to_write,
    packed,
    require_plausible_size,
    size_on_disk,
    unpacked,
)
from dafilter._offline.template import check_stores, require_plausible_count, template_of
from dafilter._offline.tile_update import SUMMARIES, TileUpdate
from dafilter._offline.tiling import Cells, Tile, slabs_of, tiles_of, within
from dafilter._offline.view import View, masked_cells
from dafilter._storage.archive import make_durable, replacing, unwritable_as
from dafilter._support.arguments import Array
from dafilter._support.capacity import require_disk
from dafilter._support.errors import InputError, listing, require_known


def names_of_copies(paths: Sequence[Path]) -> list[Path]:
    """Members that lie in folders of their own keep those."""
    absolute = [Path(os.path.abspath(path)) for path in paths]
    root = os.path.commonpath([path.parent for path in absolute])
    return [path.relative_to(root) for path in absolute]


class Restarts:
    """One file for each member, or one file with a dimension for them, as a `Source`.

    `scratch` is an empty folder, which all workers must see.
    """

    def __init__(
        self,
        paths: list[Path],
        variables: Sequence[str],
        view: View,
        description: Mapping[str, Any],
        scratch: Path,
        pool: Pool | None,
    ) -> None:
        self.paths = paths
        self._pool = pool
        with opened(paths[0], variables, view.home, view.group) as whole:
            dimensions = {str(k): list(map(str, x.dims)) for k, x in whole.variables.items()}
        with view.opened(paths[0], variables) as data:
            names = _names_to_analyse(data, variables)
            along = _member_dimension(data, names) if len(paths) == 1 else None
            count = len(paths) if along is None else data.sizes[along]
            require_plausible_count(count, paths)
            require_plausible_size(paths[0], data, names)
            self.kinds = [kind_when_unpacked(data.variables[name]) for name in names]
            template = template_of(data, names, view, along)
            if not isinstance(view.mask, str):
                require_known("analysed variable to `mask`:", view.mask, names)
            for dimension in view.select:
                if not any(dimension in dimensions[name] for name in names):
                    raise InputError(f"No analysed variable has {dimension}. Correct `select`.")
        stores = [path / (view.group or "") for path in paths]
        for name in map(str, template.variables):
            if name in names or template[name].size > 1:  # a lone zero is often not written
                check_stores(stores, view.grid, name, along)
        self.labels: Sequence[object] = paths
        if along is not None:
            self.labels = [f"{paths[0]}, member {k}" for k in range(count)]
        self.model = model_of(template, names, description)
        self.grid = from_dataset(template, names).with_surface()
        fields = [field._replace(axes={}, state=None) for field in self.grid.fields]
        stored = [dimensions[name] for name in names]
        view = view._replace(home=Path.cwd())
        self._files = _Files(view, paths, along, fields, stored, self.kinds, scratch)
        self._tiles = tiles_of(self.grid, count)
        sizes = zip(self.grid.counts, self.kinds, strict=True)
        member_bytes = sum(size * dtype.itemsize for size, dtype in sizes)
        # The analysed tiles and their summaries lie beside the unpacked members, and then the copies.
        tiles = (count + len(SUMMARIES)) * member_bytes
        beside = max(count * member_bytes, sum(map(size_on_disk, paths)))
        require_disk(tiles + beside, scratch, "Choose another folder")

    def values_at(self, cells: Cells) -> Any:
        np.save(self._files.scratch / "cells.npy", cells.components)
        values = np.empty((len(self.labels), len(cells.components)), np.result_type(*self.kinds))
        tasks = (functools.partial(self._files.unpack, k) for k in range(len(values)))
        traits = []
        checksums = {}
        for number, member in enumerate(in_order(self._pool, tasks)):
            values[number] = member.values
            traits.append(member.traits)
            checksums[number] = member.checksum
        compare_traits(traits, self.labels)
        warn_of_repeats(checksums, self.labels)
        return values

    def member(self, number: int) -> Array:
        files = (self._files.unpacked(number, k) for k in range(len(self.kinds)))
        return np.concatenate([np.load(file).ravel() for file in files], dtype=np.float64)

    def analysed(self, plan: Plan) -> Iterator[tuple[Tile, Any]]:
        """Analyse each tile, and give its summaries."""
        tasks = (
            functools.partial(self._files.analyse, k, tile, plan.update_of(tile))
            for k, tile in enumerate(self._tiles)
        )
        return zip(self._tiles, in_order(self._pool, tasks), strict=True)

    def copy(self, folder: Path) -> dict[Path, str]:
        """Once all tiles are analysed. Returns the name of each copy in `folder`, with its checksum."""
        for file in self._files.scratch.glob("member_*"):
            file.unlink()
        names = names_of_copies(self.paths)
        tasks = []
        for number, name in enumerate(names):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            tasks.append(functools.partial(self._files.copy, number, folder / name, self._tiles))
        return dict(zip(names, in_order(self._pool, tasks), strict=True))


def _names_to_analyse(data: xr.Dataset, variables: Sequence[str]) -> list[str]:
    known = fields_in(data)
    if not variables and len(known) != 1:
        raise InputError(f"Which are to be analysed? Set `variables` from: {listing(known, 20)}.")
    names = list(variables or known)
    require_known("variable", names, known)
    return names


def _member_dimension(data: xr.Dataset, names: list[str]) -> str:
    """Of a file that holds the whole ensemble."""
    along = next((x for x in marked_member_dimensions(data) if x in data[names[0]].dims), None)
    if along is None or data.sizes[along] < 2:
        raise InputError("It is a single member. Match all their files, as in member_*.nc.")
    lacking = [name for name in names if along not in data[name].dims]
    if lacking:
        raise InputError(f"{lacking[0]} has no members. Leave it out of `variables`.")
    return along


class _Unpacked(NamedTuple):
    """What is learned of a member while it is unpacked."""

    values: Any  # at the cells that were asked for
    traits: Traits
    checksum: bytes  # of its fields


class _Files(NamedTuple):
    """All that a task needs to know. Paths are as the user gave them, from the view's `home`."""

    view: View
    paths: list[Path]
    along: str | None
    fields: list[Field]
    stored_dimensions: list[list[str]]  # of each field, before any record is selected
    kinds: list[Any]
    scratch: Path

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]

    def unpacked(self, member: int, field: int) -> Path:
        return self.scratch / f"member_{member}_{field}.npy"

    def unpack(self, member: int) -> _Unpacked:
        checksum = hashlib.sha256()
        cells = np.load(self.scratch / "cells.npy")
        first = 0  # the component at which the present field starts
        values = np.empty(len(cells), np.result_type(*self.kinds))
        with self._opened(0 if self.along else member) as data, self.view.opened_grid() as grid:
            require_known("variable", self.names, fields_in(data))
            if member and self.along is None:
                self._require_same_grid(data)
            state = data if self.along is None else data.isel({self.along: member})
            traits = traits_of(state, self.names)
            for k, (field, kind) in enumerate(zip(self.fields, self.kinds, strict=True)):
                stored = self._stored(data, field, member)
                mask = self.view.mask_of(field.name, state, grid)
                target = self.unpacked(member, k)
                with unwritable_as(target):
                    header = np.lib.format.open_memmap(target, "w+", kind, field.shape).offset
                for slab in slabs_of(field.shape, _chunks_of(stored)):
                    block = np.ascontiguousarray(unpacked(stored[slab]), kind)
                    if mask is not None:
                        block = np.where(masked_cells(mask, stored.dims, slab), np.nan, block)
                    _write_slab(target, header, field.shape, slab, block)
                    places, local = within(cells, first, field.shape, slab)
                    values[places] = block[local]
                with open(target, "rb") as file:
                    checksum.update(hashlib.file_digest(file, "sha256").digest())
                first += stored.size
        return _Unpacked(values, traits, checksum.digest())

    def analyse(self, number: int, tile: Tile, update: TileUpdate) -> Any:
        """Returns its summaries."""
        blocks = []
        for k, field in zip(tile.fields, update.grid.fields, strict=True):
            blocks.append(np.empty((len(update.labels), *field.shape), self.kinds[k]))
            for member, block in enumerate(blocks[-1]):
                block[...] = np.load(self.unpacked(member, k), "r")[tile.region(self.fields[k])]
        done = update(*blocks)
        for k, values in zip(tile.fields, done.members, strict=True):
            with (
                replacing(self.scratch / f"tile_{number}_{k}.npy", durable=False) as draft,
                open(draft, "wb") as file,
            ):
                np.save(file, values)
        return done.summaries

    def copy(self, number: int, target: Path, tiles: list[Tile]) -> str:
        """Returns the checksum of the copy."""
        source = self.view.home / self.paths[number]
        draft = self.scratch / f"copy_{number}_{os.getpid()}"
        shutil.rmtree(draft, ignore_errors=True)
        with unwritable_as(target):
            (shutil.copytree if source.is_dir() else shutil.copyfile)(source, draft)
        with (
            self._opened(number) as data,
            unwritable_as(target),
            opened_to_write(draft, self.view.group) as file,
        ):
            for k, field in enumerate(self.fields):
                stored = data.variables[field.name]
                cut = next(tile.slices for tile in tiles if k in tile.fields)
                # A slab that spans the axes which are not cut meets few tiles.
                uncut = [axis for axis, name in enumerate(stored.dims) if name not in cut]
                for slab in slabs_of(stored.shape, _chunks_of(stored), uncut):
                    values = self._analysis_of(k, tiles, number, stored, slab)
                    place = self.view.place_in(self.stored_dimensions[k], slab)
                    file[field.name][place] = packed(field.name, values, stored[slab].load())
                forget_checksum(file[field.name])
        for path in (draft, *draft.rglob("*")):
            if path.is_file():
                make_durable(path)
        shutil.rmtree(target, ignore_errors=True)
        os.replace(draft, target)
        return checksum_of(target)

    def _analysis_of(
        self, k: int, tiles: list[Tile], number: int, stored: xr.Variable, slab: Sequence[slice]
    ) -> Any:
        """A slab of field `k`, with the axes that it has in file `number`."""
        if self.along is None:
            return self._collected(k, tiles, slice(number, number + 1), list(slab))[0]
        axis = stored.dims.index(self.along)
        region = [*slab[:axis], *slab[axis + 1 :]]
        return np.moveaxis(self._collected(k, tiles, slab[axis], region), 0, axis)

    def _collected(self, k: int, tiles: list[Tile], members: slice, slab: list[slice]) -> Any:
        """These members' analysis in a slab of field `k`, from all the tiles that overlap it."""
        values = np.empty([part.stop - part.start for part in (members, *slab)], self.kinds[k])
        for number, tile in enumerate(tiles):
            if k not in tile.fields:
                continue
            region = tile.region(self.fields[k])
            pairs = zip(slab, region, strict=True)
            overlap = [slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs]
            if all(part.start < part.stop for part in overlap):
                analysed = np.load(self.scratch / f"tile_{number}_{k}.npy", "r")
                values[:, *_inside(overlap, slab)] = analysed[members, *_inside(overlap, region)]
        return values

    def _opened(self, number: int) -> contextlib.AbstractContextManager[xr.Dataset]:
        return self.view.opened(self.paths[number], self.names)

    def _stored(self, data: xr.Dataset, field: Field, member: int) -> xr.Variable:
        stored = data.variables[field.name]
        return stored if self.along is None else stored.isel({self.along: member})

    def _require_same_grid(self, data: xr.Dataset) -> None:
        for field in self.fields:
            sizes = data[field.name].sizes
            if list(sizes.items()) != list(field.sizes.items()):
                raise InputError(
                    f"{field.name} has the dimensions {dict(sizes)}, unlike in {self.paths[0]}. "
                    "Give one grid."
                )
        with self._opened(0) as other:
            first = template_of(other, self.names, self.view, None)
        state = template_of(data, self.names, self.view, None)
        of_first = coordinates_of(first, self.names)
        for name, these in coordinates_of(state, self.names).items():
            usual = of_first[name]
            for axis in usual | these:
                is_in_both = axis in usual and axis in these
                if not is_in_both or not is_same_axis(these[axis].values, usual[axis].values):
                    raise InputError(
                        f"{name} has another {axis}, unlike in {self.paths[0]}. Give one grid."
                    )


def _inside(region: Sequence[slice], block: Sequence[slice]) -> list[slice]:
    """The region, counted from the corner of a block that holds it."""
    pairs = zip(region, block, strict=True)
    return [slice(part.start - whole.start, part.stop - whole.start) for part, whole in pairs]


def _chunks_of(stored: xr.Variable) -> list[int]:
    chunks = stored.encoding.get("preferred_chunks", {})
    return [min(chunks.get(name, 1), size) for name, size in stored.sizes.items()]


def _write_slab(
    path: Path, header: int, shape: Sequence[int], slab: Sequence[slice], block: Any
) -> None:
    """Row by row. A memory map is slower, and crashes the process if the disk is full."""
    cut = max((k for k, length in enumerate(block.shape) if length < shape[k]), default=0)
    strides = [block.itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape))]
    corner = header + sum(part.start * stride for part, stride in zip(slab, strides, strict=True))
    with unwritable_as(path), open(path, "r+b") as file:
        for row in np.ndindex(block.shape[:cut]):
            file.seek(corner + sum(k * stride for k, stride in zip(row, strides, strict=False)))
            file.write(block[row])
