"""A state as a row of fields, each on its own coordinates."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dafilter._geometry.space import EARTH_RADIUS, Space, Vertical, changed
from dafilter._support.arguments import Array, Mask, as_vector
from dafilter._support.axes import is_pressure, points_down, role_of, sounds_vertical
from dafilter._support.errors import InputError, listing, require_known
from dafilter._support.units import factor_between

if TYPE_CHECKING:
    import xarray as xr

MEMBER_DIMENSIONS = ("member", "members", "realization", "ensemble", "ens", "number")
_RESERVED = ("time", "state", "member", "obs", "sensor")


class Field(NamedTuple):
    """Its values are flattened with the last dimension fastest."""

    name: str
    sizes: dict[str, int]
    axes: dict[str, Array]  # of the grid; each broadcasts to the field's shape
    units: str = ""
    state: Any = None  # a variable, not yet read, in which NaN marks the masked cells

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())


class Grid(NamedTuple):
    """`units` has an entry for each axis, in order. `on_earth` names the longitude and the latitude."""

    fields: list[Field]
    units: dict[str, str]
    on_earth: tuple[str, str] | None
    vertical: Vertical | None  # whose `axis` counts in a position

    @property
    def counts(self) -> list[int]:
        return [math.prod(field.shape) for field in self.fields]

    @property
    def position_axes(self) -> list[str]:
        if self.on_earth is None:
            return list(self.units)
        return [*self.on_earth, *([self.vertical.name] if self.vertical else [])]

    def coordinates(self) -> dict[str, tuple[Array, str]]:
        """Each axis' values and units. A field without levels lies at the surface."""

        def along(axis: str) -> Array:
            is_level = self.vertical is not None and axis == self.vertical.name
            absent = self._surface() if is_level else np.nan
            parts = (
                np.broadcast_to(f.axes.get(axis, absent), f.shape).ravel() for f in self.fields
            )
            return np.concatenate(list(parts))

        return {axis: (along(axis), units) for axis, units in self.units.items()}

    def space(self, coordinates: Mapping[str, tuple[Array, str]]) -> Space | None:
        if not (axes := self.position_axes):
            return None
        positions = np.column_stack([coordinates[axis][0] for axis in axes])
        space = Space(positions, radius=EARTH_RADIUS if self.on_earth else None)
        return changed(space, vertical=self.vertical)

    def is_masked(self) -> Mask | None:
        if any(field.state is None for field in self.fields):
            return None
        found = np.concatenate([is_blank(field.state.values).ravel() for field in self.fields])
        return found if found.any() else None

    def part(self, chosen: Mapping[str, Any], names: Sequence[str] | None = None) -> Grid:
        """With these slices or indices of some dimensions, and perhaps only these fields."""
        fields = []
        for field in (f for f in self.with_surface().fields if names is None or f.name in names):
            sizes, axes = dict(field.sizes), field.axes
            for k, (dimension, size) in enumerate(field.sizes.items()):
                sizes[dimension] = len(own := np.arange(size)[chosen.get(dimension, slice(None))])
                if dimension in chosen:
                    axes = {a: x.take(own, k) if x.shape[k] > 1 else x for a, x in axes.items()}
            fields.append(Field(field.name, sizes, axes, field.units))
        return self._replace(fields=fields)

    def with_surface(self) -> Grid:
        """The same, but a field without levels has one."""
        if self.vertical is None or all(self.vertical.name in f.axes for f in self.fields):
            return self
        name, level = self.vertical.name, self._surface()
        fields = (
            f._replace(axes={name: np.full([1] * len(f.sizes), level)} | f.axes)
            for f in self.fields
        )
        return self._replace(fields=list(fields))

    def horizontal_axes(self, field: Field) -> list[Array]:
        vertical, nowhere = (
            self.vertical and self.vertical.name,
            np.full([1] * len(field.sizes), np.nan),
        )
        return [field.axes.get(axis, nowhere) for axis in self.position_axes if axis != vertical]

    def described(self) -> str:
        """As JSON: each field's shape, and the dimensions along which each axis varies."""

        def of_axis(axis: str, field: Field) -> tuple[list[str], dict[str, str]]:
            used = [
                d for d, size in zip(field.sizes, field.axes[axis].shape, strict=True) if size > 1
            ]
            attributes = {"units": self.units[axis]} if self.units[axis] else {}
            if self.on_earth and axis in self.on_earth:
                attributes = {
                    "units": "degrees_east" if axis == self.on_earth[0] else "degrees_north"
                }
            if self.vertical and axis == self.vertical.name:
                direction = {True: "down", False: "up", None: None}[self.vertical.points_down]
                attributes |= {"axis": "Z"} | ({"positive": direction} if direction else {})
            return used, attributes

        return json.dumps(
            [
                {
                    "name": f.name,
                    "sizes": f.sizes,
                    "units": f.units,
                    "axes": {k: of_axis(k, f) for k in f.axes},
                }
                for f in self.fields
            ]
        )

    def _surface(self) -> float:
        assert self.vertical is not None
        name, units = self.vertical.name, self.vertical.units
        levels = np.concatenate([f.axes[name].ravel() for f in self.fields if name in f.axes])
        is_air = factor_between(units, "Pa") is not None and "dbar" not in units.replace("eci", "")
        return float(np.nanmax(levels) if is_air else levels[np.nanargmin(abs(levels))])


def is_blank(values: Array) -> Mask:
    """Missing, or so large that it must be a fill value."""
    return ~(abs(values) < 1e30)


def grid_of(given: Any, names: Sequence[str] | str | None, count: int | None = None) -> Grid | None:
    """From a model's `grid`. Without names, a table of axes has `count` fields, or one."""
    if given is None or isinstance(given, Grid) or not len(given):
        return given if isinstance(given, Grid) else None
    if hasattr(given, "data_vars"):
        return from_dataset(given, [names] if isinstance(names, str) else names)
    axes, units = {}, {}
    for place, (name, entry) in enumerate(given.items()):
        if name in _RESERVED:
            raise InputError(f"A grid axis cannot be called {name!r}; the output uses that name.")
        has_units = (
            isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], str)
        )
        values, units[name] = entry if has_units else (entry, "")
        shape = [-1 if k == place else 1 for k in range(len(given))]
        axes[name] = as_vector(values, f"The grid axis {name}").reshape(shape)
    pairs = [
        pair for pair in (("longitude", "latitude"), ("lon", "lat")) if set(pair) <= axes.keys()
    ]
    on_earth, others = (
        next(iter(pairs), None),
        [name for name in axes if not pairs or name not in pairs[0]],
    )
    levels = [name for name in others if sounds_vertical(name)] or (others if on_earth else [])
    vertical = None
    if len(levels) == 1 and len(axes) > 1:
        column = 2 if on_earth else list(axes).index(levels[0])
        vertical = Vertical(column, levels[0], units[levels[0]], points_down(levels[0], {}))
    sizes = {name: values.size for name, values in axes.items()}
    labels = [names] if isinstance(names, str) else list(names or ["x"])
    labels = labels if count in (None, len(labels)) else [labels[0]] * (count or 1)
    return Grid([Field(str(name), sizes, axes) for name in labels], units, on_earth, vertical)


def from_dataset(data: xr.Dataset, names: Sequence[str] | None) -> Grid:
    """By CF's attributes. NaN marks a masked cell."""
    chosen = list(names or fields_in(data))
    require_known("variable of the grid", chosen, [str(name) for name in data.variables])
    if not chosen:
        raise InputError("The grid's Dataset holds no field. Add a variable with dimensions.")
    found = {name: _axes_of(data, name) for name in chosen}
    on_earth = [name for name, own in found.items() if "longitude" in own]
    if flat := [name for name, own in found.items() if on_earth and own and name not in on_earth]:
        raise InputError(
            f"{on_earth[0]} has a longitude and a latitude, but {flat[0]} has none. Name them in "
            "its attribute `coordinates`."
        )
    # The field with the most axes names them for all.
    roles: dict[str, tuple[str, xr.Variable]] = {}
    for own in sorted(found.values(), key=len, reverse=True):
        roles |= {role: entry for role, entry in own.items() if role not in roles}
    labels = {role: label for role, (label, _) in roles.items()}
    labels |= {role: role[:3] for role in ("longitude", "latitude") if role in roles}
    units = {labels[role]: str(axis.attrs.get("units", "")) for role, (_, axis) in roles.items()}
    vertical = None
    if "vertical" in roles and len(roles) > 1:
        name, axis = roles["vertical"]
        column = 2 if on_earth else list(roles).index("vertical")
        vertical = Vertical(column, name, units[name], points_down(name, axis.attrs))
    fields = []
    for name, own in found.items():
        variable = data.variables[name]
        axes = {
            labels[role]: _beside(axis, variable, roles[role][1]) for role, (_, axis) in own.items()
        }
        sizes = {str(dimension): size for dimension, size in variable.sizes.items()}
        unit = str(variable.attrs.get("units", ""))
        fields.append(Field(name, sizes, axes, unit, variable))
    return Grid(fields, units, ("lon", "lat") if on_earth else None, vertical)


def coordinates_of(data: xr.Dataset, name: str) -> dict[str, xr.Variable]:
    """The variables that place this one."""
    return {k: axis for k, axis in _axes_of(data, name).values() if k in data.variables}


def member_dimension(data: xr.Dataset) -> str:
    marked = [
        v.dims[0]
        for v in data.variables.values()
        if v.ndim == 1 and str(v.attrs.get("standard_name")) == "realization"
    ]
    if (
        along := next((str(k) for k in (*MEMBER_DIMENSIONS, *marked) if k in data.dims), None)
    ) is None:
        raise InputError(
            f"No dimension counts the members. Call it one of: {listing(MEMBER_DIMENSIONS)}."
        )
    return along


def fields_in(data: xr.Dataset) -> list[str]:
    """The variables that are no coordinates."""
    others = {
        word
        for name in data.variables
        for key in ("coordinates", "bounds")
        for word in _listed(data, name, key)
    }
    return [
        str(name)
        for name, v in data.data_vars.items()
        if v.ndim and v.dims != (name,) and v.dtype.kind in "fiu" and name not in others
        if role_of(name, v.attrs) not in ("longitude", "latitude")
    ]


def _listed(data: xr.Dataset, name: Any, key: str) -> list[str]:
    variable = data.variables[name]
    return str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()


def _axes_of(data: xr.Dataset, name: str) -> dict[str, tuple[str, xr.Variable]]:
    """Role → the name and the values of that coordinate. On a plane, roles count from the last axis."""
    import xarray as xr

    variable, found = data.variables[name], dict[str, tuple[str, xr.Variable]]()
    fitting = {
        str(other): v
        for other, v in data.variables.items()
        if other != name and v.dtype.kind in "fiu" and set(v.dims) <= set(variable.dims)
        if not any(word in str(v.attrs.get("standard_name")) for word in ("floor", "grid_l"))
    }
    # Its own list comes first, then its dimensions, then any other that fits.
    for group in (_listed(data, name, "coordinates"), variable.dims, data.coords, fitting):
        for role in ("longitude", "latitude", "vertical"):
            own = [k for k, v in fitting.items() if k in group and role_of(k, v.attrs) == role]
            if role == "vertical":  # a bathymetry has the units of a depth, but is no level
                across = {
                    d for r in ("longitude", "latitude") if r in found for d in found[r][1].dims
                }
                own = [k for k in own if set(fitting[k].dims) - across]
                own = [k for k in own if group is not fitting or fitting[k].ndim == 1]
                own = sorted(own, key=lambda k: -fitting[k].ndim)[:1]
            if len(own) > 1 and role not in found:
                raise InputError(
                    f"Which of {listing(own)} is the {role} of {name}? Name it in the attribute "
                    "`coordinates`, or drop the others."
                )
            if own:
                found.setdefault(role, (own[0], fitting[own[0]]))
    if not {"longitude", "latitude"} <= found.keys():
        found = {role: entry for role, entry in found.items() if role == "vertical"}
    elif "vertical" not in found:
        # A pressure at the surface has the same units, but varies only along these.
        flat = {*found["longitude"][1].dims, *found["latitude"][1].dims, *MEMBER_DIMENSIONS}
        declared = map(str, (*_listed(data, name, "coordinates"), *variable.dims, *data.coords))
        for other in (k for k in declared if k in fitting):
            axis = fitting[other]
            if any(axis.sizes[d] > 1 for d in set(axis.dims) - flat) and is_pressure(axis.attrs):
                found.setdefault("vertical", (other, axis))
    used = {
        d for role, (_, v) in found.items() for d in v.dims if v.ndim == 1 or role != "vertical"
    }
    rest = [str(d) for d, size in variable.sizes.items() if d not in used and size > 1]
    if "vertical" in found and found["vertical"][1].ndim > 1:
        rest = [d for d in rest if not sounds_vertical(d)]

    def counted(dimension: str) -> tuple[str, xr.Variable]:
        own = fitting.get(dimension)
        return dimension, xr.Variable(
            dimension, np.arange(variable.sizes[dimension])
        ) if own is None else own

    if "vertical" not in found and (levels := [d for d in rest if sounds_vertical(d)]):
        found["vertical"], rest = counted(levels[0]), [d for d in rest if d != levels[0]]
    if "longitude" in found:
        return {
            role: found[role] for role in ("longitude", "latitude", "vertical") if role in found
        }
    for place, dimension in enumerate(rest, -len(rest)):
        found[str(place)] = counted(dimension)
    order = {role: min(variable.dims.index(d) for d in v.dims) for role, (_, v) in found.items()}
    return dict(sorted(found.items(), key=lambda item: order[item[0]]))


def _beside(axis: xr.Variable, field: xr.Variable, like: xr.Variable) -> Array:
    """So that it broadcasts to the field, in the units of the axis `like` it."""
    values = np.asarray(axis.set_dims(field.dims).values, np.float64)
    factor = factor_between(str(axis.attrs.get("units", "")), str(like.attrs.get("units", "")))
    is_flipped = {str(axis.attrs.get("positive")), str(like.attrs.get("positive"))} == {
        "up",
        "down",
    }
    return (
        np.where(abs(values) < 1e30, values, np.nan) * (factor or 1.0) * (-1 if is_flipped else 1)
    )
