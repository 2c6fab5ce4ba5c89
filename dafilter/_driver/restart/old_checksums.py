"""Checkpoints of the first two releases have no description, but these checksums of a user's code.

They must be computed just as they were then.
"""

import dis
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any

from dafilter._core.model import ForecastModel
from dafilter._core.operator import Selection, Stack
from dafilter._forecasting.ode import ODEModel
from dafilter._numerics.constants_in import Constants
from dafilter._state.wrapper import inner_model
from dafilter._storage.archive import Tree


def code_changes(stored: Tree, parts: Mapping[str, Any]) -> list[str]:
    def differs(key: str, texts: Iterator[str]) -> bool:
        checksum = hashlib.sha256("".join(texts).encode()).hexdigest()[:16]
        return bool(stored.get(key, checksum) != checksum)

    subjects = []
    if "model" in parts:
        model = inner_model(parts["model"])
        if differs("code", _code_of(model, set())):
            subjects.append("The model's code")
        elif differs("constants", _constants_of(model)):
            subjects.append("A constant of the model")
    role = "operator" if "operator" in parts else "simulator"
    if differs("operator", _code_of(parts[role], set())):
        subjects.append(f"The {role}'s code")
    return [f"{subject} has changed since the checkpoint" for subject in subjects]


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
    is_bundled = type(part).__module__.startswith("dafilter.")
    function = getattr(part, "function", None) if is_bundled else None
    if function:  # a user's, which a bundled operator wraps
        yield from _instructions(function, getattr(function, "__module__", ""), seen)
    if isinstance(part, Stack):
        for operator in part.operators:
            yield from _code_of(operator, seen)
    for base in type(part).__mro__:
        if base.__module__.partition(".")[0] not in ("dafilter", "abc", "typing"):
            for method in vars(base).values():
                yield from _instructions(method, base.__module__, seen)


def _instructions(function: Any, module: str, seen: set[CodeType]) -> Iterator[str]:
    """What a function does, with the constants and helpers that it uses from its own module."""
    if isinstance(function, staticmethod | classmethod):
        function = function.__func__
    function = getattr(function, "py_func", function)  # behind Numba's dispatcher
    if not inspect.isfunction(function) or function.__module__ != module:
        return
    bodies = [function.__code__]
    while bodies:
        body = bodies.pop()
        if body in seen:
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
