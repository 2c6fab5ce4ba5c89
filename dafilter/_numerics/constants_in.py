"""The outer values that a function uses, which Numba freezes when it compiles it."""

import inspect
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_COMPILED_WITH: weakref.WeakKeyDictionary[Any, object] = weakref.WeakKeyDictionary()


class Constants:
    """Of a function and of its helpers, in their globals, closures and imported modules.

    Attributes:
        words: every name and text that their code mentions.
    """

    def __init__(self, function: Any) -> None:
        self.words: set[str] = set()
        self._getters: list[Callable[[], Any]] = []
        self._helpers: list[Any] = []  # those that Numba compiles on their own, innermost first
        self._follow(getattr(function, "py_func", function), set())

    def now(self) -> tuple[object, ...]:
        return tuple([_comparable(get()) for get in self._getters])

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
        if _is_library(function.__module__):
            return
        self._watch_in(function.__globals__, names, seen, set())
        for cell in function.__closure__ or ():
            self._watch(lambda cell=cell: cell.cell_contents, names, seen, set())  # type: ignore[misc]

    def _watch_in(
        self, space: dict[str, Any], names: list[str], seen: set[int], modules: set[str]
    ) -> None:
        for name in (name for name in names if name in space):
            self._watch(lambda name=name: space.get(name), names, seen, modules)  # type: ignore[misc]

    def _watch(
        self, get: Callable[[], Any], names: list[str], seen: set[int], modules: set[str]
    ) -> None:
        if not isinstance(value := get(), types.ModuleType):
            self._getters.append(get)
            self._follow(inner := getattr(value, "py_func", value), seen)
            if hasattr(value, "recompile") and not _is_library(inner.__module__):
                self._helpers.append(value)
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
