"""The adjustments that any step may be given, which follow its analysis."""

import functools

import numpy as np

from dafilter._core.ensemble import Ensemble, weights_of
from dafilter._core.step import AnalysisStep
from dafilter._numerics.anomalies import inflate, rejuvenate
from dafilter._support.arguments import Array


def has_adjustments(step: AnalysisStep) -> bool:
    return bool(step.relaxation or _fixed_inflation(step) != 1 or step.rejuvenation or step.rotate)


def relax(members: Array, posterior: Ensemble, prior: Ensemble, share: float) -> None:
    """Move the spread of the posterior's `members` this share of the way to the prior's, in place."""
    spread = posterior.spread
    factors = 1 + share * (prior.spread - spread) / np.where(spread > 0, spread, 1.0)
    inflate(members, weights_of(posterior), factors)


def inflate_and_mix(
    step: AnalysisStep,
    members: Array,
    weights: Array,
    rng: np.random.Generator | None,
    reached: Array | None = None,
    is_tile: bool = False,
) -> None:
    """Inflation, rejuvenation and rotation, in that order and in place.

    Args:
        rng: None if the members must not be mixed.
        reached: (d,), 1 for the components that some observation reaches. By default all are.
    """
    inflation = _fixed_inflation(step)
    if inflation != 1:
        if reached is None:
            factors = _same_for_all(members.shape[1], inflation)
        else:  # where nothing is observed, inflation would grow without end
            factors = 1 + (inflation - 1) * reached
        inflate(members, weights, factors)
    if step.rejuvenation and rng is not None:
        rejuvenate(members, is_tile, step.rejuvenation, rng)
    if step.rotate and rng is not None:
        rejuvenate(members, is_tile, 1.0, rng)


def _fixed_inflation(step: AnalysisStep) -> float:
    return 1.0 if isinstance(step.inflation, str) else step.inflation


@functools.lru_cache(maxsize=1)
def _same_for_all(size: int, factor: float) -> Array:
    return np.full(size, factor, float)
