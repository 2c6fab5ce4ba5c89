"""Readings such as "<0.5" and "ND", which say only that a value lay beyond a limit."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dafilter._support.arguments import Array, as_number, first_true
from dafilter._support.errors import InputError
from dafilter.observations._readers.options import Lookup, Options
from dafilter.observations._records import Records

_SIGNED = re.compile(r"(<=?|≤|＜|>=?|≥|＞)\s*(.*)")
_UNDETECTED = frozenset(
    {"nd", "n.d.", "n.d", "n/d", "bdl", "bld", "blq", "bql", "bloq", "not detected"}
)
NO_NUMBER = "-inf"  # stands for such a cell's number, if it has none


def is_limit(cell: str) -> bool:
    return cell.casefold() in _UNDETECTED or bool(
        _SIGNED.fullmatch(cell) and not cell.endswith(">")
    )


def without_limits(column: pd.Series, words: Sequence[str] = ()) -> tuple[pd.Series, Array | None]:
    """The cells without their signs; and −1 for those below, 1 for those above, else 0.

    `words` are declared to be missing.
    """
    if pd.api.types.is_numeric_dtype(column):
        return column, None
    cells = column.to_numpy(object)
    try:
        cells.astype(np.float64)
        return column, None
    except (ValueError, TypeError):
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    sides, blanks = np.zeros(len(distinct)), {word.strip().casefold() for word in words}
    distinct = np.array(distinct, object)
    for k, cell in enumerate(distinct):
        if (
            isinstance(cell, str)
            and is_limit(text := cell.strip())
            and text.casefold() not in blanks
        ):
            sign, rest = found.groups() if (found := _SIGNED.fullmatch(text)) else ("<", "")
            sides[k] = 1 if sign[0] in ">≥＞" else -1
            distinct[k] = rest if re.search(r"\d", rest) else NO_NUMBER
    if not sides.any():
        return column, None
    return pd.Series(distinct[codes], column.index, object, column.name), sides[codes]


def limits_for(options: Options, side: int, names: Sequence[str]) -> Array:
    """Each sensor's, or NaN."""
    key = "lower_limit" if side < 0 else "upper_limit"
    given, limits = getattr(options, key), np.full(len(names), np.nan)
    if isinstance(given, Mapping):
        lookup = Lookup(names, "sensor")
        for name, limit in given.items():
            limits[lookup[name]] = as_number(limit, key)
    elif given is not None:
        limits[:] = as_number(given, key)
    return limits


def with_numbers(
    records: Records, options: Options, names: Sequence[str], cells: Sequence[pd.Series], place: str
) -> Records:
    """Cells without a number of their own take their sensor's limit. `cells` are the table's."""
    if records.censored is None:
        return records
    values = records.values.copy()
    for side, key in ((-1, "lower_limit"), (1, "upper_limit")):
        is_bare = (records.censored == side) & (records.values == -np.inf)
        values[is_bare] = limits_for(options, side, names)[records.sensors[is_bare]]
        if (first := first_true(is_bare & np.isnan(values))) is not None:
            row, column = divmod(first, len(cells))
            raise InputError(
                f"{place} {cells[column].index[row]}, column {cells[column].name!r}: "
                f"{cells[column].iloc[row].strip()!r} is a limit with no number. Give it with `{key}`; "
                "or, if it means that there was no measurement, list it under `missing`."
            )
    return records._replace(values=values)
