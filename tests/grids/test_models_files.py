"""Files as large models write them: with land as zeros, records, groups and a grid file."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter.filters import LETKF
from dafilter.observations import Gaussian, Interpolate, read_observations

pytestmark = pytest.mark.filterwarnings(
    "always::dafilter.DafilterWarning"
)  # the command prints them

SHIFTS = np.array([-1.0, 0.0, 1.0])  # with the variance 1 of the errors, so the gain is ½
LON, LAT = np.meshgrid(np.arange(10.0, 16), np.arange(40.0, 45))
DEPTHS = np.array([5.0, 15.0, 40.0])
TEMP = 0.5 * LON + 0.25 * LAT - 0.1 * DEPTHS[:, None, None]
EAST = {"units": "degrees_east"}
NORTH = {"units": "degrees_north"}
CF_AXES = {"lon": LON[0], "lat": LAT[:, 0], "depth": ("depth", DEPTHS, {"units": "m"})}
KEYS = 'coordinates = { lon = "east", lat = "north", depth = "gdept_1d" }\ngrid = "mesh.nc"\n'


def write_members(member, **how):
    for number, shift in enumerate(SHIFTS):
        member(shift).to_netcdf(f"m{number}.nc", **how)


def write_case(prior="", variable="temp", observations=None, **row):
    Path("seen.csv").write_text(f"{','.join(row)}\n{','.join(map(str, row.values()))}\n")
    observations = observations or (
        f'file = "seen.csv"\nvalue = "reading"\nposition = {list(row)[:-1]}\n'
        'error = { name = "gaussian", variance = 1.0 }'
    )
    Path("case.toml").write_text(
        f'filter = "etkf"\n[prior]\nfile = "m?.nc"\nvariables = ["{variable}"]\n{prior}\n'
        f"[observations]\n{observations}\n"
    )


@pytest.fixture
def analyse(cli):
    return lambda: cli("analyse", "case.toml", "-q", "-o", "out", "--overwrite")


def forecast():
    record = xr.load_dataset("out/analysis.nc")
    return (record.observation - record.innovation).values


def write_unknown_ocean():
    """A restart with no attributes, and a mesh whose dimensions have other names."""
    wet = np.ones(TEMP.shape, "i1")
    wet[..., 0] = 0
    dimensions = "time_counter", "nav_lev", "y", "x"
    write_members(lambda shift: xr.Dataset({"temp": (dimensions, [(TEMP + shift) * wet])}))
    mesh = {
        "tmask": (("t", "z", "y", "x"), [wet]),
        "east": (("t", "y", "x"), [LON]),
        "north": (("t", "y", "x"), [LAT]),
        "gdept_1d": (("t", "z"), [DEPTHS]),
    }
    xr.Dataset(mesh).to_netcdf("mesh.nc")


def test_a_mask_and_coordinates_from_a_grid_file_keep_land_out_of_the_sea(analyse):
    write_unknown_ocean()
    keys = f'{KEYS}mask = "tmask"\nbounds = {{ temp = [2, 40] }}'
    write_case(keys, lon=10.75, lat=42, depth=10, reading=17)
    assert analyse()[::2] == (0, "")
    assert_allclose(forecast(), 0.5 * 11 + 0.25 * 42 - 1)  # of the nearest wet column
    analysed = xr.load_dataset("out/m1.nc").temp[0].values
    assert_array_equal(analysed[..., 0], 0)
    assert_allclose(analysed[..., 1:], TEMP[..., 1:] + (17 - 15) / 2)


def test_land_that_is_not_declared_is_pointed_out_only_where_it_counts(analyse):
    write_unknown_ocean()
    write_case(KEYS, lon=10.75, lat=42, depth=10, reading=17)
    assert "one value in all members, such as 0 in temp" in analyse()[2]
    write_case(KEYS, lon=11, lat=42, depth=10, reading=17)
    assert analyse()[::2] == (0, "")


def test_check_says_what_it_took_everything_to_be(cli):
    write_unknown_ocean()
    write_case(f'{KEYS}mask = "tmask"', lon=12, lat=42, depth=10, reading=17)
    status, said, _ = cli("check", "case.toml")
    assert status == 0
    assert "temp: 1 × 3 × 5 × 6 cells, 15 masked; longitude east from 10 to 15 degrees_east" in said
    assert "vertical depth from 5 to 40 m downwards" in said
    assert "observations of temp (reading): 1 used; depth from 10 to 10" in said


@pytest.mark.parametrize(
    ("keys", "finding"),
    [
        ("", "its y only counts the cells. Name the variables that hold them with `coordinates`"),
        (KEYS.replace(', depth = "gdept_1d"', ""), "nav_lev only counts the levels"),
        (KEYS.replace("east", "eas"), "Did you mean 'east'"),
        (KEYS.replace("depth =", "pressure ="), "gdept_1d is in no units, unlike a pressure"),
        (KEYS.replace("depth =", "level ="), "Unknown key of prior.coordinates"),
        (KEYS + 'mask = { salt = "tmask" }', "field to `mask`"),
        (KEYS + "select = { time_counter = 1 }", "has 1 record(s)"),
        (KEYS + "select = { time = 0 }", "dimension to `select` from"),
        (KEYS + 'group = "core"', "Unknown group 'core'"),
    ],
)
def test_what_cannot_be_paired_is_refused_with_the_key_that_settles_it(analyse, keys, finding):
    write_unknown_ocean()
    write_case(keys, lon=12, lat=42, depth=10, reading=17)
    status, _, errors = analyse()
    assert status != 0
    assert finding in errors


@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_one_record_of_a_group_is_analysed_and_the_rest_keeps_its_bits(analyse, ending):
    for number, shift in enumerate(SHIFTS):
        records = np.stack([TEMP - 3, TEMP + shift, TEMP + 3], axis=-1)
        temp = ("depth", "lat", "lon", "level_of_time"), records, {"checksum": "8948FCDF", "a": 1}
        member = xr.Dataset({"temp": temp}, CF_AXES)
        if ending == "nc":
            member.to_netcdf(f"m{number}.nc", group="core")
        else:
            member.to_zarr(f"m{number}.zarr", group="core", consolidated=False)
    write_case(
        'group = "core"\nselect = { level_of_time = -2 }', lon=12, lat=42, depth=5, reading=18
    )
    Path("case.toml").write_text(Path("case.toml").read_text().replace("m?.nc", f"m?.{ending}"))
    assert analyse()[::2] == (0, "")
    how = {"engine": "zarr", "consolidated": False} if ending == "zarr" else {}
    temp = xr.load_dataset(f"out/m1.{ending}", group="core", **how).temp
    assert_allclose(temp, np.stack([TEMP - 3, TEMP + (18 - 16) / 2, TEMP + 3], axis=-1))
    assert temp.attrs == {"a": 1}  # MOM6 would stop on the old checksum


def mesh_in_radians(attributes):
    def member(shift):
        variables = {"temp": ("cell", TEMP[0].ravel() + shift)}
        for name, role, degrees in ("lonCell", "longitude", LON), ("latCell", "latitude", LAT):
            marks = attributes and attributes | {"standard_name": role}
            variables[name] = "cell", np.radians(degrees).ravel(), marks
        return xr.Dataset(variables)

    write_members(member)


def test_radians_become_degrees_if_the_file_or_the_case_says_so(analyse):
    mesh_in_radians({"units": "radian"})
    write_case(lon=12, lat=42, reading=17)
    assert analyse()[::2] == (0, "")
    assert_allclose(forecast(), 16, atol=1e-3)

    mesh_in_radians({})
    keys = 'coordinates = { lon = "lonCell", lat = "latCell" }'
    write_case(keys, lon=13, lat=42, reading=17)
    assert 'coordinates.lon = "lonCell [radians]"' in analyse()[2]
    write_case(keys.replace('Cell"', 'Cell [radians]"'), lon=13, lat=42, reading=17)
    assert analyse()[::2] == (0, "")
    assert_allclose(forecast(), 16.5, atol=1e-3)


def test_a_grid_files_places_and_heights_come_before_nominal_axes(analyse):
    axes = {"lonh": ("lonh", LON[0], EAST), "lath": ("lath", LAT[:, 0], NORTH)}
    dimensions = "bottom_top", "lath", "lonh"
    write_members(lambda shift: xr.Dataset({"temp": (dimensions, TEMP + shift)}, axes))
    heights = DEPTHS[:, None, None] + LAT - 40
    grid = {
        "geolon": (dimensions[1:], LON + 2, EAST),
        "geolat": (dimensions[1:], LAT, NORTH),
        "height": (dimensions, heights, {"units": "m", "positive": "up", "axis": "Z"}),
    }
    xr.Dataset(grid).to_netcdf("static.nc")
    write_case('grid = "static.nc"', lon=14, lat=42, height=12, reading=17)
    assert analyse()[::2] == (0, "")
    assert_allclose(forecast(), 0.5 * 12 + 0.25 * 42 - 0.1 * 10, atol=1e-3)


def test_staggered_fields_each_take_the_coordinate_that_fits_them(analyse):
    def member(shift):
        at_u = ("eta", "xi_u"), TEMP[0, :, 1:] + shift
        return xr.Dataset({"temp": (("eta", "xi"), TEMP[0] + shift), "u": at_u})

    write_members(member)
    places = {"x_rho": LON, "y_rho": LAT, "x_u": LON[:, 1:] - 0.5, "y_u": LAT[:, 1:]}
    grid = {k: (("eta", "xi_u" if "_u" in k else "xi"), x) for k, x in places.items()}
    xr.Dataset(grid).to_netcdf("grid.nc")
    keys = 'grid = "grid.nc"\ncoordinates = { lon = ["x_rho", "x_u"], lat = ["y_rho", "y_u"] }'
    write_case(keys, 'temp", "u', lon=12, lat=42, reading=17)
    with open("case.toml", "a") as case:
        case.write('operator = { name = "interpolate", field = "u" }\n')
    assert analyse()[::2] == (0, "")
    assert_allclose(forecast(), 0.5 * 12.5 + 0.25 * 42 - 0.5, atol=1e-3)


def in_memory(levels, attributes):
    temp = ("member", "lev", "lat", "lon"), TEMP + SHIFTS[:, None, None, None]
    axes = {"lon": LON[0], "lat": LAT[:, 0], "lev": ("lev", levels, attributes)}
    return xr.Dataset({"temp": temp}, axes)


def reading_at(**level):
    ((name, value),) = level.items()
    Path("seen.csv").write_text(f"lon,lat,{name},y\n12,42,{value},17\n")
    return read_observations(
        "seen.csv", value="y", position=["lon", "lat", *level], error=Gaussian(1)
    )


@pytest.mark.parametrize(
    ("levels", "attributes", "level", "finding"),
    [
        ([1026, 1030, 1036], {"units": "kg m-3"}, {"depth": 1028}, "is in kg m-3"),
        ([900, 500, 300], {"units": "hPa"}, {"height": 600}, "is in hPa"),
        (
            [-0.9, -0.5, -0.1],
            {"standard_name": "ocean_s_coordinate_g2"},
            {"z": -0.5},
            "is an ocean_s",
        ),
    ],
)
@pytest.mark.parametrize("predicted", [None, SHIFTS[:, None]])
def test_a_length_meets_no_other_quantity(cli, levels, attributes, level, finding, predicted):
    with pytest.raises(da.InputError, match=finding):
        da.analyse(in_memory(levels, attributes), reading_at(**level), predicted=predicted)


@pytest.mark.parametrize("level", [{"depth": 15}, {"height": -15}, {"lev": -15}])
def test_depths_and_heights_are_turned_to_the_models_direction(cli, level):
    sea = in_memory(-DEPTHS, {"units": "m", "positive": "up"})
    da.analyse(sea, reading_at(**level), LETKF(localisation="none"), record="analysis.nc")
    assert_allclose(xr.load_dataset("analysis.nc").innovation, 17 - 15)


def test_on_sigma_levels_the_surface_is_under_the_lowest_air():
    marks = {"standard_name": "atmosphere_sigma_coordinate", "positive": "down", "units": "1"}
    air = in_memory([0.1, 0.6, 0.99], marks)
    air["t2m"] = air.temp.isel(lev=2, drop=True)
    station = Interpolate(air.isel(member=0), [[12, 42]], "t2m")
    seen = da.Observations([0], [[TEMP[2, 2, 2] + 2]], station, Gaussian(1.0))
    result = da.analyse(air, seen, LETKF(localisation={"horizontal": 500, "vertical": 0.1}))
    increments = (result - air).temp.mean("member").sel(lon=12, lat=42)
    assert_allclose(increments, [0, 0, 1], atol=1e-9)


def test_a_rotated_grid_without_true_places_is_a_plane_with_its_own_values(tmp_path):
    axes = {
        "rlon": ("rlon", LON[0], {"standard_name": "grid_longitude", "units": "degrees"}),
        "rlat": ("rlat", LAT[:, 0], {"standard_name": "grid_latitude", "units": "degrees"}),
    }
    temp = ("member", "rlat", "rlon"), TEMP[0] + SHIFTS[:, None, None]
    seen = da.Observations([0], [[17.0]], error=Gaussian(1.0), positions=[[42, 12]])
    da.analyse(xr.Dataset({"temp": temp}, axes), seen, record=tmp_path / "analysis.nc")
    assert_allclose(xr.load_dataset(tmp_path / "analysis.nc").innovation, 17 - 16)


def write_obs_seq(*kinds):
    count = len(kinds)
    lines = ["obs_sequence", "obs_type_definitions", count]
    lines += [f"{number} {kind}" for number, kind in enumerate(kinds, 1)]
    lines += ["num_copies: 1 num_qc: 1", f"num_obs: {count} max_num_obs: {count}", "observation"]
    lines += ["Data QC", f"first: 1 last: {count}"]
    for number in range(1, count + 1):
        links = f"{number - 1 or -1} {number + 1 if number < count else -1} -1"
        place = f"{np.radians(12)} {np.radians(42)} 5 3"
        lines += [f"OBS {number}", 17, 0, links, "obdef", "loc3d", place, "kind", number]
        lines += ["0 150000", 1.0]
    Path("obs_seq.out").write_text("\n".join(map(str, lines)) + "\n")


@pytest.mark.parametrize(
    ("kinds", "finding"),
    [
        (["FLOAT_TEMPERATURE", "SATELLITE_INFRARED_SST"], ""),
        (["FLOAT_TEMPERATURE", "FLOAT_SALINITY"], "are different quantities"),
        (["ACARS_U_WIND_COMPONENT"], "is an eastward velocity, but temp is in degC"),
    ],
)
def test_darts_kinds_meet_only_a_field_of_their_quantity(analyse, kinds, finding):
    dimensions = "depth", "lat", "lon"
    write_members(
        lambda s: xr.Dataset({"temp": (dimensions, TEMP + s, {"units": "degC"})}, CF_AXES)
    )
    write_obs_seq(*kinds)
    write_case(observations='file = "obs_seq.out"')
    status, _, errors = analyse()
    assert bool(status) == bool(finding)
    assert finding in errors


def test_members_in_one_file_are_found_by_cfs_name_for_them(analyse):
    axes = CF_AXES | {"draw": ("draw", [0, 1, 2], {"standard_name": "realization"})}
    temp = ("draw", "depth", "lat", "lon"), TEMP + SHIFTS[:, None, None, None]
    xr.Dataset({"temp": temp}, axes).to_netcdf("m0.nc")
    write_case(lon=12, lat=42, depth=5, reading=18)
    assert analyse()[::2] == (0, "")
    assert_allclose(xr.load_dataset("out/m0.nc").temp.mean("draw"), TEMP + 1)


def test_real_nemo_output_is_interpolated_from_its_wet_cells_alone(analyse, shared):
    folder = shared / "data/models"
    with netCDF4.Dataset(folder / "nemo_mesh_mask.nc") as mesh:
        wet = mesh["tmask"][0].astype(bool)
        lon, lat, depths = mesh["glamt"][0], mesh["gphit"][0], mesh["gdept_1d"][0]
    output = xr.load_dataset(folder / "nemo_grid_T.nc", decode_cf=False)
    name = "thetao" if "thetao" in output else "toce"
    write_members(
        lambda shift: output.assign({name: output[name].copy(data=output[name] + shift * wet)})
    )
    # Each lies a quarter of the way from a coastal cell to the land that is west of it.
    levels, rows, columns = np.nonzero(wet[..., 1:] & ~wet[..., :-1])
    columns += 1
    table = np.column_stack(
        [
            0.75 * lon[rows, columns] + 0.25 * lon[rows, columns - 1],
            0.75 * lat[rows, columns] + 0.25 * lat[rows, columns - 1],
            depths[levels],
            np.arange(len(rows)),
        ]
    )
    write_case(f'grid = "{folder / "nemo_mesh_mask.nc"}"', name, lon=0, lat=0, depth=0, reading=0)
    np.savetxt("seen.csv", table, delimiter=",", header="lon,lat,depth,reading", comments="")
    assert analyse()[0] == 0
    order = np.argsort(xr.load_dataset("out/analysis.nc").observation.values)
    assert_allclose(forecast()[order], output[name].values[0, levels, rows, columns], atol=1e-2)
