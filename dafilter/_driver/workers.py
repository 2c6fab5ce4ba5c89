"""Other processes to work in: a Dask cluster, or without Dask a pool on this machine."""

import collections
import functools
import importlib.util
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from typing import Any

from dafilter._core.model import forcing_read_by
from dafilter._numerics.computing import computing
from dafilter._support.arguments import as_count
from dafilter._support.errors import InputError, ModelError
from dafilter._support.notices import collecting_notices, notify
from dafilter._support.programs import Workplace, stop_children_with_this_process
from dafilter._support.registry import loaded_plugins

Scheduler = Any  # the address of a Dask scheduler, or a `distributed.Client`
Pool = tuple[Executor, Callable[[], int]]  # and how many workers it has just now

_TASKS_AHEAD = 4  # for each worker
_LOST = (
    "The workers or their scheduler were lost. Start them again, and go on from what was stored."
)
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "DAFILTER_THREADS"), "1")


@contextmanager
def worker_pool(workers: int, scheduler: Scheduler) -> Iterator[Pool | None]:
    """None if everything is to run here."""
    if as_count(workers, "workers") == 1 and scheduler is None:
        yield None
        return
    with ExitStack() as stack:
        if importlib.util.find_spec("distributed"):
            client = _client(workers, scheduler, stack)
            yield client.get_executor(pure=False), lambda: max(1, sum(client.nthreads().values()))
        elif scheduler is None:
            context = multiprocessing.get_context("spawn")
            pool = ProcessPoolExecutor(workers, context, initializer=_start_plain_worker)
            stack.callback(pool.shutdown, cancel_futures=True)
            others = set(multiprocessing.active_children())
            try:
                yield pool, lambda: workers
            except BaseException:  # or the shutdown would wait for the work in hand
                for child in set(multiprocessing.active_children()) - others:
                    child.terminate()
                raise
        else:
            raise InputError("A scheduler needs Dask. Install dafilter with its extra [dask].")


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
        client = stack.enter_context(
            distributed.Client(stack.enter_context(cluster), set_as_default=False)
        )
        client.register_worker_callbacks(_start_worker)  # also for one that replaces a crashed one
        return client
    try:
        return stack.enter_context(distributed.Client(scheduler, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach the scheduler {scheduler}: {error}. Check the address."
        ) from None


def _restore_environment(saved: dict[str, str]) -> None:
    for name in os.environ.keys() - saved.keys():
        del os.environ[name]
    os.environ.update(saved)


def packed(model: object) -> tuple[tuple[str, ...], bytes]:
    """For another process: the folders of the user's plugins, and a pickle."""
    import cloudpickle

    plugins = loaded_plugins()
    for module in plugins:  # a worker cannot import these by name
        cloudpickle.register_pickle_by_value(module)
    folders = tuple(os.path.dirname(module.__file__ or "") for module in plugins)
    try:
        return folders, cloudpickle.dumps(model)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The model cannot be sent to workers: {error}. Open such resources inside its methods."
        ) from error


class ModelPool:
    """Runs `function(model, *arguments)` on workers, each of which unpacks the model once.

    The model may be a calibration's simulator.
    """

    def __init__(self, model: Any, executor: Executor, workers: Callable[[], int]) -> None:
        self.executor, self._workers, self._read = executor, workers, forcing_read_by(model)
        self._packed = packed(model)
        self._said: set[str] = set()

    def workers(self) -> int:
        with losing_workers():
            return self._workers()

    def map(self, function: Callable[..., Any], tasks: list[tuple[Any, ...]]) -> list[Any]:
        results = dict(self.as_they_end(function, dict(enumerate(tasks))))
        return [results[k] for k in range(len(tasks))]

    def as_they_end(
        self, function: Callable[..., Any], tasks: dict[int, Any], crashed: object = None
    ) -> Iterator[tuple[int, Any]]:
        """Each task's key and result. `crashed` stands for that of one which kills its workers."""
        with losing_workers():
            keys = {
                self.executor.submit(_call, self._packed, function, x): k for k, x in tasks.items()
            }
        try:
            for future in as_completed(keys):
                if future.cancelled() or isinstance(future.exception(), BrokenExecutor):
                    raise ModelError(_LOST)
                if crashed is not None and type(future.exception()).__name__ == "KilledWorker":
                    yield keys[future], crashed
                    continue
                result, read, notices = future.result()
                notify(notices, self._said)
                self._read.update(read)
                yield keys[future], result
        finally:
            for future in keys:
                future.cancel()


def in_order(pool: Pool | None, tasks: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    """The result of each task. Only a few are under way at once, so that neither end piles up.

    A task may be run again if its worker dies.
    """
    if pool is None:
        yield from (task() for task in tasks)
        return
    waiting, (executor, workers) = collections.deque[Future[Any]](), pool
    with losing_workers():
        most = _TASKS_AHEAD * workers()
    try:
        for task in tasks:
            sent = packed(task)
            with losing_workers(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                waiting.append(executor.submit(_run, sent))
            if len(waiting) >= most:
                yield _result(waiting.popleft())
        while waiting:
            yield _result(waiting.popleft())
    finally:
        for future in waiting:
            future.cancel()


def _result(future: Future[Any]) -> Any:
    with losing_workers():
        error = future.exception()
    if type(error).__name__ == "KilledWorker":
        raise ModelError("A task killed every worker that took it. Give the workers more memory.")
    if isinstance(error, BrokenExecutor):
        raise ModelError(_LOST)
    return future.result()


def _run(task: tuple[tuple[str, ...], bytes]) -> Any:
    return _unpacked.__wrapped__(*task)()


@contextmanager
def losing_workers() -> Iterator[None]:
    """Around calls that run nothing of a user's, so that any error means a lost pool."""
    try:
        yield
    except Exception as error:
        raise ModelError(_LOST) from error


@functools.lru_cache(maxsize=4)
def _unpacked(folders: tuple[str, ...], model: bytes) -> Any:
    sys.path.extend(folder for folder in folders if folder not in sys.path)
    return pickle.loads(model)  # sent by this run; never read from a file


def _call(packed: tuple[tuple[str, ...], bytes], function: Callable[..., Any], task: Any) -> Any:
    # It computes as the parent does, or the last bits would differ.
    with computing(), collecting_notices() as notices:
        model = _unpacked(*packed)
        result = function(model, *task)
    return result, forcing_read_by(model), notices
