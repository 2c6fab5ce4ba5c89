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

from dafilter._support.arguments import Array, Indices, Mask

Errors = Callable[[Array, Array], Array]  # from true and other predictions, in units of the noise

_LENGTHS = (0.0, 1.0, 3.0, 9.0)  # in spreads of the runs that matter
_NUGGETS = (1e-11, 1e-7, 1e-4, 1e-2, 1.0, 100.0)  # the first interpolates, and the last is linear
_KEPT = 0.9  # the share of errors that count; the rest are those of runs at the edge


class Warp(NamedTuple):
    """For each output, a logarithm or none; then a squeeze, so that far runs cannot swamp near ones."""

    is_log: Mask
    centre: Array
    scale: Array
    is_squeezed: Mask

    def forward(self, values: Array) -> Array:
        plain = np.where(self.is_log, np.log(np.where(self.is_log, values, 1.0)), values)
        plain = (plain - self.centre) / self.scale
        return np.where(self.is_squeezed, np.arcsinh(plain), plain)

    def backward(self, warped: Array) -> Array:
        result = warped.copy()
        result[:, self.is_squeezed] = np.sinh(warped[:, self.is_squeezed].clip(-50, 50))
        result = self.centre + self.scale * result
        result[:, self.is_log] = np.exp(result[:, self.is_log].clip(-200, 200))
        return result


class Emulator(NamedTuple):
    centre: Array
    metric: Array  # (d, k): a point times this has plain distances
    length: float
    nugget: float
    nodes: Array  # (n, k)
    weights: Array  # (n + 1 + d, p), with the trend's last
    warp: Warp
    left_out: Array  # what it predicts for each run that matters, when fitted without it
    score: float

    def __call__(self, points: Array) -> Array:
        offsets, n = points - self.centre, len(self.nodes)
        kernel = _kernel(offsets @ self.metric, self.nodes, self.length)
        trend = self.weights[n] + offsets @ self.weights[n + 1 :]
        return self.warp.backward(kernel @ self.weights[:n] + trend)


def _kernel(points: Array, nodes: Array, length: float) -> Array:
    left = np.column_stack([-2 * points, (points**2).sum(axis=1) + length**2, np.ones(len(points))])
    squares = left @ np.column_stack([nodes, np.ones(len(nodes)), (nodes**2).sum(axis=1)]).T
    np.abs(squares, out=squares)
    squares *= np.sqrt(squares)
    return squares


class Fitting:
    """The runs, of which those in `wanted` must be predicted well."""

    def __init__(self, points: Array, values: Array, wanted: Indices, errors: Errors) -> None:
        self.points, self.values, self.wanted, self.errors = points, values, wanted, errors
        self.centre, is_positive = points[wanted].mean(axis=0), np.asarray((values > 0).all(axis=0))
        self._warps = []
        for is_log in [np.zeros_like(is_positive)] + [is_positive] * bool(is_positive.any()):
            near = np.where(is_log, np.log(np.where(is_log, values[wanted], 1.0)), values[wanted])
            centre = np.median(near, axis=0)
            scale = 4 * np.quantile(abs(near - centre), 0.75, axis=0)
            scale = np.where(scale > 1e-12 * abs(centre), scale, abs(centre) + 1.0)
            for is_squeezed in (False, True):
                self._warps.append(Warp(is_log, centre, scale, np.full(len(centre), is_squeezed)))
        self._targets = [warp.forward(values) for warp in self._warps]

    def best(self, metrics: list[Array], length: float, nugget: float) -> Emulator:
        """By improving one setting after another, from a start that has served before."""
        found = min((self.fit(metric, length, nugget) for metric in metrics), key=_score)
        for _ in range(4):
            other = self.fit(self._informed_metric(found), found.length, found.nugget)
            if not other.score < found.score - 0.03:
                break
            found = other
        for name, ladder in (("length", _LENGTHS), ("nugget", _NUGGETS)):
            for direction in (1, -1):
                rung = start = ladder.index(getattr(found, name))
                while 0 <= (rung := rung + direction) < len(ladder):
                    settings = {"length": found.length, "nugget": found.nugget, name: ladder[rung]}
                    other = self.fit(found.metric, **settings)
                    if other.score > found.score + 0.02:
                        break
                    found = min(found, other, key=_score)
                if ladder.index(getattr(found, name)) != start:
                    break
        return found

    def fit(self, metric: Array, length: float, nugget: float) -> Emulator:
        offsets, wanted = self.points - self.centre, self.wanted
        metric = metric / np.sqrt(((offsets[wanted] @ metric) ** 2).sum(axis=1).mean() + 1e-300)
        nodes, (n, d) = offsets @ metric, offsets.shape
        system = np.zeros((n + 1 + d, n + 1 + d))
        system[:n, :n] = _kernel(nodes, nodes, length)
        scale = system[:n, :n].mean()
        # Rounding grows with the farthest runs, and must stay below the nugget.
        system[range(n), range(n)] += nugget / (1 + length) + 1e-14 * scale
        system[:n, n], system[:n, n + 1 :] = 1.0, offsets
        system[n:, :n] = system[:n, n:].T
        system[range(n + 1, n + 1 + d), range(n + 1, n + 1 + d)] = -1e-14  # if runs are too few
        factors = linalg.lu_factor(system, check_finite=False)
        rows = linalg.lu_solve(factors, np.eye(n + 1 + d)[:, wanted], check_finite=False)[:n].T
        rows /= rows[range(len(wanted)), wanted][:, None]  # Rippa's (1999) rule
        pairs = zip(self._warps, self._targets, strict=True)
        left_out = np.array([warp.backward(t[wanted] - rows @ t) for warp, t in pairs])
        squares = np.array([typical_squares(self.errors(self.values[wanted], x)) for x in left_out])
        chosen, outputs = (
            np.nan_to_num(squares, nan=np.inf).argmin(axis=0),
            np.arange(squares.shape[1]),
        )
        warp = Warp(*(np.array(field)[chosen, outputs] for field in zip(*self._warps, strict=True)))
        targets = np.pad(warp.forward(self.values), ((0, 1 + d), (0, 0)))
        score = float(np.nan_to_num(np.log(squares[chosen, outputs] + 1e-5).mean(), nan=np.inf))
        weights = linalg.lu_solve(factors, targets, check_finite=False)
        best = left_out[chosen, :, outputs].T
        return Emulator(self.centre, metric, length, nugget, nodes, weights, warp, best, score)

    def sensitivity(self, emulator: Emulator, weights: Array) -> Array:
        """(d, d): the mean of JᵀJ over the runs that matter, with a weight for each output."""
        points = self.points[self.wanted[:50]]
        base, steps = emulator(points), 1e-2 * self.points[self.wanted].std(axis=0) + 1e-12
        slopes = np.array(
            [
                (self.errors(base, emulator(points + shift)) * np.sqrt(weights)).ravel() / step
                for shift, step in zip(np.diag(steps), steps, strict=True)
            ]
        )
        slopes = np.nan_to_num(slopes, nan=0.0, posinf=0.0, neginf=0.0)
        return slopes @ slopes.T / len(points)

    def _informed_metric(self, emulator: Emulator) -> Array:
        """Compare the active subspaces of Constantine (2015)."""
        near = self.values[self.wanted]
        sizes = typical_squares(self.errors(np.median(near, axis=0) + 0 * near, near))
        squares, axes = np.linalg.eigh(self.sensitivity(emulator, 1 / (1 + sizes)))
        return axes * np.sqrt(squares.clip(1e-9 * squares[-1] + 1e-300))


def typical_squares(errors: Array) -> Array:
    """Of each column."""
    squares = np.sort(errors**2, axis=0)
    return squares[: max(round(_KEPT * len(squares)), 1)].mean(axis=0)


def _score(emulator: Emulator) -> float:
    return emulator.score
