"""Gauss-Newton steps towards the posterior's peak, where the prior is standard normal."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from dafilter._support.arguments import Array
from dafilter.calibration._problem import Problem
from dafilter.calibration._sizes import law_at, likeliest, size_axes

_NUDGE = 0.2  # of the posterior's local width, so that rounded outputs still give a slope
_LONGEST_NUDGE = 0.02
_FIRST_NUDGE = 2e-3
_MOST_STEPS = 12


class Quadratic(NamedTuple):
    """The negative log of the posterior's density, to second order about a `point`."""

    point: Array
    cost: float
    gradient: Array
    hessian: Array

    def step(self, radius: float) -> tuple[Array, float]:
        """The best one that is no longer than `radius`, and what it should gain (Moré 1978)."""
        curvatures, axes = self.axes()
        slopes = self.gradient @ axes

        def excess(log_damping: float) -> float:
            return float(np.linalg.norm(slopes / (curvatures + np.exp(log_damping))) - radius)

        damping = 0.0
        if excess(-30) > 0:
            damping = np.exp(optimize.brentq(excess, -30, 700, xtol=0.01))
        along = -slopes / (curvatures + damping)
        return axes @ along, float(-along @ (slopes + 0.5 * curvatures * along))

    def axes(self) -> tuple[Array, Array]:
        """The curvatures, which the prior keeps from falling below 1, and their axes as columns."""
        curvatures, axes = np.linalg.eigh(self.hessian)
        return curvatures.clip(1), axes

    def root(self) -> Array:
        """Of the covariance of Laplace's approximation, with the axes as rows."""
        curvatures, axes = self.axes()
        return (axes / np.sqrt(curvatures)).T

    def log_mass(self) -> float:
        """The evidence, by Laplace's approximation."""
        return float(-self.cost - 0.5 * np.log(self.axes()[0]).sum())


def stencil(problem: Problem, point: Array, hessian: Array | None) -> Array:
    """`point`, followed by a neighbour along each direction in which the predictions can change."""
    free = np.eye(len(point))
    if problem.error_parameters:
        free = linalg.null_space(size_axes(problem))
    if hessian is None:
        return np.vstack([point, point + _FIRST_NUDGE * free.T])
    curvatures, axes = np.linalg.eigh(free.T @ hessian @ free)
    nudges = (_NUDGE / np.sqrt(curvatures.clip(1))).clip(1e-6, _LONGEST_NUDGE)
    return np.vstack([point, point + (free @ axes * nudges).T])


def expanded(problem: Problem, points: Array, predicted: Array, powers: Array) -> Quadratic | None:
    """From the runs at a `stencil`, with the error's likeliest sizes. None if they tell nothing."""
    succeeded = np.isfinite(predicted[:, 0])
    if not succeeded[0]:
        return None
    points, predicted = points[succeeded], predicted[succeeded]
    best = likeliest(problem, points[:1], predicted[:1], powers)
    point = best.points[0]
    law = law_at(problem, point)
    inverse = np.linalg.pinv(points[1:] - points[0])
    residuals = law.standardise(problem.y, predicted)[0] * np.sqrt(powers)
    slopes = inverse @ (residuals[1:] - residuals[0])
    pull = law.gradient(problem.y, predicted[:1])[0] * powers
    axes = size_axes(problem)
    gradient = inverse @ (predicted[1:] - predicted[0]) @ pull + point - point @ axes.T @ axes
    hessian = np.eye(len(point)) + slopes @ slopes.T + axes.T * (best.curvatures[0] - 1) @ axes
    if not (abs(np.append(hessian, gradient)) < 1e100).all():
        return None
    return Quadratic(point, float(best.costs[0]), gradient, hessian)


def next_radius(step: Array, gain: float, promised: float, radius: float) -> float:
    """The region in which a `Quadratic` is trusted grows when it keeps its promise."""
    length = float(np.linalg.norm(step))
    if gain < 0.25 * promised:
        return length / (2 if gain > 0 else 3)
    return max(radius, 2 * length) if gain > 0.6 * promised else radius


def peak(
    problem: Problem, predict: Callable[[Array], Array], start: Array, powers: Array
) -> Quadratic | None:
    """For a `predict` that is cheap, as an emulator is."""
    points = stencil(problem, start, None)
    best = expanded(problem, points, predict(points), powers)
    if best is None:
        return None
    radius = np.sqrt(len(start))
    for _ in range(_MOST_STEPS):
        step, promised = best.step(radius)
        if promised < 0.01:
            break
        points = stencil(problem, best.point + step, best.hessian)
        trial = expanded(problem, points, predict(points), powers)
        gain = -np.inf if trial is None else best.cost - trial.cost
        radius = next_radius(step, gain, promised, radius)
        if trial is not None and gain > 0:
            best = trial
    return best
