"""The private interfaces of Numba and xarray. A failure here means that one of those has changed."""

import re
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dafilter as da
from dafilter._numerics import numba_internals
from dafilter._numerics.intrinsics import at, fma, fortran_routine, load, quotient, store, total_of
from dafilter._support import netcdf_access

ROOT = Path(__file__).resolve().parents[2]


def test_they_are_used_in_one_place_each():
    private = re.compile(r"numba\.core|llvmlite|xarray\.(backends|core)|xr\.(backends|core)|_nrt")
    files = (
        f for d in ("dafilter", "models", "observations", "cases") for f in (ROOT / d).rglob("*.py")
    )
    users = {file.name for file in files if private.search(file.read_text())}
    assert users == {
        "compile_cache.py",
        "compiled.py",
        "groups.py",
        "intrinsics.py",
        "lazy.py",
        "netcdf_access.py",
        "numba_internals.py",
        "quick_compiler.py",
    }


def test_numba_has_the_options_that_save_time():
    options = {"_nrt": False, "no_cfunc_wrapper": True}
    numba_internals.warn_of_change.cache_clear()
    with pytest.warns(RuntimeWarning, match="the option no_such_option"):
        found = numba_internals.supported(**options, no_such_option=True)
    assert found == options, "Numba has dropped an option; see numba_internals.supported"


def test_numba_says_when_it_compiles():
    modules = []
    with numba_internals.on_compiling(modules.append):
        numba.njit(lambda: 1)()
    assert modules == [__name__], "Numba's events have changed; see numba_internals.on_compiling"


def test_numba_generates_a_call_to_fortran_and_lanes():
    """Compiled afresh, since code from the cache would hide a change in `cgutils`."""
    dscal, x = fortran_routine("blas", "dscal"), np.arange(3.0)
    numba.njit(lambda x: dscal((3, 2.0, x, 1)))(x)
    assert_allclose(x, [0, 2, 4], err_msg="see intrinsics.fortran_routine")

    @numba.njit
    def combined(a):
        store(a, 2, 0, quotient(fma(load(a, 0, 0), at(a, 1, 3), load(a, 1, 0)), 2.0))
        return total_of(load(a, 0, 0))

    a = np.random.default_rng(0).normal(size=(3, 8))
    assert_allclose(combined(a), a[0].sum(), err_msg="see intrinsics.total_of")
    assert_allclose(a[2], (a[0] * a[1, 3] + a[1]) / 2, err_msg="see the lanes in intrinsics")


def test_the_lock_is_the_one_that_xarray_reads_under(tmp_path):
    xr.Dataset({"a": 1.0}).to_netcdf(tmp_path / "a.nc")
    store, ours = (
        xr.backends.NetCDF4DataStore.open(tmp_path / "a.nc"),
        netcdf_access.lock_of_xarray(),
    )
    assert ours is not None, "xarray has moved its locks; see netcdf_access.lock_of_xarray"
    with ours:
        assert store.lock.locked(), "xarray reads under another lock now"
    store.close()


def test_all_works_without_them(monkeypatch, tmp_path):
    path = ROOT / "tests/released/c61b505/pond.nc"
    expected = xr.load_dataset(path).analysis_mean
    for module in ("numba.core.cpu", "numba.core.event", "xarray.backends.locks"):
        monkeypatch.setitem(sys.modules, module, None)
    numba_internals.warn_of_change.cache_clear()
    with pytest.warns(RuntimeWarning, match="the option _nrt"):
        assert numba_internals.supported(_nrt=False) == {}
    with pytest.warns(RuntimeWarning, match="its events"), numba_internals.on_compiling(print):
        pass
    with da.open_run(path) as result:
        assert_allclose(result.analysis_mean, expected)
