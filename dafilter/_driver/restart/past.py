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
    """The same dates, counted from the stored run's origin."""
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
_OF_VALUES = (
    "observation_span",
    "observation_error",
    "given_error_variance",
    "censored",
    "observation_flag",
)


class Past:
    """The stored observations, read once from start to end and held against the given ones.

    Attributes:
        recent: the stored values from time `since` on.
        added: the given values that were not stored.
        is_whole: the given ones include all that are `recent`.
    """

    def __init__(self, output: FileOutput, since: float, has_window: bool) -> None:
        self.source, self._blocks = output.path, output.blocks()
        self._since, self._has_window, self._has_begun = since, has_window, False
        self._rows = self.recent = self.added = np.zeros((0, GIVEN + 1))
        self.is_whole = True

    def compare(self, given: Observations, until: float, too_late: float) -> None:
        """`given` has the times after those of the last call, up to `until`. It may be empty."""
        first = given.times[0] if len(given) else np.inf
        if not len(given) and self._since > until:
            return
        stored = self.read_until(until, first)
        if not self._has_begun:  # a file may hold only the recent past
            self.is_whole &= not (stored[:, TIME] < first).any()
            stored, self._has_begun = stored[stored[:, TIME] >= first], True
        now = self._given(given)
        if (when := _first_difference(stored, now)) is None:
            return
        is_new = _is_extra(now, stored)
        is_value, keys = now[:, SENSOR] >= 0, {tuple(row) for row in stored[:, :VALUE].tolist()}
        if is_value.any() and not any(tuple(row) in keys for row in now[is_value, :VALUE].tolist()):
            self.is_whole = False  # it holds just what has come in since
            other = None if too_late < np.inf else when
        else:
            other = _first_difference(stored, now[~is_new])
        if other is None and (when := now[is_new, TIME].min()) > too_late:
            self.added = np.vstack([self.added, now[is_new]])
            return
        when = when if other is None else other
        was, new = (_values_at(side, when) for side in (stored, now))
        change = (
            f"were {was} and are now {new}" if was != new else "have other errors, spans or sensors"
        )
        is_late = (
            is_new[now[:, TIME] == when].any()
            and not _is_extra(stored, now)[stored[:, TIME] == when].any()
        )
        late = " A late one can be used only inside the run's `lag`." * bool(is_late)
        raise InputError(
            f"Cannot continue {self.source}: the observations at time "
            f"{show_time(when, given.clock)} {change}.{late} {REMEDY}"
        )

    def read_until(self, until: float, first: float) -> Array:
        """The next stored values. Those before `first` are dropped, unless they are recent."""
        while not len(self._rows) or self._rows[-1, TIME] <= until:
            if (block := next(self._blocks, None)) is None:
                break
            if "observation" in block:
                rows = np.vstack([self._rows, self._stored(block)])
                self._rows = rows[rows[:, TIME] >= min(first, self._since)]
        covered = self._rows[:, TIME] <= until
        stored, self._rows = self._rows[covered], self._rows[~covered]
        self.recent = np.vstack([self.recent, stored[stored[:, TIME] >= self._since]])
        return stored

    def _stored(self, block: Block) -> Array:
        values = block["observation"].values

        def table(name: str) -> Array:
            whole = np.full(values.shape, np.nan)
            if name in block:
                own = block[name].values[:, : values.shape[1]]
                whole[: len(own), : own.shape[1]] = own
            return whole

        sensors = table("sensor_index") if "sensor_index" in block else None
        times = table("observation_time") if self._has_window else block["time"].values[:, None]
        return _listed(times, values, sensors, *map(table, _OF_VALUES))

    def _given(self, given: Observations) -> Array:
        times = given.times[:, None]
        if (
            self._has_window and given.sensors is not None
        ):  # an empty row leaves no trace in a window
            times = np.where(given.sensors >= 0, times, np.nan)
        variances = np.nan if given.variances is None else given.variances
        return _listed(
            times,
            given.values,
            given.sensors,
            given.spans,
            np.sqrt(variances),
            np.nan_to_num(variances),
            given.censored,
            given.flags(),
        )


def _listed(
    times: Array,
    values: Array,
    sensors: Any,
    spans: Any,
    errors: Any,
    given: Any,
    sides: Any,
    flags: Any,
) -> Array:
    """A row for each value. Each time also gets one for the made-up sensor −1, so that a time
    without values is compared too."""
    is_there, slots = ~np.isnan(values), np.arange(values.shape[1]) if sensors is None else sensors
    if spans is not None:
        spans = np.where(flags == Flag.INVALID, 0.0, spans)
    spans, sides = (0.0 if x is None else np.nan_to_num(x) for x in (spans, sides))
    columns = (
        times,
        slots,
        values,
        spans,
        flags == Flag.WITHHELD,
        errors,
        sides,
        flags == Flag.LATE,
        given,
    )
    distinct = np.unique(times[~np.isnan(times)])
    marks = np.column_stack([distinct, np.tile([-1, 0, 0, 0, np.nan, 0, 0, 0], (len(distinct), 1))])
    own = np.column_stack([np.broadcast_to(x, values.shape)[is_there] for x in columns])
    listed = np.vstack([marks, own])
    return listed[np.argsort(listed[:, TIME], kind="stable")]


def _first_difference(stored: Array, now: Array) -> float | None:
    count = min(len(stored), len(now))
    before, after = stored[:count], now[:count]
    differs = (before[:, :ERROR] != after[:, :ERROR]).any(axis=1)
    differs |= abs(before[:, ERROR] / after[:, ERROR] - 1) > 1e-9
    differs |= (before[:, GIVEN] > 0) & (after[:, GIVEN] == 0) & (abs(after[:, VALUE]) < 1e30)
    differs |= (after[:, SIDE] != 0) & (before[:, SIDE] != after[:, SIDE])  # a law may censor too
    if not differs.any() and len(stored) == len(now):
        return None
    row = int(differs.argmax()) if differs.any() else count
    return float(min(side[row, TIME] for side in (stored, now) if row < len(side)))


def _is_extra(rows: Array, others: Array) -> Mask:
    left, found = Counter(map(tuple, others[:, :SPAN].tolist())), []
    for key in map(tuple, rows[:, :SPAN].tolist()):
        left[key] -= 1
        found.append(left[key] < 0)
    return np.array(found, bool)


def _values_at(rows: Array, time: float) -> str:
    values = rows[(rows[:, TIME] == time) & (rows[:, SENSOR] >= 0), VALUE]
    return listing((f"{value:.10g}" for value in values), 4) or "absent"


def rebuilt(rows: Array, like: Observations) -> Observations:
    """A series of these values, from the same sensors."""
    rows = rows[np.lexsort((rows[:, SENSOR], rows[:, TIME]))]
    series, times = like[:0], np.unique(rows[:, TIME])
    rows = rows[rows[:, SENSOR] >= 0]
    lines, slots = np.searchsorted(times, rows[:, TIME]), rows[:, SENSOR].astype(np.intp)
    is_ragged = like.sensors is not None or len(np.unique(rows[:, :VALUE], axis=0)) < len(rows)
    if is_ragged:
        slots = np.arange(len(lines)) - np.searchsorted(lines, lines)

    def table(column: int, fill: Any, dtype: type = float) -> Any:
        result: Any = np.full(
            (len(times), slots.max(initial=0) + 1 if is_ragged else like.size), fill, dtype
        )
        result[lines, slots] = rows[:, column]
        return result

    series.times, series.values, series.withheld = (
        times,
        table(VALUE, np.nan),
        table(WITHHELD, False, bool),
    )
    series.sensors = table(SENSOR, -1, np.intp) if is_ragged else None
    series.spans = table(SPAN, 0.0) if like.spans is not None else None
    series.censored = table(SIDE, 0, np.int8) if rows[:, SIDE].any() else None
    given = table(GIVEN, 0.0)
    if like.variances is not None:  # an older file tells only the error that was used
        own = np.indices(like.values.shape)[1] if like.sensors is None else like.sensors
        has_own = np.isin(table(SENSOR, -1), own[~np.isnan(like.variances)])
        given = np.where(np.isnan(given) & has_own, table(ERROR, np.nan) ** 2, given)
    is_given = given > 0
    # NaN leaves a value without an error of its own to its law.
    series.variances = np.where(is_given, given, np.nan) if is_given.any() else None
    return series


def marked(series: Observations, rows: Array) -> Mask:
    """Like its values: whether each is among these."""
    keys, found = (
        {tuple(row) for row in rows[:, :SPAN].tolist()},
        np.zeros(series.values.shape, bool),
    )
    for line in np.flatnonzero(np.isin(series.times, rows[:, TIME])):
        sensors = range(series.size) if series.sensors is None else series.sensors[line]
        found[line] = [
            (series.times[line], *key) in keys
            for key in zip(sensors, series.values[line], strict=True)
        ]
    return found
