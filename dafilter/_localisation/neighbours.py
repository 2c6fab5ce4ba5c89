"""Find the sensors within reach of each place, or the places within reach of each sensor.

A search tree gives candidates for a few dozen places at once, and compiled code weighs each pair.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dafilter._geometry.distances import Geometry
from dafilter._localisation.domains import Neighbours
from dafilter._numerics.compiled import jit
from dafilter._support.arguments import Array, Indices

PAIRS_IN_A_BATCH = 150_000
PAIRS_KEPT = 1_200_000  # up to so many are searched for only once
_BLOCK = 32  # places that share their candidates
_SAMPLED = 200  # places, to estimate the number of pairs


def gaspari_cohn(distances: Any) -> Any:
    """Gaspari and Cohn's (1999) taper, of distances in half-widths. It is zero from 2 on."""
    r = np.minimum(distances, 2.0)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (r**2 + 2 * r - 0.5) / (12 * np.maximum(r, 1.0))
    return near * (r <= 1) + far * (r > 1)


_gaspari_cohn = jit(gaspari_cohn)


class Taper(NamedTuple):
    """Half-widths, each in its own axis' units.

    A round one is a function of the whole distance, and any other the product of two.
    """

    horizontal: float
    vertical: float
    is_round: bool
    fields: tuple[int, ...] | None  # the only ones that it reaches

    def weights(self, across: Array, up: Array) -> Array:
        """From the horizontal and the vertical distances. Those of unknown levels are NaN."""
        across, up = across / self.horizontal, np.nan_to_num(abs(up)) / self.vertical
        if self.is_round:
            return gaspari_cohn(np.hypot(across, up))
        return gaspari_cohn(across) * gaspari_cohn(up)


class Search:
    """Between `places`, each of one of the `fields`, and `sensors`, each with one of the `tapers`.

    What lies nowhere is near to everything. The result has a row for each place, or if it is
    `by_sensor` for each sensor. Tile k has the rows from `edges[k]` on.
    """

    def __init__(
        self,
        geometry: Geometry,
        places: Array,
        fields: Indices,
        sensors: Array,
        tapers: Sequence[Taper],
        chosen: Indices,
        by_sensor: bool,
    ) -> None:
        self._geometry, count = geometry, int(fields.max()) + 3
        # A pair's row in this table is the sum of its two codes. Masked cells have the field −2.
        rules = [
            (taper.horizontal, taper.vertical, taper.is_round, field in (taper.fields or (field,)))
            for taper in tapers
            for field in range(-2, count - 2)
        ]
        self._rules = np.array(rules, float)
        self._rules[::count, 3] = 0
        sides = [(self._points(places), fields + 2), (self._points(sensors), chosen * count)]
        (self._rows, self._row_codes), (self._targets, self._target_codes) = sides[
            :: 1 - 2 * by_sensor
        ]
        reaches = [2 * taper.horizontal for taper in tapers]
        self._groups = [(np.arange(len(places)), max(reaches))]
        if not by_sensor:
            self._groups = [(np.flatnonzero(chosen == k), reach) for k, reach in enumerate(reaches)]
        self._is_small = len(places) * len(sensors) <= PAIRS_IN_A_BATCH
        self._kept: dict[int, Neighbours] = {}
        self.edges, self.pairs = [0, len(self._rows)], len(places) * len(sensors)
        if not self._is_small:
            sample = self._rows[np.linspace(0, len(self._rows) - 1, _SAMPLED).astype(int), :-1]
            counts = np.diff(self._candidates(sample, np.zeros(_SAMPLED))[0])
            self.pairs = int(counts.mean() * len(self._rows))
            length = max(int(PAIRS_IN_A_BATCH / (np.quantile(counts, 0.9) + 1)), 1)
            self.edges = [*range(0, len(self._rows), length), len(self._rows)]

    def near(self, tile: int) -> Neighbours:
        if (found := self._kept.get(tile)) is None:
            found = self._search(slice(self.edges[tile], self.edges[tile + 1]))
            if self.pairs <= PAIRS_KEPT:
                found = self._kept[tile] = Neighbours(
                    found.starts, found.targets.copy(), found.weights.copy()
                )
        return found

    def _points(self, positions: Array) -> Array:
        """As a tree holds them, and then the level."""
        vertical = self._geometry.vertical
        levels = np.zeros(len(positions)) if vertical is None else positions[:, vertical]
        return np.column_stack([self._geometry.embedded(positions), levels])

    @functools.cached_property
    def _trees(self) -> list[tuple[Any, Indices, Indices, float]]:
        trees = []
        for own, reach in self._groups:
            points = self._targets[own, :-1]
            is_free = np.isnan(points).any(axis=1)
            tree = self._geometry.tree_of(points[~is_free])
            trees.append((tree, own[~is_free], own[is_free], self._geometry.chord(reach)))
        return trees

    def _candidates(self, centres: Array, radii: Array) -> tuple[Indices, Indices]:
        """The targets near each ball, in rising order, and where each ball's start."""
        is_free, count, keys = np.isnan(centres).any(axis=1), len(self._targets), []
        balls = np.flatnonzero(~is_free)
        for tree, placed, free, reach in self._trees:
            lists = tree.query_ball_point(centres[balls], (radii[balls] + reach) * (1 + 1e-9))
            found = np.fromiter(itertools.chain.from_iterable(lists), np.intp)
            keys += [np.repeat(balls * count, [len(x) for x in lists]) + placed[found]]
            keys += [np.add.outer(balls * count, free).ravel()]
        keys += [np.add.outer(np.flatnonzero(is_free) * count, np.arange(count)).ravel()]
        ordered = np.sort(np.concatenate(keys))
        return np.searchsorted(ordered, np.arange(len(centres) + 1) * count), ordered % count

    def _search(self, own: slice) -> Neighbours:
        geometry, rows, count = self._geometry, self._rows[own], len(self._targets)
        blocks, starts, candidates = (
            np.zeros(len(rows), np.intp),
            np.array([0, count]),
            np.arange(count),
        )
        placed = np.flatnonzero(~np.isnan(rows[:, :-1]).any(axis=1))
        if not self._is_small and len(placed):
            order = placed[geometry.tree_of(rows[placed, :-1]).indices]  # neighbours come together
            firsts = np.arange(0, len(order), _BLOCK)
            low = np.minimum.reduceat(rows[order, :-1], firsts)
            high = np.maximum.reduceat(rows[order, :-1], firsts)
            centres = np.vstack(
                [(low + high) / 2, low[:1] * np.nan][: 1 + (len(placed) < len(rows))]
            )
            radii = np.append(np.linalg.norm(high - low, axis=1) / 2, 0.0)
            starts, candidates = self._candidates(centres, radii)
            blocks[:], blocks[order] = len(firsts), np.arange(len(order)) // _BLOCK
        periods = np.zeros(rows.shape[1] - 1)
        periods += 0 if geometry.period is None or geometry.radius else geometry.period
        workspace = int(np.diff(starts)[blocks].sum()) + 1  # what stays unused is never touched
        found = Neighbours(
            np.zeros(len(rows) + 1, np.intp), np.empty(workspace, np.intp), np.empty(workspace)
        )
        _weigh(
            rows, self._row_codes[own], blocks, starts, candidates, self._targets, self._target_codes,
            self._rules, periods, geometry.radius or 0.0, *found,
        )  # fmt: skip
        return Neighbours(
            found.starts, found.targets[: found.starts[-1]], found.weights[: found.starts[-1]]
        )


@jit
def _weigh(
    rows: Array,
    row_codes: Indices,
    blocks: Indices,
    starts: Indices,
    candidates: Indices,
    targets: Array,
    target_codes: Indices,
    rules: Array,
    periods: Array,
    radius: float,
    found_starts: Indices,
    found: Indices,
    weights: Array,
) -> None:
    axes, count = len(periods), 0
    for row in range(len(rows)):
        for entry in range(starts[blocks[row]], starts[blocks[row] + 1]):
            target, square = candidates[entry], 0.0
            for axis in range(axes):
                offset = abs(rows[row, axis] - targets[target, axis])
                square += (min(offset, periods[axis] - offset) if periods[axis] else offset) ** 2
            rule = row_codes[row] + target_codes[target]
            half_width = rules[rule, 0] / radius if radius else rules[rule, 0]
            if square >= 4 * half_width**2 or not rules[rule, 3]:  # an arc is longer than its chord
                continue
            across = np.sqrt(square) if square > 0 else 0.0
            across = (2 * np.arcsin(min(across / 2, 1.0)) if radius else across) / half_width
            up = abs(rows[row, axes] - targets[target, axes]) / rules[rule, 1]
            if not up > 0:
                weight = _gaspari_cohn(across)
            elif rules[rule, 2]:
                weight = _gaspari_cohn(np.sqrt(across**2 + up**2))
            else:
                weight = _gaspari_cohn(across) * _gaspari_cohn(up) if up < 2 else 0.0
            found[count], weights[count] = target, weight
            count += weight > 0
        found_starts[row + 1] = count
