"""Forecasts as fans, and their skill against the lead."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dafilter._series.observations import UNPREDICTED
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError, unknown
from dafilter.diagnostics._leads import YARDSTICKS, pooled, scores_by_lead
from dafilter.diagnostics._series import (
    as_run,
    assimilated_cycles,
    model_times,
    sensor_labels,
    valid_times,
)
from dafilter.plots._axes import axes_or_new, component_index, component_label, with_units
from dafilter.plots._axes import time_axis as labelled_times

_MOST_FANS = 8


def fan(
    result: xr.Dataset,
    sensor: int | str = 0,
    *,
    component: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The quantiles of the last forecasts that do not overlap, beside what was then observed.

    Args:
        result: of a run with `leads` or a free forecast, as a Dataset.
        sensor: its name, or its index from 0.
        component: draw this part of the state instead, beside its analysis.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    result = as_run(result)
    if "quantile" not in result.dims or (component is not None and "lead" not in result.dims):
        raise InputError("This run holds no such forecast. Give it `leads`.")
    ax = axes_or_new(ax)
    counted = model_times(result)
    drawn = labelled_times(result, ax)
    if component is None and ("lead_quantile" in result or "predicted_quantile" in result):
        known, fans = _of_sensor(result, sensor, ax)
    else:
        known, fans = _of_component(result, component or 0, ax)

    def along(times: Array) -> Any:
        """Model time runs evenly between the rows, and on beyond them."""
        if len(counted) > 1:
            return drawn[0] + (times - counted[0]) / (counted[-1] - counted[0]) * (
                drawn[-1] - drawn[0]
            )
        return _beyond(result, drawn[0], times - counted[0])

    first = min((times[0] for times, _ in fans), default=counted[0])
    reach = max((times[-1] - times[0] for times, _ in fans), default=0.0)
    is_shown = known[0] >= first - max(reach, 3 * reach * (len(fans) == 1))
    style, label = ("k.", "observed") if component is None else ("k-", "analysis")
    if is_shown.any():
        ax.plot(
            along(known[0][is_shown]),
            known[1][is_shown],
            style,
            markersize=4,
            linewidth=1,
            label=label,
            zorder=3,
        )
    for number, (times, quantiles) in enumerate(fans):
        _draw(ax, along(times), quantiles, result["quantile"].values, is_labelled=not number)
    ax.legend(ncols=5, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return ax


Fans = list[tuple[Array, Array]]  # each one's model times, and its quantiles (time, level)


def _of_sensor(result: xr.Dataset, sensor: int | str, ax: Axes) -> tuple[Sequence[Array], Fans]:
    count, labels = sensor_labels(result)
    names = list(labels["sensor_name"][1]) if "sensor_name" in labels else []
    if sensor not in (names if isinstance(sensor, str) else range(count)):
        raise unknown("sensor", str(sensor), names or [f"0 to {count - 1}"])
    index = names.index(sensor) if isinstance(sensor, str) else sensor
    units = labels["sensor_units"][1][index] if "sensor_units" in labels else ""
    ax.set_ylabel(with_units(names[index] if names else f"sensor {index}", units))
    along = "sensor" if "sensor_index" in result else "obs"
    own = result.sensor_index.values if along == "sensor" else np.arange(count)
    rows, slots = np.nonzero((own == index) & ~np.isin(result.observation_flag.values, UNPREDICTED))
    times = model_times(result)[rows]
    if "observation_time" in result:
        times = result.observation_time.values[rows, slots]
    fans = _fans(result, result.lead_quantile.isel({along: index})) if "lead" in result.dims else []
    if "predicted_quantile" in result and result.sizes["time"] > assimilated_cycles(result):
        free = slice(assimilated_cycles(result), None)
        quantiles = result.predicted_quantile.isel({along: index, "time": free}).values
        fans = [*fans[:-1], (model_times(result)[free], quantiles)]
    return (times, result.observation.values[rows, slots]), fans


def _of_component(
    result: xr.Dataset, component: int | str, ax: Axes
) -> tuple[Sequence[Array], Fans]:
    index = component_index(result, component)
    ax.set_ylabel(component_label(result, index))
    past = result.isel(state=index, time=slice(assimilated_cycles(result)))
    return (model_times(past), past.analysis_mean.values), _fans(past, past.lead_state_quantile)


def _fans(result: xr.Dataset, quantiles: xr.DataArray) -> Fans:
    leads = result.lead.values
    times = model_times(result)
    fans: Fans = []
    latest = np.inf
    for row in np.flatnonzero(result.lead_failed.values[:, 0] == 0)[::-1]:
        if times[row] <= latest and len(fans) < _MOST_FANS:
            fans.insert(0, (times[row] + leads, quantiles[row].values))
            latest = times[row] - leads[-1] * (1 - 1e-9)
    return fans


def _beyond(result: xr.Dataset, start: Any, elapsed: Array) -> Any:
    """For a result of one row, which gives no scale to go by."""
    if result.time.dtype.kind != "M":
        return start + elapsed
    return valid_times(result, start, elapsed)


def _draw(ax: Axes, times: Any, quantiles: Array, levels: Array, is_labelled: bool) -> None:
    """The pairs of quantiles that come nearest to a 90% and a 50% interval."""
    half = len(levels) // 2
    lows = {int(abs(levels[:half] - level).argmin()) for level in (0.05, 0.25) if half}
    for number, low in enumerate(sorted(lows)):
        high = len(levels) - 1 - low
        label = f"{100 * levels[low]:g}–{100 * levels[high]:g}%" if is_labelled else None
        shade: dict[str, Any] = {"color": "C0", "alpha": 0.18 + 0.17 * number, "label": label}
        if len(times) == 1:
            ax.vlines(times, quantiles[:, low], quantiles[:, high], linewidth=7, **shade)
        else:
            ax.fill_between(times, quantiles[:, low], quantiles[:, high], linewidth=0, **shade)
    if len(levels) % 2:
        name = "median" if levels[half] == 0.5 else f"{100 * levels[half]:g}%"
        ax.plot(
            times,
            quantiles[:, half],
            "C0.-",
            markersize=3,
            linewidth=1,
            label=name if is_labelled else None,
        )


def skill_by_lead(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The forecasts' CRPS against the lead, beside the yardsticks'. Lower is better.

    Args:
        result: of a run with `leads`, or of many series. All its sensors are taken together.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    return _scores_on(pooled(scores_by_lead(result)), axes_or_new(ax))


def _scores_on(scores: xr.Dataset, ax: Axes) -> Axes:
    ax.plot(scores.lead, scores.crps, "o-", markersize=4, label="forecast")
    for number, name in enumerate(YARDSTICKS, 1):
        theirs = scores[f"{name}_crps"]
        if theirs.count():
            ax.plot(scores.lead, theirs, ".--", color=f"C{number}", label=name.replace("_", " "))
    ax.set(xlabel=scores.lead.attrs.get("long_name", "lead"), ylabel="CRPS", ylim=(0, None))
    ax.legend(fontsize="small")
    return ax


def skill_and_coverage(outer: xr.Dataset, inner: xr.Dataset) -> Figure:
    """From pooled scores with the levels 0.9 and 0.5."""
    figure = Figure(figsize=(9, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    _scores_on(outer, left)
    for colour, scores in (("C0", outer), ("C9", inner)):
        level = 100 * scores.attrs["level"]
        right.axhline(level, color=colour, linestyle=":", linewidth=1)
        label = f"{level:g}% interval"
        right.plot(
            scores.lead, 100 * scores.coverage, "o-", color=colour, markersize=4, label=label
        )
    right.set(xlabel=left.get_xlabel(), ylabel="observations inside [%]", ylim=(0, 102))
    right.legend(fontsize="small", ncols=2, loc="lower left")
    return figure
