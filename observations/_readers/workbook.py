"""A spreadsheet's table, as text."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter.observations._readers.files import LARGEST_FILE, ZIP_MARK, through
from dafilter.observations._readers.options import position_of

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_MOST_CELLS = 50_000_000  # up to the last cell of each row, empty ones included
_MOST_ROWS = 1_048_576  # as in Excel
_MOST_EXPANSION = 100  # real workbooks unpack to about ten times their size
_SURELY_QUICK = 10_000_000  # unpacked bytes
_FIRST_ROWS = 50  # a sheet that has nothing in these counts as empty


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((ZIP_MARK, _OLD_EXCEL))


def sheet_as_text(raw: bytes, sheet: str | None) -> str:
    """With tabs between the cells, so that its table is found as in any text."""
    import pandas as pd

    package = "openpyxl"
    if raw.startswith(_OLD_EXCEL):
        package = "xlrd"
    elif b"mimetype" in raw[:64]:
        package = "odfpy"
    with through("a spreadsheet", package):
        if raw.startswith(ZIP_MARK):
            _require_modest_expansion(raw)
        with closing(pd.ExcelFile(io.BytesIO(raw))) as book:
            names = book.sheet_names
            chosen = names if sheet is None else [names[position_of(sheet, names, "sheet")]]
            filled = [name for name in chosen if _filled(_rows(book, name, _FIRST_ROWS))]
            rows = _filled(_rows(book, (filled or chosen)[0], None))
    if len(filled) > 1:
        message = f"Only the first of the sheets {listing(filled)} is read. Choose with `sheet`."
        warnings.warn(message, DafilterWarning, stacklevel=2)
    return _as_text(rows)


def _require_modest_expansion(raw: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > min(LARGEST_FILE, max(_SURELY_QUICK, _MOST_EXPANSION * len(raw))):
        raise InputError(
            f"The workbook unpacks to {unpacked / 1e6:,.0f} MB. The limit is {_MOST_EXPANSION} "
            f"times its size, and at most {LARGEST_FILE / 1e6:.0f} MB. Save the sheet as CSV."
        )


def _rows(book: Any, name: str, count: int | None) -> Iterator[Sequence[Any]]:
    """pandas would fill the whole rectangle up to the last cell, however far away that lies."""
    if book.engine != "openpyxl":
        cells = book.parse(name, header=None, dtype=object, keep_default_na=False, nrows=count)
        yield from cells.to_numpy().tolist()
        return
    sheet = book.book[name]
    sheet.reset_dimensions()
    yield from sheet.iter_rows(max_row=count, values_only=True)


def _filled(rows: Iterable[Sequence[Any]]) -> dict[int, list[str]]:
    """The rows that hold something, by their numbers from 1, up to their last such cell."""
    filled = {}
    spanned = 0
    for number, cells in enumerate(rows, 1):
        spanned += len(cells)
        if spanned > _MOST_CELLS or number > _MOST_ROWS:
            raise _too_large(number, len(cells))
        texts = {k: _text_of(cell) for k, cell in enumerate(cells) if cell is not None}
        used = [k for k, text in texts.items() if text.strip()]
        if used:
            filled[number] = [texts.get(k, "") for k in range(used[-1] + 1)]
    return filled


def _text_of(cell: Any) -> str:
    """A formula's error, such as #DIV/0!, is a gap."""
    errors = ("#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A")
    if cell in errors or cell != cell:
        return ""
    is_whole = isinstance(cell, float) and cell.is_integer()
    return str(int(cell) if is_whole else cell)


def _as_text(rows: dict[int, list[str]]) -> str:
    """Each row keeps its number as that of its line."""
    widest = max(rows, key=lambda number: len(rows[number]), default=0)
    width = len(rows.get(widest, ()))
    if width * len(rows) > _MOST_CELLS:
        raise _too_large(widest, width)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    previous = 0
    for number, cells in rows.items():
        text.write("\n" * (number - previous - 1))
        writer.writerow(cells + [""] * (width - len(cells)))
        previous = number
    return text.getvalue()


def _too_large(row: int, width: int) -> InputError:
    return InputError(
        f"The sheet exceeds the limit of {_MOST_ROWS:,} rows and {_MOST_CELLS:,} cells, empty ones "
        f"included, at row {row:,}, which has {width:,} cells. Delete stray cells, or copy the "
        "table to a new workbook."
    )
