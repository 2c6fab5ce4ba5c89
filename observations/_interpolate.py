"""The operator that interpolates a field to the sensors' places."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.model import ForecastModel, is_stored
from dafilter._core.operator import ObservationOperator
from dafilter._geometry.grid import grid_of, is_blank
from dafilter._geometry.space import Space, as_positions
from dafilter._series.observations import Observations, provenance_of
from dafilter._series.observed_values import Flag
from dafilter._state.identity_model import IdentityModel, outline_of
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import InputError, listing
from dafilter._support.labels import plain
from dafilter.observations._columns import Cells, Gridded, Listed, turned
from dafilter.observations._pairing import positions_for, require_one_quantity
from dafilter.observations._stencils import Stencil, within_columns


class _Weights(NamedTuple):
    indices: Indices  # (corners, p), the cells around each sensor
    weights: Array  # (corners, p), which are NaN for a flagged sensor
    flags: NDArray[np.int8]  # (p,)


class Interpolate(ObservationOperator):
    """Interpolates a field linearly to the sensors' positions, in the vertical too.

    The grid may be regular, curvilinear or unstructured. No masked cell is used. A sensor outside the
    grid, without a place, or whose nearest cell is masked, is predicted as NaN, and a run flags it and
    leaves it out. A periodic field, such as a heading, is interpolated the short way round.

    Args:
        model: has a `grid` or `positions`. For `analyse`, the Dataset of fields.
        positions: (p,) or (p, axes), in the order of the grid's axes; on a sphere (longitude,
            latitude), and then the level. A field without levels needs none.
        field: its name, if the model has several.
    """

    is_linear = True

    def __init__(
        self, model: ForecastModel, positions: ArrayLike, field: str | None = None
    ) -> None:
        self._field = field
        self.positions = as_positions(positions)
        self._place_in(model)

    def _place_in(self, model: ForecastModel) -> None:
        """Find the cells around each sensor, in this model's state."""
        if hasattr(model, "data_vars"):
            model = IdentityModel(model)
        layout = outline_of(model)
        space = layout.space
        if space is None:
            raise InputError(f"Interpolation needs positions. Give {layout.owner} a `grid`.")
        sensors = np.asarray(self.positions)
        components = _components_of(self._field, layout, is_stored(model))
        self._axes = layout.axes
        self._period = 0.0
        if layout.circle is not None:
            self._period = float(layout.circle.periods_of(components).min())
        if self._period:
            self.is_linear = False
        self._is_masked: Mask | None = None  # at the stencil's cells
        self._state: tuple[Any, int] | None = None  # a Dataset's field, and where it begins
        grid = grid_of(model.grid, model.names) if is_stored(model) else None
        if grid:
            # The outline has one component for each field, so this is the field's number.
            number = components[0]
            grid = grid.with_surface()
            first = sum(grid.counts[:number])
            columns = Gridded(grid, grid.fields[number], first)
            self._whole, self._places = _stencil(space, columns, sensors)
            self._state = (grid.fields[number].state, first)
        else:
            self._whole, self._places = _stencil(space, Listed(space, components), sensors)
            if space.is_masked is not None:
                self._is_masked = space.is_masked[self._whole.indices]
        if self._whole.is_outside.all():
            example = ", ".join(f"{x:g}" for x in sensors[0])
            order = f": {listing(self._axes)}" if self._axes else ""
            raise InputError(
                f"Every sensor lies outside the grid, the first at {example}. Check the units, and the "
                f"order of the coordinates{order}."
            )

    @property
    def position_axis_names(self) -> Sequence[str]:  # type: ignore[override]
        """Of the columns of `positions`."""
        return self._axes

    @functools.cached_property
    def _used(self) -> _Weights:
        """The stencil without its masked cells. A Dataset's mask is read only now."""
        indices, weights, is_outside = self._whole
        is_masked = self._is_masked
        if is_masked is None and self._state is not None:
            variable, first = self._state
            is_masked = is_blank(variable.values.ravel()[indices - first])
        sensors = np.arange(len(is_outside))
        nearest = weights.argmax(axis=0)
        flags = np.where(is_outside, Flag.OUTSIDE, Flag.USED).astype(np.int8)
        if is_masked is not None and is_masked.any():
            weights = weights * ~is_masked
            nearest = weights.argmax(axis=0)
            is_dry = weights[nearest, sensors] < (1 - 1e-9) * self._whole.weights.max(axis=0)
            flags[is_dry & ~is_outside] = Flag.MASKED
            weights = weights / np.maximum(weights.sum(axis=0), 1e-300)
        indices = np.where(weights > 0, indices, indices[nearest, sensors])  # 0 × NaN is NaN
        return _Weights(indices, np.where(flags > 0, np.nan, weights), flags)

    def __call__(self, members: Array) -> Array:
        corners = zip(self._used.indices, self._used.weights, strict=True)
        if not self._period:
            return np.asarray(sum(members[:, indices] * weights for indices, weights in corners))
        # Half-way between 359° and 1° lies 360°, so each corner is turned to lie near the first.
        first = members[:, self._used.indices[0]]
        predicted = np.zeros(first.shape)
        for indices, weights in corners:
            values = members[:, indices]
            turns = np.rint((values - first) / self._period)
            predicted += (values - turns * self._period) * weights
        return predicted

    def jacobian(self, members: Array) -> Array:
        matrix = np.zeros((len(self._places), members.shape[1]))
        np.add.at(matrix, (np.arange(len(matrix)), self._used.indices), self._used.weights)
        return matrix

    def locate(self, space: Space) -> Array:
        return self._places

    def measured_components(self, size: int) -> Indices:
        return np.asarray(self._used.indices[0])

    def sensor_flags(self) -> NDArray[np.int8] | None:
        return self._used.flags if self._used.flags.any() else None

    def without_masked_cells(self, is_masked: Mask) -> Interpolate:
        masked = self._copy()
        masked._is_masked = is_masked[self._whole.indices]
        masked._state = None
        return masked

    def sparse_form(self, size: int) -> tuple[Indices, Interpolate]:
        cells = self._whole.indices
        sparse = self._copy()
        sparse._whole = self._whole._replace(indices=np.arange(cells.size).reshape(cells.shape))
        sparse._state = None  # it will be told the mask of these cells
        return cells.ravel(), sparse

    def for_sensors(self, sensors: Indices) -> Interpolate:
        indices, weights, flags = self._used
        part = copy.copy(self)
        part._used = _Weights(indices[:, sensors], weights[:, sensors], flags[sensors])
        part._places = self._places[sensors]
        return part

    def for_state_of(self, model: ForecastModel) -> Interpolate:
        moved = self._copy()
        moved._place_in(model)
        return moved

    def _copy(self) -> Interpolate:
        """A copy that works its weights out afresh."""
        other = copy.copy(self)
        vars(other).pop("_used", None)
        return other


def _components_of(field: str | None, layout: Layout, is_outline: bool) -> Indices:
    """Those of the field, which must be named if there are several."""
    if field is not None:
        return layout.components(field)
    names = (layout.names or [])[: layout.own]
    fields = dict.fromkeys(names)
    # A model may name each of its points, which are then one field. An outline names only fields.
    if len(fields) > 1 and (is_outline or len(names) > len(fields)):
        raise InputError(f"The model has several fields. Choose a `field` of: {listing(fields)}.")
    return np.arange(layout.own)


def interpolation_for(series: Observations, model: ForecastModel, field: str | None) -> Interpolate:
    """By default, of the field that has the name of the observed variable."""
    if series.positions is None:
        raise InputError(
            "Where are the sensors? Name their coordinates with `position`, or give the operator its "
            "`positions` in the order of `columns`."
        )
    layout = outline_of(model)
    observed = plain(set(provenance_of(series).quantities))
    named = [name for name in set(layout.names or ()) if plain([name]) == observed]
    field = field or next(iter(named), None)
    first = _components_of(field, layout, is_stored(model))[0]
    if layout.names:
        units = layout.units[first] if layout.units else ""
        require_one_quantity(series, layout.names[first], units)
    return Interpolate(model, positions_for(series, model, layout, field), field)


def _stencil(space: Space, columns: Listed | Gridded, sensors: Array) -> tuple[Stencil, Array]:
    """Also returns the sensors' positions, with the space's axes."""
    vertical, axes = space.vertical, space.positions.shape[1]
    count, column = axes - (vertical is not None), 2 if vertical is None else vertical.axis
    has_levels = sensors.shape[1] == count + 1 and (vertical is not None or bool(space.radius))
    places, wanted = (
        (np.delete(sensors, column, axis=1), sensors[:, column]) if has_levels else (sensors, None)
    )
    # The empty pixels of a swath have no place, or a fill value for one.
    is_placed = ~np.isnan(places.sum(axis=1))
    if places.shape[1] != count or not is_placed.any():
        raise InputError(f"Each sensor's position needs {axes} coordinate(s).")
    places = np.where(is_placed[:, None], places, places[is_placed.argmax()])
    if space.radius:
        is_placed &= abs(places[:, 1]) <= 90
        places = turned(places)
    found = columns.around(places)
    found = found._replace(is_outside=found.is_outside | ~is_placed)
    cells = columns.cells(found.indices)
    if len(cells.starts) - 1 == len(cells.levels):
        if wanted is not None and len(np.unique(wanted[~np.isnan(wanted)])) > 1:
            raise InputError(
                "The sensors lie at several vertical levels, but the field has only one. Keep one "
                "level with `select`, or give only their horizontal positions."
            )
        found = found._replace(indices=cells.components[cells.numbers] + cells.shifts)
        wanted = cells.levels[cells.numbers[0]]
    elif wanted is None or np.isnan(wanted).all():
        assert vertical is not None
        raise InputError(
            f"The field varies with {vertical.name}. Give that in each sensor's position."
        )
    else:
        found = _with_levels(found, cells, wanted)
    if vertical is not None:
        places = np.insert(places, column, wanted, axis=1)
    return found, places


def _with_levels(found: Stencil, cells: Cells, wanted: Array) -> Stencil:
    """Each corner's column is taken at the sensor's level. One that does not reach it has no say."""
    levels, starts, components, numbers, shifts = cells
    surface = 0 if abs(np.nanmin(levels)) <= abs(np.nanmax(levels)) else -1
    own = [
        within_columns(levels, starts, columns, np.nan_to_num(wanted), surface)
        for columns in numbers
    ]
    is_short = np.array([stencil.is_outside for stencil in own]) | np.isnan(levels[starts[numbers]])
    is_outside = (
        found.is_outside
        | np.isnan(wanted)
        | is_short[found.weights.argmax(axis=0), range(len(wanted))]
    )
    shares = np.where(is_short & ~is_outside, 0.0, found.weights)
    weights = (
        np.array([stencil.weights for stencil in own]) * (shares / shares.sum(axis=0))[:, None]
    )
    indices = (
        components[np.array([stencil.indices for stencil in own])] + (shifts + 0 * numbers)[:, None]
    )
    return Stencil(np.vstack(indices), np.vstack(weights), is_outside)  # type: ignore[call-overload]
