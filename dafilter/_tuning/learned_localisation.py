"""`localisation = "auto"`: a taper that is learned from the forecast's correlations.

With N members, the taper that best filters a correlation whose mean square is r² is
(1 − 1 / ((N − 1) r²)) (N − 1) / (N − 2) (Ménétrier and others 2015). With positions, r² is averaged
by distance and a half-width is fitted. Without, it is averaged for each pair of a component and a
sensor, which then has its own taper (compare Luo and Bhakta 2020).

What is learned lives in the ensemble's memory, under the keys below.
"""

import bisect
import math
from collections.abc import Mapping

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._core.operator import among_all
from dafilter._geometry.distances import Pairs, geometry_of
from dafilter._geometry.space import HalfWidths
from dafilter._localisation.domains import DomainBatches, Neighbours, one_batch
from dafilter._localisation.neighbours import gaspari_cohn
from dafilter._localisation.tapers import (
    EVERYWHERE,
    domains_within,
    is_located,
    located,
)
from dafilter._numerics.compiled import jit
from dafilter._numerics.intrinsics import at
from dafilter._support.arguments import Array, Indices
from dafilter._tuning import constants
from dafilter._tuning.coupling import by_chance, is_linear, unit_rows

HALF_WIDTH = "half_width"  # infinite for no localisation, and NaN for a taper by correlation
VERTICAL = "vertical_half_width"  # if the state has that axis
NARROWING = "narrowing"  # by how many halvings the step wants the half-width narrower
_BY_DISTANCE = "correlations_by_distance"  # (2, classes): mean r², and the cycles behind it
_BY_LEVEL = "correlations_by_level"
BY_PAIR = "correlations_by_pair"  # (d + 1, sensors): the same, with the cycles in the last row
_BEARABLE = "bearable_half_width"  # the cycles seen, and the latest
_DOUBT = 0.25  # of the r² that chance gives
_SURVEYED = 8  # places
_MOST_REMEMBERED = 4_000_000  # pairs; beyond that each cycle stands alone
_MOST_PAIRS = 50_000_000


def has_ample_members(prior: Ensemble) -> bool:
    return len(prior.members) >= constants.TUNING.ample_members * prior.members.shape[1]


def learned(prior: Ensemble, likelihood: Likelihood) -> dict[str, Array]:
    """The entries of the memory after this forecast has been seen."""
    n, d = prior.members.shape
    off = {key: np.array(np.inf) for key in (HALF_WIDTH, *{VERTICAL} & prior.memory.keys())}
    if has_ample_members(prior) or n < 4:
        return off
    cycles, bearable = prior.memory.get(_BEARABLE, (0, np.inf))
    is_due = cycles < constants.TUNING.recent or not cycles % constants.TUNING.brief
    if not is_due and prior.space is not None and math.isfinite(prior.memory[HALF_WIDTH]):
        geometry = geometry_of(prior.space)  # the half-widths stay until the next survey
        tables = {_BY_DISTANCE: _with_squares(prior, geometry.pairs, _BY_DISTANCE)}
        if _BY_LEVEL in prior.memory:
            tables[_BY_LEVEL] = _with_squares(prior, geometry.vertical_pairs, _BY_LEVEL)
        kept = {key: prior.memory[key] for key in (HALF_WIDTH, VERTICAL) if key in prior.memory}
        return kept | tables | {_BEARABLE: np.array([cycles + 1, bearable])}
    if (n > 2 * d and is_linear(prior, likelihood)) or (d >= n and _spans_all(prior.members)):
        return off
    if prior.space is not None and is_located(prior, likelihood):
        pairs = geometry_of(prior.space).pairs
        return _learned_by_distance(prior, likelihood, pairs) if len(pairs.distances) else off
    is_separable = likelihood.error.independent or likelihood.error.is_gaussian
    if d < n or not is_separable or d * len(likelihood.y) > _MOST_PAIRS:
        return off
    table = _learned_by_pair(prior, likelihood)
    is_local = _sensors_are_local(n, *_remembered(prior, likelihood, table))
    return {HALF_WIDTH: np.array(np.nan if is_local else np.inf), BY_PAIR: table}


def domains_of(
    prior: Ensemble, likelihood: Likelihood, localisation: HalfWidths | str | None
) -> DomainBatches | None:
    """For any setting of a step. None if the analysis is not to be localised."""
    if localisation == "auto":
        memory = prior.memory if HALF_WIDTH in prior.memory else learned(prior, likelihood)
        if math.isnan(memory[HALF_WIDTH]):
            return _domains_by_correlation(prior, likelihood, memory.get(BY_PAIR))
        localisation = half_widths_in(memory)
    if localisation is None or isinstance(localisation, str):
        localisation = without_taper(prior)
    return None if localisation is None else domains_within(prior, likelihood, localisation)


def half_widths_in(memory: Mapping[str, Array]) -> HalfWidths | None:
    """Those that were learned by distance."""
    across, up = float(memory[HALF_WIDTH]), float(memory.get(VERTICAL, np.inf))
    if min(across, up) == math.inf:
        return None
    return {"horizontal": across, "vertical": up} if VERTICAL in memory else across


def without_taper(prior: Ensemble) -> HalfWidths | None:
    """Some kinds of sensor may still have a reach of their own."""
    return EVERYWHERE if prior.space is not None and prior.space.kinds else None


def _spans_all(members: Array) -> bool:
    """Whether there are members to spare beyond the directions in which the state varies at all."""
    rows = unit_rows(np.ascontiguousarray(members[:, :: 1 + members.shape[1] // 20_000]))
    values = np.linalg.eigvalsh(rows.T @ rows)
    return bool(np.count_nonzero(values > 1e-7 * values[-1]) < 0.75 * (len(members) - 1))


def _with_squares(prior: Ensemble, pairs: Pairs, key: str) -> Array:
    """The table under `key`, once it has seen this forecast."""
    table, shape = prior.memory.get(key, np.zeros(0)), (2, len(pairs.distances))
    table = (
        table.copy() if table.shape == shape else np.zeros(shape)
    )  # an earlier release's differs
    _add_squares(table, prior.members, pairs, constants.TUNING.recent)
    return table


def _fitted(prior: Ensemble, pairs: Pairs, key: str) -> tuple[Array, Array, int]:
    """The new table under `key`, a ladder of half-widths, and the rung that fits it best."""
    n, distances, tuning = len(prior.members), pairs.distances, constants.TUNING
    table = _with_squares(prior, pairs, key)
    # In one ensemble, a mean r² just above chance is chance too, and the root below would magnify it.
    squares = np.maximum(table[0] - _DOUBT * (1 - table[1] / tuning.recent) / (n - 1), 1e-9)
    best = np.sqrt(((1 - 1 / ((n - 1) * squares)) * (n - 1) / (n - 2)).clip(0, 1))
    # A ladder, so that the search for neighbours is seldom repeated.
    ladder = distances[0] * 2 ** np.arange(0, math.log2(distances[-1] / distances[0]) + 1.1, 0.25)
    weights = squares * np.diff(distances, prepend=0)
    rung = int(((gaspari_cohn(distances / ladder[:, None]) - best) ** 2 @ weights).argmin())
    return table, ladder, rung


def _learned_by_distance(prior: Ensemble, likelihood: Likelihood, pairs: Pairs) -> dict[str, Array]:
    n, tuning, space, upright = len(prior.members), constants.TUNING, prior.space, {}
    table, ladder, rung = _fitted(prior, pairs, _BY_DISTANCE)
    if space and space.vertical:
        upright = {VERTICAL: np.array(np.inf)}
        if len((columns := geometry_of(space).vertical_pairs).distances):
            upright[_BY_LEVEL], heights, level = _fitted(prior, columns, _BY_LEVEL)
            upright[VERTICAL] = np.array(np.inf if level == len(heights) - 1 else heights[level])
    cycles, bearable = prior.memory.get(_BEARABLE, (0, np.inf))
    if prior.members.shape[1] >= n and (
        cycles < tuning.brief
        or cycles % (tuning.brief if cycles < tuning.lasting else tuning.recent) == 0
    ):
        bearable = _widest_bearable(
            prior, likelihood, ladder[: rung + 1], float(upright.get(VERTICAL, np.inf))
        )
    narrower = max(rung - round(4 * float(prior.memory.get(NARROWING, 0.0))), 0)
    half_width = min(np.inf if rung == len(ladder) - 1 else ladder[narrower], bearable)
    return upright | {
        HALF_WIDTH: np.array(half_width),
        _BY_DISTANCE: table,
        _BEARABLE: np.array([cycles + 1, bearable]),
    }


def _widest_bearable(
    prior: Ensemble, likelihood: Likelihood, ladder: Array, vertical: float
) -> float:
    """Dense, sharp sensors decide more directions than the members span, however far they correlate.

    Infinite if the whole ladder is bearable. Compare Kirchgessner and others (2014).
    """
    space, sensors = located(prior, likelihood)
    geometry, n = geometry_of(space), len(prior.members)
    tree, placed, _ = geometry.tree(sensors)
    residuals = likelihood.residuals(prior.members)[0]
    anomalies = (residuals - residuals.mean(axis=0))[:, placed] / math.sqrt(n - 1)
    anchors = np.unique(np.linspace(0, len(placed) - 1, _SURVEYED + 2)[1:-1].astype(int))
    apart = [geometry.distances(tree.data, tree.data[anchor]) for anchor in anchors]
    levels = (
        np.zeros(len(placed)) if space.vertical is None else sensors[placed, space.vertical.axis]
    )
    shares = [
        gaspari_cohn(np.nan_to_num(abs(levels - levels[anchor])) / vertical) for anchor in anchors
    ]

    def degrees_of_freedom(distances: Array, share: Array, half_width: float) -> float:
        near = (distances < 2 * half_width) & (share > 0)
        local = anomalies[:, near] * np.sqrt(
            gaspari_cohn(distances[near] / half_width) * share[near]
        )
        values = abs(np.linalg.eigvalsh(local @ local.T if near.sum() > n else local.T @ local))
        return float((values / (1 + values)).sum())

    def is_too_wide(half_width: float) -> bool:
        decided = np.mean(
            [degrees_of_freedom(*own, half_width) for own in zip(apart, shares, strict=True)]
        )
        return bool(decided > constants.TUNING.decided_share * (n - 1))

    if not is_too_wide(ladder[-1]):
        return np.inf
    return float(ladder[max(bisect.bisect_left(ladder, True, key=is_too_wide) - 1, 0)])


@jit
def _add_squares(table: Array, members: Array, pairs: Pairs, memory: float) -> None:
    n, sums = len(members), np.zeros(table.shape)
    for pair in range(len(pairs.bins)):
        j, k, a, b, aa, bb, ab = pairs.first[pair], pairs.second[pair], 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(n):
            x, y = at(members, i, j) - at(members, 0, j), at(members, i, k) - at(members, 0, k)
            a, b, aa, bb, ab = a + x, b + y, aa + x * x, bb + y * y, ab + x * y
        if aa > 0 and bb > 0:  # a component without spread tells nothing
            sums[0, pairs.bins[pair]] += (ab - a * b / n) ** 2 / (aa - a * a / n) / (bb - b * b / n)
            sums[1, pairs.bins[pair]] += 1
    for k in range(table.shape[1]):
        if sums[1, k]:
            table[1, k] = min(table[1, k] + 1, memory)
            table[0, k] += (sums[0, k] / sums[1, k] - table[0, k]) / table[1, k]


def _sensors_of(likelihood: Likelihood) -> tuple[Indices, int]:
    return among_all(likelihood.operator) or (np.arange(len(likelihood.y)), len(likelihood.y))


def _squares(prior: Ensemble, likelihood: Likelihood) -> Array:
    """(d, p): r² in this forecast."""
    residuals = np.ascontiguousarray(likelihood.residuals(prior.members)[0])
    return np.asarray((unit_rows(prior.members) @ unit_rows(residuals).T) ** 2)


def _learned_by_pair(prior: Ensemble, likelihood: Likelihood) -> Array:
    (sensors, count), d = _sensors_of(likelihood), prior.members.shape[1]
    if d * count > _MOST_REMEMBERED:
        return np.zeros((0, 0))
    table = prior.memory.get(BY_PAIR, np.zeros(0))
    table = table.copy() if table.shape == (d + 1, count) else np.zeros((d + 1, count))
    cycles = np.minimum(table[d, sensors] + 1, constants.TUNING.lasting)
    table[:d, sensors] += (_squares(prior, likelihood) - table[:d, sensors]) / cycles
    table[d, sensors] = cycles
    return table


def _remembered(
    prior: Ensemble, likelihood: Likelihood, table: Array | None
) -> tuple[Array, Array]:
    """The mean r² (d, p) of this cycle's sensors, and the cycles (p,) behind each."""
    if table is None or not table.size:
        return _squares(prior, likelihood), np.ones(len(likelihood.y))
    own = table[:, _sensors_of(likelihood)[0]]
    return own[:-1], own[-1]


def _chance(members: int, cycles: Array, margin: float) -> Array:
    """The mean r² over so many cycles that is `margin` standard deviations above chance."""
    independent = 1 + (cycles - 1) / constants.TUNING.persistence
    return np.asarray(1 - (1 - 1 / (members - 1)) ** (1 + margin * np.sqrt(2 / independent)))


def _sensors_are_local(members: int, squares: Array, cycles: Array) -> bool:
    """A sensor that is tied a little to everything would be tapered away altogether."""
    chance = _chance(members, cycles, constants.TUNING.significance)
    return bool(np.median((squares.max(axis=0) - chance) / (1 - chance)) > constants.TUNING.clear)


def _domains_by_correlation(
    prior: Ensemble, likelihood: Likelihood, table: Array | None
) -> DomainBatches:
    (n, d), tuning, now = prior.members.shape, constants.TUNING, _squares(prior, likelihood)
    squares, cycles = _remembered(prior, likelihood, table)
    chance = _chance(n, cycles, 1.0)
    tapers = (1 - chance / np.maximum(squares, 1e-9)) / (1 - chance)
    # A correlation that is beyond doubt counts at once, whatever the past.
    certain = by_chance(n, 2 * math.log(now.size) + tuning.chance_level)
    tapers = np.maximum(tapers, (now - certain) / (1 - certain))
    rows, columns = np.nonzero(tapers > 0.01)
    weights = np.minimum(tapers[rows, columns], 1.0)
    near = Neighbours(
        np.searchsorted(rows, np.arange(d + 1)), np.ascontiguousarray(columns), weights
    )
    return one_batch(np.arange(d + 1), np.arange(d), near)
