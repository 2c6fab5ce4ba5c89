"""Run another program so that neither it, nor what it starts, nor its folder outlives a stop."""

import contextlib
import contextvars
import errno
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from dafilter._support import janitor

_GLANCE = 0.1  # seconds between looks at whether to stop
_RECENT = 10.0  # seconds in which a process's number is not given out twice
_LONGEST_OUTPUT = 2**16  # bytes that are read from the end of what a program prints
_FILES_ARE_IN = ". Its files are in "
_STOP: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)


class _Janitor:
    """This process's line to its janitor, which is started when it is first needed.

    Attributes:
        mark: what the processes bear that a user's code starts here.
        is_marking: whether they get it just now.
    """

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self.mark = uuid.uuid4().hex
        self.is_marking = False
        self._lock = threading.RLock()  # the garbage collector may end a process at any moment
        self._process: subprocess.Popen[bytes] | None = None

    def tell(self, key: str, duty: dict[str, Any] | None) -> None:
        if os.name != "posix":
            return
        with self._lock, contextlib.suppress(OSError):
            if self._process is None:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", janitor.__file__],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,
                )
            assert self._process.stdin is not None
            self._process.stdin.write(json.dumps([key, duty]).encode() + b"\n")

    def hang_up_after_fork(self) -> None:
        """A fork that kept the line open would hide its parent's death."""
        self._lock = threading.RLock()
        if self._process is not None and self._process.stdin is not None:
            if self.is_marking:  # others cannot see a mark that was set after this process began
                self.tell(self.mark, {"fork": os.getpid()})
            self._process.stdin.close()
            self._process.poll()  # which finds that it is not this process's child
        self._reset()


_JANITOR = _Janitor()
if os.name == "posix":
    os.register_at_fork(after_in_child=_JANITOR.hang_up_after_fork)


def _inherited_marks() -> list[str]:
    return [mark for mark in os.environ.get(janitor.MARKS, "").split() if mark != _JANITOR.mark]


def stop_children_with_this_process() -> None:
    """Whatever this process starts from now on is stopped when it dies."""
    _JANITOR.tell(_JANITOR.mark, {"mark": _JANITOR.mark})
    _JANITOR.is_marking = True
    os.environ[janitor.MARKS] = " ".join([*_inherited_marks(), _JANITOR.mark])


@contextlib.contextmanager
def stopping_children() -> Iterator[None]:
    """Around a user's code. If a signal ends it, the programs that it has started are stopped."""
    if _JANITOR.is_marking or threading.current_thread() is not threading.main_thread():
        yield
        return
    stop_children_with_this_process()
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        janitor.stop_processes([_JANITOR.mark])
        raise
    finally:
        _JANITOR.is_marking = False
        _JANITOR.tell(_JANITOR.mark, None)
        os.environ[janitor.MARKS] = " ".join(_inherited_marks())
        if not os.environ[janitor.MARKS]:
            del os.environ[janitor.MARKS]


@contextlib.contextmanager
def stoppable_by(stop: threading.Event) -> Iterator[None]:
    """Around work in another thread, which no signal reaches.

    Once `stop` is set, the program in hand is stopped, and KeyboardInterrupt is raised.
    """
    token = _STOP.set(stop)
    try:
        _raise_if_stopped()
        yield
    finally:
        _STOP.reset(token)


def _raise_if_stopped() -> None:
    stop = _STOP.get()
    if stop is not None and stop.is_set():
        raise KeyboardInterrupt


class ProcessTree:
    """A program and all that it starts. They end at `stop`, or when this process dies."""

    def __init__(self) -> None:
        import psutil

        self._mark = uuid.uuid4().hex
        self._sessions: list[int] = []
        self._began = time.monotonic()
        self._older = psutil.pids()
        _JANITOR.tell(self._mark, {"mark": self._mark})

    def start(self, command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
        marks = " ".join([*_inherited_marks(), self._mark])
        options |= {"env": os.environ | {janitor.MARKS: marks}, "start_new_session": True}
        deadline = time.monotonic() + _RECENT
        while True:
            try:
                process = subprocess.Popen(command, **options)
                break
            except OSError as error:
                # A program that was just copied stays open while another thread starts its own.
                if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        self.adopt(process.pid)
        return process

    def adopt(self, leader: int) -> None:
        """Take on the process that leads a session of its own."""
        self._sessions = [leader]
        _JANITOR.tell(self._mark, {"mark": self._mark, "session": leader})

    def stop(self) -> None:
        is_recent = time.monotonic() - self._began < _RECENT
        janitor.stop_processes([self._mark], self._sessions, self._older if is_recent else ())
        _JANITOR.tell(self._mark, None)


class Workplace:
    """A new folder, `path`. It is removed after `with`, unless `is_kept` has been set.

    Attributes:
        is_late: the program was stopped at its timeout.
        exit_code: the program's, which is negative if a signal ended it.
    """

    def __init__(self, prefix: str) -> None:
        self.path = Path(tempfile.mkdtemp(prefix=prefix))
        self.is_kept = False
        self.is_late = False
        self.exit_code: int | None = None

    def __enter__(self) -> Self:
        _JANITOR.tell(str(self.path), {"folder": str(self.path)})
        return self

    def __exit__(self, *exception: object) -> None:
        if not self.is_kept:
            janitor.remove_folder(str(self.path))
        _JANITOR.tell(str(self.path), None)

    def run(self, command: list[str], timeout: float, inside: bool = True) -> str | None:
        """What went wrong, if anything. Its output goes to stdout.txt and stderr.txt.

        The program starts `inside` this folder, or else in the present one.
        """
        tree = ProcessTree()
        process = None
        try:
            with (
                open(self.path / "stdout.txt", "wb") as out,
                open(self.path / "stderr.txt", "wb") as err,
            ):
                folder = self.path if inside else None
                process = tree.start(
                    command, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err
                )
            return self._wait_for(process, timeout)
        finally:
            tree.stop()
            if process is not None:
                process.kill()
                process.wait()

    def _wait_for(self, process: "subprocess.Popen[bytes]", timeout: float) -> str | None:
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline:
            _raise_if_stopped()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.exit_code = process.wait(min(deadline - time.monotonic(), _GLANCE))
                return ending(self.exit_code) if self.exit_code else None
        self.is_late = True
        return f"was stopped at its timeout of {timeout:g} s"

    def printed(self, stream: str) -> str:
        """The end of what the program wrote to "stdout" or "stderr"."""
        try:
            with open(self.path / f"{stream}.txt", "rb") as file:
                file.seek(max(0, os.fstat(file.fileno()).st_size - _LONGEST_OUTPUT))
                return file.read().decode(errors="replace")
        except FileNotFoundError:  # it has tidied its folder
            return ""


def files_are_in(folder: Path) -> str:
    """The end of the message about a failure whose `Workplace` was kept."""
    return f"{_FILES_ARE_IN}{folder}"


def kept_folder(message: str) -> str | None:
    """The folder that `files_are_in` has named in a message, if it has."""
    match = re.search(rf"{re.escape(_FILES_ARE_IN)}(.*dafilter-[\w-]+)", message)
    return match[1] if match else None


def ending(exit_code: int) -> str:
    """How a process ended, in words."""
    if exit_code < 0:
        return f"ended with exit code {exit_code} ({signal.strsignal(-exit_code)})"
    return f"ended with exit code {exit_code}"
