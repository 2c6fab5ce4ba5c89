"""A model's own netCDF files or Zarr stores: finding and opening them, and their packing."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from dafilter._geometry.grid import is_blank
from dafilter._offline.record import NAME, is_record
from dafilter._offline.zarr_stores import arrays_of, open_store
from dafilter._support.arguments import Array
from dafilter._support.capacity import show_size
from dafilter._support.errors import DafilterError, InputError, StorageError, listing
from dafilter._support.netcdf_access import NETCDF_LOCK, CutFileError, open_as_stored
from dafilter._support.patterns import paths_matching
from dafilter.observations._readers import cf
from dafilter.observations._readers.packing import Packing

_NOT_PLAIN = {"scale_factor", "add_offset", "valid_min", "valid_max", "valid_range"}
_NUMBER = re.compile(r"(\d+)")
_MOST_EXPANSION = 2000  # deflate reaches about half of this, and only on a constant
_SURELY_HARMLESS = 1e8  # bytes


def files_matching(pattern: str, folder: Path) -> list[Path]:
    """In the order of their numbers, of which none may be missing. A record is no member."""
    paths = paths_matching(pattern, folder)
    names = [str(path) for path in paths if not (path.name == NAME and is_record(path))]
    if not names:
        raise InputError(f"No file matches {folder / pattern}. Check the path.")
    names.sort(key=lambda name: (_pieces_of(name), name))
    _require_no_gap(names)
    return [Path(name) for name in names]


def _pieces_of(name: str) -> list[Any]:
    """Its texts and its numbers in turn, so that member_10 sorts after member_9."""
    pieces: list[Any] = _NUMBER.split(name)
    pieces[1::2] = map(int, pieces[1::2])
    return pieces


def _require_no_gap(names: Sequence[str]) -> None:
    """Only names that differ in one number, which counts from 0 or 1 in steps of 1, can show a gap."""
    pieces = [_pieces_of(name) for name in names]
    if len({len(row) for row in pieces}) > 1:
        return
    varying = [column for column in zip(*pieces, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or varying[0][0] not in (0, 1):
        return
    steps = np.diff(varying[0])
    gaps = np.flatnonzero(steps > 1)
    if len(gaps) and steps.min() == 1:
        raise InputError(
            f"The member after {names[gaps[0]]} is missing. Make it, or renumber the rest."
        )


@contextlib.contextmanager
def opened(
    path: Path, variables: Sequence[str], home: Path = Path(), group: str | None = None
) -> Iterator[xr.Dataset]:
    """The file or store, with nothing unpacked. Whatever goes wrong names the file."""
    with blamed_on(path, variables):
        if (home / path).is_dir():
            if group and not (home / path / group).is_dir():
                raise InputError(f"It has no group {group}. Correct `group`.")
            with open_store(home / path / (group or "")) as data:
                yield data
        else:
            with NETCDF_LOCK, open_as_stored(home / path, group) as data:
                yield data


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


def require_plausible_size(path: Path, data: xr.Dataset, names: Sequence[str]) -> None:
    """A header may declare any size, since what was never written takes no room."""
    for name in names:
        variable = data.variables[name]
        declared = math.prod(variable.shape) * variable.dtype.itemsize
        if declared > _SURELY_HARMLESS and declared > _MOST_EXPANSION * size_on_disk(path):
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
    with NETCDF_LOCK, netCDF4.Dataset(path, "r+") as file:
        file.set_auto_maskandscale(False)
        yield file[group] if group else file


def forget_checksum(variable: Any) -> None:
    """Of a variable that has been written. FMS's models, such as MOM6, stop on a stale one."""
    if not isinstance(variable, netCDF4.Variable):
        variable.attrs.pop("checksum", None)
    elif "checksum" in variable.ncattrs():
        variable.delncattr("checksum")


def _fills_of(stored: xr.Variable) -> list[Any] | None:
    """Its fill values, if those are all that there is to its packing."""
    fills = [
        x for key in ("_FillValue", "missing_value") for x in np.ravel(stored.attrs.get(key, []))
    ]
    is_plain = stored.dtype.kind == "f" and not stored.attrs.keys() & _NOT_PLAIN
    if not is_plain or any(isinstance(x, str) for x in fills):
        return None
    return [stored.dtype.type(x) for x in fills if abs(x) < 1e30]


def kind_when_unpacked(stored: xr.Variable) -> np.dtype[Any]:
    """Plain single precision stays so, and all else becomes double."""
    if stored.dtype.itemsize == 4 and _fills_of(stored) is not None:
        return np.dtype("f4")
    return np.dtype("f8")


def unpacked(stored: xr.Variable) -> Any:
    """The numbers that the variable stands for. Masked cells are blank."""
    fills = _fills_of(stored)
    if fills is None:
        return cf.known_numbers(stored)
    values = stored.values.astype(kind_when_unpacked(stored), copy=False)
    if fills:
        return np.where(np.isin(values, fills), np.nan, values)
    return values


def packed(name: str, values: Array, old: xr.Variable) -> Any:
    """The values as `old` is stored. Cells that the analysis has not changed keep their bits."""
    fills = _fills_of(old)
    if fills is not None:  # the usual case, in a tenth of the time
        is_masked = is_blank(unpacked(old))
        has_same_mask = (is_masked == is_blank(values)).all()
        if has_same_mask and not (np.isin(values, fills) & ~is_masked).any():
            return np.where(is_masked, old.values, values)
        values = np.where(is_masked, np.nan, values)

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
        raise InputError(
            f"The analysis of {name} has the value {values[is_new][~fits][0]:.6g}, which its "
            "packing or valid range cannot hold. Give it `bounds`, or store it as floats."
        )
    return stored
