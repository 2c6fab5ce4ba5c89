"""The bounded normal rank-histogram filter."""

from __future__ import annotations

import math
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import density_terms
from dafilter._core.likelihood import Likelihood, LikelihoodLike, require_likelihood
from dafilter._core.operator import limits_of
from dafilter._core.step import Adjustments, Analysis, AnalysisStep
from dafilter._localisation.domains import Neighbours
from dafilter._localisation.tapers import reach_of_sensors
from dafilter._numerics.compiled import jit
from dafilter._support.arguments import Array, as_floats
from dafilter._support.errors import InputError

_ABOUT_FORECAST = np.linspace(-1, 1, 96)[:, None]
_ABOUT_OBSERVATION = np.sinh(np.linspace(-3.5, 3.5, 81))[:, None] / 2  # deviations of the error
_TAIL = 5.0  # the forecast's deviations beyond its range, over which the likelihood is tabulated


class RHF(AnalysisStep):
    """The rank-histogram filter of Anderson (2010), with bounds (2022): one observation at a time.

    An observed quantity's prior has equal mass between neighbouring members, and normal tails that end
    at its bounds. It is multiplied by the error law itself, each member keeps its quantile, and the
    increments are regressed onto the state. The errors must be independent.

    Args:
        bounds: (lowest, highest) of every observed quantity, with None for no limit. By default,
            those of the model's component that a sensor reads.
    """

    localises = True
    reads_limits = True

    def __init__(self, bounds: ArrayLike | None = None, **adjustments: Unpack[Adjustments]) -> None:
        super().__init__(**adjustments)
        self.bounds, self._limits = bounds, None
        if bounds is not None:
            limits = as_floats(np.array(bounds, float), "bounds")
            if limits.shape != (2,) or limits[0] >= limits[1]:
                raise InputError(f"bounds must be a pair (lowest, highest), not {bounds!r:.60}.")
            self._limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        likelihood = require_likelihood(likelihood, self)
        if not likelihood.error.independent:
            raise InputError("RHF needs independent errors. Give variances, not a matrix.")
        size, p = prior.members.shape[1], len(likelihood.y)
        limits = np.array(
            limits_of(likelihood.operator, p)
            if self._limits is None
            else np.tile(self._limits, (p, 1)).T,
            order="C",
        )
        predicted = likelihood.predict(prior.members)
        rows = np.ascontiguousarray(np.hstack([prior.members, predicted]).T)
        given = rows, *_tabulated(likelihood, predicted), limits
        parts = reach_of_sensors(prior, likelihood, self.localisation)
        log_evidence = sum(_assimilate_serially(*given, *part) for part in parts)
        return Analysis(Ensemble(rows[:size].T), log_evidence)


def _tabulated(likelihood: Likelihood, predicted: Array) -> tuple[Array, Array]:
    """(p, nodes): rising values of each quantity, and −log p there."""
    y, low, high = likelihood.y, predicted.min(axis=0), predicted.max(axis=0)
    deviations = np.sqrt(likelihood.error.variance(np.where(y == 0, predicted.mean(axis=0), y)))
    low, high = np.minimum(low, y), np.maximum(high, y)
    reach = (high - low) / 2 + _TAIL * predicted.std(axis=0)
    nodes = np.vstack(
        [(low + high) / 2 + reach * _ABOUT_FORECAST, y + deviations * _ABOUT_OBSERVATION]
    )
    nodes.sort(axis=0)
    with np.errstate(all="ignore"):
        terms = np.nan_to_num(density_terms(likelihood.error, y, nodes), nan=1e200, posinf=1e200)
    return np.ascontiguousarray(nodes.T), np.ascontiguousarray(terms.T)


@jit
def _assimilate_serially(
    rows: Array,
    nodes: Array,
    terms: Array,
    limits: Array,
    near: Neighbours,
    first_sensor: int,
    end: int,
) -> float:
    """`rows` holds the components, then the predictions, with one column for each member."""
    n, size, log_evidence = rows.shape[1], len(rows) - len(nodes), 0.0
    own, anomalies, moved, values = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for number, sensor in enumerate(range(first_sensor, end)):
        lower, upper = limits[0, sensor], limits[1, sensor]
        for i in range(n):
            own[i] = rows[size + sensor, i]
        mean, squares, order = 0.0, 0.0, _order(own)
        for i in range(n):
            mean += (own[i] - own[0]) / n
        for i in range(n):
            anomalies[i], values[i] = own[i] - own[0] - mean, min(max(own[order[i]], lower), upper)
        for anomaly in anomalies:
            squares += anomaly**2
        spread = np.sqrt(squares / (n - 1))
        log_evidence += _to_posterior(values, spread, nodes[sensor], terms[sensor], lower, upper)
        if squares == 0:
            continue
        for i in range(n):
            moved[order[i]] = values[i]
        first, stop = (
            (near.starts[number], near.starts[number + 1]) if len(near.starts) else (0, len(rows))
        )
        for entry in range(first, stop):
            row, slope = near.targets[entry] if len(near.starts) else entry, 0.0
            taper = near.weights[entry] if len(near.starts) else 1.0
            is_same = taper == 1  # the observed quantity itself, which must land on a bound exactly
            for i in range(n):
                slope += (rows[row, i] - rows[row, 0]) * anomalies[i] * taper / squares
                is_same &= rows[row, i] == own[i]
            for i in range(n):
                rows[row, i] = moved[i] if is_same else rows[row, i] + slope * (moved[i] - own[i])
    return log_evidence


@jit
def _order(values: Array) -> Array:
    """Shell's sort, which compiles far sooner than NumPy's."""
    order, gap = np.arange(len(values)), len(values) // 2
    while gap:
        for i in range(gap, len(order)):
            moved, j = order[i], i
            while j >= gap and values[order[j - gap]] > values[moved]:
                order[j], j = order[j - gap], j - gap
            order[j] = moved
        gap = 1 if gap == 2 else gap * 5 // 11
    return order  # type: ignore[return-value]


@jit
def _to_posterior(
    values: Array, spread: float, nodes: Array, terms: Array, lower: float, upper: float
) -> float:
    """Move rising `values` to the posterior's quantiles, in place. Returns the log evidence."""
    n = len(values)
    points, masses, levels = np.empty((3, n + len(nodes) + 2))
    count = _cells(values, spread, nodes, lower, upper, points, masses)
    least, k = np.inf, 0
    for j in range(count):  # −log p at each edge, and the least of any cell that has mass
        while k < len(nodes) - 2 and nodes[k + 1] <= points[j]:
            k += 1
        share = min(max((points[j] - nodes[k]) / max(nodes[k + 1] - nodes[k], 1e-300), 0.0), 1.0)
        levels[j] = (1 - share) * terms[k] + share * terms[k + 1]
        if j and masses[j] > 0:
            least = min(least, levels[j] - np.log(masses[j]), levels[j - 1] - np.log(masses[j]))
    masses[0] = 0.0
    for j in range(1, count):  # they become the posterior's distribution function
        weight = 0.0
        if masses[j] > 0:
            offset = least + np.log(masses[j] / 2)
            weight = np.exp(offset - levels[j]) + np.exp(offset - levels[j - 1])
        masses[j] = masses[j - 1] + weight
    j, total = 1, masses[count - 1]
    for i in range(n):
        wanted = total * (i + 1) / (n + 1)
        while masses[j] < wanted:
            j += 1
        share = (wanted - masses[j - 1]) / (masses[j] - masses[j - 1])
        values[i] = points[j - 1] + share * (points[j] - points[j - 1])
    return np.log(total) - least


@jit
def _cells(
    values: Array,
    spread: float,
    nodes: Array,
    lower: float,
    upper: float,
    points: Array,
    masses: Array,
) -> int:
    """Fill in the members and the nodes in order, and the prior's mass between each and the last."""
    n, count, k = len(values), 1, 0
    edge = _normal_edge(1 / (n + 1))
    start = points[0] = max(lower, min(nodes[0], values[0] - _TAIL * spread))
    end = min(upper, max(nodes[-1], values[-1] + _TAIL * spread))
    for i in range(n + 1):
        left, right, first, total = points[count - 1], values[i] if i < n else end, count, 0.0
        while k < len(nodes) and nodes[k] < right:
            if nodes[k] > max(left, start):
                points[count], count = nodes[k], count + 1
            k += 1
        points[count], count = right, count + 1
        for j in range(first, count):
            if 0 < i < n or spread == 0:
                masses[j] = (
                    points[j] - points[j - 1] if spread else 1.0 * (points[j] == points[j - 1])
                )
            else:
                member = right if i == 0 else left
                beyond = (
                    edge + abs(points[j - 1] - member) / spread,
                    edge + abs(points[j] - member) / spread,
                )
                masses[j] = abs(math.erfc(beyond[0] / 2**0.5) - math.erfc(beyond[1] / 2**0.5))
            total += masses[j]
        for j in range(first, count):  # members that are equal, or on a bound, are a point mass
            masses[j] = (masses[j] / total if total > 0 else 1.0 * (points[j] == points[j - 1])) / (
                n + 1
            )
    return count


@jit
def _normal_edge(mass: float) -> float:
    """The standard score beyond which this much lies, by Newton's method on its logarithm."""
    z = 0.0
    for _ in range(12):
        tail = 0.5 * math.erfc(z / 2**0.5)
        z += np.log(tail / mass) * tail * np.sqrt(2 * np.pi) * np.exp(z * z / 2)
    return z
