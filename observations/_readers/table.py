"""From a table, with a column for each sensor or a row for each observation, to records."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from dafilter._support.arguments import Array, first_true
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.labels import folded, without_units
from dafilter.observations._readers.numbers import (
    NOT_AVAILABLE,
    decimal_mark,
    drop_undeclared_fills,
    to_numbers,
)
from dafilter.observations._readers.options import Options, as_list, position_of
from dafilter.observations._readers.times import to_times
from dafilter.observations._records import Records

_TIME_NAMES = {"time", "t", "date", "datetime", "timestamp", "year", "month", "day", "hour"}

Content = tuple[Records, list[str], dict[str, Any]]  # with the sensors' names and other labels


def from_pandas(source: pd.DataFrame | pd.Series, options: Options) -> Content:
    frame = source.to_frame(source.name or "value") if isinstance(source, pd.Series) else source
    if frame.empty:
        raise InputError("The table is empty. Give at least one row and one column.")
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.set_axis(frame.index.to_timestamp())
    has_time_column = options.time or any(map(_means_time, frame.columns))
    index_names = [name or "time" for name in frame.index.names]
    if any(frame.index.names) or not has_time_column:
        frame = frame.reset_index(names=index_names)
    if not has_time_column and len(index_names) == 1:
        options = dataclasses.replace(options, time=str(index_names[0]))
    return from_table(frame, options, ",", "Row")


def from_table(frame: pd.DataFrame, options: Options, delimiter: str, place: str) -> Content:
    header = [str(name) for name in frame.columns]

    def column(name: str) -> pd.Series:
        return frame.iloc[:, position_of(name, header, "column")]

    for name, kept in (options.select or {}).items():
        frame = frame[column(name).map(folded).isin([folded(x) for x in as_list(kept)]).to_numpy()]
        if frame.empty:
            raise InputError(f"No row has {name} = {kept!r}. Check `select`.")
    stamps = [column(name) for name in as_list(options.time) or [_time_column(header)]]
    if (options.sensor is None) != (options.value is None):
        raise InputError(
            "For a row for each observation, name both the `sensor` and `value` column."
        )
    wanted = as_list(options.value or options.columns)
    if not wanted:
        errors = as_list(options.error_sd or options.error_variance)
        used = {str(c.name) for c in (*stamps, *map(column, [*errors, *(options.select or ())]))}
        wanted = [name for name in header if name and name not in used]
        wanted = [name for name in wanted if not _holds_only_words(column(name))]
        if not wanted:
            raise InputError("The table holds only times. Add a column of observations.")
    measured, errors = (
        [column(n) for n in wanted],
        [column(n) for n in options.errors_for(len(wanted))],
    )
    decimal = decimal_mark([*measured, *errors, *stamps], delimiter, options)
    times = to_times(stamps, decimal, options, place)
    values = np.column_stack(
        [
            drop_undeclared_fills(
                to_numbers(c, decimal, options, place), f"Column {c.name!r}", options
            )
            for c in measured
        ]
    )
    variances = None
    if errors:
        sizes = np.column_stack([to_numbers(c, decimal, options, place) for c in errors])
        variances = _variances(sizes, values, frame.index, place, options)
    records = Records.of_table(times, values, variances)
    if options.sensor is not None:
        records, names, labels = _by_sensor(records, column(options.sensor), options, place)
        if options.position:
            places = [column(name) for name in as_list(options.position)]
            mark = decimal_mark([*measured, *places], delimiter, options)
            rows = np.column_stack([to_numbers(c, mark, options, place) for c in places])
            labels["positions"] = _positions(names, column(options.sensor), rows)
        quantity = str(measured[0].name)
        labels |= {"units": _units_in(quantity), "quantities": [quantity] * len(names)}
        return records, names, labels
    if options.position:
        raise InputError(
            "`position` needs a row for each observation, with `sensor` and `value`. "
            "Here, give the operator its `positions`."
        )
    _warn_of_repeats(pd.Series(times, frame.index), place)
    names = [str(c.name) for c in measured]
    return records, names, {"units": [_units_in(name) for name in names]}


def _units_in(heading: str) -> str:
    return found[1] if (found := re.search(r"[\[(](.*)[\])]$", heading)) else ""


def _holds_only_words(column: pd.Series) -> bool:
    cells = {str(cell).strip().casefold() for cell in column.dropna().unique()} - NOT_AVAILABLE
    return bool(cells) and all(cell[0].isalpha() and cell != "inf" for cell in cells)


def _means_time(name: object) -> bool:
    return folded(without_units(name)) in _TIME_NAMES


def _time_column(header: list[str]) -> str:
    found = list(filter(_means_time, header))
    if len(found) != 1:
        raise InputError(
            f"Which column holds the time? Set `time` to one or several of: {listing(found or header)}."
        )
    return found[0]


def _variances(sizes: Array, values: Array, index: Any, place: str, options: Options) -> Array:
    if len(wrong := np.argwhere((abs(values) < 1e30) & ~((sizes > 0) & (sizes < 1e15)))):
        row, column = wrong[0]
        raise InputError(
            f"{place} {index[row]}: the error is {sizes[row, column]:g}. "
            "Give one above 0, or blank that observation."
        )
    return sizes**2 if options.error_sd else sizes


def _by_sensor(records: Records, labels: pd.Series, options: Options, place: str) -> Content:
    codes, spellings = pd.factorize(labels.fillna("").astype(str).str.strip(), sort=True)
    if "" in spellings:
        row = labels.index[np.argmax(codes == spellings.get_loc(""))]
        raise InputError(f"{place} {row} names no sensor. Name it, or remove the row.")
    keys = [folded(spelling) for spelling in spellings]
    present = dict(sorted(zip(keys, spellings, strict=True), key=lambda pair: _natural(pair[0])))
    names = [str(name) for name in as_list(options.columns) or present.values()]
    order = {folded(name): number for number, name in enumerate(names)}
    if absent := [name for name in names if folded(name) not in present]:
        if len(absent) == len(names):
            position_of(absent[0], list(spellings), "sensor")
        message = f"No row is from the sensor(s) {listing(absent)}. Check `columns`."
        warnings.warn(message, DafilterWarning, stacklevel=2)
    sensors = np.array([order.get(key, -1) for key in keys])[codes]
    was_sorted = not options.columns and (np.diff(pd.unique(sensors)) < 0).any()
    kept = Records(*(c[sensors >= 0] for c in records._replace(sensors=sensors)))
    return kept, names, {"was_sorted": bool(was_sorted)}


def _positions(names: list[str], labels: pd.Series, rows: Array) -> Array:
    """Each sensor's one position. Some of its rows may leave it blank."""
    codes, spellings = pd.factorize(labels.astype(str))
    groups = pd.DataFrame(rows).groupby(np.array([folded(s) for s in spellings])[codes])
    keys = [folded(name) for name in names]
    low, high = (ends.reindex(keys).to_numpy() for ends in (groups.min(), groups.max()))
    if (sensor := first_true((low != high).any(axis=1))) is not None:
        count = "no" if np.isnan(low[sensor]).any() else "more than one"
        raise InputError(
            f"The sensor {names[sensor]} has {count} position. Give each sensor one place; "
            "one that moves needs a name for each."
        )
    return low


def _natural(name: str) -> list[Any]:
    """Sorts s2 before s10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def _warn_of_repeats(times: pd.Series, place: str) -> None:
    repeated = times.index[times.duplicated()]
    if len(repeated):
        warnings.warn(
            f"{len(repeated)} row(s), first {place.lower()} {repeated[0]}, repeat an earlier time. "
            "Each counts as a separate measurement; remove those that are copies.",
            DafilterWarning,
            stacklevel=2,
        )
