"""The windows of a forecast: every sensor is silent, but what it would read is wanted."""

from collections.abc import Iterator

import numpy as np

from dafilter._core.operator import Selection
from dafilter._driver.ahead.habits import Habits
from dafilter._driver.batch import Batch
from dafilter._driver.schedule import Window, require_explained
from dafilter._driver.spans import NO_SPANS, Spans, has_begun, slack_of
from dafilter._series.observations import UNPREDICTED, Flag, Observations, provenance_of
from dafilter._support.arguments import Array

_NONE = np.zeros(0, np.intp)


def sensors_ahead(series: Observations) -> int:
    """Where each value has a place of its own, no sensor will ever read again."""
    return 0 if provenance_of(series).is_moving else series.size


def silent_windows(
    series: Observations,
    habits: Habits,
    start: float,
    begun: Array,
    times: Array,
    stops: Array = NO_SPANS[:, 0],
) -> Iterator[Window]:
    """A window for each of the `times` and of the further `stops`, in order.

    Args:
        series: gives the sensors, with their operator and error law.
        start: of the forecast.
        begun: the spans of which the members hold totals then. Any other span that reaches back
            before `start` cannot be forecast.
    """
    silent = _silent_row(series, habits)
    rows = {time: _ending_at(silent, time, start, begun) for time in times.tolist()}
    spans = Spans(listed=[_spans_of(row) for row in rows.values()])
    passing = silent._replace(wanted=np.zeros(len(silent.values), bool))
    for time in np.union1d(times, stops).tolist():
        row = rows.get(time) or passing._replace(time=time)
        yield Window(row.time, [row], spans.open_in(row.time, row.time))


def _silent_row(series: Observations, habits: Habits) -> Batch:
    operator, law = require_explained(series)
    count = sensors_ahead(series)
    sensors = None if series.sensors is None and count else np.arange(count)
    if not count:
        operator = Selection(operator, _NONE, series.size)
    wanted = np.ones(count, bool)
    if series.unusable is not None:
        wanted &= ~np.isin(series.unusable[:count], UNPREDICTED)
    if series.variances is not None and count:
        wanted &= ~np.isnan(habits.values)  # its error is not known before it has reported
        law = law.with_variance(habits.variances)
    spans = None
    if series.spans is not None:
        is_spanned = np.array(series.statistics)[:count] != "point"
        wanted &= ~(is_spanned & np.isnan(habits.spans[:count]))
        spans = np.nan_to_num(habits.spans[:count])
    values = np.full(count, np.nan)
    flags = np.full(count, Flag.MISSING, np.int8)
    return Batch(
        0.0, series, operator, law, values, flags, _NONE, sensors, None, spans, wanted=wanted
    )


def _ending_at(silent: Batch, time: float, start: float, begun: Array) -> Batch:
    if silent.spans is None:
        return silent._replace(time=time)
    # A span is known by its exact end, which a sum of two times may miss by rounding.
    is_same = abs(begun[:, 0] - time) <= slack_of(begun)
    if is_same.any():
        time = float(begun[is_same, 0][0])
    count = len(silent.values)
    own = np.column_stack([np.full(count, time), np.arange(count), silent.spans])
    is_held = (own[:, None] == begun[is_same]).all(axis=2).any(axis=1)
    return silent._replace(time=time, wanted=silent.is_scored & (is_held | ~has_begun(own, start)))


def _spans_of(row: Batch) -> Array:
    if row.spans is None:
        return NO_SPANS
    sensors = np.flatnonzero(row.is_scored & (row.spans > 0))
    return np.column_stack([np.full(len(sensors), row.time), sensors, row.spans[sensors]])
