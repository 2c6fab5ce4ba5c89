"""Find the table in a text file, however it was saved."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from dafilter._support.errors import DafilterWarning, InputError
from dafilter.observations._readers.options import Options, as_list, position_of

LARGEST_FILE = 500_000_000  # bytes
_DELIMITERS = "\t;,| "
_LOOKAHEAD = 500  # rows in which the header must lie
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DATUM = re.compile(r"[-+−]?[.,]?\d[\d\s.,:/'eE+\-TZ]*|\d{1,2}[ -]\w{3,9}[ -]\d{2,4}.*")
_FORMAT_CELL = re.compile(r"\d*[sdn]")  # the row under the header of a USGS RDB file

Row = tuple[int, list[str]]  # the line number, and the cells


def read_text(path: Path, encoding: str | None = None) -> str:
    if (size := path.stat().st_size) > LARGEST_FILE:
        raise InputError(
            f"The file has {size / 1e6:.0f} MB, and the limit for text is {LARGEST_FILE / 1e6:.0f} MB. "
            "Convert it to netCDF, or split the period."
        )
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("The file is a spreadsheet or an archive. Save or unpack it as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and b"\0" in raw[:64]:
        encoding = "utf-16-le" if raw[1:64:2].count(0) > raw[:64:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(
                f"The file is not {encoding} text ({error}). Set `encoding`."
            ) from None
    # Digits are the same in every code page, so a wrong guess can only garble labels.
    return raw.decode("cp1252", errors="replace")


def read_table(path: Path, options: Options) -> tuple[pd.DataFrame, str]:
    """Cells as text, indexed by line number, and the delimiter."""
    text = read_text(path, options.encoding).rstrip("\x1a\0")
    lines = io.StringIO(text, newline=None).readlines()
    delimiter = options.delimiter
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', lines[0])):  # Excel's
        delimiter, lines[0] = delimiter or hint[1], ""
    wanted = [*as_list(options.time), *as_list(options.value)]
    layouts = [
        (*found, -rank, candidate)
        for rank, candidate in enumerate(delimiter or _DELIMITERS)
        if (found := _find_header(lines, candidate, wanted))
    ]
    if not layouts:
        raise InputError(
            "No table was found: it needs a header row with a name for each column, and rows of "
            "data below. Add the header, or set `delimiter`."
        )
    _, (header_line, header), _, delimiter = max(layouts, key=lambda x: (x[0], x[2]))
    lines[:header_line] = [""] * header_line
    body = list(_rows(lines, delimiter, strict=True))
    while (
        body
        and not any(map(_is_datum, body[0][1]))
        and not any(re.search(r"\d{4}", c) for c in body[0][1])
    ):
        del body[0]  # units or formats under the header
    while body and len(_filled(body[-1][1])) == 1 and not _is_datum(_filled(body[-1][1])[0]):
        del body[-1]  # a note under the table
    body = [row for row in body if _filled(row[1]) != _filled(header)]  # files joined end to end
    if not body:
        raise InputError("The table has a header but no rows. Add the observations.")
    cells = _rectangular(body, header, delimiter)
    return pd.DataFrame(cells, [line for line, _ in body], header, dtype=object), delimiter


def _rows(lines: list[str], delimiter: str, strict: bool = False) -> Iterator[Row]:
    """Rows that hold something; comments and empty rows are passed over."""
    kept = ("" if line.lstrip(' "').startswith("#") else line for line in lines)
    if delimiter == " ":
        kept = (" ".join(line.split()) for line in kept)
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield reader.line_num, stripped
    except csv.Error as error:
        if strict:
            raise InputError(f"Line {reader.line_num}: {error}. Check its quotes.") from None


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _is_datum(cell: str) -> bool:
    return bool(_DATUM.fullmatch(cell))


def _names_all(cells: list[str], wanted: list[str]) -> bool:
    try:
        for name in wanted:
            position_of(name, cells, "column")
    except InputError:
        return False
    return True


def _find_header(
    lines: list[str], delimiter: str, wanted: list[str]
) -> tuple[tuple[bool, float], Row] | None:
    """The likeliest header with this delimiter, and how well the rows below it fit."""
    rows = list(itertools.islice(_rows(lines, delimiter), _LOOKAHEAD))
    best = None
    for number, (line, cells) in enumerate(rows[:-1]):
        names = _filled(cells)
        is_named = bool(wanted) and _names_all(cells, wanted)
        if len(names) < 2 or (all(map(_FORMAT_CELL.fullmatch, names)) and not is_named):
            continue
        if not is_named and (_is_datum(names[0]) or (any(map(_is_datum, names)) and best)):
            continue
        below = [row for _, row in rows[number + 1 : number + 51]]
        while below and not any(map(_is_datum, below[0])):
            del below[0]
        width = len(cells) - next(i for i, cell in enumerate(reversed(cells)) if cell)
        fits = sum(len(row) >= width and not any(row[width:]) for row in below)
        score = is_named, (fits - 0.5 * sum(map(_is_datum, names))) / max(len(below), 1)
        if fits + is_named and (best is None or score > best[0]):
            best = score, (line, cells)
    return best


def _rectangular(body: list[Row], header: list[str], delimiter: str) -> list[list[str]]:
    width = len(header)
    named = max(i for i, name in enumerate(header) if name) + 1
    short = [line for line, cells in body if len(cells) < named]
    for line, cells in body:
        if any(cells[named:]) or (delimiter == " " and len(cells) < named):
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the header has {named}. Correct the "
                "line, quote cells that hold the delimiter, or set `delimiter`."
            )
    if short:
        warnings.warn(
            f"{len(short)} line(s), first line {short[0]}, have fewer cells than the header. "
            "Their last columns count as missing.",
            DafilterWarning,
            stacklevel=2,
        )
    return [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in body]
