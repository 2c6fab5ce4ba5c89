"""Both methods, against exact posteriors and long runs."""

import inverse_problems
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import dafilter as da
from dafilter.calibration import ESMDA
from dafilter.calibration._emulated import _doubt_of_peaks
from dafilter.diagnostics import verdicts
from dafilter.filters import EAKF, ETKF, LETKF, AnchoredKME, EnKF, ParticleFilter
from dafilter.observations import (
    Censored,
    Function,
    Gaussian,
    Laplace,
    LogNormal,
    NegativeBinomial,
    Periodic,
    Poisson,
    StudentT,
)

RNG = np.random.default_rng(0)
MATRIX, Y = RNG.normal(size=(5, 3)), RNG.normal(size=5)
NOISE = 0.2 * np.eye(5) + 0.1
MEANS, SDS = np.array([1.0, -200.0, 0.0]), np.array([1.0, 50.0, 1e-3])
PRIOR = {name: stats.norm(mean, sd) for name, mean, sd in zip("abc", MEANS, SDS, strict=True)}
LINEAR = da.Likelihood(lambda x: (x - MEANS) / SDS @ MATRIX.T, Gaussian(NOISE), Y)
COVARIANCE = np.linalg.inv(np.eye(3) + MATRIX.T @ np.linalg.solve(NOISE, MATRIX))
MEAN = COVARIANCE @ MATRIX.T @ np.linalg.solve(NOISE, Y)
METHODS = {"emulated": None, "esmda": ESMDA()}


def kinds(result):
    return [verdict.kind for verdict in verdicts(result)]


@pytest.mark.parametrize(
    "method",
    [
        None,
        ESMDA(),
        ESMDA(steps=4),
        ESMDA(ETKF(), [9.3, 7, 4, 2]),
        ESMDA(EAKF(), 1),
        ESMDA(AnchoredKME(), 2),
    ],
    ids=repr,
)
def test_a_linear_problem_gives_the_exact_posterior_and_evidence(method):
    result = da.calibrate(PRIOR, LINEAR, method, members=1000, seed=1)
    white = ((result.posterior.values - MEANS) / SDS - MEAN) @ np.linalg.cholesky(
        np.linalg.inv(COVARIANCE)
    )
    assert_allclose(white.mean(axis=0), 0, atol=0.13)  # four standard errors
    assert_allclose(np.cov(white.T), np.eye(3), atol=0.18)
    exact = stats.multivariate_normal(cov=MATRIX @ MATRIX.T + NOISE).logpdf(Y)
    assert result.log_evidence.item() == pytest.approx(exact, abs=0.3)
    assert_allclose(
        result.posterior_predictions, LINEAR.predict(result.posterior.values), atol=1e-4
    )
    assert list(result.parameter.values) == ["a", "b", "c"]


def test_esmda_agrees_with_iterative_ensemble_smoother():
    from iterative_ensemble_smoother import ESMDA as Peer

    def simulator(x):
        return x @ MATRIX.T + 0.3 * x[:, :1] ** 2

    prior = np.random.default_rng(1).standard_normal((4000, 3))
    peer, members = Peer(np.full(5, 0.3), Y, alpha=4, seed=0), prior.T.copy()
    for _ in range(4):
        peer.prepare_assimilation(Y=simulator(members.T).T, truncation=1.0)
        members = peer.assimilate_batch(X=members)
    own = da.calibrate(
        prior, da.Likelihood(simulator, Gaussian(0.3), Y), ESMDA(EnKF(), 4), seed=0
    ).posterior
    assert_allclose(own.mean("member"), members.mean(axis=1), atol=0.1 * members.std(axis=1).min())
    assert_allclose(own.std("member"), members.std(axis=1), rtol=0.07)


@pytest.mark.parametrize("name", inverse_problems.PROBLEMS)
@pytest.mark.one_in(2)
def test_the_default_matches_a_long_run(name):
    problem = inverse_problems.PROBLEMS[name]
    sample, evidence = inverse_problems.reference(problem, 2000, 25)
    likelihood = da.Likelihood(problem.simulator, Gaussian(problem.error**2), problem.y)
    result = da.calibrate(problem.prior(), likelihood, runs=800, seed=0)
    assert inverse_problems.energy_distance(result.posterior, sample) < 0.1
    assert result.log_evidence.item() == pytest.approx(evidence, abs=0.5)
    assert result.attrs["runs"] < 800


LAWS = {
    "poisson": (Poisson(), [3, 0, 9, 14]),
    "negative-binomial": (NegativeBinomial(8), [3, 0, 9, 14]),
    "lognormal": (LogNormal(0.3), [3, 4, 9, 14]),
    "student-t": (StudentT(1.0, 3), [3, 60, 9, 12]),
    "laplace": (Laplace(1.5), [3, 5, 9, 14]),
    "censored": (Censored(Gaussian(1.0), lower=7), [7, 7, 9, 12]),
    "periodic": (Periodic(Gaussian(1.0), 100), [103, 6, -91, 12]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("law", LAWS)
def test_every_error_law(law, method):
    prior, grid = stats.gamma(6, scale=0.4), np.linspace(0.01, 12, 4000)
    likelihood = da.Likelihood(lambda x: x * [1, 2, 3, 4], *LAWS[law])
    weights = special.softmax(prior.logpdf(grid) - likelihood(grid[:, None]))
    mean = weights @ grid
    sd, slack = np.sqrt(weights @ (grid - mean) ** 2), 0.1 if method == "emulated" else 0.6
    members = da.calibrate({"rate": prior}, likelihood, METHODS[method], seed=0).posterior.values
    assert members.mean() == pytest.approx(mean, abs=slack * sd)
    assert members.std() == pytest.approx(sd, rel=slack)


@pytest.mark.parametrize("method", METHODS)
def test_an_errors_size_is_a_parameter(method):
    times = np.linspace(0, 1, 40)
    y = 2 * times + 0.1 * np.random.default_rng(3).standard_normal(40)
    prior = {"slope": stats.norm(0, 5), "sd": stats.lognorm(1.5)}
    slopes, sds = np.meshgrid(np.linspace(1.7, 2.3, 300), np.linspace(0.04, 0.3, 300))
    logs = stats.norm.logpdf(y, slopes[..., None] * times, sds[..., None]).sum(axis=-1)
    weights = special.softmax(logs + prior["sd"].logpdf(sds) + prior["slope"].logpdf(slopes))
    likelihood = da.Likelihood(
        lambda x, p: p.slope[:, None] * times, lambda p: Gaussian(p.sd**2), y
    )
    result = da.calibrate(prior, likelihood, METHODS[method], members=200, seed=0)
    for members, grid in zip(result.posterior.values.T, (slopes, sds), strict=True):
        mean = (weights * grid).sum()
        sd = np.sqrt((weights * (grid - mean) ** 2).sum())
        assert members.mean() == pytest.approx(mean, abs=0.35 * sd)
        assert members.std() == pytest.approx(sd, rel=0.25)
    assert not kinds(result)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("as_members", [False, True])
def test_members_stay_inside_the_prior_and_a_pressed_bound_is_named(method, as_members):
    prior = RNG.uniform(0, 1, (300, 1)) if as_members else {"share": stats.uniform(0, 1)}
    result = da.calibrate(
        prior, da.Likelihood(lambda x: x, Gaussian(0.01), [1.2]), METHODS[method], seed=0
    )
    assert 0 < result.run_parameters.min() < result.run_parameters.max() < 1
    assert 0.9 < result.posterior.mean() < result.posterior.max() < 1
    assert as_members or "against-bound" in kinds(result)


def test_data_far_in_the_priors_tail():
    result = da.calibrate(
        PRIOR, da.Likelihood(lambda x: x[:, 0], Gaussian(0.01), [8.0]), runs=600, seed=0
    )
    assert result.posterior[:, 0].mean() == pytest.approx(801 / 101, abs=0.03)
    assert kinds(result) == ["prior-conflict", "uninformed"]
    assert verdicts(result)[0].finding.endswith("in a")
    assert verdicts(result)[1].finding.endswith(("b and c", "b, c"))


def test_a_simulator_too_rough_to_emulate_is_still_located():
    def rough(x):
        return x + 0.3 * np.sin(1e3 * x @ MATRIX[:3])

    prior = dict.fromkeys("abc", stats.norm())
    result = da.calibrate(
        prior, da.Likelihood(rough, Gaussian(0.01), [0.5, 0.7, -1]), runs=800, seed=0
    )
    assert_allclose(result.posterior.mean("member"), [0.5, 0.7, -1], atol=0.15)


def test_verdicts_of_too_few_runs_a_wrong_model_and_too_few_members():
    problem = inverse_problems.PROBLEMS["decays"]
    sharp = da.Likelihood(problem.simulator, Gaussian(1e-8), problem.y)
    assert kinds(da.calibrate(problem.prior(), sharp, runs=30, seed=0))[0] == "not-converged"
    flat = da.Likelihood(lambda x: x * np.ones(3), Gaussian(0.01), [1, 2, 3])
    assert kinds(da.calibrate({"level": stats.norm(2, 1)}, flat, seed=0)) == ["cannot-fit"]
    many = da.Likelihood(lambda x: x[:, :50], Gaussian(1e-4), np.zeros(50))
    assert "collapsed" in kinds(da.calibrate(RNG.normal(size=(10, 200)), many, ESMDA(), seed=0))


@pytest.mark.parametrize(
    "method",
    [None, ESMDA(LETKF(localisation=10), 2), ESMDA(EnKF(localisation="auto"), 2)],
    ids=repr,
)
def test_a_field_with_positions_is_localised(method):
    places, seen = np.arange(600.0), np.arange(5, 600, 10)
    covariance = np.exp(-0.5 * ((places[:, None] - places) / 4) ** 2)
    truth, *members = np.random.default_rng(0).multivariate_normal(
        0 * places, covariance, 31, method="eigh"
    )
    y = truth[seen] + 0.1 * np.random.default_rng(1).standard_normal(60)
    exact = covariance[:, seen] @ np.linalg.solve(
        covariance[np.ix_(seen, seen)] + 0.01 * np.eye(60), y
    )
    likelihood = da.Likelihood(Function(lambda x: x[:, seen], positions=seen), Gaussian(0.01), y)
    prior = da.Ensemble(np.array(members), space=da.Space(places))
    result = da.calibrate(prior, likelihood, method, runs=150, seed=0)
    assert np.std(result.posterior.mean("member") - truth) < 1.25 * np.std(exact - truth)
    assert ("ES-MDA" in result.attrs["remark"]) == (method is None)


def test_a_weighting_step_serves_too():
    result = da.calibrate(PRIOR, LINEAR, ESMDA(ParticleFilter(), 4), members=2000, seed=0)
    assert_allclose((result.posterior.mean("member") - MEANS) / SDS, MEAN, atol=0.15)


def test_data_in_the_wrong_unit_are_not_blamed_on_the_budget():
    problem = inverse_problems.PROBLEMS["decays"]
    wrong = da.Likelihood(problem.simulator, Gaussian(1e-4), -1000 * np.asarray(problem.y))
    found = kinds(da.calibrate(problem.prior(), wrong, runs=30, seed=0))
    assert found[:2] == ["cannot-fit", "not-converged"]


@pytest.mark.parametrize(
    ("share", "deviations", "is_doubted"), [(0.1, 20, True), (0.1, 4, False), (0.001, 20, False)]
)
def test_a_small_peak_counts_if_it_would_widen_the_error_bars(share, deviations, is_doubted):
    points = np.random.default_rng(0).normal(0, 0.1, (200, 1))
    best = {"point": np.zeros(1), "cost": 0.0, "gradient": np.zeros(1), "hessian": np.eye(1) * 100}
    other = best | {"point": np.array([0.1 * deviations]), "cost": -np.log(share)}
    doubt = _doubt_of_peaks(None, {"search": {"peaks": [best, other]}}, points, np.log(0.1))
    assert bool(doubt) == is_doubted
