"""Estimates over time."""

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def trajectory(result: xr.Dataset, component: int = 0, *, ax: Axes) -> Axes:
    """One component's analysis mean, a band of two standard deviations, and the truth."""
    one = result.isel(state=component)
    time, mean, spread = result.time.values, one.analysis_mean, one.analysis_spread
    ax.fill_between(time, mean - 2 * spread, mean + 2 * spread, alpha=0.3, label="± 2 spreads")
    ax.plot(time, mean, label="analysis")
    if "truth" in one:
        ax.plot(time, one.truth, "k--", linewidth=0.8, label="truth")
    ax.set_ylabel(str(one.state_name.item()) if "state_name" in one.coords else f"x[{component}]")
    return ax


def overview(result: xr.Dataset) -> Figure:
    """The first three components."""
    count = min(3, result.sizes["state"])
    figure = Figure(figsize=(9, 1 + 2 * count), layout="constrained")
    axes = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for component, ax in enumerate(axes):
        trajectory(result, component, ax=ax)
    axes[-1].set_xlabel("time")
    axes[0].legend(ncols=3, loc="upper right")
    figure.suptitle(result.attrs["title"])
    return figure
