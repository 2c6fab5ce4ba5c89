"""The interface for whatever turns cycles into variables of the result."""

from abc import ABC, abstractmethod

import numpy as np

from dafilter._driver.loop import Outcome
from dafilter._driver.schedule import Window
from dafilter._storage.archive import Tree
from dafilter._storage.schema import Block, Rows
from dafilter._support.arguments import Array

BLOCK_BYTES = 8_000_000


class Collector(ABC):
    """Sees every cycle, and hands over its rows block by block.

    Attributes:
        sees_free_forecast: it also wants the cycles after the last observation.
    """

    sees_free_forecast = False

    def prepare(self, window: Window) -> None:  # noqa: B027
        """Slow work ahead of `add`. It may be interrupted, and must not show in `state` until then."""

    @abstractmethod
    def add(self, outcome: Outcome) -> None: ...

    @abstractmethod
    def take(self) -> Block:
        """The rows since the last call. They replace any earlier rows of the same cycles."""

    def is_full(self) -> bool:
        """Whether `take` must come before the next `add`."""
        return False

    def state(self) -> Tree:
        """Its own entries of a checkpoint, as they will be after `take`. They never change."""
        return {}

    @abstractmethod
    def restore(self, state: Tree) -> None:
        """Go on from a checkpoint's whole state."""


class GatheredRows:
    """For a collector that has one array for each variable and cycle. They may differ in width.

    Attributes:
        count: the rows so far, with those that have been taken.
    """

    def __init__(self, count: int = 0) -> None:
        self.count = count
        self._rows: list[dict[str, Array]] = []
        self._bytes = 0

    def add(self, entries: dict[str, Array]) -> None:
        self._rows.append(entries)
        self._bytes += sum(values.nbytes for values in entries.values())
        self.count += 1

    def is_full(self) -> bool:
        return self._bytes > BLOCK_BYTES

    def take(self) -> Block:
        block = {}
        for name in dict.fromkeys(name for row in self._rows for name in row):
            shape = np.max([row[name].shape for row in self._rows if name in row], axis=0)
            table = np.full((len(self._rows), *shape), np.nan)
            for target, row in zip(table, self._rows, strict=True):
                if name in row:
                    target[*map(slice, row[name].shape)] = row[name]
            block[name] = Rows(self.count - len(self._rows), table)
        self._rows = []
        self._bytes = 0
        return block
