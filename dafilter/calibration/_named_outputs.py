"""Find the data's predictions by name in a program's output."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dafilter._support.arguments import Array
from dafilter._support.clock import Clock, show_time
from dafilter._support.labels import folded

_SLACK = 1e-6  # of the time between two rows


class NamedOutputs(NamedTuple):
    """The `names` of the data, and their `times` on the `clock` if they have any.

    `is_sorted` says that the data's file has each sensor's values in order of time.
    """

    names: Sequence[str]
    times: Array | None = None
    clock: Clock | None = None
    is_sorted: bool = True

    def read(self, path: Path) -> Array:
        """From lines of a name and a value, or from a table with a header and the time first.

        Raises ValueError, as reading a number does, so that the run fails with this as its cause.
        """
        lines = [line.strip() for line in path.read_text().splitlines()]
        rows = [_cells(line) for line in lines if line and not line.startswith("#")]
        keys = set(map(folded, self.names))
        is_listed = all(len(row) == 2 for row in rows) and not (rows and folded(rows[0][1]) in keys)
        return self._from_lines(rows) if is_listed else self._from_table(rows)

    def _from_lines(self, rows: list[list[str]]) -> Array:
        """A name that the data have at several times comes as often, in order of time."""
        if not self.is_sorted:
            raise ValueError(
                "its lines have no times, and the data's file is not in order of time, so they cannot "
                "be paired. Sort that file, or write a table with the time first"
            )
        found = defaultdict(list)
        for name, cell in rows:
            found[folded(name)].append(cell)
        wanted = defaultdict(list)
        for place, name in enumerate(self.names):
            wanted[name].append(place)
        values = np.empty(len(self.names))
        for name, places in wanted.items():
            cells = found[folded(name)]
            if len(cells) != len(places):
                raise ValueError(f"it has {len(cells)} line(s) for {name}, and needs {len(places)}")
            values[places] = [_number(cell) for cell in cells]
        return values

    def _from_table(self, rows: list[list[str]]) -> Array:
        header, *body = rows
        if not body or any(len(row) != len(header) for row in body):
            raise ValueError("it is neither lines of a name and a value, nor a table with a header")
        keys = [folded(name) for name in header]
        for name in dict.fromkeys(self.names):
            if keys.count(folded(name)) != 1:
                raise ValueError(f"it has {keys.count(folded(name))} columns called {name}")
        lines = self._lines_in([row[0] for row in body])
        columns = [keys.index(folded(name)) for name in self.names]
        return np.array([_number(body[line][k]) for line, k in zip(lines, columns, strict=True)])

    def _lines_in(self, stamps: list[str]) -> list[int]:
        if len(stamps) == 1 and (self.times is None or not np.ptp(self.times)):
            return [0] * len(self.names)
        if self.times is None:
            raise ValueError("it has several rows, but the data have no times")
        if self.clock is None:
            times = np.array([_number(stamp) for stamp in stamps])
        elif all(map(_is_number, stamps)):
            raise ValueError("its times are numbers, but the data's are dates")
        else:
            try:
                times = self.clock.numbers(np.array(stamps, "datetime64[us]"))
            except ValueError:
                raise ValueError(f"write its dates as 2024-03-01, not {stamps[0]}") from None
        gaps = np.diff(np.unique(times))
        slack = _SLACK * (gaps.min() if len(gaps) else 1.0) + _SLACK * abs(times).max()
        lines = []
        for time in self.times:
            line = int(abs(times - time).argmin())
            if not abs(times[line] - time) <= slack:
                shown = show_time(time, self.clock)
                raise ValueError(f"it has no row at time {shown}; the nearest is {stamps[line]}")
            lines.append(line)
        return lines


def _cells(line: str) -> list[str]:
    """Spaces part the cells only where nothing else does, so that names and dates may hold some."""
    mark = next((mark for mark in "\t,;=" if mark in line), None)
    return [cell.strip().strip('"') for cell in line.split(mark)]


def _number(cell: str) -> float:
    return float(cell.upper().replace("D", "E") or "nan")


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True
