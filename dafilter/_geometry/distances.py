"""Distances and searches in a `Space`. Distances are horizontal, if it has a vertical axis."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dafilter._geometry.space import Extended, Space, unit_vectors
from dafilter._support.arguments import Array, Indices, Mask

_ANCHORS = 64  # the components from which pairs are drawn
_BINS_PER_DOUBLING = 4  # of the distance
_PAIRS_PER_BIN = 4  # for each anchor
_MASKED = -2  # in place of a field


class Pairs(NamedTuple):
    components: Indices  # all that are in some pair
    first: Indices  # as places among those
    second: Indices
    bins: Indices  # each pair's class of distance
    distances: Array  # each class's mean, rising


class Geometry:
    """What is worked out from a space. `searches` holds the latest, as (key, result, pairs)."""

    def __init__(self, space: Space) -> None:
        self.positions = space.positions
        self.radius = space.radius
        self.vertical = None if space.vertical is None else space.vertical.axis
        self._horizontal = [k for k in range(space.positions.shape[1]) if k != self.vertical]
        self.period = None if space.period is None else space.period[self._horizontal]
        self.fields = (
            np.broadcast_to(-1, len(self.positions)) if space.fields is None else space.fields
        )
        if space.is_masked is not None:
            self.fields = np.where(space.is_masked, _MASKED, self.fields)
        has_position = ~np.isnan(self.positions[:, self._horizontal].sum(axis=1))
        self.is_placed = has_position & (self.fields != _MASKED)
        # An augmented state takes its pairs from the state itself.
        self._base = geometry_of(space.base) if isinstance(space, Extended) else None
        self.searches: list[tuple[Any, Any, int]] = []
        self._domains: dict[object, tuple[Indices, Indices, Indices]] = {}

    def domains(
        self, by_place: bool, by_level: bool, by_field: bool
    ) -> tuple[Indices, Indices, Indices]:
        """Local domains: components that every sensor reaches alike. All masked ones form one.

        Returns:
            `firsts`, `starts` and `components`. Domain i holds
            `components[starts[i]:starts[i + 1]]`, of which `firsts[i]` is one.
        """
        key = (by_place, by_level, by_field)
        if key not in self._domains:
            axes = list(self._horizontal) if by_place else []
            if by_level and self.vertical is not None:
                axes = sorted([*axes, self.vertical])
            fields = self.fields if by_field else np.zeros(len(self.fields))
            columns = [*self.positions[:, axes].T, fields]
            is_masked = self.fields == _MASKED
            components, starts = grouped([np.where(is_masked, -np.inf, x) for x in columns])
            self._domains[key] = (components[starts[:-1]], starts, components)
        return self._domains[key]

    @functools.cached_property
    def columns(self) -> Array:
        """One position for each place."""
        firsts = self.domains(True, False, False)[0]
        return self.positions[firsts[self.is_placed[firsts]]]

    @functools.cached_property
    def dimensions(self) -> int:
        """How many horizontal axes the positions vary along, but at least 1."""
        places = self.positions[self.is_placed][:, self._horizontal]
        return max(int((places != places[:1]).any(axis=0).sum()), 1)

    def embedded(self, positions: Array) -> Array:
        """Points as a `tree` holds them."""
        points = positions[:, self._horizontal]
        if self.radius:
            return unit_vectors(points)
        if self.period is None:
            return points
        lengths = np.where(self.period > 0, self.period, 1.0)
        return np.where(self.period > 0, points % lengths % lengths, points)  # −1e-17 % 1 is 1

    def tree(self, positions: Array) -> tuple[Any, Indices, Indices]:
        """A search tree of the points that lie somewhere, their indices, and the others'."""
        is_free = np.isnan(positions[:, self._horizontal]).any(axis=1)
        tree = self.tree_of(self.embedded(positions[~is_free]))
        return tree, np.flatnonzero(~is_free), np.flatnonzero(is_free)

    def tree_of(self, points: Array) -> Any:
        """A search tree of points that are `embedded`."""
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
            return distances * self._in_layer_of(anchor, placed, distances)

        return _sampled(placed, apart, _ANCHORS)

    def _in_layer_of(self, anchor: int, placed: Indices, distances: Array) -> Mask:
        """Which of the `placed` components are of the anchor's field and level."""
        fields = self.fields[placed]
        levels = self.positions[placed, self.vertical]
        is_same_field = fields == fields[anchor]
        gaps = np.nan_to_num(abs(levels - levels[anchor]))
        is_same_level = is_same_field & (gaps == 0)
        if is_same_level.sum() > 1:
            return np.asarray(is_same_level)
        # The levels follow the terrain, so take as many of the nearest as one layer holds.
        in_a_column = np.count_nonzero(is_same_field & (distances == 0))
        in_a_layer = np.count_nonzero(is_same_field) // in_a_column
        return np.asarray(is_same_field & (gaps <= np.sort(gaps[is_same_field])[in_a_layer - 1]))

    @functools.cached_property
    def vertical_pairs(self) -> Pairs:
        """A fixed sample of pairs within the columns of a field, which covers every distance."""
        if self._base is not None:
            return self._base.vertical_pairs
        placed = np.flatnonzero(self.is_placed)
        places = self.positions[placed][:, self._horizontal]
        order, starts = grouped([*places.T, self.fields[placed]])
        depths = np.diff(starts)
        chosen = np.random.default_rng(0).permutation(np.flatnonzero(depths > 1))[: 4 * _ANCHORS]
        columns = [order[starts[k] : starts[k + 1]] for k in chosen]
        components = placed[np.concatenate([np.zeros(0, np.intp), *columns])]
        column_of = np.repeat(chosen, depths[chosen])
        levels = self.positions[components, self.vertical]

        def apart(anchor: int) -> Array:
            gaps = np.nan_to_num(abs(levels - levels[anchor]))
            return np.asarray(gaps * (column_of == column_of[anchor]))

        return _sampled(components, apart, 8 * _ANCHORS)

    def distances(self, points: Array, point: Array) -> Array:
        """From each of the `points` to the `point`. Both are `embedded`."""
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
        """Distances from what the tree measures."""
        if not self.radius:
            return chords
        return 2 * self.radius * np.arcsin(np.minimum(chords / 2, 1))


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
    samples = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0, np.int16), np.zeros(0))]
    for anchor in rng.permutation(len(components))[:anchors]:
        distances = apart(anchor)
        others = rng.permutation(np.flatnonzero(distances > 1e-9 * distances.max()))
        bins = np.rint(_BINS_PER_DOUBLING * np.log2(distances[others])).astype(np.int16)
        order = np.argsort(bins, kind="stable")
        others = others[order]
        bins = bins[order]
        is_chosen = np.arange(len(bins)) - np.searchsorted(bins, bins) < _PAIRS_PER_BIN
        chosen = others[is_chosen]
        samples.append((np.full(len(chosen), anchor), chosen, bins[is_chosen], distances[chosen]))
    first, second, bins, distances = (np.concatenate(part) for part in zip(*samples, strict=True))
    bins = np.unique(bins, return_inverse=True)[1]
    means = np.bincount(bins, distances) / np.bincount(bins)
    paired, places = np.unique([first, second], return_inverse=True)
    first, second = places.reshape(2, -1)
    return Pairs(components[paired], first, second, bins, means)


_KNOWN: weakref.WeakKeyDictionary[Space, Geometry] = weakref.WeakKeyDictionary()


def geometry_of(space: Space) -> Geometry:
    """It is kept for as long as the space lives, so that a run searches once."""
    if space not in _KNOWN:
        _KNOWN[space] = Geometry(space)
    return _KNOWN[space]
