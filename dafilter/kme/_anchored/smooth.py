"""The default filter on smooth fields, such as an ocean's.

Sensors hardly see a smooth field's finest scales, so whatever is put there stays, and its gradients can
overflow the model. Such a field therefore gets nothing that is decided cell by cell: no weights, gates
or clipping, and one level of inflation, which fades where sensors do not reach.
"""

import math
from typing import Any

import numpy as np

from dafilter._analysis.preparation import Predictions, Preparation
from dafilter._core.ensemble import Ensemble, writable
from dafilter._core.likelihood import CheckedLikelihood, Likelihood
from dafilter._core.step import Analysis
from dafilter._geometry.distances import geometry_of
from dafilter._geometry.space import Space
from dafilter._likelihoods.gaussian_approximation import (
    GaussianApproximation,
    gaussian_approximation,
)
from dafilter._likelihoods.precomputed import afresh
from dafilter._likelihoods.trailing import Trailing
from dafilter._localisation.domains import DomainBatches, LocalDomains, one_batch, one_domain
from dafilter._localisation.local_kalman import by_sensor
from dafilter._numerics.anomalies import inflate, rejuvenate, rejuvenated
from dafilter._numerics.kalman import Spectrum, log_evidence_of, marginal_spectrum
from dafilter._numerics.mixing import mixed
from dafilter._support.arguments import Array
from dafilter._tuning import constants
from dafilter._tuning.coupling import unit_rows
from dafilter._tuning.inflation import FACTORS, spread_score
from dafilter.kme._anchored.learned import Learned
from dafilter.kme._anchored.sites import update_sites
from dafilter.kme._anchored.surprise import limited


def note_smoothness(space: Space, members: Array, learned: Learned) -> None:
    """By the r² of neighbouring cells. After the first cycles it is looked at only now and then."""
    tuning = constants.TUNING
    if learned.cycles < tuning.brief or not learned.cycles % tuning.brief:
        pairs = geometry_of(space).pairs
        nearest = np.unique(pairs.first, return_index=True)[1]
        a, b = (
            unit_rows(members.take(own[nearest], axis=1)) for own in (pairs.first, pairs.second)
        )
        squares = (a * b).sum(axis=1) ** 2
        # A field that has been made a little rough must not lose its protection.
        least = 0.8 * tuning.smooth if learned.is_smooth else tuning.smooth
        learned.is_smooth = bool(squares.any() and np.median(squares[squares > 0]) > least)


def next_level(learned: Learned, marginal: Spectrum) -> float:
    """One Kalman step. Innovations that are falling by themselves, as after a start, cause no rise."""
    tuning, (score, information) = constants.TUNING, spread_score(marginal, 1.0)
    size, usual = float(marginal.squares.mean()), learned.innovation
    learned.innovation += (size - usual) / min(learned.cycles + 1, tuning.brief) if usual else size
    if information <= 0 or (score > 0 and not size >= usual > 0):
        return learned.level
    score = min(score, tuning.largest_score * math.sqrt(information))
    # A collapsed ensemble has no information, so its steps go by the standardised score alone.
    rate = tuning.smooth_rate * max(1.0, information**-0.5)
    rate *= 1 + tuning.boost * (size > tuning.smooth_lost * (1 + marginal.eigenvalues.mean()))
    level = learned.level + rate * score / (1 + rate * information)
    return min(max(level, 0.0), math.log(tuning.highest_factor))


def smooth_factors(level: float, tiles: DomainBatches) -> Array:
    return np.exp(0.5 * level * tiles.cover)


def update_smooth(
    prior: Ensemble,
    likelihood: Likelihood,
    tiles: DomainBatches,
    learned: Learned,
    may_mix: bool,
    rng: np.random.Generator,
) -> Analysis:
    """For a state that is smooth throughout. It learns from the sensors alone."""
    members = writable(prior)
    factors = smooth_factors(learned.level, tiles)
    if learned.level:
        inflate(members, prior.weights, factors)
        seen = gaussian_approximation(afresh(likelihood), members)
    else:
        seen = gaussian_approximation(likelihood, prior.members)
    seen, log_evidence, diagnostics = _learned_from(seen, learned)
    limits = np.full(members.shape[1], np.inf)
    factors *= update_sites(members, seen, tiles, limits, math.nan).factors
    if may_mix:
        rejuvenate(members, False, constants.TUNING.renewal, rng)
    memory = _memory_of(learned) | {FACTORS: factors}
    diagnostics["inflation"] = float(factors.mean())
    return Analysis(Ensemble(members, memory=memory), log_evidence, diagnostics)


def prepare_smooth(
    predictions: Predictions, may_mix: bool, rng: np.random.Generator
) -> Preparation:
    """The first phase of `update_smooth`, for a state that is never whole."""
    learned = Learned(*predictions.memory.get("anchored", np.zeros(0)).tolist())
    learned.is_smooth = True
    level = learned.level
    n, p = predictions.residuals.shape
    likelihood = CheckedLikelihood(Trailing(0), predictions.error, predictions.y)
    seen = gaussian_approximation(likelihood, predictions.values)
    if (
        level
    ):  # the inflated members cannot be given to the operator, so their predictions are inflated
        inflate(seen.residuals, np.full(n, 1 / n), np.full(p, math.exp(level / 2)))
    seen, log_evidence, diagnostics = _learned_from(seen, learned)
    tables = {"residuals": seen.residuals.T, "anomalies": by_sensor(seen.residuals)}
    rejuvenation = rejuvenated(np.eye(n), constants.TUNING.renewal, rng) if may_mix else None
    shared = {"level": level, "rejuvenation": rejuvenation}
    return Preparation(tables, shared, log_evidence, diagnostics, _memory_of(learned), 3e-7 * n)


def apply_smooth(prepared: Preparation, block: Array, domains: LocalDomains | None) -> Analysis:
    """The second phase. Weights are not used, so the Gaussian approximation's excess is not needed."""
    n, size = block.shape
    residuals = prepared.by_observation["residuals"].T
    batches = one_domain(size, residuals.shape[1]) if domains is None else one_batch(*domains)
    factors = smooth_factors(prepared.shared["level"], batches)
    if prepared.shared["level"]:
        inflate(block, np.full(n, 1 / n), factors)
    seen = GaussianApproximation(residuals, None, 0.0)
    limits = np.full(size, np.inf)
    table = prepared.by_observation["anomalies"]
    factors *= update_sites(block, seen, batches, limits, math.nan, table).factors
    if prepared.shared["rejuvenation"] is not None:
        mixed(block, prepared.shared["rejuvenation"], block)
    diagnostics: dict[str, Any] = {"inflation": factors[batches.reached > 0]}
    return Analysis(Ensemble(block), diagnostics=diagnostics)


def _learned_from(
    seen: GaussianApproximation, learned: Learned
) -> tuple[GaussianApproximation, float, dict[str, float]]:
    """Move `learned` on by a cycle. Returns what is to be assimilated, its evidence and diagnostics."""
    marginal = marginal_spectrum(seen.residuals)
    log_evidence = log_evidence_of(marginal, 1.0) - seen.constant
    doubted = learned.doubts(marginal)
    if doubted:
        seen = seen._replace(residuals=limited(seen.residuals, constants.TUNING.gross))
        marginal = marginal_spectrum(seen.residuals)
    learned.level = next_level(learned, marginal)
    learned.cycles += 1
    diagnostics = {"doubted": float(doubted), "non_gaussianity": learned.index}
    return seen, log_evidence, diagnostics | {"weighted_share": 0.0, "exact": 0.0}


def _memory_of(learned: Learned) -> dict[str, Array]:
    return {"anchored": learned.stored(), "anchored_level": np.array(learned.level)}
