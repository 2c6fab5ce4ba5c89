"""A stretch of cycles gives the bits of the same cycles made one by one."""

import numpy as np
import pytest
import xarray as xr

import dafilter as da
from dafilter._driver import stretch
from dafilter.filters import ETKF, DEnKF, EnKF, EnKFN
from dafilter.models import LinearModel, Lorenz63, Lorenz96
from dafilter.observations import Gaussian, Identity, Linear, StudentT, Subset

CYCLES = 40
MIXING = [[0.9, 0.2, 0.0], [-0.2, 0.9, 0.0], [0.1, 0.0, 0.8]]


class Nudge(da.AnalysisStep):
    def update_by_residuals(self, members, residuals, rng):
        moved = members - 0.2 * residuals + 0.1 * rng.standard_normal(members.shape)
        return moved, -0.5 * (residuals**2).mean(), {"pull": abs(residuals).max()}

    def analyse(self, prior, likelihood, rng):
        residuals, constant = likelihood.residuals(prior.members)
        members, log_evidence, diagnostics = self.update_by_residuals(prior.members, residuals, rng)
        return da.Analysis(da.Ensemble(members), log_evidence - constant, diagnostics)


class ShiftedETKF(ETKF):
    def analyse(self, prior, likelihood, rng):
        return da.Analysis(
            da.Ensemble(super().analyse(prior, likelihood, rng).ensemble.members + 1)
        )


class ShiftedLorenz(Lorenz63):
    def propagate(self, members, t0, t1):
        return super().propagate(members, t0, t1) + 0.1


class BoundedLorenz(Lorenz63):
    bounds = {"z": (0, 20)}


class SinglePrecision(Nudge):
    analyse = Nudge.analyse

    def update_by_residuals(self, members, residuals, rng):
        moved, *rest = super().update_by_residuals(members, residuals, rng)
        return moved.astype(np.float32), *rest


class Switching(da.ODEModel):
    """It writes to its parameters, which lasts for one forecast."""

    size = 3
    parameters = {"rate": 1.0}

    @staticmethod
    def tendency(x, t, p):
        if 1 < t < 1.2:
            p.rate = 0.0
        return -p.rate * x


class Growing(Gaussian):
    def variance(self, predicted):
        return 1 + predicted**2


class Explosive(da.ODEModel):
    size = 3

    @staticmethod
    def tendency(x, t, p):
        return x**9 * 1e3 if t > 2.02 else -x


class Runaway(da.ODEModel):
    """Its largest member is thrown far out, once."""

    size = 3

    @staticmethod
    def tendency(x, t, p):
        return 0 * x + (1e14 if 1 < t < 1.02 and 50 < x[2] < 1e3 else 0.0)


def problem(model=None, step=None, operator=None, error=None, members=10, gaps=0.0, **keys):
    model = model or Lorenz63()
    operator = operator or Identity()
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.choice([0.05, 0.1], CYCLES))
    prior = 5 + rng.standard_normal((members, model.size))
    values = 5 + rng.standard_normal((CYCLES, operator(prior).shape[1]))
    values[rng.random(values.shape) < gaps] = np.nan
    of_series = keys.pop("series", {})
    seen = da.Observations(times, values, operator, error or Gaussian(2.0), **of_series)
    arguments = {
        "model": model,
        "observations": seen,
        "step": step or ETKF(inflation=1.05),
        "prior": prior,
    }
    return arguments | {"time": 0.0, "seed": 1} | keys


@pytest.fixture
def stretched(monkeypatch):
    """The lengths of the stretches that are kept."""
    lengths = []
    made = stretch._Stretcher.made

    def counting(*arguments):
        result = made(*arguments)
        lengths.extend([len(result.batches)] if result else [])
        return result

    monkeypatch.setattr(stretch._Stretcher, "made", counting)
    monkeypatch.setattr(stretch, "_MOST", 16)
    return lengths


def one_by_one(monkeypatch, arguments):
    with monkeypatch.context() as patch:
        patch.setattr(stretch, "_is_plain", lambda *_: False)
        return da.assimilate(**arguments)


CORRELATED = Gaussian([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 3.0]])
PLAIN = {
    "etkf": {},
    "many members and sensors": {"model": Lorenz96(20), "members": 18},
    "a wide state": {"model": Lorenz96(40), "members": 4, "operator": Subset([0, 7, 9])},
    "enkf, with noise": {"model": Lorenz63(noise=[0.1, 0.2, 0.3]), "step": EnKF(rotate=True)},
    "denkf": {"step": DEnKF(rejuvenation=0.3), "operator": Linear([[1, 0.3, 0], [0.2, 0, 0.7]])},
    "enkf-n": {"step": EnKFN()},
    "a plugin": {"step": Nudge(inflation=1.1)},
    "linear": {"model": LinearModel(MIXING, dt=0.05, noise=0.3)},
    "single precision": {"step": SinglePrecision(inflation=1.1)},
    "a tendency that writes": {"model": Switching()},
    "gaps": {"gaps": 0.5, "error": CORRELATED},
    "withheld": {"series": {"withhold": [1]}, "open_loop": False},
    "thinned, with truth": {
        "ensembles": 7,
        "truth": np.ones((CYCLES, 3)),
        "forecast_times": [9, 10],
    },
    "no members": {"ensembles": 0},
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_run_goes_in_stretches_and_keeps_its_bits(name, stretched, monkeypatch):
    arguments = problem(**PLAIN[name])
    xr.testing.assert_identical(da.assimilate(**arguments), one_by_one(monkeypatch, arguments))
    assert sum(stretched) == CYCLES - 1


VARIANCES = np.full((CYCLES, 3), 3.0)
NOT_PLAIN = {
    "a subclass of the step": {"step": ShiftedETKF()},
    "a subclass of the model": {"model": ShiftedLorenz()},
    "bounds": {"model": BoundedLorenz()},
    "continuous noise": {"model": Lorenz63(continuous_noise=0.1)},
    "relaxation": {"step": ETKF(relaxation=0.5)},
    "adaptive inflation": {"step": ETKF(inflation="adaptive")},
    "taking back": {"step": ETKF(take_back=True)},
    "replacing": {"replace_failed": True},
    "localisation": {"model": Lorenz96(12), "step": ETKF(localisation=2)},
    "a subclass of the law": {"error": Growing(1.0)},
    "heavy tails": {"error": StudentT(4, 1.0)},
    "outliers": {"series": {"outlier_threshold": 1.0}},
    "errors with the values": {"series": {"variances": VARIANCES}},
    "limits": {"series": {"lower_limit": 4.5}},
    "a window": {"window": 0.2, "truth": None},
    "a lag": {"lag": 2},
}


@pytest.mark.one_in(2)
@pytest.mark.parametrize("name", NOT_PLAIN)
def test_nothing_that_a_run_asks_for_is_passed_over(name, monkeypatch):
    arguments = problem(**NOT_PLAIN[name])
    xr.testing.assert_identical(da.assimilate(**arguments), one_by_one(monkeypatch, arguments))


def test_a_runaway_member_sends_only_its_stretch_back_to_the_loop(stretched, monkeypatch):
    arguments = problem(Runaway(noise=1e-4), EnKF(), Subset([0]))
    arguments["prior"][3, 2] = 100
    xr.testing.assert_identical(da.assimilate(**arguments), one_by_one(monkeypatch, arguments))
    assert 0 < sum(stretched) < CYCLES - 1


def test_a_tendency_that_writes_to_its_parameters_changes_no_other_forecast():
    Switching().propagate(np.ones((2, 3)), 1, 2)
    np.testing.assert_allclose(Switching().propagate(np.ones((2, 3)), 2, 3), np.exp(-1))


def test_the_model_is_checked_even_if_the_first_cycle_has_no_forecast():
    with pytest.raises(da.InputError, match=r"Cycle 2 .*noise is for 1 component"):
        da.assimilate(**problem(Lorenz63(noise=[0.1]), time=None))


def test_a_failure_names_its_cycle_and_keeps_those_before_it(tmp_path, stretched):
    arguments = problem(Explosive())
    failing = int(np.searchsorted(arguments["observations"].times, 2.02))
    with pytest.raises(da.DivergenceError, match=f"Cycle {failing + 1} .*non-finite"):
        da.assimilate(**arguments, out=tmp_path / "run.nc")
    with da.open_run(tmp_path / "run.nc") as kept:
        assert kept.sizes["time"] == failing
    assert stretched


def test_an_interrupted_stretch_is_resumed_with_the_same_bits(tmp_path, stretched, monkeypatch):
    arguments = problem(Lorenz63(noise=0.1), EnKF())
    whole = da.assimilate(**arguments)
    stretched.clear()
    adjust = stretch.inflate_and_mix

    def interrupting(*given):
        if stretched:
            raise KeyboardInterrupt
        adjust(*given)

    monkeypatch.setattr(stretch, "inflate_and_mix", interrupting)
    with pytest.raises(KeyboardInterrupt):
        da.assimilate(**arguments, out=tmp_path / "run.nc")
    monkeypatch.setattr(stretch, "inflate_and_mix", adjust)
    with da.open_run(tmp_path / "run.nc") as kept:
        assert kept.sizes["time"] == 1 + stretched[0]
    with da.assimilate(**arguments, out=tmp_path / "run.nc", resume=True) as resumed:
        xr.testing.assert_equal(resumed.analysis_ensemble, whole.analysis_ensemble)


def test_a_stretch_ends_when_a_checkpoint_is_due(tmp_path, stretched):
    da.assimilate(**problem(), out=tmp_path / "run.nc", checkpoint_seconds=0).close()
    assert set(stretched) == {1}
