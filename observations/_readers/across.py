"""Tables whose times run across the columns, turned so that they run down."""

import dataclasses
import re

import numpy as np
import pandas as pd

from dafilter._support.errors import InputError, listing
from dafilter.observations._readers.date_parts import MONTHS, refuse
from dafilter.observations._readers.options import Lookup, Options, as_list
from dafilter.observations._readers.text import Table
from dafilter.observations._readers.time_columns import is_about_time, meanings_of

_TIME = re.compile(r"(\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|\d{4}[- ]?[QWM]?\d\d?|\d{4,14})([T ]\d.*)?")


def turned(table: Table, options: Options) -> tuple[Table, Options]:
    """With a row for each observation, if a row was a place or a year. Otherwise as they are."""
    header = [str(name).strip() for name in table.frame.columns]
    if options.value:
        return table, options
    months = [k for k, name in enumerate(header) if name.casefold() in MONTHS]
    if len(months) == 12 and "year" in (meanings := meanings_of(header)) and not options.columns:
        time = [header[meanings.index("year")], "month"]
        value, columns = ("value", None) if options.sensor else (None, "value")
        options = dataclasses.replace(options, time=time, value=value, columns=columns)
        return _melted(table, months, "month"), options
    times = [k for k, name in enumerate(header) if _TIME.fullmatch(name)]
    if options.time or len(times) < 2 or any(map(is_about_time, header)):
        return table, options
    others = [name for k, name in enumerate(header) if k not in times]
    sensor = as_list(options.sensor) or others[:1] * (len(others) == 1)
    if not sensor:
        raise InputError(
            "The times run across the columns. Which column names each row? Set `sensor` to one or "
            f"several of: {listing(others) or 'a column that you add'}."
        )
    lookup = Lookup(header, "column")
    keys = table.frame.iloc[:, [lookup[name] for name in {*sensor, *(options.select or ())}]]
    why = f"has a second row. Set `sensor` to columns that tell the rows apart: {listing(others)}"
    refuse(table.frame.iloc[:, lookup[sensor[0]]], keys.duplicated(), table.place, why)
    options = dataclasses.replace(options, time="time", sensor=sensor, value="value")
    return _melted(table, times, "time"), options


def _melted(table: Table, columns: list[int], name: str) -> Table:
    frame, chosen = table.frame, set(columns)
    rest = frame.iloc[:, [k for k in range(frame.shape[1]) if k not in chosen]]
    long = rest.iloc[np.repeat(np.arange(len(frame)), len(columns))].copy()
    for label, cells in (
        (name, np.tile(np.array([str(frame.columns[k]) for k in columns], object), len(frame))),
        ("value", frame.iloc[:, columns].to_numpy().ravel()),
    ):
        long[label] = pd.Series(cells, long.index, cells.dtype).array
    return table._replace(frame=long, units=None)
