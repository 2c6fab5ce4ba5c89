"""Where the components of a state lie."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._support.arguments import Array, as_floats, as_number, as_vector
from dafilter._support.errors import InputError

EARTH_RADIUS = 6371.0  # km


class Space:
    """The positions of a state's components: on a line, a ring, a grid or a sphere.

    Args:
        positions: (d,) or (d, axes). NaN marks a component that lies nowhere, such as a
            parameter; every observation reaches it.
        period: the length of each axis that wraps round, with 0 for one that does not.
        radius: of a sphere. Positions are then (longitude, latitude) in degrees, and distances
            are great circles in the unit of the radius.
    """

    def __init__(
        self, positions: ArrayLike, period: ArrayLike | None = None, radius: float | None = None
    ) -> None:
        self.positions = as_positions(positions)
        axes = self.positions.shape[1]
        self.period = None
        if period is not None:
            lengths = as_floats(period, "period")
            if lengths.shape not in ((), (axes,)) or not (lengths >= 0).all():
                raise InputError(f"period must be a length, or one for each of the {axes} axes.")
            self.period = np.broadcast_to(lengths, axes).copy()
        self.radius = None if radius is None else as_number(radius, "radius", above=0)
        if self.radius and (axes != 2 or (abs(self.positions[:, 1]) > 90).any()):
            raise InputError("On a sphere, give positions as (longitude, latitude) in degrees.")


def grid_axes(grid: Mapping[str, Any] | None) -> dict[str, tuple[Array, str]]:
    """Each axis as (values, units)."""
    axes = {}
    for name, given in (grid or {}).items():
        if name in ("time", "state", "member", "obs", "sensor"):
            raise InputError(f"A grid axis cannot be called {name!r}; the output uses that name.")
        has_units = (
            isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[1], str)
        )
        values, units = given if has_units else (given, "")
        axes[name] = as_vector(values, f"The grid axis {name}"), units
    return axes


def space_of_grid(coordinates: Mapping[str, Array]) -> Space | None:
    """Axes called longitude and latitude put a grid on the Earth, with distances in km."""
    for east, north in (("longitude", "latitude"), ("lon", "lat")):
        if {east, north} <= coordinates.keys():
            return Space(
                np.column_stack([coordinates[east], coordinates[north]]), radius=EARTH_RADIUS
            )
    return Space(np.column_stack(list(coordinates.values()))) if coordinates else None


def as_positions(positions: ArrayLike) -> Array:
    """(count, axes)"""
    array = np.array(as_floats(positions, "positions"), ndmin=1)
    if array.ndim > 2 or not array.size or np.isinf(array).any():
        raise InputError("positions must be a list of numbers, or a list of coordinate lists.")
    return array.reshape(len(array), -1)
