"""Forecast models as simulators, case files, and what can be done with a result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dafilter as da
from dafilter.filters import ETKF
from dafilter.models import Groundwater, Heads, LinearModel, LotkaVolterra
from dafilter.observations import Gaussian, Identity, read_ensemble


class Growth(da.ODEModel):
    names, parameters = ("level",), {"rate": 0.0}

    @staticmethod
    def tendency(x, t, p):
        return (p.rate,)


class GrowthOfOne(da.MemberModel):
    names, parameters, dt = ("level",), {"rate": 0.0}, 1.0

    def advance_member(self, state, t0, t1, rng):
        return state + self.parameters["rate"] * (t1 - t0)


@pytest.mark.parametrize("model", [Growth(), GrowthOfOne()], ids=["ode", "member"])
@pytest.mark.one_in(2)
def test_means_over_spans_with_gaps_and_withheld_values_are_a_regression(model):
    times, y = np.array([2.0, 4, 6, 8, 10]), np.array([1.2, np.nan, 3.1, 50, 4.9])
    held = np.array([[False], [False], [False], [True], [False]])
    seen = da.Observations(
        times, y, Identity(), Gaussian(0.04), span=2, statistic="mean", withhold=held
    )
    result = da.calibrate(
        dict.fromkeys(["rate", "level"], stats.norm()), seen, model=model, members=400, seed=0
    )
    design = np.c_[np.ones(3), times[[0, 2, 4]] - 1]
    covariance = np.linalg.inv(np.eye(2) + design.T @ design / 0.04)
    mean, sd = covariance @ design.T @ y[[0, 2, 4]] / 0.04, np.sqrt(np.diag(covariance))
    members = result.posterior.sel(parameter=["level", "rate"])
    assert_allclose((members.mean("member") - mean) / sd, 0, atol=0.15)
    assert_allclose(members.std("member"), sd, rtol=0.1)
    assert result.observation_time.values.tolist() == times.tolist()
    predicted = result.posterior_predictions.mean("member")  # of the gap and the withheld value too
    assert_allclose(predicted, mean[0] + mean[1] * (times - 1), atol=0.03)


def test_a_known_start_and_the_posterior_as_a_cycles_prior(tmp_path):
    dates, out = ["2020-01-01", "2020-01-03"], tmp_path / "out.nc"
    seen = da.Observations(dates, [5.0, 9.0], Identity(), Gaussian(0.01))
    da.calibrate(
        {"rate": stats.norm(0, 3)}, seen, model=Growth(), start=[5], seed=0, out=out
    ).close()
    later = da.Observations(["2020-01-11"], [np.nan], Identity(), Gaussian(1.0))
    model = da.Estimating(Growth(), {"rate": stats.norm(0, 3)})
    run = da.assimilate(model, later, ETKF(), read_ensemble(out))
    assert_allclose(run.forecast_mean[0], [25, 2], rtol=0.01)
    assert_allclose(run.forecast_spread[0], [0.5, 0.05], rtol=0.1)


def test_a_models_noise_is_left_out_with_a_warning():
    seen = da.Observations([0, 1], [1.0, 1.0], Identity(), Gaussian(1.0))
    prior = da.gaussian_ensemble(0.0, 1.0, 500, method="sobol", seed=0)
    with pytest.warns(da.DafilterWarning, match="without its noise"):
        result = da.calibrate(prior, seen, model=LinearModel([[1.0]], noise=9.0), seed=0)
    assert result.posterior.mean() == pytest.approx(2 / 3, abs=0.05)


def test_lynx_and_hare_from_the_command_line(cli):
    assert "'dafilter calibrate' is better" in cli("run", "lynx-hare")[1]
    assert "calibrate" not in cli("run", "lynx-hare", "--overwrite", "--set", "model.noise=1e-6")[1]
    status, said, errors = cli("calibrate", "lynx-hare")
    assert (status, errors) == (0, "")
    assert "lynx-hare-calibration.nc" in said
    with da.open_run("lynx-hare-calibration.nc") as result:
        members = result.posterior.sel(parameter=["alpha", "beta", "gamma", "delta"])
        means, sds = np.array(
            [[0.547, 0.0277, 0.800, 0.0241], [0.063, 0.0042, 0.089, 0.0035]]
        )  # posteriordb
        assert_allclose((members.mean("member") - means) / sds, 0, atol=0.25)
        assert_allclose(members.std("member"), sds, rtol=0.15)
        assert result.attrs["runs"] <= 2000
    assert read_ensemble("lynx-hare-calibration.nc", LotkaVolterra()).members.shape == (100, 6)
    assert cli("report", "lynx-hare-calibration.nc", "lynx-hare.nc")[0] == 0
    assert "not a run" in cli("run", "lynx-hare", "--resume", "-o", "lynx-hare-calibration.nc")[2]
    assert "not a calibration" in cli("calibrate", "lynx-hare", "--resume", "-o", "lynx-hare.nc")[2]


def test_a_uniform_aquifer_has_the_parabola_of_dupuit():
    model, x = Groundwater(cells=40), (np.arange(40) + 0.5) / 40
    heads = Heads(model, [[7, k] for k in range(40)])(np.full((1, 1600), np.log(2)))
    assert_allclose(heads[0], 1 - x + x * (1 - x) / 4, atol=1e-4)


@pytest.mark.filterwarnings("ignore:It has not converged")
@pytest.mark.slow
def test_groundwater_needs_no_radius(cli):
    def error(settings):
        results = (da.calibrate_case("groundwater", {"seed": seed} | settings) for seed in range(1))
        return np.mean(
            [np.sqrt(((r.posterior.mean("member") - r.truth) ** 2).mean()) for r in results]
        )

    tuned = {"method": "esmda", "runs": 400, "filter": {"name": "letkf", "localisation": 12}}
    assert error({}) < 1.1 * error({"calibration": tuned})
    assert (
        cli("calibrate", "groundwater", "--runs", 100, "-q")[0]
        == cli("report", "groundwater.nc")[0]
        == 0
    )


@pytest.mark.parametrize("cells", [12, 50])
def test_a_random_field_has_its_correlations(cells):
    model = Groundwater(cells=cells)
    fields = (
        da.gaussian_ensemble(1.0, 4.0, 400, length=3.0, model=model, seed=0).members.reshape(
            -1, cells, cells
        )
        - 1
    )
    for lag in (0, 2, 5, 9):
        assert np.mean(fields[:, lag:] * fields[:, : cells - lag]) / 4 == pytest.approx(
            np.exp(-(lag**2) / 18), abs=0.08
        )


def test_esmda_estimates_an_errors_size_beside_withheld_data():
    y = np.random.default_rng(0).normal(3, 0.5, 200)
    seen = da.Observations(range(200), y, Identity(), lambda p: Gaussian(p.sd**2), withhold=0.3)
    prior = {"level": stats.norm(0, 5), "sd": stats.lognorm(1.0)}
    result = da.calibrate(prior, seen, da.calibration.ESMDA(), model=Growth(), seed=0)
    assert_allclose(result.posterior.mean("member"), [3, 0.5], atol=0.1)


def test_a_kinds_own_reach_is_not_ignored_in_silence():
    model = Growth()
    model.positions = [0.0]
    seen = da.Observations([1, 2], [1.0, 2.0], Identity(), Gaussian(0.1), localisation=3)
    with pytest.warns(da.DafilterWarning, match="ignores the observations' `localisation`"):
        da.calibrate({"rate": stats.norm()}, seen, model=model, start=[0.0], runs=200, seed=0)
