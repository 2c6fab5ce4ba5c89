"""The operator that interpolates a field to the sensors' places."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.model import ForecastModel, is_stored
from dafilter._core.operator import ObservationOperator
from dafilter._geometry.grid import grid_of, is_blank
from dafilter._geometry.space import Space, as_positions
from dafilter._series.observations import Observations, provenance_of
from dafilter._state.identity_model import IdentityModel, outline_of
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import InputError, NothingObservedError, listing
from dafilter._support.labels import plain
from dafilter.observations._columns import Gridded, Listed
from dafilter.observations._pairing import positions_for, require_one_quantity
from dafilter.observations._stencils import Stencil
from dafilter.observations._weights import (
    Weights,
    columns_around,
    lacking_levels,
    require_one_level,
    with_levels,
    without_masked,
)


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
            raise NothingObservedError(
                f"Every sensor lies outside the grid, the first at {example}. Check the units, and the "
                f"order of the coordinates{order}."
            )

    @property
    def position_axis_names(self) -> Sequence[str]:  # type: ignore[override]
        """Of the columns of `positions`."""
        return self._axes

    @functools.cached_property
    def _used(self) -> Weights:
        """The stencil without its masked cells. A Dataset's mask is read only now."""
        is_masked = self._is_masked
        if is_masked is None and self._state is not None:
            variable, first = self._state
            is_masked = is_blank(variable.values.ravel()[self._whole.indices - first])
        return without_masked(self._whole, is_masked)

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
        part._used = Weights(indices[:, sensors], weights[:, sensors], flags[sensors])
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


def field_of(operator: Interpolate) -> str | None:
    return operator._field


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
        require_one_quantity(provenance_of(series).quantities, layout.names[first], units)
    return Interpolate(model, positions_for(series, model, layout, field), field)


def _stencil(space: Space, columns: Listed | Gridded, sensors: Array) -> tuple[Stencil, Array]:
    """Also returns the sensors' positions, with the space's axes."""
    vertical, axes = space.vertical, space.positions.shape[1]
    count, column = axes - (vertical is not None), 2 if vertical is None else vertical.axis
    has_levels = sensors.shape[1] == count + 1 and (vertical is not None or bool(space.radius))
    places, wanted = (
        (np.delete(sensors, column, axis=1), sensors[:, column]) if has_levels else (sensors, None)
    )
    if places.shape[1] != count:
        raise InputError(f"Each sensor's position needs {axes} coordinate(s).")
    found, places = columns_around(columns, places, bool(space.radius))
    cells = columns.cells(found.indices)
    if len(cells.starts) - 1 == len(cells.levels):
        if wanted is not None:
            require_one_level(wanted)
        found = found._replace(indices=cells.components[cells.numbers] + cells.shifts)
        wanted = cells.levels[cells.numbers[0]]
    elif wanted is None or np.isnan(wanted).all():
        assert vertical is not None
        raise lacking_levels(vertical)
    else:
        assert vertical is not None
        found = with_levels(found, cells, wanted, vertical)
    if vertical is not None:
        places = np.insert(places, column, wanted, axis=1)
    return found, places
