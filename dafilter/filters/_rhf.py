"""The bounded normal rank-histogram filter.

The likelihood of each observed quantity is tabulated at some nodes, so that compiled code can serve
any error law. The members and the nodes together cut the quantity's axis into cells, over which the
posterior is integrated.
"""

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
from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._support.arguments import Array, Indices, as_floats
from dafilter._support.errors import InputError

# The nodes: even steps across the forecast, and steps that are finest at the observation.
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
        self.bounds = bounds
        self._limits: Array | None = None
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
        size = prior.members.shape[1]
        limits = self._limits_for(likelihood)
        predicted = likelihood.predict(prior.members)
        rows = np.ascontiguousarray(np.hstack([prior.members, predicted]).T)
        nodes, terms = _tabulated(likelihood, predicted)
        batches = reach_of_sensors(prior, likelihood, self.localisation)
        log_evidence = sum(
            _assimilate_serially(rows, nodes, terms, limits, near, first, stop)
            for near, first, stop in batches
        )
        return Analysis(Ensemble(rows[:size].T), log_evidence)

    def _limits_for(self, likelihood: Likelihood) -> Array:
        """(2, p): the lowest and the highest value of each observed quantity."""
        p = len(likelihood.y)
        if self._limits is None:
            return np.array(limits_of(likelihood.operator, p), order="C")
        return np.array(np.tile(self._limits, (p, 1)).T, order="C")


def _tabulated(likelihood: Likelihood, predicted: Array) -> tuple[Array, Array]:
    """Two tables (p, nodes): rising values of each observed quantity, and −log p(y | value)."""
    y = likelihood.y
    # An error that is relative to the value would have no size at a reading of zero.
    typical = np.where(y == 0, predicted.mean(axis=0), y)
    deviations = np.sqrt(likelihood.error.variance(typical))
    low = np.minimum(predicted.min(axis=0), y)
    high = np.maximum(predicted.max(axis=0), y)
    half_range = (high - low) / 2 + _TAIL * predicted.std(axis=0)
    about_forecast = (low + high) / 2 + half_range * _ABOUT_FORECAST
    about_observation = y + deviations * _ABOUT_OBSERVATION
    nodes = np.vstack([about_forecast, about_observation])
    nodes.sort(axis=0)
    # Values that the law rules out get a huge finite term, which can still be interpolated.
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
    stop: int,
) -> float:
    """For each sensor in turn, x += taper × cov(x, h) / var(h) × (h′ − h), in every row x near it.

    h is the sensor's prediction, and h′ has the same ranks at its posterior's quantiles. `rows` holds
    the components and then the predictions, with one column for each member. Returns the sum of the
    sensors' log evidences.
    """
    n = rows.shape[1]
    size = len(rows) - len(nodes)
    predicted = np.empty(n)
    anomalies = np.empty(n)
    ranked = np.empty(n)
    posterior = np.empty(n)
    log_evidence = 0.0
    for number, sensor in enumerate(range(first_sensor, stop)):
        lower = limits[0, sensor]
        upper = limits[1, sensor]
        for i in range(n):
            predicted[i] = rows[size + sensor, i]
        squares = _fill_anomalies(anomalies, predicted)
        spread = np.sqrt(squares / (n - 1))
        order = _order(predicted)
        for i in range(n):
            ranked[i] = min(max(predicted[order[i]], lower), upper)
        log_evidence += _to_posterior(ranked, spread, nodes[sensor], terms[sensor], lower, upper)
        if squares == 0:  # there is nothing to regress on
            continue
        for i in range(n):
            posterior[order[i]] = ranked[i]
        if len(near.starts):
            for entry in range(near.starts[number], near.starts[number + 1]):
                row = rows[near.targets[entry]]
                _regress(row, near.weights[entry], predicted, posterior, anomalies, squares)
        else:  # no localisation
            for k in range(len(rows)):
                _regress(rows[k], 1.0, predicted, posterior, anomalies, squares)
    return log_evidence


@jit_in_place
def _fill_anomalies(anomalies: Array, values: Array) -> float:
    """a = h − mean h. Returns Σ a². Offsets from the first member make it exactly 0 for a constant."""
    n = len(values)
    mean = 0.0
    for i in range(n):
        mean += (values[i] - values[0]) / n
    for i in range(n):
        anomalies[i] = values[i] - values[0] - mean
    squares = 0.0
    for anomaly in anomalies:  # a loop of its own: see `compiled.OPTIONS`
        squares += anomaly**2
    return squares


@jit_in_place
def _regress(
    x: Array, taper: float, predicted: Array, posterior: Array, anomalies: Array, squares: float
) -> None:
    """x += taper × (x · a / Σ a²) × (posterior − predicted), with the prediction's anomalies a."""
    slope = 0.0
    is_observed_quantity = taper == 1
    for i in range(len(x)):
        slope += (x[i] - x[0]) * anomalies[i] * taper / squares
        is_observed_quantity &= x[i] == predicted[i]
    for i in range(len(x)):
        if is_observed_quantity:  # it must land on a bound exactly, which rounding would spoil
            x[i] = posterior[i]
        else:
            x[i] += slope * (posterior[i] - predicted[i])


@jit
def _order(values: Array) -> Indices:
    """The indices that make `values` rise, by Shell's sort, which compiles far sooner than NumPy's."""
    order = np.arange(len(values))
    gap = len(values) // 2
    while gap:
        for i in range(gap, len(order)):
            inserted = order[i]
            j = i
            while j >= gap and values[order[j - gap]] > values[inserted]:
                order[j] = order[j - gap]
                j -= gap
            order[j] = inserted
        gap = 1 if gap == 2 else gap * 5 // 11  # the last pass must have a gap of 1
    return order


@jit
def _to_posterior(
    values: Array, spread: float, nodes: Array, terms: Array, lower: float, upper: float
) -> float:
    """Move the i-th of N rising `values` to F⁻¹(i / (N + 1)), in place, counting from 1.

    F is the posterior's distribution function, and is linear within a cell. A cell's weight is its
    prior mass times the mean of the likelihood at its two edges. Returns log Σ weights, the evidence.
    """
    n = len(values)
    edges, masses, misfits = np.empty((3, n + len(nodes) + 2))
    count = _fill_cells(values, spread, nodes, lower, upper, edges, masses)
    _interpolate(misfits[:count], edges, nodes, terms)

    # The weights are divided by the largest, exp(−least), so that a far observation cannot underflow.
    least = np.inf
    for j in range(1, count):
        if masses[j] > 0:
            least = min(least, misfits[j] - np.log(masses[j]), misfits[j - 1] - np.log(masses[j]))
    cumulative = masses  # each mass is read just before its place is written
    cumulative[0] = 0.0
    for j in range(1, count):
        weight = 0.0
        if masses[j] > 0:
            offset = least + np.log(masses[j] / 2)
            weight = np.exp(offset - misfits[j]) + np.exp(offset - misfits[j - 1])
        cumulative[j] = cumulative[j - 1] + weight

    total = cumulative[count - 1]
    j = 1
    for i in range(n):
        wanted = total * (i + 1) / (n + 1)
        while cumulative[j] < wanted:
            j += 1
        share = (wanted - cumulative[j - 1]) / (cumulative[j] - cumulative[j - 1])
        values[i] = edges[j - 1] + share * (edges[j] - edges[j - 1])
    return np.log(total) - least


@jit_in_place
def _interpolate(result: Array, points: Array, nodes: Array, terms: Array) -> None:
    """result[j] = the line through (nodes, terms) at the rising points[j]. It is level beyond them."""
    k = 0
    for j in range(len(result)):
        while k < len(nodes) - 2 and nodes[k + 1] <= points[j]:
            k += 1
        share = min(max((points[j] - nodes[k]) / max(nodes[k + 1] - nodes[k], 1e-300), 0.0), 1.0)
        result[j] = (1 - share) * terms[k] + share * terms[k + 1]


@jit
def _fill_cells(
    values: Array,
    spread: float,
    nodes: Array,
    lower: float,
    upper: float,
    edges: Array,
    masses: Array,
) -> int:
    """Merge the members and the nodes into rising `edges`, and return their number.

    masses[j] is the prior's between edges j − 1 and j. The N members make N + 1 bins, each with the
    mass 1 / (N + 1). It is uniform between two members, and a normal tail in the two outer bins.
    """
    n = len(values)
    score = _normal_score(1 / (n + 1))
    start = max(lower, min(nodes[0], values[0] - _TAIL * spread))
    end = min(upper, max(nodes[-1], values[-1] + _TAIL * spread))
    edges[0] = start
    count = 1
    k = 0
    for i in range(n + 1):
        left = edges[count - 1]
        right = values[i] if i < n else end
        first = count
        while k < len(nodes) and nodes[k] < right:
            if nodes[k] > max(left, start):
                edges[count] = nodes[k]
                count += 1
            k += 1
        edges[count] = right
        count += 1

        total = 0.0
        for j in range(first, count):
            if spread == 0:
                masses[j] = 1.0 * (edges[j] == edges[j - 1])
            elif 0 < i < n:
                masses[j] = edges[j] - edges[j - 1]
            else:  # 2 |Φ(a) − Φ(b)|, where the outermost member has the standard score `score`
                outermost = right if i == 0 else left
                a = score + abs(edges[j - 1] - outermost) / spread
                b = score + abs(edges[j] - outermost) / spread
                masses[j] = abs(math.erfc(a / 2**0.5) - math.erfc(b / 2**0.5))
            total += masses[j]
        for j in range(first, count):
            if total > 0:
                masses[j] /= total
            else:  # members that are equal, or on a bound, are a point mass
                masses[j] = 1.0 * (edges[j] == edges[j - 1])
            masses[j] /= n + 1
    return count


@jit
def _normal_score(mass: float) -> float:
    """The z at which 1 − Φ(z) = mass, by Newton's method on the logarithm."""
    z = 0.0
    for _ in range(12):
        tail = 0.5 * math.erfc(z / 2**0.5)
        z += np.log(tail / mass) * tail * np.sqrt(2 * np.pi) * np.exp(z * z / 2)
    return z
