"""Continuing a run gives the very bits of one that never stopped."""

import shutil
import zipfile
from contextlib import nullcontext
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from nile import NILE
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter._driver.restart.changes import Watch
from dafilter._localisation.domains import one_domain
from dafilter._numerics.weights import normalised
from dafilter._storage import reading
from dafilter._support.registry import registered
from dafilter.filters import ETKF, AnchoredKME, EnKF, IEnKF
from dafilter.filters._eakf import _prepare_serially
from dafilter.models import LinearModel, Lorenz63
from dafilter.observations import Gaussian, Identity, read_observations

SMALL = {"model.size": 6, "model.noise": 0.05, "prior.members": 14, "prior.variance": 1}
VARIANTS = {name: {"filter": {"name": name}} for name in registered("filter")}
VARIANTS |= {
    "letkf": {"filter": {"name": "letkf", "localisation": 2, "rotate": True}},
    "enoi": {"filter": {"name": "enoi", "static": np.eye(6).tolist(), "weight": 0.5}},
    "local smoother": {"filter": {"localisation": 2}, "output.lag": 3},
    "local ienks": {"filter": {"name": "ienks", "lag": 3, "localisation": 2, "rotate": True}},
    "window": {"window": 0.2, "output.lag": 1, "forecast": {"interval": 1, "cycles": 2}},
    "window ienks": {"window": 0.15, "filter": {"name": "ienks"}},
    "withheld": {"observations.withhold": 0.3},
    "local anchored": {"filter": {"localisation": 2}},
    "weights": {"filter": {"name": "kakmed", "weighted": True}, "output.ensembles": 3},
    "adaptive": {"filter": {"name": "enkf", "inflation": "adaptive"}},
    "smoother": {"output.lag": 5, "output.ensembles": 4, "forecast": {"interval": 1, "cycles": 3}},
    "parameters": {"parameters.F": {"prior": "uniform", "low": 6, "high": 9, "drift": 0.1}},
    "no seed": {"seed": None},
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.one_in(3)
def test_resuming_equals_one_run(tmp_path, monkeypatch, variant):
    monkeypatch.setattr(reading, "_BLOCK_VALUES", 1000)
    settings, out = SMALL | VARIANTS[variant], tmp_path / "run.nc"
    for cycles in (7, 7, 9, 16):  # the first finds nothing to resume, and the second nothing to do
        resumed = da.run_case("lorenz96", settings | {"twin.cycles": cycles}, out=out, resume=True)
    whole = da.run_case("lorenz96", settings | {"twin.cycles": 16, "seed": resumed.attrs["seed"]})
    xr.testing.assert_equal(resumed, whole)
    assert resumed.attrs["status"] == "complete"


def test_fifty_cycles_and_fifty_more(cli, tmp_path):
    assert cli("run", "lorenz63", "--set", "twin.cycles=50", "-o", "halves.nc")[0] == 0
    assert cli("run", "lorenz63", "--set", "twin.cycles=100", "-o", "halves.nc", "--resume")[0] == 0
    assert cli("run", "lorenz63", "--set", "twin.cycles=100", "-o", "whole.nc")[0] == 0
    xr.testing.assert_identical(*(xr.load_dataset(name) for name in ("halves.nc", "whole.nc")))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"filter.inflation": 1.1}, "filter.inflation was 1.013 and is now 1.1"),
        ({"filter": "enkf"}, "filter was 'ETKF' and is now 'EnKF'"),
        ({"model.F": 9}, "model.F was 8.0 and is now 9.0"),
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"prior.variance": 2}, "prior.variance was 1.0 and is now 2.0"),
        ({"twin.interval": 0.1}, "twin.interval was 0.05"),
        ({"observations.error.variance": 3}, "error.variance was 1.0"),
        ({"model.bounds": [-9, 9]}, "state.lower was None"),
        ({"twin.start": 3}, "observations at time 0.05 were"),
        ({"twin.cycles": 3}, "gone past the last"),
    ],
)
def test_a_change_that_matters_is_refused_by_name(tmp_path, change, message):
    settings, out = SMALL | {"twin.cycles": 5}, tmp_path / "run.nc"
    da.run_case("lorenz96", settings, out=out).close()
    before = out.read_bytes()
    with pytest.raises(da.InputError, match=message):
        da.run_case("lorenz96", settings | {"twin.cycles": 9} | change, out=out, resume=True)
    assert out.read_bytes() == before


def daily(rows):
    """Dates, and from the fifth day on a sensor that reports twice."""
    table = pd.DataFrame(
        {"time": pd.to_datetime("2020-02-26") + pd.to_timedelta([0, 1, 2, 3, 4, 4, 7], "D")}
    )
    table = table.assign(site="a", level=[1.0, 2, np.nan, 4, 5, 6, 7])
    return read_observations(
        table[rows], Identity(), Gaussian(1), sensor="site", value="level", duplicates="all"
    )


def run_daily(observations, **options):
    prior = da.gaussian_ensemble(0, 4, 6, seed=0)
    return da.assimilate(
        LinearModel([[1.0]], noise=0.3), observations, EnKF(), prior, seed=0, **options
    )


@pytest.mark.parametrize("later", [slice(None), slice(3, None), slice(1, None)], ids=str)
def test_new_observations_may_come_alone_or_with_the_old(tmp_path, later):
    out = tmp_path / "run.nc"
    first = run_daily(daily(slice(3)), out=out, forecast_times=["2020-03-20"])
    assert first.time[-1] == np.datetime64("2020-03-20")
    assert first.forecast_spread[-1] > first.analysis_spread[-2]
    resumed, whole = run_daily(daily(later), out=out, resume=True), run_daily(daily(slice(None)))
    of_empty_slots = ["sensor_index", "predicted_spread"]  # a fixed network keeps a slot for a gap
    xr.testing.assert_equal(resumed.drop_vars(of_empty_slots), whole.drop_vars(of_empty_slots))
    assert_array_equal(resumed.sensor_index[[0, 4]], [[0, -1], [0, 0]])


def test_a_revised_past_is_refused(tmp_path):
    run_daily(daily(slice(3)), out=tmp_path / "run.nc").close()
    revised = daily(slice(4))
    revised.values[1] = 2.5
    with pytest.raises(da.InputError, match=r"2020-02-27 UTC were 2 and are now 2.5"):
        run_daily(revised, out=tmp_path / "run.nc", resume=True)


def test_longer_forcing_is_fine_but_a_changed_past_is_not(tmp_path):
    def run(rain, count):
        model = LinearModel([[1.0]], control=[[1.0]])
        model.forcing = da.Forcing(range(len(rain)), {"rain": rain})
        seen = da.Observations(range(count), [1.0] * count, Identity(), Gaussian(1))
        return da.assimilate(model, seen, ETKF(), [[0], [1]], out=tmp_path / "run.nc", resume=True)

    run([1, 2, 3], 3)
    assert run([1, 2, 3, 4], 4).sizes["time"] == 4
    with pytest.raises(da.InputError, match="forcing of its past"):
        run([1, 9, 3, 4, 5], 5)


EDITABLE = """
import numba
import numpy as np
import dafilter as da

GAIN = 0.5

@numba.njit
def damping(x):
    return 0.25 * x

class Base(da.AdditiveNoiseModel):
    size = 1

    def propagate(self, members, t0, t1):
        # a remark
        return GAIN * np.sin(members) - np.array([damping(x) + 2.0 for x in members])

class Model(Base):
    pass
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [("sin", "cos"), ("0.5", "0.6"), ("0.25", "0.3"), ("+ 2.0", "- 2.0"), ("remark", "note\n")],
)
def test_an_edit_to_the_model_is_noticed_unless_it_changes_nothing(tmp_path, old, new):
    def run(text, count):
        exec(text, module := {"__name__": "edited"})
        seen = da.Observations(range(count), [1.0] * count, Identity(), Gaussian(1))
        out = tmp_path / "run.nc"
        return da.assimilate(module["Model"](), seen, ETKF(), [[0], [1]], out=out, resume=True)

    run(EDITABLE, 2)
    changed = pytest.warns(da.DafilterWarning, match="code has changed")
    with nullcontext() if old == "remark" else changed:  # any other warning is an error
        assert run(EDITABLE.replace(old, new), 3).sizes["time"] == 3


def test_an_edit_to_the_operator_is_noticed(tmp_path):
    def run(operator, count):
        seen = da.Observations(range(count), [1.0] * count, operator, Gaussian(1))
        out = tmp_path / "run.nc"
        da.assimilate(LinearModel([[1.0]]), seen, ETKF(), [[0], [1]], out=out, resume=True)

    run(lambda x: 2 * x, 1)
    run(lambda x: 2 * x, 2)
    with pytest.warns(da.DafilterWarning, match="operator's code has changed"):
        run(lambda x: 3 * x, 3)


def test_a_cycle_is_never_saved_over_a_result(tmp_path):
    out = tmp_path / "run.nc"
    run_daily(daily(slice(3)), out=out).close()
    with pytest.raises(da.StorageError, match="left alone"):
        da.Cycle.load(out, LinearModel([[1.0]], noise=0.3), EnKF()).save(out)
    assert da.open_run(out).sizes["time"] == 3


@pytest.mark.slow
def test_the_nile_one_year_at_a_time_equals_one_run(tmp_path):
    model, step, state = LinearModel([[1.0]], noise=1469.1), AnchoredKME(), tmp_path / "state.npz"
    prior = da.gaussian_ensemble(0, 1e7, 200, seed=1)
    seen = da.Observations(NILE.year, NILE.volume, Identity(), Gaussian(15099))
    whole = da.assimilate(model, seen, step, prior, seed=1)
    da.Cycle(model, step, prior, time=1871, seed=1).save(state)
    for row, (year, volume) in enumerate(NILE.values):
        cycle = da.Cycle.load(state, model, step)
        cycle.forecast(year)
        analysis = cycle.assimilate(da.Likelihood(Identity(), Gaussian(15099), volume))
        cycle.save(state)
        assert_array_equal(analysis.ensemble.members, whole.analysis_ensemble[row])
        yearly = da.assimilate(
            model, seen[row : row + 1], step, prior, seed=1, out=tmp_path / "run.nc", resume=True
        )
    xr.testing.assert_equal(yearly, whole)
    assert_array_equal(
        da.Cycle.load(tmp_path / "run.nc", model, step).forecast(1980).members,
        cycle.forecast(1980).members,
    )
    with pytest.raises(da.InputError, match="filter was 'AnchoredKME'"):
        da.Cycle.load(state, model, ETKF())


def test_a_cycle_saved_between_forecast_and_analysis(tmp_path):
    model, likelihood = Lorenz63(noise=0.1), da.Likelihood(Identity(), Gaussian(1), [2, 3, 15])
    prior = da.gaussian_ensemble([1, 1, 20], 1, 6, seed=0)
    cycle = da.Cycle(model, IEnKF(), prior, time="2020-01-01", seed=0)
    cycle.forecast("2020-01-01T03:00")
    cycle.save(tmp_path / "state.npz")
    loaded = da.Cycle.load(tmp_path / "state.npz", model, IEnKF())
    assert loaded.date == np.datetime64("2020-01-01T03:00")
    assert_array_equal(*(c.assimilate(likelihood).ensemble.members for c in (cycle, loaded)))


FORMAT_1 = Path(__file__).parents[1] / "released/format-1.nc"


def test_a_result_of_format_1_opens_and_resumes(tmp_path):
    stored = da.open_run(FORMAT_1)
    assert stored.sizes == {"time": 3, "state": 3, "member": 4, "obs": 3}
    assert_allclose(stored.analysis_mean, stored.analysis_ensemble.mean("member"))
    # Rounding differs between machines, so only observations after the stored ones are given.
    model, step = Lorenz63(dt=0.01, noise=0.14), EnKF(inflation="adaptive")
    cycle = da.Cycle.load(shutil.copy(FORMAT_1, tmp_path), model, step)
    assert_array_equal(cycle.ensemble.members, stored.analysis_ensemble[-1])
    assert (cycle.count, cycle.time, list(cycle.ensemble.memory)) == (
        3,
        stored.time[-1],
        ["inflation_level"],
    )


def test_a_newer_format_is_refused(tmp_path):
    newer = Path(shutil.copy(FORMAT_1, tmp_path))
    with netCDF4.Dataset(newer, "a") as file:
        file.dafilter_format = 2
    for attempt in (
        lambda: da.open_run(newer),
        lambda: da.run_case("lorenz63", out=newer, resume=True),
    ):
        with pytest.raises(da.StorageError, match=r"has format 2.*Upgrade"):
            attempt()


def test_a_pickle_in_a_checkpoint_is_refused_unopened(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    state = tmp_path / "state.npz"
    da.Cycle(Lorenz63(), ETKF(), np.eye(3)).save(state)
    with np.load(state, allow_pickle=False) as honest:
        arrays = dict(honest)
    assert zipfile.is_zipfile(state)
    np.savez(state, **arrays | {"array0": np.array([Trap()])})
    with pytest.raises(da.StorageError, match="damaged"):
        da.Cycle.load(state, Lorenz63(), ETKF())
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("members", [8, 14, 16])
@pytest.mark.parametrize("function", ["normalised", "eakf"])
def test_the_bits_do_not_depend_on_where_small_arrays_lie_in_memory(function, members):
    def compute(rows):
        if function == "normalised":
            return normalised(rows[0])[0]
        return np.array([_prepare_serially(rows, np.zeros_like(rows), one_domain(1, 1)[0])])

    for values in np.random.default_rng(0).normal(size=(20, 1, members)):
        # The copies stay alive, so that each lies somewhere new, and some beside a work array.
        pairs = [(rows := values.copy(), compute(rows)) for _ in range(2000)]
        assert len({result.tobytes() for _, result in pairs}) == 1


def test_a_resume_notes_another_release_of_numba(tmp_path, monkeypatch):
    from dafilter._driver.recording import header

    keys = {"out": tmp_path / "run.nc", "resume": True}
    with run_daily(daily(slice(2)), **keys) as first:
        assert "changes" not in first.attrs
    versions = header._versions() | {"numba": "99.0"}
    monkeypatch.setattr(header, "_versions", lambda: versions)
    with run_daily(daily(slice(4)), **keys) as second:
        assert "to 99.0, so the last digits may differ" in second.attrs["changes"]


def test_a_checkpoint_of_another_python_is_not_sure_that_the_code_has_changed():
    def watch(function):
        return Watch({"operator": function})

    stored = watch(lambda x: x + x).stored()
    (same,) = watch(lambda x: x * x).changes_since(stored, "it")
    (other,) = watch(lambda x: x * x).changes_since(stored | {"python": "3.4"}, "it")
    assert other.sentence == same.sentence + ", or else Python itself has"
