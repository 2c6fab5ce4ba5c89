"""Where the numbers of an uncompressed variable lie in its file, so that any region can be reached.

The netCDF library would need each member's file open for each tile, and works in one thread only.
"""

from __future__ import annotations

import itertools
import math
import mmap
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dafilter._offline.hdf5 import chunks_of
from dafilter._support.arguments import Indices
from dafilter._support.netcdf_length import classic_place


class Extents(NamedTuple):
    """An array that lies in a file in equal chunks. A contiguous one is a single chunk.

    Attributes:
        chunk: the shape of one.
        strides: within a chunk, in bytes.
        starts: the first byte of each chunk, with an axis for each of the array's.
    """

    dtype: np.dtype[Any]
    chunk: tuple[int, ...]
    strides: tuple[int, ...]
    starts: Any

    @classmethod
    def contiguous(cls, dtype: Any, shape: Sequence[int], start: int = 0) -> Extents:
        dtype = np.dtype(dtype)
        strides = (dtype.itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape)))
        return cls(dtype, tuple(shape), tuple(strides), np.full([1] * len(shape), start))

    def at(self, indices: Mapping[int, int]) -> Extents:
        """Without some axes, along each of which one index is taken."""
        kept = [axis for axis in range(len(self.chunk)) if axis not in indices]
        chosen: list[Any] = [slice(None)] * len(self.chunk)
        offset = 0
        for axis, index in indices.items():
            chosen[axis], within = divmod(index, self.chunk[axis])
            offset += within * self.strides[axis]
        chunk, strides = (tuple(x[axis] for axis in kept) for x in (self.chunk, self.strides))
        return Extents(self.dtype, chunk, strides, np.asarray(self.starts[*chosen, ...] + offset))

    @property
    def has_rows(self) -> bool:
        """Whether neighbours along the last axis lie side by side, as `write` needs to be quick."""
        return self.strides[-1:] == (self.dtype.itemsize,)

    def read(self, path: Path, region: Sequence[slice], out: Any) -> None:
        with _mapped(path) as file:
            for start, inside in self._pieces(region):
                target = out[*inside, ...]
                target[...] = np.ndarray(target.shape, self.dtype, file, start, self.strides)

    def values_at(self, path: Path, cells: Sequence[Indices]) -> Any:
        """`cells` has the indices along each axis."""
        split = [np.divmod(x, length) for x, length in zip(cells, self.chunk, strict=True)]
        places = self.starts[*(chunks for chunks, _ in split)]
        for (_, within), stride in zip(split, self.strides, strict=True):
            places = places + within * stride
        with _mapped(path) as file:
            # One number begins at every byte, since a variable need not be aligned.
            count = len(file) - self.dtype.itemsize + 1
            return np.ndarray(count, self.dtype, file, strides=1)[places]

    def write(self, path: Path, region: Sequence[slice], values: Any) -> None:
        """Row by row. A memory map is slower, and crashes the process if the disk is full."""
        with open(path, "r+b", buffering=0) as file:
            for start, inside in self._pieces(region):
                part = np.ascontiguousarray(values[*inside, ...], self.dtype)
                cut = (
                    part.ndim
                )  # the axes from this one on lie in one run, in the file as in `part`
                run = part.itemsize
                while cut and (self.strides[cut - 1] == run or part.shape[cut - 1] == 1):
                    cut -= 1
                    run *= part.shape[cut]
                places = np.array(start)
                for length, stride in zip(part.shape[:cut], self.strides, strict=False):
                    places = np.add.outer(places, np.arange(length) * stride)
                content = part.data.cast("B") if part.dtype.isnative else memoryview(part.tobytes())
                for row, place in enumerate(places.ravel().tolist()):
                    _write_at(file, place, content[row * run : (row + 1) * run])

    def _pieces(self, region: Sequence[slice]) -> Iterator[tuple[int, list[slice]]]:
        """For each chunk that the region meets: the first byte in it, and its place in the region."""
        pairs = list(zip(region, self.chunk, strict=True))
        ranges = [range(span.start // size, -(-span.stop // size)) for span, size in pairs]
        for chunk in itertools.product(*ranges):
            start = int(self.starts[chunk])
            inside = []
            for number, (span, size), stride in zip(chunk, pairs, self.strides, strict=True):
                first = max(span.start, number * size)
                start += (first - number * size) * stride
                inside.append(
                    slice(first - span.start, min(span.stop, (number + 1) * size) - span.start)
                )
            yield start, inside


def _mapped(path: Path) -> mmap.mmap:
    with open(path, "rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _write_at(file: Any, place: int, content: memoryview) -> None:
    while len(content):  # a disk that fills up takes a part first, and refuses the rest
        if hasattr(os, "pwrite"):
            written = os.pwrite(file.fileno(), content, place)
        else:
            file.seek(place)
            written = file.write(content)
        place += written
        content = content[written:]


def extents_of(path: Path, group: str | None, name: str, stored: xr.Variable) -> Extents | None:
    """Of a variable of a netCDF file, which the library shows as `stored`.

    None if it is compressed, partly unwritten, or anything else that only the library can read.
    """
    if path.is_dir() or not stored.size:
        return None
    with open(path, "rb") as file:
        place = classic_place(file, name)
    if place is None:
        extents = _of_hdf5(path, f"{group or ''}/{name}", stored.shape)
    else:
        extents = _of_classic(stored, *place)
    if extents is None or extents.dtype.newbyteorder("=") != stored.dtype.newbyteorder("="):
        return None
    # The library has the last word on what the file holds, here in two corners.
    for corner in (0, 1):
        region = [slice(corner * max(n - 2, 0), n if corner else min(n, 2)) for n in stored.shape]
        expected = stored[*region].values
        found = np.empty_like(expected)
        extents.read(path, region, found)
        if found.tobytes() != expected.tobytes():
            return None
    return extents


def _of_classic(stored: xr.Variable, start: int, record_size: int | None) -> Extents:
    dtype = stored.dtype.newbyteorder(">")
    extents = Extents.contiguous(dtype, stored.shape, start)
    if record_size is None:
        return extents
    return extents._replace(strides=(record_size, *extents.strides[1:]))


def _of_hdf5(path: Path, name: str, shape: tuple[int, ...]) -> Extents | None:
    chunks = chunks_of(path, name, shape)
    if chunks is None:
        return None
    return Extents.contiguous(chunks.dtype, chunks.shape)._replace(starts=chunks.starts)
