"""Stops and losses: of external programs, schedulers, locks and memory."""

import errno
import fcntl
import importlib.util
import os
import signal
import subprocess
import sys
import threading
import time

import distributed
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info

import dafilter as da
from dafilter._driver.workers import worker_pool
from dafilter._storage.claim import Claim
from dafilter._support import capacity
from dafilter.filters import ETKF
from dafilter.observations import Gaussian, Identity

SLOW_PROGRAM = """
import importlib.util, signal, sys
import numpy as np, dafilter as da
if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    find = importlib.util.find_spec
    importlib.util.find_spec = lambda name, *rest: None if name == "distributed" else find(name, *rest)
    threads, workers = map(int, sys.argv[2:])
    command = ["sh", "-c", f"echo $$ >> {sys.argv[1]}; exec sleep 300"]
    model = da.models.ExternalModel(command, size=1, workers=threads)
    seen = da.Observations([1.0], [0.0], da.observations.Identity(), da.observations.Gaussian(1))
    da.assimilate(model, seen, da.filters.ETKF(), np.eye(6, 1), time=0.0, workers=workers)
"""


def eventually(condition, seconds=60):
    limit = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < limit
        time.sleep(0.05)


@pytest.mark.parametrize(
    ("stop", "threads", "workers"),
    [(signal.SIGINT, 2, 1), (signal.SIGTERM, 2, 1), (signal.SIGINT, 1, 2)],
)
@pytest.mark.one_in(3)
def test_a_stop_leaves_no_program_and_no_folder(tmp_path, stop, threads, workers):
    (tmp_path / "script.py").write_text(SLOW_PROGRAM)
    (began := tmp_path / "began").touch()
    command = [sys.executable, tmp_path / "script.py", began, str(threads), str(workers)]
    run = subprocess.Popen(
        command, env=os.environ | {"TMPDIR": str(tmp_path)}, stderr=subprocess.DEVNULL
    )
    eventually(lambda: began.read_text().count("\n") == 2)
    time.sleep(0.2)
    programs = [psutil.Process(int(pid)) for pid in began.read_text().split()]
    run.send_signal(stop)
    assert run.wait(60)

    def has_ended(program):
        try:
            return program.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    eventually(lambda: all(map(has_ended, programs)) and not any(tmp_path.glob("dafilter-*")))
    assert began.read_text().count("\n") == 2


@pytest.fixture
def cluster():
    keys = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
        "protocol": "tcp://",
    }
    keys["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, **keys
    ) as made:
        yield made


def test_workers_that_join_late_are_counted(cluster):
    with worker_pool(1, cluster.scheduler_address) as (_, count):
        assert count() == 1
        cluster.scale(2)
        eventually(lambda: count() == 2)


@pytest.mark.slow
def test_a_sweep_that_loses_its_scheduler_fails_and_can_be_finished(cluster, tmp_path):
    keys = {"seeds": 12, "settings": {"twin.cycles": 600}, "out": tmp_path / "sweep.nc"}
    journal = tmp_path / "sweep.nc.partial/runs.jsonl"

    def end_it():
        eventually(lambda: journal.exists() and "scores" in journal.read_text())
        cluster.close()

    threading.Thread(target=end_it).start()
    with pytest.raises(da.ModelError, match="run the same command again"):
        da.sweep("lorenz63", scheduler=cluster.scheduler_address, **keys)
    assert (journal.exists(), keys["out"].exists()) == (True, False)
    assert not da.sweep("lorenz63", **keys).failed.any()


class Threads(da.MemberModel):
    size = 1

    def advance_member(self, state, t0, t1, rng):
        counts = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return [max(counts) + self.forcing.at(t0)["rain"]]


def test_plain_workers_hold_blas_to_one_thread_and_tell_what_they_read(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *a: None if n == "distributed" else find(n, *a)
    )
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    model, seen = Threads(), da.Observations([1.0], [np.nan], Identity(), Gaussian(1.0))
    model.forcing = da.Forcing([0, 1], {"rain": [0, 0]})
    assert (
        da.assimilate(model, seen, ETKF(), np.eye(4, 1), time=0.0, workers=2).forecast_mean.item()
        == 1
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_stale_lock_has_a_way_out(tmp_path, monkeypatch, code):
    def no_flock(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", no_flock)
    path, marker = tmp_path / "run.nc", tmp_path / "run.nc.lock"
    with (
        Claim(path),
        pytest.raises(da.StorageError, match=f"If none is running, delete {marker}"),
        Claim(path),
    ):
        pass
    assert not marker.exists()


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [("0::/slurm/job7/step0", "slurm/job7", "memory.max", "anon"),
     ("4:memory:/slurm/job7/step0", "memory/slurm/job7", "memory.limit_in_bytes", "total_rss")],
)  # fmt: skip
def test_the_memory_check_sees_the_jobs_own_cgroup(
    tmp_path, monkeypatch, line, folder, limit, used
):
    (tmp_path / "own").write_text(f"3:cpu:/elsewhere\n{line}\n")
    (tmp_path / folder / "step0").mkdir(parents=True)
    (tmp_path / folder / "step0" / limit).write_text("max\n")
    (tmp_path / folder / limit).write_text("5000\n")
    (tmp_path / folder / "memory.stat").write_text(f"file 3000\n{used} 1000\n")
    monkeypatch.setattr(capacity, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(capacity, "_GROUPS", tmp_path)
    assert capacity.available_memory() == 4000
