"""Which times lie between `start` and `end`."""

import datetime
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dafilter._support.arguments import Mask, as_number
from dafilter._support.clock import UTC, as_dates
from dafilter._support.errors import InputError, NothingObservedError
from dafilter.observations._readers.options import Options


def in_period(times: NDArray[Any], options: Options) -> Mask:
    """Both ends count, and a year, month or day counts whole."""
    kept = np.ones(times.shape, bool)
    for key, limit in (("start", options.start), ("end", options.end)):
        if limit is not None:
            own, edge = _comparable(times, limit, key)
            kept &= own >= edge if key == "start" else own <= edge
    if not kept.any() and times.size:
        first, last = (str(t).removesuffix(".000000") for t in (times.min(), times.max()))
        if times.dtype.kind == "M":
            last += f" {UTC}"
        raise NothingObservedError(
            f"No time lies between `start` and `end`. They run from {first} to {last}."
        )
    return kept


def _comparable(times: NDArray[Any], limit: Any, key: str) -> tuple[Any, Any]:
    if times.dtype.kind in "fiu":
        return times, as_number(limit, f"With times that are numbers, {key}")
    if times.dtype.kind == "m":
        raise InputError(f"These times are durations, so {key} cannot be used. Cut the data first.")
    text = (
        limit.isoformat()
        if hasattr(limit, "isoformat")
        else str(limit).removesuffix(f" {UTC}").replace(" ", "T").removesuffix(".0")
    )
    is_whole = re.fullmatch(r"\d{4}(-\d\d){0,2}", text)
    if times.dtype.kind == "O" and not isinstance(times.flat[0], datetime.date):  # other calendars
        if not re.match(r"\d{4}($|-\d\d)", text):
            raise InputError(f"{key} = {limit!r} is not a date. Write it as 2020-01-30.")
        return np.vectorize(lambda time: time.isoformat()[: len(text)])(times), text
    dates = as_dates(times.ravel()).reshape(times.shape)
    if not is_whole:
        return dates, as_dates([text])[0]
    return dates.astype(np.datetime64(text).dtype), np.datetime64(text)
