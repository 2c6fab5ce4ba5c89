"""Real processes that are killed, disks that fill, and runs that compete for one file."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import xarray as xr

import dafilter as da
from dafilter._storage import archive
from dafilter._storage.claim import Claim

KILLS = int(os.environ.get("DAFILTER_TEST_KILLS", "8"))
SETTINGS = {"model.size": 8, "model.noise": 0.1, "prior.members": 6, "output.lag": 3}
SETTINGS |= {"filter": {"name": "enkf", "inflation": "adaptive"}}

# Forks a fresh run for each line of input, so that the imports are paid for only once.
LAUNCHER = f"""
import os, resource, signal, sys
import dafilter as da
da.run_case("lorenz96", {SETTINGS!r} | {{"twin.cycles": 5}})
for line in sys.stdin:
    cycles, seconds, limit = map(float, line.split())
    if (child := os.fork()) == 0:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if limit:
            resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit),) * 2)
        try:
            settings = {SETTINGS!r} | {{"twin.cycles": int(cycles)}}
            da.run_case("lorenz96", settings, out="run.nc", resume=True, checkpoint_seconds=seconds)
        except (KeyboardInterrupt, da.StorageError) as error:
            os._exit(3 if isinstance(error, da.StorageError) else 2)
        os._exit(0)
    print(child, flush=True)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


class Launcher:
    def __init__(self, process):
        self.process = process

    def start(self, cycles, checkpoint_seconds=0, file_limit=0):
        print(cycles, checkpoint_seconds, file_limit, file=self.process.stdin, flush=True)
        self.child = int(self.process.stdout.readline())

    def finish(self, stop=None):
        if stop is not None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.child, stop)
        return int(self.process.stdout.readline())


@pytest.fixture
def launcher(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", LAUNCHER], cwd=tmp_path, **pipes) as process:
        yield Launcher(process)


def unbroken(cycles):
    return da.run_case("lorenz96", SETTINGS | {"twin.cycles": cycles})


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def saved_cycles(folder, whole):
    """Whatever has been checkpointed opens, and is the start of the unbroken run."""
    with da.open_run(folder / "run.nc") as saved:
        count = saved.sizes["time"]
        xr.testing.assert_equal(saved.analysis_ensemble, whole.analysis_ensemble[:count])
    return count


def test_kills_at_random_moments_change_no_bit(tmp_path, launcher):
    # A checkpoint after every cycle takes most of the time, so most kills land inside one.
    rng, whole, done, manifest = (
        np.random.default_rng(0),
        unbroken(40 * KILLS),
        0,
        tmp_path / "run.nc.partial/checkpoint.npz",
    )

    def stamp():
        return manifest.stat().st_mtime_ns if manifest.exists() else None

    def drafts():
        return set(tmp_path.glob("run.nc.partial/.run.nc*"))

    for kill in range(KILLS):
        before, known, while_publishing = stamp(), drafts(), kill % 4 == 3
        target = min(done + 3, 40 * KILLS - 1) if while_publishing else 10**5
        launcher.start(target)
        if while_publishing:
            wait_for(lambda: drafts() - known or not psutil.pid_exists(launcher.child))  # noqa: B023
        else:
            wait_for(lambda: stamp() not in (before, None))  # noqa: B023
        time.sleep(rng.uniform(0, 0.02))
        assert launcher.finish(signal.SIGKILL) in (-signal.SIGKILL, 0)
        done, earlier = saved_cycles(tmp_path, whole), done
        assert done >= earlier
    launcher.start(40 * KILLS, checkpoint_seconds=30)
    assert launcher.finish() == 0
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "run.nc"), whole)
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=str)
@pytest.mark.one_in(2)
def test_a_signal_leaves_a_plain_file_that_resumes(tmp_path, launcher, stop):
    launcher.start(10**5, checkpoint_seconds=0.02)
    wait_for((tmp_path / "run.nc.partial/checkpoint.npz").exists)
    assert launcher.finish(stop) == 2
    stopped = xr.load_dataset(tmp_path / "run.nc")
    assert stopped.attrs["status"].startswith("stopped")
    cycles = stopped.sizes["time"] + 5
    launcher.start(cycles)
    assert launcher.finish() == 0
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "run.nc"), unbroken(cycles))


@pytest.mark.slow
def test_a_result_too_large_to_write_is_kept_in_the_journal(tmp_path, launcher, cli):
    launcher.start(200, file_limit=100_000)
    assert launcher.finish() == 3
    whole = unbroken(200)
    assert saved_cycles(tmp_path, whole) == 200
    assert cli("recover", "run.nc")[0] == 0
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "run.nc"), whole)


@pytest.mark.parametrize("fails_from", range(1, 8))
@pytest.mark.parametrize("recovers", [False, True])
def test_a_disk_that_fills_at_any_write(tmp_path, monkeypatch, fails_from, recovers):
    writes, dump = [], archive.dump

    def filling(tree, file):
        writes.append(None)
        if len(writes) == fails_from or (len(writes) > fails_from and not recovers):
            file.write(b"half")
            raise OSError(28, "No space left on device")
        dump(tree, file)

    arguments = {"out": tmp_path / "run.nc", "resume": True, "checkpoint_seconds": 0}
    with monkeypatch.context() as patch:
        patch.setattr(archive, "dump", filling)
        with pytest.raises(da.StorageError, match="No space left"):
            da.run_case("lorenz96", SETTINGS | {"twin.cycles": 6}, **arguments)
    if fails_from > 2:
        assert saved_cycles(tmp_path, unbroken(6)) >= (fails_from - 1) // 2
    xr.testing.assert_equal(
        da.run_case("lorenz96", SETTINGS | {"twin.cycles": 6}, **arguments), unbroken(6)
    )


def test_a_reader_keeps_the_old_file_during_a_rerun(tmp_path):
    out, short = tmp_path / "run.nc", SETTINGS | {"twin.cycles": 6}
    da.run_case("lorenz96", short, out=out).close()
    with xr.open_dataset(out) as reader:
        da.run_case("lorenz96", short | {"seed": 5}, out=out, overwrite=True).close()
        xr.testing.assert_equal(reader, unbroken(6))
    assert xr.load_dataset(out).attrs["seed"] == 5


def test_a_rerun_that_fails_leaves_the_old_result(tmp_path):
    (tmp_path / "late.py").write_text(
        "def late(x, calls=[]):\n    calls.append(1)\n    assert len(calls) < 8\n    return x"
    )
    out, short = tmp_path / "run.nc", SETTINGS | {"twin.cycles": 6}
    da.run_case("lorenz96", short, out=out).close()
    before = out.read_bytes()
    with pytest.raises(da.ModelError, match="3 finished cycle"):
        da.run_case(
            "lorenz96",
            short | {"filter": "enkf", "observations.operator": f"{tmp_path}/late.py:late"},
            out=out,
            overwrite=True,
        )
    assert out.read_bytes() == before
    assert (da.open_run(out).sizes["time"], da.open_run(f"{out}.partial").sizes["time"]) == (6, 3)


def test_two_runs_cannot_write_one_output(tmp_path, launcher):
    with Claim(tmp_path / "run.nc"):
        launcher.start(5)
        assert launcher.finish() == 3
        with pytest.raises(da.StorageError, match="Another run is writing"):
            da.run_case("lorenz63", out=tmp_path / "run.nc", overwrite=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("prior.members=1000000000000", r"needs about [\d.]+ PB of memory.*Use fewer"),
        ("model.size=1000000000000", "TB of memory"),
        ("twin.cycles=1000000000000", "PB of disk.*fewer ensembles"),
        ("model.dt=1e-15", "steps of dt.*Raise dt"),
        ("filter.name=mpf prior.members=1000000 output.ensembles=0", "MPF needs about 40 TB"),
        ("filter.name=kmed prior.members=300000 output.ensembles=0", "A flow of 300,000"),
        ("filter.name=kmed filter.steps=1000000000000", "beyond any use"),
    ],
)
@pytest.mark.slow
def test_absurd_sizes_are_refused(cli, settings, message):
    code, _, errors = cli("run", "lorenz96", *(f"--set={setting}" for setting in settings.split()))
    assert code == 1
    assert re.search(message, errors)
