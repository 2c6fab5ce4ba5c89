"""`Corrected` finds what was taken out of a model, and leaves a right model alone."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dafilter as da
from dafilter.diagnostics._summary import key_figures
from dafilter.filters import ETKF, LETKF, AnchoredKME
from dafilter.models import LinearModel, Lorenz63
from dafilter.observations import Gaussian, Identity, Subset

RNG = np.random.default_rng(0)


class Store(da.AdditiveNoiseModel):
    names, parameters, dt = ("level",), {"kept": 0.7, "bend": 0.0, "gain": 0.0, "season": 0.0}, 1.0

    def propagate(self, members, t0, t1):
        p, level = self.parameters, members[:, 0]
        for day in np.arange(t0, t1 - 0.5):
            added = p["bend"] * np.sin(level) + p["season"] * np.cos(2 * np.pi * day / 365.25)
            if self.forcing is not None:
                added = added + p["gain"] * self.forcing.at(day + 0.5)["rain"]
            level = p["kept"] * level + added
        return level[:, None]


def runs(true_model, model, count=200, step=None, operator=None, error=0.01, start=None, **keys):
    start = np.zeros(model.size) if start is None else start
    times = keys.pop("times", np.arange(1.0, count + 1))
    twin = da.simulate(
        true_model, operator or Identity(), Gaussian(error), start=start, times=times,
        model_noise=True, seed=1,
    )  # fmt: skip
    prior = da.gaussian_ensemble(start, 1e-3, 20, seed=0)
    return da.assimilate(
        da.Corrected(model),
        twin.observations,
        step or ETKF(),
        prior,
        truth=twin.truth,
        seed=0,
        **keys,
    )


def added_by(run, model, states, time=0.0):
    """In one unit of time."""
    states, corrected = np.array(states, float), da.Corrected(model, learned=run)
    moved = [own.forecast(states, time, time + 1, RNG).noise_free for own in (corrected, model)]
    return moved[0] - moved[1]


@pytest.fixture(scope="module")
def bent(tmp_path_factory):
    out = tmp_path_factory.mktemp("bent") / "run.nc"
    model = Store(noise=1.0)
    with runs(Store(bend=-2.0, noise=1.0), model, 300, learn_until=250, leads=[1], out=out) as run:
        return run.load(), model, out


def test_it_finds_a_missing_term_and_fades_beyond_what_it_saw(bent):
    run, model, out = bent
    levels = np.linspace(-2, 2, 9)[:, None]
    assert_allclose(added_by(run, model, levels), -2 * np.sin(levels), atol=0.5)
    assert_array_equal(added_by(out, model, levels), added_by(run, model, levels))
    assert_allclose(added_by(run, model, [[30.0], [-1e200]]), 0, atol=1e-9)


def test_it_acts_in_forecasts_and_is_shown(bent):
    run, *_ = bent
    misses = run.lead_mean.values[250:-1, 0] - run.truth.values[251:]
    assert misses.std() < 1.25  # the noise alone gives 1, and the plain model 1.7
    assert "misses fell by" in key_figures(run)["correction"]
    page = da.report(run)
    assert "What the model was missing" in page
    assert "later analysis RMSE" in page


def test_a_later_run_uses_it_as_it_is(bent):
    run, model, out = bent
    seen = da.Observations(run.time, run.observation, Identity(), Gaussian(0.01))
    prior = da.gaussian_ensemble([0.0], 1e-3, 20, seed=0)
    later = da.assimilate(da.Corrected(model, out), seen, ETKF(), prior, time=0, seed=0)
    assert_array_equal(later.analysis_mean, run.analysis_mean)
    assert "learning" not in later.attrs
    with pytest.raises(da.InputError, match="learned for a state of 1 component"):
        da.Corrected(Lorenz63(), run)
    with pytest.raises(da.InputError, match="holds no correction"):
        da.Corrected(model, later)


def test_its_rates_are_not_taken_for_those_of_another_unit():
    days = np.datetime64("2020-01-01") + np.arange(50)
    prior = da.gaussian_ensemble([0.0], 1.0, 5, seed=0)
    seen = da.Observations(days, 5 + RNG.normal(size=50), Identity(), Gaussian(1.0))
    model = LinearModel([[0.5]], noise=0.1)
    run = da.assimilate(da.Corrected(model), seen, ETKF(), prior, seed=0)
    hourly = da.Observations(days, seen.values, Identity(), Gaussian(1.0), time_unit="hours")
    with pytest.raises(da.InputError, match="time in days, but this run counts hours"):
        da.assimilate(da.Corrected(model, run), hourly, ETKF(), prior)
    with pytest.raises(da.InputError, match="learn_until = 2020 is a number"):
        da.assimilate(da.Corrected(model), seen, ETKF(), prior, learn_until=2020)


def test_a_right_model_is_left_alone():
    run = runs(Store(noise=1.0), Store(noise=1.0), 100)
    seen = da.Observations(run.time, run.observation, Identity(), Gaussian(0.01))
    prior = da.gaussian_ensemble([0.0], 1e-3, 20, seed=0)
    plain = da.assimilate(Store(noise=1.0), seen, ETKF(), prior, time=0, seed=0)
    assert_array_equal(run.analysis_mean, plain.analysis_mean)
    assert key_figures(run)["correction"].startswith("not used")


def test_one_that_does_not_hold_for_later_data_is_dropped():
    y = np.append(np.full(75, 3.0), np.full(25, -3.0)) + RNG.normal(size=100)
    seen = da.Observations(range(100), y, Identity(), Gaussian(1.0))
    prior = da.gaussian_ensemble([0.0], 1.0, 10, seed=0)
    run = da.assimilate(da.Corrected(Store(kept=0.0, noise=0.1)), seen, ETKF(), prior, seed=0)
    assert "correction" not in run.attrs
    assert "rose by" in key_figures(run)["correction"]


@pytest.mark.slow
def test_it_uses_the_forcing_and_the_season_where_they_help():
    days = np.datetime64("2020-01-01") + np.arange(500)
    series = {name: RNG.uniform(0, 4, 500) for name in ("rain", "wind")}
    true_model, model = Store(gain=1.0, season=2.0, noise=0.05), Store(noise=0.05)
    true_model.forcing = da.Forcing(np.arange(500), {"rain": series["rain"]})
    model.forcing = da.Forcing(days, series)
    model.time_origin = "2020-01-01"
    keys = {"start": [0.0], "times": np.arange(1, 499), "model_noise": True, "seed": 0}
    y = da.simulate(true_model, Identity(), Gaussian(0.05), **keys).observations.values
    seen = da.Observations(days[1:499], y, Identity(), Gaussian(0.05))
    prior = da.gaussian_ensemble([0.0], 1.0, 10, seed=0)
    run = da.assimilate(da.Corrected(model), seen, ETKF(), prior, seed=0)
    curves = {
        curve["x_label"]: curve for curve in json.loads(run.attrs["learning"])["judged"]["curves"]
    }
    assert {"rain", "season, as cosine"} <= curves.keys() <= {"rain", "season, as cosine", "level"}
    for name, slope in (("rain", 1.0), ("season, as cosine", 2.0)):
        assert np.polyfit(curves[name]["x"], curves[name]["y"], 1)[0] == pytest.approx(
            slope, rel=0.1
        )


def test_on_a_grid_it_is_shared_and_has_a_part_for_each_place():
    class Ring(da.AdditiveNoiseModel):
        size, positions = 16, da.Space(np.arange(16), period=16)
        parameters = {"carried": 0.0, "source": 0.0}

        def propagate(self, members, t0, t1):
            p = self.parameters
            added = p["carried"] * np.roll(members, 1, axis=1) + p["source"] * (np.arange(16) == 5)
            return 0.3 * members + added

    model = Ring(noise=0.1)
    run = runs(Ring(carried=0.5, source=1.0, noise=0.1), model, 100, LETKF(localisation=1.0))
    state = run.truth.values[-1:]
    missing = 0.5 * np.roll(state, 1, axis=1) + (np.arange(16) == 5)
    assert_allclose(added_by(run, model, state), missing, atol=0.2)


def test_bounds_and_sums_hold():
    class Pools(da.AdditiveNoiseModel):
        names, bounds, constant_sum = ("a", "b"), (0, 1), {"a + b": 1.0}
        parameters = {"leak": 0.0}

        def propagate(self, members, t0, t1):
            a = 0.5 * members[:, 0] + 0.25 - self.parameters["leak"]
            return np.column_stack([a, 1 - a])

    model = Pools(noise=1e-3)
    run = runs(Pools(leak=0.2, noise=1e-3), model, 80, error=1e-4, start=np.array([0.5, 0.5]))
    a = np.linspace(0, 0.3, 7)
    with pytest.warns(da.DafilterWarning, match="another leak"):
        corrected = da.Corrected(Pools(leak=0.2), run)  # which with the correction would overdraw
    moved = corrected.advance(np.column_stack([a, 1 - a]), 0, 1, RNG)
    assert_allclose(moved.sum(axis=1), 1, atol=1e-12)
    assert moved.min() == 0
    assert_allclose(added_by(run, model, [[0.1, 0.9]]), [[-0.2, 0.2]], atol=0.02)


@pytest.mark.slow
def test_a_model_with_its_own_noise_and_an_output():
    class Gauged(da.ForecastModel):
        names, output_names, parameters = ("store",), ("flow",), {"inflow": 1.0}
        log_transform = True

        def advance(self, members, t0, t1, rng):
            store = (members + self.parameters["inflow"]) * rng.lognormal(0, 0.1, members.shape)
            return np.hstack([store / 2, store / 2])

    twin = da.simulate(
        Gauged(inflow=2.0),
        Subset([1]),
        Gaussian(0.01),
        start=[2.0],
        times=np.arange(1, 101),
        seed=0,
    )
    prior = np.exp(da.gaussian_ensemble([0.0], 0.01, 30, seed=0).members)
    run = da.assimilate(da.Corrected(Gauged()), twin.observations, AnchoredKME(), prior, seed=0)
    assert abs(run.innovation[50:].mean()) < 0.08  # it is 0.6 without


def test_with_sizes_and_an_estimated_parameter_and_a_resume(tmp_path):
    twin = da.simulate(
        Store(bend=-2.0, noise=1.0), Identity(), Gaussian(0.01), start=[0.0], times=np.arange(1, 121),
        model_noise=True, seed=1,
    )  # fmt: skip
    model = da.Corrected(da.Estimating(Store(noise="auto"), {"kept": stats.norm(0.7, 0.01)}))
    prior = da.gaussian_ensemble([0.0], 1.0, 10, seed=0)
    keys = {"seed": 0, "learn_until": 110, "out": tmp_path / "run.nc", "resume": True}
    da.assimilate(model, twin.observations[:110], ETKF(), prior, **keys).close()
    with da.assimilate(model, twin.observations, ETKF(), prior, **keys) as resumed:
        assert 0.7 < resumed.learned_noise[0] < 1.4  # it is 2.7 without the correction
        cycle = da.Cycle.load(tmp_path / "run.nc", model, ETKF())
        assert isinstance(cycle.model.model, da.Corrected)
        stored = da.Estimating(
            da.Corrected(Store(noise=resumed.learned_noise[0].item()), resumed), model.priors
        )
        unbroken = da.assimilate(stored, twin.observations, ETKF(), prior, seed=0)
        xr.testing.assert_equal(resumed.analysis_mean, unbroken.analysis_mean)


@pytest.mark.slow
def test_lorenz63_with_the_wrong_rho_gains_a_quarter():
    keys = {"step": AnchoredKME(), "error": 2.0, "start": np.array([1.5, -1.5, 25.5])}
    times = 0.1 * np.arange(1, 601)
    run = runs(Lorenz63(), Lorenz63(rho=31), times=times, learn_until=40, **keys)
    assert run.rmse_analysis[400:].mean() < 0.75  # the plain model has 1.03


def test_an_outlier_teaches_it_nothing():
    y = 2 + np.random.default_rng(0).normal(0, 0.3, 60)
    y[[20, 50]] = 500
    seen = da.Observations(range(60), y, Identity(), Gaussian(0.09), outlier_threshold=8)
    model = Store(kept=0.0, noise=1.0)
    prior = da.gaussian_ensemble([0.0], 1.0, 10, seed=0)
    corrected = da.Corrected(model)
    corrected.noise = 0.5  # which reaches a copy of the model
    run = da.assimilate(corrected, seen, ETKF(), prior, seed=0)
    assert_allclose(added_by(run, model, [[2.0]]), 2, atol=0.2)
    assert (model.noise, json.loads(run.attrs["settings"])["stepping"]["noise"]) == (1.0, 0.5)


@pytest.mark.slow
def test_workers_give_the_same():
    pair = [runs(Store(bend=-2.0, noise=1.0), Store(noise=1.0), 80, workers=k) for k in (1, 2)]
    assert "correction" in pair[0].attrs
    xr.testing.assert_equal(*pair)


def test_bad_input():
    with pytest.raises(da.InputError, match="too short to learn from"):
        runs(Store(), Store(), 30)
    with pytest.raises(da.InputError, match="learned=run"):
        da.Cycle(da.Corrected(Store()), ETKF(), [[0.0], [1.0]]).forecast(1)
    with pytest.raises(da.InputError, match="hidden state"):
        da.Corrected(type("Hiding", (Store,), {"has_hidden_state": True})())
    with pytest.raises(da.InputError, match="`positions` or a `grid`"):
        runs(LinearModel(np.eye(120)), LinearModel(np.eye(120)), 50)


def test_a_model_of_nothing_but_counts_is_refused():
    counted = Store()
    counted.whole_numbers = True
    seen = da.Observations(range(1, 51), np.ones(50), Identity(), Gaussian(1.0))
    with pytest.raises(da.InputError, match="whole numbers are not corrected"):
        da.assimilate(da.Corrected(counted), seen, ETKF(), np.arange(5.0)[:, None], time=0)
