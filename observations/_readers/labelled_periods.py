"""Times that name a whole period, such as 2024-W02, and where in it a total or a mean is stamped."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dafilter.observations._readers.options import STAMPS, Options
from dafilter.observations._readers.spans import CALENDAR_SPANS
from dafilter.observations._readers.time_columns import meanings_of

_LETTERS = {"W": "week", "M": "month", "Q": "quarter"}
_MONTH = r"\d{6}|\d{4}[-/. ]\d\d?|\d\d?[-/.]\d{4}|[A-Z]{3,9}\.?[-, ]+\d{4}|\d{4}[- ][A-Z]{3,9}"


def stamped(times: NDArray[Any], columns: Sequence[pd.Series], options: Options) -> NDArray[Any]:
    """Each time at the point of its period that `stamp` names, if the `columns` name periods.

    They come as the periods' starts. A total for the week 2024-W02 ends when that week does.
    """
    has_span = options.span is not None and options.statistic != "point"
    if not has_span or options.stamp == "start" or times.dtype.kind != "M":
        return times
    lengths = _lengths(times, columns, options.date_format)
    if lengths is None:
        return times
    # A span of the calendar is found from any time that lies inside it.
    share = 0.5 if options.span in CALENDAR_SPANS else 1 - STAMPS[options.stamp]
    return np.asarray(times + lengths.astype("timedelta64[us]") * share)


def _lengths(starts: NDArray[Any], columns: Sequence[pd.Series], pattern: str | None) -> Any:
    """Of the periods; None if the times are instants."""
    if isinstance(columns[0].dtype, pd.PeriodDtype):
        return ((columns[0] + 1).dt.to_timestamp() - columns[0].dt.to_timestamp()).to_numpy()
    period = _period_of_format(pattern) if pattern else _period_of_cells(columns)
    if period is None:
        return None
    if period.endswith("week"):
        return np.timedelta64(7, "D")
    # By way of the first day, since a zone may have moved the start into the month before.
    months = (starts + np.timedelta64(1, "D")).astype("datetime64[M]")
    ends = months + np.timedelta64(CALENDAR_SPANS[period], "M")
    return ends.astype("datetime64[D]") - months.astype("datetime64[D]")


def _period_of_format(pattern: str) -> str | None:
    directives = set(re.findall(r"%-?(\w)", pattern))
    if not directives or not directives <= set("YymbB"):
        return None
    return "month" if directives & set("mbB") else "year"


def _period_of_cells(columns: Sequence[pd.Series]) -> str | None:
    names = [str(column.name) for column in columns]
    if len(columns) > 1:
        meanings = set(meanings_of(names, were_asked_for=True))
        periods = ("week", "epiweek", "month", "quarter", "year")
        if len(columns) == 2 and None in meanings and "stamp" not in meanings:
            is_year = re.fullmatch(r"\d{2,4}", str(columns[0].iloc[0]).strip())
            is_month = re.fullmatch(r"\d\d?", str(columns[1].iloc[0]).strip())
            return "month" if is_year and is_month else None  # unknown names count from the year
        return next(k for k in periods if k in meanings) if meanings <= set(periods) else None
    first = str(columns[0].iloc[0]).strip().upper().removesuffix(".0")
    letter = re.fullmatch(r"\d{4}[- ]?([QWM])\d\d?", first)
    if letter:
        return _LETTERS[letter[1]]
    if not re.fullmatch(_MONTH, first):
        return None
    is_week = "week" in names[0].lower() and not re.search("[A-Z]", first)
    return "week" if is_week else "month"
