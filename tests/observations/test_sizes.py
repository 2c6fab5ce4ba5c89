"""A small file that would expand hugely is refused by a stated limit, before memory runs out."""

import bz2
import gzip
import lzma
import zipfile

import netCDF4
import numpy as np
import pytest
from sample_files import obs_seq

import dafilter as da
from dafilter._support import capacity
from dafilter.observations import read_observations
from dafilter.observations._readers import files


@pytest.fixture(autouse=True)
def _little_memory(monkeypatch):
    monkeypatch.setattr(capacity, "available_memory", lambda: 3e8)


def refused(path, message):
    assert path.stat().st_size < 300_000
    with pytest.raises(da.InputError, match=message):
        read_observations(path)


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress, lambda x: bz2.compress(x, 1)])
def test_compressed_text(tmp_path, monkeypatch, compress):
    path = tmp_path / "rows"
    path.write_bytes(compress(b"time,v\n") + compress(b"1,2\n" * 10**4) * 200)
    refused(path, "2,000,001 lines needs about .* but 300 MB is free")
    monkeypatch.setattr(files, "LARGEST_FILE", 10**6)
    refused(path, "limit for text is 1 MB")


def workbook(path, rows):
    """A small table, followed by these rows of XML."""
    book = pytest.importorskip("openpyxl").Workbook()
    for row in ["time", "v"], [1, 2.5], [2, "#DIV/0!"], [3, 4]:
        book.active.append(row)
    book.save(path.with_suffix(".plain"))
    with (
        zipfile.ZipFile(path.with_suffix(".plain")) as plain,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as changed,
    ):
        for name in plain.namelist():
            changed.writestr(
                name, plain.read(name).replace(b"</sheetData>", rows + b"</sheetData>")
            )
    return path


def test_a_stray_cell_far_from_the_table_does_no_harm(tmp_path):
    blank = b'<row r="200000"><c r="XFD200000" t="inlineStr"><is><t> </t></is></c></row>'
    found = read_observations(workbook(tmp_path / "far.xlsx", blank))
    np.testing.assert_array_equal(found.values[:, 0], [2.5, np.nan, 4])


def test_workbooks(tmp_path):
    path = tmp_path / "book.xlsx"
    refused(workbook(path, b"<row><c><v>1</v></c></row>" * 10**6), "limit is 100 times its size")
    refused(workbook(path, b'<row r="2000000000"><c><v>1</v></c></row>'), "1,048,576 rows")


def test_parquet(tmp_path):
    arrow = pytest.importorskip("pyarrow")
    parquet = pytest.importorskip("pyarrow.parquet")
    path = tmp_path / "table.parquet"
    texts = arrow.DictionaryArray.from_arrays(np.zeros(10**4, "i4"), ["x" * 10**6])
    parquet.write_table(arrow.table({"v": texts}), path, store_schema=False)
    refused(path, "10,000 rows needs about 20 GB")
    parquet.write_table(arrow.table({"v": arrow.nulls(2 * 10**7, "f8")}), path)
    refused(path, "20,000,000 rows needs about")


@pytest.mark.parametrize(
    ("times", "places", "chunk", "message"),
    [
        (10**10, 1, 1000, "limit is 200,000,000"),
        (1, 10**8, 1000, "100,000,000 values of v needs about"),
        (10**6, 1, 1, "1,000,000 chunks of v needs about"),
    ],
)
def test_netcdf_that_was_never_written(tmp_path, times, places, chunk, message):
    path = tmp_path / "empty.nc"
    with netCDF4.Dataset(path, "w") as file:
        for name, size in ("time", times), ("x", places):
            file.createDimension(name, size)
            file.createVariable(name, "f8", name, chunksizes=[min(size, chunk)])[0] = 0
        file.createVariable("v", "f4", ("time", "x"), chunksizes=[1, min(places, chunk)])
    refused(path, message)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_obs: 1 ", "num_obs: 99999999999 ", "announces 99999999999 observations"),
        ("num_copies: ", "num_copies: 9999999999", "announces 9999999999"),
        ("-1 -1 -1", "999*1 " * 200, "limit is 100,000"),
    ],
)
def test_absurd_counts_in_dart(tmp_path, old, new, message):
    path = tmp_path / "obs_seq"
    path.write_text(obs_seq((1.0, "loc1d\n0", -1, "0 1")).replace(old, new, 1))
    refused(path, message)
