"""Faults that leave the observations well fitted. Each verdict's remedy is tried too."""

import numpy as np
import pytest
from scipy import stats

import dafilter as da
from dafilter.diagnostics import _series, verdicts
from dafilter.diagnostics._summary import key_figures
from dafilter.filters import ETKF, EnKF, ParticleFilter
from dafilter.models import LinearModel, Lorenz63
from dafilter.observations import Function, Gaussian, Identity, Subset


class Stepped(da.ForecastModel):
    """`step(members, a, noise)` gives the next columns, where `a` is the one parameter."""

    def __init__(self, step, size, a=0.0):
        self.step = step
        self.size = size
        self.parameters = {"a": a}

    def advance(self, members, t0, t1, rng):
        noise = rng.standard_normal(len(members))
        return np.column_stack(self.step(members.T, self.parameters["a"], noise))


def twin_of(model, start, operator=None, variance=1.0, cycles=200, seed=0):
    operator = operator or Subset([0])
    times = np.arange(1, cycles + 1)
    return da.simulate(
        model, operator, Gaussian(variance), start=start, times=times, model_noise=True, seed=seed
    )


def filtered(model, observations, step, mean, variance=1.0, members=40):
    prior = da.gaussian_ensemble(mean, variance, members, seed=0)
    return da.assimilate(model, observations, step, prior, seed=0, ensembles=0)


def kinds(run):
    return [verdict.kind for verdict in verdicts(run)]


def feeding_a_store(x, inflow, noise):
    """What disturbs the first component also reaches the second, which nothing drains."""
    return 0.5 * x[0] + inflow + noise, x[1] + 0.1 * noise


def biased_run(step, operator=None, inflow=0.0):
    twin = twin_of(Stepped(feeding_a_store, 2, 0.5), [0, 0], operator, 0.1)
    return filtered(Stepped(feeding_a_store, 2, inflow), twin.observations, step, [0, 0], [1, 0.01])


@pytest.mark.parametrize("step", [ETKF(), EnKF()])
def test_a_store_that_absorbs_a_bias_runs_away(step):
    run = biased_run(step)
    assert run.analysis_mean[-1, 1] > 6  # the truth has a deviation of 1.4 by then
    assert kinds(run)[-1] == "component-ran-away"
    assert "component 1 to" in verdicts(run)[-1].finding
    assert "component-ran-away" in key_figures(run)["verdicts"]


def test_the_store_stays_if_it_is_observed_or_the_bias_is_corrected():
    assert "component-ran-away" not in kinds(biased_run(ETKF(), Identity()))
    corrected = biased_run(ETKF(), inflow=0.5)
    assert kinds(corrected) == []
    assert "verdicts" not in key_figures(corrected)


@pytest.mark.parametrize("onset", [12, 100])
@pytest.mark.parametrize(("overshoot", "runs_away"), [(1.5, True), (1.0, False)])
def test_wide_swings_that_the_analyses_chase(onset, overshoot, runs_away):
    """With no overshoot the analyses leave the swings alone, so they are the model's own."""
    model = LinearModel(0.5 * np.eye(2), noise=1.0)
    run = filtered(model, twin_of(model, [0, 0]).observations, ETKF(), [0, 0])
    swings = 30 * np.sin(np.arange(onset, 200))
    run.forecast_mean.values[onset:, 1] += overshoot * swings
    run.analysis_mean.values[onset:, 1] += swings
    assert ("component-ran-away" in kinds(run)) == runs_away


def epidemic(x, _, noise):
    infections = 0.18 * x[1] * x[0] * np.exp(0.1 * noise)
    return 0.9 * x[0] + infections, x[1] - infections, x[2] + 0.1 * x[0]


# The model, the true start, the prior's mean and variance, and the errors' variance.
GROWING = {
    "epidemic": (Stepped(epidemic, 3), [1e-5, 1, 0], [1e-5, 1, 0], 1e-12, 1e-4),
    "random walk": (LinearModel([[0.5, 1], [0, 1]], noise=0.1), [0, 0], [0, 0], 0.01, 1),
    "trend": (LinearModel([[1, 0], [1, 1]], noise=[0.01, 0]), [0, 0], [0, 0], 0.01, 1),
    "total": (Stepped(lambda x, _, e: (5 + e, x[0] + x[1]), 2), [5, 0], [5, 0], 0.01, 1),
    "spin-up": (LinearModel([[0.5, 0.05], [0, 1]], noise=[0.1, 1e-4]), [3, 30], [0, 0], 1, 1),
}


@pytest.mark.parametrize("name", GROWING)
def test_true_growth_is_no_runaway(name):
    model, start, mean, variance, error = GROWING[name]
    twin = twin_of(model, start, variance=error)
    run = filtered(model, twin.observations, ETKF(), mean, variance)
    assert abs(run.analysis_mean[-1, -1]) > 10 * run.forecast_spread[0, -1] or "walk" in name
    assert "component-ran-away" not in kinds(run)


def test_a_sensor_that_joins_late_may_move_a_component_far():
    values = np.random.default_rng(0).normal([0, 30], 1, (200, 2))
    values[:100, 1] = np.nan
    seen = da.Observations(range(200), values, Identity(), Gaussian(1.0))
    run = filtered(LinearModel(np.eye(2), noise=0.01), seen, ETKF(), [0, 0])
    assert run.analysis_mean[-1, 1] > 29
    assert "component-ran-away" not in kinds(run)


@pytest.mark.parametrize(("inflation", "expected"), [(1.3, ["spread-too-large"]), (1.02, [])])
def test_strong_inflation_that_the_innovations_barely_show(inflation, expected):
    model = Lorenz63(dt=0.01)
    start = [1.5, -1.5, 25.5]
    times = 0.1 * np.arange(1, 401)
    twin = da.simulate(model, Identity(), Gaussian(1.0), start=start, times=times, seed=0)
    run = filtered(model, twin.observations, ETKF(inflation=inflation, rotate=True), start)
    assert kinds(run) == expected


TRACK = LinearModel(np.kron([[1, 1], [-0.01, 0.95]], np.eye(2)), noise=[1e-3, 1e-3, 0.03, 0.03])
HILLS = Function(lambda x: 3 * np.sin(x[:, 0] / 2) + 4 * np.cos(x[:, 1] / 3 + x[:, 0] / 5))


def over_hills(members):
    """The run, and its spread over its error."""
    twin = twin_of(TRACK, [0] * 4, HILLS, 0.1)
    step = ParticleFilter(jitter=0.2)
    run = filtered(TRACK, twin.observations, step, [0] * 4, [4, 4, 0.1, 0.1], members)
    errors = run.analysis_mean.values - np.asarray(twin.truth)
    return run, np.sqrt((run.analysis_spread.values**2).mean() / (errors**2).mean())


def test_few_particles_lose_modes_that_many_keep():
    run, honesty = over_hills(50)
    assert honesty < 0.4
    assert "lost-modes" in kinds(run)
    mended, honesty = over_hills(4000)
    assert honesty > 0.7
    assert kinds(mended) == []
    assert mended.log_evidence.sum() > run.log_evidence.sum() + 20


@pytest.mark.parametrize(
    "function", [lambda x: np.exp(x[:, 0] / 2), lambda x: x[:, 0] - x[:, 1] / 3]
)
def test_persistent_misses_of_an_unambiguous_sensor_are_not_lost_modes(function):
    matrix = [[0.95, 0], [0.5, 0.4]]
    twin = twin_of(LinearModel(matrix, noise=0.1), [0, 0], Function(function), 0.05)
    run = filtered(LinearModel(matrix, noise=0.01), twin.observations, ETKF(), [0, 0])
    assert kinds(run) == ["spread-too-small"]
    assert kinds(run.isel(state=[1])) == ["spread-too-small"]


def test_an_ambiguous_sensor_that_is_followed_well_is_no_fault():
    model = LinearModel([[1.0, 1], [0, 0.9]], noise=[1e-3, 3e-3])
    dial = Function(lambda x: np.column_stack([np.sin(x[:, 0]), np.cos(x[:, 0])]))
    twin = twin_of(model, [0, 0], dial, 0.02)
    assert np.ptp(np.asarray(twin.truth)[:, 0]) > np.pi
    assert kinds(filtered(model, twin.observations, ETKF(), [0, 0], 0.02)) == []


def noisy(x, log_size, noise):
    return (0.8 * x[0] + np.exp(log_size) * noise,)


def estimated(step_of_model, truth, step, members, drift=None):
    model = Stepped(step_of_model, 1, truth)
    seen = twin_of(model, [0], cycles=150).observations
    whole = da.Estimating(model, {"a": stats.norm(0, 1)}, drift)
    return filtered(whole, seen, step, [0], members=members)


@pytest.mark.parametrize(("step", "members"), [(ETKF(), 200), (EnKF(), 40)])
def test_a_kalman_filter_cannot_learn_a_noise_size(step, members):
    run = estimated(noisy, 1.0, step, members)
    assert kinds(run)[-1] == "parameter-not-learned"
    assert "about a:" in verdicts(run)[-1].finding


def test_particles_and_a_sweep_can():
    run = estimated(noisy, 1.0, ParticleFilter(jitter=0.2), 3000)
    assert run.analysis_mean.values[-1, 1] == pytest.approx(1.0, abs=0.3)
    assert kinds(run) == []
    seen = twin_of(Stepped(noisy, 1, 1.0), [0], cycles=150).observations
    runs = [filtered(Stepped(noisy, 1, size), seen, ETKF(), [0]) for size in (0.0, 1.0, 2.0)]
    assert np.argmax([run.log_evidence.sum() for run in runs]) == 1


@pytest.mark.parametrize("drift", [None, {"a": 0.2}])
def test_a_parameter_that_moves_the_mean_is_learned(drift):
    run = estimated(lambda x, a, noise: (0.5 * x[0] + a + noise,), 1.0, ETKF(), 40, drift)
    assert "parameter-not-learned" not in kinds(run)


def test_small_blocks_give_the_same_verdicts(monkeypatch):
    runs = [biased_run(ETKF()), estimated(noisy, 1.0, EnKF(), 40)]
    runs.append(estimated(noisy, 1.0, ParticleFilter(jitter=0.2), 500))
    expected = [verdicts(run) for run in runs]
    monkeypatch.setattr(_series, "_VALUES_AT_ONCE", 60)
    assert [verdicts(run) for run in runs] == expected
