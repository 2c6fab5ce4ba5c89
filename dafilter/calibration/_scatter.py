"""A simulator that gives another answer each time, and what that adds to the data's error."""

from __future__ import annotations

import numpy as np

from dafilter._core.error_law import ErrorLaw
from dafilter._support.arguments import Array, Indices
from dafilter.calibration._emulator import scaled_errors
from dafilter.calibration._method import State
from dafilter.calibration._problem import Problem

# A simulator may seed its random numbers from its parameters, so a repeat is not quite the same.
_HAIR = 1e-10
_ROUGH = 0.2
_MATTERS = 0.05  # the scatter's variance in units of the error's, summed over the data


def repeats_of(latent: Array) -> Array:
    return latent + _HAIR * (1 + abs(latent))


def repeated(points: Array) -> tuple[Indices, Indices]:
    """The rows that are repeats, in order, and the earlier row that each of them repeats."""
    order = np.argsort(points @ np.sqrt(np.arange(2, 2 + points.shape[1])), kind="stable")
    is_same = abs(np.diff(points[order], axis=0)).max(axis=1) < 1e3 * _HAIR
    originals, repeats = np.sort([order[:-1][is_same], order[1:][is_same]], axis=0)
    in_order = np.argsort(repeats, kind="stable")
    return repeats[in_order], originals[in_order]


def scatter_in(problem: Problem, law: ErrorLaw, first: Array, second: Array) -> Array | None:
    """(n, p): draws of the scatter, from the predictions of pairs of runs. None if it is negligible."""
    have_run = np.isfinite(first[:, 0]) & np.isfinite(second[:, 0])
    first, second = first[have_run], second[have_run]
    if not len(first):
        return None
    misses = scaled_errors(problem, law, whitened=True)(first[-4:], second[-4:])
    if not np.median((misses**2).sum(axis=1)) / 2 > _MATTERS:
        return None
    return (second - first) / np.sqrt(2)


def roughness_in(neighbours: list[State]) -> Array | None:
    """The same for a simulator that repeats itself, but is too rough for any emulator.

    Each of the `neighbours` has the "draw" by which two nearby runs differed unexpectedly, and its
    "share" of the emulator's usual miss. That share is tiny wherever the simulator is smooth.
    """
    shares = [pair["share"] for pair in neighbours[-8:]]
    if len(shares) < 4 or np.median(shares) < _ROUGH:
        return None
    return np.array([pair["draw"] for pair in neighbours])


def neighbours_of(
    problem: Problem, law: ErrorLaw, first: Array, second: Array, typical_miss: float
) -> list[State]:
    """From the predictions of pairs of nearby runs, less the differences that were expected."""
    have_run = np.isfinite(second[:, 0])
    if not have_run.any():
        return []
    first, second = first[have_run], problem.admissible(second[have_run])
    squares = (scaled_errors(problem, law, whitened=True)(first, second) ** 2).sum(axis=1) / 2
    pairs = zip((second - first) / np.sqrt(2), squares / (typical_miss + 1), strict=True)
    return [{"draw": draw, "share": float(share)} for draw, share in pairs]


class WithScatter(ErrorLaw):
    """A normal approximation of `law`, widened by a simulator's scatter (compare Wood 2010).

    Args:
        true, estimated: (n, p), predictions whose differences are draws of that scatter.
    """

    independent = False
    is_gaussian = True

    def __init__(self, problem: Problem, law: ErrorLaw, true: Array, estimated: Array) -> None:
        self._law = law
        self._errors = scaled_errors(problem, law, whitened=True)
        draws = self._errors(true, estimated) / np.sqrt(len(true))
        self._own_variances = (draws**2).sum(axis=0)
        shrinkage = _shrinkage(draws)

        # The covariance is a diagonal plus a part of low rank, so the cost grows in line with p.
        self._spreads = np.sqrt(1 + shrinkage * self._own_variances)
        _, lengths, self._axes = np.linalg.svd(
            np.sqrt(1 - shrinkage) * draws / self._spreads, full_matrices=False
        )
        self._kept = 1 / np.sqrt(1 + lengths**2)
        typical = np.median(true, axis=0)[None]
        self._constant = law.standardise(problem.y, typical)[1]
        self._constant += np.log(self._spreads).sum() - np.log(self._kept).sum()

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        residuals = self._errors(y[None], predicted) / self._spreads
        residuals = residuals - residuals @ self._axes.T * (1 - self._kept) @ self._axes
        return residuals, self._constant

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        residuals, constant = self.standardise(y, predicted)
        return 0.5 * residuals**2 + constant / len(y)

    def variance(self, predicted: Array) -> Array:
        return self._law.variance(predicted) * (1 + self._own_variances)


def _shrinkage(draws: Array) -> float:
    """Of the sample's correlations towards none (Schäfer and Strimmer 2005)."""
    count = len(draws)
    units = draws / np.sqrt((draws**2).sum(axis=0) + 1e-300)
    squares = units**2
    of_correlations = ((units @ units.T) ** 2).sum() - (squares.sum(axis=0) ** 2).sum()
    of_products = (squares.sum(axis=1) ** 2).sum() - (squares**2).sum()
    variance = (count * of_products - of_correlations) / max(count - 1, 1)
    if count < 5 or of_correlations <= variance:
        return 1.0
    return float(max(variance / of_correlations, 1 / count))
