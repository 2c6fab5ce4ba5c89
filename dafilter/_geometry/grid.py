"""A state as a row of fields, each on its own coordinates."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dafilter._geometry.coordinates import Axes, axes_of, fields_in
from dafilter._geometry.space import EARTH_RADIUS, Space, Vertical, changed
from dafilter._support.arguments import Array, Mask, as_vector
from dafilter._support.axes import is_in_radians, points_down, sounds_vertical
from dafilter._support.errors import InputError, require_known
from dafilter._support.units import factor_between

if TYPE_CHECKING:
    import xarray as xr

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
    indices: frozenset[str] = frozenset()  # the axes that only count along a dimension

    @property
    def counts(self) -> list[int]:
        return [math.prod(field.shape) for field in self.fields]

    @property
    def position_axes(self) -> list[str]:
        if self.on_earth is None:
            return list(self.units)
        if self.vertical is None:
            return list(self.on_earth)
        return [*self.on_earth, self.vertical.name]

    def coordinates(self) -> dict[str, tuple[Array, str]]:
        """Each axis' value at every component, and its units."""
        return {axis: (self._values_along(axis), units) for axis, units in self.units.items()}

    def space(self, coordinates: Mapping[str, tuple[Array, str]]) -> Space | None:
        if not self.position_axes:
            return None
        positions = np.column_stack([coordinates[axis][0] for axis in self.position_axes])
        space = Space(positions, radius=EARTH_RADIUS if self.on_earth else None)
        return changed(space, vertical=self.vertical)

    def is_masked(self) -> Mask | None:
        """The components that are blank in the fields' `state`, or None if there are none."""
        if any(field.state is None for field in self.fields):
            return None
        mask = np.concatenate([is_blank(field.state.values).ravel() for field in self.fields])
        return mask if mask.any() else None

    def part(self, chosen: Mapping[str, Any], names: Sequence[str] | None = None) -> Grid:
        """With these slices or indices of some dimensions, and perhaps only these fields."""
        fields = self.with_surface().fields
        kept = None if names is None else set(names)
        wanted = [field for field in fields if kept is None or field.name in kept]
        return self._replace(fields=[_part_of(field, chosen) for field in wanted])

    def with_surface(self) -> Grid:
        """The grid in which a field that has no levels lies at the surface."""
        if self.vertical is None or all(self.vertical.name in f.axes for f in self.fields):
            return self
        name = self.vertical.name
        fields = list(self.fields)
        surfaces: dict[tuple[int, ...], Array] = {}  # fields share their coordinates' arrays
        for k, field in enumerate(fields):
            if name not in field.axes:
                key = (len(field.sizes), *map(id, field.axes.values()))
                if key not in surfaces:
                    surfaces[key] = self._surface_under(field)
                fields[k] = field._replace(axes={name: surfaces[key]} | field.axes)
        return self._replace(fields=fields)

    def surface_level(self) -> float:
        """Of all the fields' levels, the one nearest to the surface."""
        assert self.vertical is not None
        name = self.vertical.name
        distinct = {id(f.axes[name]): f.axes[name] for f in self.fields if name in f.axes}
        levels = np.concatenate([x.ravel() for x in distinct.values()])
        if self.vertical.is_greatest_at_surface:
            return float(np.nanmax(levels))
        return float(levels[np.nanargmin(abs(levels))])

    def horizontal_axes(self, field: Field) -> list[Array]:
        """Their values, with NaN for an axis that the field lacks."""
        nowhere = np.full([1] * len(field.sizes), np.nan)
        axes = [axis for axis in self.position_axes if not self._is_vertical(axis)]
        return [field.axes.get(axis, nowhere) for axis in axes]

    def extent(self) -> str:
        """The range of each axis, in the order of a position."""
        ranges = []
        for axis in self.position_axes:
            parts = [field.axes[axis] for field in self.fields if axis in field.axes]
            low, high = min(map(np.nanmin, parts)), max(map(np.nanmax, parts))
            ranges.append(f"{axis} from {low:.6g} to {high:.6g}")
        return ", ".join(ranges)

    def described(self) -> str:
        """As JSON: each field's shape, and the dimensions along which each axis varies."""
        entries = []
        for field in self.fields:
            axes = {}
            for axis, values in field.axes.items():
                lengths = zip(field.sizes, values.shape, strict=True)
                dimensions = [dimension for dimension, length in lengths if length > 1]
                axes[axis] = (dimensions, self._cf_attributes(axis))
            entries.append(
                {"name": field.name, "sizes": field.sizes, "units": field.units, "axes": axes}
            )
        return json.dumps(entries)

    def _is_vertical(self, axis: str) -> bool:
        return self.vertical is not None and axis == self.vertical.name

    def _values_along(self, axis: str) -> Array:
        """A field that lacks the axis lies nowhere along it, or at the surface if it is vertical."""
        fields = self.with_surface().fields if self._is_vertical(axis) else self.fields
        parts = [np.broadcast_to(f.axes.get(axis, np.nan), f.shape).ravel() for f in fields]
        return np.concatenate(parts)

    def _cf_attributes(self, axis: str) -> dict[str, str]:
        attributes = {}
        if self.on_earth and axis == self.on_earth[0]:
            attributes["units"] = "degrees_east"
        elif self.on_earth and axis == self.on_earth[1]:
            attributes["units"] = "degrees_north"
        elif self.units[axis]:
            attributes["units"] = self.units[axis]
        if self.vertical and axis == self.vertical.name:
            attributes["axis"] = "Z"
            if self.vertical.points_down is not None:
                attributes["positive"] = "down" if self.vertical.points_down else "up"
        return attributes

    def _surface_under(self, field: Field) -> Array:
        """Of a field without levels. Over mountains it is that of a field with the same columns."""
        assert self.vertical is not None
        columns = self.horizontal_axes(field)
        shape = np.broadcast_shapes(*(axis.shape for axis in columns))
        for other in self.fields:
            levels = other.axes.get(self.vertical.name)
            if levels is None or levels.size == max(levels.shape):
                continue
            across = self.horizontal_axes(other)
            pairs = zip(across, columns, strict=True)
            if all(np.array_equal(a.squeeze(), b.squeeze(), equal_nan=True) for a, b in pairs):
                lengths = np.broadcast_shapes(*(axis.shape for axis in across))
                down = tuple(k for k, length in enumerate(lengths) if length == 1)
                surface = np.broadcast_to(self.vertical.surface_in(levels, down), lengths)
                if surface.squeeze().shape == np.empty(shape, bool).squeeze().shape:
                    return surface.reshape(shape)
        return np.full([1] * len(field.sizes), self.surface_level())


def _part_of(field: Field, chosen: Mapping[str, Any]) -> Field:
    sizes = dict(field.sizes)
    axes = dict(field.axes)
    for place, (dimension, size) in enumerate(field.sizes.items()):
        if dimension not in chosen:
            continue
        indices = np.arange(size)[chosen[dimension]]
        sizes[dimension] = len(indices)
        for axis, values in axes.items():
            if values.shape[place] > 1:
                axes[axis] = values.take(indices, place)
    return Field(field.name, sizes, axes, field.units)


def is_blank(values: Array) -> Mask:
    """Missing, or so large that it must be a fill value."""
    return ~(abs(values) < 1e30)


def grid_of(grid: Any, names: Sequence[str] | str | None, count: int | None = None) -> Grid | None:
    """From a model's `grid`. Without names, a table of axes has `count` fields, or one."""
    if isinstance(grid, Grid):
        return grid
    if grid is None or not len(grid):
        return None
    if isinstance(names, str):
        names = [names]
    if hasattr(grid, "data_vars"):
        return from_dataset(grid, names)
    labels = list(names or ["x"])
    if count not in (None, len(labels)):
        labels = [labels[0]] * (count or 1)
    return _from_table(grid, labels)


def _from_table(table: Mapping[str, Any], names: list[str]) -> Grid:
    """`table` gives each axis its values, or (values, units). All fields lie on all axes."""
    axes = {}
    units = {}
    for place, (name, entry) in enumerate(table.items()):
        if name in _RESERVED:
            raise InputError(f"A grid axis cannot be called {name!r}; the output uses that name.")
        values = entry
        units[name] = ""
        if isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], str):
            values, units[name] = entry
        shape = [1] * len(table)
        shape[place] = -1
        axes[name] = as_vector(values, f"The grid axis {name}").reshape(shape)

    spellings = (("longitude", "latitude"), ("lon", "lat"))
    on_earth = next((pair for pair in spellings if set(pair) <= axes.keys()), None)
    others = [name for name in axes if name not in (on_earth or ())]
    levels = [name for name in others if sounds_vertical(name)]
    if on_earth and not levels:  # beside a longitude and a latitude, a third axis can only be that
        levels = others
    vertical = None
    if len(levels) == 1 and len(axes) > 1:
        column = 2 if on_earth else list(axes).index(levels[0])
        vertical = Vertical(column, levels[0], units[levels[0]], points_down(levels[0], {}))
    sizes = {name: values.size for name, values in axes.items()}
    return Grid([Field(str(name), sizes, axes) for name in names], units, on_earth, vertical)


def from_dataset(data: xr.Dataset, names: Sequence[str] | None) -> Grid:
    """By CF's attributes. NaN marks a masked cell."""
    chosen = list(names or fields_in(data))
    require_known("variable of the grid", chosen, [str(name) for name in data.variables])
    if not chosen:
        raise InputError("The grid's Dataset holds no field. Add a variable with dimensions.")
    axes_by_field = axes_of(data, chosen)
    entries = (entry for axes in axes_by_field.values() for entry in axes.items())
    distinct = {(role, label): axis for role, (label, axis) in entries}
    in_degrees = {key: _in_degrees(key[0], axis) for key, axis in distinct.items()}
    for axes in axes_by_field.values():
        axes |= {role: (label, in_degrees[role, label]) for role, (label, _) in axes.items()}
    is_on_earth = _are_on_earth(axes_by_field)

    # The field with the most axes names them for all.
    common: Axes = {}
    for axes in sorted(axes_by_field.values(), key=len, reverse=True):
        for role, coordinate in axes.items():
            common.setdefault(role, coordinate)
    labels = {role: label for role, (label, _) in common.items()}
    if is_on_earth:
        labels |= {"longitude": "lon", "latitude": "lat"}
    units = {labels[role]: str(axis.attrs.get("units", "")) for role, (_, axis) in common.items()}
    vertical = None
    if "vertical" in common and len(common) > 1:
        name, axis = common["vertical"]
        column = 2 if is_on_earth else list(common).index("vertical")
        vertical = _vertical_of(column, name, axis)

    fields = []
    arrays: dict[tuple[Any, ...], Array] = {}  # hundreds of fields may share a large coordinate
    for name, axes in axes_by_field.items():
        variable = data.variables[name]
        values = {}
        for role, (label, axis) in axes.items():
            key = role, label, variable.dims
            if key not in arrays:
                arrays[key] = _beside(axis, variable, common[role][1])
            values[labels[role]] = arrays[key]
        sizes = {str(dimension): size for dimension, size in variable.sizes.items()}
        fields.append(Field(name, sizes, values, str(variable.attrs.get("units", "")), variable))
    on_earth = ("lon", "lat") if is_on_earth else None
    counting = [role for role, (name, _) in common.items() if name not in data.variables]
    indices = frozenset(labels[role] for role in counting)
    return Grid(fields, units, on_earth, vertical, indices)


def _are_on_earth(axes_by_field: Mapping[str, Axes]) -> bool:
    """Whether the fields have a longitude and a latitude. All that have axes must agree."""
    on_earth = [name for name, axes in axes_by_field.items() if "longitude" in axes]
    on_a_plane = [name for name, axes in axes_by_field.items() if axes and name not in on_earth]
    if on_earth and on_a_plane:
        raise InputError(
            f"{on_earth[0]} has a longitude and a latitude, but {on_a_plane[0]} has none. Name them "
            "in its attribute `coordinates`."
        )
    return bool(on_earth)


def _in_degrees(role: str, axis: xr.Variable) -> xr.Variable:
    """A longitude or a latitude, which ICON and MPAS give in radians."""
    if role not in ("longitude", "latitude") or not is_in_radians(axis.attrs):
        return axis
    converted = axis.copy(data=np.degrees(np.asarray(axis.values, np.float64)))
    converted.attrs = {"units": "degrees_east" if role == "longitude" else "degrees_north"}
    return converted


def _vertical_of(column: int, name: str, axis: xr.Variable) -> Vertical:
    standard_name = str(axis.attrs.get("standard_name", ""))
    units = str(axis.attrs.get("units", ""))
    return Vertical(column, name, units, points_down(name, axis.attrs), standard_name)


def _beside(axis: xr.Variable, field: xr.Variable, like: xr.Variable) -> Array:
    """The axis' values so that they broadcast to the field, in the units of the axis `like` it."""
    values = np.asarray(axis.set_dims(field.dims).values, np.float64)
    factor = factor_between(str(axis.attrs.get("units", "")), str(like.attrs.get("units", "")))
    values = np.where(is_blank(values), np.nan, values) * (factor or 1.0)
    directions = {str(axis.attrs.get("positive")), str(like.attrs.get("positive"))}
    if directions == {"up", "down"}:
        return -values
    return values
