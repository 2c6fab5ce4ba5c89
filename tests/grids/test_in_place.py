"""Files that are read and written where their numbers lie give what unpacking them gives."""

import os
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dafilter._geometry.box_index import BoxIndex
from dafilter._offline import extents, readable, restarts, tiling
from dafilter._support.netcdf_access import open_as_stored

SIZES = {"time": 2, "depth": 3, "y": 7, "x": 9}
MEMBERS = 4
CASE = """seed = 0
[prior]
file = "member_*.nc"
variables = ["temp"]
select = { time = -1 }
mask = "wet"
[observations]
file = "casts.csv"
value = "temp"
position = ["x", "y", "depth"]
error = { name = "gaussian", variance = 0.1 }
[filter]
name = "letkf"
localisation = { horizontal = 2, depth = 20 }
"""
# The file's format, whether time is unlimited, and how the field is stored.
LAYOUTS = {
    "classic": ("NETCDF3_CLASSIC", False, {"datatype": "f4"}),
    "records": ("NETCDF3_64BIT_OFFSET", True, {"datatype": "f8"}),
    "cdf5": ("NETCDF3_64BIT_DATA", True, {"datatype": "f4"}),
    "contiguous": ("NETCDF4", False, {"datatype": "f4"}),
    "ragged chunks": ("NETCDF4", True, {"datatype": "f4", "chunksizes": (2, 2, 3, 4)}),
    "big-endian": ("NETCDF4", False, {"datatype": ">f8", "endian": "big"}),
}


def write(path, layout, rng, **more):
    form, is_unlimited, storage = LAYOUTS[layout]
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in SIZES.items():
            file.createDimension(name, None if is_unlimited and name == "time" else size)
            if name != "time":
                file.createVariable(name, "f4", (name,))[:] = np.arange(size) * (
                    10 if size == 3 else 1
                )
        file.createVariable("odd", "i1", ("time", "depth"))[:2] = 1  # so that records need padding
        file.createVariable("wet", "i1", ("y", "x"))[:] = np.arange(63).reshape(7, 9) > 5
        temp = file.createVariable(
            "temp", dimensions=tuple(SIZES), fill_value=-99.0, **storage, **more
        )
        temp.checksum = "stale"
        values = rng.normal(size=list(SIZES.values())).astype("f4")
        values[:, 2, 6, 7:] = -99.0
        temp[:] = values
    return values


def skip_if_out_of_reach(layout):
    if LAYOUTS[layout][0] == "NETCDF4":
        pytest.importorskip("h5py")


def extents_in(path):
    with open_as_stored(path) as data:
        return extents.extents_of(path, None, "temp", data.variables["temp"])


@pytest.fixture
def ensemble(cli, monkeypatch):
    monkeypatch.setattr(tiling, "VALUES_IN_A_TILE", MEMBERS * 3 * 5)

    def make(layout):
        rng = np.random.default_rng(0)
        for number in range(MEMBERS):
            write(f"member_{number}.nc", layout, rng)
        places = pd.DataFrame(
            rng.uniform([0, 1, 0], [6, 6, 20], (9, 3)), columns=["x", "y", "depth"]
        )
        places.assign(temp=1.0).to_csv("casts.csv", index=False)
        Path("case.toml").write_text(CASE)

    return make


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_region_is_read_and_written_as_the_library_has_it(layout, tmp_path):
    skip_if_out_of_reach(layout)
    rng = np.random.default_rng(0)
    path = tmp_path / "member.nc"
    values = write(path, layout, rng)
    record = extents_in(path).at({0: 1})
    for _ in range(10):
        region = [slice(*np.sort(rng.choice(size + 1, 2, replace=False))) for size in (3, 7, 9)]
        found = np.empty_like(values[1][*region])
        record.read(path, region, found)
        assert_array_equal(found, values[1][*region])
        values[1][*region] = rng.normal(size=found.shape)
        record.write(path, region, values[1][*region])
    cells = [rng.integers(size, size=20) for size in (3, 7, 9)]
    assert_array_equal(record.values_at(path, cells), values[1][*cells])
    with netCDF4.Dataset(path) as file:
        assert_array_equal(file["temp"][:].data, values)
        assert (file["odd"][:] == 1).all()


@pytest.mark.parametrize("more", [{"compression": "zlib"}, {"fletcher32": True}])
def test_a_filtered_variable_is_left_to_the_library(more, tmp_path):
    write(tmp_path / "member.nc", "ragged chunks", np.random.default_rng(0), **more)
    assert extents_in(tmp_path / "member.nc") is None


def test_a_wrong_place_is_noticed(tmp_path, monkeypatch):
    write(tmp_path / "member.nc", "classic", np.random.default_rng(0))
    place = extents.classic_place
    monkeypatch.setattr(extents, "classic_place", lambda *x: (place(*x)[0] - 4, None))
    assert extents_in(tmp_path / "member.nc") is None


@pytest.mark.one_in(3)
@pytest.mark.parametrize("layout", ["ragged chunks", *(x for x in LAYOUTS if x != "ragged chunks")])
def test_patched_copies_hold_what_unpacked_ones_do(layout, ensemble, cli, monkeypatch):
    skip_if_out_of_reach(layout)
    ensemble(layout)
    with monkeypatch.context() as patch:
        patch.setattr(restarts, "tile_file", None)  # so no tile can go through the scratch folder
        assert cli("analyse", "case.toml", "-o", "patched")[0] == 0
    assert cli("analyse", "case.toml", "-o", "read", "--set", "output.increments=true")[0] == 0
    monkeypatch.setattr(readable, "extents_of", lambda *_: None)
    assert cli("analyse", "case.toml", "-o", "unpacked")[0] == 0
    for number in range(MEMBERS):
        name = f"member_{number}.nc"
        with open_as_stored(Path(name)) as old, open_as_stored(Path("unpacked", name)) as new:
            assert (new.temp != old.temp).sum() > 100
            assert "checksum" not in new.temp.attrs
            for folder in ("patched", "read"):
                with open_as_stored(Path(folder, name)) as other:
                    assert other.identical(new)


def test_without_h5py_the_analysis_is_the_same(ensemble, cli, monkeypatch):
    ensemble("contiguous")
    assert cli("analyse", "case.toml", "-o", "with")[0] == 0
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert extents_in(Path("member_0.nc")) is None
    assert cli("analyse", "case.toml", "-o", "without")[0] == 0
    paths = Path("with/member_0.nc"), Path("without/member_0.nc")
    with open_as_stored(paths[0]) as one, open_as_stored(paths[1]) as other:
        assert one.identical(other)


def test_a_member_that_changes_during_the_analysis_is_refused(ensemble, cli, monkeypatch):
    ensemble("classic")
    patch = restarts.patch

    def while_the_model_writes(*arguments):
        os.utime("member_2.nc", ns=(0, 0))
        patch(*arguments)

    monkeypatch.setattr(restarts, "patch", while_the_model_writes)
    code, _, error = cli("analyse", "case.toml", "-o", "out")
    assert code
    assert "member_2.nc has changed during the analysis" in error
    assert not Path("out").exists()


@pytest.mark.parametrize("storage", ["external", "link", "virtual"])
def test_a_field_that_lies_in_another_file_is_refused_and_left_alone(storage, ensemble, cli):
    h5py = pytest.importorskip("h5py")
    ensemble("contiguous")
    other = str(Path("numbers").absolute())
    with h5py.File("member_2.nc", "r+") as file:
        values = file["temp"][:]
        del file["temp"]
        if storage == "external":
            file.create_dataset("temp", data=values, external=[(other, 0, values.nbytes)])
        else:
            with h5py.File(other, "w") as elsewhere:
                elsewhere["temp"] = values
            layout = h5py.VirtualLayout(values.shape, values.dtype)
            layout[:] = h5py.VirtualSource(other, "temp", values.shape)
            if storage == "link":
                file["temp"] = h5py.ExternalLink(other, "temp")
            else:
                file.create_virtual_dataset("temp", layout)
    before = Path(other).read_bytes()
    code, _, error = cli("analyse", "case.toml", "-o", "out")
    assert code
    assert "member_2.nc: temp lies in another file" in error
    assert Path(other).read_bytes() == before


STEP_WITH_NOTES = """
import threading
from dafilter.filters import LETKF

class Noting(LETKF):
    def analyse(self, prior, likelihood, rng):
        assert threading.current_thread() is threading.main_thread()
        return super().analyse(prior, likelihood, rng)
"""


def test_a_users_own_analyse_is_never_called_by_two_threads(ensemble, cli, monkeypatch):
    ensemble("classic")
    monkeypatch.setenv("DAFILTER_THREADS", "2")
    Path("noting.py").write_text(STEP_WITH_NOTES)
    settings = "--filter", "noting.py:Noting", "--set", "filter.localisation=2"
    assert cli("analyse", "case.toml", "-q", "-o", "out", *settings) == (0, "", "")


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_points_in_a_box_are_found(axes):
    rng = np.random.default_rng(axes)
    points = rng.integers(0, 30, (400, axes)).astype(float)
    points[:5, 0] = np.nan
    index = BoxIndex(points)
    for sides in rng.choice([0, 1, 4, 25, np.inf], (40, axes)):
        low = rng.integers(0, 25, axes).astype(float)
        is_outside = ((points < low) | (points > low + sides)).any(axis=1)
        assert_array_equal(index.in_box(low, low + sides), np.flatnonzero(~is_outside))
