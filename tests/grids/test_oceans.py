"""The bundled oceans, thinning, smooth noise, and the way back onto a grid."""

import numpy as np
import ocean
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from ocean import Still

import dafilter as da
from dafilter.diagnostics import on_grid
from dafilter.filters import ETKF
from dafilter.models import QuasiGeostrophic
from dafilter.observations import Gaussian, Interpolate, read_observations


def test_the_gyres_tendency_is_that_of_its_equation():
    y, x = np.mgrid[:129, :129] * np.pi / 128
    first, second = 20 * np.sin(x) * np.sin(2 * y), 9 * np.sin(3 * x) * np.sin(y)
    psi, q = first + second, -(5 * np.pi**2 + 1600) * first - (10 * np.pi**2 + 1600) * second
    (psi_y, psi_x), (q_y, q_x) = np.gradient(psi, 1 / 128), np.gradient(q, 1 / 128)
    exact = -psi_x - 1e-5 * (psi_x * q_y - psi_y * q_x) - 2 * np.pi * np.sin(2 * y)
    change = (
        QuasiGeostrophic().propagate(psi.reshape(1, -1), 0, 1e-4).reshape(psi.shape) - psi
    ) / 1e-4
    found = (np.diff(change, 2, 0)[:, 1:-1] + np.diff(change, 2, 1)[1:-1]) * 128**2 - 1600 * change[
        1:-1, 1:-1
    ]
    assert_allclose(found, exact[1:-1, 1:-1], atol=0.02)


def test_a_coarse_gyre_is_tracked_by_moving_sensors_and_mapped(cli):
    changes = [
        "model.points=33",
        "model.friction=1e-8",
        "twin.cycles=20",
        "twin.sensors=100",
        "twin.burn_in=5",
    ]
    changes += [
        "prior.spin_up=500",
        "prior.members=10",
        "filter.name=letkf",
        "filter.localisation=6",
    ]
    assert cli("run", "quasi-geostrophic", "-o", "qg.nc", *(f"--set={x}" for x in changes))[0] == 0
    run = xr.load_dataset("qg.nc")
    assert run.sizes["obs"] == 100
    assert len(np.unique(run.sensor_index[:, 0])) > 5
    assert run.rmse_analysis[-1] < 0.7 * run.rmse_forecast[0]
    assert cli("report", "qg.nc")[0] == 0


def test_sea_surface_temperature_from_a_hundred_buoys(cli):
    assert cli("analyse", "ostia", "-o", "out")[::2] == (0, "")
    record = xr.load_dataset("out/analysis.nc")
    held = record.isel(obs=record.observation_flag == 4)
    assert held.sizes["obs"] == 5621
    assert held.analysis_residual.std() < 0.36 < 0.5 * held.innovation.std()


@pytest.mark.parametrize(
    ("key", "values", "places"), [("thin", [2, 7], [0.4, 1.2]), ("average", [3, 7], [0.5, 1.2])]
)
def test_dense_data_become_one_value_for_each_cell(key, values, places):
    table = pd.DataFrame({"x": [0.2, 0.4, 0.9, 0.5, 1.2], "y": 0.5, "v": [1, 2, 6, np.nan, 7]})
    seen = read_observations(table, value="v", position=["x", "y"], **{key: [1, 1]})
    assert_allclose([seen.values[0], seen.positions[:, 0]], [values, places])


def test_a_swath_has_a_sensor_for_each_place():
    lon, lat = np.meshgrid(np.arange(15.0), np.arange(10.0))
    dims = ("scan", "pixel")
    swath = xr.Dataset(
        {"sst": (dims, lon + lat)},
        {"lon": (dims, lon + 0.1 * lat), "lat": (dims, lat), "time": ("scan", np.arange(10.0))},
    )
    assert read_observations(swath, columns="sst").positions.shape == (150, 2)


def test_a_models_noise_can_be_smooth():
    model = Still({"x": np.arange(30.0)}, noise=4.0, noise_length=3.0)
    noise = model.advance(np.zeros((3000, 30)), 0, 0.25, np.random.default_rng(0))
    assert_allclose(np.cov(noise.T)[0, :8], np.exp(-(np.arange(8) ** 2) / 18), atol=0.08)


def test_a_result_goes_back_onto_its_own_grids():
    data = ocean.ensemble()
    model = Still(data.isel(member=0))
    seen = da.Observations([0], [16.0], Interpolate(model, [[180, 42, 30]], "temp"), Gaussian(1.0))
    fields = on_grid(da.assimilate(model, seen, ETKF(), ocean.flat(data)).isel(time=0))
    for name in data.data_vars:
        xr.testing.assert_equal(
            fields[f"{name}_forecast_ensemble"].reset_coords(drop=True), data[name]
        )
    assert (fields.observation_depth.item(), fields.observed_field.item()) == (30, "temp")


def test_so_does_a_result_that_describes_no_grid():
    members = np.random.default_rng(0).normal(size=(5, 2, 3, 4))
    model = Still({"y": [3, 2, 1], "x": range(4)}, ["h", "u"])
    seen = da.Observations([0], [0.0], lambda x: x[:, 0], Gaussian(1.0))
    run = da.assimilate(model, seen, ETKF(), members.reshape(5, -1))
    del run.attrs["grid"]
    assert_array_equal(on_grid(run).u_forecast_ensemble[0], members[:, 1])
