import inspect
import json

import numpy as np
import pytest
import xarray as xr
from exact import kalman_update, with_moments
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dafilter as da
from dafilter._driver.recording import recorder
from dafilter.filters import ETKF, KAKMED, KMED, EnKF
from dafilter.models import LinearModel, Lorenz63
from dafilter.observations import Gaussian, Identity, Linear, Subset

START = [-0.587, -0.563, 16.870]


def lorenz_run(step=None, cycles=30, model=None, **options):
    times = 0.1 * np.arange(1, cycles + 1)
    twin = da.simulate(Lorenz63(), Identity(), Gaussian(0.7), start=START, times=times, seed=0)
    prior = da.gaussian_ensemble(START, 0.01, 8, seed=1)
    model, options = model or Lorenz63(noise=0.1), {"seed": 2, **options}
    return da.assimilate(
        model, twin.observations, step or EnKF(), prior, truth=twin.truth, **options
    )


def test_the_cycle_is_the_exact_kalman_filter():
    A, H, R = np.array([[0.9, 0.4], [-0.4, 0.9]]), np.array([[1.0, 0.5]]), np.array([[0.3]])
    values = np.random.default_rng(0).normal(size=(15, 1))
    values[[3, 4]] = np.nan
    mean, covariance = np.array([1.0, 0.0]), np.eye(2)
    observations = da.Observations(np.arange(15), values, Linear(H), Gaussian(R))
    run = da.assimilate(LinearModel(A), observations, ETKF(), with_moments(mean, covariance, 5))
    for cycle, y in enumerate(values):
        row, log_evidence = run.isel(time=cycle), 0
        assert_allclose(row.forecast_mean, mean, atol=1e-12)
        assert_allclose(row.innovation, y - H @ mean, atol=1e-12)
        assert_allclose(row.predicted_spread**2, np.diag(H @ covariance @ H.T))
        if not np.isnan(y).all():
            mean, covariance, log_evidence = kalman_update(mean, covariance, H, R, y)
        assert_allclose(row.analysis_mean, mean, atol=1e-12)
        assert_allclose(row.analysis_spread**2, np.diag(covariance))
        assert_allclose(row.log_evidence, log_evidence)
        mean, covariance = A @ mean, A @ covariance @ A.T


def test_the_stored_statistics_are_those_of_the_stored_members():
    run = lorenz_run()
    for stage in ("forecast", "analysis"):
        members = run[f"{stage}_ensemble"]
        assert members.dims == ("time", "member", "state")
        assert_allclose(run[f"{stage}_mean"], members.mean("member"))
        assert_allclose(run[f"{stage}_spread"], members.std("member", ddof=1))
        squared = (members.mean("member") - run.truth) ** 2
        assert_allclose(run[f"rmse_{stage}"], np.sqrt(squared.mean("state")))
    assert_array_equal(run.truth.sel(state_name="z"), run.truth[:, 2])


@pytest.mark.parametrize("ensembles", [0, 1, 4])
def test_the_file_equals_the_result_in_memory(tmp_path, monkeypatch, ensembles):
    in_memory = lorenz_run(KAKMED(), ensembles=ensembles)
    monkeypatch.setattr(recorder, "_BLOCK_ROWS", 7)
    with lorenz_run(KAKMED(), ensembles=ensembles, out=tmp_path / "run.nc") as returned:
        xr.testing.assert_equal(returned, in_memory)
    with xr.open_dataset(tmp_path / "run.nc") as plain:
        xr.testing.assert_equal(plain, in_memory)
        assert plain.attrs["dafilter_format"] == 1
        assert plain.attrs["seed"] == 2
        assert json.loads(plain.attrs["settings"])["model"]["noise"] == 0.1
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


def test_thinning_keeps_every_nth_ensemble():
    whole, thinned = lorenz_run(), lorenz_run(ensembles=4)
    assert_array_equal(thinned.analysis_ensemble, whole.analysis_ensemble[::4])
    assert_array_equal(thinned.ensemble_time, whole.time[::4])
    assert "analysis_ensemble" not in lorenz_run(ensembles=0)


def test_the_seed_decides_everything_and_a_drawn_one_is_recorded():
    first = lorenz_run(seed=None)
    xr.testing.assert_identical(first, lorenz_run(seed=first.attrs["seed"]))
    assert not first.analysis_mean.equals(lorenz_run(seed=None).analysis_mean)


class Breaks(Lorenz63):
    def propagate(self, members, t0, t1):
        result = super().propagate(members, t0, t1)
        result[3] += np.inf if t1 > 1.15 else 0
        return result


def test_a_non_finite_state_names_cycle_and_member_and_keeps_the_finished_cycles(tmp_path):
    with pytest.raises(da.DivergenceError, match=r"Cycle 12 .* member 3 non-finite\. Shorten"):
        lorenz_run(model=Breaks(noise=0.1), out=tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as kept:
        xr.testing.assert_equal(kept, lorenz_run().isel(time=slice(11)))
        assert kept.attrs["status"].startswith("stopped: Cycle 12")


def test_an_analysis_that_overflows_is_an_error_with_a_remedy():
    prior = da.gaussian_ensemble([0, 0], 1e4, 10, seed=0)
    with pytest.raises(da.DivergenceError, match=r"members .* Leave out `steps`"):
        da.update(prior, da.Likelihood(Identity(), Gaussian(0.01), [0, 0]), KAKMED("rbf", 1, 1, 50))


def test_the_truth_has_noise_only_when_asked_and_the_errors_have_their_covariance():
    R, setup = [[2.0, 0.8], [0.8, 1.0]], {"start": [1, 2], "times": np.arange(1, 5001), "seed": 0}
    model = LinearModel(np.eye(2), noise=0.5)
    quiet = da.simulate(model, Identity(), Gaussian(R), **setup)
    noisy = da.simulate(model, Identity(), Gaussian(R), model_noise=True, **setup)
    assert_array_equal(quiet.truth, [[1, 2]] * 5000)
    assert_allclose(np.diff(noisy.truth, axis=0).var(axis=0), 0.5, rtol=0.07)
    assert_allclose(np.cov((noisy.observations.values - noisy.truth).T), R, atol=0.1)


def test_priors_have_their_moments():
    covariance = [[2.0, -0.6], [-0.6, 0.5]]
    for method, members in (("random", 30_000), ("sobol", 1000)):
        drawn = da.gaussian_ensemble([1, 2], covariance, members, method=method, seed=0).members
        assert_allclose(drawn.mean(axis=0), [1, 2], atol=0.03)
        assert_allclose(np.cov(drawn.T), covariance, atol=0.04)
    plain = da.gaussian_ensemble(0, 1, 3, method="sobol").members
    assert_allclose(stats.norm.cdf(plain[:, 0]), [0.5, 0.75, 0.25])


@pytest.mark.parametrize("variance", [0.5, [0.5, 2.0], [[0.5, 0.3], [0.3, 2.0]]])
def test_the_likelihood_is_the_negative_log_density(variance):
    members = np.random.default_rng(0).normal(size=(4, 3))
    expected = -stats.multivariate_normal([1, 2], variance).logpdf(members[:, [2, 0]])
    assert_allclose(da.Likelihood(Subset([2, 0]), Gaussian(variance), [1, 2])(members), expected)


PRIOR = np.random.default_rng(0).normal(size=(5, 3))
SEEN = da.Likelihood(Identity(), Gaussian(1), [0, 0, 0])
SERIES = da.Observations([1, 2], np.zeros((2, 3)), Identity(), Gaussian(1))
MISTAKES = {
    "at least 2 members": lambda: da.update(PRIOR[:1], SEEN, ETKF()),
    "at least 2, not 1": lambda: da.gaussian_ensemble(0, 1, 1),
    r"must be \(members, state size\)": lambda: da.update(PRIOR[0], SEEN, ETKF()),
    "NaN or infinity in member 1": lambda: da.update([[0], [np.nan]], SEEN, ETKF()),
    "predicts 2 .* but 3": lambda: da.update(PRIOR[:, :2], SEEN, KMED()),
    "not positive semi-definite": lambda: da.gaussian_ensemble([0, 0], [[1, 2], [2, 1]], 5),
    "noise is not positive semi": lambda: Lorenz63(noise=-1),
    "not symmetric": lambda: Gaussian([[1, 0.5], [0, 1]]),
    "singular": lambda: Gaussian([[1, 1], [1, 1]]),
    "for 2 components": lambda: da.Likelihood(Identity(), Gaussian([1, 1]), [0, 0, 0]),
    "not an error law": lambda: da.Likelihood(Identity(), 0.7, [0]),
    "Did you mean 'rho'": lambda: Lorenz63(roh=3),
    "Did you mean 'quadratic'": lambda: KMED("quadric"),
    "inflation must be": lambda: ETKF(inflation=0),
    "such as ETKF": lambda: da.update(PRIOR, SEEN, ETKF),
    "needs the operator": lambda: da.update(PRIOR, lambda x: x[:, 0], ETKF()),
    "one number for each member": lambda: da.update(PRIOR, lambda x: x, KMED()),
    "observes index 3": lambda: Subset([3])(PRIOR),
    "has 2 columns": lambda: Linear([[1, 1]])(PRIOR),
    "times must rise": lambda: da.Observations([1, 1], [0, 0]),
    "Lorenz63 has 3 components": lambda: da.assimilate(Lorenz63(), SERIES, ETKF(), PRIOR.T),
    "truth has shape": lambda: da.assimilate(Lorenz63(), SERIES, ETKF(), PRIOR, truth=PRIOR),
    "Start the prior earlier": lambda: da.assimilate(Lorenz63(), SERIES, ETKF(), PRIOR, time=1.5),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_bad_input_names_its_cause(message):
    with pytest.raises(da.InputError, match=message):
        MISTAKES[message]()


class Counted(da.ObservationOperator):
    calls = 0

    def __call__(self, members):
        self.calls += len(members) > 1
        return members[:, :1]


@pytest.mark.parametrize("logged", [False, True])
def test_the_operator_sees_each_forecast_once_and_no_ensemble_is_changed(monkeypatch, logged):
    def set_once(ensemble, name, value):
        assert name not in vars(ensemble) or inspect.stack(0)[1].function == "__post_init__"
        vars(ensemble)[name] = value

    monkeypatch.setattr(da.Ensemble, "__setattr__", set_once)
    model, operator = LinearModel(np.eye(2), noise=1e-4), Counted()
    model.log_transform, model.bounds = logged, (0.1, None)
    seen = da.Observations(range(4), np.ones(4), operator, Gaussian(1))
    da.assimilate(model, seen, ETKF(), da.gaussian_ensemble([1, 2], 0.01, 5, seed=0), seed=0)
    assert operator.calls == 4
