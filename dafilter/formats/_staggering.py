"""Between the cells of a staggered grid, their faces, and east and north."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


def first_of(member: Dataset, *names: str) -> DataArray | None:
    return next((member[name] for name in names if name in member.variables), None)


def halfway(array: DataArray, old: Hashable, new: Hashable, pad: Any = (0, 0)) -> DataArray:
    """The means of neighbours along `old`, which lie along `new`.

    So many copies of the first and of the last value are added beforehand as `pad` says.
    """
    variable = array.variable.to_base_variable()
    if any(pad):
        variable = variable.pad({old: pad}, mode="edge")
    means = (variable.isel({old: slice(1, None)}) + variable.isel({old: slice(None, -1)})) / 2
    return _bare(array, means.values, [new if x == old else x for x in means.dims])


def renamed(array: DataArray, old: Hashable, new: Hashable) -> DataArray:
    return _bare(array, array.values, [new if x == old else x for x in array.dims])


def _bare(like: DataArray, values: Any, dimensions: list[Hashable]) -> DataArray:
    return type(like)(values, dims=dimensions)


def centres_of_layers(thickness: DataArray, dimension: Hashable) -> DataArray:
    """How far each lies below the top of the first."""
    return thickness.astype(float).cumsum([dimension]) - thickness / 2


def angle_of_rows(lon: DataArray, lat: DataArray, dimension: Hashable) -> DataArray:
    """In radians, anticlockwise from east, of the direction in which `dimension` counts."""
    axis = lon.get_axis_num(dimension)
    east, north = np.radians(lon.values, dtype=float), np.radians(lat.values, dtype=float)
    # Differences of points in space, unlike those of longitudes, hold at the seam and near a pole.
    points = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, y, z = (np.gradient(part, axis=axis) for part in points)
    eastwards = y * np.cos(east) - x * np.sin(east)
    northwards = z * np.cos(north) - (x * np.cos(east) + y * np.sin(east)) * np.sin(north)
    return _bare(lon, np.arctan2(northwards, eastwards), list(lon.dims))


def moved(
    lon: DataArray, lat: DataArray, average: Callable[[DataArray], DataArray]
) -> tuple[DataArray, DataArray]:
    """The places that an `average` of neighbours gives. Taken in space, it holds at the seam."""
    east, north = lon * (np.pi / 180), lat * (np.pi / 180)
    points: Any = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, y, z = map(average, points)
    degrees: Any = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    return degrees


def eastward(along: DataArray, across: DataArray, angle: Any) -> DataArray:
    """Of a velocity along the rows and across them, which lie at this `angle`."""
    return (along * np.cos(angle) - across * np.sin(angle)).assign_attrs(units="m s-1")


def northward(along: DataArray, across: DataArray, angle: Any) -> DataArray:
    return (along * np.sin(angle) + across * np.cos(angle)).assign_attrs(units="m s-1")
