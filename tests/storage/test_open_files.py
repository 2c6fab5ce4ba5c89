"""As in a notebook: a file is opened again, or replaced, while an earlier Dataset is still open."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dafilter as da
from dafilter.observations import read_observations

REOPEN = """
import netCDF4
held = netCDF4.Dataset("out.nc")
for _ in range(30):
    with netCDF4.Dataset("out.nc") as file:
        for variable in file.variables.values():
            variable[:]
    netCDF4.Dataset("out.nc").close()
"""


@pytest.mark.parametrize("write", [da.run_case, lambda case, out: da.sweep(case, seeds=2, out=out)])
def test_a_result_can_be_opened_many_times_at_once(tmp_path, write):
    write("nile", out=tmp_path / "out.nc").close()
    # The fault is a read of freed memory, which glibc can be told to spoil.
    spoiling = {"MALLOC_PERTURB_": "165", "GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"}
    reader = subprocess.run([sys.executable, "-c", REOPEN], cwd=tmp_path, env=os.environ | spoiling)
    assert reader.returncode == 0


def test_one_thread_reads_a_result_while_others_write_theirs(tmp_path):
    def run(name):
        for _ in range(15):
            result = da.run_case("lorenz96", short, out=tmp_path / name, overwrite=True)
            xr.testing.assert_equal(result, expected)

    expected = da.run_case("lorenz96", short := {"twin.cycles": 3})
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(run, "abc"))
    travelled = pickle.loads(pickle.dumps(da.open_run(tmp_path / "a")))
    xr.testing.assert_equal(travelled, expected)


def test_labels_survive_the_file(tmp_path):
    labels = {"model.names": ["Δθ", "流量", "z"], "model.units": ["°C", "", ""], "twin.cycles": 3}
    da.run_case("lorenz63", labels | {"twin.burn_in": 0}, out=tmp_path / "out.nc").close()
    stored = xr.load_dataset(tmp_path / "out.nc")
    assert stored.state_name.values.tolist() == labels["model.names"]
    assert stored.state_units.values.tolist() == labels["model.units"]


def test_a_replaced_result_is_read_anew(tmp_path):
    out = tmp_path / "out.nc"
    with da.run_case("nile", {"seed": 1}, out=out), xr.open_dataset(out):
        with da.run_case("nile", {"seed": 2}, out=out, overwrite=True) as returned:
            assert returned.attrs["seed"] == 2
        with da.open_run(out) as opened:
            assert opened.attrs["seed"] == 2


def test_replaced_observations_are_read_anew(tmp_path):
    def deliver(values):
        xr.Dataset({"x": ("time", values)}, {"time": [0, 1]}).to_netcdf(tmp_path / "new.nc")
        return (tmp_path / "new.nc").replace(tmp_path / "seen.nc")

    with xr.open_dataset(deliver([1.0, 2.0])):
        assert_array_equal(read_observations(deliver([3.0, 4.0])).values, [[3], [4]])
