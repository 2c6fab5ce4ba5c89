"""A model's own netCDF files or Zarr stores: opening them, and their packing."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from dafilter._geometry.grid import is_blank
from dafilter._offline import hdf5
from dafilter._offline.tile_update import ABSENT
from dafilter._offline.zarr_stores import arrays_of, open_store
from dafilter._support.arguments import Array
from dafilter._support.capacity import show_size
from dafilter._support.errors import DafilterError, InputError, StorageError, listing
from dafilter._support.netcdf_access import NETCDF_LOCK, CutFileError, open_as_stored
from dafilter.observations._readers import cf
from dafilter.observations._readers.packing import Packing

_NOT_PLAIN = {"scale_factor", "add_offset", "valid_min", "valid_max", "valid_range"}
_CANNOT_WRITE = -103  # netCDF's NC_ECANTWRITE
_MOST_EXPANSION = 2000  # deflate reaches about half of this, and only on a constant
_SURELY_HARMLESS = 1e8  # bytes


@contextlib.contextmanager
def opened(
    path: Path, variables: Sequence[str], home: Path = Path(), group: str | None = None
) -> Iterator[xr.Dataset]:
    """The file or store, with nothing unpacked. Whatever goes wrong names the file."""
    with blamed_on(path, variables), NETCDF_LOCK, open_unread(home / path, group) as data:
        yield data


def open_unread(path: Path, group: str | None) -> xr.Dataset:
    if not path.is_dir():
        return open_as_stored(path, group)
    if group and not (path / group).is_dir():
        raise InputError(f"It has no group {group}. Correct `group`.")
    return open_store(path / (group or ""))


@contextlib.contextmanager
def blamed_on(path: Path, variables: Sequence[str]) -> Iterator[None]:
    """Turn a failure to read into an `InputError` that names the file."""
    try:
        yield
    except StorageError:
        raise
    except CutFileError as error:
        raise InputError(f"{path}: Cannot read {listing(variables) or 'it'}. {error}") from None
    except DafilterError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, RuntimeError, ValueError, TypeError, IndexError, KeyError) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())[:100]
        raise InputError(
            f"{path}: Cannot read {listing(variables) or 'it'} ({cause}). "
            "It is cut short, or no netCDF file or Zarr store. Restore it."
        ) from error


def size_on_disk(path: Path) -> int:
    """In bytes, of a file or a Zarr store."""
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


def require_plausible_size(paths: Sequence[Path], data: xr.Dataset, names: Sequence[str]) -> None:
    """A header may declare any size, since what was never written takes no room."""
    for name in names:
        variable = data.variables[name]
        declared = math.prod(variable.shape) * variable.dtype.itemsize
        if declared > _SURELY_HARMLESS and declared > _MOST_EXPANSION * sum(
            map(size_on_disk, paths)
        ):
            raise InputError(
                f"{name} has the dimensions {dict(variable.sizes)}, or {show_size(declared)}, which "
                f"is over the limit of {_MOST_EXPANSION:,} times the file's size. Check that it has "
                "been written; if so, store it with less compression."
            )


@contextlib.contextmanager
def opened_to_write(path: Path, group: str | None) -> Iterator[Any]:
    """Its variables by name, which take values as they are stored."""
    if path.is_dir():
        yield arrays_of(path / (group or ""), read_only=False)
        return
    with NETCDF_LOCK, _opened_for_changes(path) as file:
        yield file[group] if group else file


def _opened_for_changes(path: Path) -> Any:
    """netCDF reads an HDF5 file that it has not written, such as Veros's, but will not change it."""
    try:
        file = netCDF4.Dataset(path, "r+")
    except OSError as error:
        if error.errno != _CANNOT_WRITE:
            raise
        return hdf5.opened_for_changes(path)
    file.set_auto_maskandscale(False)
    return file


def forget_checksum(variable: Any) -> None:
    """Of a variable that has been written. FMS's models, such as MOM6, stop on a stale one."""
    if not isinstance(variable, netCDF4.Variable):
        variable.attrs.pop("checksum", None)
    elif "checksum" in variable.ncattrs():
        variable.delncattr("checksum")


def _named_fills(stored: xr.Variable) -> list[Any]:
    return [
        x for key in ("_FillValue", "missing_value") for x in np.ravel(stored.attrs.get(key, []))
    ]


def fills_of(stored: xr.Variable) -> list[Any] | None:
    """Its fill values that would not be blank anyway, if those are all that there is to its packing."""
    fills = _named_fills(stored)
    is_plain = stored.dtype.kind == "f" and not stored.attrs.keys() & _NOT_PLAIN
    if not is_plain or any(isinstance(x, str) for x in fills):
        return None
    return [stored.dtype.type(x) for x in fills if abs(x) < 1e30]


def kind_when_unpacked(stored: xr.Variable) -> np.dtype[Any]:
    """Plain single precision stays so, and all else becomes double."""
    if stored.dtype.itemsize == 4 and fills_of(stored) is not None:
        return np.dtype("f4")
    return np.dtype("f8")


def unpacked(stored: xr.Variable) -> Any:
    """The numbers that the variable stands for. Masked cells are blank."""
    fills = fills_of(stored)
    if fills is None:
        return cf.known_numbers(stored)
    values = stored.values.astype(kind_when_unpacked(stored), copy=False)
    if fills:
        return np.where(np.isin(values, fills), np.nan, values)
    return values


def declared_fills(stored: xr.Variable) -> Any:
    """What the model itself writes where there is no value. A NaN may as well be a run that failed."""
    numbers = [x for x in _named_fills(stored) if not isinstance(x, str) and x == x]
    with np.errstate(all="ignore"):
        return np.array(numbers).astype(stored.dtype)


def as_plainly_stored(name: str, values: Any, fills: list[Any], old: Callable[[], Any]) -> Any:
    """`packed` for a variable that has only these `fills_of`. The `old` values are seldom needed."""
    stored = values
    is_wrong = np.isin(values, fills) if fills else np.False_
    if not (values.min() > -1e30 and values.max() < 1e30):
        before = old()
        is_kept = (values == ABSENT) | np.isnan(values) | is_blank(before)
        is_wrong = (is_wrong | is_blank(values)) & ~is_kept
        stored = np.where(is_kept, before, values)
    if is_wrong.any():  # it would read back as masked
        raise beyond_packing(name, values[is_wrong][0])
    return stored


def beyond_packing(name: str, value: float) -> InputError:
    return InputError(
        f"The analysis of {name} has the value {value:.6g}, which its packing or valid range cannot "
        "hold. Give it `bounds`, or store it as floats."
    )


def packed(name: str, values: Array, old: xr.Variable) -> Any:
    """The values as `old` is stored. Cells that the analysis has not changed keep their bits."""
    fills = fills_of(old)
    if fills is not None:  # the usual case, in a tenth of the time
        with np.errstate(over="ignore"):
            rounded = values.astype(kind_when_unpacked(old), copy=False)
        return as_plainly_stored(name, rounded, fills, lambda: old.values)

    values = np.where(values == ABSENT, np.nan, values)
    is_new = ~np.isnan(values) & (values != cf.numbers_of(old))
    scale = np.ravel(old.attrs.get("scale_factor", 1))[0]
    offset = np.ravel(old.attrs.get("add_offset", 0))[0]
    numbers = (values[is_new] - np.float64(offset)) / np.float64(scale)
    dtype = Packing(old).meant_type
    limits: Any
    if dtype.kind == "f":
        limits = np.finfo(dtype)
    else:
        limits = np.iinfo(dtype)
        numbers = np.rint(numbers)
    fits = (numbers >= limits.min) & (numbers <= limits.max)
    stored = old.values.copy()
    stored[is_new] = np.where(fits, numbers, 0).astype(dtype).astype(stored.dtype)

    # A number that has landed on a fill value, or outside the valid range, reads back as masked.
    read_back = cf.numbers_of(old.copy(data=stored))[is_new]
    fits &= abs(read_back) < 1e30
    if not fits.all():
        raise beyond_packing(name, values[is_new][~fits][0])
    return stored
