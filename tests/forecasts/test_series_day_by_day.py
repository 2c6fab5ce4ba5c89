"""Many series, when the files of one day hold only some of them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dafilter as da
from dafilter.filters import ParticleFilter
from dafilter.models import LinearModel
from dafilter.observations import Binomial

CASE = """
seed = 0
model = { name = "linear", matrix = [[1.0]], names = ["x"], noise = 0.1 }
prior = { mean = 0.0, variance = 4.0, members = 10 }
observations = { file = "seen.csv", error = { name = "gaussian", variance = 0.1 } }
forecast = { leads = [1] }
filter = { name = "etkf" }
series = { by = "site", file = "sites.csv" }
"""


def report(*rows):
    Path("seen.csv").write_text("\n".join(["time,site,x", *rows]))


@pytest.fixture
def first(cli):
    Path("case.toml").write_text(CASE)
    Path("sites.csv").write_text("site,owner\nA,town\nB,farm\n")
    report("1,A,1.1", "2,A,1.2", "1,B,2.1", "2,B,2.2")
    with da.run_case("case.toml", out="run.nc") as result:
        return result.load()


def test_a_series_that_does_not_report_stays_as_it_is(first):
    report("3,B,2.3")
    with da.run_case("case.toml", out="run.nc", resume=True) as result:
        assert result.series_owner.values.tolist() == ["town", "farm"]
        assert result.assimilated_cycles.values.tolist() == [2, 3]
        xr.testing.assert_equal(result.analysis_mean[:, :2], first.analysis_mean)
    with pytest.warns(da.DafilterWarning, match="no forecast for A"):
        assert da.run_case("case.toml", forecast_from="run.nc").attrs["forecast_from"] == "run.nc"


def test_a_series_whose_run_is_lost_is_not_begun_again(first):
    next(Path("run.nc.series").glob("a-*")).unlink()
    report("3,A,1.3", "3,B,2.3")
    with pytest.raises(da.StorageError, match="lacks the run of the series A"):
        da.run_case("case.toml", out="run.nc", resume=True)


def test_a_forecast_says_that_newer_observations_are_unused(first):
    report("2,A,1.2", "2,B,2.2", "3,B,2.3")
    with pytest.warns(da.DafilterWarning, match="series B: .* 1 later observation"):
        da.run_case("case.toml", forecast_from="run.nc")


def test_the_table_does_not_undo_a_setting(first):
    Path("sites.csv").write_text("site,noise\nA,0.1\nB,0.2\n")
    with pytest.raises(da.InputError, match=r"model\.noise cannot be set"):
        da.run_case("case.toml", {"model.noise": 9})
    with pytest.raises(da.InputError, match=r"model\.noise cannot be set"):
        da.sweep("case.toml", vary={"model.noise": [1, 2]}, seeds=1)


@pytest.mark.parametrize("column", ["observation.error.variance", "x_sd", "X [m]"])
def test_a_column_that_nearly_sets_something_is_pointed_out(first, column):
    Path("sites.csv").write_text(f"site,{column}\nA,1\nB,2\n")
    with pytest.warns(da.DafilterWarning, match="sets nothing"):
        da.run_case("case.toml")


def test_every_exported_row_has_its_series_labels(first):
    table = da.export(first, variables="lead_quantile")
    assert set(zip(table.series, table.series_owner, strict=True)) == {("A", "town"), ("B", "farm")}


@pytest.mark.parametrize("spans", [1.0, [[1.0, 2.0]]])
def test_a_law_over_a_span_reads_the_sample_size_of_that_span(spans):
    model = LinearModel([[1.0]])
    model.forcing = da.Forcing(range(5), {"tested": [100, 100, 800, 800, 10]}, "previous")
    seen = da.Observations(
        [2, 4],
        [[10, 10], [80, 80]],
        lambda members, p: members.repeat(2, axis=1) * p.tested,
        lambda p: Binomial(p.tested),
        span=spans,
        statistic="mean",
    )
    run = da.assimilate(model, seen, ParticleFilter(), [[0.0999], [0.1001]], time=0, seed=0)
    assert_allclose(run.observation_error, np.sqrt(0.09 * np.array([[100] * 2, [800] * 2])), 1e-3)


def test_a_prior_of_one_column_under_a_header(tmp_path):
    pd.DataFrame({"x": [0.5, 1.5, 2.0]}).to_csv(tmp_path / "prior.csv", index=False)
    assert da.observations.read_ensemble(tmp_path / "prior.csv").members.tolist() == [
        [0.5],
        [1.5],
        [2.0],
    ]
