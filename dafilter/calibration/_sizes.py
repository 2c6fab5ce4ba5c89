"""The parameters of the error law, such as an error's size, which change no prediction.

Points are where the prior is standard normal. A law holds one value of each such parameter, and may
be dear to make, so this module makes as few as it can.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from dafilter._core.error_law import ErrorLaw, density_terms
from dafilter._support.arguments import Array, Indices, Mask
from dafilter.calibration._problem import Problem, trial_predictions

_LEVELS = (96, 40, 16, 8)  # along each axis of a grid of one, two, three or more dimensions
_FEWEST_LEVELS = 6
_REACH = 2.5  # the levels are evenly spread quantiles of a normal law with this deviation
_MOST_BYTES = 2e8  # in the laws of one grid
_ZOOMS = (4.0, 1.0, 1 / 4, 1 / 16, 1 / 64)  # how far each pass of a search looks to either side


def size_axes(problem: Problem) -> Array:
    """(k, r), orthonormal: the directions along which the error law changes."""
    root = problem.prior.root
    assert root is not None
    return np.linalg.qr(root[:, problem.error_parameters])[0].T


def law_at(problem: Problem, point: Array) -> ErrorLaw:
    return problem.law_at(problem.prior.from_white(point))


def costs_of(problem: Problem, points: Array, predicted: Array, powers: Array) -> Array:
    """(n,): the negative log-likelihood of each run, under the law at its own point."""
    if not problem.error_parameters:
        return density_terms(law_at(problem, points[0]), problem.y, predicted) @ powers
    laws = problem.laws_at(problem.prior.from_white(points))
    terms = [
        density_terms(law, problem.y, row[None])[0]
        for law, row in zip(laws, predicted, strict=True)
    ]
    return np.array(terms) @ powers


class Likeliest(NamedTuple):
    """Points whose sizes suit their predictions best.

    Attributes:
        costs: (n,), the negative log of the posterior's density there.
        curvatures: (n, k), of the cost along each of the `size_axes`.
    """

    points: Array
    costs: Array
    curvatures: Array


def likeliest(
    problem: Problem, points: Array, predicted: Array, powers: Array, passes: int = len(_ZOOMS)
) -> Likeliest:
    """By trying nine values along one axis after another, over a span that shrinks with each pass."""

    def cost(trials: Array, rows: Array) -> Array:
        costs = costs_of(problem, trials, rows, powers) + 0.5 * (trials**2).sum(axis=1)
        return np.nan_to_num(costs, nan=1e300, posinf=1e300)

    axes = size_axes(problem)
    count = len(points)
    points = points - points @ axes.T @ axes
    curvatures = np.ones((count, len(axes)))
    for zoom in _ZOOMS[:passes]:
        steps = np.linspace(-zoom, zoom, 9)
        for number, axis in enumerate(axes):
            trials = points[:, None] + steps[:, None] * axis
            costs = cost(trials.reshape(9 * count, -1), predicted.repeat(9, axis=0))
            costs = costs.reshape(count, 9)
            points = trials[range(count), costs.argmin(axis=1)]
            bend = costs[:, 0] - 2 * costs[:, 4] + costs[:, 8]
            curvatures[:, number] = (bend / zoom**2).clip(1, 1e8)
    return Likeliest(points, cost(points, predicted), curvatures)


class SizeGrid:
    """The likelihood of many points at once, whose sizes are rounded to a grid about a normal law.

    Sizes that act on different data, as those of two sensors do, each get a grid of their own.

    Args:
        adapted: from a law to the one that is used in its place.
    """

    def __init__(
        self,
        problem: Problem,
        mean: Array,
        covariance: Array,
        adapted: Callable[[ErrorLaw], ErrorLaw],
    ) -> None:
        self._problem = problem
        self._mean = mean
        self._adapted = adapted
        self._axes = size_axes(problem)
        self._spreads = np.sqrt(np.diag(self._axes @ covariance @ self._axes.T))
        self._central = self._laws(mean[None])[0]
        self._most_laws = _MOST_BYTES / _bytes_in(self._central)
        self._groups = self._independent_groups()
        self._made: dict[tuple[int, int], ErrorLaw] = {}

    def costs(self, points: Array, predicted: Array, powers: Array) -> Array:
        """(n,): the negative log-likelihood, with each datum's raised to its power."""
        y = self._problem.y
        if not self._groups:
            return density_terms(self._central, y, predicted) @ powers
        scores = (points - self._mean) @ self._axes.T / self._spreads
        costs = np.zeros(len(points))
        for group, (sizes, data) in enumerate(self._groups):
            shape = (self._levels(len(sizes)),) * len(sizes)
            levels = (special.ndtr(scores[:, sizes] / _REACH) * shape[0]).astype(np.intp)
            cells = np.ravel_multi_index(tuple(levels.T), shape, mode="clip")
            by_cell = np.argsort(cells, kind="stable")
            occupied, firsts = np.unique(cells[by_cell], return_index=True)
            laws = self._laws_of_cells(group, occupied, shape)
            own_powers = powers * data
            for law, rows in zip(laws, np.split(by_cell, firsts[1:]), strict=True):
                costs[rows] += density_terms(law, y, predicted[rows]) @ own_powers
        return costs

    def _levels(self, dimensions: int) -> int:
        wanted = _LEVELS[min(dimensions, len(_LEVELS)) - 1]
        affordable = int(self._most_laws ** (1 / dimensions))
        return max(min(wanted, affordable), _FEWEST_LEVELS)

    def _laws_of_cells(self, group: int, cells: Indices, shape: tuple[int, ...]) -> list[ErrorLaw]:
        """Each is made once, since the particles return to the same cells again and again."""
        if len(self._made) > self._most_laws:
            self._made.clear()
        keys = [(group, cell) for cell in cells.tolist()]
        new = [key for key in keys if key not in self._made]
        if new:
            sizes = self._groups[group][0]
            levels = np.column_stack(np.unravel_index([cell for _, cell in new], shape))
            offsets = _REACH * special.ndtri((levels + 0.5) / shape[0]) * self._spreads[sizes]
            laws = self._laws(self._mean + offsets @ self._axes[sizes])
            self._made.update(zip(new, laws, strict=True))
        return [self._made[key] for key in keys]

    def _laws(self, points: Array) -> list[ErrorLaw]:
        latent = self._problem.prior.from_white(points)
        return [self._adapted(law) for law in self._problem.laws_at(latent)]

    def _independent_groups(self) -> list[tuple[Indices, Mask]]:
        """The sizes of each group, and the data that they act on. The first has the other data too."""
        if not len(self._axes):
            return []
        y = self._problem.y
        predicted = trial_predictions(self._problem)
        central = density_terms(self._central, y, predicted)
        nudged = self._laws(
            self._mean - 0.3 * np.sign(self._axes @ self._mean + 1e-9)[:, None] * self._axes
        )
        acts = np.array(
            [(density_terms(law, y, predicted) != central).any(axis=0) for law in nudged]
        )
        acts[~acts.any(axis=1)] = True  # where it acts is not known
        count, labels = connected_components(acts @ acts.T)
        groups = [
            (np.flatnonzero(labels == k), acts[labels == k].any(axis=0)) for k in range(count)
        ]
        groups[0] = (groups[0][0], groups[0][1] | ~acts.any(axis=0))
        return groups


def _bytes_in(thing: object, depth: int = 4) -> int:
    """About what an object takes with the arrays that it holds."""
    if isinstance(thing, np.ndarray):
        return thing.nbytes
    parts = thing if isinstance(thing, list | tuple) else getattr(thing, "__dict__", {}).values()
    return 100 + sum(_bytes_in(part, depth - 1) for part in parts if depth)
