"""Passes of a filter over the record. Each is a run of the runner, and is kept on disk as it ends."""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from dafilter._driver.filtering import Filtering, timeline_of
from dafilter._driver.loop import Outcome, one_cycle
from dafilter._driver.schedule import Part, Window
from dafilter._driver.stepper import Stepper
from dafilter._forecasting.pool import ModelPool
from dafilter._forecasting.runner import Job, run_tasks
from dafilter._storage.archive import Tree
from dafilter._storage.kept_passes import KeptPasses
from dafilter._support.errors import DafilterError, DafilterWarning, DivergenceError
from dafilter._support.full_disk import DiskFullError

# A pass of a filtering problem with some settings, which are plain data. It gives a few arrays.
Pass = Callable[[Filtering, Tree], Tree]


class OutOfPasses(Exception):
    """The budget does not allow those that were asked for."""


@contextmanager
def begun(filtering: Filtering) -> Iterator[tuple[Stepper, Iterator[Window]]]:
    """A filter at its prior, and its windows. Its warnings are left to the run that is reported."""
    with warnings.catch_warnings(action="ignore", category=DafilterWarning):
        stepper = filtering.stepper()
        first = Part(filtering.observations, None)
        timeline = timeline_of(stepper, first, np.zeros(0), filtering.window)
        stepper.prepare_model(timeline.end)
        yield stepper, timeline.windows()


def outcomes(filtering: Filtering) -> Iterator[Outcome]:
    with begun(filtering) as (stepper, windows):
        for window in windows:
            yield one_cycle(stepper, window)


class Passes:
    """Makes the passes of one problem.

    Attributes:
        count: those so far, with any that were read from disk.
        budget: the most that `count` may reach.
    """

    def __init__(
        self,
        filtering: Filtering,
        budget: int,
        kept: KeptPasses | None = None,
        pool: ModelPool | None = None,
        report: Callable[[int], object] = lambda count: None,
    ) -> None:
        self.count = 0
        self.budget = budget
        self.filtering = filtering
        self._kept = kept
        self._pool = pool
        self._report = report

    def make(self, function: Pass, trials: Sequence[Tree]) -> list[Tree | None]:
        """What each trial gives, or None if the filter or the model failed in it."""
        if self.count + len(trials) > self.budget:
            raise OutOfPasses
        self.count += len(trials)
        keys = [_key_of(function, trial) for trial in trials]
        found: dict[str, Any] = {}
        if self._kept is not None:
            found = {key: self._kept.load(key) for key in keys if key in self._kept}
        left = [number for number, key in enumerate(keys) if key not in found]
        self._report(len(trials) - len(left))

        def receive(number: int, outcome: Any) -> None:
            key = keys[left[number]]
            found[key] = {"failure": outcome} if isinstance(outcome, str) else outcome
            # A failure may have been the machine's, so a resume tries that pass again.
            if self._kept is not None and not isinstance(outcome, str):
                self._kept.save(key, found[key])
            self._report(1)

        # Even an InputError may be due to the sizes, as when a large noise makes a member negative.
        job = Job(function, fatal=(DiskFullError,))  # type: ignore[arg-type]
        run_tasks(self.filtering, job, [(trials[k],) for k in left], receive, self._pool)
        results = [found[key] for key in keys]
        return [None if "failure" in result else result for result in results]


def raise_failure(passes: Passes, function: Pass, trial: Tree, what: str) -> NoReturn:
    """A pass that was needed has failed. Here it raises its own error, which says why."""
    try:
        function(passes.filtering, trial)
    except DafilterError as error:
        raise type(error)(f"{what}, since a pass fails. {error}") from error.__cause__
    raise DivergenceError(f"{what}, since no member can explain some of the observations.")


def _key_of(function: Pass, trial: Tree) -> str:
    def digest(values: Any) -> str:
        return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()

    text = json.dumps([function.__name__, trial], default=digest, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]
