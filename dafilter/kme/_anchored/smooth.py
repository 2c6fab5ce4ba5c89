"""The default filter on smooth fields, such as an ocean's.

Sensors hardly see a smooth field's finest scales, so whatever is put there stays, and its gradients can
overflow the model. Such a field therefore gets nothing that is decided cell by cell: no weights, gates
or clipping, and one level of inflation, which fades where sensors do not reach.
"""

import math

import numpy as np

from dafilter._core.ensemble import Ensemble, writable
from dafilter._core.likelihood import Likelihood
from dafilter._core.step import Analysis
from dafilter._geometry.distances import geometry_of
from dafilter._geometry.space import Space
from dafilter._likelihoods.gaussian_approximation import gaussian_approximation
from dafilter._likelihoods.precomputed import afresh
from dafilter._localisation.domains import DomainBatches
from dafilter._numerics.anomalies import inflate, rejuvenate
from dafilter._numerics.kalman import Spectrum, log_evidence_of, marginal_spectrum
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
    if space.is_part:  # a part cannot tell, and must do as the others
        learned.is_smooth = True
    elif learned.cycles < tuning.brief or not learned.cycles % tuning.brief:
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
    members, factors, tuning = (
        writable(prior),
        smooth_factors(learned.level, tiles),
        constants.TUNING,
    )
    if learned.level:
        inflate(members, prior.weights, factors)
    is_part = prior.space is not None and prior.space.is_part
    if is_part or not learned.level:
        seen = gaussian_approximation(likelihood, prior.members)
    else:
        seen = gaussian_approximation(afresh(likelihood), members)
    if is_part and learned.level:  # the operator reads cells that it lacks
        inflate(
            seen.residuals, prior.weights, np.full(len(likelihood.y), math.exp(learned.level / 2))
        )
    log_evidence = (
        log_evidence_of(marginal := marginal_spectrum(seen.residuals), 1.0) - seen.constant
    )
    if doubted := learned.doubts(marginal):
        seen = seen._replace(residuals=limited(seen.residuals, tuning.gross))
        marginal = marginal_spectrum(seen.residuals)
    limits = np.full(members.shape[1], np.inf)
    factors *= update_sites(members, seen, tiles, limits, math.nan).factors
    if may_mix:
        rejuvenate(members, is_part, tuning.renewal, rng)
    learned.level, learned.cycles = next_level(learned, marginal), learned.cycles + 1
    memory = {
        "anchored": learned.stored(),
        "anchored_level": np.array(learned.level),
        FACTORS: factors,
    }
    diagnostics = {"inflation": float(factors.mean()), "doubted": float(doubted)}
    diagnostics |= {"weighted_share": 0.0, "non_gaussianity": learned.index, "exact": 0.0}
    return Analysis(Ensemble(members, memory=memory), log_evidence, diagnostics)
