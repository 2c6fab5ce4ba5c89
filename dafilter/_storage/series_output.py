"""The result of many series: a run's file for each, in a folder, and one file that joins them."""

import contextlib
import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dafilter._storage import journal
from dafilter._storage.archive import Tree
from dafilter._storage.claim import Claim, exists_already
from dafilter._storage.joining import join
from dafilter._storage.output import FileOutput
from dafilter._storage.reading import kind_of, open_netcdf
from dafilter._support.errors import StorageError, listing
from dafilter._support.labels import folded
from dafilter._support.ownership import is_result

_PART = re.compile(r"([a-z0-9]{0,24}-[0-9a-f]{10}\.nc)(\.partial)?")


class Entry(NamedTuple):
    label: Any
    outcome: str
    message: str


def folder_of(result: Path) -> Path:
    return result.with_name(f"{result.name}.series")


def part_in(result: Path, label: Any) -> Path:
    """A label may hold any character, so the name has only its plain ones, and a checksum."""
    name = folded(label)
    checksum = hashlib.sha256(name.encode()).hexdigest()[:10]
    return folder_of(result) / f"{re.sub('[^a-z0-9]', '', name)[:24]}-{checksum}.nc"


def _parts_in(result: Path) -> Iterator[Path]:
    """Finished or not."""
    folder = folder_of(result)
    names = sorted(os.listdir(folder)) if folder.is_dir() else []
    matches = (_PART.fullmatch(name) for name in names)
    return (folder / name for name in dict.fromkeys(match[1] for match in matches if match))


def stored_series_seed(result: Path) -> int | None:
    for part in _parts_in(result):
        output = FileOutput(part)
        with contextlib.suppress(StorageError):
            if output.load() and output.last:
                return int(output.last["state"]["seed"])
    return None


def stored_entries(result: Path) -> list[Entry]:
    """The series of which this result holds any cycle. Their runs must still be in its folder."""
    if not result.exists() or kind_of(result) != "series":
        return []
    require_parts(result)
    with open_netcdf(result) as stored:
        has_cycles = stored.assimilated_cycles.values > 0
        columns = (
            stored[name].values[has_cycles].tolist() for name in ("series", *Entry._fields[1:])
        )
        entries = [Entry(*cells) for cells in zip(*columns, strict=True)]
    if lost := [entry.label for entry in entries if not part_in(result, entry.label).exists()]:
        raise StorageError(
            f"{folder_of(result)} lacks the run of the series {listing(lost, 4)}. Put it back, or "
            "start afresh from whole data with --overwrite."
        )
    return entries


def require_parts(result: Path) -> None:
    if not any(_parts_in(result)):
        raise StorageError(
            f"The runs of {result} are not in {folder_of(result)}. Give a result of [series], and "
            "keep that folder beside it."
        )


class SeriesOutput(Claim):
    """The parts are the work that is kept. The joined file is written anew from them."""

    _is_resumed = False

    def part(self, label: Any) -> Path:
        return part_in(self.path, label)

    @property
    def continues_result(self) -> bool:
        return self._is_resumed

    def begin(self, *, overwrite: bool, resume: bool) -> None:
        journal.require_free_for("run", self.journal)
        self.may_overwrite = overwrite
        has_parts = any(_parts_in(self.path))
        if resume and self.path.exists() and kind_of(self.path) != "series":
            raise StorageError(f"{self.path} is not a result of [series]. Choose another output.")
        if not (resume or overwrite) and (self.path.exists() or has_parts):
            taken = self.path if self.path.exists() else folder_of(self.path)
            raise exists_already(taken, can_resume=has_parts)
        self._is_resumed = resume
        self.protect_additions()
        if not resume:  # a series that now fails must not keep its old result
            self._discard_parts()
        try:
            folder_of(self.path).mkdir(exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"Cannot create {folder_of(self.path)}: {error.strerror}."
            ) from error

    def publish(
        self, entries: list[Entry], columns: Tree, attributes: Tree, *, keeps_parts: bool
    ) -> None:
        parts = [self.part(entry.label) for entry in entries]
        described = {
            "outcome": ([entry.outcome for entry in entries], "ok, diverged or failed"),
            "message": ([entry.message for entry in entries], "why a series was not ok"),
        }
        with self.publishing() as draft:
            labels = [entry.label for entry in entries]
            join(draft, labels, parts, described, columns, attributes)
        if not keeps_parts:
            self._discard_parts()
        self.tidy()

    def tidy(self) -> None:
        with contextlib.suppress(OSError):  # it is not empty
            folder_of(self.path).rmdir()

    def _discard_parts(self) -> None:
        for part in list(_parts_in(self.path)):
            journal.discard(journal.journal_of(part), part.name)
            if is_result(part):
                part.unlink()
