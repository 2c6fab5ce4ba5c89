"""Members that are odd, damaged, absurdly large or packed, in files and in a Dataset."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from small_sea import member, write_case

import dafilter as da
from dafilter._offline import tiling
from dafilter.filters import ETKF
from dafilter.observations import Gaussian

pytestmark = pytest.mark.filterwarnings(
    "always::dafilter.DafilterWarning"
)  # the command prints them
BUOY = da.Observations([0], [[18.5]], error=Gaussian(5 / 3), positions=[[2.0, 3.0]])


@pytest.fixture
def analyse(cli):
    write_case()
    return lambda *more: cli("analyse", "case.toml", "-q", "-o", "out", *more)


def dated(data, number, units):
    return data.assign_coords(time=((), number, {"units": units}))


def in_units(data, units):
    return data.assign(temp=data.temp.assign_attrs(units=units))


def with_wrf_clock(data, text):
    return data.assign(Times=("Time", np.array([text], "S")))


def at_height(data, height):
    return data.assign_coords(height=((), height, {"units": "m", "positive": "up"}))


# How a usual member is changed, how the odd one is, the exit code, and what is said.
ODDITIES = {
    "date": (None, lambda x: dated(x, 9.0, "days since 2024-01-01"), 0, "time is 2024-01-10"),
    "origin": (None, lambda x: dated(x, 10.0, "days since 2023-01-01"), 0, "time is 2023-01-11"),
    "same date": (None, lambda x: dated(x, 24.0, "hours since 2024-01-10"), 0, None),
    "text": (
        lambda x: with_wrf_clock(x, "2024-01-11_00:00:00"),
        lambda x: with_wrf_clock(x, "2024-01-10_18:00:00"),
        0,
        "Times is 2024-01-10_18:00:00",
    ),
    "attribute": (
        lambda x: x.assign_attrs(time=2),
        lambda x: x.assign_attrs(time=1),
        0,
        "time is 1",
    ),
    "written later": (lambda x: x.assign(cpu_time=2), lambda x: x.assign(cpu_time=3), 0, None),
    "units": (None, lambda x: in_units(x, "K"), 1, "temp is in K"),
    "unknown units": (None, lambda x: in_units(x, "psu"), 0, "temp is in psu"),
    "spelling": (None, lambda x: in_units(x, "degree_Celsius"), 0, None),
    "height": (lambda x: at_height(x, 2.0), lambda x: at_height(x, 10.0), 0, "height is 10"),
    "axis": (None, lambda x: x.assign_coords(lat=[9, 1]), 1, "another lat"),
    "twice": (None, lambda x: member(1), 0, "has the very values of"),
}


@pytest.mark.parametrize("oddity", ODDITIES)
@pytest.mark.parametrize("odd", [0, 2])
def test_an_odd_member_is_named(analyse, oddity, odd):
    usual, unusual, status, finding = ODDITIES[oddity]
    for k in range(4):
        change = unusual if k == odd else usual
        (change(member(k)) if change else member(k)).to_netcdf(f"fc/member_{k}.nc")
    code, _, errors = analyse()
    assert code == status
    if finding is None:
        assert not errors
    else:
        assert finding in errors
        assert f"member_{odd}.nc" in errors


@pytest.mark.parametrize("oddity", ["date", "height", "twice"])
@pytest.mark.parametrize("chunks", [None, 1])
def test_an_odd_member_of_a_dataset_is_named(oddity, chunks):
    usual, unusual, _, finding = ODDITIES[oddity]
    members = [usual(member(k)) if usual else member(k) for k in range(4)]
    members[2] = unusual(member(2))
    sea = xr.concat(map(xr.decode_cf, members), "member", coords="different", compat="equals")
    with pytest.warns(da.DafilterWarning, match=f"Member 2.*{finding}"):
        da.analyse(sea.chunk(member=chunks) if chunks else sea, BUOY, ETKF())


def test_members_of_a_dataset_on_different_grids():
    lon = np.array([1.0, 5, 9]) + np.array([0, 0, 1, 0])[:, None]
    sea = xr.concat([member(k).drop_vars("lon").rename(lon="x") for k in range(4)], "member")
    with pytest.warns(da.DafilterWarning, match="Member 2 has another lon"):
        da.analyse(sea.assign_coords(lon=(("member", "x"), lon)), BUOY, ETKF())


def declare(path, sizes, field=()):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in sizes.items():
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,), chunksizes=[1])
        if field:
            file.createVariable("temp", "f4", field, chunksizes=[1] * len(field))


@pytest.mark.parametrize(
    ("sizes", "setting", "limit"),
    [
        ({"member": 10**9, "lat": 2, "lon": 3}, "prior.file=big.nc", "limit is 100,000"),
        ({"member": 90_000, "lat": 2, "lon": 3}, "prior.file=big.nc", "one for each of its bytes"),
        ({"member": 4, "lat": 2, "lon": 10}, "prior.file=big.nc", "has no valid value"),
        ({"member": 4, "lat": 2, "lon": 10**10}, "prior.file=big.nc", "limit of 2,000 times"),
        ({"lat": 2, "lon": 10**10}, "prior.grid=big.nc", "10,000,000,000 points"),
    ],
)
def test_a_small_file_that_declares_a_huge_size(analyse, sizes, setting, limit):
    declare("big.nc", sizes, field=tuple(sizes) if "member" in sizes else ())
    for k in range(4):
        member(k).drop_vars("lon").to_netcdf(f"fc/member_{k}.nc")
    errors = analyse("--set", setting)[2]
    assert "big.nc" in errors
    assert limit in errors


def test_a_huge_axis_that_no_field_has_is_never_read(analyse):
    declare("grid.nc", {"station": 10**11})
    for k in range(4):
        declare(f"fc/member_{k}.nc", {"particle": 10**11})
        with netCDF4.Dataset(f"fc/member_{k}.nc", "a") as file:
            for name in ("lat", "lon"):
                file.createDimension(name, 2)
                file.createVariable(name, "f8", (name,))[:] = [1, 9]
            file.createVariable("temp", "f8", ("lat", "lon"))[:] = 15 + k
    assert analyse("--set", "prior.grid=grid.nc")[::2] == (0, "")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("key", ["prior.file", "prior.grid", "observations.predicted"])
def test_a_cut_input_is_named(analyse, form, key):
    for k in range(4):
        data = xr.Dataset({"hx": ("obs", [15.0 + k])}) if "predicted" in key else member(k)
        data.to_netcdf(f"in_{k}.nc", format=form, engine="netcdf4")
    os.truncate("in_2.nc", os.path.getsize("in_2.nc") - 8)
    errors = analyse("--set", f"{key}=in_{'2' if 'grid' in key else '*'}.nc")[2]
    assert "in_2.nc: Cannot read" in errors
    assert "cut short" in errors


@pytest.mark.parametrize(
    ("fill", "lost_by", "status", "finding"),
    [
        (0.0, [2], 1, "would be read as 0"),
        (np.nan, [2], 1, "temp is missing or invalid"),
        (np.nan, [0, 1, 2, 3], 0, "is read as masked cells"),
    ],
)
@pytest.mark.parametrize("is_one", [False, True])
def test_a_lost_chunk_of_a_zarr_store(analyse, fill, lost_by, status, finding, is_one):
    encoding = {"chunks": (1,) * is_one + (2, 2), "fill_value": fill}
    members = [member(k) for k in range(4)]
    for k, data in enumerate([xr.concat(members, "member")] if is_one else members):
        data.to_zarr(f"m{k}.zarr", consolidated=False, encoding={"temp": encoding})
    for k in lost_by:
        os.remove(f"m0.zarr/temp/c/{k}/0/1" if is_one else f"m{k}.zarr/temp/c/0/1")
    code, _, errors = analyse("--set", "prior.file=m*.zarr")
    assert code == status
    assert finding in errors


def test_land_that_fills_a_chunk_is_no_loss(analyse):
    for k in range(4):
        data = member(k).reindex(lon=[1, 5, 9, 13, 17])
        data.to_zarr(f"m{k}.zarr", consolidated=False, encoding={"temp": {"chunks": (2, 2)}})
    assert not Path("m0.zarr/temp/c/0/2").exists()
    assert analyse("--set", "prior.file=m*.zarr")[::2] == (0, "")


# The stored type, its attributes, the stored number for one degree, and that for land.
STORAGE = {
    "fill": ("f4", {"_FillValue": -999.0}, 1, -999),
    "two fills": ("f8", {"_FillValue": -999.0, "missing_value": -99.0}, 1, -99),
    "range": ("f4", {"valid_range": np.array([0, 40], "f4")}, 1, 99),
    "default fill": ("i2", {"scale_factor": 0.01}, 100, -32767),
    "packed range": ("i2", {"scale_factor": 0.01, "valid_max": np.int16(4000)}, 100, 5000),
    "unsigned": ("i1", {"scale_factor": 0.125, "valid_range": np.array([0, 250], "i2")}, 8, 255),
}


@pytest.mark.filterwarnings("ignore:variable 'temp' has multiple fill values")
@pytest.mark.parametrize("storage", STORAGE)
def test_a_dataset_is_masked_and_unpacked_as_its_file(analyse, storage):
    kind, attributes, degree, land = STORAGE[storage]
    stored = degree * (15 + np.arange(4))[:, None, None] + np.zeros((2, 3), int)
    stored[:, 1, 2] = land
    with netCDF4.Dataset("all.nc", "w") as file:
        for name, values in {"member": range(4), "lat": [1, 9], "lon": [1, 5, 9]}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        dimensions = "member", "lat", "lon"
        temp = file.createVariable(
            "temp", kind, dimensions, fill_value=attributes.get("_FillValue")
        )
        temp.setncatts({key: x for key, x in attributes.items() if key != "_FillValue"})
        temp.set_auto_maskandscale(False)
        temp[:] = stored.astype(kind)
    right = [[17.5, 17.5, 17.5], [17.5, 17.5, np.nan]]
    assert analyse("--set", "prior.file=all.nc")[::2] == (0, "")
    assert_allclose(xr.load_dataset("out/analysis.nc").temp_mean, right, rtol=1e-6)
    written = xr.load_dataset("out/all.nc", decode_cf=False).temp.values
    written = written.view("u1") if kind == "i1" else written
    assert_allclose(written[:, 0, 0].mean() / degree, 17.5, atol=0.5 / degree)
    assert_array_equal(written[:, 1, 2], land)
    for keys in ({}, {"decode_cf": False}, {"chunks": {"lon": 2}}):
        with xr.open_dataset("all.nc", **keys) as sea:
            da.analyse(sea, BUOY, ETKF()).to_netcdf("saved.nc")
        assert_allclose(xr.load_dataset("saved.nc").temp.mean("member"), right, rtol=1e-6)


@pytest.mark.parametrize(
    ("attributes", "encoding"),
    [
        ({}, {"dtype": "i2", "scale_factor": 3 / 65000, "add_offset": 16.5, "_FillValue": -32768}),
        ({}, {"dtype": "u1", "_FillValue": 255}),
        ({}, {"least_significant_digit": 0}),
        ({}, {"significant_digits": 1}),
        ({"valid_range": [15.0, 18.0]}, {}),
    ],
)
def test_a_result_keeps_its_values_when_it_is_saved(tmp_path, attributes, encoding):
    sea = xr.concat([member(k, level=15.0) for k in range(4)], "member")
    sea.temp.attrs |= attributes
    sea.to_netcdf(tmp_path / "in.nc", encoding={"temp": encoding})
    result = da.analyse(xr.load_dataset(tmp_path / "in.nc"), BUOY, ETKF())
    assert result.temp.max() > 18
    result.to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:  # unlike xarray, it heeds a valid range
        assert_array_equal(file["temp"][:].filled(np.nan), result.temp)
    result.to_zarr(tmp_path / "out.zarr", consolidated=False)
    assert_array_equal(xr.open_zarr(tmp_path / "out.zarr", consolidated=False).temp, result.temp)


@pytest.mark.parametrize("version", [2, 3])
def test_a_lazy_result_of_uneven_tiles_is_saved_to_zarr(tmp_path, monkeypatch, version):
    monkeypatch.setattr(tiling, "VALUES_IN_A_TILE", 250)
    axes = {"lat": np.linspace(1, 9, 17), "lon": np.linspace(1, 9, 20)}
    sea = xr.concat([member(k).interp(axes) for k in range(4)], "member")
    keys = {"consolidated": False, "zarr_format": version}
    sea.chunk(member=1).to_zarr(tmp_path / "in.zarr", **keys)
    result = da.analyse(xr.open_zarr(tmp_path / "in.zarr", **keys), BUOY, ETKF())
    result.to_zarr(tmp_path / "out.zarr", consolidated=False)
    assert_allclose(
        xr.open_zarr(tmp_path / "out.zarr", consolidated=False).temp.mean("member"), 17.5
    )


def test_a_dataset_from_a_cut_file_or_a_store_without_a_chunk(tmp_path):
    sea = xr.concat([member(k) for k in range(4)], "member")
    sea[["lat", "lon", "temp"]].to_netcdf(tmp_path / "sea.nc", format="NETCDF3_CLASSIC")
    os.truncate(tmp_path / "sea.nc", os.path.getsize(tmp_path / "sea.nc") - 1)
    with pytest.warns(da.DafilterWarning, match="sea.nc. It is cut short"):
        da.analyse(xr.load_dataset(tmp_path / "sea.nc"), BUOY, ETKF())
    encoding = {"temp": {"chunks": (1, 2, 2), "fill_value": 0.0}}
    sea.to_zarr(tmp_path / "sea.zarr", consolidated=False, encoding=encoding)
    os.remove(tmp_path / "sea.zarr/temp/c/2/0/1")
    lazy = xr.open_zarr(tmp_path / "sea.zarr", consolidated=False)
    with pytest.warns(da.DafilterWarning, match="would be read as 0"):
        da.analyse(lazy, BUOY, ETKF())
    assert lazy.temp.encoding["chunks"] == (1, 2, 2)
    assert lazy.lon.encoding["chunks"] == (3,)
