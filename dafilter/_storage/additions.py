"""What a user has added to a result, and would lose if the file were written anew.

A result holds an inventory of its groups, variables and attributes as dafilter wrote them.
"""

import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from dafilter._support.netcdf_access import NETCDF_LOCK

_GROUP = "resume"
_ATTRIBUTE = "inventory"
_VALUES_AT_ONCE = 1_000_000


def store_inventory(path: Path, *, with_values: bool = False) -> None:
    """Note all that the file holds now. `with_values` also notes checksums of the variables."""
    with NETCDF_LOCK, netCDF4.Dataset(path, "a") as file:
        if _GROUP not in file.groups:  # a sweep, which is never continued from its result
            return
        stored = {"with_values": with_values, "entries": dict(_entries(file, with_values))}
        file[_GROUP].setncattr(_ATTRIBUTE, json.dumps(stored))


def additions_to(path: Path) -> list[str] | None:
    """The entries that are new or changed. None for a file that is too old to have an inventory."""
    try:
        with NETCDF_LOCK, netCDF4.Dataset(path) as file:
            if _GROUP not in file.groups or _ATTRIBUTE not in file[_GROUP].ncattrs():
                return None
            stored = json.loads(file[_GROUP].getncattr(_ATTRIBUTE))
            present = dict(_entries(file, stored["with_values"]))
    except (OSError, RuntimeError):  # nothing can be saved from a file that cannot be read
        return []
    return [name for name, checksum in present.items() if stored["entries"].get(name) != checksum]


def entries_lacking_in(draft: Path, path: Path) -> list[str]:
    """The entries of `path` that the `draft` of its successor does not have."""
    with NETCDF_LOCK, netCDF4.Dataset(draft) as new, netCDF4.Dataset(path) as old:
        successors = dict(_entries(new, with_values=False))
        return [name for name, _ in _entries(old, with_values=False) if name not in successors]


def _entries(group: Any, with_values: bool, prefix: str = "") -> Iterator[tuple[str, int]]:
    """Groups and variables come first, since they say most in a message."""
    for name in group.groups:
        yield f"the group {prefix}{name}", 0
    for name, variable in group.variables.items():
        checksum = _checksum_of_values(variable) if with_values else 0
        yield f"the variable {prefix}{name}", checksum
    for name in group.ncattrs():
        if (prefix, name) != (f"{_GROUP}/", _ATTRIBUTE):
            yield f"the attribute {prefix}{name}", _checksum(group.getncattr(name))
    for name, variable in group.variables.items():
        for key in variable.ncattrs():
            yield f"the attribute {prefix}{name}:{key}", _checksum(variable.getncattr(key))
    for name, child in group.groups.items():
        yield from _entries(child, with_values, f"{prefix}{name}/")


def _checksum(values: Any, earlier: int = 0) -> int:
    array = np.asarray(values)
    if array.dtype.kind in "OU":
        return zlib.crc32(ascii(array.tolist()).encode(), earlier)
    little_endian = array.astype(array.dtype.newbyteorder("<"), copy=False)
    return zlib.crc32(little_endian.tobytes(), earlier)


def _checksum_of_values(variable: Any) -> int:
    """Read in slabs, since a field may not fit in memory."""
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    if not variable.shape:
        return _checksum(variable[...])
    # Slabs run along the first axis whose rows are small enough.
    axis = 0
    while np.prod(variable.shape[axis + 1 :]) > _VALUES_AT_ONCE:
        axis += 1
    rows = _VALUES_AT_ONCE // max(1, int(np.prod(variable.shape[axis + 1 :])))
    checksum = 0
    for outer in np.ndindex(variable.shape[:axis]):
        for first in range(0, variable.shape[axis], rows):
            checksum = _checksum(variable[*outer, first : first + rows], checksum)
    return checksum
