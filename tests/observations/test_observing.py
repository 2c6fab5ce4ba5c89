"""Changing networks, errors for each observation, outliers, error laws and interpolation."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exact import local_level, with_moments
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

import dafilter as da
from dafilter import observations as obs
from dafilter.filters import ETKF, KMED
from dafilter.models import LinearModel, Lorenz96

STILL, PRIOR = LinearModel([[1.0]]), with_moments([0.0], [[4.0]], 6)


def test_a_network_that_changes_and_a_sensor_that_reports_twice(tmp_path):
    names = [["a", "b", "c"], ["a"], ["c"], ["a", "a", "b", "c", "c"]]
    values = [[1, 2, 3], [np.nan], [4], [5, 6, 7, 8, 9]]
    rows = [(t, n, v) for t in range(4) for n, v in zip(names[t], values[t], strict=True)]
    table = pd.DataFrame(rows, columns=["time", "site", "y"]).sample(frac=1, random_state=0)
    variance = {"a": 1.0, "b": 2.0, "c": 3.0}
    error = obs.Gaussian(list(variance.values()))
    seen = obs.read_observations(
        table,
        obs.Subset([0, 0, 0]),
        error,
        sensor="site",
        value="y",
        columns=list(variance),
        duplicates="all",
    )
    run = da.assimilate(STILL, seen, ETKF(), PRIOR)
    exact = local_level(
        np.arange(4), values, [[variance[n] for n in row] for row in names], 0, 0, 4
    )
    assert_allclose(run.analysis_mean[:, 0], exact[0])
    assert_allclose(run.log_evidence.sum(), exact[2])
    assert_array_equal(run.observation.count("obs"), [3, 0, 1, 5])
    assert list(run.sensor_name.values[run.sensor_index[3]]) == names[3]
    with da.assimilate(STILL, seen, ETKF(), PRIOR, out=tmp_path / "run.nc") as stored:
        xr.testing.assert_equal(stored, run)


def test_each_time_has_its_own_error():
    values, variances = [[1.0], [5.0], [2.0]], [[1.0], [100.0], [1.0]]
    seen = da.Observations([0, 1, 2], values, obs.Identity(), obs.Gaussian(7), variances=variances)
    run = da.assimilate(STILL, seen, ETKF(), PRIOR)
    assert_allclose(run.analysis_mean[:, 0], local_level([0, 1, 2], values, variances, 0, 0, 4)[0])
    assert_allclose(run.observation_error[:, 0], [1, 10, 1])
    with pytest.raises(da.InputError, match="row 1"):
        da.Observations([0, 1], [1, 2], variances=[1, -1])


def test_the_output_says_why_an_observation_was_ignored():
    values = [1.0, np.inf, 9.97e36, np.nan, 50.0, 2.0]
    seen = da.Observations(range(6), values, obs.Identity(), obs.Gaussian(1), outlier_threshold=5)
    run = da.assimilate(STILL, seen, ETKF(), PRIOR).isel(obs=0, state=0)
    assert_array_equal(run.observation_flag, [0, 2, 2, 1, 3, 0])
    assert_allclose(run.analysis_mean, [0.8] * 5 + [4 / 3])
    assert_allclose([run.innovation[4], run.predicted_spread[4] ** 2], [49.2, 0.8])
    assert_array_equal(run.log_evidence[1:5], 0)


def test_the_summary_counts_the_dropped(cli, tmp_path):
    (tmp_path / "flows.csv").write_text("year,volume\n1,inf\n2,900\n3,\n")
    _, out, _ = cli("run", "nile", "--set", f"observations.file={tmp_path / 'flows.csv'}")
    assert "1 used, 1 missing, 1 invalid" in out


LAWS = [
    (obs.StudentT([0.5, 2.0], 5), lambda m: stats.t(5, m, [0.5, 2.0])),
    (obs.Laplace(0.7), lambda m: stats.laplace(m, 0.7)),
    (obs.LogNormal([0.2, 0.4]), lambda m: stats.lognorm([0.2, 0.4], scale=m)),
    (obs.Poisson(), stats.poisson),
    (obs.NegativeBinomial(3.0), lambda m: stats.nbinom(3, 3 / (3 + m))),
]


@pytest.mark.parametrize(("law", "reference"), LAWS, ids=lambda x: type(x).__name__)
def test_error_laws_match_scipy(law, reference):
    predicted, y = np.array([[2.5, 4.5], [1.2, 7.0]]), np.array([3.0, 6.0])

    def misfit(centres):
        frozen = reference(centres)
        return -(frozen.logpdf if hasattr(frozen, "logpdf") else frozen.logpmf)(y)

    assert_allclose(law.negative_log_density(y, predicted), misfit(predicted))
    slope = (misfit(predicted + 1e-6) - misfit(predicted - 1e-6)) / 2e-6
    assert_allclose(law.gradient(y, predicted), slope, rtol=1e-5)
    assert_allclose(law.variance(predicted[0]), reference(predicted[0]).var())
    assert_allclose(
        da.Likelihood(obs.Identity(), law, [np.nan, 6])(predicted), misfit(predicted)[:, 1]
    )
    draws = law.sample(np.tile(predicted[0], (100_000, 1)), np.random.default_rng(0))
    assert_allclose(draws.mean(axis=0), reference(predicted[0]).mean(), rtol=0.01)
    assert_allclose(draws.var(axis=0), reference(predicted[0]).var(), rtol=0.06)


def test_impossible_values_are_flagged_or_refused():
    counts = da.Observations(range(3), [2, -1, 0.5], obs.Identity(), obs.Poisson())
    assert_array_equal(counts.flags()[:, 0], [0, 2, 2])
    with pytest.raises(da.InputError, match="LogNormal errors cannot produce"):
        da.Likelihood(obs.Identity(), obs.LogNormal(1), [0])


def test_a_kernel_filter_uses_a_users_law_itself():
    class Logistic(da.ErrorLaw):
        def negative_log_density(self, y, predicted):
            return -stats.logistic.logpdf(y, predicted, 0.3)

        def variance(self, predicted):
            return np.full(len(predicted), 0.3)

    likelihood, grid = da.Likelihood(obs.Identity(), Logistic(), [1.0]), np.linspace(-6, 6, 2001)
    exact = np.average(grid, weights=stats.norm.pdf(grid) * stats.logistic.pdf(1, grid, 0.3))
    prior = da.gaussian_ensemble(0, 1, 300, method="sobol")
    assert_allclose(da.update(prior, likelihood, KMED()).ensemble.mean, exact, atol=0.01)


def on_grid(**grid):
    model = Lorenz96(2 * np.prod([len(axis) for axis in grid.values()]))
    model.names, model.grid, model.positions = ("a", "b"), grid, None
    return model


def test_interpolation_matches_scipy():
    rng, ys, xs = np.random.default_rng(0), [3.0, 1.0, 0.0], [0.0, 2.0, 3.0, 7.0]
    fields, where = rng.normal(size=(2, 3, 4)), rng.uniform(size=(9, 2)) * [3, 7]
    operator = obs.Interpolate(on_grid(y=ys, x=xs), where, field="b")
    assert_allclose(
        operator(fields.reshape(1, -1))[0], RegularGridInterpolator((ys, xs), fields[1])(where)
    )
    with pytest.raises(da.InputError, match="outside the grid, the first at 1, 8"):
        obs.Interpolate(on_grid(y=ys, x=xs), [[1, 8]], field="a")
    with pytest.raises(da.InputError, match="Choose a `field`"):
        obs.Interpolate(on_grid(y=ys, x=xs), where)


def test_interpolation_wraps_round_a_ring_and_the_globe():
    assert_allclose(
        obs.Interpolate(Lorenz96(4), [3.25, -0.5])(np.array([[1.0, 2, 3, 5]])), [[4, 3]]
    )
    globe = obs.Interpolate(on_grid(lat=[0, 10], lon=[0, 120, 240]), [[-60, 0]], field="a")
    assert_allclose(globe(np.arange(12.0)[None]), 1)


def test_a_function_that_works_in_place_cannot_spoil_the_ensemble():
    def doubled(members):
        members *= 2
        return members

    prior = da.gaussian_ensemble(0, 1, 5, seed=0)
    results = [
        da.update(prior, da.Likelihood(h, obs.Gaussian(1), [1]), da.filters.ETKF()).ensemble.members
        for h in (obs.Linear([[2]]), doubled)
    ]
    np.testing.assert_allclose(*results)
