"""A series of analyses of files, as one experiment."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter import diagnostics, plots
from dafilter.filters import ETKF
from dafilter.observations import Gaussian, Interpolate

DAYS = np.datetime64("2024-03-01") + np.arange(6)
DEPTHS = [10.0, 50, 200]


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """The forecasts are 0 ± 1. Salinity reads 0 ± 1.5 and temperature 2 at depth, and else 1."""
    folder = tmp_path_factory.mktemp("series")
    field = ("member", "depth", "lat", "lon"), np.add.outer([-1.0, 0, 1], np.zeros((3, 4, 5)))
    axes = {"depth": ("depth", DEPTHS, {"units": "m"}), "lat": np.arange(4), "lon": np.arange(5)}
    places = [[lon, 1, depth] for depth in DEPTHS for lon in (1, 3)]
    for number, day in enumerate(DAYS):
        ensemble = xr.Dataset({"temp": field, "salt": field}, axes | {"time": day})
        readings = {"temp": [1.0, 1, 1, 1, 2, 2], "salt": np.tile([1.5, -1.5], 3) + 1e-9 * number}
        seen = [
            da.Observations([0], [values], Interpolate(ensemble, places, name), Gaussian(1.0))
            for name, values in readings.items()
        ]
        da.analyse(ensemble, seen, ETKF(), record=folder / f"{number}.nc")
    return [folder / f"{number}.nc" for number in range(len(DAYS))]


def test_bias_error_and_spread_by_kind_level_and_time(records):
    overall = diagnostics.observation_statistics(records)
    assert overall.kind.values.tolist() == ["salt", "temp"]
    assert_array_equal(overall.observations, [36, 36])
    assert_allclose(overall.bias, [0, 4 / 3], atol=1e-8)
    assert_allclose(overall.rmse, [1.5, 2**0.5])
    assert_allclose([overall.spread, overall.expected], [[1, 1], [2**0.5] * 2])
    assert_allclose(overall.analysis_bias, np.array([0, 4 / 3]) - 8 / 13, atol=1e-8)
    temp = diagnostics.observation_statistics(records[::-1], ["level", "time"]).sel(kind="temp")
    assert_array_equal(temp.time, DAYS)
    assert_allclose(temp.bias.sel(time=DAYS[2]), [1, 1, 2])
    layers = diagnostics.observation_statistics(records[0], "level", levels=[0, 100, 300])
    assert_allclose(layers.level, [30, 200])
    assert_array_equal(layers.observations, [[4, 2], [4, 2]])


def test_a_bias_that_no_single_analysis_shows_is_found_in_the_series(records):
    with da.open_run(records[0]) as first:
        assert not diagnostics.verdicts(first)
    (verdict,) = diagnostics.verdicts(records)
    assert verdict.kind == "biased-sensor"
    assert "temp are off by -1.33" in verdict.finding


def test_one_report_covers_the_series_and_maps_its_last_analysis(records):
    page = da.report(*records[::-1])
    assert f"6 analyses, {records[0]} to {records[-1]}" in page
    assert page.count("<h2>") == 2
    assert f"<h2>{records[-1]}</h2>" in page


def test_a_map_and_a_section_say_where_they_are_cut(records):
    with da.open_run(records[0]) as record:
        assert plots.field_map(record, "temp_mean").get_title().endswith("at depth 10 m")
        assert plots.field_map(record, "temp_mean", at={"lat": 2}).get_title().endswith("at lat 2")


def test_a_map_leaves_out_the_repeated_columns_of_a_periodic_grid():
    from dafilter.plots._maps import _without_halo

    x, y = np.meshgrid([40.0, 50, 0, 10, 20, 30, 40, 50, 0, 10], [0.0, 5, 10])
    assert x[_without_halo(x, y)].tolist() == [[0, 10, 20, 30, 40, 50]] * 3
