"""Dates on the outside, plain numbers for the model."""

import datetime
import functools
import math
import numbers
import re
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
from numpy.typing import NDArray

from dafilter._support.arguments import Array, as_choice, as_floats, as_number
from dafilter._support.errors import InputError

MICROSECONDS = {
    "weeks": 604_800_000_000,
    "days": 86_400_000_000,
    "hours": 3_600_000_000,
    "minutes": 60_000_000,
    "seconds": 1_000_000,
}
MONTHS = {"months": 1, "years": 12}
TIME_UNITS = (*MICROSECONDS, *MONTHS)
NUMPY_CALENDAR = "proleptic_gregorian"
UTC = "UTC"
ASSUMED_UTC = "assumed UTC"  # the zone of dates for which nothing states one
_SHORTEST_AND_LONGEST = MICROSECONDS["days"] * np.array([[28.0], [31.0]])  # months
_MOST_MONTHS = 200_000
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]|$)")

Time = Any  # a number, an ISO 8601 string, or a date of datetime, NumPy, pandas or cftime


@dataclass(frozen=True)
class Clock:
    """Model time counts `unit`s since `origin`, an ISO date in UTC, in a CF `calendar`.

    A month ends on the origin's day of the next month, or on its last day if the origin is a last
    day too. In between, model time runs evenly.
    """

    origin: str
    unit: str = "days"
    calendar: str = NUMPY_CALENDAR

    @classmethod
    def starting(cls, date: Time, unit: str) -> "Clock":
        as_choice(unit, "time_unit", TIME_UNITS)
        if isinstance(date, cftime.datetime):
            return cls(date.isoformat(), unit, date.calendar)
        return cls(str(as_dates([date])[0]).removesuffix(".000000"), unit)

    def from_origin(self, date: Time) -> "Clock":
        """The same unit and calendar, counted from another date."""
        is_numpy = self.calendar == NUMPY_CALENDAR
        return Clock.starting(
            as_dates([date])[0] if is_numpy else self._in_calendar(date), self.unit
        )

    def __str__(self) -> str:
        return f"{self.unit} since {show_time(0.0, self)}"

    def numbers(self, dates: Any) -> Array:
        """Model times of a sequence of dates."""
        if self.calendar == NUMPY_CALENDAR:
            elapsed = (as_dates(dates) - np.datetime64(self.origin, "us")).astype(np.int64)
        else:
            native = [self._in_calendar(date) for date in dates]
            elapsed = cftime.date2num(native, f"microseconds since {self.origin}", self.calendar)
        if self.unit in MONTHS:
            months, starts = self._months_around(np.asarray(elapsed) / _SHORTEST_AND_LONGEST)
            return np.asarray(np.interp(elapsed, starts, months) / MONTHS[self.unit])
        return np.asarray(elapsed / MICROSECONDS[self.unit], dtype=np.float64)

    def microseconds(self, times: Array) -> NDArray[np.int64]:
        if self.unit in MONTHS:
            counted = times * MONTHS[self.unit]
            exact = np.interp(counted, *self._months_around(counted))
            return np.asarray(np.rint(exact / 1000).astype(np.int64) * 1000)
        exact = times * MICROSECONDS[self.unit]
        # Decades from the origin a float no longer resolves a microsecond.
        grain = np.where(abs(exact) < 2**50, 1, 1000)
        return np.asarray(np.rint(exact / grain).astype(np.int64) * grain)

    def dates(self, times: Array) -> NDArray[Any]:
        elapsed = self.microseconds(times)
        if self.calendar == NUMPY_CALENDAR:
            return np.asarray(np.datetime64(self.origin, "us") + elapsed.astype("timedelta64[us]"))
        units = f"microseconds since {self.origin}"
        return np.asarray(cftime.num2date(elapsed, units, self.calendar))

    def _months_around(self, months: Array) -> tuple[Array, Array]:
        """Whole months from the origin that enclose these, and the microseconds until each."""
        first, last = math.floor(months.min(initial=0)), math.floor(months.max(initial=0)) + 1
        if last - first > _MOST_MONTHS:
            raise InputError(f"{last - first:,} months is too long for dates. Check `time_unit`.")
        whole = range(first, last + 1)
        return np.array(whole, float), np.array(
            [_until(self.origin, self.calendar, k) for k in whole]
        )

    def _in_calendar(self, date: Time) -> Any:
        if isinstance(date, cftime.datetime) and date.calendar == self.calendar:
            return date
        try:
            return cftime.num2date(0, f"days since {date}", self.calendar)
        except ValueError:
            raise InputError(
                f"{date} is not a date in the {self.calendar} calendar. Use one calendar throughout."
            ) from None


@functools.cache
def _until(origin: str, calendar: str, months: int) -> float:
    """Microseconds from the origin until so many months later."""
    start = cftime.num2date(0, f"days since {origin}", calendar)
    years, month = divmod(start.month - 1 + months, 12)
    first = start.replace(year=start.year + years, month=month + 1, day=1)
    day = 31 if start.day == start.daysinmonth else start.day
    end = first + datetime.timedelta(days=min(day, first.daysinmonth) - 1)
    return float((end - start) // datetime.timedelta(microseconds=1))


def is_date(time: Time) -> bool:
    return isinstance(time, str | datetime.date | np.datetime64 | cftime.datetime)


def as_dates(dates: Any) -> NDArray[np.datetime64]:
    """Dates in UTC, to the microsecond."""
    array = np.asarray(dates)
    if array.dtype.kind != "M":
        array = np.array([_naive(date) for date in array], dtype="datetime64[us]")
    if np.isnat(array).any():
        raise InputError("A time is missing (NaT). Give every observation its time.")
    return array.astype("datetime64[us]")


def _naive(date: Time) -> Any:
    try:
        if isinstance(date, cftime.datetime):
            date = date.isoformat()
        if isinstance(date, str):
            if not _ISO_DATE.match(date):
                raise ValueError
            date = datetime.datetime.fromisoformat(date.removesuffix(f" {UTC}"))
        if isinstance(date, numbers.Number):
            raise ValueError
        if getattr(date, "tzinfo", None):
            date = date.astimezone(datetime.UTC).replace(tzinfo=None)
        return np.datetime64(date, "us")
    except (ValueError, TypeError):
        raise InputError(
            f"'{date}' is not a date. Write it as 2020-01-31 or 2020-01-31T06:00, or use a number."
        ) from None


def model_time(time: Time, clock: Clock | None) -> float:
    """One time as the model sees it. A number is model time already."""
    if not is_date(time):
        return as_number(time, "A time")
    if clock is None:
        raise InputError(f"The time {time!r} is not a number, as the run's other times are.")
    return float(clock.numbers([time])[0])


def model_times(times: Any, unit: str) -> tuple[Array, Clock | None]:
    """Times as the model sees them, and the clock if they are dates. It starts at the earliest."""
    array = np.asarray(times)
    if array.ndim != 1 or not len(array):
        raise InputError(f"times has shape {array.shape}. Give a list of one or more times.")
    if array.dtype.kind == "m":
        if as_choice(unit, "time_unit", TIME_UNITS) in MONTHS:
            raise InputError(f"Durations cannot be counted in {unit}. Give dates, or numbers.")
        return array / np.timedelta64(MICROSECONDS[unit], "us"), None
    if not is_date(array[0]):
        return as_floats(array, "times").copy(), None
    dates = array if isinstance(array[0], cftime.datetime) else as_dates(array)
    clock = Clock.starting(dates.min(), unit)
    return clock.numbers(dates), clock


def show_time(time: float, clock: Clock | None) -> str:
    """For a message. A date says that it is in UTC, since the user's file may hold local times."""
    if clock is None:
        return f"{time:.10g}"
    text = str(clock.dates(np.array([time]))[0]).replace("T", " ")
    text = text.removesuffix(".000000").removesuffix(" 00:00:00")
    if clock.calendar != NUMPY_CALENDAR:  # a model's own calendar has no zones
        return text
    return f"{text} {UTC}"
