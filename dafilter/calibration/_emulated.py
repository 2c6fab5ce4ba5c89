"""The default method of calibration."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter.calibration._cloud import herded
from dafilter.calibration._emulated_posterior import EmulatedPosterior, scaled_errors
from dafilter.calibration._esmda import ESMDA
from dafilter.calibration._method import Conclusion, Method, State
from dafilter.calibration._priors import even_normals
from dafilter.calibration._problem import Problem
from dafilter.filters import LETKF

_ROUNDS = 8  # that a budget is cut into, at least
_SMALLEST_ROUND = 10
_RUNS_PER_PARAMETER = 4  # that an emulator needs at the very least
_LARGEST = 300  # parameters
_TRUSTED = 0.3  # the variance of the emulator's worst error, in units of the noise's, that may pass
_EXACT = 0.01  # the same, below which more runs would teach nothing


class _Carried(NamedTuple):
    points: Array  # of the members, where the prior is standard normal
    log_evidence: float


class EmulatedKME(Method):
    """Calibration on a kernel emulator of the simulator (compare Cleary and others 2021).

    Each round fits the emulator to the runs so far, samples the posterior on it, and runs the
    simulator at members whose kernel mean embedding matches that sample. Each datum counts only as far
    as the emulator can be trusted for it, so the members close in as it improves. It stops early once a
    round shows no error that matters. With too many parameters, or an emulator that stays poor, it
    becomes `ESMDA` with learned localisation, and the result's `remark` says so.
    """

    def __init__(self) -> None:
        self._esmda = ESMDA(LETKF(localisation="auto"))

    def default_runs(self, problem: Problem) -> int:
        return max(1000, 10 * min(problem.members, 200), 2 * problem.members)

    def propose(
        self, problem: Problem, state: State, runs_left: int, rng: np.random.Generator
    ) -> Array | None:
        prior, n = problem.prior, problem.members
        if not state:
            size = prior.size if prior.root is None else len(prior.root)
            if prior.root is None or size > min(runs_left / _RUNS_PER_PARAMETER, _LARGEST):
                if runs_left < n:
                    raise InputError(
                        f"{runs_left} runs are too few for {size} parameters and {n} members. "
                        "Raise runs."
                    )
                state["remark"] = (
                    f"{size} parameters are too many to emulate here, so ES-MDA was used"
                )
        if "remark" in state:
            return self._esmda.propose(problem, state, runs_left, rng)
        assert prior.root is not None
        budget, size = runs_left + len(state.get("points", ())), len(prior.root)
        count = min(
            max(min(n, math.ceil(budget / _ROUNDS), 250), _SMALLEST_ROUND, size // 2), runs_left
        )
        if not state:
            state |= {"points": np.zeros((0, size)), "predicted": np.zeros((0, len(problem.y)))}
            state |= {"mean": np.zeros(size), "covariance": np.eye(size), "progress": []}
            return prior.draw(max(n, count), rng)[:count]
        if not count or state.get("error", np.inf) < _EXACT:
            return None
        if not _can_emulate(state):
            return prior.from_white(even_normals(count, size, rng))
        posterior = EmulatedPosterior(problem, state, _TRUSTED)
        if runs_left >= 2 * n and _has_stalled(state["progress"], posterior, runs_left // n):
            carried = _carried(posterior, n, 1.0, rng)
            state["remark"] = (
                f"The emulator was still poor after {len(state['points'])} runs, so ES-MDA took over"
            )
            self._esmda.begin(state, posterior.powers.clip(max=0.99))
            return prior.from_white(carried.points)
        carried = _carried(posterior, count, 1.0, rng)
        state |= posterior.remembered() | {"progress": [*state["progress"], posterior.progress]}
        state["expected"] = posterior.predictions(carried.points) if posterior.is_final else None
        return prior.from_white(carried.points)

    def absorb(self, problem: Problem, state: State, latent: Array, predicted: Array) -> None:
        if "remark" in state:
            return self._esmda.absorb(problem, state, latent, predicted)
        points = problem.prior.to_white(latent)
        state["points"] = np.vstack([state["points"], points])
        state["predicted"], state["latest"] = (
            np.vstack([state["predicted"], predicted]),
            len(points),
        )
        state["error"] = np.inf
        if (expected := state.pop("expected", None)) is not None and len(points) >= _SMALLEST_ROUND:
            is_whole = np.isfinite(predicted[:, 0])
            if is_whole.sum() > len(points) / 2:
                errors = scaled_errors(problem, problem.law_at(latent.mean(axis=0)), whitened=True)
                misses = errors(predicted[is_whole], expected[is_whole])
                state["error"] = float(np.linalg.norm(misses, 2) ** 2 / len(misses))

    def conclude(self, problem: Problem, state: State, rng: np.random.Generator) -> Conclusion:
        if "remark" in state:
            conclusion = self._esmda.conclude(problem, state, rng)
            return dataclasses.replace(conclusion, remark=state["remark"])
        if not _can_emulate(state):
            raise InputError("Too few runs have succeeded to fit an emulator. Raise runs.")
        posterior, prior = EmulatedPosterior(problem, state, 1.0), problem.prior
        carried = _carried(posterior, problem.members, 2.0, rng)
        doubt = ""
        if not posterior.is_final:
            doubt = (
                "The emulator's error is still larger than the data's, so the posterior is too wide"
            )
            doubt = "The members were still moving" if posterior.is_at_the_wall else doubt
        return Conclusion(
            prior.from_white(carried.points),
            posterior.predictions(carried.points),
            False,
            math.nan if doubt else carried.log_evidence,
            doubt,
        )


def _can_emulate(state: State) -> bool:
    return bool(np.isfinite(state["predicted"][:, 0]).sum() >= 1.2 * state["points"].shape[1] + 4)


def _has_stalled(progress: list[float], posterior: EmulatedPosterior, rounds: int) -> bool:
    """Whether the last two rounds' pace would leave most of the data unused at the budget's end."""
    if len(progress) < 2 or posterior.progress > math.log(0.5):
        return False
    pace = (posterior.progress - progress[-2]) / 2
    is_late = rounds <= max(4, len(progress) / 2)
    return is_late and posterior.progress + pace * rounds < math.log(0.2)


def _carried(
    posterior: EmulatedPosterior, count: int, care: float, rng: np.random.Generator
) -> _Carried:
    informed, log_evidence = posterior.sample(max(round(1000 * care), count), care, rng)
    chosen = informed[rng.permutation(herded(informed, count))]
    return _Carried(posterior.completed(chosen, rng), log_evidence)
