"""Look for the posterior's peaks with real runs, by Gauss-Newton descents from several starts.

An emulator needs runs all round a place before it can be trusted there, so it travels slowly down a
long valley and never looks beyond a ridge. A descent needs only one run for each parameter and step.
"""

from __future__ import annotations

import numpy as np

from dafilter._support.arguments import Array
from dafilter.calibration._method import State
from dafilter.calibration._newton import Quadratic, expanded, next_radius, stencil
from dafilter.calibration._problem import Problem
from dafilter.calibration._sizes import likeliest

_STEPS = 60  # of all descents together, that one search may begin
_MOST_STEPS = 40  # of one descent
_MOST_AT_ONCE = 6
_FIRST_RADIUS = 0.3  # times the root of the number of parameters
_FIRST_SHIFT = 1e-5  # from a start, which has been run already
_ARRIVED = 0.1  # a promised gain in log density, below which a descent has ended
_SAME_PEAK = 3.0  # local standard deviations between two descents, per root of a parameter
_CONFIRMED = 4  # descents that end at the best peak, after which no more are begun


class Search:
    """Its `notes` are a part of a method's state, and last from one search to the next.

    They have the "starts" not yet used, the "descents" under way, the "peaks" at which others ended
    with the number of "arrivals" at each, and the "steps" that are left to this search.
    """

    def __init__(self, problem: Problem, notes: State) -> None:
        self._problem = problem
        self._notes = notes

    def begin(self, leader: Array, points: Array, predicted: Array) -> None:
        """From `leader`, and from the best of the prior's runs at `points` that have not served yet."""
        notes = self._notes
        if "starts" not in notes:
            powers = np.ones(len(self._problem.y))
            costs = likeliest(self._problem, points, predicted, powers, passes=2).costs
            notes |= {"starts": list(points[np.argsort(costs, kind="stable")]), "peaks": []}
        notes["starts"] = [leader, *notes["starts"]]
        notes["descents"] = []
        notes["steps"] = _STEPS
        notes["is_cut_short"] = False

    @property
    def is_under_way(self) -> bool:
        return "descents" in self._notes

    @property
    def has_been_finished(self) -> bool:
        """Whether a search has ended by itself, and not for want of runs."""
        return not self._notes.get("is_cut_short", True)

    def propose(self, usual_runs: int, most_runs: int) -> Array | None:
        """The next step of each descent. None if the search has ended."""
        notes = self._notes
        descents = notes["descents"]
        runs_each = 1 + self._dimension - len(self._problem.error_parameters)
        at_once = np.clip(usual_runs // runs_each, 1, _MOST_AT_ONCE)
        while len(descents) < at_once and notes["starts"] and self._wants_more_starts():
            radius = _FIRST_RADIUS * np.sqrt(runs_each)
            descents.append({"start": notes["starts"].pop(0), "radius": radius, "steps": 0})
        descents.sort(key=lambda descent: descent.get("at", {}).get("cost", np.inf))
        while len(descents) > most_runs // runs_each:
            notes["is_cut_short"] = True
            self._end(descents.pop())
        if not descents:
            del notes["descents"]
            return None
        notes["steps"] -= len(descents)
        return np.vstack([self._stencil(descent) for descent in descents])

    def absorb(self, points: Array, predicted: Array) -> None:
        descents = self._notes["descents"]
        count = len(descents)
        for descent, *runs in zip(
            descents, np.split(points, count), np.split(predicted, count), strict=True
        ):
            self._advance(descent, *runs)
        reached = [descent["at"] for descent in descents if "at" in descent]
        lowest = min((at["cost"] for at in reached + self._notes["peaks"]), default=np.inf)
        self._notes["descents"] = []
        for descent in descents:
            if self._goes_on(descent, lowest):
                self._notes["descents"].append(descent)
            else:
                self._end(descent)

    def peaks(self) -> list[Quadratic]:
        """Where descents have ended, the one with most of the posterior first."""
        found = [_quadratic(peak) for peak in self._notes.get("peaks", [])]
        return sorted(found, key=lambda peak: -peak.log_mass())

    @property
    def _dimension(self) -> int:
        assert self._problem.prior.root is not None
        return len(self._problem.prior.root)

    def _wants_more_starts(self) -> bool:
        """A descent that is begun late could not be finished."""
        notes = self._notes
        if notes["steps"] == _STEPS:
            return True
        best = min(notes["peaks"], key=lambda peak: peak["cost"], default={"arrivals": 0})
        return bool(notes["steps"] > 0 and best["arrivals"] < _CONFIRMED)

    def _stencil(self, descent: State) -> Array:
        if "at" not in descent:
            return stencil(self._problem, descent["start"] + _FIRST_SHIFT, None)
        at = _quadratic(descent["at"])
        return stencil(self._problem, at.point + at.step(descent["radius"])[0], at.hessian)

    def _advance(self, descent: State, points: Array, predicted: Array) -> None:
        trial = expanded(self._problem, points, predicted, np.ones(len(self._problem.y)))
        descent["steps"] += 1
        gain = np.inf
        if "at" in descent:
            at = _quadratic(descent["at"])
            step, promised = at.step(descent["radius"])
            gain = -np.inf if trial is None else at.cost - trial.cost
            descent["radius"] = next_radius(step, gain, promised, descent["radius"])
        if trial is not None and gain > 0:
            descent["at"] = trial._asdict()
            descent["gain"] = gain

    def _goes_on(self, descent: State, lowest: float) -> bool:
        if "at" not in descent or descent["steps"] >= _MOST_STEPS:
            return False
        at = _quadratic(descent["at"])
        promised = at.step(descent["radius"])[1]
        if promised < _ARRIVED or self._peak_near(at) is not None:
            return False
        # One that lags is given up when even many steps at its present pace would not catch up.
        steps_granted = 30 if self._notes["steps"] > 0 else 3
        pace = max(promised, descent["gain"])
        return bool(at.cost - steps_granted * pace < lowest)

    def _peak_near(self, at: Quadratic) -> State | None:
        """A known peak that is no worse, and close by the measure of both."""
        for peak in self._notes["peaks"]:
            offset = at.point - peak["point"]
            square = max(offset @ at.hessian @ offset, offset @ peak["hessian"] @ offset)
            if square < _SAME_PEAK**2 * self._dimension and peak["cost"] < at.cost + 1:
                return peak
        return None

    def _end(self, descent: State) -> None:
        if "at" not in descent:
            return
        known = self._peak_near(_quadratic(descent["at"]))
        if known is None:
            self._notes["peaks"].append(descent["at"] | {"arrivals": 1})
        else:
            known["arrivals"] += 1


def _quadratic(noted: State) -> Quadratic:
    return Quadratic(*(noted[field] for field in Quadratic._fields))
