"""Models of every kind, their bounds, forcing and failures, and the conformance checks."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dafilter as da
from dafilter import observations as obs
from dafilter._support.registry import find, registered
from dafilter.checks import CheckFailure, check_filter, check_model, check_operator
from dafilter.filters import ETKF, EnKF
from dafilter.models import LinearModel, Lorenz96

PRIOR = da.gaussian_ensemble(1.0, 0.04, 20, seed=0).members


def series(values, times=None, error=None):
    times = range(len(values)) if times is None else times
    return da.Observations(times, values, obs.Identity(), error or obs.Gaussian(0.1))


class AddOne(da.ForecastModel):
    size = 1

    def advance(self, members, t0, t1, rng):
        members += 1  # in place, which the driver must survive
        return members


def test_the_stored_forecast_is_the_forecast():
    prior = PRIOR.copy()
    run = da.assimilate(AddOne(), series([1.0, 2.5, 2.8], [1, 2, 3]), ETKF(), prior, time=0)
    assert_array_equal(prior, PRIOR)
    assert_allclose(run.forecast_mean[0], PRIOR.mean() + 1)
    assert_allclose(run.forecast_mean[1:], run.analysis_mean[:-1] + 1)
    assert_allclose(run.forecast_mean, run.forecast_ensemble.mean("member"))


def test_irregular_times_gather_noise_in_proportion():
    prior = da.gaussian_ensemble(0, 0, 20_000, seed=0)
    nothing = series([np.nan] * 3, [0.07, 0.3, 5.0])
    run = da.assimilate(
        LinearModel([[1.0]], dt=0.05, noise=2), nothing, ETKF(), prior, time=0, seed=0
    )
    assert_allclose(run.forecast_spread[:, 0] ** 2, [0.14, 0.6, 10], rtol=0.04)


class Fragile(da.MemberModel):
    size = 1

    def advance_member(self, state, t0, t1, rng):
        if state[0] == PRIOR[2, 0]:
            raise ZeroDivisionError("the well ran dry")
        return state * np.nan if state[0] in PRIOR[[5, 11], 0] else state


def test_failed_members_are_named_and_replaced_only_when_asked():
    nothing = series([np.nan, np.nan], [1, 2])
    with pytest.raises(da.ModelError, match=r"Cycle 1 .*members 2, 5, 11.*ran dry.*replace_failed"):
        da.assimilate(Fragile(), nothing, ETKF(), PRIOR, time=0)
    run = da.assimilate(Fragile(), nothing, ETKF(), PRIOR, time=0, replace_failed=True, seed=0)
    assert_array_equal(run.replaced, [3, 0])
    assert_array_equal(np.flatnonzero(run.forecast_ensemble[0] != PRIOR), [2, 5, 11])
    assert abs(run.forecast_ensemble - 1).max() < 1


def test_bounds_hold_after_the_update_and_after_inflation():
    model, seen = LinearModel([[1.0]]), series([0.01], error=obs.Gaussian(0.002))
    free = da.assimilate(model, seen, ETKF(inflation=3), PRIOR).analysis_ensemble
    model.bounds = (0, None)
    run = da.assimilate(model, seen, ETKF(inflation=3), PRIOR)
    assert_array_equal(run.analysis_ensemble, free.clip(0))
    assert run.clipped[0] == (free < 0).sum() > 0


def test_a_log_transform_makes_a_log_normal_problem_exact():
    model, logs = LinearModel([[1.0]]), np.log(PRIOR[:, 0])
    model.log_transform = True
    run = da.assimilate(model, series([0.001], error=obs.LogNormal(0.1)), ETKF(), PRIOR)
    gain = logs.var(ddof=1) / (logs.var(ddof=1) + 0.01)
    expected = logs.mean() + gain * (np.log(0.001) - logs.mean())
    assert_allclose(np.log(run.analysis_ensemble).mean(), expected)
    with pytest.raises(da.InputError, match="cannot be log-transformed"):
        da.assimilate(model, series([1.0]), ETKF(), PRIOR - 1)


class Rainfall(da.ODEModel):
    size = 1
    parameters = {"share": 0.5}

    @staticmethod
    def tendency(x, t, p):
        return (p.share * p.rain,)


@pytest.mark.parametrize(
    ("interpolation", "totals"), [("previous", [0, 8, 12]), ("linear", [0, 6, 8])]
)
def test_forcing_reaches_the_model_on_the_runs_clock(interpolation, totals):
    days = np.arange("2020-01-01", "2020-01-05", dtype="datetime64[D]")
    model = Rainfall(dt=6, share=1 / 24)
    model.forcing = da.Forcing(days, {"rain": [np.nan, 8, 4, 0]}, interpolation)
    seen = da.Observations(
        days[1:], [np.nan] * 3, obs.Identity(), obs.Gaussian(1), time_unit="hours"
    )
    run = da.assimilate(model, seen, ETKF(), np.zeros((2, 1)))
    assert_allclose(run.forecast_mean[:, 0], totals, atol=1e-6)
    with pytest.raises(da.InputError, match="rain has no value at 2020-01-01"):
        da.assimilate(model, seen, ETKF(), PRIOR, time="2020-01-01")


def test_forcing_that_ends_too_early_is_refused_before_the_run(tmp_path):
    model = Rainfall()
    model.forcing = da.Forcing([0, 5], {"rain": [1, 1]})
    with pytest.raises(
        da.InputError, match=r"^The forcing covers 0 to 5, but the run needs 0 to 6"
    ):
        da.assimilate(model, series([1.0] * 7), ETKF(), PRIOR, out=tmp_path / "run.nc")
    assert not list(tmp_path.iterdir())


class Drifting(da.AdditiveNoiseModel):
    size = 1
    parameters = {"speed": 0.0}

    def propagate(self, members, t0, t1):
        return members + np.reshape(self.parameters["speed"], (-1, 1)) * (t1 - t0)


class DriftingMember(da.MemberModel):
    size = 1
    parameters = {"speed": 0.0}

    def advance_member(self, state, t0, t1, rng):
        return state + self.parameters["speed"] * (t1 - t0)


@pytest.mark.parametrize("model", [Drifting(), DriftingMember()], ids=repr)
def test_a_parameter_gets_its_regression_posterior(model):
    times, values = np.array([1.0, 2.0, 4.0]), np.array([0.9, 1.3, 3.1])
    estimating = da.Estimating(model, {"speed": stats.norm(0, 2)})
    run = da.assimilate(
        estimating, series(values, times), ETKF(), np.zeros((200, 1)), time=0, seed=0
    )
    precision = 1 / 4 + times @ times / 0.1
    assert_allclose(run.analysis_mean[-1, 1], times @ values / 0.1 / precision, rtol=1e-3)
    assert_allclose(run.analysis_spread[-1, 1], precision**-0.5, rtol=1e-3)


def test_drift_spreads_a_parameter():
    model = da.Estimating(Drifting(), {"speed": stats.norm(0, 1)}, drift={"speed": 0.5})
    run = da.assimilate(model, series([np.nan] * 2, [0, 6]), ETKF(), np.zeros((5000, 1)), seed=0)
    assert_allclose(run.analysis_spread[:, 1], [1, 2], rtol=0.04)


def test_overriding_advance_of_an_ode_model_is_respected():
    class Capped(Rainfall):
        forcing = da.Forcing([0, 9], {"rain": [2, 2]})

        def advance(self, members, t0, t1, rng):
            return super().advance(members, t0, t1, rng).clip(max=1.5)

    run = da.assimilate(Capped(), series([np.nan] * 3), ETKF(), np.zeros((2, 1)))
    assert_allclose(run.forecast_mean[:, 0], [0, 1, 1.5])


ARGUMENTS = {"linear": {"matrix": [[0.9, 0.1], [0, 1]], "noise": 0.1}}


@pytest.mark.parametrize("name", sorted(registered("model").keys() - {"bmi", "external"}))
def test_bundled_models_pass_their_checks(name):
    assert "members independent" in check_model(find("model", name)(**ARGUMENTS.get(name, {})))


@pytest.mark.parametrize("name", sorted(registered("filter").keys() - {"enoi", "none"}))
def test_bundled_filters_pass_their_checks(name):
    arguments = {"letkf": {"localisation": 1.0}, "sir": {"steps": 2}}.get(name, {})
    assert "posterior spread" in check_filter(find("filter", name)(**arguments))


@pytest.mark.parametrize(
    "operator",
    [
        obs.Identity(),
        obs.Subset([3, 0]),
        obs.Linear(np.arange(8.0).reshape(2, 4)),
        obs.Interpolate(Lorenz96(4), [0.5, 3.7]),
        obs.Named(Lorenz96(4), ["2"]),
        obs.Stack([obs.Identity(), obs.Function(np.sin, lambda x: np.cos(x)[:, None] * np.eye(4))]),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_bundled_operators_pass_their_checks(operator):
    assert "Jacobian" in check_operator(operator, [1.0, 2.0, 3.0, 4.0])


@pytest.mark.parametrize(
    ("advance", "check"),
    [
        (lambda x, rng: x.T, "shape"),
        (lambda x, rng: x * np.nan, "finite"),
        (lambda x, rng: np.negative(x, out=x), "input untouched"),
        (lambda x, rng: x + np.random.default_rng().normal(), "same seed"),
        (lambda x, rng: np.roll(x, 1), "members independent"),
        (lambda x, rng: x, "noise is added"),
    ],
)
def test_a_faulty_model_fails_the_right_check(advance, check):
    body = {"size": 3, "noise": 1.0, "advance": lambda self, x, t0, t1, rng: advance(x, rng)}
    with pytest.raises(CheckFailure, match=check):
        check_model(type("Faulty", (da.ForecastModel,), body)())


def test_faulty_operators_and_filters_fail_the_right_check():
    class Unperturbed(EnKF):  # the classic mistake, which leaves too little spread
        def analyse(self, prior, likelihood, rng):
            mean = super().analyse(prior, likelihood, rng).ensemble.mean
            return da.Analysis(da.Ensemble(mean + 0.3 * (prior.members - prior.mean)))

    with pytest.raises(CheckFailure, match="posterior spread"):
        check_filter(Unperturbed())
    with pytest.raises(CheckFailure, match="members independent"):
        check_operator(lambda x: x / x.max(), [1.0, 2.0])
    with pytest.raises(CheckFailure, match="Jacobian"):
        check_operator(obs.Function(np.square, lambda x: x[:, None]), [1.0])


def test_new_writes_a_case_that_finds_the_damping_and_an_edit_takes_effect(cli, tmp_path):
    assert cli("new", "mine")[0] == cli("check", "mine")[0] == 0
    assert "exists already" in cli("new", "mine")[2]
    assert da.run_case("mine/case.toml").analysis_mean[-1, 2] == pytest.approx(0.3, abs=0.03)
    plugin = tmp_path / "mine/my_model.py"
    before = plugin.stat()
    plugin.write_text(plugin.read_text().replace("p.damping * velocity", "p.damping*velocity*2"))
    os.utime(plugin, ns=(before.st_atime_ns, before.st_mtime_ns))  # same size and time
    assert da.run_case("mine/case.toml").analysis_mean[-1, 2] == pytest.approx(0.15, abs=0.02)


def test_a_broken_plugin_file_gives_one_line(cli, tmp_path):
    (tmp_path / "bad.py").write_text("import dafilter\n\n1 / 0\n")
    assert "ZeroDivisionError: division by zero (bad.py, line 3)" in cli("check", "bad.py:Model")[2]


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    # Root may write anywhere, so Numba is left only a cache locator that never applies.
    script = (
        "import numpy as np; from dafilter.models import LotkaVolterra as M;"
        "print(M().advance(np.full((2, 2), 20.0), 0, 1, None).max())"
    )
    environment = {**os.environ, "NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.stdout == "20.0\n", done.stderr
