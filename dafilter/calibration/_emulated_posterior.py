"""The posterior on an emulator, with each datum discounted for the emulator's error in it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from dafilter._core.error_law import ErrorLaw, density_terms
from dafilter._support.arguments import Array, Indices, Mask
from dafilter.calibration._cloud import herd, radius_holding, sample_density
from dafilter.calibration._emulator import Fitting, scaled_errors, typical_squares, variation_of
from dafilter.calibration._failures import log_chance_of_success
from dafilter.calibration._method import State
from dafilter.calibration._newton import peak
from dafilter.calibration._priors import even_normals
from dafilter.calibration._problem import Problem
from dafilter.calibration._scatter import WithScatter, repeated, roughness_in, scatter_in
from dafilter.calibration._sizes import SizeGrid, law_at, size_axes

MOST_PARAMETERS = 300
_MOST_RUNS = 800  # in one emulator; the farthest are left out
_FARTHEST = 6.0  # times the radius of the last sample, beyond which a run would only spoil the fit
_TOLERATED = 0.5  # the variance of the emulator's worst error, in units of the noise's
_ALL_INFORMED = 16  # directions, up to which all are sampled
_INFORMED = 0.01  # the data's precision in a direction, over the prior's
_MOST_TRAITS = 10
_STRETCH = 1.3  # of a probe's distance from the sample's centre


class Sample(NamedTuple):
    """Many particles from an `EmulatedPosterior`.

    Attributes:
        points: (n, r), equally weighted.
        is_at_the_wall: it presses against the edge of the region in which the emulator is trusted.
        mean, covariance: of the region that the next emulator should cover.
    """

    points: Array
    log_evidence: float
    is_at_the_wall: bool
    mean: Array
    covariance: Array


def can_emulate(predicted: Array, size: int) -> bool:
    """The linear trend alone needs a run for each direction, and some must be left to check it."""
    return bool(np.isfinite(predicted[:, 0]).sum() >= 1.2 * size + 4)


class EmulatedPosterior:
    """Points are where the prior is standard normal.

    `state` has the "points" of all runs and what they "predicted", the number of the "latest", the
    "mean" and "covariance" of the region to cover, and perhaps what `remember` has noted.

    Attributes:
        law: at the region's centre, with the simulator's scatter.
        powers: (p,), to which each datum's likelihood is raised.
        progress: the log of the share of the data's information that those let through.
        directions: (r, k), orthonormal. Across them the prior stands.
        scatter: (n, p), draws of the simulator's own noise. None if it has none.
        typical_miss: of a run by the emulator, in units of the noise, squared and summed over the data.
        vagueness: how far such noise leaves the posterior uncertain, in its standard deviations.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem = problem
        self._mean = state["mean"]
        self._covariance = state["covariance"]
        self._whitening = _inverse_root(self._covariance)
        self._law = law_at(problem, self._mean)
        self._run_points = state["points"]
        predicted = state["predicted"]
        repeats, originals = repeated(self._run_points)
        self.scatter = scatter_in(problem, self._law, predicted[originals], predicted[repeats])
        if self.scatter is None:
            self.scatter = roughness_in(state.get("neighbours", []))
        succeeded = np.isfinite(predicted[:, 0])
        self._log_chance = log_chance_of_success(self._local(self._run_points), succeeded)

        size = len(self._mean)
        fitting = self._fitting(state, np.setdiff1d(np.flatnonzero(succeeded), repeats))
        metrics = [self._whitening, state.get("metric", np.eye(size))]
        self.emulator = fitting.best(metrics, state.get("length", 1.0), state.get("nugget", 1e-7))
        self._true = fitting.values[fitting.focal]
        self._left_out = problem.admissible(self.emulator.left_out)
        self.law = self._with_scatter(self._law)
        self._sizes = SizeGrid(problem, self._mean, self._covariance, self._with_scatter)

        errors = scaled_errors(problem, self._law, whitened=True)
        misses = errors(self._true, self._left_out)
        self.typical_miss = float(np.median((misses**2).sum(axis=1)))
        self.powers = self._powers(misses)
        self.directions: Array = np.eye(size)
        if size > _ALL_INFORMED:
            self.directions = self._informed(fitting.sensitivity(self.emulator, self.powers))
            # To leave out the other directions is a further error of the emulator's.
            points = fitting.points[fitting.focal]
            projected = points @ self.directions @ self.directions.T
            self.powers = self._powers(
                misses + errors(self.predictions(points), self.predictions(projected))
            )

        variation = variation_of(self._true, errors) + 1e-300
        self.progress = float(np.average(np.log(self.powers), weights=variation / (1 + variation)))
        self.vagueness = 0.0
        if self.scatter is not None:
            self.vagueness = self._vagueness(misses, len(fitting.points))

    @property
    def is_discounted(self) -> bool:
        return bool(self.powers.min() < 1)

    def predictions(self, points: Array) -> Array:
        return self.problem.admissible(self.emulator(points))

    def scatter_sizes(self) -> Array | None:
        """(p,): the standard deviations of the simulator's own noise."""
        if self.scatter is None:
            return None
        return np.asarray(np.sqrt(((self._true - self._left_out) ** 2).mean(axis=0)))

    def log_likelihoods(self, points: Array) -> Array:
        """As the sample has them: discounted, and times the chance that a run succeeds."""
        projected = points
        if self.directions.shape[1] < len(self._mean):
            projected = points @ self.directions @ self.directions.T
        logs = -self._sizes.costs(projected, self.predictions(projected), self.powers)
        if self._log_chance is not None:
            logs += self._log_chance(self._local(projected))
        return logs

    def sample(self, least: int, rng: np.random.Generator) -> Sample:
        """Of at `least` so many particles."""
        axes = self.directions
        size, k = axes.shape
        last_centre = self._mean @ axes
        last_covariance = axes.T @ self._covariance @ axes
        last_whitening = _inverse_root(last_covariance)
        wall = radius_holding(k, 1e-9)  # an emulator is not to be trusted far from its runs

        def distances(along: Array) -> Array:
            return np.linalg.norm((along - last_centre) @ last_whitening, axis=1)

        # The particles move in coordinates in which the posterior is expected to be standard normal.
        centre, covariance, freedom = last_centre, last_covariance, 7.0
        found = self._peak() if k > _ALL_INFORMED else None
        if found is not None and distances(found[0][None])[0] < wall / 1.1:
            centre, covariance, freedom = *found, k * k
        variances, principal = np.linalg.eigh(covariance)
        spreads = np.sqrt(variances.clip(1e-16 * variances[-1]))
        root = (principal * spreads).T[::-1]  # the longest axis first, as the sampler wants them
        log_normaliser = np.log(spreads).sum() - k / 2 * np.log(2 * np.pi)

        def log_density(particles: Array) -> Array:
            along = centre + particles @ root
            log_prior = log_normaliser - 0.5 * (along**2).sum(axis=1)
            logs = log_prior + self.log_likelihoods(along @ axes.T)
            return np.where(distances(along) > wall, -np.inf, logs)

        effort = (
            1.0 if self.progress < -1 else 1.5
        )  # a sample that is far too wide need not be fine
        count = max(round(1000 * effort), least, 20 * k)
        moves = effort * (1.5 + min(k, 20) / 10)
        cloud = sample_density(log_density, k, count, moves, rng, freedom)
        along = centre + cloud.points @ root
        is_at_the_wall = bool((distances(along) > 0.9 * wall).mean() > 0.03)

        covariance = np.atleast_2d(np.cov(along.T))
        if is_at_the_wall:  # it is only a slice of what lies beyond
            covariance += last_covariance
        covariance += 1e-12 * np.trace(covariance) * np.eye(k) + 1e-8 * last_covariance
        return Sample(
            points=self._completed(along, rng),
            log_evidence=cloud.log_mass,
            is_at_the_wall=is_at_the_wall,
            mean=axes @ along.mean(axis=0),
            covariance=np.eye(size) - axes @ axes.T + axes @ covariance @ axes.T,
        )

    def members(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        """Points whose kernel mean embedding matches the sample's."""
        predicted = self.predictions(sample.points)
        prior = self.problem.prior
        is_typical = _is_typical([prior.values(prior.from_white(sample.points)), predicted], count)
        points = sample.points[is_typical]
        traits = self.traits(points, predicted[is_typical])
        if self.directions.shape[1] > _ALL_INFORMED:
            return points[rng.permutation(herd(points, traits, count))]
        along = points @ self.directions
        return self._completed(along[rng.permutation(herd(along, traits, count))], rng)

    def traits(self, points: Array, predicted: Array) -> Array:
        """The leading patterns in the predictions. Distances would overlook a thin ridge's width."""
        if self.scatter is not None:
            predicted = self.predictions(points)
        errors = scaled_errors(self.problem, self.law, whitened=True)
        residuals = np.nan_to_num(errors(np.median(predicted, axis=0)[None], predicted)).clip(-9, 9)
        _, lengths, axes = np.linalg.svd(residuals[-100:], full_matrices=False)
        count = min(np.count_nonzero(lengths > 0.1 * np.sqrt(len(residuals[-100:]))), _MOST_TRAITS)
        return np.asarray(residuals @ axes[:count].T)

    def probes(self, sample: Sample, count: int) -> Array:
        """Points just beyond the sample, where runs are fewest and the emulator may be wrong."""
        whitening = _inverse_root(sample.covariance)
        candidates = sample.mean + _STRETCH * (sample.points - sample.mean)
        if self._log_chance is not None:
            is_open = np.isfinite(self._log_chance(self._local(candidates)))
            candidates = np.where(is_open[:, None], candidates, sample.points)
        white = (candidates - sample.mean) @ whitening
        runs = (self._run_points[-_MOST_RUNS:] - sample.mean) @ whitening
        gaps = (white**2).sum(axis=1) + ((runs**2).sum(axis=1) - 2 * white @ runs.T).min(axis=1)
        chosen = []
        for _ in range(count):
            chosen.append(gaps.argmax())
            gaps = np.minimum(gaps, ((white - white[chosen[-1]]) ** 2).sum(axis=1))
        return candidates[chosen]

    def remember(self, sample: Sample, state: State) -> None:
        """Note where the next round's fit should start."""
        state["metric"] = self.emulator.metric
        state["length"] = self.emulator.length
        state["nugget"] = self.emulator.nugget
        state["mean"] = sample.mean
        state["covariance"] = sample.covariance
        state["powers"] = self.powers

    def _local(self, points: Array) -> Array:
        return (points - self._mean) @ self._whitening

    def _with_scatter(self, law: ErrorLaw) -> ErrorLaw:
        """The emulator's misses show the scatter, and they are far more than the repeats."""
        if self.scatter is None:
            return law
        return WithScatter(self.problem, law, self._true, self._left_out)

    def _vagueness(self, misses: Array, runs: int) -> float:
        """From the noise in the emulator's trend, and from misses that are larger than the repeats'."""
        assert self.scatter is not None
        errors = scaled_errors(self.problem, self._law, whitened=True)
        draws = self.scatter[-40:]
        typical = np.median(self._true, axis=0) + 0 * draws
        own = (errors(typical - draws / 2, typical + draws / 2) ** 2).mean(axis=0)
        counted = (misses**2).mean(axis=0)
        share = (own / (1 + own)).max()
        size = len(self._mean)
        worst_of_many = np.sqrt(2 * np.log(4 * size))
        of_trend = worst_of_many * np.sqrt((1 + size) / runs * share)
        of_draws = np.sqrt(share / len(draws))
        too_wide = np.sqrt(((1 + counted) / (1 + own)).mean()) - 1 - of_draws
        return float(max(of_trend, of_draws, too_wide))

    def _peak(self) -> tuple[Array, Array] | None:
        """Laplace's approximation along the `directions`. In many, particles are slow to find it."""
        found = peak(self.problem, self.predictions, self._mean, self.powers)
        if found is None or self.scatter is not None:
            return None
        root = found.root() @ self.directions
        return found.point @ self.directions, root.T @ root

    def _completed(self, along: Array, rng: np.random.Generator) -> Array:
        """Whole points, from coordinates along the `directions` and draws from the prior across."""
        size, k = self.directions.shape
        if k == size:
            return along @ self.directions.T
        draws = even_normals(len(along), size, rng)
        return draws + (along - draws @ self.directions) @ self.directions.T

    def _fitting(self, state: State, usable: Indices) -> Fitting:
        """The runs near the last sample. The better half of the latest are the focal ones."""
        points = self._run_points[usable]
        values = state["predicted"][usable]
        n, size = points.shape
        distances = np.linalg.norm(self._local(points), axis=1)
        latest = np.arange(n)[-max(state["latest"], 40) :]
        if self.scatter is None:
            terms = density_terms(self._law, self.problem.y, values[latest])
            misfits = terms @ state.get("powers", np.ones(terms.shape[1]))
            best_first = latest[np.argsort(misfits, kind="stable")]
            focal = best_first[: np.clip(len(latest) // 2, min(n, 10), 200)]
        else:  # to choose by the fit would be to choose by the noise
            is_inside = distances < radius_holding(size, 0.02)
            is_inside[: n - np.clip(n // 2, len(latest), 400)] = False
            focal = np.union1d(np.flatnonzero(is_inside), latest[-20:])

        distances[focal] = 0  # so that they come first
        near_count = np.count_nonzero(distances < _FARTHEST * radius_holding(size, 0.01))
        most = _MOST_RUNS if self.scatter is None else 2 * _MOST_RUNS  # noise must be averaged out
        count = min(max(near_count, 3 * size + 30), most + size)
        nearest = np.argsort(distances, kind="stable")[:count]
        errors = scaled_errors(self.problem, self._law, whitened=False)
        return Fitting(points[nearest], values[nearest], np.arange(len(focal)), errors)

    def _powers(self, misses: Array) -> Array:
        """The least discount under which the emulator's worst combination of errors is tolerable.

        A datum with the mean square miss s gets the power 1 / (1 + c s), and c is searched for.
        """
        if self.scatter is not None:  # the misses are in the law already
            return np.ones(misses.shape[1])
        misses = np.nan_to_num(misses, nan=1e100).clip(-1e100, 1e100)
        squares = typical_squares(misses)
        limits = 3 * np.sqrt(squares)
        misses = misses.clip(-limits, limits) / np.sqrt(len(misses))
        if not self._law.independent:  # correlated data cannot be discounted one by one
            squares = np.full(len(squares), squares.mean())

        def excess(log_factor: float) -> float:
            discounted = misses / np.sqrt(1 + np.exp(log_factor) * squares)
            return float(np.linalg.norm(discounted, 2) ** 2 - _TOLERATED)

        if excess(-np.inf) <= 0:
            return np.ones(len(squares))
        log_factor = optimize.brentq(excess, -500, 30, xtol=0.01)
        return 1 / (1 + np.exp(log_factor) * squares)

    def _informed(self, sensitivity: Array) -> Array:
        """The directions that the data inform, the strongest last."""
        sizes = size_axes(self.problem)  # which inform without changing a prediction
        sensitivity = sensitivity + (1 + np.trace(sensitivity)) * sizes.T @ sizes
        precisions, axes = np.linalg.eigh(sensitivity)
        return axes[:, -max(int((precisions > _INFORMED).sum()), 1) :]


def _is_typical(tables: list[Array], count: int) -> Mask:
    """False for the rare rows far out in a tail, one of which would decide the members' spread."""
    scores = [(abs(x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)).max(axis=1) for x in tables]
    farthest = np.maximum(*scores)
    # A region that is worth a member is a mode, and stays.
    limit = max(0.5 * np.sqrt(count), 5.0, np.quantile(farthest, 1 - 1 / count))
    return np.asarray(~(farthest > limit))


def _inverse_root(covariance: Array) -> Array:
    squares, axes = np.linalg.eigh(covariance)
    return axes / np.sqrt(squares.clip(1e-16 * squares[-1]))
