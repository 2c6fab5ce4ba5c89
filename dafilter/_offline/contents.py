"""Which of the files in an analysis' folder dafilter made.

The record lists the members that were written with it, each with a checksum. Earlier releases made
no such list. Their members are known by having the mean that the record holds.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from dafilter._geometry.coordinates import MEMBER_DIMENSIONS
from dafilter._geometry.grid import is_blank
from dafilter._offline.model_files import opened, unpacked
from dafilter._offline.tiling import slabs_of
from dafilter._storage.additions import additions_to, store_inventory
from dafilter._storage.archive import make_durable, unwritable_as
from dafilter._support.errors import InputError
from dafilter._support.netcdf_access import NETCDF_LOCK
from dafilter._support.ownership import start_of

_GROUP = "files"
_RELEASED_SUMMARIES = ("mean", "spread", "increment", "forecast_spread")
_OUR_KEYS = (
    *("Conventions", "title", "history", "coordinates", "dafilter_format"),
    *("kind", "fields", "members", "seed", "settings"),
    *("model_format", "analysis_time", "record", "totals"),
)
_STORE_MARKS = ("zarr.json", ".zgroup")
_FILE_OF_STORE = re.compile(r"zarr\.json|\.z(group|array|attrs|metadata)|c?[\d.]*")


def checksum_of(member: Path) -> str:
    """Of a file, or of all the files in a Zarr store."""
    total = hashlib.sha256()
    for path in sorted(member.rglob("*")) if member.is_dir() else [member]:
        total.update(os.fsencode(path.relative_to(member).as_posix()))
        if path.is_file():
            with open(path, "rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


def list_members(record: Path, checksums: Mapping[Path, str]) -> None:
    """The paths start at the record's folder."""
    listed = {name.as_posix(): checksum for name, checksum in checksums.items()}
    with unwritable_as(record), NETCDF_LOCK, netCDF4.Dataset(record, "a") as file:
        file.createGroup(_GROUP).sha256 = json.dumps(listed)
    with unwritable_as(record):
        store_inventory(record, with_values=True)
    make_durable(record)


def edits_to(record: Path) -> list[str]:
    """What a user has added to the record, or changed in it."""
    edits = additions_to(record)
    return _unlike_a_release(record) if edits is None else edits


def _unlike_a_release(record: Path) -> list[str]:
    """Records without an inventory all have one form, so what departs from that is the user's."""
    with NETCDF_LOCK, netCDF4.Dataset(record) as file:
        edits = [f"the group {name}" for name in file.groups if name not in (_GROUP, "resume")]
        fields = json.loads(getattr(file, "fields", "[]"))
        summaries = {f"{field}_{suffix}" for field in fields for suffix in _RELEASED_SUMMARIES}
        expected = set(summaries)
        for name in summaries & set(file.variables):
            expected.update(file[name].dimensions, getattr(file[name], "coordinates", "").split())
        for name, variable in file.variables.items():
            # The filter's diagnostics and the observations' variables have names of many kinds.
            is_diagnostic = variable.dimensions[:1] in ((), ("obs",))
            if name not in expected and not (is_diagnostic and "long_name" in variable.ncattrs()):
                edits.append(f"the variable {name}")
        edits += [f"the attribute {key}" for key in file.ncattrs() if key not in _OUR_KEYS]
    return edits


def members_of(record: Path, expected: Sequence[Path]) -> list[Path]:
    """Those that are still as they were written. `expected` are names that they are likely to have.

    Both start at the record's folder.
    """
    folder = record.parent
    try:
        with NETCDF_LOCK, netCDF4.Dataset(record) as file:
            listed = json.loads(file[_GROUP].sha256) if _GROUP in file.groups else None
    except OSError:
        return []
    present = [path.relative_to(folder) for path in entries_of(folder) if not path.is_symlink()]
    if listed is None:
        return _members_by_mean(record, present, expected)
    return [
        name
        for name in present
        if name.as_posix() in listed and checksum_of(folder / name) == listed[name.as_posix()]
    ]


def entries_of(folder: Path) -> Iterator[Path]:
    """Files, links, Zarr stores and empty folders, at any depth. No link is followed."""
    for path in sorted(folder.iterdir()):
        is_folder = not path.is_symlink() and os.path.isdir(path) and os.access(path, os.R_OK)
        if is_folder and not _is_store(path) and any(path.iterdir()):
            yield from entries_of(path)
        else:
            yield path


def _is_store(path: Path) -> bool:
    return any(os.path.isfile(path / mark) for mark in _STORE_MARKS)


def _members_by_mean(record: Path, present: list[Path], expected: Sequence[Path]) -> list[Path]:
    folder = record.parent
    # Files under other names, or in other folders, may be copies that the user has put aside.
    forms = {_without_numbers(name) for name in expected}
    alike = [name for name in present if _without_numbers(name) in forms]
    alike = [name for name in alike if _may_be_a_member(folder / name)]
    groups = [[name for name in alike if name in expected], alike]
    with opened(record, ()) as data:
        for group in groups:
            try:
                if _has_the_mean([folder / name for name in group], data):
                    return group
            except InputError:  # a file of the group lacks the fields, or has them on another grid
                continue
    return []


def _without_numbers(name: Path) -> str:
    return re.sub(r"\d+", "0", name.as_posix())


def _may_be_a_member(path: Path) -> bool:
    if _is_store(path):
        return all(_FILE_OF_STORE.fullmatch(own.name) for own in path.rglob("*") if own.is_file())
    return path.is_file() and start_of(path).startswith((b"CDF", b"\x89HDF"))


def _has_the_mean(paths: list[Path], record: xr.Dataset) -> bool:
    """The start of the first field is evidence enough, and fits in memory."""
    count = record.attrs["members"]
    if len(paths) not in (1, count):
        return False
    name = json.loads(record.attrs["fields"])[0]
    recorded = record.variables[f"{name}_mean"]
    slab = next(slabs_of(recorded.shape))
    mean = recorded[slab].values
    total = np.zeros(mean.shape)
    found = 0
    slack = 0.0
    for path in paths:
        with opened(path, [name]) as data:
            stored = data.variables[name]
            along = [dimension for dimension in MEMBER_DIMENSIONS if dimension in stored.dims]
            members = stored.transpose(along[0], ...) if len(paths) == 1 and along else [stored]
            if len(members) > count:
                return False
            for member in members:
                if member.shape != recorded.shape:
                    return False
                values = unpacked(member[slab])
                values = np.where(is_blank(values), np.nan, values)
                slack = max(slack, _precision_of(stored, values))
                total += values
                found += 1
    return found == count and np.allclose(total / count, mean, rtol=0, atol=slack, equal_nan=True)


def _precision_of(stored: xr.Variable, values: np.typing.NDArray[np.floating]) -> float:
    """How far writing may have moved a value."""
    rounding = 1e-6 * float(np.nanmax(abs(values), initial=0.0))
    if stored.dtype.kind != "f":
        return rounding + abs(float(np.ravel(stored.attrs.get("scale_factor", 1))[0]))
    return rounding + 10.0 ** -float(stored.attrs.get("least_significant_digit", np.inf))
