"""Where a run's rows go: memory, or a journal on disk that ends as one netCDF file."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Self

import filelock

from dafilter._core.errors import StorageError
from dafilter._storage import archive
from dafilter._storage.archive import Tree
from dafilter._storage.result import write_netcdf
from dafilter._storage.schema import Block, Rows, Shapes, grow


class MemoryOutput:
    """Keeps every block."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.shapes: Shapes = {}

    def add(self, block: Block) -> None:
        self.blocks.append(block)
        self.shapes = grow(self.shapes, block)

    def drain(self) -> Iterator[Block]:
        """The blocks, each let go once it has been used."""
        while self.blocks:
            yield self.blocks.pop(0)


class FileOutput:
    """The sole writer of one result, from `with` to its end.

    HDF5 files do not survive a kill in mid-write, so nothing is appended to the result. Blocks
    go to the folder `<result>.partial` as files that never change, each followed by a checkpoint
    that counts them. `publish` joins them in a draft, which is then renamed.
    """

    def __init__(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        self.path = Path(path).expanduser()
        if self.path.is_symlink():
            self.path = self.path.resolve()
        if self.path.is_dir():
            raise StorageError(f"{self.path} is a folder. Name a file, such as run.nc.")
        self.journal = self.path.with_name(self.path.name + ".partial")
        self.overwrite = overwrite
        self.shapes: Shapes = {}
        self.segments = 0
        self._lock = filelock.FileLock(self.path.with_name(self.path.name + ".lock"), timeout=0)

    def __enter__(self) -> Self:
        if not self.path.parent.is_dir():
            raise StorageError(f"The folder {self.path.parent} does not exist. Create it first.")
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise StorageError(
                f"Another run is writing {self.path}. Wait for it, or choose another output."
            ) from None
        except OSError as error:
            raise StorageError(
                f"Cannot write {self.path}: {error.strerror}. Choose another output."
            ) from error
        try:
            self._claim()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):  # Windows cannot remove an open file; filelock does it on release
            Path(self._lock.lock_file).unlink()  # while it is held, so that no waiter is misled
        self._lock.release()

    def _claim(self) -> None:
        for taken in (self.path, self.journal / "checkpoint.npz"):
            if taken.exists() and not self.overwrite:
                raise StorageError(
                    f"{self.path if taken == self.path else self.journal} exists already. "
                    "Choose another output, or replace it with --overwrite (overwrite=True)."
                )
        self._discard_journal()

    def _discard_journal(self) -> None:
        (self.journal / "checkpoint.npz").unlink(missing_ok=True)  # first: it names the others
        shutil.rmtree(self.journal, ignore_errors=True)

    def _segment(self, number: int) -> Path:
        return self.journal / f"rows-{number:06d}.npz"

    def _make_journal(self) -> None:
        try:
            self.journal.mkdir(exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"Cannot create {self.journal}: {error.strerror}. Check the free space."
            ) from error

    def checkpoint(self, block: Block, header: Tree, state: Tree) -> None:
        """Make `block` and everything before it safe, with the `state` that follows it."""
        self._make_journal()
        shapes = grow(self.shapes, block)
        archive.save({"rows": block}, self._segment(self.segments))
        manifest = {"header": header, "state": state, "shapes": shapes}
        archive.save({**manifest, "segments": self.segments + 1}, self.journal / "checkpoint.npz")
        self.shapes, self.segments = shapes, self.segments + 1

    def blocks(self) -> Iterator[Block]:
        for number in range(self.segments):
            stored = archive.load(self._segment(number), self._segment(number))["rows"]
            yield {name: Rows(*rows) for name, rows in stored.items()}

    def publish(self, header: Tree, state: Tree) -> None:
        """Turn the journal into the result."""
        checkpoint = {"header": header, "state": state, "shapes": self.shapes}
        with archive.replacing(self.path, self.journal) as draft:
            write_netcdf(draft, header, self.shapes, self.blocks(), checkpoint)
        self._discard_journal()
