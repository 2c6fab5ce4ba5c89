"""netCDF, DART, pandas and xarray, and the real files of other projects."""

import re

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sample_files import obs_seq

import dafilter as da
from dafilter.filters import EAKF, ETKF
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity, read_ensemble, read_observations

PRIOR = da.gaussian_ensemble(0, 1e4, 10, seed=0)


def test_pandas_objects():
    days = pd.date_range("2020-01-01 01:00", periods=2, tz="Europe/Berlin")
    frame = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": ["2.5", "NA"]}, days)
    for source in (frame, frame.rename_axis("when"), frame.reset_index(names="date")):
        found = read_observations(source)
        assert_array_equal(found.values, [[1, 2.5], [np.nan, np.nan]])
        assert found.dates[0] == np.datetime64("2020-01-01T00:00")
    assert_array_equal(read_observations(pd.Series([5.0, 6.0], [0.5, 2.0])).times, [0.5, 2])


@pytest.mark.parametrize(
    ("stored", "units", "calendar"),
    [
        (np.arange(0, 30, 6), "hours since 1999-12-31 18:00", "standard"),
        (np.arange(57, 62), "days since 2001-01-01", "360_day"),
        (np.arange(57, 62), "days since 0850-01-01", "noleap"),
        (np.float32([0, 0.25, 0.5, 40000.75]), "days since 1900-01-01", "standard"),
        (np.array([0, 1, 3_000_000_001]), "seconds since 1950-01-01", "standard"),
    ],
)
def test_times_come_back_as_they_went_in(tmp_path, stored, units, calendar):
    time = ("time", stored, {"units": units, "calendar": calendar})
    xr.Dataset({"x": ("time", np.ones(len(stored)))}, {"time": time}).to_netcdf(tmp_path / "in.nc")
    seen = read_observations(tmp_path / "in.nc", Identity(), Gaussian(1))
    expected = [str(date) for date in cftime.num2date(stored, units, calendar)]
    in_memory = da.assimilate(LinearModel([[1.0]]), seen, ETKF(), PRIOR)
    da.assimilate(LinearModel([[1.0]]), seen, ETKF(), PRIOR, out=tmp_path / "out.nc").close()
    with xr.open_dataset(tmp_path / "out.nc") as from_file:
        for run in (in_memory, from_file):
            assert [str(date) for date in run.indexes["time"]] == expected


def test_packed_input_and_an_analysis_beyond_its_range(tmp_path):
    packed = np.array([32000, -32767, 1000, 32500], np.int16)
    attributes = {"scale_factor": 0.001, "add_offset": 10.0, "_FillValue": np.int16(-32767)}
    attributes["valid_max"] = np.int16(32000)
    xr.Dataset({"x": ("time", packed, attributes)}, {"time": [0, 1, 2, 3]}).to_netcdf(
        tmp_path / "x.nc"
    )
    seen = read_observations(tmp_path / "x.nc", lambda x: x / 100, Gaussian(1e-8))
    with da.assimilate(LinearModel([[1.0]]), seen, ETKF(), PRIOR, out=tmp_path / "out.nc") as run:
        assert_array_equal(run.observation_flag[:, 0], [0, 1, 0, 2])
        assert_allclose(run.analysis_mean[:, 0], [4200, 4200, 2650, 2650], rtol=1e-6)


@pytest.mark.parametrize("contiguous", [True, False])
def test_ragged_stations(contiguous):
    layout = (
        ("station", [2, 1], {"sample_dimension": "sample"})
        if contiguous
        else ("sample", [0, 0, 1], {"instance_dimension": "station"})
    )
    data = xr.Dataset(
        {
            "id": ("station", ["north", "south"], {"cf_role": "timeseries_id"}),
            "lon": ("station", [5.0, 6.0]),
            "lat": ("station", [50.0, 40.0]),
            "layout": layout,
            "time": ("sample", [1.0, 2.0, 2.0]),
            "level": ("sample", [10.0, 11.0, 20.0]),
        }
    )
    found = read_observations(data)
    assert found.names == ["north", "south"]
    assert_array_equal(found.values, [[10, np.nan], [11, 20]])
    assert_array_equal(found.positions, [[5, 50], [6, 40]])


def test_dart_records(tmp_path):
    path = tmp_path / "obs_seq.out"
    path.write_text(
        obs_seq((4.0, "loc1d\n0.875", 1, "43200 1"), (-888888.0, "loc1d\n0", -2, "0 1"))
    )
    ring = read_observations(path)
    assert_array_equal(ring.times, [1, 1.5])
    assert_array_equal(ring.values, [[np.nan, np.nan], [4, np.nan]])
    assert_allclose(ring.operator(np.array([[10.0, 20, 30, 40]])), [[25, 20]])
    path.write_text(obs_seq((7.0, "loc3d\n3.14159265359 0 850 2", "5\nradar 1 2", "3600 150000")))
    globe = read_observations(path)
    assert globe.dates[0] == np.datetime64("1601-01-01T01") + np.timedelta64(150000, "D")
    assert_allclose(globe.positions, [[180, 0]])
    assert (globe.variances[0, 0], globe.operator) == (2, None)
    path.write_text(path.read_text()[:-22])
    with pytest.raises(da.InputError, match="OBS 1 is not a whole"):
        read_observations(path)


@pytest.mark.parametrize(
    ("file", "columns", "count", "first", "last"),
    [
        ("RDB1Example.txt", "01_00060_00003", 31, ("2012-09-01", 191), ("2012-10-01", 365)),
        ("hudson-bay-lynx-hare.csv", ["hare", "lynx"], 21, (1900, [30, 4]), (1920, [24.7, 8.6])),
    ],
)
def test_real_text_files(shared, file, columns, count, first, last):
    found = read_observations(shared / "data/text" / file, columns=columns)
    times = found.times if found.dates is None else found.dates.astype("datetime64[D]").astype(str)
    assert (len(found), times[0], times[-1]) == (count, first[0], last[0])
    assert_allclose(found.values[[0, -1]].ravel(), np.ravel([first[1], last[1]]))


def test_the_real_hymod_file(shared):
    path = shared / "data/text/hymod_input.csv"
    found, plain = read_observations(path), pd.read_csv(path, sep=";")
    assert_array_equal(found.values, plain.iloc[:, 1:])
    assert_array_equal(found.dates, pd.to_datetime(plain.Date, format="%d.%m.%Y"))
    assert found.units == ["mm", "mm d-1", "ls-1"]


@pytest.mark.parametrize(
    ("file", "name"),
    [("example_huc_eta.nc", "et"), ("SOI_Darwin.nc", "SOI_Darwin"), ("sub.nc", "v")],
)
def test_real_netcdf_files(shared, file, name):
    found = read_observations(shared / "data/netcdf" / file, columns=name)
    with netCDF4.Dataset(shared / "data/netcdf" / file) as raw:
        values = np.moveaxis(raw[name][:].astype(float), raw[name].dimensions.index("time"), 0)
        dates = cftime.num2pydate(raw["time"][:], raw["time"].units)
    assert_allclose(found.values, values.filled(np.nan).reshape(len(dates), -1))
    assert_array_equal(found.dates, np.array(dates, "datetime64[us]"))


def test_real_netcdf_labels_and_selection(shared):
    stations = read_observations(shared / "data/netcdf/example_huc_eta.nc")
    assert stations.positions.shape == (2, 2)
    assert all(name.isdecimal() for name in stations.names)
    keys = {"columns": "u", "select": {"level": 850, "latitude": 51.75}}
    row = read_observations(shared / "data/netcdf/sub.nc", **keys)
    assert_array_equal(row.positions[[0, -1]], [[5, 51.75], [7, 51.75]])


def test_darts_interpolated_observations(shared):
    folder = shared / "data/dart_lorenz63"
    states = read_observations(folder / "obs_seq.out", value="truth")
    between = read_observations(folder / "obs_seq.out.average", value="truth")
    assert_array_equal(between.times, states.times)
    # The two true runs come from different computers, so only their starts agree.
    assert_allclose(between.operator(states.values)[:20], between.values[:20], atol=1e-5)


class HeunLorenz63(da.ForecastModel):
    size = 3
    positions = da.Space([0, 1, 2], period=3)

    def advance(self, members, t0, t1, rng):
        def tendency(state):
            x, y, z = state.T
            return np.column_stack([10 * (y - x), x * (28 - z) - y, x * y - 2.6666666666667 * z])

        for _ in range(round(t1 - t0)):
            euler = members + 0.01 * tendency(members)
            members = (members + euler + 0.01 * tendency(euler)) / 2
        return members


def test_darts_lorenz63_run_is_reproduced(shared, tmp_path):
    folder = shared / "data/dart_lorenz63"
    numbers = re.search(r"\n state =(.*?);", (folder / "filter_input.cdl").read_text(), re.DOTALL)[
        1
    ]
    state = np.array(numbers.split(","), float).reshape(1, 80, 3)
    xr.Dataset({"state": (("time", "member", "location"), state)}).to_netcdf(tmp_path / "input.nc")
    prior = read_ensemble(tmp_path / "input.nc", members=20)
    observations = read_observations(folder / "obs_seq.out", time_unit="hours")
    run = da.assimilate(HeunLorenz63(), observations, EAKF(localisation=0.1), prior)
    assert run.sizes["time"] == 200
    for moment in ("mean", "spread"):
        darts = read_observations(folder / "obs_seq.final", value=f"posterior ensemble {moment}")
        assert_allclose(run[f"analysis_{moment}"], darts.values, rtol=0, atol=1e-8)


class Gridded(da.AdditiveNoiseModel):
    names = ("height", "speed")
    units = ("m", "m s-1")
    grid = {"y": [0, 1], "x": ([0, 10, 20], "km")}

    def propagate(self, members, t0, t1):
        return members


def test_an_ensemble_from_a_file_follows_the_models_order(tmp_path):
    fields = np.random.default_rng(0).normal(size=(4, 2, 2, 3))
    data = xr.Dataset(
        {name: (("member", "y", "x"), fields[:, k]) for k, name in enumerate(Gridded.names)}
    )
    data[["speed", "height"]].transpose("x", "member", "y").to_netcdf(tmp_path / "start.nc")
    prior = read_ensemble(tmp_path / "start.nc", Gridded())
    assert_array_equal(prior.members, fields.reshape(4, -1))

    seen = da.Observations([0], np.zeros((1, 12)), Identity(), Gaussian(1))
    with da.assimilate(Gridded(), seen, ETKF(), prior, out=tmp_path / "run.nc") as run:
        on_grid = run.set_index(state=["state_name", "y", "x"]).unstack().isel(time=0)
        assert_allclose(on_grid.forecast_mean.sel(state_name="speed"), fields[:, 1].mean(axis=0))
        assert (run.x.units, run.state_units.values[-1]) == ("km", "m s-1")
        assert_array_equal(read_ensemble(tmp_path / "run.nc").members, run.analysis_ensemble[-1])


@pytest.mark.parametrize("content", ["1 2\n3 4\n", "1,2\n3,4\n", "member;a;b\n0;1,0;2\n1;3;4\n"])
def test_an_ensemble_from_a_table(tmp_path, content):
    (tmp_path / "start.txt").write_text(content)
    assert_array_equal(read_ensemble(tmp_path / "start.txt").members, [[1, 2], [3, 4]])
    with pytest.raises(da.InputError, match="holds 2 members"):
        read_ensemble(tmp_path / "start.txt", members=3)
