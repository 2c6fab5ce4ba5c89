"""Tables with no header, with labels for periods, with rows that repeat, and with several fills."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dafilter as da
from dafilter.observations import read_forcing, read_observations

GAP = np.nan


@pytest.fixture
def read(tmp_path):
    """A bar ends a line."""

    def from_text(text, **keys):
        (tmp_path / "table").write_text(text.replace("|", "\n") + "\n")
        return read_observations(tmp_path / "table", **keys)

    return from_text


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("1,2.5|2,3.5", {"time": 0}),
        ("2020-01-01 2,5|2020-01-02 3,5", {"time": 0, "columns": 1}),
        ("1;2,5|2;3,5", {"time": 0, "columns": 1}),
        ("2.5\t0|3.5\t1", {"time": 1, "columns": 0}),
        ("# made by hand|  0   2.5||  1   3.5|end", {"time": 0}),
        (
            "Site 40.0 5.0 0.05 0.05 X|2021/03/01 00:00 2.5 G|2021/03/01 01:00 3.5 G",
            {"time": [0, 1]},
        ),
        ("2021 survey of wells|1 2.5|2 3.5", {"time": 0, "columns": [1]}),
        ("2020 1 31 2.5|2020 2 1 3.5", {"time": [0, 1, 2]}),
        ("weir,2020-01-01,2.5|weir,2020-01-02,3.5", {"time": 1, "sensor": 0, "value": 2}),
        ("2.5,a,1 Jan 2020|3.5,a,2 Jan 2020", {"time": 2, "sensor": 1, "value": 0}),
        ("2020-01-01 00:00,,2.5,|2020-01-01 01:00,7,3.5,", {"time": 0, "columns": [2]}),
        ("1,2.5,G|2,9,D|3,3.5,G", {"time": 0, "select": {"2": "G"}}),
        ("when,level|s,m|1,2.5|2,3.5", {"time": 0, "columns": [1]}),
        ("time,x,x|1,0,2.5|2,0,3.5", {"columns": [2]}),
        ("time,0,1|1,2.5,7|2,3.5,7", {"time": 0, "columns": [1]}),
        ("time,20,1|1,7,2.5|2,7,3.5", {"columns": [1]}),
    ],
)
def test_columns_by_number(read, text, keys):
    assert read(text, **keys).values.tolist() == [[2.5], [3.5]]


def test_places_and_errors_by_number(read):
    seen = read("2.5 10 50 2|3.5 11 51 3", value=0, position=[1, 2], error_sd=[3])
    assert seen.values.tolist() == [[2.5, 3.5]]
    assert seen.positions.tolist() == [[10, 50], [11, 51]]
    assert seen.variances.tolist() == [[4, 9]]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("1,2.5|2,3.5", {}, "columns' numbers, as in time = 0"),
        ("a,1,2.5|a,2,3.5", {}, "columns' numbers, as in time = 0"),
        ("1,2.5|2,3.5", {"time": 0, "columns": [2]}, "count from 0 to 1"),
        ("1 2.5|2 3.5 7|3 4.5 7", {"time": 0, "columns": [1]}, "Line 1 has 2 cells"),
        ("1,2.5|2,3.5", {"time": 0, "error_sd": 1}, "For one error throughout"),
    ],
)
def test_a_table_without_a_header_loses_no_row_in_silence(read, text, keys, message):
    with pytest.raises(da.InputError, match=message):
        read(text, **keys)


def test_a_header_that_may_be_data_is_pointed_out(read):
    with pytest.warns(da.DafilterWarning, match="taken for a header"):
        assert read("0,1|1,2.5", time=0).values.tolist() == [[2.5]]
    with pytest.warns(da.DafilterWarning, match="taken for a header"):
        read("NA,2.5|2,3.5", time=0)
    assert read("0,1|1,2.5", time="0").values.tolist() == [[2.5]]


def test_numbers_serve_in_a_case_file_and_for_forcing(cli, tmp_path):
    (tmp_path / "rows.txt").write_text("0 1.5 4\n1 2.5 6\n")
    (tmp_path / "case.toml").write_text(
        'filter.name = "etkf"\nmodel = { name = "linear", matrix = [[1.0]], names = ["x"] }\n'
        "prior = { mean = 0.0, variance = 1.0, members = 5 }\n"
        'observations = { file = "rows.txt", time = 0, columns = { x = 1 }, error_sd = [2] }\n'
    )
    assert cli("run", "case.toml", "-o", "run.nc")[0] == 0
    assert xr.load_dataset("run.nc").observation.values.tolist() == [[1.5], [2.5]]
    assert read_forcing("rows.txt", {"rain": 2}, time=0).at(0.5) == {"rain": 5}


@pytest.mark.parametrize(
    ("text", "keys", "start", "end"),
    [
        ("date,n|2024-W02,7", {"span": 7}, "2024-01-08", "2024-01-15"),
        ("date,n|2024W02,7", {"span": 7, "stamp": "start"}, "2024-01-08", "2024-01-15"),
        ("date,n|2024-W02,7", {"span": 7, "stamp": "middle"}, "2024-01-08", "2024-01-15"),
        ("date,n|2024-W02,7", {"span": 14}, "2024-01-01", "2024-01-15"),
        ("date,n,d|2020-W53,7,7", {"span": "d"}, "2020-12-28", "2021-01-04"),
        ("date,n|2024-W02-3,7", {"span": 7}, "2024-01-03", "2024-01-10"),
        ("year,week,n|2024,2,7", {"span": 7}, "2024-01-08", "2024-01-15"),
        ("week,n|2024-02,7", {"span": 7, "time": "week"}, "2024-01-08", "2024-01-15"),
        ("epiweek,n|202402,7", {"span": 7, "time": "epiweek"}, "2024-01-07", "2024-01-14"),
        ("epiweek,n|2024-W02,7", {"span": 7, "time": "epiweek"}, "2024-01-07", "2024-01-14"),
        ("date,n|2024-02,7", {"span": "month"}, "2024-02-01", "2024-03-01"),
        ("date,n|Feb 2024,7", {"span": 29}, "2024-02-01", "2024-03-01"),
        ("date,n|02/24,7", {"span": 29, "date_format": "%m/%y"}, "2024-02-01", "2024-03-01"),
        ("2024 2 7", {"span": "month", "time": [0, 1]}, "2024-02-01", "2024-03-01"),
        ("date,n|2024-Q1,7", {"span": "quarter"}, "2024-01-01", "2024-04-01"),
        ("date,n|2024-01-08,7", {"span": 7}, "2024-01-01", "2024-01-08"),
    ],
)
def test_a_total_covers_the_period_that_labels_it(read, text, keys, start, end):
    seen = read(text, statistic="sum", **keys)
    assert seen.dates[0] == np.datetime64(end)
    assert seen.spans[0, 0] == (np.datetime64(end) - np.datetime64(start)).astype(int)


def test_pandas_periods_are_labels_too():
    cases = pd.Series([7.0], pd.period_range("2024-01-10", periods=1, freq="W-SAT"))
    assert read_observations(cases).dates[0] == np.datetime64("2024-01-07")
    assert read_observations(cases, span=7, statistic="sum").dates[0] == np.datetime64("2024-01-14")


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,x|1,5|2,9|2,6|2,", {}),
        ("time,site,x|2,a,9|1,a,5|2,a,6", {"sensor": "site", "value": "x"}),
        ("time,at,x|1,0,5|2,0,9|2,0,6", {"position": "at", "value": "x"}),
    ],
)
def test_a_revised_row(read, text, keys):
    def values(**more):
        found = read(text, **keys, **more).values
        return sorted(found[~np.isnan(found)])

    with pytest.warns(da.DafilterWarning, match='duplicates = "last"'):
        assert values() == [5, 6, 9]
    assert values(duplicates="all") == [5, 6, 9]
    assert values(duplicates="first") == [5, 9]
    assert values(duplicates="last") == [5, 6]


def test_a_revised_forcing_and_a_revised_dataset():
    data = xr.Dataset({"rain": ("time", [1.0, 9, 3])}, {"time": [0, 1, 1]})
    with pytest.warns(da.DafilterWarning, match="same sensor and time"):
        read_observations(data)
    assert read_forcing(data, duplicates="last").at(1.0) == {"rain": 3}


def test_totals_over_different_spans_are_no_duplicates(read):
    keys = {"sensor": "site", "value": "x", "span": "days", "statistic": "sum"}
    for more in {}, {"duplicates": "last"}:
        assert read("time,site,x,days|7,a,1,1|7,a,8,7", **keys, **more).values.tolist() == [[1, 8]]


def test_pythons_datetimes_in_the_hour_that_autumn_repeats():
    oslo = zoneinfo.ZoneInfo("Europe/Oslo")
    times = np.array([datetime.datetime(2021, 10, 31, 2, 30, tzinfo=oslo, fold=k) for k in (0, 1)])
    table = pd.DataFrame({"time": pd.Series(times, dtype=object), "x": [1.0, 2]})
    indexed = pd.Series([1.0, 2], pd.Index(times, dtype=object))
    for source in table, indexed:
        assert read_observations(source, time_unit="hours").times.tolist() == [0, 1]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("by_site", [False, True])
def test_local_times_in_the_hour_that_autumn_repeats(read, order, by_site):
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    rows = [f"{site},2021-10-31 {clock},{k}" for k, clock in enumerate(clocks) for site in "ab"]
    rows = sorted(rows, key=lambda row: row[0]) if by_site else rows
    text = "|".join(["site,time,x", *rows[::order]])
    seen = read(text, sensor="site", value="x", time_zone="Europe/Oslo", time_unit="minutes")
    assert seen.dates[0] == np.datetime64("2021-10-30T23:30")
    assert seen.times.tolist() == [0, 30, 60, 90, 120, 150]
    assert seen.values.tolist() == [[k, k] for k in range(6)]


def test_abbreviations_tell_the_passes_of_that_hour_apart(read):
    seen = read("time,x|2021-10-31 02:30 CEST,1|2021-10-31 02:30 CET,2")
    assert_array_equal(seen.dates, np.array(["2021-10-31T00:30", "2021-10-31T01:30"], "M8[us]"))


def test_slips_that_would_pass_unseen_are_pointed_out(read):
    with pytest.warns(da.DafilterWarning, match="count as two sensors"):
        read("time,site,x|1,weir,1|2,weir.,2", sensor="site", value="x")
    with pytest.warns(da.DafilterWarning, match="a spreadsheet's dates"):
        read("43843,1|43882,2", time=0)


def test_a_lone_row_in_the_repeated_hour_is_refused(read):
    with pytest.raises(da.InputError, match=r"Line 3.*comes twice"):
        read("time,x|2021-10-31 01:30,1|2021-10-31 02:30,2", time_zone="Europe/Oslo")


def column(values, **keys):
    seen = read_observations(pd.DataFrame({"time": range(len(values)), "x": values}), **keys)
    return np.where(seen.flags(), GAP, seen.values)[:, 0]


DATA = [19.1, -2.4, 21.0, 18.7, 20.2, 19.8]


@pytest.mark.parametrize(
    "codes",
    [[-999, -998], [999, 998, 997], [-9999, -888, -777], [-99.9, -99.8], [-9999, -9990], [99, 88]],
)
def test_fill_codes_do_not_hide_each_other(codes):
    with pytest.warns(da.DafilterWarning, match="taken for a fill value"):
        assert_array_equal(column(DATA + codes), DATA + [GAP] * len(codes))


@pytest.mark.parametrize(
    ("codes", "keys"),
    [([-999, -1234], {}), ([-999, 5000], {}), ([-998], {}), ([-9999], {"missing": [-1]})],
)
def test_a_doubtful_code_is_kept_with_a_warning(codes, keys):
    with pytest.warns(da.DafilterWarning, match="is kept"):
        assert_array_equal(column(DATA + codes, **keys), DATA + codes)


@pytest.mark.parametrize("data", [[995, 998, 999, 1003], [997, 998, 999], [3, 40, 88, 99, 130]])
def test_data_that_look_like_codes_stay(data):
    assert_array_equal(column(data), data)


def test_a_storm_is_no_code_because_the_column_has_one():
    with pytest.warns(da.DafilterWarning, match="holds -999 1 time"):
        assert_array_equal(column([*DATA, 96, -999]), [*DATA, 96, GAP])


def test_a_key_that_does_nothing_for_this_kind_of_file_is_pointed_out(read):
    with pytest.warns(da.DafilterWarning, match="`sheet` has no effect"):
        read("time,x|1,2", sheet="one")
    with pytest.warns(da.DafilterWarning, match="`time_zone` has no effect"):
        read("time,x|1,2", time_zone="UTC")
