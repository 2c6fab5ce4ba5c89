"""Dates from their parts, and from a column of zones."""

import calendar
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dafilter._support.arguments import Array, first_true
from dafilter._support.errors import InputError

MONTHS = {
    name[:length]: number
    for number, name in enumerate(
        [
            "january",
            "february",
            "march",
            "april",
            "may",
            "june",
            "july",
            "august",
            "september",
            "october",
            "november",
            "december",
        ],
        1,
    )
    for length in (3, 4, None)
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}

Dates = NDArray[np.datetime64]
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


def refuse(column: pd.Series, wrong: Any, place: str, why: str) -> None:
    if (row := first_true(np.asarray(wrong))) is not None:
        raise InputError(f"{place} {column.index[row]}: {str(column.iloc[row])!r:.40} {why}.")


def as_part(column: pd.Series, meaning: str) -> Array:
    """NaN where a cell is no such part. A month may be a name, and a time of day 06:30 or 0630."""

    def number(cell: object) -> float:
        text = str(cell).strip().casefold()
        if meaning == "month" and text.rstrip(".") in MONTHS:
            return MONTHS[text.rstrip(".")]
        if meaning in ("hour", "hhmm") and (
            clock := re.fullmatch(r"(\d\d?):([0-5]\d)(?::([0-5][\d.]+))? ?([ap]m)?", text)
        ):
            hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
            minutes = int(clock[2]) + float(clock[3] or 0) / 60
            return hour + minutes / 60 if meaning == "hour" else 100 * hour + minutes
        found = re.fullmatch(r"[qw]?(\d+(\.\d*)?)", text.replace(",", "."))
        return float(found[1]) if found else np.nan

    codes, cells = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    return np.asarray(np.array([number(cell) for cell in cells], float)[codes])


def from_parts(parts: Mapping[str, Array], days: Dates | None = None) -> Dates:
    """The start of each period, or NaT. Given the `days`, only the time of day is taken."""
    is_valid = ~np.isnan(np.array(list(parts.values()))).any(axis=0)
    parts, seconds = (
        {k: np.where(is_valid, v, 1) for k, v in parts.items()},
        np.zeros(len(is_valid)),
    )
    if "hour" in parts and "minute" not in parts and parts["hour"].max() >= 100:
        parts["hhmm"] = parts.pop("hour")
    if "hhmm" in parts:
        parts["hour"], parts["minute"] = np.divmod(parts["hhmm"], 100)
    for name, length in _SECONDS.items():
        if name in parts:
            seconds += length * parts[name]
            is_valid &= name == "hour" or parts[name] < 60 + (name == "second")
    is_valid &= seconds <= 86400  # 24:00 is the end of the day
    if days is None:
        days, exists = _days(parts)
        is_valid &= exists
        seconds += 86400 * (parts.get("day", parts.get("doy", 0.0)) % 1)
    dates = days.astype("datetime64[us]") + np.rint(1e3 * seconds).astype("timedelta64[ms]")
    return np.where(is_valid, dates, np.datetime64("NaT", "us"))


def _days(parts: Mapping[str, Array]) -> tuple[Dates, Any]:
    whole = {name: np.floor(values.clip(0, 1e5)).astype(int) for name, values in parts.items()}
    first = (_with_century(whole["year"]) - 1970).astype("datetime64[Y]")
    exists = (parts["year"] % 1 == 0) & (whole["year"] <= 9999)
    if "month" in parts or parts.keys() & {"quarter", "day", "doy", "week", "epiweek"} == {
        "quarter"
    }:
        month = parts["month"] if "month" in parts else 3 * parts["quarter"] - 2
        months = first.astype("datetime64[M]") + (month.clip(0, 13).astype(int) - 1) * _MONTH
        days = months.astype("datetime64[D]") + (whole.get("day", 1) - 1) * _DAY
        exists &= (month % 1 == 0) & (days.astype("datetime64[M]") == months)
    elif week := next((name for name in ("week", "epiweek") if name in parts), None):
        if "day" not in parts and "doy" not in parts:
            # The first week is the one with 4 January. ISO's start on Monday, and MMWR's on Sunday.
            fourth, start = (
                first.astype("datetime64[D]") + 3 * _DAY,
                calendar.MONDAY if week == "week" else calendar.SUNDAY,
            )
            days = fourth + (7 * (whole[week] - 1) - (fourth.astype(int) + 3 - start) % 7) * _DAY
            return days, exists & ((days + 3 * _DAY).astype("datetime64[Y]") == first)
        raise InputError(
            "A week and a day do not make a date here. Name a year and a week in `time`."
        )
    else:
        days = first.astype("datetime64[D]") + (whole.get("doy", whole.get("day", 1)) - 1) * _DAY
    return days, exists & (days.astype("datetime64[Y]") == first)


def _with_century(years: NDArray[np.int64]) -> NDArray[np.int64]:
    """Two-digit years span as short a time as they can, and end between 1940 and 2039."""
    short = np.unique(years[years < 100])
    if not len(short):
        return years
    last = short[np.diff(short, append=short[0] + 100).argmax()]
    end = last + (2000 if last < 40 else 1900)
    return np.where(years < 100, end - (last - years) % 100, years)
