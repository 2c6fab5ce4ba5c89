"""Random fields whose correlation at a distance r is exp(−r² / 2 length²)."""

import numpy as np

from dafilter._geometry.space import HalfWidths, Space, by_direction, horizontal_of, unit_vectors
from dafilter._support.arguments import Array, Indices

_MOST_EXACT = 2000  # points
_WAVES = 1024
_POINTS_AT_ONCE = 4096


class RandomField:
    """Of unit variance. Each group of components is independent of the others.

    Components that lie nowhere are white. A small field is exact. A large one is a sum of random
    waves (Rahimi and Recht 2007), whose correlations are off by about 0.02 in any one draw.
    """

    def __init__(self, space: Space, groups: list[Indices], length: HalfWidths) -> None:
        self._size = len(space.positions)
        is_placed = ~np.isnan(space.positions.sum(axis=1))
        self._groups = [group[is_placed[group]] for group in groups if is_placed[group].any()]
        self._points = [_scaled(space, space.positions[group], length) for group in self._groups]
        self._roots = [_root(x) if len(x) <= _MOST_EXACT else None for x in self._points]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(count, components)"""
        result = rng.standard_normal((count, self._size))
        for group, points, root in zip(self._groups, self._points, self._roots, strict=True):
            if root is None:
                result[:, group] = _waves(points, count, rng)
            else:
                result[:, group] = result[:, group] @ root
        return result


def _scaled(space: Space, positions: Array, length: HalfWidths) -> Array:
    """Points whose straight distances count in correlation lengths."""
    horizontal, vertical = by_direction(space, length, "length")
    columns = [_flat(space, horizontal_of(space, positions)) / horizontal]
    if space.vertical is not None:
        columns.append(positions[:, space.vertical.axis] / vertical)
    return np.column_stack(columns)


def _flat(space: Space, positions: Array) -> Array:
    """Points whose straight distances are the chords of a sphere or a ring."""
    if space.radius:
        return space.radius * unit_vectors(positions)
    periods = np.zeros(positions.shape[1])
    if space.period is not None:
        periods = horizontal_of(space, space.period[None])[0]
    columns = []
    for values, radius in zip(positions.T, periods / (2 * np.pi), strict=True):
        if radius:
            columns += [radius * np.cos(values / radius), radius * np.sin(values / radius)]
        else:
            columns.append(values - values.mean())
    return np.column_stack(columns)


def _root(points: Array) -> Array:
    """The correlations' symmetric root, which does not depend on an eigensolver's signs."""
    squares = sum((axis[:, None] - axis) ** 2 for axis in points.T)
    values, vectors = np.linalg.eigh(np.exp(-0.5 * squares))
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _waves(points: Array, count: int, rng: np.random.Generator) -> Array:
    frequencies = rng.standard_normal((points.shape[1], _WAVES))
    amplitudes = (rng.standard_normal((2, count, _WAVES)) / np.sqrt(_WAVES)).astype(np.float32)
    result = np.empty((count, len(points)))
    for first in range(0, len(points), _POINTS_AT_ONCE):
        block = slice(first, first + _POINTS_AT_ONCE)
        phases = (points[block] @ frequencies).astype(np.float32).T
        result[:, block] = amplitudes[0] @ np.cos(phases) + amplitudes[1] @ np.sin(phases)
    return result
