"""Numbers as people write them."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterWarning, InputError
from dafilter.observations._readers.options import Options, as_list

NOT_AVAILABLE = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>"}
    | {"nan", "-nan", "null", "(null)", "none", "nil", "missing", "nd", "n.d.", "\\n", "#nv"}
)
_USUAL_FILLS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -888888, 9999, 99999)
_SPACERS = " '’\u00a0\u202f\u2009"
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_NUMERIC = re.compile(r"[-+−]?[\d.,%s]+(?:[eE][-+]?\d+)?" % _SPACERS)  # noqa: UP031


def decimal_mark(columns: Iterable[pd.Series], delimiter: str, options: Options) -> str:
    """The mark that the file's numbers show that it uses."""
    if options.decimal:
        return options.decimal
    texts = {cell for column in columns if _is_text(column) for cell in column.unique()}
    cells = [c for c in texts if isinstance(c, str) and _NUMERIC.fullmatch(c)]
    proof: dict[str, list[str]] = {".": [], ",": []}
    doubt: dict[str, list[str]] = {".": [], ",": []}
    grouped = {mark: re.compile(_GROUPED % re.escape(mark)) for mark in proof}
    for cell in cells:
        mark = cell[max(cell.rfind("."), cell.rfind(","), 0)]
        if mark in proof and cell.count(mark) > 1:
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


def _is_text(column: pd.Series) -> bool:
    return column.dtype == object or pd.api.types.is_string_dtype(column)


def to_numbers(column: pd.Series, decimal: str, options: Options, place: str) -> Array:
    """NaN where a cell says that it is missing. `place` is what the index counts."""
    declared = as_list(options.missing)
    if not _is_text(column):
        if not pd.api.types.is_numeric_dtype(column):
            raise InputError(f"Column {column.name!r} holds no numbers. Choose with `columns`.")
        values = column.to_numpy(np.float64, na_value=np.nan, copy=True)
    else:
        blanks = NOT_AVAILABLE | {word.casefold() for word in declared if isinstance(word, str)}
        codes, cells = pd.factorize(column, use_na_sentinel=False)
        parsed = [parse_number(cell, decimal, blanks) for cell in cells]
        if None in parsed:
            bad = parsed.index(None)
            raise InputError(
                f"{place} {column.index[np.argmax(codes == bad)]}, column {column.name!r}: "
                f"{cells[bad]!r:.40} is not a number. Correct it, list it under `missing`, or "
                "leave the column out of `columns`."
            )
        values = np.array(parsed, np.float64)[codes]
    return without_fills(values, options)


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


def without_fills(values: Array, options: Options) -> Array:
    """The declared fill values as NaN."""
    for fill in as_list(options.missing):
        if not isinstance(fill, str):
            values[np.isclose(values, fill, rtol=1e-7, atol=0)] = np.nan
    return values


def drop_undeclared_fills(values: Array, name: str, options: Options) -> Array:
    """A customary fill value far from all other data becomes infinite, and so is flagged."""
    if options.missing is not None:
        return values
    suspects = np.isin(values.astype(np.float32), np.array(_USUAL_FILLS, np.float32))
    if suspects.any():
        largest = abs(values[~suspects & (abs(values) < 1e30)]).max(initial=0)
        suspects &= (abs(values) > 3 * largest) | (values < 0) & (values[~suspects] >= 0).all()
    if suspects.any():
        fill = values[suspects][0]
        warnings.warn(
            f"{name} holds {fill:g} {suspects.sum()} time(s), which is taken for a fill value and "
            f"left out. Set missing = [{fill:g}] to confirm, or missing = [] to keep it.",
            DafilterWarning,
            stacklevel=2,
        )
    return np.where(suspects, -np.inf, values)
