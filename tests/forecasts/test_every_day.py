"""A run that is resumed as its data arrive and change has the bits of a fresh run."""

import numpy as np
import pytest
import rotor
import xarray as xr

import dafilter as da
from dafilter.filters import ETKF, AnchoredKME, ParticleFilter
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity, merge

TIMES = np.arange(1.0, 13)
LATE, REVISED, WITHDRAWN = 6, 11, 12


def go(seen, out=None, model=None, step=None, **keys):
    if model is None:
        model = rotor.model()
        model.noise = 0.02
    prior = rotor.prior()[:, : model.size]
    keys = {"time": 0, "seed": 1, "lag": 3, "leads": [2, 3]} | keys
    with da.assimilate(
        model, seen, step or ETKF(rotate=True), prior, out=out, resume=bool(out), **keys
    ) as run:
        return run.load()


def assert_as_fresh(resumed, fresh):
    flags = resumed.observation_flag
    plain = flags.where(~flags.isin([LATE, REVISED]), 0).where(flags != WITHDRAWN, 1)
    xr.testing.assert_equal(resumed.assign(observation_flag=plain), fresh)


def flagged(run, flag):
    return np.argwhere(run.observation_flag.values == flag).tolist()


@pytest.mark.parametrize("step", [ETKF(rotate=True), AnchoredKME(), ParticleFilter()])
@pytest.mark.parametrize("window", [None, 2.0])
@pytest.mark.one_in(5)
def test_revised_and_withdrawn_values(tmp_path, step, window):
    keys = {"step": step, "window": window, "ensembles": 2}
    final = rotor.observed(TIMES)
    final.values[7, 0] = np.nan
    first = rotor.observed(TIMES[:8])
    first.values[6, 1] = 5.0
    go(first, tmp_path / "run.nc", **keys)
    go(final[:9], tmp_path / "run.nc", **keys)
    final.values[8, 0] = -1.0  # this takes the run back over the earlier changes, whose flags stay
    resumed = go(final, tmp_path / "run.nc", **keys)
    assert_as_fresh(resumed, go(final, **keys))
    assert flagged(resumed, REVISED) == ([[3, 1], [4, 0]] if window else [[6, 1], [8, 0]])
    assert flagged(resumed, WITHDRAWN) == ([[3, 2]] if window else [[7, 0]])
    assert "1 observation(s) were revised and 1 withdrawn" in resumed.changes


@pytest.mark.parametrize("gone", [[7], [8], [7, 8]])
def test_rows_that_are_taken_out_of_the_file(tmp_path, gone):
    go(rotor.observed(TIMES[:8]), tmp_path / "run.nc", ensembles=3, forecast_times=[20])
    rest = rotor.observed(np.setdiff1d(TIMES[:8], gone))
    resumed = go(rest, tmp_path / "run.nc", ensembles=3, forecast_times=[20])
    assert_as_fresh(resumed, go(rest, ensembles=3, forecast_times=[20]))
    assert f"{2 * len(gone)} withdrawn" in resumed.changes


def test_a_file_of_nothing_but_changes_withdraws_nothing(tmp_path):
    final = rotor.observed(TIMES[:9])
    go(final[:8], tmp_path / "run.nc")
    final.values[5, 1] = 4.0
    resumed = go(rotor.observed([6, 9], [[np.nan, 4.0], final.values[8]]), tmp_path / "run.nc")
    assert_as_fresh(resumed, go(final))
    assert flagged(resumed, REVISED) == [[5, 1]]


def test_a_revised_error_counts_as_a_revision(tmp_path):
    variances = np.full((8, 2), 0.3)
    go(rotor.observed(TIMES[:8], variances=variances), tmp_path / "run.nc")
    variances[6, 0] = 3.0
    final = rotor.observed(TIMES[:8], variances=variances)
    resumed = go(final, tmp_path / "run.nc")
    assert_as_fresh(resumed, go(final))
    assert flagged(resumed, REVISED) == [[6, 0]]


@pytest.mark.parametrize("value", [7.0, np.nan])
def test_a_change_outside_the_lag_is_refused(tmp_path, value):
    seen = rotor.observed(TIMES)
    go(seen[:8], tmp_path / "run.nc")
    before = (tmp_path / "run.nc").read_bytes()
    seen.values[3, 0] = value
    with pytest.raises(da.InputError, match=r"at time 4 were .* only inside the run's `lag`"):
        go(seen, tmp_path / "run.nc")
    assert (tmp_path / "run.nc").read_bytes() == before


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.one_in(6)
def test_any_history_of_arrivals_and_changes(tmp_path, seed):
    """With totals too. Each day some value within the lag is late, revised or withdrawn."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(12, 2))
    totals = rng.normal(size=(6, 1))
    keys = {"step": [ETKF(rotate=True), AnchoredKME()][seed % 2], "open_loop": True}
    for day in range(2, 13):
        row = rng.integers(max(day - 3, 1), day)
        points[row, rng.integers(2)] = rng.choice([np.nan, rng.normal()])
        totals[day // 2 - 1] = rng.normal()
        summed = rotor.observed(TIMES[1:day:2], totals[: day // 2], [0], span=2, statistic="sum")
        seen = merge([rotor.observed(TIMES[:day], points[:day]), summed])
        resumed = go(seen, tmp_path / "run.nc", **keys)
    assert_as_fresh(resumed, go(seen, **keys))


def driven(rain, interpolation):
    model = LinearModel([[0.8]], control=[[1.0]], noise=0.1)
    model.forcing = da.Forcing(np.arange(len(rain)), {"rain": rain}, interpolation)
    return model


def levels(days):
    return da.Observations(TIMES[:days], np.cos(TIMES[:days]), Identity(), Gaussian(0.2))


@pytest.mark.parametrize("interpolation", ["previous", "linear"])
@pytest.mark.parametrize(("lag", "back"), [(0, -1), (2, 2)])
@pytest.mark.parametrize("members", [(), (3,)])
@pytest.mark.one_in(3)
def test_a_forcing_whose_forecast_is_replaced_each_day(tmp_path, interpolation, lag, back, members):
    rng = np.random.default_rng(0)
    rain = np.zeros((0, *members))
    for day in range(5, 13):
        kept = max(day - back, 0) if len(rain) else 0
        rain = np.concatenate([rain[:kept], rng.random((day + 5 - kept, *members))])
        resumed = go(levels(day), tmp_path / "run.nc", driven(rain, interpolation), lag=lag)
    assert_as_fresh(resumed, go(levels(12), None, driven(rain, interpolation), lag=lag))
    assert ("The forcing was corrected from 10 on" in resumed.attrs.get("changes", "")) == bool(lag)


def test_a_forcing_that_is_corrected_outside_the_lag_is_refused(tmp_path):
    rain = np.ones(20)
    go(levels(10), tmp_path / "run.nc", driven(rain, "previous"))
    rain[6] = 2.0
    with pytest.raises(
        da.InputError, match=r"forcing of its past has changed or been cut at 6\. A"
    ):
        go(levels(11), tmp_path / "run.nc", driven(rain, "previous"))


def test_other_leads_are_refused(tmp_path):
    go(rotor.observed(TIMES[:4]), tmp_path / "run.nc", leads=())
    with pytest.raises(da.InputError, match="leads was None"):
        go(rotor.observed(TIMES), tmp_path / "run.nc")


def test_an_empty_row_in_a_file_of_changes_takes_nothing_away(tmp_path):
    final = rotor.observed(TIMES[:9])
    go(final[:8], tmp_path / "run.nc")
    rows = [[np.nan, np.nan], *final.values[8:]]
    with pytest.warns(da.DafilterWarning, match="withdraws nothing"):
        resumed = go(rotor.observed([6, 9], rows), tmp_path / "run.nc")
    assert_as_fresh(resumed, go(final))
