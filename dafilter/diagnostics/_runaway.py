"""Components that the analyses drive far away, while the sensors see nothing of it.

A run is cut into ten periods, of which the first shows the range in which each component lives. A
component's *extent* in a later period is its members' root mean square distance from the centre of
that range, in units of the same distance in the first period.
"""

import itertools
from typing import NamedTuple

import numpy as np
import xarray as xr

from dafilter._support.arguments import Array, Mask
from dafilter.diagnostics._series import blocks, by_sensor, observation_blocks, sensor_labels

_PERIODS = 10
_FEWEST_CYCLES = 50
_FAR = 8.0  # a component's extent, over the largest of the observed quantities'
_SEEN = 4.0  # if an observed quantity reaches this extent, the sensors show a real change
_THROWN = 0.08  # a typical increment, as a share of the extent


class _Range(NamedTuple):
    """Where the members lay in the first period."""

    centre: Array
    width: Array  # NaN for a component that did not vary


class _Period(NamedTuple):
    """What became of each component in one period, in units of its first range."""

    extent: Array
    increment: Array  # how far an analysis moved the mean, on average
    push: Array  # the logarithm of the factor by which the analyses raised the extent


class _Excursion(NamedTuple):
    """The period in which each component was farthest out."""

    extent: Array  # 0 unless that was far beyond all that the sensors saw
    is_pushed: Mask  # the analyses took it there
    is_thrown: Mask  # the analyses toss it about there


def runaway_extents(run: xr.Dataset) -> Array:
    """(state,): the greatest extent of each component that ran away, and 0 for the others."""
    cycles = run.sizes["time"]
    if cycles < _FEWEST_CYCLES:
        return np.zeros(run.sizes["state"])
    # Overflow gives an infinite extent or NaN, and the comparisons judge both rightly.
    with np.errstate(all="ignore"):
        slow = _excursion(run, cycles // _PERIODS)
        # Wild swings can set in so soon that the first tenth holds them already.
        early = _excursion(run, max(10, cycles // _PERIODS**2))
        is_drifting = slow.is_pushed & ~_is_spinning_up(run)
    return np.maximum(
        np.where(is_drifting | slow.is_thrown, slow.extent, 0.0),
        np.where(early.is_thrown, early.extent, 0.0),
    )


def _excursion(run: xr.Dataset, first_cycles: int) -> _Excursion:
    edges = np.linspace(first_cycles, run.sizes["time"], _PERIODS).astype(int)
    periods = [run.isel(time=slice(*ends)) for ends in itertools.pairwise([0, *edges])]
    farthest = np.zeros(run.sizes["state"])
    total_push = np.zeros(run.sizes["state"])
    is_pushed = np.zeros(run.sizes["state"], bool)
    is_thrown = np.zeros(run.sizes["state"], bool)
    first = _range_of(periods[0])
    for cycles in periods[1:]:
        period = _measure(cycles, first)
        total_push += period.push
        is_farther = period.extent > farthest
        farthest = np.fmax(farthest, period.extent)
        # An exact filter raises the extent by a factor K in at most one run of K² (Ville's
        # inequality), whatever the model does. Growth that is the model's own is no part of this.
        is_pushed = np.where(is_farther, total_push > 0.5 * np.log1p(farthest), is_pushed)
        # Members that were put off the attractor swing widely, and the analyses chase them.
        is_thrown = np.where(is_farther, period.increment > _THROWN * farthest, is_thrown)

    is_far = (farthest > _FAR) & (is_pushed | is_thrown)
    if is_far.any():  # which is rare, and saves reading the observations
        sensors, _ = sensor_labels(run)
        observed_extent = _observed_extent(periods, sensors)
        is_far &= (farthest > _FAR * observed_extent) & (observed_extent < _SEEN)
    return _Excursion(np.where(is_far, farthest, 0.0), is_pushed, is_thrown)


def _range_of(cycles: xr.Dataset) -> _Range:
    count = cycles.sizes["time"]
    centre = sum(block.values.sum(axis=0) for block in blocks(cycles.analysis_mean)) / count
    squares = np.zeros(cycles.sizes["state"])
    for block in blocks(cycles[["analysis_mean", "analysis_spread"]]):
        distances = np.hypot(block.analysis_mean.values - centre, block.analysis_spread.values)
        squares += (distances**2).sum(axis=0)
    width = np.sqrt(squares / count)
    varies = width > 1e-12 * abs(centre)
    return _Range(np.asarray(centre), np.where(varies, width, np.nan))


def _measure(cycles: xr.Dataset, first: _Range) -> _Period:
    squared_extents = np.zeros(cycles.sizes["state"])
    increments = np.zeros(cycles.sizes["state"])
    push = np.zeros(cycles.sizes["state"])
    names = ["forecast_mean", "forecast_spread", "analysis_mean", "analysis_spread"]
    for block in blocks(cycles[names]):
        offset_before = (block.forecast_mean.values - first.centre) / first.width
        offset_after = (block.analysis_mean.values - first.centre) / first.width
        before = offset_before**2 + (block.forecast_spread.values / first.width) ** 2
        after = offset_after**2 + (block.analysis_spread.values / first.width) ** 2
        squared_extents += after.sum(axis=0)
        increments += abs(offset_after - offset_before).sum(axis=0)
        # With 1 added, movement within the first range counts for little.
        push += 0.5 * np.log((1 + after) / (1 + before)).sum(axis=0)
    count = cycles.sizes["time"]
    return _Period(np.sqrt(squared_extents / count), increments / count, push)


def _is_spinning_up(run: xr.Dataset) -> Mask:
    """From a poor prior the mean moves fastest at the start, and slows as it nears the truth."""
    start = run.forecast_mean[0].values
    early = run.analysis_mean[run.sizes["time"] // 5].values
    end = run.analysis_mean[-1].values
    # At a steady pace, the first fifth of the run would cover a fifth of the way.
    return np.asarray((early - start) * (end - start) > 0.33 * (end - start) ** 2)


def _observed_extent(periods: list[xr.Dataset], sensors: int) -> float:
    """The greatest extent of any observed quantity, as the analyses have it. At least 1.

    It is infinite if a sensor joins after the first period, since its news may rightly move anything.
    """
    means, _ = _fitted_moments(periods[0], np.zeros(sensors))
    centre = np.nan_to_num(means)
    _, first_squares = _fitted_moments(periods[0], centre)
    greatest = 1.0
    for cycles in periods[1:]:
        _, squares = _fitted_moments(cycles, centre)
        greatest = np.fmax.reduce(squares / np.nan_to_num(first_squares), initial=greatest)
    return float(np.sqrt(greatest))


def _fitted_moments(cycles: xr.Dataset, centre: Array) -> tuple[Array, Array]:
    """(sensor,): the mean and the mean square of the analysed values, taken from `centre`."""
    counts = np.zeros(len(centre))
    sums = np.zeros(len(centre))
    squares = np.zeros(len(centre))
    for block in observation_blocks(cycles):
        fitted = block.observation.values - block.analysis_residual.values
        rows, columns, sensors = by_sensor(block, np.isfinite(fitted))
        offsets = fitted[rows, columns] - centre[sensors]
        counts += np.bincount(sensors, minlength=len(centre))
        sums += np.bincount(sensors, offsets, len(centre))
        squares += np.bincount(sensors, offsets**2, len(centre))
    counts[counts == 0] = np.nan
    return sums / counts, squares / counts
