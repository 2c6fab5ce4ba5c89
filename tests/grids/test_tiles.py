"""An analysis by tiles: its bits depend on neither tiles, chunks nor workers."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import distributed
import numpy as np
import ocean
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dafilter as da
from dafilter._casefile.analysis import analyse_case
from dafilter._offline import tiling
from dafilter.filters import EAKF, ETKF, KMED, LETKF, AnchoredKME, EnKF, EnKFN
from dafilter.observations import Gaussian, Interpolate, StudentT, Subset, read_observations

DATA, REACH = ocean.ensemble(), {"horizontal": 60.0, "depth": 150.0}
PLACES = np.random.default_rng(1).uniform([179, 40, 5], [183, 44, 500], (14, 3))
CASTS = pd.DataFrame(PLACES, columns=["lon", "lat", "depth"]).assign(temp=np.linspace(13, 18, 14))
CASE = """seed = 0
[prior]
file = "restarts/member_*"
variables = ["temp", "ssh", "u"]
[observations]
file = "casts.csv"
value = "temp"
position = ["lon", "lat", "depth"]
error = { name = "gaussian", variance = 0.3 }
[filter]
name = "letkf"
rotate = true
localisation = { horizontal = 60, depth = 150 }
"""
STEP = LETKF(localisation=REACH, rotate=True)


def casts(error=None, **keys):
    error = error or Gaussian(0.3)
    return read_observations(
        CASTS, error=error, value="temp", position=["lon", "lat", "depth"], **keys
    )


@pytest.mark.parametrize(
    ("step", "error", "keys"),
    [
        (LETKF(localisation=REACH, inflation=1.1, relaxation=0.3, rotate=True), None, {}),
        (LETKF(localisation="auto"), None, {"log_transform": ["temp"]}),
        (AnchoredKME(), None, {"bounds": {"u": (15, None)}}),
        (AnchoredKME(localisation=REACH), StudentT(0.5, 4), {}),
        (EnKF(localisation=REACH), None, {}),
        (EnKF(inflation=1.05, rotate=True), None, {}),
        (EnKFN(localisation=REACH), None, {}),
        (EAKF(localisation=REACH), None, {}),
    ],
    ids=lambda x: type(x).__name__,
)
@pytest.mark.one_in(3)
def test_the_bits_depend_on_neither_tiles_nor_chunks(step, error, keys, monkeypatch, tmp_path):
    data = DATA.assign(u=DATA.u.clip(15))

    def twice(data, name):
        given = {"seed": 3, "record": tmp_path / name, **keys}
        once = da.analyse(data, casts(error), step, **given)
        result = da.analyse(once, casts(error), step, learned=tmp_path / name, **given)
        return result, xr.load_dataset(tmp_path / name)

    expected, record = twice(data, "whole.nc")
    assert abs(expected.temp - data.temp).max() > 0.5
    lazy, lazy_record = twice(data.chunk(member=5, lat=3, lon=4), "lazy.nc")
    assert lazy.temp.chunks
    monkeypatch.setattr(tiling, "VALUES_IN_A_TILE", 200)
    for found, own in ((lazy.compute(), lazy_record), twice(data, "tiles.nc")):
        xr.testing.assert_identical(found, expected)
        xr.testing.assert_identical(own, record)


@pytest.mark.parametrize(
    "step",
    [STEP, ETKF(relaxation=0.5), EAKF(localisation=REACH), EnKFN(localisation=REACH)],
    ids=repr,
)
def test_tiles_give_what_an_update_in_memory_gives(step, monkeypatch):
    monkeypatch.setattr(tiling, "VALUES_IN_A_TILE", 500)
    data = DATA[["temp", "ssh"]]
    model = ocean.Still(data.isel(member=0))
    seen = da.Observations([0], [CASTS.temp], Interpolate(model, PLACES, "temp"), Gaussian(0.3))
    run = da.assimilate(model, seen, step, ocean.flat(data), seed=0)
    assert_allclose(
        ocean.flat(da.analyse(data, casts(), step, seed=0)), run.analysis_ensemble[0], atol=1e-10
    )


@pytest.mark.parametrize("kind", ["subset", "function"])
def test_operators_of_the_whole_state(kind, tmp_path):
    flat, chosen = ocean.flat(DATA), [20, 90, 160]
    places, power = ocean.places(DATA), 1 if kind == "subset" else 2
    own = Subset(chosen)
    if kind == "function":
        own = da.observations.Function(lambda x: x[:, chosen] ** 2, positions=places[chosen])
    y = flat[0, chosen] ** power
    seen = da.Observations([0], [y], own, Gaussian(0.3))
    result = da.analyse(DATA.chunk(lat=2), seen, STEP, record=tmp_path / "a.nc")
    tapers = ocean.tapers(places, places[chosen], 60, 150)
    exact = ocean.local_kalman(flat, flat[:, chosen] ** power, y, 0.3 * np.eye(3), tapers)
    assert_allclose(ocean.flat(result).mean(axis=0), exact[0], atol=1e-9)
    record = xr.load_dataset(tmp_path / "a.nc")
    assert (abs(record.analysis_residual) < 0.5 * abs(record.innovation).max()).all()


def test_a_lazy_dataset_is_read_only_where_it_is_needed():
    read = []

    def noted(block, block_id=None):
        read.append(block_id)
        return block

    field = DATA.temp.astype("f4").chunk(lon=1)
    data = field.copy(
        data=field.data.map_blocks(noted, dtype="f4", meta=field.data._meta)
    ).to_dataset()
    seen = read_observations(CASTS[:1], error=Gaussian(0.3), value="temp", position=[*CASTS][:3])
    with dask.config.set(scheduler="synchronous"):
        result = da.analyse(data, seen, STEP)
        assert len(read) == 2
        assert result.temp.isel(lon=0).values.dtype == np.float32
        assert len(read) == 3
    with pytest.raises(da.InputError, match=r"KMED.*\.load\(\)"):
        da.analyse(data, seen, KMED())


def test_a_large_state_learns_its_half_width_from_a_sample(monkeypatch, tmp_path):
    model = ocean.Still({"y": np.arange(70), "x": np.arange(70)})
    members = da.gaussian_ensemble(0.0, 1.0, 16, length=4.0, model=model, seed=0).members
    data = xr.Dataset({"h": (("member", "y", "x"), members.reshape(16, 70, 70))})
    table = pd.DataFrame({"y": [20.0, 40], "x": [30.0, 50], "h": 1.0})
    seen, found = read_observations(table, error=Gaussian(1.0), value="h", position=["y", "x"]), []
    for columns in (10_000, 1000):
        monkeypatch.setattr(tiling, "_SURVEYED_COLUMNS", columns)
        da.analyse(data, seen, record=tmp_path / "a.nc")
        found.append(xr.load_dataset(tmp_path / "a.nc").localisation.item())
    assert 3 < found[0] < 12
    assert found[1] == pytest.approx(found[0], rel=0.3)


@pytest.fixture
def expected(cli):
    """In single precision, as the files are."""
    os.mkdir("restarts")
    CASTS.to_csv("casts.csv", index=False)
    Path("case.toml").write_text(CASE)
    return da.analyse(DATA.astype("f4"), casts(), STEP, seed=0)


def write_members(form="nc"):
    for k in range(12):
        member = DATA.astype("f4").isel(member=k)
        if form == "zarr":
            member.chunk(lat=2).to_zarr(f"restarts/member_{k}.zarr", consolidated=False)
        else:
            encoding = {"temp": {"zlib": True, "chunksizes": (1, 5, 7), "_FillValue": -999.0}}
            member.to_netcdf(f"restarts/member_{k}.nc", encoding=encoding)


def members_in(folder, form="nc"):
    keys = {"engine": "zarr", "consolidated": False} if form == "zarr" else {}
    return xr.concat(
        [xr.load_dataset(f"{folder}/member_{k}.{form}", **keys) for k in range(12)], "member"
    )


@pytest.mark.parametrize("form", ["nc", "zarr"])
@pytest.mark.parametrize("is_one", [False, True], ids=["each", "one"])
@pytest.mark.one_in(3)
def test_files_and_stores_by_tiles(expected, cli, form, is_one, monkeypatch):
    monkeypatch.setattr(tiling, "VALUES_IN_A_TILE", 130)
    keys = {"consolidated": False} if form == "zarr" else {}
    if is_one:
        whole = DATA.astype("f4").transpose("depth", "member", ...)
        (whole.to_zarr if keys else whole.to_netcdf)(f"restarts/member_all.{form}", **keys)
    else:
        write_members(form)
    assert cli("analyse", "case.toml", "-o", "out")[::2] == (0, "")
    found = xr.load_dataset(f"out/member_all.{form}", **keys) if is_one else members_in("out", form)
    xr.testing.assert_equal(found.transpose("member", ...), expected)
    assert len(os.listdir("out")) == (2 if is_one else 13)


@pytest.mark.slow
def test_a_worker_that_dies_loses_nothing(expected, monkeypatch):
    """One is killed just as the first tile has been written."""
    write_members()
    monkeypatch.setattr(tiling, "VALUES_IN_A_TILE", 130)
    keys = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **keys) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        pids, note = list(client.run(os.getpid).values()), da._offline.by_tiles.ByTiles.note

        def killing(*arguments):
            if len(pids) == 2:
                os.kill(pids.pop(), signal.SIGKILL)
            note(*arguments)

        monkeypatch.setattr(da._offline.by_tiles.ByTiles, "note", killing)
        analyse_case(Path("case.toml"), {}, Path("out"), False, scheduler=client)
        assert len(pids) == 1
        lazy = da.analyse(members_in("restarts").chunk(lat=2), casts(), STEP, seed=0)
        xr.testing.assert_equal(lazy.compute(scheduler=client), expected)
    xr.testing.assert_equal(members_in("out"), expected)


@pytest.mark.slow
def test_kills_of_the_command_leave_nothing_that_looks_finished(expected):
    write_members()
    command, rng = (
        [sys.executable, "-m", "dafilter", "analyse", "case.toml", "-o", "out"],
        np.random.default_rng(0),
    )
    kills = int(os.environ.get("DAFILTER_TEST_KILLS", 2))
    while kills:
        with subprocess.Popen([*command, "--overwrite", "-q"]) as process:
            with contextlib.suppress(FileNotFoundError):
                old = os.stat("out.partial/.scratch").st_ctime_ns
                while process.poll() is None and os.stat("out.partial/.scratch").st_ctime_ns == old:
                    time.sleep(0.005)
            while process.poll() is None and not os.path.exists("out.partial/.scratch"):
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 1.5))
            process.kill()
        assert process.returncode <= 0
        kills -= process.returncode < 0  # one that had already ended does not count
        if os.path.exists("out"):
            xr.testing.assert_equal(members_in("out"), expected)
            assert xr.load_dataset("out/analysis.nc").temp_mean.notnull().any()
    subprocess.run([*command, "--overwrite", "-q"], check=True)
    xr.testing.assert_equal(members_in("out"), expected)
    assert [path.name for path in Path().glob("out*")] == ["out"]


def test_the_cells_of_a_region_are_those_that_slicing_gives():
    rng, shape, first = np.random.default_rng(0), (3, 4, 5), 7
    cells, numbers = np.flatnonzero(rng.random(80) < 0.5), first + np.arange(60).reshape(shape)
    for _ in range(200):
        ends = [
            (0, n) if rng.random() < 0.5 else sorted(rng.choice(n + 1, 2, False)) for n in shape
        ]
        block = numbers[region := tuple(slice(*own) for own in ends)]
        places, local = tiling.within(cells, first, shape, region)
        assert cells[places].tolist() == block[local].tolist() == sorted({*cells} & {*block.flat})


@pytest.mark.parametrize(
    ("error", "positions", "remedy"),
    [
        (Gaussian([[1.0, 0.5], [0.5, 1.0]]), [10.0, 90.0], "needs independent errors"),
        (Gaussian(1.0), None, "where the observations lie"),
    ],
)
def test_tiles_refuse_what_cannot_be_localised(error, positions, remedy):
    members = np.random.default_rng(0).normal(size=(5, 100))
    line = xr.Dataset({"level": (("member", "x"), members)}, {"x": np.arange(100.0)})
    seen = da.Observations([0], [[1.0, 2.0]], error=error, positions=positions)
    with pytest.raises(da.InputError, match=remedy):
        da.analyse(line.chunk(x=20), seen, LETKF(localisation=3), predicted=members[:, [10, 90]])
