"""Sample a density that is cheap to evaluate, and sum the sample up in a few members."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from dafilter._numerics.weights import effective_size, normalised, resample
from dafilter._support.arguments import Array, Indices

_FREEDOM = 7.0  # of Student's law that the cloud starts from
_EFFECTIVE = 0.5  # the share of the points that each stage keeps
_MOST_STAGES, _MOST_SWEEPS = 60, 40


class Cloud(NamedTuple):
    points: Array
    log_mass: float


def sampled(
    log_density: Callable[[Array], Array],
    size: int,
    count: int,
    moves: float,
    rng: np.random.Generator,
) -> Cloud:
    """Sequential Monte Carlo (Del Moral and others 2006), from a wide law about the origin.

    At each stage a point makes about `moves` accepted Metropolis moves.
    """
    start = stats.multivariate_t(np.zeros(size), df=_FREEDOM)
    constant = float(start.logpdf(np.zeros(size)))

    def both(points: Array) -> Array:
        """The start's log density, and the target's less that."""
        own = constant - (_FREEDOM + size) / 2 * np.log1p((points**2).sum(axis=1) / _FREEDOM)
        return np.column_stack(
            [own, np.nan_to_num(log_density(points), nan=-1e300, neginf=-1e300) - own]
        )

    points = start.rvs(count, random_state=rng).reshape(count, size)
    logs, power, log_mass, steps = both(points), 0.0, 0.0, np.array([1.0, 1.0])
    for stage in range(_MOST_STAGES):
        rise = _rise(logs[:, 1], 1 - power) if stage < _MOST_STAGES - 1 else 1 - power
        weights, total = normalised(rise * logs[:, 1])
        is_last, power, log_mass = rise == 1 - power, power + rise, log_mass + total - np.log(count)
        parents = rng.permutation(resample(weights, rng))
        points, logs, accepted = points[parents], logs[parents], 0.0
        for sweep in range(_MOST_SWEEPS):
            accepted += _sweep(points, logs, both, power, steps, sweep % 2, rng)
            if accepted > moves * (2 if is_last else 1):
                break
        if is_last:
            break
    return Cloud(points, float(log_mass))


def _rise(gains: Array, most: float) -> float:
    gains = np.ascontiguousarray(gains[gains > -1e299])

    def surplus(log_rise: float) -> float:
        return effective_size(normalised(np.exp(log_rise) * gains)[0]) / len(gains) - _EFFECTIVE

    if not len(gains) or surplus(np.log(most)) >= 0:
        return most
    return float(np.exp(optimize.brentq(surplus, -700, np.log(most), xtol=0.02)))


def _sweep(
    points: Array,
    logs: Array,
    both: Callable[[Array], Array],
    power: float,
    steps: Array,
    kind: int,
    rng: np.random.Generator,
) -> float:
    """Moves each half with the other's help, in place. Returns the share that moved.

    Crank-Nicolson moves about a normal fit cope with many dimensions. Differences of two points
    (ter Braak 2006) follow ridges, and jump between modes.
    """
    (count, size), moved = points.shape, 0.0
    for own, other in (
        (slice(count // 2), slice(count // 2, None)),
        (slice(count // 2, None), slice(count // 2)),
    ):
        here, others, bias = points[own], points[other], 0.0
        n = len(here)
        if kind == 0:
            mean = others.mean(axis=0)
            squares, axes = np.linalg.eigh(np.atleast_2d(np.cov(others.T)))
            spreads = np.sqrt(squares.clip(1e-14 * squares[-1] + 1e-300))
            white = (here - mean) @ axes / spreads
            new = np.sqrt(1 - steps[0] ** 2) * white + steps[0] * rng.standard_normal((n, size))
            there, bias = mean + (new * spreads) @ axes.T, 0.5 * (new**2 - white**2).sum(axis=1)
        else:
            first, second = rng.integers(len(others), size=(2, n))
            lengths = steps[1] * 1.7 / np.sqrt(size) * np.exp(0.7 * rng.standard_normal(n))
            lengths[rng.random(n) < 0.1] = 1.0
            there = here + lengths[:, None] * (others[first] - others[second])
        trial = both(there)
        is_taken = np.log(rng.random(n)) < (trial - logs[own]) @ [1.0, power] + bias
        here[is_taken], logs[own][is_taken] = there[is_taken], trial[is_taken]
        moved += is_taken.sum() / count
    steps[kind] = min(steps[kind] * np.exp(2 * (moved - 0.3)), 1.0)
    return moved


def herded(points: Array, count: int) -> Indices:
    """The rows whose kernel mean embedding best matches that of all (Chen and others 2010).

    The kernel is that of the energy distance, plus the quadratic one, which holds the covariance.
    """
    total, size = points.shape
    if count > total / 4:
        return np.arange(count) % total
    squares, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
    white = (
        (points - points.mean(axis=0)) @ axes / np.sqrt(squares.clip(1e-14 * squares[-1] + 1e-300))
    )
    norms = (white**2).sum(axis=1)

    def kernel(rows: Indices) -> Array:
        products = white[rows] @ white.T
        distances = np.sqrt(abs(norms[rows, None] + norms - 2 * products))
        return (products + 1) ** 2 * (0.05 / np.sqrt(size)) - distances

    target = sum(
        kernel(rows).sum(axis=0) for rows in np.array_split(np.arange(total), total // 200)
    )
    own, held, chosen = (
        (norms + 1) ** 2 * (0.05 / np.sqrt(size)),
        np.zeros(total),
        np.zeros(count, np.intp),
    )
    is_free = np.ones(total, bool)
    for turn in range(2 * count):  # the second pass reconsiders each
        slot = turn % count
        if turn >= count:
            held -= kernel(chosen[slot, None])[0]
            is_free[chosen[slot]] = True
        costs = held + own / 2 - min(turn + 1, count) * target / total
        chosen[slot] = np.where(is_free, costs, np.inf).argmin()
        held += kernel(chosen[slot, None])[0]
        is_free[chosen[slot]] = False
    return chosen


def radius_holding(size: int, outside: float) -> float:
    """Of the ball that holds all but this share of a standard normal law."""
    return float(np.sqrt(special.chdtri(size, outside)))
