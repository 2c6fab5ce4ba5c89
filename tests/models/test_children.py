"""Nothing that a program or a simulator has started outlives a timeout or a signal."""

import os
import signal
import subprocess
import sys
import tempfile
import time

import numpy as np
import psutil
import pytest
from scipy import stats

import dafilter as da
from dafilter.calibration import ESMDA, EachMember
from dafilter.models import ExternalModel
from dafilter.observations import Gaussian

# A plain child, one that has forgotten its environment, and a daemon in a session of its own.
FAMILY = """
import os, subprocess, sys
keys = [{}, {"env": {"PATH": os.defpath}}, {"start_new_session": True}]
pids = [subprocess.Popen(["sleep", "300"], **each).pid for each in keys]
with open(sys.argv[1], "a") as file:
    print(*pids, file=file)
os.execlp("sleep", "sleep", sys.argv[2])
"""


@pytest.fixture
def family(tmp_path, monkeypatch):
    """The command, but for how long it sleeps itself."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "family.py").write_text(FAMILY)
    (tmp_path / "pids").touch()
    return [sys.executable, "-S", str(tmp_path / "family.py"), str(tmp_path / "pids")]


def is_alive(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def remains(folder):
    pids = (folder / "pids").read_text().split()
    assert pids
    return [*filter(is_alive, pids), *folder.glob("dafilter-*")]


def eventually(condition):
    limit = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < limit
        time.sleep(0.05)


def test_what_a_program_leaves_behind_is_stopped(family, tmp_path):
    model = ExternalModel([*family, "0"], size=1, output_file="state_in.txt", workers=2)
    assert model.propagate(np.eye(3, 1), 0, 1).tolist() == [[1], [0], [0]]
    assert not remains(tmp_path)


def test_a_programs_timeout_leaves_nothing(family, tmp_path):
    with pytest.raises(da.ModelError, match="timeout of 1 s"):
        ExternalModel([*family, "300"], size=1, timeout=1).propagate(np.ones((1, 1)), 0, 1)
    assert not remains(tmp_path)


def test_an_interrupt_stops_what_a_simulator_has_started(family, tmp_path):
    bystander = subprocess.Popen(["sleep", "300"])
    started = []

    def simulator(row):
        started.append(subprocess.Popen([*family, "300"]))
        eventually((tmp_path / "pids").read_text)
        raise KeyboardInterrupt

    likelihood = da.Likelihood(EachMember(simulator), Gaussian(1.0), [0.0])
    with pytest.raises(KeyboardInterrupt):
        da.calibrate({"x": stats.norm()}, likelihood, ESMDA(steps=1), members=4)
    assert started[0].wait(60) == -signal.SIGKILL
    assert not remains(tmp_path)
    assert bystander.poll() is None
    bystander.kill()
    bystander.wait()


CALIBRATION = """
import signal, subprocess, sys
from scipy import stats
import dafilter as da
from dafilter.calibration import EachMember, Program
if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    route, *command = sys.argv[1:]
    if "plain" in route:
        sys.modules["distributed"] = None
    simulator = EachMember(lambda x: subprocess.run(command))
    if "program" in route:
        simulator = Program(command)
    likelihood = da.Likelihood(simulator, da.observations.Gaussian(1.0), [0.0])
    keys = {"timeout": 600} if "timeout" in route else {}
    da.calibrate({"x": stats.norm()}, likelihood, workers=2 if "workers" in route else 1, **keys)
"""
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("stop", "route"),
    [
        (signal.SIGHUP, "function"),
        (signal.SIGKILL, "function plain-workers"),
        pytest.param(signal.SIGTERM, "program timeout", marks=slow),
        pytest.param(signal.SIGINT, "program timeout", marks=slow),
        pytest.param(signal.SIGINT, "function plain-workers", marks=slow),
        pytest.param(signal.SIGINT, "function workers", marks=slow),
        pytest.param(signal.SIGTERM, "function timeout workers", marks=slow),
        pytest.param(signal.SIGKILL, "program workers", marks=slow),
    ],
)
@pytest.mark.one_in(2)
def test_a_signal_to_a_calibration_leaves_nothing(family, tmp_path, stop, route):
    (tmp_path / "script.py").write_text(CALIBRATION)
    command = [sys.executable, tmp_path / "script.py", route, *family, "300"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    run = subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
    eventually((tmp_path / "pids").read_text)
    descendants = [child.pid for child in psutil.Process(run.pid).children(recursive=True)]
    run.send_signal(stop)
    assert run.wait(60)
    eventually(lambda: not remains(tmp_path) and not any(map(is_alive, descendants)))
