"""A table without times, which has a row of settings for each of several series."""

import re
from pathlib import Path
from typing import Any

from dafilter._support.errors import DafilterError, InputError
from dafilter._support.labels import folded
from dafilter.observations._readers import files
from dafilter.observations._readers.options import Lookup, Options

_CODE = re.compile(r"0\d")  # such as a postcode, whose first digit a number would lose


def rows_by_label(path: Path, by: str) -> dict[str, dict[str, Any]]:
    """Each folded label in the column `by` → its other cells. A column has numbers, or else texts."""
    from dafilter.observations._read import table_in

    try:
        if files.start_of(path).startswith(b"PAR1"):
            frame, delimiter = files.read_parquet(path), ","
        else:
            frame, delimiter, *_ = table_in(path, Options(time=by), has_margins=False)
        key = Lookup([str(name) for name in frame.columns], "column")[by]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the path.") from error
    except DafilterError as error:
        raise InputError(f"{path}: {error}") from None
    frame = frame[[bool(str(label or "").strip()) or label == 0 for label in frame.iloc[:, key]]]
    columns = {
        str(name).strip(): _cells(frame.iloc[:, k], delimiter)
        for k, name in enumerate(frame.columns)
        if k != key and str(name).strip()
    }
    rows: dict[str, dict[str, Any]] = {}
    for row, label in enumerate(frame.iloc[:, key]):
        if folded(label) in rows:
            raise InputError(f"{path} has two rows for {str(label).strip()}. Keep one.")
        rows[folded(label)] = {name: cells[row] for name, cells in columns.items()}
    return rows


def _cells(column: Any, delimiter: str) -> list[Any]:
    from dafilter.observations._readers.numbers import decimal_mark, to_numbers

    texts = ["" if cell is None else str(cell).strip() for cell in column]
    if any(_CODE.match(text) for text in texts):
        return texts
    decimal = decimal_mark([column], delimiter, Options())
    try:
        numbers: list[Any] = to_numbers(column, decimal, "Line").tolist()
    except InputError:
        return texts
    return numbers
