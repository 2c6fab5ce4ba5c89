"""The serial ensemble adjustment Kalman filter.

Observation k has the whitened residuals z, with mean m, anomalies a and variance v, once the earlier
observations have updated them. It adds to any column x

    taper × cov(x, a) × u,   where   u = −m / (1 + v) − a / (√(1 + v) (1 + √(1 + v))).

No a or u depends on the state, so all are found first, and each block then takes its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dafilter._analysis.block_step import BlockStep
from dafilter._analysis.preparation import Predictions, Preparation
from dafilter._core.ensemble import Ensemble
from dafilter._core.step import Analysis
from dafilter._localisation.domains import LocalDomains, Neighbours, one_domain
from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.intrinsics import LANES, at, fma, lanes, load, store
from dafilter._numerics.register_blocks import padded
from dafilter._support.arguments import Array, Indices


class EAKF(BlockStep):
    """The serial square-root filter of DART (Anderson 2003): one observation at a time.

    With `localisation`, the result depends a little on the order of the observations.
    """

    localises = True

    def prepare(self, predictions: Predictions, rng: np.random.Generator) -> Preparation | None:
        if predictions.is_localised and self.localisation is None:
            return None  # a taper by correlation does not say how the observations reach each other
        anomalies = predictions.residuals.T.copy()
        increments = np.empty_like(anomalies)
        p, n = anomalies.shape
        batches = one_domain(p, p)
        if predictions.is_localised:
            batches = predictions.local_domains(self.localisation)  # type: ignore[assignment]
        log_evidence = sum(_prepare_serially(anomalies, increments, batch) for batch in batches)
        tables = {"anomalies": anomalies, "increments": increments}
        return Preparation(
            tables, log_evidence=log_evidence - predictions.constant, seconds=5e-8 * n
        )

    def apply(self, prepared: Preparation, block: Array, domains: LocalDomains | None) -> Analysis:
        anomalies = prepared.by_observation["anomalies"]
        if domains is None:
            domains = one_domain(block.shape[1], len(anomalies))[0]
        _update_serially(block, anomalies, prepared.by_observation["increments"], domains)
        return Analysis(Ensemble(block))


@jit
def _prepare_serially(anomalies: Array, increments: Array, domains: LocalDomains) -> float:
    """Turn the residuals in these rows of `anomalies` into a, and fill in u.

    Returns their part of the log evidence, −½ Σ (m² / (1 + v) + log(1 + v)).
    """
    n = anomalies.shape[1]
    strip = _strip_for(n)
    log_evidence = 0.0
    for first in range(domains.starts[0], domains.starts[-1], LANES):
        observations = domains.components[first : min(first + LANES, domains.starts[-1])]
        _begin(strip, domains, first, len(observations))
        for lane, observation in enumerate(observations):
            for i in range(n):
                strip.values[i, lane] = anomalies[observation, i]
        for lane, observation in enumerate(observations):
            # This also moves the lanes that are finished, but nothing reads those again.
            _assimilate_until(strip, domains.near, anomalies, increments, observation)
            mean = 0.0
            for i in range(n):
                mean += strip.values[i, lane] / n
            row = anomalies[observation]
            for i in range(n):
                row[i] = strip.values[i, lane] - mean
            variance = 0.0
            for anomaly in row:  # a loop of its own: see `compiled.OPTIONS`
                variance += anomaly**2 / (n - 1)
            log_evidence -= 0.5 * (mean**2 / (1 + variance) + np.log1p(variance))
            root = np.sqrt(1 + variance)
            for i in range(n):
                increments[observation, i] = -mean / (1 + variance) - row[i] / (root * (1 + root))
    return log_evidence


@jit
def _update_serially(
    block: Array, anomalies: Array, increments: Array, domains: LocalDomains
) -> None:
    """Each column takes the observations near it, in order."""
    n = len(block)
    strip = _strip_for(n)
    for first in range(domains.starts[0], domains.starts[-1], LANES):
        columns = domains.components[first : min(first + LANES, domains.starts[-1])]
        _begin(strip, domains, first, len(columns))
        for i in range(n):
            for lane in range(len(columns)):
                strip.values[i, lane] = at(block, i, columns[lane])
        _assimilate_until(strip, domains.near, anomalies, increments, len(anomalies))
        for i in range(n):
            for lane in range(len(columns)):
                block[i, columns[lane]] = strip.values[i, lane]


class _Strip(NamedTuple):
    """A few columns that are updated side by side, one in each lane of the processor's registers."""

    values: Array  # (N, lanes)
    tapers: Array  # (1, lanes), of the observation in hand; 0 where it does not reach
    entries: Indices  # (2, lanes): in `near`, each lane's next observation and its end


@jit
def _strip_for(members: int) -> _Strip:
    return _Strip(padded(members, LANES), padded(1, LANES), np.zeros((2, LANES), np.intp))


@jit_in_place
def _begin(strip: _Strip, domains: LocalDomains, first: int, count: int) -> None:
    """For `count` of the domains' columns from `first` on. The other lanes get no observations."""
    domain = np.searchsorted(domains.starts, first, side="right") - 1
    for lane in range(LANES):
        strip.entries[0, lane] = strip.entries[1, lane] = 0
        if lane < count:
            while domains.starts[domain + 1] <= first + lane:
                domain += 1
            strip.entries[0, lane] = domains.near.starts[domain]
            strip.entries[1, lane] = domains.near.starts[domain + 1]


@jit_in_place
def _assimilate_until(
    strip: _Strip, near: Neighbours, anomalies: Array, increments: Array, stop: int
) -> None:
    """x += taper × cov(x, a) × u, for each lane's remaining observations before `stop`."""
    n = anomalies.shape[1]
    values = strip.values
    while True:
        k = _next_observation(strip, near, stop)
        if k == stop:
            return
        base = load(values, 0, 0)  # offsets from the first member keep a constant exactly constant
        covariance = lanes(0.0)
        for i in range(n):
            covariance = fma(at(anomalies, k, i), fma(-1.0, base, load(values, i, 0)), covariance)
        gain = fma(load(strip.tapers, 0, 0), fma(1 / (n - 1), covariance, -0.0), -0.0)
        for i in range(n):
            store(values, i, 0, fma(at(increments, k, i), gain, load(values, i, 0)))


@jit_in_place
def _next_observation(strip: _Strip, near: Neighbours, stop: int) -> int:
    """The first that any lane has left, or `stop`. The lanes that it reaches move past it."""
    entries = strip.entries
    observation = stop
    for lane in range(LANES):
        if entries[0, lane] < entries[1, lane]:
            observation = min(observation, near.targets[np.uint64(entries[0, lane])])
    if observation == stop:
        return stop
    for lane in range(LANES):
        entry = entries[0, lane]
        strip.tapers[0, lane] = 0.0
        if entry < entries[1, lane] and near.targets[np.uint64(entry)] == observation:
            strip.tapers[0, lane] = near.weights[np.uint64(entry)]
            entries[0, lane] += 1
    return observation
