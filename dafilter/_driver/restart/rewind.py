"""Earlier states, to which a resumed run can go back.

It does so for a late observation, for a span that had begun before anything was known of it, and for
a window that the observations ended in. It then gives what an unbroken run on all the data would.
"""

import math
from collections.abc import Callable

import numpy as np

from dafilter._driver.loop import Outcome
from dafilter._series.observations import Observations
from dafilter._storage.archive import Tree


class Rewind:
    """For each reason to go back, it keeps a state that is old enough and one that will be."""

    def __init__(self, lag: int, has_window: bool, observations: Observations) -> None:
        statistics = np.array(observations.statistics or ["point"])
        self._lag, self._depth = lag, lag + 1 if lag else int(has_window)  # in cycles
        self._ends = np.where(statistics == "point", np.inf, -np.inf)  # of each sensor's last span
        self._longest = 0.0
        self._times: list[float] = []  # of the last cycles
        self._pairs: dict[str, list[Tree]] = {}
        self.is_cut_short = False

    @property
    def too_late(self) -> float:
        """An observation at this time or before it is outside the lag."""
        if not self._lag:
            return math.inf
        return self._times[0] if len(self._times) > self._depth else -math.inf

    def states(self) -> list[Tree]:
        """Newest first."""
        return sorted((x for pair in self._pairs.values() for x in pair), key=lambda x: -x["count"])

    def begin(self, state: Callable[[], Tree]) -> None:
        for reason, applies in (("cycles", self._depth > 0), ("spans", self._ends.min() < np.inf)):
            if applies and reason not in self._pairs:
                self._pairs[reason] = [state()]

    def note(self, outcome: Outcome, state: Callable[[], Tree]) -> None:
        if not self._pairs:
            return
        window = outcome.window
        self._times, self.is_cut_short = (
            [*self._times, window.time][-1 - self._depth :],
            window.is_cut_short,
        )
        if len(ended := window.spans[window.spans[:, 0] <= window.time]):
            self._ends = self._ends.copy()
            self._ends[ended[:, 1].astype(int)] = ended[:, 0]
            self._longest = max(self._longest, float(ended[:, 2].max()))
        horizons = {
            "cycles": self._times[0] if len(self._times) > self._depth else -math.inf,
            "spans": min(self._ends.min(), window.time - self._longest),
        }
        for reason, pair in self._pairs.items():
            if not window.is_cut_short and (len(pair) == 1 or pair[-1]["time"] <= horizons[reason]):
                self._pairs[reason] = [pair[-1], state()]

    def back_to(self, state: Tree) -> None:
        """Forget what came after one of the `states`."""
        self._pairs = {
            reason: [x for x in pair if x["count"] <= state["count"]] or [state]
            for reason, pair in self._pairs.items()
        }
        self._times = [time for time in self._times if time <= state["time"] and state["count"]]

    def state(self) -> Tree:
        own = {"pairs": dict(self._pairs), "times": self._times, "is_cut_short": self.is_cut_short}
        return (
            {"rewind": own | {"ends": self._ends, "longest": self._longest}} if self._pairs else {}
        )

    def restore(self, state: Tree) -> None:
        if own := state.get("rewind"):
            self._pairs, self._times, self.is_cut_short = (
                dict(own["pairs"]),
                own["times"],
                own["is_cut_short"],
            )
            self._longest = own["longest"]
            if len(own["ends"]) == len(self._ends):
                self._ends = own["ends"]
