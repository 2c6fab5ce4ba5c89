"""From local times to UTC."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dafilter._support.arguments import Mask
from dafilter._support.clock import as_dates
from dafilter._support.errors import InputError
from dafilter.observations._readers.date_parts import Dates, refuse

# Hours east of Greenwich. Where a name is in use twice, this is the American or British one.
_ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1}
_ZONES |= {"CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "AWST": 8, "JST": 9, "KST": 9, "AEST": 10}
_ZONES |= {
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "ADT": -3,
    "AST": -4,
    "EDT": -4,
    "EST": -5,
    "CDT": -5,
}
_ZONES |= {
    "CST": -6,
    "MDT": -6,
    "MST": -7,
    "PDT": -7,
    "PST": -8,
    "AKDT": -8,
    "AKST": -9,
    "HST": -10,
}
_ZONE_FORMS = "Write it as an offset such as -05:00, or a name such as Europe/Oslo"


def without_zones(times: NDArray[Any]) -> NDArray[Any]:
    """Python's datetimes in UTC, if they have zones. Other times are returned as they are.

    Python compares two times of one zone by their clocks alone, so that the two passes of the hour
    that autumn repeats would be equal.
    """
    if times.dtype != object or not times.size:
        return times
    first = times.flat[0]
    if not isinstance(first, datetime.datetime) or first.tzinfo is None:
        return times
    is_known = ~pd.isna(times)
    if not all(getattr(time, "tzinfo", None) for time in times[is_known]):
        raise InputError("Some of the times have a zone, and others have none. Give each its zone.")
    dates = np.full(times.shape, np.datetime64("NaT", "us"))
    dates[is_known] = as_dates(times[is_known])
    return dates


def with_offsets(texts: pd.Series) -> pd.Series:
    """With an offset in place of a zone's abbreviation after a time of day, as in 02:30 CEST."""

    def replaced(found: re.Match[str]) -> str:
        hours = _ZONES.get(found[2])
        return f"{found[1]}{hours:+03d}:00" if hours else found[0]

    return texts.str.replace(r"(:\d\d(?:\.\d+)?(?: ?[AP]M)?) ([A-Z]{3,4})$", replaced, regex=True)


def is_utc(name: str) -> bool:
    return _hours_east(name) == 0 or name in ("Etc/UTC", "Etc/GMT")


def require_zone(name: str) -> None:
    if _hours_east(name) is None and name not in zoneinfo.available_timezones():
        raise InputError(f"time_zone = {name!r} is no known zone. {_ZONE_FORMS}.")


def in_utc(dates: Dates, zones: pd.Series, sensors: Sequence[pd.Series], place: str) -> Dates:
    """`sensors` are the columns, if any, that tell which series each row belongs to."""
    codes, cells = pd.factorize(zones.to_numpy(object), use_na_sentinel=False)
    result = dates.copy()
    for code, cell in enumerate(cells):
        name = str(cell).strip()
        rows = codes == code
        hours = _hours_east(name)
        if hours is not None:
            result[rows] -= np.timedelta64(round(3600 * hours), "s")
            continue
        if name not in zoneinfo.available_timezones():
            refuse(zones, rows, place, f"is no known zone. {_ZONE_FORMS}")
        local = pd.Series(dates[rows], zones.index[rows])
        result[rows] = _from_local(local, name, [column[rows] for column in sensors], place)
    return result


def _from_local(local: pd.Series, zone: str, sensors: Sequence[pd.Series], place: str) -> Dates:
    def in_season(is_summer: bool) -> Dates:
        seasons = np.full(len(local), is_summer)
        zoned = pd.DatetimeIndex(local).tz_localize(zone, ambiguous=seasons, nonexistent="NaT")
        return np.asarray(zoned.tz_convert("UTC").tz_localize(None).to_numpy())

    both = [in_season(True), in_season(False)]
    earlier = np.minimum(*both)
    later = np.maximum(*both)
    why = f"does not exist in {zone}, whose clocks skip that hour. Check the zone"
    refuse(local, np.isnat(earlier), place, why)
    is_repeated = earlier != later
    if not is_repeated.any():
        return np.asarray(earlier)
    is_second = _is_second_pass(local, is_repeated, sensors, place)
    return np.where(is_second, later, earlier)


def _is_second_pass(
    local: pd.Series, is_repeated: Mask, sensors: Sequence[pd.Series], place: str
) -> Mask:
    """In the hour that autumn repeats, each series' clock steps back once, in the rows' order."""
    times = local.to_numpy()
    keys = [column.to_numpy(object) for column in sensors] or [np.zeros(len(times))]
    is_second = np.zeros(len(times), bool)
    for rows in pd.Series(times).groupby(keys, dropna=False, sort=False).indices.values():
        is_newest_first = times[rows[0]] > times[rows[-1]]
        in_order = rows[::-1] if is_newest_first else rows
        repeated = in_order[is_repeated[in_order]]
        years = times[repeated].astype("datetime64[Y]")
        for year in np.unique(years):
            night = repeated[years == year]
            steps_back = np.flatnonzero(times[night][1:] <= times[night][:-1])
            why = "comes twice that night, and the rows' order does not tell which is meant"
            refuse(local.iloc[night], [len(steps_back) != 1], place, f"{why}. Give its offset")
            is_second[night[steps_back[0] + 1 :]] = True
    return is_second


def _hours_east(name: str) -> float | None:
    found = re.fullmatch(
        r"(?:UTC|GMT)? ?([-+]?)(\d\d?(?:\.\d+)?)(?::?([0-5]\d))?", name.replace("−", "-")
    )
    if not found or float(found[2]) > 14:
        return _ZONES.get(name.upper())
    return float(found[1] + "1") * (float(found[2]) + int(found[3] or 0) / 60)
