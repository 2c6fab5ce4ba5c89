"""The bundled formats, on small files with the models' own headers whose fields are known exactly."""

from pathlib import Path

import gsw
import numpy as np
import pytest
import xarray as xr
from file_cases import (
    EAST,
    LAT,
    LON,
    NORTH,
    SHIFTS,
    letkf,
    obs_seq,
    record,
    table,
    write_case,
    write_members,
)
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter.filters import LETKF
from dafilter.observations import Gaussian, read_observations

TURN = np.radians(30)  # of a grid's rows, anticlockwise from east
GROUND = 100 * (LON - 10)


def turned_grid(columns, rows):
    """Near the equator, so that it is square."""
    x, y = np.meshgrid(0.1 * columns, 0.1 * rows)
    return x * np.cos(TURN) - y * np.sin(TURN), x * np.sin(TURN) + y * np.cos(TURN)


def wrf(shift):
    """θ is 300 K plus 4 K a km, and the pressure falls by 10 Pa a metre."""
    faces = GROUND + np.array([0, 50, 200, 600, 1500, 3000.0])[:, None, None]
    heights = (faces[1:] + faces[:-1]) / 2
    across = "south_north", "west_east"
    mass, at_faces = ("bottom_top", *across), ("bottom_top_stag", *across)
    variables = {
        "XLONG": (across, LON, EAST),
        "XLAT": (across, LAT, NORTH),
        "PHB": (at_faces, 9.81 * faces - 7),
        "PH": (at_faces, 7 + 0 * faces),
        "PB": (mass, 1e5 - 10 * heights - 30),
        "P": (mass, 30 + 0 * heights),
        "T": (mass, 0.004 * heights + shift, {"units": "K"}),
        "T2": (across, 290 + 0 * LON + shift, {"units": "K"}),
        "U": (("bottom_top", "south_north", "west_east_stag"), np.full((5, 5, 7), 3 + shift)),
        "V": (("bottom_top", "south_north_stag", "west_east"), np.full((5, 6, 6), 4.0)),
        "SINALPHA": (across, np.sin(TURN) + 0 * LON),
        "COSALPHA": (across, np.cos(TURN) + 0 * LON),
    }
    return xr.Dataset(variables).expand_dims("Time")


def test_wrfs_temperature_and_winds_meet_heights_pressures_and_the_surface_in_one_file(analysed):
    write_members(wrf)
    kinds = (
        'kinds = { SONDE_TEMPERATURE = "temperature", SONDE_U_WIND_COMPONENT = "eastward_wind", '
        'SONDE_V_WIND_COMPONENT = "northward_wind", LAND_SFC_TEMPERATURE = "T2" }'
    )
    seen = obs_seq(
        ("SONDE_TEMPERATURE", 12, 42, 600, 3, 1),
        ("SONDE_TEMPERATURE", 12, 42, 94000, 2, 2),  # the same place
        ("SONDE_TEMPERATURE", 12, 42, 3, 1, 3),  # and again, as the third level
        ("SONDE_TEMPERATURE", 12, 42, 0, -1, 4),
        ("SONDE_U_WIND_COMPONENT", 12.5, 42, 90000, 2, 5),
        ("SONDE_V_WIND_COMPONENT", 12.5, 42, 90000, 2, 6),
        ("LAND_SFC_TEMPERATURE", 14, 42, 400, -1, 7),
        ("SONDE_TEMPERATURE", 14, 42, 100, 3, 8),  # inside the hill
        ("GPSRO_REFRACTIVITY", 12, 42, 600, 3, 9, "gpsroref 1", "0.0 0.0 REFRAC"),
    )
    write_case("T", seen + kinds, step=letkf(200, vertical=300))
    assert analysed() == ""
    found = record()
    aloft, lowest = 302.4 * 0.94 ** (2 / 7), 300.9 * 0.9775 ** (2 / 7)
    east, north = 3 * np.cos(TURN) - 4 * np.sin(TURN), 3 * np.sin(TURN) + 4 * np.cos(TURN)
    assert_allclose(found.forecast[:7], [aloft, aloft, aloft, lowest, east, north, 290])
    assert_allclose(found.observation_height[:7], [600, 600, 600, 225, 1000, 1000, 425])
    assert found.observation_flag.values.tolist() == [0] * 7 + [7, 10]
    assert found.observed_field.values[[0, 4, 8]].tolist() == ["temperature", "eastward_wind", ""]


def test_a_station_on_a_hill_acts_on_the_air_just_above_it(analysed):
    write_members(wrf)
    write_case("T T2", table("T2", lon=15, lat=42, y=292), step=letkf(30, height=40))
    assert analysed() == ""
    assert_allclose(record().T2_increment[0, 2, 5], 1)
    assert_allclose(record().T_increment[0, :, 2, 5], [1, 0, 0, 0, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("half_width", "reached"), [({"pressure": 1000}, 1), ({"bottom_top": 1}, 3)]
)
def test_the_half_width_names_the_vertical_that_it_is_in(analysed, half_width, reached):
    write_members(wrf)
    write_case("T", table(lon=12, lat=42, height=600, y=4.4), step=letkf(30, **half_width))
    assert analysed() == ""
    increments = record().T_increment[0, :, 2, 2]
    assert_allclose(increments[2], 1)
    assert np.count_nonzero(increments > 1e-9) == reached


def test_a_case_that_counts_wrfs_levels_keeps_its_meaning(analysed):
    write_members(wrf)
    write_case("T", table(lon=12, lat=42, bottom_top=2, y=4.4), step=letkf(30, vertical=1))
    assert analysed() == ""
    assert np.count_nonzero(record().T_increment[0, :, 2, 2] > 1e-9) == 3


def test_a_level_of_unknown_meaning_is_asked_about(analysed):
    write_members(wrf)
    write_case("T", table(lon=12, lat=42, where=3))
    assert "Is where a height, a depth or a pressure?" in analysed()


def test_a_table_may_have_heights_in_some_rows_and_pressures_in_others(analysed):
    write_members(wrf)
    levels = {"height": [600, np.nan], "pressure [hPa]": [np.nan, 940]}
    write_case("T", table("potential_temperature", lon=12, lat=42, **levels))
    assert analysed() == ""
    assert_allclose(record().forecast, 302.4)


def test_an_ioda_file_needs_only_its_kinds(analysed):
    write_members(wrf)

    def group(**columns):
        return xr.Dataset({k: ("Location", x[0], {"units": x[1]}) for k, x in columns.items()})

    about = group(
        longitude=([12.0, 12], "degrees_east"),
        latitude=([42.0, 42], "degrees_north"),
        pressure=([94000, np.nan], "Pa"),
        height=([9999.0, 600], "m"),
        dateTime=([0, 60], "seconds since 2005-08-28T00:00:00Z"),
    )
    groups = {
        "MetaData": about,
        "ObsValue": group(
            airTemperature=([20.0, 21], "degC"), windEastward=([30.0, np.nan], "m s-1")
        ),
        "ObsError": group(airTemperature=([0.5, 2], "degC"), windEastward=([3.0, np.nan], "m s-1")),
    }
    xr.DataTree.from_dict(groups).to_netcdf("sondes.nc")
    keys = 'file = "sondes.nc"\nkinds = {{ airTemperature = "temperature", windEastward = "{}" }}'
    write_case("T", keys.format("eastward_wind"))
    assert analysed() == ""
    in_celsius = 302.4 * 0.94 ** (2 / 7) - 273.15
    assert_allclose(record().forecast, [in_celsius, in_celsius, 3 * np.cos(TURN) - 2])
    assert_allclose(record().observation_error, [0.5, 2, 3])
    write_case("T", keys.format("temperature"))
    assert "Observations in m s-1 cannot be of temperature, which is in K" in analysed()


def test_an_analysis_that_wrf_would_ignore_is_pointed_out(analysed):
    def moist(shift):
        theta = wrf(shift)["T"] + 301  # as after an analysis, which leaves T out of date
        return wrf(shift).assign(THM=theta * (1 + 0.016084) - 300, QVAPOR=0.01 + 0 * theta)

    write_members(moist)
    write_case("T", table("potential_temperature", lon=12, lat=42, height=600))
    assert "WRF goes on from THM, and not from T" in analysed()
    assert_allclose(record().forecast, 303.4, atol=1e-3)


def test_a_variable_that_a_derived_field_lacks_is_named(analysed):
    write_members(wrf)
    write_case("T", table("specific_humidity", lon=12, lat=42, height=600))
    assert "needs 'QVAPOR' for its specific_humidity" in analysed()


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_dataset_gets_the_analysis_of_its_files(analysed, is_lazy):
    write_members(wrf)
    seen = table("temperature", lon=[12.2, 14], lat=42.3, pressure=[9e4, 8e4], y=[295, 290])
    write_case("T", seen, step=letkf(200, height=500))
    assert analysed() == ""
    ensemble = xr.concat([wrf(shift) for shift in SHIFTS], "member")
    keys = {"value": "y", "position": ["lon", "lat", "pressure"], "error": Gaussian(1.0)}
    result = da.analyse(
        ensemble.chunk(west_east=3) if is_lazy else ensemble,
        read_observations("seen.csv", **keys),
        LETKF(localisation={"horizontal": 200, "height": 500}),
        variables="T",
        kinds={"y": "temperature"},
    )
    assert abs(result["T"] - ensemble["T"]).max() > 0.1
    assert_allclose(result["T"][0], xr.load_dataset("out/m0.nc")["T"])


def roms(shift, transform=2):
    """With two records, of which the first is the newer. The temperature falls by 1 K in 100 m."""
    s = (np.arange(8) - 7.5) / 8
    stretching = -(s**2)
    lon, lat = turned_grid(np.arange(6), np.arange(5))
    floor, surface, critical = 500 + 40.0 * np.arange(6) + 0 * lon, 2 * shift - 1, 20.0
    columns, levels = stretching[:, None, None], s[:, None, None]
    if transform == 1:
        at_rest = critical * (levels - columns) + columns * floor
        z = at_rest + surface * (1 + at_rest / floor)
    else:
        z = surface + (surface + floor) * (critical * levels + floor * columns) / (critical + floor)
    wet = np.ones(lon.shape)
    wet[:, 0] = 0
    rho, at_u, at_v = ("eta_rho", "xi_rho"), ("eta_u", "xi_u"), ("eta_v", "xi_v")
    lon_u, lat_u = turned_grid(np.arange(5) + 0.5, np.arange(5))

    def records(dimensions, values):
        return ("ocean_time", *dimensions), np.stack([values, values - 5])

    variables = {
        "lon_rho": (rho, lon),
        "lat_rho": (rho, lat),
        "lon_u": (at_u, lon_u),
        "lat_u": (at_u, lat_u),
        "mask_rho": (rho, wet),
        "h": (rho, floor),
        "hc": critical,
        "Vtransform": transform,
        "Cs_r": ("s_rho", stretching),
        "zeta": records(rho, surface + 0 * lon),
        "temp": records(("s_rho", *rho), (20 + 0.01 * z + shift) * wet),
        "salt": records(("s_rho", *rho), 35 + 0 * z + 0.01 * shift),
        "u": records(("s_rho", *at_u), 0.001 * (z[..., 1:] + z[..., :-1]) / 2 + shift),
        "v": records(("s_rho", *at_v), np.zeros((8, 4, 6))),
    }
    time = "ocean_time", [86400.0, 0], {"units": "seconds since 2004-01-01"}
    return xr.Dataset(variables, {"s_rho": s, "ocean_time": time})


@pytest.mark.parametrize("transform", [1, 2])
def test_roms_levels_follow_each_members_surface_and_its_newest_record_is_analysed(
    analysed, transform
):
    write_members(lambda shift: roms(shift, transform))
    (lon,), (lat,) = turned_grid(np.array([2, 0.7]), np.array([2]))
    tables = [
        table("temp", lon=lon, lat=lat, depth=250, y=[1, 2]),  # the second is beside the coast
        table("u", "u.csv", lon=lon[0], lat=lat[0], depth=250, y=3),
        table("eastward_current", "east.csv", lon=lon[0], lat=lat[0], z=-250, y=4),
        table("temperature", "ctd.csv", lon=lon[0], lat=lat[0], depth=250, y=5),
    ]
    write_case("temp u", *tables)
    assert analysed() == ""
    in_situ = gsw.pt_from_t(35.165, 17.5, 0, gsw.p_from_z(-250, 0))
    expected = [17.5, 17.5, -0.25, -0.25 * np.cos(TURN), in_situ]
    assert_allclose(record().forecast, expected, atol=2e-3)
    before, after = (xr.load_dataset(name).temp for name in ("m1.nc", "out/m1.nc"))
    assert_array_equal(after[1], before[1])
    assert_array_equal(after[0, ..., 0], 0)
    assert (after != before)[0, ..., 1:].all()


def test_a_dataset_of_roms_has_only_its_newest_record_and_its_sea_changed():
    ensemble = xr.concat(
        [roms(x) for x in SHIFTS],
        "member",
        data_vars=["temp", "zeta"],
        coords="minimal",
        compat="override",
    )
    (lon,), (lat,) = turned_grid(np.array([2]), np.array([2]))
    seen = da.Observations([0], [[19.5]], error=Gaussian(1.0), positions=[[lon[0], lat[0], 250]])
    result = da.analyse(ensemble, seen, LETKF(localisation="none"), variables="temp", format="roms")
    change = (result.temp - ensemble.temp).mean("member")
    assert_allclose(change[0, ..., 1:], 1, atol=0.02)
    assert_array_equal(change[0, ..., 0], 0)
    assert_array_equal(change[1], 0)


def test_a_part_of_a_roms_grid_with_crocos_names_has_its_currents_and_their_coast(analysed):
    def member(shift):
        part = roms(shift).isel(xi_rho=slice(5), xi_v=slice(5), eta_rho=slice(4), eta_u=slice(4))
        return part.rename(Cs_r="Cs_rho")

    write_members(member)
    (lon,), (lat,) = turned_grid(np.array([2, 0.6]), np.array([2]))
    east = table("eastward_current", lon=lon[0], lat=lat[0], depth=250, y=1)
    write_case("u", east, table("u", "u.csv", lon=lon, lat=lat, depth=250, y=[2, 3]))
    assert analysed() == ""
    assert_allclose(record().forecast, [-0.25 * np.cos(TURN), -0.25, np.nan], atol=1e-3)
    write_members(
        lambda shift: member(shift).assign(lon_u=lambda x: 0 * x.lon_u, lat_u=lambda x: 0 * x.lat_u)
    )
    write_case("u", east)
    assert "All cells of u lie at longitude 0 and latitude 0" in analysed()


def test_a_surface_reading_meets_the_top_level_however_low_the_sea_stands(analysed):
    write_members(lambda shift: roms(shift).assign(zeta=lambda x: x.zeta - 60))
    (lon,), (lat,) = turned_grid(np.array([2]), np.array([2]))
    write_case("temp", table(lon=lon, lat=lat, depth=0))
    assert analysed() == ""
    assert_allclose(record().forecast, np.mean([roms(x).temp[0, -1, 2, 2] for x in SHIFTS]))


def test_a_perfect_restart_of_roms_is_read_at_its_present_time_levels(analysed):
    def member(shift):
        usual = roms(shift)
        temp = xr.concat([usual.temp - 3, usual.temp], "two").transpose("ocean_time", ...)
        zeta = xr.concat([usual.zeta + 50, usual.zeta + 50, usual.zeta], "three")
        indices = {"nstp": ("ocean_time", [2, 1]), "kstp": ("ocean_time", [3, 1])}
        return usual.assign(temp=temp, zeta=zeta.transpose("ocean_time", ...), **indices)

    write_members(member)
    (lon,), (lat,) = turned_grid(np.array([2]), np.array([2]))
    write_case("temp", table(lon=lon, lat=lat, depth=250))
    assert analysed() == ""
    assert_allclose(record().forecast, 17.5)


def nemo(shift):
    """A restart file and its mesh. Every field is its own longitude, plus a tenth of the depth."""
    depths = np.array([5.0, 15, 40])[:, None, None]
    wet = np.ones((3, 5, 6), "i1")
    wet[2, :, :2] = 0
    cells = "time_counter", "nav_lev", "y", "x"
    restart = {
        "nav_lon": (("y", "x"), LON),
        "nav_lat": (("y", "x"), LAT),
        "tn": (cells, [(LON + depths / 10 + shift) * wet]),
        "un": (cells, [LON + 0.5 + depths / 10 + shift]),
        "vn": (cells, [0 * LON + 0 * depths]),
    }
    mesh = {
        "tmask": (("t", "z", "y", "x"), [wet]),
        "gdept_0": (("t", "z", "y", "x"), [depths + 0 * LON]),
    }
    for name, values in {"glamt": LON, "glamu": LON + 0.5, "gphit": LAT, "gphiu": LAT}.items():
        mesh[name] = ("t", "y", "x"), [values]
    return xr.Dataset(restart), xr.Dataset(mesh)


def write_pieces(data, name, halo):
    """As two by two processors write it. Their halos hold rubbish."""
    cuts = [(x, y) for y in ((0, 3), (3, 5)) for x in ((0, 3), (3, 6))]
    for number, ends in enumerate(cuts):
        wide = [slice(max(a - halo, 0), b + halo) for a, b in ends]
        is_own = xr.DataArray(np.zeros((5, 6), bool), dims=("y", "x"))
        is_own[slice(*ends[1]), slice(*ends[0])] = True
        piece = data.where(is_own, 77).transpose(..., "y", "x").isel(x=wide[0], y=wide[1])
        piece.attrs = {
            "DOMAIN_number_total": 4,
            "DOMAIN_size_global": [6, 5],
            "DOMAIN_position_first": [cut.start + 1 for cut in wide],
        }
        piece.to_netcdf(f"{name}_{number:04d}.nc")


def test_nemos_velocities_lie_half_a_cell_from_its_tracers(analysed):
    write_members(lambda shift: nemo(shift)[0])
    nemo(0)[1].to_netcdf("mesh_mask.nc")
    fields = "tn", "un", "eastward_current"
    tables = [table(x, f"{x}.csv", lon=12.2, lat=42, depth=10, y=k) for k, x in enumerate(fields)]
    write_case("tn un", *tables, prior='grid = "mesh_mask.nc"')
    assert analysed() == ""
    assert_allclose(record().forecast, 13.2, atol=1e-3)
    write_case("tn", table("temperature", lon=12, lat=42, depth=10), prior='grid = "mesh_mask.nc"')
    write_members(lambda shift: nemo(shift)[0].assign(sn=lambda x: 35 + 0 * x.tn))
    assert "whether tn is a conservative temperature" in analysed()
    assert analysed("--set", "prior.format={ name = 'nemo', conservative = true }") == ""
    assert_allclose(record().forecast, gsw.t_from_CT(35, 13, 10), atol=1e-3)


@pytest.mark.parametrize("halo", [0, 1])
def test_one_file_for_each_processor_gets_the_analysis_of_the_whole(analysed, halo):
    seen = table("tn", lon=[12.5, 11.7], lat=42.5, depth=[10, 40], y=[16, 17])
    write_members(lambda shift: nemo(shift)[0])
    nemo(0)[1].to_netcdf("mesh.nc")
    step = letkf(150, depth=20)
    write_case("tn un", seen, prior='grid = "mesh.nc"', step=step)
    assert analysed() == ""
    whole = xr.load_dataset("out/m2.nc")
    for number, shift in enumerate(SHIFTS):
        write_pieces(nemo(shift)[0], f"r{number}", halo)
    write_pieces(nemo(0)[1], "mesh", halo)
    write_case("tn un", seen, prior='grid = "mesh_*.nc"', file="r?_*.nc", step=step)
    assert analysed() == ""
    last = xr.load_dataset("out/r2_0003.nc")
    for name in ("tn", "un"):
        assert_allclose(last[name], whole[name][..., 3 - halo :, 3 - halo :])
    Path("r1_0002.nc").unlink()
    assert "only 2 that of r0_0002.nc" in analysed()
    Path("r0_0002.nc").unlink(), Path("r2_0002.nc").unlink()
    assert "is one of 4 processors' files, but 3 are there" in analysed()


def mom6(shift, faces=7):
    """The middle of its three layers of one density lies at 120, 200 and 280 m."""
    h = np.array([100, 200 + 160 * shift, 1000])[:, None, None] + 0 * LON
    h[..., 0] = 1e-10
    temp = np.array([20.0, 10, 4])[:, None, None] * (h > 1) + 0.01 * shift * (h > 1)
    cells = "Time", "Layer", "lath", "lonh"
    variables = {
        "Temp": (cells, [temp], {"units": "degC"}),
        "h": (cells, [h], {"units": "m"}),
        "u": (
            ("Time", "Layer", "lath", "lonq"),
            [np.arange(16.5 - faces, 16) + shift + np.zeros((3, 5, 1))],
        ),
        "v": (("Time", "Layer", "latq", "lonh"), np.zeros((1, 3, faces - 1, 6))),
    }
    axes = {
        "lonh": ("lonh", LON[0], EAST),
        "lonq": ("lonq", np.arange(16.5 - faces, 16), EAST),
        "lath": ("lath", LAT[:, 0], NORTH),
        "Layer": ("Layer", [1026.0, 1030, 1036], {"units": "kg m-3"}),
    }
    return xr.Dataset(variables, axes)


@pytest.mark.parametrize("faces", [6, 7])
def test_mom6s_layers_lie_where_each_members_thicknesses_put_them(analysed, faces):
    write_members(lambda shift: mom6(shift, faces))
    tables = [
        table("Temp", lon=[12, 10.6], lat=42, depth=120, y=[1, 2]),
        table("u", "u.csv", lon=13.2, lat=42, depth=100, y=3),
        table("eastward_current", "east.csv", lon=13.2, lat=42, depth=100, y=4),
    ]
    write_case("Temp u", *tables)
    assert analysed() == ""
    members = [np.interp(120, [50, middle], [20, 10]) for middle in (120, 200, 280)]
    assert_allclose(record().forecast, [np.mean(members)] * 2 + [13.2] * 2)
    assert_allclose(record().predicted_spread[0], np.std(members + 0.01 * SHIFTS, ddof=1))
    assert_array_equal(xr.load_dataset("out/m0.nc").Temp[..., 0], 0)


def test_mom6s_faces_lie_between_the_corners_of_its_geometry_file(analysed):
    write_members(mom6)
    corners = np.meshgrid(np.arange(9.5, 16) + 167, np.arange(39.5, 45))  # across the date line
    places = {"geolon": LON + 167, "geolat": LAT}
    grid = {name: (("lath", "lonh"), x) for name, x in places.items()}
    grid["geolonb"] = ("latq", "lonq"), (corners[0] + 180) % 360 - 180
    grid["geolatb"] = ("latq", "lonq"), corners[1]
    xr.Dataset(grid).to_netcdf("ocean_geometry.nc")
    write_case("u", table(lon=180.2, lat=42, depth=100), prior='grid = "ocean_geometry.nc"')
    assert analysed() == ""
    assert_allclose(record().forecast, 13.2, atol=1e-3)


def test_the_files_of_fmss_processors_are_joined(analysed):
    for number, shift in enumerate(SHIFTS):
        for first in (0, 3):
            piece = mom6(shift)[["Temp", "h"]].isel(lonh=slice(first, first + 3))
            piece.lonh.attrs["domain_decomposition"] = [1, 6, first + 1, first + 3]
            piece.assign_attrs(NumFilesInSet=2).to_netcdf(f"m{number}.res.nc.000{first // 3}")
    write_case("Temp", table(lon=12.5, lat=42, depth=50), file="m?.res.nc.*")
    assert analysed() == ""
    assert_allclose(record().forecast, 20)


def mpas(shift, **variables):
    mesh = {"lonCell": np.radians(LON.ravel()), "latCell": np.radians(LAT.ravel())}
    variables |= {name: ("nCells", values) for name, values in mesh.items()}
    return xr.Dataset(variables)


def test_mpas_air_has_its_pressure_from_the_gas_law(analysed):
    faces = np.add.outer(GROUND.ravel(), [0, 100, 500, 1500.0])
    pressure = 1e5 - 10 * (faces[:, 1:] + faces[:, :-1]) / 2
    cells = "Time", "nCells", "nVertLevels"

    def member(shift):
        theta = 300 + shift + 0 * pressure
        virtual = theta * (pressure / 1e5) ** (2 / 7) * (1 + 0.01 * 461.6 / 287)
        fields = {"theta": theta, "qv": 0.01 + 0 * theta, "rho": pressure / (287 * virtual)}
        zgrid = ("nCells", "nVertLevelsP1"), faces
        return mpas(shift, zgrid=zgrid, **{name: (cells, [x]) for name, x in fields.items()})

    write_members(member)
    levels = {"height": [500, np.nan], "pressure": [np.nan, 95000]}
    write_case("theta", table("temperature", lon=12, lat=42, **levels))
    assert analysed() == ""
    assert_allclose(record().forecast, 300 * 0.95 ** (2 / 7))


def test_mpas_sea_has_its_floor_and_its_depths(analysed):
    cells = "Time", "nCells", "nVertLevels"
    deepest = np.where(LON.ravel() < 12, 2, 3)
    thickness = np.where(np.arange(3) < deepest[:, None], [10.0, 20, 70], -1e34)

    def member(shift):
        temperature = np.where(thickness > 0, np.array([20, 18.5, 14]) + shift, 0.0)
        layers = {"layerThickness": (cells, [thickness]), "temperature": (cells, [temperature])}
        return mpas(shift, maxLevelCell=("nCells", deepest), **layers)

    write_members(member)
    write_case("temperature", table(lon=[11, 13], lat=42, depth=50))
    assert analysed() == ""
    assert record().observation_flag.values.tolist()[1] == 0
    assert_allclose(record().forecast, [np.nan, 15.5])


@pytest.mark.parametrize(
    ("name", "terms", "level", "expected"),
    [
        ("atmosphere_sigma_coordinate", "sigma: lev ps: ps ptop: top", {"pressure": 55000}, 0.5),
        (
            "atmosphere_hybrid_sigma_pressure_coordinate",
            "ap: ap b: lev ps: ps",
            {"pressure": 51000},
            0.5,
        ),
        (
            "atmosphere_hybrid_height_coordinate",
            "a: lev b: lev orog: ground",
            {"height": 100.5},
            0.5,
        ),
        ("ocean_sigma_coordinate", "sigma: down eta: rise depth: ground", {"depth": 49.25}, 0.25),
    ],
)
def test_cfs_formulas_place_the_levels_of_any_model(analysed, name, terms, level, expected):
    shares = np.array([0.1, 0.4, 0.9])

    def member(shift):
        variables = {
            "x": (("lev", "lat", "lon"), shares[:, None, None] + 0 * LON + shift),
            "ps": (("lat", "lon"), 1000 + 0 * LON, {"units": "hPa"}),
            "top": ((), 1e4, {"units": "Pa"}),
            "ap": ("lev", [1000.0] * 3, {"units": "Pa"}),
            "ground": (("lat", "lon"), GROUND, {"units": "m"}),
            "rise": (("lat", "lon"), 1 + 0 * LON, {"units": "m"}),
            "down": ("lev", -shares),
        }
        marks = {"standard_name": name, "formula_terms": terms}
        return xr.Dataset(
            variables, {"lon": LON[0], "lat": LAT[:, 0], "lev": ("lev", shares, marks)}
        )

    write_members(member)
    write_case("x", table(lon=12, lat=42, **level))
    assert analysed() == ""
    assert_allclose(record().forecast, expected)


@pytest.mark.parametrize(
    ("key", "values", "level"),
    [
        ('thickness = "v"', [10.0, 20, 70], {"depth": 12.5}),
        ('geopotential = "v"', 9.80665 * np.array([5, 20, 65]), {"height": 12.5}),
        ('pressure = "v [hPa]"', [1000.0, 900, 500], {"pressure": 95000}),
    ],
)
def test_keys_place_the_levels_of_a_model_without_a_format(analysed, key, values, level):
    def member(shift):
        cells = "k", "lat", "lon"
        fields = {"x": np.arange(3.0) + shift, "v": np.array(values)}
        variables = {name: (cells, x[:, None, None] + 0 * LON) for name, x in fields.items()}
        return xr.Dataset(variables, {"lon": LON[0], "lat": LAT[:, 0]})

    write_members(member)
    write_case("x", table(lon=12, lat=42, **level), prior=f"coordinates = {{ {key} }}")
    assert analysed() == ""
    assert_allclose(record().forecast, 0.5)


@pytest.mark.slow
def test_a_users_format_reaches_the_workers_and_its_faults_are_named(analysed):
    write_members(wrf)
    Path("mine.py").write_text(
        "from dafilter.formats import WRF\n\n"
        "class Mine(WRF):\n"
        "    derived = ('doubled', 'broken')\n"
        "    def doubled(self, member):\n"
        "        return 2 * member.T2\n"
        "    def broken(self, member):\n"
        "        return 1 / 0\n"
    )
    prior = 'format = "mine.py:Mine"'
    write_case("T", table("doubled", lon=12, lat=42, y=580), prior=prior)
    assert analysed("--workers", "2") == ""
    assert_allclose(record().forecast, 580)
    write_case("T", table("broken", lon=12, lat=42), prior=prior)
    assert "ZeroDivisionError: division by zero (mine.py, line 8) in its broken" in analysed()
