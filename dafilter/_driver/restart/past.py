"""Match a run's observations with those that a stored run has assimilated."""

from collections import Counter
from typing import Any

import numpy as np

from dafilter._driver.origin import counted_from
from dafilter._driver.restart.identity import REMEDY
from dafilter._series.observations import Flag, Observations
from dafilter._storage.output import FileOutput
from dafilter._storage.schema import Block
from dafilter._support.arguments import Array, Mask
from dafilter._support.clock import Clock, show_time
from dafilter._support.errors import InputError, listing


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
# none, and NaN if that was not stored.
TIME, SENSOR, VALUE, SPAN, WITHHELD, ERROR, SIDE, LATE, GIVEN = range(9)
_NO_SENSOR = -1  # in the row that marks a time, so that one without values is compared too


class Past:
    """The stored observations, read once from start to end and held against the given ones.

    Attributes:
        recent: the stored values from time `since` on.
        added: the given values that were not stored.
        is_whole: the given ones include all that are `recent`.
    """

    def __init__(self, output: FileOutput, since: float, has_window: bool) -> None:
        nothing = np.zeros((0, GIVEN + 1))
        self.source = output.path
        self.recent = nothing
        self.added = nothing
        self.is_whole = True
        self._blocks = output.blocks()
        self._since = since
        self._has_window = has_window
        self._has_begun = False
        self._rows = nothing  # read from the blocks, and not yet compared

    def compare(self, series: Observations, until: float, too_late: float) -> None:
        """`series` has the times after those of the last call, up to `until`. It may be empty.

        It may add values later than `too_late` to the stored ones. Any other difference is refused.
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
        first_difference = _first_difference(stored, now)
        if first_difference is None:
            return

        is_new = _is_extra(now, stored)
        if _has_only_other_values(now, stored):  # it holds just what has come in since
            self.is_whole = False
            refused_at = None if too_late < np.inf else first_difference
        else:
            refused_at = _first_difference(stored, now[~is_new])
        if refused_at is None:
            first_new = now[is_new, TIME].min()
            if first_new > too_late:
                self.added = np.vstack([self.added, now[is_new]])
                return
            refused_at = first_new
        raise InputError(
            f"Cannot continue {self.source}: the observations at time "
            f"{show_time(refused_at, series.clock)} {_change_at(refused_at, stored, now)} {REMEDY}"
        )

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

        return _listed(
            times=table("observation_time") if self._has_window else block["time"].values[:, None],
            values=values,
            sensors=table("sensor_index") if "sensor_index" in block else None,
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
        LATE: flags == Flag.LATE,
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


def _has_only_other_values(now: Array, stored: Array) -> bool:
    """Whether `now` has values, and none at a time and sensor that is stored."""
    stored_keys = {tuple(row) for row in stored[:, :VALUE].tolist()}
    keys = now[now[:, SENSOR] != _NO_SENSOR, :VALUE].tolist()
    return bool(keys) and not any(tuple(key) in stored_keys for key in keys)


def _is_extra(rows: Array, others: Array) -> Mask:
    """Of each row: none of the `others` is left that has its time, sensor and value."""
    unmatched = Counter(map(tuple, others[:, :SPAN].tolist()))
    is_extra = []
    for key in map(tuple, rows[:, :SPAN].tolist()):
        unmatched[key] -= 1
        is_extra.append(unmatched[key] < 0)
    return np.array(is_extra, bool)


def _change_at(time: float, stored: Array, now: Array) -> str:
    """The rest of a sentence about the observations at this time."""
    stored = stored[stored[:, TIME] == time]
    now = now[now[:, TIME] == time]
    old = _values_in(stored)
    new = _values_in(now)
    change = f"were {old} and are now {new}."
    if old == new:
        change = "have other errors, spans or sensors."
    if _is_extra(now, stored).any() and not _is_extra(stored, now).any():
        change += " A late one can be used only inside the run's `lag`."
    return change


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


def marked(series: Observations, rows: Array) -> Mask:
    """Shaped like the series' values: whether each is among these rows."""
    keys = {tuple(row) for row in rows[:, :SPAN].tolist()}
    is_among = np.zeros(series.values.shape, bool)
    for line in np.flatnonzero(np.isin(series.times, rows[:, TIME])):
        sensors = range(series.size) if series.sensors is None else series.sensors[line]
        is_among[line] = [
            (series.times[line], sensor, value) in keys
            for sensor, value in zip(sensors, series.values[line], strict=True)
        ]
    return is_among
