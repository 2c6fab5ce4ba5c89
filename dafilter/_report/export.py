"""`dafilter.export`"""

from __future__ import annotations

import csv
import importlib
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from dafilter._report.report import Result
from dafilter._storage.archive import replacing
from dafilter._storage.output import open_run
from dafilter._support.errors import InputError, StorageError
from dafilter._support.ownership import contains, require_replaceable, start_of

if TYPE_CHECKING:
    import pandas as pd

_SIGNATURE = "exported by dafilter"
# A spreadsheet runs a cell that begins so. Some skip white space first, or take the wide forms.
_FORMULA = re.compile(r"^(?=[\t\r\n]|\s*[=+\-@＝＋－＠])")


def export(
    result: Result,
    out: str | PathLike[str] | None = None,
    *,
    variables: Sequence[str] | str | None = None,
    overwrite: bool = False,
) -> pd.DataFrame | None:
    """Any result as a tidy table: a row for each value, with its labels, `variable` and `value`.

    Args:
        result: of any command: a Dataset, a file, or the folder of an analysis.
        out: write it to this file, whose name ends in .csv or .parquet. That needs little memory.
        variables: only these. By default all, but for the members of a run.
        overwrite: replace an earlier export.

    Returns:
        Without `out`, the table as a pandas DataFrame.

    Example:
        >>> import dafilter as da
        >>> table = da.export(da.run_case("nile", {"filter": "etkf"}), variables="analysis_mean")
        >>> len(table), table.columns[0], table.variable[0]
        (100, 'time', 'analysis_mean')
    """
    import pandas as pd
    import xarray as xr

    from dafilter._report.tidy import chosen_variables, tidy_tables

    path = None if out is None else _writable(Path(out).expanduser(), overwrite)
    with ExitStack() as stack:
        if isinstance(result, str | PathLike):
            record = Path(result, "analysis.nc")
            result = stack.enter_context(open_run(record if record.is_file() else result))
        if not (isinstance(result, xr.Dataset) and result.data_vars):
            raise InputError("There is nothing to export. Give a result, or the name of its file.")
        names = chosen_variables(result, [variables] if isinstance(variables, str) else variables)
        tables = tidy_tables(result, names)
        if path is None:
            return pd.concat(list(tables), ignore_index=True)
        with replacing(path) as draft:
            write = _write_csv if path.suffix.lower() == ".csv" else _write_parquet
            write(tables, draft)
    return None


def _writable(path: Path, overwrite: bool) -> Path:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"End the table's name in .csv or .parquet, unlike {path}.")
    if not path.parent.is_dir():
        raise StorageError(f"The folder {path.parent} does not exist. Create it first.")
    require_replaceable(path, _is_export, "a table")
    if path.exists() and path.stat().st_size and not overwrite:
        raise StorageError(
            f"{path} exists already. Choose another output, or replace it with --overwrite "
            "(in Python: overwrite=True)."
        )
    return path


def _is_export(path: Path) -> bool:
    start = start_of(path)
    if start.startswith(b"PAR1"):
        return contains(path, _SIGNATURE)
    return start.partition(b"\n")[0].endswith(b'"variable","value","text"')


def _write_csv(tables: Iterator[pd.DataFrame], path: Path) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        header = next(tables)
        names = [_FORMULA.sub("'", name) for name in header.columns]
        csv.writer(file, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(names)
        for table in tables:
            for name in table.select_dtypes("string"):
                table[name] = table[name].str.replace(_FORMULA, "'", regex=True)
            # Any field with a carriage return is quoted only if that is part of the line's end.
            table.to_csv(
                file,
                header=False,
                index=False,
                lineterminator="\r\n",
                date_format=_format_for(table),
            )


def _format_for(table: pd.DataFrame) -> str:
    dates = table.select_dtypes("datetime")
    has_fractions = any(dates[name].dt.microsecond.any() for name in dates)
    return "%Y-%m-%d %H:%M:%S" + ".%f" * has_fractions


def _write_parquet(tables: Iterator[pd.DataFrame], path: Path) -> None:
    try:
        arrow = importlib.import_module("pyarrow")
        parquet = importlib.import_module("pyarrow.parquet")
    except ImportError:
        raise InputError(
            "Parquet needs pyarrow. Install dafilter with its extra [tables], or write a .csv file."
        ) from None
    schema = arrow.Schema.from_pandas(next(tables), preserve_index=False)
    schema = schema.with_metadata(schema.metadata | {b"source": _SIGNATURE.encode()})
    with parquet.ParquetWriter(path, schema) as writer:
        for table in tables:
            writer.write_table(arrow.Table.from_pandas(table, schema, preserve_index=False))
