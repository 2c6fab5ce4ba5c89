"""The default method of calibration."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import special

from dafilter._core.error_law import density_terms
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError
from dafilter.calibration._cloud import radius_holding
from dafilter.calibration._discrepancy import Comparison
from dafilter.calibration._emulated_posterior import (
    MOST_PARAMETERS,
    EmulatedPosterior,
    Sample,
    can_emulate,
)
from dafilter.calibration._esmda import ESMDA
from dafilter.calibration._method import Conclusion, Method, State
from dafilter.calibration._newton import Quadratic
from dafilter.calibration._pool import Pool, weighed
from dafilter.calibration._priors import even_normals
from dafilter.calibration._problem import Problem
from dafilter.calibration._scatter import neighbours_of, repeated, repeats_of, roughness_in
from dafilter.calibration._search import Search
from dafilter.calibration._sizes import costs_of, law_at, likeliest
from dafilter.filters import LETKF

_ROUNDS = 8  # that a budget is cut into, at least
_SMALLEST_ROUND = 10
_USUAL_ROUND = 60
_RUNS_PER_PARAMETER = 4  # that an emulator needs at the very least
_PROBES = 0.15  # their share of a round
_NEARBY = 0.02  # of the distance between two members
_PASSED = 0.25  # the discrepancy below which it makes one more round at most
_FINE = 0.07  # and below which it makes none
_PATIENCE = 4  # rounds in which the emulator may close in by itself, before a search
_RIVAL = 0.2  # the mass of a peak that must not be missed, over that of the best
_SMALLEST = 0.03  # that of one which counts only if it is far away, over the evidence
_FAR = 6.0  # standard deviations, from which such a peak doubles a variance


class EmulatedKME(Method):
    """Calibration on a kernel emulator of the simulator (compare Cleary and others 2021).

    Each round fits the emulator to the runs so far, samples the posterior on it, and runs the
    simulator at members whose kernel mean embedding matches that sample. Each datum counts only as far
    as the emulator can be trusted for it, so the members close in as it improves. Where that is slow,
    or the fit leaves room for a better one, Gauss-Newton descents search from several starts. It stops
    once real runs have borne the posterior out, and those runs are its members. With too many
    parameters it is `ESMDA` with learned localisation, and the result's `remark` says so.
    """

    ends_with_runs = True

    def __init__(self) -> None:
        self._esmda = ESMDA(LETKF(localisation="auto"))

    def default_runs(self, problem: Problem) -> int:
        return max(1000, 10 * min(problem.members, 200), 2 * problem.members)

    def propose(
        self, problem: Problem, state: State, runs_left: int, rng: np.random.Generator
    ) -> Array | None:
        budget = runs_left + _runs_made(problem, state)
        if _is_too_large(problem, budget + state.get("earlier", 0)):
            size = _dimension_of(problem)
            if "earlier" in state:
                raise InputError(
                    f"{size} parameters are too many to emulate here, and only an emulator can use "
                    "earlier runs. Leave them out, or raise runs."
                )
            state.setdefault(
                "remark", f"{size} parameters are too many to emulate here, so ES-MDA was used"
            )
            if budget >= 2 * problem.members:  # so that `calibrate` can run the posterior
                runs_left = max(runs_left - problem.members, 0)
            return self._esmda.propose(problem, state, runs_left, rng)
        if "remark" in state:  # the budget has been raised since
            _take_back(problem, state)
        return _Rounds(problem, state, runs_left, rng).propose()

    def recall(self, problem: Problem, state: State, latent: Array, predicted: Array) -> None:
        state["points"] = problem.prior.to_white(latent)
        state["predicted"] = predicted
        state["earlier"] = len(latent)
        state["runs"] = 0

    def absorb(self, problem: Problem, state: State, latent: Array, predicted: Array) -> None:
        state["runs"] = _runs_made(problem, state) + len(latent)
        if "remark" in state:
            self._esmda.absorb(problem, state, latent, predicted)
        else:
            # Its members must be these very numbers, so that `calibrate` finds their runs.
            known = state.get("latent", problem.prior.from_white(state["points"]))
            state["latent"] = np.vstack([known, latent])
            _absorb(problem, state, problem.prior.to_white(latent), predicted)

    def conclude(self, problem: Problem, state: State, rng: np.random.Generator) -> Conclusion:
        if "remark" in state:
            conclusion = self._esmda.conclude(problem, state, rng)
            return dataclasses.replace(conclusion, remark=state["remark"])
        if not can_emulate(state["predicted"], _dimension_of(problem)):
            raise InputError("Too few runs have succeeded to fit an emulator. Raise runs.")
        best = state.get("best")
        if best is None or best["is_short"]:
            posterior = EmulatedPosterior(problem, state)
            sample = posterior.sample(problem.members, rng)
            points = posterior.members(sample, problem.members, rng)
            latent = problem.prior.from_white(points)
            predicted = posterior.predictions(points)
        else:
            points = state["points"][best["rows"]]
            latent = state["latent"][best["rows"]]
            predicted = state["predicted"][best["rows"]]
        conclusion = Conclusion(latent, predicted)
        if best is None:
            return dataclasses.replace(conclusion, doubt="The members had not yet closed in")
        return dataclasses.replace(
            conclusion,
            is_simulated=not best["is_short"],
            log_evidence=best["log_evidence"] if best["discrepancy"] < 2 * _PASSED else math.nan,
            doubt=_doubt_of_peaks(problem, state, points, best["log_evidence"]),
            discrepancy=best["discrepancy"],
        )


def _dimension_of(problem: Problem) -> int:
    """The number of directions in which the prior varies, as far as that is known."""
    root = problem.prior.root
    return problem.prior.size if root is None else len(root)


def _runs_made(problem: Problem, state: State) -> int:
    """Earlier releases did not count them."""
    of_esmda = problem.members * (state["steps"] + 1) if "scores" in state else 0
    return int(state.get("runs", len(state.get("points", ())) + of_esmda))


def _is_too_large(problem: Problem, budget: int) -> bool:
    size = _dimension_of(problem)
    most = min(budget / _RUNS_PER_PARAMETER, MOST_PARAMETERS)
    if problem.prior.root is not None and size <= most:
        return False
    if budget < problem.members:
        raise InputError(
            f"{budget} runs are too few for {size} parameters and {problem.members} members. "
            "Raise runs."
        )
    return True


def _take_back(problem: Problem, state: State) -> None:
    """Begin again. ES-MDA's members may have collapsed, so they are no place to start from."""
    runs = _runs_made(problem, state)
    state.clear()
    state["runs"] = runs


def _absorb(problem: Problem, state: State, points: Array, predicted: Array) -> None:
    first = len(state["points"])
    state["points"] = np.vstack([state["points"], points])
    state["predicted"] = np.vstack([state["predicted"], predicted])
    search = Search(problem, state.setdefault("search", {}))
    if search.is_under_way:
        search.absorb(points, predicted)
        return
    state["latest"] = len(points)
    drawn = state.pop("drawn", None)
    if drawn is None:
        return
    if "nearby" in drawn:
        _note_neighbours(problem, state, drawn["nearby"], predicted[len(drawn["logs"]) :])
    rows = np.flatnonzero(np.isfinite(predicted[: len(drawn["logs"]), 0]))
    log_weights = np.full(len(drawn["logs"]), -np.inf)
    log_weights[rows] = 0.0  # one run says little of a noisy simulator's likelihood
    if len(rows) and not drawn["is_noisy"]:
        costs = costs_of(problem, points[rows], predicted[rows], np.ones(len(problem.y)))
        log_weights[rows] = -costs - drawn["logs"][rows]
    part = weighed(first + np.arange(len(log_weights)), log_weights, drawn["log_evidence"])
    if part is not None:
        state["pool"] = [*state["pool"], part | {"is_whole": drawn["is_whole"]}]


def _note_neighbours(problem: Problem, state: State, nearby: State, predicted: Array) -> None:
    """`predicted` begins with theirs, unless the budget has cut them off."""
    count = min(len(nearby["bases"]), len(predicted))
    bases = state["predicted"][nearby["bases"][:count]]
    unexpected = predicted[:count] - nearby["changes"][:count]
    law = law_at(problem, state["mean"])
    pairs = neighbours_of(problem, law, bases, unexpected, nearby["typical_miss"])
    state["neighbours"] = [*state.get("neighbours", []), *pairs][-40:]


class _Rounds:
    """Decides on the next round.

    The state has what `EmulatedPosterior` asks for, and: the number of "first" runs, which are from
    the prior; the "progress" of each round; the "pool" of weighted rounds, and how the one under way
    was "drawn"; the "best" members so far, and whether that "is_refined" by a further round;
    the notes of the "search", and the round at which the next is "due".
    """

    def __init__(
        self, problem: Problem, state: State, runs_left: int, rng: np.random.Generator
    ) -> None:
        self._problem = problem
        self._state = state
        self._runs_left = runs_left
        self._rng = rng
        self._size = _dimension_of(problem)
        budget = runs_left + _runs_made(problem, state)
        least = max(_SMALLEST_ROUND, self._size // 2)
        self._usual = max(min(math.ceil(budget / _ROUNDS), _USUAL_ROUND), least)
        self._first = max(min(math.ceil(budget / _ROUNDS), problem.members, 250), least)
        # The members are kept back for a last round, unless that would leave too few to learn from.
        self._kept = problem.members if budget >= 2 * problem.members else 0
        defaults = {
            "points": np.zeros((0, self._size)),
            "predicted": np.zeros((0, len(problem.y))),
            "mean": np.zeros(self._size),
            "covariance": np.eye(self._size),
            "progress": [],
            "pool": [],
            "search": {},
            "due": _PATIENCE,
            "first": self._first,
        }
        for key, value in defaults.items():
            state.setdefault(key, value)
        self._search = Search(problem, state["search"])

    def propose(self) -> Array | None:
        prior = self._problem.prior
        if "latest" not in self._state:
            return self._first_round()
        points = self._points()
        return None if points is None or not len(points) else prior.from_white(points)

    def _first_round(self) -> Array | None:
        """From the prior. Earlier runs may all lie in one corner, so they stand in only for a part."""
        earlier = len(self._state["points"])
        count = min(max(self._first - earlier, self._first // 3), self._runs_left)
        self._state["first"] = earlier + count
        if not count:
            return None
        return self._problem.prior.draw(max(self._problem.members, count), self._rng)[:count]

    def _points(self) -> Array | None:
        state = self._state
        if self._search.is_under_way and (points := self._searching()) is not None:
            return points
        if not can_emulate(state["predicted"], self._size):
            count = min(max(self._usual, self._size // 2), self._runs_left)
            state["first"] = len(state["points"]) + count
            return even_normals(count, self._size, self._rng) if count else None

        posterior = EmulatedPosterior(self._problem, state)
        sample = posterior.sample(self._problem.members, self._rng)
        has_passed = self._judge(posterior, sample)
        if not self._runs_left:
            return None
        can_search = self._runs_left >= self._kept + 2 * self._usual
        if can_search and self._wants_search(posterior, has_passed):
            self._begin_search()
            if (points := self._searching()) is not None:
                return points
        if has_passed:
            is_fine = state["best"]["discrepancy"] < _FINE or "is_refined" in state
            if is_fine or not 0 < self._kept <= self._runs_left:
                return None
            state["is_refined"] = True
        return self._drawn(posterior, sample)

    def _judge(self, posterior: EmulatedPosterior, sample: Sample) -> bool:
        """Hold the latest runs against the new emulator, and keep the best members so far."""
        state, members = self._state, self._problem.members
        if not state["pool"]:
            return False
        comparison = Comparison(posterior, sample, state)
        wanted = max(members, self._usual // 2)
        pool = Pool.of(state["pool"], wanted)
        points = state["points"][pool.rows]
        traits = posterior.traits(points, state["predicted"][pool.rows])
        rows = pool.members(points, traits, min(members, len(pool.rows)), self._rng)
        discrepancy = max(
            pool.sampling_error,
            comparison.of_runs(pool.rows, pool.weights),
            float(not state["pool"][-1]["is_whole"]),
        )
        if members >= wanted:  # fewer members could not match anything
            weighted = comparison.moments(pool.rows, pool.weights)
            discrepancy = max(discrepancy, comparison.moments(rows).shift_to(weighted))
        latest: State = {
            "rows": np.resize(rows, members),
            "discrepancy": discrepancy,
            "log_evidence": pool.log_evidence,
            "is_short": len(rows) < members and (not self._kept or self._runs_left > 0),
        }
        best = state.get("best")
        if best is not None and best["discrepancy"] < min(discrepancy, 1) and not best["is_short"]:
            best["discrepancy"] = max(best["discrepancy"], comparison.of_runs(best["rows"]))
            latest = min(latest, best, key=lambda choice: choice["discrepancy"])
        state["best"] = latest
        is_complete = len(set(latest["rows"].tolist())) >= 0.95 * members or not self._kept
        return bool(latest["discrepancy"] < _PASSED and is_complete)

    def _drawn(self, posterior: EmulatedPosterior, sample: Sample) -> Array:
        """Members of the emulated posterior, followed by probes and repeats."""
        state, members = self._state, self._problem.members
        bases = self._bases(posterior)
        neighbours = state["points"][:0]
        if posterior.is_discounted or roughness_in(state.get("neighbours", [])) is not None:
            ends = self._rng.choice(sample.points, (2, len(bases)))
            neighbours = state["points"][bases] + _NEARBY * (ends[0] - ends[1])
        repeats = repeats_of(state["points"][bases[: self._repeats_wanted(posterior)]])
        probes = posterior.probes(sample, round(_PROBES * self._usual))
        extras = np.vstack([neighbours, repeats, probes])
        count = self._usual - len(extras)
        has_failed = np.isnan(state["predicted"][-state["latest"] :, 0])
        if has_failed.mean() > (0.5 if state["progress"] else 0):
            count //= 2  # the sample may lie where runs fail, and that is learned from a few
        elif not posterior.is_discounted and not sample.is_at_the_wall and self._kept:
            # These may well be the posterior. Many are run only once a few have been borne out.
            is_borne_out = state.get("best", {}).get("discrepancy", 1) < 2 * _PASSED
            count = max(count, members if is_borne_out else min(members, 100))
        if self._kept <= self._runs_left < self._kept + count + len(extras):
            count = max(count, self._kept)
        count = min(max(count, _SMALLEST_ROUND // 2), self._runs_left)

        points = posterior.members(sample, count, self._rng)
        posterior.remember(sample, state)
        state["progress"] = [*state["progress"], posterior.progress]
        state["pool"] = [part for part in state["pool"][-20:] if part["is_whole"]]
        state["drawn"] = {
            "logs": posterior.log_likelihoods(points),
            "log_evidence": sample.log_evidence,
            "is_noisy": posterior.scatter is not None,
            "is_whole": not sample.is_at_the_wall,
        }
        if len(neighbours):
            state["drawn"]["nearby"] = {
                "bases": bases,
                "changes": posterior.predictions(neighbours)
                - posterior.predictions(state["points"][bases]),
                "typical_miss": posterior.typical_miss,
            }
        return np.vstack([points, extras])[: self._runs_left]

    def _bases(self, posterior: EmulatedPosterior) -> Indices:
        """A few recent runs, to be made again or nearly so. The best are where it matters."""
        points, predicted = self._state["points"], self._state["predicted"]
        succeeded = np.flatnonzero(np.isfinite(predicted[:, 0]))
        rows = np.setdiff1d(succeeded, np.concatenate(repeated(points)))[-self._usual :]
        if posterior.scatter is not None:  # the best would be those whose noise was kind
            return self._rng.permutation(rows)[: max(2, self._usual // 10)]
        terms = density_terms(posterior.law, self._problem.y, predicted[rows])
        return rows[np.argsort(terms.sum(axis=1), kind="stable")[:2]]

    def _repeats_wanted(self, posterior: EmulatedPosterior) -> int:
        """They show a simulator's noise. Where runs fail, they show that it still works at all."""
        state = self._state
        if posterior.scatter is not None and roughness_in(state.get("neighbours", [])) is None:
            return self._usual
        has_failed = np.isnan(state["predicted"][-state["latest"] :, 0]).any()
        return 2 if has_failed or not len(repeated(state["points"])[0]) else 0

    def _wants_search(self, posterior: EmulatedPosterior, has_passed: bool) -> bool:
        state = self._state
        if posterior.scatter is not None:  # differences between runs would be noise
            return False
        if has_passed:
            return not self._search.has_been_finished and not self._is_unbeatable()
        is_closing_in = state.get("best", {}).get("discrepancy", np.inf) < 1
        return len(state["progress"]) >= state["due"] and not is_closing_in

    def _is_unbeatable(self) -> bool:
        """Whether no other region can fit much better. An estimated error suits any fit."""
        problem, state = self._problem, self._state
        if (
            state["progress"][0] == 0 and "earlier" not in state
        ):  # the emulator was good all over the prior
            return True
        if problem.error_parameters:
            return False
        rows = state["best"]["rows"]
        latent = problem.prior.from_white(state["points"][rows])
        misfit = np.median(problem.misfits(latent, state["predicted"][rows]))
        return bool(misfit < special.chdtri(len(problem.y), 1e-3) / len(problem.y))

    def _begin_search(self) -> None:
        state = self._state
        succeeded = np.flatnonzero(np.isfinite(state["predicted"][:, 0]))
        latest = succeeded[-self._usual :]
        powers = np.ones(len(self._problem.y))
        costs = likeliest(
            self._problem, state["points"][latest], state["predicted"][latest], powers, passes=3
        ).costs
        first = succeeded[succeeded < max(state["first"], succeeded[0] + 1)]
        leader = state["points"][latest[costs.argmin()]]
        self._search.begin(leader, state["points"][first], state["predicted"][first])
        state["cost_to_beat"] = float(costs.min())
        state["due"] = 2 * len(state["progress"]) + _PATIENCE

    def _searching(self) -> Array | None:
        """The search's next round; or at its end one about the peaks, if the members must move."""
        state = self._state
        points = self._search.propose(self._usual, self._runs_left - self._kept - self._usual)
        best = state.get("best", {"discrepancy": np.inf})
        found = best["log_evidence"] if best["discrepancy"] < 2 * _PASSED else -np.inf
        peaks = _rivals(self._search.peaks(), found)
        if points is not None or not peaks:
            return points
        half = self._size / 2
        is_better = peaks[0].cost < state["cost_to_beat"] - half - 2 * math.sqrt(half)
        is_adrift = best["discrepancy"] > 1 and state["progress"][-1] < -1
        is_new = not all(_covers(state["mean"], state["covariance"], peak) for peak in peaks)
        count = min(max(self._usual, 2 * self._size), self._runs_left - self._kept)
        if not (is_better or is_adrift or is_new) or count < _SMALLEST_ROUND:
            return None

        around = [
            peak.point
            + even_normals(math.ceil(count / len(peaks)), self._size, self._rng) @ peak.root()
            for peak in peaks
        ]
        centres = np.array([peak.point for peak in peaks])
        state["mean"] = centres.mean(axis=0)
        offsets = centres - state["mean"]
        within = sum(peak.root().T @ peak.root() for peak in peaks)
        state["covariance"] = (within + offsets.T @ offsets) / len(peaks)
        state["pool"] = []
        for key in ("best", "metric", "powers"):
            state.pop(key, None)
        return self._rng.permutation(np.vstack(around))[:count]


def _rivals(peaks: list[Quadratic], log_evidence: float) -> list[Quadratic]:
    """Those with a good share of the mass of the best, and of what the members have found."""
    most = max([log_evidence, *(peak.log_mass() for peak in peaks)])
    return [peak for peak in peaks if peak.log_mass() > most + math.log(_RIVAL)]


def _covers(mean: Array, covariance: Array, peak: Quadratic) -> bool:
    offset = peak.point - mean
    widened = covariance + peak.root().T @ peak.root()
    return bool(offset @ np.linalg.solve(widened, offset) < radius_holding(len(mean), 1e-4) ** 2)


def _doubt_of_peaks(problem: Problem, state: State, points: Array, log_evidence: float) -> str:
    peaks = Search(problem, state.get("search", {})).peaks()
    mean, covariance = points.mean(axis=0), np.atleast_2d(np.cov(points.T))
    # Even a small peak makes the error bars much wider, if it lies many deviations away.
    small = [peak for peak in peaks if peak.log_mass() > log_evidence + math.log(_SMALLEST)]
    is_near = all((abs(x.point - mean) < _FAR * covariance.diagonal() ** 0.5).all() for x in small)
    if is_near and all(_covers(mean, covariance, x) for x in _rivals(peaks, log_evidence)):
        return ""
    return "Parameters far from the members fit the data as well as they do"
