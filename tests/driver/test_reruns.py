"""An iterative filter reruns the model from its last real analysis, wherever it has stopped since."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter._storage import archive
from dafilter.filters import IEnKF, IEnKS
from dafilter.observations import Gaussian, Identity

PRIOR = np.random.default_rng(0).uniform(0.5, 2.0, (8, 2))
TIMES = np.array([1.0, 2.0, 3.0, 4.0])
VALUES = np.array([[0.9, 0.5], [0.4, 0.3], [0.3, 0.35], [0.2, 0.25]])
STEPS = pytest.mark.parametrize("step", [IEnKF(), IEnKS(lag=3, inflation=1.1)], ids=["kf", "ks"])


class Decay(da.AdditiveNoiseModel):
    """dx/dt = −x², solved exactly, so that a stop changes no forecast."""

    names = ("a", "b")

    def propagate(self, members, t0, t1):
        return members / (1 + abs(members) * (t1 - t0))


class Stepping(Decay):
    dt = 0.125


class Halving(Decay):
    """It takes one step in each call, so that a rerun must stop where the forecast did."""

    def propagate(self, members, t0, t1):
        return np.sqrt(abs(members)) / 2


def series(times=TIMES, values=VALUES, **keys):
    return da.Observations(times, values, Identity(), Gaussian(0.01), **keys)


def with_empty_rows(rows=slice(None), **keys):
    values = np.full((8, 2), np.nan)
    values[1::2] = VALUES
    return series(np.arange(0.5, 4.1, 0.5)[rows], values[rows], **keys)


def last_members(step, observations, model=None, **keys):
    with da.assimilate(model or Decay(), observations, step, PRIOR, time=0, seed=0, **keys) as run:
        return run.analysis_ensemble.values[-1]


@STEPS
@pytest.mark.parametrize("window", [None, 0.5])
def test_rows_without_values_change_nothing(step, window):
    expected = last_members(step, series())
    assert_allclose(last_members(step, with_empty_rows(), window=window), expected, atol=1e-9)


@STEPS
def test_a_row_without_values_may_lie_inside_a_span(step):
    keys = {"span": 1.0, "statistic": "mean"}
    expected = last_members(step, series(**keys), Stepping())
    found = last_members(step, with_empty_rows(**keys), Stepping())
    assert_allclose(found, expected, atol=1e-9)


@STEPS
@pytest.mark.parametrize("model", [Decay(noise=1e-3), Halving()], ids=["noisy", "by calls"])
def test_a_run_is_resumed_from_a_row_without_values(tmp_path, step, model):
    keys = {"out": tmp_path / "run.nc", "resume": True}
    last_members(step, with_empty_rows(slice(5)), model, **keys)
    found = last_members(step, with_empty_rows(), model, **keys)
    assert_array_equal(found, last_members(step, with_empty_rows(), model))


@STEPS
def test_a_cycle_is_saved_between_its_stops(tmp_path, step):
    def reloaded(cycle):
        cycle.save(tmp_path / "cycle.npz")
        return da.Cycle.load(tmp_path / "cycle.npz", Decay(), step)

    nothing = da.Likelihood(Identity(), Gaussian(0.01), [np.nan, np.nan])
    cycle = da.Cycle(Decay(), step, PRIOR, seed=0)
    for time, values in zip(TIMES, VALUES, strict=True):
        for stop in (time - 0.4, time, time):
            cycle.forecast(stop)
            cycle = reloaded(cycle)
        cycle.assimilate(nothing)
        cycle = reloaded(cycle)
        cycle.assimilate(da.Likelihood(Identity(), Gaussian(0.01), values))
    assert_allclose(cycle.ensemble.members, last_members(step, series()), atol=1e-9)


def test_a_rerun_stops_where_the_forecast_did():
    cycle = da.Cycle(Halving(), IEnKF(), PRIOR)
    cycle.forecast(1)
    forecast = cycle.forecast(2)
    assert_array_equal(forecast.origin, PRIOR)
    assert_allclose(forecast.rerun(PRIOR), np.sqrt(np.sqrt(PRIOR) / 2) / 2)


def test_no_rerun_reaches_behind_members_that_the_user_has_set():
    cycle = da.Cycle(Decay(), IEnKF(), PRIOR)
    cycle.forecast(1)
    cycle.ensemble = da.Ensemble(2 * PRIOR)
    assert_array_equal(cycle.forecast(2).origin, 2 * PRIOR)


@STEPS
def test_a_forecast_that_an_earlier_release_saved_is_still_rerun(tmp_path, step):
    file = tmp_path / "cycle.npz"
    cycle = da.Cycle(Decay(), step, PRIOR, seed=0)
    cycle.forecast(1)
    cycle.save(file)
    stored = archive.load(file, file)
    del stored["state"]["pending"], stored["state"]["trail"][2]
    archive.save(stored, file)
    seen = da.Likelihood(Identity(), Gaussian(0.01), VALUES[0])
    found = da.Cycle.load(file, Decay(), step).assimilate(seen)
    assert_array_equal(found.ensemble.members, cycle.assimilate(seen).ensemble.members)
