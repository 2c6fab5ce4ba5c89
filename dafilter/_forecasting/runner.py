"""Run a user's code many times, where any one run may fail, hang, or take its process with it.

The members of a forecast and the runs of a calibration both go through here.
"""

from __future__ import annotations

import errno
import functools
import math
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from dafilter._forecasting.pool import Arguments, ModelPool, Reply, reply_to
from dafilter._support.arguments import Array
from dafilter._support.full_disk import require_room, want_of_disk, with_retries
from dafilter._support.notices import collecting_notices, notify
from dafilter._support.packing import pack, unpack
from dafilter._support.programs import Workplace, stoppable_by, stopping_children
from dafilter._support.registry import explain
from dafilter._support.submitting import WorkerDied, as_they_end

Outcome = Array | str  # a run's result, or why it has none
Receiver = Callable[[int, Outcome], object]  # gets the number of a task, and its outcome

_TIME_TO_START = 300.0  # seconds for a new process, which do not count towards a run's timeout
_CHILD = "import sys; from dafilter._forecasting.runner import serve; serve(sys.argv[1])"


class Job(NamedTuple):
    """What is run for each task, and how.

    Attributes:
        function: of the model and a task's arguments.
        fatal: errors that no other task would escape. They are raised, and are no run's failure.
        timeout: seconds after which a run has failed. Each run then has a process of its own, which
            can be stopped whatever it is doing. It may be infinite.
        is_repeatable: whether a run that finds the disk full may be made again.
    """

    function: Callable[..., Outcome]
    fatal: tuple[type[Exception], ...]
    timeout: float | None = None
    is_repeatable: bool = True


def batches(count: int, largest: int) -> list[slice]:
    """Cut `count` members into as few batches as may be, all of one size but the last."""
    size = math.ceil(count / math.ceil(count / largest))
    return [slice(first, first + size) for first in range(0, count, size)]


def run_tasks(
    model: object,
    job: Job,
    tasks: Sequence[Arguments],
    receive: Receiver,
    pool: ModelPool | None = None,
    threads: int = 1,
) -> None:
    """Attempt every task, and hand each outcome to `receive` as soon as it is there.

    `pool` must be of this `model`. `threads` are for a model that only waits for other programs.
    """
    if pool is not None:
        _run_on_workers(job, tasks, receive, pool)
    elif threads > 1:
        _run_in_threads(model, job, tasks, receive, threads)
    else:
        _run_in_turn(model, job, tasks, receive)


def _run_in_turn(model: object, job: Job, tasks: Sequence[Arguments], receive: Receiver) -> None:
    said: set[str] = set()
    with stopping_children():
        for number, task in enumerate(tasks):
            # A warning that the user has made an error must not pass for the run's failure.
            with collecting_notices() as notices:
                outcome = attempt(model, job, task)
            notify(notices, said)
            receive(number, outcome)


def _run_in_threads(
    model: object, job: Job, tasks: Sequence[Arguments], receive: Receiver, threads: int
) -> None:
    stop = threading.Event()
    said: set[str] = set()

    def attempt_in_thread(task: Arguments) -> tuple[Outcome, list[str]]:
        with stoppable_by(stop), collecting_notices() as notices:
            return attempt(model, job, task), notices

    calls = [functools.partial(attempt_in_thread, task) for task in tasks]
    with ThreadPoolExecutor(threads) as executor:
        try:
            for number, (outcome, notices) in as_they_end(executor.submit, calls):
                notify(notices, said)
                receive(number, outcome)
        finally:
            stop.set()


def _run_on_workers(
    job: Job, tasks: Sequence[Arguments], receive: Receiver, pool: ModelPool
) -> None:
    suspects = []
    for number, outcome in pool.as_they_end(attempt, [(job, task) for task in tasks]):
        if isinstance(outcome, WorkerDied):
            suspects.append(number)
        else:
            receive(number, outcome)

    # A dying worker takes along the tasks that were waiting for it. In a process of its own, each
    # of them can kill only that process, so only those at fault fail.
    isolated = job._replace(timeout=job.timeout or math.inf)
    for k, outcome in pool.as_they_end(attempt, [(isolated, tasks[n]) for n in suspects]):
        if isinstance(outcome, WorkerDied):
            outcome = "It crashed every worker that tried it"
        receive(suspects[k], outcome)


def attempt(model: object, job: Job, task: Arguments) -> Outcome:
    """One run. It raises only if the task is not to blame, as for a disk that stays full."""
    run = _run_here if job.timeout is None else _run_in_own_process
    return with_retries(functools.partial(run, model, job, task), is_repeatable=job.is_repeatable)


def _run_here(model: object, job: Job, task: Arguments) -> Outcome:
    try:
        return job.function(model, *task)
    except job.fatal:
        raise
    except Exception as error:
        if want_of_disk(error) is not None:
            raise
        return explain(error)


def _run_in_own_process(model: object, job: Job, task: Arguments) -> Outcome:
    assert job.timeout is not None
    with Workplace("dafilter-run-") as place:
        packed = pack((model, job, task))
        packed = packed._replace(folders=(*packed.folders, *sys.path))
        (place.path / "task").write_bytes(pickle.dumps(packed))
        command = [sys.executable, "-c", _CHILD, str(place.path)]
        trouble = place.run(command, job.timeout + _TIME_TO_START, inside=False)

        outcome: Outcome | Exception
        if trouble is None and (place.path / "reply").exists():
            reply: Reply = pickle.loads((place.path / "reply").read_bytes())
            outcome = reply.received(model, set())
        elif place.is_late or place.exit_code == -signal.SIGALRM:
            outcome = f"It was stopped at its timeout of {job.timeout:g} s"
        else:
            outcome = f"Its process {trouble or 'ended before it had a result'}"

        if isinstance(outcome, Exception):
            raise outcome
        if isinstance(outcome, str):
            require_room(place.path, f"{outcome}\n{place.printed('stderr')}")
        return outcome


def serve(folder: str) -> None:
    """All that a run's own process does. The alarm ends it, even within compiled code."""
    model, job, task = unpack(pickle.loads(Path(folder, "task").read_bytes()))
    if job.timeout < math.inf:
        signal.setitimer(signal.ITIMER_REAL, job.timeout)
    reply = reply_to(model, _outcome_or_error, (job, task))
    signal.setitimer(signal.ITIMER_REAL, 0)
    Path(folder, "reply").write_bytes(pickle.dumps(reply))


def _outcome_or_error(model: object, job: Job, task: Arguments) -> Any:
    try:
        return _run_here(model, job, task)
    except job.fatal as error:
        return error
    except Exception as error:  # the disk is full, and a user's own exception might not unpickle
        return OSError(errno.ENOSPC, want_of_disk(error))
