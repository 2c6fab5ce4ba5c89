"""One field of one member, in a form that can be read by tiles.

An uncompressed field of plain floats is read where it lies. Any other is first unpacked into the
scratch folder.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dafilter._offline.extents import Extents, extents_of
from dafilter._offline.member import Member, masked_cells
from dafilter._offline.members import InFiles
from dafilter._offline.model_files import declared_fills, fills_of, unpacked
from dafilter._offline.pieces import Piece
from dafilter._offline.tile_update import ABSENT
from dafilter._offline.tiling import chunks_of, slabs_of
from dafilter._storage.archive import replacing, unwritable_as
from dafilter._support.arguments import Indices
from dafilter._support.errors import InputError


class Readable(NamedTuple):
    """Cells that the file or a mask declares to be absent are read as `ABSENT`.

    Attributes:
        piece: the member's own file, if the field is read from there.
        stamp: that file's size and time, when it was looked at.
        declared, fills: its `declared_fills` and its `fills_of`.
        stale: its name, if it has a checksum that a change would make stale.
        mask: a file and its extents, which are true where the model does not compute.
    """

    path: Path
    extents: Extents
    piece: Piece | None = None
    stamp: tuple[int, int] | None = None
    declared: Any = ()
    fills: list[Any] = []
    stale: str | None = None
    mask: tuple[Path, Extents] | None = None

    def read(self, region: Sequence[slice], out: Any) -> Any:
        self.as_stored(region, out)
        for fill in self.declared:
            np.putmask(out, out == fill, ABSENT)
        if self.mask is not None:
            is_masked = np.empty(out.shape, bool)
            self.mask[1].read(self.mask[0], region, is_masked)
            np.putmask(out, is_masked, ABSENT)
        return out

    def as_stored(self, region: Sequence[slice], out: Any) -> Any:
        self.require_unchanged()
        self.extents.read(self.path, region, out)
        return out

    def values_at(self, cells: Sequence[Indices]) -> Any:
        self.require_unchanged()
        values = self.extents.values_at(self.path, cells)
        is_absent = np.isin(values, self.declared)
        if self.mask is not None:
            is_absent |= self.mask[1].values_at(self.mask[0], cells)
        return np.where(is_absent, values.dtype.type(ABSENT), values)

    def slabs(self, shape: Sequence[int], kind: Any) -> Iterator[Any]:
        """All of it, in order."""
        for slab in slabs_of(shape):
            yield self.read(slab, np.empty([span.stop - span.start for span in slab], kind))

    def require_unchanged(self) -> None:
        if self.piece is not None and _stamp_of(self.path) != self.stamp:
            raise InputError(
                f"{self.piece.path} has changed during the analysis. Wait until the model has written "
                "it, and start again."
            )


def _stamp_of(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def in_place(
    members: InFiles, number: int, member: Member, name: str, kind: Any
) -> Readable | None:
    """Of an open member, but without its mask. None if the field must be unpacked."""
    stored = member.variable(name)
    fills = fills_of(stored)
    if fills is None or stored.dtype.itemsize != kind.itemsize or not stored.ndim:
        return None
    for part in members.files[0 if members.along else number]:
        piece = part.pieces[0]
        path = members.home / piece.path
        whole = member.in_file[name]
        stamp = _stamp_of(path)
        extents = None if part.sizes else extents_of(path, members.group, name, whole)
        if extents is not None:
            chosen: dict[Any, int] = {members.along or "": number, **member.record}
            indices = {
                k: chosen[x] % whole.shape[k] for k, x in enumerate(whole.dims) if x in chosen
            }
            stale = name if "checksum" in stored.attrs else None
            extents = extents.at(indices)
            return Readable(path, extents, piece, stamp, declared_fills(stored), fills, stale)
    return None


def readable(
    members: InFiles, number: int, member: Member, name: str, kind: Any, spare: Path
) -> Readable:
    """`spare` is a file in the scratch folder, which it may unpack the field into."""
    found = in_place(members, number, member, name, kind)
    if found is not None:
        return found._replace(mask=_stored_mask(member, name, spare.parent))
    stored = member.variable(name)
    mask = member.mask(name)
    extents = Extents.contiguous(kind, stored.shape)
    with unwritable_as(spare):
        spare.touch()
    for slab in slabs_of(stored.shape, chunks_of(stored)):
        part = stored[slab].compute()
        block = np.ascontiguousarray(unpacked(part), kind)
        is_absent = np.isin(part.values, declared_fills(part))
        if mask is not None:
            is_absent |= masked_cells(mask, stored.dims, slab)
        if is_absent.any():
            block = np.where(is_absent, kind.type(ABSENT), block)
        with unwritable_as(spare):
            extents.write(spare, slab, block)
    return Readable(spare, extents)


def _stored_mask(member: Member, name: str, scratch: Path) -> tuple[Path, Extents] | None:
    """Members that have the same mask share one file."""
    mask = member.mask(name)
    if mask is None:
        return None
    sizes = member.variable(name).sizes
    shape = [size if dimension in mask.dims else 1 for dimension, size in sizes.items()]

    def slabs() -> Iterator[bytes]:
        for slab in slabs_of(shape):
            is_masked = masked_cells(mask, list(sizes), slab)
            yield np.broadcast_to(is_masked, [x.stop - x.start for x in slab]).tobytes()

    checksum = hashlib.sha256()
    for content in slabs():
        checksum.update(content)
    path = scratch / f"mask_{checksum.hexdigest()}"
    if not os.path.exists(path):
        with replacing(path, durable=False) as draft, open(draft, "wb") as file:
            file.writelines(slabs())
    extents = Extents.contiguous(bool, shape)
    strides = [stride * (size > 1) for stride, size in zip(extents.strides, shape, strict=True)]
    return path, extents._replace(chunk=tuple(sizes.values()), strides=tuple(strides))
