"""Earlier states, to which a resumed run can go back.

It does so for data that are late or have changed, for a span that had begun before anything was
known of it, for a window that the observations ended in, and for forecasts whose forcing has changed.
It then gives what an unbroken run on all the data would.
"""

import math
from collections.abc import Callable

import numpy as np

from dafilter._driver.loop import Outcome
from dafilter._series.observations import Observations
from dafilter._storage.archive import Tree


class Rewind:
    """For each reason to go back, it keeps a pair: a state that is old enough, and one that will be.

    Attributes:
        is_cut_short: the observations ended inside the last window.
        reach: how far beyond an analysis the forecasts from it read the forcing.
    """

    def __init__(
        self, lag: int, has_window: bool, observations: Observations, reach: float
    ) -> None:
        self.reach = reach
        statistics = np.array(observations.statistics or ["point"])
        self.is_cut_short = False
        self._lag = lag
        self._depth = lag + 1 if lag else int(has_window)  # the cycles that it may have to redo
        self._ends = np.where(statistics == "point", np.inf, -np.inf)  # of each sensor's last span
        self._longest = 0.0  # of the spans so far
        self._times: list[float] = []  # of the last cycles
        self._pairs: dict[str, list[Tree]] = {}

    @property
    def too_late(self) -> float:
        """An observation at this time or before it is outside the lag."""
        return self._time_at_depth() if self._lag else math.inf

    def states(self) -> list[Tree]:
        """Newest first."""
        states = [state for pair in self._pairs.values() for state in pair]
        return sorted(states, key=lambda state: -state["count"])

    def begin(self, state: Callable[[], Tree]) -> None:
        """Keep the present state for each reason that applies, and has none from a resume."""
        reasons = {
            "cycles": self._depth > 0,
            "spans": self._ends.min() < np.inf,
            "leads": self.reach > 0,
        }
        for reason, applies in reasons.items():
            if applies and reason not in self._pairs:
                self._pairs[reason] = [state()]

    def note(self, outcome: Outcome, state: Callable[[], Tree]) -> None:
        """After each cycle. Once the newer state of a pair is old enough, the pair moves on."""
        if not self._pairs:
            return
        window = outcome.window
        self._times = [*self._times, window.time][-1 - self._depth :]
        self.is_cut_short = window.is_cut_short
        ended = window.spans[window.spans[:, 0] <= window.time]
        if len(ended):
            self._ends = self._ends.copy()  # an earlier `state` may hold the array
            self._ends[ended[:, 1].astype(int)] = ended[:, 0]
            self._longest = max(self._longest, float(ended[:, 2].max()))
        if window.is_cut_short:  # it will be redone, so no run may start from its end
            return
        horizons = {
            "cycles": self._time_at_depth(),
            "spans": min(self._ends.min(), window.time - self._longest),
            "leads": min(self.too_late, window.time) - self.reach * (1 + 1e-9),
        }
        for reason, pair in self._pairs.items():
            if len(pair) == 1 or pair[-1]["time"] <= horizons[reason]:
                self._pairs[reason] = [pair[-1], state()]

    def back_to(self, state: Tree) -> None:
        """Forget what came after one of the `states`."""
        self._pairs = {
            reason: [older for older in pair if older["count"] <= state["count"]] or [state]
            for reason, pair in self._pairs.items()
        }
        self._times = [time for time in self._times if time <= state["time"] and state["count"]]

    def state(self) -> Tree:
        if not self._pairs:
            return {}
        entries = {
            "pairs": dict(self._pairs),
            "times": self._times,
            "is_cut_short": self.is_cut_short,
            "ends": self._ends,
            "longest": self._longest,
        }
        return {"rewind": entries}

    def restore(self, state: Tree) -> None:
        entries = state.get("rewind")
        if not entries:
            return
        self.is_cut_short = entries["is_cut_short"]
        self._pairs = dict(entries["pairs"])
        self._times = entries["times"]
        self._longest = entries["longest"]
        if len(entries["ends"]) == len(self._ends):  # or else the network has changed
            self._ends = entries["ends"]

    def _time_at_depth(self) -> float:
        return self._times[0] if len(self._times) > self._depth else -math.inf
