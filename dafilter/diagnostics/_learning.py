"""Whether the data taught the filter anything about an estimated parameter.

An analysis narrows a parameter even if the data say nothing of it, through chance correlations
among the members. With N members, an observation that takes a share g off the variance of its own
forecast takes about g / N off the variance of everything else. Only narrowing beyond that counts.
"""

import numpy as np
import xarray as xr
from scipy import special

from dafilter._support.arguments import Array, Mask
from dafilter.diagnostics._series import blocks, expected_size, observation_blocks
from dafilter.diagnostics._state_names import state_label

_TINY = 1e-150  # stands for a spread of zero, which has no logarithm
_BEYOND_CHANCE = 1.2  # a margin on the expected narrowing by chance
# Off the log spread in a cycle. Where many observations meet few members, chance could explain any
# narrowing, though localisation prevents most of it. If it does go faster, the spread soon collapses,
# which has its own verdict.
_FASTEST_CHANCE = 0.015
_MOVED = 3.0  # times the greatest spread that the parameter has had


def is_unlearned(parameters: xr.Dataset) -> Mask:
    """(state,), for a run that holds only estimated parameters."""
    members = parameters.attrs.get("members", np.inf)
    chance = np.minimum(_signal(parameters) / (2 * (members - 1)), _FASTEST_CHANCE)
    least_narrowing = 0.25 + 1.5 / np.sqrt(members)
    is_narrowed = _narrowing_beyond(parameters, _BEYOND_CHANCE * chance) > least_narrowing
    return np.asarray(~is_narrowed & ~_has_moved(parameters))


def _signal(run: xr.Dataset) -> Array:
    """(time,): the sum of g over the observations that were used."""
    sums = []
    for block in observation_blocks(run):
        shares = (block.predicted_spread.values / expected_size(block)) ** 2
        sums.append(np.nansum(shares, axis=1))
    return np.concatenate(sums)


def _narrowing_beyond(run: xr.Dataset, chance: Array) -> Array:
    """The most that the analyses took off the log spread in any stretch, less `chance` a cycle."""
    size = run.sizes["state"]
    change = np.zeros(size)  # what all the analyses so far did to the log spread
    lowest = np.zeros(size)
    excess = np.zeros(size)
    least_excess = np.zeros(size)
    best_stretch = np.zeros(size)
    done = 0
    names = ["forecast_mean", "forecast_spread", "analysis_mean", "analysis_spread"]
    for block in blocks(run[names]):
        steps = _log_spread(block, "analysis") - _log_spread(block, "forecast")
        changes = change + steps.cumsum(axis=0)
        # Only new lows count, or a spread that merely flickers would seem to narrow again and again.
        lows = np.minimum.accumulate(np.vstack([lowest, changes]))
        gains = -np.diff(lows, axis=0) - chance[done : done + len(steps), None]
        excesses = excess + gains.cumsum(axis=0)
        least = np.minimum(least_excess, np.minimum.accumulate(excesses))
        best_stretch = np.maximum(best_stretch, (excesses - least).max(axis=0))
        change = changes[-1]
        lowest = lows[-1]
        excess = excesses[-1]
        least_excess = least[-1]
        done += len(steps)
    return best_stretch


def _has_moved(run: xr.Dataset) -> Mask:
    """Chance moves a mean by about its spread. Data can take it much farther."""
    widest = np.max([block.values.max(axis=0) for block in blocks(run.forecast_spread)], axis=0)
    distance = abs(run.analysis_mean[-1].values - run.forecast_mean[0].values)
    return np.asarray(distance > _MOVED * widest)


def _log_spread(block: xr.Dataset, stage: str) -> Array:
    """On the scale on which the parameter is updated, where nearing a bound is no narrowing.

    The members may not have been stored, so a lognormal or a beta law stands for them.
    """
    mean = block[f"{stage}_mean"].values
    spread = block[f"{stage}_spread"].values
    above = mean - state_label(block, "lower_bound", np.nan)
    below = state_label(block, "upper_bound", np.nan) - mean
    with np.errstate(all="ignore"):  # each form is NaN where its bounds are lacking
        lognormal = np.log1p((spread / np.fmin(above, below)) ** 2)
        concentration = np.maximum(above * below / spread**2 - 1, 0.1) / (above + below)
        beta = special.zeta(2, concentration * above) + special.zeta(2, concentration * below)
    variance = np.select([np.isfinite(beta), np.isfinite(lognormal)], [beta, lognormal], spread**2)
    return np.log(np.maximum(np.sqrt(variance), _TINY))
