"""Where the components of a state lie."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._support.arguments import Array, Indices, as_floats, as_number, as_vector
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
        self._searches: list[tuple[Any, Any]] = []

    @functools.cached_property
    def _sites(self) -> tuple[Array, Indices, Indices]:
        """The distinct positions; site i holds `components[starts[i]:starts[i + 1]]`."""
        marked = np.nan_to_num(self.positions, nan=np.inf)  # NaN would differ from itself
        _, first, site = np.unique(marked, axis=0, return_index=True, return_inverse=True)
        starts = np.concatenate([[0], np.cumsum(np.bincount(site.ravel()))])
        return self.positions[first], starts, np.argsort(site.ravel(), kind="stable")

    def _tree(self, positions: Array) -> tuple[Any, Indices, Indices]:
        """A search tree of the points that lie somewhere, their indices, and the others'."""
        from scipy.spatial import KDTree  # slow to import

        is_free = np.isnan(positions).any(axis=1)
        points, box = positions[~is_free], None
        if self.radius:
            east, north = np.radians(points).T
            across = np.cos(north)
            points = np.column_stack([across * np.cos(east), across * np.sin(east), np.sin(north)])
        elif self.period is not None:
            box, lengths = self.period, np.where(self.period > 0, self.period, 1.0)
            points = np.where(box > 0, points % lengths % lengths, points)  # −1e-17 % 1 is 1
        return KDTree(points, boxsize=box), np.flatnonzero(~is_free), np.flatnonzero(is_free)

    def _chord(self, distance: float) -> float:
        """A distance as the tree measures it."""
        if not self.radius:
            return distance
        return float(2.000001 * np.sin(min(distance / self.radius, np.pi) / 2))

    def _arc(self, chords: Array) -> Array:
        return 2 * self.radius * np.arcsin(np.minimum(chords / 2, 1)) if self.radius else chords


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
