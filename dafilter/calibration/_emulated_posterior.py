"""The posterior on an emulator, with each datum discounted for the emulator's error in it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from dafilter._core.error_law import ErrorLaw, density_terms
from dafilter._core.likelihood import CheckedLikelihood
from dafilter._likelihoods.gaussian_approximation import is_gaussian_in_residuals
from dafilter._likelihoods.trailing import Trailing
from dafilter._support.arguments import Array
from dafilter.calibration._cloud import herd, radius_holding, sample_density
from dafilter.calibration._emulator import Errors, Fitting, typical_squares, variation_of
from dafilter.calibration._method import State
from dafilter.calibration._priors import even_normals
from dafilter.calibration._problem import Problem, trial_predictions

_MOST_RUNS = 800  # in one emulator; the farthest are left out
_FARTHEST = 6.0  # times the radius of the last sample, beyond which a run would only spoil the fit
_ALL_INFORMED = 8  # directions, up to which all are sampled
_MOST_INFORMED = 40
_INFORMED = 0.03  # the data's precision in a direction, over the prior's
_NEIGHBOURS = 5  # runs that must all have failed, for a place to be ruled out
_LEVELS = 8  # of an error's size, in each standard deviation


class Sample(NamedTuple):
    """Members of an `EmulatedPosterior`.

    Attributes:
        points: of the members.
        is_at_the_wall: it presses against the edge of the region in which the emulator is trusted.
        mean, covariance: of the region that the next emulator should cover.
    """

    points: Array
    log_evidence: float
    is_at_the_wall: bool
    mean: Array
    covariance: Array


class EmulatedPosterior:
    """Points are where the prior is standard normal. `state` has the runs, and the last sample's span.

    Args:
        tolerance: the variance of the emulator's worst error, over the noise's, that may pass.

    Attributes:
        powers: (p,), to which each datum's likelihood is raised.
        progress: the log of the share of the data's information that those let through.
        directions: (d, k), orthonormal. Across them the prior stands.
    """

    def __init__(self, problem: Problem, state: State, tolerance: float) -> None:
        self.problem = problem
        self._run_points = state["points"]
        self._succeeded = np.isfinite(state["predicted"][:, 0])
        self._mean = state["mean"]
        self._covariance = state["covariance"]
        self._law = problem.law_at(problem.prior.from_white(self._mean))
        self._laws_by_level: dict[bytes, ErrorLaw] = {}

        size = len(self._mean)
        fitting = self._fitting(state)
        metrics = [_inverse_root(self._covariance), state.get("metric", np.eye(size))]
        self.emulator = fitting.best(metrics, state.get("length", 1.0), state.get("nugget", 1e-7))

        true = fitting.values[fitting.focal]
        errors = scaled_errors(problem, self._law, whitened=True)
        misses = errors(true, problem.admissible(self.emulator.left_out))
        self.powers = self._powers(misses, tolerance)
        self.directions: Array = np.eye(size)
        if size > _ALL_INFORMED:
            self.directions = self._informed(fitting.sensitivity(self.emulator, self.powers))
            # To leave out the other directions is a further error of the emulator's.
            points = fitting.points[fitting.focal]
            projected = points @ self.directions @ self.directions.T
            misses = misses + errors(self.predictions(points), self.predictions(projected))
            self.powers = self._powers(misses, tolerance)

        variation = variation_of(true, errors) + 1e-300
        self.progress = float(np.average(np.log(self.powers), weights=variation / (1 + variation)))

    def predictions(self, points: Array) -> Array:
        return self.problem.admissible(self.emulator(points))

    def is_final(self, sample: Sample) -> bool:
        """Whether every datum counts in full, and nothing has held the sample back."""
        return self.powers.min() == 1 and not sample.is_at_the_wall

    def sample(self, count: int, effort: float, rng: np.random.Generator) -> Sample:
        """`count` members, chosen among many particles. `effort` scales the work, and is about 1."""
        axes = self.directions
        size, k = axes.shape
        # The particles move in coordinates in which the last sample was standard normal.
        centre = self._mean @ axes
        root = np.linalg.cholesky(axes.T @ self._covariance @ axes).T
        wall = radius_holding(k, 1e-9)  # an emulator is not to be trusted far from its runs
        log_normaliser = np.log(np.diag(root)).sum() - k / 2 * np.log(2 * np.pi)
        runs = None
        if k <= _ALL_INFORMED and not self._succeeded.all():
            runs = KDTree((self._run_points @ axes - centre) @ np.linalg.inv(root))

        def log_density(particles: Array) -> Array:
            along = centre + particles @ root
            log_prior = log_normaliser - 0.5 * (along**2).sum(axis=1)
            is_barred = (particles**2).sum(axis=1) > wall**2
            if runs is not None:
                _, nearest = runs.query(particles, min(_NEIGHBOURS, runs.n))
                is_barred |= ~self._succeeded[nearest].any(axis=1)
            return np.where(is_barred, -np.inf, log_prior - self._misfit(along @ axes.T))

        particle_count = max(round(1000 * effort), count, 50 * k)
        cloud = sample_density(log_density, k, particle_count, effort * (1.5 + k / 10), rng)
        is_near_wall = np.linalg.norm(cloud.points, axis=1) > 0.9 * wall
        is_at_the_wall = bool(is_near_wall.mean() > 0.03)

        along = centre + cloud.points @ root
        covariance = np.atleast_2d(np.cov(along.T))
        if is_at_the_wall:  # it is only a slice of what lies beyond
            covariance += root.T @ root
        covariance += 1e-12 * np.trace(covariance) * np.eye(k)
        chosen = along[rng.permutation(herd(along, count))]
        return Sample(
            points=self._completed(chosen, rng),
            log_evidence=cloud.log_mass,
            is_at_the_wall=is_at_the_wall,
            mean=axes @ along.mean(axis=0),
            covariance=np.eye(size) - axes @ axes.T + axes @ covariance @ axes.T,
        )

    def remember(self, sample: Sample, state: State) -> None:
        """Note where the next round's fit should start."""
        state["metric"] = self.emulator.metric
        state["length"] = self.emulator.length
        state["nugget"] = self.emulator.nugget
        state["mean"] = sample.mean
        state["covariance"] = sample.covariance
        state["powers"] = self.powers
        state["progress"] = [*state["progress"], self.progress]

    def _completed(self, along: Array, rng: np.random.Generator) -> Array:
        """Whole points, from coordinates along the `directions` and draws from the prior across."""
        size, k = self.directions.shape
        if k == size:
            return along @ self.directions.T
        draws = even_normals(len(along), size, rng)
        return draws + (along - draws @ self.directions) @ self.directions.T

    def _fitting(self, state: State) -> Fitting:
        """The runs near the last sample. The better half of the latest are the focal ones."""
        points = self._run_points[self._succeeded]
        values = state["predicted"][self._succeeded]
        n, size = points.shape
        terms = density_terms(self._law, self.problem.y, values)
        misfits = terms @ state.get("powers", np.ones(terms.shape[1]))
        latest = np.arange(n)[-max(state["latest"], 40) :]
        best_first = latest[np.argsort(misfits[latest], kind="stable")]
        focal = best_first[: max(len(latest) // 2, min(n, 10))]

        distances = np.linalg.norm((points - self._mean) @ _inverse_root(self._covariance), axis=1)
        distances[focal] = 0  # so that they come first
        near_count = np.count_nonzero(distances < _FARTHEST * radius_holding(size, 0.01))
        count = min(max(near_count, 3 * size + 30), _MOST_RUNS + size)
        nearest = np.argsort(distances, kind="stable")[:count]
        errors = scaled_errors(self.problem, self._law, whitened=False)
        return Fitting(points[nearest], values[nearest], np.arange(len(focal)), errors)

    def _powers(self, misses: Array, tolerance: float) -> Array:
        """The least discount under which the emulator's worst combination of errors is tolerable.

        A datum with the mean square miss s gets the power 1 / (1 + c s), and c is searched for.
        """
        misses = np.nan_to_num(misses, nan=1e100).clip(-1e100, 1e100)
        squares = typical_squares(misses)
        limits = 3 * np.sqrt(squares)
        misses = misses.clip(-limits, limits) / np.sqrt(len(misses))
        if not self._law.independent:  # correlated data cannot be discounted one by one
            squares = np.full(len(squares), squares.mean())

        def excess(log_factor: float) -> float:
            discounted = misses / np.sqrt(1 + np.exp(log_factor) * squares)
            return float(np.linalg.norm(discounted, 2) ** 2 - tolerance)

        if excess(-np.inf) <= 0:
            return np.ones(len(squares))
        log_factor = optimize.brentq(excess, -500, 30, xtol=0.01)
        return 1 / (1 + np.exp(log_factor) * squares)

    def _informed(self, sensitivity: Array) -> Array:
        """The directions that the data inform, the strongest last."""
        root = self.problem.prior.root
        assert root is not None
        for column in self.problem.error_parameters:  # which inform without changing a prediction
            direction = root[:, column]
            sensitivity = sensitivity + (1 + np.trace(sensitivity)) * np.outer(direction, direction)
        precisions, axes = np.linalg.eigh(sensitivity)
        count = np.clip((precisions > _INFORMED).sum(), 1, _MOST_INFORMED)
        return axes[:, -count:]

    def _misfit(self, points: Array) -> Array:
        """The negative log of the discounted likelihood."""
        problem = self.problem
        predicted = self.predictions(points)
        if not problem.error_parameters:
            return density_terms(self._law, problem.y, predicted) @ self.powers

        # A law holds one error size, so the points are grouped on a fine grid of sizes.
        assert problem.prior.root is not None
        root = problem.prior.root[:, problem.error_parameters]
        spacing = np.sqrt(np.diag(root.T @ self._covariance @ root)) / _LEVELS
        levels, groups = np.unique(np.rint(points @ root / spacing), axis=0, return_inverse=True)
        by_group = np.argsort(groups.ravel(), kind="stable")
        rows_of_groups = np.split(by_group, np.bincount(groups.ravel()).cumsum()[:-1])
        misfits = np.empty(len(points))
        for law, rows in zip(self._laws_at(levels, spacing), rows_of_groups, strict=True):
            misfits[rows] = density_terms(law, problem.y, predicted[rows]) @ self.powers
        return misfits

    def _laws_at(self, levels: Array, spacing: Array) -> list[ErrorLaw]:
        """Each is made once, since the particles return to the same levels again and again."""
        new_levels = [level for level in levels if level.tobytes() not in self._laws_by_level]
        if new_levels:
            latent = np.tile(self.problem.prior.mean, (len(new_levels), 1))
            latent[:, self.problem.error_parameters] += np.array(new_levels) * spacing
            for level, law in zip(new_levels, self.problem.laws_at(latent), strict=True):
                self._laws_by_level[level.tobytes()] = law
        return [self._laws_by_level[level.tobytes()] for level in levels]


def scaled_errors(problem: Problem, law: ErrorLaw, whitened: bool) -> Errors:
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
