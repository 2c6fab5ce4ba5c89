"""A table gives the same result however it was saved, or else an error that says why not."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sample_files import DATES, VALUES, VARIANTS

import dafilter as da
from dafilter.observations import read_observations
from dafilter.observations._readers import files


@pytest.fixture
def read(tmp_path):
    def read_content(content, **keys):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_observations(path, **keys)

    return read_content


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("keys", [{}, {"time": "date", "columns": ["flow", "temp °C"]}], ids=len)
def test_a_variant_reads_like_the_clean_file(read, variant, keys):
    found = read(VARIANTS[variant], **keys)
    assert_array_equal(found.dates, DATES)
    assert_array_equal(found.values, VALUES)


@pytest.mark.parametrize(
    ("content", "message", "key", "expected"),
    [
        ("date,x\n01/02/2020,1\n", "Line 2.*day or month.*date_format", "%d/%m/%Y", "2020-02-01"),
        ("date,x\n13.02.20,1\n", "four-digit year.*date_format", "%d.%m.%y", "2020-02-13"),
    ],
)
def test_an_ambiguous_date_names_the_key_that_settles_it(read, content, message, key, expected):
    with pytest.raises(da.InputError, match=message):
        read(content)
    assert read(content, date_format=key).dates[0] == np.datetime64(expected)


@pytest.mark.parametrize(
    ("content", "thousands"), [("t\tx\n1\t1,120\n", "."), ("t;x\n1;1.120\n", ",")]
)
def test_an_ambiguous_number_names_the_key_that_settles_it(read, content, thousands):
    with pytest.raises(da.InputError, match="Set decimal"):
        read(content)
    assert read(content, decimal=thousands).values[0, 0] == 1120
    assert read(content, decimal=",."[thousands == ","]).values[0, 0] == 1.12


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("t,x\n1,2\n2,~0.1\n", {}, "Line 3, column 'x': '~0.1' is not a number"),
        ("t,x\n1,2\n2,3,5\n", {}, "Line 3 has 3 cells"),
        ("t;x\n1;2,5\n2;3.5\n3;1,5\n", {}, "Line 3.*'3.5' is not a number"),
        ("t,x\n1,2\n,3\n", {}, "Line 3.*is no time"),
        ("t,x\n13/01/2020,2\n01/14/2020,3\n", {}, "Line 3.*form of the others"),
        ("t,x\n2020-02-30,2\n", {}, "Line 2.*is no date"),
        ("t,x\n2020-02-03 10:00Z,2\n2020-02-03 11:00,2\n", {}, "both have a zone"),
        ("t,x,sd\n1,2,1\n2,3,-1\n", {"error_sd": "sd"}, "Line 3: the error is -1"),
        ("t,x,sd\n1,2,\n", {"error_sd": "sd"}, "Line 2: the error is nan"),
        ("t,flow\n1,2\n", {"columns": "flwo"}, "Did you mean 'flow'"),
        ("t,x,x\n1,2,3\n", {}, "More than one column"),
        ("a,b\n1,2\n", {}, "Which column holds the time"),
        ("date,T,x\n2020-01-01,1,2\n", {}, "Which column holds the time"),
        ("1,2\n3,4\n", {}, "needs a header row"),
        ("", {}, "No table"),
        (b"PK\x03\x04...", {}, "Save or unpack it as CSV"),
        ("t,x\n1,2\n", {"colums": "x"}, "Did you mean 'columns'"),
    ],
)
def test_a_faulty_file_names_the_place(read, content, keys, message):
    with pytest.raises(da.InputError, match=message):
        read(content, **keys)


def test_a_spreadsheets_day_numbers(read):
    with pytest.warns(da.DafilterWarning, match="date_format = 'spreadsheet'"):
        assert read("date,x\n43843.25,1\n").times[0] == 43843.25
    found = read("date,x\n43843.25,1\n", date_format="spreadsheet")
    assert found.dates[0] == np.datetime64("2020-01-13T06")


def test_times_in_several_columns(read):
    parts = read("year,month,x\n2020,3,1\n", time=["year", "month"])
    assert parts.dates[0] == np.datetime64("2020-03-01")
    halves = read("day,hour,x\n13.03.2020,06:30,1\n", time=["day", "hour"])
    assert halves.dates[0] == np.datetime64("2020-03-13T06:30")


def test_a_row_for_each_observation(read):
    content = "t,site,v,sd\n2,s10,5,1\n1,S2,3,2\n2,s2 ,4,3\n3,s2,NA,\n"
    found = read(content, sensor="site", value="v", error_sd="sd")
    assert [name.lower() for name in found.names] == ["s2", "s10"]
    assert_array_equal(found.values, [[3, np.nan], [4, 5], [np.nan, np.nan]])
    assert_array_equal(found.variances[:2], [[4, np.nan], [9, 1]])
    assert_array_equal(read(content, sensor="site", value="v", columns="s10").values, [[5]])


def test_an_undeclared_fill_value_is_left_out_with_a_warning(read):
    content = "t,x\n1,3\n2,-999\n"
    with pytest.warns(da.DafilterWarning, match="-999"):
        assert_array_equal(read(content).flags(), [[0], [2]])
    assert_array_equal(read(content, missing=[-999]).flags(), [[0], [1]])
    assert read(content, missing=[]).values[1, 0] == -999


def test_repeated_times_and_short_rows_are_not_silent(read):
    with pytest.warns(da.DafilterWarning, match="line 3, repeat"):
        assert_array_equal(read("t,x\n1,3\n1,4\n").values, [[3, 4]])
    with pytest.warns(da.DafilterWarning, match="line 3, have fewer cells"):
        assert_array_equal(read("t,x,y\n1,3,4\n2,5\n").values, [[3, 4], [5, np.nan]])


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as sparse:
        sparse.truncate(files.LARGEST_FILE + 1)
    with pytest.raises(da.InputError, match="limit for text is 500 MB"):
        read_observations(tmp_path / "huge.csv")


def test_dates_with_points_do_not_pass_for_thousands(read):
    found = read("date;x\n01.01.2012;\n02.01.2012;19.5\n13.01.2012;19.5\n")
    assert_array_equal(found.values[1:, 0], [19.5, 19.5])
