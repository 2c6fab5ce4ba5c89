"""Faults of single components, which scores over the whole state hide."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from dafilter._support.arguments import Array, Mask
from dafilter.diagnostics._learning import is_unlearned
from dafilter.diagnostics._runaway import runaway_extents
from dafilter.diagnostics._series import as_run, assimilated_cycles, blocks
from dafilter.diagnostics._state_names import component_name, component_names, state_label
from dafilter.diagnostics._verdict import Verdict

_FEWEST_CYCLES = 10
_SAMPLED_ROWS = 25
_TINY = 1e-150  # stands for a spread of zero, which has no logarithm


class _Change(NamedTuple):
    """Of each component's log spread over a period, and the part that the analyses made."""

    total: Array
    by_analyses: Array

    @property
    def is_the_filters(self) -> Mask:
        """The model neither made the change nor worked against it."""
        return abs(self.total - self.by_analyses) <= 0.5 * abs(self.by_analyses) + 1e-6


def faulty_components(result: xr.Dataset) -> Iterator[Verdict]:
    """A component that one verdict has named is left out of most later ones."""
    run = _lasting_components(as_run(result))
    is_parameter = state_label(run, "is_parameter", 0) > 0
    prior_spread = run.forecast_spread[0].values
    last_spread = run.analysis_spread[-1].values

    # A parameter that is pressed against a bound loses all its spread.
    is_stuck = is_parameter & (last_spread < 1e-6 * prior_spread)
    for component in np.flatnonzero(is_stuck):
        yield _stuck(run, component)
    cycles = run.sizes["time"]
    if cycles < _FEWEST_CYCLES:
        return

    rows = np.unique(np.linspace(0.9 * (cycles - 1), cycles - 1, _SAMPLED_ROWS).astype(int))
    end = run.isel(time=rows)
    is_piled = _is_on_a_bound(run, end, is_parameter) & ~is_stuck
    if is_piled.any():
        yield _piled(run, is_piled)

    whole = _change(run)
    late = _change(run.isel(time=slice(cycles // 2, None)))
    is_judged = (prior_spread > 0) & ~is_stuck & ~is_piled
    is_too_wide = is_judged & _has_spread_run_away(whole, late)
    if is_too_wide.any():
        growth = last_spread[is_too_wide] / prior_spread[is_too_wide]
        yield _too_wide(run, is_too_wide, growth.max())
    is_collapsed = is_judged & _has_collapsed(end, whole, late)
    if is_collapsed.any():
        yield _collapsed(run, is_collapsed)

    is_named = is_stuck | is_piled | is_too_wide
    # An angle cannot run away, and a parameter is meant to go wherever the data take it.
    is_angle = state_label(run, "state_period", 0) > 0
    yield from _runaways(run, ~is_named & ~is_parameter & ~is_angle)
    yield from _unlearned(run, is_parameter & (prior_spread > 0) & ~is_named)


def _lasting_components(result: xr.Dataset) -> xr.Dataset:
    """The assimilated cycles, without the outputs and forcing errors that each forecast remakes."""
    run = result.isel(time=slice(assimilated_cycles(result)))
    for name, mark in (("is_output", 1), ("is_parameter", 2)):
        is_lasting = state_label(run, name, 0) != mark
        if is_lasting.any() and not is_lasting.all():
            run = run.isel(state=is_lasting)
    return run


def _stuck(run: xr.Dataset, component: np.integer) -> Verdict:
    value = float(run.analysis_mean[-1, component])
    return Verdict(
        "parameter-collapsed",
        f"The parameter {component_name(run, component)} is stuck at {value:.4g} with no spread",
        "Check the order of the sensors, widen its prior, or give it drift.",
    )


def _piled(run: xr.Dataset, chosen: Mask) -> Verdict:
    return Verdict(
        "piled-on-bound",
        f"The members of {component_names(run, chosen)} are piled on a bound",
        "Widen the bound or the prior if the truth may lie beyond it. Otherwise look for a wild "
        "reading before they got there, and lower any inflation that you have set.",
    )


def _too_wide(run: xr.Dataset, chosen: Mask, growth: float) -> Verdict:
    return Verdict(
        "spread-ran-away",
        f"The spread of {component_names(run, chosen)} has run away, to {growth:.3g} times the "
        "prior's",
        "Nothing observed holds it back. Observe it, or use adaptive inflation or localisation.",
    )


def _collapsed(run: xr.Dataset, chosen: Mask) -> Verdict:
    return Verdict(
        "spread-collapsed",
        f"The spread of {component_names(run, chosen)} has collapsed more than the data warrant",
        "Give it model noise or drift, or use more members, localisation or the default filter.",
    )


def _runaways(run: xr.Dataset, is_candidate: Mask) -> Iterator[Verdict]:
    extents = runaway_extents(run) * is_candidate
    if extents.any():
        yield Verdict(
            "component-ran-away",
            f"The analyses have driven {component_names(run, extents > 0)} to {extents.max():.3g} "
            "times the range that it had early in the run, and no sensor shows such a change",
            "If it swings, lower the inflation or the jitter, or observe it. If it drifts one way, "
            "it is absorbing a bias of the model or a sensor: correct that, or estimate it as a "
            "parameter.",
        )


def _unlearned(run: xr.Dataset, is_candidate: Mask) -> Iterator[Verdict]:
    if not is_candidate.any():
        return
    chosen = is_candidate.copy()
    chosen[is_candidate] = is_unlearned(run.isel(state=is_candidate))
    if chosen.any():
        yield Verdict(
            "parameter-not-learned",
            f"The data told this filter next to nothing about {component_names(run, chosen)}: "
            "the prior was kept, or changed no more than chance would change it",
            "A weak effect needs more members. One on the spread alone, such as a noise size, "
            'is found by "auto", or by a calibration with likelihood = "filter". If that too leaves '
            "the prior as it is, these sensors do not inform it.",
        )


def _change(run: xr.Dataset) -> _Change:
    def log(spread: xr.DataArray) -> Array:
        return np.log(np.maximum(spread.values, _TINY))

    by_analyses = np.zeros(run.sizes["state"])
    for block in blocks(run[["forecast_spread", "analysis_spread"]]):
        by_analyses += (log(block.analysis_spread) - log(block.forecast_spread)).sum(axis=0)
    return _Change(log(run.analysis_spread[-1]) - log(run.forecast_spread[0]), by_analyses)


def _has_spread_run_away(whole: _Change, late: _Change) -> Mask:
    is_inflated = (whole.total > np.log(4)) & whole.is_the_filters & late.is_the_filters
    is_exploding = (late.total > np.log(1e3)) & (whole.total > np.log(1e4))
    return np.asarray(is_inflated | is_exploding)


def _has_collapsed(end: xr.Dataset, whole: _Change, late: _Change) -> Mask:
    """Data shrink a spread by a power of the time. Chance correlations do so exponentially."""
    spread = np.median(end.analysis_spread.values, axis=0)
    worn_away = (late.total < -np.log(8)) & late.is_the_filters & (whole.total < -np.log(50))
    sharpest = np.nanmin(end.observation_error.values, initial=np.inf)
    gone = (whole.total < -np.log(1e8)) & whole.is_the_filters & (spread < 1e-6 * sharpest)
    if "truth" not in end:
        return np.asarray(worn_away | gone)
    error = np.median(abs(end.analysis_mean - end.truth).values, axis=0)
    is_wrong = error > 10 * spread + 1e-9 * abs(end.truth.values).max(axis=0)
    # If most are wrong, the filter as a whole has lost track, which another verdict says.
    return np.asarray(worn_away | gone | (is_wrong & (is_wrong.mean() < 0.5)))


def _is_on_a_bound(run: xr.Dataset, end: xr.Dataset, is_parameter: Mask) -> Mask:
    """From the mean and the spread, since the members may not have been stored."""
    lower = state_label(run, "lower_bound", np.nan)
    upper = state_label(run, "upper_bound", np.nan)
    means = end.analysis_mean.values
    spreads = end.analysis_spread.values
    gap = np.median(np.fmin(means - lower, upper - means), axis=0)
    spread = np.median(spreads, axis=0)

    # The variance reaches this product only if every member is on one bound or the other.
    at_both = np.median(spreads**2 - 0.75 * (means - lower) * (upper - means), axis=0) > 0
    start = run.forecast_mean[0].values
    first_gap = np.fmin(start - lower, upper - start)
    pressed = ((gap < spread) & (gap < 0.05 * first_gap)) | (gap < 1e-4 * (upper - lower))

    # A state may lie on its bound by nature, as rain does. It is a fault if members must be put back.
    near = (gap <= 1.5 * spread) & ~is_parameter
    clipped = 0.0
    if "clipped" in end:
        clipped = float(end.clipped.mean()) / run.attrs.get("members", np.inf)
    return np.asarray((is_parameter & (at_both | pressed)) | (near & (clipped > 0.25 * near.sum())))
