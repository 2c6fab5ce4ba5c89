"""A calibration method from outside the package gets all that the bundled ones get."""

import ast
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from outside_esmda import OutsideESMDA
from scipy import stats

import dafilter as da
from dafilter.calibration import ESMDA, Conclusion
from dafilter.filters import ETKF, EnKF
from dafilter.observations import Gaussian

SOURCE = Path(__file__).with_name("outside_esmda.py")
PRIOR = {"dose": stats.uniform(1, 19), "rate": stats.lognorm(1.0, scale=0.5)}
CASE = """
seed = 0
model = {{ name = "linear", matrix = [[0.9]] }}
prior = {{ mean = [1.0], variance = 1.0, time = 0 }}
observations = {{ file = "pond.csv", error = {{ name = "gaussian", variance = 0.04 }} }}
calibration = {{ members = 10, runs = 40, {keys} }}
"""


def decay(parameters):
    return parameters[:, :1] * np.exp(-parameters[:, 1:] * np.array([1, 2, 4, 8]))


def calibrated(method, simulator=decay, **keys):
    likelihood = da.Likelihood(simulator, Gaussian([0.1, 0.2, 0.1, 0.3]), [7.6, 6.2, 3.5, 1.4])
    with da.calibrate(PRIOR, likelihood, method, members=20, seed=0, **keys) as result:
        return result.load()


def assert_alike(theirs, ours):
    assert_array_equal(theirs.run_round, ours.run_round)
    assert theirs.attrs["predictions"] == ours.attrs["predictions"]
    for name in ("run_parameters", "posterior", "posterior_predictions", "prior_predictions"):
        assert_allclose(theirs[name], ours[name], rtol=1e-8, atol=1e-10)


def test_it_uses_no_private_name():
    nodes = list(ast.walk(ast.parse(SOURCE.read_text())))
    names = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    assert not [name for name in names if name.startswith("_") or "._" in name]


@pytest.mark.parametrize("step", [EnKF(), ETKF()], ids=["enkf", "etkf"])
@pytest.mark.parametrize("runs", [None, 60])
def test_it_makes_the_same_rounds_and_gets_the_same_posterior(step, runs):
    assert_alike(
        calibrated(OutsideESMDA(step, 3), runs=runs), calibrated(ESMDA(step, 3), runs=runs)
    )


def test_it_resumes_with_the_same_bits_after_a_stop_and_with_a_larger_budget(tmp_path):
    class Stopping:
        calls_left = 3

        def __call__(self, parameters):
            self.calls_left -= 1
            if self.calls_left == -1:
                raise KeyboardInterrupt
            return decay(parameters)

    keys = {"simulator": Stopping(), "out": tmp_path / "fit.nc", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        calibrated(OutsideESMDA(steps=3), runs=60, **keys)
    calibrated(OutsideESMDA(steps=3), runs=60, **keys)
    resumed = calibrated(OutsideESMDA(steps=3), runs=80, **keys)
    xr.testing.assert_equal(resumed, calibrated(OutsideESMDA(steps=3)))
    assert_alike(resumed, calibrated(ESMDA(steps=3)))
    with pytest.raises(da.InputError, match=r"method\.steps was 3 and is now 4"):
        calibrated(OutsideESMDA(steps=4), **keys)


@pytest.fixture
def case_with(tmp_path):
    (tmp_path / "pond.csv").write_text("time,level\n1,1.4\n2,1.1\n3,1.2\n")
    (tmp_path / "mine.py").write_text(SOURCE.read_text())

    def calibrate(keys):
        (tmp_path / "case.toml").write_text(CASE.format(keys=keys))
        return da.calibrate_case(tmp_path / "case.toml")

    return calibrate


@pytest.mark.parametrize(
    "keys",
    [
        'method = "mine.py:OutsideESMDA", steps = 3',
        'method = { name = "mine.py:OutsideESMDA", steps = 3 }',
        'method = { name = "esmda", steps = 3 }',
    ],
)
def test_a_case_file_names_it(case_with, keys):
    ours = case_with('method = "esmda", steps = 3, filter = "etkf"')
    assert_alike(case_with(f'{keys}, filter = "etkf"'), ours)


def test_an_installed_package_registers_it(case_with, tmp_path, monkeypatch, cli):
    metadata = tmp_path / "site/mine-1.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        "[dafilter.calibration_methods]\noutside = outside_esmda:OutsideESMDA\n"
    )
    monkeypatch.syspath_prepend(metadata.parent)
    assert case_with('method = "outside", steps = 3').attrs["method"] == "OutsideESMDA"
    assert "outside" in cli("list")[1].partition("Calibration methods")[2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('method = "esmad"', "esmda"),
        ('method = "mine.py:EnKF"', r"subclass of dafilter\.calibration\.Method"),
        ('method = "mine.py:Method"', "lacks the method absorb and conclude and propose"),
        ('method = { name = "esmda", stps = 3 }', "steps"),
        ('method = { name = "esmda", steps = 3 }, steps = 2', "one setting"),
        ("steps = 2", 'add method = "esmda"'),
    ],
)
def test_a_slip_in_the_case_is_named(case_with, keys, message):
    with pytest.raises(da.InputError, match=message):
        case_with(keys)


@pytest.mark.parametrize(
    ("hook", "replacement", "message"),
    [
        ("propose", lambda *_: None, "proposed no runs"),
        ("propose", lambda *_: np.zeros((5, 3)), r"Return \(members, 2\)"),
        ("propose", lambda *_: np.zeros((0, 2)), "at least one member"),
        ("propose", lambda *_: np.full((5, 2), np.nan), "not finite"),
        ("propose", lambda *_: np.zeros((30, 2)), "30 runs, but the budget has 10 left"),
        ("propose", lambda _, __, state, *___: state.update(seen={1}), r"set in state\['seen'\]"),
        ("conclude", lambda *_: np.zeros((20, 2)), r"Return a dafilter\.calibration\.Conclusion"),
        ("conclude", lambda *_: Conclusion(np.ones((20, 2)), np.ones(4)), r"predictions \(20, 4\)"),
    ],
)
def test_a_method_that_breaks_its_terms_is_told_how(hook, replacement, message):
    with pytest.raises(da.InputError, match=message):
        calibrated(type("Broken", (OutsideESMDA,), {hook: replacement})())
