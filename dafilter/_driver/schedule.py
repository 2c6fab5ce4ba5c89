"""Turn a series of observations into the input of each cycle."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dafilter._core.error_law import ErrorLaw
from dafilter._core.operator import ObservationOperator, Selection
from dafilter._driver.batch import Batch
from dafilter._driver.spans import NO_SPANS, Spans
from dafilter._likelihoods.censored import Censored
from dafilter._series.observations import Flag, Observations
from dafilter._support.arguments import Array
from dafilter._support.clock import show_time
from dafilter._support.errors import InputError

_ROWS_AT_ONCE = 1000
_SLACK = 1e-7  # of a window: a time this near its end is its end


class Part(NamedTuple):
    """A stretch of a run's input. A long twin experiment is made one part at a time."""

    observations: Observations
    truth: Array | None
    marks: NDArray[np.int8] | None = None  # like the values; see `Batch`


class Window(NamedTuple):
    """The input of one cycle. Without a run's `window`, that is one row, at its own time."""

    time: float
    rows: list[Batch]
    spans: Array = NO_SPANS  # all that are open at some time in it
    is_joined: bool = False
    is_cut_short: bool = False  # the observations end inside it

    @property
    def is_instant(self) -> bool:
        """Whether the members at its `time` are all that its analysis needs of the forecast."""
        row = self.rows[0]
        return not (
            self.is_joined
            or row.spans is not None
            or len(self.spans)
            or True in row.series.skip_undefined.tobytes()  # a tenth of the time of NumPy's `any`
        )


@dataclass(frozen=True)
class Timeline:
    """A run's input, which can be gone through once."""

    observations: Observations  # of the first part; the others have the same sensors and laws
    parts: Iterator[Part]
    length: int  # observation times in all
    end: float  # the last of them
    forecast_times: Array  # of the free forecast that follows
    spans: Spans
    start: float  # the prior's time, from which windows are counted
    window: float | None
    has_truth: bool

    def __post_init__(self) -> None:
        if len(self.forecast_times) and (np.diff(self.forecast_times, prepend=self.end) <= 0).any():
            raise InputError("The forecast times must rise, and come after the last observation.")

    def windows(self) -> Iterator[Window]:
        rows = itertools.chain.from_iterable(map(schedule, self.parts))
        if self.window is None:
            open_in = self.spans.open_in
            return (Window(row.time, [row], open_in(row.time, row.time)) for row in rows)
        groups = itertools.groupby(rows, lambda row: self._number(row.time))
        return (self._window(number, list(group)) for number, group in groups)

    def fullest(self) -> int:
        """The most rows in a window, if later parts are like the first."""
        if self.window is None:
            return 1
        times = self.observations.times
        if len(times) < self.length:
            return min(self.length, math.ceil(self.window * self.length / (self.end - self.start)))
        return int((np.searchsorted(times, times + self.window) - np.arange(len(times))).max())

    def _number(self, time: float) -> int:
        """Of the window that holds this time. The first also holds the prior's own."""
        assert self.window is not None
        return max(math.ceil((time - self.start) / self.window - _SLACK), 1)

    def _window(self, number: int, rows: list[Batch]) -> Window:
        assert self.window is not None
        end = self.start + number * self.window
        last = rows[-1]
        # The analysis is at the window's end, unless the data stop before that.
        is_early = last.time < end - _SLACK * self.window
        is_cut_short = is_early and last.time >= self.end - _SLACK * self.window
        time = end if is_early and not is_cut_short else last.time
        if time != last.time and last.truth is not None:
            raise InputError(
                f"A window ends at time {show_time(end, last.series.clock)}, where the truth is not "
                "known. Make `window` a multiple of the interval between observations."
            )
        return Window(time, rows, self.spans.open_in(rows[0].time, time), True, is_cut_short)


def require_explained(observations: object) -> tuple[ObservationOperator, ErrorLaw]:
    """The operator and the error law, without which observations cannot be assimilated."""
    if not isinstance(observations, Observations):
        raise InputError(
            f"The observations are a {type(observations).__name__}. Pass what "
            "read_observations makes of a file or a table, Observations(times, values, operator, "
            "error), or a twin experiment's .observations."
        )
    if observations.operator is None or observations.error is None:
        raise InputError(
            "The observations lack an operator or an error law. "
            "Add them with observations.using(operator, error)."
        )
    return observations.operator, observations.error


def schedule(part: Part) -> Iterator[Batch]:
    """A batch for each row. The flags are worked out for many rows at once, which is faster."""
    series = part.observations
    whole_operator, whole_error = require_explained(series)
    for first in range(0, len(series), _ROWS_AT_ONCE):
        rows = series[first : first + _ROWS_AT_ONCE]
        all_flags = rows.flags()
        has_gaps = np.count_nonzero(all_flags, axis=1).tolist()
        by_row = zip(rows.times.tolist(), rows.values, all_flags, strict=True)
        for row, (time, values, flags) in enumerate(by_row):
            operator = whole_operator
            error = whole_error
            sensors = None
            if rows.sensors is not None:  # a changing network, whose rows are padded with −1
                sensors = rows.sensors[row][rows.sensors[row] >= 0]
                values = values[: len(sensors)]
                flags = flags[: len(sensors)]
                operator = Selection(operator, sensors, rows.size)
                if len(sensors):
                    error = error.select(sensors)
            count = len(values)
            variances = None
            if rows.variances is not None:
                variances = np.nan_to_num(rows.variances[row, :count])
                if count:
                    error = error.with_variance(rows.variances[row, :count])
            if rows.censored is not None:
                error = _with_limits(error, values, rows.censored[row, :count])
            observed = np.flatnonzero(flags == Flag.USED) if has_gaps[row] else None
            truth = None if part.truth is None else part.truth[first + row]
            spans = None if rows.spans is None else rows.spans[row, :count]
            marks = None if part.marks is None else part.marks[first + row, :count]
            yield Batch(
                time,
                series,
                operator,
                error,
                values,
                flags,
                observed,
                sensors,
                truth,
                spans,
                marks,
                None,
                variances,
            )


def _with_limits(error: ErrorLaw, values: Array, sides: NDArray[Any]) -> ErrorLaw:
    """Where `sides` is −1 the true reading lay below the value, and where it is 1, above."""
    if not sides.any():
        return error
    lower = np.where(sides < 0, values, -np.inf)
    upper = np.where(sides > 0, values, np.inf)
    return Censored(error, lower, upper)
