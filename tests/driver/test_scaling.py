"""Sweeps, workers and threads. Clusters are real ones on this machine."""

import importlib.util
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import psutil
import pytest
import xarray as xr
from kmed_numpy import kalman_bucy, kmed
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import dafilter as da
from dafilter import kme
from dafilter._casefile import sweep as sweeping
from dafilter._driver import run as run_module
from dafilter._driver.workers import worker_pool
from dafilter._support.registry import find
from dafilter.filters import ETKF, KAKMED, KMED, LETKF, AnchoredKME, EnKF
from dafilter.models import Lorenz96
from dafilter.observations import Gaussian, Identity, Subset

SHORT = {"twin.cycles": 30, "twin.burn_in": 5}
PLUGIN = """
import contextlib, os, pathlib
import dafilter as da
from neighbour import RATE

class Decay(da.MemberModel):
    size = 3
    parameters = {"rate": RATE}

    def advance_member(self, state, t0, t1, rng):
        return state * (1 - self.parameters["rate"]) + rng.normal(size=3)

class Deadly(Decay):
    def advance_member(self, state, t0, t1, rng):
        fuse = pathlib.Path(__file__).with_name("fuse")
        with contextlib.suppress(FileNotFoundError):
            if t0 > 1 and fuse.read_text() != str(os.getpid()):  # spare the test's own process
                fuse.unlink()
                os.kill(os.getpid(), 9)
        return super().advance_member(state, t0, t1, rng)
"""


@pytest.fixture(scope="module")
def scheduler():
    with worker_pool(2, None) as (executor, _):
        yield executor._client.scheduler.address


@pytest.fixture
def plugin(tmp_path):
    (tmp_path / "neighbour.py").write_text("RATE = 0.1\n")
    (tmp_path / "decay.py").write_text(PLUGIN)
    return tmp_path / "decay.py"


def same_scores(first, second):
    xr.testing.assert_identical(first.drop_vars("seconds"), second.drop_vars("seconds"))


def test_a_sweep_holds_the_scores_of_its_runs():
    result = da.sweep(
        "lorenz63", ["etkf", "enkf"], {"prior.members": [3, 9]}, seeds=3, settings=SHORT
    )
    runs = [
        da.run_case("lorenz63", SHORT | {"filter": f, "prior.members": 9, "seed": 2})
        for f in ("enkf", "etkf")
    ]
    assert_array_equal(runs[0].observation, runs[1].observation)
    assert_allclose(
        result.rmse.sel(filter="enkf", prior_members=9, seed=2), runs[0].rmse_analysis[5:].mean()
    )
    assert_allclose(result.rmse_standard_error, result.rmse.std("seed", ddof=1) / 3**0.5)
    best = result.mean_rmse[result.mean_rmse.argmin(...)]
    assert (
        result.attrs["best"]
        == f"filter = {best.filter.item()}, prior.members = {best.prior_members.item()}"
    )


def test_without_a_truth_the_evidence_finds_the_niles_noise(cli, tmp_path):
    vary = "model.noise=100,1469.1,20000"
    _, out, _ = cli("sweep", "nile", "--vary", vary, "--seeds", 2, "--set", "prior.members=300")
    assert "Best by evidence: filter = etkf, model.noise = 1469.1" in out
    assert xr.load_dataset(tmp_path / "nile-sweep.nc").log_evidence.shape == (1, 3, 2)


def test_diverged_and_failed_runs_are_counted():
    with pytest.warns(da.DafilterWarning, match="2 run.* failed.*positive semi-definite"):
        result = da.sweep(
            "lorenz63", "etkf", {"prior.variance": [0.01, 1e12, -1]}, seeds=2, settings=SHORT
        )
    assert_array_equal([result.diverged[0], result.failed[0]], [[0, 2, 0], [0, 0, 2]])
    assert result.mean_rmse[0, 1] == np.inf
    lost = da.sweep("lorenz96", "etkf", seeds=1, settings={"prior.members": 3, "twin.cycles": 500})
    assert lost.diverged.item() == 1


def test_an_interrupted_sweep_repeats_no_finished_run(tmp_path, monkeypatch):
    seeds, score = [], sweeping.score_run

    def interrupted(job, folder):
        seeds.append(job["seed"])
        if len(seeds) == 3:
            raise KeyboardInterrupt
        return score(job, folder)

    monkeypatch.setattr(sweeping, "score_run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        da.sweep("lorenz96", seeds=4, settings=SHORT, out=tmp_path / "sweep.nc")
    with open(tmp_path / "sweep.nc.partial/runs.jsonl", "a") as journal:
        journal.write('\n{"dafilter_format": 1, "ru')
    resumed = da.sweep("lorenz96", seeds=4, settings=SHORT, out=tmp_path / "sweep.nc")
    assert seeds == [0, 1, 2, 2, 3]
    same_scores(resumed, da.sweep("lorenz96", seeds=4, settings=SHORT))


@pytest.mark.slow
def test_two_workers_give_the_same_bits_also_with_a_users_model(cli, tmp_path, scheduler):
    cli("new", ".")
    arguments = tmp_path / "case.toml", ["enkf", "anchored"]
    same_scores(da.sweep(*arguments, seeds=2, scheduler=scheduler), da.sweep(*arguments, seeds=2))
    xr.testing.assert_identical(
        da.run_case(arguments[0], scheduler=scheduler), da.run_case(arguments[0])
    )


def test_members_forecasts_on_workers_give_the_same_bits(plugin, scheduler):
    prior = {"prior": "uniform", "low": 0, "high": 1}
    settings = {
        "model": f"{plugin}:Decay",
        "parameters.rate": prior,
        "twin.cycles": 4,
        "filter": "enkf",
    }
    runs = [da.run_case("lorenz63", settings, scheduler=where) for where in (None, scheduler)]
    xr.testing.assert_identical(*runs)


@pytest.mark.slow
def test_a_sweep_completes_after_a_worker_is_killed(plugin, scheduler):
    settings = SHORT | {"model": f"{plugin}:Deadly", "filter": "etkf"}
    serial = da.sweep("lorenz63", seeds=4, settings=settings)
    (fuse := plugin.with_name("fuse")).write_text(str(os.getpid()))
    same_scores(da.sweep("lorenz63", seeds=4, settings=settings, scheduler=scheduler), serial)
    assert not fuse.exists()
    with distributed.Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)  # it is replaced


def test_a_local_cluster_listens_on_loopback_only_and_its_workers_use_one_thread(scheduler):
    me = psutil.Process()
    sockets = [
        s for p in (me, *me.children(True)) for s in p.net_connections() if s.status == "LISTEN"
    ]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
    with worker_pool(1, scheduler) as (executor, count):
        workers = count()
        assert (executor.submit(os.getenv, "DAFILTER_THREADS").result(), workers) == ("1", 2)


@pytest.mark.slow
def test_without_dask_workers_are_plain_processes(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *a: None if n == "distributed" else find(n, *a)
    )
    same_scores(*(da.sweep("lorenz96", seeds=2, settings=SHORT, workers=count) for count in (1, 2)))
    with pytest.raises(da.InputError, match="needs Dask"):
        da.sweep("lorenz96", seeds=1, scheduler="tcp://127.0.0.1:1")


THREADED = {"model.size": 2000, "twin.cycles": 2, "filter": {"name": "letkf", "localisation": 4}}


@pytest.mark.slow
def test_a_run_then_the_same_in_threads_and_in_a_fork_pool(tmp_path):
    first = da.run_case("lorenz96", THREADED)
    with ThreadPoolExecutor(2) as pool:
        for again in pool.map(
            lambda name: da.run_case("lorenz96", THREADED, out=tmp_path / name), "ab"
        ):
            xr.testing.assert_equal(again, first)
    script = f"""
import multiprocessing, dafilter as da
def total(_): return float(da.run_case("lorenz96", {THREADED!r}).analysis_mean.sum())
print({{total(0), *multiprocessing.get_context("fork").Pool(2).map(total, range(2))}})
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200
    )
    assert done.stdout.strip() == str({float(first.analysis_mean.sum())}), done.stderr


def test_blas_has_one_thread_during_an_update_and_its_own_number_after(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    during = []
    likelihood = da.Likelihood(lambda x: during.append(threads()) or x, Gaussian(1), [0])
    with threadpool_limits(2):
        da.update([[0], [1]], likelihood, ETKF())
        assert (during[0], threads()) == ({1}, {2})


@pytest.mark.parametrize("name", ["etkf", "enkf", "letkf", "anchored", "kakmed"])
def test_a_hundred_thousand_observations_need_no_square_matrix(name):
    size = 100_000  # a size × size matrix would take 80 GB
    step = find("filter", name)(**({"localisation": 1} if name == "letkf" else {}))
    prior = np.random.default_rng(0).normal(size=(4, size))
    likelihood = da.Likelihood(Identity(), Gaussian(np.full(size, 1e4)), np.zeros(size))
    posterior = da.update(prior, likelihood, step, model=Lorenz96(size), seed=1).ensemble
    assert likelihood(posterior.members).mean() < likelihood(prior).mean()


@pytest.mark.parametrize(("members", "size"), [(200, 1), (300, 2)])
@pytest.mark.one_in(2)
def test_the_low_rank_form_equals_the_equations(members, size):
    prior, y = np.random.default_rng(0).normal(size=(members, size)) + 1, np.zeros(size)
    likelihood, baseline = (
        da.Likelihood(Identity(), Gaussian(1), y),
        kalman_bucy(np.eye(size), np.eye(size), y),
    )
    found = da.update(prior, likelihood, KAKMED("rbf", 5, 1e-4, 10)).ensemble.members
    assert_allclose(found, kmed(prior, likelihood, 5, 1e-4, 10, baseline), atol=1e-7)
    for kernel in (kme.RBF(), kme.InverseMultiquadric()):  # a sum takes the general form
        fast, general = (
            da.update(prior, likelihood, KMED(k)).ensemble for k in (kernel, 1 * kernel)
        )
        assert_allclose(fast.members, general.members, atol=2e-3)


@pytest.mark.slow
def test_a_sweep_says_when_its_ranking_is_in_doubt(cli):
    output = cli("sweep", "nile", "--seeds=1", "--vary=observations.outlier_threshold=1,100")[1]
    assert "to 100 observations. Evidence compares only" in output
    vary = "--vary=filter.inflation=1.0,adaptive"
    output = cli("sweep", "lorenz96", "--seeds=1", "--set=twin.cycles=5", vary)[1]
    assert "within twin.burn_in" in output
    assert not da.sweep("nile", ["etkf", "enkf"], seeds=1).attrs["caveats"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"filters": [da.filters.ETKF()]}, "a name or a table"),
        ({"filters": da.filters.ETKF()}, "a name or a table"),
        ({"vary": {"filter.inflation": 1.1}}, r"such as \[1.1\]"),
        ({"vary": {"seed": [1, 2]}}, "use --seeds"),
    ],
)
def test_a_sweep_explains_its_arguments(arguments, message):
    with pytest.raises(da.InputError, match=message):
        da.sweep("nile", **arguments)


@pytest.mark.parametrize("name", ["letkf", "anchored", "enkf"])
def test_a_large_run_that_works_in_place_gives_the_same_and_spares_the_prior(name, monkeypatch):
    class InPlace(Lorenz96):
        def propagate(self, members, t0, t1):
            members[:] = super().propagate(members, t0, t1)
            return members

    model, steps = InPlace(), {"letkf": LETKF, "anchored": AnchoredKME, "enkf": EnKF}
    twin = da.simulate(
        Lorenz96(),
        Identity(),
        Gaussian(1.0),
        start=np.sin(np.arange(40.0)),
        times=0.1 * np.arange(1, 30),
        seed=0,
    )
    prior, step = (
        np.random.default_rng(0).normal(size=(10, 40)),
        steps[name](localisation=4, inflation=1.05),
    )
    kept, expected = (
        prior.copy(),
        da.assimilate(model, twin.observations, step, prior, ensembles=0, seed=0),
    )
    monkeypatch.setattr(run_module, "_LARGE", 0)
    xr.testing.assert_equal(
        da.assimilate(model, twin.observations, step, prior, ensembles=0, seed=0), expected
    )
    assert (prior == kept).all()


@pytest.mark.parametrize("start", [-1.0, 0.0])
@pytest.mark.parametrize("is_in_place", [False, True])
def test_a_large_run_of_the_default_knows_its_constants(start, is_in_place, monkeypatch):
    class HalfStill(da.AdditiveNoiseModel):
        size = 40
        positions = np.arange(40.0)

        def propagate(self, members, t0, t1):
            result = members if is_in_place else members.copy()
            result[:, ::2] = 2 * np.sin(members[:, ::2] + np.roll(members[:, ::2], 1, axis=1))
            return result

    rng = np.random.default_rng(0)
    seen = da.Observations(
        np.arange(12), rng.normal(size=(12, 20)), Subset(range(0, 40, 2)), Gaussian(1.0)
    )
    arguments = HalfStill(), seen, AnchoredKME(localisation=2), rng.normal(size=(10, 40))
    expected = da.assimilate(*arguments, time=start, ensembles=0, seed=0)
    monkeypatch.setattr(run_module, "_LARGE", 0)
    xr.testing.assert_equal(da.assimilate(*arguments, time=start, ensembles=0, seed=0), expected)


def test_a_run_says_what_its_default_output_will_cost(monkeypatch):
    monkeypatch.setattr(run_module, "_WORTH_A_WARNING", 1e6)
    settings = {"twin.cycles": 100, "twin.burn_in": 0, "prior.members": 25}
    with pytest.warns(da.DafilterWarning, match="of which 1.6 MB are every cycle's members"):
        da.run_case("lorenz96", settings)
    da.run_case("lorenz96", settings | {"output.ensembles": 1})
