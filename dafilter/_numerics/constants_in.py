"""The outer values that a function uses, which Numba freezes when it compiles it."""

import functools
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

# For each of a user's compiled helpers, the constants that it was last compiled with.
_COMPILED_WITH: weakref.WeakKeyDictionary[Any, object] = weakref.WeakKeyDictionary()


class Constants:
    """The constants of a function and of its helpers: in globals, closures and imported modules.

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
        """Their present values, in a form that can be compared and hashed."""
        return tuple([_comparable(get()) for get in self._getters])

    def digest(self, *more: object) -> str | None:
        """A hash of the code and all that it uses, alike in any process. None if none can be made."""
        parts = [_code_of(self._function), *(_identity_of(get()) for get in self._getters)]
        if None in parts:
            return None
        # Numba imports these modules when it loads the code, so each gets a copy of its own.
        modules = [function.__module__ for function in (self._function, *self._helpers)]
        if not all(module in sys.modules for module in modules):
            return None
        versions = np.__version__, numba.config.BOUNDSCHECK, modules
        return hashlib.sha256(repr((parts, self._names, more, versions)).encode()).hexdigest()[:24]

    def refresh_helpers(self) -> None:
        """Compile again those whose constants have changed, or Numba would keep the first values."""
        for helper in self._helpers:
            now = Constants(helper).now()
            if helper.signatures and now and _COMPILED_WITH.get(helper) != now:
                helper.recompile()
            _COMPILED_WITH[helper] = now

    def _follow(self, function: Any, seen: set[int]) -> None:
        if not inspect.isfunction(function) or id(function) in seen:
            return
        seen.add(id(function))
        names = names_in(function)
        self.words.update(names)
        for code in _codes(function.__code__):
            self.words.update(text for text in code.co_consts if isinstance(text, str))
        if is_library(function.__module__) and function is not self._function:
            return
        self._watch_in(function.__globals__, names, seen, set())
        for cell in function.__closure__ or ():
            self._watch(functools.partial(getattr, cell, "cell_contents"), names, seen, set())

    def _watch_in(
        self, namespace: dict[str, Any], names: list[str], seen: set[int], modules: set[str]
    ) -> None:
        for name in names:
            if name in namespace:
                self._names.append(name)
                self._watch(functools.partial(namespace.get, name), names, seen, modules)

    def _watch(
        self, get: Callable[[], Any], names: list[str], seen: set[int], modules: set[str]
    ) -> None:
        value = get()
        if isinstance(value, types.ModuleType):
            self._names.append(value.__name__)
            if not is_library(value.__name__) and value.__name__ not in modules:
                self._watch_in(vars(value), names, seen, modules | {value.__name__})
            return
        self._getters.append(get)
        self._follow(getattr(value, "py_func", value), seen)
        if is_users_helper(value):
            self._helpers.append(value)
            guard_cache(value)  # the user may have asked for one with cache=True


def is_library(module: str | None) -> bool:
    """Whether the module changes only with a release."""
    return (module or "").partition(".")[0] in ("dafilter", "math", "numba", "numpy", "scipy")


def is_users_helper(value: Any) -> bool:
    """Whether it is a function that a user has given to `numba.njit`."""
    return hasattr(value, "recompile") and not is_library(value.py_func.__module__)


def names_in(function: Any) -> list[str]:
    """The names of all globals and attributes that it mentions, each once."""
    codes = _codes(function.__code__)
    return list(dict.fromkeys(name for code in codes for name in code.co_names))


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
    if isinstance(value, list | dict | set):
        return None
    return repr(value)


def _code_of(function: Any) -> object:
    if not inspect.isfunction(function):
        return None
    defaults = _identity_of(function.__defaults__)
    if defaults is None:
        return None
    keys = "co_code", "co_names", "co_varnames", "co_freevars", "co_argcount"
    codes = list(_codes(function.__code__))
    literals = [[c for c in code.co_consts if not isinstance(c, types.CodeType)] for code in codes]
    return defaults, literals, [getattr(code, key) for code in codes for key in keys]


def _identity_of(value: Any) -> object:
    """What tells it from any other value, in any process; or None."""
    if type(value) in (int, float, complex, bool, str, type(None)):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):
        if value.nbytes >= 10**6 or not value.flags.c_contiguous or value.dtype.kind == "O":
            return None  # Numba cannot store it
        return repr(value.dtype), value.shape, value.tobytes()
    if isinstance(value, tuple):
        parts = [_identity_of(part) for part in value]
        if None in parts or any(map(callable, value)):
            return None
        return getattr(value, "_fields", ()), parts
    if hasattr(value, "recompile"):
        return _identity_of_helper(value)
    module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
    if is_library(module) and hasattr(value, "__name__"):
        return module, value.__name__
    return None


def _identity_of_helper(helper: Any) -> object:
    if helper.stats.cache_path and Constants(helper).now():
        return None  # Numba's own cache of it does not notice a change in what it uses
    code = _code_of(helper.py_func)
    if code is None:
        return None
    signatures = getattr(helper, "_can_compile", False) or helper.signatures
    # A set of flags is shown in another order by each process.
    options = dict(helper.targetoptions)
    if isinstance(options.get("fastmath"), set):
        options["fastmath"] = sorted(options["fastmath"])
    return code, repr((options, helper.locals, signatures))
