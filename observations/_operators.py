"""Operators that read or combine components of the state."""

from __future__ import annotations

import copy
from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.operator import ObservationOperator
from dafilter._geometry.space import Space
from dafilter._series.observed_values import Flag
from dafilter._support.arguments import Array, Indices, Mask, as_finite, as_floats
from dafilter._support.errors import InputError


class _Reading(ObservationOperator):
    """A sensor that reads a masked cell is flagged, so the others never meet one."""

    _flags: NDArray[np.int8] | None = None

    def without_masked_cells(self, is_masked: Mask) -> ObservationOperator:
        masked = copy.copy(self)
        masked._flags = np.where(self._reads(is_masked), Flag.MASKED, Flag.USED).astype(np.int8)
        return masked

    def sensor_flags(self) -> NDArray[np.int8] | None:
        return self._flags

    @abstractmethod
    def _reads(self, is_masked: Mask) -> Mask:
        """Which sensors read a masked cell."""


class Identity(_Reading):
    """Observes every component."""

    is_linear = True

    def __call__(self, members: Array) -> Array:
        return as_floats(members, "members").copy()

    def jacobian(self, members: Array) -> Array:
        return np.eye(members.shape[1])

    def locate(self, space: Space) -> Array:
        return space.positions

    def sparse_form(self, size: int) -> tuple[Indices, ObservationOperator]:
        return np.arange(size), Identity()

    def _components(self, size: int) -> Indices:
        return np.arange(size)

    def _reads(self, is_masked: Mask) -> Mask:
        return is_masked


class Subset(_Reading):
    """Observes some components, by their indices.

    Args:
        indices: (p,), counted from 0.
    """

    is_linear = True

    def __init__(self, indices: ArrayLike) -> None:
        if any(isinstance(i, str) for i in np.asarray(indices, object).flat):
            raise InputError("indices must be numbers. For names, use the operator `named`.")
        given = np.array(as_finite(indices, "indices"), ndmin=1)
        is_mask = np.asarray(indices).dtype == bool
        if is_mask or given.ndim != 1 or not len(given) or (given % 1).any() or given.min() < 0:
            raise InputError(f"indices must be whole numbers from 0 up, not {indices!r:.60}.")
        self.indices = given.astype(np.intp)
        self._largest = int(given.max())

    def __call__(self, members: Array) -> Array:
        states = as_floats(members, "members")
        if self._largest >= states.shape[1]:
            raise InputError(
                f"The operator observes index {self._largest}, but the state has only "
                f"{states.shape[1]} components. Indices count from 0."
            )
        return np.asarray(states.take(self.indices, axis=1))

    def jacobian(self, members: Array) -> Array:
        return np.asarray(self.indices[:, None] == np.arange(members.shape[1]), np.float64)

    def locate(self, space: Space) -> Array:
        return np.asarray(space.positions[self.indices])

    def sparse_form(self, size: int) -> tuple[Indices, ObservationOperator]:
        return self.indices, Identity()

    def _components(self, size: int) -> Indices:
        return self.indices

    def _reads(self, is_masked: Mask) -> Mask:
        return Subset.__call__(self, is_masked[None].astype(float))[0] > 0


class Linear(_Reading):
    """Observes a matrix times the state.

    Args:
        matrix: (p, d), a row for each sensor.
        positions: (p,) or (p, axes), where the sensors lie. For localisation.
    """

    is_linear = True

    def __init__(self, matrix: ArrayLike, positions: ArrayLike | None = None) -> None:
        self.matrix, self.positions = np.array(as_finite(matrix, "matrix"), ndmin=2), positions
        if self.matrix.ndim != 2 or not self.matrix.size:
            raise InputError(f"matrix has shape {self.matrix.shape}. Give (observations, state).")

    def __call__(self, members: Array) -> Array:
        states = as_floats(members, "members")
        if states.shape[1] != self.matrix.shape[1]:
            raise InputError(
                f"The operator's matrix has {self.matrix.shape[1]} columns, but the state has "
                f"{states.shape[1]} components. Give one column for each."
            )
        return states @ self.matrix.T

    def jacobian(self, members: Array) -> Array:
        return self.matrix

    def _reads(self, is_masked: Mask) -> Mask:
        Linear.__call__(self, is_masked[None].astype(float))  # which checks the size
        return np.asarray(self.matrix[:, is_masked].any(axis=1))
