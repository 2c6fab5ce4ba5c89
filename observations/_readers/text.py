"""Find the table in a text, however it was saved."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dafilter._support.errors import DafilterWarning, InputError
from dafilter.observations._readers.options import Lookup, Options, as_list
from dafilter.observations._readers.time_columns import is_about_time

_DELIMITERS = "\t;,| "
_LOOKAHEAD = 500  # rows in which the header must lie
_DATUM = re.compile(r"[-+−]?[.,]?\d[\d\s.,:/'eE+\-TZ]*|\d{1,2}[ -]\w{3,9}[ -]\d{2,4}.*")
_FORMAT_CELL = re.compile(r"\d*[sdn]")  # the row under the header of a USGS RDB file
_TIME_UNIT = re.compile(
    r"(?i)[\[(]?(UTC|[sdh]|min|days?|hours?|yyyy.*)[\])]?"
)  # beside it, 1 is a unit
_PANDAS_ROUNDS_LOOSELY = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)

Row = tuple[int, list[str]]  # the line number, and the cells


class Table(NamedTuple):
    """Cells with what the file says of them. The frame's index counts `place`s."""

    frame: pd.DataFrame
    delimiter: str = ","
    place: str = "Row"
    units: list[str] | None = None  # for each column, from a row under the header


def find_table(text: str, options: Options) -> Table:
    """The cells are text, perhaps with spaces after them; those of `value` may be numbers."""
    lines = io.StringIO(text.rstrip("\x1a\0"), newline=None).readlines()
    delimiter = options.delimiter
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', lines[0])):  # Excel's
        delimiter, lines[0] = delimiter or hint[1], ""
    wanted = [*as_list(options.time), *as_list(options.value)]
    layouts = [
        (*found, -rank, candidate)
        for rank, candidate in enumerate(delimiter or _DELIMITERS)
        for found in (
            _plain_header(lines, candidate, wanted),
            _commented_header(lines, candidate, wanted),
        )
        if found
    ]
    if not layouts:
        raise InputError(
            "No table was found: it needs a header row with a name for each column, and rows of "
            "data below. Add the header, or set `delimiter`."
        )
    _, (header_line, header), _, delimiter = max(layouts, key=lambda x: (x[0], x[2]))
    has_hash = _is_comment(lines[header_line - 1])
    lines[:header_line] = [""] * header_line
    below = "".join(lines[header_line : header_line + 1])
    if has_hash and len(_cells(_uncommented(below), delimiter)) == len(header):
        lines[header_line] = _uncommented(below)  # it may hold the units
    units = _strip_margins(lines, header, delimiter)
    if (frame := _if_regular(lines, header, delimiter, options)) is not None:
        return Table(frame, delimiter, "Line", units)
    numbers, cells = _body(_prepared(lines, delimiter, "#" in text), header, delimiter)
    if not len(cells):
        raise InputError("The table has a header but no rows. Add the observations.")
    return Table(pd.DataFrame(cells, numbers, header, dtype=object), delimiter, "Line", units)


def _is_comment(line: str) -> bool:
    return line.lstrip(' "').startswith("#")


def _uncommented(line: str) -> str:
    return re.sub(r'^ *("?)#+ *', r"\1", line)


def _prepared(lines: Iterable[str], delimiter: str, has_comments: bool = True) -> Iterable[str]:
    if has_comments:
        lines = ("" if "#" in line and _is_comment(line) else line for line in lines)
    return (" ".join(line.split()) for line in lines) if delimiter == " " else lines


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Rows that hold something; comments and empty rows are passed over."""
    reader = csv.reader(_prepared(lines, delimiter), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield reader.line_num, stripped
    except csv.Error:
        return


def _cells(line: str, delimiter: str) -> list[str]:
    return next(_rows([line], delimiter), (0, []))[1]


def _filled(cells: Iterable[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _is_datum(cell: str) -> bool:
    return bool(_DATUM.fullmatch(cell))


def _names_all(cells: list[str], wanted: list[str]) -> bool:
    lookup = Lookup(cells, "column")
    return bool(wanted) and all(name in lookup for name in wanted)


Score = tuple[bool, float]  # it has the names that were asked for; how well the rows below fit


def _plain_header(lines: list[str], delimiter: str, wanted: list[str]) -> tuple[Score, Row] | None:
    """The likeliest header with this delimiter."""
    rows = list(itertools.islice(_rows(lines, delimiter), _LOOKAHEAD))
    best = None
    for number, (line, cells) in enumerate(rows[:-1]):
        if len(names := _filled(cells)) < 2:
            continue
        first = names[0]
        has_data = (best or _is_datum(first)) and any(map(_is_datum, cells))
        is_named = not (has_data and best and best[0][0]) and _names_all(cells, wanted)
        if not is_named and (has_data or all(map(_FORMAT_CELL.fullmatch, _filled(cells)))):
            continue
        score = is_named, _fit(cells, [row for _, row in rows[number + 1 : number + 51]])
        if (is_named or score[1] > -np.inf) and (not best or score > best[0]):
            best = score, (line, cells)
    return best


def _commented_header(
    lines: list[str], delimiter: str, wanted: list[str]
) -> tuple[Score, Row] | None:
    """One of the last few comments above the data, if it has a name for each column."""
    rows = list(itertools.islice(_rows(lines, delimiter), 50))
    if not rows or not any(map(_is_datum, rows[0][1])):
        return None
    found = []
    for line in [k for k in range(1, rows[0][0]) if _is_comment(lines[k - 1])][-3:]:
        cells = _cells(_uncommented(lines[line - 1]), delimiter)
        if len(cells) == len(rows[0][1]) and len(_filled(cells)) > 1:
            is_timed = any(map(is_about_time, cells))
            fit = _fit(cells, [row for _, row in rows]) - (0.01 if is_timed else 0.5)
            found.append(((_names_all(cells, wanted), fit), (line, cells)))
    return max(found, key=lambda pair: pair[0], default=None)


def _fit(header: list[str], below: list[list[str]]) -> float:
    below = list(itertools.dropwhile(lambda row: not any(map(_is_datum, row)), below))
    width = max(i for i, name in enumerate(header) if name) + 1
    fits = sum(len(row) >= width and not any(row[width:]) for row in below)
    return (fits - 0.5 * sum(map(_is_datum, header))) / len(below) if fits else -np.inf


def _has_no_data(cells: list[str]) -> bool:
    data = [cell for cell in cells if _is_datum(cell) or re.search(r"\d{4}", cell)]
    return not data or (set(data) == {"1"} and any(map(_TIME_UNIT.fullmatch, cells)))


def _strip_margins(lines: list[str], header: list[str], delimiter: str) -> list[str] | None:
    """Blank the rows of units or formats under the header, and any note under the table."""
    above = list(itertools.takewhile(lambda row: _has_no_data(row[1]), _rows(lines, delimiter)))
    for line, _ in above:
        lines[line - 1] = ""
    while lines:
        last = _filled(_cells(lines[-1], delimiter))
        if len(last) > 1 or (last and (_is_datum(last[0]) or lines[-1].count('"') % 2)):
            break
        del lines[-1]
    if not above or all(map(_FORMAT_CELL.fullmatch, above[0][1])):
        return None
    return [cell.strip("[]()") for cell in (above[0][1] + [""] * len(header))[: len(header)]]


def _if_regular(
    lines: list[str], header: list[str], delimiter: str, options: Options
) -> pd.DataFrame | None:
    """By pandas' far quicker parser, if every line is a whole row of data."""
    first = next((k for k, line in enumerate(lines) if line.strip()), len(lines))
    body, count = "".join(["\n", *lines[first:]]).encode(errors="replace"), len(lines) - first
    mark, is_plain = delimiter.encode(), delimiter.isascii() and delimiter != " " and header[-1]
    if not is_plain or not count or body.count(mark) != count * (len(header) - 1):
        return None
    has_odd_rows = b"\0" in body or re.search(b'\n"?[#"\t %s]' % re.escape(mark), body)
    if has_odd_rows or all(name.encode(errors="replace") in body for name in header):
        return None
    # With commas between the cells there is no doubt about the decimal mark.
    is_number = [name == options.value and delimiter == "," != options.decimal for name in header]
    exact = {"float_precision": "round_trip"} if _PANDAS_ROUNDS_LOOSELY else {}
    try:
        frame = pd.read_csv(
            io.BytesIO(body), sep=delimiter, header=None, skiprows=1, skipinitialspace=True,
            dtype={k: object for k in range(len(header)) if not is_number[k]}, na_filter=False,
            skip_blank_lines=False, low_memory=False, **exact,
        )  # fmt: skip
    except ValueError:
        return None
    if frame.shape != (count, len(header)) or "bool" in frame.dtypes.astype(str).tolist():
        return None
    return frame.set_axis(header, axis=1).set_axis(pd.RangeIndex(first + 1, len(lines) + 1))


def _body(
    lines: Iterable[str], header: list[str], delimiter: str
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each row's line number, and the cells (rows, columns)."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    width, names = len(header), _filled(header)
    named = max(i for i, name in enumerate(header) if name) + 1
    numbers, short, flat = [], [], list[str]()
    try:
        for cells in reader:
            if len(cells) != width or not cells[0] or cells[0] == header[0] or named < width:
                if _filled(cells) in ([], names):  # files joined end to end repeat the header
                    continue
                if _filled(cells[named:]) or (delimiter == " " and len(cells) < named):
                    raise InputError(
                        f"Line {reader.line_num} has {len(cells)} cells, but the header has {named}. "
                        "Correct the line, quote cells that hold the delimiter, or set `delimiter`."
                    )
                short += [reader.line_num] * (len(cells) < named)
                cells = (cells + [""] * width)[:width]
            elif cells[0][-1] == " " and _filled(cells) == names:
                continue
            numbers.append(reader.line_num)
            flat += cells
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num}: {error}. Check its quotes.") from None
    if short:
        warnings.warn(
            f"{len(short)} line(s), first line {short[0]}, have fewer cells than the header. "
            "Their last columns count as missing.",
            DafilterWarning,
            stacklevel=2,
        )
    return np.array(numbers), np.array(flat, object).reshape(-1, width)
