"""Checksums of what a model's settings do not show: its code, and its forcing so far."""

import dis
import hashlib
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

from dafilter._core.estimation import Estimating
from dafilter._core.model import ForecastModel
from dafilter._storage.archive import Tree


def fingerprints(model: ForecastModel, until: float) -> Tree:
    model = model.model if isinstance(model, Estimating) else model
    code, forcing = hashlib.sha256(), hashlib.sha256()
    seen: set[CodeType] = set()
    for base in type(model).__mro__:
        if base.__module__.partition(".")[0] not in ("dafilter", "abc", "typing"):
            for method in vars(base).values():
                code.update("".join(_instructions(method, base.__module__, seen)).encode())
    if model.forcing is not None:
        for values in (model.forcing.times, *model.forcing.series.values()):
            forcing.update(values[model.forcing.times < until].tobytes())
    return {"code": code.hexdigest()[:16], "forcing": forcing.hexdigest()[:16]}


def _instructions(function: Any, module: str, seen: set[CodeType]) -> Iterator[str]:
    """What a function does, with the constants and helpers that it uses from its own module."""
    function = function.__func__ if isinstance(function, staticmethod | classmethod) else function
    function = getattr(function, "py_func", function)  # behind Numba's dispatcher
    if not inspect.isfunction(function) or function.__module__ != module:
        return
    bodies = [function.__code__]
    while bodies:
        if (body := bodies.pop()) in seen:
            continue
        seen.add(body)
        for step in dis.get_instructions(body):
            yield step.opname
            if isinstance(step.argval, CodeType):
                bodies.append(step.argval)
            elif isinstance(step.argval, str | int | float | tuple):
                yield repr(step.argval)
            if step.opname == "LOAD_GLOBAL":
                value = function.__globals__.get(step.argval)
                if step.argval.isupper() and isinstance(value, int | float):
                    yield repr(value)
                yield from _instructions(value, module, seen)
