"""The open loop, withheld values, and skill against both yardsticks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rotor
from exact import with_moments
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter.diagnostics import skill, verdicts
from dafilter.diagnostics._summary import key_figures
from dafilter.filters import ETKF, AnchoredKME, OpenLoop
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity

TIMES = np.arange(1.0, 41)


def run_on(seen, step, **keys):
    model = rotor.model()
    model.noise = 0.05
    return da.assimilate(model, seen, step, rotor.prior(), time=0, seed=0, **keys)


def test_the_open_loop_changes_nothing_and_keeps_its_innovations():
    model, seen = rotor.model(), rotor.observed(TIMES)
    model.bounds = (-50, 50)
    run = da.assimilate(model, seen, OpenLoop(inflation=2), rotor.prior(), time=0)
    assert_array_equal(run.analysis_ensemble, run.forecast_ensemble)
    assert_allclose(run.innovation[4], seen.values[4] - rotor.H @ rotor.exact([], 5)[0])
    assert verdicts(run) == []


@pytest.mark.parametrize("step", [ETKF(), AnchoredKME()], ids=["etkf", "default"])
@pytest.mark.parametrize("withhold", [True, "b", ["a"], [1], 0.3])
def test_withheld_values_are_flagged_and_scored_but_act_as_missing_ones(step, withhold):
    seen = rotor.observed(TIMES, names=["a", "b"], withhold=withhold)
    run = run_on(seen, step)
    is_held = run.observation_flag.values == 4
    assert is_held.mean() == pytest.approx(
        {True: 1, 0.3: 0.3}.get(withhold if np.isscalar(withhold) else 0, 0.5), abs=0.1
    )
    without = run_on(rotor.observed(TIMES, np.where(is_held, np.nan, seen.values)), step)
    assert_array_equal(run.analysis_ensemble, without.analysis_ensemble)
    assert_array_equal(run.log_evidence, without.log_evidence)
    assert_allclose(run.innovation, seen.values - run.forecast_mean.values @ rotor.H.T)
    assert_array_equal(run.open_loop_innovation, run_on(seen, OpenLoop()).innovation)


def test_a_withheld_total_moves_nothing():
    from dafilter.observations import merge

    totals = rotor.observed([4, 8], sensors=[0], span=4, statistic="sum", withhold=True)
    instants = rotor.observed(TIMES[:8])
    run = da.assimilate(rotor.model(), merge([totals, instants]), ETKF(), rotor.prior(), time=0)
    rotor.assert_exact(run, instants)
    assert np.isfinite(run.analysis_residual[[3, 7], 0]).all()


def test_a_share_does_not_depend_on_where_the_file_begins():
    dates = pd.date_range("2020-01-01", periods=3000, freq="h")
    whole, later = (
        da.Observations(d, np.ones((len(d), 3)), withhold=0.25) for d in (dates, dates[1001:])
    )
    assert_array_equal(whole.withheld[1001:], later.withheld)
    assert_allclose(whole.withheld.mean(axis=0), 0.25, atol=0.025)
    assert abs(np.corrcoef(whole.withheld[1:, 0], whole.withheld[:-1, 1])[0, 1]) < 0.06


@pytest.mark.parametrize(
    ("withhold", "message"),
    [("c", "Known: a, b"), (1, "list it"), (1.5, "share"), ([7], "sensor to withhold")],
)
def test_a_faulty_choice_is_refused(withhold, message):
    with pytest.raises(da.InputError, match=message):
        rotor.observed(TIMES, names=["a", "b"], withhold=withhold)


def test_the_summary_holds_a_forecast_against_persistence_on_the_same_values():
    run = da.run_case("nile", {"prior.members": 50})
    errors, changes = run.innovation.values[1:], np.diff(run.observation.values, axis=0)
    ratio = np.sqrt((errors**2).mean() / (changes**2).mean())
    assert ratio < 1
    assert (
        f"{ratio:.2f} times that of repeating the last value" in key_figures(run)["forecast error"]
    )


def test_skill_by_hand():
    seen = da.Observations(
        range(4), [2.0, 4, 3, 7], Identity(), Gaussian(1.0), withhold=[False, True, False, True]
    )
    arguments = LinearModel([[1.0]]), seen
    run = da.assimilate(*arguments, ETKF(), with_moments([0], [[1.0]], 5), open_loop=False)
    free = da.assimilate(*arguments, OpenLoop(), with_moments([0], [[1.0]], 5))
    assert np.isnan(skill(run).skill_over_open_loop).all()
    held = skill(run, free).sel(group="withheld")
    forecast = 3**2 + (7 - 5 / 3) ** 2
    assert held.observations == 2
    assert held.forecast_rmse == pytest.approx((forecast / 2) ** 0.5)
    assert held.skill_over_open_loop == pytest.approx(1 - forecast / (16 + 49))
    assert held.skill_over_persistence == pytest.approx(1 - forecast / (4 + 16))
    assert skill(run).skill_over_persistence[0] == pytest.approx(
        1 - 2**2 / 1
    )  # the first has no past
    with pytest.raises(da.InputError, match="OpenLoop on the same"):
        skill(run, run)


def test_the_summary_the_report_and_a_sweep_score_them_apart(cli):
    code, said, _ = cli(
        "run", "nile", "--set", "observations.withhold=0.3", "--set", "prior.members=50"
    )
    assert code == 0
    assert "withheld error" in said
    assert said.count("the model alone") == said.count("repeating the last value") == 2
    cli("run", "nile", "-o", "all.nc", "--set", "prior.members=50")
    cli("run", "nile", "-o", "free.nc", "--filter", "none", "--set", "prior.members=50")
    assert cli("report", "nile.nc")[0] == 0
    assert "Withheld observations" in Path("report.html").read_text()
    cli("report", "all.nc", "free.nc")
    assert "that of the model alone" in Path("report.html").read_text()

    small = {"prior.members": 50}
    held = da.sweep(
        "nile", ["etkf", "none"], seeds=2, settings=small | {"observations.withhold": 0.3}
    )
    assert (held.best_by, held.best) == ("withheld RMSE", "filter = etkf")
    plain = da.sweep("nile", ["etkf", "none"], seeds=2, settings=small)
    for found in (held, plain):
        assert found.mean_skill_over_open_loop[0] > 0.5
        assert found.mean_skill_over_open_loop[1] == 0
        assert not found.diverged.any()
