"""Whether the stored runs are still those of a simulator that has changed: some are run again."""

import contextlib
import copy

import numpy as np

from dafilter._driver.restart.changes import Change, warn_of
from dafilter._driver.restart.identity import REMEDY
from dafilter._numerics.computing import computing
from dafilter._storage.calibration_output import Runs
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter.calibration._problem import Problem
from dafilter.calibration._runner import attempt
from dafilter.calibration._simulators import Simulator

_REPEATED = 5
_NEGLIGIBLE = 0.01  # of a datum's error


def doubts_about(
    runs: Runs,
    changes: list[Change],
    simulator: Simulator,
    problem: Problem,
    timeout: float | None,
    source: object,
) -> list[str]:
    """Refuses if the predictions have changed. Returns the changes whose effect cannot be told."""
    good = np.flatnonzero([not cause for cause in runs.causes])
    if not changes or not len(good):
        return []
    chosen = np.unique(good[np.linspace(0, len(good) - 1, _REPEATED).astype(int)])
    values = runs.values[chosen]
    with contextlib.suppress(Exception):  # a copy leaves no trace in what the simulator remembers
        simulator = copy.deepcopy(simulator)
    again = _predictions(simulator, values, timeout)
    if _agree(problem, again, runs.predicted[chosen]):
        edits = [change.sentence for change in changes if change.is_edit]
        warn_of(edits, f"{len(chosen)} old run(s) came out as before, so all of them are used.")
        return []
    sentences = [change.sentence for change in changes]
    # In another order, a simulator that draws random numbers does not even agree with itself.
    reversed_order = _predictions(simulator, values[::-1].copy(), timeout)
    if again is None or reversed_order is None or _agree(problem, again, reversed_order[::-1]):
        outcome = "fail" if again is None else "give other predictions"
        raise InputError(
            f"Cannot continue {source}. {sentences[0]}, and the old runs now {outcome}. {REMEDY}"
        )
    warn_of(sentences, "Its old runs are used, unless you --overwrite.")
    return sentences


def _predictions(simulator: Simulator, values: Array, timeout: float | None) -> Array | None:
    """None if any run fails."""
    size = 1 if timeout is not None else simulator.batch
    parts = []
    for first in range(0, len(values), size):
        with computing():
            outcome = attempt(simulator, values[first : first + size], timeout)
        if isinstance(outcome, str) or not np.isfinite(outcome).all():
            return None
        parts.append(outcome)
    return np.vstack(parts)


def _agree(problem: Problem, first: Array | None, second: Array) -> bool:
    if first is None:
        return False
    law = problem.law_at(problem.prior.mean)
    errors = np.sqrt(law.variance(problem.admissible(problem.y)))
    return bool((abs(first - second) <= _NEGLIGIBLE * errors).all())
