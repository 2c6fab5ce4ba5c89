"""The one loop that hands tasks to an executor and collects what comes back."""

import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from typing import Any

from dafilter._support.errors import ModelError

Task = Callable[[], Any]

_LOST = (
    "The workers or their scheduler were lost. Start them again, and go on from what was stored."
)


class WorkerDied:
    """Takes the place of a task's result. The task need not have been what killed the worker."""


def as_they_end(
    submit: Callable[[Task], Future[Any]], tasks: Iterable[Task], ahead: int | None = None
) -> Iterator[tuple[int, Any]]:
    """The number of each task, counted from 0, with its result or `WorkerDied()`.

    With `ahead`, a task waits until those that many places before it have ended, so that a caller
    who wants the results in order need hold only a few.
    """
    under_way: dict[Future[Any], int] = {}  # the oldest comes first
    ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def next_to_end() -> tuple[int, Any]:
        future = ended.get()
        return under_way.pop(future), _result_of(future)

    try:
        for number, task in enumerate(tasks):
            with losing_workers():
                future = submit(task)
            under_way[future] = number
            future.add_done_callback(ended.put)
            while ahead and under_way and number + 1 - next(iter(under_way.values())) >= ahead:
                yield next_to_end()
        while under_way:
            yield next_to_end()
    finally:
        for future in under_way:
            future.cancel()


def _result_of(future: Future[Any]) -> Any:
    if future.cancelled():
        raise ModelError(_LOST)
    error = future.exception()
    # Dask's error is known by its name, since Dask need not be installed.
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
        return WorkerDied()
    return future.result()


@contextmanager
def losing_workers() -> Iterator[None]:
    """Around calls that run nothing of a user's, so that any error means a lost pool."""
    try:
        yield
    except Exception as error:
        raise ModelError(_LOST) from error
