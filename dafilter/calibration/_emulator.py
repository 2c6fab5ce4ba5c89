"""A kernel interpolant of the simulator, whose settings are chosen by leaving out each run in turn.

The kernel is (length² + r²)^(3/2), beside a linear trend. With no length that is the cubic spline;
a long one suits a smooth simulator. Distances r are measured along the directions in which the
predictions change, so that parameters without effect cost nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dafilter._core.error_law import ErrorLaw
from dafilter._core.likelihood import CheckedLikelihood
from dafilter._likelihoods.gaussian_approximation import is_gaussian_in_residuals
from dafilter._likelihoods.trailing import Trailing
from dafilter._support.arguments import Array, Indices, Mask
from dafilter.calibration._problem import Problem, trial_predictions

Errors = Callable[
    [Array, Array], Array
]  # from true and estimated predictions, in units of the noise

_LENGTHS = (0.0, 1.0, 3.0, 9.0)  # in spreads of the focal runs
_NUGGETS = (1e-11, 1e-7, 1e-4, 1e-2, 1.0, 100.0)  # the first interpolates, and the last is linear
_COUNTED = 0.9  # the share of errors that count; the rest are those of runs at the edge
_MOST_METRICS = 4  # that are tried, each from the fit with the last
_CLEARLY_BETTER = 0.03  # differences in the loss
_CLEARLY_WORSE = 0.02


class Warp(NamedTuple):
    """For each output, a logarithm or none; then a squeeze, so that far runs cannot swamp near ones."""

    is_log: Mask
    centre: Array
    scale: Array
    is_squeezed: Mask
    widest: Array  # of the runs' squeezed values

    def forward(self, values: Array) -> Array:
        scaled = (_log_where(self.is_log, values) - self.centre) / self.scale
        return np.where(self.is_squeezed, np.arcsinh(scaled), scaled)

    def backward(self, warped: Array) -> Array:
        scaled = warped.copy()
        if self.is_squeezed.any():
            # Beyond the runs it goes on straight, or a small overshoot would become a wall.
            squeezed = warped[:, self.is_squeezed]
            widest = self.widest[self.is_squeezed]
            within = squeezed.clip(-widest, widest)
            scaled[:, self.is_squeezed] = np.sinh(within) + (squeezed - within) * np.cosh(widest)
        values = self.centre + self.scale * scaled
        if self.is_log.any():
            values[:, self.is_log] = np.exp(values[:, self.is_log].clip(-200, 200))
        return values


def _log_where(is_log: Mask, values: Array) -> Array:
    return np.where(is_log, np.log(np.where(is_log, values, 1.0)), values)


def _candidate_warps(values: Array, focal: Indices) -> list[Warp]:
    """With and without the squeeze; and with and without logarithms, if any output is positive."""
    is_positive = np.asarray((values > 0).all(axis=0))
    choices_of_log = [np.zeros_like(is_positive)]
    if is_positive.any():
        choices_of_log.append(is_positive)
    warps = []
    for is_log in choices_of_log:
        near = _log_where(is_log, values[focal])
        centre = np.median(near, axis=0)
        scale = 4 * np.quantile(abs(near - centre), 0.75, axis=0)
        scale = np.where(scale > 1e-12 * abs(centre), scale, abs(centre) + 1.0)  # for a constant
        widest = np.arcsinh(abs(_log_where(is_log, values) - centre).max(axis=0) / scale).clip(
            max=50
        )
        for is_squeezed in (False, True):
            warps.append(Warp(is_log, centre, scale, np.full(len(centre), is_squeezed), widest))
    return warps


class Emulator(NamedTuple):
    centre: Array
    metric: Array  # (d, k): a point times this has plain distances
    length: float
    nugget: float
    nodes: Array  # (n, k)
    weights: Array  # (n + 1 + d, p), with the trend's last
    warp: Warp
    left_out: Array  # what it predicts for each focal run, when fitted without it
    loss: float  # the mean over the outputs of the log of those predictions' squared error

    def __call__(self, points: Array) -> Array:
        n = len(self.nodes)
        offsets = points - self.centre
        kernel = _kernel(offsets @ self.metric, self.nodes, self.length)
        trend = self.weights[n] + offsets @ self.weights[n + 1 :]
        return self.warp.backward(kernel @ self.weights[:n] + trend)


def _kernel(points: Array, nodes: Array, length: float) -> Array:
    """(length² + |x − z|²)^(3/2). The square is expanded, so that one matrix product gives it."""
    left = np.column_stack([-2 * points, (points**2).sum(axis=1) + length**2, np.ones(len(points))])
    right = np.column_stack([nodes, np.ones(len(nodes)), (nodes**2).sum(axis=1)])
    squares = left @ right.T
    np.abs(squares, out=squares)  # rounding may have made some negative
    squares *= np.sqrt(squares)
    return squares


def _interpolation_system(nodes: Array, offsets: Array, length: float, nugget: float) -> Array:
    """[[K + nugget I, P], [Pᵀ, 0]], where each row of P is 1 followed by a run's offsets."""
    n, d = offsets.shape
    runs = np.arange(n)
    slopes = np.arange(n + 1, n + 1 + d)
    system = np.zeros((n + 1 + d, n + 1 + d))
    system[:n, :n] = _kernel(nodes, nodes, length)
    # Rounding grows with the farthest runs, and must stay below the nugget.
    system[runs, runs] += nugget / (1 + length) + 1e-14 * system[:n, :n].mean()
    system[:n, n] = 1.0
    system[:n, n + 1 :] = offsets
    system[n:, :n] = system[:n, n:].T
    system[slopes, slopes] = -1e-14  # so that it can be solved even if the runs are too few
    return system


class Fitting:
    """The runs at `points`, which gave `values`. The `focal` ones must be predicted well."""

    def __init__(self, points: Array, values: Array, focal: Indices, errors: Errors) -> None:
        self.points = points
        self.values = values
        self.focal = focal
        self._errors = errors
        self._centre = points[focal].mean(axis=0)
        self._warps = _candidate_warps(values, focal)
        self._warped = [warp.forward(values) for warp in self._warps]

    def best(self, metrics: list[Array], length: float, nugget: float) -> Emulator:
        """By improving one setting after another, from a start that has served before."""
        best = min((self.fit(metric, length, nugget) for metric in metrics), key=_loss)
        for _ in range(_MOST_METRICS):
            trial = self.fit(self._informed_metric(best), best.length, best.nugget)
            if not trial.loss < best.loss - _CLEARLY_BETTER:
                break
            best = trial
        best = self._search(best, "length", _LENGTHS)
        return self._search(best, "nugget", _NUGGETS)

    def _search(self, start: Emulator, setting: str, grid: tuple[float, ...]) -> Emulator:
        """Go up the grid of one setting while that does no harm. If it brings no gain, go down."""
        place = grid.index(getattr(start, setting))
        best = start
        for values in (grid[place + 1 :], grid[:place][::-1]):
            for value in values:
                settings = {"length": start.length, "nugget": start.nugget, setting: value}
                trial = self.fit(best.metric, **settings)
                if trial.loss > best.loss + _CLEARLY_WORSE:
                    break
                best = min(best, trial, key=_loss)
            if best is not start:
                break
        return best

    def fit(self, metric: Array, length: float, nugget: float) -> Emulator:
        """Each output gets the warp under which it is best predicted."""
        offsets = self.points - self._centre
        mean_square = ((offsets[self.focal] @ metric) ** 2).sum(axis=1).mean()
        metric = metric / np.sqrt(mean_square + 1e-300)
        nodes = offsets @ metric
        system = _interpolation_system(nodes, offsets, length, nugget)
        factors = linalg.lu_factor(system, check_finite=False)

        left_out = self._left_out(factors)
        true = self.values[self.focal]
        squares = np.array([typical_squares(self._errors(true, estimate)) for estimate in left_out])
        chosen = np.nan_to_num(squares, nan=np.inf).argmin(axis=0)
        outputs = np.arange(len(chosen))
        warp = Warp(*(np.array(field)[chosen, outputs] for field in zip(*self._warps, strict=True)))
        loss = float(np.nan_to_num(np.log(squares[chosen, outputs] + 1e-5).mean(), nan=np.inf))

        trend_terms = 1 + offsets.shape[1]
        targets = np.pad(warp.forward(self.values), ((0, trend_terms), (0, 0)))
        weights = linalg.lu_solve(factors, targets, check_finite=False)
        best_left_out = left_out[chosen, :, outputs].T
        return Emulator(
            self._centre, metric, length, nugget, nodes, weights, warp, best_left_out, loss
        )

    def _left_out(self, factors: tuple[Array, Indices]) -> Array:
        """(warps, focal runs, p): what a fit without each run would predict for it.

        By Rippa's (1999) rule that misses by (A⁻¹ z)ᵢ / (A⁻¹)ᵢᵢ, for the system A and the targets z.
        """
        focal = self.focal
        units = np.eye(len(factors[0]))[:, focal]
        rows = linalg.lu_solve(factors, units, check_finite=False)[: len(self.points)].T
        rows /= rows[range(len(focal)), focal][:, None]
        pairs = zip(self._warps, self._warped, strict=True)
        return np.array([warp.backward(warped[focal] - rows @ warped) for warp, warped in pairs])

    def sensitivity(self, emulator: Emulator, weights: Array) -> Array:
        """(d, d): the mean of JᵀJ over the focal runs, with a weight for each output."""
        points = self.points[self.focal[:50]]
        predicted = emulator(points)
        steps = 1e-2 * self.points[self.focal].std(axis=0) + 1e-12
        rows = []
        for shift, step in zip(np.diag(steps), steps, strict=True):
            change = self._errors(predicted, emulator(points + shift)) * np.sqrt(weights)
            rows.append(change.ravel() / step)
        slopes = np.nan_to_num(np.array(rows), nan=0.0, posinf=0.0, neginf=0.0)
        return slopes @ slopes.T / len(points)

    def _informed_metric(self, emulator: Emulator) -> Array:
        """Compare the active subspaces of Constantine (2015)."""
        variation = variation_of(self.values[self.focal], self._errors)
        squares, axes = np.linalg.eigh(self.sensitivity(emulator, 1 / (1 + variation)))
        return axes * np.sqrt(squares.clip(1e-9 * squares[-1] + 1e-300))


def typical_squares(errors: Array) -> Array:
    """The mean square of each column, without its largest entries."""
    squares = np.sort(errors**2, axis=0)
    return squares[: max(round(_COUNTED * len(squares)), 1)].mean(axis=0)


def variation_of(values: Array, errors: Errors) -> Array:
    """(p,): the typical square by which each output strays from its median, in units of the noise."""
    medians = np.median(values, axis=0) + np.zeros_like(values)
    return typical_squares(errors(medians, values))


def _loss(emulator: Emulator) -> float:
    return emulator.loss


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
