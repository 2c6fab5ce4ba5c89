"""Match a run's observations with those that a stored run has assimilated."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dafilter._driver.origin import counted_from
from dafilter._driver.restart.identity import REMEDY
from dafilter._series.observations import Flag, Observations
from dafilter._storage.output import FileOutput
from dafilter._storage.schema import Block
from dafilter._support.arguments import Array, Mask
from dafilter._support.clock import Clock, show_time
from dafilter._support.errors import DafilterWarning, InputError, listing


def on_clock(observations: Observations, clock: Clock | None) -> Observations:
    """The observations with their dates counted from the stored run's origin."""
    if observations.clock == clock:
        return observations
    if observations.clock is None or clock is None or clock.unit != observations.clock.unit:
        raise InputError(
            f"The stored run counts time in another way than these observations. {REMEDY}"
        )
    return counted_from(observations, clock)


# The columns of a list of values. GIVEN is the error variance that came with a value: 0 if there was
# none, and NaN if that was not stored. MARK is the flag of one that was late or revised, or 0.
TIME, SENSOR, VALUE, SPAN, WITHHELD, ERROR, SIDE, MARK, GIVEN = range(9)
_NO_SENSOR = -1  # in the row that marks a time, so that one without values is compared too


class Past:
    """The stored observations, read once from start to end and held against the given ones.

    Attributes:
        recent: the stored values from time `since` on.
        added: the given values that were not stored, marked as late or revised.
        dropped: the stored values that they replace, and those that are withdrawn.
        withdrawn: rows of time and sensor at which a value has been withdrawn, now or earlier.
        first_change: the time of the first of all these.
        is_whole: the given ones include all that are `recent` and not `dropped`.
        is_snapshot: they repeat some stored value. Then one that they lack has been withdrawn;
            otherwise they are only what has come in since.
    """

    def __init__(self, output: FileOutput, since: float, has_window: bool) -> None:
        nothing = np.zeros((0, GIVEN + 1))
        self.source = output.path
        self.recent = nothing
        self.added = nothing
        self.dropped = nothing
        self.withdrawn = nothing[:, :VALUE]
        self.first_change = np.inf
        self.is_whole = True
        self.is_snapshot = False
        self._blocks = output.blocks()
        self._since = since
        self._has_window = has_window
        self._has_begun = False
        self._rows = nothing  # read from the blocks, and not yet compared

    def compare(self, series: Observations, until: float, too_late: float) -> None:
        """`series` has the times after those of the last call, up to `until`. It may be empty.

        It may differ from the stored values later than `too_late`. Any other difference is refused.
        """
        if not len(series) and self._since > until:
            return
        first = series.times[0] if len(series) else np.inf
        stored = self.read_until(until, first)
        if not self._has_begun:  # a file may hold only the recent past
            self._has_begun = True
            self.is_whole &= not (stored[:, TIME] < first).any()
            stored = stored[stored[:, TIME] >= first]
        now = self._listed_series(series)
        if _first_difference(stored, now) is None:
            self.is_snapshot |= len(_values(now)) > 0
            return

        self.is_snapshot |= not _is_extra(_values(now), stored).all()
        if not self.is_snapshot and len(now) and too_late < np.inf:
            self.is_whole = False
            _warn_of_empty_rows(stored, now, series.clock)
            stored = stored[_has_key_of(stored, now)]
        first_change = _first_difference(stored, now)
        if first_change is None:
            return
        if first_change <= too_late:
            raise InputError(
                f"Cannot continue {self.source}: the observations at time "
                f"{show_time(first_change, series.clock)} {_change_at(first_change, stored, now)} "
                f"Late, revised and withdrawn ones can be used only inside the run's `lag`. {REMEDY}"
            )
        self._note(stored[stored[:, TIME] >= first_change], now[now[:, TIME] >= first_change])
        self.first_change = min(self.first_change, first_change)

    def withdraw_until(self, until: float, too_late: float) -> bool:
        """The given ones have ended early. Returns whether the stored rest can be withdrawn."""
        rest = self.read_until(until, -np.inf)
        if not len(rest) or rest[0, TIME] <= too_late:
            return False
        self._note(rest, rest[:0])
        return True

    def kept(self) -> Array:
        """The recent values as they are now."""
        return np.vstack([self.recent[_is_extra(self.recent, self.dropped)], self.added])

    def summary(self) -> str | None:
        """Of the changes, for the result."""
        marks = self.added[:, MARK]
        revised = np.count_nonzero(marks == Flag.REVISED)
        withdrawn = np.count_nonzero(~_has_key_of(_values(self.dropped), self.added))
        if not (revised or withdrawn):
            return None
        return f"{revised} observation(s) were revised and {withdrawn} withdrawn"

    def _note(self, stored: Array, now: Array) -> None:
        added = now[_is_extra(_compared(now), _compared(stored), ERROR + 1)]
        dropped = stored[_is_extra(_compared(stored), _compared(now), ERROR + 1)]
        added[:, MARK] = np.where(_has_key_of(added, dropped), Flag.REVISED, Flag.LATE)
        self.added = np.vstack([self.added, added])
        self.dropped = np.vstack([self.dropped, dropped])
        gone = _values(dropped[~_has_key_of(dropped, added)])
        self.withdrawn = np.vstack([self.withdrawn, gone[:, :VALUE]])

    def read_until(self, until: float, first: float) -> Array:
        """The next stored values. Those before `first` are dropped, unless they are recent."""
        while not len(self._rows) or self._rows[-1, TIME] <= until:
            block = next(self._blocks, None)
            if block is None:
                break
            if "observation" in block:
                rows = np.vstack([self._rows, self._listed_block(block)])
                self._rows = rows[rows[:, TIME] >= min(first, self._since)]
        is_covered = self._rows[:, TIME] <= until
        stored = self._rows[is_covered]
        self._rows = self._rows[~is_covered]
        self.recent = np.vstack([self.recent, stored[stored[:, TIME] >= self._since]])
        return stored

    def _listed_block(self, block: Block) -> Array:
        values = block["observation"].values

        def table(name: str) -> Array:
            """Shaped like the values, with NaN for what the block lacks."""
            whole = np.full(values.shape, np.nan)
            if name in block:
                part = block[name].values[:, : values.shape[1]]
                whole[: len(part), : part.shape[1]] = part
            return whole

        times = table("observation_time") if self._has_window else block["time"].values[:, None]
        sensors = table("sensor_index") if "sensor_index" in block else np.arange(values.shape[1])
        is_withdrawn = table("observation_flag") == Flag.WITHDRAWN
        keys = [np.broadcast_to(x, values.shape)[is_withdrawn] for x in (times, sensors)]
        self.withdrawn = np.vstack([self.withdrawn, np.column_stack(keys)])
        return _listed(
            times=times,
            values=values,
            sensors=sensors,
            spans=table("observation_span"),
            errors=table("observation_error"),
            variances=table("given_error_variance"),
            sides=table("censored"),
            flags=table("observation_flag"),
        )

    def _listed_series(self, series: Observations) -> Array:
        times = series.times[:, None]
        if self._has_window and series.sensors is not None:
            times = np.where(series.sensors >= 0, times, np.nan)  # an empty row leaves no trace
        variances = np.nan if series.variances is None else series.variances
        return _listed(
            times=times,
            values=series.values,
            sensors=series.sensors,
            spans=series.spans,
            errors=np.sqrt(variances),
            variances=np.nan_to_num(variances),
            sides=series.censored,
            flags=series.flags(),
        )


def _listed(
    times: Array,
    values: Array,
    sensors: Any,
    spans: Any,
    errors: Any,
    variances: Any,
    sides: Any,
    flags: Any,
) -> Array:
    """A row for each value, and one that marks each time, in order of time."""
    if sensors is None:
        sensors = np.arange(values.shape[1])
    columns = {
        TIME: times,
        SENSOR: sensors,
        VALUE: values,
        WITHHELD: flags == Flag.WITHHELD,
        ERROR: errors,
        MARK: np.where(np.isin(flags, (Flag.LATE, Flag.REVISED)), flags, 0),
        GIVEN: variances,
    }
    if spans is not None:
        columns[SPAN] = np.nan_to_num(np.where(flags == Flag.INVALID, 0.0, spans))
    if sides is not None:
        columns[SIDE] = np.nan_to_num(sides)
    is_there = ~np.isnan(values)
    rows = np.zeros((np.count_nonzero(is_there), GIVEN + 1))
    for column, table in columns.items():
        rows[:, column] = np.broadcast_to(table, values.shape)[is_there]

    distinct_times = np.unique(times[~np.isnan(times)])
    marks = np.zeros((len(distinct_times), GIVEN + 1))
    marks[:, TIME] = distinct_times
    marks[:, SENSOR] = _NO_SENSOR
    marks[:, ERROR] = np.nan
    listed = np.vstack([marks, rows])
    return listed[np.argsort(listed[:, TIME], kind="stable")]


def _first_difference(stored: Array, now: Array) -> float | None:
    """The time at which two lists of values first differ."""
    count = min(len(stored), len(now))
    before = stored[:count]
    after = now[:count]
    differs = (before[:, :ERROR] != after[:, :ERROR]).any(axis=1)
    differs |= abs(before[:, ERROR] / after[:, ERROR] - 1) > 1e-9
    differs |= (before[:, GIVEN] > 0) & (after[:, GIVEN] == 0) & (abs(after[:, VALUE]) < 1e30)
    differs |= (after[:, SIDE] != 0) & (before[:, SIDE] != after[:, SIDE])  # a law may censor too
    if not differs.any() and len(stored) == len(now):
        return None
    row = int(differs.argmax()) if differs.any() else count
    return float(min(side[row, TIME] for side in (stored, now) if row < len(side)))


def _warn_of_empty_rows(stored: Array, now: Array, clock: Clock | None) -> None:
    """In a file of changes, such a row can hardly be meant as anything but a withdrawal."""
    empty = np.setdiff1d(now[:, TIME], _values(now)[:, TIME])
    for time in np.intersect1d(empty, _values(stored)[:, TIME])[:1]:
        message = (
            f"The empty row at time {show_time(time, clock)} withdraws nothing, since the observations "
            "repeat none of the stored values. To withdraw a value, give the recent ones in full."
        )
        warnings.warn(message, DafilterWarning, stacklevel=2)


def _values(rows: Array) -> Array:
    """Without the rows that only mark a time."""
    return np.asarray(rows[rows[:, SENSOR] != _NO_SENSOR])


def _compared(rows: Array) -> Array:
    """The columns that tell two values apart, with the error that came with each as the last."""
    given = np.nan_to_num(rows[:, GIVEN])
    return np.column_stack([rows[:, :ERROR], given])


def _has_key_of(rows: Array, others: Array) -> Mask:
    """Of each row: one of the `others` has its time and sensor."""
    keys = {tuple(row) for row in others[:, :VALUE].tolist()}
    return np.array([tuple(row) in keys for row in rows[:, :VALUE].tolist()], bool)


def _is_extra(rows: Array, others: Array, columns: int = SPAN) -> Mask:
    """Of each row: none of the `others` is left with its first columns: time, sensor and value."""
    unmatched = Counter(map(tuple, others[:, :columns].tolist()))
    is_extra = []
    for key in map(tuple, rows[:, :columns].tolist()):
        unmatched[key] -= 1
        is_extra.append(unmatched[key] < 0)
    return np.array(is_extra, bool)


def _change_at(time: float, stored: Array, now: Array) -> str:
    """The rest of a sentence about the observations at this time."""
    stored = stored[stored[:, TIME] == time]
    now = now[now[:, TIME] == time]
    old = _values_in(stored)
    new = _values_in(now)
    if old == new:
        return "have other errors, spans or sensors."
    return f"were {old} and are now {new}."


def _values_in(rows: Array) -> str:
    values = rows[rows[:, SENSOR] != _NO_SENSOR, VALUE]
    return listing((f"{value:.10g}" for value in values), 4) or "absent"


def rebuilt(rows: Array, like: Observations) -> Observations:
    """A series of these values, from the sensors of another."""
    rows = rows[np.lexsort((rows[:, SENSOR], rows[:, TIME]))]
    times = np.unique(rows[:, TIME])
    rows = rows[rows[:, SENSOR] != _NO_SENSOR]
    lines = np.searchsorted(times, rows[:, TIME])
    has_repeats = len(np.unique(rows[:, :VALUE], axis=0)) < len(rows)
    is_ragged = like.sensors is not None or has_repeats
    if is_ragged:  # each line is filled from the left
        slots = np.arange(len(lines)) - np.searchsorted(lines, lines)
        width = slots.max(initial=0) + 1
    else:
        slots = rows[:, SENSOR].astype(np.intp)
        width = like.size

    def table(column: int, fill: Any, dtype: type = float) -> Any:
        result: Any = np.full((len(times), width), fill, dtype)
        result[lines, slots] = rows[:, column]
        return result

    series = like[:0]
    series.times = times
    series.values = table(VALUE, np.nan)
    series.withheld = table(WITHHELD, False, bool)
    series.sensors = table(SENSOR, -1, np.intp) if is_ragged else None
    series.spans = table(SPAN, 0.0) if like.spans is not None else None
    series.censored = table(SIDE, 0, np.int8) if rows[:, SIDE].any() else None
    variances = table(GIVEN, 0.0)
    if like.variances is not None:  # an older file tells only the error that was used
        sensors = np.indices(like.values.shape)[1] if like.sensors is None else like.sensors
        brings_variance = np.isin(table(SENSOR, -1), sensors[~np.isnan(like.variances)])
        is_unknown = np.isnan(variances) & brings_variance
        variances = np.where(is_unknown, table(ERROR, np.nan) ** 2, variances)
    is_given = variances > 0
    # NaN leaves a value without an error of its own to its law.
    series.variances = np.where(is_given, variances, np.nan) if is_given.any() else None
    return series


def marks_for(series: Observations, past: Past) -> NDArray[np.int8]:
    """Shaped like the series' values: the flag of each that has changed since some run, or 0."""
    changed = _values(past.kept())
    changed = changed[changed[:, MARK] > 0]
    flags = {tuple(row[:SPAN]): row[MARK] for row in changed.tolist()}
    withdrawn = {tuple(row) for row in past.withdrawn.tolist()}
    marks = np.zeros(series.values.shape, np.int8)
    times = np.append(changed[:, TIME], past.withdrawn[:, TIME])
    for line in np.flatnonzero(np.isin(series.times, times)):
        time = series.times[line]
        sensors = range(series.size) if series.sensors is None else series.sensors[line]
        for slot, (sensor, value) in enumerate(zip(sensors, series.values[line], strict=True)):
            if np.isnan(value) and (time, sensor) in withdrawn:
                marks[line, slot] = Flag.WITHDRAWN
            else:
                marks[line, slot] = flags.get((time, sensor, value), 0)
    return marks
