"""Run the manual. A block with a title is a file. Scripts, Python and `dafilter` lines are run."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dafilter as da
from dafilter.diagnostics import skill

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, names = page.read_text(), {}
    shutil.copy(ROOT / "docs/gallery/catchment.py", tmp_path)
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, title, code in BLOCK.findall(text):
        if title:
            (tmp_path / title).write_text(code)
            if language == "sh":
                path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
                subprocess.run(["sh", "-e", title], env=os.environ | {"PATH": path}, check=True)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in re.findall(r"^dafilter (.*)", code.replace("\\\n", ""), re.MULTILINE):
                status, _, errors = cli(*shlex.split(line, comments=True))
                assert (status, errors) == (0, ""), line


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:At time")  # one June flood has no rain to explain it
def test_the_catchment_beats_the_open_loop_on_a_real_river(shared, tmp_path):
    for _, title, code in BLOCK.findall((ROOT / "docs" / "catchment.md").read_text()):
        if title:
            (tmp_path / title).write_text(code)
    shutil.copy(ROOT / "docs/gallery/catchment.py", tmp_path)
    (tmp_path / "river.csv").write_bytes((shared / "data/text/hymod_input.csv").read_bytes())
    run = da.run_case(tmp_path / "hymod.toml", {"observations.end": "2013-12"})
    scores = skill(run).sel(group="assimilated")
    assert scores.forecast_rmse < 0.7 * scores.open_loop_rmse
    assert run.analysis_ensemble.sel(state_name="rain_factor").max() < 10
