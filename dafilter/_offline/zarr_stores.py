"""Open a Zarr store, and notice a chunk that it has lost.

Zarr does not write a chunk that holds only the fill value, and reads any absent chunk as that value.
So an absent one may be land, or a field that is zero there. It is judged by the rest of the ensemble.
"""

from __future__ import annotations

import collections
import importlib.util
import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dafilter._geometry.grid import is_blank
from dafilter._support.errors import DafilterWarning, InputError
from dafilter.observations._readers import cf

_REMEDY = "Restore it, or if nothing is lost, write the store with write_empty_chunks=True."


def open_store(path: Path) -> xr.Dataset:
    """The store as it is stored, with nothing unpacked or masked."""
    store: Any = _local(path, read_only=True)
    return xr.open_dataset(
        store, engine="zarr", decode_cf=False, consolidated=False, create_default_indexes=False
    )


def arrays_of(path: Path, *, read_only: bool) -> Any:
    import zarr

    mode: Any = "r" if read_only else "r+"
    return zarr.open_group(_local(path, read_only), mode=mode, use_consolidated=False)


def _local(path: Path, read_only: bool) -> Any:
    """Given only a name, Zarr would take one with :: in it for a chain of URLs."""
    if not importlib.util.find_spec("zarr"):
        raise InputError("Reading a Zarr store needs the package zarr. Install it.")
    from zarr.storage import LocalStore

    return LocalStore(path, read_only=read_only)


class _Chunk(NamedTuple):
    file: Path
    region: tuple[slice, ...]


def check_chunks(stores: Sequence[Path], name: str, along: str | None) -> None:
    """Refuse or warn of a variable's lost chunks.

    There is a store for each member, or one with the members `along` a dimension.
    """
    arrays = {store: arrays_of(store, read_only=True)[name] for store in stores}
    absent = [
        (store, chunk)
        for store, array in arrays.items()
        for chunk in _chunks_of(store / name, array)
        if not chunk.file.exists()
    ]
    if not absent:
        return
    store, first = absent[0]
    with open_store(store) as data:
        stored = data.variables[name]
        value = cf.numbers_of(stored[tuple(span.start for span in first.region)])
        axis = None
        members = len(stores)
        if along in stored.dims:
            axis = stored.dims.index(along)
            members = stored.shape[axis]
    is_plausible = any(_stores_its_fill(store / name, array) for store, array in arrays.items())
    lacked_by_some = _lacked_by_some([chunk for _, chunk in absent], axis, members)
    if is_blank(value):
        # A mask that differs between the members is refused when they are read.
        if not is_plausible and not lacked_by_some:
            message = f"The chunk {first.file} is missing, and is read as masked cells. {_REMEDY}"
            warnings.warn(message, DafilterWarning, stacklevel=3)
    elif lacked_by_some and not is_plausible:
        raise InputError(
            f"The chunk {lacked_by_some[0].file} is missing, and would be read as {value:g}, which "
            f"no member has anywhere else. {_REMEDY}"
        )
    else:
        file = (lacked_by_some or [first])[0].file
        message = f"The chunk {file} is missing, and is read as {value:g}. {_REMEDY}"
        warnings.warn(message, DafilterWarning, stacklevel=3)


def _chunks_of(folder: Path, array: Any) -> Iterator[_Chunk]:
    lengths = array.shards or array.chunks
    counts = [-(-size // length) for size, length in zip(array.shape, lengths, strict=True)]
    for place in itertools.product(*map(range, counts)):
        region = tuple(
            slice(k * length, min((k + 1) * length, size))
            for k, length, size in zip(place, lengths, array.shape, strict=True)
        )
        yield _Chunk(folder / array.metadata.encode_chunk_key(place), region)


def _stores_its_fill(folder: Path, array: Any) -> bool:
    """Whether the fill value is among those of the chunks that are there."""
    fill = array.fill_value or 0
    for chunk in _chunks_of(folder, array):
        if chunk.file.exists():
            values = array[chunk.region]
            is_fill = np.isnan(values) if np.isnan(fill) else values == fill
            if is_fill.any():
                return True
    return False


def _lacked_by_some(absent: Sequence[_Chunk], axis: int | None, members: int) -> list[_Chunk]:
    """Those whose cells another member does have. `axis` is that of the members, if there is one."""

    def place_of(chunk: _Chunk) -> tuple[int, ...]:
        return tuple(span.start for k, span in enumerate(chunk.region) if k != axis)

    lacking: collections.Counter[tuple[int, ...]] = collections.Counter()
    for chunk in absent:
        its_members = slice(0, 1) if axis is None else chunk.region[axis]
        lacking[place_of(chunk)] += its_members.stop - its_members.start
    return [chunk for chunk in absent if lacking[place_of(chunk)] < members]
