"""The one place that decides how Numba compiles and caches."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from dafilter._numerics import quick_compiler
from dafilter._numerics.compile_cache import enable_cache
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

_dispatcher = quick_compiler.dispatcher_class() if quick_compiler.IS_TESTED else None


def jit(function: Function, *, cache: bool = True, allocates: bool = True) -> Function:
    """Compile at the first call, and keep the result on disk wherever that is possible."""
    options = OPTIONS | supported(_nrt=allocates)
    if _dispatcher is None or numba.config.DISABLE_JIT:
        compiled = numba.njit(function, **options)
    else:
        compiled = _dispatcher(function, targetoptions=options | {"nopython": True})
    if cache and compiled is not function:
        enable_cache(compiled)
    return cast(Function, compiled)


def jit_in_place(function: Function) -> Function:
    """`jit` for code that makes no array. It skips reference counts, which rival small loops."""
    return jit(function, allocates=False)
