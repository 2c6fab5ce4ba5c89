"""The interface for whatever turns cycles into variables of the result."""

from abc import ABC, abstractmethod

from dafilter._driver.loop import Outcome
from dafilter._driver.schedule import Window
from dafilter._storage.archive import Tree
from dafilter._storage.schema import Block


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
