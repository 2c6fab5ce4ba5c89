"""The maximum of the evidence over the logarithms of some sizes, with its error bars.

Each cycle's evidence is known apart. The products of the cycles' slopes then give the correlations in
the curvature at no further cost (Berndt and others 1974), and so a Newton step needs only two passes
for each size. Every pass has the same seed, but chaos and resampling still make the evidence rough. So
the roughness is measured, and the differences are taken wide enough to rise above it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dafilter._driver.learning.passes import OutOfPasses
from dafilter._support.arguments import Array, Indices, Mask

# Each cycle's log evidence at each of some points, or None where the pass has failed.
Evaluate = Callable[[Sequence[Array]], list[Array | None]]

_HAIR = 0.005  # a shift so small that only the roughness shows in it
_NARROWEST, _WIDEST = 0.05, 1.0  # of a difference
_LONGEST = 2.0  # of a step
_FARTHEST = 25.0  # from the first guess
_SMALLEST_GAIN = 1e-3
_NEGLIGIBLE = 0.03  # what a size may still gain on its way to zero, or to infinity
_VAGUE = 0.7  # a standard error above which far values are tried
_FAR = np.log(30.0)  # between two of those values
_SLIDE = np.log(5.0)  # by which generous first sizes are lowered together
_RUNGS = 4  # the most steps of a slide, and the most far values above a size
_SMOOTH = 0.05  # a roughness that hides nothing
_MOST_PAIRS = 21  # of sizes whose joint curvature is measured, at two passes each
_LEVEL = 0.5  # a loss in log evidence that counts as none
_TIED = 0.9  # a correlation above which two sizes cannot be told apart


class Maximum(NamedTuple):
    """What the search has found.

    Attributes:
        errors: the standard errors of the `point`.
        open_below, open_above: the size could as well be zero; or infinite.
        tied: pairs of sizes that the record cannot tell apart.
        roughness: the standard deviation of a pass' evidence.
    """

    point: Array
    errors: Array
    open_below: list[int]
    open_above: list[int]
    tied: list[tuple[int, int]]
    is_finished: bool
    roughness: float = 0.0


def passes_in_a_round(count: int) -> int:
    """For so many sizes, at most."""
    return 2 * count + 4


class _Local(NamedTuple):
    """The shape of the evidence about a point."""

    point: Array
    level: float
    widths: Array  # of the differences
    slopes: Array
    curvature: Array  # (k, k), positive definite
    scatter: Array  # (k, k), the covariance of the slopes
    least_scatter: Array  # (k,), their variances less twice the standard errors of those
    is_vague: Mask
    roughness: float  # the standard deviation of a pass' evidence


def maximum(evaluate: Evaluate, is_generous: Mask) -> Maximum | None:
    """From the point 0, where the sizes that `is_generous` marks may be far too large.

    None if the pass there fails.
    """
    origin = np.zeros(len(is_generous))
    (cycles,) = evaluate([origin])
    return None if cycles is None else _Search(evaluate, origin, cycles).run(is_generous)


class _Search:
    def __init__(self, evaluate: Evaluate, point: Array, cycles: Array) -> None:
        self._evaluate = evaluate
        self._point = point
        self._cycles = cycles
        self._widths = np.full(len(point), 0.4)
        self._local: _Local | None = None
        self._open: dict[int, list[int]] = {-1: [], 1: []}

    def run(self, is_generous: Mask) -> Maximum:
        is_finished = False
        try:
            self._slide(-_SLIDE * is_generous)
            while not is_finished:
                widths = self._widths
                self._local = self._surveyed()
                was_coarse = (widths > 3 * self._widths).any()  # wide differences bias the slopes
                if not self._climb(self._local) and not was_coarse:
                    is_finished = not self._look_far(self._local)
            assert self._local is not None
            self._local = self._with_true_curvature(self._local)
        except OutOfPasses:
            pass
        if self._local is None:
            return Maximum(self._point, np.full(len(self._point), np.nan), [], [], [], False)
        covariance = _covariance(self._local)
        errors = np.sqrt(covariance.diagonal())
        correlations = covariance / np.outer(errors, errors)
        # The search cannot find the top more finely than the roughness lets it see.
        blur = 2 * self._local.roughness / self._local.curvature.diagonal()
        errors = np.sqrt(errors**2 + blur)
        errors = np.where(self._local.is_vague, np.maximum(errors, _VAGUE), errors)
        is_vague = errors > 0.5
        is_tied = (abs(correlations) > _TIED) & is_vague & is_vague[:, None]
        # At the end of a ridge one size has vanished, but each cycle's two slopes still agree.
        scales = np.sqrt(self._local.scatter.diagonal())
        is_tied |= (abs(self._local.scatter) > 0.99 * np.outer(scales, scales)) & (
            is_vague | is_vague[:, None]
        )
        is_tied = np.triu(is_tied, 1)
        tied = [(int(a), int(b)) for a, b in np.argwhere(is_tied)]
        below, above = self._open[-1], self._open[1]
        return Maximum(self._point, errors, below, above, tied, is_finished, self._local.roughness)

    def _slide(self, step: Array) -> None:
        """Go on by this step while that gains, at one pass each."""
        for _ in range(_RUNGS * bool(step.any())):
            (cycles,) = self._evaluate([self._point + step])
            if cycles is None or cycles.sum() < self._cycles.sum() + 1:
                return
            self._point, self._cycles = self._point + step, cycles

    def _surveyed(self) -> _Local:
        point, centre, widths = self._point, self._cycles, self._widths
        shifts = np.vstack([np.full(len(point), _HAIR), np.diag(widths)])
        found = self._evaluate([*(point + shifts), *(point - shifts)])
        # A size at which the filter fails is no better than the other side is, and somewhat worse.
        pairs = list(zip(found[: len(shifts)], found[len(shifts) :], strict=True))
        above = np.array([_or_worse(up, centre, down) for up, down in pairs])
        below = np.array([_or_worse(down, centre, up) for up, down in pairs])
        roughness = float(np.sqrt(((above[0] + below[0] - 2 * centre) ** 2).sum() / 6))
        scores = (above[1:] - below[1:]) / (2 * widths[:, None])
        slopes = scores.sum(axis=1)
        scatter = np.atleast_2d(np.cov(scores)) * len(centre) + 1e-12 * np.eye(len(point))
        level = centre.sum()
        if roughness > _SMOOTH:  # the centre was chosen for being high, perhaps by chance
            level = (level + above[0].sum() + below[0].sum()) / 3
        bends = (2 * level - above[1:].sum(axis=1) - below[1:].sum(axis=1)) / widths**2
        # Where the roughness hides a bend, the most that it could hide stands in for it.
        hidden = 2 * roughness * (roughness > _SMOOTH) / widths**2
        is_vague = bends < np.maximum(_VAGUE**-2, 2 * hidden)
        bends = np.maximum(abs(bends), hidden) + 1e-9
        sizes = np.sqrt(bends / scatter.diagonal())
        curvature = scatter * np.outer(sizes, sizes)
        curvature += 1e-4 * np.diag(bends)
        self._widths = np.sqrt(20 * roughness / bends).clip(_NARROWEST, _WIDEST)
        least = scatter.diagonal() - 2 * (scores**2).std(axis=1) * np.sqrt(len(centre))
        return _Local(point, level, widths, slopes, curvature, scatter, least, is_vague, roughness)

    def _climb(self, local: _Local) -> bool:
        """Take a Newton step. Returns whether another is worth its passes."""
        bends = local.curvature.diagonal()
        is_spent = (abs(local.slopes) < _NEGLIGIBLE) & (bends < 2 * _NEGLIGIBLE)
        is_spent |= (abs(self._point) >= _FARTHEST) & (local.slopes * self._point > 0)
        step = _newton_step(local, np.flatnonzero(~is_spent))
        rise = float(local.slopes @ step)
        here = self._cycles.sum()
        tolerance = max(_SMALLEST_GAIN, local.roughness)
        if rise / 2 < 1e-3 * _SMALLEST_GAIN:
            return False

        (cycles,) = self._evaluate([self._point + step])
        gain = -np.inf if cycles is None else cycles.sum() - here
        tried = [(gain, 1.0, cycles)]
        # The top of the parabola that has this slope at the start and this gain at the end.
        share = float(np.clip(rise / max(2 * (rise - gain), 1e-300), 0.15, 2.5))
        if abs(share - 1) > 0.2 and (rise > 4 * local.roughness or gain < -3 * local.roughness):
            (cycles,) = self._evaluate([self._point + share * step])
            tried.append((-np.inf if cycles is None else cycles.sum() - here, share, cycles))
        gain, share, cycles = max(tried, key=lambda trial: trial[0])
        # The slopes come from many passes, and so outweigh a small loss in one.
        if cycles is not None and gain > -3 * local.roughness:
            self._point = self._point + share * step
            self._cycles = cycles
        if gain > max(0.6 * rise, 3 * local.roughness, 1.0):  # the slope has hardly eased
            self._slide(share * step)
        return bool(gain > tolerance and rise / 2 > tolerance)

    def _with_true_curvature(self, local: _Local) -> _Local:
        """The cycles' slopes give its correlations well enough for a step, but not for error bars."""
        bends = local.curvature.diagonal()
        is_clear = bends * local.widths**2 > 10 * local.roughness
        is_clear |= local.roughness < _SMOOTH
        pairs = list(itertools.combinations(np.flatnonzero(is_clear).tolist(), 2))
        if len(pairs) > _MOST_PAIRS:
            return local
        shifts = [local.widths * np.isin(np.arange(len(bends)), pair) for pair in pairs]
        found = self._evaluate([local.point + sign * shift for shift in shifts for sign in (1, -1)])
        correlations = local.curvature / np.sqrt(np.outer(bends, bends))
        for pair, shift, above, below in zip(pairs, shifts, found[::2], found[1::2], strict=True):
            if above is not None and below is not None:
                both = 2 * local.level - above.sum() - below.sum()
                alone = (bends * shift**2)[list(pair)]
                correlation = (both - alone.sum()) / (2 * np.sqrt(alone.prod()))
                correlations[pair] = correlations[pair[::-1]] = np.clip(correlation, -1, 1)
        values, axes = np.linalg.eigh(correlations)
        correlations = (axes * values.clip(1e-4)) @ axes.T
        return local._replace(curvature=correlations * np.sqrt(np.outer(bends, bends)))

    def _look_far(self, local: _Local) -> bool:
        """A vague size may lie on a plain, so try far values. Returns whether one is better."""
        margin = 3 * local.roughness
        here = self._cycles.sum()
        best: tuple[float, Array, Array] | None = None
        opened: dict[int, list[int]] = {-1: [], 1: []}
        for sign, moves in ((-1, [-2 * _FAR]), (1, _FAR * np.arange(1, _RUNGS + 1))):
            level = np.flatnonzero(local.is_vague).tolist()
            for move in moves:  # upwards, a ladder finds where the plain ends
                points = [self._point + move * np.eye(len(self._point))[k] for k in level]
                found = self._evaluate(points)
                gains = [-np.inf if cycles is None else cycles.sum() - here for cycles in found]
                for gain, point, cycles in zip(gains, points, found, strict=True):
                    is_allowed = cycles is not None and abs(point).max() <= _FARTHEST
                    if is_allowed and gain > (0.1 + margin if best is None else best[0]):
                        best = gain, point, cycles  # type: ignore[assignment]
                loss = _LEVEL + (margin if sign > 0 else local.roughness)
                level = [k for k, gain in zip(level, gains, strict=True) if gain > -loss]
            opened[sign] = level
        if best is None:
            self._open = opened
            return False
        _, self._point, self._cycles = best
        return True


def _or_worse(cycles: Array | None, centre: Array, other: Array | None) -> Array:
    if cycles is not None:
        return cycles
    gap = 0.0 if other is None else abs(other.sum() - centre.sum())
    return centre - (gap + 1) / len(centre)


def _newton_step(local: _Local, free: Indices) -> Array:
    """Damped as Levenberg did, until no size moves further than it may."""
    step = np.zeros(len(local.slopes))
    curvature = local.curvature[np.ix_(free, free)]
    damping = 0.0
    while len(free):
        step[free] = np.linalg.solve(curvature + damping * np.eye(len(free)), local.slopes[free])
        if abs(step).max() <= _LONGEST:
            break
        damping = max(1.5 * damping, 1e-3)
    return step


def _covariance(local: _Local) -> Array:
    """Widened where the slopes scatter more than the curvature implies, as in the sandwich formula.

    They do so if the tails are heavy, or if a localised filter judges each sensor on its own.
    """
    excess = np.sqrt(np.maximum(local.least_scatter / local.curvature.diagonal(), 1.0))
    return np.asarray(np.linalg.inv(local.curvature) * np.outer(excess, excess))
