"""Linear fields come back exactly, on every kind of grid."""

import numpy as np
import ocean
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from ocean import Still

import dafilter as da
from dafilter.models import LinearModel
from dafilter.observations import Interpolate

RNG = np.random.default_rng(0)
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


@pytest.mark.parametrize("start", [-5, 175, 355, 40])
@pytest.mark.parametrize("of_grid", [0, -180])
@pytest.mark.parametrize("of_sensors", [0, -180])
def test_longitudes_in_either_convention_and_descending_axes(start, of_grid, of_sensors):
    lons, lats, depths = (
        start + np.arange(11.0),
        np.array([30.0, 20, 10]),
        np.array([400.0, 100, 0]),
    )
    model = Still({"depth": depths, "lat": lats, "lon": (lons - of_grid) % 360 + of_grid})
    field = 2 * lons + 3 * lats[:, None] + 0.1 * depths[:, None, None]
    where = np.vstack(
        [
            RNG.uniform([start, 10, 0], [start + 10, 30, 400], (20, 3)),
            [start + 100, 20, 0],
            [start, 20, 500],
        ]
    )
    exact = where @ [2, 3, 0.1]
    where[:, 0], exact[-2:] = (where[:, 0] - of_sensors) % 360 + of_sensors, np.nan
    assert_allclose(Interpolate(model, where)(field.reshape(1, -1))[0], exact)


def test_the_seam_and_the_poles_of_a_global_grid():
    lons, lats = np.arange(0.0, 361, 5), np.arange(-87.5, 90, 5)  # 360 repeats 0
    where = np.array([[357, 0], [-1, 40], [20, 89], [77, 90], [200, -89.5]])

    def smooth(lon, lat):
        return np.cos(np.radians(lat)) * np.cos(np.radians(lon))

    found = Interpolate(Still({"lat": lats, "lon": lons}), where)(
        smooth(lons, lats[:, None]).reshape(1, -1)
    )
    assert_allclose(found[0], smooth(*where.T), atol=2e-3)


@pytest.mark.parametrize("kind", ["curvilinear", "unstructured"])
@pytest.mark.parametrize("middle", [(180, 0), (0, 89)])
def test_grids_with_their_own_longitudes_and_latitudes(kind, middle):
    def on_earth(x, y):
        east, north = np.radians(middle)
        up = np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
        first = np.cross([0, 0, 1], up) / np.cos(north)
        v = up + 0.02 * (
            (x + 0.3 * y)[..., None] * first + (y + 0.03 * x**2)[..., None] * np.cross(up, first)
        )
        return np.degrees(np.arctan2(v[..., 1], v[..., 0])), np.degrees(
            np.arcsin(v[..., 2] / np.linalg.norm(v, axis=-1))
        )

    x, y = np.meshgrid(np.linspace(-4, 4, 25), np.linspace(-4, 4, 21))
    dims = ("j", "i")
    if kind == "unstructured":
        x, y, dims = (
            x.ravel() + RNG.normal(0, 0.05, x.size),
            y.ravel() + RNG.normal(0, 0.05, x.size),
            ("node",),
        )
    lon, lat = on_earth(x, y)
    levels = np.multiply.outer([0.0, 0.5, 1], 100 + 5 * x)  # they follow the sea floor
    grid = xr.Dataset(
        {
            "salt": (("k", *dims), x - y + 0.01 * levels, {"coordinates": "glam gphi z"}),
            "glam": (dims, lon, EAST),
            "gphi": (dims, lat, NORTH),
        }
        | {"z": (("k", *dims), levels, {"positive": "down", "units": "m"})}
    )
    a, b, depth = np.vstack(
        [RNG.uniform([-3.5, -3.5, 0], [3.5, 3.5, 70], (30, 3)), [9, 0, 0], [0, 0, 150]]
    ).T
    found = Interpolate(Still(grid), np.column_stack([*on_earth(a, b), depth]))(
        grid.salt.values.reshape(1, -1)
    )[0]
    assert_allclose(found[:30], (a - b + 0.01 * depth)[:30], atol=5e-3)
    assert np.isnan(found[30:]).all()


def test_a_bay_of_an_unstructured_grid_is_outside():
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(20.0), np.arange(20.0)))
    is_sea = ~((abs(x - 10) < 5) & (y > 8))
    model = LinearModel(np.eye(is_sea.sum()))
    model.positions = np.c_[x, y][is_sea]
    found = Interpolate(model, [[3.3, 15.2], [5, 12.5], [10, 15]])((x + 2 * y)[None, is_sea])
    assert_allclose(found[0], [33.7, 30, np.nan])


def test_no_masked_cell_is_used_and_each_field_keeps_its_own_points():
    data = ocean.ensemble()
    model, state = Still(data.isel(member=0)), np.where(np.isnan(ocean.flat(data)), np.nan, 7.0)
    where = [[178.7, 43.2, 20], [178.2, 43.2, 20], [178, 42, 100], [178, 42, 180], [-177, 40, 0]]
    assert_allclose(Interpolate(model, where, "temp")(state)[0], [7, np.nan, 7, np.nan, 7])
    assert_allclose(
        Interpolate(model, [[-179.5, 42, 50]], "u")(ocean.flat(data))[:, 0], data.u[:, 1, 2, 3]
    )
    assert_allclose(
        Interpolate(model, [[180, 42]], "ssh")(ocean.flat(data))[:, 0], data.ssh[:, 2, 3]
    )


@pytest.mark.parametrize(
    ("where", "field", "message"),
    [
        ([[180, 42, 5]], None, "Choose a `field` of: temp, ssh"),
        ([[180, 42]], "temp", "varies with depth"),
        ([[180, 42, 5], [180, 42, 500]], "ssh", "several vertical levels"),
        ([[42, 18, 5]], "temp", "outside the grid.*lon, lat.*depth"),
    ],
)
def test_a_doubtful_position_is_refused(where, field, message):
    with pytest.raises(da.InputError, match=message):
        Interpolate(Still(ocean.ensemble().isel(member=0)), where, field)
