"""Sample a density that is cheap to evaluate, and sum the sample up in a few members."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from dafilter._numerics.weights import effective_size, normalised, resample
from dafilter._support.arguments import Array, Indices

_FREEDOM = 7.0  # of the law that the particles start from, unless that is known to be close
_EFFECTIVE = 0.5  # the share of the particles that each stage keeps
_MOST_STAGES = 60
_MOST_SWEEPS = 40
_MOST_JOINT = 16  # dimensions in which members are chosen to match a joint law
_MOST_LEADING = 8  # coordinates on which a bend depends
_FORGOTTEN = 0.3  # the correlation with where they were, at which particles have mixed
_ACCEPTANCE = 0.3  # the rate that the step sizes are tuned towards
_IMPOSSIBLE = -1e300  # a log density; −∞ would give NaN when it is raised to the power 0
_CRANK_NICOLSON = 0  # the two kinds of move, which take turns
_DIFFERENTIAL = 1


class Cloud(NamedTuple):
    """Equally weighted `points`, and the log of the integral of the density that they follow."""

    points: Array
    log_mass: float


def sample_density(
    log_density: Callable[[Array], Array],
    size: int,
    count: int,
    moves: float,
    rng: np.random.Generator,
    freedom: float = _FREEDOM,
) -> Cloud:
    """Sequential Monte Carlo (Del Moral and others 2006), from Student's law about the origin.

    Each stage follows start × (target / start)^power, with a power that rises from 0 to 1. At each,
    every one of the `count` particles makes about `moves` accepted Metropolis moves.
    """
    particles = _Particles(log_density, size, count, freedom, rng)
    log_mass = 0.0
    for stage in range(1, _MOST_STAGES + 1):
        remaining = 1 - particles.power
        rise = remaining
        if stage < _MOST_STAGES:
            rise = _largest_rise(particles.log_ratios, remaining)
        log_mass = log_mass + particles.reweight_and_resample(rise) - np.log(count)
        if rise == remaining:
            particles.move(moves)
            particles.mix(moves)  # these are the particles that will be used
            break
        particles.move(moves)
    return Cloud(particles.points, float(log_mass))


def _largest_rise(log_ratios: Array, most: float) -> float:
    """Of the power, such that the effective share of the particles stays at `_EFFECTIVE`."""
    possible = np.ascontiguousarray(log_ratios[log_ratios > _IMPOSSIBLE / 10])

    def surplus(log_rise: float) -> float:
        weights, _ = normalised(np.exp(log_rise) * possible)
        return effective_size(weights) / len(possible) - _EFFECTIVE

    if not len(possible) or surplus(np.log(most)) >= 0:
        return most
    return float(np.exp(optimize.brentq(surplus, -700, np.log(most), xtol=0.02)))


class _Particles:
    """Points that follow start × (target / start)^power."""

    def __init__(
        self,
        log_density: Callable[[Array], Array],
        size: int,
        count: int,
        freedom: float,
        rng: np.random.Generator,
    ) -> None:
        start = stats.multivariate_t(np.zeros(size), df=freedom)
        self._freedom = freedom
        self._log_density = log_density
        self._rng = rng
        self._log_start_at_origin = float(start.logpdf(np.zeros(size)))
        self._step_sizes = np.ones(2)  # for each kind of move
        self.power = 0.0
        self.points: Array = start.rvs(count, random_state=rng).reshape(count, size)
        self._logs = self._logs_at(self.points)

    @property
    def log_ratios(self) -> Array:
        return self._logs[:, 1]

    def _logs_at(self, points: Array) -> Array:
        """(n, 2): the log of the start's density, and that of target / start."""
        exponent = (self._freedom + points.shape[1]) / 2
        decay = exponent * np.log1p((points**2).sum(axis=1) / self._freedom)
        log_start = self._log_start_at_origin - decay
        log_target = np.nan_to_num(self._log_density(points), nan=_IMPOSSIBLE, neginf=_IMPOSSIBLE)
        return np.column_stack([log_start, log_target - log_start])

    def reweight_and_resample(self, rise: float) -> float:
        """Raise the power. Returns the log of the sum of the weights."""
        weights, log_total = normalised(rise * self.log_ratios)
        self.power += rise
        parents = self._rng.permutation(resample(weights, self._rng))
        self.points = self.points[parents]
        self._logs = self._logs[parents]
        return log_total

    def move(self, moves: float) -> None:
        """Sweep until the average particle has moved that often."""
        accepted = 0.0
        for sweep in range(_MOST_SWEEPS):
            accepted += self._sweep(kind=sweep % 2)
            if accepted > moves:
                break

    def mix(self, moves: float) -> None:
        """Move on until they have forgotten where they were, or that seems out of reach."""
        before = self.points - self.points.mean(axis=0)
        for _ in range(3):
            self.move(moves)
            after = self.points - self.points.mean(axis=0)
            lengths = np.linalg.norm(before, axis=0) * np.linalg.norm(after, axis=0)
            if ((before * after).sum(axis=0) < _FORGOTTEN * lengths).all():
                break

    def _sweep(self, kind: int) -> float:
        """Each half moves with the other's help. Returns the share of the particles that moved."""
        count = len(self.points)
        halves = [slice(count // 2), slice(count // 2, None)]
        moved = 0.0
        for moving, helping in zip(halves, reversed(halves), strict=True):
            points = self.points[moving]  # views, which are changed in place
            logs = self._logs[moving]
            if kind == _CRANK_NICOLSON:
                proposed, log_hastings = self._crank_nicolson(points, self.points[helping])
            else:
                proposed = self._differential(points, self.points[helping])
                log_hastings = np.zeros(len(points))
            proposed_logs = self._logs_at(proposed)
            log_acceptance = (proposed_logs - logs) @ [1.0, self.power] + log_hastings
            is_accepted = np.log(self._rng.random(len(points))) < log_acceptance
            points[is_accepted] = proposed[is_accepted]
            logs[is_accepted] = proposed_logs[is_accepted]
            moved += is_accepted.sum() / count
        tuned = self._step_sizes[kind] * np.exp(2 * (moved - _ACCEPTANCE))
        self._step_sizes[kind] = min(tuned, 1.0)
        return moved

    def _crank_nicolson(self, points: Array, helpers: Array) -> tuple[Array, Array]:
        """Moves about a normal fit, which cope with many dimensions, and their log Hastings ratio."""
        step = self._step_sizes[_CRANK_NICOLSON]
        bend = _Bend(helpers)
        helpers = bend.straightened(helpers)
        mean = helpers.mean(axis=0)
        axes, spreads = _principal_axes(helpers)
        white = (bend.straightened(points) - mean) @ axes / spreads
        steps = (step * np.exp(0.7 * self._rng.standard_normal((len(points), 1)))).clip(max=1)
        moved = np.sqrt(1 - steps**2) * white + steps * self._rng.standard_normal(points.shape)
        return bend.bent(mean + (moved * spreads) @ axes.T), 0.5 * (moved**2 - white**2).sum(axis=1)

    def _differential(self, points: Array, helpers: Array) -> Array:
        """Moves along the difference of two helpers (ter Braak 2006), which follow ridges."""
        count, size = points.shape
        first, second = self._rng.integers(len(helpers), size=(2, count))
        typical = self._step_sizes[_DIFFERENTIAL] * 1.7 / np.sqrt(size)
        lengths = typical * np.exp(0.7 * self._rng.standard_normal(count))
        lengths[self._rng.random(count) < 0.1] = 1.0  # a whole difference jumps between modes
        return points + lengths[:, None] * (helpers[first] - helpers[second])


class _Bend:
    """A shear that straightens a curved ridge, and keeps volumes (compare Parno and Marzouk 2018).

    Each coordinate loses its quadratic regression on the leading ones, which should be the long ones.
    """

    def __init__(self, points: Array) -> None:
        size = points.shape[1]
        leading = min(size - 1, _MOST_LEADING)
        self._centre = points.mean(axis=0)
        self._scale = points.std(axis=0) + 1e-300
        self._parts = []
        for first in range(1, leading + 1):
            columns = slice(first, first + 1 if first < leading else size)
            terms = self._terms(points, first)
            gram = terms.T @ terms + 1e-3 * np.eye(terms.shape[1])
            self._parts.append((columns, np.linalg.solve(gram, terms.T @ points[:, columns])))

    def straightened(self, points: Array) -> Array:
        straight = points.copy()
        for columns, slopes in self._parts:
            straight[:, columns] -= self._terms(points, columns.start) @ slopes
        return straight

    def bent(self, straight: Array) -> Array:
        points = straight.copy()
        for columns, slopes in self._parts:
            points[:, columns] += self._terms(points, columns.start) @ slopes
        return points

    def _terms(self, points: Array, count: int) -> Array:
        scores = ((points - self._centre) / self._scale)[:, :count].clip(-6, 6)
        padded = np.column_stack([np.ones(len(points)), scores])
        first, second = np.triu_indices(count + 1)
        return padded[:, first] * padded[:, second]


def _principal_axes(points: Array) -> tuple[Array, Array]:
    """As columns, and the standard deviation along each, which is never quite zero."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
    return axes, np.sqrt(variances.clip(1e-14 * variances[-1] + 1e-300))


def herd(points: Array, traits: Array, count: int, weights: Array | None = None) -> Indices:
    """Distinct rows whose kernel mean embedding best matches that of all (Chen and others 2010).

    The kernel is that of the energy distance, plus the quadratic one, which holds the covariance, and
    one that holds each column's variance. In many dimensions a few rows cannot match the first two,
    and would shrink in trying. So there it holds only each column's mean and variance.
    Those of the `traits` are held too. They are whatever else the rows should agree in.
    """
    total, size = points.shape
    if count >= total or (weights is None and count > total / 4):  # there is too little choice
        return np.arange(count) % total
    if weights is None:
        weights = np.full(total, 1 / total)
    columns = np.hstack([points, traits])
    offsets = columns - weights @ columns
    scores = offsets / np.sqrt(weights @ offsets**2 + 1e-300)
    features = np.hstack([scores, (scores**2 - 1) / 2]) * (0.3 / size**0.25)
    is_small = size <= _MOST_JOINT
    axes, spreads = _principal_axes(points)
    white = offsets[:, :size] @ axes / spreads
    norms = (white**2).sum(axis=1)
    quadratic_weight = is_small * 0.05 / np.sqrt(size)

    def kernel(rows: Indices) -> Array:
        of_columns = features[rows] @ features.T
        if not is_small:
            return of_columns
        products = white[rows] @ white.T
        distances = np.sqrt(abs(norms[rows, None] + norms - 2 * products))
        return of_columns + (products + 1) ** 2 * quadratic_weight - distances

    blocks = np.array_split(np.arange(total), 1 + total // 200)  # the whole matrix may be large
    embedding = sum(weights[rows] @ kernel(rows) for rows in blocks)
    sum_over_chosen = np.zeros(total)
    diagonal = (features**2).sum(axis=1) + (norms + 1) ** 2 * quadratic_weight
    chosen = np.zeros(count, np.intp)
    is_free = np.ones(total, bool)
    for turn in range(2 * count):
        slot = turn % count
        if turn >= count:  # the second pass reconsiders each choice
            sum_over_chosen -= kernel(chosen[slot, None])[0]
            is_free[chosen[slot]] = True
        costs = sum_over_chosen + diagonal / 2 - min(turn + 1, count) * embedding
        chosen[slot] = np.where(is_free, costs, np.inf).argmin()
        sum_over_chosen += kernel(chosen[slot, None])[0]
        is_free[chosen[slot]] = False
    return chosen


def radius_holding(size: int, outside: float) -> float:
    """Of the ball that holds all but this share of a standard normal law."""
    return float(np.sqrt(special.chdtri(size, outside)))
