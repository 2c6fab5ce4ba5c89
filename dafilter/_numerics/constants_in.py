"""The outer values that a function uses, which Numba freezes when it compiles it."""

import hashlib
import inspect
import sys
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

from dafilter._numerics.compile_cache import guard_cache
from dafilter._numerics.quick_compiler import IS_TESTED

_COMPILED_WITH: weakref.WeakKeyDictionary[Any, object] = weakref.WeakKeyDictionary()


class Constants:
    """Of a function and of its helpers, in their globals, closures and imported modules.

    Attributes:
        words: every name and text that their code mentions.
    """

    def __init__(self, function: Any) -> None:
        self.words: set[str] = set()
        self._getters: list[Callable[[], Any]] = []
        self._names: list[str] = []  # of what is watched, and of modules
        self._helpers: list[Any] = []  # those that Numba compiles on their own, innermost first
        self._function = getattr(function, "py_func", function)
        self._follow(self._function, set())

    def now(self) -> tuple[object, ...]:
        return tuple([_comparable(get()) for get in self._getters])

    def digest(self, *more: object) -> str | None:
        """Of the code and all that it uses, the same in any process. None if that is not known."""
        parts = [_code_of(self._function), *(_lasting(get()) for get in self._getters)]
        if None in parts or not (IS_TESTED or _is_library(self._function.__module__)):
            return None
        # Numba imports these modules when it loads the code, so each gets a copy of its own.
        homes = [own.__module__ for own in (self._function, *self._helpers)]
        if not all(home in sys.modules for home in homes):
            return None
        versions = np.__version__, numba.config.BOUNDSCHECK, homes
        return hashlib.sha256(repr((parts, self._names, more, versions)).encode()).hexdigest()[:24]

    def refresh_helpers(self) -> None:
        """Numba would go on using the values that it first saw in them."""
        for helper in self._helpers:
            now = Constants(helper).now()
            if helper.signatures and now and _COMPILED_WITH.get(helper) != now:
                helper.recompile()
            _COMPILED_WITH[helper] = now

    def _follow(self, function: Any, seen: set[int]) -> None:
        if not inspect.isfunction(function) or id(function) in seen:
            return
        seen.add(id(function))
        codes = list(_codes(function.__code__))
        names = list(dict.fromkeys(name for code in codes for name in code.co_names))
        self.words.update(
            names, (c for code in codes for c in code.co_consts if isinstance(c, str))
        )
        if _is_library(function.__module__) and function is not self._function:
            return
        self._watch_in(function.__globals__, names, seen, set())
        for cell in function.__closure__ or ():
            self._watch(lambda cell=cell: cell.cell_contents, names, seen, set())  # type: ignore[misc]

    def _watch_in(
        self, space: dict[str, Any], names: list[str], seen: set[int], modules: set[str]
    ) -> None:
        for name in (name for name in names if name in space):
            self._names.append(name)
            self._watch(lambda name=name: space.get(name), names, seen, modules)  # type: ignore[misc]

    def _watch(
        self, get: Callable[[], Any], names: list[str], seen: set[int], modules: set[str]
    ) -> None:
        if isinstance(value := get(), types.ModuleType):
            self._names.append(value.__name__)
        if not isinstance(value, types.ModuleType):
            self._getters.append(get)
            self._follow(inner := getattr(value, "py_func", value), seen)
            if hasattr(value, "recompile") and not _is_library(inner.__module__):
                self._helpers.append(value)
                guard_cache(value)  # the user may have asked for one with cache=True
        elif not _is_library(value.__name__) and value.__name__ not in modules:
            self._watch_in(vars(value), names, seen, modules | {value.__name__})


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in ("dafilter", "math", "numba", "numpy", "scipy")


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _codes(inner)


def _comparable(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if isinstance(value, tuple):
        return tuple(map(_comparable, value))
    # Numba takes no list or dict, so a function that uses one runs in Python, which freezes nothing.
    return None if isinstance(value, list | dict | set) else repr(value)


def _code_of(function: Any) -> object:
    if not inspect.isfunction(function) or (defaults := _lasting(function.__defaults__)) is None:
        return None
    keys = "co_code", "co_names", "co_varnames", "co_freevars", "co_argcount"
    codes = list(_codes(function.__code__))
    literals = [[c for c in code.co_consts if not isinstance(c, types.CodeType)] for code in codes]
    return defaults, literals, [getattr(code, key) for code in codes for key in keys]


def _lasting(value: Any) -> object:
    """What tells it from any other value, in any process; or None."""
    if type(value) in (int, float, complex, bool, str, type(None)):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):  # Numba cannot store a large or a strided one
        is_plain = value.nbytes < 10**6 and value.flags.c_contiguous and value.dtype.kind != "O"
        return (repr(value.dtype), value.shape, value.tobytes()) if is_plain else None
    if isinstance(value, tuple):
        parts = [_lasting(part) for part in value]
        is_simple = None not in parts and not any(map(callable, value))
        return (getattr(value, "_fields", ()), parts) if is_simple else None
    if hasattr(value, "recompile"):
        # Numba's own cache of a helper does not notice a change in what that uses.
        is_safe = not (value.stats.cache_path and Constants(value).now())
        settings = repr(
            (
                value.targetoptions,
                value.locals,
                getattr(value, "_can_compile", 0) or value.signatures,
            )
        )
        code = _code_of(value.py_func)
        return (code, settings) if is_safe and code else None
    home = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
    return (home, value.__name__) if _is_library(home) and hasattr(value, "__name__") else None
