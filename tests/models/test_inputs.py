"""Forcing, constants and placeholders reach the model, or the user is told."""

import sys
import types

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dafilter as da
from dafilter.filters import ETKF
from dafilter.models import ExternalModel, LinearModel
from dafilter.observations import Gaussian, Identity

config, GAIN = types.ModuleType("config"), 1.0
config.RATE = 1.0


@numba.njit
def gained(x):
    return GAIN * x


class Decay(da.ODEModel):
    size = 1

    @staticmethod
    def tendency(x, t, p):
        return (-config.RATE * gained(x[0]),)


def test_a_tendency_follows_constants_in_modules_and_helpers(monkeypatch):
    model = Decay()
    for rate, gain in (1.0, 1.0), (3.0, 1.0), (3.0, 0.5):
        monkeypatch.setattr(config, "RATE", rate)
        monkeypatch.setitem(globals(), "GAIN", gain)
        assert_allclose(model.propagate(np.ones((1, 1)), 0, 1), np.exp(-rate * gain), rtol=1e-7)


@pytest.mark.parametrize("control", [[[2.0, 0], [0, 1]], {"v": [0, 1], "u": [2, 0]}])
def test_the_linear_models_control_input(control):
    model = LinearModel([[0.5, 0], [0, 1]], control=control)
    model.forcing = da.Forcing([0, 1, 2, 3], {"u": [1, 2, 4, 0], "v": [5, 5, 5, 5]}, "previous")
    assert_allclose(model.propagate(np.array([[4.0, 0]]), 0, 2), [[1 + 1 + 4, 10]])
    # Half a step takes the first component a share 1 − √½ of the way to its rest at 16.
    assert_allclose(model.propagate(np.array([[4.0, 0]]), 0, 2.5), [[16 - 10 * 0.5**0.5, 12.5]])
    model.forcing = None
    with pytest.raises(da.InputError, match="the forcing has 0 series"):
        model.propagate(np.ones((1, 2)), 0, 1)


class Tank(da.ODEModel):
    size, parameters = 1, {"rain": 0.0}

    @staticmethod
    def tendency(x, t, p):
        return (p.rain,)


class Unpacking(da.AdditiveNoiseModel):
    size = 1

    def propagate(self, members, t0, t1):
        return members + (lambda **given: sum(given.values()))(**self.forcing.at(t0))


class Looking(Unpacking):
    def propagate(self, members, t0, t1):
        return members + self.forcing.at(t0)["rain"]


def forecast(model, *names):
    model.forcing = da.Forcing([0, 3], dict.fromkeys(names, (5.0, 5.0)))
    return da.Cycle(model, ETKF(), [[-1.0], [1.0]]).forecast(1).mean[0]


def test_forcing_that_is_never_read_is_pointed_out():
    assert [forecast(kind(), "rain") for kind in (Tank, Unpacking, Looking)] == pytest.approx(
        [5] * 3
    )
    for model, names in (
        (Tank(), ["Rain"]),
        (Looking(), ["rain", "Rain"]),
        (LinearModel([[1]]), ["Rain"]),
    ):
        with pytest.warns(da.DafilterWarning, match="did not read the forcing Rain in"):
            forecast(model, *names)


def test_a_parameter_named_like_a_placeholder():
    model = ExternalModel(
        [sys.executable, "-c", "pass", "{seed}"], size=1, parameters={"seed": 0.5}
    )
    with pytest.raises(da.InputError, match=r"\{seed\} is filled in by dafilter"):
        model.propagate(np.ones((1, 1)), 0, 1)


@pytest.mark.parametrize("axis", ["a/b", "cycle", "truth", "inflation", " x", ""])
def test_an_axis_that_cannot_be_stored_is_refused_before_the_run(axis):
    model = LinearModel(np.eye(2))
    model.grid, seen = {axis: [0, 1]}, da.Observations([1.0], [[1, 1]], Identity(), Gaussian(1.0))
    with pytest.raises(da.InputError, match="axis cannot be called"):
        da.assimilate(model, seen, ETKF(), np.eye(2))
