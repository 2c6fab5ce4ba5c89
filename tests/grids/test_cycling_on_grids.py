"""Masks, levels and kinds of sensor in an update and in a run."""

import numpy as np
import ocean
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from ocean import Still

import dafilter as da
from dafilter import diagnostics
from dafilter.filters import EAKF, ETKF, KAKMED, LETKF, RHF, AnchoredKME, EnKF, IEnKF
from dafilter.observations import Gaussian, Identity, Interpolate, merge

DATA = ocean.ensemble()
MODEL, MEMBERS, PLACES = Still(DATA.isel(member=0)), ocean.flat(DATA), ocean.places(DATA)
CASTS = np.array([[179.6, 42.2, 5], [179.6, 42.2, 120], [179.6, 42.2, 500], [-178.1, 40.5, 30]])
TEMP, Y = Interpolate(MODEL, CASTS, "temp"), np.array([16.0, 14, 15, 17])
WIDTHS = {"horizontal": 120, "depth": 100}
IS_LAND = np.isnan(MEMBERS[0])


def test_a_masked_analysis_in_three_dimensions_is_the_local_kalman_update():
    likelihood = da.Likelihood(TEMP, Gaussian(0.3), Y)
    found = da.update(MEMBERS, likelihood, LETKF(localisation=WIDTHS), model=MODEL).ensemble
    exact = ocean.local_kalman(
        MEMBERS, TEMP(MEMBERS), Y, 0.3 * np.eye(4), ocean.tapers(PLACES, CASTS, 120, 100)
    )
    assert_allclose([found.mean, found.spread], exact, atol=1e-10)
    assert_array_equal(np.isnan(found.members), np.isnan(MEMBERS))


def test_errors_may_be_correlated_within_a_cast():
    noise = 0.3 * np.eye(4) + 0.2 * np.outer([1, 1, 1, 0], [1, 1, 1, 0])
    step = LETKF(localisation={"horizontal": 120})
    found = da.update(MEMBERS, da.Likelihood(TEMP, Gaussian(noise), Y), step, model=MODEL).ensemble
    exact = ocean.local_kalman(
        MEMBERS, TEMP(MEMBERS), Y, noise, ocean.tapers(PLACES, CASTS, 120, np.inf)
    )
    assert_allclose([found.mean, found.spread], exact, atol=1e-10)
    with pytest.raises(da.InputError, match="within one half-width"):
        da.update(MEMBERS, da.Likelihood(TEMP, Gaussian(noise + 0.1), Y), step, model=MODEL)


@pytest.mark.parametrize("step", [LETKF(localisation=WIDTHS), ETKF()], ids=["letkf", "etkf"])
def test_a_kind_has_its_own_reach_and_fields(step):
    height = Interpolate(MODEL, [[181, 41]], "ssh")
    casts = da.Observations([0], [Y], TEMP, Gaussian(0.3), updates=["temp", "u"])
    altimeter = da.Observations(
        [0], [1.8], height, Gaussian(0.01), localisation={"horizontal": 200, "depth": np.inf}
    )
    run = da.assimilate(MODEL, merge([casts, altimeter]), step, MEMBERS)
    widths = (120, 100) if step.localisation else (np.inf, np.inf)
    weights = np.hstack(
        [
            ocean.tapers(PLACES, CASTS, *widths),
            ocean.tapers(PLACES, np.array([[181, 41, 5]]), 200, np.inf),
        ]
    )
    weights[run.state_name.values == "ssh", :4] = 0
    predicted, noise = np.hstack([TEMP(MEMBERS), height(MEMBERS)]), np.diag([0.3] * 4 + [0.01])
    exact = ocean.local_kalman(MEMBERS, predicted, np.append(Y, 1.8), noise, weights)
    assert_allclose([run.analysis_mean[0], run.analysis_spread[0]], exact, atol=1e-10)


@pytest.mark.parametrize("kind", [LETKF, AnchoredKME, EnKF, EAKF, RHF, IEnKF, KAKMED])
def test_every_filter_leaves_the_deep_and_the_land_alone(kind, tmp_path):
    where = [CASTS[0], [177, 44, 5], [170, 42, 5], [180, 42, 400]]
    seen = da.Observations(
        [0, 1], [[18, 15, 15, 15]] * 2, Interpolate(MODEL, where, "temp"), Gaussian(0.3)
    )
    step = kind(localisation={"horizontal": 150, "depth": 40})
    with da.assimilate(MODEL, seen, step, MEMBERS, seed=0, lag=1, out=tmp_path / "run.nc") as run:
        assert run.observation_flag.values.tolist() == [[0, 8, 7, 9]] * 2
        change = (run.analysis_mean[-1] - run.forecast_mean[0]).values
        assert_allclose(change[(PLACES[:, 2] > 100) & ~IS_LAND], 0, atol=1e-12)
        assert np.nanmax(change) > 1
        for name in ("analysis_ensemble", "forecast_spread", "smoothed_mean"):
            assert (run[name].isnull() == run.is_masked).all()
        assert_array_equal(run.is_masked, IS_LAND)


@pytest.mark.parametrize("fill", [np.nan, 0.0])
def test_a_coastal_sensor_that_agrees_with_the_sea_changes_nothing(fill):
    sea = 15 + np.random.default_rng(0).normal(size=(20, 3))
    members = np.c_[sea - sea.mean(axis=0) + 15, np.full(20, fill)]
    model = Still(
        {"x": [0, 1.0, 2, 3]}, ["T"], masked_cells=None if np.isnan(fill) else [False] * 3 + [True]
    )
    for operator in (Interpolate(model, [2.3]), lambda x: np.nansum(x[:, 2:], axis=1)):
        run = da.assimilate(
            model, da.Observations([0, 1], [15, 15], operator, Gaussian(0.25)), ETKF(), members
        )
        assert_allclose(run.analysis_mean[-1], [15, 15, 15, fill])


class Drift(da.MemberModel):
    names, grid = ("T",), {"x": np.arange(4.0)}

    def advance_member(self, state, t0, t1, rng):
        assert np.isnan(state[1])
        return state + 1


def test_a_masked_run_is_scored_resumed_and_cycled_by_hand(tmp_path):
    model, start, out = Drift(noise=0.1), [0, np.nan, 0, 0], tmp_path / "run.nc"
    twin = da.simulate(
        model,
        Identity(),
        Gaussian(0.1),
        start=start,
        times=np.arange(1, 41),
        model_noise=True,
        seed=0,
    )
    prior, keys = (
        da.gaussian_ensemble(np.zeros(4), 1.0, 20, seed=0).members + start,
        {"seed": 0, "out": out, "resume": True},
    )
    da.assimilate(
        model, twin.observations[:9], AnchoredKME(), prior, truth=twin.truth[:9], **keys
    ).close()
    with da.assimilate(
        model, twin.observations, AnchoredKME(), prior, truth=twin.truth, **keys
    ) as run:
        xr.testing.assert_equal(
            run,
            da.assimilate(model, twin.observations, AnchoredKME(), prior, truth=twin.truth, seed=0),
        )
        assert diagnostics.rmse_and_spread(run).rmse == pytest.approx(0.23, abs=0.06)
        assert not diagnostics.verdicts(run)
        assert (run.observation_flag[:, 1] != 0).all()
    cycle = da.Cycle.load(out, model, AnchoredKME())
    assert np.isnan(cycle.forecast(41).mean).tolist() == [False, True, False, False]


def test_auto_learns_a_horizontal_and_a_vertical_half_width():
    def learned(height):
        model = Still({"z": np.arange(16.0) / height, "y": np.arange(20.0), "x": np.arange(20.0)})
        truth, *members = da.gaussian_ensemble(
            0.0, 1.0, 31, length=2.0, model=model, seed=0
        ).members
        model.grid["z"] = np.arange(16.0)
        operator = Interpolate(model, np.random.default_rng(0).uniform(0, [15, 19, 19], (150, 3)))
        seen = da.Observations([0], operator(truth[None]), operator, Gaussian(0.05))

        def analysed(step):
            return da.assimilate(model, seen, step, members, truth=[truth])

        run = analysed(LETKF(localisation="auto"))
        assert run.rmse_analysis < 0.9 * analysed(ETKF()).rmse_analysis
        vertical = run.vertical_localisation.item()
        for horizontal in (1.4, 2.8, 5.6):
            fixed = analysed(LETKF(localisation={"horizontal": horizontal, "vertical": vertical}))
            assert run.rmse_analysis < 1.02 * fixed.rmse_analysis
        return vertical

    assert 1 < learned(0.5) < learned(1.5) / 2 < 8


def test_one_half_width_over_depth_gets_a_warning_and_a_wrong_axis_an_error():
    seen = da.Observations([0], [Y], TEMP, Gaussian(0.3))
    with pytest.warns(da.DafilterWarning, match="in full at every depth"):
        da.assimilate(MODEL, seen, LETKF(localisation=300), MEMBERS)
    with pytest.raises(da.InputError, match=r"dept.*depth"):
        da.assimilate(MODEL, seen, LETKF(localisation={"dept": 10}), MEMBERS)


def test_a_cycle_predicts_only_its_own_moving_sensors(monkeypatch):
    widths, call = [], Interpolate.__call__
    monkeypatch.setattr(
        Interpolate, "__call__", lambda self, x: widths.append((y := call(self, x)).shape[1]) or y
    )
    operator = Interpolate(
        MODEL, np.random.default_rng(0).uniform([180, 40, 5], [183, 44, 600], (1500, 3)), "temp"
    )
    seen = da.Observations(
        range(500),
        np.full((500, 3), 15.0),
        operator,
        Gaussian(1.0),
        sensors=np.arange(1500).reshape(500, 3),
    )
    da.assimilate(MODEL, merge([seen, seen])[:5], LETKF(localisation=WIDTHS), MEMBERS)
    assert set(widths) == {3}


@pytest.mark.parametrize("step", [ETKF(), LETKF(localisation=WIDTHS)], ids=repr)
def test_the_smoother_leaves_the_land_and_carries_a_later_cast_back(step):
    """Nothing moves, so all times have the estimate of the last."""
    seen = da.Observations([0, 1], [Y, Y + 0.3], TEMP, Gaussian(0.3))
    run = da.assimilate(MODEL, seen, step, MEMBERS, lag=1, seed=0)
    assert_array_equal(np.isnan(run.smoothed_mean), [IS_LAND] * 2)
    assert np.nanmax(abs(run.analysis_mean[1] - run.analysis_mean[0])) > 0.1
    assert_allclose(run.smoothed_mean[0], run.analysis_mean[1], atol=1e-8)
    assert_allclose(run.smoothed_spread[0], run.analysis_spread[1], atol=1e-8)
