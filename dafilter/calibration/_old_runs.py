"""Whether the stored runs are still those of the simulator.

A program or a user's function may read anything, so no list of files can tell. Some runs are repeated.
"""

import contextlib
import copy
import dataclasses
import math
import re
import warnings
from collections.abc import Collection

import numpy as np

from dafilter._driver.restart.changes import Change, warn_of
from dafilter._driver.restart.identity import REMEDY
from dafilter._storage.calibration_output import Runs
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import DafilterWarning, InputError
from dafilter._support.programs import kept_folder
from dafilter.calibration._problem import Problem
from dafilter.calibration._runner import Runner

_ALWAYS_REPEATED = 2
_REPEATED_IN_DOUBT = 5
_NEGLIGIBLE = 0.01  # of a datum's error
_ROUNDING = 1e-9  # of a prediction, which may be many times the error far out in the prior
_BEYOND_NOISE = 15.0  # a ratio of variances, which noise alone exceeds less than once in a hundred
_TIMEOUT = re.compile(r"stopped at its timeout of (\S+) s")
_UNSEEN_CHANGE = "Something that the simulator reads has changed, such as a file that is not listed"
_STILL_FAILED = (
    "They still count as failed, so the posterior may lack their parameters however many runs are "
    "added. To have those tried, start afresh with another output or --overwrite."
)


class OldRuns:
    """The `runs` that are stored in `source`, which a calibration is about to go on from.

    Args:
        changes: those that are known to have been made to the simulator.
    """

    def __init__(
        self, runs: Runs, changes: list[Change], runner: Runner, problem: Problem, source: object
    ) -> None:
        self._runs = dataclasses.replace(runs, predicted=runs.predicted[:, runner.fitted])
        self._changes = changes
        self._runner = runner
        self._source = source
        self._repeat_failures: list[str] = []
        law = problem.law_at(problem.prior.mean)
        self._errors = np.sqrt(law.variance(problem.admissible(problem.y)))
        self._simulator = runner.simulator
        # A copy leaves no trace in what the simulator remembers, but not all can be copied.
        with contextlib.suppress(Exception):
            self._simulator = copy.deepcopy(runner.simulator)

    def check_predictions(self) -> list[str]:
        """Refuses if they have changed. Returns the doubts that cannot be settled, for the record."""
        if all(self._runs.causes):
            return []
        if not self._changes and self._few_come_out_as_before():
            return []
        doubts = self._check_closely()
        if self._repeat_failures:
            _warn(f"An old run failed when repeated: {_in_words(self._repeat_failures)}.")
        return doubts

    def check_failures(self, timeouts: Collection[float]) -> list[str]:
        """Returns the doubts, for the record, if old failures would not recur with these `timeouts`.

        A method has learned to avoid where runs failed, and cannot be made to forget that.
        """
        doubts = []
        failed = [run for run, cause in enumerate(self._runs.causes) if cause]
        limits = [_timeout_in(self._runs.causes[run]) for run in failed]
        lifted = [limit for limit in limits if limit is not None and _is_lifted(limit, timeouts)]
        if lifted:
            doubts.append(
                f"{len(lifted)} old run(s) were stopped at a timeout of {lifted[0]} s, which has "
                "since been changed, so they might now succeed"
            )
        elif failed and self._changes:
            values = self._runs.values[_spread(failed, _ALWAYS_REPEATED)]
            repeated = self._runner.run_unrecorded(self._simulator, values, one_by_one=True)
            if not all(repeated.causes):
                doubts.append(
                    f"{len(failed)} old run(s) had failed, and at least one of them now succeeds"
                )
            if any(map(kept_folder, repeated.causes)):
                _warn(f"An old run that had failed still does: {_in_words(repeated.causes)}.")
        warn_of(doubts, _STILL_FAILED)
        return doubts

    def _few_come_out_as_before(self) -> bool:
        chosen = self._choose_successes(_ALWAYS_REPEATED)
        return self._agree(self._repeat(chosen), self._runs.predicted[chosen])

    def _check_closely(self) -> list[str]:
        chosen = self._choose_successes(_REPEATED_IN_DOUBT)
        first = self._repeat(chosen)
        succeeded = np.isfinite(first[:, 0])
        # A simulator that has not been touched may still fail now and then.
        if not succeeded.any() or (self._changes and not succeeded.all()):
            raise self._refusal(f"fail: {_in_words(self._repeat_failures)}")
        chosen = chosen[succeeded]
        first = first[succeeded]
        stored = self._runs.predicted[chosen]
        if self._agree(first, stored):
            edits = [change.sentence for change in self._changes if change.is_edit]
            warn_of(edits, f"{len(chosen)} old run(s) came out as before, so all of them are used.")
            return []

        # A simulator that draws random numbers does not even agree with itself, least of all when
        # the members come alone and in another order.
        second = self._repeat(chosen[::-1], one_by_one=True)[::-1]
        ran_twice = np.isfinite(second[:, 0])
        if self._agree(first[ran_twice], second[ran_twice]):
            raise self._refusal(
                f"give other predictions: {self._largest_shift(chosen, stored, first)}"
            )
        doubts = [change.sentence for change in self._changes]
        if not doubts and self._exceeds_noise(
            stored[ran_twice], first[ran_twice], second[ran_twice]
        ):
            doubts = ["Repeats of old runs differ from them by far more than the simulator's noise"]
        warn_of(doubts, "Its old runs are used, unless you --overwrite.")
        return doubts

    def _choose_successes(self, count: int) -> Indices:
        return _spread([run for run, cause in enumerate(self._runs.causes) if not cause], count)

    def _repeat(self, chosen: Indices, one_by_one: bool = False) -> Array:
        """What these runs, which had succeeded, predict now. NaN for those that fail."""
        runs = self._runner.run_unrecorded(self._simulator, self._runs.values[chosen], one_by_one)
        self._repeat_failures += filter(None, runs.causes)
        return runs.predicted[:, self._runner.fitted]

    def _agree(self, first: Array, second: Array) -> bool:
        allowed = _NEGLIGIBLE * self._errors + _ROUNDING * abs(second)
        return bool((abs(first - second) <= allowed).all())

    def _exceeds_noise(self, stored: Array, first: Array, second: Array) -> bool:
        """With noise of variance v and no change, both mean squares estimate v."""
        shift = ((first + second) / 2 - stored) / self._errors
        noise = (first - second) / self._errors
        return bool((shift**2).mean() / 1.5 > _BEYOND_NOISE * (noise**2).mean() / 2)

    def _largest_shift(self, chosen: Indices, stored: Array, repeated: Array) -> str:
        shifts = abs(repeated - stored) / self._errors
        row, datum = np.unravel_index(shifts.argmax(), shifts.shape)
        return (
            f"for datum {datum}, run {chosen[row]} gave {stored[row, datum]:.6g} and now gives "
            f"{repeated[row, datum]:.6g}"
        )

    def _refusal(self, what_they_do: str) -> InputError:
        change = self._changes[0].sentence if self._changes else _UNSEEN_CHANGE
        return InputError(
            f"Cannot continue {self._source}. {change}, and the old runs now {what_they_do}. {REMEDY}"
        )


def _spread(runs: list[int], count: int) -> Indices:
    """Up to `count` of them, from the first, drawn from the prior, to the last, near the posterior."""
    places = np.linspace(0, len(runs) - 1, count).astype(int)
    return np.unique(np.array(runs, np.intp)[places])


def _timeout_in(cause: str) -> str | None:
    match = _TIMEOUT.search(cause)
    return match[1] if match else None


def _is_lifted(limit: str, timeouts: Collection[float]) -> bool:
    """Whether a run that was stopped at this limit might now go on for longer."""
    if limit in [f"{timeout:g}" for timeout in timeouts]:
        return False
    return max(timeouts, default=math.inf) > float(limit)


def _in_words(causes: list[str]) -> str:
    """The first cause of failure, and the folders that the other failed runs have left."""
    first, *others = filter(None, causes)
    folders = [folder for folder in map(kept_folder, others) if folder]
    if not folders:
        return first
    return f"{first}. Other failed repeats have left {', '.join(folders)}"


def _warn(message: str) -> None:
    warnings.warn(message, DafilterWarning, stacklevel=2)
