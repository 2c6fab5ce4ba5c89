"""Checksums of what the settings do not show: a user's code, and the forcing so far."""

import dis
import hashlib
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np

from dafilter._core.estimation import inner_model
from dafilter._core.forcing import unnoted
from dafilter._core.model import ForecastModel
from dafilter._core.ode import ODEModel
from dafilter._core.operator import Selection, Stack
from dafilter._numerics.constants_in import Constants
from dafilter._storage.archive import Tree


def fingerprints(model: ForecastModel, operator: object, until: float) -> Tree:
    model, forcing = inner_model(model), hashlib.sha256()
    at_the_end = []
    if model.forcing is not None:
        times, series = model.forcing.times, unnoted(model.forcing.series).values()
        for values in (times, *series):
            forcing.update(values[times < until].tobytes())
        if model.forcing.interpolation == "linear":  # the next value has had its effect too
            at_the_end = [f"{np.interp(until, times, values):.12g} " for values in series]
    texts = {"code": _code_of(model, set()), "operator": _code_of(operator, set())}
    texts |= {"constants": _constants_of(model), "forcing_at_the_end": iter(at_the_end)}
    sums = {key: hashlib.sha256("".join(text).encode()) for key, text in texts.items()}
    return {key: total.hexdigest()[:16] for key, total in (sums | {"forcing": forcing}).items()}


def code_checksum(operator: object) -> str:
    return hashlib.sha256("".join(_code_of(operator, set())).encode()).hexdigest()[:16]


def _constants_of(model: ForecastModel) -> Iterator[str]:
    """The numbers in a user's class, and those that Numba freezes into a tendency."""
    for base in type(model).__mro__:
        if base.__module__.partition(".")[0] != "dafilter":
            numbers = (
                (k, v) for k, v in vars(base).items() if isinstance(v, float) and k[0] != "_"
            )
            yield repr(sorted(numbers))
    if isinstance(model, ODEModel):
        yield from (
            repr(x) for x in Constants(type(model).tendency).now() if "0x" not in str(x)[:200]
        )


def _code_of(part: object, seen: set[CodeType]) -> Iterator[str]:
    """Whatever of it a user wrote."""
    if isinstance(part, Selection):
        yield from _code_of(part.operator, seen)
    if type(part).__module__.startswith("dafilter.") and (
        function := getattr(part, "function", None)
    ):
        yield from _instructions(function, getattr(function, "__module__", ""), seen)
    for operator in part.operators if isinstance(part, Stack) else ():
        yield from _code_of(operator, seen)
    for base in type(part).__mro__:
        if base.__module__.partition(".")[0] not in ("dafilter", "abc", "typing"):
            for method in vars(base).values():
                yield from _instructions(method, base.__module__, seen)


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
