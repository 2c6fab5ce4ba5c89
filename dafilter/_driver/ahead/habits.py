"""How each sensor has reported so far, which a forecast takes for how it will go on.

A forecast never looks at the observations after its start, not even at their times or spans. So it is
the same whether or not they had arrived when it was made.
"""

from __future__ import annotations

import statistics
from typing import Any, NamedTuple

import numpy as np

from dafilter._driver.schedule import Window
from dafilter._series.observations import UNPREDICTED, Observations
from dafilter._support.arguments import Array, Indices, Mask

_INTERVALS_KEPT = 5


class Habits(NamedTuple):
    """The arrays have each sensor's latest, or NaN. `times` are those of the last few analyses."""

    values: Array
    spans: Array
    variances: Array
    times: list[float]

    @classmethod
    def none(cls, sensors: int, start: float) -> Habits:
        unknown = np.full(sensors, np.nan)
        return cls(unknown, unknown, unknown, [start])

    @classmethod
    def of(cls, series: Observations, start: float, until: float) -> Habits:
        """From the rows up to a time."""
        past = series[: int(np.searchsorted(series.times, until, "right"))]
        sensors = np.indices(past.values.shape)[1] if past.sensors is None else past.sensors
        is_valid = ~np.isin(past.flags(), UNPREDICTED)
        habits = cls.none(series.size, start)
        habits = habits.noting(sensors, is_valid, past.values, past.spans, past.variances)
        times = np.union1d([start], past.times)[-1 - _INTERVALS_KEPT :]
        return habits._replace(times=times.tolist())

    def after(self, window: Window) -> Habits:
        habits = self
        for row in window.rows:
            variances = row.variances
            if variances is not None:  # a row has 0 where a value brings no error of its own
                variances = np.where(variances > 0, variances, np.nan)
            sensors = row.sensor_indices
            habits = habits.noting(sensors, row.is_scored, row.values, row.spans, variances)
        if window.time == self.times[-1]:
            return habits
        return habits._replace(times=[*self.times[-_INTERVALS_KEPT:], window.time])

    @property
    def interval(self) -> float | None:
        """The usual time between two analyses, if there have been two."""
        if len(self.times) < 2:
            return None
        return float(statistics.median_low(np.diff(self.times).tolist()))

    def noting(
        self, sensors: Indices, is_valid: Mask, values: Array, spans: Any, variances: Any
    ) -> Habits:
        def with_latest(earlier: Array, later: Any, is_known: Any) -> Array:
            if later is None:
                return earlier
            both = earlier.copy()
            both[sensors[is_known]] = later[is_known]
            return both

        has_span = spans is not None and (sensors >= 0) & (spans > 0)
        return Habits(
            with_latest(self.values, values, is_valid),
            with_latest(self.spans, spans, has_span),
            with_latest(self.variances, variances, is_valid),
            self.times,
        )
