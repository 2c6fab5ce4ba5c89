import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import dafilter as da
from dafilter.models import LinearModel, Lorenz63, Lorenz96

RNG = np.random.default_rng(0)


def lorenz63(t, x):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def lorenz96(t, x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


def solution(tendency, start, t0, t1):
    return solve_ivp(tendency, (t0, t1), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


@pytest.mark.parametrize(
    ("model", "tendency", "size"), [(Lorenz63, lorenz63, 3), (Lorenz96, lorenz96, 40)]
)
def test_rk4_has_fourth_order(model, tendency, size):
    start = np.linspace(-3, 7, size)
    exact = solution(tendency, start, 0, 0.2)
    errors = [
        abs(model(dt=dt).advance(start[None], 0, 0.2, RNG)[0] - exact).max()
        for dt in (0.002, 0.001, 0.0005)
    ]
    assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.15)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 700, 3000])
def test_lorenz96_of_any_size(size):
    members = np.random.default_rng(size).normal(size=(5, size))
    found = Lorenz96(size, dt=0.002).advance(members, 0, 0.05, RNG)
    assert_allclose(found, [solution(lorenz96, x, 0, 0.05) for x in members], atol=1e-8)


class Forced(da.ODEModel):
    size = 2
    parameters = {"gain": 1.0}

    @staticmethod
    def tendency(x, t, p):
        return p.gain * t**3, 1  # RK4 is exact for this, and the types are mixed on purpose


@pytest.mark.parametrize("end", [0.07, 0.3, 5.0, 0.01 + 1e-9])
def test_a_forecast_lands_on_any_time(end):
    found = Forced(dt=0.05, gain=4).advance(np.zeros((2, 2)), 0.01, end, RNG)
    assert_allclose(found, [[end**4 - 0.01**4, end - 0.01]] * 2, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("noise", [0.3, [0.3, 0.1], [[0.3, 0.1], [0.1, 0.2]], [[1, 1], [1, 1]]])
@pytest.mark.parametrize("elapsed", [0.07, 4.7])
def test_noise_is_a_variance_per_unit_time(noise, elapsed):
    rng = np.random.default_rng(1)
    members = Forced(dt=1, noise=noise).advance(np.zeros((40_000, 2)), 0, elapsed, rng)
    expected = np.array(noise) if np.ndim(noise) == 2 else np.eye(2) * noise
    assert_allclose(np.cov(members.T) / elapsed, expected, atol=0.02)


def test_a_gap_in_the_linear_model_equals_its_steps():
    A, Q = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([[0.5, 0.1], [0.1, 0.2]])
    mean, covariance = np.array([1.0, 2.0]), np.zeros((2, 2))
    forecast = LinearModel(A, dt=0.5, noise=Q).forecast(np.array([mean] * 2), 1, 6.5, RNG)
    for _ in range(11):
        mean, covariance = A @ mean, A @ covariance @ A.T + 0.5 * Q
    assert_allclose(forecast.noise_free[0], mean)
    assert_allclose(forecast.noise_covariance, covariance)


def test_part_of_a_linear_step():
    assert_allclose(LinearModel([[4.0]]).advance(np.ones((2, 1)), 0, 1.5, RNG), 8)
    with pytest.raises(da.InputError, match="multiples of dt"):
        LinearModel([[-1.0]]).advance(np.ones((2, 1)), 0, 0.5, RNG)


def test_the_input_is_untouched():
    members = np.ones((3, 3))
    assert not np.array_equal(Lorenz63(noise=1).advance(members, 0, 1, RNG), members)
    assert_array_equal(members, 1)


def test_a_tendency_that_numba_cannot_compile_still_runs():
    rates = {"decay": -1.0}

    class Plain(da.ODEModel):
        size = 1

        @staticmethod
        def tendency(x, t, p):
            return rates["decay"] * x

    with pytest.warns(da.DafilterWarning, match="slow Python"):
        assert_allclose(Plain().advance(np.ones((2, 1)), 0, 1, RNG), np.exp(-1))


@pytest.mark.parametrize(
    ("tendency", "message"),
    [
        (lambda x, t, p: (x[0], x[2]), "IndexError"),
        (lambda x, t, p: (x[0],), "Return 2 number"),
        (lambda x, t, p: x * p.speed, "speed"),
        (lambda x, t, p: np.negative(x, out=x), "changed x"),
    ],
)
def test_a_wrong_tendency_is_caught_before_it_is_compiled(tendency, message):
    model = type("Wrong", (da.ODEModel,), {"size": 2, "tendency": staticmethod(tendency)})()
    with pytest.raises(da.ModelError, match=message):
        model.advance(np.ones((2, 2)), 0, 1, RNG)


def test_a_slip_in_a_tendency_gets_its_own_remedy():
    class Misspelt(da.ODEModel):
        size, parameters = 1, {"beta": 1.0}
        tendency = staticmethod(lambda x, t, p: (p.betta,))

    class Bound(Misspelt):
        def tendency(self, x, t, p):
            return x

    for model, message in ((Misspelt(), r"line \d+\). p holds beta"), (Bound(), "@staticmethod")):
        with pytest.raises(da.ModelError, match=message):
            model.advance(np.ones((2, 1)), 0, 1, np.random.default_rng(0))


def test_a_change_to_one_model_stays_with_it():
    model = Lorenz63()
    model.parameters["rho"] = 99.0
    assert Lorenz63().parameters["rho"] == 28
    model.sigma = 3.0
    with pytest.raises(da.InputError, match=r"Set parameters\['sigma'\]"):
        da.Cycle(model, da.filters.ETKF(), np.eye(3))


def test_a_changed_constant_reaches_the_next_run():
    class Decay(da.ODEModel):
        size = 1
        tendency = staticmethod(lambda x, t, p: (-rate * x[0],))

    model = Decay()
    for rate in (1.0, 2.0):
        forecast = da.Cycle(model, da.filters.ETKF(), np.ones((2, 1))).forecast(1)
        assert forecast.mean == pytest.approx(np.exp(-rate))


DECAY = """
import numba, numpy as np, dafilter as da, rates
from dafilter._numerics.numba_internals import on_compiling

class Decay(da.ODEModel):
    size = 1
    @staticmethod
    def tendency(x, t, p):
        return (-rates.SCALE * rates.rate(x[0]),)

compiled = []
with on_compiling(compiled.append):
    rate = -np.log(Decay().propagate(np.ones((1, 1)), 0, 1).item())
print(rate, any("runge_kutta" in name for name in compiled))
"""


def test_a_users_tendency_is_compiled_once_and_again_after_any_edit(tmp_path):
    def run(scale, factor):
        helper = f"@numba.njit\ndef rate(x):\n    return {factor} * x"
        (tmp_path / "rates.py").write_text(f"import numba\nSCALE = {scale}\n{helper}")
        environment = os.environ | {
            "NUMBA_CACHE_DIR": str(tmp_path),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        done = subprocess.run(
            [sys.executable, "-c", DECAY],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        rate, compiled = done.stdout.split()
        return round(float(rate), 4), compiled

    found = [run(*own) for own in ((1, 2), (1, 2), (1, 3), (2, 3))]
    assert found == [(2, "True"), (2, "False"), (3, "True"), (6, "True")]


@pytest.mark.slow
def test_a_stored_tendency_does_not_need_the_file_that_it_first_came_from(cli, tmp_path):
    cli("new", "first")
    shutil.copytree("first", "second")
    for folder in ("first", "second"):
        command = [sys.executable, "-m", "dafilter", "check", f"{folder}/my_model.py:MyModel"]
        subprocess.run(command, check=True)
        shutil.rmtree(folder)


@pytest.mark.filterwarnings("ignore:Numba cannot compile")
@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_parameter_may_have_the_name_of_an_attribute_of_numpy(is_compiled):
    def compiled(x, t, p):
        return (p.mean + p.size + p.T,)

    def plain(x, t, p):
        return (getattr(p, "me" + "an") + p.size + p.T,)

    class Rising(da.ODEModel):
        names = ("x",)
        parameters = {"mean": 1.0, "size": 20.0, "T": 300.0}
        tendency = staticmethod(compiled if is_compiled else plain)

    assert Rising(dt=1.0).propagate(np.zeros((1, 1)), 0, 1).item() == pytest.approx(321)
