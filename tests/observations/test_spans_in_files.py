"""Spans from a file's keys and from CF's attributes, and months as model time."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exact import with_moments
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter.filters import ETKF
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity, read_forcing, read_observations


def days(*texts):
    return np.array(texts, "datetime64[us]")


def monthly(methods="time: mean", bounds=True):
    time = {"units": "days since 2020-01-01"} | ({"bounds": "edges"} if bounds else {})
    return xr.Dataset(
        {
            "v": ("time", [1.0, 2], {"cell_methods": methods}),
            "edges": (("time", "nv"), [[0, 31.0], [31, 60]]),
        },
        coords={"time": ("time", [15.5, 45.5], time)},
    )


@pytest.mark.parametrize("form", ["file", "decoded"])
@pytest.mark.parametrize(
    ("methods", "statistic"),
    [("area: mean time: sum (interval: 1 hr)", "sum"), ("lat: time: mean", "mean")],
)
def test_cf_bounds_and_cell_methods_supply_the_span(tmp_path, form, methods, statistic):
    monthly(methods).to_netcdf(tmp_path / "m.nc")
    source = tmp_path / "m.nc" if form == "file" else xr.load_dataset(tmp_path / "m.nc")
    seen = read_observations(source, columns="v")
    assert_array_equal(seen.dates, days("2020-02-01", "2020-03-01"))
    assert (seen.spans.ravel().tolist(), seen.statistics) == ([31, 29], [statistic])
    assert read_observations(source, columns="v", time_unit="months").spans.ravel().tolist() == [
        1,
        1,
    ]
    instants = read_observations(source, columns="v", statistic="point")
    assert (instants.spans, instants.dates[0]) == (None, days("2020-01-16T12")[0])
    assert read_forcing(source, ["v"]).times.tolist() == [0, 30]


@pytest.mark.parametrize(
    ("data", "cause"),
    [(monthly(bounds=False), "no bounds"), (monthly("time: maximum"), "only a sum")],
)
def test_a_statistic_that_cannot_be_used_is_not_passed_over(data, cause):
    with pytest.warns(da.DafilterWarning, match=cause):
        assert read_observations(data, columns="v").spans is None


@pytest.mark.parametrize(
    ("rows", "keys", "ends", "spans"),
    [
        ("2020-01-08,7,1\n2020-01-11,3,2", {"span": "days"}, ("2020-01-08", "2020-01-11"), [7, 3]),
        (
            "2020-01-08,7,1\n2020-01-15,3,2",
            {"span": "days", "stamp": "start"},
            ("2020-01-15", "2020-01-18"),
            [7, 3],
        ),
        (
            "2020-01-08,7,1\n2020-01-09,3,2",
            {"span": 1, "stamp": "middle"},
            ("2020-01-08T12", "2020-01-09T12"),
            [1, 1],
        ),
        (
            "2020-01,7,1\n2020-02,3,2",
            {"span": "month", "stamp": "start"},
            ("2020-02-01", "2020-03-01"),
            [31, 29],
        ),
        (
            "2020-12-31,7,1\n2021-12-31,3,2",
            {"span": "year"},
            ("2021-01-01", "2022-01-01"),
            [366, 365],
        ),
    ],
)
def test_spans_in_a_table(tmp_path, rows, keys, ends, spans):
    (tmp_path / "t.csv").write_text(f"date,days,cases\n{rows}\n")
    seen = read_observations(
        tmp_path / "t.csv", time="date", columns="cases", statistic="sum", **keys
    )
    assert_array_equal(seen.dates, days(*ends))
    assert_array_equal(np.hstack([seen.spans, seen.values]), np.c_[spans, [1, 2]])


def test_the_first_of_a_month_must_say_which_month_it_stands_for():
    table = pd.Series([1.0, 2.0], pd.date_range("2020-01-01", periods=2, freq="MS"))
    with pytest.raises(da.InputError, match='stamp = "start"'):
        read_observations(table, span="month", statistic="sum")


@pytest.mark.parametrize(
    ("dates", "unit"),
    [
        (pd.date_range("2020-01-01", periods=4, freq="MS"), "months"),
        (pd.date_range("2019-11-30", periods=4, freq="ME"), "months"),
        (days("2020-01-15T06", "2020-02-15T06", "2020-03-15T06", "2020-04-15T06"), "months"),
        (pd.date_range("1899-01-01", periods=4, freq="YS"), "years"),
        ([cftime.DatetimeNoLeap(850, month, 1) for month in (1, 2, 3, 4)], "months"),
    ],
)
def test_calendar_months_and_years_are_whole_steps(tmp_path, dates, unit):
    def run(rows):
        seen = da.Observations(
            dates[rows], [np.nan] * len(dates[rows]), Identity(), Gaussian(1.0), time_unit=unit
        )
        prior = with_moments([1], [[1.0]], 10)
        return da.assimilate(
            LinearModel([[-0.8]]), seen, ETKF(), prior, seed=0, out=tmp_path / "r.nc", resume=True
        )

    run(slice(2)).close()
    with run(slice(2, 4)) as result:
        assert_allclose(result.analysis_mean[:, 0], (-0.8) ** np.arange(4))
        assert (result.time.values == np.asarray(dates)).all()


def test_time_runs_evenly_within_a_month_and_files_may_count_in_months():
    seen = da.Observations(
        days("2021-01-01", "2021-02-15", "2031-01-01"), [1.0] * 3, time_unit="months"
    )
    assert seen.times.tolist() == [0, 1.5, 120]
    data = xr.Dataset(
        {"v": ("time", [1.0, 2])}, {"time": ("time", [1, 14], {"units": "months since 1960-01-01"})}
    )
    assert_array_equal(read_observations(data).dates, days("1960-02-01", "1961-03-01"))
