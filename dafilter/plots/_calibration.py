"""Pictures of a calibration."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dafilter.diagnostics._calibrated import as_calibration, most_informed, names_of
from dafilter.plots._axes import axes_or_new, literal, log_scale

_MOST_PARAMETERS, _MOST_SENSORS = 6, 4


def pairs(result: xr.Dataset) -> Figure:
    """A calibration's marginals, with the prior in grey, and each pair of parameters below them.

    Of more than six parameters, it shows those that the data narrow most.

    Args:
        result: of `calibrate`.

    Returns:
        The Matplotlib figure.
    """
    shown, names = most_informed(as_calibration(result), _MOST_PARAMETERS), names_of(result)
    members, prior, count = result.posterior.values, result.prior.values, len(shown)
    figure = Figure(figsize=(2 + 1.2 * count, 1.6 + 1.1 * count), layout="constrained")
    grid = figure.subplots(count, count, squeeze=False, sharex="col")
    for (row, column), ax in np.ndenumerate(grid):
        x, y = shown[column], shown[row]
        if column > row:
            ax.set_visible(False)
        elif column < row:
            ax.plot(members[:, x], members[:, y], ".", markersize=3, alpha=0.6)
        else:
            edges = np.histogram_bin_edges(members[:, x], 15)
            edges = np.linspace(edges[0] - np.ptp(edges) / 5, edges[-1] + np.ptp(edges) / 5, 22)
            for values, style in ((prior, {"color": "0.8"}), (members, {"alpha": 0.7})):
                ax.stairs(np.histogram(values[:, x], edges)[0], edges, fill=True, **style)
            ax.set_yticks([])
            if "truth" in result:
                ax.axvline(result.truth.values[x], color="black", linewidth=1)
        ax.tick_params(labelsize="x-small", labelleft=column == 0 < row)
        ax.locator_params(nbins=3)
        ax.set_xlabel(literal(names[x]) if row == count - 1 else "", fontsize="small")
        ax.set_ylabel(literal(names[y]) if column == 0 < row else "", fontsize="small")
    return figure


def fit(result: xr.Dataset, sensor: str | None = None, ax: Axes | None = None) -> Axes:
    """A calibration's data with their errors, and the 90% band of the posterior's predictions.

    Args:
        result: of `calibrate`.
        sensor: show only this one's, against time.
        ax: to draw on.

    Returns:
        The axes.
    """
    ax, result = axes_or_new(ax), as_calibration(result)
    x, label = np.arange(result.sizes["obs"]), "observation"
    if sensor is not None:
        result = result.isel(obs=result.sensor_name.values == sensor)
        x, label = result.observation_time.values, "model time"
        if "observation_date" in result.coords and len(x):
            label += f", which is {x[0]:g} at {result.observation_date.values[0]}"
    low, middle, high = result.posterior_predictions.quantile([0.05, 0.5, 0.95], "member").values
    if len(x) > 3 and (sensor is not None or "sensor_name" not in result.coords):
        # A line across a long gap would look like a path that has been predicted.
        gaps = np.diff(x)
        ends = np.flatnonzero(gaps > 10 * np.median(gaps)) + 1
        at, below, centre, above = (
            np.insert(1.0 * z, ends, np.nan) for z in (x, low, middle, high)
        )
        ax.fill_between(at, below, above, alpha=0.3, linewidth=0, label="90% of predictions")
        ax.plot(at, centre, linewidth=1)
        ax.vlines(x[ends], low[ends], high[ends], linewidth=6, alpha=0.4)
    else:
        ax.vlines(x, low, high, linewidth=6, alpha=0.4, label="90% of predictions")
    is_held = result.withheld.values > 0 if "withheld" in result.coords else np.zeros(len(x), bool)
    y, errors = result.observation.values, result.observation_error.values * (len(x) <= 100)
    ax.errorbar(
        x[~is_held],
        y[~is_held],
        errors[~is_held],
        fmt=".",
        color="C1",
        lw=0.7,
        ms=4,
        label="observed",
    )
    if is_held.any():
        ax.plot(x[is_held], y[is_held], "x", color="C3", markersize=4, label="withheld")
    ax.set(xlabel=label, ylabel=literal(sensor or ""))
    ax.locator_params("x", integer=True, nbins=6)
    return ax


def overview_of_calibration(result: xr.Dataset) -> Figure:
    sensors: list[str | None] = [None]
    if "observation_time" in result.coords and np.ptp(result.observation_time.values):
        sensors = list(dict.fromkeys(result.sensor_name.values))[:_MOST_SENSORS]
    figure = Figure(figsize=(9, 2.1 * (len(sensors) + 1)), layout="constrained")
    *axes, last = figure.subplots(len(sensors) + 1)
    for sensor, ax in zip(sensors, axes, strict=True):
        fit(result, sensor, ax)
    axes[0].legend(
        fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False
    )
    last.plot(np.bincount(result.run_round.values).cumsum(), result.misfit.values, "o-")
    last.axhline(1, color="0.6", linewidth=1)
    log_scale(last)
    last.set(xlabel="runs", ylabel="misfit of each round")
    return figure
