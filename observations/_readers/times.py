"""A column of times: numbers, or dates in any spelling that leaves no doubt."""

import itertools
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dafilter._support.arguments import Indices
from dafilter._support.clock import ASSUMED_UTC, UTC, as_dates, is_date
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.labels import folded
from dafilter.observations._readers.date_parts import as_part, from_parts, refuse
from dafilter.observations._readers.numbers import NOT_AVAILABLE, parse_number
from dafilter.observations._readers.options import Options
from dafilter.observations._readers.time_columns import meanings_of
from dafilter.observations._readers.zones import (
    in_utc,
    is_utc,
    require_zone,
    with_offsets,
    without_zones,
)

_YEAR_FIRST = r"^(\d{4})[./-] ?(\d\d?)[./-] ?(\d\d?)(?!\d)\.?"
_YEAR_LAST = r"^(\d\d?)([./-]) ?(\d\d?)[./-] ?(\d{4})(?!\d),?"
_OFFSET = r"(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_ZONE = r"\d:\d\d.*" + _OFFSET
_UTC_IN_HEADING = r"(?i)(?<![a-z])(utc|gmt)(?![a-z]| ?[-+])"
_ROWS_WITH_OFFSETS = 25
_PLAIN_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?Z?)?"
_PERIOD = r"(\d{4})[- ]?([QWMqw])(\d\d?)"
_WEEK_DAY = r"\d{4}-?W\d\d-?[1-7]"
_EPIWEEK = "(epi|mmwr)week"  # in a heading
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_PARTS = ("year", "month", "day", "hour", "minute", "second")


def to_times(
    columns: list[pd.Series],
    zones: pd.Series | None,
    sensors: list[pd.Series],
    decimal: str,
    options: Options,
    place: str,
) -> NDArray[Any]:
    """From one column, a date and a time of day, or parts such as year, month and day.

    `sensors` are the columns, if any, that tell which series each row belongs to.
    """
    first = " ".join(str(column.iloc[0]).strip() for column in columns)
    has_zone = re.search(_ZONE, with_offsets(pd.Series([first])).iloc[0])
    if has_zone and columns[0].dtype == object and is_date(columns[0].iloc[0]):
        cells = without_zones(columns[0].to_numpy())
        columns = [pd.Series(cells, columns[0].index, cells.dtype, columns[0].name), *columns[1:]]
    is_dense = len(columns) == 1 and columns[0].iloc[:1000].nunique() > 200  # few times come twice
    times = _if_plain_iso(columns[0]) if is_dense and not options.date_format else None
    if times is None:
        codes, firsts = _distinct(columns)
        times = _from_columns([c.iloc[firsts] for c in columns], decimal, options, place)[codes]
    if has_zone or zones is not None:
        options.warn_of_unused(["time_zone"], "a table that states its own zones")
    elif times.dtype.kind in "fm":
        options.warn_of_unused(["time_zone"], "times that are no dates")
    elif options.time_zone is not None:
        require_zone(str(options.time_zone))
        times = as_dates(times)
        zones = pd.Series(str(options.time_zone), columns[0].index)
    if has_zone or zones is None or times.dtype.kind != "M":
        return times
    return in_utc(times, zones, sensors, place)


def zone_of(
    times: NDArray[Any], columns: list[pd.Series], zones: pd.Series | None, options: Options
) -> str:
    """The zone from which `to_times` has converted these `times`, or ASSUMED_UTC if none is stated."""
    if times.dtype.kind in "fm":
        return UTC
    stated = _offsets_in(columns)
    if not stated and zones is not None:
        stated = [str(cell).strip() for cell in zones.unique()]
    if not stated and options.time_zone is not None:
        stated = [str(options.time_zone)]
    if stated:
        return next((zone for zone in stated if not is_utc(zone)), UTC)
    if any(re.search(_UTC_IN_HEADING, str(column.name)) for column in columns):
        return UTC
    return ASSUMED_UTC


def _offsets_in(columns: list[pd.Series]) -> list[str]:
    """Those of rows from all through the table, since a zone may equal UTC in one season only."""
    rows = np.linspace(0, len(columns[0]) - 1, _ROWS_WITH_OFFSETS).astype(np.intp)
    stamps = [" ".join(str(column.iloc[row]).strip() for column in columns) for row in rows]
    zoned = [stamp for stamp in with_offsets(pd.Series(stamps)) if re.search(_ZONE, stamp)]
    return [re.findall(_OFFSET, stamp)[0] for stamp in zoned]


def _distinct(columns: list[pd.Series]) -> tuple[Indices, Indices]:
    """Which distinct time each row has, and each one's first row, so that it is read only once."""
    codes = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        own, cells = pd.factorize(column, use_na_sentinel=False)
        codes = own if len(columns) == 1 else pd.factorize(codes * len(cells) + own)[0]
    return codes, np.flatnonzero(codes > np.maximum.accumulate(np.r_[-1, codes[:-1]]))


def _from_columns(
    columns: list[pd.Series], decimal: str, options: Options, place: str
) -> NDArray[Any]:
    if (
        len(columns) == 1
        and not options.date_format
        and (dates := _if_plain_iso(columns[0])) is not None
    ):
        return dates
    for part in columns:
        blank = part.isna() | part.astype(str).str.strip().str.casefold().isin(NOT_AVAILABLE)
        refuse(part, blank, place, "is no time. Give the row its time, or remove it")
    if len(columns) == 1:
        return _from_one(columns[0], decimal, options, place)
    texts = [part.astype(str).str.strip() for part in columns]
    whole = texts[0].str.cat(texts[1:], sep=" ")
    meanings, days = _meanings([str(column.name) for column in columns], texts), None
    if options.date_format or not meanings:
        return _from_one(whole, decimal, options, place)
    named = dict(zip(meanings, columns, strict=True))
    if "stamp" in named:
        days = _from_one(named.pop("stamp"), decimal, options, place)
        is_a_day = days.dtype.kind != "f" and (days := as_dates(days)) == days.astype(
            "datetime64[D]"
        )
        refuse(
            texts[0],
            ~np.broadcast_to(is_a_day, len(whole)),
            place,
            "is no plain date. Check `time`",
        )
    dates = from_parts({m: as_part(column, m) for m, column in named.items()}, days)
    refuse(whole, np.isnat(dates), place, f"is no date, read as {listing(meanings)}. Check `time`")
    return dates


def _meanings(names: list[str], texts: list[pd.Series]) -> list[str] | None:
    """By their names, or else from the year down. None for pieces of one text."""
    found = meanings_of(names, were_asked_for=True)
    is_number = [text.str.fullmatch(r"\d+(\.\d*)?").all() for text in texts]
    is_clock = is_number[-1] or re.fullmatch(r"\d\d?:\d\d(:[\d.]+)?", texts[-1].iloc[0])
    if found[-1] == "stamp" and is_clock and ("year" in found or found[0] == "stamp"):
        digits = texts[-1].str.len().max() if is_number[-1] else 0
        found[-1] = "hhmm" if digits in (3, 4) else "hour" if digits < 3 else None
    if (
        (
            "year" not in found
            and found[0] in ("stamp", "day")
            and len(set(found[1:])) == len(found) - 1
        )
        and set(found[1:]) <= {"hour", "hhmm", "minute", "second"}
        and not (found[0] == "day" and is_number[0])
    ):
        return ["stamp", *map(str, found[1:])] if is_clock else None
    if "year" in found and len({*found} - {None, "stamp"}) == len(found):
        return [str(meaning) for meaning in found]
    if not all(is_number) or len(names) > len(_PARTS):
        return None
    if any(meaning not in (None, part) for meaning, part in zip(found, _PARTS, strict=False)):
        raise InputError(
            f"{listing(names)} make no date. List the columns from the year down, or set date_format."
        )
    return list(_PARTS[: len(names)])


def _if_plain_iso(column: pd.Series) -> NDArray[Any] | None:
    """The commonest form needs none of the closer looks, which are slow."""
    cells = column.to_numpy(object)
    if not (isinstance(cells[0], str) and re.fullmatch(_PLAIN_ISO, cells[0])):
        return None
    try:
        if len(set(map(len, cells))) > 1 or "".join(cells.tolist()).count("Z") not in (
            0,
            len(cells),
        ):
            return None
        dates = pd.to_datetime(pd.Series(cells, dtype=object), format="ISO8601", cache=False)
    except (ValueError, TypeError):
        return None
    return None if dates.hasnans else _as_array(dates)


def _from_one(column: pd.Series, decimal: str, options: Options, place: str) -> NDArray[Any]:
    if pd.api.types.is_datetime64_any_dtype(column):
        return _as_array(pd.to_datetime(column, utc=True))
    if isinstance(column.dtype, pd.PeriodDtype):
        return _as_array(column.dt.to_timestamp())
    if pd.api.types.is_timedelta64_dtype(column) or (
        is_date(column.iloc[0]) and not isinstance(column.iloc[0], str)
    ):
        return np.asarray(column.to_numpy())
    pattern = None if options.date_format == "number" else options.date_format
    if pd.api.types.is_float_dtype(column):
        if (column % 1 == 0).all() and (abs(column) < 1e15).all():
            column = column.astype(np.int64)
        elif not pattern:
            return np.asarray(column.to_numpy(np.float64))
    text = column.astype(str).str.strip().str.replace(r"\s+", " ", regex=True)
    if pattern == "spreadsheet":
        days = pd.Series([parse_number(cell, decimal) for cell in text], text.index, float)
        refuse(text, ~days.between(61, 1e6), place, "is not a spreadsheet's count of days")
        return _SPREADSHEET_EPOCH + np.rint(days.to_numpy() * 86400).astype("timedelta64[s]")
    if pattern:
        dates = _parsed(text, pattern)
        refuse(text, dates.isna(), place, f"does not fit the date_format {pattern!r}")
        return _as_array(dates)
    if parse_number(text.iloc[0], decimal) is None:
        if "week" in folded(text.name):  # under that heading, 2020-03 is no month
            text = text.str.replace(r"^(\d{4})[-/ ](\d\d?)$", r"\1-W\2", regex=True)
        if re.fullmatch(_PERIOD, text.iloc[0]):
            return _periods(text, place)
        if re.fullmatch(_WEEK_DAY, text.iloc[0]):
            refuse(text, ~text.str.fullmatch(_WEEK_DAY), place, "is no day of a week. Correct it")
            days = (text.str[-1].to_numpy(int) - 1).astype("timedelta64[D]")
            return _periods(text.str[:-1].str.rstrip("-"), place) + days
        return _as_array(_from_text(text, place))
    may_be_dates = not options.date_format and options.time_scale == 1
    if may_be_dates and (compact := _compact(text)) is not None:
        return compact
    numbers = pd.Series([parse_number(cell, decimal) for cell in text], text.index, float)
    refuse(text, ~np.isfinite(numbers), place, "is not a number, as the first time is. Correct it")
    if (
        may_be_dates
        and re.search(r"date|time|^\d+$", str(column.name).lower())
        and numbers.between(25_000, 60_000).all()
    ):
        _warn_of_numbers(column, "a spreadsheet's dates, set date_format = 'spreadsheet'")
    return np.asarray(numbers.to_numpy())


def _compact(text: pd.Series) -> NDArray[Any] | None:
    """YYYYMM to YYYYMMDDHHMMSS; and YYYYWW or YYYYDDD under such a name."""
    length, name = len(text.iloc[0]), folded(text.name)
    if not 5 < length < 15 or not text.str.fullmatch(rf"(1[789]|2[01])\d{{{length - 2}}}").all():
        return None
    names: Sequence[str] = _PARTS
    if length == 6 and "week" in name:
        names = "year", "epiweek" if re.search(_EPIWEEK, name) else "week"
    elif length == 7 and re.search("date|doy|yyyyddd", name):
        names = "year", "doy"
    elif length % 2:
        return None
    edges = [0, 4, 7] if length == 7 else [0, *range(4, length + 1, 2)]
    pieces = (text.str[first:stop].to_numpy(float) for first, stop in itertools.pairwise(edges))
    dates = from_parts(dict(zip(names, pieces, strict=False)))
    if not (wrong := np.isnat(dates)).any():
        return dates
    if wrong.mean() < 0.5 or re.search("date|stamp|month|yyyy", name):
        first = f"{text.iloc[wrong.argmax()]}, in line or row {text.index[wrong.argmax()]}"
        _warn_of_numbers(text, f"dates, correct {first}, or set date_format")
    return None


def _warn_of_numbers(column: pd.Series, otherwise: str) -> None:
    warnings.warn(
        f"The times in {column.name!r} are read as plain numbers, which date_format = 'number' "
        f"confirms. If they are {otherwise}.",
        DafilterWarning,
        stacklevel=2,
    )


def _periods(text: pd.Series, place: str) -> NDArray[Any]:
    """Such as 2020-Q1, 2020W05 and 2020M03."""
    year, kind, number = text.str.upper().str.extract(f"^{_PERIOD}$").T.to_numpy(object)
    meaning = {"Q": "quarter", "W": "week", "M": "month"}[kind[0]]
    if meaning == "week" and re.search(_EPIWEEK, folded(text.name)):
        meaning = "epiweek"
    refuse(text, kind != kind[0], place, "is no date in the form of the others. Correct it")
    dates = from_parts({"year": year.astype(float), meaning: number.astype(float)})
    refuse(text, np.isnat(dates), place, f"is no {meaning} of that year. Correct it")
    return dates


def _from_text(text: pd.Series, place: str) -> pd.Series:
    remedy = "Set date_format, such as '%d/%m/%Y %H:%M'"
    has_year = text.str.contains(r"(?<![\d:+.])\d{4}|\d\.\d{4}(?!\d)")
    refuse(text, ~has_year, place, f"is no date with a four-digit year. {remedy}")
    text = with_offsets(text)
    zoned = text.str.contains(_ZONE)
    refuse(
        text, zoned != zoned.iloc[0], place, "and the first time must both have a zone, or neither"
    )
    year_first = text.str.replace(_YEAR_FIRST, r"\1-\2-\3", regex=True)
    day_first = _flexible(year_first.str.replace(_YEAR_LAST, r"\4-\3-\1", regex=True))
    dates = day_first
    # With dots, the day comes first in every country that uses them.
    if text.str.match(_YEAR_LAST.replace("[./-])", "[/-])")).any():
        month_first = _flexible(year_first.str.replace(_YEAR_LAST, r"\4-\1-\3", regex=True))
        if day_first.notna().all() and month_first.notna().all():
            refuse(text, day_first != month_first, place, f"could be day or month first. {remedy}")
        dates = month_first if month_first.count() > day_first.count() else day_first
    refuse(text, dates.isna(), place, f"is no date in the form of the others. {remedy}")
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
