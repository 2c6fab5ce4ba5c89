"""What dafilter relies on in Numba beyond its user manual, apart from `intrinsics`.

Each has a fallback that costs only speed or a notice, except `is_returning_from_numba`.
tests/numerics/test_internals.py fails if a release of Numba makes one stop working.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


def supported(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options of `njit` that this Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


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
