"""Answer a misspelt argument of any public function or class with the one that was meant."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable
from typing import Any

from dafilter._support.errors import InputError, unknown
from dafilter._support.settings import constructor_arguments

_UNEXPECTED = re.compile(r"unexpected keyword argument '(\w+)'")


class _UnknownArgument(InputError, TypeError):
    """Python's own is a TypeError, which a program may catch."""


def suggest_arguments(namespace: dict[str, Any], names: Iterable[str], home: str = "") -> None:
    """For the public `names` in a package's `namespace`. `home` is where users import them from."""
    for name in names:
        if inspect.isclass(public := namespace[name]):
            for base in (own for own in public.__mro__ if own.__module__.startswith("dafilter.")):
                if (own := vars(base).get("__init__")) and not hasattr(own, "__wrapped__"):
                    base.__init__ = _suggesting(own)  # type: ignore[misc]
        else:
            namespace[name] = _suggesting(public)
            namespace[name].__module__ = home or namespace["__name__"]  # where pickle will look


def _suggesting(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except TypeError as error:
            is_deeper = error.__traceback__ and error.__traceback__.tb_next
            if is_deeper or not (found := _UNEXPECTED.search(str(error))):
                raise
        if (name := function.__name__) == "__init__":
            name, known = type(arguments[0]).__name__, [*constructor_arguments(type(arguments[0]))]
        else:
            known = [*inspect.signature(function).parameters]
        known = [key for key in known if not key.startswith("_")]
        raise _UnknownArgument(str(unknown(f"argument of {name}:", found[1], known)))

    return call
