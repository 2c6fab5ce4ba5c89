"""Inputs that are paired by position or by time must never be paired wrongly in silence."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dafilter as da
from dafilter.filters import ETKF
from dafilter.models import LinearModel, Lorenz63
from dafilter.observations import (
    Gaussian,
    Identity,
    Interpolate,
    Named,
    merge,
    read_ensemble,
    read_observations,
)

PRIOR = da.gaussian_ensemble([0, 0], 1e6, 10, seed=0)
STATIONS = pd.DataFrame(
    {"time": 0, "site": ["weir", "mill", "bridge"], "x [km]": [0.5, 1, 2], "c [mg/L]": [3, 5, 9]}
)


def pair(**attributes):
    model = LinearModel(np.eye(2))
    vars(model).update({"names": ["I", "R"]} | attributes)
    return model


def river():
    return pair(names=["c"], units="mg/L", grid={"x": ([0, 2], "km")})


def case(tmp_path, observations):
    (tmp_path / "case.toml").write_text(
        '[model]\nname = "linear"\nmatrix = [[1, 0], [0, 1]]\nnames = ["I", "R"]\n'
        "[prior]\nmean = 0\nvariance = 1e6\nmembers = 10\n[filter]\nname = 'etkf'\n"
        '[observations]\nfile = "seen.csv"\nerror = { name = "gaussian", variance = 1e-6 }\n'
        + observations
    )
    return tmp_path / "case.toml"


def test_sensors_in_another_order_than_the_operators_are_refused():
    table = pd.DataFrame({"time": [0], "r [people]": 1.0, "i": 2.0})
    for operator in (Identity(), Named(pair(), ["I", "R"])):
        seen = read_observations(table, operator, Gaussian(1))
        other = da.Observations([0], [1.0], lambda x: x[:, 0] ** 2, Gaussian(1))
        for series in (seen, merge([other, seen])):
            with pytest.raises(da.InputError, match="operator predicts I, R"):
                da.assimilate(pair(), series, ETKF(), PRIOR)


def test_a_truth_is_taken_by_the_names_of_its_columns():
    seen = da.Observations([0], [[1, 2]], Identity(), Gaussian(1))
    run = da.assimilate(pair(), seen, ETKF(), PRIOR, truth=pd.DataFrame({"R": [2], "I": [1]}))
    assert_array_equal(run.truth, [[1, 2]])


def test_columns_can_be_mapped_to_components(tmp_path):
    (tmp_path / "seen.csv").write_text("time,Recovered,Infected\n0,7,3\n")
    run = da.run_case(case(tmp_path, 'columns = { R = "Recovered", I = "Infected" }'))
    assert_allclose(run.analysis_mean, [[3, 7]])
    with pytest.raises(da.InputError, match="What do the sensors Infected measure"):
        da.run_case(case(tmp_path, 'columns = "Infected"'))


@pytest.mark.parametrize("kind", ["table", "netcdf"])
def test_stations_bring_their_positions(kind):
    source, keys = STATIONS, {"sensor": "site", "value": "c"}
    if kind == "netcdf":
        coordinates = {"time": [0], "x": ("site", STATIONS["x [km]"])}
        source, keys = xr.Dataset({"c": (("time", "site"), [[3, 5, 9]])}, coordinates), {}
    seen = read_observations(source, position="x", **keys)
    seen = seen.using(Interpolate(river(), seen.positions), Gaussian(1e-6))
    assert_allclose(da.assimilate(river(), seen, ETKF(), PRIOR).analysis_mean, [[1, 9]])


def test_a_station_needs_one_position():
    for places, message in (([0, 1, 2], "more than one"), ([0, None, None], "no")):
        table = STATIONS.assign(site=["a", "b", "b"], **{"x [km]": places})
        with pytest.raises(da.InputError, match=f"b has {message} position"):
            read_observations(table, sensor="site", value="c", position="x")


def test_an_order_of_sensors_that_nobody_chose_is_pointed_out():
    operator, keys = Interpolate(river(), STATIONS["x [km]"]), {"sensor": "site", "value": "c"}
    with pytest.warns(da.DafilterWarning, match="bridge, mill, weir. Set `columns`"):
        read_observations(STATIONS, operator, **keys)
    seen = read_observations(STATIONS, operator, columns=list(STATIONS.site), **keys)
    assert_array_equal(seen.values, [[3, 5, 9]])


def test_units_on_another_scale_are_pointed_out():
    def run(units):
        seen = da.Observations([0], [1.0], Interpolate(river(), [1]), Gaussian(1), units=units)
        return da.assimilate(river(), seen, ETKF(), PRIOR)

    with pytest.warns(da.DafilterWarning, match="in µg/L meet a state in mg/L"):
        run("µg/L")
    for same_or_unknown in ("g m-3", "as sampled"):
        assert run(same_or_unknown).sensor_units == same_or_unknown


def doubling(times, prior, **options):
    seen = da.Observations(times, 2.0 ** np.arange(len(times)), Identity(), Gaussian(1))
    return da.assimilate(LinearModel([[2.0]]), seen, ETKF(), prior, **options)


@pytest.mark.parametrize(("ensembles", "last"), [(1, 3), (2, 2)])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_warm_start_takes_the_last_analysis_at_its_own_date(tmp_path, calendar, ensembles, last):
    days = xr.date_range("2020-01-01", periods=9, calendar=calendar).values
    options = {"forecast_times": days[4:], "ensembles": ensembles, "out": tmp_path / "first.nc"}
    first = doubling(days[:4], [[0], [2]], **options)
    with pytest.warns(da.DafilterWarning, match="thinned") if ensembles > 1 else nullcontext():
        second = doubling(days[5:], read_ensemble(tmp_path / "first.nc"))
    assert_array_equal(second.model_time, [5, 6, 7, 8])
    assert_allclose(second.forecast_mean[0], 2 ** (5 - last) * first.analysis_mean[last])


def test_a_warm_start_asks_about_a_time_that_it_cannot_trust(tmp_path):
    first = doubling([0, 1], [[0], [2]], out=tmp_path / "first.nc")
    prior = read_ensemble(tmp_path / "first.nc")
    with pytest.warns(da.DafilterWarning, match="from time 1.0, but is taken to hold at 3"):
        doubling([3], prior)
    assert_allclose(doubling([3], prior, time=1).forecast_mean[0], 4 * first.analysis_mean[1])
    doubling([0, 1], [[0], [2]], out=tmp_path / "bare.nc", ensembles=0)
    with pytest.raises(da.InputError, match="ensembles = 1"):
        read_ensemble(tmp_path / "bare.nc")


def test_a_value_for_an_estimated_parameter_is_pointed_out():
    with pytest.warns(da.DafilterWarning, match="beta is estimated"):
        da.run_case("lynx-hare", {"model.beta": 0.2, "prior.members": 20})


def test_a_warm_start_points_out_observations_that_it_has_used(tmp_path):
    doubling(["2020-01-01", "2020-01-02"], [[0], [2]], out=tmp_path / "first.nc")
    with pytest.warns(da.DafilterWarning, match="used the observations of its time already"):
        doubling(["2020-01-02", "2020-01-03"], read_ensemble(tmp_path / "first.nc"))


def test_a_warm_start_takes_parameters_by_name(tmp_path):
    def run(names, prior, **options):
        priors = {name: stats.norm(Lorenz63.parameters[name], 0.01) for name in names}
        seen = da.Observations([0.01], np.full((1, 3), np.nan), Identity(), Gaussian(1))
        model = da.Estimating(Lorenz63(), priors)
        return da.assimilate(model, seen, ETKF(), prior, time=0, **options)

    run(["rho", "sigma"], np.eye(3), out=tmp_path / "first.nc")
    prior = read_ensemble(tmp_path / "first.nc")
    assert_allclose(run(["sigma", "rho"], prior).analysis_mean[0, 3:], [10, 28], atol=0.1)
    with pytest.raises(
        da.InputError, match="estimated rho, sigma, but this run estimates rho, beta"
    ):
        run(["rho", "beta"], prior)


class Ocean(da.AdditiveNoiseModel):
    names, units = ("T", "S"), ("K", "1")
    grid = {"lat": [40, 50, 60], "lon": [-10, 10]}

    def propagate(self, members, t0, t1):
        return members


def ocean(along):
    """T = 100 lat + lon and S = lat, in the model's order, repeated `along` a dimension."""
    lat, lon = (xr.DataArray(v, {axis: v}) for axis, v in Ocean.grid.items())
    return xr.Dataset({"T": 100.0 * lat + lon, "S": lat + 0.0 * lon}).expand_dims({along: [0, 1]})


STATE = ocean("member").to_dataarray()[:, 0].values.ravel()


def test_an_ensembles_axes_and_fields_are_matched_by_name(tmp_path):
    def read(data, **options):
        data.to_netcdf(tmp_path / "prior.nc")
        return read_ensemble(tmp_path / "prior.nc", Ocean(), **options).mean

    spelt_out = ocean("member").rename(lat="latitude", lon="longitude")
    assert_array_equal(read(spelt_out.transpose(), variables=["S", "T"]), STATE)
    with pytest.raises(da.InputError, match="latitude differs"):
        read(spelt_out.sortby("latitude", ascending=False))
    with pytest.warns(da.DafilterWarning, match="axes j, i"):
        read(ocean("member").rename(lat="j", lon="i"))
    spelt_out["T"].attrs["units"] = "degC"
    with pytest.warns(da.DafilterWarning, match="in degC meet a state in K"):
        read(spelt_out)


def test_gridded_observations_must_lie_as_the_state_does():
    def run(data, columns=("T", "S")):
        seen = read_observations(data, Identity(), Gaussian(1), columns=columns)
        return da.assimilate(Ocean(), seen, ETKF(), [STATE - 1, STATE + 1])

    data = ocean("time")
    assert_allclose(run(data).innovation, 0, atol=1e-9)
    for moved in (data.sortby("lat", ascending=False), data.transpose()):
        with pytest.raises(da.InputError, match="another order along lat"):
            run(moved)
    with pytest.raises(da.InputError, match="of S are compared with the field T"):
        run(data, ["S", "T"])


def test_a_stations_coordinates_and_field_are_matched_by_name(tmp_path):
    (tmp_path / "seen.csv").write_text("time,site,latitude,longitude,S\n0,a,45,2,45\n")
    ocean("member").to_netcdf(tmp_path / "prior.nc")
    keys = {"sensor": "site", "value": "S", "position": ["latitude", "longitude"]}
    settings = {"model": "test_pairing:Ocean", "prior": {"file": "prior.nc"}}
    settings |= {f"observations.{key}": value for key, value in keys.items()}
    file = case(tmp_path, 'operator = "interpolate"')
    assert_allclose(da.run_case(file, settings).innovation, 0, atol=1e-9)
    with pytest.warns(da.DafilterWarning, match="reach nothing.* km"):
        da.run_case(file, settings | {"filter.localisation": 5})

    square = pair(names=["c"], size=4, grid={"y": [0, 50], "x": [0, 50]})
    table = pd.DataFrame({"time": [0], "site": "a", "x": 1, "y": 2, "S": 3})
    seen = read_observations(table, **keys | {"position": ["x", "y"]})
    with pytest.raises(da.InputError, match=r"position = \['y', 'x'\]"):
        seen.using(Interpolate(square, seen.positions), Gaussian(1))


@pytest.mark.filterwarnings("default")
def test_a_gross_misfit_is_pointed_out_however_short_the_run(tmp_path, cli):
    (tmp_path / "seen.csv").write_text("time,I,R\n0,1e6,1e6\n")
    assert "At time 0 the forecast misses by" in cli("run", case(tmp_path, ""))[2]
    assert [v.kind for v in da.diagnostics.verdicts(da.open_run("case.nc"))] == ["gross-misfit"]
