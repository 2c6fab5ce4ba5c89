"""Whether the filter lost modes of a posterior that has several.

Two things must hold. Some sensor is ambiguous: over the states that the run visited, its reading
rises and falls again. And the filter is plainly not exact, since its innovations persist or are too
small. Neither is a sign alone: a good filter copes with an ambiguous sensor, and other faults upset
the innovations too.
"""

import numpy as np
import xarray as xr

from dafilter._support.arguments import Array
from dafilter.diagnostics._series import blocks, by_sensor
from dafilter.diagnostics._state_names import state_label
from dafilter.diagnostics._verdict import Verdict

_LARGEST_STATE = 12  # beyond this, a particle filter is no remedy
_SAMPLED_CYCLES = 1000
_READINGS_PER_COMPONENT = 10
_MONOTONE = 0.8  # the share of a reading's order that one direction in the state must explain


def lost_modes(run: xr.Dataset, statistics: xr.Dataset) -> Verdict | None:
    """`run` has all its components, and `statistics` are those of its innovations."""
    symptom = _symptom(statistics)
    if symptom is None or not _has_ambiguous_sensor(run):
        return None
    return Verdict(
        "lost-modes",
        f"Different states give the same readings, and the innovations {symptom}. The filter may "
        "have lost the true mode, and its spread is then no error bar",
        "Use the particle filter with some thousands of members and a jitter of about 0.2, or add "
        "a sensor that tells those states apart. If the log evidence does not rise, check the "
        "model's noise and the errors.",
    )


def _symptom(statistics: xr.Dataset) -> str | None:
    counts = statistics.observations
    chance = 3 / np.sqrt(int(counts.sum()))
    if statistics.autocorrelation.weighted(counts).mean() > max(0.15, chance):
        return "persist"
    if (statistics["size"] ** 2).weighted(counts).mean() < min(0.55, 1 - 2 * chance):
        return "are too small"
    return None


def _has_ambiguous_sensor(run: xr.Dataset) -> bool:
    """Each analysis mean and its predicted readings are a sample of the operator."""
    if run.sizes["state"] > _LARGEST_STATE or not _readings_follow_from_state(run):
        return False
    names = ["analysis_mean", "observation", "analysis_residual", "sensor_index"]
    stride = 1 + run.sizes["time"] // _SAMPLED_CYCLES
    tables = run[[name for name in names if name in run]]
    sample = next(blocks(tables.isel(time=slice(None, None, stride))))
    states = sample.analysis_mean.values
    states = states[:, np.isfinite(states).all(axis=0)]
    fitted = sample.observation.values - sample.analysis_residual.values
    rows, columns, sensors = by_sensor(sample, np.isfinite(fitted))
    for chosen in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(sensors)) + 1):
        if len(chosen) < _READINGS_PER_COMPONENT * (states.shape[1] + 1):
            continue
        if _is_ambiguous(states[rows[chosen]], fitted[rows[chosen], columns[chosen]]):
            return True
    return False


def _readings_follow_from_state(run: xr.Dataset) -> bool:
    """Not so if they were taken between the analyses or over a span, or if angles wrap round."""
    if "observation_time" in run or "observation_span" in run:
        return False
    return "sensor_period" not in run.coords and not state_label(run, "state_period", 0).any()


def _is_ambiguous(states: Array, readings: Array) -> bool:
    """Whether there is no direction in the state along which the reading keeps rising."""
    readings = _rounded(readings)
    if readings.min() == readings.max():
        return False
    order = _ranks(readings)
    # The plain fit is exact for a linear operator, and that of the ranks is not upset by long tails.
    ranked_states = np.column_stack([_ranks(column) for column in states.T])
    fits = (_linear_fit(states, readings), _linear_fit(ranked_states, order))
    explained = [_linear_fit(_ranks(fit)[:, None], order).var() / order.var() for fit in fits]
    return bool(max(explained) < _MONOTONE)


def _rounded(readings: Array) -> Array:
    """A reading is rebuilt from its residual, and the rounding of that must not break ties."""
    return readings.astype(np.float32).astype(float)


def _ranks(values: Array) -> Array:
    """Equal values share a rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - counts / 2)[places])


def _linear_fit(predictors: Array, target: Array) -> Array:
    anomalies = predictors - predictors.mean(axis=0)
    sizes = abs(anomalies).max(axis=0)
    scaled = anomalies / np.where(sizes > 0, sizes, 1.0)
    return np.asarray(scaled @ np.linalg.lstsq(scaled, target - target.mean(), rcond=None)[0])
