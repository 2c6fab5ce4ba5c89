"""What only h5py can do with a netCDF-4 or HDF5 file. On the newest Python it may be missing."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dafilter._support.errors import InputError

_MOST_CHUNKS = 10_000  # of a variable. Finding so many takes about as long as unpacking them


class Chunks(NamedTuple):
    """Of one `shape`. `starts` has the first byte of each, with an axis for each of the array's."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    starts: Any


def chunks_of(path: Path, name: str, shape: tuple[int, ...]) -> Chunks | None:
    """None unless all of the variable lies in this file as plain numbers."""
    try:
        with _to_read(path) as file:
            return None if file is None else _chunks_in(file, name, shape)
    except (OSError, KeyError, AttributeError, IndexError):  # netCDF may still read it
        return None


def _chunks_in(file: Any, name: str, shape: tuple[int, ...]) -> Chunks | None:
    variable = file[name]
    # A link may lead to another file, and a user block would shift the addresses.
    is_plain = variable.file == file and not file.userblock_size
    if not is_plain or variable.shape != shape or variable.id.get_create_plist().get_nfilters():
        return None
    if variable.chunks is None:
        start = variable.id.get_offset()
        if start is None:
            return None
        return Chunks(variable.dtype, shape, np.full([1] * len(shape), start))
    counts = [-(-size // chunk) for size, chunk in zip(shape, variable.chunks, strict=True)]
    if math.prod(counts) > _MOST_CHUNKS:
        return None
    chunks: list[Any] = []
    variable.id.chunk_iter(chunks.append)
    starts = np.full(counts, -1)
    for chunk in chunks:
        starts[*np.floor_divide(chunk.chunk_offset, variable.chunks)] = chunk.byte_offset
    return None if starts.min() < 0 else Chunks(variable.dtype, variable.chunks, starts)


def require_stored_within(path: Path, group: str | None, names: Sequence[str]) -> None:
    """HDF5 can keep a field in another file. A copy would share it, and so overwrite the forecast."""
    with _to_read(path) as file:
        if file is None:
            return
        for name in names:
            variable = file.get(f"{group or ''}/{name}")
            if not isinstance(variable, _h5py().Dataset):
                continue
            if variable.file != file or variable.external or variable.is_virtual:
                raise InputError(
                    f"{name} lies in another file (an external or virtual HDF5 dataset), which a copy "
                    "would share with the forecast. Store it inside, as `nccopy` does."
                )


def opened_for_changes(path: Path) -> Any:
    if _h5py() is None:
        raise InputError("Changing a plain HDF5 file needs the package h5py. Install it.")
    return _h5py().File(path, "r+")


@contextlib.contextmanager
def _to_read(path: Path) -> Iterator[Any]:
    """None if it is no HDF5 file, or if there is no h5py."""
    h5py = _h5py()
    if h5py is None or path.is_dir() or not h5py.is_hdf5(path):
        yield None
        return
    with h5py.File(path, "r", locking=False) as file:
        yield file


def _h5py() -> Any:
    try:
        import h5py
    except ImportError:
        return None
    return h5py
