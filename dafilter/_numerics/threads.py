"""Keep BLAS on one thread while a filter runs.

Threads cost more than they give on ensemble-sized matrices, they fight with other workers, and
their number changes the last bits of a result.
"""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import LibController, ThreadpoolController

import dafilter._numerics.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found)

Result = TypeVar("Result")

_WORTH_A_THREAD = 1e-3  # seconds of work
_SHARES = 8  # for each thread, since some take longer than others
_MOST_TASKS = 8  # at once
_local = threading.local()
_lock = threading.Lock()
_users = 0
_previous: list[int] = []


@functools.cache
def _libraries() -> list[LibController]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """The limit is process-wide, so it is lifted only when the last run leaves."""
    global _users, _previous
    # A local Dask cluster sets this to 1 after BLAS has read it, so only more is the user's choice.
    if os.environ.get("OPENBLAS_NUM_THREADS", "1") != "1":
        yield
        return
    with _lock:
        if _users == 0:
            _previous = [library.get_num_threads() for library in _libraries()]
            for library in _libraries():
                library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                for library, count in zip(_libraries(), _previous, strict=True):
                    library.set_num_threads(count)


def cores() -> int:
    """How many threads a local analysis may use."""
    chosen = os.environ.get("DAFILTER_THREADS") or os.environ.get("OMP_NUM_THREADS", "")
    if chosen.isdecimal() and int(chosen):
        return int(chosen)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(
    work: Callable[[int, int], Result], count: int, seconds_each: float
) -> list[Result]:
    """Call `work(first, stop)` on shares of range(count), in threads if that is worth it.

    The work is compiled code that lets go of the interpreter. Plain threads that end with the
    call are safe across a fork, which Numba's own threading layers are not.
    """
    worth = min(int(count * seconds_each / _WORTH_A_THREAD), count)
    threads = 1
    if worth > 1 and not getattr(_local, "is_busy", False):
        threads = min(worth, cores())
    if threads == 1:
        return [work(0, count)]
    shares = min(worth, _SHARES * threads) // threads * threads
    edges = [count * share // shares for share in range(shares + 1)]
    with ThreadPoolExecutor(
        threads, initializer=setattr, initargs=(_local, "is_busy", True)
    ) as pool:
        return list(pool.map(work, edges[:-1], edges[1:]))


def in_threads(tasks: Iterable[Callable[[], Result]]) -> Iterator[Result]:
    """The result of each task, in order. Only a few are under way at once, since each may be large."""
    threads = min(cores(), _MOST_TASKS)
    if threads == 1:
        yield from (task() for task in tasks)
        return
    has_spare_cores = cores() >= 2 * threads
    pool = ThreadPoolExecutor(
        threads, initializer=setattr, initargs=(_local, "is_busy", not has_spare_cores)
    )
    under_way: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            under_way.append(pool.submit(task))
            if len(under_way) > threads:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def without_threads() -> Iterator[None]:
    """Keep `in_parallel` on the calling thread, for work that is one of several already."""
    before = getattr(_local, "is_busy", False)
    _local.is_busy = True
    try:
        yield
    finally:
        _local.is_busy = before
