"""The right to write one result."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Self

from dafilter._storage import archive, journal
from dafilter._storage.additions import additions_to, entries_lacking_in, store_inventory
from dafilter._storage.archive import Tree
from dafilter._storage.lock import locked
from dafilter._support.errors import DafilterWarning, StorageError, listing
from dafilter._support.ownership import is_result, require_replaceable


class Claim:
    """Inside `with`, no other run can write `path`. The lock dies with its process.

    Work in progress goes to the folder `journal`.

    Attributes:
        may_overwrite: the user has allowed what they added to the result to be dropped.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = archive.behind_link(Path(os.path.expanduser(path)))
        if self.path.is_dir():
            raise StorageError(f"{self.path} is a folder. Name a file, such as run.nc.")
        self.journal = journal.journal_of(self.path)
        self.may_overwrite = False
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

    @property
    def continues_result(self) -> bool:
        """Whether the work goes on from the result that is there, and will write it anew."""
        return False

    def protect_additions(self, draft: Path | None = None) -> None:
        """Refuse to continue a result that holds something of the user's, or warn if allowed to.

        It is called before the work, to spare that, and again with the `draft` of the new result.
        """
        if not self.continues_result or not self.path.exists():
            return
        additions = additions_to(self.path)
        if additions is None and draft is not None:
            additions = entries_lacking_in(draft, self.path)
        if not additions:
            return
        finding = f"{self.path} was edited after dafilter wrote it: {listing(additions, 4)}"
        if not self.may_overwrite:
            raise StorageError(
                f"{finding}. Continuing writes the file anew, without these edits. Keep a copy of "
                "it, then go on with both --resume and --overwrite (in Python: resume=True, "
                "overwrite=True). Your own variables are safest in a file of their own."
            )
        if draft is not None:
            warnings.warn(f"{finding}. These edits are dropped.", DafilterWarning, stacklevel=2)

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
            store_inventory(draft)
            self._require_replaceable()  # a user's file may have come there during the work
            self.protect_additions(draft)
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
