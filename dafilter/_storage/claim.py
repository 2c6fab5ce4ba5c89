"""The right to write one result."""

import errno
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Self

import filelock

from dafilter._storage.reading import may_be_a_result
from dafilter._support.errors import StorageError


class Claim:
    """Inside `with`, no other run can write `path`. The lock dies with its process.

    Work in progress goes to the folder `journal`.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        if self.path.is_symlink():
            self.path = self.path.resolve()
        if self.path.is_dir():
            raise StorageError(f"{self.path} is a folder. Name a file, such as run.nc.")
        self.journal = self.path.with_name(self.path.name + ".partial")
        self._lock = filelock.FileLock(self.path.with_name(self.path.name + ".lock"), timeout=0)

    def __enter__(self) -> Self:
        if not self.path.parent.is_dir():
            raise StorageError(f"The folder {self.path.parent} does not exist. Create it first.")
        self._require_replaceable()
        try:
            self._acquire()
        except filelock.Timeout:
            if self._is_a_marker():
                raise StorageError(
                    f"Another run is writing {self.path}, or was killed: this file system has no locks "
                    f"that would tell. If none is running, delete {self._lock.lock_file}."
                ) from None
            raise StorageError(
                f"Another run is writing {self.path}. Wait for it, or choose another output."
            ) from None
        except OSError as error:
            raise StorageError(
                f"Cannot write {self.path}: {error.strerror}. Choose another output."
            ) from error
        return self

    def _is_a_marker(self) -> bool:
        """Without locks, the file names the process that made it, and outlives a kill."""
        try:
            return Path(self._lock.lock_file).stat().st_size > 0
        except OSError:
            return False

    def _acquire(self) -> None:
        if self._is_a_marker():  # an attempt at a real lock might wipe it
            self._lock = filelock.SoftFileLock(self._lock.lock_file, timeout=0)  # type: ignore[assignment]
        try:
            self._lock.acquire()
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):  # filelock sees to ENOSYS
                raise
            if not self._is_a_marker():  # the attempt has left an empty file
                Path(self._lock.lock_file).unlink(missing_ok=True)
            self._lock = filelock.SoftFileLock(self._lock.lock_file, timeout=0)  # type: ignore[assignment]
            self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):  # Windows cannot remove an open file; filelock does it on release
            Path(self._lock.lock_file).unlink()
        self._lock.release()

    def _require_replaceable(self) -> None:
        """Overwriting is for results. A slip of the hand must not cost a user their data."""
        if self.path.is_file() and self.path.stat().st_size and not may_be_a_result(self.path):
            raise StorageError(
                f"{self.path} is not a result of dafilter, so it is left alone. Choose another output."
            )

    def make_journal(self) -> None:
        try:
            self.journal.mkdir(exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"Cannot create {self.journal}: {error.strerror}. Check the free space."
            ) from error
