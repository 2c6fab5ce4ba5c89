"""The setting in which every forecast and analysis is computed."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dafilter._numerics.interrupts import Interrupts
from dafilter._numerics.threads import single_blas_thread


@contextmanager
def computing() -> Iterator[None]:
    """Overflow is quiet here, since results are checked for it and the cause is then named."""
    quiet = np.errstate(over="ignore", invalid="ignore")
    with Interrupts(), single_blas_thread(), quiet:
        yield
