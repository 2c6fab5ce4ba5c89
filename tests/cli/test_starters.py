"""`dafilter new`, `check` and the report, for each of the three kinds of work."""

import os
from html import unescape
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dafilter as da
from dafilter.filters import ETKF
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity


@pytest.mark.parametrize("kind", ["run", "calibrate", "analyse"])
def test_the_printed_commands_work(cli, kind):
    code, printed, _ = cli("new", "work", "--kind", kind)
    assert code == 0
    os.chdir("work")
    commands = [line.split()[1:] for line in printed.splitlines() if line.startswith("  dafilter")]
    assert [words[0] for words in commands] == ["check", kind, "report"]
    before = sorted(os.listdir())
    for words in commands:
        assert cli(*words)[::2] == (0, ""), words
        if words[0] == "check":
            assert sorted({*os.listdir()} - {"__pycache__"}) == before
    assert "no fault found" in Path("report.html").read_text()
    assert "exists already" in cli("new", ".", "--kind", kind)[2]


def test_check_finds_what_only_a_later_cycle_shows(cli):
    Path("late.py").write_text(
        "import dafilter as da\n"
        "class Late(da.AdditiveNoiseModel):\n"
        "    size = 1\n"
        "    def propagate(self, members, t0, t1):\n"
        "        return members + [0, 0, 0, 0][int(t1)]\n"
    )
    Path("seen.csv").write_text("time,x\n" + "".join(f"{k},0.1\n" for k in range(9)))
    Path("case.toml").write_text(
        'filter = "etkf"\n[model]\nname = "late.py:Late"\n[prior]\nmean = 0\nvariance = 1\n'
        'members = 9\n[observations]\nfile = "seen.csv"\n'
        'error = { name = "gaussian", variance = 1 }\n'
    )
    code, printed, errors = cli("check", "case.toml")
    assert "model passes" in printed
    assert code != 0
    assert "IndexError" in errors


def test_recover_sends_a_calibration_back_to_its_own_command(cli):
    folder = Path(__file__).parents[1] / "released/calibration-1/killed.nc.partial"
    os.mkdir(folder.name)
    for file in folder.iterdir():
        Path(folder.name, file.name).write_bytes(file.read_bytes())
    assert "Repeat that command" in cli("recover", "killed.nc")[2]


def test_the_report_from_python(tmp_path):
    model, prior = LinearModel([[1.0]], noise=0.1), da.gaussian_ensemble(0.0, 1.0, 30, seed=0)
    keys = {"start": [0.0], "times": np.arange(1, 81), "model_noise": True, "seed": 0}
    seen = da.simulate(model, Identity(), Gaussian(1.0), **keys).observations
    good = da.assimilate(model, seen, ETKF(), prior, seed=0)
    da.assimilate(
        model, seen.using(Identity(), Gaussian(0.01)), ETKF(), prior, out=tmp_path / "b.nc"
    )
    page = da.report({"a <b>": good}, tmp_path / "b.nc", out=tmp_path / "report.html")
    assert page == (tmp_path / "report.html").read_text()
    assert page.count("no fault found") == 1
    assert "a &lt;b&gt;" in page
    assert unescape(page._repr_html_().partition('srcdoc="')[2].partition('"')[0]) == page
    with pytest.raises(da.InputError, match="no result of dafilter"):
        da.report(xr.Dataset())
    with pytest.raises(da.InputError, match="End its name in"):
        da.report(good, out=tmp_path / "b.nc")
