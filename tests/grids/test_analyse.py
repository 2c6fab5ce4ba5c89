"""One analysis of a Dataset, or of a model's own files."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import ocean
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sample_files import obs_seq

import dafilter as da
from dafilter.filters import ETKF, LETKF
from dafilter.observations import Gaussian, Interpolate, read_observations

DATA = ocean.ensemble()
CASTS = pd.DataFrame(
    [
        [179.6, 42.2, 5, 16],
        [179.6, 42.2, 120, 14],
        [-178.1, 40.5, 30, 17],
        [177, 44, 5, 15],
        [10, 42, 5, 15],
    ],
    columns=["lon", "lat", "depth", "temperature"],
)
CASE = """seed = 0
[prior]
file = "restarts/member_*.nc"
variables = ["temp", "ssh", "u"]
[observations]
file = "casts.csv"
value = "temperature"
position = ["lat", "lon", "depth"]
operator = { name = "interpolate", field = "temp" }
error = { name = "gaussian", variance = 0.3 }
[filter]
name = "letkf"
localisation = { horizontal = 120, depth = 100 }
"""
PACKING = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 1.5, "_FillValue": -32767}
PREDICTED = Interpolate(DATA, CASTS.values[:3, :3], "temp")(ocean.flat(DATA))
WEIGHTS = ocean.tapers(ocean.places(DATA), CASTS.values[:3, :3], 120, 100)
EXACT = ocean.local_kalman(
    ocean.flat(DATA), PREDICTED, CASTS.values[:3, 3], 0.3 * np.eye(3), WEIGHTS
)


def write(member, k, **keys):
    member = member.assign(step=((), 7), mask=member.ssh.notnull().astype("i1")).assign_attrs(
        model="toy"
    )
    member.to_netcdf(
        f"restarts/member_{k + 1}.nc",
        encoding={"ssh": PACKING, "temp": {"_FillValue": -999.0}},
        **keys,
    )


@pytest.fixture
def analyse(cli):
    os.mkdir("restarts")
    for k in range(12):
        write(DATA.isel(member=k), k)
    CASTS.to_csv("casts.csv", index=False)
    Path("case.toml").write_text(CASE)
    return lambda *more: cli("analyse", "case.toml", "-o", "out", *more)


def members(folder):
    return xr.concat(
        [xr.load_dataset(f"{folder}/member_{k + 1}.nc")[[*DATA]] for k in range(12)], "member"
    )


@pytest.mark.parametrize("given", ["operator", "name", "predicted"])
def test_a_dataset_gets_the_local_kalman_update(given):
    table = CASTS[:3].rename(columns={"temperature": "temp"})
    seen, keys = (
        read_observations(
            table, error=Gaussian(0.3), value="temp", position=["lon", "lat", "depth"]
        ),
        {},
    )
    if given == "operator":
        seen = seen.using(Interpolate(DATA[["u", "temp"]], seen.positions, "temp"), seen.error)
    keys = {"predicted": PREDICTED} if given == "predicted" else {}
    ensemble = DATA.transpose(..., "member").assign(count=("member", np.arange(12)))
    result = da.analyse(
        ensemble, seen, LETKF(localisation={"horizontal": 120, "depth": 100}), **keys
    )
    assert result.temp.dims == ensemble.temp.dims
    xr.testing.assert_identical(result["count"], ensemble["count"])
    found = ocean.flat(result[[*DATA]].transpose("member", ...))
    assert_allclose([found.mean(axis=0), found.std(axis=0, ddof=1)], EXACT, atol=1e-10)


def test_files_are_copied_with_only_the_analysis_changed(analyse, cli):
    before = {path: path.read_bytes() for path in Path("restarts").iterdir()}
    status, said, errors = analyse()
    assert (status, errors) == (0, "")
    assert "3 used, 1 outside, 1 masked" in said
    assert before == {path: path.read_bytes() for path in Path("restarts").iterdir()}
    assert_allclose(ocean.flat(members("out")).mean(axis=0), EXACT[0], atol=2e-3)  # ssh is packed
    with (
        netCDF4.Dataset("restarts/member_10.nc") as old,
        netCDF4.Dataset("out/member_10.nc") as new,
    ):
        assert old.__dict__ == new.__dict__
        for name, variable in old.variables.items():
            assert (variable.dtype, repr(variable.__dict__)) == (
                new[name].dtype,
                repr(new[name].__dict__),
            )
            assert_array_equal(np.ma.getmaskarray(variable[:]), np.ma.getmaskarray(new[name][:]))
            assert np.ma.allequal(variable[:], new[name][:]) == (name not in DATA.data_vars)
    record = xr.load_dataset("out/analysis.nc")
    assert record.observation_flag.values.tolist() == [0, 0, 0, 8, 7]
    assert_allclose(record.innovation[:3], CASTS.temperature[:3] - PREDICTED.mean(axis=0))
    assert_allclose(
        record.temp_increment, (members("out").temp - DATA.temp).mean("member"), atol=1e-12
    )
    assert_allclose(record.u_spread, members("out").u.std("member", ddof=1))
    assert cli("report", "out")[::2] == (0, "")
    assert Path("report.html").read_text().count("<img") == 3
    assert "--overwrite" in analyse()[2]
    assert "never touched" in cli("analyse", "case.toml", "-o", "restarts", "--overwrite")[2]


def cut(share, **keys):
    write(DATA.isel(member=4), 4, **keys)
    os.truncate("restarts/member_5.nc", int(share * os.path.getsize("restarts/member_5.nc")))


FAULTS = {
    "missing": (lambda: os.remove("restarts/member_5.nc"), "after restarts/member_4.nc is missing"),
    "cut": (lambda: cut(0.6), "member_5.nc: Cannot read temp"),
    "cut classic": (lambda: cut(0.99, format="NETCDF3_CLASSIC"), "member_5.nc: Cannot read temp"),
    "shape": (
        lambda: write(DATA.isel(member=4, depth=slice(3)), 4),
        "member_5.nc: temp has the dim",
    ),
    "grid": (
        lambda: write(DATA.isel(member=4).assign_coords(lat=DATA.lat + 0.1), 4),
        "member_5.nc: temp has another lat",
    ),
    "empty": (
        lambda: write(DATA.isel(member=1).assign(temp=lambda x: x.temp.where(False)), 1),
        "member_2.nc: temp is missing or invalid everywhere",
    ),
    "variable": (
        lambda: write(DATA.isel(member=4).drop_vars("u"), 4),
        "member_5.nc: Unknown variable 'u'",
    ),
    "packing": (
        lambda: CASTS.assign(temperature=900).to_csv("casts.csv"),
        "member_1.nc: The analysis of ssh",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_member_is_named_and_nothing_is_left(analyse, fault):
    FAULTS[fault][0]()
    status, _, errors = analyse()
    assert status == 1
    assert FAULTS[fault][1] in errors
    assert not [*Path().glob("out*")]


@pytest.mark.filterwarnings("default")
def test_predictions_from_files(analyse):
    for k, row in enumerate(PREDICTED):
        np.savetxt(f"hofx_{k + 1}.txt", [*row, np.nan, np.nan])
    code, _, errors = analyse("--set", "observations.predicted=hofx_*.txt")
    assert code == 0
    assert "observations.operator has no effect beside `predicted`" in errors
    assert_allclose(ocean.flat(members("out")).mean(axis=0), EXACT[0], atol=2e-3)


def test_the_next_analysis_picks_up_what_was_learned(analyse, cli):
    assert analyse("--filter", "letkf", "--set", "filter.localisation=auto")[0] == 0
    more = "--set", "filter.localisation=auto", "--set", "prior.learned=out"
    assert cli("analyse", "case.toml", "-o", "next", *more)[0] == 0
    with netCDF4.Dataset("next/analysis.nc") as file:
        assert "vertical_localisation" in file.variables
    from dafilter._offline.record import learned_in

    cycles = [
        learned_in(Path(name))["memory"]["correlations_by_level"][1].max()
        for name in ("out", "next")
    ]
    assert cycles == [1, 2]


def test_pdafs_tutorial(shared, cli):
    folder = shared / "data/pdaf_tutorial"
    for k in range(1, 10):
        xr.Dataset({"field": (("y", "x"), np.loadtxt(folder / f"ens_{k}.txt"))}).to_netcdf(
            f"ens_{k}.nc"
        )
    y, x = np.nonzero((seen := np.loadtxt(folder / "obs.txt")) > -999)
    pd.DataFrame({"x": x, "y": y, "value": seen[y, x]}).to_csv("obs.csv", index=False)
    Path("case.toml").write_text(
        'filter = "etkf"\n[prior]\nfile = "ens_*.nc"\n'
        '[observations]\nfile = "obs.csv"\nvalue = "value"\n'
        'position = ["x", "y"]\nerror = { name = "gaussian", variance = 0.25 }\n'
    )
    assert cli("analyse", "case.toml", "-o", "out")[::2] == (0, "")
    for k in range(1, 10):
        exact = np.loadtxt(folder / f"ens_0{k}_ana.txt")
        assert_allclose(xr.load_dataset(f"out/ens_{k}.nc").field, exact, rtol=0, atol=1e-12)


def test_an_argo_profile_is_assimilated_at_its_pressures(shared, tmp_path):
    path = shared / "data/netcdf/R13857_004.nc"
    with netCDF4.Dataset(path) as file:
        lon, lat, pressure, temp = (
            file[name][0] for name in ("LONGITUDE", "LATITUDE", "PRES", "TEMP")
        )
        is_good = np.isin(file["TEMP_QC"][0], [b"1", b"2"])
    levels = np.arange(0, 1201.0, 10)
    columns = (
        15
        + 10 * np.random.default_rng(0).standard_normal((400, len(levels), 1, 1))
        + np.zeros((2, 2))
    )
    axes = {
        "pres": ("pres", levels, {"units": "dbar", "positive": "down"}),
        "lat": lat + np.array([-1, 1]),
        "lon": lon + np.array([-1, 1]),
    }
    ensemble = xr.Dataset({"temp": (("member", "pres", "lat", "lon"), columns)}, axes)
    seen = read_observations(path, error=Gaussian(0.01), columns="TEMP", position="auto")
    result = da.analyse(ensemble, seen, ETKF(), record=tmp_path / "analysis.nc")
    found = np.interp(pressure, levels, result.temp.mean("member")[:, 0, 0])
    assert np.std((found - temp)[is_good]) < 0.15
    assert (xr.load_dataset(tmp_path / "analysis.nc").observation_flag == 0).sum() == is_good.sum()


def test_coordinates_from_a_grid_file(analyse):
    xr.Dataset(coords=DATA.coords).to_netcdf("grid.nc")
    for k in range(12):
        write(DATA.isel(member=k).drop_vars([*DATA.coords]), k)
    assert analyse("--set", "prior.grid=grid.nc")[0] == 0
    found = members("out")
    assert not found.coords
    assert_allclose(ocean.flat(found).mean(axis=0), EXACT[0], atol=1e-3)


@pytest.mark.parametrize(
    ("axis", "code", "level", "meant"),
    [
        ({"units": "hPa", "positive": "down"}, 2, 25_000, 250),
        ({"units": "km", "positive": "up"}, 3, 650_000, 650),
        ({"units": "m", "positive": "down"}, 3, 300, 300),
        ({"units": "m", "positive": "down"}, 2, 1e7, 990.8),  # by Saunders' formula at 45°
        ({"units": "hPa", "positive": "down"}, 3, 300, None),
    ],
)
def test_darts_levels_are_converted_to_the_models(tmp_path, axis, code, level, meant):
    """Each member's field is the level itself plus a number, so the innovation shows the level."""
    levels = np.arange(0, 1001.0, 100)
    field = levels[:, None, None] + np.array([-1.0, 0, 1])[:, None, None, None] + np.zeros((2, 2))
    axes = {"lev": ("lev", levels, axis), "lat": [44, 46], "lon": [9, 11]}
    ensemble = xr.Dataset({"wind": (("member", "lev", "lat", "lon"), field)}, axes)
    place = f"loc3d\n{np.radians(10)} {np.radians(45)} {level} {code}"
    (tmp_path / "obs_seq.out").write_text(obs_seq((0.0, place, 5, "0 150000")))
    seen = read_observations(tmp_path / "obs_seq.out", position="auto")
    if meant is None:
        with pytest.raises(da.InputError, match="levels are in m, but the model's lev is in hPa"):
            da.analyse(ensemble, seen, ETKF())
    else:
        da.analyse(ensemble, seen, ETKF(), record=tmp_path / "a.nc")
        assert -xr.load_dataset(tmp_path / "a.nc").innovation.item() == pytest.approx(meant, abs=2)
