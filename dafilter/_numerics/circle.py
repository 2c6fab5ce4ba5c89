"""Quantities that wrap round, such as a heading."""

from typing import NamedTuple

import numpy as np

from dafilter._support.arguments import Array, Indices


class Circle(NamedTuple):
    """The `columns` of a table that wrap round. Each runs from its start over its period."""

    columns: Indices
    periods: Array
    starts: Array

    @classmethod
    def of(cls, periods: Array, starts: Array | None = None) -> "Circle | None":
        """From a period for every column, with 0 for those that do not wrap."""
        columns = np.flatnonzero(periods)
        if not len(columns):
            return None
        if starts is None:
            starts = np.zeros(len(periods))
        return cls(columns, periods[columns], starts[columns])

    def periods_of(self, columns: Indices) -> Array:
        return np.asarray(self._at(columns, self.periods))

    def with_copies(self, like: Indices, size: int) -> "Circle":
        """Columns from `size` on are copies of those in `like`."""
        copies = np.flatnonzero(np.isin(like, self.columns))
        originals = like[copies]
        return Circle(
            np.concatenate([self.columns, size + copies]),
            np.concatenate([self.periods, self._at(originals, self.periods)]),
            np.concatenate([self.starts, self._at(originals, self.starts)]),
        )

    def _at(self, columns: Indices, values: Array) -> Array:
        places = np.searchsorted(self.columns, columns).clip(max=len(self.columns) - 1)
        return np.where(self.columns[places] == columns, values[places], 0.0)

    def wrapped(self, table: Array) -> Array:
        """The table with each value inside its range. One that is there already keeps its bits."""
        result = table.copy()
        offsets = (table[..., self.columns] - self.starts) % self.periods
        is_inside = offsets == table[..., self.columns] - self.starts
        shifted = self.starts + offsets % self.periods  # −1e-17 % 1 is 1
        result[..., self.columns] = np.where(is_inside, table[..., self.columns], shifted)
        return result

    def near(self, table: Array, centre: Array) -> Array:
        """The table within half a period of `centre`, which has all the table's columns."""
        result = table.copy()
        turns = np.rint((table[..., self.columns] - centre[..., self.columns]) / self.periods)
        result[..., self.columns] -= np.nan_to_num(turns) * self.periods
        return result

    def centre(self, table: Array, weights: Array | None = None) -> Array:
        """A row with the circular means, near the first row's values."""
        first = table[0, self.columns]
        row = np.zeros(table.shape[1])
        points = np.exp(2j * np.pi * (table[:, self.columns] - first) / self.periods)
        turns = np.angle(np.average(points, axis=0, weights=weights)) / (2 * np.pi)
        row[self.columns] = first + turns * self.periods
        return row

    def unwrapped(self, table: Array, weights: Array | None = None) -> Array:
        """The table with the seam opposite the rows' mean, so that ordinary moments make sense."""
        return self.near(table, self.centre(table, weights))
