"""Parse a file once, where it is read many times with another `select` each time."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from dafilter.observations._readers.options import Options

Parsed = TypeVar("Parsed")
Kept = list[tuple[Any, Options, Any]]  # a file's content, how it was read, and its table
_MOST_FILES = 8

_kept: ContextVar[Kept | None] = ContextVar("kept", default=None)


@contextmanager
def parsing_once(kept: Kept | None = None) -> Iterator[None]:
    """`kept` lets the tables outlast this block. Inside another such block, it keeps that one's."""
    choices: tuple[Kept | None, ...] = (kept, _kept.get(), [])
    token = _kept.set(next(choice for choice in choices if choice is not None))
    try:
        yield
    finally:
        _kept.reset(token)


def parsed(parse: Callable[[Any, Options], Parsed], content: Any, options: Options) -> Parsed:
    kept = _kept.get()
    if kept is None:
        return parse(content, options)
    settings = dataclasses.replace(options, select=None)
    for earlier_content, earlier_settings, table in kept:
        if earlier_content == content and earlier_settings == settings:
            return table  # type: ignore[no-any-return]
    table = parse(content, options)
    kept[:] = [*kept, (content, settings, table)][-_MOST_FILES:]
    return table
