"""The quick compiler and Numba's own keep the same promises, with any release of Numba."""

import os
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

from dafilter._numerics import compiled, numba_internals, quick_compiler
from dafilter._numerics.private_copies import private_copy

COMPILERS = ["quick", "numba"]
SLOW = pytest.mark.slow


def printed_by(script, folder, compiler, *arguments, cache="cache"):
    """The words that the script prints in a new process."""
    (folder / "script.py").write_text(script)
    environment = {"NUMBA_CACHE_DIR": str(folder / cache), "DAFILTER_COMPILER": compiler}
    done = subprocess.run(
        [sys.executable, "script.py", *map(str, arguments)],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


# The helper calls itself, so it cannot be inlined, and the linker must find the right version of it.
DECAY = """
import sys, numba, numpy as np, dafilter as da
from dafilter._numerics.numba_internals import on_compiling

@numba.njit
def halves(x, depth):
    return RATE * x if depth == 0 else (halves(x, depth - 1) + halves(x, depth - 1)) / 2

class Decay(da.ODEModel):
    size = 1
    @staticmethod
    def tendency(x, t, p):
        return (-halves(x[0], int(t) + 2),)

for RATE in map(float, sys.argv[1:]):
    modules = []
    with on_compiling(modules.append):
        end = Decay().propagate(np.ones((1, 1)), 0, 1).item()
    print(round(-np.log(end), 4), "compiled" if "runge" in str(modules) else "loaded")
"""


@pytest.mark.parametrize("compiler", [pytest.param("quick", marks=SLOW), "numba"])
@pytest.mark.slow
def test_each_stored_version_of_a_users_ode_runs_its_own_code(tmp_path, compiler):
    assert printed_by(DECAY, tmp_path, compiler, 2) == ["2.0", "compiled"]
    assert printed_by(DECAY, tmp_path, compiler, 3) == ["3.0", "compiled"]
    assert printed_by(DECAY, tmp_path, compiler, 2, 3) == ["2.0", "loaded", "3.0", "loaded"]


RUN = """
import hashlib, sys, numba, numpy as np, dafilter as da
from dafilter import filters
from dafilter.observations import Gaussian, Identity

@numba.njit(fastmath=True)
def energy(x):
    return np.sum(x * x) / len(x)

class Ring(da.ODEModel):
    size = 12
    @staticmethod
    def tendency(x, t, p):
        slopes, drag = np.empty(12), 1 + energy(x) / 200
        for k in range(12):
            slopes[k] = (x[(k + 1) % 12] - x[k - 2]) * x[k - 1] - drag * x[k] + 8
        return slopes

step, cycles, out = eval("filters." + sys.argv[1]), int(sys.argv[2]), sys.argv[3]
values = np.random.default_rng(0).normal(2, 1, (20, 12))[:cycles]
seen = da.Observations(0.05 * np.arange(1, cycles + 1), values, Identity(), Gaussian(4))
prior = da.gaussian_ensemble(np.full(12, 2.0), 4, 19, seed=0)
with da.assimilate(Ring(), seen, step, prior, seed=0, out=out, resume=True) as run:
    print(hashlib.sha256(run.analysis_mean.values.tobytes()).hexdigest())
"""


@SLOW
@pytest.mark.parametrize("compiler", COMPILERS)
@pytest.mark.parametrize("step", ["EnKF()", "AnchoredKME()"])
def test_a_run_begun_by_new_code_and_resumed_by_stored_code_keeps_its_bits(
    tmp_path, compiler, step
):
    printed_by(RUN, tmp_path, compiler, step, 10, "halves.nc")
    resumed = printed_by(RUN, tmp_path, compiler, step, 20, "halves.nc")
    assert resumed == printed_by(RUN, tmp_path, compiler, step, 20, "whole.nc")


@SLOW
@pytest.mark.parametrize("compiler", COMPILERS)
def test_a_run_resumed_with_an_empty_cache_keeps_its_bits(tmp_path, compiler):
    whole = printed_by(RUN, tmp_path, compiler, "ETKF()", 20, "whole.nc")
    printed_by(RUN, tmp_path, compiler, "ETKF()", 10, "halves.nc")
    assert printed_by(RUN, tmp_path, compiler, "ETKF()", 20, "halves.nc", cache="empty") == whole


def power_sums(x):
    first = second = third = 0.0
    for value in x:
        first += value
    for value in x:
        second += (value - first) ** 2
    for value in x:
        third += (value - second) ** 3
    return first + second + third


@pytest.mark.parametrize("compiler", COMPILERS)
def test_no_call_between_compiled_functions_is_left_to_the_linker(monkeypatch, compiler):
    """It could take a copy from another caller, whose sums run in another order."""
    if compiler == "numba":
        monkeypatch.setattr(compiled, "_dispatcher", None)
    inner = compiled.jit(power_sums, cache=False)
    outer = compiled.jit(lambda a, b: inner(a) * inner(b), cache=False)
    assert outer(np.ones(1), np.ones(1)) == 4
    code = outer.inspect_llvm(outer.signatures[0])
    called = set(re.findall(r"call [^@\n]*@(\w*power_sums\w*)", code))
    private = set(re.findall(r"define internal [^@\n]*@(\w+)", code))
    assert called <= private


def test_a_private_copy_reaches_helpers_in_closures_and_keeps_their_signatures():
    truncated = numba.njit("int64(int64)")(lambda x: 2 * x)

    def function(x):
        return truncated(x)

    copy = private_copy(function, "digest")
    (helper,) = (cell.cell_contents for cell in copy.__closure__)
    assert helper.py_func.__qualname__.endswith("_digest")
    assert numba.njit(copy)(1.75) == numba.njit(function)(1.75) == 2
    assert function.__closure__[0].cell_contents is truncated


@pytest.fixture
def next_release(monkeypatch):
    if not compiled.is_quick():
        pytest.skip("the quick compiler is not in use")
    monkeypatch.setattr(quick_compiler, "LAST_TESTED", (0, 0))
    numba_internals.warn_of_change.cache_clear()


@pytest.mark.filterwarnings("error")
def test_an_unknown_release_of_numba_switches_nothing_off(next_release):
    assert compiled._chosen_dispatcher() is not None


def without_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba.core.compiler_lock", None)


def with_ignored_library_class(monkeypatch):
    from numba.core.codegen import JITCodeLibrary, JITCPUCodegen

    monkeypatch.setattr(
        JITCPUCodegen, "create_library", lambda codegen, name: JITCodeLibrary(codegen, name)
    )


@pytest.mark.parametrize("change", [without_module, with_ignored_library_class])
def test_a_release_that_changes_the_compiler_is_told_of(next_release, monkeypatch, change):
    change(monkeypatch)
    with pytest.warns(RuntimeWarning, match="has changed its compiler.*DAFILTER_COMPILER=numba"):
        assert compiled._chosen_dispatcher() is None


def total(values):
    return values.sum()


def test_the_compilers_share_no_files(next_release, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled.jit(total)(np.ones(3))
    monkeypatch.setattr(compiled, "_dispatcher", None)
    function = compiled.jit(total)
    assert function(np.ones(3)) == 3
    assert not function.stats.cache_hits


def test_an_unknown_compiler_is_refused(monkeypatch):
    monkeypatch.setenv("DAFILTER_COMPILER", "fast")
    with pytest.raises(ValueError, match="'quick' or 'numba'"):
        compiled._chosen_dispatcher()
