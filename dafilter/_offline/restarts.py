"""A model's own files as an ensemble.

The work has three rounds of tasks, each of which may run anywhere, and again if its worker dies. Each
member is checked and made `Readable`. Each tile is analysed. Each member's files are then finished.

If every field is read where it lies, and all tasks run on one host, the tiles are written straight
into copies of the files. Otherwise each goes into a scratch file, and the copies are filled from
those: hosts that wrote to one file would spoil each other's pages.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import math
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dafilter._driver.workers import Pool, in_order
from dafilter._geometry.coordinates import axes_of, fields_in
from dafilter._geometry.grid import Field, from_dataset, is_blank
from dafilter._numerics.threads import in_threads
from dafilter._offline.agreement import (
    Traits,
    compare_traits,
    is_same_axis,
    lookalikes,
    traits_of,
    warn_of_repeats,
)
from dafilter._offline.analysis import Plan, model_of
from dafilter._offline.copying import (
    Analysed,
    name_of_increments,
    names_of_copies,
    places_of,
    tile_file,
)
from dafilter._offline.member import Member
from dafilter._offline.members import InFiles
from dafilter._offline.model_files import kind_when_unpacked, size_on_disk
from dafilter._offline.patching import copy_of, finished_patching, patch
from dafilter._offline.readable import Readable, in_place, readable
from dafilter._offline.template import check_stores, template_of
from dafilter._offline.tile_update import ABSENT, SUMMARIES, TileUpdate, checked_totals
from dafilter._offline.tiling import Cells, Tile, tiles_of, within
from dafilter._storage.archive import replacing
from dafilter._support.arguments import Array
from dafilter._support.capacity import require_disk
from dafilter._support.errors import InputError, require_known


class Restarts:
    """The members' files as a `Source`. `scratch` is an empty folder, which all workers must see.

    `may_patch` allows tiles to be written straight into the copies.
    """

    def __init__(
        self,
        members: InFiles,
        vertical: str | None,
        description: Mapping[str, Any],
        scratch: Path,
        pool: Pool | None,
        may_patch: bool,
    ) -> None:
        self._members = members
        self._pool = pool
        names = members.names
        self.labels = members.labels
        with members.opened(0) as first:
            self.kinds = [kind_when_unpacked(first.variable(name)) for name in names]
            template = template_of(first, names, vertical)
            totals = first.view.totals_in(first.stored)
            of_first = [
                in_place(members, 0, first, *x) for x in zip(names, self.kinds, strict=True)
            ]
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
        self._files = _Files(members, fields, self.kinds, scratch, {})
        count = len(self.labels)
        self._tiles = tiles_of(self.grid, count)
        self._records: list[Mapping[str, int]] = []
        sizes = zip(self.grid.counts, self.kinds, strict=True)
        member_bytes = sum(size * dtype.itemsize for size, dtype in sizes)
        self._may_patch = may_patch
        self._readables: list[list[Readable]] = []  # by member, and then by field
        self._copies: dict[Path, Path] = {}  # of the files that are patched, by their own paths
        # Any unpacked members are removed before the copies are made.
        unpacked = count * member_bytes * any(found is None for found in of_first)
        tiles = count * member_bytes * (not self._can_patch(of_first))
        beside = max(unpacked, sum(map(size_on_disk, paths)))
        require_disk(
            len(SUMMARIES) * member_bytes + tiles + beside, scratch, "Choose another folder"
        )

    def values_at(self, cells: Cells) -> Any:
        files = self._files
        np.save(files.scratch / "cells.npy", cells.components)
        values = np.empty((len(self.labels), len(cells.components)), np.result_type(*self.kinds))
        tasks = (functools.partial(files.look_at, k) for k in range(len(values)))
        found = []
        for number, member in enumerate(in_order(self._pool, tasks)):
            values[number] = member.values
            found.append(member._replace(values=None))
        files.axes.clear()
        self._records = [member.record for member in found]
        self._readables = [member.readables for member in found]
        files.store(self._readables)
        self._require_no_empty_field(np.array([member.has_values for member in found]))
        compare_traits([member.traits for member in found], self.labels)
        twins = lookalikes(values)
        checksums = self._each(functools.partial(files.checksum_of, k) for k in twins)
        warn_of_repeats(dict(zip(twins, checksums, strict=True)), self.labels)
        return values

    def _require_no_empty_field(self, has_values: Any) -> None:
        """`has_values` is (N, fields). A member may lack some cells, but not all."""
        for member, field in np.argwhere(has_values.any(axis=0) & ~has_values):
            raise InputError(
                f"{self.labels[member]}: {self._members.names[field]} is missing or invalid "
                "everywhere, unlike in the other members. Check that member's run."
            )

    def member(self, number: int) -> Array:
        slabs = [slab.ravel() for slab in self._files.slabs_of(self._readables[number])]
        return np.concatenate(slabs, dtype=np.float64)

    def analysed(self, plan: Plan, folder: Path) -> Generator[tuple[Tile, Any]]:
        """Analyse each tile, and give its summaries. The copies are to lie in `folder`."""
        readables = list(itertools.chain(*self._readables))
        if self._can_patch(readables):
            names = names_written(self._members, with_increments=False)
            for (_, piece), (name,) in zip(self._members.pieces, names, strict=True):
                self._copies[self._members.home / piece.path] = folder / name
            list(self._each(functools.partial(copy_of, *pair) for pair in self._copies.items()))
            for own in readables:
                own.require_unchanged()
        tasks = (
            functools.partial(self._files.analyse, k, tile, plan.update_of(tile), self._copies)
            for k, tile in enumerate(self._tiles)
        )
        with contextlib.closing(self._each(tasks, plan.may_use_threads)) as summaries:
            yield from zip(self._tiles, summaries, strict=True)

    def finished(self, folder: Path, with_increments: bool) -> dict[Path, str]:
        """Once all tiles are analysed. Returns the name of each file in `folder`, with its checksum."""
        members, scratch = self._members, self._files.scratch
        for file in scratch.glob("member_*"):
            file.unlink()
        analysed = Analysed(
            scratch,
            places_of(self._tiles, self._files.fields),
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
            task = functools.partial(analysed.copy, number, piece, self._records[number], targets)
            if self._copies:
                stale = [x.stale for x in self._readables[number] if x.piece == piece and x.stale]
                task = functools.partial(finished_patching, targets[0], members.group, stale)
            tasks.append(task)
        checksums: dict[Path, str] = {}
        for own, sums in zip(names, self._each(tasks), strict=True):
            checksums.update(zip(own, sums, strict=True))
        return checksums

    def _can_patch(self, readables: Iterable[Readable | None]) -> bool:
        return self._may_patch and all(x and x.piece and x.extents.has_rows for x in readables)

    def _each(
        self, tasks: Iterable[Callable[[], Any]], may_use_threads: bool = True
    ) -> Generator[Any]:
        if self._pool is None and may_use_threads:
            yield from in_threads(tasks)
        else:
            yield from in_order(self._pool, tasks)


def names_written(members: InFiles, with_increments: bool) -> list[list[Path]]:
    """For each of the members' files: that of its copy, and perhaps that of its increments."""
    copies = names_of_copies([piece.path for _, piece in members.pieces])
    return [[name, name_of_increments(name)] if with_increments else [name] for name in copies]


class _Look(NamedTuple):
    """What is learned of a member in the first round. The lists have an entry for each field."""

    values: Any  # at the cells that were asked for
    traits: Traits
    record: Mapping[str, int]
    readables: list[Readable]
    has_values: list[bool]


class _Files(NamedTuple):
    """All that a task needs to know."""

    members: InFiles
    fields: list[Field]
    kinds: list[Any]
    scratch: Path
    axes: dict[str, Any]  # of the first member's fields, once this process has needed them

    def look_at(self, number: int) -> _Look:
        names = self.members.names
        readables = []
        self.members.require_writable_copies(number)
        with self.members.opened(number) as member:
            require_known("variable", names, fields_in(member.stored))
            if number and self.members.along is None:
                self._require_same_grid(member)
            for k, (name, kind) in enumerate(zip(names, self.kinds, strict=True)):
                spare = self.scratch / f"member_{number}_{k}"
                readables.append(readable(self.members, number, member, name, kind, spare))
            traits = traits_of(member.stored, names)

        cells = np.load(self.scratch / "cells.npy")
        values = np.empty(len(cells), np.result_type(*self.kinds))
        has_values = []
        first = 0  # the component at which the present field starts
        for own, field, kind in zip(readables, self.fields, self.kinds, strict=True):
            whole = [slice(0, size) for size in field.shape]
            places, indices = within(cells, first, field.shape, whole)
            values[places] = own.values_at(indices)
            parts = itertools.chain([values[places]], own.slabs(field.shape, kind))
            has_values.append(not all(is_blank(part).all() for part in parts))
            first += math.prod(field.shape)
        return _Look(values, traits, member.record, readables, has_values)

    def store(self, readables: list[list[Readable]]) -> None:
        """They may be too large to send with every task."""
        with replacing(self.scratch / "readables", durable=False) as draft:
            draft.write_bytes(pickle.dumps(readables))

    def _stored(self) -> list[list[Readable]]:
        return pickle.loads((self.scratch / "readables").read_bytes())  # this run has written it

    def slabs_of(self, readables: list[Readable]) -> Iterator[Any]:
        for own, field, kind in zip(readables, self.fields, self.kinds, strict=True):
            yield from own.slabs(field.shape, kind)

    def checksum_of(self, number: int) -> bytes:
        checksum = hashlib.sha256()
        for slab in self.slabs_of(self._stored()[number]):
            checksum.update(slab)
        return checksum.digest()

    def analyse(
        self, number: int, tile: Tile, update: TileUpdate, copies: Mapping[Path, Path]
    ) -> Any:
        """Returns its summaries. It is written into the `copies`, if there are any."""
        readables = self._stored()
        blocks = []
        for k, field in zip(tile.fields, update.grid.fields, strict=True):
            blocks.append(np.empty((len(update.labels), *field.shape), self.kinds[k]))
            for of_member, block in zip(readables, blocks[-1], strict=True):
                of_member[k].read(tile.region(self.fields[k]), block)
        done = update._replace(may_overwrite=True)(*blocks)
        for k, values in zip(tile.fields, done.members, strict=True):
            if copies:
                for of_member, block in zip(readables, values, strict=True):
                    patch(copies, of_member[k], self.fields[k], tile, block)
                continue
            with replacing(tile_file(self.scratch, number, k), durable=False) as draft:
                draft.write_bytes(values.data)
        return done.summaries

    def _require_same_grid(self, member: Member) -> None:
        names, label = self.members.names, self.members.labels[0]
        for field in self.fields:
            sizes = member.variable(field.name).sizes
            if list(sizes.items()) != list(field.sizes.items()):
                raise InputError(
                    f"{field.name} has the dimensions {dict(sizes)}, unlike in {label}. Give one grid."
                )
        if not self.axes:
            with self.members.opened(0) as first:
                self.axes.update(axes_of(template_of(first, names), names))
        compared = set()  # the fields share their axes
        for name, these in axes_of(template_of(member, names), names).items():
            usual = self.axes[name]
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
