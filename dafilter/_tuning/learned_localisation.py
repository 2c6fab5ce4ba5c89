"""Learn a taper from the forecast's correlations.

With N members, the taper that best filters a correlation whose mean square is r² is
(1 − 1 / ((N − 1) r²)) (N − 1) / (N − 2) (Ménétrier and others 2015). With positions, r² is averaged
by distance and a half-width is fitted. Without, `correlation_taper` takes over.

What is learned lives in the ensemble's memory, under the keys below.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._geometry.distances import Pairs, geometry_of
from dafilter._geometry.space import Space
from dafilter._localisation.neighbours import gaspari_cohn
from dafilter._localisation.tapers import is_located, located
from dafilter._numerics.compiled import jit
from dafilter._numerics.intrinsics import at
from dafilter._support.arguments import Array
from dafilter._tuning import constants
from dafilter._tuning.correlation_taper import BY_PAIR, learned_by_pair, sensors_are_local
from dafilter._tuning.coupling import is_linear, unit_rows

HALF_WIDTH = "half_width"  # infinite for no localisation, and NaN for a taper by correlation
VERTICAL = "vertical_half_width"  # if the state has that axis
NARROWING = "narrowing"  # by how many halvings the step wants the half-width narrower
_BY_DISTANCE = "correlations_by_distance"  # (2, classes): mean r², and the cycles behind it
_BY_LEVEL = "correlations_by_level"
_LIMIT = "bearable_half_width"  # the cycles seen, and the latest result of `_widest_within_limit`
_DOUBT = 0.25  # of the r² that chance gives
_SAMPLED = 8  # places at which the degrees of freedom for signal are found
_MOST_PAIRS = 50_000_000
_CANDIDATES_IN_A_DOUBLING = 4


def has_ample_members(members: int, size: int) -> bool:
    return members >= constants.TUNING.ample_members * size


def learned(prior: Ensemble, likelihood: Likelihood) -> dict[str, Array]:
    """The entries of the memory after this forecast has been seen."""
    n, d = prior.members.shape
    if has_ample_members(n, d) or n < 4:
        return _unlocalised(prior)
    if prior.space is not None and _can_keep_half_widths(prior):
        return _with_half_widths_kept(prior, prior.space)
    if (n > 2 * d and is_linear(prior, likelihood)) or (d >= n and _spans_all(prior.members)):
        return _unlocalised(prior)
    if prior.space is not None and is_located(prior, likelihood):
        if not len(geometry_of(prior.space).pairs.distances):
            return _unlocalised(prior)
        return _learned_by_distance(prior, likelihood, prior.space)
    is_separable = likelihood.error.independent or likelihood.error.is_gaussian
    if d < n or not is_separable or d * len(likelihood.y) > _MOST_PAIRS:
        return _unlocalised(prior)
    table = learned_by_pair(prior, likelihood)
    half_width = np.nan if sensors_are_local(prior, likelihood, table) else np.inf
    return {HALF_WIDTH: np.array(half_width), BY_PAIR: table}


def _unlocalised(prior: Ensemble) -> dict[str, Array]:
    entries = {HALF_WIDTH: np.array(np.inf)}
    if VERTICAL in prior.memory:
        entries[VERTICAL] = np.array(np.inf)
    return entries


def _can_keep_half_widths(prior: Ensemble) -> bool:
    """After the first cycles they are fitted only now and then, which saves time."""
    cycles, _ = prior.memory.get(_LIMIT, (0, np.inf))
    is_due = cycles < constants.TUNING.recent or not cycles % constants.TUNING.brief
    return not is_due and math.isfinite(prior.memory[HALF_WIDTH])


def _with_half_widths_kept(prior: Ensemble, space: Space) -> dict[str, Array]:
    """The correlations are still gathered, for the next fit."""
    geometry = geometry_of(space)
    entries = {key: prior.memory[key] for key in (HALF_WIDTH, VERTICAL) if key in prior.memory}
    entries[_BY_DISTANCE] = _with_squares(prior, geometry.pairs, _BY_DISTANCE)
    if _BY_LEVEL in prior.memory:
        entries[_BY_LEVEL] = _with_squares(prior, geometry.vertical_pairs, _BY_LEVEL)
    cycles, limit = prior.memory[_LIMIT]
    entries[_LIMIT] = np.array([cycles + 1, limit])
    return entries


def _spans_all(members: Array) -> bool:
    """Whether there are members to spare beyond the directions in which the state varies at all."""
    rows = unit_rows(np.ascontiguousarray(members[:, :: 1 + members.shape[1] // 20_000]))
    values = np.linalg.eigvalsh(rows.T @ rows)
    return bool(np.count_nonzero(values > 1e-7 * values[-1]) < 0.75 * (len(members) - 1))


def _with_squares(prior: Ensemble, pairs: Pairs, key: str) -> Array:
    """The table under `key`, once it has seen this forecast."""
    shape = 2, len(pairs.distances)
    table = prior.memory.get(key, np.zeros(0)).copy()
    if table.shape != shape:  # there is none yet, or an earlier release had other classes
        table = np.zeros(shape)
    _add_squares(table, prior.members, pairs, constants.TUNING.recent)
    return table


class _Fit(NamedTuple):
    table: Array  # of squared correlations, with this forecast's
    candidates: Array  # half-widths, which rise
    best: int  # the place among them of the one that fits best

    def half_width(self, narrowing: float = 0.0) -> float:
        """Infinite if even the widest candidate is not too wide."""
        if self.best == len(self.candidates) - 1:
            return np.inf
        steps = round(_CANDIDATES_IN_A_DOUBLING * narrowing)
        return float(self.candidates[max(self.best - steps, 0)])


def _fitted(prior: Ensemble, pairs: Pairs, key: str) -> _Fit:
    """A grid search for the Gaspari-Cohn taper that is nearest to the best one."""
    n = len(prior.members)
    distances = pairs.distances
    table = _with_squares(prior, pairs, key)
    mean_squares, cycles = table
    # In one ensemble, a mean r² just above chance is chance too, and the root below would magnify it.
    doubt = _DOUBT * (1 - cycles / constants.TUNING.recent) / (n - 1)
    squares = np.maximum(mean_squares - doubt, 1e-9)
    best_taper = np.sqrt(((1 - 1 / ((n - 1) * squares)) * (n - 1) / (n - 2)).clip(0, 1))
    # The candidates are few and fixed, so that the search for neighbours is seldom repeated.
    doublings = math.log2(distances[-1] / distances[0]) + 1.1
    candidates = distances[0] * 2 ** np.arange(0, doublings, 1 / _CANDIDATES_IN_A_DOUBLING)
    weights = squares * np.diff(distances, prepend=0)
    misfits = (gaspari_cohn(distances / candidates[:, None]) - best_taper) ** 2 @ weights
    return _Fit(table, candidates, int(misfits.argmin()))


def _learned_by_distance(prior: Ensemble, likelihood: Likelihood, space: Space) -> dict[str, Array]:
    n, d = prior.members.shape
    tuning = constants.TUNING
    fit = _fitted(prior, geometry_of(space).pairs, _BY_DISTANCE)
    entries = _learned_by_level(prior, space)
    cycles, limit = prior.memory.get(_LIMIT, (0, np.inf))
    interval = tuning.brief if cycles < tuning.lasting else tuning.recent
    if d >= n and (cycles < tuning.brief or cycles % interval == 0):
        vertical = float(entries.get(VERTICAL, np.inf))
        limit = _widest_within_limit(prior, likelihood, fit.candidates[: fit.best + 1], vertical)
    half_width = fit.half_width(float(prior.memory.get(NARROWING, 0.0)))
    entries[HALF_WIDTH] = np.array(min(half_width, limit))
    entries[_BY_DISTANCE] = fit.table
    entries[_LIMIT] = np.array([cycles + 1, limit])
    return entries


def _learned_by_level(prior: Ensemble, space: Space) -> dict[str, Array]:
    if not space.vertical:
        return {}
    pairs = geometry_of(space).vertical_pairs
    if not len(pairs.distances):
        return {VERTICAL: np.array(np.inf)}
    fit = _fitted(prior, pairs, _BY_LEVEL)
    return {VERTICAL: np.array(fit.half_width()), _BY_LEVEL: fit.table}


def _widest_within_limit(
    prior: Ensemble, likelihood: Likelihood, candidates: Array, vertical: float
) -> float:
    """The widest candidate at which a domain's degrees of freedom for signal stay within a limit.

    Dense, sharp sensors decide more directions than the members span, however far they correlate.
    The result is infinite if no candidate is too wide. Compare Kirchgessner and others (2014).
    """
    space, sensors = located(prior, likelihood)
    geometry = geometry_of(space)
    n = len(prior.members)
    tree, placed, _ = geometry.tree(sensors)
    residuals = likelihood.residuals(prior.members)[0]
    anomalies = (residuals - residuals.mean(axis=0))[:, placed] / math.sqrt(n - 1)
    levels = np.zeros(len(placed))
    if space.vertical is not None:
        levels = sensors[placed, space.vertical.axis]
    # Some of the sensors stand for the domains.
    centres = np.unique(np.linspace(0, len(placed) - 1, _SAMPLED + 2)[1:-1].astype(int))
    distances = [geometry.distances(tree.data, tree.data[k]) for k in centres]
    vertical_tapers = [
        gaspari_cohn(np.nan_to_num(abs(levels - levels[k])) / vertical) for k in centres
    ]

    def degrees_of_freedom(apart: Array, vertical_taper: Array, half_width: float) -> float:
        is_near = (apart < 2 * half_width) & (vertical_taper > 0)
        tapers = gaspari_cohn(apart[is_near] / half_width) * vertical_taper[is_near]
        local = anomalies[:, is_near] * np.sqrt(tapers)
        gram = local @ local.T if is_near.sum() > n else local.T @ local
        values = abs(np.linalg.eigvalsh(gram))
        return float((values / (1 + values)).sum())

    def is_too_wide(half_width: float) -> bool:
        domains = zip(distances, vertical_tapers, strict=True)
        mean = np.mean([degrees_of_freedom(*domain, half_width) for domain in domains])
        return bool(mean > constants.TUNING.decided_share * (n - 1))

    if not is_too_wide(candidates[-1]):
        return np.inf
    first_too_wide = bisect.bisect_left(candidates, True, key=is_too_wide)
    return float(candidates[max(first_too_wide - 1, 0)])


@jit
def _add_squares(table: Array, members: Array, pairs: Pairs, memory: float) -> None:
    """mean += (r² − mean) / cycles, for each class of distance. r² is the mean over its pairs.

    The count of cycles stops at `memory`, after which the past fades.
    """
    n = len(members)
    sums = np.zeros(table.shape)
    for pair in range(len(pairs.bins)):
        j = pairs.first[pair]
        k = pairs.second[pair]
        a = b = aa = bb = ab = 0.0
        for i in range(n):
            x = at(members, i, j) - at(members, 0, j)
            y = at(members, i, k) - at(members, 0, k)
            a += x
            b += y
            aa += x * x
            bb += y * y
            ab += x * y
        if aa > 0 and bb > 0:  # a component without spread tells nothing
            sums[0, pairs.bins[pair]] += (ab - a * b / n) ** 2 / (aa - a * a / n) / (bb - b * b / n)
            sums[1, pairs.bins[pair]] += 1
    for k in range(table.shape[1]):
        if sums[1, k]:
            table[1, k] = min(table[1, k] + 1, memory)
            table[0, k] += (sums[0, k] / sums[1, k] - table[0, k]) / table[1, k]
