"""Tell what a file is from its content, and get its bytes, its text or its table."""

import bz2
import codecs
import gzip
import importlib
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from dafilter._support.capacity import require_memory
from dafilter._support.errors import InputError, listing
from dafilter.observations._readers.sizes import require_room_for_text
from dafilter.observations._records import MOST_VALUES

if TYPE_CHECKING:
    import pandas as pd

LARGEST_FILE = 500_000_000  # bytes
NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
ZIP_MARK = b"PK\x03\x04"
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_PACKERS |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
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
        f"The file is too large: the limit for text is {LARGEST_FILE / 1e6:.0f} MB, unpacked. "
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
    if start.startswith(ZIP_MARK):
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
    require_room_for_text(raw)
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


def read_parquet(path: Path) -> "pd.DataFrame":
    import pandas as pd

    with through("Parquet", "pyarrow"):
        _require_room_for_parquet(path)
        return pd.read_parquet(path)


def _require_room_for_parquet(path: Path) -> None:
    """A value that repeats is stored once, however long it is and however often it comes."""
    parquet = importlib.import_module("pyarrow.parquet")
    compute = importlib.import_module("pyarrow.compute")
    described = parquet.read_metadata(path)
    groups = [described.row_group(k) for k in range(described.num_row_groups)]
    chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
    remedy = "Split the period, or drop columns"
    if described.num_rows > MOST_VALUES:
        raise InputError(
            f"It has {described.num_rows:,} rows, and the limit is {MOST_VALUES:,}. {remedy}."
        )
    purpose = f"Reading its {described.num_rows:,} rows"
    needed = sum(24 * chunk.num_values + chunk.total_uncompressed_size for chunk in chunks)
    require_memory(needed, purpose, remedy)
    texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
    with parquet.ParquetFile(path, read_dictionary=texts) as file:
        for name in texts & set(file.schema_arrow.names):
            for part in file.read([name], use_threads=False).column(0).chunks:
                if hasattr(part, "dictionary"):
                    lengths = compute.binary_length(part.dictionary).take(part.indices)
                    needed += 2 * (compute.sum(lengths).as_py() or 0)
    require_memory(needed, purpose, remedy)


@contextmanager
def through(kind: str, package: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and the like
            yield
    except ImportError:
        raise InputError(f"Reading {kind} needs {package}. Run: pip install {package}") from None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each package has its own kinds
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"It cannot be read as {kind} ({cause}). Save or unpack it as CSV."
        ) from error
