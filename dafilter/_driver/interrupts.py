"""Let Ctrl-C and SIGTERM stop a run, but never halfway through recording a cycle."""

import signal
import threading
from types import FrameType
from typing import Any, Self


class Terminated(KeyboardInterrupt):
    """SIGTERM, as a batch scheduler sends it when time is up."""


class Interrupts:
    """Inside `with`, a signal that comes while `held` is true waits for `release`."""

    def __init__(self) -> None:
        self.held = False
        self._waiting: KeyboardInterrupt | None = None
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                # A program that handles the signal itself keeps its handler.
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._waiting = KeyboardInterrupt() if number == signal.SIGINT else Terminated("terminated")
        if not self.held:
            self.release()

    def release(self) -> None:
        self.held = False
        if self._waiting is not None:
            waiting, self._waiting = self._waiting, None
            self.held = True  # what follows saves the run, and a second signal must wait for it
            raise waiting
