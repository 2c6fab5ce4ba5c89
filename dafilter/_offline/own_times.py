"""Compare each observation with the members at its own time, where they have several records."""

from __future__ import annotations

import copy
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dafilter._driver.workers import Pool
from dafilter._offline.member import Member
from dafilter._offline.members import Members, of_each
from dafilter._series.observations import Observations, provenance_of, with_provenance
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.clock import show_time
from dafilter._support.errors import DafilterWarning, InputError
from dafilter._support.labels import plain
from dafilter.observations._readers import cf


class Records(NamedTuple):
    """The times of a member, which are dates or numbers."""

    name: str
    dimension: str | None
    times: Any

    @property
    def are_dated(self) -> bool:
        return self.times.dtype.kind in "MO"


class Shares(NamedTuple):
    """What each record adds to the predictions."""

    dimension: str
    of_records: dict[
        int, tuple[Indices, Array]
    ]  # the sensors that need it, and its weights in them
    is_outside: Mask


def records_of(member: Member, field: str) -> Records | None:
    """All that the member's files have of this stored field, whichever is analysed."""
    dimensions = set(member.whole.variables[field].dims)
    of_format = member.with_all_records().ask("times")
    if of_format is not None:
        candidates = {str(of_format.name or "time"): of_format.variable}
    else:
        variables = member.whole.variables.items()
        candidates = {str(name): x for name, x in variables if x.ndim < 2 and _is_time(name, x)}
    # A dimension's own coordinate comes before such as NEMO's time_centered.
    for name, variable in sorted(candidates.items(), key=lambda x: x[1].dims != (x[0],)):
        if variable.ndim > 1 or not set(variable.dims) <= dimensions:
            continue
        try:
            times, is_known = cf.times_of(variable.to_base_variable(), name)
        except InputError:  # such a file can still be analysed, as if it had no time
            continue
        if is_known.all() and times.dtype.kind in "fMO" and len(np.unique(times)) == times.size:
            return Records(name, str(variable.dims[0]) if variable.ndim else None, np.ravel(times))
    return None


def require_same_records(members: Members, records: Records, pool: Pool | None) -> None:
    """`records` are the first member's, by whose numbers those of all are read."""
    found = of_each(members, functools.partial(records_of, field=members.names[0]), pool)
    for label, own in zip(members.labels, found, strict=True):
        if own is None or not np.array_equal(own.times, records.times):
            raise InputError(
                f"{label} has records of other times than {members.labels[0]}. Give all the same ones."
            )


def _is_time(name: object, variable: xr.Variable) -> bool:
    standard_name = str(variable.attrs.get("standard_name", "time"))
    if standard_name != "time" or variable.dtype.kind not in "fiuMO":
        return False
    is_dated = variable.dtype.kind == "M" or " since " in str(cf.attribute(variable, "units"))
    is_axis = variable.dims == (name,) or not variable.ndim
    is_marked = "standard_name" in variable.attrs or variable.attrs.get("axis") == "T"
    return (
        is_marked or (is_axis and str(name).lower() == "time") or (is_dated and variable.ndim == 1)
    )


def time_of_analysis(member: Member, records: Records | None) -> str | None:
    """That of the record which is analysed, or of the latest if all are; as ISO 8601 or a number."""
    if records is None:
        return None
    index = member.record.get(records.dimension or "", records.times.argmax())
    time = records.times[index]
    if records.times.dtype.kind == "M":
        return str((time + np.timedelta64(500, "ms")).astype("datetime64[s]"))
    return str(time.isoformat()) if records.are_dated else f"{time:.15g}"


def on_clock_of(series: Observations, records: Records | None) -> Array | None:
    """The records' times in the observations' own terms. None unless there are several to compare."""
    if records is None or len(records.times) < 2:
        return None
    name = provenance_of(series).time_name
    if not name:
        return None
    times = None
    if series.clock is not None and records.are_dated:
        times = series.clock.numbers(records.times)
    elif series.clock is None and not records.are_dated and plain([name]) == plain([records.name]):
        times = np.asarray(records.times, float)
    if times is None:
        if len(series) > 1:
            _warn(
                f"The observations' {name} cannot be compared with the members' {records.name}, so all "
                "count as made at one time. Give both as dates."
            )
        return None
    if not _is_near(series.times, np.sort(times)).any():
        first, last = (show_time(time, series.clock) for time in (times.min(), times.max()))
        _warn(
            f"No observation lies between the members' records, from {first} to {last}, so all count "
            "as made at one time. Check the dates."
        )
        return None
    return times


def _warn(message: str) -> None:
    warnings.warn(message, DafilterWarning, stacklevel=3)


def _is_near(times: Array, records: Array) -> Mask:
    """The first and the last of the rising `records` each hold for half an interval more."""
    before, after = np.diff(records)[[0, -1]] / 2
    return (times >= records[0] - before) & (times <= records[-1] + after)


def with_own_times(
    series: Observations, dimension: str, record_times: Array
) -> tuple[Observations, Shares]:
    """The series with a sensor for each value, and how those are made of the records."""
    slots = series.sensors
    if slots is None:
        slots = np.broadcast_to(np.arange(series.size), series.values.shape)
    is_filled = slots >= 0
    sensors = slots[is_filled]
    ends = np.broadcast_to(series.times[:, None], slots.shape)[is_filled]
    spans = np.zeros(len(ends)) if series.spans is None else series.spans[is_filled]
    spans = np.where(np.isnan(series.values[is_filled]), 0.0, spans)
    is_sum = np.array(series.statistics or ["point"] * series.size)[sensors] == "sum"

    order = np.argsort(record_times)
    times = record_times[order]
    _require_covered(series, ends, spans, times)
    of_records = {}
    is_outside = ~_is_near(ends, times)
    for place, record in enumerate(order.tolist()):
        hat = np.eye(1, len(times), place)[0]
        weights = np.interp(ends, times, hat)
        integrals = _integral(hat, times, ends) - _integral(hat, times, ends - spans)
        np.divide(integrals, np.where(is_sum, 1.0, spans), out=weights, where=spans > 0)
        needing = np.flatnonzero((weights > 1e-12) & ~is_outside)
        if len(needing):
            of_records[record] = needing, weights[needing]
    return _one_for_each_value(series, sensors, is_filled), Shares(
        dimension, of_records, is_outside
    )


def _require_covered(series: Observations, ends: Array, spans: Array, times: Array) -> None:
    slack = 1e-9 * (times[-1] - times[0])
    is_beyond = (spans > 0) & ((ends - spans < times[0] - slack) | (ends > times[-1] + slack))
    if is_beyond.any():
        end, span = ends[is_beyond][0], spans[is_beyond][0]
        shown = [show_time(x, series.clock) for x in (end - span, end, times[0], times[-1])]
        raise InputError(
            "An observation spans from {} to {}, but the members' records only from {} to {}. Keep "
            "more records, or leave it out.".format(*shown)
        )


def _integral(values: Array, times: Array, until: Array) -> Array:
    """From the first time, of the straight lines between the values."""
    whole = np.append(0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2))
    last = (np.searchsorted(times, until, "right") - 1).clip(0)
    rest = (until - times[last]) * (values[last] + np.interp(until, times, values)) / 2
    return np.asarray(whole[last] + rest)


def _one_for_each_value(series: Observations, sensors: Indices, is_filled: Mask) -> Observations:
    assert series.error is not None
    if not series.error.independent and len(series) > 1:
        raise InputError(
            "Correlated errors belong to one time. Give each time its own observations."
        )

    def taken(entries: Any) -> Any:
        if entries is None or not len(entries):
            return entries
        return (
            entries[sensors] if isinstance(entries, np.ndarray) else [entries[k] for k in sensors]
        )

    apart = copy.copy(series)
    apart.size = len(sensors)
    apart.sensors = np.full(is_filled.shape, -1)
    apart.sensors[is_filled] = np.arange(len(sensors))
    apart.error = series.error.select(sensors)
    apart.spans = apart.statistics = None
    for name in ("names", "units", "positions", "outlier_threshold", "skip_undefined"):
        setattr(apart, name, taken(getattr(series, name)))
    known = provenance_of(series)
    by_sensor = {name: taken(getattr(known, name)) for name in ("quantities", "level_kinds")}
    return with_provenance(apart, known._replace(grid={}, is_moving=True, **by_sensor))
