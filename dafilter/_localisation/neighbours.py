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
from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.intrinsics import at
from dafilter._support.arguments import Array, Indices

PAIRS_IN_A_BATCH = 150_000
PAIRS_KEPT = 1_200_000  # up to so many are searched for only once
_BLOCK = 32  # places that share their candidates
_SAMPLED = 200  # places, to estimate the number of pairs
_MASKED_FIELD = -2  # the lowest number that a place's field can have

# The columns of the table of rules, which has a row for each pair of a taper and a field.
_HORIZONTAL = 0
_VERTICAL = 1
_IS_ROUND = 2
_REACHES = 3
# What is kept of a pair while only its level changes.
_ACROSS, _TAPER, _LEVEL, _PER_LEVEL, _ROUND = range(5)


def gaspari_cohn(distances: Any) -> Any:
    """Gaspari and Cohn's (1999) taper, of distances in half-widths. It is zero from 2 on."""
    r = np.minimum(distances, 2.0)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (r**2 + 2 * r - 0.5) / (12 * np.maximum(r, 1.0))
    return near * (r <= 1) + far * (r > 1)


@jit_in_place
def _gaspari_cohn_at(distance: float) -> float:
    """The same for compiled code, of one distance."""
    r = min(distance, 2.0)
    near = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r * 0.25)))
    square = (2 - r) * (2 - r)
    far = square * square * (r * r + 2 * r - 0.5) / (12 * max(r, 1.0))
    return near if r <= 1 else far


class Taper(NamedTuple):
    """Half-widths, each in its own axis' units.

    A round taper is GC(√(across² + up²)), and any other is GC(across) GC(up).
    """

    horizontal: float
    vertical: float
    is_round: bool
    fields: tuple[int, ...] | None  # the only ones that it reaches

    def weights(self, across: Array, up: Array) -> Array:
        """From the horizontal and the vertical distances. Those of unknown levels are NaN."""
        across = across / self.horizontal
        up = np.nan_to_num(abs(up)) / self.vertical
        if self.is_round:
            return gaspari_cohn(np.hypot(across, up))
        return gaspari_cohn(across) * gaspari_cohn(up)


class _Points(NamedTuple):
    """One side of a search: the places, or the sensors."""

    coordinates: Array  # as a tree holds them, and in the last column the level
    codes: Indices  # the row of a pair's rule is the sum of its two codes


class _Tree(NamedTuple):
    """The targets that share a reach."""

    tree: Any
    placed: Indices  # the targets that it holds
    unplaced: Indices  # those that lie nowhere
    reach: float  # as a chord


class Search:
    """Between `places`, each of one of the `fields`, and `sensors`, each with its `chosen` taper.

    What lies nowhere is near to everything. The result has a row for each place, or if it is
    `by_sensor` for each sensor. What the rows reach are their targets.

    Attributes:
        edges: batch k has the rows from `edges[k]` on.
        pairs: about how many pairs are within reach.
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
        self._geometry = geometry
        all_fields = range(_MASKED_FIELD, int(fields.max()) + 1)
        self._rules = _rules_of(tapers, all_fields)
        place_points = _Points(self._coordinates(places), fields - _MASKED_FIELD)
        sensor_points = _Points(self._coordinates(sensors), chosen * len(all_fields))
        reaches = [2 * taper.horizontal for taper in tapers]
        if by_sensor:
            self._rows = sensor_points
            self._targets = place_points
            self._groups = [(np.arange(len(places)), max(reaches))]
        else:
            self._rows = place_points
            self._targets = sensor_points
            self._groups = [(np.flatnonzero(chosen == k), reach) for k, reach in enumerate(reaches)]
        self._stored: dict[int, Neighbours] = {}
        self.edges = [0, len(self._rows.codes)]
        self.pairs = len(places) * len(sensors)
        self._is_small = self.pairs <= PAIRS_IN_A_BATCH
        if not self._is_small:
            self._cut_into_batches()

    def near(self, batch: int) -> Neighbours:
        """The targets of each row in this batch."""
        if batch in self._stored:
            return self._stored[batch]
        near = self._search(slice(self.edges[batch], self.edges[batch + 1]))
        if self.pairs <= PAIRS_KEPT:
            # The copies let go of the memory that was set aside for all candidates.
            near = Neighbours(near.starts, near.targets.copy(), near.weights.copy())
            self._stored[batch] = near
        return near

    def _coordinates(self, positions: Array) -> Array:
        vertical = self._geometry.vertical
        levels = np.zeros(len(positions)) if vertical is None else positions[:, vertical]
        return np.column_stack([self._geometry.embedded(positions), levels])

    def _cut_into_batches(self) -> None:
        """Set `pairs` and `edges` from the number of candidates of a sample of the rows."""
        count = len(self._rows.codes)
        sample = self._rows.coordinates[np.linspace(0, count - 1, _SAMPLED).astype(int), :-1]
        candidates = np.diff(self._candidates(sample, np.zeros(_SAMPLED))[0])
        self.pairs = int(candidates.mean() * count)
        length = max(int(PAIRS_IN_A_BATCH / (np.quantile(candidates, 0.9) + 1)), 1)
        self.edges = [*range(0, count, length), count]

    @functools.cached_property
    def _trees(self) -> list[_Tree]:
        trees = []
        for targets, reach in self._groups:
            points = self._targets.coordinates[targets, :-1]
            is_unplaced = np.isnan(points).any(axis=1)
            tree = self._geometry.tree_of(points[~is_unplaced])
            chord = self._geometry.chord(reach)
            trees.append(_Tree(tree, targets[~is_unplaced], targets[is_unplaced], chord))
        return trees

    def _candidates(self, centres: Array, radii: Array) -> tuple[Indices, Indices]:
        """Where each ball's candidates start, and the targets near each ball in rising order."""
        count = len(self._targets.codes)
        is_unplaced = np.isnan(centres).any(axis=1)
        balls = np.flatnonzero(~is_unplaced)
        keys = []  # ball · count + target, so that one sort orders both
        for tree, placed, unplaced, reach in self._trees:
            lists = tree.query_ball_point(centres[balls], (radii[balls] + reach) * (1 + 1e-9))
            hits = np.fromiter(itertools.chain.from_iterable(lists), np.intp)
            keys.append(np.repeat(balls * count, [len(x) for x in lists]) + placed[hits])
            keys.append(np.add.outer(balls * count, unplaced).ravel())
        keys.append(np.add.outer(np.flatnonzero(is_unplaced) * count, np.arange(count)).ravel())
        ordered = np.sort(np.concatenate(keys))
        return np.searchsorted(ordered, np.arange(len(centres) + 1) * count), ordered % count

    def _blocks(self, points: Array) -> tuple[Indices, Indices, Indices]:
        """Each point's block, where each block's candidates start, and the candidates."""
        count = len(self._targets.codes)
        placed = np.flatnonzero(~np.isnan(points).any(axis=1))
        if self._is_small or not len(placed):
            return np.zeros(len(points), np.intp), np.array([0, count]), np.arange(count)
        order = placed[self._geometry.tree_of(points[placed]).indices]  # neighbours come together
        firsts = np.arange(0, len(order), _BLOCK)
        low = np.minimum.reduceat(points[order], firsts)
        high = np.maximum.reduceat(points[order], firsts)
        centres = (low + high) / 2
        radii = np.linalg.norm(high - low, axis=1) / 2
        if len(placed) < len(points):  # a last block holds the points that lie nowhere
            centres = np.vstack([centres, np.full(points.shape[1], np.nan)])
            radii = np.append(radii, 0.0)
        blocks = np.full(len(points), len(firsts), np.intp)
        blocks[order] = np.arange(len(order)) // _BLOCK
        starts, candidates = self._candidates(centres, radii)
        return blocks, starts, candidates

    def _search(self, batch: slice) -> Neighbours:
        geometry = self._geometry
        rows = self._rows.coordinates[batch]
        codes = self._rows.codes[batch]
        # The levels of a column come one after another, and share all that is horizontal.
        is_first = np.ones(len(rows) + 1, bool)
        is_first[1:-1] = (rows[1:, :-1] != rows[:-1, :-1]).any(axis=1) | (codes[1:] != codes[:-1])
        (runs,) = is_first.nonzero()
        blocks, starts, candidates = self._blocks(rows[runs[:-1], :-1])
        periods = np.zeros(rows.shape[1] - 1)
        if geometry.period is not None and not geometry.radius:
            periods += geometry.period
        capacity = (
            int(np.diff(starts)[blocks] @ np.diff(runs)) + 1
        )  # what stays unused is never touched
        near = Neighbours(
            np.zeros(len(rows) + 1, np.intp), np.empty(capacity, np.intp), np.empty(capacity)
        )
        _weigh(
            rows, codes, runs, blocks, starts, candidates,
            self._targets.coordinates, self._targets.codes, self._rules, periods,
            geometry.radius or 0.0, near.starts, near.targets, near.weights,
        )  # fmt: skip
        count = near.starts[-1]
        return Neighbours(near.starts, near.targets[:count], near.weights[:count])


def _rules_of(tapers: Sequence[Taper], fields: range) -> Array:
    rules = []
    for taper in tapers:
        for field in fields:
            reaches = field != _MASKED_FIELD and (not taper.fields or field in taper.fields)
            rules.append((taper.horizontal, taper.vertical, taper.is_round, reaches))
    return np.array(rules, float)


@jit
def _weigh(
    rows: Array,
    row_codes: Indices,
    runs: Indices,
    blocks: Indices,
    starts: Indices,
    candidates: Indices,
    targets: Array,
    target_codes: Indices,
    rules: Array,
    periods: Array,
    radius: float,
    near_starts: Indices,
    near_targets: Indices,
    weights: Array,
) -> None:
    """Fill the parts of `Neighbours` with the candidates whose `Taper` gives a weight above 0.

    The horizontal distance is Euclid's, the short way round any period. On a sphere of this `radius`
    the points are unit vectors, and it is radius · 2 arcsin(chord / 2). A distance of NaN counts as 0.
    The rows from `runs[k]` to the next differ only in their level, and are in `blocks[k]`.
    """
    axes = len(periods)
    count = 0
    # The targets that a run reaches horizontally, and what is kept of each.
    reached = np.empty(len(candidates), np.intp)
    found = np.empty((len(candidates), 5))
    near_level = np.empty(len(candidates) + 1, np.intp)  # their places, for one row
    for run in range(len(blocks)):
        first = runs[run]
        within = 0
        for entry in range(starts[blocks[run]], starts[blocks[run] + 1]):
            target = candidates[entry]
            square = 0.0
            for axis in range(axes):
                offset = abs(rows[first, axis] - targets[target, axis])
                if periods[axis]:
                    offset = min(offset, periods[axis] - offset)
                square += offset**2
            rule = row_codes[first] + target_codes[target]
            half_width = rules[rule, _HORIZONTAL]
            if radius:
                half_width /= radius
            # An arc is longer than its chord, so most pairs are dropped without an arcsine.
            if square >= 4 * half_width**2 or not rules[rule, _REACHES]:
                continue
            across = np.sqrt(square) if square > 0 else 0.0
            if radius:
                across = 2 * np.arcsin(min(across / 2, 1.0))
            reached[within] = target
            found[within, _ACROSS] = across / half_width
            found[within, _TAPER] = _gaspari_cohn_at(across / half_width)
            found[within, _LEVEL] = targets[target, axes]
            found[within, _PER_LEVEL] = 1 / rules[rule, _VERTICAL]
            found[within, _ROUND] = rules[rule, _IS_ROUND]
            within += 1
        for row in range(first, runs[run + 1]):
            level = rows[row, axes]
            kept = 0
            for k in range(within):  # without a branch, which could not be predicted
                near_level[np.uint64(kept)] = k
                kept += not abs(level - at(found, k, _LEVEL)) * at(found, k, _PER_LEVEL) >= 2
            for k in near_level[:kept]:
                up = abs(level - at(found, k, _LEVEL)) * at(found, k, _PER_LEVEL)
                weight = at(found, k, _TAPER)
                if up > 0 and at(found, k, _ROUND):
                    weight = _gaspari_cohn_at(np.sqrt(at(found, k, _ACROSS) ** 2 + up**2))
                elif up > 0:
                    weight *= _gaspari_cohn_at(up)
                near_targets[np.uint64(count)] = reached[np.uint64(k)]
                weights[np.uint64(count)] = weight
                count += weight > 0  # or else the next pair overwrites it
            near_starts[row + 1] = count
