"""A calibration by a filter's evidence, against the exact Kalman filter on a grid."""

import numpy as np
import pytest
import xarray as xr
from exact import with_moments
from numpy.testing import assert_allclose
from scipy import stats

import dafilter as da
from dafilter import diagnostics
from dafilter.calibration import ESMDA
from dafilter.filters import ETKF, ParticleFilter
from dafilter.models import LinearModel
from dafilter.observations import AR1, Gaussian, Identity

RNG = np.random.default_rng(0)
Y = RNG.normal(size=25).cumsum() + RNG.normal(0, 0.7, 25)
PRIORS = {"noise": stats.lognorm(1.0), "r": stats.lognorm(1.0)}


def exact():
    """The mean and the deviation of the two logarithms, and the log evidence."""
    logs = np.array(np.meshgrid(*[np.linspace(-5, 5, 101)] * 2))
    (q, r), mean, P = np.exp(logs), 0.0, 1.0
    total = stats.norm.logpdf(logs).sum(axis=0)
    for value in Y:
        total += stats.norm.logpdf(value, mean, np.sqrt(P + r))
        mean, P = mean + P / (P + r) * (value - mean), P * r / (P + r) + q
    weights = np.exp(total) / np.exp(total).sum()
    means = (weights * logs).sum(axis=(1, 2))
    spreads = np.sqrt((weights * logs**2).sum(axis=(1, 2)) - means**2)
    return means, spreads, np.log(np.exp(total).sum() * 0.01)


def calibrated(step, count=5, priors=PRIORS, law=lambda p: Gaussian(p.r), **keys):
    seen = da.Observations(range(25), Y, Identity(), law)
    start = with_moments(np.zeros(1), np.eye(1), count)
    keys = {"model": LinearModel([[1.0]]), "start": start, "members": 40, "seed": 0} | keys
    return da.calibrate(priors, seen, step=step, **keys)


@pytest.mark.parametrize(
    ("step", "count"),
    [(ETKF(), 5), pytest.param(ParticleFilter(jitter=0), 150, marks=pytest.mark.slow)],
)
def test_the_posterior_of_the_noise_and_the_error(step, count):
    result = calibrated(step, count)
    means, spreads, log_evidence = exact()
    logs = np.log(result.posterior.values)
    assert_allclose((logs.mean(axis=0) - means) / spreads, 0, atol=0.25)
    assert_allclose(logs.std(axis=0) / spreads, 1, atol=0.2)
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.3)
    assert diagnostics.verdicts(result) == []
    assert result.attrs["predictions"] == "simulated"
    assert_allclose(result.observation, Y)
    assert "no fault found" in da.report(result)


def test_a_model_that_cannot_fit_is_told_so_and_a_larger_budget_goes_on(tmp_path):
    keys = {"priors": {"noise": stats.uniform(0, 0.01)}, "law": Gaussian(0.01), "members": 20}
    keys |= {"out": tmp_path / "fit.nc", "resume": True}
    with calibrated(ETKF(), runs=40, **keys) as first:
        first.load()
    assert diagnostics.verdicts(first)[0].kind == "not-converged"
    with calibrated(ETKF(), runs=400, **keys) as more:
        xr.testing.assert_equal(more.run_log_evidence[:40], first.run_log_evidence)
        assert "cannot-fit" in [verdict.kind for verdict in diagnostics.verdicts(more)]


def test_a_case_file(cli, tmp_path):
    (tmp_path / "y.csv").write_text("time,y\n" + "\n".join(f"{t},{x}" for t, x in enumerate(Y)))
    (tmp_path / "case.toml").write_text("""
seed = 0
filter = "etkf"
calibration = { likelihood = "filter", members = 20, runs = 60 }
model = { name = "linear", matrix = [[1.0]], names = ["level"], noise = 1.0 }
parameters.noise_level = { prior = "lognormal", median = 10.0, sigma = 2.0 }
prior = { mean = 0.0, variance = 1.0, members = 5 }
observations = { file = "y.csv", error = { name = "gaussian", variance = 0.5 } }
""")
    assert cli("check", "case.toml")[::2] == (0, "")
    assert 0.3 < da.calibrate_case("case.toml").posterior.median() < 1.5
    direct = {"calibration.likelihood": "direct", "parameters": {}}
    with pytest.warns(da.DafilterWarning, match='likelihood = "filter"'):
        da.calibrate_case("case.toml", direct)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"priors": PRIORS | {"nosie": stats.norm()}}, "nosie"),
        ({"priors": PRIORS | {"noise": stats.norm()}}, "is a variance"),
        ({"law": Gaussian("auto")}, "Give such a size a prior"),
        ({"law": lambda p: AR1(p.r, 0.9)}, "correlated in time"),
        ({"start": [0.0]}, "first ensemble"),
        ({"method": ESMDA()}, "default method"),
        ({"runs": 30}, "too few"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(da.InputError, match=message):
        calibrated(ETKF(), **keys)
