"""Hidden state, dates, weeks, whole numbers, known series, forcing ensembles and twins of spans."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import rotor
import xarray as xr
from exact import with_moments
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import expm

import dafilter as da
from dafilter.checks import CheckFailure, check_model
from dafilter.filters import ETKF, AnchoredKME, EnKF, OpenLoop, ParticleFilter, TemperedSIR
from dafilter.models import LinearModel
from dafilter.observations import Binomial, Gaussian, Identity, Linear, Subset, read_forcing


class Visible(da.MemberModel):
    """A level that is fed by a store."""

    names, parameters = ("level", "store"), {"rate": 0.3}

    def advance_member(self, state, t0, t1, rng):
        store = 0.9 * state[1] + rng.normal()
        return [0.5 * state[0] + self.parameters["rate"] * store, store]


class Hidden(da.MemberModel):
    """The same, with the store out of sight."""

    names, parameters, has_hidden_state = ("level",), {"rate": 0.3}, True

    def __init__(self):
        super().__init__()
        self.stores = {}

    def advance_member(self, state, t0, t1, rng):
        store = 0.9 * self.stores.get(self.member_index, 0.0) + rng.normal()
        self.stores = self.stores | {self.member_index: store}
        return [0.5 * state[0] + self.parameters["rate"] * store]


class Saving(Hidden):
    def save_member(self, member):
        return {"store": self.stores.get(member, 0.0), "note": pickle.dumps(member)}

    def restore_member(self, member, saved):
        self.stores[member] = 0.0 if saved is None else saved["store"]


LEVELS = da.Observations(range(1, 9), np.sin(np.arange(8)), Subset([0]), Gaussian(0.2))


@pytest.mark.parametrize("step", [ParticleFilter(jitter=0, threshold=0.6), TemperedSIR(2)])
def test_saved_hidden_state_acts_like_a_part_of_the_state(tmp_path, step):
    """Through resampling, forecasts, the open loop and daily resumes, with a parameter estimated."""
    keys = {"time": 0, "seed": 0, "leads": [1, 3], "open_loop": True}
    priors = {"rate": stats.uniform(0.2, 0.3)}
    expected = da.assimilate(
        da.Estimating(Visible(), priors), LEVELS, step, np.zeros((12, 2)), **keys
    )
    for day in range(1, 9):
        parts = da.Estimating(Saving(), priors), LEVELS[:day], step, np.zeros((12, 1))
        with da.assimilate(*parts, out=tmp_path / "run.nc", resume=True, **keys) as stored:
            run = stored.load()
    assert_array_equal(run.analysis_ensemble, expected.analysis_ensemble[..., [0, 2]])
    for name in ("lead_quantile", "open_loop_innovation", "verified_crps"):
        assert_array_equal(run[name], expected[name])


def test_one_model_object_serves_a_twin_and_several_runs():
    model = Saving()
    twin = da.simulate(model, Identity(), Gaussian(0.1), start=[0], times=range(1, 6), seed=0)
    runs = [
        da.assimilate(model, twin.observations, ETKF(), np.zeros((5, 1)), seed=0) for _ in range(2)
    ]
    xr.testing.assert_equal(*runs)
    visible = da.simulate(
        Visible(), Subset([0]), Gaussian(0.1), start=[0, 0], times=range(1, 6), seed=0
    )
    assert_array_equal(twin.truth, visible.truth[:, :1])


def test_without_the_methods_each_use_warns_or_refuses(tmp_path):
    def go(step=None, seen=LEVELS, **keys):
        da.assimilate(
            Hidden(), seen, step or ETKF(), np.zeros((6, 1)), time=0, seed=0, **keys
        ).close()

    for keys in ({"leads": [1]}, {"open_loop": True}):
        with pytest.raises(da.InputError, match="save_member"):
            go(**keys)
    for step in (ParticleFilter(), TemperedSIR()):
        with pytest.warns(da.DafilterWarning, match="parts the members from theirs.*save_member"):
            go(step)
    go(seen=LEVELS[:3], out=tmp_path / "run.nc")
    with pytest.warns(da.DafilterWarning, match="spun up anew.*save_member"):
        go(out=tmp_path / "run.nc", resume=True)


def test_the_check_finds_a_model_that_saves_too_little():
    class Forgetful(Saving):
        def restore_member(self, member, saved):
            if saved is None:
                self.stores[member] = 0.0

        def advance_member(self, state, t0, t1, rng):
            self.stores[self.member_index] += state[0]
            return [self.stores[self.member_index]]

    assert "a restored member goes on as before" in check_model(Saving())
    with pytest.raises(CheckFailure, match="a restored member"):
        check_model(Forgetful())


def test_a_model_may_hold_objects_that_cannot_be_looked_into(tmp_path):
    class Sealed(dict):
        def __iter__(self):
            raise TypeError("as in a table of pcse's")

    model = Saving()
    model.engine = Sealed()
    with da.assimilate(
        model, LEVELS, ETKF(), np.zeros((3, 1)), time=0, out=tmp_path / "run.nc"
    ) as run:
        assert run.status == "complete"


def test_what_cannot_be_stored_is_refused():
    class Loose(Saving):
        def save_member(self, member):
            return {"engine": object()}

    with pytest.raises(da.ModelError, match=r"cannot be stored.*pickle.dumps"):
        da.assimilate(Loose(), LEVELS, ETKF(), np.zeros((3, 1)), time=0)


class Calendar(da.AdditiveNoiseModel):
    size = 1

    def propagate(self, members, t0, t1):
        return np.full(members.shape, float(self.date_at(t1).timetuple().tm_yday))


@pytest.mark.parametrize("unit", ["weeks", "hours", "months"])
def test_a_model_asks_for_the_date(unit, tmp_path):
    dates = ["2024-02-24", "2024-03-02", "2024-03-09"]
    seen = da.Observations(dates, np.ones(3), Identity(), Gaussian(1.0), time_unit=unit)
    with da.assimilate(
        Calendar(), seen, OpenLoop(), [[0.0], [1.0]], out=tmp_path / "run.nc"
    ) as run:
        assert run.forecast_mean.values[1:, 0].tolist() == [62, 69]
        assert_array_equal(run.time, np.array(dates, "datetime64[ns]"))
        assert unit != "weeks" or run.model_time.values.tolist() == [0, 1, 2]


def test_two_cycles_share_a_model_and_keep_their_own_dates():
    model = Calendar()
    cycles = [
        da.Cycle(model, ETKF(), [[0.0], [1.0]], time=datetime.date(2024, m, 1)) for m in (1, 2)
    ]
    assert [cycle.forecast(1).mean[0] for cycle in cycles] == [2, 33]
    with pytest.raises(da.InputError, match="times are numbers"):
        da.Cycle(model, ETKF(), [[0.0], [1.0]]).forecast(1)


class Outbreak(da.ForecastModel):
    names, bounds, whole_numbers = ("S", "I", "R"), (0, None), True

    def advance(self, members, t0, t1, rng):
        assert (members % 1 == 0).all()
        susceptible, ill, _ = members.astype(int).T
        caught, cured = rng.binomial(susceptible, 1 - np.exp(-ill / 150)), rng.binomial(ill, 0.3)
        return members + np.column_stack([-caught, caught - cured, cured])


@pytest.mark.parametrize("step", [EnKF(), AnchoredKME(), ParticleFilter()])
@pytest.mark.parametrize("total", [None, {"S + I + R": 100}])
def test_whole_numbers_stay_whole_and_keep_their_total(step, total):
    model = Outbreak()
    model.constant_sum = total
    ill = 1 + np.arange(60) % 7
    prior = np.column_stack([100 - ill, ill, 0 * ill])
    seen = da.Observations(range(1, 9), [5, 7, 9, 12, 14, 14, 13, 10], Subset([1]), Gaussian(2.0))
    members = da.assimilate(model, seen, step, prior, time=0, seed=0).analysis_ensemble.values
    assert (members % 1 == 0).all()
    assert members.min() >= 0
    assert (members.sum(axis=-1) == 100).all()


def test_rounding_keeps_an_increment_that_is_below_a_half():
    model = LinearModel([[1.0]])
    model.whole_numbers = True
    prior = np.resize([2.0, 3.0, 4.0], (300, 1))
    reading = da.Likelihood(Identity(), Gaussian(20.0), [9.0])
    gain = prior.var(ddof=1) / (prior.var(ddof=1) + 20)
    members = da.update(prior, reading, ETKF(), model=model).ensemble.members
    assert (members % 1 == 0).all()
    assert_allclose(members.mean(), 3 + 6 * gain, atol=1 / 600)


TESTED, POSITIVE = np.array([24, 29, 41, 5, 200]), np.array([7, 3, 3, 0, 31])
BETA = stats.beta(1 + POSITIVE.sum(), 1 + (TESTED - POSITIVE).sum())


def surveyed():
    model = LinearModel([[1.0]])
    model.forcing = da.Forcing(range(7), {"tested": [*TESTED, 1000, 10]}, known_ahead=True)
    return model, lambda x, p: x * p.tested, lambda p: Binomial(p.tested)


@pytest.mark.parametrize("window", [None, 3.0])
def test_sample_sizes_give_the_beta_posterior_and_its_forecasts(window):
    model, operator, law = surveyed()
    seen = da.Observations(range(5), POSITIVE, operator, law)
    prior = np.linspace(0, 1, 8001)[:, None]
    keys = {"window": window, "leads": [1, 2], "quantiles": [0.1, 0.9], "seed": 0}
    run = da.assimilate(model, seen, ParticleFilter(threshold=0), prior, **keys).isel(time=-1)
    assert_allclose(
        [run.analysis_mean, run.analysis_spread], [[BETA.mean()], [BETA.std()]], rtol=2e-3
    )
    exact = [stats.betabinom(n, *BETA.args).ppf([0.1, 0.9]) for n in (1000, 10)]
    assert_allclose(run.lead_quantile[:, 0], exact, rtol=0.015)


def test_a_cycle_and_a_calibration_read_the_series_too():
    model, operator, law = surveyed()
    cycle = da.Cycle(model, ParticleFilter(threshold=0), np.linspace(0, 1, 2001)[:, None])
    for day, count in enumerate(POSITIVE):
        cycle.forecast(day)
        cycle.assimilate(da.Likelihood(operator, law, [count]))
    assert_allclose(cycle.ensemble.mean, BETA.mean(), rtol=1e-3)

    model.parameters = {"share": 0.5}
    seen = da.Observations(range(5), POSITIVE, lambda x, p: x[:, 0] * p.share * p.tested, law)
    found = da.calibrate(
        {"share": stats.uniform()}, seen, model=model, start=[1.0], runs=300, seed=0
    )
    assert abs(found.posterior.mean() - BETA.mean()) < 0.3 * BETA.std()


def test_the_binomial_law_is_scipys():
    law, y = Binomial([10, 40]), np.array([3.0, 40.0])
    chances = np.array([[0.2, 0.9], [0.5, 0.99]])
    exact = stats.binom([10, 40], chances)
    predicted = chances * [10, 40]
    assert_allclose(law.negative_log_density(y, predicted), -exact.logpmf(y))
    assert_allclose(law.log_tail(y, predicted, np.array([-1, -1])), exact.logcdf(y - 1))
    assert_allclose(law.log_tail(y - 1, predicted, np.array([1, 1])), exact.logsf(y - 1))
    assert_allclose(law.variance(predicted[0]), exact.var()[0])
    with pytest.raises(da.InputError, match="count of 11 is more than its 10 trials"):
        law.standardise(np.array([11.0, 0.0]), predicted)


def test_a_twin_draws_with_each_sample_size():
    model, operator, law = surveyed()
    twin = da.simulate(model, operator, law, start=[1.0], times=range(7), seed=0)
    assert twin.observations.values[:, 0].tolist() == [*TESTED, 1000, 10]


class Tank(da.ODEModel):
    size, dt = 1, 0.25

    @staticmethod
    def tendency(x, t, p):
        return (p.rain + 0 * x[0],)


class EachTank(da.MemberModel):
    size = 1

    def advance_member(self, state, t0, t1, rng):
        return state + sum(float(self.forcing.at(t)["rain"]) for t in np.arange(t0, t1))


@pytest.mark.parametrize("model", [Tank(), EachTank(), LinearModel([[1.0]], control=[[1.0]])])
def test_members_take_the_members_of_a_forcing_in_turn(model):
    rows = [(day, "past", 1.0) for day in range(3)]
    rows += [
        (day, name, rain) for day in (3, 4) for name, rain in (("past", 0), ("b", 10), ("c", 20))
    ]
    table = pd.DataFrame(rows, columns=["time", "scenario", "rain"])
    model.forcing = read_forcing(table, ["rain"], member="scenario", interpolation="previous")
    silent = da.Observations([1, 3], [np.nan] * 2, Identity(), Gaussian(1.0))
    run = da.assimilate(
        model, silent, ETKF(), np.zeros((6, 1)), time=0, leads=[2], lead_members=True
    )
    assert_allclose(run.lead_ensemble[:, 0, :, 0], [[3] * 6, [3, 23, 43] * 2])


def test_a_forcing_ensemble_from_netcdf(tmp_path):
    rain = np.arange(8.0).reshape(2, 4)
    coordinates = {"number": [0, 1], "time": pd.date_range("2024-01-01", periods=4)}
    xr.Dataset({"tp": (("number", "time"), rain)}, coordinates).to_netcdf(tmp_path / "ens.nc")
    forcing = read_forcing(tmp_path / "ens.nc", {"rain": "tp"}, member="number")
    assert forcing.at(1.5)["rain"].tolist() == [1.5, 5.5]


@pytest.mark.parametrize(("statistic", "divisor"), [("sum", 1), ("mean", 3)])
def test_a_twin_observes_spans_that_overlap(statistic, divisor):
    times = np.array([3.0, 4.0, 8.0])
    keys = {"start": rotor.MEAN, "times": times, "span": 3, "statistic": statistic, "seed": 0}
    twin = da.simulate(rotor.model(), Linear(rotor.H), Gaussian(1e-20), **keys)
    paths = [expm(rotor.GENERATOR * t) - expm(rotor.GENERATOR * (t - 3)) for t in times]
    exact = [rotor.H @ np.linalg.solve(rotor.GENERATOR, path) @ rotor.MEAN for path in paths]
    assert_allclose(twin.observations.values * divisor, exact, atol=1e-8)
    prior = with_moments(rotor.MEAN, np.eye(3), 8)
    run = da.assimilate(
        rotor.model(), twin.observations.using(Linear(rotor.H), Gaussian(1.0)), ETKF(), prior
    )
    assert_allclose(run.innovation, 0, atol=1e-8)
