"""Run another program so that neither it nor its folder outlives a stop."""

import contextlib
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Self

_GLANCE = 0.1  # seconds between looks at whether to stop
# It hears of each folder and its program. When its input ends, as it does however this process
# dies, it clears away those that it has not been told to forget.
_JANITOR = """
import contextlib, json, os, shutil, signal, sys
groups = {}
for folder, group in map(json.loads, sys.stdin):
    groups.pop(folder, None) if group is None else groups.update({folder: group})
for group in filter(None, groups.values()):
    with contextlib.suppress(OSError):
        os.killpg(group, signal.SIGKILL)
for folder in groups:
    shutil.rmtree(folder, ignore_errors=True)
"""
_LOCK = threading.Lock()


@functools.cache
def _janitor(owner: int) -> "subprocess.Popen[bytes]":
    command, quiet = [sys.executable, "-I", "-S", "-c", _JANITOR], subprocess.DEVNULL
    return subprocess.Popen(
        command, 0, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
    )


class Workplace:
    """A new folder, `path`. It is removed after `with`, unless `is_kept` has been set."""

    def __init__(self, prefix: str) -> None:
        self.path, self.is_kept = Path(tempfile.mkdtemp(prefix=prefix)), False

    def __enter__(self) -> Self:
        self._tell_janitor(0)
        return self

    def __exit__(self, *exception: object) -> None:
        if not self.is_kept:
            shutil.rmtree(self.path, ignore_errors=True)
        self._tell_janitor(None)

    def _tell_janitor(self, group: int | None) -> None:
        with _LOCK, contextlib.suppress(OSError):
            if os.name == "posix" and (pipe := _janitor(os.getpid()).stdin):
                pipe.write(json.dumps([str(self.path), group]).encode() + b"\n")

    def run(
        self,
        command: list[str],
        timeout: float,
        stop: threading.Event | None = None,
        inside: bool = True,
    ) -> str | None:
        """What went wrong, if anything. Its output goes to stdout.txt and stderr.txt.

        Raises KeyboardInterrupt once `stop` is set, since no signal reaches another thread.
        """
        with (
            open(self.path / "stdout.txt", "wb") as out,
            open(self.path / "stderr.txt", "wb") as err,
        ):
            process = subprocess.Popen(
                command,
                cwd=self.path if inside else None,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,  # so that its children can be stopped with it
            )
        try:
            self._tell_janitor(process.pid)
            deadline = time.monotonic() + timeout
            while (left := deadline - time.monotonic()) > 0:
                if stop is not None and stop.is_set():
                    raise KeyboardInterrupt
                with contextlib.suppress(subprocess.TimeoutExpired):
                    code = process.wait(min(left, _GLANCE))
                    return f"ended with exit code {code}" if code else None
            return f"was stopped at its timeout of {timeout:g} s"
        finally:
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
                process.wait()
            self._tell_janitor(0)
