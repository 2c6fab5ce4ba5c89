"""Other projects' files, against forecasts that are worked out here from the models' own equations."""

import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from file_cases import SHIFTS, letkf, record, table, write_case, write_members
from numpy.testing import assert_allclose, assert_array_equal

COUNT = 100


@pytest.fixture
def folder(shared):
    return shared / "data/models"


def copies(source, name, wet=1):
    for number, shift in enumerate(SHIFTS):
        shutil.copyfile(source, f"m{number}.nc")
        with netCDF4.Dataset(f"m{number}.nc", "a") as file:
            file[name][:] += shift * wet


class Places:
    """Random places between the cells of a structured grid, where it is `usable` all round."""

    def __init__(self, usable):
        self.rng = np.random.default_rng(0)
        inner = usable[1:, 1:] & usable[:-1, 1:] & usable[1:, :-1] & usable[:-1, :-1]
        self.rows, self.columns = self.rng.choice(np.argwhere(inner), COUNT).T
        self.north, self.east = self.rng.uniform(size=(2, COUNT))

    def corners(self, field):
        return np.array(
            [field[..., self.rows + j, self.columns + i] for j in (0, 1) for i in (0, 1)]
        )

    def between(self, corners):
        weights = [a * b for a in (1 - self.north, self.north) for b in (1 - self.east, self.east)]
        return (corners * np.array(weights)).sum(axis=0)

    def of(self, field):
        return self.between(self.corners(field))

    def levels_within(self, levels):
        corners = self.corners(levels)
        return self.rng.uniform(corners.min(axis=1).max(axis=0), corners.max(axis=1).min(axis=0))

    def at(self, field, levels, wanted):
        """`levels` rise."""
        pairs = zip(self.corners(levels), self.corners(field), strict=True)
        columns = [[np.interp(wanted[k], z[:, k], x[:, k]) for k in range(COUNT)] for z, x in pairs]
        return self.between(np.array(columns))


@pytest.mark.parametrize(
    "index", [3, 1]
)  # the nest follows the storm, so each record has its own grid
def test_wrf(analysed, folder, index):
    copies(folder / "wrfout_katrina.nc", "T")
    wrf = xr.load_dataset(folder / "wrfout_katrina.nc").isel(Time=index)
    fields = {name: wrf[name].values.astype(float) for name in ("T", "P", "PB", "PH", "PHB", "U")}
    faces = (fields["PH"] + fields["PHB"]) / 9.81
    heights, pressures = (faces[1:] + faces[:-1]) / 2, fields["P"] + fields["PB"]
    kelvin = (fields["T"] + 300) * (pressures / 1e5) ** (287 / 1004.5)
    wind = (fields["U"][..., 1:] + fields["U"][..., :-1]) / 2  # on Mercator's map, x is east
    places = Places(np.ones((48, 48), bool))
    where = {
        "date": wrf.XTIME.values,
        "lon": places.of(wrf.XLONG.values),
        "lat": places.of(wrf.XLAT.values),
    }
    z, p = places.levels_within(heights), places.levels_within(pressures)
    order = np.arange(COUNT)
    tables = [
        table("temperature", time="date", **where, height=z, y=order),
        table("temperature", "p.csv", "date", **where, pressure=p, y=order + 100),
    ]
    write_case(
        "T", *tables, table("eastward_wind", "u.csv", "date", **where, height=z, y=order + 200)
    )
    analysed()
    expected = [
        places.at(kelvin, heights, z),
        places.at(kelvin, -pressures, -p),
        places.at(wind, heights, z),
    ]
    assert_allclose(record().forecast, np.concatenate(expected), atol=2e-3)


def test_roms(analysed, folder):
    depths = xr.load_dataset(folder / "wc13_depths.nc", decode_cf=False)
    wet = xr.load_dataset(folder / "wc13_grd.nc").mask_rho.values
    z, lon, lat = depths.z_rho.values, depths.lon_rho.values, depths.lat_rho.values
    temp = 4 + 12 * np.exp(z / 300) + np.sin(lon) - 0.2 * (lat - 40)
    cells = "ocean_time", "s_rho", "eta_rho", "xi_rho"
    restart = depths.drop_vars(["z_rho", "z_u", "z_v", "z_w"])
    write_members(lambda shift: restart.assign(temp=(cells, [(temp + shift) * wet])))
    places = Places(wet > 0)
    wanted = places.levels_within(z)
    seen = table(lon=places.of(lon), lat=places.of(lat), depth=-wanted)
    write_case("temp", seen, prior=f'grid = "{folder / "wc13_grd.nc"}"', step=letkf(50, depth=500))
    analysed()
    assert_allclose(record().forecast, places.at(temp, z, wanted), atol=1e-3)
    assert_allclose(-record().depth.values[:, wet > 0], z[:, wet > 0], atol=1e-3)
    assert_array_equal(xr.load_dataset("out/m0.nc").temp.values[..., wet == 0], 0)


@pytest.mark.parametrize("mesh_files", ["nemo_mesh_mask.nc", "nemo_mesh_mask_000?.nc"])
def test_nemo(analysed, folder, mesh_files):
    with netCDF4.Dataset(folder / "nemo_mesh_mask.nc") as mesh:
        wet, lon, lat, z = (
            np.array(mesh[name][0]) for name in ("tmask", "glamt", "gphit", "gdept_0")
        )
    copies(folder / "nemo_grid_T.nc", "toce", wet)
    temp = xr.load_dataset(folder / "nemo_grid_T.nc").toce.values[0]
    places = Places(wet[0] > 0)
    wanted = places.levels_within(z[:3])
    seen = table(lon=places.of(lon), lat=places.of(lat), depth=wanted)
    write_case("toce", seen, prior=f'grid = "{folder / mesh_files}"')
    assert analysed() == ""
    # This grid is turned, so it is cut into triangles, which differ a little from its squares.
    twist = abs(np.array([1, -1, -1, 1]) @ places.corners(temp[:3]).transpose(1, 0, 2)).max(axis=0)
    assert (abs(record().forecast - places.at(temp, z, wanted)) <= twist / 4 + 2e-3).all()


def test_mpas(analysed, folder):
    mesh = xr.load_dataset(folder / "mpas_mesh.nc")
    cells = np.column_stack([mesh.xCell, mesh.yCell, mesh.zCell])
    rng = np.random.default_rng(0)
    faces = np.add.outer(rng.uniform(0, 500, 162), [0, 500, 2000, 5000.0])
    heights = (faces[:, 1:] + faces[:, :-1]) / 2
    theta = 290 + 0.004 * heights + rng.normal(size=heights.shape)
    zgrid = ("nCells", "nVertLevelsP1"), faces
    dimensions = "Time", "nCells", "nVertLevels"
    write_members(
        lambda shift: xr.Dataset({"theta": (dimensions, [theta + shift]), "zgrid": zgrid})
    )
    triangles = mesh.cellsOnVertex.values[rng.choice(320, COUNT, replace=False)] - 1
    weights = rng.dirichlet([1, 1, 1], COUNT)
    x, y, z = np.einsum("pk,pki->ip", weights, cells[triangles])
    wanted = rng.uniform(800, 3400, COUNT)
    where = {"lon": np.degrees(np.arctan2(y, x)), "lat": np.degrees(np.arctan2(z, np.hypot(x, y)))}
    write_case("theta", table(**where, height=wanted), prior=f'grid = "{folder / "mpas_mesh.nc"}"')
    assert analysed() == ""
    corners = [
        [np.interp(h, heights[k], theta[k]) for k in own]
        for h, own in zip(wanted, triangles, strict=True)
    ]
    assert_allclose(record().forecast, (weights * corners).sum(axis=1), atol=1e-3)
