"""A forecaster that starts a forecast again when the filter's increments have made it fail."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import DonatedEnsemble, Ensemble
from dafilter._core.step import AnalysisStep
from dafilter._driver.forecaster import Forecaster, Result
from dafilter._driver.take_back import FAR, History, Inquiry, Mended, Reference
from dafilter._forecasting.trials import Trials, fields_of, is_about_the_members, magnitudes
from dafilter._numerics.linalg import all_finite
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import DafilterWarning
from dafilter._support.settings import keywords_given
from dafilter._support.streams import stream


@dataclass(slots=True)
class _Attempt:
    """A forecast that is under way, with all that is needed to start it again."""

    start: Ensemble
    times: list[float]  # its start, and its stops so far
    rng_state: Mapping[str, Any]
    repairs: dict[str, float]
    shown: Array
    settled_until: float  # an inquiry has found that the model carries these members so far
    first_member: Array | None  # a copy, if the model is given the start itself

    def is_spoiled(self) -> bool:
        """Whether the model has written over the start, which it is asked not to do."""
        if self.first_member is None:
            return False
        return not np.array_equal(self.start.members[0], self.first_member)


class _StartAgain(Exception):
    """Leaves a forecast from within any of its segments. It never reaches a user."""

    def __init__(self, mended: Mended) -> None:
        self.mended = mended


def warn_if_unable(step: AnalysisStep, layout: Layout) -> None:
    """A filter that takes back unasked simply goes without."""
    if layout.has_hidden_state and step.assimilates and keywords_given(step).get("take_back"):
        message = (
            f"{layout.owner} keeps hidden state, so no forecast can be repeated, and `take_back` "
            "has no effect. Remove it."
        )
        warnings.warn(message, DafilterWarning, stacklevel=5)


class RetryingForecaster(Forecaster):
    """It repeats a whole window, so that what the members gather on the way belongs to their paths."""

    step: AnalysisStep
    _history: History | None = None  # from the first analysis on
    _attempt: _Attempt | None = None

    @property
    def takes_back(self) -> bool:
        """A trial would move a model's hidden state on, and a copy of a member would lack it."""
        step = self.step
        return step.take_back and step.assimilates and not self.layout.has_hidden_state

    def with_retries(self, forecast: Callable[[], Result]) -> Result:
        if not self.takes_back:
            return forecast()
        settled_until = -math.inf
        while True:
            attempt = _Attempt(
                self.ensemble,
                [self.time],
                self.rng_state(),
                dict(self._repairs),
                self._begun_history().shown,
                settled_until,
                self.ensemble.members[0].copy() if self.donates_analysis else None,
            )
            self._attempt = attempt
            try:
                return forecast()
            except _StartAgain as signal:
                self._start_again(attempt, signal.mended)
                settled_until = attempt.times[-1]
            finally:
                self._attempt = None

    @functools.cached_property
    def _fields(self) -> Indices:
        return fields_of(self.layout)

    def _begun_history(self) -> History:
        if self._history is None:
            members = self.ensemble.members
            shown, _ = magnitudes(members, self._fields, np.zeros(self._fields[-1] + 1))
            self._history = History.starting(self.time, self.without_gaps(members), shown)
        return self._history

    def _keep_unanalysed(self) -> None:
        """Before an analysis. Several at one time count as one."""
        shown, longest, open_loop, unanalysed = self._begun_history()
        if unanalysed is None or unanalysed.time != self.time:
            self._history = unanalysed = None  # or two large copies would be held at once
            members = self.without_gaps(self.ensemble.members)
            is_donated = isinstance(self.ensemble, DonatedEnsemble)
            unanalysed = Reference.of(self.time, members, is_donated)
            self._history = History(shown, longest, open_loop, unanalysed)

    def _review(self, members: Array, time: float) -> bool:
        attempt = self._attempt
        if attempt is None:
            return all_finite(members)
        attempt.times.append(time)
        if attempt.is_spoiled():
            self.donates_analysis = False
        history = self._begun_history()
        shown, ratio = magnitudes(members, self._fields, history.shown)
        if ratio > FAR:
            self._inquire(attempt, members)
            history = self._begun_history()
            if not all_finite(members):
                return False
        longest = max(history.longest, time - self.time)
        self._history = History(shown, longest, history.open_loop, history.unanalysed)
        return True

    def _review_error(self, error: Exception, time: float) -> None:
        if self._attempt is not None and is_about_the_members(error):
            self._attempt.times.append(time)
            self._inquire(self._attempt, None)

    def _inquire(self, attempt: _Attempt, forecast: Array | None) -> None:
        """Start again if the increments are to blame. If not, the forecast stands as it is."""
        history = self._begun_history()
        if history.unanalysed is None or attempt.times[-1] <= attempt.settled_until:
            return
        if attempt.is_spoiled():
            return
        noise = stream(0, "model")
        noise.bit_generator.state = attempt.rng_state
        # The time, and not the count of cycles, is the same on every route.
        rng = stream(self.seed, "model", int(np.float64(attempt.times[0]).view(np.uint64)))
        trials = Trials(self._trial_segment)
        inquiry = Inquiry(self.layout, trials, history, self._fields, attempt.times, noise, rng)
        start = attempt.start
        mended = inquiry.mended(self.without_gaps(start.members), start.weights, forecast)
        self._history = inquiry.history
        for counts in (self._repairs, attempt.repairs):
            counts["trial_forecasts"] = counts.get("trial_forecasts", 0.0) + trials.count
        if mended is not None:
            raise _StartAgain(mended)

    def _start_again(self, attempt: _Attempt, mended: Mended) -> None:
        start = attempt.start
        self.time = attempt.times[0]
        self._model_rng.bit_generator.state = attempt.rng_state
        self._history = self._begun_history()._replace(shown=attempt.shown)
        self._repairs = self._no_repairs() | attempt.repairs
        self._repairs["taken_back"] += int(mended.is_taken_back.sum())
        self._repairs["replaced"] += int(mended.is_replaced.sum())
        self._repairs["trial_forecasts"] += len(attempt.times) - 1
        members = np.where(np.isnan(start.members), np.nan, mended.members)  # outputs still unknown
        self.ensemble = Ensemble(members, start.log_weights, space=start.space, memory=start.memory)
        self._forget(mended.is_taken_back | mended.is_replaced)
        self._break_off_reruns()

    def _break_off_reruns(self) -> None:
        """The members no longer follow from those that a step would rerun the model from."""

    def _forget(self, rows: ArrayLike) -> None:
        memory = dict(self.ensemble.memory)
        for key in memory.keys() & self.step.memory_by_member:
            memory[key] = np.array(memory[key], float)
            memory[key][np.asarray(rows)] = np.nan
        self.ensemble = dataclasses.replace(self.ensemble, memory=memory)

    def _no_repairs(self) -> dict[str, float]:
        counts = super()._no_repairs()
        if self.takes_back:
            counts["taken_back"] = 0.0
            counts["replaced"] = 0.0
            counts["trial_forecasts"] = 0.0
        return counts
