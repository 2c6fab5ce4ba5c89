"""A model's own files as an ensemble.

The work has three rounds of tasks, each of which may run anywhere, and again if its worker dies. Each
member is unpacked into a scratch folder, since a compressed file cannot be read by tiles. Each tile is
analysed from there, into a file of its own. Each member's files are then copied and filled from those.
"""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dafilter._driver.workers import Pool, in_order
from dafilter._geometry.coordinates import axes_of, fields_in
from dafilter._geometry.grid import Field, from_dataset, is_blank
from dafilter._offline.agreement import (
    Traits,
    compare_traits,
    is_same_axis,
    traits_of,
    warn_of_repeats,
)
from dafilter._offline.analysis import Plan, model_of
from dafilter._offline.copying import Analysed, name_of_increments, names_of_copies
from dafilter._offline.member import Member, masked_cells
from dafilter._offline.members import InFiles
from dafilter._offline.model_files import (
    is_declared_fill,
    kind_when_unpacked,
    size_on_disk,
    unpacked,
)
from dafilter._offline.template import check_stores, template_of
from dafilter._offline.tile_update import ABSENT, SUMMARIES, TileUpdate, checked_totals
from dafilter._offline.tiling import Cells, Tile, chunks_of, slabs_of, tiles_of, within
from dafilter._storage.archive import replacing, unwritable_as
from dafilter._support.arguments import Array
from dafilter._support.capacity import require_disk
from dafilter._support.errors import InputError, require_known


class Restarts:
    """The members' files as a `Source`. `scratch` is an empty folder, which all workers must see."""

    def __init__(
        self,
        members: InFiles,
        vertical: str | None,
        description: Mapping[str, Any],
        scratch: Path,
        pool: Pool | None,
    ) -> None:
        self._members = members
        self._pool = pool
        names = members.names
        self.labels = members.labels
        with members.opened(0) as first:
            self.kinds = [kind_when_unpacked(first.variable(name)) for name in names]
            template = template_of(first, names, vertical)
            totals = first.view.totals_in(first.stored)
        paths = [piece.path for _, piece in members.pieces]
        stores = [path / (members.group or "") for path in paths]
        grids = [piece.path for part in members.grid for piece in part.pieces]
        for name in map(str, template.variables):
            if (
                name in names or template.variables[name].size > 1
            ):  # a lone zero is often not written
                check_stores(stores, grids, name, members.along)
        self.model = model_of(template, names, description)
        self.grid = from_dataset(template, names).with_surface()
        self.totals = checked_totals(totals, members.view.totals, self.grid)
        self.gaps = [ABSENT] * len(names)
        fields = [field._replace(axes={}, state=None) for field in self.grid.fields]
        self._files = _Files(members, fields, self.kinds, scratch)
        count = len(self.labels)
        self._tiles = tiles_of(self.grid, count)
        self._records: list[Mapping[str, int]] = []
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
        found = []
        for number, member in enumerate(in_order(self._pool, tasks)):
            values[number] = member.values
            found.append(member._replace(values=None))
        self._records = [member.record for member in found]
        self._require_no_empty_field(np.array([member.has_values for member in found]))
        compare_traits([member.traits for member in found], self.labels)
        warn_of_repeats({k: member.checksum for k, member in enumerate(found)}, self.labels)
        return values

    def _require_no_empty_field(self, has_values: Any) -> None:
        """`has_values` is (N, fields). A member may lack some cells, but not all."""
        for member, field in np.argwhere(has_values.any(axis=0) & ~has_values):
            raise InputError(
                f"{self.labels[member]}: {self._members.names[field]} is missing or invalid "
                "everywhere, unlike in the other members. Check that member's run."
            )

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

    def copy(self, folder: Path, with_increments: bool) -> dict[Path, str]:
        """Once all tiles are analysed. Returns the name of each file in `folder`, with its checksum."""
        members, scratch = self._members, self._files.scratch
        for file in scratch.glob("member_*"):
            file.unlink()
        analysed = Analysed(
            scratch,
            self._tiles,
            self._files.fields,
            self.kinds,
            members.home,
            members.group,
            members.along,
        )
        names = names_written(members, with_increments)
        tasks = []
        for (number, piece), own in zip(members.pieces, names, strict=True):
            targets = [folder / name for name in own]
            for target in targets:
                target.parent.mkdir(parents=True, exist_ok=True)
            tasks.append(
                functools.partial(analysed.copy, number, piece, self._records[number], targets)
            )
        checksums: dict[Path, str] = {}
        for own, sums in zip(names, in_order(self._pool, tasks), strict=True):
            checksums.update(zip(own, sums, strict=True))
        return checksums


def names_written(members: InFiles, with_increments: bool) -> list[list[Path]]:
    """For each of the members' files: that of its copy, and perhaps that of its increments."""
    copies = names_of_copies([piece.path for _, piece in members.pieces])
    return [[name, name_of_increments(name)] if with_increments else [name] for name in copies]


class _Unpacked(NamedTuple):
    """What is learned of a member while it is unpacked."""

    values: Any  # at the cells that were asked for
    traits: Traits
    checksum: bytes  # of its fields
    record: Mapping[str, int]
    has_values: list[bool]  # of each field


class _Files(NamedTuple):
    """All that a task needs to know."""

    members: InFiles
    fields: list[Field]
    kinds: list[Any]
    scratch: Path

    def unpacked(self, member: int, field: int) -> Path:
        return self.scratch / f"member_{member}_{field}.npy"

    def unpack(self, number: int) -> _Unpacked:
        checksum = hashlib.sha256()
        cells = np.load(self.scratch / "cells.npy")
        first = 0  # the component at which the present field starts
        values = np.empty(len(cells), np.result_type(*self.kinds))
        has_values = [False] * len(self.fields)
        names = self.members.names
        with self.members.opened(number) as member:
            require_known("variable", names, fields_in(member.stored))
            if number and self.members.along is None:
                self._require_same_grid(member)
            for k, (field, kind) in enumerate(zip(self.fields, self.kinds, strict=True)):
                target = self.unpacked(number, k)
                with unwritable_as(target):
                    header = np.lib.format.open_memmap(target, "w+", kind, field.shape).offset
                for slab, block in _blocks_of(member, field.name, kind):
                    _write_slab(target, header, field.shape, slab, block)
                    places, local = within(cells, first, field.shape, slab)
                    values[places] = block[local]
                    has_values[k] = has_values[k] or not is_blank(block).all()
                with open(target, "rb") as file:
                    checksum.update(hashlib.file_digest(file, "sha256").digest())
                first += math.prod(field.shape)
            traits = traits_of(member.stored, names)
        return _Unpacked(values, traits, checksum.digest(), member.record, has_values)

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

    def _require_same_grid(self, member: Member) -> None:
        names, label = self.members.names, self.members.labels[0]
        for field in self.fields:
            sizes = member.variable(field.name).sizes
            if list(sizes.items()) != list(field.sizes.items()):
                raise InputError(
                    f"{field.name} has the dimensions {dict(sizes)}, unlike in {label}. Give one grid."
                )
        with self.members.opened(0) as first:
            of_first = axes_of(template_of(first, names), names)
        compared = set()  # the fields share their axes
        for name, these in axes_of(template_of(member, names), names).items():
            usual = of_first[name]
            for role in usual | these:
                axis = (usual | these)[role][0]
                is_in_both = role in usual and role in these and usual[role][0] == axis
                if is_in_both and axis in compared:
                    continue
                compared.add(axis)
                if not is_in_both or not is_same_axis(
                    these[role][1].values, usual[role][1].values, role == "vertical"
                ):
                    raise InputError(
                        f"{name} has another {axis}, unlike in {label}. Give one grid."
                    )


def _blocks_of(member: Member, name: str, kind: Any) -> Iterator[tuple[tuple[slice, ...], Any]]:
    """A field by slabs, unpacked. Cells that the file or a mask declares to be absent are `ABSENT`."""
    stored = member.variable(name)
    mask = member.mask(name)
    for slab in slabs_of(stored.shape, chunks_of(stored)):
        part = stored[slab].compute()
        block = np.ascontiguousarray(unpacked(part), kind)
        is_absent = is_declared_fill(part)
        if mask is not None:
            is_absent |= masked_cells(mask, stored.dims, slab)
        yield slab, np.where(is_absent, kind.type(ABSENT), block) if is_absent.any() else block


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
