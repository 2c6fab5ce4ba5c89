"""Nothing is deleted or replaced unless dafilter made it."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import dafilter as da
from dafilter._cli import paper
from dafilter.calibration import ESMDA
from dafilter.filters import ETKF
from dafilter.models import LinearModel
from dafilter.observations import Gaussian
from dafilter.plots import overview

RELEASED = Path(__file__).parents[1] / "released"
SHORT = {"filter": "etkf", "twin.cycles": 3, "twin.burn_in": 0}
RUN = ["run", "lorenz63", "-q", "--filter=etkf", "--set=twin.cycles=3", "--set=twin.burn_in=0"]


def run(out, **keys):
    da.run_case("lorenz63", SHORT, out=out, **keys).close()


def sweep(out, **keys):
    da.sweep("lorenz63", seeds=1, settings=SHORT, out=out, **keys)


def calibrate(out, **keys):
    seen = da.Likelihood(lambda x: 2 * x, Gaussian(0.01), [1.0])
    prior = {"x": stats.uniform(0, 1)}
    da.calibrate(prior, seen, ESMDA(steps=1), members=6, seed=0, out=out, **keys).close()


def record(out, **keys):
    sea = xr.Dataset({"temp": (("member", "x"), np.eye(3, 2))}, {"x": [0, 1]})
    da.analyse(
        sea, da.Observations([0], [[1.0]], error=Gaussian(1.0), positions=[0.0]), ETKF(), record=out
    )


def save_cycle(out, **keys):
    da.Cycle(LinearModel([[1.0]]), ETKF(), np.eye(3, 1), seed=0).save(out)


WRITERS = pytest.mark.parametrize("write", [run, sweep, calibrate, record, save_cycle])


def everything_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def put(path, text="mine"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@WRITERS
@pytest.mark.parametrize("lock", ["mine", "1234\n", ""])
def test_users_files_beside_an_output_survive(tmp_path, write, lock):
    put(tmp_path / "out.nc.lock", lock)
    for name in ("notes.txt", "rows-999999.npz", "failures.csv", "old/checkpoint.npz"):
        put(tmp_path / "out.nc.partial" / name)
    mine = everything_in(tmp_path)
    for _ in range(2):
        write(tmp_path / "out.nc", overwrite=True)
    found = everything_in(tmp_path)
    assert found.pop(tmp_path / "out.nc")
    assert found == mine


def cut_netcdf(path):
    xr.Dataset({"x": ("k", np.arange(999.0))}).to_netcdf(path)
    os.truncate(path, 3000)


def arrays(path):
    with open(path, "wb") as file:
        np.savez(file, tree=np.arange(3))


@WRITERS
@pytest.mark.parametrize("make", [put, cut_netcdf, arrays, os.mkfifo])
@pytest.mark.parametrize("is_linked", [False, True])
def test_a_users_file_is_not_taken_for_an_output(tmp_path, write, make, is_linked):
    out = tmp_path / "mine.nc"
    make(out)
    before = everything_in(tmp_path)
    if is_linked:
        out = tmp_path / "link.nc"
        out.symlink_to("mine.nc")
        before = everything_in(tmp_path)
    with pytest.raises(da.StorageError, match="left alone"):
        write(out, overwrite=True)
    assert everything_in(tmp_path) == before


@pytest.mark.parametrize("write", [run, sweep, calibrate, save_cycle])
def test_our_own_output_is_replaced_even_if_it_is_cut(tmp_path, write):
    out = tmp_path / "out.nc"
    write(out)
    os.truncate(out, 500)
    write(out, overwrite=True)
    assert out.stat().st_size > 500


@pytest.mark.parametrize("write", [run, calibrate, record])
def test_a_copy_that_the_user_has_worked_on_is_theirs(tmp_path, write):
    write(tmp_path / "out.nc")
    xr.load_dataset(tmp_path / "out.nc").assign(mine=1).to_netcdf(tmp_path / "mine.nc")
    with pytest.raises(da.StorageError, match="left alone"):
        write(tmp_path / "mine.nc", overwrite=True)


def test_a_record_does_not_replace_a_run(tmp_path):
    run(tmp_path / "run.nc")
    with pytest.raises(da.StorageError, match="not the record of an analysis"):
        record(tmp_path / "run.nc")


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (run, "out.nc.partial"),
        (run, "out.nc.partial/checkpoint.npz"),
        (run, "out.nc.partial/rows-000000.npz"),
        (sweep, "out.nc.partial/runs.jsonl"),
        (calibrate, "out.nc.partial/calibration.npz"),
    ],
)
def test_a_users_file_with_a_name_that_the_journal_needs(tmp_path, write, name):
    put(tmp_path / name)
    with pytest.raises(da.StorageError, match="left alone"):
        write(tmp_path / "out.nc", overwrite=True)
    assert everything_in(tmp_path) == {tmp_path / name: b"mine"}


@pytest.mark.parametrize("write", [run, sweep])
def test_the_journal_of_other_work_is_kept(tmp_path, write):
    shutil.copytree(RELEASED / "calibration-1/killed.nc.partial", tmp_path / "out.nc.partial")
    before = everything_in(tmp_path)
    with pytest.raises(da.StorageError, match="unfinished calibration"):
        write(tmp_path / "out.nc", overwrite=True)
    assert everything_in(tmp_path) == before


@pytest.mark.parametrize("command", [["recover", "k.nc"], [*RUN, "-o", "k.nc", "--overwrite"]])
def test_a_released_journal_goes_but_a_users_file_in_it_stays(cli, command):
    shutil.copytree(RELEASED / "c61b505/killed.nc.partial", "k.nc.partial")
    shutil.copy("k.nc.partial/checkpoint.npz", "k.nc.partial/backup.npz")
    Path("k.nc.lock").touch()
    assert cli(*command)[0] == 0
    assert sorted(map(str, everything_in("."))) == ["k.nc", "k.nc.partial/backup.npz"]


def test_a_file_that_takes_the_outputs_name_during_the_work_survives(tmp_path):
    out = tmp_path / "out.nc"

    def simulator(x):
        put(out)
        return x

    seen = da.Likelihood(simulator, Gaussian(0.01), [0.5])
    with pytest.raises(da.StorageError, match="left alone"):
        da.calibrate({"x": stats.uniform(0, 1)}, seen, ESMDA(steps=1), members=6, seed=0, out=out)
    assert out.read_text() == "mine"


def test_a_report_replaces_only_a_report(cli):
    run("run.nc")
    Path("index.html").write_text("<!doctype html><title>My thesis</title>")
    assert "left alone" in cli("report", "run.nc", "-o", "index.html")[2]
    assert "thesis" in Path("index.html").read_text()
    assert [cli("report", "run.nc")[0] for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("form", ["png", "pdf", "svg", "jpg"])
@pytest.mark.one_in(3)
def test_a_plot_replaces_only_a_plot(cli, form):
    picture = Path(f"run.{form}")
    Figure().savefig(picture)
    mine = picture.read_bytes()
    assert "left alone" in cli(*RUN, "--plot", picture)[2]
    assert everything_in(".") == {picture: mine}
    overview(da.run_case("lorenz63", SHORT)).savefig(picture, dpi=130)  # as earlier releases did
    for _ in range(2):
        assert cli(*RUN, "--plot", picture, "--overwrite")[0] == 0
    assert b"dafilter" in picture.read_bytes()


@pytest.mark.parametrize("name", ["toys.png", "toys.csv"])
def test_the_papers_figures_replace_only_themselves(cli, monkeypatch, name):
    monkeypatch.setitem(paper.EXPERIMENTS, "toys", lambda _: (Figure(), pd.DataFrame({"w1": [1]})))
    assert [cli("paper", "toys", "-o", ".")[0] for _ in range(2)] == [0, 0]
    put(Path(name))
    assert "left alone" in cli("paper", "toys", "-o", ".")[2]
    assert Path(name).read_text() == "mine"
