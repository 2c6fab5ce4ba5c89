"""Distances and searches in a `Space`."""

import functools
import weakref
from typing import Any, NamedTuple

import numpy as np

from dafilter._core.space import Space
from dafilter._support.arguments import Array, Indices

_ANCHORS, _BINS_PER_DOUBLING, _PAIRS_PER_BIN = 64, 4, 4


class Pairs(NamedTuple):
    first: Indices
    second: Indices
    bins: Indices  # each pair's class of distance
    distances: Array  # each class's mean, rising


class Extended(Space):
    """A state's space, followed by the places of passengers."""

    def __init__(self, base: Space, positions: Array) -> None:
        super().__init__(np.vstack([base.positions, positions]), base.period, base.radius)
        self.base = base


class Geometry:
    """What is worked out from a space. `searches` holds the latest, as (key, result)."""

    def __init__(self, space: Space) -> None:
        self.positions, self.period, self.radius = space.positions, space.period, space.radius
        self._base = geometry_of(space.base) if isinstance(space, Extended) else None
        self.searches: list[tuple[Any, Any]] = []

    @functools.cached_property
    def sites(self) -> tuple[Array, Indices, Indices]:
        """The distinct positions; site i holds `components[starts[i]:starts[i + 1]]`."""
        marked = np.nan_to_num(self.positions, nan=np.inf)  # NaN would differ from itself
        _, first, site = np.unique(marked, axis=0, return_index=True, return_inverse=True)
        starts = np.concatenate([[0], np.cumsum(np.bincount(site.ravel()))])
        return self.positions[first], starts, np.argsort(site.ravel(), kind="stable")

    def tree(self, positions: Array) -> tuple[Any, Indices, Indices]:
        """A search tree of the points that lie somewhere, their indices, and the others'."""
        from scipy.spatial import KDTree  # slow to import

        is_free = np.isnan(positions).any(axis=1)
        points, box = positions[~is_free], None
        if self.radius:
            east, north = np.radians(points).T
            across = np.cos(north)
            points = np.column_stack([across * np.cos(east), across * np.sin(east), np.sin(north)])
        elif self.period is not None:
            box, lengths = self.period, np.where(self.period > 0, self.period, 1.0)
            points = np.where(box > 0, points % lengths % lengths, points)  # −1e-17 % 1 is 1
        return KDTree(points, boxsize=box), np.flatnonzero(~is_free), np.flatnonzero(is_free)

    @functools.cached_property
    def pairs(self) -> "Pairs":
        """A fixed sample of pairs of components, which covers every distance."""
        if self._base is not None:
            return self._base.pairs
        tree, placed, _ = self.tree(self.positions)
        points, rng = tree.data, np.random.default_rng(0)  # part of the method, not of a run
        found = []
        for anchor in rng.permutation(len(points))[:_ANCHORS]:
            distances = self.distances(points, points[anchor])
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
        return Pairs(placed[first], placed[second], bins, means)

    def distances(self, points: Array, point: Array) -> Array:
        """Both are as in a `tree`'s data."""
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


_KNOWN: weakref.WeakKeyDictionary[Space, Geometry] = weakref.WeakKeyDictionary()


def geometry_of(space: Space) -> Geometry:
    """The same one for as long as the space lives, so that a run searches once."""
    if space not in _KNOWN:
        _KNOWN[space] = Geometry(space)
    return _KNOWN[space]
