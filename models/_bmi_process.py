"""An instance of a BMI model in a process of its own, where it can harm nothing else."""

import contextlib
import faulthandler
import os
import pickle
import select
import subprocess
import sys
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from dafilter._support.errors import ModelError
from dafilter._support.programs import ProcessTree, ending
from dafilter._support.registry import loaded_plugins
from dafilter.models import _bmi_instance

_GLANCE = 0.5  # seconds between looks at whether the process is still there
_FINALISING = 5.0  # seconds that a model gets for that


class ProcessEndedError(RuntimeError):
    """The model crashed, left its process or took too long."""


class RaisedError(ModelError):
    """The model raised an exception in its process. The message names it."""


class InstanceInProcess:
    """Stands for an `Instance` in another process, which ends when this does.

    Args:
        forked: use a copy of this process and not a fresh one. That is less safe beside threads,
            but it serves for a class that cannot be sent, such as one that holds a C library.

    Attributes:
        timeout: seconds that a call may take, or None.
    """

    def __init__(self, factory: Callable[[], Any], config: Path, *, forked: bool) -> None:
        self.timeout: float | None = None
        sent = None if forked else _packed(factory)
        tree = ProcessTree()
        self._process: Any
        if forked:
            self._process = _Fork(factory)
            tree.adopt(self._process.pid)
        else:
            command = [sys.executable, "-P", _bmi_instance.__file__]
            self._process = tree.start(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.close = weakref.finalize(self, _end, self._process, tree, os.getpid())
        try:
            self._call([os.path.abspath(folder) for folder in sys.path], sent, config)
        except BaseException:
            self.close()
            raise

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method.startswith("_"):
            raise AttributeError(method)
        return lambda *arguments: self._call(method, arguments)

    def _call(self, *message: Any) -> Any:
        process = self._process
        try:
            pickle.dump(message, process.stdin)
            process.stdin.flush()
            self._await_answer()
            failure, answer = pickle.load(process.stdout)  # from `_bmi_instance.serve`
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            self.close()
            raise ProcessEndedError(f"its process {ending(process.wait())}") from None
        except BaseException:
            process.kill()
            raise
        if failure is RuntimeError:
            raise RaisedError(answer)
        if failure:
            raise failure(answer)
        return answer

    def _await_answer(self) -> None:
        """A model's own children may keep the pipe open when it has died."""
        if os.name != "posix":
            return
        began = time.monotonic()
        pipe = select.poll()
        pipe.register(self._process.stdout, select.POLLIN)
        while not pipe.poll(1000 * _GLANCE):
            if self._process.poll() is not None:
                raise EOFError
            if self.timeout is not None and time.monotonic() - began > self.timeout:
                raise ProcessEndedError(f"it gave no answer in {self.timeout:g} s")


def _packed(factory: Callable[[], Any]) -> bytes | tuple[str, str]:
    """A plugin's file and a name in it, or else a pickle."""
    import cloudpickle

    module = sys.modules.get(getattr(factory, "__module__", ""))
    name = getattr(factory, "__name__", "")
    if module in loaded_plugins() and getattr(module, name, None) is factory:
        return str(module.__file__), name
    return cloudpickle.dumps(factory)


def _end(process: Any, tree: ProcessTree, owner: int) -> None:
    if os.getpid() != owner:  # a fork has inherited the instance
        return
    try:
        with contextlib.suppress(OSError), process.stdin:
            pickle.dump(None, process.stdin)  # which asks it to finalise the model
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_FINALISING)
    finally:
        tree.stop()
        process.kill()
        process.wait()
        process.stdout.close()


class _Fork:
    """A copy of this process that serves an instance, with the methods of `subprocess.Popen`."""

    def __init__(self, factory: Callable[[], Any]) -> None:
        import psutil

        read_requests, write_requests = os.pipe()
        read_answers, write_answers = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            try:
                os.setsid()
                faulthandler.disable()  # its report would pass for a crash of the user's program
                os.close(write_requests)
                os.close(read_answers)
                requests = os.fdopen(read_requests, "rb")
                _bmi_instance.serve(requests, os.fdopen(write_answers, "wb"), factory)
            finally:
                os._exit(0)  # it must never return into the user's program
        os.close(read_requests)
        os.close(write_answers)
        self.stdin: IO[bytes] = os.fdopen(write_requests, "wb")
        self.stdout: IO[bytes] = os.fdopen(read_answers, "rb")
        self._process = psutil.Process(self.pid)

    def wait(self, timeout: float | None = None) -> int:
        import psutil

        try:
            return int(self._process.wait(timeout) or 0)
        except psutil.TimeoutExpired:
            raise subprocess.TimeoutExpired("a BMI model", timeout or 0) from None

    def poll(self) -> int | None:
        try:
            return self.wait(0)
        except subprocess.TimeoutExpired:
            return None

    def kill(self) -> None:
        if self.poll() is None:
            self._process.kill()
