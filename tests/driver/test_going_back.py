"""A resumed run goes back for late values, unforeseen spans and unfinished windows."""

import itertools

import numpy as np
import pytest
import rotor
import xarray as xr
from numpy.testing import assert_array_equal

import dafilter as da
from dafilter._driver.recording import recorder
from dafilter._storage.output import FileOutput
from dafilter.filters import ETKF, LETKF, AnchoredKME, IEnKS
from dafilter.observations import merge

TIMES = np.arange(1.0, 21)
STEPS = {
    "etkf": ETKF(rotate=True),
    "default": AnchoredKME(),
    "letkf": LETKF(localisation=1.5),
    "ienks": IEnKS(),
}


def noisy():
    model = rotor.model()
    model.noise = 0.02
    return model


def go(seen, out=None, step=STEPS["etkf"], model=noisy, **keys):
    run = da.assimilate(
        model(), seen, step, rotor.prior(), time=0, seed=1, out=out, resume=bool(out), **keys
    )
    with run:
        return run.load()


def assert_same_but_for_lateness(resumed, whole):
    flags = resumed.observation_flag
    xr.testing.assert_equal(resumed.assign(observation_flag=flags.where(flags != 6, 0)), whole)


def rows_of(series, chosen):
    return rotor.observed(series.times[chosen], series.values[chosen])


@pytest.mark.parametrize("name", STEPS)
def test_a_late_row_and_a_late_value_give_the_bits_of_an_unbroken_run(tmp_path, name, monkeypatch):
    monkeypatch.setattr(recorder, "_BLOCK_ROWS", 4)
    seen, keys = rotor.observed(TIMES), {"step": STEPS[name], "lag": 3, "ensembles": 2}
    first = rows_of(seen, (TIMES <= 12) & (TIMES != 10))
    first.values[-1, 1] = np.nan
    go(first, tmp_path / "run.nc", **keys)
    go(seen[:13], tmp_path / "run.nc", **keys)
    resumed = go(seen, tmp_path / "run.nc", **keys)
    assert_same_but_for_lateness(resumed, go(seen, **keys))
    assert np.argwhere(resumed.observation_flag.values == 6).tolist() == [[9, 0], [9, 1], [11, 1]]
    assert resumed.observation_flag.flag_meanings.split()[6] == "late"


def test_files_that_hold_just_what_has_come_in(tmp_path):
    seen, arrivals = rotor.observed(TIMES[:9]), [[2, 3], [1, 5], [4], [7, 9], [6, 8]]
    for times in arrivals:
        run = go(
            rows_of(seen, np.isin(seen.times, times)), tmp_path / "run.nc", model=rotor.model, lag=2
        )
    rotor.assert_exact(run, seen)
    rotor.assert_exact(run, seen, "smoothed", lag=2)
    assert run.time[run.observation_flag[:, 0] == 6].values.tolist() == [1, 4, 6, 8]


@pytest.mark.parametrize(
    ("lag", "message"), [(0, "only inside the run's `lag`"), (2, "at time 5 .* `lag`")]
)
def test_one_outside_the_lag_is_refused_and_nothing_is_lost(tmp_path, lag, message):
    seen, out = rotor.observed(TIMES), tmp_path / "run.nc"
    before = go(rows_of(seen, (TIMES <= 12) & (TIMES != 5)), out, lag=lag)
    with pytest.raises(da.InputError, match=message):
        go(seen, out, lag=lag)
    xr.testing.assert_identical(
        xr.load_dataset(out), before.assign_coords(time=xr.load_dataset(out).time)
    )


@pytest.mark.parametrize("only_new", [False, True])
@pytest.mark.parametrize(
    ("name", "window"), [("etkf", None), ("default", 3.0), ("ienks", None), ("letkf", 2.5)]
)
@pytest.mark.one_in(3)
def test_spans_and_windows_resume_from_any_row(tmp_path, name, window, only_new):
    totals = rotor.observed([4, 6, 13, 15], sensors=[0], span=[4, 2, 7, 5], statistic="sum")
    seen, keys = (
        merge([totals, rotor.observed(TIMES[:16])]),
        {"step": STEPS[name], "window": window},
    )
    for first, stop in itertools.pairwise([0, 1, 3, 4, 7, 8, 11, 14, 16]):
        resumed = go(seen[first * only_new : stop], tmp_path / "run.nc", **keys)
    xr.testing.assert_equal(resumed, go(seen, **keys))


def test_a_stop_on_the_way_forward_again_loses_nothing(tmp_path, monkeypatch):
    seen, out, keys = (
        rotor.observed(TIMES),
        tmp_path / "run.nc",
        {"lag": 4, "checkpoint_seconds": 0},
    )
    before = go(rows_of(seen, (TIMES <= 12) & (TIMES != 9)), out, **keys)
    for failing in (10, 14):  # before it has caught up, and after; neither is published

        def stopping(model=noisy, failing=failing):
            broken = model()
            whole = broken.propagate
            broken.propagate = lambda x, t0, t1: whole(x, t0, t1) if t1 != failing else 1 / 0
            return broken

        with monkeypatch.context() as patch:
            patch.setattr(FileOutput, "publish_unfinished", lambda *_: None)
            with pytest.raises(da.ModelError):
                go(seen, out, model=stopping, **keys)
        with da.open_run(out) as kept:
            assert_array_equal(kept.time, before.time if failing == 10 else TIMES[:13])
    resumed = go(seen, out, **keys)
    assert_same_but_for_lateness(resumed, go(seen, **keys))
    assert (resumed.observation_flag[8] == 6).all()


@pytest.mark.parametrize(
    "keys", [{"span": 0.5, "statistic": "sum"}, {"withhold": [0]}, {"lower_limit": 0}], ids=str
)
def test_a_change_in_what_the_past_meant_is_refused(tmp_path, keys):
    go(rotor.observed(TIMES[:5]), tmp_path / "run.nc")
    with pytest.raises(da.InputError, match="Cannot continue"):
        go(rotor.observed(TIMES, **keys), tmp_path / "run.nc")
