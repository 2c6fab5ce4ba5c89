"""Tell what a file is from its content, and get its bytes, its text or its table."""

import bz2
import codecs
import gzip
import io
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter.observations._readers.options import position_of

if TYPE_CHECKING:
    import pandas as pd

LARGEST_FILE = 500_000_000  # bytes
NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def start_of(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(64)


def read_bytes(path: Path) -> bytes:
    """Unpacked, if the file is compressed or is an archive of one file."""
    too_large = InputError(
        f"The file is too large: the limit for text is {LARGEST_FILE / 1e6:.0f} MB. "
        "Convert it to Parquet or netCDF, or split the period."
    )
    if path.stat().st_size > LARGEST_FILE:
        raise too_large
    try:
        with _opened(path) as file:
            parts = []
            while part := file.read(10**7):
                parts.append(part)
                if sum(map(len, parts)) > LARGEST_FILE:
                    raise too_large
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise InputError(f"The archive is damaged ({error}). Save or unpack it as CSV.") from None
    return b"".join(parts)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    start = start_of(path)
    if start.startswith(_ZIP):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if not {"[Content_Types].xml", "mimetype"} & set(names):  # or it is a workbook
                if len(names) != 1:
                    raise InputError(
                        f"The archive holds {listing(names)}. Unpack it, and name one."
                    )
                with archive.open(names[0]) as file:
                    yield file
                return
    opener = next((opener for mark, opener in _PACKERS.items() if start.startswith(mark)), open)
    with opener(path, "rb") as file:
        yield file


def decoded(raw: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its code page was only guessed."""
    if raw.startswith(NETCDF_MARKS):
        raise InputError("This is a compressed netCDF file. Unpack it first.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and b"\0" in raw[:64]:
        encoding = "utf-16-le" if raw[1:64:2].count(0) > raw[:64:2].count(0) else "utf-16-be"
        if max(raw[1:64:2].count(0), raw[:64:2].count(0)) < len(raw[:64]) / 8:
            raise InputError("The file is binary, of an unknown kind. Save it as CSV or netCDF.")
    try:
        return raw.decode(encoding or "utf-8"), False
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(
                f"The file is not {encoding} text ({error}). Set `encoding`."
            ) from None
    # Digits are the same in every code page, so a wrong guess can only garble labels.
    return raw.decode("cp1252", errors="replace"), True


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _OLD_EXCEL))


def sheet_as_text(raw: bytes, sheet: str | None) -> str:
    """With tabs between the cells, so that its table is found as in any text."""
    import pandas as pd

    package = (
        "xlrd" if raw.startswith(_OLD_EXCEL) else "odfpy" if b"mimetype" in raw[:64] else "openpyxl"
    )
    with _through("a spreadsheet", package), pd.ExcelFile(io.BytesIO(raw)) as book:
        names = book.sheet_names
        chosen = names if sheet is None else [names[position_of(sheet, names, "sheet")]]
        filled = [name for name in chosen if not book.parse(name, header=None, nrows=50).empty]
        cells = book.parse((filled or chosen)[0], header=None, dtype=object, keep_default_na=False)
    if len(filled) > 1:
        message = f"Only the first of the sheets {listing(filled)} is read. Choose with `sheet`."
        warnings.warn(message, DafilterWarning, stacklevel=2)
    return str(cells.to_csv(sep="\t", header=False, index=False))


def read_parquet(path: Path) -> "pd.DataFrame":
    import pandas as pd

    with _through("Parquet", "pyarrow"):
        return pd.read_parquet(path)


@contextmanager
def _through(kind: str, package: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and the like
            yield
    except ImportError:
        raise InputError(f"Reading {kind} needs {package}. Run: pip install {package}") from None
    except InputError:
        raise
    except Exception as error:  # each package has its own kinds
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"It cannot be read as {kind} ({cause}). Save or unpack it as CSV."
        ) from error
