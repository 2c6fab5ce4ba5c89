"""The one place that decides how Numba compiles and caches."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from dafilter._numerics.numba_internals import supported

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning:
# divergence is found by looking for them.
# Do not sum in a loop that fills one array from another. LLVM runs it unvectorised when the two lie
# close in memory, so the order of the sum, and a resumed run's last bits, would vary.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    **supported(no_cfunc_wrapper=True),  # the wrapper is never used, and is slow to compile
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}

# Numba compiles a function once for a literal True and again for False. These avoid the second.
YES, NO = cast(bool, np.True_), cast(bool, np.False_)


def jit(function: Function, *, cache: bool = True, **options: bool) -> Function:
    """Compile at the first call, and keep the result on disk wherever that is possible."""
    try:
        return cast(Function, numba.njit(function, cache=cache, **OPTIONS, **options))
    except RuntimeError:  # neither the install nor the home directory is writable
        return cast(Function, numba.njit(function, **OPTIONS, **options))


def jit_in_place(function: Function) -> Function:
    """`jit` for code that makes no array. It skips reference counts, which rival small loops."""
    return jit(function, **supported(_nrt=False))
