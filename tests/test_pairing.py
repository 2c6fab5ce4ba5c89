"""Inputs that are paired by position or by time must never be paired wrongly in silence."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter.filters import ETKF
from dafilter.models import LinearModel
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

    with pytest.warns(da.DafilterWarning, match="in µg/L are compared with a state in mg/L"):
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
    second = doubling(days[5:], read_ensemble(tmp_path / "first.nc"))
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
