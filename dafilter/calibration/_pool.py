"""Runs that were drawn from emulated posteriors, weighted by what the simulator then gave.

A run's weight is its true likelihood over its emulated one, so the weighted runs follow the true
posterior even where the emulator is wrong, as it is next to a jump or to runs that fail.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dafilter._numerics.weights import effective_size, normalised
from dafilter._support.arguments import Array, Indices
from dafilter.calibration._cloud import herd
from dafilter.calibration._method import State

_EVEN = 0.9  # the effective share of runs that can serve as members just as they are
_AMPLE = 3.0  # effective runs for each member, beyond which older rounds are not drawn on
_MISSED = 1.5  # the shortfall in log evidence at which an older round is left out
_NEGLIGIBLE = 0.05  # of the usual weight
_DEGENERATE = 0.1  # an effective share of the members, below which the weights say only that


def weighed(rows: Indices, log_weights: Array, log_evidence: float) -> State | None:
    """One round's part of a pool, to be kept in a method's state. None if no run of it is possible."""
    log_weights = np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf)
    is_possible = np.isfinite(log_weights)
    if not is_possible.any():
        return None
    weights, log_total = normalised(np.ascontiguousarray(log_weights[is_possible]))
    return {
        "rows": rows[is_possible],
        "weights": weights * effective_size(weights),  # a round counts by what it is worth
        "log_evidence": log_evidence + log_total - np.log(len(rows)),
    }


class Pool(NamedTuple):
    """The `rows` of the runs in the latest rounds. Their `weights` add up to 1."""

    rows: Indices
    weights: Array
    log_evidence: float

    @staticmethod
    def of(rounds: list[State], members: int) -> Pool:
        """From as few of the latest `rounds` as will do, since the emulator keeps improving."""
        used: list[State] = []
        for latest in reversed(rounds):
            # A round that has missed most of the posterior gives its best run a weight all the same.
            if used and latest["log_evidence"] < used[0]["log_evidence"] - _MISSED:
                continue
            if used and latest["weights"].sum() < _DEGENERATE * len(latest["rows"]):
                continue
            used.append(latest)
            runs = sum(len(part["rows"]) for part in used)
            worth = sum(part["weights"].sum() for part in used)
            if (runs >= members and worth >= _EVEN * runs) or worth >= _AMPLE * members:
                break
        worths = [part["weights"].sum() for part in used]
        return Pool(
            np.concatenate([part["rows"] for part in used]).astype(np.intp),
            np.concatenate([part["weights"] for part in used]) / sum(worths),
            float(np.average([part["log_evidence"] for part in used], weights=worths)),
        )

    @property
    def worth(self) -> float:
        """The number of equally weighted runs that would tell as much."""
        return float(effective_size(self.weights))

    @property
    def sampling_error(self) -> float:
        """What the unevenness of the weights may do to a mean, in standard deviations."""
        return 2.5 * float(np.sqrt(max(1 / self.worth - 1 / len(self.rows), 0)))

    def members(
        self, points: Array, traits: Array, count: int, rng: np.random.Generator
    ) -> Indices:
        """The rows that match the weighted runs best. Some come twice only if there are too few.

        The `points` and `traits` are those of the pool's own rows, as `herd` takes them.
        """
        if self.worth < _DEGENERATE * min(count, len(self.rows)):
            return np.resize(self.rows, count)  # these are too wide, which is safer than collapsed
        counts = self.weights > _NEGLIGIBLE / max(self.worth, count)
        rows, weights = self.rows[counts], self.weights[counts]
        if len(rows) <= count:
            chosen = np.resize(np.argsort(-weights, kind="stable"), count)
        else:
            chosen = herd(points[counts], traits[counts], count, weights / weights.sum())
        return rows[rng.permutation(chosen)]
