"""Other processes to work in: a Dask cluster, or without Dask a pool on this machine."""

import functools
import importlib.util
import logging
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from dafilter._support.arguments import as_count
from dafilter._support.errors import InputError, ModelError
from dafilter._support.packing import Packed, pack, unpack
from dafilter._support.programs import Workplace, stop_children_with_this_process
from dafilter._support.submitting import WorkerDied, as_they_end, losing_workers

Scheduler = Any  # the address of a Dask scheduler, or a `distributed.Client`
Pool = tuple[Executor, Callable[[], int]]  # and how many workers it has just now

_TASKS_AHEAD = 4  # for each worker
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "DAFILTER_THREADS"), "1")


@contextmanager
def worker_pool(workers: int, scheduler: Scheduler) -> Iterator[Pool | None]:
    """None if everything is to run here."""
    if as_count(workers, "workers") == 1 and scheduler is None:
        yield None
    elif importlib.util.find_spec("distributed"):
        with ExitStack() as stack:
            client = _client(workers, scheduler, stack)
            yield client.get_executor(pure=False), lambda: max(1, sum(client.nthreads().values()))
    elif scheduler is None:
        with _plain_processes(workers) as executor:
            yield executor, lambda: workers
    else:
        raise InputError("A scheduler needs Dask. Install dafilter with its extra [dask].")


def in_order(pool: Pool | None, tasks: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    """The result of each task. Only a few are under way at once, so that neither end piles up.

    A task may be run again if its worker dies.
    """
    if pool is None:
        yield from (task() for task in tasks)
        return
    executor, count_workers = pool
    with losing_workers():
        ahead = _TASKS_AHEAD * count_workers()

    def submit(call: Callable[[], Any]) -> Future[Any]:
        with warnings.catch_warnings():  # a task may well carry data
            warnings.filterwarnings("ignore", "Sending large graph")
            return executor.submit(call)

    calls = (functools.partial(_unpack_and_call, pack(task)) for task in tasks)
    early_results: dict[int, Any] = {}
    due = 0
    for number, result in as_they_end(submit, calls, ahead):
        if isinstance(result, WorkerDied):
            raise ModelError(
                "A task was lost with the workers that took it. Give the workers more memory."
            )
        early_results[number] = result
        while due in early_results:
            yield early_results.pop(due)
            due += 1


def _unpack_and_call(task: Packed) -> Any:
    return unpack(task)()


class _PlainProcesses(Executor):
    """Python's own pool, which breaks when a worker dies. Another then takes its place."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._pool = self._new_pool()

    def _new_pool(self) -> ProcessPoolExecutor:
        context = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(self._workers, context, initializer=_start_plain_worker)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        try:
            return self._pool.submit(function, *args, **kwargs)
        except BrokenExecutor:
            self._pool.shutdown()
            self._pool = self._new_pool()
            self._pool.submit(
                os.getpid
            ).result()  # if no worker can even start, no task is to blame
            return self._pool.submit(function, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._pool.shutdown(wait, cancel_futures=cancel_futures)


@contextmanager
def _plain_processes(workers: int) -> Iterator[Executor]:
    executor = _PlainProcesses(workers)
    older_children = set(multiprocessing.active_children())
    try:
        yield executor
    except BaseException:  # or the shutdown would wait for the work in hand
        for child in set(multiprocessing.active_children()) - older_children:
            child.terminate()
        raise
    finally:
        executor.shutdown(cancel_futures=True)


def _start_plain_worker() -> None:
    os.environ["DAFILTER_THREADS"] = "1"
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    _start_worker()


def _end_with_the_parent() -> None:
    """Dask's workers see to this themselves. A plain one would wait for work for ever."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _start_worker() -> None:
    # A terminal sends Ctrl-C to the workers too, and each would print its tracebacks.
    signal.signal(signal.SIGINT, lambda *_: None)
    stop_children_with_this_process()


def _client(workers: int, scheduler: Scheduler, stack: ExitStack) -> Any:
    import distributed

    if isinstance(scheduler, distributed.Client):
        return scheduler
    if scheduler is None:
        return _local_client(workers, stack)
    try:
        return stack.enter_context(distributed.Client(scheduler, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach the scheduler {scheduler}: {error}. Check the address."
        ) from None


def _local_client(workers: int, stack: ExitStack) -> Any:
    import distributed

    stack.callback(_restore_environment, dict(os.environ))  # Dask changes this process's too
    scratch = stack.enter_context(Workplace("dafilter-workers-"))
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # it serves HTTP in any case
        memory_limit=None,
        local_directory=str(scratch.path),
        silence_logs=logging.CRITICAL,
        env=_ONE_THREAD,
    )
    stack.enter_context(cluster)
    client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
    client.register_worker_callbacks(_start_worker)  # also for one that replaces a crashed one
    return client


def _restore_environment(saved: dict[str, str]) -> None:
    for name in os.environ.keys() - saved.keys():
        del os.environ[name]
    os.environ.update(saved)
