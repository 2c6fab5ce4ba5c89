"""The periods that totals and means cover, and their running integrals.

A span is a row (end, sensor, length), which names it in any file that holds its observation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dafilter._series.observations import Observations
from dafilter._support.arguments import Array, Indices, Mask

NO_SPANS = np.zeros((0, 3))


def starts_of(spans: Array) -> Array:
    return spans[:, 0] - spans[:, 2]


def slack_of(spans: Array) -> Array:
    """A time this near a span's start is its start."""
    return 1e-9 * spans[:, 2] + 1e-14 * abs(spans[:, 0])


def has_begun(spans: Array, time: float) -> Mask:
    return starts_of(spans) < time - slack_of(spans)


def places_of(wanted: Array, among: Array) -> Indices:
    """Each span's row in another table, or −1."""
    rows = {tuple(span): row for row, span in enumerate(among.tolist())}
    return np.array([rows.get(tuple(span), -1) for span in wanted.tolist()], np.intp)


class Spans:
    """The spans of all values of some series, in order of their ends."""

    def __init__(self, *series: Observations, listed: Sequence[Array] = ()) -> None:
        """`listed` are tables of further spans."""
        tables = [NO_SPANS, *listed]
        for part in series:
            if part.spans is None:
                continue
            # A value that is missing, or a fill value, needs no total.
            rows, slots = np.nonzero((part.spans > 0) & (abs(part.values) < 1e30))
            sensors = slots if part.sensors is None else part.sensors[rows, slots]
            tables.append(np.column_stack([part.times[rows], sensors, part.spans[rows, slots]]))
        table = np.vstack(tables)
        self._table = np.unique(table, axis=0) if len(table) else table
        self._ends = self._table[:, 0].copy()
        self._longest = self._table[:, 2].max(initial=0)

    def open_in(self, first: float, time: float) -> Array:
        """Those that end at `first` or later, and begin before `time`."""
        if not len(self._table):
            return NO_SPANS
        low, high = np.searchsorted(self._ends, [first, time + self._longest])
        near = self._table[low:high]
        return near[has_begun(near, time)]

    def crossing(self, time: float) -> Array:
        """Those that begin before `time` and end after it."""
        return self.open_in(np.nextafter(time, np.inf), time)


class Totals(NamedTuple):
    """The integrals (N, spans) so far, of the spans that are open at an analysis."""

    spans: Array = NO_SPANS
    values: Array = np.zeros((0, 0))
