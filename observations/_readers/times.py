"""A column of times: numbers, or dates in any spelling that leaves no doubt."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dafilter._support.arguments import first_true
from dafilter._support.clock import is_date
from dafilter._support.errors import DafilterWarning, InputError
from dafilter.observations._readers.numbers import NOT_AVAILABLE, parse_number
from dafilter.observations._readers.options import Options

_YEAR_FIRST = r"^(\d{4})[./-] ?(\d\d?)[./-] ?(\d\d?)(?!\d)\.?"
_YEAR_LAST = r"^(\d\d?)([./-]) ?(\d\d?)[./-] ?(\d{4})(?!\d),?"
_ZONE = r"\d:\d\d.*(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_PARTS = ("year", "month", "day", "hour", "minute", "second")


def to_times(columns: list[pd.Series], decimal: str, options: Options, place: str) -> NDArray[Any]:
    """One column, a date and a time of day, or year, month, day and so on."""
    column = columns[0]
    for part in columns:
        blank = part.isna() | part.astype(str).str.strip().str.casefold().isin(NOT_AVAILABLE)
        _refuse(part, blank, place, "is no time. Give the row its time, or remove it")
    if len(columns) > 1:
        texts = [part.astype(str) for part in columns]
        if not options.date_format and all(t.str.fullmatch(r"\d+(\.0)?").all() for t in texts):
            return _from_parts(texts, place)
        column = texts[0].str.cat(texts[1:], sep=" ")
    if pd.api.types.is_datetime64_any_dtype(column):
        return _as_array(pd.to_datetime(column, utc=True))
    if pd.api.types.is_timedelta64_dtype(column) or (
        is_date(column.iloc[0]) and not isinstance(column.iloc[0], str)
    ):
        return np.asarray(column.to_numpy())
    if pd.api.types.is_float_dtype(column) and not options.date_format:
        return np.asarray(column.to_numpy(np.float64))
    text = column.astype(str).str.strip().str.replace(r"\s+", " ", regex=True)
    if options.date_format == "spreadsheet":
        days = pd.Series([parse_number(cell, decimal) for cell in text], text.index, float)
        _refuse(text, ~days.between(61, 1e6), place, "is not a spreadsheet's count of days")
        return _SPREADSHEET_EPOCH + np.rint(days.to_numpy() * 86400).astype("timedelta64[s]")
    if options.date_format:
        dates = _parsed(text, options.date_format)
        _refuse(text, dates.isna(), place, f"does not fit the date_format {options.date_format!r}")
        return _as_array(dates)
    if parse_number(text.iloc[0], decimal) is None:
        return _as_array(_from_text(text, place))
    if text.str.fullmatch(r"(1[89]|2[01])\d\d[01]\d[0-3]\d").all():
        compact = _parsed(text, "%Y%m%d")
        if compact.notna().all():
            return _as_array(compact)
    numbers = pd.Series([parse_number(cell, decimal) for cell in text], text.index, float)
    _refuse(text, ~np.isfinite(numbers), place, "is not a number, as the first time is. Correct it")
    if re.search("date|time", str(column.name).lower()) and numbers.between(25_000, 60_000).all():
        warnings.warn(
            f"The times in {column.name!r} are read as plain numbers. If they are a spreadsheet's "
            "dates, set date_format = 'spreadsheet'.",
            DafilterWarning,
            stacklevel=2,
        )
    return np.asarray(numbers.to_numpy())


def _from_parts(texts: list[pd.Series], place: str) -> NDArray[Any]:
    parts = {name: text.astype(float) for name, text in zip(_PARTS, texts, strict=False)}
    dates = pd.to_datetime(pd.DataFrame({"day": 1, **parts}), errors="coerce", utc=True)
    whole = texts[0].str.cat(texts[1:], sep=" ")
    _refuse(whole, dates.isna(), place, "is no date. List the columns from the year down")
    return _as_array(dates)


def _from_text(text: pd.Series, place: str) -> pd.Series:
    remedy = "Set date_format, such as '%d/%m/%Y %H:%M'"
    has_year = text.str.contains(r"(?<![\d:+.])\d{4}|\d\.\d{4}(?!\d)")
    _refuse(text, ~has_year, place, f"is no date with a four-digit year. {remedy}")
    zoned = text.str.contains(_ZONE)
    _refuse(
        text, zoned != zoned.iloc[0], place, "and the first time must both have a zone, or neither"
    )
    year_first = text.str.replace(_YEAR_FIRST, r"\1-\2-\3", regex=True)
    day_first = _flexible(year_first.str.replace(_YEAR_LAST, r"\4-\3-\1", regex=True))
    dates = day_first
    # With dots, the day comes first in every country that uses them.
    if text.str.match(_YEAR_LAST.replace("[./-])", "[/-])")).any():
        month_first = _flexible(year_first.str.replace(_YEAR_LAST, r"\4-\1-\3", regex=True))
        if day_first.notna().all() and month_first.notna().all():
            _refuse(text, day_first != month_first, place, f"could be day or month first. {remedy}")
        dates = month_first if month_first.count() > day_first.count() else day_first
    _refuse(text, dates.isna(), place, f"is no date in the form of the others. {remedy}")
    return dates


def _flexible(text: pd.Series) -> pd.Series:
    dates = _parsed(text, "ISO8601")
    # The general parser would swap a month of 13 with the day, so it gets only what has words.
    worded = (
        dates.isna() & text.str.contains("[A-Za-z]{2}") & ~text.str.match(r"\d{4}-(1[3-9]|[23]\d)-")
    )
    return dates.mask(worded, _parsed(text[worded], "mixed")) if worded.any() else dates


def _parsed(text: pd.Series, pattern: str) -> pd.Series:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # such as for a zone name that would be ignored
            return pd.to_datetime(text, format=pattern, utc=True, errors="coerce")
    except (ValueError, Warning, re.error) as error:
        raise InputError(f"The dates cannot be read: {error}. Check date_format.") from None


def _as_array(dates: pd.Series) -> NDArray[Any]:
    return np.asarray(dates.dt.tz_localize(None).to_numpy("datetime64[us]"))


def _refuse(column: pd.Series, wrong: Any, place: str, why: str) -> None:
    if (row := first_true(np.asarray(wrong))) is not None:
        raise InputError(f"{place} {column.index[row]}: {str(column.iloc[row])!r:.40} {why}.")
