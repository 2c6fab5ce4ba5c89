"""The default method of calibration."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter.calibration._emulated_posterior import EmulatedPosterior, scaled_errors
from dafilter.calibration._esmda import ESMDA
from dafilter.calibration._method import Conclusion, Method, State
from dafilter.calibration._priors import even_normals
from dafilter.calibration._problem import Problem
from dafilter.filters import LETKF

_ROUNDS = 8  # that a budget is cut into, at least
_SMALLEST_ROUND = 10
_LARGEST_ROUND = 250
_RUNS_PER_PARAMETER = 4  # that an emulator needs at the very least
_MOST_PARAMETERS = 300
_TRUSTED = 0.3  # the variance of the emulator's worst error, in units of the noise's, that may pass
_EXACT = 0.01  # that variance, below which more runs would teach nothing


class EmulatedKME(Method):
    """Calibration on a kernel emulator of the simulator (compare Cleary and others 2021).

    Each round fits the emulator to the runs so far, samples the posterior on it, and runs the
    simulator at members whose kernel mean embedding matches that sample. Each datum counts only as far
    as the emulator can be trusted for it, so the members close in as it improves. It stops early once a
    round shows no error that matters. With too many parameters, or an emulator that stays poor, it
    becomes `ESMDA` with learned localisation, and the result's `remark` says so.
    """

    # The state's keys: "points" and "predicted" of all runs, where the prior is standard normal; the
    # number of the "latest" runs; what the emulator "expected" of them, and the "error" of that; what
    # `EmulatedPosterior.remember` notes; and a "remark" once ES-MDA has taken over.

    def __init__(self) -> None:
        self._esmda = ESMDA(LETKF(localisation="auto"))

    def default_runs(self, problem: Problem) -> int:
        return max(1000, 10 * min(problem.members, 200), 2 * problem.members)

    def propose(
        self, problem: Problem, state: State, runs_left: int, rng: np.random.Generator
    ) -> Array | None:
        if not state:
            _hand_over_if_too_large(problem, state, runs_left)
        if "remark" in state:
            return self._esmda.propose(problem, state, runs_left, rng)

        prior = problem.prior
        size = _dimension_of(problem)
        count = _round_size(problem, state, runs_left)
        if not state:
            _begin(state, size, len(problem.y))
            return prior.draw(max(problem.members, count), rng)[:count]
        if not count or state.get("error", np.inf) < _EXACT:
            return None
        if not _can_emulate(state):
            return prior.from_white(even_normals(count, size, rng))

        posterior = EmulatedPosterior(problem, state, _TRUSTED)
        rounds_left = runs_left // problem.members
        if rounds_left >= 2 and _has_stalled(state["progress"], posterior.progress, rounds_left):
            sample = posterior.sample(problem.members, 1.0, rng)
            runs = len(state["points"])
            state["remark"] = f"The emulator was still poor after {runs} runs, so ES-MDA took over"
            self._esmda.begin(state, posterior.powers.clip(max=0.99))
            return prior.from_white(sample.points)

        sample = posterior.sample(count, 1.0, rng)
        posterior.remember(sample, state)
        state["expected"] = None
        if posterior.is_final(sample):
            state["expected"] = posterior.predictions(sample.points)
        return prior.from_white(sample.points)

    def absorb(self, problem: Problem, state: State, latent: Array, predicted: Array) -> None:
        if "remark" in state:
            self._esmda.absorb(problem, state, latent, predicted)
            return
        state["points"] = np.vstack([state["points"], problem.prior.to_white(latent)])
        state["predicted"] = np.vstack([state["predicted"], predicted])
        state["latest"] = len(latent)
        state["error"] = _emulator_error(problem, latent, predicted, state.pop("expected", None))

    def conclude(self, problem: Problem, state: State, rng: np.random.Generator) -> Conclusion:
        if "remark" in state:
            conclusion = self._esmda.conclude(problem, state, rng)
            return dataclasses.replace(conclusion, remark=state["remark"])
        if not _can_emulate(state):
            raise InputError("Too few runs have succeeded to fit an emulator. Raise runs.")
        posterior = EmulatedPosterior(problem, state, tolerance=1.0)
        sample = posterior.sample(problem.members, 2.0, rng)
        latent = problem.prior.from_white(sample.points)
        predicted = posterior.predictions(sample.points)
        if posterior.is_final(sample):
            return Conclusion(latent, predicted, log_evidence=sample.log_evidence)
        if sample.is_at_the_wall:
            return Conclusion(latent, predicted, doubt="The members were still moving")
        doubt = "The emulator's error is still larger than the data's, so the posterior is too wide"
        return Conclusion(latent, predicted, doubt=doubt)


def _dimension_of(problem: Problem) -> int:
    """The number of directions in which the prior varies, as far as that is known."""
    root = problem.prior.root
    return problem.prior.size if root is None else len(root)


def _hand_over_if_too_large(problem: Problem, state: State, budget: int) -> None:
    size = _dimension_of(problem)
    most = min(budget / _RUNS_PER_PARAMETER, _MOST_PARAMETERS)
    if problem.prior.root is not None and size <= most:
        return
    if budget < problem.members:
        raise InputError(
            f"{budget} runs are too few for {size} parameters and {problem.members} members. "
            "Raise runs."
        )
    state["remark"] = f"{size} parameters are too many to emulate here, so ES-MDA was used"


def _begin(state: State, size: int, outputs: int) -> None:
    state["points"] = np.zeros((0, size))
    state["predicted"] = np.zeros((0, outputs))
    state["mean"] = np.zeros(size)
    state["covariance"] = np.eye(size)
    state["progress"] = []


def _round_size(problem: Problem, state: State, runs_left: int) -> int:
    budget = runs_left + len(state.get("points", ()))
    usual = min(problem.members, math.ceil(budget / _ROUNDS), _LARGEST_ROUND)
    least = max(_SMALLEST_ROUND, _dimension_of(problem) // 2)
    return min(max(usual, least), runs_left)


def _can_emulate(state: State) -> bool:
    """The linear trend alone needs a run for each direction, and some must be left to check it."""
    successes = np.isfinite(state["predicted"][:, 0]).sum()
    return bool(successes >= 1.2 * state["points"].shape[1] + 4)


def _has_stalled(history: list[float], progress: float, rounds_left: int) -> bool:
    """Whether the last two rounds' pace would leave most of the data unused at the budget's end."""
    if len(history) < 2 or progress > math.log(0.5):
        return False
    pace = (progress - history[-2]) / 2
    is_late = rounds_left <= max(4, len(history) / 2)
    return is_late and progress + pace * rounds_left < math.log(0.2)


def _emulator_error(
    problem: Problem, latent: Array, predicted: Array, expected: Array | None
) -> float:
    """The variance of its worst error on runs that it had not seen. Infinite if they cannot tell."""
    succeeded = np.isfinite(predicted[:, 0])
    if expected is None or len(latent) < _SMALLEST_ROUND or succeeded.sum() <= len(latent) / 2:
        return math.inf
    errors = scaled_errors(problem, problem.law_at(latent.mean(axis=0)), whitened=True)
    misses = errors(predicted[succeeded], expected[succeeded])
    return float(np.linalg.norm(misses, 2) ** 2 / len(misses))
