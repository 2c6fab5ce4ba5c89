"""Learn a taper: first from the forecast's correlations, and then from the innovations.

With N members, the taper that best filters a correlation whose mean square is r² is
(1 − 1 / ((N − 1) r²)) (N − 1) / (N − 2) (Ménétrier and others 2015). With positions, r² is averaged
by distance and a half-width is fitted. That is only a prior, which `half_width_evidence` corrects.
Without positions, `correlation_taper` takes over.

What is learned lives in the ensemble's memory, under the keys below.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._geometry.distances import Pairs, geometry_of
from dafilter._geometry.space import Space
from dafilter._localisation.neighbours import gaspari_cohn
from dafilter._localisation.tapers import is_located, located
from dafilter._numerics.kalman import marginal_spectrum
from dafilter._numerics.weights import normalised
from dafilter._support.arguments import Array
from dafilter._tuning import constants
from dafilter._tuning.correlation_taper import BY_PAIR, learned_by_pair, sensors_are_local
from dafilter._tuning.correlations import is_linear, unit_rows
from dafilter._tuning.half_width_evidence import log_evidences
from dafilter._tuning.rank_limit import widest_within_limit

HALF_WIDTH = "half_width"  # infinite for no localisation, and NaN for a taper by correlation
VERTICAL = "vertical_half_width"  # if the state has that axis
NARROWING = "narrowing"  # by how many halvings the step wants the half-width narrower
_BY_DISTANCE = "correlations_by_distance"  # (2, classes): mean r², and the cycles behind it
_BY_LEVEL = "correlations_by_level"
_EVIDENCE = "half_width_evidence"  # the running sum for each half-width of the ladder
_LIMIT = "half_width_limit"
_SQUARE = "mean_square_innovation"  # as a running mean
_CYCLES = "half_width_cycles"
_LAST_LOOK = "half_width_look"  # its cycle, the looks so far, and the two half-widths that it found
_NO_LOOK = np.zeros(4)
_LONGEST_GAP = 6  # cycles between two looks
_LEVELS = "anchored_level", "inflation_level"  # of the learned inflation
_MOST_PAIRS = 50_000_000
_CANDIDATES_IN_A_DOUBLING = 4


def has_ample_members(members: int, size: int) -> bool:
    return members >= constants.TUNING.ample_members * size


def learned(prior: Ensemble, likelihood: Likelihood) -> dict[str, Array]:
    """The entries of the memory after this forecast has been seen."""
    n, d = prior.members.shape
    if has_ample_members(n, d) or n < 4 or (prior.space is None and d < n):
        return _unlocalised(prior)
    if n > 2 * d and is_linear(prior, likelihood):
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


def _gap_after(cycles: int) -> int:
    """Until the next look. What costs much and changes slowly is looked at ever more seldom.

    A forecast's correlations are much like those of the last few, so little is lost.
    """
    return max(min(math.isqrt(cycles), _LONGEST_GAP), 1)


def _with_squares(prior: Ensemble, pairs: Pairs, key: str, gap: int) -> Array:
    """The table under `key`, once it has seen this forecast."""
    shape = 2, len(pairs.distances)
    table = prior.memory.get(key, np.zeros(0)).copy()
    if table.shape != shape:  # there is none yet, or an earlier release had other classes
        table = np.zeros(shape)
    looks = 1 + (constants.TUNING.persistence - 1) / gap
    _add_squares(table, prior.members, pairs, looks)
    return table


class _Fit(NamedTuple):
    table: Array  # of squared correlations, with this forecast's
    candidates: Array  # half-widths, which rise
    best: int  # the place among them of the one that fits best

    def half_width(self, place: int) -> float:
        """Infinite if even the widest candidate is not too wide."""
        if place >= len(self.candidates) - 1:
            return np.inf
        return float(self.candidates[max(place, 0)])


def _fitted(prior: Ensemble, pairs: Pairs, key: str, gap: int) -> _Fit:
    """A grid search for the Gaspari-Cohn taper that is nearest to the best one."""
    n = len(prior.members)
    distances = pairs.distances
    table = _with_squares(prior, pairs, key, gap)
    mean_squares = table[0]
    # A mean r² just above chance is chance too, and the root below would magnify it.
    doubt = constants.TUNING.doubt / (n - 1)
    squares = np.maximum(mean_squares - doubt, 1e-9)
    best_taper = np.sqrt(((1 - 1 / ((n - 1) * squares)) * (n - 1) / (n - 2)).clip(0, 1))
    candidates, tapers, gaps = _candidates_for(distances.tobytes())
    misfits = (tapers - best_taper) ** 2 @ (squares * gaps)
    return _Fit(table, candidates, int(misfits.argmin()))


@functools.lru_cache(maxsize=4)
def _candidates_for(classes: bytes) -> tuple[Array, Array, Array]:
    """The half-widths, their tapers at the classes' distances, and the gaps between those distances.

    They are few and fixed, so that the search for neighbours is seldom repeated.
    """
    distances = np.frombuffer(classes)
    doublings = math.log2(distances[-1] / distances[0]) + 1.1
    candidates = distances[0] * 2 ** np.arange(0, doublings, 1 / _CANDIDATES_IN_A_DOUBLING)
    return candidates, gaspari_cohn(distances / candidates[:, None]), np.diff(distances, prepend=0)


def _learned_by_distance(prior: Ensemble, likelihood: Likelihood, space: Space) -> dict[str, Array]:
    """What the last look has found, or what a new one finds if that is due."""
    cycles = int(prior.memory.get(_CYCLES, 0))
    last, looks, half_width, vertical = prior.memory.get(_LAST_LOOK, _NO_LOOK).tolist()
    gap = max(cycles - int(last), 1)
    entries: dict[str, Array] = {}
    if not looks or gap >= _gap_after(int(last) + 1):
        half_width, vertical, entries = _look(
            prior, likelihood, space, int(looks), gap if looks else 1
        )
        entries[_LAST_LOOK] = np.array([cycles, looks + 1, half_width, vertical], float)
    entries[HALF_WIDTH] = np.array(half_width)
    if space.vertical:
        entries[VERTICAL] = np.array(vertical)
    entries[_CYCLES] = np.array(cycles + 1)
    return entries


def _look(
    prior: Ensemble, likelihood: Likelihood, space: Space, looks: int, gap: int
) -> tuple[float, float, dict[str, Array]]:
    """The half-width, the vertical one, and the running sums. The last look was `gap` cycles ago."""
    tuning = constants.TUNING
    geometry = geometry_of(space)
    fit = _fitted(prior, geometry.pairs, _BY_DISTANCE, gap)
    by_level = _fitted_by_level(prior, space, gap)
    residuals = np.ascontiguousarray(likelihood.residuals(prior.members)[0])
    cycles = int(prior.memory.get(_CYCLES, 0))
    vertical = np.inf if by_level is None else by_level.half_width(by_level.best)
    level = sum(float(prior.memory.get(key, 0.0)) for key in _LEVELS)
    n, d = prior.members.shape

    places = np.arange(0, len(fit.candidates), 2)  # the evidence is smooth, so half of them will do
    evidence = log_evidences(
        geometry,
        located(prior, likelihood)[1],
        residuals,
        fit.candidates[places],
        vertical,
        math.exp(level),
        cycles,
    )
    earlier = prior.memory.get(_EVIDENCE, np.zeros(0))
    if earlier.shape == evidence.shape:
        evidence += earlier * (1 - 1 / tuning.memory) ** gap
    evidence -= evidence.max()
    log_prior = -0.5 * ((places - fit.best) / 2) ** 2  # about the fit, to within one rung
    place = float(normalised(evidence + log_prior)[0] @ places)

    entries = {}
    variance, entries[_SQUARE] = _forecast_variance(prior, residuals)
    doublings = math.log2(_conversion(variance, level, geometry.dimensions, cycles))
    doublings -= float(prior.memory.get(NARROWING, 0.0))
    half_width = fit.half_width(round(place + _CANDIDATES_IN_A_DOUBLING * doublings))

    if by_level is not None:
        doublings = math.log2(_conversion(variance, level, 1, cycles))
        vertical = by_level.half_width(round(by_level.best + _CANDIDATES_IN_A_DOUBLING * doublings))
        entries[_BY_LEVEL] = by_level.table

    limit = float(prior.memory.get(_LIMIT, np.inf))
    if d >= n and looks % max(math.isqrt(looks), 1) == 0:
        limit = widest_within_limit(prior, likelihood, fit.candidates, vertical, limit)
    entries[_LIMIT] = np.array(limit)
    entries[_BY_DISTANCE] = fit.table
    entries[_EVIDENCE] = evidence
    return min(half_width, limit), vertical, entries


def _conversion(variance: float, level: float, dimensions: int, cycles: int) -> float:
    """The factor from the half-width that suits the innovations to the one that suits a filter."""
    tuning = constants.TUNING
    # The filters taper the sensors' precision and not the covariance, and a sharp sensor counts even
    # when it is tapered hard. It keeps half of its gain for about the root of this times as far.
    sharpness = math.log2(2 + variance)
    if not cycles:
        return 1 / math.sqrt(sharpness)
    # A cycle does best with more sensors in each domain than one analysis does, since the model bends
    # the members towards the errors that grow. That holds for the share of the spread that the model
    # has made, and not for what inflation has added lately.
    by_model = math.exp(-tuning.persistence * level)
    sensors = tuning.widening**by_model / sharpness
    return float(sensors ** (1 / dimensions))


def _forecast_variance(prior: Ensemble, residuals: Array) -> tuple[float, Array]:
    """At a typical sensor, over its error's; and the running mean of the squared innovations.

    It is the members' variance, unless the innovations show beyond doubt that this is too small. So a
    filter that is losing track, and whose spread hides that, narrows its taper.
    """
    tuning = constants.TUNING
    marginal = marginal_spectrum(residuals)
    ordered = np.sort(marginal.eigenvalues)  # `np.median` takes five times as long
    variance = float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
    square = np.minimum(marginal.squares, tuning.significance**2 * (1 + variance)).mean()
    mean = prior.memory.get(_SQUARE, 1 + variance)
    mean = mean + (square - mean) / tuning.persistence
    chance = math.sqrt(2 / residuals.shape[1] / tuning.persistence)
    return max(variance, float(mean) * (1 - tuning.significance * chance) - 1), np.array(mean)


def _fitted_by_level(prior: Ensemble, space: Space, gap: int) -> _Fit | None:
    if not space.vertical:
        return None
    pairs = geometry_of(space).vertical_pairs
    return _fitted(prior, pairs, _BY_LEVEL, gap) if len(pairs.distances) else None


def _add_squares(table: Array, members: Array, pairs: Pairs, memory: float) -> None:
    """mean += (r² − mean) / cycles, for each class of distance. r² is the mean over its pairs.

    The count of cycles stops at `memory`, after which the past fades.
    """
    rows = unit_rows(members.take(pairs.components, axis=1))
    correlations = np.einsum("ki,ki->k", rows.take(pairs.first, 0), rows.take(pairs.second, 0))
    varies = np.asarray(rows.any(axis=1))  # a component without spread tells nothing
    counts = np.bincount(pairs.bins, varies[pairs.first] & varies[pairs.second], table.shape[1])
    sums = np.bincount(pairs.bins, correlations**2, table.shape[1])
    is_seen = counts > 0
    cycles = table[1, is_seen] = np.minimum(table[1, is_seen] + 1, memory)
    table[0, is_seen] += (sums[is_seen] / counts[is_seen] - table[0, is_seen]) / cycles
