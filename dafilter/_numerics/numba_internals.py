"""What dafilter relies on in Numba beyond its user manual, apart from `intrinsics`.

Each has a fallback that costs only speed or a notice, except `is_returning_from_numba`. No fallback
is taken in silence. tests/numerics/test_internals.py says which interface a new release has changed.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numba


@functools.cache
def warn_of_change(interface: str, consequence: str) -> None:
    """Say once that a fallback is taken. It is no `DafilterWarning`, as the input is not at fault."""
    warnings.warn(
        f"Numba {numba.__version__} has changed {interface}, on which dafilter relies. {consequence} "
        "A newer dafilter or an older Numba avoids this.",
        RuntimeWarning,
        stacklevel=2,
    )


def supported(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options of `njit` that this Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions

        names = dir(CPUTargetOptions)
    except ImportError:
        names = []
    for name in options:
        if name not in names:
            warn_of_change(f"the option {name}", "It is left out, which costs some speed.")
    return {name: value for name, value in options.items() if name in names}


def is_returning_from_numba(frame: FrameType | None) -> bool:
    """Numba calls Python to find a result's class and to build a named tuple.

    It does not check those calls for errors, so an exception raised in them crashes the process.
    """
    while frame is not None:
        if str(frame.f_globals.get("__name__")).startswith(("numba.core.serialize", "namedtuple_")):
            return True
        frame = frame.f_back
    return False


@contextmanager
def on_compiling(notify: Callable[[str], None]) -> Iterator[None]:
    """Call `notify` with the module of each function that is compiled, and not found in the cache."""
    try:
        from numba.core.event import Listener, install_listener
    except ImportError:
        warn_of_change("its events", "A first run does not say that it is compiling.")
        yield
        return

    class Notifier(Listener):  # type: ignore[misc]
        def on_start(self, event: Any) -> None:
            function = getattr(event.data.get("dispatcher"), "py_func", None)
            notify(getattr(function, "__module__", ""))

        def on_end(self, event: Any) -> None:
            pass

    with install_listener("numba:compile", Notifier()):
        yield
