import numpy as np
import pytest
from exact import kalman_update, linear_problem, moments
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter.filters import EAKF, ETKF, KAKMED, KMED, MPF, EnKF
from dafilter.observations import Gaussian, Identity, Linear, Subset

SHAPES = [(20, 3, 2), (5, 12, 9), (6, 4, 6), (2, 1, 1), (2000, 2, 1)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("sharpness", [1, 1e-7])
@pytest.mark.parametrize("step", [ETKF(), EAKF()], ids=repr)
def test_square_root_filters_are_the_kalman_update_of_the_moments(shape, sharpness, step):
    prior, H, R, y = linear_problem(*shape)
    mean, covariance, log_evidence = kalman_update(*moments(prior), H, sharpness * R, y)
    analysis = da.update(prior, da.Likelihood(Linear(H), Gaussian(sharpness * R), y), step)
    tolerance = 1e-12 if sharpness == 1 else 1e-7  # the reference itself loses digits
    assert_allclose(moments(analysis.ensemble.members)[0], mean, atol=tolerance)
    assert_allclose(moments(analysis.ensemble.members)[1], covariance, atol=tolerance)
    assert_allclose(analysis.log_evidence, log_evidence, rtol=1e3 * tolerance)


@pytest.mark.parametrize("shape", SHAPES)
def test_enkf_moves_each_member_by_the_gain_times_its_own_innovation(shape):
    prior, H, R, y = linear_problem(*shape)
    noise = np.random.default_rng(3).standard_normal((len(prior), len(y)))
    covariance = moments(prior)[1]
    gain = np.linalg.solve(H @ covariance @ H.T + R, H @ covariance)
    expected = prior + (y + noise @ np.linalg.cholesky(R).T - prior @ H.T) @ gain
    analysis = da.update(prior, da.Likelihood(Linear(H), Gaussian(R), y), EnKF(), seed=3)
    assert_allclose(analysis.ensemble.members, expected, atol=1e-11)


def test_centred_enkf_has_kalmans_mean():
    prior, H, R, y = linear_problem(10, 3, 2)
    analysis = da.update(prior, da.Likelihood(Linear(H), Gaussian(R), y), EnKF(centred=True))
    assert_allclose(analysis.ensemble.mean, kalman_update(*moments(prior), H, R, y)[0])


@pytest.mark.parametrize(
    ("step", "many"),
    [
        (EnKF(), 4000),
        (KMED(), 400),
        (KAKMED(), 400),
        (KMED("quadratic", None, 1e-6, 200), 200),
        (KAKMED("rbf", 4.0, 1e-3, 50), 400),
        (MPF(), 300),
    ],
    ids=repr,
)
def test_every_step_approaches_the_exact_posterior(step, many):
    centre, spread = np.array([1.0, -1.0]), np.array([[1.0, 0.5], [0.5, 2.0]])
    H, R, y = np.array([[1.0, 0.5]]), np.array([[2.0]]), np.array([1.5])
    mean, covariance, log_evidence = kalman_update(centre, spread, H, R, y)

    def errors(members):
        prior = da.gaussian_ensemble(centre, spread, members, method="sobol", seed=0)
        analysis = da.update(prior, da.Likelihood(Linear(H), Gaussian(R), y), step, seed=0)
        found = moments(analysis.ensemble.members)
        gaps = found[0] - mean, found[1] - covariance, analysis.log_evidence - log_evidence
        return max(abs(np.asarray(gap)).max() for gap in gaps)

    assert errors(many) < min(0.08, errors(8))


def test_a_missing_value_selects_the_block_of_a_full_r():
    prior, _, R, _ = linear_problem(12, 3, 3)
    with_gap = da.Likelihood(Identity(), Gaussian(R), [1, np.nan, 3])
    block = R[np.ix_([0, 2], [0, 2])]
    expected = kalman_update(*moments(prior), np.eye(3)[[0, 2]], block, np.array([1, 3]))
    analysis = da.update(prior, with_gap, ETKF())
    assert_allclose(analysis.ensemble.mean, expected[0])
    assert_allclose(analysis.log_evidence, expected[2])


def test_nothing_observed_leaves_the_prior_even_with_inflation():
    prior = linear_problem(12, 3, 3)[0]
    nothing = da.Likelihood(Identity(), Gaussian(1), [np.nan] * 3)
    analysis = da.update(prior, nothing, ETKF(inflation=2, rotate=True))
    assert_array_equal(analysis.ensemble.members, prior)
    assert analysis.log_evidence == 0


@pytest.mark.parametrize("shape", SHAPES)
def test_inflation_scales_the_covariance_and_rotation_keeps_it(shape):
    prior, H, R, y = linear_problem(*shape)
    likelihood = da.Likelihood(Linear(H), Gaussian(R), y)
    mean, covariance, _ = kalman_update(*moments(prior), H, R, y)
    members = da.update(
        prior, likelihood, ETKF(inflation=1.5, rotate=True), seed=0
    ).ensemble.members
    assert_allclose(moments(members)[0], mean, atol=1e-11)
    assert_allclose(moments(members)[1], 2.25 * covariance, atol=1e-11)


@pytest.mark.parametrize("size", [2, 9])
def test_rotation_favours_no_member(size):
    prior, rng = linear_problem(5, size, 1)[0], np.random.default_rng(0)
    vague = da.Likelihood(Subset([0]), Gaussian(1e12), [0])
    turned = [da.update(prior, vague, ETKF(rotate=True), seed=rng) for _ in range(1500)]
    average = np.mean([analysis.ensemble.members for analysis in turned], axis=0)
    assert abs((average - prior.mean(axis=0)) / prior.std(axis=0)).max() < 0.12


def test_a_users_step_gets_the_adjustments_and_an_evidence():
    class Idle(da.AnalysisStep):
        def analyse(self, prior, likelihood, rng):
            return da.Analysis(prior)

    prior, H, R, y = linear_problem(9, 3, 2)
    analysis = da.update(prior, da.Likelihood(Linear(H), Gaussian(R), y), Idle(inflation=2))
    assert_allclose(analysis.ensemble.spread, 2 * prior.std(axis=0, ddof=1))
    assert_allclose(analysis.log_evidence, kalman_update(*moments(prior), H, R, y)[2])


@pytest.mark.parametrize("size", [30, 400], ids=["tridiagonal", "by weights"])
@pytest.mark.parametrize("variance", [1.0, 1e-7])
def test_each_form_of_the_etkf_is_kalmans(size, variance):
    rng = np.random.default_rng(0)
    prior, y = rng.normal(size=(20, size)), rng.normal(size=18)
    P, misfit = np.cov(prior.T), y - prior.mean(axis=0)[:18]
    S = P[:18, :18] + variance * np.eye(18)
    found, gain = (
        da.update(prior, da.Likelihood(lambda x: x[:, :18], Gaussian(variance), y), ETKF()),
        P[:, :18] @ np.linalg.inv(S),
    )
    assert_allclose(found.ensemble.mean, prior.mean(axis=0) + gain @ misfit, atol=1e-8)
    assert_allclose(np.cov(found.ensemble.members.T), P - gain @ P[:18], atol=1e-8)
    exact = -0.5 * (misfit @ np.linalg.solve(S, misfit) + np.linalg.slogdet(2 * np.pi * S)[1])
    assert found.log_evidence == pytest.approx(exact)
