"""Faults of single components, which scores over the whole state hide."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from dafilter._support.arguments import Array, Mask
from dafilter._support.errors import listing
from dafilter.diagnostics._series import as_run, assimilated_cycles, blocks
from dafilter.diagnostics._verdict import Verdict

_FEWEST_CYCLES, _SAMPLED_ROWS = 10, 25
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
    result = as_run(result)
    run = result.isel(time=slice(assimilated_cycles(result)))
    for name, mark in (("is_output", 1), ("is_parameter", 2)):  # each forecast makes these afresh
        if name in run.coords and (is_lasting := run[name].values != mark).any():
            run = run.isel(state=is_lasting)
    first, last = run.forecast_spread[0].values, run.analysis_spread[-1].values
    is_parameter = run.is_parameter.values > 0 if "is_parameter" in run.coords else first < 0
    stuck = is_parameter & (last < 1e-6 * first)
    for k in np.flatnonzero(stuck):  # one that is pressed against a bound loses all its spread
        value = float(run.analysis_mean[-1, k])
        yield Verdict(
            "parameter-collapsed",
            f"The parameter {_name(run, k)} is stuck at {value:.4g} with no spread",
            "Check the order of the sensors, widen its prior, or give it drift.",
        )
    if (cycles := run.sizes["time"]) < _FEWEST_CYCLES:
        return
    rows = np.unique(np.linspace(0.9 * (cycles - 1), cycles - 1, _SAMPLED_ROWS).astype(int))
    end = run.isel(time=rows)
    piled = _on_a_bound(run, end, is_parameter) & ~stuck
    if piled.any():
        yield Verdict(
            "piled-on-bound",
            f"The members of {_names(run, piled)} are piled on a bound",
            "Widen the bound or the prior if the truth may lie beyond it. Otherwise lower the "
            "inflation, or use the default filter.",
        )
    whole, late = _change(run), _change(run.isel(time=slice(cycles // 2, None)))
    judged = (first > 0) & ~stuck & ~piled
    inflated = (whole.total > np.log(4)) & whole.is_the_filters & late.is_the_filters
    exploding = (late.total > np.log(1e3)) & (whole.total > np.log(1e4))
    if (away := judged & (inflated | exploding)).any():
        yield Verdict(
            "spread-ran-away",
            f"The spread of {_names(run, away)} has run away, to "
            f"{(last[away] / first[away]).max():.3g} times the prior's",
            "Nothing observed holds it back. Observe it, or use adaptive inflation or localisation.",
        )
    if (collapsed := judged & _has_collapsed(end, whole, late)).any():
        yield Verdict(
            "spread-collapsed",
            f"The spread of {_names(run, collapsed)} has collapsed more than the data warrant",
            "Give it model noise or drift, or use more members, localisation or the default filter.",
        )


def _change(run: xr.Dataset) -> _Change:
    def log(spread: xr.DataArray) -> Array:
        return np.log(np.maximum(spread.values, _TINY))

    spreads = blocks(run[["forecast_spread", "analysis_spread"]])
    steps = [
        (log(block.analysis_spread) - log(block.forecast_spread)).sum(axis=0) for block in spreads
    ]
    return _Change(
        log(run.analysis_spread[-1]) - log(run.forecast_spread[0]), np.sum(steps, axis=0)
    )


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


def _on_a_bound(run: xr.Dataset, end: xr.Dataset, is_parameter: Mask) -> Mask:
    """From the mean and the spread, since the members may not have been stored."""
    nowhere = np.full(run.sizes["state"], np.nan)
    lower, upper = (
        run[n].values if n in run.coords else nowhere for n in ("lower_bound", "upper_bound")
    )
    means, spreads = end.analysis_mean.values, end.analysis_spread.values
    gap, spread = (
        np.median(np.fmin(means - lower, upper - means), axis=0),
        np.median(spreads, axis=0),
    )
    # The variance reaches this product only if every member is on one bound or the other.
    at_both = np.median(spreads**2 - 0.75 * (means - lower) * (upper - means), axis=0) > 0
    start = run.forecast_mean[0].values
    first_gap = np.fmin(start - lower, upper - start)
    pressed = ((gap < spread) & (gap < 0.05 * first_gap)) | (gap < 1e-4 * (upper - lower))
    # A state may lie on its bound by nature, as rain does. It is a fault if members must be put back.
    near = (gap <= 1.5 * spread) & ~is_parameter
    clipped = (
        float(end.clipped.mean()) / run.attrs.get("members", np.inf) if "clipped" in end else 0.0
    )
    return np.asarray((is_parameter & (at_both | pressed)) | (near & (clipped > 0.25 * near.sum())))


def _name(run: xr.Dataset, component: int | np.integer) -> str:
    names = run.state_name.values if "state_name" in run.coords else np.array([])
    if not len(names):
        return f"component {component}"
    is_shared = np.count_nonzero(names == names[component]) > 1
    return f"{names[component]} (component {component})" if is_shared else str(names[component])


def _names(run: xr.Dataset, chosen: Mask) -> str:
    components = np.flatnonzero(chosen)
    more = f" and {len(components) - 3} more" if len(components) > 3 else ""
    return listing(_name(run, k) for k in components[:3]) + more
