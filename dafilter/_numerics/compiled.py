"""The one place that decides how Numba compiles and caches.

Compiled code must give the same bits whether it was compiled just now or read from the cache, and
whatever was compiled before it. Numba alone does not see to that. It gives each caller a copy of its
callees, optimises the copy again, which may reorder a sum, and then lets the linker choose between
the copy and any function of the same name that the process has loaded.

So no call is left to the linker. The quick compiler makes the copies private, and with Numba's own
compiler every call is inlined. The two keep the same promises, and differ in the time of a first run.
"""

import os
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from dafilter._numerics import quick_compiler
from dafilter._numerics.compile_cache import enable_cache
from dafilter._numerics.numba_internals import supported, warn_of_change
from dafilter._support.errors import InputError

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
_WITHOUT_REFERENCE_COUNTS = supported(_nrt=False)


def _chosen_dispatcher() -> Callable[..., Any] | None:
    """The quick compiler's dispatcher class, or None for Numba's own compiler."""
    choice = os.environ.get("DAFILTER_COMPILER") or "quick"
    if choice not in ("quick", "numba"):
        raise InputError(f"DAFILTER_COMPILER is {choice!r}. Set it to 'quick' or 'numba'.")
    if choice == "numba" or numba.config.DISABLE_JIT:
        return None
    try:
        return quick_compiler.working_dispatcher_class(OPTIONS)
    except Exception as error:  # a private interface may fail in any way
        warn_of_change(
            f"its compiler ({type(error).__name__}: {str(error)[:80]})",
            "Numba's own pipeline is used, so a first run takes longer. "
            "Set DAFILTER_COMPILER=numba to choose it without this warning.",
        )
        return None


_dispatcher = _chosen_dispatcher()


def is_quick() -> bool:
    """Whether the quick compiler is in use, and not Numba's own."""
    return _dispatcher is not None


def jit(function: Function, *, cache: bool = True, allocates: bool = True) -> Function:
    """Compile at the first call, and keep the result on disk wherever that is possible."""
    if numba.config.DISABLE_JIT:
        return function
    options = dict(OPTIONS)
    if not allocates:
        options |= _WITHOUT_REFERENCE_COUNTS
    if _dispatcher is not None:
        compiled = _dispatcher(function, targetoptions=options | {"nopython": True})
    else:
        # The name is also that of the cache's files, which the two compilers must not share.
        compiled = numba.njit(renamed(function, "inlined"), forceinline=True, **options)
    if cache:
        enable_cache(compiled)
    return cast(Function, compiled)


def jit_in_place(function: Function) -> Function:
    """`jit` for code that makes no array. It skips reference counts, which rival small loops."""
    return jit(function, allocates=False)


def renamed(
    function: Any,
    suffix: str,
    namespace: dict[str, Any] | None = None,
    closure: tuple[types.CellType, ...] | None = None,
) -> Any:
    """A copy of a function whose machine code has another name. It may get other outer values."""
    copy = types.FunctionType(
        function.__code__,
        function.__globals__ if namespace is None else namespace,
        function.__name__,
        function.__defaults__,
        closure or function.__closure__,
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    copy.__module__ = function.__module__
    copy.__qualname__ = f"{function.__qualname__}_{suffix}"
    return copy
