"""The output folder of an analysis. It may hold a user's files too, which are never moved."""

import contextlib
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from dafilter._offline.contents import edits_to, entries_of, list_members, members_of
from dafilter._offline.moves import move_all, stamp_of, undo_unfinished
from dafilter._offline.record import NAME, is_record
from dafilter._storage.archive import drafted_name
from dafilter._storage.journal import journal_of, require_folder_or_nothing
from dafilter._storage.lock import locked
from dafilter._support.errors import DafilterError, StorageError, listing

_RELEASED_SCRATCH = re.compile(r"cells\.npy|(member|tile)_\d+_\d+\.npy|copy_\d+_\d+")


class OutputFolder:
    """The new files are made in `draft`, and take the place of the old ones only once all are whole.

    Names of members start at the folder.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._partial = journal_of(path)
        # No user would choose this place, so all that is in it is ours.
        self._work = self._partial / ".scratch" / "dafilter"
        self.scratch = self._work / "tiles"
        self.draft = self._work / "new"
        self._replaced = self._work / "old"
        self._log = self._work / "moves.json"
        self._old: dict[Path, list[int]] = {}  # what is to be replaced, each with its stamp

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Inside `with`, no other analysis can write the folder, and none has left it half-written."""
        require_folder_or_nothing(self._partial)
        try:
            with locked(self.path, "analysis", self._work.parent.exists()):
                self._tidy()
                try:
                    yield
                finally:
                    self._tidy()
        except OSError as error:
            if isinstance(error, DafilterError):
                raise
            raise StorageError(
                f"Cannot write {self.path}: {error.strerror}. Check the free space and the "
                "permissions."
            ) from error

    def restore(self) -> None:
        """Put back the old analysis, if a kill came while it was being exchanged."""
        if self._log.exists():
            with self.claimed():
                pass

    def begin(self, names: Sequence[Path], inputs: Sequence[Path], overwrite: bool) -> None:
        """Refuse now, before the work, what could not be published."""
        if Path(NAME) in names:
            raise StorageError(f"The copy of {NAME} would be the record's namesake. Rename it.")
        if self.path.exists() and (not self.path.is_dir() or any(self.path.iterdir())):
            record = self.path / NAME
            if record.is_symlink() or not record.is_file() or not is_record(record):
                self._require_no_input_in([self.path], inputs)
                raise StorageError(
                    f"{self.path} is not an analysis, so it is left alone. Choose another output."
                )
            old = [Path(NAME), *members_of(record, names)]
            self._require_no_input_in([self.path / name for name in old], inputs)
            if not overwrite:
                raise StorageError(
                    f"{self.path} exists already. Choose another output, or use --overwrite."
                )
            self._require_unedited(record)
            self._old = {name: stamp_of(self.path / name) for name in old}
        self._require_room_for(names)
        self._clear_what_a_release_left(names)
        self.draft.mkdir(parents=True)
        self.scratch.mkdir()

    def publish(self, checksums: Mapping[Path, str]) -> None:
        """`draft` holds the record, and the members with these names."""
        list_members(self.draft / NAME, checksums)
        # What a user has changed during the work is no longer ours.
        self._old = {
            name: stamp for name, stamp in self._old.items() if self._is_unchanged(name, stamp)
        }
        new = [*checksums, Path(NAME)]
        self._require_room_for(new)
        if not self.path.exists():
            moves = [(self.draft, self.path)]
        elif all(path.relative_to(self.path) in self._old for path in entries_of(self.path)):
            moves = [(self.path, self._replaced), (self.draft, self.path)]
        else:
            # The old record goes first and the new one comes last, so that a folder with a record is
            # whole. Old and new members are never there together.
            moves = [(self.path / name, self._replaced / name) for name in self._old]
            moves += [(self.draft / name, self.path / name) for name in new]
        move_all(moves, self._log)
        for name in self._old:
            _remove_empty_folders(self.path / name, up_to=self.path)

    def _require_unedited(self, record: Path) -> None:
        edits = edits_to(record)
        if edits:
            # Without its record the folder would not count as an analysis, so all of it must go.
            raise StorageError(
                f"{record} is not as dafilter wrote it ({listing(edits, 4)}), so it is left alone. "
                f"Choose another output, or move {self.path} away."
            )

    def _is_unchanged(self, name: Path, stamp: list[int]) -> bool:
        return (self.path / name).exists() and stamp_of(self.path / name) == stamp

    def _require_no_input_in(self, places: Sequence[Path], inputs: Sequence[Path]) -> None:
        for path in inputs:
            if not {path.resolve(), *path.resolve().parents}.isdisjoint(places):
                raise StorageError(
                    f"{self.path} holds {path.resolve().name}, and inputs are never touched. "
                    "Choose another output."
                )

    def _require_room_for(self, names: Sequence[Path]) -> None:
        for name in names:
            in_the_way = [
                parent for parent in name.parents[:-1] if _is_no_folder(self.path / parent)
            ]
            if os.path.lexists(self.path / name) and name not in self._old:
                in_the_way.append(name)
            if in_the_way:
                raise StorageError(
                    f"{self.path / in_the_way[0]} is not as dafilter wrote it, so it is left alone. "
                    "Choose another output, or move it away."
                )

    def _tidy(self) -> None:
        undo_unfinished(self._log)
        shutil.rmtree(self._work, ignore_errors=True)
        _remove_empty_folders(self._work, up_to=self._partial.parent)

    def _clear_what_a_release_left(self, names: Sequence[Path]) -> None:
        """Earlier releases worked in the .partial folder itself, under a hidden record."""
        scratch = self._work.parent
        if not (scratch / "cells.npy").is_file():
            return
        record = self._partial / f".{NAME}"
        left = [path for path in self._partial.iterdir() if drafted_name(path) == record.name]
        if is_record(record):
            left += [self._partial / name for name in members_of(record, names)]
            left.append(record)
        for path in scratch.iterdir():
            if _RELEASED_SCRATCH.fullmatch(drafted_name(path) or path.name):
                left.append(path)
        for path in left:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


def _is_no_folder(path: Path) -> bool:
    """Writing through a link would change files elsewhere."""
    return path.is_symlink() or (path.exists() and not path.is_dir())


def _remove_empty_folders(removed: Path, up_to: Path) -> None:
    for folder in removed.parents:
        if folder == up_to:
            return
        with contextlib.suppress(OSError):
            folder.rmdir()
