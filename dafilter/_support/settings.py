"""What an object was built with, for the record in the output and for comparing runs."""

import datetime
import functools
import hashlib
import inspect
from collections.abc import Mapping
from os import PathLike, fspath
from typing import Any, Self

import numpy as np

from dafilter._support.distributions import Marginal

_LARGEST_LISTED_ARRAY = 400
_signature_of = functools.lru_cache(maxsize=256)(inspect.signature)  # each run describes its parts


class Configured:
    """Remembers its constructor's arguments, so that a plugin's author need not list them."""

    _given: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().__new__(cls)
        instance._given = (args, kwargs)
        return instance

    def __repr__(self) -> str:
        listed = ", ".join(f"{key}={value!r}" for key, value in settings_of(self).items())
        return f"{type(self).__name__}({listed})"


def constructor_arguments(cls: type) -> dict[str, inspect.Parameter]:
    """The named arguments of a class, with those that its `**keywords` pass up to its bases."""
    found: dict[str, inspect.Parameter] = {}
    for base in cls.__mro__[:-1]:
        if "__init__" not in vars(base):
            continue
        _, *arguments = _signature_of(vars(base)["__init__"]).parameters.values()
        for argument in arguments:
            if argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
                required = argument.default is argument.empty
                if not (required and cls.__init__ is not vars(base)["__init__"]):  # type: ignore[misc]
                    found.setdefault(argument.name, argument)
        if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
            break
    return found


def settings_of(instance: Configured) -> dict[str, Any]:
    """Constructor arguments by name; an attribute of the same name has the last word."""
    arguments = constructor_arguments(type(instance))
    positional, named = instance._given
    settings = {name: a.default for name, a in arguments.items() if a.default is not a.empty}
    settings |= dict(zip(arguments, positional, strict=False)) | named
    parameters = getattr(instance, "parameters", None)
    current = vars(instance) | (dict(parameters) if isinstance(parameters, Mapping) else {})
    names = [*settings, *(parameters if isinstance(parameters, Mapping) else ())]
    return {name: current.get(name, settings.get(name)) for name in names}


def keywords_given(instance: Configured) -> Mapping[str, Any]:
    """The constructor's keyword arguments as they were passed, whatever became of them."""
    return instance._given[1]


def describe(value: object) -> Any:
    """`value` as plain data for JSON. Large arrays shrink to a checksum."""
    if isinstance(value, np.generic):
        return describe(value.item())
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Configured):
        return {"class": type(value).__name__, **describe(settings_of(value))}
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        if value.size <= _LARGEST_LISTED_ARRAY or value.dtype.hasobject:
            return describe(value.tolist())
        return f"array{value.shape} sha256 {hashlib.sha256(value.tobytes()).hexdigest()[:16]}"
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen distribution of SciPy's
        return [value.dist.name, describe(value.args), describe(value.kwds)]  # type: ignore[attr-defined]
    if isinstance(value, Marginal):
        return value.described()
    if isinstance(value, PathLike):
        return fspath(value)
    return getattr(value, "__name__", type(value).__name__)
