"""The files that a pattern matches, in the order of their numbers."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dafilter._offline.record import NAME, is_record
from dafilter._support.errors import InputError
from dafilter._support.patterns import paths_matching

_NUMBER = re.compile(r"(\d+)")


def files_matching(pattern: str, folder: Path) -> list[Path]:
    """In the order of their numbers, of which none may be missing. A record is no member."""
    paths = paths_matching(pattern, folder)
    names = [str(path) for path in paths if not (path.name == NAME and is_record(path))]
    if not names:
        raise InputError(f"No file matches {folder / pattern}. Check the path.")
    names.sort(key=lambda name: (_pieces_of(name), name))
    _require_no_gap(names)
    return [Path(name) for name in names]


def _pieces_of(name: str) -> list[Any]:
    """Its texts and its numbers in turn, so that member_10 sorts after member_9."""
    pieces: list[Any] = _NUMBER.split(name)
    pieces[1::2] = map(int, pieces[1::2])
    return pieces


def _require_no_gap(names: Sequence[str]) -> None:
    """Only names that differ in one number, which counts from 0 or 1 in steps of 1, can show a gap."""
    pieces = [_pieces_of(name) for name in names]
    if len({len(row) for row in pieces}) > 1:
        return
    varying = [column for column in zip(*pieces, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or varying[0][0] not in (0, 1):
        return
    steps = np.diff(varying[0])
    gaps = np.flatnonzero(steps > 1)
    if len(gaps) and steps.min() == 1:
        raise InputError(
            f"The member after {names[gaps[0]]} is missing. Make it, or renumber the rest."
        )
