"""Make the simulator's runs: in batches, within the budget, and never twice."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from dafilter._forecasting.pool import ModelPool
from dafilter._forecasting.runner import Job, Outcome, batches, run_tasks
from dafilter._storage.calibration_output import CalibrationOutput, Runs
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import ModelError
from dafilter._support.full_disk import DiskFullError, complaint_in
from dafilter._support.templates import FormatError
from dafilter.calibration._queue import Queue
from dafilter.calibration._simulators import OfOperator, Simulator

_FIRST = 10  # runs that are tried before the rest, so that a mistake costs little
_BATCH_FAILED = "Its batch failed: "
_UNLIKELY = 0.01  # a chance below which failures are not put down to bad luck


class Runner:
    """Batches are cut by the runs' numbers alone, so the bits do not depend on workers or kills.

    Attributes:
        runs: all so far, in order.
        fitted: those of the outputs that have a datum.
        pool: the workers, if there are any.
        queue: the user's own, if that makes the runs.
        report: is told how many more runs have ended.
    """

    def __init__(
        self,
        simulator: Simulator,
        labels: Sequence[str],
        outputs: int,
        fitted: Indices,
        output: CalibrationOutput | None,
        timeout: float | None,
        failures: float,
    ) -> None:
        self.simulator = simulator
        self.runs = Runs.none(len(labels), outputs)
        self.pool: ModelPool | None = None
        self.queue: Queue | None = None
        self.report: Callable[[int], object] = lambda count: None
        self._labels = labels
        self._outputs = outputs
        self.fitted = fitted
        self._output = output
        self._failures = failures
        # Any other InputError may well be due to the values, such as a negative variance.
        self._job = Job(_simulate, fatal=(FormatError, DiskFullError), timeout=timeout)

    def run_round(self, round_number: int, values: Array, spare: int) -> Array:
        """The data's predictions, with NaN for failures. Up to `spare` further runs may be made."""
        first_run = len(self.runs)
        waves = [values] if first_run or self.queue else [values[:_FIRST], values[_FIRST:]]
        predicted = np.zeros((0, len(self.fitted)))
        for wave in filter(len, waves):
            runs = self._run_and_record(round_number, wave)
            wave_predicted = runs.predicted.copy()

            # Alone, the members of a failed batch show which of them were at fault.
            suspects = _in_failed_batches(runs)
            retried = suspects[:spare]
            if retried:
                wave_predicted[retried] = self._run_and_record(
                    round_number, wave[retried]
                ).predicted
                spare -= len(retried)

            predicted = np.vstack([predicted, wave_predicted[:, self.fitted]])
            failed = int(np.isnan(predicted[:, 0]).sum())
            if self._is_hopeless(failed, len(predicted), len(values), retried == suspects):
                raise self._too_many_failures(first_run, failed, len(predicted))
        return predicted

    def require_a_success(self) -> None:
        if all(self.runs.causes):
            count = len(np.unique(self.runs.values, axis=0))
            raise self._too_many_failures(0, count, count)

    def run_unrecorded(self, simulator: Simulator, values: Array, one_by_one: bool) -> Runs:
        """Runs of `simulator`, a copy of this one's, that are neither kept nor counted."""
        size = 1 if one_by_one else self._batch_size()
        parts = [values[rows] for rows in batches(len(values), size)]
        ended: dict[int, Runs] = {}

        def receive(number: int, outcome: Outcome) -> None:
            ended[number] = self._runs_from(0, parts[number], outcome)

        run_tasks(simulator, self._job, [(part,) for part in parts], receive, self.pool)
        runs = Runs.joined([ended[number] for number in range(len(parts))])
        if _in_failed_batches(runs):
            return self.run_unrecorded(simulator, values, one_by_one=True)
        return runs

    def _batch_size(self) -> int:
        """A timeout is for one run, and a batch that has failed once may well fail again."""
        if self._job.timeout is not None or self.queue or _in_failed_batches(self.runs):
            return 1
        return self.simulator.batch

    def _run_and_record(self, round_number: int, values: Array) -> Runs:
        """A batch is known by the number of its first run."""
        wanted = {
            len(self.runs) + rows.start: values[rows]
            for rows in batches(len(values), self._batch_size())
        }
        ended = self._stored(wanted)
        self.report(sum(map(len, ended.values())))
        missing = [first for first in wanted if first not in ended]

        def receive(number: int, outcome: Outcome) -> None:
            first = missing[number]
            ended[first] = self._runs_from(round_number, wanted[first], outcome)
            if self._output is not None:
                self._output.keep(first, ended[first])
            self.report(len(ended[first]))

        tasks = [(wanted[first],) for first in missing]
        if self.queue is None:
            run_tasks(self.simulator, self._job, tasks, receive, self.pool)
        elif missing:
            outcomes = self.queue.outcomes(len(self.runs), values)
            for number, first in enumerate(missing):
                receive(number, outcomes[first - len(self.runs)])
        runs = Runs.joined([ended[first] for first in wanted])
        self.runs = Runs.joined([self.runs, runs])
        return runs

    def _stored(self, wanted: dict[int, Array]) -> dict[int, Runs]:
        """Those of the batches that had ended before a kill."""
        if self._output is None:
            return {}
        # Earlier releases stored a full disk as a run's failure.
        return {
            first: runs
            for first, runs in self._output.finished(wanted).items()
            if not complaint_in("\n".join(runs.causes))
        }

    def _runs_from(self, round_number: int, values: Array, outcome: Outcome) -> Runs:
        count = len(values)
        rounds = np.full(count, round_number, np.int32)
        if isinstance(outcome, str):
            cause = outcome if count == 1 else _BATCH_FAILED + outcome
            return Runs(values, np.full((count, self._outputs), np.nan), rounds, [cause] * count)
        return screened(Runs(values, outcome, rounds, [""] * count), self.fitted)

    def _is_hopeless(self, failed: int, tried: int, round_size: int, is_blame_known: bool) -> bool:
        """Whether to stop, when `failed` of the round's first `tried` members have failed."""
        fails_always = failed == tried and self._failures**tried < _UNLIKELY
        if tried < round_size:
            return fails_always and is_blame_known
        if round_size < _FIRST:  # too few to judge a share by
            return fails_always
        # One round may stray into a region where runs fail, and the next learn to keep out of it.
        overall = sum(map(bool, self.runs.causes)) / len(self.runs)
        return fails_always or min(failed / tried, overall) > self._failures or tried - failed < 2

    def _too_many_failures(self, first_run: int, failed: int, tried: int) -> ModelError:
        causes = self.runs.causes
        failed_runs = [run for run in range(first_run, len(causes)) if causes[run]]
        # A run that failed alone says more than one that failed with its batch.
        example = min(failed_runs, key=lambda run: causes[run].startswith(_BATCH_FAILED))
        pairs = zip(self._labels, self.runs.values[example, :8], strict=False)
        values = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
        cause = causes[example].removeprefix(_BATCH_FAILED)

        remedy = "Mend the simulator, narrow the prior, or raise `failures`."
        if failed == tried:
            remedy = "Every run has failed, so mend the simulator, or check the priors' ranges."
        if failed == tried and isinstance(self.simulator, OfOperator) and self.simulator.batch > 1:
            remedy += " A function of a single member must be wrapped in calibration.EachMember."
        if self._output is not None:
            listed = self._output.set_failures_aside(first_run, self.runs, self._labels)
            remedy += f" The failures are listed in {listed}; the other runs are kept."
        return ModelError(
            f"{failed} of the last {tried} runs failed. With {values}: {cause}. {remedy}"
        )


def screened(runs: Runs, fitted: Indices) -> Runs:
    """A run has failed if it predicts no finite value for a datum. Other outputs may be anything."""
    is_finite = np.asarray((abs(runs.predicted[:, fitted]) < 1e100).all(axis=1))
    causes = ["" if finite else "Its predictions are not finite" for finite in is_finite]
    predicted = np.where(is_finite[:, None], runs.predicted, np.nan)
    return Runs(runs.values, predicted, runs.rounds, causes)


def _simulate(simulator: Simulator, values: Array) -> Array:
    with np.errstate(all="ignore"):  # a run that overflows is recorded as failed
        return simulator(values)


def _in_failed_batches(runs: Runs) -> list[int]:
    return [run for run, cause in enumerate(runs.causes) if cause.startswith(_BATCH_FAILED)]
