"""Distances and searches in a `Space`. Distances are horizontal, if it has a vertical axis."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dafilter._geometry.space import Extended, Space
from dafilter._support.arguments import Array, Indices

_ANCHORS, _BINS_PER_DOUBLING, _PAIRS_PER_BIN = 64, 4, 4
_MASKED = -2  # in place of a field


class Pairs(NamedTuple):
    first: Indices
    second: Indices
    bins: Indices  # each pair's class of distance
    distances: Array  # each class's mean, rising


class Geometry:
    """What is worked out from a space. `searches` holds the latest, as (key, result, pairs)."""

    def __init__(self, space: Space) -> None:
        self.positions, self.radius = space.positions, space.radius
        self.vertical = None if space.vertical is None else space.vertical.axis
        self._across = [k for k in range(space.positions.shape[1]) if k != self.vertical]
        self.period = None if space.period is None else space.period[self._across]
        self.fields = np.full(len(self.positions), -1) if space.fields is None else space.fields
        if space.is_masked is not None:
            self.fields = np.where(space.is_masked, _MASKED, self.fields)
        self.is_placed = ~np.isnan(self.positions[:, self._across].sum(axis=1)) & (
            self.fields != _MASKED
        )
        self._base = geometry_of(space.base) if isinstance(space, Extended) else None
        self.searches: list[tuple[Any, Any, int]] = []
        self._sites: dict[object, tuple[Indices, Indices, Indices]] = {}

    def domains(
        self, by_place: bool, by_level: bool, by_field: bool
    ) -> tuple[Indices, Indices, Indices]:
        """Components that every sensor reaches alike. All that are masked form one domain.

        Site i holds `components[starts[i]:starts[i + 1]]`, of which `firsts[i]` is one.
        """
        if (key := (by_place, by_level, by_field)) not in self._sites:
            axes = [
                k
                for k in range(self.positions.shape[1])
                if (by_level if k == self.vertical else by_place)
            ]
            columns = [
                *self.positions[:, axes].T,
                self.fields if by_field else np.zeros(len(self.fields)),
            ]
            columns = [np.where(self.fields == _MASKED, -np.inf, x) for x in columns]
            components, starts = grouped(columns)
            self._sites[key] = components[starts[:-1]], starts, components
        return self._sites[key]

    @functools.cached_property
    def columns(self) -> Array:
        """One position for each place."""
        firsts = self.domains(True, False, False)[0]
        return self.positions[firsts[self.is_placed[firsts]]]

    def embedded(self, positions: Array) -> Array:
        """Points as a `tree` holds them."""
        points = positions[:, self._across]
        if self.radius:
            east, north = np.radians(points).T
            across = np.cos(north)
            return np.column_stack([across * np.cos(east), across * np.sin(east), np.sin(north)])
        if self.period is None:
            return points
        lengths = np.where(self.period > 0, self.period, 1.0)
        return np.where(self.period > 0, points % lengths % lengths, points)  # −1e-17 % 1 is 1

    def tree(self, positions: Array) -> tuple[Any, Indices, Indices]:
        """A search tree of the points that lie somewhere, their indices, and the others'."""
        is_free = np.isnan(positions[:, self._across]).any(axis=1)
        tree = self.tree_of(self.embedded(positions[~is_free]))
        return tree, np.flatnonzero(~is_free), np.flatnonzero(is_free)

    def tree_of(self, points: Array) -> Any:
        """They are `embedded`."""
        from scipy.spatial import KDTree  # slow to import

        return KDTree(points, 16, boxsize=None if self.radius else self.period)

    @functools.cached_property
    def pairs(self) -> Pairs:
        """A fixed sample of pairs of components, which covers every distance.

        With a vertical axis, both are of one field, and of one level if others share that.
        """
        if self._base is not None:
            return self._base.pairs
        placed = np.flatnonzero(self.is_placed)
        points = self.embedded(self.positions[placed])

        def apart(anchor: int) -> Array:
            distances = self.distances(points, points[anchor])
            if self.vertical is None:
                return distances
            is_own = self.fields[placed] == self.fields[placed[anchor]]
            gaps = np.nan_to_num(
                abs(
                    self.positions[placed, self.vertical]
                    - self.positions[placed[anchor], self.vertical]
                )
            )
            layer = np.count_nonzero(is_own) // np.count_nonzero(is_own & (distances == 0))
            is_level = (
                gaps == 0
                if (is_own & (gaps == 0)).sum() > 1
                else gaps <= np.sort(gaps[is_own])[layer - 1]
            )
            return distances * (is_own & is_level)

        return _sampled(placed, apart, _ANCHORS)

    @functools.cached_property
    def vertical_pairs(self) -> Pairs:
        """The same within the columns of a field."""
        if self._base is not None:
            return self._base.vertical_pairs
        placed = np.flatnonzero(self.is_placed)
        order, starts = grouped([*self.positions[placed][:, self._across].T, self.fields[placed]])
        deep = np.flatnonzero(np.diff(starts) > 1)
        chosen = np.random.default_rng(0).permutation(deep)[: 4 * _ANCHORS]
        columns = [order[starts[k] : starts[k + 1]] for k in chosen]
        placed = placed[np.concatenate([np.zeros(0, np.intp), *columns])]
        column_of, levels = (
            np.repeat(chosen, np.diff(starts)[chosen]),
            self.positions[placed, self.vertical],
        )
        return _sampled(
            placed,
            lambda k: np.nan_to_num(abs(levels - levels[k])) * (column_of == column_of[k]),
            8 * _ANCHORS,
        )

    def distances(self, points: Array, point: Array) -> Array:
        """Both are `embedded`."""
        offsets = abs(points - point)
        if self.period is not None and not self.radius:
            offsets = np.where(self.period > 0, np.minimum(offsets, self.period - offsets), offsets)
        return self.arc(np.sqrt((offsets**2).sum(axis=1)))

    def chord(self, distance: float) -> float:
        """A distance as the tree measures it."""
        if not self.radius:
            return distance
        return float(2.000001 * np.sin(min(distance / self.radius, np.pi) / 2))

    def arc(self, chords: Array) -> Array:
        return 2 * self.radius * np.arcsin(np.minimum(chords / 2, 1)) if self.radius else chords


def grouped(columns: list[Any]) -> tuple[Indices, Indices]:
    """The rows in order, and where each group of equal ones starts. NaN equals itself."""
    keys = [np.where(np.isnan(x), np.inf, x) for x in columns]
    order = np.lexsort(keys[::-1])
    is_first = np.zeros(len(order), bool)
    is_first[:1] = True
    for key in (key[order] for key in keys):
        is_first[1:] |= key[1:] != key[:-1]
    return order, np.append(np.flatnonzero(is_first), len(order))


def _sampled(components: Indices, apart: Callable[[int], Array], anchors: int) -> Pairs:
    """`apart` gives one's distance from each, with 0 for those that make no pair with it."""
    rng = np.random.default_rng(0)  # part of the method, not of a run
    found = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0, np.int16), np.zeros(0))]
    for anchor in rng.permutation(len(components))[:anchors]:
        distances = apart(anchor)
        others = rng.permutation(np.flatnonzero(distances > 1e-9 * distances.max()))
        bins = np.rint(_BINS_PER_DOUBLING * np.log2(distances[others])).astype(np.int16)
        order = np.argsort(bins, kind="stable")
        others, bins = others[order], bins[order]
        kept = np.arange(len(bins)) - np.searchsorted(bins, bins) < _PAIRS_PER_BIN
        chosen = others[kept]
        found.append((np.full(len(chosen), anchor), chosen, bins[kept], distances[chosen]))
    first, second, bins, distances = (np.concatenate(part) for part in zip(*found, strict=True))
    bins = np.unique(bins, return_inverse=True)[1]
    means = np.bincount(bins, distances) / np.bincount(bins)
    return Pairs(components[first], components[second], bins, means)


_KNOWN: weakref.WeakKeyDictionary[Space, Geometry] = weakref.WeakKeyDictionary()


def geometry_of(space: Space) -> Geometry:
    """The same one for as long as the space lives, so that a run searches once."""
    if space not in _KNOWN:
        _KNOWN[space] = Geometry(space)
    return _KNOWN[space]
