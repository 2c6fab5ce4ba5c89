"""A lock beside an output, so that only one process writes it."""

import errno
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from dafilter._support.errors import BusyError, StorageError
from dafilter._support.ownership import not_ours, start_of

_SIGNED = b"A lock of dafilter\n"
# Where a file system has no locks, filelock writes the process and its host into the file.
_MARKER = re.compile(rb"\d+\r?\n\S+\r?\n(\d+\r?\n)?")


@contextmanager
def locked(output: Path, work: str, was_interrupted: bool) -> Iterator[None]:
    """The lock dies with its process.

    Args:
        work: what another writer would be, such as "run".
        was_interrupted: whether unfinished work of ours is there. A release that was killed left an
            empty lock, which only this tells from an empty file of the user's.
    """
    path = _place_for(output)
    is_users = path.exists() and not start_of(path) and not was_interrupted
    try:
        lock = _acquired(path)
    except filelock.Timeout:
        if _is_marker(path):
            raise StorageError(
                f"Another {work} is writing {output}, or was killed: this file system has no locks "
                f"that would tell. If none is running, delete {path}."
            ) from None
        raise BusyError(
            f"Another {work} is writing {output}. Wait for it, or choose another output."
        ) from None
    except OSError as error:
        raise StorageError(
            f"Cannot write {output}: {error.strerror}. Choose another output."
        ) from error
    try:
        with suppress(OSError):  # Windows lets nobody write to a locked file
            if not is_users and not _is_marker(path):
                path.write_bytes(_SIGNED)
        yield
    finally:
        with suppress(OSError):  # nor remove it; there, filelock does so on release
            if not is_users and _may_be_a_lock(path):
                path.unlink()
        lock.release()
        if is_users and not path.exists():  # some versions of filelock remove it anywhere
            path.touch()


def _place_for(output: Path) -> Path:
    """A user's own file of the usual name, such as uv.lock, is passed over."""
    for name in (f"{output.name}.lock", f".{output.name}.dafilter.lock"):
        path = output.with_name(name)
        if _may_be_a_lock(path):
            return path
    raise not_ours(path, "a lock")


def _may_be_a_lock(path: Path) -> bool:
    """Also if it is not there, as when its owner has just removed it."""
    try:
        if not stat.S_ISREG(path.lstat().st_mode):
            return False
    except OSError:
        return True
    start = start_of(path)
    return start in (b"", _SIGNED) or _MARKER.fullmatch(start) is not None


def _is_marker(path: Path) -> bool:
    """Unlike a real lock, it outlives a kill."""
    return _MARKER.fullmatch(start_of(path)) is not None


def _acquired(path: Path) -> filelock.BaseFileLock:
    lock: filelock.BaseFileLock
    if not _is_marker(path):  # an attempt at a real lock might wipe it
        lock = filelock.FileLock(path, timeout=0)
        try:
            lock.acquire()
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):  # filelock sees to ENOSYS
                raise
        else:
            return lock
        if not _is_marker(path):  # the attempt has left an empty file
            path.unlink(missing_ok=True)
    lock = filelock.SoftFileLock(path, timeout=0)
    lock.acquire()
    return lock
