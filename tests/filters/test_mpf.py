import numpy as np
import pytest
from exact import moments
from numpy.testing import assert_allclose
from scipy.special import softmax

import dafilter as da
from dafilter.filters import MPF
from dafilter.observations import Function, Gaussian, Identity


def forecast(members, variance, seed=0):
    rng = np.random.default_rng(seed)
    centres = rng.normal(size=(members, 2))
    noisy = centres + np.sqrt(variance) * rng.normal(size=centres.shape)
    return da.Ensemble(noisy, noise_free=centres, noise_covariance=np.array(variance))


@pytest.mark.parametrize(("scale", "squared_bandwidth"), [("state", 4.0), ("noise", 4.0 * 0.3)])
def test_equal_to_stein_descent_written_out(scale, squared_bandwidth):
    prior, y = forecast(7, 0.3), np.array([0.5, -1.0])
    x, squares = prior.members.copy(), 0
    for _ in range(30):
        towards = prior.noise_free[None] - x[:, None]
        shares = softmax(-(towards**2).sum(axis=2) / (2 * 0.3), axis=1)
        score = (shares[..., None] * towards).sum(axis=1) / 0.3 - (x - y) / 0.7
        apart = x[:, None] - x[None]
        kernel = np.exp(-(apart**2).sum(axis=2) / (2 * squared_bandwidth))
        direction = (kernel @ score + (kernel[..., None] * apart).sum(1) / squared_bandwidth) / 7
        squares = squares + direction**2
        x = x + 0.1 * direction / np.sqrt(squares + 1e-8)
    step = MPF(2.0, kernel_scale=scale, rate=0.1, iterations=30)
    for evidence in (
        da.Likelihood(Identity(), Gaussian(0.7), y),
        da.Likelihood(lambda members: members, Gaussian(0.7), y),  # the Jacobian is fitted
        lambda members: ((members - y) ** 2).sum(axis=1) / 1.4,
    ):
        assert_allclose(da.update(prior, evidence, step).ensemble.members, x, atol=1e-7)


def test_the_mixture_posterior_has_its_closed_form_mean():
    prior, y = forecast(150, 0.5), np.array([1.0, 0.0])
    weights = softmax(-((prior.noise_free - y) ** 2).sum(axis=1) / (2 * 1.5))
    expected = weights @ (prior.noise_free + (y - prior.noise_free) / 3)
    analysis = da.update(prior, da.Likelihood(Identity(), Gaussian(1.0), y), MPF())
    assert analysis.diagnostics["mixture_prior"] == 1
    assert_allclose(analysis.ensemble.mean, expected, atol=0.03)


def test_a_known_jacobian_finds_both_modes():
    prior = da.gaussian_ensemble(0.0, 1.0, 100, method="sobol")
    square = Function(np.square, jacobian=lambda x: 2 * x[:, None])
    members = da.update(prior, da.Likelihood(square, Gaussian(0.1), [2]), MPF(0.3)).ensemble.members
    assert 0.4 < (members > 0).mean() < 0.6
    assert_allclose(moments(abs(members))[0], 1.38, atol=0.08)


def test_very_narrow_components_stay_finite():
    likelihood = da.Likelihood(Identity(), Gaussian(1.0), [3, 3])
    assert np.isfinite(da.update(forecast(10, 1e-12), likelihood, MPF()).ensemble.members).all()


def test_without_model_noise_the_gaussian_score_is_chosen_and_the_mixture_refused():
    members, likelihood = forecast(10, 0.1).members, da.Likelihood(Identity(), Gaussian(1), [0, 0])
    assert da.update(members, likelihood, MPF()).diagnostics["mixture_prior"] == 0
    with pytest.raises(da.InputError, match="need model noise"):
        da.update(members, likelihood, MPF(prior_score="mixture"))
