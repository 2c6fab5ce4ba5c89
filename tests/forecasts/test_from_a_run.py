"""A forecast from a stored run follows the case as it is now, or says what it cannot follow."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dafilter as da

CASE = """
seed = 0
model = { name = "linear", matrix = [[0.8]], noise = 0.01 }
prior = { mean = 5.0, variance = 4.0, members = 20 }
filter.name = "etkf"
observations = { file = "y.csv", error = { name = "gaussian", variance = 0.01 } }
forecast.leads = [2, 3]
"""


@pytest.fixture(autouse=True)
def _case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    level = 4 + np.random.default_rng(0).normal(0, 0.1, 60)  # which the model would let decay
    pd.DataFrame({"time": range(1, 61), "level": level}).to_csv("y.csv", index=False)
    (tmp_path / "case.toml").write_text(CASE)


def ahead(of_both, of_the_forecast):
    da.run_case("case.toml", of_both, out="run.nc").close()
    return da.run_case("case.toml", of_both | of_the_forecast, forecast_from="run.nc")


@pytest.mark.parametrize("before", [{}, {"observations.span": 1, "observations.statistic": "sum"}])
def test_totals_over_another_span(before):
    quiet = {"model.noise": 0.0, "observations.span": 2, "observations.statistic": "sum"}
    forecast = ahead(before, quiet)
    integral = forecast.analysis_mean.item() * (0.8**2 - 1) / np.log(0.8)
    assert_allclose(forecast.lead_predicted.squeeze(), [integral, 0.8 * integral])


def test_another_prior_cannot_act():
    estimated = {
        "parameters.r": {"prior": "lognormal", "median": 0.1, "sigma": 0.7},
        "observations.error.variance": "r",
    }
    with pytest.warns(da.DafilterWarning, match="prior in parameters.r has changed"):
        ahead(estimated, {"parameters.r.median": 5.0})


def test_a_correction_is_for_the_model_that_it_was_learned_with():
    with pytest.warns(da.DafilterWarning, match="error of a model with another matrix"):
        ahead({"model.correction": True}, {"model.matrix": [[0.5]]})


def test_what_the_run_has_not_learned():
    with pytest.raises(da.InputError, match="Run the case as it is now"):
        ahead({}, {"model.noise": "auto"})


def test_a_setting_that_cannot_be_auto():
    law = {"name": "student-t", "scale": 1.0, "dof": "auto"}
    with pytest.raises(da.InputError, match="cannot learn this setting"):
        da.run_case("case.toml", {"observations.error": law})
