"""Maps and sections of gridded fields."""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dafilter._geometry.grid import from_dataset
from dafilter._series.observations import ASSIMILATED, Flag
from dafilter._support.errors import InputError, require_known
from dafilter.plots._axes import axes_or_new, literal, with_units

_SIGNED = ("increment", "error")


def field_map(
    fields: xr.Dataset, name: str, *, at: dict[str, int] | None = None, ax: Axes | None = None
) -> Axes:
    """A map or a section of a variable, with the observations of its field.

    Args:
        fields: an `analysis.nc`, or what `diagnostics.on_grid` makes of one time of a result.
        name: of the variable, such as "temp_increment".
        at: dimension → index. It must leave two dimensions, or the nodes of an unstructured grid. By
            default the top level, which gives a map; fix a latitude instead for a section.
        ax: to draw on.

    Returns:
        The axes.
    """
    require_known(
        "variable",
        [name],
        [str(k) for k, v in fields.data_vars.items() if v.ndim and "obs" not in v.dims],
    )
    grid, ax = from_dataset(fields, [name]), axes_or_new(ax)
    (field,), vertical = grid.fields, grid.vertical and grid.vertical.name
    dims, at = tuple(field.sizes), dict(at or {})
    require_known("dimension", at, dims)
    axes = {k: xr.Variable(dims, np.broadcast_to(x, field.shape)) for k, x in field.axes.items()}
    if not at and vertical in axes and len(axes) > 2:
        others = np.broadcast_shapes(*(x.shape for k, x in field.axes.items() if k != vertical))
        for dim in (d for d, size in zip(dims, others, strict=True) if size == 1):
            at[dim] = int(abs(axes[vertical]).mean([d for d in dims if d != dim]).values.argmin())
    values = fields[name].variable.isel(at).squeeze()
    axes = {k: axis.isel(at).squeeze() for k, axis in axes.items()}
    shown = _shown_axes(
        axes, grid.position_axes if grid.on_earth else list(axes)[::-1], vertical, values.ndim
    )
    x, *y = (axes[k].values for k in shown)
    x = _unwrapped(x) if shown[0] == "lon" else x
    if not y:
        ax.plot(x, values.values)
        ax.set(xlabel=literal(shown[0]), ylabel=with_units(name, field.units))
        return ax
    if values.ndim > 2:
        raise InputError(f"{name} still has the dimensions {values.dims}. Fix some with `at`.")
    limit = float(np.nanmax(abs(values.values), initial=0)) or 1.0
    style: Any = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if name.endswith(_SIGNED) else {}
    if values.ndim == 1:
        drawn: Any = ax.scatter(
            x, y[0], c=values.values, s=np.clip(4e4 / len(x), 1, 60), linewidths=0, **style
        )
    else:
        drawn = ax.pcolormesh(x, y[0], values.values, shading="nearest", rasterized=True, **style)
    ax.figure.colorbar(drawn, ax=ax, label=literal(field.units))
    ax.set(
        facecolor="0.8",
        title=literal(name.replace("_", " ")),
        xlim=ax.get_xlim(),
        ylim=ax.get_ylim(),
    )
    ax.set(
        xlabel=with_units(shown[0], grid.units[shown[0]]),
        ylabel=with_units(shown[1], grid.units[shown[1]]),
    )
    if shown[1] == vertical and grid.vertical and grid.vertical.points_down:
        ax.invert_yaxis()
    _observations(fields, name, shown, float(np.nanmin(x)), ax)
    return ax


def _shown_axes(
    axes: dict[str, Any], order: list[str], vertical: str | None, count: int
) -> list[str]:
    """Those that vary, with a vertical one upright."""
    varying = [
        k for k in order if k in axes and np.nanmax(axes[k].values) > np.nanmin(axes[k].values)
    ]
    level = [k for k in varying if k != vertical]
    if not varying:
        raise InputError("The field has no axis left to draw along. Check `at`.")
    is_section = vertical is not None and vertical in varying and len(level) == 1 and count == 2
    return [level[0], str(vertical)] if is_section else varying[:2]


def _unwrapped(longitudes: Any) -> Any:
    """With the seam in their widest gap, unless they have no seam."""
    distinct = np.unique(longitudes[~np.isnan(longitudes)] % 360)
    start = distinct[(np.diff(distinct, append=distinct[0] + 360).argmax() + 1) % len(distinct)]
    whole = start + (longitudes - start) % 360
    return (
        longitudes
        if np.nanmax(longitudes) - np.nanmin(longitudes) <= np.nanmax(whole) - start + 1e-3
        else whole
    )


def _observations(fields: xr.Dataset, name: str, shown: list[str], west: float, ax: Axes) -> None:
    """All that measure this field are projected onto the picture."""
    if not all(f"observation_{axis}" in fields for axis in shown):
        return
    is_own = np.array(
        [not own or name.startswith(f"{own}_") for own in fields.observed_field.values]
    )
    is_own = is_own.astype(bool) & (fields.observation_flag.values != Flag.WITHHELD)
    x, y = (fields[f"observation_{axis}"].values for axis in shown)
    x = west + (x - west) % 360 if shown[0] == "lon" else x
    is_used = np.isin(fields.observation_flag.values, ASSIMILATED)
    size = float(np.clip(60 / np.sqrt(is_own.sum() + 1), 0.5, 4))
    ax.plot(x[is_own & is_used], y[is_own & is_used], ".", color="black", markersize=size)
    ax.plot(x[is_own & ~is_used], y[is_own & ~is_used], "x", color="magenta", markersize=size)


def maps_of(record: xr.Dataset, field: str) -> Figure:
    """The mean, spread, increment and error; and a section through the largest increment."""
    grid, increment = from_dataset(record, [f"{field}_mean"]), record[f"{field}_increment"]
    cuts: list[dict[str, int] | None] = [None]
    (own,) = grid.fields
    if grid.vertical and grid.vertical.name in own.axes and increment.squeeze().ndim == 3:
        row = increment.squeeze().dims[1]
        cuts.append(
            {
                str(row): int(
                    (increment**2).sum([d for d in increment.dims if d != row]).values.argmax()
                )
            }
        )  # type: ignore[arg-type]
    quantities = [name for name in ("mean", "spread", *_SIGNED) if f"{field}_{name}" in record]
    is_strip = (
        increment.ndim > 1 and increment.shape[-1] > 4 * increment.shape[-2] and len(cuts) == 1
    )
    shape = (len(quantities), 1) if is_strip else (len(cuts), len(quantities))
    figure = Figure(figsize=(11, (1.7 if is_strip else 2.7) * shape[0]), layout="constrained")
    panels = itertools.product(cuts, quantities)
    for (at, quantity), ax in zip(panels, figure.subplots(*shape, squeeze=False).flat, strict=True):
        field_map(record, f"{field}_{quantity}", at=at, ax=ax)
    return figure
