"""Estimates and errors over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dafilter._series.observations import Flag
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError
from dafilter._support.units import units_in
from dafilter.diagnostics._series import as_run, row_rms, scored
from dafilter.plots._axes import (
    axes_or_new,
    component_index,
    component_label,
    literal,
    log_scale,
    observed_times,
    position_axes,
    thinned,
    time_axis,
    with_units,
)

_MOST_NAMES = 15


def trajectory(result: xr.Dataset, component: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """One component's analysis, with a band of two spreads, its observations and the truth.

    Args:
        result: of a run, as a Dataset.
        component: its name, or its index from 0.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    result = as_run(result)
    index, observed = component_index(result, component), observed_times(result)
    ax, result = axes_or_new(ax), thinned(result)
    one, time = result.isel(state=index), time_axis(result, ax)
    mean, spread = one.analysis_mean.values, one.analysis_spread.values
    lowest, highest = (float(one.coords.get(k, np.nan)) for k in ("lower_bound", "upper_bound"))
    band = np.fmax(mean - 2 * spread, lowest), np.fmin(mean + 2 * spread, highest)
    ax.fill_between(time, *band, alpha=0.3, linewidth=0, label="± 2 spreads")
    end = max(1, (result.time.values <= observed[-1]).sum()) if len(observed) else 1
    (line,) = ax.plot(time[:end], mean[:end], linewidth=1.2, label="analysis")
    if end < len(time):
        ax.plot(time[end - 1 :], mean[end - 1 :], ":", color=line.get_color(), label="forecast")
    if "smoothed_mean" in one:
        ax.plot(time, one.smoothed_mean, "C2", linewidth=1.2, label="smoothed")
    if "truth" in one and one.truth.count():
        ax.plot(time, one.truth, "k--", linewidth=0.8, label="truth")
    if "sensor_component" in result.coords and len(
        own := np.flatnonzero(result.sensor_component == index)
    ):
        slots = result if "sensor_index" in result else result.isel(obs=own)
        is_own = np.isin(slots.sensor_index, own) if "sensor_index" in result else True
        for flag, style, label in (
            (Flag.USED, "C1.", "observed"),
            (Flag.LATE, "C1+", "late"),
            (Flag.REVISED, "C1*", "revised"),
            (Flag.WITHHELD, "C4.", "withheld"),
            (Flag.OUTLIER, "C3x", "outlier"),
        ):
            rows, columns = np.nonzero(is_own & (slots.observation_flag.values == flag))
            if len(rows):
                values = slots.observation.values[rows, columns]
                when, values = _as_instants(slots, time, rows, columns, values)
                is_limit = (
                    slots.censored.notnull().values[rows, columns]
                    if "censored" in slots
                    else rows < 0
                )
                for chosen, marks, name in (
                    (~is_limit, style, label),
                    (is_limit, f"{style[:2]}_", "limit"),
                ):
                    if chosen.any():
                        ax.plot(
                            when[chosen],
                            values[chosen],
                            marks,
                            markersize=4,
                            zorder=1.5,
                            label=name,
                        )
    ax.set_ylabel(component_label(result, index))
    return ax


def _as_instants(
    slots: xr.Dataset, time: Any, rows: Indices, columns: Indices, values: Array
) -> tuple[Any, Array]:
    """Each value at its own time; one over a span as its mean, in the middle."""
    counted = slots["model_time" if "model_time" in slots.coords else "time"].values
    own = (
        slots.observation_time.values[rows, columns]
        if "observation_time" in slots
        else counted[rows]
    )
    if "observation_span" in slots:
        spans = np.nan_to_num(slots.observation_span.values[rows, columns])
        sensors = slots.sensor_index.values[rows, columns] if "sensor_index" in slots else columns
        is_sum = (slots.sensor_statistic.values[sensors] == "sum") & (spans > 0)
        own, values = own - spans / 2, values / np.where(is_sum, spans, 1.0)
    if len(time) < 2 or (own == counted[rows]).all():
        return time[rows], values
    return time[rows] + (own - counted[rows]) / (counted[-1] - counted[0]) * (
        time[-1] - time[0]
    ), values


def parameters(result: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Each estimated parameter over time, on axes of its own.

    Args:
        result: of a run, as a Dataset.
        axes: a list with one for each parameter. By default those of a new figure.

    Returns:
        The list of axes.
    """
    if "is_parameter" not in as_run(result).coords:
        raise InputError("This run estimated no parameter. Declare one under [parameters].")
    indices = np.flatnonzero(result.is_parameter.values).tolist()
    targets = [None] * len(indices) if axes is None else axes
    return [trajectory(result, index, ax=ax) for index, ax in zip(indices, targets, strict=True)]


def error_and_spread(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The analysis error beside the spread; without a truth, innovations beside their expected size.

    Args:
        result: of a run, as a Dataset.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax, kept = axes_or_new(ax), thinned(scored(result, burn_in=0))
    if "truth" in kept:
        curves = {"analysis error": kept.rmse_analysis, "spread": row_rms(kept.analysis_spread)}
    else:
        forecast = row_rms(kept.predicted_spread.where(kept.innovation.notnull()))
        expected = (forecast**2 + row_rms(kept.observation_error) ** 2) ** 0.5
        curves = {"innovation": row_rms(kept.innovation), "expected": expected}
    time = time_axis(kept, ax)
    for label, values in curves.items():
        ax.plot(time, values, linewidth=0.9, label=label)
    if any((values > 0).any() for values in curves.values()):
        log_scale(ax)
    ax.set_ylabel(with_units("root mean square", units_in(next(iter(curves.values())).attrs)))
    ax.legend(ncols=2, fontsize="small")
    return ax


def space_time(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The analysis error of every component over time; without a truth, the analysis increment.

    Args:
        result: of a run, as a Dataset.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax, kept = axes_or_new(ax), thinned(scored(result, burn_in=0))
    stride = -(-kept.sizes["state"] // 300)
    kept = kept.isel(state=slice(None, None, stride))
    other, name = (
        ("truth", "analysis − truth") if "truth" in kept else ("forecast_mean", "increment")
    )
    values = kept.analysis_mean.values - kept[other].values
    limit, rows = np.quantile(abs(values), 0.99) or 1.0, _state_axis(kept, stride, ax)
    mesh = ax.pcolormesh(
        time_axis(kept, ax), rows, values.T, cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    ax.figure.colorbar(mesh, ax=ax, label=with_units(name, units_in(kept.analysis_mean.attrs)))
    return ax


def _state_axis(result: xr.Dataset, stride: int, ax: Axes) -> Array:
    """Label the y axis by position or by name, and return the values to plot along it."""
    axes, rows = position_axes(result), stride * np.arange(float(result.sizes["state"]))
    if len(axes) == 1 and (np.diff(axes[0].values) > 0).all():
        ax.set_ylabel(with_units(axes[0].name, units_in(axes[0].attrs)))
        return axes[0].values
    ax.set_ylabel("component")
    names = result.state_name.values if "state_name" in result.coords else ()
    if len(set(names)) == len(rows) <= _MOST_NAMES:
        ax.set_yticks(rows, [literal(name) for name in names])
    else:
        ax.locator_params("y", integer=True)
    return rows


def overview(result: xr.Dataset) -> Figure:
    """A figure of up to three components, and four outputs or estimated parameters.

    Args:
        result: of a run, as a Dataset.

    Returns:
        The Matplotlib figure.
    """
    marks = [result[name].values for name in ("is_output", "is_parameter") if name in result.coords]
    is_extra = np.any([np.zeros(result.sizes["state"]), *marks], axis=0)
    own, shares = np.flatnonzero(~is_extra), [0, 0.5, 1]
    if "grid" in as_run(result).attrs:  # land and coasts never move, and even shares meet the edges
        moving = own[result.analysis_spread[-1].values[own] > 0]
        own, shares = moving if len(moving) else own, [0.27, 0.52, 0.77]
    shown = np.unique(np.quantile(own, shares, method="lower")) if len(own) > 3 else own
    indices = [*shown, *np.flatnonzero(is_extra)[:4]]
    figure = Figure(figsize=(9, 1 + 1.7 * len(indices)), layout="constrained")
    axes = figure.subplots(len(indices), sharex=True, squeeze=False)[:, 0]
    for index, ax in zip(indices, axes, strict=True):
        trajectory(result, int(index), ax=ax).label_outer()
    drawn = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    axes[0].legend(
        drawn.values(),
        drawn.keys(),
        ncols=7,
        fontsize="small",
        loc="lower right",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )
    figure.suptitle(literal(result.attrs["title"]), x=0.07, horizontalalignment="left")
    return figure
