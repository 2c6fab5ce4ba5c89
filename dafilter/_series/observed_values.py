"""What can be said of each observed value: its span, its limit, and whether it is withheld."""

import datetime
import enum
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dafilter._support.arguments import Array, Indices, Mask, as_floats, as_number
from dafilter._support.clock import MICROSECONDS, Clock
from dafilter._support.errors import InputError, unknown
from dafilter._support.labels import folded

STATISTICS = ("sum", "mean", "point")


class Flag(enum.IntEnum):
    """What became of an observation."""

    USED = 0
    MISSING = 1
    INVALID = 2  # infinite, a fill value, or impossible under the error law
    OUTLIER = 3
    WITHHELD = 4
    UNDEFINED = 5  # the operator gave no number for some member
    LATE = 6  # used, once the run had been taken back for it
    OUTSIDE = 7  # of the grid
    MASKED = 8  # on land, or below the sea floor
    UNREACHED = 9  # beyond the localisation of every component
    UNMAPPED = 10  # of a kind that is compared with no field
    REVISED = 11  # used in place of the value that an earlier run had
    WITHDRAWN = 12  # an earlier run had a value, and has been taken back since it is gone


def for_each_value(
    entries: Array, name: str, shape: tuple[int, ...], sensors: Indices | None
) -> Array:
    """From a number, a list by time or by sensor, or a table like the values."""
    if entries.shape == shape:
        return entries
    count = shape[1] if sensors is None else int(sensors.max(initial=0)) + 1
    if entries.ndim == 1 and len(entries) == shape[0] == count > 1:
        raise InputError(
            f"Is {name} given for each time or for each sensor? Give it as a column "
            f"({shape[0]}, 1) or a row (1, {count})."
        )
    if entries.ndim == 1:
        entries = entries[:, None] if len(entries) == shape[0] else entries[None]
    if sensors is not None and entries.ndim == 2 and entries.shape[0] == 1 and entries.shape[1] > 1:
        if entries.shape[1] < count:
            raise InputError(
                f"{name} has {entries.shape[1]} entries. Give one for each of {count} sensors."
            )
        return np.asarray(entries[0, sensors.clip(0)])
    try:
        return np.broadcast_to(entries, shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {entries.shape}. Give one number, one for each time or sensor, or the "
            f"values' shape, {shape}."
        ) from None


def checked_spans(span: Any, values: Array, sensors: Indices | None, unit: str) -> Array:
    """Like `values`, in model time, with 0 for an instant."""
    lengths = np.asarray(span)
    if lengths.dtype.kind == "m" or isinstance(next(lengths.flat, None), datetime.timedelta):
        if unit not in MICROSECONDS:
            raise InputError(f"Give span as a number of {unit}, not as a duration.")
        span = lengths.astype("timedelta64[us]") / np.timedelta64(MICROSECONDS[unit], "us")
    spans = for_each_value(as_floats(span, "span"), "span", values.shape, sensors)
    is_valid = (spans >= 0) & (spans < np.inf)
    if not (is_valid | np.isnan(values)).all():
        raise InputError("Each value needs a span of 0 or more. It ends at the value's time.")
    return spans if is_valid.all() else np.where(is_valid, spans, 0.0)


def checked_sides(censored: Any, values: Array, sensors: Indices | None) -> NDArray[np.int8]:
    sides = for_each_value(as_floats(censored, "censored"), "censored", values.shape, sensors)
    if np.asarray(censored).dtype == bool or not np.isin(sides, (-1, 0, 1)).all():
        raise InputError("censored must be −1 (below the value), 1 (above it) or 0.")
    lacking = np.argwhere((sides != 0) & np.isnan(values))
    if len(lacking):
        row, column = lacking[0]
        raise InputError(
            f"The value in row {row}, column {column} is censored, but is NaN. "
            "Give its limit as the value."
        )
    return sides.astype(np.int8)


def withheld_values(
    withhold: Any,
    times: Array,
    clock: Clock | None,
    shape: tuple[int, ...],
    sensors: Indices | None,
    names: Sequence[str] | None,
) -> Mask:
    """`shape` is that of the values."""
    setting = np.asarray(withhold)
    if setting.dtype == bool:
        return for_each_value(setting, "withhold", shape, sensors)  # type: ignore[return-value]
    if sensors is None:
        sensors = np.indices(shape)[1]
    if setting.ndim == 0 and setting.dtype.kind in "fiu":
        share = as_number(withhold, "A share to withhold", least=0, most=1)
        if setting.dtype.kind != "f":
            raise InputError(
                "To withhold a sensor by its index, list it, as in [1]. Or give a share, as 0.2."
            )
        stamps = times + 0.0 if clock is None else _absolute(clock, times)
        return _uniform(stamps.view(np.uint64)[:, None], sensors.astype(np.uint64)) < share
    return np.isin(sensors, _sensor_numbers(withhold, names, int(sensors.max())))


def _sensor_numbers(wanted: Any, names: Sequence[str] | None, last: int) -> list[int]:
    """From names or indices. `last` is the highest index that has a value."""
    by_name = {folded(name): k for k, name in enumerate(names or ())}
    numbers = []
    for sensor in np.ravel(np.asarray(wanted, object)):
        if folded(sensor) in by_name:
            numbers.append(by_name[folded(sensor)])
        elif isinstance(sensor, int) and 0 <= sensor < max(len(by_name), last + 1):
            numbers.append(sensor)
        else:
            raise unknown("sensor to withhold:", sensor, names or [f"0 to {last}"])
    return numbers


def _absolute(clock: Clock, times: Array) -> Array:
    """Seconds that do not depend on where a file begins."""
    epoch = Clock("1970-01-01T00:00:00", "seconds", clock.calendar)
    return np.rint(epoch.numbers(clock.dates(times)))


def _uniform(times: NDArray[np.uint64], sensors: NDArray[np.uint64]) -> Array:
    """Numbers that look random, but follow from the time and the sensor alone.

    So every seed and filter withholds the same values, and so does a file that has grown. The
    mixing is that of SplitMix64 (Steele and others 2014).
    """
    state = np.zeros(sensors.shape, np.uint64)
    for part in (times, sensors):
        state = state + part + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(state / 2.0**64)
