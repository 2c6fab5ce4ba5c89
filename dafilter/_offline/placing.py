"""A member's fields with all their coordinates, in CF's terms."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dafilter._geometry.coordinates import Axes, axes_of
from dafilter._offline.member import Member
from dafilter._support.axes import role_of
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.units import factor_between

_MEANINGS = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"axis": "X", "units": "m"},
    "y": {"axis": "Y", "units": "m"},
    "depth": {"axis": "Z", "positive": "down", "units": "m"},
    "height": {"axis": "Z", "positive": "up", "units": "m"},
    "pressure": {"axis": "Z", "positive": "down", "units": "Pa"},
}

Listed = dict[str, list[str]]  # for each field, the labels of the coordinates that it is given


def placed(member: Member, names: Sequence[str], vertical: str | None = None) -> xr.Dataset:
    """`vertical` is "depth", "height" or "pressure"; or None for the levels that the file has."""
    derived = {name: member.variable(name) for name in names if name not in member.stored.variables}
    data = member.stored.assign(derived) if derived else member.stored
    offered = _fitting(member.grid, data, names)
    listed = _placed_by_the_grid(offered, data, names)
    for name in names:
        position = member.position(name)
        if position:
            listed[name] = []
        for key, (label, variable) in position.items():
            if key in ("x", "y"):  # so that the observations' columns are matched by these names
                label = f"cell_{key}" if key in data.dims else key
            listed[name].append(_added(offered, label or key, name, variable, _MEANINGS[key]))
    data = _with_coordinates(data, offered, listed)
    return data if vertical is None else _with_levels(member, data, names, vertical)


def require_named_axes(member: Member, name: str, columns: Sequence[str]) -> None:
    """A position that is named after a variable of the files must not meet the cells' numbers."""
    dimensions = set(member.variable(name).dims)
    variables = {**member.grid.variables, **member.stored.variables}
    named = [
        column
        for column in columns
        if column in variables
        and not role_of(column, variables[column].attrs)
        and column not in dimensions
        and set() < set(variables[column].dims) <= dimensions
    ]
    if not named:
        return
    data = placed(member, [name])
    axes = axes_of(data, [name])[name]
    counted = [x for role, (x, _) in axes.items() if role != "vertical" and x not in data.variables]
    if counted:
        raise InputError(
            f"The observations have {listing(named)}, as the members do. But {name} lies along "
            f"{listing(counted)}, which only count its cells. Say where the cells lie, as in "
            f'coordinates = {{ x = "{named[0]}", y = "{named[-1]}" }} in [prior].'
        )


def level_of(member: Member, name: str, axes: Axes, vertical: str) -> xr.Variable | None:
    """A field's depth, height or pressure, if the keys or the format give it. `axes` are its own."""
    roles = axes.keys() & {"longitude", "latitude", "x", "y"}
    across = {x for role in roles for x in axes[role][1].dims}
    level = member.level(name, "pressure" if vertical == "pressure" else "height", across)
    if level is None:
        return None
    attributes = dict(_MEANINGS[vertical])
    values = level.values.astype(float) * (-1 if vertical == "depth" else 1)
    # Levels without units, and half-widths, mean what they would on the file's own levels.
    units = str(axes["vertical"][1].attrs.get("units", "")) if "vertical" in axes else ""
    factor = factor_between(attributes["units"], units)
    if factor not in (None, 1.0):
        values *= factor
        attributes["units"] = units
    return xr.Variable(level.dims, values, attributes)


def _with_levels(
    member: Member, data: xr.Dataset, names: Sequence[str], vertical: str
) -> xr.Dataset:
    offered: dict[Any, xr.Variable] = {}
    listed: Listed = {}
    label = f"cell_{vertical}" if vertical in (*data.dims, *names) else vertical
    others = {}
    for name, axes in axes_of(data, names).items():
        level = level_of(member, name, axes, vertical)
        if level is not None:
            listed[name] = [_added(offered, label, name, level, level.attrs)]
        elif "vertical" in axes:
            others[name] = axes["vertical"][1]
    first = next(iter(offered.values()), None)
    for name, own in others.items():
        # Layers of ice, say, that are only counted must not pass for metres. They lie at the surface.
        if first is not None and not factor_between(
            str(own.attrs.get("units", "")), first.attrs["units"]
        ):
            if "formula_terms" in own.attrs:
                warnings.warn(
                    f"The formula of its levels does not fit {name}, so a vertical taper takes it "
                    f"all to lie at the surface. Name its {vertical} in `coordinates`.",
                    DafilterWarning,
                    stacklevel=2,
                )
            surface = np.nanmax(first.values) if vertical == "pressure" else 0.0
            level = xr.Variable(own.dims, np.full(own.shape, surface))
            listed[name] = [_added(offered, label, name, level, first.attrs)]
    return _with_coordinates(data, offered, listed)


def _added(
    offered: dict[Any, xr.Variable],
    label: str,
    field: str,
    variable: xr.Variable,
    meaning: Mapping[Any, Any],
) -> str:
    """Offer a field's coordinate, unless an equal one is there. Returns the label that it has."""
    values = np.asarray(variable.values, float)
    for known, other in offered.items():
        is_alike = other.dims == variable.dims and other.attrs == meaning
        if is_alike and np.array_equal(other.values, values, equal_nan=True):
            return str(known)
    if label in offered and offered[label].attrs == meaning:
        label = f"{label}_{field}"
    offered[label] = xr.Variable(variable.dims, values, meaning)
    return label


def _with_coordinates(
    data: xr.Dataset, offered: Mapping[Any, xr.Variable], listed: Listed
) -> xr.Dataset:
    if not offered:
        return data
    data = data.assign(offered)
    return data.assign(
        {name: _listing_first(labels, name, data) for name, labels in listed.items()}
    )


def _fitting(grid: xr.Dataset, member: xr.Dataset, names: Sequence[str]) -> dict[Any, xr.Variable]:
    """The grid file's variables that could place these fields. No other is ever read."""
    sizes = {key: size for name in names for key, size in member.variables[name].sizes.items()}
    fitting = {}
    for name, variable in grid.variables.items():
        if name in member.variables or not sizes.keys() >= set(variable.dims):
            continue
        for dimension, size in variable.sizes.items():
            if size != sizes[dimension]:
                file = os.path.basename(grid.encoding.get("source", "file"))
                raise InputError(
                    f"In the `grid` {file}, {dimension} has {size:,} points, and that of the members "
                    f"has {sizes[dimension]:,}. Give one grid."
                )
        fitting[name] = variable
    return fitting


def _placed_by_the_grid(
    offered: Mapping[Any, xr.Variable], member: xr.Dataset, names: Sequence[str]
) -> dict[str, list[str]]:
    """A grid file's longitude and latitude of each cell, for the fields that list none themselves.

    They come before the members' own axes, which on a tripolar grid are only nominal.
    """
    roles = {str(label): role_of(label, variable.attrs) for label, variable in offered.items()}
    by_cell = [
        x for x, role in roles.items() if role in ("longitude", "latitude") and offered[x].ndim > 1
    ]
    placed = {}
    for name in names:
        field = member.variables[name]
        fitting = [x for x in by_cell if set(offered[x].dims) <= set(field.dims)]
        is_one_pair = sorted(str(roles[x]) for x in fitting) == ["latitude", "longitude"]
        if is_one_pair and "coordinates" not in field.attrs:
            placed[name] = fitting
    return placed


def _listing_first(labels: list[str], name: str, data: xr.Dataset) -> xr.Variable:
    """The field, with these coordinates in place of any that it listed for the same roles."""
    roles = {role_of(label, data.variables[label].attrs) for label in labels}
    field = data.variables[name].copy(deep=False)
    kept = [
        label
        for label in str(field.attrs.get("coordinates", "")).split()
        if label in data.variables and role_of(label, data.variables[label].attrs) not in roles
    ]
    field.attrs = field.attrs | {"coordinates": " ".join([*labels, *kept])}
    return field
