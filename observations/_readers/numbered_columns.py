"""Columns that are given by their numbers, as those of a table with no header must be."""

import dataclasses
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from dafilter._support.errors import InputError
from dafilter.observations._readers.options import ONE_ERROR, Options, as_list
from dafilter.observations._readers.time_columns import is_about_time

_KEYS = ("time", "columns", "sensor", "value", "position", "error_sd", "error_variance")


def leading_numbers(options: Options) -> list[int]:
    """The columns of the time, or else of the place, if all are given by number."""
    columns = as_list(options.time if options.time is not None else options.position)
    return columns if all(isinstance(column, Integral) for column in columns) else []


def with_names(header: list[str], options: Options) -> tuple[list[str], Options]:
    """The options with a name in place of each column's number, and a header that has those."""
    header = list(header)
    are_names = _are_names(header, options)
    named = {}
    for key in _KEYS:
        given = getattr(options, key)
        columns = as_list(given)
        lists_sensors = key == "columns" and options.sensor is not None
        if lists_sensors or not any(isinstance(column, Integral) for column in columns):
            continue
        if key.startswith("error") and not leading_numbers(options):
            raise InputError(f"error_sd and error_variance name a column. {ONE_ERROR}")
        names = [str(column) if are_names else _name_at(column, header, key) for column in columns]
        named[key] = names[0] if isinstance(given, Integral) else names
    return header, dataclasses.replace(options, **named)  # type: ignore[arg-type]


def _are_names(header: Sequence[str], options: Options) -> bool:
    """A header may have numbers for names, such as years or depths."""
    numbers = leading_numbers(options)
    if not numbers:
        return any(name.isdecimal() for name in header)
    if header == [str(number) for number in range(len(header))]:
        return False
    is_time_there = 0 <= numbers[0] < len(header) and is_about_time(header[numbers[0]])
    return not is_time_there and all(str(number) in header for number in numbers)


def _name_at(column: Any, header: list[str], key: str) -> str:
    """A column whose name is blank or shared gets its number as a name, in the `header` too."""
    if isinstance(column, str):
        return column
    if not 0 <= column < len(header):
        raise InputError(
            f"`{key}` asks for column {column}, but the table has {len(header)}, which count from "
            f"0 to {len(header) - 1}. Correct it, or set `delimiter`."
        )
    if not header[column] or header.count(header[column]) > 1:
        header[column] = f"{header[column]} {column}".strip()
    return str(header[column])
