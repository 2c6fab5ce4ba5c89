"""The serial ensemble adjustment Kalman filter.

Observation k has the whitened residuals z, with mean m, anomalies a and variance v, once the earlier
observations have updated them. It adds to any column x

    taper × cov(x, a) × u,   where   u = −m / (1 + v) − a / (√(1 + v) (1 + √(1 + v))).

No a or u depends on the state, so all are found first, and each block then takes its own.
"""

from __future__ import annotations

import numpy as np

from dafilter._analysis.block_step import BlockStep
from dafilter._analysis.preparation import Predictions, Preparation
from dafilter._core.ensemble import Ensemble
from dafilter._core.step import Analysis
from dafilter._localisation.domains import LocalDomains, one_domain
from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._support.arguments import Array

_COLUMNS = 8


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
    near = domains.near
    log_evidence = 0.0
    for domain in range(len(domains.starts) - 1):
        for observation in domains.components[domains.starts[domain] : domains.starts[domain + 1]]:
            row = anomalies[observation]
            for entry in range(near.starts[domain], near.starts[domain + 1]):
                earlier = near.targets[entry]
                if earlier >= observation:
                    break
                _regress(row, anomalies, increments, earlier, near.weights[entry])
            mean = 0.0
            for i in range(n):
                mean += row[i] / n
            for i in range(n):
                row[i] -= mean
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
    near = domains.near
    for domain in range(len(domains.starts) - 1):
        if near.starts[domain] == near.starts[domain + 1]:
            continue
        # Several columns at once, so that one's sum need not wait for its last update.
        for first in range(domains.starts[domain], domains.starts[domain + 1], _COLUMNS):
            columns = domains.components[first : min(first + _COLUMNS, domains.starts[domain + 1])]
            rows = np.empty((len(columns), n))
            for i in range(n):
                for k in range(len(columns)):
                    rows[k, i] = block[i, columns[k]]
            for entry in range(near.starts[domain], near.starts[domain + 1]):
                for k in range(len(columns)):
                    _regress(
                        rows[k], anomalies, increments, near.targets[entry], near.weights[entry]
                    )
            for i in range(n):
                for k in range(len(columns)):
                    block[i, columns[k]] = rows[k, i]


@jit_in_place
def _regress(x: Array, anomalies: Array, increments: Array, observation: int, taper: float) -> None:
    """x += taper × cov(x, a) × u. Offsets from the first member keep a constant exactly constant."""
    n = len(x)
    covariance = 0.0
    for i in range(n):
        covariance += (x[i] - x[0]) * anomalies[observation, i]
    covariance *= taper / (n - 1)
    for i in range(n):
        x[i] += covariance * increments[observation, i]
