"""KME-dynamics for someone who has never heard of σ or ε."""

import numpy as np
import pytest
from exact import kalman_update, linear_problem, moments, with_moments
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dafilter as da
from dafilter.filters import ETKF, KAKMED, KMED, TemperedSIR
from dafilter.observations import Gaussian, Identity, Linear, Subset


@pytest.mark.parametrize("members", [5, 40, 300])
@pytest.mark.parametrize("ratio", [1e4, 1e10])
def test_a_vague_prior_gives_the_kalman_posterior(members, ratio):
    prior, y = da.gaussian_ensemble(np.zeros(3), ratio, members, seed=0), np.array([30, -80, 5.0])
    mean, covariance, log_evidence = kalman_update(*moments(prior.members), np.eye(3), np.eye(3), y)
    analysis = da.update(prior, da.Likelihood(Identity(), Gaussian(1), y), KAKMED())
    assert_allclose(analysis.ensemble.mean, mean, atol=3 / members**0.5)
    assert_allclose(
        analysis.ensemble.spread, np.diag(covariance) ** 0.5, atol=3 / (2 * members) ** 0.5
    )
    assert_allclose(analysis.log_evidence, log_evidence, rtol=0.1)
    assert analysis.diagnostics["fallback"] == 0


@pytest.mark.parametrize("step", [KMED(), KAKMED(), KAKMED(weighted=True), KMED("imq")], ids=repr)
@pytest.mark.parametrize("shape", [(40, 3, 2), (200, 2, 1), (6, 9, 4)])
def test_units_change_nothing(step, shape):
    prior, H, R, y = linear_problem(*shape)
    units = np.ones(shape[1])
    units[:2] = 1e5, 1e-3
    plain = da.update(prior, da.Likelihood(Linear(H), Gaussian(R), y), step)
    scaled = da.update(prior * units, da.Likelihood(Linear(H / units), Gaussian(R), y), step)
    assert_allclose(scaled.ensemble.members / units, plain.ensemble.members, atol=1e-6)
    assert_allclose(scaled.log_evidence, plain.log_evidence, atol=1e-6)


@pytest.mark.parametrize("members", [4, 30])
def test_constant_and_duplicated_components_stay_so_and_change_nothing(members):
    prior = linear_problem(members, 2, 1)[0]
    padded = np.column_stack([prior, np.full(members, 0.1), prior[:, 0]])
    likelihood = da.Likelihood(Subset([0]), Gaussian(0.5), [0.3])
    moved = da.update(padded, likelihood, KAKMED()).ensemble.members
    assert_array_equal(moved[:, 2], 0.1)
    assert_allclose(moved[:, 3], moved[:, 0], atol=1e-12)
    assert_allclose(
        moved[:, :2], da.update(prior, likelihood, KAKMED()).ensemble.members, atol=1e-7
    )


@pytest.mark.parametrize("step", [KMED(), KAKMED(), KAKMED(weighted=True)], ids=repr)
@pytest.mark.parametrize("distinct", [1, 2, 3])
def test_duplicated_members(step, distinct):
    prior = np.repeat(linear_problem(distinct, 3, 1)[0], 12 // distinct, axis=0)
    likelihood = da.Likelihood(Identity(), Gaussian(2), [1, 1, 1])
    analysis = da.update(prior, likelihood, step)
    assert_allclose(analysis.ensemble.members[0], analysis.ensemble.members[1], atol=1e-9)
    assert likelihood(analysis.ensemble.members).mean() <= likelihood(prior).mean() + 1e-12


def test_fewer_members_than_dimensions_stays_near_kalman():
    prior, H, R, y = linear_problem(10, 200, 5)
    analysis = da.update(prior, da.Likelihood(Linear(H), Gaussian(R), y), KAKMED())
    mean = kalman_update(*moments(prior), H, R, y)[0]
    assert abs((analysis.ensemble.mean - mean) / analysis.ensemble.spread).max() < 0.3


@pytest.mark.parametrize("step", [KAKMED(), KAKMED(weighted=True)], ids=repr)
def test_with_a_nonlinear_operator_the_kernel_mends_the_kalman_step(step):
    likelihood, grid = da.Likelihood(np.exp, Gaussian(0.5), [2.0]), np.linspace(-6, 6, 4001)
    exact = stats.norm.pdf(grid) * np.exp(-likelihood(grid[:, None]))
    prior = da.gaussian_ensemble(0, 1, 300, method="sobol")

    def distance(method):
        posterior = da.update(prior, likelihood, method).ensemble
        return stats.wasserstein_distance(posterior.members[:, 0], grid, posterior.weights, exact)

    assert distance(step) < distance(ETKF()) / 3


def test_a_stalled_flow_is_finished_simply_and_says_so():
    prior = da.gaussian_ensemble(0, 1, 30, seed=0).members
    wall = prior.max() + 1e-9  # the likelihood pulls the members towards where it is undefined
    with pytest.warns(da.DafilterWarning, match="stalled"):
        analysis = da.update(prior, lambda x: np.where(x < wall, -3 * x, np.nan)[:, 0], KMED())
    assert 0 < analysis.diagnostics["fallback"] <= 1
    assert analysis.ensemble.mean > prior.mean() + 0.5


def test_an_ill_conditioned_system_raises_the_regularisation_and_reports_it():
    prior = da.gaussian_ensemble(0, 1, 60, seed=0)
    analysis = da.update(prior, lambda x: 0.1 * x[:, 0] ** 2, KMED("rbf", 3, 1e-30))
    assert 1e-30 < analysis.diagnostics["regularisation"] < 1e-10
    assert analysis.diagnostics["steps"] >= 20
    assert analysis.diagnostics["effective_size"] == 60


@pytest.mark.parametrize("name", ["kmed", "kakmed"])
@pytest.mark.parametrize("members", [2, 4, 26])
@pytest.mark.parametrize("noise", [1.4, 0.0014])
@pytest.mark.one_in(5)
def test_the_papers_lorenz63_needs_no_tuning(name, members, noise):
    def median(step):
        setup = {"filter": step, "prior.members": members, "model.noise": noise, "twin.cycles": 100}
        runs = [da.run_case("paper-lorenz63", {**setup, "seed": seed}) for seed in range(5)]
        return np.median([run.rmse_analysis[20:].mean() for run in runs])

    limit = 1.1 * median("etkf") if name == "kakmed" and members >= 4 else 3
    assert median(name) < limit


def test_weights_carry_through_a_cycle():
    setup = {"filter": {"name": "kakmed", "weighted": True}, "prior.members": 40, "twin.cycles": 60}
    run = da.run_case("lorenz63", setup)
    assert float(run.rmse_analysis.mean()) < 0.4
    assert float(run.analysis_weight.std()) > 0
    assert_allclose(run.forecast_weight[1:], run.analysis_weight[:-1])
    assert_allclose(run.analysis_mean, (run.analysis_ensemble * run.analysis_weight).sum("member"))
    assert_allclose(run.effective_size, 1 / (run.analysis_weight**2).sum("member"))


@pytest.mark.parametrize("members", [5, 8])
def test_the_weights_of_few_members_do_not_run_away(members):
    rng, identity = np.random.default_rng(0), np.eye(6)
    likelihood = da.Likelihood(Identity(), Gaussian(1), np.ones(6))
    for _ in range(20):
        prior = da.Ensemble(rng.normal(size=(members, 6)), rng.normal(size=members))
        analysis = da.update(prior, likelihood, KAKMED(weighted=True))
        covariance = np.cov(prior.members.T, aweights=prior.weights)
        kalman = kalman_update(prior.mean, covariance, identity, identity, np.ones(6))[2]
        assert abs(analysis.log_evidence - kalman) < 3
        assert analysis.ensemble.effective_size > 1.2


@pytest.mark.parametrize("tilt", [0.4, 1.2])
def test_a_weighted_prior_is_respected(tilt):
    members = da.gaussian_ensemble(0, 1, 400, method="sobol").members
    prior = da.Ensemble(members, tilt * members[:, 0])  # N(tilt, 1)
    likelihood = da.Likelihood(Identity(), Gaussian(1), [0])
    for step in (KAKMED(weighted=True), ETKF()):
        assert_allclose(
            da.update(prior, likelihood, step, seed=0).ensemble.mean, tilt / 2, atol=0.06
        )


def test_tempered_sir_estimates_the_evidence_without_bias():
    prior, rng = with_moments([1.0], [[1.0]], 30), np.random.default_rng(0)
    likelihood = da.Likelihood(Identity(), Gaussian(1), [0])
    found = [
        da.update(prior, likelihood, TemperedSIR(5), seed=rng).log_evidence for _ in range(400)
    ]
    assert_allclose(np.exp(found).mean(), np.exp(-likelihood(prior)).mean(), rtol=0.03)
