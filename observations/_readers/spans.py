"""The period that each value of a file covers: from the reader's keys, or from CF's attributes."""

import re
import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dafilter._support.arguments import Array, as_number
from dafilter._support.clock import MONTHS, Clock
from dafilter._support.errors import DafilterWarning, InputError
from dafilter.observations._readers.options import STAMPS, Options
from dafilter.observations._records import Records

CALENDAR_SPANS = {"month": 1, "quarter": 3, "year": 12}  # months


def with_spans(records: Records, options: Options) -> Records:
    """With each time at the end of its span."""
    span, times, share = options.span, records.times, STAMPS[options.stamp]
    if options.statistic == "point":
        return records._replace(spans=None)
    if span is None:
        if share:
            raise InputError("`stamp` says where a time lies in its `span`. Give that too.")
        return records
    if span in CALENDAR_SPANS:
        starts, ends = _calendar_periods(times, CALENDAR_SPANS[span], options.stamp)
        return records._replace(times=ends, spans=lengths_between(starts, ends, options.time_unit))
    if isinstance(span, str) and records.spans is None:
        raise InputError(
            f"For this file, span is a number, or 'month', 'quarter' or 'year', not {span!r}."
        )
    spans: Any = (
        records.spans
        if isinstance(span, str)
        else np.full(len(times), as_number(span, "span", least=0))
    )
    if share and times.dtype.kind == "f":
        times = times + share * np.nan_to_num(spans)
    elif share:
        clock = Clock.starting(times.min(), options.time_unit)
        times = clock.dates(clock.numbers(times) + share * np.nan_to_num(spans))
    return records._replace(times=times, spans=spans)


def lengths_between(starts: NDArray[Any], ends: NDArray[Any], unit: str) -> Array:
    if starts.dtype.kind == "f":
        return np.asarray(ends - starts)
    clock = Clock.starting(ends.min(), unit)
    lengths = clock.numbers(ends) - clock.numbers(starts)
    # Rounding must not depend on where the file begins.
    distinct, which = np.unique(lengths, return_inverse=True)
    return np.array([float(f"{length:.{12 if unit in MONTHS else 10}g}") for length in distinct])[
        which
    ]


def _calendar_periods(
    times: NDArray[Any], months: int, stamp: str
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The month, quarter or year that each date lies in."""
    if times.dtype.kind == "f":
        raise InputError("A calendar span needs dates. Give `span` as a number.")
    own = Clock.starting(times.min(), "months")
    clock = Clock(f"{own.origin[:4]}-01-01T00:00:00", "months", own.calendar)
    periods = clock.numbers(times) / months
    if stamp == "end" and (periods % 1 == 0).any():
        raise InputError(
            "Does a date at the very start of a period stand for that period? If so, set "
            'stamp = "start". If it ends the one before, give `span` in model time.'
        )
    return clock.dates(np.floor(periods) * months), clock.dates((np.floor(periods) + 1) * months)


def statistic_of(variable: xr.Variable, name: str, time_names: set[str], has_bounds: bool) -> str:
    """From its `cell_methods` (CF 7.3)."""
    methods = re.sub(r"\(.*?\)", "", str(variable.attrs.get("cell_methods", "")))
    found = [
        method.lower()
        for axes, method in re.findall(r"((?:\w+:\s*)+)(\w+)", methods)
        if time_names & set(re.findall(r"\w+", axes))
    ]
    if not found or found == ["point"]:
        return "point"
    if has_bounds and found in (["sum"], ["mean"]):
        return found[0]
    cause = (
        "its time has no bounds"
        if found in (["sum"], ["mean"])
        else "only a sum or a mean can be compared"
    )
    warnings.warn(
        f"{name} is a {' of a '.join(found[::-1])} over time, but {cause}, so it is read as instants. "
        'Give `span` and `statistic`, or confirm with statistic = "point".',
        DafilterWarning,
        stacklevel=2,
    )
    return "point"
