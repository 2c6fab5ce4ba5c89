"""With σ, ε and the steps given, KME-dynamics is the paper's algorithm."""

import json
from pathlib import Path

import numpy as np
import pytest
from exact import linear_problem
from kmed_numpy import kalman_bucy, kmed
from numpy.testing import assert_allclose

import dafilter as da
from dafilter.filters import KAKMED, KMED, EnKF
from dafilter.models import Lorenz63, Lorenz96
from dafilter.observations import Gaussian, Identity, Linear


def quadratic_misfit(H, R, y):
    return lambda x: 0.5 * ((x @ H.T - y) @ np.linalg.inv(R) * (x @ H.T - y)).sum(axis=1)


@pytest.mark.parametrize("number", range(7))
@pytest.mark.parametrize("known_linear", [True, False])
def test_the_authors_vectors(number, known_linear):
    """The outputs were computed with Wang and Nüsken's own velocity functions."""
    case = json.loads(Path(__file__).with_name("kmed_vectors.json").read_text())[number]
    H, R = np.array(case["H"]), np.array(case["R"])
    operator = Linear(H) if known_linear else lambda x: x @ H.T
    step = (KAKMED if case["kalman_adjusted"] else KMED)(
        *(case[key] for key in ("kernel", "bandwidth", "regularisation", "steps")),
        weighted=case["weighted"],
    )
    analysis = da.update(case["prior"], da.Likelihood(operator, Gaussian(R), case["y"]), step)
    constant = 0.5 * np.linalg.slogdet(2 * np.pi * R)[1]  # the vectors' h has none
    assert_allclose(analysis.ensemble.members, case["posterior"], rtol=0, atol=1e-8)
    if case["weighted"]:
        assert_allclose(analysis.ensemble.log_weights + constant, case["log_weights"], atol=1e-8)
    else:
        assert_allclose(analysis.log_evidence + constant, case["log_z"], rtol=0, atol=1e-8)


@pytest.mark.parametrize("shape", [(20, 3, 2), (6, 15, 15), (6, 6, 2), (30, 1, 1), (10, 2, 5)])
def test_equal_to_the_equations_in_numpy(shape):
    prior, H, R, y = linear_problem(*shape)
    h, likelihood = quadratic_misfit(H, R, y), da.Likelihood(Linear(H), Gaussian(R), y)
    plain, adjusted = kmed(prior, h, 6.0, 1e-2), kmed(prior, h, 6.0, 1e-2, 50, kalman_bucy(H, R, y))
    for evidence, step, expected in [
        (likelihood, KMED("rbf", 6.0, 1e-2, 50), plain),
        (h, KMED("rbf", 6.0, 1e-2, 50), plain),
        (likelihood, KAKMED("rbf", 6.0, 1e-2, 50), adjusted),
        (h, KMED("rbf", 6.0, 1e-2, 50, baseline=kalman_bucy(H, R, y)), adjusted),
    ]:
        assert_allclose(da.update(prior, evidence, step).ensemble.members, expected, atol=1e-9)


def scores(model, start, interval, step, members, seeds):
    """The mean RMSE of each seed over 400 cycles; infinity for a run that diverged."""
    times, found = interval * np.arange(1, 401), []
    for seed in seeds:
        x0 = start(np.random.default_rng(seed))
        twin = da.simulate(model, Identity(), Gaussian(0.7), start=x0, times=times, seed=seed)
        prior = da.gaussian_ensemble(x0, 0.01, members, seed=seed)
        try:
            run = da.assimilate(model, twin.observations, step, prior, truth=twin.truth, seed=seed)
            found.append(float(run.rmse_analysis[20:].mean()))
        except da.DivergenceError:
            found.append(np.inf)
    return np.array(found)


def test_on_lorenz63_kakmed_keeps_track_with_four_members_and_the_enkf_does_not():
    setup = Lorenz63(noise=0.0014), lambda _: [-0.587, -0.563, 16.870], 0.1
    assert np.median(scores(*setup, KAKMED("rbf", 5.0, 0.1, 50), 4, range(10))) < 0.25
    assert np.median(scores(*setup, EnKF(), 4, range(10))) > 1


def test_on_lorenz96_kmed_keeps_track():
    setup = Lorenz96(10, dt=0.001, noise=1.4e-9), lambda rng: rng.normal(size=10), 0.05
    assert np.median(scores(*setup, KMED("rbf", 3.5, 1e-5, 50), 8, range(5))) < 0.4


@pytest.mark.parametrize("kalman", [False, True])
@pytest.mark.parametrize(
    ("members", "size", "sensors"), [(2, 1, 1), (7, 3, 5), (8, 2, 1), (15, 9, 4), (33, 40, 6)]
)
def test_the_single_loop_equals_the_equations_at_any_padding(members, size, sensors, kalman):
    rng = np.random.default_rng(members)
    prior, matrix = 5 + rng.normal(size=(members, size)), rng.normal(size=(sensors, size))
    y, covariance = matrix @ prior[0], size * (np.eye(sensors) + 0.3)
    likelihood = da.Likelihood(Linear(matrix), Gaussian(covariance), y)
    step = (KAKMED if kalman else KMED)("rbf", 2 * size**0.5, 0.01, 20)
    baseline = kalman_bucy(matrix, covariance, y) if kalman else None
    analysis = da.update(prior, likelihood, step)
    expected = kmed(prior, likelihood, 2 * size**0.5, 0.01, 20, baseline)
    assert_allclose(analysis.ensemble.members, expected, rtol=0, atol=1e-9)
    opaque = da.Likelihood(lambda x: x @ matrix.T, Gaussian(covariance), y)  # takes another form
    assert_allclose(analysis.log_evidence, da.update(prior, opaque, step).log_evidence, rtol=1e-9)
