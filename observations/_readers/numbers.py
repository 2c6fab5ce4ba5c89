"""Numbers as people write them."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter.observations._readers.options import Options

NOT_AVAILABLE = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>"}
    | {"nan", "-nan", "null", "(null)", "none", "nil", "missing", "\\n", "#nv"}
)
_SPACERS = " '’\u00a0\u202f\u2009"
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_NUMERIC = re.compile(r"[-+−]?[\d.,%s]+(?:[eE][-+]?\d+)?" % _SPACERS)  # noqa: UP031


def decimal_mark(columns: Iterable[pd.Series], delimiter: str, options: Options) -> str:
    """The mark that the file's numbers show that it uses."""
    if options.decimal:
        return options.decimal
    texts = [cells for cells in map(np.asarray, columns) if cells.dtype == object]
    if delimiter != ";" and not any("," in _joined(cells) for cells in texts):
        return "."
    distinct = {cell.strip() for cells in texts for cell in cells if isinstance(cell, str)}
    cells = [cell for cell in distinct if _NUMERIC.fullmatch(cell)]
    proof: dict[str, list[str]] = {".": [], ",": []}
    doubt: dict[str, list[str]] = {".": [], ",": []}
    grouped = {mark: re.compile(_GROUPED % re.escape(mark)) for mark in proof}
    for cell in cells:
        mark = cell[max(cell.rfind("."), cell.rfind(","), 0)]
        if mark in proof and cell.count(mark) > 1:
            if grouped[mark].fullmatch(cell):  # and so no date
                proof[",."[mark == ","]].append(cell)
        elif mark in proof:
            (doubt if grouped[mark].fullmatch(cell) else proof)[mark].append(cell)
    if proof["."] or proof[","]:
        return "," if len(proof[","]) > len(proof["."]) else "."
    # Only cells such as 1,234 are left. The delimiter hints at the country.
    usual = "," if delimiter == ";" else "."
    unusual = doubt[",."[usual == ","]]
    if usual == "," and any(re.fullmatch(r"[-+]?\d{3}", cell) for cell in cells):
        unusual = unusual or doubt[","]
    if unusual:
        raise InputError(
            f"{min(unusual)!r} could hold a decimal mark or a thousands separator. "
            "Set decimal = '.' or decimal = ','."
        )
    return usual


def _joined(cells: NDArray[Any]) -> str:
    try:
        return "".join(cells.tolist())
    except TypeError:
        return "".join(map(str, cells))


def to_numbers(column: pd.Series, decimal: str, place: str, words: Sequence[str] = ()) -> Array:
    """NaN where a cell says that it is missing, or is one of `words`. The index counts `place`s."""
    if column.dtype != object and not pd.api.types.is_string_dtype(column):
        if not pd.api.types.is_numeric_dtype(column) and column.dtype != "category":
            raise InputError(f"Column {column.name!r} holds no numbers. Choose with `columns`.")
        if column.dtype != "category":
            return column.to_numpy(np.float64, na_value=np.nan, copy=True)
    if decimal == "." and not words and "_" not in _joined(cells := column.to_numpy(object)):
        with contextlib.suppress(ValueError, TypeError):
            return np.asarray(cells.astype(np.float64))
    codes, cells = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    blanks = NOT_AVAILABLE | {word.strip().casefold() for word in words}
    parsed = _plain_numbers(cells) if decimal == "." else np.full(len(cells), np.nan)
    if words:  # one may look like a number
        parsed[pd.Series(cells, dtype=object).isin(words).to_numpy()] = np.nan
    for k in np.flatnonzero(np.isnan(parsed)):
        if (number := parse_number(cells[k], decimal, blanks)) is None:
            raise InputError(
                f"{place} {column.index[np.argmax(codes == k)]}, column {column.name!r}: "
                f"{str(cells[k]).strip()!r:.40} is not a number. Correct it, list it under "
                "`missing`, or leave the column out of `columns`."
            )
        parsed[k] = number
    return np.asarray(parsed[codes])


def _plain_numbers(cells: NDArray[Any]) -> Array:
    """NaN for those that need a closer look."""

    def plain(cell: Any) -> float:
        try:
            return np.nan if "_" in cell else float(cell)
        except (ValueError, TypeError):
            return np.nan

    return np.fromiter(map(plain, cells), np.float64, len(cells))


def parse_number(cell: object, decimal: str, blanks: frozenset[str] = frozenset()) -> float | None:
    if not isinstance(cell, str):
        return np.nan if pd.isna(cell) else parse_number(str(cell), ".")
    text = cell.strip().replace("−", "-")
    if text.casefold() in blanks:
        return np.nan
    whole, mark, rest = text.partition(decimal)
    separators = _SPACERS + ("." if decimal == "," else ",")
    if any(character in separators for character in text):
        if not re.fullmatch(_GROUPED % f"[{separators}]", whole) or set(rest) & set(separators):
            return None
        whole = re.sub(f"[{separators}]", "", whole)
    try:
        return None if "_" in text else float(whole + (mark and ".") + rest)
    except ValueError:
        return None
