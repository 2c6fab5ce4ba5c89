"""Axes, labels and time scales that all plots share."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import LogLocator
from numpy.typing import NDArray

from dafilter._support.errors import InputError, unknown
from dafilter.diagnostics._series import as_run

_MOST_TIMES = 3000


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only here, so that a report needs no display

    return pyplot.figure(figsize=(8, 3), layout="constrained").subplots()


def literal(text: object) -> str:
    """Text from a user's file, safe from being read as a formula."""
    return str(text).replace("$", r"\$")


def with_units(name: object, units: object) -> str:
    return literal(f"{name} [{units}]" if units else name)


def log_scale(ax: Axes) -> None:
    """Make the y axis logarithmic, with plain numbers on it."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high < 1e3 * low:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 8 * low else range(1, 10)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")


def thinned(result: xr.Dataset) -> xr.Dataset:
    """No more times than a picture can show."""
    return result.isel(time=slice(None, None, -(-result.sizes["time"] // _MOST_TIMES)))


def time_axis(result: xr.Dataset, ax: Axes) -> Any:
    """Label the x axis, and return the values to plot along it."""
    times = result.time.values
    ax.set_xlabel("time")
    if times.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif times.dtype.kind == "O":  # a calendar that Matplotlib does not know
        days = np.array([(time - times[0]).total_seconds() / 86400 for time in times])
        ticks = np.unique(np.linspace(0, len(times) - 1, 5).astype(int))
        ax.set_xticks(days[ticks], [times[k].strftime("%Y-%m-%d") for k in ticks])
        return days
    return times


def component_index(result: xr.Dataset, component: int | str) -> int:
    as_run(result)
    if isinstance(component, str):
        names = list(result.state_name.values) if "state_name" in result.coords else []
        if component not in names:
            raise unknown("component", component, set(names))
        return names.index(component)
    if not 0 <= component < result.sizes["state"]:
        raise InputError(
            f"There is no component {component}. Count from 0 to {result.sizes['state'] - 1}."
        )
    return component


def component_label(result: xr.Dataset, index: int) -> str:
    names = result.state_name.values if "state_name" in result.coords else np.array(["x"] * 2)
    name = names[min(index, len(names) - 1)]
    units = result.state_units.values[index] if "state_units" in result.coords else ""
    if (names == name).sum() == 1:
        return with_units(name, units)
    if "state_name" in result.coords and (axes := position_axes(result)):
        place = ", ".join(f"{axis.name} = {axis.values[index]:.4g}" for axis in axes)
        return f"{with_units(name, units)}\n{literal(place)}"
    return with_units(f"{name}[{index}]", units)


def position_axes(result: xr.Dataset) -> list[xr.DataArray]:
    numbers = (c for c in result.coords.values() if c.dims == ("state",) and c.dtype.kind == "f")
    return [c for c in numbers if c.name not in ("lower_bound", "upper_bound")]


def observed_times(result: xr.Dataset) -> NDArray[Any]:
    return result.time.values[result.log_evidence.values != 0]
