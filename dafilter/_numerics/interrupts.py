"""Let Ctrl-C and SIGTERM stop the work, but only where that does no harm."""

import signal
import threading
from collections.abc import Sequence
from types import FrameType
from typing import Any, Self

from dafilter._numerics.numba_internals import is_returning_from_numba


class Terminated(KeyboardInterrupt):
    """SIGTERM, as a batch scheduler sends it when time is up."""


class Interrupts:
    """Inside `with`, a signal that comes while `held` is true waits for `release`, or for the end.

    So does one that comes while Numba hands back a result, where an exception crashes the process.
    """

    def __init__(self, signals: Sequence[signal.Signals] = (signal.SIGINT,)) -> None:
        self.held = False
        self._signals = signals
        self._waiting: KeyboardInterrupt | None = None
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in self._signals:
                # A program that handles the signal itself keeps its handler.
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, kind: object, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if kind is None:
            self.release()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._waiting = KeyboardInterrupt() if number == signal.SIGINT else Terminated("terminated")
        if not (self.held or is_returning_from_numba(frame)):
            self.release()

    def release(self) -> None:
        self.held = False
        if self._waiting is not None:
            waiting = self._waiting
            self._waiting = None
            self.held = True  # what follows saves the run, and a second signal must wait for it
            raise waiting
