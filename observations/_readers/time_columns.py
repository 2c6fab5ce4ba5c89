"""Which columns of a table hold the time, and what each of them means."""

import re
from collections.abc import Sequence

from dafilter._support.errors import InputError, listing
from dafilter._support.labels import folded, without_units

_WORDS = {
    "stamp": "time t date datetime timestamp",
    "year": "year yr yy yyyy",
    "quarter": "quarter qtr",
    "month": "month mon mo",
    "week": "week wk isoweek weekofyear",
    "epiweek": "epiweek mmwrweek",
    "day": "day dd dy da dom dayofmonth",
    "doy": "doy dayofyear yday jday julianday ordinalday",
    "hour": "hour hr hh",
    "hhmm": "hhmm hourminute",
    "minute": "minute min mn mi",
    "second": "second sec ss",
    "zone": "tz tzcd timezone utcoffset",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
_IF_ASKED_FOR = {
    "q": "quarter",
    "zone": "zone",
    "offset": "zone",
    "y": "year",
    "d": "day",
    "h": "hour",
}
# A part is only taken unasked beside the next larger one, since "min" may be a temperature.
_NEEDS = {
    **dict.fromkeys(("quarter", "month", "week", "epiweek", "day", "doy"), ("year",)),
    **dict.fromkeys(("hour", "hhmm"), ("day", "doy", "stamp")),
    "minute": ("hour",),
    "second": ("minute",),
}
_ALONE = {"year", "month", "day", "hour"}  # as the only such column, it counts in plain numbers


def _word(name: object) -> str:
    return re.sub(r"[-/#.]", "", folded(without_units(name)))


def meanings_of(names: Sequence[object], were_asked_for: bool = False) -> list[str | None]:
    found: list[str | None] = []
    for word in map(_word, names):
        meaning = _MEANINGS.get(word) or (_IF_ASKED_FOR.get(word) if were_asked_for else None)
        if word == "mm" or (word == "m" and were_asked_for):
            meaning = "minute" if {"month", "hour"} & set(found) else "month"
        found.append(meaning)
    return found


def is_stamp(name: object) -> bool:
    """Also of a second one, such as the end of each half hour."""
    return bool(re.search("timestamp|datetime", _word(name)))


def is_about_time(name: object) -> bool:
    return meanings_of([name])[0] not in (None, "minute", "second", "zone") or is_stamp(name)


def zone_column(header: Sequence[str]) -> int | None:
    meanings = meanings_of(header)
    return meanings.index("zone") if meanings.count("zone") == 1 else None


def time_columns(header: Sequence[str], first_row: Sequence[object]) -> tuple[list[int], list[int]]:
    """Those that give the time, and those that only repeat a part of it. Both may be empty."""
    meanings, words = meanings_of(header), [_word(name) for name in header]
    parts: dict[str, int] = {}
    for meaning in _WORDS:
        fits = meaning not in _NEEDS or parts.keys() & set(_NEEDS[meaning])
        if fits and meanings.count(meaning) == 1 and meaning != "zone":
            parts[meaning] = meanings.index(meaning)
    stamps = [k for k, meaning in enumerate(meanings) if meaning == "stamp"]
    stamps = stamps or [k for k, name in enumerate(header) if is_stamp(name)]
    clocks = [
        k
        for k in stamps
        if re.fullmatch(r"\d\d?:\d\d(:[\d.]+)?( ?[AP]M)?", str(first_row[k]).strip(), re.I)
    ]
    clocks = clocks or [k for k in stamps if words[k] == "time" and "date" in words]
    dates = [k for k in stamps if k not in clocks]
    if len(dates) == 1 and len(clocks) <= 1:
        is_a_day = words[dates[0]] == "date" and ":" not in str(first_row[dates[0]])
        within = [parts[m] for m in ("hour", "hhmm", "minute", "second") if m in parts and is_a_day]
        chosen = dates + (clocks or within)
        repeats = [k for k, word in enumerate(words) if word in _ALONE and k not in chosen]
        # Beside "time" or "t", a year or a day may be what the time is counted within.
        if (
            not repeats
            or words[dates[0]] not in ("time", "t")
            or re.search(r"\d{4}\D\d\d?\D", str(first_row[dates[0]]))
        ):
            return chosen, [k for k in {*repeats, *parts.values()} if k not in chosen and repeats]
    elif not dates and "year" in parts and len(parts) > 1 + len(clocks):
        if {"month", "day"} <= parts.keys():
            finest = ["month", "day"]
        else:
            finest = [
                next(m for m in ("doy", "day", "week", "epiweek", "month", "quarter") if m in parts)
            ]
        chosen = [
            parts[m] for m in ("year", *finest, "hour", "hhmm", "minute", "second") if m in parts
        ]
        return chosen + clocks, [k for k in parts.values() if k not in chosen + clocks]
    alone = [k for k, word in enumerate(words) if word in _ALONE] + stamps
    if len(alone) > 1:
        raise which_column([header[k] for k in sorted(alone)])
    return alone, []


def which_column(candidates: Sequence[str]) -> InputError:
    return InputError(
        f"Which column holds the time? Set `time` to one or several of: {listing(candidates, 12)}. "
        "If the table has no header, give the columns' numbers, as in time = 0."
    )
