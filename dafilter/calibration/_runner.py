"""Make the simulator's runs: in batches, on workers, within the budget, and never twice."""

from __future__ import annotations

import errno
import math
import pickle
import signal
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dafilter._driver.workers import ModelPool, packed
from dafilter._storage.calibration_output import CalibrationOutput, Runs
from dafilter._support.arguments import Array
from dafilter._support.errors import ModelError
from dafilter._support.full_disk import (
    DiskFullError,
    complaint_in,
    require_room,
    want_of_disk,
    with_retries,
)
from dafilter._support.notices import collecting_notices, notify
from dafilter._support.programs import Workplace, stopping_children
from dafilter._support.registry import explain
from dafilter._support.templates import FormatError
from dafilter.calibration._simulators import Simulator

_FIRST = 10  # runs that are tried before the rest, so that a mistake costs little
_SHARED = "Its batch failed: "
_STARTING = 300.0  # seconds that a process may take to start
_APART = """
import pickle, signal, sys
(folders, simulator), values, timeout = pickle.load(open(sys.argv[1] + "/task", "rb"))
sys.path.extend(folders)
from dafilter.calibration._runner import report_of_attempt
from dafilter._numerics.computing import computing
simulator = pickle.loads(simulator)
signal.setitimer(signal.ITIMER_REAL, timeout)
with computing():
    report = report_of_attempt(simulator, values)
with open(sys.argv[1] + "/result", "wb") as file:
    pickle.dump(report, file)
"""


Report = tuple[Array | str | Exception, list[str]]


def attempt(simulator: Simulator, values: Array, timeout: float | None) -> Array | str:
    """The predictions, or why there are none. Raises if the values are not to blame for that."""

    def once() -> Array | str:
        if timeout is None:
            outcome, notices = report_of_attempt(simulator, values)
        else:
            outcome, notices = _attempt_apart(simulator, values, timeout)
        notify(notices, set())
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    return with_retries(once)


def report_of_attempt(simulator: Simulator, values: Array) -> Report:
    """The outcome and any warnings, in a form that can pass between processes."""
    with collecting_notices() as notices, np.errstate(all="ignore"):
        try:
            return simulator(values), notices
        except (FormatError, DiskFullError) as error:
            return error, notices
        except Exception as error:
            cause = want_of_disk(error)
            if cause is not None:
                return OSError(errno.ENOSPC, cause), notices
            return explain(error), notices


def _attempt_apart(simulator: Simulator, values: Array, timeout: float) -> Report:
    """In a process of its own, which can be stopped whatever it is doing."""
    with Workplace("dafilter-run-") as place:
        folders, content = packed(simulator)
        (place.path / "task").write_bytes(
            pickle.dumps((((*folders, *sys.path), content), values, timeout))
        )
        problem = place.run(
            [sys.executable, "-c", _APART, str(place.path)], timeout + _STARTING, inside=False
        )
        report: Report
        if problem is None:
            report = pickle.loads((place.path / "result").read_bytes())
        elif place.is_late or place.exit_code == -signal.SIGALRM:
            report = f"It was stopped at its timeout of {timeout:g} s", []
        else:
            report = f"Its process {problem}", []
        if isinstance(report[0], str):
            require_room(place.path, f"{report[0]}\n{place.printed('stderr')}")
    return report


class Runner:
    """Batches are cut by the runs' numbers alone, so the bits do not depend on workers or kills.

    Attributes:
        runs: all so far, in order.
    """

    def __init__(
        self,
        simulator: Simulator,
        outputs: int,
        runs: Runs,
        output: CalibrationOutput | None,
        timeout: float | None,
        failures: float,
    ) -> None:
        self.simulator, self.runs, self._output = simulator, runs, output
        self._outputs, self._timeout, self._failures = outputs, timeout, failures
        self._said: set[str] = set()
        self.pool: ModelPool | None = None
        self.report: Callable[[int], object] = lambda count: None

    def round(self, number: int, values: Array, spare: int, labels: Any) -> Array:
        """Their predictions, with NaN for failures. Up to `spare` further runs may be made."""
        first, head = len(self.runs), _FIRST if not len(self.runs) else 0
        parts = []
        for wave in (part for part in (values[:head], values[head:]) if len(part)):
            found = self._made(number, wave)
            shared = [k for k, cause in enumerate(found.causes) if cause.startswith(_SHARED)]
            predicted = found.predicted.copy()
            if again := shared[:spare]:  # to find out which members were at fault
                predicted[again], spare = (
                    self._made(number, wave[again]).predicted,
                    spare - len(again),
                )
            parts.append(predicted)
            is_failed = np.isnan(np.vstack(parts)[:, 0])
            is_hopeless = is_failed.all() and self._failures ** len(is_failed) < 0.01
            if len(is_failed) < len(values):
                is_hopeless &= len(again) == len(shared)
            else:
                is_hopeless |= len(values) >= _FIRST and is_failed.mean() > self._failures
                is_hopeless |= (~is_failed).sum() < 2 and len(values) >= _FIRST
            if is_hopeless:
                raise self._too_many(first, int(is_failed.sum()), len(is_failed), labels)
        return np.vstack(parts)

    def _made(self, number: int, values: Array) -> Runs:
        first, is_fragile = len(self.runs), any(c.startswith(_SHARED) for c in self.runs.causes)
        size = 1 if is_fragile or self._timeout is not None else self.simulator.batch
        size = math.ceil(len(values) / math.ceil(len(values) / size))
        batches = {first + k: values[k : k + size] for k in range(0, len(values), size)}
        known = {} if self._output is None else self._output.finished(batches)
        # Earlier releases stored a full disk as a run's failure.
        known = {k: runs for k, runs in known.items() if not complaint_in("\n".join(runs.causes))}
        self.report(sum(map(len, known.values())))
        for start, outcome in self._attempts({k: x for k, x in batches.items() if k not in known}):
            known[start] = self._runs_from(number, batches[start], outcome)
            if self._output is not None:
                self._output.keep(start, known[start])
            self.report(len(known[start]))
        found = Runs.joined([known[start] for start in batches])
        self.runs = Runs.joined([self.runs, found])
        return found

    def _attempts(self, batches: dict[int, Array]) -> Iterator[tuple[int, Array | str]]:
        if self.pool is None:
            return ((start, self._attempt_here(values)) for start, values in batches.items())
        tasks = {start: (values, self._timeout) for start, values in batches.items()}
        return self.pool.as_they_end(
            attempt, tasks, crashed="It crashed every worker that tried it"
        )

    def _attempt_here(self, values: Array) -> Array | str:
        with collecting_notices() as notices, stopping_children():
            outcome = attempt(self.simulator, values, self._timeout)
        notify(notices, self._said)
        return outcome

    def _runs_from(self, number: int, values: Array, outcome: Array | str) -> Runs:
        rounds = np.full(len(values), number, np.int32)
        if isinstance(outcome, str):
            cause = outcome if len(values) == 1 else _SHARED + outcome
            return Runs(
                values, np.full((len(values), self._outputs), np.nan), rounds, [cause] * len(values)
            )
        is_whole = np.asarray((abs(outcome) < 1e100).all(axis=1))
        causes = ["" if whole else "Its predictions are not finite" for whole in is_whole]
        return Runs(values, np.where(is_whole[:, None], outcome, np.nan), rounds, causes)

    def _too_many(self, first: int, failed: int, count: int, labels: Any) -> ModelError:
        causes = self.runs.causes
        rows = [k for k in range(first, len(causes)) if causes[k]]
        row = min(rows, key=lambda k: causes[k].startswith(_SHARED))
        values = self.runs.values[row, :8]
        shown = ", ".join(f"{name} = {x:.6g}" for name, x in zip(labels, values, strict=False))
        remedy = "Mend the simulator, narrow the prior, or raise `failures`."
        if failed == count and self.simulator.batch > 1 and hasattr(self.simulator, "operator"):
            remedy += " A function of a single member must be wrapped in calibration.EachMember."
        if self._output is not None:
            listed = self._output.set_failures_aside(first, self.runs, labels)
            remedy += f" The failures are listed in {listed}; the other runs are kept."
        cause = causes[row].removeprefix(_SHARED)
        return ModelError(
            f"{failed} of the last {count} runs failed. With {shown}: {cause}. {remedy}"
        )
