"""Importance weights, held as logarithms; weighted moments; and resampling."""

import functools
import warnings

import numpy as np
from numpy.typing import ArrayLike

from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._support.arguments import Array, Indices, as_floats
from dafilter._support.errors import DafilterWarning, DivergenceError, InputError, listing

_COLUMNS_AT_ONCE = 1024  # so that the second pass over them finds them in the cache
RESAMPLING_SCHEMES = ("systematic", "residual", "multinomial")


@functools.lru_cache(maxsize=16)
def equal_weights(count: int) -> Array:
    """Everyone shares this array, since making one counts in a small cycle. Never write to it."""
    return np.full(count, 1 / count)


def checked_log_weights(values: ArrayLike, members: int) -> Array:
    log_weights = np.ascontiguousarray(as_floats(values, "log_weights"))
    if log_weights.shape != (members,):
        raise InputError(
            f"log_weights has shape {log_weights.shape}. Give one for each of {members} members."
        )
    largest = log_weights.max()
    if np.isnan(largest):
        broken = np.isnan(log_weights)
        warnings.warn(
            f"The log-weight of member(s) {listing(np.flatnonzero(broken))} is NaN; "
            "they get zero weight.",
            DafilterWarning,
            stacklevel=4,
        )
        log_weights = np.where(broken, -np.inf, log_weights)
        largest = log_weights.max()
    if largest == np.inf:
        raise InputError("A log-weight is +inf. Check the likelihood for a division by zero.")
    if largest == -np.inf:
        raise DivergenceError(
            "Every member has zero weight, so none can explain the observations. "
            "Widen the prior or the observation error, or use more members."
        )
    return log_weights


@jit
def normalised(log_weights: Array) -> tuple[Array, float]:
    """exp(l) / Σ exp(l) for the log-weights l, and log Σ exp(l)."""
    largest = -np.inf
    for value in log_weights:
        largest = max(largest, value)
    weights = np.empty(len(log_weights))
    total = 0.0
    for i in range(len(weights)):
        weights[i] = np.exp(log_weights[i] - largest)
    for weight in weights:  # a loop of its own: see `compiled.OPTIONS`
        total += weight
    for i in range(len(weights)):
        weights[i] /= total
    return weights, largest + np.log(total)


@jit
def effective_size(weights: Array) -> float:
    """1 / Σ w², for weights that add up to one."""
    total = 0.0
    for weight in weights:
        total += weight * weight
    return 1 / total


def resample(
    weights: Array, rng: np.random.Generator, scheme: str = "systematic", count: int | None = None
) -> Indices:
    """N parents, or `count`, in rising order; member i is drawn N wᵢ times on average."""
    n = count or len(weights)
    if scheme == "systematic":
        edges = np.cumsum(weights)
        points = (np.arange(n) + (1 - rng.random())) / n * edges[-1]
        return np.asarray(np.searchsorted(edges, points))
    counts = np.zeros(len(weights), np.intp)
    if scheme == "residual":
        counts += (n * weights).astype(np.intp)
    missing = n - counts.sum()
    if missing:
        rest = n * weights - counts
        counts += rng.multinomial(missing, rest / rest.sum())
    return np.repeat(np.arange(len(weights)), counts)


def moments(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and spread of each column."""
    means = np.empty((1, rows.shape[1]))
    spreads = np.empty((1, rows.shape[1]))
    moments_into(means, spreads, 0, rows[None], weights)
    return means[0], spreads[0]


@jit_in_place
def moments_into(means: Array, spreads: Array, first: int, stack: Array, weights: Array) -> None:
    """For each x (N, d) of the stack, m = Σ w x and √(Σ w (x − m)² / (1 − Σ w²)), from a row on."""
    count, n, d = stack.shape
    divisor = 0.0
    for i in range(n):
        divisor += weights[i] * (1 - weights[i])
    for row in range(count):
        for start in range(0, d, _COLUMNS_AT_ONCE):
            stop = min(start + _COLUMNS_AT_ONCE, d)
            mean = means[first + row, start:stop]
            spread = spreads[first + row, start:stop]
            for k in range(len(mean)):
                mean[k] = spread[k] = 0.0
            for i in range(n):
                x = stack[row, i, start:stop]
                weight = weights[i]
                for k in range(len(mean)):
                    mean[k] += weight * x[k]
            for i in range(n):
                x = stack[row, i, start:stop]
                weight = weights[i]
                for k in range(len(mean)):
                    spread[k] += weight * (x[k] - mean[k]) ** 2
            for k in range(len(mean)):
                spread[k] = np.sqrt(spread[k] / divisor) if divisor > 1e-14 else 0.0
