"""Stop processes with all that they have started, and remove their folders.

This file is also run as a process, which does so when its owner dies, however that happens. It
therefore imports nothing of dafilter, and psutil only once there is work to do.
"""

import contextlib
import json
import os
import shutil
import signal
import stat
import sys
import time
from collections.abc import Collection
from typing import Any

# A process inherits this variable even if it leaves its session and outlives its parent, as daemons do.
MARKS = "DAFILTER_PROCESS_MARKS"
_MOST_SEARCHES = 20  # on a busy machine there is always some new process
_DYING = 2.0  # seconds that killed processes get to disappear


def stop_processes(
    marks: Collection[str], sessions: Collection[int] = (), older: Collection[int] = ()
) -> None:
    """Kill those that bear one of the `marks` or are in one of the `sessions`, and their descendants.

    `older` are the numbers of processes that need not be looked at.
    """
    import psutil

    seen = {os.getpid(), *older}
    earliest = psutil.Process().create_time() - 1  # no older process can bear our marks
    caught: list[Any] = []
    try:
        for _ in range(_MOST_SEARCHES):
            unseen = set(psutil.pids()) - seen
            if not unseen:
                break
            seen |= unseen
            for pid in unseen:
                with contextlib.suppress(psutil.Error, OSError):
                    process = psutil.Process(pid)
                    if process.create_time() < earliest or process in caught:
                        continue
                    if _belongs(process, marks, sessions):
                        _catch(process, caught)
    finally:
        _kill(caught)


def _belongs(process: Any, marks: Collection[str], sessions: Collection[int]) -> bool:
    if os.name == "posix" and os.getsid(process.pid) in sessions:
        return True
    environment = process.environ()
    if not environment and process.status() in ("running", "disk-sleep"):
        time.sleep(0.02)  # it is empty for a moment while a new program is loaded
        environment = process.environ()
    return any(mark in marks for mark in environment.get(MARKS, "").split())


def _catch(process: Any, caught: list[Any]) -> None:
    """Suspend it and its descendants, so that none starts another or loses its parent."""
    import psutil

    if _clears_up(process):
        return
    caught.append(process)
    process.suspend()
    for child in process.children():
        with contextlib.suppress(psutil.Error):
            if child not in caught:
                _catch(child, caught)


def _clears_up(process: Any) -> bool:
    """Janitors and Python's own tracker of shared memory end by themselves, when their work is done."""
    import psutil

    try:
        words = process.cmdline()
    except psutil.Error:
        return False
    tracker = "from multiprocessing.resource_tracker import"
    return any(word == __file__ or word.startswith(tracker) for word in words)


def _kill(processes: list[Any]) -> None:
    import psutil

    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + _DYING
    for process in processes:
        with contextlib.suppress(psutil.Error):
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.002)


def remove_folder(folder: str) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if not os.path.isdir(folder) or os.path.islink(folder):
        return
    # A program has left folders that are write-protected.
    with contextlib.suppress(OSError):
        os.chmod(folder, stat.S_IRWXU)
        for parent, names, _ in os.walk(folder):
            for name in names:
                if not os.path.islink(os.path.join(parent, name)):
                    os.chmod(os.path.join(parent, name), stat.S_IRWXU)
    shutil.rmtree(folder, ignore_errors=True)


def _serve() -> None:
    """Each line gives the duty that goes by a key, or withdraws it. They end when the owner does."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # a batch scheduler signals every process of a job
    duties: dict[str, dict[str, Any]] = {}
    for line in sys.stdin:
        key, duty = json.loads(line)
        if duty is None:
            duties.pop(key, None)
        elif "fork" not in duty:
            duties[key] = duty
        elif key in duties:
            duties[key].setdefault("forks", []).extend(_process_with(duty["fork"]))
    if not duties:
        return
    try:
        _kill([fork for duty in duties.values() for fork in duty.get("forks", ())])
        marks = [duty["mark"] for duty in duties.values() if "mark" in duty]
        sessions = [duty["session"] for duty in duties.values() if "session" in duty]
        stop_processes(marks, sessions)
    finally:
        for duty in duties.values():
            if "folder" in duty:
                remove_folder(duty["folder"])


def _process_with(pid: int) -> list[Any]:
    """Unlike the bare number, this cannot come to stand for a later process."""
    import psutil

    try:
        return [psutil.Process(pid)]
    except psutil.Error:
        return []


if __name__ == "__main__":
    _serve()
