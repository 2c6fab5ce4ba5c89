"""Histograms."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dafilter._support.errors import InputError
from dafilter.diagnostics import rank_histogram
from dafilter.diagnostics._series import as_run, show
from dafilter.plots._axes import axes_or_new, component_index, component_label, observed_times

_MOST_BARS = 25


def ranks(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The rank histogram, as a multiple of what a calibrated filter would give.

    Args:
        result: of a run, as a Dataset.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax, frequencies = axes_or_new(ax), rank_histogram(result).values
    groups = np.array_split(frequencies, min(len(frequencies), _MOST_BARS))
    edges = np.cumsum([0, *map(len, groups)]) / len(frequencies)
    ax.stairs([len(frequencies) * group.mean() for group in groups], edges, fill=True, alpha=0.7)
    ax.axhline(1, color="k", linewidth=0.8)
    judged = "the truth in the analysis" if "truth" in result else "the observation in its forecast"
    ax.set(xlabel=f"rank of {judged}", ylabel="relative frequency", xlim=(0, 1))
    return ax


def prior_and_posterior(
    result: xr.Dataset,
    component: int | str = 0,
    cycle: int | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """One component's members before and after an update.

    Args:
        result: of a run that stored its members.
        component: its name, or its index from 0.
        cycle: which of the stored updates, counted from 0. By default the last that had an observation.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    if "analysis_ensemble" not in as_run(result):
        raise InputError("This result holds no members. Run it with ensembles = 1 or more.")
    ax, index, along = (
        axes_or_new(ax),
        component_index(result, component),
        result.analysis_ensemble.dims[0],
    )
    if cycle is None:
        updates = np.flatnonzero(np.isin(result[along].values, observed_times(result)))
        cycle = int(updates[-1]) if len(updates) else -1
    one = result.isel({along: cycle, "state": index})
    if one.get("is_masked", 0):
        raise InputError(f"The component {index} is masked, and has no members. Choose another.")
    both = np.concatenate([one.forecast_ensemble.values, one.analysis_ensemble.values])
    edges = np.histogram_bin_edges(both, int(np.clip(len(both) ** 0.5, 8, 40))).tolist()
    for stage, colour in (("forecast", "0.6"), ("analysis", "C0")):
        members, weights = one[f"{stage}_ensemble"].values, one.get(f"{stage}_weight")
        ax.hist(members, edges, weights=weights, density=True, color=colour, alpha=0.6, label=stage)
    if "truth" in one and np.isfinite(
        truth := float(result.truth[:, index].sel(time=one[along].values))
    ):
        ax.axvline(truth, color="k", linestyle="--", label="truth")
    ax.set(xlabel=f"{component_label(result, index)} at time {show(one[along])}", ylabel="density")
    ax.legend(fontsize="small")
    return ax
