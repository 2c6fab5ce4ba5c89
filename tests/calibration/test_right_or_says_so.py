"""Posteriors that are hard to get, against exact ones; and the verdicts on wrong ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, special, stats

import dafilter as da
from dafilter.calibration import ESMDA, Conclusion, Method
from dafilter.diagnostics import verdicts
from dafilter.observations import AR1, Gaussian

PLANE = {"a": stats.norm(), "b": stats.norm()}


def kinds(result):
    return [verdict.kind for verdict in verdicts(result)]


def assert_as_on_grid(result, simulator, sd, y, slack=0.25):
    axis = np.linspace(-4.5, 4.5, 900)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    logs = -0.5 * (((simulator(grid) - y) / sd) ** 2).sum(axis=1) - 0.5 * (grid**2).sum(axis=1)
    weights = special.softmax(np.nan_to_num(logs, nan=-np.inf))
    mean = weights @ grid
    spread = np.sqrt(weights @ (grid - mean) ** 2)
    assert_allclose((result.posterior.mean("member") - mean) / spread, 0, atol=slack)
    assert_allclose(result.posterior.std("member"), spread, rtol=slack)


def cliff(x):
    return x + (x[:, :1] + x[:, 1:] > 1.05) * [1.0, 2.0]


def fails_beyond_a_line(x):
    return np.where(x[:, :1] + x[:, 1:] > 0.7, np.nan, x)


def fails_in_a_disc(x):
    return np.where(((x - 0.5) ** 2).sum(axis=1, keepdims=True) < 0.09, np.nan, x)


@pytest.mark.parametrize("simulator", [cliff, fails_beyond_a_line, fails_in_a_disc])
def test_jumps_and_regions_that_fail_cut_the_posterior(simulator):
    y = [0.5, 0.5]
    result = da.calibrate(PLANE, da.Likelihood(simulator, Gaussian(0.01), y), runs=1500, seed=0)
    assert_as_on_grid(result, simulator, 0.1, y)
    assert "not-converged" not in kinds(result)
    assert_array_equal(result.posterior_predictions, simulator(result.posterior.values))


def test_a_ring_has_its_width_and_is_not_called_uninformed():
    def radius(x):
        return np.linalg.norm(x, axis=1, keepdims=True)

    result = da.calibrate(PLANE, da.Likelihood(radius, Gaussian(0.05**2), [1.4]), seed=0)
    assert radius(result.posterior.values).std() == pytest.approx(0.05, rel=0.15)
    assert not kinds(result)


@pytest.mark.slow
def test_a_hundred_informed_parameters():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((150, 100))
    y = matrix @ rng.standard_normal(100) + rng.standard_normal(150)
    covariance = np.linalg.inv(np.eye(100) + matrix.T @ matrix)
    sd = np.sqrt(np.diag(covariance))
    prior = {f"x{k}": stats.norm() for k in range(100)}
    result = da.calibrate(prior, da.Likelihood(lambda x: x @ matrix.T, Gaussian(1.0), y), seed=0)
    assert_allclose((result.posterior.mean("member") - covariance @ matrix.T @ y) / sd, 0, atol=0.3)
    assert_allclose(result.posterior.std("member"), sd, rtol=0.2)
    assert not kinds(result)


def test_a_prior_that_mostly_explodes():
    """The posterior of an ARMA model's coefficients is close to what least squares gives."""
    from scipy.optimize import least_squares

    y = signal.lfilter([1, 0.3], [1, -0.8], np.random.default_rng(0).normal(0, 0.2, 150))

    def simulator(x):
        out = [0 * x[:, 0]]
        for last in y[:-1]:
            out.append(x[:, 0] * last + x[:, 1] * (last - out[-1]))
        return np.array(out).T

    fit = least_squares(lambda x: (simulator(x[None])[0] - y) / 0.2, [0.8, 0.3])
    sd = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    prior = dict.fromkeys("ab", stats.norm(0, 3))
    result = da.calibrate(prior, da.Likelihood(simulator, Gaussian(0.04), y), runs=1500, seed=0)
    assert_allclose((result.posterior.mean("member") - fit.x) / sd, 0, atol=0.4)
    assert_allclose(result.posterior.std("member"), sd, rtol=0.2)


@pytest.mark.parametrize("method", [None, ESMDA()], ids=repr)
def test_a_noisy_simulators_scatter_is_counted(method):
    rng = np.random.default_rng(0)
    matrix, y = rng.standard_normal((8, 2)), rng.standard_normal(8)
    shared = 0.5 * np.ones((8, 8)) + 0.5 * np.eye(8)
    weights = np.linalg.solve(shared + 0.09 * np.eye(8), matrix).T
    covariance = np.linalg.inv(np.eye(2) + weights @ matrix)
    sd = np.sqrt(np.diag(covariance))

    def simulator(x):
        return x @ matrix.T + rng.multivariate_normal(np.zeros(8), shared, len(x))

    result = da.calibrate(
        PLANE, da.Likelihood(simulator, Gaussian(0.09), y), method, runs=2000, seed=0
    )
    assert_allclose((result.posterior.mean("member") - covariance @ weights @ y) / sd, 0, atol=0.5)
    assert_allclose(result.posterior.std("member"), sd, rtol=0.3)
    assert_allclose(result.simulator_scatter, 1, rtol=0.3)
    assert "cannot-fit" not in kinds(result)


class Claiming(Method):
    """Reports a normal law of its own, whatever the runs say."""

    def __init__(self, mean, sd):
        self.mean, self.sd = mean, sd

    def propose(self, problem, state, runs_left, rng):
        return None if state else problem.prior.draw(runs_left, rng)

    def absorb(self, problem, state, latent, predicted):
        state["done"] = True

    def conclude(self, problem, state, rng):
        latent = self.mean + self.sd * problem.prior.draw(problem.members, rng)
        return Conclusion(latent, np.zeros((problem.members, 1)))


@pytest.mark.parametrize(("shift", "ratio", "discrepancy"), [(0, 1, 0), (2, 1, 2), (0, 0.5, 0.7)])
def test_any_method_is_checked_within_its_budget(shift, ratio, discrepancy):
    sd = 0.5**0.5
    method = Claiming(0.5 + shift * sd, ratio * sd)
    likelihood = da.Likelihood(np.copy, Gaussian(1.0), [1.0])
    result = da.calibrate({"a": stats.norm()}, likelihood, method, runs=230, seed=0)
    assert result.attrs["runs"] == 230
    assert_array_equal(result.posterior_predictions, result.posterior)
    assert result.discrepancy.item() == pytest.approx(discrepancy, abs=0.15)
    assert ("not-converged" in kinds(result)) == bool(discrepancy)


def test_a_posterior_that_could_not_be_checked_says_so_in_a_warning():
    likelihood = da.Likelihood(np.copy, Gaussian(1.0), [1.0, 2.0])
    with pytest.warns(da.DafilterWarning, match="No runs were left.* by 100"):
        result = da.calibrate(PLANE, likelihood, ESMDA(steps=2), runs=200, seed=0)
    assert kinds(result) == ["unchecked"]
    assert not kinds(da.calibrate(PLANE, likelihood, ESMDA(steps=2), runs=300, seed=0))


def test_ar1_is_the_normal_law_with_that_covariance():
    rng = np.random.default_rng(0)
    times, sensors = rng.uniform(0, 9, 12), rng.integers(2, size=12)
    sd, correlation = np.array([0.5, 2.0]), np.array([0.3, 0.9])
    law = AR1(sd, correlation).at_times(times, sensors)
    lags = abs(times[:, None] - times)
    covariance = (sensors[:, None] == sensors) * sd[sensors] ** 2 * correlation[sensors] ** lags
    y, predicted = rng.standard_normal(12), rng.standard_normal((3, 12))
    exact = stats.multivariate_normal(y, covariance).logpdf(predicted)
    assert_allclose(-law.negative_log_density(y, predicted).sum(axis=1), exact)
    assert_allclose(law.gradient(y, predicted), np.linalg.solve(covariance, (predicted - y).T).T)
    assert_allclose(np.cov(law.sample(np.zeros((40_000, 12)), rng).T), covariance, atol=0.1)
    kept = np.array([0, 3, 4, 9])
    part = stats.multivariate_normal(y[kept], covariance[np.ix_(kept, kept)])
    terms = law.select(kept).negative_log_density(y[kept], predicted[:, kept])
    assert_allclose(-terms.sum(axis=1), part.logpdf(predicted[:, kept]))


@pytest.mark.slow
def test_correlated_residuals_are_named_and_ar1_errors_mend_them():
    errors = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(1).standard_normal((2, 300))).T
    errors[::7, 0] = np.nan
    prior = {"level": stats.norm(0, 5), "sd": stats.lognorm(1.0), "rho": stats.uniform(0, 0.99)}

    def calibrated(law):
        seen = da.Observations(np.arange(300), 3 + errors, lambda x: x[:, [0] * 600], law)
        return da.calibrate(prior, seen, seed=0)

    assert "correlated-residuals" in kinds(calibrated(lambda p: Gaussian(p.sd**2)))
    result = calibrated(lambda p: AR1(p.sd, p.rho))
    assert not kinds(result)
    mean, sd = result.posterior.mean("member"), result.posterior.std("member")
    assert_allclose((mean - [3, 1, 0.8]) / sd, 0, atol=3)
    assert sd[0] == pytest.approx(np.sqrt(1.8 / 0.2 / 600), rel=0.3)


def test_a_filter_refuses_errors_that_are_correlated_in_time():
    seen = da.Observations([1, 2], [0.1, 0.2], da.observations.Identity(), AR1(1.0, 0.5))
    with pytest.raises(da.InputError, match="correlated in time"):
        da.assimilate(da.models.LinearModel([[1.0]]), seen, da.filters.ETKF(), [[0.0], [1.0]])
