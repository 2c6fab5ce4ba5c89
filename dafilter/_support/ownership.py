"""The proof that dafilter made a file, without which it is never deleted or replaced.

A name proves nothing, since a user may choose any. Each kind of file that we write says so in its
content, and `require_replaceable` takes the test for that kind.
"""

import mmap
from collections.abc import Callable
from pathlib import Path

import netCDF4

from dafilter._support.errors import StorageError
from dafilter._support.netcdf_access import NETCDF_LOCK

SIGNATURE = "dafilter_format"
_START = 1024  # bytes


def start_of(path: Path) -> bytes:
    """Empty if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return file.read(_START)
    except OSError:
        return b""


def contains(path: Path, text: str) -> bool:
    try:
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view:
            return view.find(text.encode()) >= 0
    except (OSError, ValueError):
        return False


def is_result(path: Path) -> bool:
    """One that is too damaged to open still counts if its signature can be found.

    A copy that a user has saved from xarray keeps the signature, but not the checkpoint.
    """
    if not start_of(path).startswith(b"\x89HDF"):
        return False
    try:
        with NETCDF_LOCK, netCDF4.Dataset(path) as file:
            is_sweep = "best_by" in file.ncattrs()  # the one kind that has no checkpoint
            return SIGNATURE in file.ncattrs() and (is_sweep or "resume" in file.groups)
    except (OSError, RuntimeError):
        return contains(path, SIGNATURE)


def is_archive(path: Path) -> bool:
    """Its first entry is uncompressed JSON, whose first key is the signature."""
    start = start_of(path)
    is_tree = start.startswith(b"PK") and start[30:38] == b"tree.npy"
    return is_tree and f'{{"{SIGNATURE}"'.encode() in start


def is_report(path: Path) -> bool:
    start = start_of(path)
    return start.startswith(b"<!doctype html>") and b"<title>dafilter report</title>" in start


def require_replaceable(path: Path, is_ours: Callable[[Path], bool], what: str) -> None:
    """Refuse to write where there is anything but `what`. An empty file has nothing to lose."""
    if not path.exists():
        return
    if path.is_file() and (path.stat().st_size == 0 or is_ours(path)):
        return
    raise not_ours(path, what)


def not_ours(path: Path, what: str) -> StorageError:
    return StorageError(
        f"{path} is not {what} that dafilter wrote, so it is left alone. Choose another output, "
        "or move it away."
    )
