"""The package as others install it. Its dependencies are borrowed from this environment."""

import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from pathlib import Path

import xarray as xr

ROOT = Path(__file__).resolve().parents[2]
PLUGIN = """
[project]
name = "swinging"
version = "1"
entry-points."dafilter.models".swing = "swinging:MyModel"
"""


def run(*command, cwd):
    done = subprocess.run([str(part) for part in command], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_wheel_adds_only_dafilter_runs_anywhere_and_finds_plugins(tmp_path):
    source, scripts = tmp_path / "source", tmp_path / "venv/bin"
    ignored = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "tests")
    shutil.copytree(ROOT, source, ignore=ignored)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    (wheel,) = (source / "dist").iterdir()
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"dafilter"}
    for folder in ("dafilter", "models", "observations", "cases"):
        for path in (source / folder).rglob("*.*"):
            inside = path.relative_to(source).as_posix().removeprefix("dafilter/")
            assert f"dafilter/{inside}" in names

    venv.create(tmp_path / "venv")
    install = sys.executable, "-m", "pip", "--python", scripts / "python", "install", "--no-deps"
    run(*install, wheel, cwd=tmp_path)
    (packages,) = (tmp_path / "venv/lib").glob("*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    run(scripts / "dafilter", "run", "nile", "--filter", "none", "-o", "out.nc", cwd=tmp_path)
    with xr.open_dataset(tmp_path / "out.nc") as result:
        assert result.observation[0] == 1120  # the flow of 1871
    plugin = tmp_path / "plugin"
    plugin.mkdir()
    (plugin / "pyproject.toml").write_text(PLUGIN)
    shutil.copy(source / "cases/_starter/run/my_model.py", plugin / "swinging.py")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=plugin)
    run(*install, *(plugin / "dist").iterdir(), cwd=tmp_path)
    assert "swing " in run(scripts / "dafilter", "list", cwd=tmp_path)
    run(scripts / "dafilter", "new", ".", cwd=tmp_path)
    by_name = "--set", "model.name=swing", "--filter", "none"
    assert "final damping" in run(scripts / "dafilter", "run", "case.toml", *by_name, cwd=tmp_path)

    # In a checkout's root, ./dafilter hides the installed package and must find the rest itself.
    where = run(scripts / "python", "-c", "import dafilter.models as m; print(m)", cwd=source)
    assert str(source / "models") in where


def test_every_folder_of_tests_is_run(pytestconfig):
    folders = {f"tests/{path.parent.name}" for path in ROOT.glob("tests/*/test_*.py")}
    assert folders == set(pytestconfig.getini("testpaths"))


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = (path.parent.relative_to(ROOT) for path in ROOT.glob("dafilter/**/__init__.py"))
    assert {".".join(folder.parts) for folder in folders} <= set(listed)
