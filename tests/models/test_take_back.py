"""No run is lost to the filter's own increment, and no fault of the model's is hidden."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter import diagnostics
from dafilter._driver import run as run_module
from dafilter._driver import take_back
from dafilter.diagnostics._summary import key_figures
from dafilter.filters import ETKF, LETKF, AnchoredKME, IEnKS
from dafilter.observations import Gaussian, Identity, Subset

PRIOR = np.linspace(1.0, 3.0, 9)[:, None]  # its mean is 2
VARIANCE = PRIOR.var(ddof=1)
COUNTS = ["taken_back", "replaced", "trial_forecasts"]


def model_of(move, **attributes):
    """`move` takes the members, the time and the random numbers."""

    class Model(da.ForecastModel):
        size = 1

        def advance(self, members, t0, t1, rng):
            return move(members, t0, rng)

    model = Model()
    vars(model).update(attributes)
    return model


def root(x, t, rng):
    return np.sqrt(x) ** 2


def refusing(x, t, rng):
    if (x < 0).any():
        raise ValueError("a negative store")
    return x.copy()


class RefusingEach(da.MemberModel):
    size = 1

    def advance_member(self, state, t0, t1, rng):
        return refusing(state, t0, rng)


FRAGILE = {
    "NaN": model_of(root),
    "raises for all": model_of(refusing),
    "raises for one": RefusingEach(),
    "overflows later": model_of(lambda x, t, rng: np.where(x < 0, -((10 - x) ** 9), x)),
    "runs away": model_of(lambda x, t, rng: np.where(x < 0, 100 * x - 20, x)),
    "sticks far out": model_of(lambda x, t, rng: np.where(x < 0, -1e12, x)),
}


def analysed(reading):
    """The Kalman update of `PRIOR` for an error as large as its spread."""
    return (2 + reading) / 2 + (PRIOR - 2) / np.sqrt(2)


def run_of(model, values, step=None, prior=PRIOR, variance=VARIANCE, **keys):
    seen = da.Observations(np.arange(len(values)), values, Identity(), Gaussian(variance))
    return da.assimilate(model, seen, step or ETKF(take_back=True), prior, seed=0, **keys)


def test_only_the_default_filter_takes_back_unasked():
    assert AnchoredKME().take_back
    assert not AnchoredKME(take_back=False).take_back
    with pytest.raises(da.DivergenceError, match="Cycle 2"):
        run_of(FRAGILE["NaN"], [-1.0, np.nan], ETKF())


@pytest.mark.parametrize("kind", FRAGILE)
def test_a_few_failed_members_are_replaced_and_the_others_keep_their_analysis(kind):
    run = run_of(FRAGILE[kind], [-1.0, np.nan])
    forecast = run.forecast_ensemble.values[1]
    expected = analysed(-1.0)
    assert (expected < 0).sum() == 2
    assert_allclose(forecast[2:], expected[2:])
    assert (forecast[:2] > expected[2]).all()
    assert (forecast[:2] < expected[-1]).all()
    assert len(np.unique(forecast)) == 9
    assert_array_equal(run.replaced, [0, 2])
    assert_array_equal(run.taken_back, [0, 0])


@pytest.mark.parametrize("kind", FRAGILE)
def test_if_most_fail_each_keeps_what_it_can_of_its_increment(kind):
    run = run_of(FRAGILE[kind], [-5.0, np.nan])
    tries = PRIOR + (analysed(-5.0) - PRIOR) * [0.5, 0.25, 0.125]
    assert_allclose(run.forecast_ensemble.values[1, :, 0], [row[row >= 0][0] for row in tries])
    assert_array_equal(run.taken_back, [0, 9])


def test_members_that_fail_only_together_are_all_taken_back():
    def move(x, t, rng):
        if (x < 0).sum() > 1 and len(x) == 9:
            raise RuntimeError("the solver's step is too small")
        return x.copy()

    run = run_of(model_of(move), [-1.0, np.nan])
    assert_allclose(run.forecast_ensemble[1], (PRIOR + analysed(-1.0)) / 2)


def test_a_mended_member_keeps_its_sum_its_angle_and_its_outputs():
    class Described(da.ForecastModel):
        names = ("a", "b", "heading")
        output_names = ("root",)
        constant_sum = {"a + b": 5.0}
        periodic_range = {"heading": (0, 360)}

        def advance(self, members, t0, t1, rng):
            return np.hstack([members, np.sqrt(members[:, :1])])

    prior = np.hstack([PRIOR, 5 - PRIOR, (5 * PRIOR - 8) % 360])
    for reading in (-1.0, -5.0):
        seen = da.Observations([0, 1], [reading, np.nan], Subset([0]), Gaussian(VARIANCE))
        run = da.assimilate(Described(), seen, ETKF(take_back=True), prior, seed=0)
        a, b, heading, output = run.forecast_ensemble.values[1].T
        assert_allclose(a + b, 5)
        assert_allclose(heading, (5 * a - 8) % 360)
        assert_allclose(output**2, a)


def delayed(x, t, rng):
    """A negative member sinks for three cycles before it fails, whatever is done meanwhile."""
    return np.where(x < -3, np.nan, np.where(x < 0, x - 1.1, x))


@pytest.mark.parametrize(("reading", "lost"), [(-1.0, 2), (-3.5, 9)])
def test_members_that_left_several_analyses_ago_are_replaced(reading, lost):
    variances = np.array([VARIANCE] + [1e12] * 5)[:, None]
    cycle = da.Cycle(model_of(delayed), ETKF(take_back=True), PRIOR, seed=0)
    replaced = 0
    for time, variance in enumerate(variances):
        cycle.forecast(time)
        analysis = cycle.assimilate(da.Likelihood(Identity(), Gaussian(variance), [reading]))
        replaced += analysis.diagnostics["replaced"]
    assert replaced >= lost
    assert (cycle.ensemble.members >= 0).all()


def fails_once():
    calls = iter(range(1000))
    return lambda x, t, rng: x * np.nan if next(calls) == 2 else x


BROKEN = {
    "from some time on": lambda x, t, rng: x * np.nan if t >= 3 else x,
    "raises from some time on": lambda x, t, rng: refusing(-x if t >= 3 else x, t, rng),
    "for some values": lambda x, t, rng: np.where(x > 2.6, np.nan, x),
    "for some values, later": lambda x, t, rng: np.where((x > 2.2) & (t >= 3), np.nan, x),
    "in one row": lambda x, t, rng: np.where((np.arange(len(x)) == 4)[:, None] * t, np.nan, x),
    "by chance": lambda x, t, rng: np.where(rng.random(x.shape) < 0.05, np.nan, x),
    "too long a step": lambda x, t, rng: x - 3 * x**3 * 1e30**t,
}


@pytest.mark.parametrize("kind", [*BROKEN, "once"])
def test_a_broken_model_stops_as_it_would_without(kind):
    messages = []
    for is_on in (False, True):
        model = model_of(BROKEN.get(kind) or fails_once())
        with pytest.raises((da.DivergenceError, da.ModelError)) as error:
            run_of(
                model, [2.0] * 12, ETKF(take_back=is_on), variance=1e300 if "step" in kind else 5
            )
        messages.append(str(error.value))
    assert messages[0] == messages[1]


def showers(x, t, rng):
    """How many numbers it draws depends on the state, so no trial repeats its luck."""
    rng.random(int(1e13 * abs(x.sum())) % 7)
    return 0.9 * x + (rng.random(x.shape) < 0.01)


GROWING = {
    "an epidemic": (lambda x, t, rng: 50 * x / (1 + 50 * x), 1e-14),
    "without end": (lambda x, t, rng: 40 * x, 1.0),
    "showers": (showers, 1e-9),
    "a step of the forcing": (lambda x, t, rng: x + 1e9 * (t >= 3), 1.0),
    "a spill that the increment sets off": (lambda x, t, rng: np.where(x > 3.01, 5e3, x), 1.0),
}


@pytest.mark.parametrize("kind", GROWING)
def test_a_model_that_truly_grows_keeps_its_bits(kind):
    move, size = GROWING[kind]
    keys = {"prior": size * PRIOR, "variance": size**2}
    values = [6 * size] + [np.nan] * 29
    run = run_of(model_of(move), values, **keys)
    assert run.trial_forecasts.sum() > 0
    xr.testing.assert_equal(run.drop_vars(COUNTS), run_of(model_of(move), values, ETKF(), **keys))


def test_hidden_state_is_never_run_twice():
    times = []
    model = model_of(lambda x, t, rng: times.append(t) or root(x, t, rng), has_hidden_state=True)
    with (
        pytest.warns(da.DafilterWarning, match="`take_back` has no effect"),
        pytest.raises(da.DivergenceError, match="Cycle 2"),
    ):
        run_of(model, [-1.0, np.nan])
    assert times == [0]


def test_members_that_a_user_has_set_are_not_the_filter_s_doing():
    cycle = da.Cycle(FRAGILE["NaN"], ETKF(take_back=True), PRIOR, seed=0)
    cycle.assimilate(da.Likelihood(Identity(), Gaussian(1.0), [2.0]))
    cycle.ensemble = da.Ensemble(PRIOR - 1.1)
    with pytest.raises(da.DivergenceError, match="member 0"):
        cycle.forecast(1)


class Remembering(ETKF):
    memory_by_member = ("starts",)

    def analyse(self, prior, likelihood, rng):
        members = super().analyse(prior, likelihood, rng).ensemble.members
        memory = {"starts": members.copy(), "other": members.copy()}
        return da.Analysis(da.Ensemble(members, memory=memory))


@pytest.mark.parametrize("by", ["take_back", "replace_failed"])
def test_memory_forgets_the_members_that_were_changed(by):
    step = Remembering(take_back=by == "take_back")
    cycle = da.Cycle(FRAGILE["NaN"], step, PRIOR, seed=0, replace_failed=by == "replace_failed")
    analysis = cycle.assimilate(da.Likelihood(Identity(), Gaussian(VARIANCE), [-1.0]))
    memory = cycle.forecast(1).memory
    assert_allclose(memory["starts"], np.where(analysed(-1.0) < 0, np.nan, analysed(-1.0)))
    assert_allclose(memory["other"], analysed(-1.0))
    assert_allclose(analysis.ensemble.memory["starts"], analysed(-1.0))


def noisy(x, t, rng):
    return delayed(x * np.exp(0.5 * rng.standard_normal(x.shape)), t, rng)


READINGS = [-2.0, 1.0, -3.0, np.nan, -2.0, -9.0, 1.0, -1.0, 0.5, -4.0, 1.0, 1.0]


def test_every_route_gives_one_answer(tmp_path):
    model = model_of(noisy)
    whole = run_of(model, READINGS)
    assert whole.replaced.sum() > 0
    assert whole.taken_back.sum() > 0
    for end in (3, 6, None):
        keys = {"out": tmp_path / "run.nc", "resume": end != 3}
        with run_of(model, READINGS[:end], **keys) as resumed:
            resumed.load()
    xr.testing.assert_equal(resumed, whole)

    step = ETKF(take_back=True)
    cycle = da.Cycle(model, step, PRIOR, seed=0)
    for time, reading in enumerate(READINGS):
        cycle.forecast(time)
        cycle.save(tmp_path / "cycle.npz")
        cycle = da.Cycle.load(tmp_path / "cycle.npz", model, step)
        if not np.isnan(reading):
            cycle.assimilate(da.Likelihood(Identity(), Gaussian(VARIANCE), [reading]))
        assert_array_equal(cycle.ensemble.members, whole.analysis_ensemble[time])


def test_a_window_is_repeated_from_its_start():
    """So that the means which the members gather on the way are those of their own paths."""
    model = model_of(lambda x, t, rng: root(x, t, rng) if t >= 2 else x, dt=1.0)
    seen = da.Observations(
        [0, 4], [[-1.0, np.nan], [np.nan, 1.0]], lambda x: np.hstack([x, x]), Gaussian(VARIANCE),
        statistic=["point", "mean"], span=4,
    )  # fmt: skip
    run = da.assimilate(model, seen, ETKF(take_back=True), PRIOR, time=0, seed=0)
    assert_array_equal(run.replaced, [0, 2])
    assert_allclose(1 - run.innovation[1, 1], run.forecast_mean[1, 0])


def test_a_filter_that_reruns_the_model_does_so_from_the_mended_members():
    cycle = da.Cycle(FRAGILE["NaN"], IEnKS(take_back=True), PRIOR, seed=0)
    cycle.assimilate(da.Likelihood(Identity(), Gaussian(VARIANCE), [-1.0]))
    forecast = cycle.forecast(1)
    assert (forecast.origin >= 0).all()
    assert_allclose(forecast.rerun(forecast.origin), forecast.members)


def test_a_large_run_keeps_two_members_of_its_open_loop(monkeypatch):
    monkeypatch.setattr(take_back, "LARGE_ENSEMBLE", 0)
    run = run_of(model_of(noisy), READINGS)
    assert run.replaced.sum() > 0
    with pytest.raises(da.DivergenceError, match="Cycle 5"):
        run_of(model_of(BROKEN["from some time on"]), [2.0] * 6)


@pytest.mark.parametrize("is_in_place", [False, True])
def test_a_run_that_overwrites_its_ensembles_takes_back_the_same(monkeypatch, is_in_place):
    def move(x, t, rng):
        return np.sqrt(x, out=x if is_in_place else None)

    model = model_of(move, size=12, positions=np.arange(12.0))
    prior = np.random.default_rng(0).uniform(1, 3, (9, 12))
    values = np.outer([2, 2, -3e3, 1, -9e5, 1], np.ones(12))
    keys = {"step": LETKF(localisation=1, take_back=True), "variance": 1.0, "ensembles": 0}
    expected = run_of(model, values, prior=prior, **keys)
    assert expected.taken_back.sum() > 0
    monkeypatch.setattr(run_module, "_LARGE", 0)
    xr.testing.assert_equal(run_of(model, values, prior=prior, **keys), expected)


def test_frequent_repairs_are_reported():
    run = run_of(model_of(noisy), READINGS * 5)
    assert "many-replaced" in [verdict.kind for verdict in diagnostics.verdicts(run)]
    assert "members taken back" in key_figures(run)


def test_a_stream_of_trials_is_reported():
    run = run_of(model_of(GROWING["without end"][0]), [2.0] + [np.nan] * 19)
    assert "many-reruns" in [verdict.kind for verdict in diagnostics.verdicts(run)]
