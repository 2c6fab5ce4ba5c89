import numpy as np
import pytest
from exact import linear_problem
from numpy.testing import assert_allclose
from scipy import stats

import dafilter as da
from dafilter import kme
from dafilter.filters import KAKMED, KMED
from dafilter.observations import Gaussian, Linear

KERNELS = [
    kme.RBF(1.3),
    kme.InverseMultiquadric(0.8),
    kme.Quadratic(),
    kme.RBF(2.0) + 0.1 * kme.Quadratic(),
]


class Borrowed(kme.Kernel):
    """A user's kernel: values and gradients only, and no compiled form."""

    def __init__(self, kernel):
        self.kernel = kernel

    def value(self, x, y):
        return self.kernel.value(x, y)

    def gradient(self, x, y):
        return self.kernel.gradient(x, y)


def test_kernel_values():
    x, y = np.array([[1.0, 2.0]]), np.array([[4.0, 6.0]])
    assert_allclose(kme.RBF(5).value(x, y), np.exp(-0.5))
    assert_allclose(kme.InverseMultiquadric(5).value(x, y), 0.5**0.5)
    assert_allclose((kme.RBF(5) + 2 * kme.Quadratic()).value(x, y), np.exp(-0.5) + 2 * 17**2)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_derivatives_match_differences(kernel):
    rng = np.random.default_rng(0)
    x, y, metric = rng.normal(size=(4, 2)), rng.normal(size=(3, 2)), np.array([[2, 0.5], [0.5, 1]])
    slopes = [(kernel.value(x + e, y) - kernel.value(x - e, y)) / 2e-6 for e in 1e-6 * np.eye(2)]
    assert_allclose(kernel.gradient(x, y), np.stack(slopes, axis=-1), atol=1e-7)
    by_differences = Borrowed(kernel).hessian_trace(x, y, metric)
    assert_allclose(kernel.hessian_trace(x, y, metric), by_differences, atol=1e-7)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("metric", ["covariance", "identity"])
@pytest.mark.parametrize("penalty", ["identity", "kernel"])
@pytest.mark.parametrize("shape", [(6, 3, 2), (5, 8, 3)])
def test_one_step_equals_the_papers_formulas(kernel, metric, penalty, shape):
    x, H, R, y = linear_problem(*shape)
    n, likelihood = len(x), da.Likelihood(Linear(H), Gaussian(R), y)
    C = np.cov(x.T) if metric == "covariance" else np.eye(x.shape[1])
    K, gradient, h = kernel.value(x, x), kernel.gradient(x, x), likelihood(x)
    v0 = -0.5 * ((x + x.mean(0)) @ H.T - 2 * y) @ np.linalg.solve(R, H) @ np.cov(x.T)
    G = np.einsum("lia,ab,ljb->ij", gradient, C, gradient) / n
    f = (K @ (h - h.mean()) + np.einsum("lia,la->i", gradient, v0)) / n
    a = np.linalg.solve(G + 0.05 * (K if penalty == "kernel" else np.eye(n)), f)
    expected = x + v0 - np.einsum("j,ija->ia", a, gradient) @ C
    for form in (kernel, Borrowed(kernel)):
        step = KAKMED(form, None, 0.05, 1, metric=metric, penalty=penalty)
        assert_allclose(da.update(x, likelihood, step).ensemble.members, expected, atol=1e-8)


def test_with_the_quadratic_kernel_the_flow_approaches_kalman_bucy():
    H, R, y = np.array([[1.0, 0.5]]), np.array([[2.0]]), np.array([1.0])

    def gap(members):
        x = da.gaussian_ensemble([0, 0.5], [[1, 0.3], [0.3, 1]], members, method="sobol").members
        likelihood = da.Likelihood(Linear(H), Gaussian(R), y)
        moved = da.update(x, likelihood, KMED("quadratic", None, 1e-6, 20)).ensemble.members
        for _ in range(20):
            x = x - 0.5 * ((x + x.mean(0)) @ H.T - 2 * y) @ H @ np.cov(x.T) / R / 20
        return np.sqrt(((moved - x) ** 2).mean())

    gaps = [gap(members) for members in (31, 127, 1023)]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] < min(0.02, gaps[0] / 5)


@pytest.mark.parametrize("settings", [{}, {"bandwidth": 3.0, "regularisation": 1e-4}])
def test_the_score_of_a_gaussian(settings):
    covariance = np.array([[2.0, 0.6], [0.6, 1.0]])
    at = da.gaussian_ensemble([1, -1], 0.5 * covariance, 30, seed=0).members
    exact = -np.linalg.solve(covariance, (at - [1, -1]).T).T

    def error(members):
        samples = da.gaussian_ensemble([1, -1], covariance, members, method="sobol", seed=0)
        return np.sqrt(((kme.estimate_score(samples, at, **settings) - exact) ** 2).mean())

    assert error(512) < min(0.05, error(32) / 2)


@pytest.mark.parametrize("settings", [{}, {"bandwidth": 1.5, "regularisation": 1e-4}])
def test_the_score_of_a_mixture(settings):
    at = np.linspace(-2.5, 2.5, 21)[:, None]
    exact = -at + 1.5 * np.tanh(1.5 * at)  # of ½ N(−1.5, 1) + ½ N(1.5, 1)

    def error(members):
        half = stats.norm.ppf((np.arange(members // 2) + 0.5) / (members // 2))
        samples = np.r_[half - 1.5, half + 1.5][:, None]
        return abs(kme.estimate_score(samples, at, **settings) - exact).mean()

    assert error(1000) < min(0.08, error(20))


def test_the_score_uses_the_weights():
    points, at = np.linspace(-6, 8, 300)[:, None], np.array([[0.0], [1.0], [2.5]])
    weights = stats.norm.pdf(points[:, 0], 1, 1.2)
    for settings in ({}, {"bandwidth": 2.0, "regularisation": 1e-6}):
        score = kme.estimate_score(points, at, weights=weights, **settings)
        assert_allclose(score, (1 - at) / 1.44, atol=0.02)
