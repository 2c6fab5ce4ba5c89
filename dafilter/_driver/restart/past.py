"""Match a run's observations with those that a stored run has assimilated."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dafilter._core.observations import Observations
from dafilter._driver.restart.identity import REMEDY
from dafilter._driver.schedule import Part
from dafilter._storage.output import FileOutput
from dafilter._support.arguments import Array
from dafilter._support.clock import Clock, show_time
from dafilter._support.errors import InputError, listing


def on_clock(observations: Observations, clock: Clock | None) -> Observations:
    """The same dates, counted from the stored run's origin."""
    if observations.clock == clock:
        return observations
    if observations.clock is None or clock is None or clock.unit != observations.clock.unit:
        raise InputError(
            f"The stored run counts time in another way than these observations. {REMEDY}"
        )
    moved = observations[:]
    moved.times, moved.clock = clock.numbers(observations.dates), clock
    return moved


def remaining(parts: Iterator[Part], output: FileOutput, time: float) -> Iterator[Part]:
    """What comes after `time`. What comes before must be what the stored run assimilated."""
    past = _Past(output)
    last = -np.inf
    for part in parts:
        observations, truth = part
        done, last = int(np.searchsorted(observations.times, time, "right")), observations.times[-1]
        if done:
            past.require(observations[:done], time if last > time else last)
        if done < len(observations):
            rest = observations[done:]
            if "sensor_index" in output.shapes and rest.sensors is None:
                rest.sensors = np.indices(rest.values.shape)[1]
            yield Part(rest, None if truth is None else truth[done:])
    if last < time:
        raise InputError(
            f"Cannot continue {output.path}: it has gone past the last of these observations. {REMEDY}"
        )


class _Past:
    """The stored observations, read once from start to end, as rows (time, sensor, value, error)."""

    def __init__(self, output: FileOutput) -> None:
        self.source, self._blocks = output.path, output.blocks()
        self._rows, self._has_begun = np.zeros((0, 4)), False

    def require(self, given: Observations, until: float) -> None:
        while not len(self._rows) or self._rows[-1, 0] < until:
            if (block := next(self._blocks, None)) is None:
                break
            if "observation" in block:
                names = "time", "observation", "sensor_index", "observation_error"
                rows = _listed(*(block[name].values if name in block else None for name in names))
                self._rows = np.vstack([self._rows, rows])
                if not self._has_begun:  # a file may hold only the recent past
                    self._rows = self._rows[self._rows[:, 0] >= given.times[0]]
        covered = self._rows[:, 0] <= until
        stored, self._rows, self._has_begun = self._rows[covered], self._rows[~covered], True
        errors = None if given.variances is None else np.sqrt(given.variances)
        now = _listed(given.times, given.values, given.sensors, errors)
        count = min(len(stored), len(now))
        differs = (stored[:count, :3] != now[:count, :3]).any(axis=1)
        differs |= abs(stored[:count, 3] / now[:count, 3] - 1) > 1e-9
        if differs.any() or len(stored) != len(now):
            row = int(differs.argmax()) if differs.any() else count
            when = min(side[row, 0] for side in (stored, now) if row < len(side))
            was, new = (_values_at(side, when) for side in (stored, now))
            change = (
                f"were {was} and are now {new}" if was != new else "have other errors or sensors"
            )
            raise InputError(
                f"Cannot continue {self.source}: the observations at time "
                f"{show_time(when, given.clock)} {change}. {REMEDY}"
            )


def _listed(times: Any, values: Any, sensors: Any, errors: Any) -> Array:
    """Rows (time, sensor, value, error). Each time also gets a row for the made-up sensor −1, so
    that a time without values is compared too."""
    rows, columns = np.nonzero(~np.isnan(values))
    own = columns if sensors is None else sensors[rows, columns]
    sizes = np.full(len(rows), np.nan) if errors is None else errors[rows, columns]
    marks = np.column_stack([times, np.tile([-1, 0, np.nan], (len(times), 1))])
    listed = np.vstack([marks, np.column_stack([times[rows], own, values[rows, columns], sizes])])
    return listed[np.argsort(listed[:, 0], kind="stable")]


def _values_at(rows: Array, time: float) -> str:
    values = rows[(rows[:, 0] == time) & (rows[:, 1] >= 0), 2]
    return listing((f"{value:.10g}" for value in values), 4) or "absent"
