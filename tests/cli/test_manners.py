"""The command finds paths as a shell user would, checks the step, and bears a closed pipe."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

PRINTS_WARNINGS = pytest.mark.filterwarnings("always::dafilter.DafilterWarning")
DECAY = """
import dafilter as da

class Euler(da.AdditiveNoiseModel):
    names, dt, parameters = ("mass",), 0.5, {"rate": 1.0}

    def propagate(self, members, t0, t1):
        steps = max(1, round((t1 - t0) / self.dt))
        return members * (1 - self.parameters["rate"] * (t1 - t0) / steps) ** steps
"""
CASE = """
model = { name = "decay.py:Euler", noise = 4.0 }
prior = { mean = 16.0, variance = 0.0, members = 4, time = 0 }
observations = { file = "mass.csv", error = { name = "gaussian", variance = VARIANCE } }
filter = "etkf"
"""


def write_case(variance=1.0, folder="."):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "decay.py").write_text(DECAY)
    Path(folder, "mass.csv").write_text("time,mass\n1,6\n")
    Path(folder, "case.toml").write_text(CASE.replace("VARIANCE", str(variance)))


@PRINTS_WARNINGS
def test_the_check_halves_dt_and_holds_the_change_against_the_errors(cli):
    """Two steps leave 16 / 4, and four leave 16 × 0.75⁴, which is 1.06 more."""
    write_case(variance=1.0)
    code, _, errors = cli("check", "case.toml")
    assert code == 0, errors
    assert "dt is too long: halving the step of 0.5" in errors
    assert "up to 1.1 of the observations' error" in errors
    write_case(variance=100.0)
    _, printed, errors = cli("check", "case.toml")
    assert "dt passes" in printed
    assert "up to 0.11 of" in printed
    assert errors == ""


@PRINTS_WARNINGS
@pytest.mark.parametrize(
    ("last_row", "more"),
    [("1.16,6", ""), ("1.16,", ""), ("", "forecast = { interval = 1.1, cycles = 1 }")],
    ids=["a later gap", "a gap that ends without a value", "the free forecast"],
)
def test_the_check_tries_the_longest_step_of_the_whole_run(cli, last_row, more):
    """The first steps are 0.01 long, and do no harm."""
    write_case()
    rows = "".join(f"0.0{k},16\n" for k in range(1, 7))
    Path("mass.csv").write_text(f"time,mass\n{rows}{last_row}\n")
    Path("case.toml").write_text(Path("case.toml").read_text() + more)
    _, printed, errors = cli("check", "case.toml")
    assert "dt is too long: halving the step of 0.5" in errors
    assert "dt passes" not in printed


def test_a_path_that_is_set_may_start_in_the_current_folder(cli):
    assert cli("new", "sea", "--kind", "analyse")[0] == 0
    assert cli("analyse", "sea/case.toml", "-o", "day1", "--filter", "etkf")[0] == 0
    paths = "--set", "prior.learned=day1", "--set", "prior.file=day1/member_*.nc"
    code, _, errors = cli("analyse", "sea/case.toml", "-o", "day2", "--filter", "etkf", *paths)
    assert (code, errors) == (0, "")
    first, second = (xr.load_dataset(f"{day}/analysis.nc") for day in ("day1", "day2"))
    assert abs(second.innovation - first.analysis_residual).max() < 1e-4


@PRINTS_WARNINGS
def test_a_path_that_fits_both_folders_is_pointed_out(cli):
    write_case(folder="case")
    Path("mass.csv").write_text("time,mass\n1,7\n")
    Path("etkf").mkdir()  # a name is no path
    settings = "--set", "observations.file=mass.csv", "--set", "filter=etkf"
    code, _, errors = cli("run", "case/case.toml", "-o", "run.nc", *settings)
    assert code == 0, errors
    assert "found both from the current folder and from the case's" in errors
    assert xr.load_dataset("run.nc").observation.item() == 6


@pytest.mark.parametrize("is_buffered", [True, False])
def test_a_closed_pipe_is_no_error_and_stops_no_work(tmp_path, is_buffered):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "dafilter", "new", str(tmp_path / "example")]
    environment = os.environ | {"PYTHONUNBUFFERED": "" if is_buffered else "1"}
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=environment)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "example/case.toml").exists()
