"""From a table, with a column for each sensor or a row for each observation, to records."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from dafilter._series.observations import LevelKind
from dafilter._support.arguments import Array, Indices, first_true
from dafilter._support.axes import NAMED_LEVELS
from dafilter._support.errors import DafilterWarning, InputError, NothingObservedError, listing
from dafilter._support.labels import folded, plain, without_units
from dafilter.observations._readers import duplicates
from dafilter.observations._readers.across import turned
from dafilter.observations._readers.fills import Fills
from dafilter.observations._readers.labelled_periods import stamped
from dafilter.observations._readers.limits import is_limit, with_numbers, without_limits
from dafilter.observations._readers.numbered_columns import with_names
from dafilter.observations._readers.numbers import (
    NOT_AVAILABLE,
    decimal_mark,
    parse_number,
    to_numbers,
)
from dafilter.observations._readers.options import (
    FOUND,
    TEXT_KEYS,
    Lookup,
    Options,
    as_list,
    position_of,
)
from dafilter.observations._readers.period import in_period
from dafilter.observations._readers.sizes import require_size
from dafilter.observations._readers.spans import CALENDAR_SPANS
from dafilter.observations._readers.text import Table
from dafilter.observations._readers.time_columns import (
    is_stamp,
    meanings_of,
    time_columns,
    which_column,
    zone_column,
)
from dafilter.observations._readers.times import to_times, zone_of
from dafilter.observations._records import Content, Records


def from_pandas(source: pd.DataFrame | pd.Series, options: Options) -> Content:
    options.warn_of_unused([*TEXT_KEYS, "sheet"], "Parquet or a pandas object")
    frame = source.to_frame(source.name or "value") if isinstance(source, pd.Series) else source
    if frame.empty:
        raise NothingObservedError("The table is empty. Give at least one row and one column.")
    header, options = with_names([str(name) for name in frame.columns], options)
    if header != [str(name) for name in frame.columns]:
        frame = frame.set_axis(header, axis=1)
    is_dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    if isinstance(frame.columns, pd.DatetimeIndex):
        return from_table(Table(frame.reset_index()), options)
    has_time_column = options.time or (
        (not is_dated or "stamp" in meanings_of(frame.columns))
        and _guessed_time(header, frame, options)[0]
    )
    if _has_own_places(options) and not is_dated:
        return from_table(Table(frame.reset_index() if any(frame.index.names) else frame), options)
    index_names = [name or "time" for name in frame.index.names]
    if any(frame.index.names) or not has_time_column:
        frame = frame.reset_index(names=index_names)
    if not has_time_column and len(index_names) == 1:
        options = dataclasses.replace(options, time=str(index_names[0]))
    return from_table(Table(frame), options)


def _has_own_places(options: Options) -> bool:
    return bool(options.sensor is None and options.value and options.position)


def from_table(table: Table, options: Options) -> Content:
    header, options = with_names([str(name) for name in table.frame.columns], options)
    if header != [str(name) for name in table.frame.columns]:
        table = table._replace(frame=table.frame.set_axis(header, axis=1))
    options = dataclasses.replace(options, position=None) if options.position == FOUND else options
    places, has_own_places = options.position, _has_own_places(options)
    is_timed = True
    if has_own_places:  # it is read as one column, and then each row becomes a sensor
        options = dataclasses.replace(options, columns=options.value, value=None, position=None)
        if (
            not options.time
            and len(table.frame)
            and not _guessed_time(header, table.frame, options)[0]
        ):
            table = table._replace(frame=table.frame.assign(time=0.0))
            is_timed = False
    else:
        table, options = turned(table, options)
    if (options.sensor is None) != (options.value is None):
        raise InputError(
            "For a row for each observation, name the `value` column, and a `sensor` or `position`."
        )
    if options.position and options.sensor is None:
        raise InputError(
            "`position` needs a row for each observation, with its `value`. "
            "Here, give the operator its `positions`."
        )
    frame, place = table.frame, table.place
    header = [str(name) for name in frame.columns]
    lookup = Lookup(header, "column")

    def columns(names: Any) -> list[pd.Series]:
        return [frame.iloc[:, lookup[name]] for name in as_list(names)]

    for name, kept in (options.select or {}).items():
        frame = frame[is_among(columns(name)[0], as_list(kept))]
        if frame.empty:
            raise NothingObservedError(f"No row has {name} = {kept!r}. Check `select`.")
    timing, zone, unused = _timing(frame, header, lookup, options)
    of_spans = (
        [options.span]
        if isinstance(options.span, str) and options.span not in CALENDAR_SPANS
        else []
    )
    wanted = [lookup[name] for name in as_list(options.value or options.columns)]
    if not wanted:
        named = [
            *as_list(options.error_sd or options.error_variance),
            *(options.select or ()),
            *of_spans,
        ]
        unused |= {lookup[name] for name in named}
        wanted = [lookup[name] for k, name in enumerate(header) if name and k not in unused]
        wanted = [k for k in wanted if not _holds_only_words(frame.iloc[:, k])]
        if not wanted:
            raise InputError("The table holds only times. Add a column of observations.")
    require_size(len(frame) * len(wanted), "the table")
    error_names = options.errors_for(len(wanted))
    numeric = [
        *(without_limits(frame.iloc[:, k])[0] for k in wanted),
        *columns(error_names + of_spans),
    ]
    numeric += [frame.iloc[:1000, k] for k in timing]
    decimal = decimal_mark(numeric, table.delimiter, options)
    stamps, zones = (
        [frame.iloc[:, k] for k in timing],
        None if zone is None else frame.iloc[:, zone],
    )
    series = columns(places if has_own_places else options.sensor)
    times = to_times(stamps, zones, series, decimal, options, place)
    time_zone = zone_of(times, stamps, zones, options)
    kept = in_period(times, options)
    times = stamped(times, stamps, options)
    if not kept.all():
        frame, times = frame[kept], times[kept]

    measured = [frame.iloc[:, k] for k in wanted]
    units = [_units_in(header[k]) or (table.units[k] if table.units else "") for k in wanted]
    if options.sensor is None:
        names, fills = [header[k] for k in wanted], Fills(options, header)
        labels: dict[str, Any] = {"units": units}
        parted = [without_limits(c, fills.words(c.name)) for c in measured]
        numbers = [to_numbers(c, decimal, place, fills.words(c.name)) for c, _ in parted]
        values = [
            fills.cleaned(_measured(x, sides), c.name)
            for x, (c, sides) in zip(numbers, parted, strict=True)
        ]
        if not has_own_places and options.duplicates is None:
            _warn_of_repeats(pd.DataFrame({"time": times}, frame.index), "time", place)
    else:
        sensors, names, labels = _sensors(columns(options.sensor), options, place)
        quantity, others = header[wanted[0]], labels.pop("others")
        fills = Fills(options, list(dict.fromkeys([*header, *names, *others])))
        if not (kept := sensors >= 0).all():
            frame, times, sensors = frame[kept], times[kept], sensors[kept]
        measured, words = [frame.iloc[:, wanted[0]]], fills.words(quantity, *names)
        parted = [without_limits(measured[0], words)]
        numbers = [to_numbers(parted[0][0], decimal, place, words)]
        values = [
            fills.cleaned_by_sensor(_measured(numbers[0], parted[0][1]), quantity, sensors, names)
        ]
        labels |= {"units": units[0], "quantities": [quantity] * len(names)}
    of_time = {"time_zone": time_zone, "time_name": header[timing[0]] if is_timed else ""}
    labels |= of_time
    fills.announce()

    def numbers_in(names: Any, mark: str) -> Array:
        read = ((c.name, to_numbers(c, mark, place, fills.words(c.name))) for c in columns(names))
        return np.column_stack([fills.without_declared(cells, name) for name, cells in read])

    observed, censored = np.column_stack(values), None
    if any(sides is not None for _, sides in parted):
        censored = np.column_stack([np.zeros(len(frame)) if s is None else s for _, s in parted])
        observed = np.where(censored != 0, np.column_stack(numbers), observed)
    records = Records.of_table(times, observed)
    records = records._replace(
        sensors=records.sensors if options.sensor is None else sensors,
        censored=None if censored is None else censored.ravel(),
        spans=numbers_in(of_spans, decimal).repeat(len(wanted)) if of_spans else None,
    )
    records = with_numbers(records, options, names, measured, place)
    if error_names:
        sizes, known = numbers_in(error_names, decimal), records.values.reshape(observed.shape)
        variances = _variances(sizes, known, frame.index, place, options)
        records = records._replace(variances=variances.ravel())
    if has_own_places:
        rows = numbers_in(
            places, decimal_mark([*measured, *columns(places)], table.delimiter, options)
        )
        rows, of_levels = _with_one_level(rows, as_list(places), columns(places))
        if (row := first_true(np.isnan(rows).any(axis=1) & ~np.isnan(records.values))) is not None:
            raise InputError(
                f"{place} {frame.index[row]} has no whole position. Give it, or remove the row."
            )
        if options.duplicates is None and options.thin is None and options.average is None:
            keys = pd.DataFrame(rows, frame.index).assign(time=times, span=records.spans)
            _warn_of_repeats(keys[np.isfinite(records.values)], "time and place", place)
        rows = pd.DataFrame(rows).ffill().bfill().to_numpy()  # those without a value need none
        labels = {
            "units": units[0],
            "positions": rows,
            "quantities": names * len(rows),
            "is_moving": True,
            **of_time,
            **of_levels,
        }
        return Content(records._replace(sensors=np.arange(len(rows))), names * len(rows), labels)
    if options.sensor is None:
        return Content(records, names, labels, has_told_of_copies=True)
    if options.position:
        mark = decimal_mark([*measured, *columns(options.position)], table.delimiter, options)
        labels["positions"] = _positions(names, sensors, numbers_in(options.position, mark))
    return Content(records, names, labels)


def _with_one_level(
    rows: Array, axes: list[str], columns: list[pd.Series]
) -> tuple[Array, dict[str, Any]]:
    """Of levels in several columns, such as height and pressure, each row keeps its first.

    Also returns the labels that say what the levels are.
    """
    names = plain(axes)
    if len(names) < 3 or names[:2] != ["lon", "lat"] or not set(names[2:]) <= NAMED_LEVELS.keys():
        return rows, {}
    pairs = zip(names[2:], columns[2:], strict=True)
    kinds = [LevelKind(name, _units_in(str(column.name))) for name, column in pairs]
    if len(kinds) == 1:
        return rows, {"levels": (kinds[0].units, None)}
    first = np.isnan(rows[:, 2:]).argmin(axis=1)
    levels = np.take_along_axis(rows[:, 2:], first[:, None], 1)
    labels = {"axes": axes[:3], "level_kinds": [kinds[k] for k in first]}
    return np.hstack([rows[:, :2], levels]), labels


def _measured(numbers: Array, sides: Array | None) -> Array:
    """A limit such as "<99" is no fill value."""
    return numbers if sides is None else np.where(sides == 0, numbers, np.nan)


def is_among(column: pd.Series, kept: list[Any]) -> Any:
    """Numbers match by their value, so that 850 finds 850.0."""
    codes, cells = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    words, numbers = {folded(x) for x in kept}, {x for x in kept if not isinstance(x, str)}
    return np.array([folded(c) in words or parse_number(str(c), ".") in numbers for c in cells])[
        codes
    ]


def _guessed_time(
    header: list[str], frame: pd.DataFrame, options: Options
) -> tuple[list[int], list[int]]:
    """As `time_columns`. A column that is named as a value, such as a temperature T, is no time."""
    values = {folded(str(name)) for name in (*as_list(options.value), *as_list(options.columns))}
    others = ["" if folded(without_units(name)) in values else name for name in header]
    return time_columns(others, frame.iloc[0].tolist())


def _timing(
    frame: pd.DataFrame, header: list[str], lookup: Lookup, options: Options
) -> tuple[list[int], int | None, set[int]]:
    """The columns of the time; that of its zone; and all that are about time, and so no sensors."""
    timing, zone = [lookup[name] for name in as_list(options.time)], zone_column(header)
    repeats: list[int] = []
    if not timing:
        timing, repeats = _guessed_time(header, frame, options)
    if not timing:
        raise which_column(header)
    if len(timing) > 1 and "zone" in (meanings := meanings_of([header[k] for k in timing], True)):
        zone = timing.pop(meanings.index("zone"))
    stamps = (k for k, name in enumerate(header) if is_stamp(name))
    return timing, zone, {*timing, *repeats, *stamps, -1 if zone is None else zone}


def _units_in(heading: str) -> str:
    return found[1] if (found := re.search(r"[\[(](.*)[\])]$", heading)) else ""


def _holds_only_words(column: pd.Series) -> bool:
    texts = (_label(cell).casefold() for cell in column.to_numpy(object))
    are_words = (
        cell[0].isalpha() and cell != "inf" and not is_limit(cell)
        for cell in texts
        if cell not in NOT_AVAILABLE
    )
    return next(are_words, False) and all(are_words)


def _variances(sizes: Array, values: Array, index: Any, place: str, options: Options) -> Array:
    if len(wrong := np.argwhere((abs(values) < 1e30) & ~((sizes > 0) & (sizes < 1e15)))):
        row, column = wrong[0]
        raise InputError(
            f"{place} {index[row]}: the error is {sizes[row, column]:g}. "
            "Give one above 0, or blank that observation."
        )
    return sizes**2 if options.error_sd else sizes


def _sensors(
    columns: list[pd.Series], options: Options, place: str
) -> tuple[Indices, list[str], dict[str, Any]]:
    """Each row's sensor, or −1 for one that is not wanted; their names; and labels."""
    cells = columns[0].to_numpy(object)
    if len(columns) > 1:
        cells = np.array(
            [" ".join(filter(None, map(_label, row))) for row in zip(*columns, strict=True)], object
        )
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    spellings = [_label(cell) for cell in distinct]
    if "" in spellings:
        row = columns[0].index[np.argmax(codes == spellings.index(""))]
        raise InputError(f"{place} {row} names no sensor. Name it, or remove the row.")
    keys = [folded(spelling) for spelling in spellings]
    present = dict(
        sorted(zip(keys, spellings, strict=True), key=lambda pair: (_natural(pair[0]), pair[1]))
    )
    names = [str(name) for name in as_list(options.columns) or present.values()]
    _warn_of_near_namesakes(present, names)
    order = {folded(name): number for number, name in enumerate(names)}
    if absent := [name for name in names if folded(name) not in present]:
        if len(absent) == len(names):
            position_of(absent[0], spellings, "sensor")
        message = f"No row is from the sensor(s) {listing(absent)}. Check `columns`."
        warnings.warn(message, DafilterWarning, stacklevel=2)
    numbers = np.array([order.get(key, -1) for key in keys])
    was_sorted = not options.columns and (np.diff(pd.unique(numbers)) < 0).any()
    others = [name for key, name in present.items() if key not in order]
    return numbers[codes], names, {"was_sorted": bool(was_sorted), "others": others}


def _warn_of_near_namesakes(present: dict[str, str], names: list[str]) -> None:
    """A stray full stop after a name makes a second sensor of it."""
    wanted = set(map(folded, names))
    for key, spelling in present.items():
        stem = key.rstrip(".,;:")
        if stem != key and stem in present and not wanted.isdisjoint({key, stem}):
            warnings.warn(
                f"{spelling!r} and {present[stem]!r} count as two sensors. If they are one, "
                "spell them alike.",
                DafilterWarning,
                stacklevel=2,
            )
            return


def _label(cell: object) -> str:
    return "" if pd.isna(cell) else str(cell).strip()


def _positions(names: list[str], sensors: Indices, rows: Array) -> Array:
    """Each sensor's one position. Some of its rows may leave it blank."""
    groups = pd.DataFrame(rows).groupby(sensors)
    low, high = (
        ends.reindex(range(len(names))).to_numpy() for ends in (groups.min(), groups.max())
    )
    if (sensor := first_true((low != high).any(axis=1))) is not None:
        count = "no" if np.isnan(low[sensor]).any() else "more than one"
        raise InputError(
            f"The sensor {names[sensor]} has {count} position. Give each sensor one place; "
            "if it moves, leave out `sensor`."
        )
    return low


def _natural(name: str) -> list[Any]:
    """Sorts s2 before s10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def _warn_of_repeats(keys: pd.DataFrame, what: str, place: str) -> None:
    repeated = keys.index[keys.duplicated()]
    if len(repeated):
        warnings.warn(
            f"{len(repeated)} row(s), first {place.lower()} {repeated[0]}, repeat an earlier {what}. "
            f"{duplicates.REMEDY} If the clocks went back, set `time_zone`.",
            DafilterWarning,
            stacklevel=2,
        )
