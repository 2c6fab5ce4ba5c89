"""The posterior on an emulator, with each datum discounted for the emulator's error in it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from dafilter._core.error_law import ErrorLaw, density_terms
from dafilter._core.likelihood import CheckedLikelihood
from dafilter._likelihoods.gaussian_approximation import is_gaussian_in_residuals
from dafilter._likelihoods.trailing import Trailing
from dafilter._support.arguments import Array
from dafilter.calibration._cloud import radius_holding, sampled
from dafilter.calibration._emulator import Fitting, typical_squares
from dafilter.calibration._method import State
from dafilter.calibration._priors import even_normals
from dafilter.calibration._problem import Problem, trial_predictions

_MOST_RUNS = 800  # in one emulator; the farthest are left out
_REACH = 6.0  # times the trusted radius, beyond which a run would only spoil the fit
_ALL_INFORMED, _MOST_INFORMED = 8, 40  # directions
_INFORMED = 0.03  # the data's precision in a direction, over the prior's
_NEIGHBOURS = 5  # runs that must all have failed, for a place to be ruled out
_LEVELS = 4  # of an error's size, in each standard deviation


class EmulatedPosterior:
    """Points are where the prior is standard normal. `state` has the runs, and the last cloud.

    Attributes:
        powers: (p,), to which each datum's likelihood is raised.
        progress: the log of the share of the data's information that those let through.
        directions: (d, k), orthonormal. Across them the prior stands.
    """

    def __init__(self, problem: Problem, state: State, tolerance: float) -> None:
        self.problem, self._all_points = problem, state["points"]
        self._is_whole = np.isfinite(state["predicted"][:, 0])
        self._mean, self._covariance = state["mean"], state["covariance"]
        self._law = problem.law_at(problem.prior.from_white(self._mean))
        fitting, size = self._fitting(state), len(self._mean)
        metrics = [_inverse_root(self._covariance), state.get("metric", np.eye(size))]
        self.emulator = fitting.best(metrics, state.get("length", 1.0), state.get("nugget", 1e-7))
        true, near = fitting.values[fitting.wanted], fitting.points[fitting.wanted]
        errors = scaled_errors(problem, self._law, whitened=True)
        misses = errors(true, problem.admissible(self.emulator.left_out))
        self.powers, self.directions = self._powers(misses, tolerance), np.eye(size)
        if size > _ALL_INFORMED:
            self.directions = self._informed(fitting.sensitivity(self.emulator, self.powers))
            flat = near @ self.directions @ self.directions.T
            misses = misses + errors(self.predictions(near), self.predictions(flat))
            self.powers = self._powers(misses, tolerance)
        sizes = typical_squares(errors(np.median(true, axis=0) + 0 * true, true)) + 1e-300
        self.progress = float(np.average(np.log(self.powers), weights=sizes / (1 + sizes)))
        self.is_at_the_wall, self._laws = False, dict[bytes, ErrorLaw]()

    @property
    def is_final(self) -> bool:
        return self.powers.min() == 1 and not self.is_at_the_wall

    def predictions(self, points: Array) -> Array:
        return self.problem.admissible(self.emulator(points))

    def sample(self, count: int, care: float, rng: np.random.Generator) -> tuple[Array, float]:
        """Coordinates along the `directions`, and the log evidence."""
        axes, k = self.directions, self.directions.shape[1]
        centre, root = self._mean @ axes, np.linalg.cholesky(axes.T @ self._covariance @ axes).T
        wall = radius_holding(k, 1e-9)  # an emulator is not to be trusted far from its runs
        constant = np.log(np.diag(root)).sum() - k / 2 * np.log(2 * np.pi)
        failures = None if self._is_whole.all() else KDTree(
            (self._all_points @ axes - centre) @ np.linalg.inv(root)
        )  # fmt: skip

        def log_density(white: Array) -> Array:
            along = centre + white @ root
            result = constant - 0.5 * (along**2).sum(axis=1) - self._misfit(along @ axes.T)
            is_barred = (white**2).sum(axis=1) > wall**2
            if failures is not None and k <= _ALL_INFORMED:
                nearest = failures.query(white, min(_NEIGHBOURS, failures.n))[1]
                is_barred |= ~self._is_whole[nearest].any(axis=1)
            return np.where(is_barred, -np.inf, result)

        cloud = sampled(log_density, k, max(count, 50 * k), care * (1.5 + k / 10), rng)
        self.is_at_the_wall = bool(
            (np.linalg.norm(cloud.points, axis=1) > 0.9 * wall).mean() > 0.03
        )
        along = centre + cloud.points @ root
        own = np.atleast_2d(np.cov(along.T))
        if self.is_at_the_wall:  # it is only a slice of what lies beyond
            own += root.T @ root
        own += 1e-12 * np.trace(own) * np.eye(k)
        self._next = (
            axes @ along.mean(axis=0),
            np.eye(len(axes)) - axes @ axes.T + axes @ own @ axes.T,
        )
        return along, cloud.log_mass

    def completed(self, along: Array, rng: np.random.Generator) -> Array:
        """Whole points, with draws from the prior across the `directions`."""
        size, k = self.directions.shape
        if k == size:
            return along @ self.directions.T
        free = even_normals(len(along), size, rng)
        return free + (along - free @ self.directions) @ self.directions.T

    def remembered(self) -> State:
        """After `sample`."""
        settings = {name: getattr(self.emulator, name) for name in ("metric", "length", "nugget")}
        return settings | {
            "mean": self._next[0],
            "covariance": self._next[1],
            "powers": self.powers,
        }

    def _fitting(self, state: State) -> Fitting:
        """The runs near the last cloud. The better half of the latest are those that matter."""
        points, values = self._all_points[self._is_whole], state["predicted"][self._is_whole]
        n, size = points.shape
        terms = density_terms(self._law, self.problem.y, values)
        misfits = terms @ state.get("powers", np.ones(terms.shape[1]))
        latest = np.arange(max(n - max(state["latest"], 40), 0), n)
        wanted = latest[
            np.argsort(misfits[latest], kind="stable")[: max(len(latest) // 2, min(n, 10))]
        ]
        distances = np.linalg.norm((points - self._mean) @ _inverse_root(self._covariance), axis=1)
        distances[wanted] = 0
        count = np.count_nonzero(distances < _REACH * radius_holding(size, 0.01))
        kept = np.argsort(distances, kind="stable")[
            : min(max(count, 3 * size + 30), _MOST_RUNS + size)
        ]
        errors = scaled_errors(self.problem, self._law, whitened=False)
        return Fitting(points[kept], values[kept], np.arange(len(wanted)), errors)

    def _powers(self, misses: Array, tolerance: float) -> Array:
        """The least discount under which the emulator's worst combination of errors is tolerable."""
        misses = np.nan_to_num(misses, nan=1e100).clip(-1e100, 1e100)
        squares = typical_squares(misses)
        limits = 3 * np.sqrt(squares)
        misses = misses.clip(-limits, limits) / np.sqrt(len(misses))
        if not self._law.independent:
            squares = np.full(len(squares), squares.mean())

        def excess(log_factor: float) -> float:
            scaled = misses / np.sqrt(1 + np.exp(log_factor) * squares)
            return float(np.linalg.norm(scaled, 2) ** 2 - tolerance)

        if excess(-np.inf) <= 0:
            return np.ones(len(squares))
        return 1 / (1 + np.exp(optimize.brentq(excess, -500, 30, xtol=0.01)) * squares)

    def _informed(self, sensitivity: Array) -> Array:
        root = self.problem.prior.root
        assert root is not None
        for column in self.problem.error_parameters:
            sensitivity = sensitivity + (1 + np.trace(sensitivity)) * np.outer(
                *[root[:, column]] * 2
            )
        squares, axes = np.linalg.eigh(sensitivity)
        return axes[:, -min(max(int((squares > _INFORMED).sum()), 1), _MOST_INFORMED) :]

    def _misfit(self, points: Array) -> Array:
        problem, predicted = self.problem, self.predictions(points)
        if not problem.error_parameters:
            return density_terms(self._law, problem.y, predicted) @ self.powers
        # A law holds one error size, so the points are grouped on a fine grid of sizes.
        root = problem.prior.root[:, problem.error_parameters]  # type: ignore[index]
        step = np.sqrt(np.diag(root.T @ self._covariance @ root)) / _LEVELS / 2
        levels, groups = np.unique(np.rint(points @ root / step), axis=0, return_inverse=True)
        if new := [level for level in levels if level.tobytes() not in self._laws]:
            latent = np.tile(problem.prior.mean, (len(new), 1))
            latent[:, problem.error_parameters] += np.array(new) * step
            self._laws.update(zip((x.tobytes() for x in new), problem.laws_at(latent), strict=True))
        result, order = np.empty(len(points)), np.argsort(groups.ravel(), kind="stable")
        for level, rows in zip(
            levels, np.split(order, np.bincount(groups.ravel()).cumsum()), strict=False
        ):
            law = self._laws[level.tobytes()]
            result[rows] = density_terms(law, problem.y, predicted[rows]) @ self.powers
        return result


def scaled_errors(
    problem: Problem, law: ErrorLaw, whitened: bool
) -> Callable[[Array, Array], Array]:
    """A function that tells how far estimated predictions lie from true ones, in units of the noise.

    Correlated noise is taken by its marginals unless it is to be `whitened`.
    """
    y = problem.y

    def residuals(predicted: Array) -> Array:
        return law.standardise(y, problem.admissible(predicted))[0]

    def by_residuals(true: Array, estimated: Array) -> Array:
        return residuals(estimated) - residuals(true)

    def by_variances(true: Array, estimated: Array) -> Array:
        typical = np.maximum(np.median(true, axis=0), y)
        return (estimated - true) / np.sqrt(law.variance(typical))

    if law.independent:
        trials = trial_predictions(problem)
        likelihood = CheckedLikelihood(Trailing(0), law, y)
        has_residuals = is_gaussian_in_residuals(likelihood, trials, law.standardise(y, trials)[0])
    else:
        has_residuals = whitened
    return by_residuals if has_residuals else by_variances


def _inverse_root(covariance: Array) -> Array:
    squares, axes = np.linalg.eigh(covariance)
    return axes / np.sqrt(squares.clip(1e-16 * squares[-1]))
