"""DART's ASCII obs_seq files."""

import itertools
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from dafilter._core.operator import ObservationOperator
from dafilter._geometry.space import Space
from dafilter._series.observations import LevelKind
from dafilter._support.arguments import Array, Indices, first_true
from dafilter._support.clock import MICROSECONDS
from dafilter._support.errors import (
    DafilterWarning,
    InputError,
    NothingObservedError,
    listing,
    unknown,
)
from dafilter.observations._readers.files import decoded
from dafilter.observations._readers.fills import Fills
from dafilter.observations._readers.options import (
    FOUND,
    TABLE_KEYS,
    Lookup,
    Options,
    as_list,
    position_of,
)
from dafilter.observations._readers.period import in_period
from dafilter.observations._records import LEVEL_NUMBERS, SURFACE, Content, Records

MISSING = -888888.0
EPOCH = np.datetime64("1601-01-01", "us")
_RING_KIND = "RAW_STATE_VARIABLE"
_WORST_QUALITY = 3
_REFUSED_ON_ARRIVAL = 6  # in DART's own quality value
_NO_OPERATOR = -2
# Each type of location → its numbers, and how many of those are coordinates.
_LOCATIONS = {"loc1d": (1, 1), "loc3d": (4, 2), "loc2s": (2, 2), "loc2D": (2, 2), "loc1c": (2, 1)}
_LOCATIONS |= dict.fromkeys(("loc3D", "loc3Dxyz", "loc3Dchan"), (3, 3))
_ON_A_SPHERE = ("loc3d", "loc2s")  # longitude and latitude come first, in radians
# By the code of a vertical coordinate. A height is a depth in most of DART's ocean models.
LEVELS = {
    -1: LevelKind(units=SURFACE),
    1: LevelKind(units=LEVEL_NUMBERS),
    2: LevelKind(units="Pa", points_down=True),
    3: LevelKind(units="m"),
    4: LevelKind(units="1"),
}
_REPEAT = re.compile(r"(?<!\S)(\d{1,3})\*([^\s*]+)")
_MOST_REPEATED = 100_000  # characters in one record
_FIRST_REAL_DAY = 70_000  # in 1792; idealised models count from 0


class DartOperator(ObservationOperator):
    """Reads the `elements`, or where one is −1, interpolates on the ring at its `location`."""

    is_linear = True

    def __init__(self, elements: Indices, locations: Array) -> None:
        self.elements, self.locations = elements, locations

    def __call__(self, members: Array) -> Array:
        size = members.shape[1]
        if (self.elements == _NO_OPERATOR).any():
            raise InputError(
                "The file has other kinds beside its state elements. Give an operator for them all, "
                "or choose the elements with `columns`."
            )
        if self.elements.max() >= size:
            raise InputError(
                f"The file observes element {self.elements.max() + 1}, but the state has {size}."
            )
        where = np.where(self.elements < 0, self.locations * size, self.elements)
        below, share = where.astype(np.intp), where % 1
        return np.asarray(
            (1 - share) * members[:, below % size] + share * members[:, (below + 1) % size]
        )

    def locate(self, space: Space) -> Array | None:
        if space.period is None and (self.elements < 0).any():
            return None
        on_ring = self.locations[:, None] * (0 if space.period is None else space.period)
        return np.where(self.elements[:, None] < 0, on_ring, space.positions[self.elements])


def from_dart(raw: bytes, options: Options) -> Content:
    """`value` chooses a copy, and `columns` the kinds. A sensor is one kind at one place."""
    unused = [key for key in TABLE_KEYS if key != "encoding"]
    unused += ["time", "error_sd", "error_variance"]
    if options.position != FOUND:
        unused.append("position")
    options.warn_of_unused(unused, "DART's files")
    if b"\0" in raw[:64]:
        raise InputError(
            "This is a binary obs_seq file. Convert it to ASCII with DART's obs_sequence_tool, with "
            "write_binary_obs_sequence = .false. in &obs_sequence_nml."
        )
    text = decoded(raw, options.encoding)[0]
    head, *chunks = re.split(r"^[ \t]*OBS\s*(?=\d+\s*$)", text, flags=re.MULTILINE)
    kinds, copies, qualities, expected = _header(head)
    if not chunks and not expected:
        raise NothingObservedError("The file announces 0 observations. Give one that has some.")
    if len(chunks) != expected:
        raise InputError(
            f"The file announces {expected} observations but has {len(chunks)}. Is it cut?"
        )
    if options.value:
        copy = position_of(options.value, copies, "copy")
    else:
        copy = next((i for i, label in enumerate(copies) if "observation" in label.lower()), -1)
        if copy < 0:
            raise InputError(f"No copy is labelled as the observation. Set `value` from: {copies}.")
    rows = [_record(chunk, copy, len(copies), len(qualities)) for chunk in chunks]

    def kind_name(kind: int) -> str:
        return f"element {-kind}" if kind < 0 else kinds.get(kind, f"kind {kind}")

    present = sorted({kind_name(row.kind) for row in rows})
    if options.columns:
        if not any(name in Lookup(present, "kind") for name in as_list(options.columns)):
            raise NothingObservedError(str(unknown("kind", as_list(options.columns)[0], present)))
        kept = {present[position_of(name, present, "kind")] for name in as_list(options.columns)}
        rows = [row for row in rows if kind_name(row.kind) in kept]
    location, seconds = rows[0].location, np.array([row.seconds for row in rows])
    times: Any = seconds * 1e6 / MICROSECONDS.get(options.time_unit, np.nan)
    if location == "loc3d" or (location != "loc1d" and seconds.min() > 86400 * _FIRST_REAL_DAY):
        times = EPOCH + seconds.astype("timedelta64[s]")
    elif options.time_unit not in MICROSECONDS:
        raise InputError(f"Its times are no dates, so they have no {options.time_unit}. Use days.")
    is_kept = in_period(times, options)
    rows, times = list(itertools.compress(rows, is_kept)), times[is_kept]
    values = np.array([row.value for row in rows])
    values[values == MISSING] = np.nan
    if options.missing is not None:
        fills, of_rows = Fills(options, present), np.array([kind_name(row.kind) for row in rows])
        for name in present:
            values[of_rows == name] = fills.without_declared(values[of_rows == name], name)
    values = _checked(values, np.array([row.qualities for row in rows]), qualities, options)
    variances = np.array([row.variance for row in rows])
    if (first := first_true(np.isfinite(values) & ~(variances > 0))) is not None:
        raise InputError(
            f"Observation {first + 1} has the variance {variances[first]:g}. Give one above 0."
        )

    keys = [(row.kind, row.place) for row in rows]
    sensors = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    places = np.array([place for _, place in sensors])
    if location in _ON_A_SPHERE:
        places[:, :2] = np.degrees(places[:, :2])
    labels: dict[str, Any] = {"positions": places[:, : _LOCATIONS[location][1]]}
    if location == "loc3d" and options.position == FOUND:
        labels |= _with_levels(places)
    on_ring = _RING_KIND if location == "loc1d" else None
    elements = np.array(
        [
            -kind - 1 if kind < 0 else -1 if kind_name(kind) == on_ring else _NO_OPERATOR
            for kind, _ in sensors
        ]
    )
    if (elements != _NO_OPERATOR).any():
        labels["operator"] = DartOperator(elements, places[:, 0])
    labels["is_on_earth"] = location in _ON_A_SPHERE
    labels["quantities"] = [kind_name(kind) for kind, _ in sensors]
    labels["is_in_time_unit"] = True  # even where its times are no dates
    names = [
        kind_name(kind) + ("" if kind < 0 else " at " + " ".join(f"{x:g}" for x in place[:3]))
        for (kind, _), place in zip(sensors, places, strict=True)
    ]
    numbers = [sensors[key] for key in keys]
    labels["dart_entries"] = {
        (names[number], value): row
        for number, value, row in zip(numbers, values.tolist(), rows, strict=True)
    }
    return Content(Records(times, np.array(numbers), values, variances), names, labels)


def _with_levels(places: Array) -> dict[str, Any]:
    """The labels of sensors whose `places` end with a level and the code of its coordinate."""
    codes = places[:, 3].astype(int)
    labels: dict[str, Any] = {}
    has_level = np.isin(codes, [code for code in LEVELS if code > 0])
    if has_level.any():
        levels = np.where(has_level, places[:, 2], np.nan)
        labels["positions"] = np.column_stack([places[:, :2], levels])
    if len(set(codes)) == 1 and has_level.all():
        labels["levels"] = LEVELS[codes[0]][1:]
    else:
        labels["level_kinds"] = [LEVELS.get(code, LevelKind()) for code in codes]
    return labels


def _checked(values: Array, qualities: Array, labels: list[str], options: Options) -> Array:
    """Those that came with a poor quality value are flagged, unless `select` says what to keep."""
    if options.select:
        for name, kept in options.select.items():
            is_kept = np.isin(
                qualities[:, position_of(name, labels, "quality value")], as_list(kept)
            )
            values = np.where(is_kept, values, np.nan)
        return values
    if not labels:
        return values
    incoming = next((k for k, label in enumerate(labels) if "dart" not in label.lower()), None)
    is_poor = (
        qualities[:, 0] == _REFUSED_ON_ARRIVAL
        if incoming is None
        else qualities[:, incoming] > _WORST_QUALITY
    )
    if is_poor.any():
        warnings.warn(
            f"{is_poor.sum()} observation(s) have a quality value above {_WORST_QUALITY} and are left "
            "out. To decide yourself, list those to keep: "
            f'select = {{ "{labels[incoming or 0]}" = [...] }}.',
            DafilterWarning,
            stacklevel=2,
        )
    return np.where(is_poor, np.inf, values)


def _header(head: str) -> tuple[dict[int, str], list[str], list[str], int]:
    """The kinds' names, the labels of the copies and of the quality values, and the count."""
    found = re.search(
        r"num_copies:\s*(\d+)\s*num_qc:\s*(\d+)\s*num_obs:\s*(\d+)\s*max_num_obs:\s*\d+[^\n]*\n",
        head,
    )
    if not found:
        raise InputError(
            "The obs_seq header lacks its counts. Write the file in DART's ASCII form."
        )
    pairs = re.findall(r"^[ \t]*(\d+)[ \t]+(\w+)\s*$", head[: found.start()], flags=re.MULTILINE)
    labels = [line.strip() for line in head[found.end() :].splitlines()]
    if int(found[1]) + int(found[2]) > len(labels):
        raise InputError(
            f"The header announces {found[1]} copies and {found[2]} quality values, but has only "
            f"{len(labels)} lines left to name them. Restore the file."
        )
    copies, qualities = labels[: int(found[1])], labels[int(found[1]) :][: int(found[2])]
    return {int(number): name for number, name in pairs}, copies, qualities, int(found[3])


class _Record(NamedTuple):
    kind: int
    location: str  # its type
    place: tuple[float, ...]
    seconds: int
    value: float
    variance: float
    qualities: list[float]
    particulars: list[str]  # the lines that only its kind has


def _words(chunk: str) -> list[str]:
    """Fortran's list-directed output may have commas, and 2*-1 for -1 -1."""
    chunk = chunk.replace(",", " ")
    if "*" in chunk:
        repeated = sum(int(found[1]) * len(found[2]) for found in _REPEAT.finditer(chunk))
        if repeated > _MOST_REPEATED:
            raise InputError(
                f"A record repeats {repeated:,} characters with `*`, and the limit is "
                f"{_MOST_REPEATED:,}. Restore the file."
            )
        chunk = _REPEAT.sub(lambda found: f"{found[2]} " * int(found[1]), chunk)
    return chunk.split()


def _record(chunk: str, copy: int, copies: int, qualities: int) -> _Record:
    words = _words(chunk)
    try:
        at, kind = words.index("obdef"), words.index("kind")
        location = words[at + 1]
        if at != 1 + copies + qualities + 3 or not location.startswith("loc"):
            raise ValueError
        place = tuple(_number(word) for word in words[at + 2 : kind])
        if location in _LOCATIONS and (
            len(place) != _LOCATIONS[location][0] or len(words) < kind + 5
        ):
            raise ValueError
        record = _Record(
            int(words[kind + 1]),
            location,
            place,
            int(words[-3]) + 86400 * int(words[-2]),
            _number(words[1 + copy]),
            _number(words[-1]),
            [_number(word) for word in words[1 + copies : 1 + copies + qualities]],
            _particulars_in(chunk) if len(words) > kind + 5 else [],
        )
    except (ValueError, IndexError):
        raise InputError(
            f"OBS {words[0]} is not a whole obs_seq record. Restore the file."
        ) from None
    if location not in _LOCATIONS:
        raise InputError(
            f"Locations of the type {location} are not read. Use one of: {listing(_LOCATIONS)}."
        )
    return record


def _particulars_in(chunk: str) -> list[str]:
    """They lie between the number of its kind and its last two lines, the time and the error."""
    return [line for line in chunk.partition("kind")[2].splitlines() if line.strip()][1:-2]


def _number(word: str) -> float:
    """Fortran writes an exponent with D or Q too, and one of three digits without a letter."""
    try:
        return float(word)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(?:[DQ]|(?=[-+]))", "E", word.upper()))
