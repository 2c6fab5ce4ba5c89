"""Every command that keeps work is killed at random moments, and must still give the same output."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

KILLS = int(os.environ.get("DAFILTER_TEST_KILLS", "3"))
CASE = """
seed = 0
model = { name = "linear", matrix = [[0.9]], noise = 1.0 }
prior = { mean = 0.0, variance = 4.0, members = 12 }
filter = { name = "etkf" }

[observations]
file = "wells.csv"
columns = ["level"]
error = { name = "gaussian", variance = 0.1 }
"""
ONE_WELL = CASE + 'select = { well = "a" }\n'
CASES = {
    "one.toml": ONE_WELL,
    "series.toml": CASE + '[series]\nby = "well"\n',
    "passes.toml": ONE_WELL.replace(", noise = 1.0", "")
    + '[parameters]\nnoise = { prior = "lognormal", median = 1, sigma = 1 }',
}
OFTEN = "--resume --checkpoint-seconds 0"
COMMANDS = {
    "calibrate": "calibrate fit/case.toml --runs 200 --resume",
    "series": f"run series.toml {OFTEN}",
    "forecasts": f"run one.toml --set forecast.leads=[1,3] --set output.lag=2 {OFTEN}",
    "analyse": "analyse sea/case.toml --overwrite",
    "noise": f"run one.toml --set model.noise=auto {OFTEN}",
    "correction": f"run one.toml --set model.correction=true {OFTEN}",
    "sweep": "sweep one.toml --filter etkf,enkf --seeds 4 --overwrite",
    "passes": "calibrate passes.toml --set calibration.likelihood=filter --runs 120 --resume",
}

# It runs the command unbroken, and then in a fork for each line of input, so that the imports are
# paid for only once. The line says after what share of the unbroken time that fork is killed.
LAUNCHER = """
import os, signal, sys, time
from dafilter._cli.main import main
for folder in ("warm", "whole"):
    start = time.monotonic()
    assert main([*sys.argv[1:], "-q", "-o", f"{folder}/out"]) == 0
seconds = time.monotonic() - start
for line in sys.stdin:
    if (child := os.fork()) == 0:
        os._exit(main([*sys.argv[1:], "-q", "-o", "killed/out"]))
    if line.strip():
        time.sleep(float(line) * seconds)
        os.kill(child, signal.SIGKILL)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


def results_in(folder):
    """By their paths. A sweep also records how long each run took."""
    paths = [path for path in Path(folder).rglob("*") if path.is_file()]
    return {
        path.relative_to(folder): xr.load_dataset(path).drop_vars("seconds", errors="ignore")
        for path in paths
    }


def assert_as_unbroken():
    whole, killed = results_in("whole"), results_in("killed")
    assert sorted(killed) == sorted(whole)
    for path, result in whole.items():
        xr.testing.assert_equal(killed[path], result)


@pytest.mark.one_in(3)
@pytest.mark.parametrize("name", COMMANDS)
def test_kills_change_no_bit_and_leave_nothing_behind(name, cli):
    rng = np.random.default_rng(0)
    levels = {"time": np.tile(np.arange(60), 3), "level": rng.normal(size=180).round(2)}
    pd.DataFrame({"well": np.repeat([*"abc"], 60), **levels}).to_csv("wells.csv", index=False)
    for file, text in CASES.items():
        Path(file).write_text(text)
    cli("new", "fit", "--kind", "calibrate")
    cli("new", "sea", "--kind", "analyse")
    for folder in ("warm", "whole", "killed"):
        os.mkdir(folder)

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    arguments = sys.executable, "-c", LAUNCHER, *COMMANDS[name].split()
    with subprocess.Popen(arguments, **pipes) as launcher:

        def attempt(share=""):
            print(share, file=launcher.stdin, flush=True)
            return int(launcher.stdout.readline())

        kills = 0
        while kills < KILLS:
            status = attempt(rng.uniform(0, 0.8))
            assert status <= 0
            kills += status < 0
            if status == 0:  # it was done before the kill came
                assert_as_unbroken()
                shutil.rmtree("killed")
                os.mkdir("killed")
        assert attempt() == 0
    assert_as_unbroken()
