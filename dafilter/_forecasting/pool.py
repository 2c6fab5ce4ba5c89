"""Call a function of one model on workers."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

from dafilter._core.model import ForecastModel, forcing_read_by
from dafilter._numerics.computing import computing
from dafilter._support.errors import ModelError
from dafilter._support.notices import collecting_notices, notify
from dafilter._support.packing import Packed, pack, unpack
from dafilter._support.submitting import WorkerDied, as_they_end, losing_workers

Arguments = tuple[Any, ...]

_unpack_once = functools.lru_cache(maxsize=4)(unpack)


class Reply(NamedTuple):
    """A call's result, with the traces that it would have left had it run in this process."""

    result: Any
    forcing_read: set[str]
    notices: list[str]

    def received(self, model: object, said: set[str]) -> Any:
        """Leave those traces here, and return the result. `said` holds the notices given so far."""
        _forcing_read(model).update(self.forcing_read)
        notify(self.notices, said)
        return self.result


def reply_to(model: object, function: Callable[..., Any], arguments: Arguments) -> Reply:
    """`function(model, *arguments)`, as another process makes the call."""
    # It computes as the parent does, or the last bits would differ.
    with computing(), collecting_notices() as notices:
        result = function(model, *arguments)
    return Reply(result, _forcing_read(model), notices)


def _forcing_read(model: object) -> set[str]:
    return forcing_read_by(model) if isinstance(model, ForecastModel) else set()


class ModelPool:
    """Workers that each unpack one model, or one simulator, once."""

    def __init__(self, model: object, executor: Executor, workers: Callable[[], int]) -> None:
        self._model = model
        self._packed = pack(model)
        self._executor = executor
        self._count_workers = workers
        self._said: set[str] = set()

    def workers(self) -> int:
        with losing_workers():
            return self._count_workers()

    def as_they_end(
        self, function: Callable[..., Any], tasks: Sequence[Arguments]
    ) -> Iterator[tuple[int, Any]]:
        """The number of each task, with `function(model, *task)` or `WorkerDied()`."""
        calls = (functools.partial(_on_worker, self._packed, function, task) for task in tasks)
        for number, reply in as_they_end(self._executor.submit, calls):
            if isinstance(reply, WorkerDied):
                yield number, reply
            else:
                yield number, reply.received(self._model, self._said)

    def map(self, function: Callable[..., Any], tasks: Sequence[Arguments]) -> list[Any]:
        """`function(model, *task)` for each task, none of which may fail."""
        results = dict(self.as_they_end(function, tasks))
        if any(isinstance(result, WorkerDied) for result in results.values()):
            raise ModelError(
                "A worker died during the forecast. Give the workers more memory, or write the "
                "model as a MemberModel, whose members fail one by one."
            )
        return [results[number] for number in range(len(tasks))]


def _on_worker(packed: Packed, function: Callable[..., Any], arguments: Arguments) -> Reply:
    with computing():  # unpacking may run a user's code
        model = _unpack_once(packed)
    return reply_to(model, function, arguments)
