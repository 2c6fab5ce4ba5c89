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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def prose_of(page):
    return BLOCK.sub("", page.read_text())


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_page_and_a_heading():
    lost = []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose_of(page)):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                lost.append((page.name, name, anchor))
    assert lost == []


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\((docs/.+?\.md)\)", prose_of(PAGES[0]).partition("## Manual")[2])
    pages = {page.relative_to(ROOT).as_posix() for page in PAGES[1:]} - {"docs/index.md"}
    assert sorted(listed) == sorted(pages)


def test_no_cell_of_a_table_holds_a_paragraph():
    rows = [row for page in PAGES[1:] for row in re.findall(r"^\|.*", prose_of(page), re.MULTILINE)]
    cells = [cell for row in rows for cell in row.split("|")]
    assert [cell for cell in cells if len(cell.split()) > 25] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, names = page.read_text(), {}
    shutil.copy(ROOT / "docs/gallery/catchment.py", tmp_path)
    shutil.copytree(ROOT / "docs/tutorial", tmp_path / "docs/tutorial")
    if page.name == "tutorial.md":
        shutil.copytree(ROOT / "docs/tutorial", tmp_path, dirs_exist_ok=True)
    if page.name in ("tutorial.md", "README.md"):  # they show those very files
        for _, title, code in BLOCK.findall(text):
            assert not title or code == (ROOT / "docs/tutorial" / title).read_text()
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
