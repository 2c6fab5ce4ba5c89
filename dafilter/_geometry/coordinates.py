"""Which variables of a Dataset are its fields, and which place them, by CF's attributes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._support.axes import is_pressure, role_of, sounds_vertical
from dafilter._support.errors import InputError, listing

if TYPE_CHECKING:
    import xarray as xr

MEMBER_DIMENSIONS = ("member", "members", "realization", "ensemble", "ens", "number")
_ROLES = ("longitude", "latitude", "vertical")

# A variable's coordinates: role → (name, values). On a plane, the role of a horizontal axis is its
# place counted from the last, such as "-1"; or "x" and "y", if each cell has its own.
Axes = dict[str, tuple[str, "xr.Variable"]]


def axes_of(data: xr.Dataset, names: Iterable[str]) -> dict[str, Axes]:
    """Each field's coordinates: those that CF's attributes mark, and then its dimensions."""
    # These are sought once, since a file may have hundreds of fields.
    marked = [
        str(name)
        for name, variable in data.variables.items()
        if name in data.coords or name in data.dims or role_of(name, variable.attrs)
    ]
    return {name: _axes_of_one(data, name, marked) for name in names}


def coordinates_of(data: xr.Dataset, names: Iterable[str]) -> dict[str, dict[str, xr.Variable]]:
    """For each field, the variables that place it."""
    return {
        name: {label: axis for label, axis in axes.values() if label in data.variables}
        for name, axes in axes_of(data, names).items()
    }


def all_coordinates_of(data: xr.Dataset, names: Iterable[str]) -> dict[str, xr.Variable]:
    """The variables that place any of these fields."""
    by_field = coordinates_of(data, names).values()
    return {label: axis for axes in by_field for label, axis in axes.items()}


def marked_member_dimensions(data: xr.Dataset) -> list[str]:
    """Those of its dimensions that may count the members, by their names or by CF's."""
    marked = [
        variable.dims[0]
        for variable in data.variables.values()
        if variable.ndim == 1 and str(variable.attrs.get("standard_name")) == "realization"
    ]
    return [str(name) for name in (*MEMBER_DIMENSIONS, *marked) if name in data.dims]


def member_dimension(data: xr.Dataset) -> str:
    dimensions = marked_member_dimensions(data)
    if not dimensions:
        raise InputError(
            f"No dimension counts the members. Call it one of: {listing(MEMBER_DIMENSIONS)}."
        )
    return dimensions[0]


def fields_in(data: xr.Dataset) -> list[str]:
    """The variables that are no coordinates."""
    auxiliary: set[str] = set()
    for name in data.variables:
        auxiliary.update(_listed(data, name, "coordinates"), _listed(data, name, "bounds"))
    fields = []
    for name in data.data_vars:
        variable = data.variables[name]
        is_array = variable.ndim and variable.dims != (name,) and variable.dtype.kind in "fiu"
        if not is_array or name in auxiliary:
            continue
        if role_of(name, variable.attrs) not in ("longitude", "latitude"):
            fields.append(str(name))
    return fields


def _listed(data: xr.Dataset, name: Any, key: str) -> list[str]:
    """The names in an attribute of a variable. xarray may have moved it to the encoding."""
    variable = data.variables[name]
    return str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()


def _axes_of_one(data: xr.Dataset, name: str, marked: list[str]) -> Axes:
    variable = data.variables[name]
    candidates = _possible_coordinates(data, name, marked)
    axes = _marked_axes(data, name, candidates)
    if not {"longitude", "latitude"} <= axes.keys():
        axes = {role: coordinate for role, coordinate in axes.items() if role == "vertical"}
    elif "vertical" not in axes:
        axes |= _pressure_levels(data, name, candidates, axes)

    def coordinate_along(dimension: str) -> tuple[str, xr.Variable]:
        import xarray as xr

        own = data.variables.get(dimension)
        if own is not None and own.dtype.kind in "fiu" and dimension != name:
            return dimension, own
        return dimension, xr.Variable(dimension, np.arange(variable.sizes[dimension]))

    free = _free_dimensions(variable, axes)
    levels = [dimension for dimension in free if sounds_vertical(dimension)]
    if levels and "vertical" not in axes:
        axes["vertical"] = coordinate_along(levels[0])
        free.remove(levels[0])
    if "longitude" in axes:
        return {role: axes[role] for role in _ROLES if role in axes}
    of_plane = _axes_of_plane(data, name, candidates)
    if of_plane:
        return of_plane | axes
    for place, dimension in enumerate(free, -len(free)):
        axes[str(place)] = coordinate_along(dimension)
    order = {role: min(map(variable.dims.index, axis.dims)) for role, (_, axis) in axes.items()}
    return {role: axes[role] for role in sorted(axes, key=order.__getitem__)}


def _axes_of_plane(data: xr.Dataset, name: str, candidates: dict[str, xr.Variable]) -> Axes:
    """The x and the y of each cell, if the variable lists them and they are not its dimensions."""
    found = {
        str(candidates[label].attrs.get("axis")): (label, candidates[label])
        for label in _listed(data, name, "coordinates")
        if label in candidates and candidates[label].dims != (label,)
    }
    return {"x": found["X"], "y": found["Y"]} if {"X", "Y"} <= found.keys() else {}


def _possible_coordinates(data: xr.Dataset, name: str, marked: list[str]) -> dict[str, xr.Variable]:
    """Of the `marked` variables and those that this one lists, the numbers along its dimensions."""
    dimensions = set(data.variables[name].dims)
    candidates = {}
    for other in (*marked, *_listed(data, name, "coordinates")):
        variable = data.variables.get(other)
        if variable is None or other == name:
            continue
        if variable.dtype.kind not in "fiu" or set(variable.dims) - dimensions:
            continue
        # The sea floor's depth is no level, and a rotated grid's longitude is not the Earth's.
        standard_name = str(variable.attrs.get("standard_name"))
        if "floor" not in standard_name and "grid_l" not in standard_name:
            candidates[other] = variable
    return candidates


def _marked_axes(data: xr.Dataset, name: str, candidates: dict[str, xr.Variable]) -> Axes:
    """The longitude, the latitude and the level, as far as their attributes or names tell."""
    axes: Axes = {}
    # The variable's own list comes first, then its dimensions, then any other that fits.
    groups = (
        _listed(data, name, "coordinates"),
        data.variables[name].dims,
        data.coords,
        candidates,
    )
    for group in groups:
        for role in _ROLES:
            if role in axes:
                continue
            matches = {
                label: variable
                for label, variable in candidates.items()
                if label in group and role_of(label, variable.attrs) == role
            }
            labels = list(matches)
            if role == "vertical":
                labels = _best_level(matches, axes, is_declared=group is not candidates)
            if len(labels) > 1:
                raise InputError(
                    f"Which of {listing(labels)} is the {role} of {name}? Name it in its attribute "
                    "`coordinates`, or in that key of [prior]."
                )
            if labels:
                axes[role] = (labels[0], candidates[labels[0]])
    return axes


def _best_level(matches: dict[str, xr.Variable], axes: Axes, is_declared: bool) -> list[str]:
    """The name of the vertical coordinate among these, or none."""
    # A bathymetry has the units of a depth, but varies only horizontally.
    horizontal = _horizontal_dimensions(axes)
    labels = [label for label, variable in matches.items() if set(variable.dims) - horizontal]
    if not is_declared:  # a field of depths may be a part of the state, unless it is an axis
        labels = [
            label
            for label in labels
            if matches[label].ndim == 1 or matches[label].attrs.get("axis") == "Z"
        ]
    return sorted(labels, key=lambda label: -matches[label].ndim)[:1]


def _horizontal_dimensions(axes: Axes) -> set[Any]:
    roles = axes.keys() & {"longitude", "latitude", "x", "y"}
    return {dimension for role in roles for dimension in axes[role][1].dims}


def _pressure_levels(
    data: xr.Dataset, name: str, candidates: dict[str, xr.Variable], axes: Axes
) -> Axes:
    """A vertical coordinate that only its units of pressure give away, if there is one."""
    # A pressure at the surface has the same units, but varies only along these.
    flat = _horizontal_dimensions(axes) | set(MEMBER_DIMENSIONS)
    declared = (*_listed(data, name, "coordinates"), *data.variables[name].dims, *data.coords)
    for label in map(str, declared):
        if label not in candidates:
            continue
        axis = candidates[label]
        has_levels = any(axis.sizes[dimension] > 1 for dimension in set(axis.dims) - flat)
        if has_levels and is_pressure(axis.attrs):
            return {"vertical": (label, axis)}
    return {}


def _free_dimensions(variable: xr.Variable, axes: Axes) -> list[str]:
    """Those along which the variable varies, and that none of the `axes` accounts for."""
    used = _horizontal_dimensions(axes)
    if "vertical" in axes:
        level = axes["vertical"][1]
        if level.ndim == 1:
            used.update(level.dims)
        elif level.ndim > 1:  # it differs from column to column, and accounts only for the levels
            used.update(d for d in variable.dims if sounds_vertical(str(d)))
    return [str(d) for d, size in variable.sizes.items() if d not in used and size > 1]
