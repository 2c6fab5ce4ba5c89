"""Where the components of a state lie."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dafilter._support.arguments import Array, Indices, Mask, as_floats, as_number
from dafilter._support.errors import InputError, unknown
from dafilter._support.units import factor_between

EARTH_RADIUS = 6371.0  # km
_SHARES_OF_PRESSURE = ("atmosphere_sigma_coordinate", "atmosphere_hybrid_sigma_pressure_coordinate")

HalfWidths = float | Mapping[str, float]  # one in all directions, or "horizontal" and "vertical"


class Vertical(NamedTuple):
    """The column of the positions that holds the level."""

    axis: int
    name: str = "vertical"
    units: str = ""
    points_down: bool | None = None
    standard_name: str = ""

    @property
    def is_greatest_at_surface(self) -> bool:
        """As the air's pressure is. Any other level is nearest to 0 there."""
        is_sea_pressure = "dbar" in self.units.replace("eci", "")  # or "decibar"
        is_air_pressure = factor_between(self.units, "Pa") is not None and not is_sea_pressure
        return is_air_pressure or self.standard_name in _SHARES_OF_PRESSURE

    def surface_in(self, levels: Array, axis: Any = None) -> Array:
        """The levels that are nearest to the surface, along these axes. It is NaN if all are."""
        highest = np.fmax.reduce(levels, axis, keepdims=True)
        if self.is_greatest_at_surface:
            return highest
        lowest = np.fmin.reduce(levels, axis, keepdims=True)
        return np.where(abs(lowest) <= abs(highest), lowest, highest)


class ObservationType(NamedTuple):
    """How far the sensors of one type reach, where that differs from the filter's setting."""

    localisation: HalfWidths | None
    updates: Sequence[str] | None  # the only fields that they may change


class Space:
    """The positions of a state's components: on a line, a ring, a grid or a sphere.

    Args:
        positions: (d,) or (d, axes). NaN marks a component that lies nowhere, such as a
            parameter; every observation reaches it.
        period: the length of each axis that wraps round, with 0 for one that does not.
        radius: of a sphere. Positions are then (longitude, latitude) in degrees, and distances
            are great circles in the unit of the radius. A third coordinate is the level.
        vertical: which axis is the vertical one, counted from 0. It can have its own half-width.
    """

    # A model's layout adds these.
    fields: Indices | None = None  # each component's place in `field_names`
    field_names: Sequence[str] = ()
    is_masked: Mask | None = None
    kinds: Sequence[ObservationType] = ()
    kind_of: Indices | None = None  # for each of a run's sensors
    is_part = False  # of a larger state, so that no result may depend on what else it holds

    def __init__(
        self,
        positions: ArrayLike,
        period: ArrayLike | None = None,
        radius: float | None = None,
        vertical: int | None = None,
    ) -> None:
        self.positions = as_positions(positions)
        axes = self.positions.shape[1]
        self.period: Array | None = None
        if period is not None:
            lengths = as_floats(period, "period")
            if lengths.shape not in ((), (axes,)) or not (lengths >= 0).all():
                raise InputError(f"period must be a length, or one for each of the {axes} axes.")
            self.period = np.broadcast_to(lengths, axes).copy()
        self.radius = None if radius is None else as_number(radius, "radius", above=0)
        if self.radius and (axes not in (2, 3) or (abs(self.positions[:, 1]) > 90.001).any()):
            raise InputError("On a sphere, give positions as (longitude, latitude) in degrees.")
        if self.radius and axes == 3:
            vertical = 2
        if vertical is not None and (vertical not in range(axes) or axes < 2 + bool(self.radius)):
            raise InputError(f"vertical must count one of several axes, from 0 to {axes - 1}.")
        self.vertical = None if vertical is None else Vertical(vertical)


def changed(space: Space, **attributes: Any) -> Space:
    """A copy with these attributes."""
    other = copy.copy(space)
    vars(other).update(attributes)
    return other


def part_of(space: Space, components: Any) -> Space:
    """The space of some components, which are given by indices or a slice."""
    part = changed(space, positions=space.positions[components])
    if space.fields is not None:
        part.fields = space.fields[components]
    if space.is_masked is not None:
        part.is_masked = space.is_masked[components]
    return part


class Extended(Space):
    """A state's space, followed by further places. Each is `like` a component, or none for −1."""

    def __init__(self, base: Space, positions: Array, like: Indices | None = None) -> None:
        vars(self).update(vars(base))
        self.base = base
        self.positions = np.vstack([base.positions, positions])
        if like is None:
            like = np.full(len(positions), -1)
        if base.fields is not None:
            self.fields = np.append(base.fields, np.where(like < 0, -1, base.fields[like]))
        if base.is_masked is not None:
            self.is_masked = np.append(base.is_masked, (like >= 0) & base.is_masked[like])


def horizontal_of(space: Space, positions: Array) -> Array:
    if space.vertical is None:
        return positions
    return np.delete(positions, space.vertical.axis, axis=1)


def unit_vectors(positions: Array) -> Array:
    """(count, 3), towards points (longitude, latitude) on a sphere, which are in degrees."""
    longitudes, latitudes = np.radians(positions).T
    from_axis = np.cos(latitudes)
    return np.column_stack(
        [from_axis * np.cos(longitudes), from_axis * np.sin(longitudes), np.sin(latitudes)]
    )


def conformed(space: Space, sensors: Array | None) -> Array | None:
    """The sensors' positions with the space's axes, or None if that cannot be."""
    if sensors is None:
        return None
    surplus = sensors.shape[1] - space.positions.shape[1]
    if surplus == 0:
        return sensors
    if surplus == -1 and space.vertical is not None:  # a sensor without a level reaches all levels
        return np.insert(sensors, space.vertical.axis, np.nan, axis=1)
    if surplus == 1 and space.radius and space.vertical is None:  # the state has only a surface
        return sensors[:, :2]
    return None


def as_positions(positions: ArrayLike) -> Array:
    """(count, axes)"""
    array = np.array(as_floats(positions, "positions"), ndmin=1)
    if array.ndim > 2 or not array.size or np.isinf(array).any():
        raise InputError("positions must be a list of numbers, or a list of coordinate lists.")
    return array.reshape(len(array), -1)


def as_half_widths(setting: Any, name: str = "localisation") -> HalfWidths:
    """Infinity is allowed in a table, and means no taper."""
    if not isinstance(setting, Mapping):
        return as_number(setting, name, above=0)
    if not setting or len(setting.keys() - {"horizontal"}) > 1:
        raise InputError(f"Give {name} as a number, or as in {{horizontal = 300, depth = 100}}.")
    half_widths = {}
    for direction, value in setting.items():
        if value == np.inf:
            half_widths[str(direction)] = np.inf
        else:
            half_widths[str(direction)] = as_number(value, f"{name}.{direction}", above=0)
    return half_widths


def by_direction(space: Space, half_widths: HalfWidths, name: str) -> tuple[float, float]:
    """The horizontal one and the vertical one, each in its own unit, and infinite if there is none."""
    vertical = space.vertical
    if not isinstance(half_widths, Mapping):
        if vertical is None:
            return half_widths, np.inf
        # On a sphere the number is in km, which says nothing of levels that are no lengths.
        factor = factor_between("km", vertical.units) if space.radius else 1.0
        if not factor:
            return half_widths, np.inf
        return half_widths, half_widths * factor
    horizontal = half_widths.get("horizontal", np.inf)
    direction = next((key for key in half_widths if key != "horizontal"), None)
    if direction is None:
        return horizontal, np.inf
    vertical_names = [] if vertical is None else ["vertical", vertical.name]
    if direction not in vertical_names:
        error = unknown(f"direction of {name}", direction, ["horizontal", *vertical_names])
        if direction in ("depth", "height", "pressure"):
            raise InputError(f"{error} To go by {direction}, each field with levels must have one.")
        raise error
    return horizontal, half_widths[direction]
