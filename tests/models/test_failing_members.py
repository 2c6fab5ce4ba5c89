"""A member that hangs or kills its process fails alone, as a calibration's run does."""

import importlib.util
import os
import time

import numpy as np
import pytest
from scipy import stats

import dafilter as da
from dafilter.calibration import ESMDA, EachMember
from dafilter.filters import ETKF
from dafilter.observations import Gaussian, Identity


def model_that(does, **keys):
    class Model(da.MemberModel):
        size = 1

        def advance_member(self, state, t0, t1, rng):
            if state[0] == 0 and does == "hangs":
                time.sleep(600)
            if state[0] == 0 and does == "dies":
                os._exit(3)
            if state[0] == 0 and does == "raises":
                raise RuntimeError("no")
            return state + self.forcing.at(t0)["rain"] + rng.normal()

    model = Model(**keys)
    model.forcing = da.Forcing([0.0, 1.0], {"rain": [1.0, 1.0]})
    return model


def forecast_mean(model, **keys):
    seen = da.Observations([1.0], [0.0], Identity(), Gaussian(1.0))
    keys = {"time": 0.0, "seed": 0, "replace_failed": True} | keys
    run = da.assimilate(model, seen, ETKF(), np.arange(3.0)[:, None], **keys)
    assert run.replaced.item() == 1
    return run.forecast_mean.item()


@pytest.fixture
def without_dask(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *a: None if n == "distributed" else find(n, *a)
    )


def test_a_member_that_hangs_is_replaced_and_the_others_keep_their_bits():
    assert forecast_mean(model_that("hangs", timeout=1)) == forecast_mean(model_that("raises"))


@pytest.mark.slow
def test_a_member_that_kills_its_worker_is_replaced():
    assert forecast_mean(model_that("dies"), workers=2) == forecast_mean(model_that("raises"))


@pytest.mark.slow
def test_only_the_run_that_kills_its_worker_fails(without_dask):
    simulator = EachMember(lambda row: os._exit(3) if row[0] > 0.75 else row)
    likelihood = da.Likelihood(simulator, Gaussian(0.01), [0.3])
    keys = {"runs": 4, "members": 4, "seed": 0, "workers": 2}
    result = da.calibrate({"x": stats.uniform(0, 1)}, likelihood, ESMDA(steps=1), **keys)
    assert sorted(result.run_failure.values) == ["", "", "", "Its process ended with exit code 3"]


def test_hidden_state_cannot_have_a_timeout():
    model = model_that("raises", timeout=1)
    model.has_hidden_state = True
    with pytest.raises(da.InputError, match="Leave out `timeout`"):
        forecast_mean(model)


def test_a_model_may_use_the_name_timeout_for_itself():
    class Counting(da.MemberModel):
        size = 1
        parameters = {"timeout": 1.0}

        def advance_member(self, state, t0, t1, rng):
            return [self.parameters["timeout"] + os.getpid()]

    assert Counting(timeout=5).propagate(np.zeros((1, 1)), 0, 1).item() == 5 + os.getpid()
