"""Hold the description of a problem against the one that a checkpoint has."""

import sys
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from dafilter._driver.restart.description import CODE, FILE, Entries, description_of, lasting
from dafilter._driver.restart.identity import REMEDY
from dafilter._driver.restart.old_checksums import code_changes
from dafilter._storage.archive import Tree
from dafilter._support.errors import DafilterWarning, InputError, listing

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


class Change(NamedTuple):
    """In a user's own code, or in what that holds."""

    sentence: str
    is_edit: bool  # of code or a file; or else only a value has changed


class Watch:
    """A problem's `parts` by name, as they were before any work was done."""

    def __init__(self, parts: Mapping[str, object]) -> None:
        self._parts = parts
        self._description = description_of(parts)

    def stored(self) -> Tree:
        """For a checkpoint."""
        self._description = lasting(self._description, description_of(self._parts))
        return {"description": self._description, "python": _PYTHON}

    def changes_since(self, stored: Tree, source: object) -> list[Change]:
        """Refuses a change in what was declared, and returns those in a user's own code.

        Such code may have been mended, or changed without effect, which only its author can tell.
        """
        # Code is compared by its instructions, which each release of Python makes differently.
        doubt = "" if stored.get("python") == _PYTHON else ", or else Python itself has"
        if "description" not in stored:
            return [
                Change(sentence + doubt, True) for sentence in code_changes(stored, self._parts)
            ]
        before = stored["description"]
        now = self._description
        for group, entries in before.items():  # working memory stays known as that
            now[group] |= {path: None for path, text in entries.items() if text is None}
        declared = _differences(before["declared"], now["declared"])
        if declared:
            changes = (f"{path} was {old} and is now {new}" for path, old, new in declared)
            raise InputError(f"Cannot continue {source}: {listing(changes, 3)}. {REMEDY}")
        distinct: dict[tuple[str, bool], Change] = {}
        for path, old, new in _differences(before["held"], now["held"]):
            finding, detail = _finding(path, old, new)
            is_edit = path.endswith((CODE, FILE))
            detail += doubt if CODE in path else ""
            distinct.setdefault((finding, is_edit), Change(finding + detail, is_edit))
        return list(distinct.values())


def _differences(before: Entries, now: Entries) -> list[tuple[str, str, str]]:
    """A place that only one side has is new in this release, or comes with a change that does show."""
    differences = []
    for path, old in before.items():
        new = now.get(path)
        if old is not None and new is not None and old != new:
            differences.append((path, old, new))
    return differences


def _finding(path: str, old: str, new: str) -> tuple[str, str]:
    """What has changed, and the particulars."""
    subject = path.replace(CODE, "").partition(".")[0]
    if path.endswith(FILE):
        return f"The file {new.rpartition(' ')[0]} has changed since the checkpoint", ""
    place = path.replace(CODE, "")
    particulars = f" ({place} was {old} and is now {new})"
    if CODE not in path:
        return f"A constant of the {subject} has changed since the checkpoint", particulars
    finding = f"The {subject}'s code has changed since the checkpoint"
    return finding, f" ({place})" if path.endswith(CODE) else particulars


def warn_of(changes: list[str], consequence: str) -> None:
    for change in changes:
        warnings.warn(f"{change}. {consequence}", DafilterWarning, stacklevel=3)
