"""Keep BLAS on one thread while a filter runs.

Threads cost more than they give on ensemble-sized matrices, they fight with other workers, and
their number changes the last bits of a result.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import LibController, ThreadpoolController

import dafilter._core.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found)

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
    if "OPENBLAS_NUM_THREADS" in os.environ:  # the user has chosen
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
