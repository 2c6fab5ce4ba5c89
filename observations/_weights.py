"""From the columns around a sensor to the cells that predict it, and their weights."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dafilter._geometry.space import Vertical
from dafilter._series.observed_values import Flag
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import InputError
from dafilter.observations._columns import Cells, Gridded, Listed, turned
from dafilter.observations._stencils import Stencil, within_columns


class Weights(NamedTuple):
    indices: Indices  # (corners, p), the cells around each sensor
    weights: Array  # (corners, p), which are NaN for a flagged sensor
    flags: NDArray[np.int8]  # (p,)


def columns_around(
    columns: Listed | Gridded, places: Array, on_sphere: bool
) -> tuple[Stencil, Array]:
    """Also returns the places, with a stand-in for any that is unknown."""
    # The empty pixels of a swath have no place, or a fill value for one.
    is_placed = ~np.isnan(places.sum(axis=1))
    if not is_placed.any():
        raise InputError(f"Each sensor's position needs {places.shape[1]} coordinate(s).")
    places = np.where(is_placed[:, None], places, places[is_placed.argmax()])
    if on_sphere:
        is_placed &= abs(places[:, 1]) <= 90
        places = turned(places)
    found = columns.around(places)
    return found._replace(is_outside=found.is_outside | ~is_placed), places


def require_one_level(wanted: Array) -> None:
    """Of the sensors of a field that has only one."""
    if len(np.unique(wanted[~np.isnan(wanted)])) > 1:
        raise InputError(
            "The sensors lie at several vertical levels, but the field has only one. Keep one "
            "level with `select`, or give only their horizontal positions."
        )


def lacking_levels(vertical: Vertical) -> InputError:
    return InputError(
        f"The field varies with {vertical.name}. Give that in each sensor's position."
    )


def surface_end(cells: Cells, vertical: Vertical) -> int:
    """The end of a column that lies at the surface: 0 or −1."""
    levels = cells.levels
    return 0 if vertical.surface_in(levels).item() == np.nanmin(levels) else -1


def with_levels(
    found: Stencil, cells: Cells, wanted: Array, vertical: Vertical, is_whole: bool = False
) -> Stencil:
    """Each corner's column is taken at the sensor's level. One that does not reach it has no say."""
    levels, starts, components, numbers, shifts = cells
    surface = surface_end(cells, vertical)
    own = [
        within_columns(levels, starts, columns, np.nan_to_num(wanted), surface, is_whole)
        for columns in numbers
    ]
    is_short = np.array([stencil.is_outside for stencil in own]) | np.isnan(levels[starts[numbers]])
    is_nearest_short = is_short[found.weights.argmax(axis=0), range(len(wanted))]
    is_outside = found.is_outside | np.isnan(wanted) | is_nearest_short
    shares = np.where(is_short & ~is_outside, 0.0, found.weights)
    shares = shares / shares.sum(axis=0)
    weights = np.array([stencil.weights for stencil in own]) * shares[:, None]
    offsets = (shifts + 0 * numbers)[:, None]
    indices = components[np.array([stencil.indices for stencil in own])] + offsets
    return Stencil(np.vstack(indices), np.vstack(weights), is_outside)  # type: ignore[call-overload]


def without_masked(stencil: Stencil, is_masked: Mask | None) -> Weights:
    """`is_masked` is of the stencil's cells. A sensor whose nearest cell is masked is flagged."""
    indices, weights, is_outside = stencil
    sensors = np.arange(len(is_outside))
    nearest = weights.argmax(axis=0)
    flags = np.where(is_outside, Flag.OUTSIDE, Flag.USED).astype(np.int8)
    if is_masked is not None and is_masked.any():
        weights = weights * ~is_masked
        nearest = weights.argmax(axis=0)
        is_dry = weights[nearest, sensors] < (1 - 1e-9) * stencil.weights.max(axis=0)
        flags[is_dry & ~is_outside] = Flag.MASKED
        weights = weights / np.maximum(weights.sum(axis=0), 1e-300)
    indices = np.where(weights > 0, indices, indices[nearest, sensors])  # 0 × NaN is NaN
    return Weights(indices, np.where(flags > 0, np.nan, weights), flags)
