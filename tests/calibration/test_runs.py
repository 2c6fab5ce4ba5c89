"""The budget, failures, workers, and going on after a kill."""

import os
import time

import inverse_problems
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import stats

import dafilter as da
from dafilter.calibration import ESMDA, EachMember, Program
from dafilter.observations import Gaussian

PROBLEM = inverse_problems.PROBLEMS["decays"]
METHODS = pytest.mark.parametrize("method", [None, ESMDA(), ESMDA(steps=3)], ids=repr)
ONE = {"x": stats.uniform(0, 1)}


class Counting:
    def __init__(self, stop_at=np.inf):
        self.rows, self.stop_at = [], stop_at

    def __call__(self, x):
        if len(self.rows) >= self.stop_at:
            raise KeyboardInterrupt
        self.rows += [row.tobytes() for row in x]
        return PROBLEM.simulator(x)


def calibrated(simulator, method=None, **keys):
    likelihood = da.Likelihood(simulator, Gaussian(PROBLEM.error**2), PROBLEM.y)
    with da.calibrate(
        PROBLEM.prior(), likelihood, method, **{"members": 40, "seed": 0} | keys
    ) as result:
        return result.load()


@METHODS
@pytest.mark.parametrize("runs", [120, 137, 201])
@pytest.mark.one_in(3)
def test_the_budget_is_hard_and_every_run_is_kept(method, runs):
    result = calibrated(counting := Counting(), method, runs=runs)
    assert result.attrs["runs"] == len(counting.rows) <= runs
    assert [row.tobytes() for row in result.run_parameters.values] == counting.rows
    assert_array_equal(result.run_predictions, PROBLEM.simulator(result.run_parameters.values))
    ran = result.prior_predictions.notnull().all("obs").values
    assert ran.sum() >= 15
    assert_array_equal(result.prior_predictions[ran], PROBLEM.simulator(result.prior.values[ran]))


@METHODS
@pytest.mark.parametrize("stop_at", [5, 45, 65])
@pytest.mark.one_in(4)
def test_an_interrupted_calibration_repeats_no_run_and_gives_the_same_bits(
    tmp_path, method, stop_at
):
    out, counting = tmp_path / "out.nc", Counting(stop_at)
    with pytest.raises(KeyboardInterrupt):
        calibrated(counting, method, runs=160, out=out)
    counting.stop_at = np.inf
    xr.testing.assert_equal(
        calibrated(counting, method, runs=160, out=out, seed=None),
        calibrated(Counting(), method, runs=160),
    )
    assert len(set(counting.rows)) == len(counting.rows)
    assert os.listdir(tmp_path) == ["out.nc"]


@METHODS
@pytest.mark.one_in(3)
def test_a_raised_budget_goes_on_from_the_runs_that_were_made(tmp_path, method):
    out, counting, least = tmp_path / "out.nc", Counting(), 120 if method else 40
    first = calibrated(counting, method, runs=least, out=out)
    with pytest.raises(da.StorageError, match="--resume"):
        calibrated(counting, method, runs=400, out=out)
    xr.testing.assert_equal(calibrated(counting, method, runs=least, out=out, resume=True), first)
    second = calibrated(counting, method, runs=400, out=out, resume=True)
    assert least < second.attrs["runs"] == len(set(counting.rows)) == len(counting.rows)
    assert_array_equal(second.run_parameters[:least], first.run_parameters)
    with pytest.raises(da.InputError, match="members was 40"):
        calibrated(counting, method, runs=400, out=out, resume=True, members=50)


@pytest.mark.parametrize("kind", ["nan", "raises", "each"])
@pytest.mark.one_in(3)
def test_a_tenth_of_the_runs_may_fail(kind):
    rng, calls = np.random.default_rng(1), []

    def flaky(x):
        calls.append(len(x))
        fails = rng.random((len(x), 1)) < 0.1
        if kind != "nan" and fails.any():
            raise RuntimeError("no licence")
        return np.where(fails, np.nan, PROBLEM.simulator(x))

    simulator = EachMember(lambda row: flaky(row[None])) if kind == "each" else flaky
    result = calibrated(simulator, runs=800, members=100)
    assert (
        inverse_problems.energy_distance(
            result.posterior, inverse_problems.reference(PROBLEM, 2000, 20)[0]
        )
        < 0.1
    )
    assert sum(calls) == result.attrs["runs"]
    failed = result.run_predictions.isnull().any("obs").values
    assert failed.sum() == result.attrs["failed_runs"] > 10
    assert all(
        ("finite" if kind == "nan" else "no licence") in cause
        for cause in result.run_failure.values[failed]
    )
    esmda = calibrated(simulator, ESMDA(steps=7), runs=800, members=100)
    unharmed = calibrated(PROBLEM.simulator, ESMDA(steps=7), runs=800, members=100)
    assert esmda.posterior_misfit.median() < 2 * unharmed.posterior_misfit.median()
    assert esmda.posterior_predictions.notnull().all()


def test_a_region_where_the_simulator_fails_is_left_out():
    likelihood = da.Likelihood(lambda x: np.where(x > 0.7, np.nan, x), Gaussian(0.04), [0.6])
    members = da.calibrate(ONE, likelihood, runs=400, seed=0).posterior.values
    assert 0.68 < members.max() < 0.72


def test_too_many_failures_are_explained_and_tried_again_once_mended(tmp_path):
    broken = [True]

    def simulator(row):
        if broken[0] and row[0] > 0.3:
            raise OSError("disk is full")
        return row

    likelihood, out = (
        da.Likelihood(EachMember(simulator), Gaussian(0.01), [0.5]),
        tmp_path / "out.nc",
    )
    with pytest.raises(
        da.ModelError,
        match=r"\d+ of the last \d+ runs failed. With x = 0.*disk is full.*failures.csv",
    ):
        da.calibrate(ONE, likelihood, seed=0, out=out)
    assert "disk is full" in (tmp_path / "out.nc.partial/failures.csv").read_text()
    broken[0] = False
    with da.calibrate(ONE, likelihood, seed=0, out=out) as result:
        xr.testing.assert_equal(result, da.calibrate(ONE, likelihood, seed=0))


@pytest.mark.slow
def test_a_run_that_hangs_is_stopped():
    def simulator(row):
        time.sleep(600 * (row[0] > 0.75))
        return row

    likelihood = da.Likelihood(EachMember(simulator), Gaussian(0.01), [0.3])
    result = da.calibrate(ONE, likelihood, ESMDA(steps=1), runs=4, members=4, timeout=1, seed=0)
    assert [("timeout of 1 s" in cause) for cause in result.run_failure.values] == (
        result.run_parameters[:, 0] > 0.75
    ).values.tolist()
    assert result.attrs["failed_runs"] == 1


@pytest.mark.slow
def test_workers_give_the_same_bits():
    simulator = EachMember(
        lambda row: np.exp(row[0] / 2 - np.exp(row[1]) * np.linspace(0.3, 6, 12))
    )
    xr.testing.assert_equal(
        calibrated(simulator, runs=60, workers=2), calibrated(simulator, runs=60)
    )


def test_a_program_gets_its_parameters_by_file_and_by_name(tmp_path):
    script = "import sys; x = float(open('parameters.txt').read())\n"
    script += "print(x, sys.argv[1], file=open('predictions.txt', 'w'))"
    program = Program(["{python}", "-I", "-S", "-c", script, "{x}"])
    result = da.calibrate(
        ONE, da.Likelihood(program, Gaussian(0.01), [0.4, np.nan]), runs=30, seed=0
    )
    assert result.posterior.mean() == pytest.approx(0.4, abs=0.02)
    result = da.calibrate(
        ONE, da.Likelihood(program, Gaussian(0.01), [np.nan, 0.6]), runs=30, seed=0
    )
    assert result.posterior.mean() == pytest.approx(0.6, abs=0.02)


GOOD = da.Likelihood(lambda x: x, Gaussian(1.0), [0.0])


@pytest.mark.parametrize(
    ("arguments", "keys", "message"),
    [
        (({}, GOOD), {}, "prior is empty"),
        (({"x": (0, 1)}, GOOD), {}, r"stats.uniform\(0, 1\)"),
        (({"x": stats.poisson(3)}, GOOD), {}, "continuous"),
        (({"x": stats.norm(0, -1)}, GOOD), {}, "positive scale"),
        ((np.ones((5, 1)), GOOD), {}, "all the same"),
        ((ONE, lambda x: x), {}, r"Likelihood\(simulator"),
        ((ONE, GOOD, da.filters.EnKF()), {}, r"ESMDA\(filter\)"),
        ((ONE, GOOD, ESMDA(steps=8)), {"runs": 500}, "needs 800 runs"),
        ((ONE, GOOD), {"runs": 2.5}, "runs must be a whole"),
        ((ONE, da.Likelihood(lambda x: x, Gaussian(1.0), [np.nan])), {}, "no observation"),
        ((ONE, da.Likelihood(lambda x: [x[0], 2 * x[0]], Gaussian(1.0), [0, 0])), {}, "EachMember"),
        (
            (ONE, da.Likelihood(lambda x: x, Gaussian(1.0), [0, 0])),
            {},
            "predicts 1 obs.* 2 are given",
        ),
    ],
)
def test_bad_input_names_the_cause(arguments, keys, message):
    with pytest.raises(da.DafilterError, match=message):
        da.calibrate(*arguments, **keys)
