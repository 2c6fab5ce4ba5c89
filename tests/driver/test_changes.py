"""A resume notices whatever has changed that matters."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.interpolate import CubicSpline

import dafilter as da
from dafilter.filters import ETKF
from dafilter.observations import Gaussian, Identity

SEEN = da.Observations(np.arange(6.0), np.ones((6, 2)), Identity(), Gaussian(1.0))


class Rained(da.AdditiveNoiseModel):
    names, drain = ("a", "b"), 0.9
    parameters = {"time": 1.0, "workers": 1.0}

    def propagate(self, members, t0, t1):
        return self.drain * members + self.forcing.at((t0 + t1) / 2)["rain"]


def made(**changes):
    model = Rained()
    vars(model).update({"forcing": rain(), "positions": [0, 1]} | changes)
    return model


def rain(fourth=3.0, interpolation="linear"):
    return da.Forcing([0, 1, 2, 3, 6], {"rain": [0, 1, 2, fourth, 0]}, interpolation)


@pytest.fixture
def resume(tmp_path):
    def run(model, seen=SEEN, **keys):
        prior = da.gaussian_ensemble([0, 0], 1, 5, seed=0)
        da.assimilate(
            model, seen, ETKF(**keys), prior, seed=0, out=tmp_path / "run.nc", resume=True
        ).close()

    run(made(), SEEN[:4])
    return run


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"forcing": rain(interpolation="previous")}, "forcing.interpolation"),
        ({"forcing": rain(fourth=9)}, "forcing of its past"),
        ({"positions": [0, 100]}, "positions"),
        ({"positions": da.Space([0, 1], period=2)}, "period"),
        ({"names": ("b", "a")}, "components"),
        ({"parameters": {"time": 2.0, "workers": 1.0}}, "model.time"),
        ({"parameters": {"time": 1.0, "workers": 2.0}}, "parameters.workers"),
    ],
)
def test_a_change_is_refused_by_name(resume, changes, named):
    with pytest.raises(da.InputError, match=named):
        resume(made(**changes))
    resume(made())


def test_a_changed_constant_of_the_class_gives_a_warning(resume, monkeypatch):
    monkeypatch.setattr(Rained, "drain", 0.5)
    with pytest.warns(da.DafilterWarning, match="constant of the model"):
        resume(made())


def test_switching_localisation_on_is_a_change(resume):
    with pytest.raises(da.InputError, match="localisation was None"):
        resume(made(), localisation="auto")


def resumed_with(tmp_path, first, second):
    """Each is (model, operator, error, step), and the second goes on from the first."""
    for count, (model, operator, error, step) in ((4, first), (6, second)):
        seen = da.Observations(np.arange(count), np.ones((count, 2)), operator, error)
        prior = da.gaussian_ensemble([0, 0], 1, 5, seed=0)
        run = da.assimilate(model, seen, step, prior, seed=0, out=tmp_path / "run.nc", resume=True)
        run.close()
    return run


@dataclasses.dataclass
class Soil:
    depth: float


class Holding(da.AdditiveNoiseModel):
    size = 2

    def propagate(self, members, t0, t1):
        self._calls = getattr(self, "_calls", 0) + 1
        return members


def holding(value):
    model = Holding()
    model.held = value
    return model


def scaled(x, by):
    return by * x


def law_with(sigma):
    class Own(Gaussian):
        def variance(self, predicted):
            return np.full(len(predicted), sigma**2)

    return Own(1.0)


def filter_with(share):
    class Own(ETKF):
        def analyse(self, prior, likelihood, rng):
            return super().analyse(prior, likelihood, rng) if share else da.Analysis(prior)

    return Own()


HIDING_PLACES = {
    "an attribute": lambda k: {0: holding(k)},
    "an array": lambda k: {0: holding(np.arange(1000.0) * k)},
    "a table": lambda k: {0: holding({"soil": {"depth": k}})},
    "an object": lambda k: {0: holding(Soil(k))},
    "a DataFrame": lambda k: {0: holding(pd.DataFrame({"depth": [0, k]}))},
    "a Dataset": lambda k: {0: holding(xr.Dataset({"depth": ("x", [0, k])}))},
    "a spline": lambda k: {0: holding(CubicSpline([0, 1, 2], [0, k, 0]))},
    "a closure": lambda k: {1: lambda x: k * x},
    "a default": lambda k: {1: lambda x, by=k: by * x},
    "a partial": lambda k: {1: functools.partial(scaled, by=k)},
    "an error law": lambda k: {2: law_with(k)},
    "a filter": lambda k: {3: filter_with(k)},
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_a_change_is_noticed_wherever_a_user_keeps_it(tmp_path, place):
    def parts(k):
        usual = {0: Holding(), 1: Identity(), 2: Gaussian(1.0), 3: ETKF()}
        return tuple((usual | HIDING_PLACES[place](k)).values())

    assert "changes" not in resumed_with(tmp_path, parts(1), parts(1)).attrs
    (tmp_path / "run.nc").unlink()
    with pytest.warns(da.DafilterWarning, match="has changed since the checkpoint"):
        run = resumed_with(tmp_path, parts(1), parts(2))
    assert run.attrs["changes"].startswith("After cycle 4: ")


def test_what_a_model_notes_as_it_runs_is_no_change(tmp_path):
    model = Holding()
    model._calls = 0
    parts = model, Identity(), Gaussian(1.0), ETKF()
    assert resumed_with(tmp_path, parts, parts).sizes["time"] == 6


def test_an_edit_to_a_file_that_the_model_names_is_noticed(tmp_path):
    def run(count):
        prior, model = da.gaussian_ensemble([0, 0], 1, 5, seed=0), holding(tmp_path / "soil.txt")
        da.assimilate(
            model, SEEN[:count], ETKF(), prior, out=tmp_path / "run.nc", resume=True
        ).close()

    (tmp_path / "soil.txt").write_text("sand")
    run(2)
    run(3)
    (tmp_path / "soil.txt").write_text("clay")
    with pytest.warns(da.DafilterWarning, match=r"The file soil\.txt has changed"):
        run(4)


def test_a_prior_of_any_kind_is_compared(tmp_path):
    def parts(counts):
        histogram = stats.rv_histogram((counts, [0.0, 1, 2]))
        return da.Estimating(made(), {"time": histogram}), Identity(), Gaussian(1.0), ETKF()

    with pytest.raises(da.InputError, match=r"model\.priors\.time\.quantiles"):
        resumed_with(tmp_path, parts([1, 1]), parts([1, 3]))


def with_own_errors(rows, **keys):
    times, values, variances = np.hsplit(np.array(rows, float), [1, 3])
    keys |= {"variances": None if np.isnan(variances).all() else variances}
    return da.Observations(times[:, 0], values, Identity(), Gaussian(1.0), **keys)


@pytest.mark.parametrize("new", [[1.8, 5, np.nan, 0.01, np.nan], [1.8, 5, 5, np.nan, np.nan]])
def test_a_stored_value_keeps_its_own_error_when_the_run_goes_back(tmp_path, new):
    def last_variance(rows, **keys):
        prior = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * np.sqrt(0.75)
        model, seen = Holding(), with_own_errors(rows)
        with da.assimilate(model, seen, ETKF(), prior, time=0, window=2.0, seed=0, **keys) as run:
            return run.analysis_spread.values[-1, 1] ** 2

    last_variance([[0.5, 5, 5, 0.01, 0.02], [1.5, 5, 5, 0.01, 0.05]], out=tmp_path / "run.nc")
    precision = 1 + 1 / 0.02 + 1 / 0.05 + np.isfinite(new[2])
    assert last_variance([new], out=tmp_path / "run.nc", resume=True) == pytest.approx(
        1 / precision
    )


def test_taking_a_value_s_own_error_away_is_a_change(tmp_path):
    keys = {"out": tmp_path / "run.nc", "resume": True, "seed": 0}
    da.assimilate(
        Holding(), with_own_errors([[0, 5, 5, 0.1, 0.1]]), ETKF(), np.eye(2), **keys
    ).close()
    plain = with_own_errors([[0, 5, 5, np.nan, np.nan], [1, 5, 5, np.nan, np.nan]])
    with pytest.raises(da.InputError, match="have other errors"):
        da.assimilate(Holding(), plain, ETKF(), np.eye(2), **keys)
