"""The scores of a sweep."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dafilter._storage.sweep_output import CRITERIA, criterion_of
from dafilter._support.arguments import as_choice
from dafilter._support.errors import InputError
from dafilter.plots._axes import axes_or_new, literal, log_scale


def sweep_curves(sweep: xr.Dataset, along: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The mean score ± its standard error `along` one dimension, with a curve for each of the rest.

    A cross marks a setting at which some run diverged.

    Args:
        sweep: the result of a sweep.
        along: the name of the dimension for the horizontal axis. By default one is chosen.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    if not (isinstance(sweep, xr.Dataset) and "diverged" in sweep):
        raise InputError("This is not the result of a sweep. Pass what `sweep` returned or wrote.")
    score, dimensions = (
        criterion_of(sweep),
        list(map(str, sweep.diverged.dims)),
    )
    along = as_choice(
        along or max(dimensions[::-1], key=sweep.sizes.__getitem__), "dimension", dimensions
    )
    ax, x, others = (
        axes_or_new(ax),
        sweep[along].values,
        [name for name in dimensions if name != along],
    )
    if x.dtype.kind not in "if":
        ax.set_xticks(range(len(x)), [literal(label) for label in x])
        x = np.arange(len(x))
    for index in np.ndindex(*(sweep.sizes[name] for name in others)):
        one = sweep.isel(dict(zip(others, index, strict=True)))
        label = ", ".join(
            str(one[name].item())
            if name == "filter"
            else f"{one[name].long_name} = {one[name].item()}"
            for name in others
            if sweep.sizes[name] > 1 or name == "filter"
        )
        mean = one[f"mean_{score}"].values
        mean, lost = np.where(np.isfinite(mean), mean, np.nan), one.diverged.values > 0
        label += f" ({np.isnan(mean).sum()} without a mean)" if np.isnan(mean).any() else ""
        bars = ax.errorbar(
            x, mean, one[f"{score}_standard_error"].values, marker=".", label=literal(label)
        )
        ax.plot(x[lost], mean[lost], "x", color=bars.lines[0].get_color(), markersize=9)
    ax.set(
        xlabel=literal(sweep[along].long_name),
        ylabel="log evidence" if score == "log_evidence" else CRITERIA[score],
    )
    if score == "rmse" and sweep.mean_rmse.where(np.isfinite).max() > 5 * sweep.mean_rmse.min():
        log_scale(ax)
    if others:
        ax.legend(fontsize="small", title="× some runs diverged" if sweep.diverged.any() else None)
    return ax
