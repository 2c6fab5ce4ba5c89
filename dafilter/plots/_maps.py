"""Maps and sections of gridded fields."""

import itertools
import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dafilter._geometry.grid import Grid, from_dataset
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
    across = _dimensions_across(grid)
    if not at and grid.vertical and vertical in axes and len(axes) > 2:
        for dim in (d for d in dims if d not in across):
            levels = axes[vertical].mean([d for d in dims if d != dim]).values
            at[dim] = int(np.argmax(levels == grid.vertical.surface_in(levels)))
    values = fields[name].variable.isel(at).squeeze()
    axes = {k: axis.isel(at).squeeze() for k, axis in axes.items()}
    is_section = values.ndim == 2 and vertical in axes and not set(values.dims) <= set(across)
    order = grid.position_axes if grid.on_earth else list(axes)[::-1]
    shown = _shown_axes(axes, order, vertical if is_section else None)
    title = name.replace("_", " ") + _where(axes, shown, grid, is_cut=bool(at))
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
        x, y[0] = _without_gaps(x), _without_gaps(y[0])
        inner = _without_halo(x, y[0])
        x, y[0], values = x[inner], y[0][inner], values[inner]
        with warnings.catch_warnings():  # the rows of a curved grid need not rise steadily
            warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
            drawn = ax.pcolormesh(x, y[0], values, shading="nearest", rasterized=True, **style)
    ax.figure.colorbar(drawn, ax=ax, label=literal(field.units))
    ax.set(
        facecolor="0.8",
        xlim=ax.get_xlim(),
        ylim=ax.get_ylim(),
    )
    ax.set(
        xlabel=with_units(shown[0], grid.units[shown[0]]),
        ylabel=with_units(shown[1], grid.units[shown[1]]),
    )
    ax.set_title(literal(title), fontsize="medium")
    if shown[1] == vertical and grid.vertical and grid.vertical.points_down:
        ax.invert_yaxis()
    _observations(fields, name, shown, float(np.nanmin(x)), ax)
    return ax


def _dimensions_across(grid: Grid) -> list[str]:
    (field,) = grid.fields
    lengths = np.broadcast_shapes(*(x.shape for x in grid.horizontal_axes(field)), (1,))
    return [name for name, length in zip(field.sizes, lengths, strict=False) if length > 1]


def _shown_axes(axes: dict[str, Any], order: list[str], upright: str | None) -> list[str]:
    """Those that vary. A section has its levels `upright`, over the axis that varies most."""
    ranges = {k: np.nanmax(axes[k].values) - np.nanmin(axes[k].values) for k in order if k in axes}
    varying = [k for k in ranges if ranges[k] > 0]
    if not varying:
        raise InputError("The field has no axis left to draw along. Check `at`.")
    level = [k for k in varying if k != upright]
    if upright in varying and level:
        return [max(level, key=ranges.__getitem__), str(upright)]
    return varying[:2]


def _where(axes: dict[str, Any], shown: list[str], grid: Grid, is_cut: bool) -> str:
    """A line that gives the coordinates which are not shown, and so says where the field is cut."""
    parts = []
    for name in (name for name in axes if is_cut and name not in shown):
        low, high = (f"{x:.4g}" for x in (np.nanmin(axes[name]), np.nanmax(axes[name])))
        units = "" if name in (grid.on_earth or ()) else grid.units[name]
        parts.append(f"{name} {low}{'' if low == high else f' to {high}'} {units}".strip())
    return f"\nat {', '.join(parts)}" if parts else ""


def _without_gaps(coordinate: Any) -> Any:
    """A masked cell may have no place, but a mesh needs one for each. It gets a neighbour's."""
    from scipy.ndimage import distance_transform_edt  # slow to import

    is_gap = np.isnan(coordinate)
    if not is_gap.any():
        return coordinate
    return coordinate[*distance_transform_edt(is_gap, return_distances=False, return_indices=True)]


def _without_halo(x: Any, y: Any) -> tuple[slice, ...]:
    """A periodic model repeats its last lines before its first, and a mesh would join the two."""
    inner = []
    for axis in (0, 1):
        lines = np.hstack([np.moveaxis(x, axis, 0), np.moveaxis(y, axis, 0)])
        count = len(np.unique(lines, axis=0))
        jumps = abs(np.diff(lines, axis=0)).max(axis=1, initial=0)
        starts = range(len(lines) - count + 1)
        first = min(starts, key=lambda k: jumps[k : k + count - 1].max(initial=0))
        inner.append(slice(first, first + count))
    return tuple(inner)


def _unwrapped(longitudes: Any) -> Any:
    """With the seam in their widest gap, unless they have no seam."""
    distinct = np.unique(longitudes[~np.isnan(longitudes)] % 360)
    start = distinct[(np.diff(distinct, append=distinct[0] + 360).argmax() + 1) % len(distinct)]
    whole = start + (longitudes - start) % 360
    return (
        longitudes
        if np.nanmax(longitudes) - np.nanmin(longitudes) <= 1.1 * (np.nanmax(whole) - start) + 1e-3
        else whole
    )


def _observations(fields: xr.Dataset, name: str, shown: list[str], west: float, ax: Axes) -> None:
    """All that measure this field are projected onto the picture."""
    if not all(f"observation_{axis}" in fields for axis in shown):
        return
    # A field that is only derived, such as a temperature, is drawn on all that are analysed.
    measured = fields.observed_field.values.astype(str)
    others = [
        x for x in np.unique(measured) if f"{x}_mean" in fields and not name.startswith(f"{x}_")
    ]
    is_own = ~np.isin(measured, others)
    is_own &= ~np.isin(fields.observation_flag.values, (Flag.WITHHELD, Flag.UNMAPPED))
    x, y = (fields[f"observation_{axis}"].values for axis in shown)
    x = west + (x - west) % 360 if shown[0] == "lon" else x
    is_used = np.isin(fields.observation_flag.values, ASSIMILATED)
    size = float(np.clip(60 / np.sqrt(is_own.sum() + 1), 0.5, 4))
    ax.plot(x[is_own & is_used], y[is_own & is_used], ".", color="black", markersize=size)
    ax.plot(x[is_own & ~is_used], y[is_own & ~is_used], "x", color="magenta", markersize=size)


def maps_of(record: xr.Dataset, field: str) -> Figure:
    """The mean, spread, increment and error, as a map and a section through the largest increments."""
    grid, increment = from_dataset(record, [f"{field}_mean"]), record[f"{field}_increment"]
    cuts: list[Any] = [None]
    if grid.vertical and grid.vertical.name in grid.fields[0].axes:
        cuts = _cuts_through(increment, grid) or cuts
    quantities = [name for name in ("mean", "spread", *_SIGNED) if f"{field}_{name}" in record]
    is_strip = (
        increment.ndim > 1 and increment.shape[-1] > 4 * increment.shape[-2] and len(cuts) == 1
    )
    shape = (len(quantities), 1) if is_strip else (len(cuts), len(quantities))
    figure = Figure(figsize=(11, (1.7 if is_strip else 2.9) * shape[0]), layout="constrained")
    panels = itertools.product(cuts, quantities)
    for (at, quantity), ax in zip(panels, figure.subplots(*shape, squeeze=False).flat, strict=True):
        field_map(record, f"{field}_{quantity}", at=at, ax=ax)
    return figure


def _cuts_through(increment: xr.DataArray, grid: Grid) -> list[dict[str, Any] | None]:
    """The level and the row with the largest increments, if the field has levels over a surface."""
    across = _dimensions_across(grid)
    others = [d for d, size in increment.sizes.items() if size > 1 and d not in across]
    (field,) = grid.fields
    if len(others) != 1 or not across or len(field.axes) < 3:
        return []
    columns = grid.horizontal_axes(field)
    east, north = columns if grid.on_earth else columns[::-1][:2]
    # A section runs eastwards, so it is cut at one index of the dimension that runs northwards.
    axes = [increment.get_axis_num(d) for d in across]
    steps = [abs(np.nanmean(np.diff(north, axis=k))) if north.shape[k] > 1 else 0 for k in axes]
    row = across[int(np.argmax(np.array(steps)))]
    squares = increment**2
    level, largest = (
        int(squares.sum([d for d in squares.dims if d != kept]).values.argmax())
        for kept in (others[0], row)
    )
    at_level = {str(others[0]): level} if squares.any() else None
    if len(across) > 1:
        return [at_level, {row: largest}]
    # An unstructured mesh has no rows. A band of it has about as many cells as a row would.
    distances = abs(north.ravel() - north.ravel()[largest])
    band = np.argsort(distances)[: max(round(1.5 * len(distances) ** 0.5), 2)]
    return [at_level, {row: band[np.argsort(_unwrapped(east.ravel()[band]))]}]
