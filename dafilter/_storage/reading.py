"""Read a result back: for its user, or to continue it."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np

from dafilter._storage import archive
from dafilter._storage.archive import Tree
from dafilter._storage.schema import (
    VARIABLES,
    Block,
    Rows,
    Shapes,
    is_thinned,
    require_known_format,
)
from dafilter._support.errors import InputError, StorageError
from dafilter._support.netcdf_access import NETCDF_LOCK, date_coder, open_afresh, require_whole

if TYPE_CHECKING:
    import xarray as xr

_BLOCK_VALUES = 1_000_000


def open_netcdf(path: Path) -> "xr.Dataset":
    """A result, read lazily."""
    try:
        require_whole(path)
        dataset = open_afresh(path, date_coder())
    except InputError as error:
        raise StorageError(f"Cannot open {path}. {error}") from None
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from error
    try:
        require_known_format(dataset.attrs.get("dafilter_format"), path)
    except StorageError:
        dataset.close()
        raise
    if "time" in dataset.coords and "comment" in dataset["time"].attrs:  # the unit is nominal
        dataset["time"].attrs = {"long_name": VARIABLES["time"].long_name}
    return dataset


def _unreadable(path: Path, error: Exception) -> StorageError:
    cause = getattr(error, "strerror", None) or error
    return StorageError(f"Cannot open {path}: {cause}. Give a result of dafilter.")


def _opened(path: Path) -> Any:
    try:
        file = netCDF4.Dataset(path)
    except OSError as error:
        raise _unreadable(path, error) from error
    file.set_auto_maskandscale(False)
    return file


def kind_of(path: Path) -> str:
    """Of a result. Those of runs and sweeps state none."""
    try:
        with NETCDF_LOCK, netCDF4.Dataset(path) as file:
            return str(getattr(file, "kind", ""))
    except OSError:
        return ""


def resumable_kind(path: Path) -> str:
    """The kind of work, such as "run", whose checkpoint a result holds. Empty if it holds none."""
    try:
        with NETCDF_LOCK, netCDF4.Dataset(path) as file:
            return str(getattr(file, "kind", "run")) if "resume" in file.groups else ""
    except OSError:
        return ""


def stored_checkpoint(path: Path) -> Tree:
    with NETCDF_LOCK, _opened(path) as file:
        require_known_format(getattr(file, "dafilter_format", None), path)
        if "resume" not in file.groups:
            raise StorageError(
                f"{path} holds no checkpoint; other programs drop it when they save a copy. "
                "Use the file that the run wrote."
            )
        content = np.asarray(file["resume/checkpoint"][:]).tobytes()
    return archive.load(io.BytesIO(content), path)


def stored_blocks(path: Path, shapes: Shapes, header: Tree) -> Iterator[Block]:
    """The first rows of a result, up to `shapes`. The file is open only while a block is read."""
    count = shapes["time"][0]
    rows = max(1, int(_BLOCK_VALUES * count // sum(np.prod(shape) for shape in shapes.values())))
    for first in range(0, count, rows):
        block = {}
        with NETCDF_LOCK, _opened(path) as file:
            same_run = str(getattr(file, "seed", "")) == str(header["attributes"]["seed"])
            if not same_run or file.dimensions["time"].size < count:
                raise StorageError(f"{path} is not the result that this run continues. Restore it.")
            for name, (length, *widths) in shapes.items():
                # Thinned variables have fewer rows, so each is cut in proportion.
                share = length if is_thinned(name) else count
                start, stop = (
                    min(min(edge, count) * share // count, length) for edge in (first, first + rows)
                )
                stored = file[f"model_{name}" if f"model_{name}" in file.variables else name]
                block[name] = Rows(start, stored[slice(start, stop), *map(slice, widths)])
        yield block
