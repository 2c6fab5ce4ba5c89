"""Members of several files and records, and what is written beside the analysis."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from file_cases import LAT, LON, SHIFTS, letkf, obs_seq, record, table, write_case, write_members
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter._offline.record import learned_in
from dafilter.filters import ETKF
from dafilter.observations import Gaussian, Interpolate, read_observations

AXES = {"lon": LON[0], "lat": LAT[:, 0]}
MAP = "lat", "lon"
HOURS = "time", [0.0, 6, 12], {"units": "hours since 2024-03-01"}


def flat(shift, **attributes):
    return xr.Dataset({"temp": (MAP, LON + shift, attributes)}, AXES)


def warming(shift, time=HOURS):
    """By 6 K in the first six hours, and by 18 K in the next six."""
    rise = np.array([0.0, 6, 24])[:, None, None]
    return xr.Dataset({"temp": (("time", *MAP), LON + rise + shift)}, AXES | {"time": time})


def at(*hours):
    return np.datetime64("2024-03-01T00") + np.array(hours, "timedelta64[h]")


@pytest.mark.parametrize("select", ["", "select = { time = -1 }"])
def test_each_observation_meets_the_members_at_its_own_time(analysed, select):
    write_members(warming)
    write_case("temp", table(time="date", date=at(2, 9, 14, 16), lon=12, lat=42), prior=select)
    assert analysed() == ""
    assert_allclose(record().forecast, [14, 27, 36, np.nan])
    assert_array_equal(record().observation_time, at(2, 9, 14, 16))
    assert record().observation_flag[-1] == 7
    change = (xr.load_dataset("out/m1.nc") - xr.load_dataset("m1.nc")).temp[:, 2, 2]
    assert_allclose(change, np.array([not select, not select, 1]) * (3 - 77) / 4)


def test_a_station_that_reports_twice_has_two_predictions(analysed):
    write_members(lambda shift: warming(shift, [0.0, 6, 12]))
    seen = table(lon=12, lat=42)
    Path("seen.csv").write_text("time,name,lon,lat,y\n3,a,12,42,1\n12,a,12,42,2\n12,b,13,42,3\n")
    write_case("temp", seen + 'sensor = "name"', prior="select = { time = 1 }")
    assert analysed() == ""
    assert_allclose(record().forecast, [15, 36, 37])


@pytest.mark.parametrize(("statistic", "expected"), [("mean", 23.5), ("sum", 23.5 * 9)])
def test_a_span_is_honoured_or_refused(analysed, statistic, expected):
    write_members(warming)
    keys = f'time_unit = "hours"\nspan = 9\nstatistic = "{statistic}"'
    write_case("temp", table(time="date", date=at(12), lon=12, lat=42) + keys)
    assert analysed() == ""
    assert_allclose(record().forecast, expected)  # (3 × 16.5 + 6 × 27) / 9
    write_case("temp", table(time="date", date=at(6), lon=12, lat=42) + keys)
    assert "but the members' records only from 2024-03-01 UTC" in analysed()
    write_members(flat)
    assert "error" in analysed()


def test_times_that_cannot_be_compared_are_pointed_out(analysed):
    write_members(warming)
    newest = "select = { time = -1 }"
    write_case("temp", table(time="day", day=[1, 2], lon=12, lat=42), prior=newest)
    assert "day cannot be compared with the members' time" in analysed()
    write_case("temp", table(time="date", date=at(900), lon=12, lat=42), prior=newest)
    assert "No observation lies between the members' records" in analysed()
    assert_allclose(record().forecast, 36)
    write_case("temp", table(lon=12, lat=42))
    assert "`select` one in [prior]" in analysed()
    warming(0).isel(time=[1, 0, 2]).to_netcdf("m1.nc")
    write_case("temp", table(time="date", date=at(3), lon=12, lat=42), prior=newest)
    assert "m1.nc has records of other times than m0.nc" in analysed()


def ice(shift):
    shares = np.array([0.1, 0.5, 0.3])[:, None, None] + 0.02 * shift + 0 * LON
    return xr.Dataset({"cover": (("kind", *MAP), shares.astype("f4"))}, AXES)


def test_ocean_and_ice_are_one_member_and_the_ices_total_is_kept(analysed):
    write_members(flat, "ocean_{}.nc")
    write_members(ice, "ice_{}.nc")
    tables = (
        table("temp", lon=12, lat=42, y=18),
        table("cover_total", "ice.csv", lon=12, lat=42, y=1),
    )
    totals = "totals = { cover = { kind = 1.0 } }"
    files = ["ocean_?.nc", "ice_?.nc"]
    write_case("temp cover", *tables, prior=totals, file=files, step=letkf(50))
    assert analysed() == ""
    assert_allclose(record().forecast, [0.9, 12], rtol=1e-6)
    cover = np.array([xr.load_dataset(f"out/ice_{k}.nc").cover for k in range(3)])
    assert_allclose(cover.sum(axis=1)[:, 2, 2], 1, rtol=1e-6)
    assert cover.sum(axis=1, dtype=float).max() <= 1
    assert_allclose(record().cover_mean, cover.mean(axis=0), rtol=1e-6)
    assert_array_equal(cover[0, :, 0, 0], ice(-1).cover[:, 0, 0])
    assert_allclose(xr.load_dataset("out/ocean_1.nc").temp[2, 2], 15, atol=0.01)
    Path("ice_2.nc").unlink()
    assert "3 members like ocean_0.nc, but 2 like ice_0.nc" in analysed()


@pytest.mark.parametrize("step", ['"etkf"', letkf(500)])
@pytest.mark.parametrize("fill", [1e36, -999.0])
def test_cells_that_only_some_members_have_are_left_alone(analysed, fill, step):
    def member(shift):
        data = flat(shift, _FillValue=fill)
        data.temp[0, :2] = fill if shift > 0 else 7 + shift
        return data

    write_members(member)
    write_case("temp", table(lon=12, lat=42, y=14), step=step)
    assert "Only some members have 2 cell(s) of temp" in analysed()
    for name in ("m0.nc", "m2.nc"):
        before, after = (xr.load_dataset(x, decode_cf=False).temp for x in (name, f"out/{name}"))
        assert_array_equal(after[0, :2], before[0, :2])
    assert_allclose(record().temp_increment[2, 2], 1)

    ensemble = xr.concat([xr.load_dataset(f"m{k}.nc") for k in range(3)], "member")
    seen = da.Observations([0], [[14.0]], error=Gaussian(1.0), positions=[[12, 42]])
    with pytest.warns(da.DafilterWarning, match="Only some members"):
        assert_array_equal(da.analyse(ensemble, seen, ETKF()).temp[:, 0, 0], [6, 7, np.nan])

    with netCDF4.Dataset("m1.nc", "a") as file:
        file["temp"][3, 3] = np.nan  # which is no fill value, and so may be a run that has failed
    assert "m1.nc: temp is missing or invalid at (3, 3)" in analysed()


def test_increments_are_what_was_added_to_each_file(analysed):
    packing = {"temp": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}}
    write_members(
        lambda x: warming(x).where(lambda d: d.lon > 10).transpose("time", ...), encoding=packing
    )
    more = "[output]\nincrements = true"
    write_case("temp", table(lon=12, lat=42, y=38), prior="select = { time = 2 }", more=more)
    for _ in range(2):  # they count as ours, and so are replaced
        assert analysed() == ""
    for name in ("m0.nc", "m2.nc"):
        change = (xr.load_dataset(f"out/{name}") - xr.load_dataset(name)).temp[2:]
        increments = xr.load_dataset(f"out/increments/{name}").temp
        assert_allclose(increments, change.fillna(0), atol=1e-12)
        assert_array_equal(increments.time, at(12))
    assert_allclose(increments[0, 2, 2], 1 + 0.5**0.5 - 1, atol=0.005)


@pytest.mark.parametrize("fault", ["no file", "no rows", "none selected", "all outside"])
@pytest.mark.one_in(3)
def test_a_cycle_may_go_on_without_observations(analysed, cli, fault):
    write_members(flat)
    write_case("temp", table(lon=12, lat=42, y=14), step='"anchored"')
    assert cli("analyse", "case.toml", "-o", "before")[0] == 0
    seen = table(lon=100 if fault == "all outside" else 12, lat=42)
    if fault == "no file":
        Path("seen.csv").unlink()
    if fault == "no rows":
        Path("seen.csv").write_text("lon,lat,y\n")
    seen += "select = { lat = 41 }\n" * (fault == "none selected")
    keys = {"prior": 'learned = "before"', "step": '"anchored"', "more": "[output]\nobs_seq = true"}
    write_case("temp", seen, **keys)
    assert "error" in analysed()
    write_case("temp", seen + "optional = true", **keys)
    assert "It is optional, and is left out" in analysed()
    assert_array_equal(xr.load_dataset("out/m0.nc").temp, flat(-1).temp)
    assert record().sizes["obs"] == 0
    assert cli("report", "before", "out")[0] == 0
    np.testing.assert_equal(learned_in(Path("out")), learned_in(Path("before")))


@pytest.mark.parametrize("step", ['"etkf"', '{ name = "etkf", inflation = "adaptive" }'])
def test_obs_seq_final_has_darts_copies_and_quality_values(analysed, step):
    write_members(flat)
    seen = obs_seq(
        ("FLOAT_SALINITY", 13, 42, 0, -1, 0.014),
        ("GPSRO_REFRACTIVITY", 12, 42, 600, 3, 9, "gpsroref 1", "0.0 0.0 REFRAC"),
        ("FLOAT_SALINITY", 50, 42, 0, -1, 0.02),
    ).replace("\n", '\nkinds = { FLOAT_SALINITY = { field = "temp", scale = 0.001 } }')
    Path("obs_seq.out").write_text(Path("obs_seq.out").read_text().replace("\n1.0\n", "\n1e-6\n"))
    write_case("temp", seen, step=step, more="[output]\nobs_seq = true")
    assert analysed() == ""

    def copy(label, quality=0):
        keys = {"value": label, "select": {"DART quality control": [quality]}}
        values = read_observations("out/obs_seq.final", **keys).values
        return values[~np.isnan(values)]

    assert_allclose(copy("prior ensemble mean"), [0.013])
    assert_allclose(copy("prior ensemble spread"), [0.001])
    assert_allclose(copy("prior ensemble member 3"), [0.014])
    analysis = np.array([xr.load_dataset(f"out/m{k}.nc").temp[2, 3] for k in range(3)]) / 1000
    assert_allclose(copy("posterior ensemble mean"), [analysis.mean()])
    assert_allclose(copy("posterior ensemble spread"), [analysis.std(ddof=1)], rtol=0.05)
    assert_array_equal([copy("observation", quality) for quality in (5, 4)], [[9], [0.02]])
    assert "gpsroref 1\n0.0 0.0 REFRAC\n0 150000\n" in Path("out/obs_seq.final").read_text()


def test_a_plain_hdf5_file_is_changed_in_place(analysed):
    h5py = pytest.importorskip("h5py")
    for number, shift in enumerate(SHIFTS):
        with h5py.File(f"m{number}.h5", "w") as file:
            file["core/temp"] = LON + shift
            file["core/step"] = 7
    xr.Dataset({"east": ("x", LON[0]), "north": ("y", LAT[:, 0])}).to_netcdf("grid.nc")
    prior = 'grid = "grid.nc"\ncoordinates = { lon = "east", lat = "north" }'
    write_case("core/temp", table(lon=12, lat=42, y=14), prior=prior, file="m?.h5")
    assert analysed() == ""
    with h5py.File("out/m1.h5") as file:
        assert_allclose(file["core/temp"], LON + 1)
        assert file["core/step"][()] == 7


class Sea(da.AdditiveNoiseModel):
    names = ("temp",)
    grid = {"lat": LAT[:, 0], "lon": LON[0]}

    def propagate(self, members, t0, t1):
        return members


def test_a_model_in_memory_is_told_of_its_undeclared_land():
    prior = np.array([(20 + shift) * (LON.ravel() > 10) for shift in SHIFTS])

    def run(model, lon, members=prior):
        seen = da.Observations([0], [[21.0]], Interpolate(model, [[lon, 42]]), Gaussian(1.0))
        return da.assimilate(model, seen, ETKF(), members).innovation.item()

    with pytest.warns(da.DafilterWarning, match="such as 0 in temp"):
        run(Sea(), 10.7)
    assert run(Sea(), 11.5) == pytest.approx(1)
    assert run(Sea(), 10.7, np.full((3, 30), 20.0)) == pytest.approx(1)  # a start that is known
    declared = Sea()
    declared.masked_cells = LON.ravel() == 10
    assert run(declared, 10.7) == pytest.approx(1)


def test_a_member_that_has_exploded_far_from_the_sensors_is_named(cli):
    write_members(lambda shift: flat(shift).where(lambda x: (x.lon < 15) | (shift < 1), 1e9))
    write_case("temp", table(lon=11, lat=42, y=11), step=letkf(50))
    assert "The spread of temp reaches 5.8e+08" in cli("analyse", "case.toml", "-o", "out")[1]
