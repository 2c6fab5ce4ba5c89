"""What the CF conventions and DART promise of their files."""

import struct

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sample_files import obs_seq

import dafilter as da
from dafilter.observations import read_ensemble, read_forcing, read_observations

DAYS = {"units": "days since 2020-01-01", "standard_name": "time"}
EAST, NORTH = {"units": "degree_E"}, {"units": "degrees_north"}


@pytest.fixture
def write(tmp_path):
    """Each variable is (dimensions, type, stored values, attributes). NaN is never written."""

    def to_file(feature="", **variables):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.nc"
        with netCDF4.Dataset(path, "w") as file:
            file.featureType = feature
            for name, (dims, kind, values, attributes) in variables.items():
                values, attributes = np.asarray(values), dict(attributes)
                for dimension, size in zip(dims.split(), values.shape, strict=True):
                    if dimension not in file.dimensions:
                        file.createDimension(dimension, size)
                v = file.createVariable(
                    name, kind, dims.split(), fill_value=attributes.pop("_FillValue", None)
                )
                v.set_auto_maskandscale(False)
                v.setncatts(attributes)
                for index, value in np.ndenumerate(values):
                    if value == value:
                        v[index or ...] = value
        return path

    return to_file


def series(write, kind, values, **attributes):
    return write(
        time=("time", "f8", range(len(values)), DAYS), v=("time", kind, values, attributes)
    )


def usable(source, **keys):
    found = read_observations(source, **keys)
    return np.where(found.flags(), np.nan, found.values)


# type, attributes, and the stored number of each value
PACKINGS = [
    ("f8", {}, lambda x: x),
    ("f4", {"_FillValue": -5.0}, lambda x: x),
    ("i4", {}, lambda x: x),
    ("i2", {"scale_factor": 0.01, "add_offset": 50.0}, lambda x: (x - 50) * 100),
    ("i2", {"scale_factor": np.float32(-0.5), "_FillValue": 7}, lambda x: -2 * x),
    (
        "i1",
        {"scale_factor": 0.25, "_Unsigned": "true", "_FillValue": -1},
        lambda x: (4 * x + 128) % 256 - 128,
    ),
]
LAYOUTS = ["orthogonal", "transposed", "incomplete", "contiguous", "indexed"]


def station_file(write, layout, table, packing, rng):
    """`table` is (time, station), with NaN where a station did not report."""
    (kind, attributes, packed), (count, stations) = packing, table.shape
    rows, columns = np.nonzero(~np.isnan(table))
    if layout in ("orthogonal", "transposed"):
        dims, values = ("t s", table) if layout == "orthogonal" else ("s t", table.T)
        own = {"time": ("t", "f8", range(count), DAYS)}
    elif layout == "incomplete":
        order = np.argsort(np.isnan(table), axis=0, kind="stable")
        dims, values = "s obs", np.take_along_axis(table, order, 0).T
        own = {"time": (dims, "i4", np.where(np.isnan(values), np.nan, order.T), DAYS)}
    else:
        order = (
            np.argsort(columns, kind="stable")
            if layout == "contiguous"
            else rng.permutation(len(rows))
        )
        rows, columns, spare = rows[order], columns[order], [np.nan] * rng.integers(3)
        dims, values = "obs", np.r_[table[rows, columns], spare]
        link = ("s", "i4", np.bincount(columns, minlength=stations), {"sample_dimension": "obs"})
        if layout == "indexed":
            link = (
                "obs",
                "i2",
                np.r_[columns, spare],
                {"instance_dimension": "s", "_FillValue": -1},
            )
        own = {"time": ("obs", "f8", np.r_[rows, spare], DAYS), "link": link}
    names = np.array([f"s{k}" for k in range(stations)])
    labels = ("s", str, names.astype(object))
    if rng.random() < 0.5:
        labels = ("s length", "S1", names.astype("S4").view("S1").reshape(-1, 4))
    return write(
        "timeSeries",
        name=(*labels, {"cf_role": "timeseries_id"}),
        x=("s", "f4", 10 + np.arange(stations), EAST),
        y=("s", "f4", -np.arange(stations), NORTH),
        v=(dims, kind, packed(values), attributes | {"coordinates": "time y x name"}),
        **own,
    )


@pytest.mark.parametrize("packing", range(len(PACKINGS)))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_random_series_come_back_from_every_layout_and_packing(write, layout, packing):
    rng = np.random.default_rng([packing, LAYOUTS.index(layout)])
    table = rng.integers(1, 60, (rng.integers(3, 8), rng.integers(2, 6))).astype(float)
    table[:, 1:][rng.random(table[:, 1:].shape) < 0.4] = np.nan
    path = station_file(write, layout, table, PACKINGS[packing], rng)
    chosen = [*rng.permutation(np.arange(1, table.shape[1]))[:2], 0]
    assert_allclose(usable(path), table)
    keys = {"select": {"name": [f"s{k}" for k in chosen]}, "start": "2020-01-02"}
    assert_allclose(usable(path, **keys), table[1:, chosen])
    found = read_observations(path, **keys)
    assert (found.names, str(found.dates[0])[:10]) == (keys["select"]["name"], "2020-01-02")
    assert found.positions.tolist() == [[10 + k, -k] for k in chosen]
    if layout in ("orthogonal", "transposed"):  # xarray cannot decode times that were never written
        with xr.open_dataset(path) as opened:
            assert_allclose(usable(opened, **keys), table[1:, chosen])


def test_profiles_at_stations_in_both_layouts(write):
    stations = {"name": ("s", str, np.array(["a", "b"], object), {"cf_role": "timeseries_id"})}
    gap, down, listed = np.nan, {"positive": "down"}, {"coordinates": "time depth"}
    ragged = write(
        "timeSeriesProfile",
        **stations,
        time=("p", "f8", [0, 0, 1], DAYS),
        of=("p", "i4", [1, 0, 1], {"instance_dimension": "s"}),
        count=("p", "i4", [2, 1, 1], {"sample_dimension": "obs"}),
        depth=("obs", "f4", [5, 10, 5, 10], down),
        v=("obs", "f4", [1, 2, 3, 4], listed),
    )
    padded = write(
        "timeSeriesProfile",
        **stations,
        time=("s p", "f8", [[0, gap], [0, 1]], DAYS),
        depth=("s p z", "f4", [[[5, gap], [gap, gap]], [[5, 10], [10, gap]]], down),
        v=(
            "s p z",
            "f4",
            [[[3, gap], [gap, gap]], [[1, 2], [4, gap]]],
            listed | {"_FillValue": -9.0},
        ),
    )
    for path in ragged, padded:
        assert read_observations(path).names == ["a depth=5", "b depth=5", "b depth=10"]
        assert_array_equal(usable(path), [[3, 1, 2], [gap, gap, 4]])
        assert_array_equal(usable(path, select={"name": "b", "depth": 10})[:, -1], [2, 4])


def test_points_are_told_apart_but_a_swinging_buoy_is_one_sensor(write):
    def places(feature, times):
        coordinates = {
            "lon": ("obs", "f4", [1, 2, 1], EAST),
            "lat": ("obs", "f4", [5, 6, 5], NORTH),
        }
        return write(
            feature, time=("obs", "f8", times, DAYS), v=("obs", "f4", [7, 8, 9], {}), **coordinates
        )

    for path in places("point", [0, 1, 2]), places("", [0, 0, 1]):
        assert read_observations(path).positions.tolist() == [[1, 5], [2, 6]]
        assert_array_equal(usable(path, select={"lon": 1}), [[7], [9]])
    assert_array_equal(usable(places("timeSeries", [0, 1, 2])), [[7], [8], [9]])


def test_the_coordinates_attribute_decides_the_positions(write):
    path = write(
        time=("time", "f8", [0], DAYS),
        lon=("s", "f4", [9, 9], EAST),
        lat=("s", "f4", [9, 9], NORTH),
        X=("s", "i2", [10, 20], EAST | {"scale_factor": 0.5}),
        Y=("s", "f4", [3, 4], NORTH),
        v=("time s", "f4", [[1, 2]], {"coordinates": "Y X"}),
    )
    assert read_observations(path).positions.tolist() == [[5, 3], [10, 4]]


@pytest.mark.parametrize(
    ("kind", "stored", "attributes", "expected"),
    [
        ("f4", [0.1, 0.11, -1], {"valid_range": [0.0, 0.1]}, [0.1, None, None]),
        ("f8", [100, 100.4], {"valid_max": np.int32(100)}, [100, None]),
        ("f4", [5, 50], {"scale_factor": 10.0, "valid_max": np.float32(10)}, [50, None]),
        ("i2", [5, 50], {"scale_factor": -1.0, "valid_range": np.int16([0, 10])}, [-5, None]),
        ("i2", [5, 50], {"scale_factor": 0.1, "valid_range": [0.0, 1.0]}, [0.5, None]),
        ("i1", [-56, -2], {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [200, None]),
        ("i2", [1, 2, 3], {"missing_value": np.int16([2, 3])}, [1, None, None]),
        ("u2", [1, np.nan], {}, [1, None]),
        ("i1", [1, -127], {}, [1, -127]),
    ],
)
def test_missing_data(write, kind, stored, attributes, expected):
    path, expected = series(write, kind, stored, **attributes), np.array(expected, float)
    assert_allclose(usable(path)[:, 0], expected, rtol=1e-6)
    if "missing_value" not in attributes:
        with xr.open_dataset(path) as opened:
            assert_allclose(usable(opened)[:, 0], expected, rtol=1e-6)


def test_forcing_and_priors_have_gaps_too(write):
    with pytest.raises(da.InputError, match="has no value"):
        read_forcing(series(write, "i2", [1, np.nan, 3], scale_factor=0.1)).at(1.0)
    for kind in "f4", "i2":
        path = write(v=("member x", kind, [[1], [3], [np.nan]], {"scale_factor": 2.0}))
        with pytest.raises(da.InputError, match="first in member 2"):
            read_ensemble(path)
        assert read_ensemble(path, members=2).members.tolist() == [[2], [6]]


@pytest.mark.parametrize(
    ("flags", "attributes"),
    [
        (
            [1, 4, 2],
            {"flag_values": np.int8([1, 2, 4]), "flag_meanings": "good not_evaluated fail"},
        ),
        ([0, 3, 1], {"flag_masks": np.int8([1, 2]), "flag_meanings": "passed_test sensor_failure"}),
    ],
)
def test_quality_flags(write, flags, attributes):
    path = write(
        time=("time", "f8", [0, 1, 2], DAYS),
        v=("time s", "f4", [[1], [50], [3]], {"ancillary_variables": "qc"}),
        qc=("time s", "i1", np.c_[flags], attributes),
    )
    with pytest.warns(da.DafilterWarning, match="1 value.* bad or suspect by qc"):
        assert_array_equal(usable(path)[:, 0], [1, np.nan, 3])
    assert_array_equal(usable(path, select={"qc": flags[:2]})[:, 0], [1, 50, np.nan])


def test_odd_variables_do_not_matter(write):
    path = write(
        time=("time", "f8", [0, 1], DAYS),
        v=("time", "f4", [1, 2], {}),
        code=("casts", "i2", [1, 2], {"scale_factor": "none", "units": "months since 2000-01-01"}),
        casts=("", "i2", 2, {}),
        covariance=("casts casts", "f4", np.eye(2), {}),
    )
    assert usable(path, columns="v").tolist() == [[1], [2]]


def test_sizes_are_checked_first_and_a_part_of_a_huge_file_can_be_read(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "huge.nc", "w") as file:
        file.createDimension("time", 10**5), file.createDimension("member", 10**10)
        file.createDimension("x", 10**5)
        file.createVariable("time", "f8", ["time"])[:] = np.arange(10**5)
        file.createVariable("member", "f8", ["member"], chunksizes=[100])
        file.createVariable("prior", "f4", ["member"], chunksizes=[100])[:2] = [1, 2]
        file.createVariable("v", "f4", ["time", "x"], chunksizes=[1, 100], fill_value=-1)[7, 0] = 3
    with pytest.raises(da.InputError, match="limit is 200,000,000"):
        read_observations(path, columns="v")
    assert read_observations(path, columns="v", start=7, end=7).values[0, 0] == 3
    with pytest.raises(da.InputError, match="fewer `members`"):
        read_ensemble(path)
    assert read_ensemble(path, members=2).mean == 1.5


def test_the_real_argo_profile(shared):
    found = read_observations(path := shared / "data/netcdf/R13857_004.nc", columns="TEMP")
    with netCDF4.Dataset(path) as raw:
        assert_array_equal(found.values[0], raw["TEMP"][0])
        assert_array_equal(found.positions[0], [raw["LONGITUDE"][0], raw["LATITUDE"][0]])


@pytest.fixture
def dart(tmp_path):
    def read(*records, change=lambda text: text, **keys):
        (tmp_path / "obs_seq").write_text(change(obs_seq(*records)))
        return read_observations(tmp_path / "obs_seq", **keys)

    return read


@pytest.mark.parametrize(
    "place", ["loc3d\n1 0.5 850 2", "loc3Dxyz\n5 6 7", "loc2s\n1 0.5", "loc1d\n0.5"]
)
def test_state_elements_bring_their_operator_wherever_they_lie(dart, place):
    found = dart((30.0, place, -3, "0 1"), (10.0, place, -1, "0 1"))
    assert found.operator(np.array([[10.0, 20, 30]])).tolist() == found.values.tolist()
    with pytest.raises(da.InputError, match="other kinds beside"):
        dart((30.0, place, -3, "0 1"), (1.0, place, 5, "0 1")).operator(np.ones((1, 3)))


def test_cartesian_places_and_fortrans_numbers(dart):
    forms = {"0.1-100": 1e-101, "-2.5D+01": -25, "1.5+101": 1.5e101, "3.q0": 3}
    records = [(form, "loc3Dxyz\n2*500.0, 40.0", 5, f"0, {day}") for day, form in enumerate(forms)]
    found = dart(*records, change=lambda text: text.replace("-1 -1 -1", "3*-1"))
    assert_allclose(found.values[:, 0], list(forms.values()))
    assert found.positions.tolist() == [[500, 500, 40]]


def test_darts_quality_check_applies_to_any_copy(dart):
    keys = {"change": lambda text: text.replace("\n0.0\n", "\n4.0\n"), "value": "observation"}
    with pytest.warns(da.DafilterWarning, match="quality value above 3"):
        assert dart((1.0, "loc1d\n0", -1, "0 1"), **keys).flags().tolist() == [[2]]
    assert dart((1.0, "loc1d\n0", -1, "0 1"), select={"QC": [0, 4]}, **keys).values[0, 0] == 1


def test_a_binary_obs_seq_is_named(tmp_path):
    (tmp_path / "binary").write_bytes(
        struct.pack("<i12si", 12, b"obs_sequence", 12) + b"\0\xd8" * 9
    )
    with pytest.raises(da.InputError, match=r"binary.*ASCII.*obs_sequence_tool"):
        read_observations(tmp_path / "binary")
