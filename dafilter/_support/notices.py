"""Warnings that reach the user even when they arise in a worker or in another process."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterable, Iterator

from dafilter._support.errors import DafilterWarning

_COLLECTED: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "notices", default=None
)


def notify(messages: Iterable[str], said: set[str]) -> None:
    """Warn of each message that is not yet in `said`, and add it there."""
    for message in messages:
        if message in said:
            continue
        said.add(message)
        collected = _COLLECTED.get()
        if collected is None:
            warnings.warn(message, DafilterWarning, stacklevel=2)
        else:
            collected.append(message)


@contextlib.contextmanager
def collecting_notices() -> Iterator[list[str]]:
    """Gather this thread's messages, so that they can be sent home with its result."""
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)
