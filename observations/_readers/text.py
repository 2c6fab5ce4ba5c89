"""Find the table in a text, however it was saved."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dafilter._support.errors import DafilterWarning, InputError, NothingObservedError
from dafilter.observations._readers.numbered_columns import leading_numbers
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


class _FirstRow(NamedTuple):
    """Where the data begin, in a table whose columns are given by number."""

    line: int
    width: int
    delimiter: str

    def lies_under(self, header: Row) -> bool:
        line, names = header
        return line < self.line and _width(names) <= self.width <= len(names)


def find_table(text: str, options: Options, has_margins: bool = True) -> Table:
    """The cells are text, perhaps with spaces after them; those of `value` may be numbers.

    Without `has_margins`, rows that hold no number are data too, and not units or notes.
    """
    lines = io.StringIO(text.rstrip("\x1a\0"), newline=None).readlines()
    delimiter = options.delimiter
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', lines[0])):  # Excel's
        delimiter, lines[0] = delimiter or hint[1], ""
    wanted = [*as_list(options.time), *as_list(options.value)]
    first_row = _first_data_row(lines, delimiter or _DELIMITERS, options)
    if first_row:  # a header is then optional, and lies above that row
        delimiter = first_row.delimiter
        wanted = []
    layouts = [
        (*found, -rank, candidate)
        for rank, candidate in enumerate(delimiter or _DELIMITERS)
        for found in (
            _plain_header(lines, candidate, wanted),
            _commented_header(lines, candidate, wanted),
        )
        if found and (not first_row or first_row.lies_under(found[1]))
    ]
    if first_row and not layouts:
        return _without_header(lines, first_row)
    if not layouts:
        has_rows = sum(bool(line.strip()) and not _is_comment(line) for line in lines) > 1
        raise (InputError if has_rows else NothingObservedError)(
            "No table was found: it needs a header row with a name for each column, or else the "
            "columns' numbers, as in time = 0 and columns = [1]. If it has one, set `delimiter`."
        )
    _, (header_line, header), _, delimiter = max(layouts, key=lambda x: (x[0], x[2]))
    if first_row and any(map(_is_datum, header)) and not any(map(is_about_time, header)):
        _warn_of_header(header_line)
    has_hash = _is_comment(lines[header_line - 1])
    lines[:header_line] = [""] * header_line
    below = "".join(lines[header_line : header_line + 1])
    if has_hash and len(_cells(_uncommented(below), delimiter)) == len(header):
        lines[header_line] = _uncommented(below)  # it may hold the units
    units = _strip_margins(lines, header, delimiter) if has_margins else None
    if (frame := _if_regular(lines, header, delimiter, options)) is not None:
        return Table(frame, delimiter, "Line", units)
    numbers, cells = _body(_prepared(lines, delimiter, "#" in text), header, delimiter)
    if not len(cells):
        raise NothingObservedError("The table has a header but no rows. Add the observations.")
    return Table(pd.DataFrame(cells, numbers, header, dtype=object), delimiter, "Line", units)


def _first_data_row(lines: list[str], delimiters: str, options: Options) -> _FirstRow | None:
    """None unless the time, or else the place, is given by its columns' numbers."""
    leading = leading_numbers(options)
    if not leading or min(leading) < 0:
        return None
    observed = as_list(options.columns if options.value is None else options.value)
    observed = [abs(int(column)) for column in observed if isinstance(column, Integral)]
    found = []
    for rank, delimiter in enumerate(delimiters):
        rows = [
            (line, cells)
            for line, cells in itertools.islice(_rows(lines, delimiter), _LOOKAHEAD)
            if len(cells) > max(1, *leading) and _may_be_data([cells[k] for k in leading])
        ]
        if not rows:
            continue
        width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
        # A title may hold a number too, but has another width and words where data have numbers.
        telling = [*leading, *(observed or [max(leading) + 1])]
        rows = [
            (line, cells)
            for line, cells in rows
            if len(cells) == width or all(_is_datum(cells[k]) for k in telling if k < len(cells))
        ]
        regular = [cells for _, cells in rows if len(cells) == width]
        has_all_columns = width > max(observed, default=0)
        first_row = _FirstRow(rows[0][0], max(map(_width, regular)), delimiter)
        # In "2020-01-31 2,5" the comma is a decimal mark, though it too parts the line evenly.
        cuts_a_number = any(re.search(r"\d\s+[-+]?\d{1,3}$", regular[0][k]) for k in leading)
        found.append(((has_all_columns, not cuts_a_number, len(regular), -rank), first_row))
    return max(found)[1] if found else None


def _may_be_data(cells: list[str]) -> bool:
    """Of the cells of a time or a place. A month or a zone may be a word."""
    return any(
        _is_datum(cell) or re.search(r"\d{4}\D+\d|\d\D+\d{4}|\w \d{4}$", cell) for cell in cells
    )


def _width(cells: list[str]) -> int:
    """Up to the last cell that holds something."""
    return max(k for k, cell in enumerate(cells) if cell) + 1


def _without_header(lines: list[str], first_row: _FirstRow) -> Table:
    """Each column has its number as its name."""
    delimiter = first_row.delimiter
    lines[: first_row.line - 1] = [""] * (first_row.line - 1)
    _strip_notes(lines, delimiter)
    width = first_row.width
    if delimiter != " ":  # the last columns may be empty in the rows that were looked at
        width = max(width, len(_cells(lines[first_row.line - 1], delimiter)))
    header = [str(number) for number in range(width)]
    numbers, cells = _body(_prepared(lines, delimiter), header, delimiter, has_header=False)
    if len(cells) > 1 and cells[0].tolist() == header:
        _warn_of_header(numbers[0])
        numbers = numbers[1:]
        cells = cells[1:]
    return Table(pd.DataFrame(cells, numbers, header, dtype=object), delimiter, "Line")


def _warn_of_header(line: int) -> None:
    warnings.warn(
        f"Line {line} holds numbers, but is taken for a header. To confirm, give the columns by "
        'their names, as in time = "0". If it is data, correct it or put a header above it.',
        DafilterWarning,
        stacklevel=2,
    )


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
    width = _width(header)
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
    _strip_notes(lines, delimiter)
    if not above or all(map(_FORMAT_CELL.fullmatch, above[0][1])):
        return None
    return [cell.strip("[]()") for cell in (above[0][1] + [""] * len(header))[: len(header)]]


def _strip_notes(lines: list[str], delimiter: str) -> None:
    """Remove whatever stands under the table."""
    while lines:
        last = _filled(_cells(lines[-1], delimiter)) if lines[-1].strip() else []
        if len(last) > 1 or (last and (_is_datum(last[0]) or lines[-1].count('"') % 2)):
            break
        del lines[-1]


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
    lines: Iterable[str], header: list[str], delimiter: str, has_header: bool = True
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each row's line number, and the cells (rows, columns)."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    width = len(header)
    named = _width(header)
    names = _filled(header) if has_header else []
    model = "the header" if has_header else "a usual row"
    numbers, short, flat = [], [], list[str]()
    try:
        for cells in reader:
            if len(cells) != width or not cells[0] or cells[0] == header[0] or named < width:
                if _filled(cells) in ([], names):  # files joined end to end repeat the header
                    continue
                if _filled(cells[named:]) or (delimiter == " " and len(cells) < named):
                    raise InputError(
                        f"Line {reader.line_num} has {len(cells)} cells, but {model} has {named}. "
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
            f"{len(short)} line(s), first line {short[0]}, have fewer cells than {model}. "
            "Their last columns count as missing.",
            DafilterWarning,
            stacklevel=2,
        )
    return np.array(numbers), np.array(flat, object).reshape(-1, width)
