"""What Argo, GHRSST, IODA and DART define for their files, beyond what CF's attributes say."""

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sample_files import obs_seq

import dafilter as da
from dafilter.filters import ETKF
from dafilter.observations import Gaussian, read_forcing, read_observations

GAP = np.nan
PROFILES, LEVELS = ("N_PROF",), ("N_PROF", "N_LEVELS")
DAYS = {"units": "days since 2020-01-01"}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def used(source, **keys):
    """The values in use, each with its position; and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seen = read_observations(source, **keys)
    rows, columns = np.nonzero(seen.flags() == 0)
    sensors = columns if seen.sensors is None else seen.sensors[rows, columns]
    places = [None] * len(rows) if seen.positions is None else seen.positions[sensors].tolist()
    told = " ".join(str(w.message) for w in caught if w.category is da.DafilterWarning)
    return dict(zip(seen.values[rows, columns].tolist(), places, strict=True)), told


def characters(dims, *texts):
    codes = np.array([list(text) for text in texts], "S1")
    return dims, codes[0] if len(dims) == 1 else codes, {"_FillValue": b" "}


def argo(modes="RAD", **flags):
    """Three profiles of one level. Adjusting adds 10 to the salinity and 1 to the pressure."""
    pressure = {"units": "decibar", "axis": "Z"}
    only_adjusted = np.c_[[GAP, 1, 1]]
    floats = xr.Dataset(
        {
            "JULD": (PROFILES, [0.0, 1, 2], DAYS | {"axis": "T"}),
            "LONGITUDE": (PROFILES, [1.0, 2, 3], EAST),
            "LATITUDE": (PROFILES, [4.0, 5, 6], NORTH),
            "DATA_MODE": characters(PROFILES, modes),
            "PRES_ADJUSTED": (LEVELS, only_adjusted * np.c_[[11.0, 21, 31]], pressure),
            "PRES": (LEVELS, np.c_[[10.0, 20, 30]], pressure),
            "PSAL": (LEVELS, np.c_[[21.0, 22, 23]]),
            "PSAL_ADJUSTED": (LEVELS, only_adjusted * np.c_[[31.0, 32, 33]]),
        }
    )
    for name in "JULD_QC", "POSITION_QC":
        floats[name] = characters(PROFILES, flags.get(name, "111"))
    for name in "PRES_QC", "PSAL_QC":
        floats[name] = characters(LEVELS, *flags.get(name, "111"))
    for name in "PRES_ADJUSTED_QC", "PSAL_ADJUSTED_QC":
        floats[name] = characters(LEVELS, *flags.get(name, " 11"))
    return floats


def routes(data, path):
    """In memory, as a file, and as xarray opens that file."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in data.sizes.items():
            file.createDimension(name, size)
        for name, v in data.variables.items():
            attributes = dict(v.attrs)
            fill = attributes.pop("_FillValue", None)
            stored = file.createVariable(name, v.dtype, v.dims, fill_value=fill)
            stored[:] = v.values
            stored.setncatts(attributes)
        file.setncatts(data.attrs)
    return data, path, xr.load_dataset(path)


def test_argos_data_mode_chooses_the_values_and_their_pressures(tmp_path):
    best = {21: [1, 4, 10], 32: [2, 5, 21], 33: [3, 6, 31]}
    for source in routes(argo(), tmp_path / "argo.nc"):
        found, told = used(source, columns="PSAL", position="auto")
        assert found == best
        assert "2 value(s) of PSAL have the data mode A or D" in told
        every_mode = {"DATA_MODE": ["R", "A", "D"]}
        assert used(source, columns="PSAL", position="auto", select=every_mode) == (best, "")
        found, told = used(source, columns="PSAL_ADJUSTED", position="auto")
        assert found == {32: [2, 5, 21], 33: [3, 6, 31]}
        assert "1 value(s) of PSAL have no PSAL_ADJUSTED" in told


def test_a_biogeochemical_float_has_a_mode_for_each_quantity(tmp_path):
    floats = argo("DDD")
    names = np.array([["PRES", "PSAL"], ["PSAL", "PRES"], ["PRES", "PSAL"]], "S4")
    floats["STATION_PARAMETERS"] = ("N_PROF", "N_PARAM", "STRING4"), names[..., None].view("S1")
    floats["PARAMETER_DATA_MODE"] = characters(("N_PROF", "N_PARAM"), "RR", "AR", "DR")
    for source in routes(floats, tmp_path / "argo.nc"):
        found, _ = used(source, columns="PSAL", position="auto")
        assert found == {21: [1, 4, 10], 32: [2, 5, 20], 23: [3, 6, 31]}


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ({"POSITION_QC": "481"}, [32, 33]),
        ({"JULD_QC": "135"}, [21, 33]),
        ({"PRES_QC": "444"}, [32, 33]),
        ({"PRES_ADJUSTED_QC": " 14"}, [21, 32]),
        ({"PSAL_QC": "141", "PSAL_ADJUSTED_QC": " 14"}, [21, 32]),
    ],
)
def test_argos_flags_of_place_time_and_pressure(tmp_path, flags, kept):
    for source in routes(argo(**flags), tmp_path / "argo.nc"):
        found, told = used(source, columns="PSAL")
        assert sorted(found) == kept
        assert "1 value(s) of PSAL are bad or suspect" in told
        select = {next(iter(flags)).replace("_ADJUSTED", ""): [1, 2, 3, 4, 5, 8]}
        assert sorted(used(source, columns="PSAL", select=select)[0]) == [21, 32, 33]


def swath(**variables):
    dims = ("time", "nj", "ni")
    places = {
        "time": ("time", [0.0], DAYS),
        "lon": (dims[1:], [[0.2, 0.4], [0.3, 0.5]], EAST),
        "lat": (dims[1:], [[0.2, 0.3], [0.6, 0.7]], NORTH),
    }
    pixels = {k: (dims, np.reshape(x, (1, 2, 2)), marks) for k, (x, marks) in variables.items()}
    return xr.Dataset(pixels, places)


def test_ghrssts_quality_level_applies_to_the_temperature_alone(tmp_path):
    data = swath(
        sea_surface_temperature=([280.0, 281, 282, 283], {}),
        wind_speed=([1.0, 2, 3, 4], {}),
        quality_level=(np.int8([0, 1, 2, 5]), {}),
    ).assign_attrs(gds_version_id="2.0")
    for source in routes(data, tmp_path / "l2p.nc"):
        found, told = used(source, columns="sea_surface_temperature")
        assert sorted(found) == [282, 283]
        assert "worst_quality are kept" in told
        best = {"columns": "sea_surface_temperature", "select": {"quality_level": [4, 5]}}
        assert used(source, **best) == ({283: [0.5, 0.7]}, "")
        assert len(used(source, columns="wind_speed")[0]) == 4
    assert not data.quality_level.attrs


def test_a_flag_that_nothing_links_is_pointed_out():
    marks = {"flag_masks": np.int8([1, -128]), "flag_meanings": "day retrieval_failed"}
    data = swath(moisture=([1.0, 2, 3, 4], {}), qual_flag=(np.uint8([0, 1, 129, 0]), marks))
    found, told = used(data, columns="moisture")
    assert len(found) == 4
    assert "qual_flag marks 1 value(s) as bad" in told
    assert used(data, columns="moisture", select={"qual_flag": [0, 1]})[1] == ""


def test_a_coordinates_flag_condemns_the_values_that_it_places():
    marks = {"flag_values": [1, 4], "flag_meanings": "good bad"}
    data = swath(sst=([1.0, 2, 3, 4], {}), located=([1, 4, 1, 1], marks))
    data.lat.attrs["ancillary_variables"] = "located"
    assert sorted(used(data, columns="sst")[0]) == [1, 3, 4]


def three_members(field, dims, **axes):
    members = np.array([-1.0, 0, 1]).reshape(-1, *[1] * np.ndim(field)) + field
    axes = {"lat": [0.0, 1], "lon": [0.0, 1], **axes}
    return xr.Dataset({"sst": (("member", *dims, "lat", "lon"), members)}, axes)


@pytest.mark.parametrize("blank", [GAP, -999.0])
@pytest.mark.parametrize("keys", [{}, {"thin": [0.01, 0.01]}])
def test_pixels_without_a_place_do_not_stop_an_analysis(blank, keys):
    data = swath(sst=([GAP, 2.0, 2, 2], {}))
    data.lon[0, 0] = data.lat[0, 0] = blank
    seen = read_observations(data, error=Gaussian(3.0), position="auto", **keys)
    analysis = da.analyse(three_members(np.zeros((2, 2)), ()), seen, ETKF())
    assert_allclose(analysis.sst.mean("member"), 1)  # the data weigh as much as the prior


def test_a_value_without_a_place_is_left_out_with_a_warning():
    data = swath(sst=([50.0, 2, 2, 2], {}))
    data.lon[0, 0] = GAP
    with pytest.warns(da.DafilterWarning, match="1 value.* lack lon, lat"):
        seen = read_observations(data, error=Gaussian(3.0), position="auto")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        analysis = da.analyse(three_members(np.zeros((2, 2)), ()), seen, ETKF())
    assert_allclose(analysis.sst.mean("member"), 1)


def forecast_of(ensemble, seen, tmp_path):
    da.analyse(ensemble, seen, ETKF(), record=tmp_path / "record.nc")
    record = xr.load_dataset(tmp_path / "record.nc")
    return (record.observation - record.innovation).values.ravel()


COLUMN = np.array([10.0, 20, 40])[:, None, None] + np.zeros((2, 2))


@pytest.mark.parametrize(
    "axes", [{}, {"lev": [1, 2, 3]}, {"lev": ("lev", [850.0, 500, 200], {"units": "hPa"})}]
)
def test_darts_model_levels_count_from_one(tmp_path, axes):
    records = [(1.0, f"loc3d\n0.01 0.01 {level} 1", 5, "0 150000") for level in (1, 2.5, 3)]
    (tmp_path / "obs_seq").write_text(obs_seq(*records))
    seen = read_observations(tmp_path / "obs_seq", position="auto")
    assert_allclose(
        forecast_of(three_members(COLUMN, ["lev"], **axes), seen, tmp_path), [10, 30, 40]
    )


def test_units_of_pressure_make_a_coordinate_vertical(tmp_path):
    ensemble = three_members(COLUMN, ["iso"], iso=("iso", [850.0, 500, 200], {"units": "hPa"}))
    ensemble.coords["ps"] = ("lat", "lon"), np.full((2, 2), 1e5), {"units": "Pa"}
    place = {"lon": ("n", [0.5]), "lat": ("n", [0.5]), "p": ("n", [35000.0], {"units": "Pa"})}
    sonde = xr.Dataset({"sst": ("n", [0.0])}, place)
    seen = read_observations(sonde, error=Gaussian(1.0), position="auto")
    assert_allclose(forecast_of(ensemble, seen, tmp_path), [30])


def with_groups(path, **groups):
    """Each group defines its own dimensions, as xarray writes them."""
    xr.Dataset().to_netcdf(path)
    for name, variables in groups.items():
        xr.Dataset(variables).to_netcdf(path, mode="a", group=name.replace("_", "/"))
    return path


def test_an_ioda_file_has_its_times_places_and_errors_in_other_groups(tmp_path):
    path = with_groups(
        tmp_path / "ioda.nc",
        MetaData={
            "dateTime": ("Location", [0, 0], DAYS),
            "longitude": ("Location", [1.0, 2]),
            "latitude": ("Location", [3.0, 4]),
        },
        ObsValue={"airTemperature": ("Location", [280.0, 281])},
        ObsError={"airTemperature": ("Location", [2.0, 3])},
        PreQC={"airTemperature": ("Location", [0, 9])},
    )
    keys = {"columns": "/ObsValue/airTemperature", "error_sd": "ObsError/airTemperature"}
    with xr.open_datatree(path) as tree:
        for source in path, tree:
            found, told = used(source, position="auto", **keys)
            assert found == {280: [1, 3]}
            assert "bad or suspect by PreQC/airTemperature" in told
    checked = read_observations(path, select={"PreQC/airTemperature": [0, 1]}, **keys)
    assert (checked.values.tolist(), checked.variances.tolist()) == ([[280]], [[4]])
    for asked in ({}, {"columns": "airTemperature"}):
        unaided = read_observations(path, select={"PreQC/airTemperature": [0]}, **asked)
        assert (unaided.values.tolist(), unaided.variances.tolist()) == ([[280]], [[4]])
    with pytest.warns(da.DafilterWarning, match="bad or suspect"):
        assert read_observations(path, error=Gaussian(1.0)).variances is None


def test_namesakes_in_groups_must_be_told_apart(tmp_path):
    rain = {"time": ("time", [0, 1], DAYS), "rain": ("time", [1.0, 2])}
    path = with_groups(tmp_path / "sites.nc", north=rain, south=rain)
    with pytest.raises(da.InputError, match=r"groups.*north/rain"):
        read_observations(path)
    with pytest.raises(da.InputError, match="Several groups have"):
        read_observations(path, columns="rain")


def test_each_group_has_its_own_times_and_flags(tmp_path):
    marks = {"flag_values": [0, 1], "flag_meanings": "good bad"}
    path = with_groups(
        tmp_path / "sites.nc",
        north={"time": ("time", [0, 1], DAYS), "rain": ("time", [1.0, 2])},
        south={"time": ("time", [1, 2, 3], DAYS), "check": ("time", [0, 1, 0], marks)},
        south_raw={"rain": ("time", [3.0, 4, 5], {"ancillary_variables": "../check"})},
    )
    with pytest.warns(da.DafilterWarning, match="bad or suspect by check"):
        seen = read_observations(path, columns=["south/raw/rain", "north/rain"])
    assert seen.names == ["south/raw/rain", "north/rain"]
    assert_array_equal(seen.values, [[GAP, 1], [3, 2], [np.inf, GAP], [5, GAP]])
    assert read_forcing(path, {"rain": "north/rain"}).at(0.5) == {"rain": 1.5}
