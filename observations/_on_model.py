"""Operators that are built from a model's names and positions."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.layout import Layout
from dafilter._core.model import ForecastModel
from dafilter._core.operator import ObservationOperator
from dafilter._core.space import as_positions
from dafilter._support.arguments import Array, Indices, first_true
from dafilter._support.errors import InputError, listing
from dafilter.observations._operators import Subset


class Named(Subset):
    """Observes the components of `model` that have these `names`, in this order."""

    _is_by_name = True

    def __init__(self, model: ForecastModel, names: Sequence[str]) -> None:
        layout, wanted = Layout(model), [names] if isinstance(names, str) else names
        super().__init__([index for name in wanted for index in layout.components(name)])


class Interpolate(ObservationOperator):
    """Interpolates a field linearly along each axis of its grid, at the sensors' positions.

    Args:
        model: has a `grid`, or `positions` that form one.
        positions: (p,) or (p, axes), in the order of the grid's axes; on a sphere (longitude,
            latitude).
        field: its name, if the model has several.
    """

    is_linear = True

    def __init__(
        self, model: ForecastModel, positions: ArrayLike, field: str | None = None
    ) -> None:
        layout = Layout(model)
        if (space := layout.space) is None:
            raise InputError(f"Interpolation needs positions. Give {layout.owner} a `grid`.")
        self.positions = sensors = as_positions(positions)
        self._axes = layout.axes
        components = np.arange(layout.observable) if field is None else layout.components(field)
        points = space.positions[components]
        if sensors.shape[1] != points.shape[1] or np.isnan(sensors).any():
            raise InputError(f"Each sensor's position needs {points.shape[1]} coordinate(s).")
        axes, cells = zip(*(np.unique(c, return_inverse=True) for c in points.T), strict=True)
        if np.prod([len(axis) for axis in axes], dtype=float) != len(np.unique(points, axis=0)):
            raise InputError(
                "The model's positions form no grid. Use Linear with your own weights."
            )
        lookup = np.empty([len(axis) for axis in axes], np.intp)
        if lookup.size != len(components):
            fields = listing(dict.fromkeys(layout.names or ()))
            raise InputError(f"Several components share a position. Choose a `field` of: {fields}.")
        lookup[cells] = components
        periods = [0.0] * len(axes) if space.period is None else space.period.tolist()
        coordinates = list(sensors.T)
        if space.radius:  # longitudes may be counted from −180 or from 0
            coordinates[0] = axes[0][0] + (coordinates[0] - axes[0][0]) % 360
            gap = 360 - np.ptp(axes[0])
            periods[0] = 360.0 if gap <= 1.01 * np.diff(axes[0]).max(initial=0) else 0.0
        brackets = [_bracket(*along) for along in zip(axes, coordinates, periods, strict=True)]
        corners = list(itertools.product(*brackets))
        self._indices = np.array([lookup[tuple(i for i, _ in corner)] for corner in corners])
        self._weights = np.array([np.prod([w for _, w in corner], axis=0) for corner in corners])

    def __call__(self, members: Array) -> Array:
        pairs = zip(self._indices, self._weights, strict=True)
        return np.asarray(sum(members[:, indices] * weights for indices, weights in pairs))

    def jacobian(self, members: Array) -> Array:
        matrix = np.zeros((self._indices.shape[1], members.shape[1]))
        np.add.at(matrix, (np.arange(len(matrix)), self._indices), self._weights)
        return matrix

    def _measured(self, size: int) -> Indices:
        return self._indices[0]


def _bracket(axis: Array, where: Array, period: float) -> list[tuple[Indices, Array]]:
    """The grid points on either side of each position, with their weights."""
    count = len(axis)
    if period:
        where, axis = axis[0] + (where - axis[0]) % period, np.append(axis, axis[0] + period)
    slack = 1e-6 * (np.ptp(axis) or 1.0)
    if (sensor := first_true((where < axis[0] - slack) | (where > axis[-1] + slack))) is not None:
        raise InputError(
            f"Sensor {sensor} lies at {where[sensor]:g}, outside the grid's {axis[0]:g} to "
            f"{axis[-1]:g}. Leave it out, or check the order of the coordinates."
        )
    fractional = np.interp(where, axis, np.arange(len(axis)))
    below = fractional.astype(np.intp)
    return [(below % count, 1 - (fractional - below)), ((below + 1) % count, fractional - below)]
