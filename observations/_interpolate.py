"""The operator that interpolates a field to the sensors' places."""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._analysis.geometry import grouped
from dafilter._core.layout import Layout
from dafilter._core.model import AtRest, ForecastModel
from dafilter._core.observations import Observations, provenance_of
from dafilter._core.observed_values import Flag
from dafilter._core.operator import ObservationOperator
from dafilter._core.space import Space, Vertical, as_positions, horizontal_of
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import InputError, listing
from dafilter._support.labels import plain
from dafilter._support.units import factor_between
from dafilter.observations._stencils import Stencil, across, within_columns


class Interpolate(ObservationOperator):
    """Interpolates a field linearly to the sensors' positions, in the vertical too.

    The grid may be regular, curvilinear or unstructured. No masked cell is used. A sensor outside the
    grid, or whose nearest cell is masked, is predicted as NaN, and a run flags it and leaves it out.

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
        model = AtRest(model) if hasattr(model, "data_vars") else model
        layout, self._field = Layout(model), field
        if (space := layout.space) is None:
            raise InputError(f"Interpolation needs positions. Give {layout.owner} a `grid`.")
        self.positions, self._axes = as_positions(positions), layout.axes
        names = (layout.names or [])[: layout.own]
        if field is None and len(names) > len(fields := dict.fromkeys(names)) > 1:
            raise InputError(
                f"The model has several fields. Choose a `field` of: {listing(fields)}."
            )
        components = np.arange(layout.own) if field is None else layout.components(field)
        components = components[
            ~np.isnan(horizontal_of(space, space.positions[components]).sum(axis=1))
        ]
        stencil, self._places = _stencil(space, components, self.positions)
        self._whole = stencil._replace(indices=components[stencil.indices])
        if stencil.is_outside.all():
            first = ", ".join(f"{x:g}" for x in self.positions[0])
            order = f": {listing(self._axes)}" if self._axes else ""
            raise InputError(
                f"Every sensor lies outside the grid, the first at {first}. Check the units, and the "
                f"order of the coordinates{order}."
            )
        self._set_mask(space.is_masked)

    def _set_mask(self, is_masked: Mask | None) -> None:
        indices, weights, is_outside = self._whole
        sensors, nearest = np.arange(len(is_outside)), weights.argmax(axis=0)
        self._flags = np.where(is_outside, Flag.OUTSIDE, Flag.USED).astype(np.int8)
        if is_masked is not None:
            weights = weights * ~is_masked[indices]
            nearest = weights.argmax(axis=0)
            is_dry = weights[nearest, sensors] < (1 - 1e-9) * self._whole.weights.max(axis=0)
            self._flags[is_dry & ~is_outside] = Flag.MASKED
            weights = weights / np.maximum(weights.sum(axis=0), 1e-300)
        self._indices = np.where(weights > 0, indices, indices[nearest, sensors])  # 0 × NaN is NaN
        self._weights = np.where(self._flags > 0, np.nan, weights)

    def __call__(self, members: Array) -> Array:
        pairs = zip(self._indices, self._weights, strict=True)
        return np.asarray(sum(members[:, indices] * weights for indices, weights in pairs))

    def jacobian(self, members: Array) -> Array:
        matrix = np.zeros((self._indices.shape[1], members.shape[1]))
        np.add.at(matrix, (np.arange(len(matrix)), self._indices), self._weights)
        return matrix

    def locate(self, space: Space) -> Array:
        return self._places

    def _measured(self, size: int) -> Indices:
        return self._indices[0]

    def _unusable(self, sensors: int) -> NDArray[np.int8] | None:
        return self._flags if self._flags.any() else None

    def _with_mask(self, is_masked: Mask, fill: Array) -> Interpolate:
        masked = copy.copy(self)
        masked._set_mask(is_masked)
        return masked

    def _only(self, sensors: Indices) -> Interpolate:
        part = copy.copy(self)
        part._indices, part._weights = self._indices[:, sensors], self._weights[:, sensors]
        part._places, part._flags = self._places[sensors], self._flags[sensors]
        return part


def on_model(operator: Interpolate, model: ForecastModel) -> Interpolate:
    """The same field at the same places, in another model's state."""
    return Interpolate(model, np.asarray(operator.positions), operator._field)


def interpolation_for(series: Observations, model: ForecastModel, field: str | None) -> Interpolate:
    """By default, of the field that has the name of the observed variable."""
    if series.positions is None:
        raise InputError(
            "Where are the sensors? Name their coordinates with `position`, or give the operator its "
            "`positions` in the order of `columns`."
        )
    layout, known = Layout(model), provenance_of(series)
    named = [
        name for name in set(layout.names or ()) if plain([name]) == plain(set(known.quantities))
    ]
    positions, vertical = series.positions.copy(), layout.space and layout.space.vertical
    if vertical and vertical.axis < positions.shape[1] == len(layout.axes):
        positions[:, vertical.axis] = _levels(positions, vertical, *known.levels)
    return Interpolate(model, positions, field or next(iter(named), None))


def _levels(positions: Array, vertical: Vertical, units: str, points_down: bool | None) -> Array:
    """The sensors' own, as the model counts them."""
    levels = positions[:, vertical.axis]
    levels = -levels if {points_down, vertical.points_down} == {True, False} else levels
    if not (units and vertical.units) or units == vertical.units:
        return levels
    if factor := factor_between(units, vertical.units):
        return levels * factor
    if units in ("dbar", "decibar") and (factor := factor_between("m", vertical.units)):
        # The sea's pressure as a depth, after Saunders (1981).
        gravity = 5.92e-3 + 5.25e-3 * np.sin(np.radians(positions[:, 1])) ** 2
        return levels * (1 - gravity - 2.21e-6 * abs(levels)) * factor
    raise InputError(
        f"The observations' vertical levels are in {units}, but the model's {vertical.name} is in "
        f"{vertical.units}. Convert them, or give your own operator."
    )


def _stencil(space: Space, components: Indices, sensors: Array) -> tuple[Stencil, Array]:
    """Its indices count in `components`. Also returns the sensors' positions, with the space's axes."""
    points, vertical = space.positions[components], space.vertical
    flat, count = horizontal_of(space, points), space.positions.shape[1] - (vertical is not None)
    levels = np.zeros(len(points)) if vertical is None else points[:, vertical.axis]
    column = 2 if vertical is None else vertical.axis
    has_levels = sensors.shape[1] == count + 1 and (vertical is not None or bool(space.radius))
    places, wanted = (
        (np.delete(sensors, column, axis=1), sensors[:, column]) if has_levels else (sensors, None)
    )
    if places.shape[1] != count or np.isnan(places).any():
        raise InputError(f"Each sensor's position needs {points.shape[1]} coordinate(s).")
    if space.radius:  # longitudes may be counted from −180 or from 0
        flat, places = (np.column_stack([x[:, 0] % 360 % 360, x[:, 1]]) for x in (flat, places))
    order, starts = grouped([*flat.T, levels])
    if len(starts) - 1 <= len(points) / 2:  # a few repeats are a halo
        raise InputError("Several components share a position. Use Linear with your own weights.")
    order = order[starts[:-1]]
    order = order[~np.isnan(levels[order])]
    starts = grouped(list(flat[order].T))[1]
    periods = (
        np.zeros(count) if space.period is None else horizontal_of(space, space.period[None])[0]
    )
    found = across(flat[order[starts[:-1]]], places, periods, bool(space.radius))
    if len(starts) - 1 == len(order):
        if wanted is not None and len(np.unique(wanted[~np.isnan(wanted)])) > 1:
            raise InputError(
                "The sensors lie at several vertical levels, but the field has only one. Keep one "
                "level with `select`, or give only their horizontal positions."
            )
        found, wanted = (
            found._replace(indices=order[found.indices]),
            levels[order[found.indices[0]]],
        )
    elif wanted is None or np.isnan(wanted).all():
        assert vertical is not None
        raise InputError(
            f"The field varies with {vertical.name}. Give that in each sensor's position."
        )
    else:
        found = _with_levels(found, levels[order], starts, wanted)
        found = found._replace(indices=order[found.indices])
    if vertical is not None:
        places = np.insert(places, column, wanted, axis=1)
    return found, places


def _with_levels(found: Stencil, levels: Array, starts: Indices, wanted: Array) -> Stencil:
    """Each corner's column is taken at the sensor's level. One that does not reach it has no say."""
    surface = 0 if abs(levels.min()) <= abs(levels.max()) else -1
    own = [
        within_columns(levels, starts, columns, np.nan_to_num(wanted), surface)
        for columns in found.indices
    ]
    is_short = np.array([stencil.is_outside for stencil in own])
    is_outside = (
        found.is_outside
        | np.isnan(wanted)
        | is_short[found.weights.argmax(axis=0), range(len(wanted))]
    )
    shares = np.where(is_short & ~is_outside, 0.0, found.weights)
    weights = [
        stencil.weights * share
        for stencil, share in zip(own, shares / shares.sum(axis=0), strict=True)
    ]
    return Stencil(np.vstack([stencil.indices for stencil in own]), np.vstack(weights), is_outside)
