"""The right to write one result."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Self

from dafilter._storage import archive, journal
from dafilter._storage.archive import Tree
from dafilter._storage.lock import locked
from dafilter._storage.ownership import is_result, require_replaceable
from dafilter._support.errors import StorageError


class Claim:
    """Inside `with`, no other run can write `path`. The lock dies with its process.

    Work in progress goes to the folder `journal`.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = archive.behind_link(Path(os.path.expanduser(path)))
        if self.path.is_dir():
            raise StorageError(f"{self.path} is a folder. Name a file, such as run.nc.")
        self.journal = journal.journal_of(self.path)
        self._held = ExitStack()

    def __enter__(self) -> Self:
        if not self.path.parent.is_dir():
            raise StorageError(f"The folder {self.path.parent} does not exist. Create it first.")
        self._require_replaceable()
        was_interrupted = bool(journal.unfinished_work(self.journal))
        self._held.enter_context(locked(self.path, "run", was_interrupted))
        return self

    def __exit__(self, *exception: object) -> None:
        self._held.close()

    def _require_replaceable(self) -> None:
        """Overwriting is for results. A slip of the hand must not cost a user their data."""
        require_replaceable(self.path, is_result, "a result")

    def make_journal(self) -> None:
        try:
            self.journal.mkdir(exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"Cannot create {self.journal}: {error.strerror}. Check the free space."
            ) from error

    def save_in_journal(self, tree: Tree, entry: Path, *, durable: bool = True) -> None:
        self.make_journal()
        journal.require_writable(entry)
        archive.save(tree, entry, durable=durable)

    def discard_journal(self) -> None:
        journal.discard(self.journal, self.path.name)

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """Yield a draft of the result. Once that has taken its place, the journal is discarded."""
        self.make_journal()
        with archive.replacing(self.path, self.journal) as draft:
            yield draft
            self._require_replaceable()  # a user's file may have come there during the work
        self.discard_journal()


def exists_already(path: Path, can_resume: bool) -> StorageError:
    if can_resume:
        return StorageError(
            f"{path} exists already. Choose another output, continue it with --resume, or replace "
            "it with --overwrite (in Python: resume=True, overwrite=True)."
        )
    return StorageError(
        f"{path} exists already. Choose another output, or replace it with --overwrite "
        "(in Python: overwrite=True)."
    )
