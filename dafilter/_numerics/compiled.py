"""The one place that decides how Numba compiles and caches."""

import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning:
# divergence is found by looking for them.
# Do not sum in a loop that fills one array from another. LLVM runs it unvectorised when the two lie
# close in memory, so the order of the sum, and a resumed run's last bits, would vary.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,  # never used, and slow to compile
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}

# Numba compiles a function anew for each literal that it is called with, but not for these.
YES, NO = cast(bool, np.True_), cast(bool, np.False_)


def jit(function: Function, *, cache: bool = True, **options: bool) -> Function:
    """Compile at the first call, and keep the result on disk wherever that is possible."""
    try:
        return cast(Function, numba.njit(function, cache=cache, **OPTIONS, **options))
    except RuntimeError:  # neither the install nor the home directory is writable
        return cast(Function, numba.njit(function, **OPTIONS, **options))


def jit_in_place(function: Function) -> Function:
    """`jit` for code that makes no array. It skips reference counts, which rival small loops."""
    return jit(function, _nrt=False)


def rebound(function: Function, label: str, **names: object) -> Function:
    """A copy of `function` in which some global names mean something else.

    Numba can inline and cache a call to a global, which it cannot do for a function that is
    passed as an argument. `label` keeps the copies apart in its cache.
    """
    copy = types.FunctionType(function.__code__, {**function.__globals__, **names})
    copy.__qualname__ = f"{function.__qualname__}_{label}"
    return cast(Function, copy)
