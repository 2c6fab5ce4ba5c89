"""Call a method, and hold it to what `Method` asks of it."""

import contextlib
import copy
from typing import Any

import numpy as np

from dafilter._support.arguments import Array, as_count, as_floats
from dafilter._support.errors import InputError
from dafilter.calibration._method import Conclusion, Method, State
from dafilter.calibration._problem import Problem

_STORABLE = (str, int, float, np.generic, np.ndarray, type(None))


class CheckedMethod:
    """A `Method` at work on one problem. Its calls are those of the method, without the problem."""

    def __init__(self, method: Method, problem: Problem) -> None:
        self.name = type(method).__name__
        self._method = method
        self._problem = problem

    def default_runs(self) -> int:
        return as_count(self._method.default_runs(self._problem), f"{self.name}.default_runs")

    def reserved_runs(self, state: State) -> int:
        return self._method.reserved_runs(self._problem, state)

    def needed_runs(self, state: State) -> int:
        """After the round in hand, with those for the check."""
        for_check = 0 if self._method.ends_with_runs else self._problem.members
        return self.reserved_runs(state) + for_check

    def recall(self, state: State, latent: Array, predicted: Array) -> None:
        self._method.recall(self._problem, state, latent, predicted)

    def propose(
        self, state: State, runs_left: int, is_first: bool, rng: np.random.Generator
    ) -> Array | None:
        """The runs that check the posterior are kept back, unless the method cannot do without them."""
        proposal = None
        kept = 0 if self._method.ends_with_runs else self._problem.members
        if is_first and kept:
            trial = copy.deepcopy(state)
            if runs_left >= 2 * kept:
                with contextlib.suppress(InputError):  # it is raised again if it has another cause
                    spared = runs_left - kept
                    proposal = self._method.propose(
                        self._problem, trial, spared, copy.deepcopy(rng)
                    )
            if proposal is not None:
                state.update(trial)
            kept = 0
        elif kept and runs_left - kept < self.reserved_runs(state):
            kept = 0
        if proposal is None:
            proposal = self._method.propose(self._problem, state, runs_left - kept, rng)
        self._require_storable(state, "state")
        if proposal is None:
            return None
        latent = self._checked_members(proposal, "propose")
        if len(latent) > runs_left:
            raise InputError(
                f"{self.name}.propose asks for {len(latent)} runs, but the budget has {runs_left} "
                "left. Raise runs, or have it return None when `runs_left` is too few."
            )
        return latent

    def absorb(self, state: State, latent: Array, predicted: Array) -> None:
        self._method.absorb(self._problem, state, latent, predicted)

    def conclude(self, state: State, rng: np.random.Generator) -> Conclusion:
        # The state is stored afterwards, and must be the one that the next round would have seen.
        conclusion = self._method.conclude(self._problem, copy.deepcopy(state), rng)
        if not isinstance(conclusion, Conclusion):
            raise InputError(
                f"{self.name}.conclude returned {type(conclusion).__name__}. "
                "Return a dafilter.calibration.Conclusion."
            )
        members = len(self._checked_members(conclusion.latent, "conclude"))
        shape = (self._problem.members, len(self._problem.y))
        if members != self._problem.members or np.shape(conclusion.predicted) != shape:
            raise InputError(
                f"{self.name}.conclude returned {members} members, and predictions of shape "
                f"{np.shape(conclusion.predicted)}. Return {shape[0]}, and predictions {shape}."
            )
        if np.isnan(conclusion.predicted).any():
            raise InputError(
                f"{self.name}.conclude returned predictions that are NaN, as those of a failed run "
                "are. Replace such members by others."
            )
        return conclusion

    def _checked_members(self, members: Any, hook: str) -> Array:
        latent = as_floats(members, f"The result of {self.name}.{hook}")
        size = self._problem.prior.size
        if latent.ndim != 2 or latent.shape[1] != size or not len(latent):
            raise InputError(
                f"{self.name}.{hook} returned members of shape {latent.shape}. "
                f"Return (members, {size}), with at least one member."
            )
        if not np.isfinite(latent).all():
            raise InputError(
                f"{self.name}.{hook} returned members that are not finite. "
                "Check that it leaves out failed runs, whose predictions are NaN."
            )
        return latent

    def _require_storable(self, value: Any, place: str) -> None:
        """Also without an output file, so that a method's author hears of it before its users do."""
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            for key, item in value.items():
                self._require_storable(item, f"{place}[{key!r}]")
        elif isinstance(value, list | tuple):
            for index, item in enumerate(value):
                self._require_storable(item, f"{place}[{index}]")
        elif not isinstance(value, _STORABLE):
            raise InputError(
                f"{self.name} keeps a {type(value).__name__} in {place}, which cannot be stored. "
                "Keep numbers, texts, arrays, lists, and dictionaries whose keys are texts."
            )
