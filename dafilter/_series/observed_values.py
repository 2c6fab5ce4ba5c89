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


def for_each_value(
    given: Array, name: str, shape: tuple[int, ...], sensors: Indices | None
) -> Array:
    """From a number, a list by time or by sensor, or a table like the values."""
    if given.shape == shape:
        return given
    count = shape[1] if sensors is None else int(sensors.max(initial=0)) + 1
    if given.ndim == 1 and len(given) == shape[0] == count > 1:
        raise InputError(
            f"Is {name} given for each time or for each sensor? Give it as a column "
            f"({shape[0]}, 1) or a row (1, {count})."
        )
    if given.ndim == 1:
        given = given[:, None] if len(given) == shape[0] else given[None]
    if sensors is not None and given.ndim == 2 and given.shape[0] == 1 and given.shape[1] > 1:
        if given.shape[1] < count:
            raise InputError(
                f"{name} has {given.shape[1]} entries. Give one for each of {count} sensors."
            )
        return np.asarray(given[0, sensors.clip(0)])
    try:
        return np.broadcast_to(given, shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {given.shape}. Give one number, one for each time or sensor, or the "
            f"values' shape, {shape}."
        ) from None


def checked_spans(span: Any, values: Array, sensors: Indices | None, unit: str) -> Array:
    """Like `values`, in model time, with 0 for an instant."""
    given = np.asarray(span)
    if given.dtype.kind == "m" or isinstance(next(given.flat, None), datetime.timedelta):
        if unit not in MICROSECONDS:
            raise InputError(f"Give span as a number of {unit}, not as a duration.")
        span = given.astype("timedelta64[us]") / np.timedelta64(MICROSECONDS[unit], "us")
    spans = for_each_value(as_floats(span, "span"), "span", values.shape, sensors)
    is_valid = (spans >= 0) & (spans < np.inf)
    if not (is_valid | np.isnan(values)).all():
        raise InputError("Each value needs a span of 0 or more. It ends at the value's time.")
    return spans if is_valid.all() else np.where(is_valid, spans, 0.0)


def checked_sides(censored: Any, values: Array, sensors: Indices | None) -> NDArray[np.int8]:
    sides = for_each_value(as_floats(censored, "censored"), "censored", values.shape, sensors)
    if np.asarray(censored).dtype == bool or not np.isin(sides, (-1, 0, 1)).all():
        raise InputError("censored must be −1 (below the value), 1 (above it) or 0.")
    if len(found := np.argwhere((sides != 0) & np.isnan(values))):
        raise InputError(
            f"The value in row {found[0, 0]}, column {found[0, 1]} is censored, but is NaN. "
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
    given = np.asarray(withhold)
    if given.dtype == bool:
        return for_each_value(given, "withhold", shape, sensors)  # type: ignore[return-value]
    if sensors is None:
        sensors = np.indices(shape)[1]
    if given.ndim == 0 and given.dtype.kind in "fiu":
        share = as_number(withhold, "A share to withhold", least=0, most=1)
        if given.dtype.kind != "f":
            raise InputError(
                "To withhold a sensor by its index, list it, as in [1]. Or give a share, as 0.2."
            )
        stamps = times + 0.0 if clock is None else _absolute(clock, times)
        return _uniform(stamps.view(np.uint64)[:, None], sensors.astype(np.uint64)) < share
    known, chosen = {folded(name): k for k, name in enumerate(names or ())}, []
    for sensor in np.ravel(np.asarray(withhold, object)):
        is_index = isinstance(sensor, int) and 0 <= sensor < max(len(known), int(sensors.max()) + 1)
        if not is_index and folded(sensor) not in known:
            raise unknown("sensor to withhold:", sensor, names or [f"0 to {sensors.max()}"])
        chosen.append(known.get(folded(sensor), sensor))
    return np.isin(sensors, chosen)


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
