"""Put members back where the model allows them: in bounds and periodic ranges, with their sums."""

import numpy as np

from dafilter._analysis.whole_numbers import rounded
from dafilter._numerics.anomalies import Invariants, invariants_of
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Mask

_MOST_ROUNDS = 200
_HELD = 1e-7  # how little a value gives way once it has met its bound
_LEAST_SHARE = 1e-3  # of its value, that a logarithm's component keeps in each round


def constrained(layout: Layout, members: Array, before: Array | None = None) -> tuple[Array, float]:
    """The members, and the number of values that were out of bounds.

    The declared sums hold. So does any linear combination that is the same in all of `before`, which
    by default are the members themselves.
    """
    inside, clips = _within_limits(layout, members, before)
    if len(layout.whole):
        inside = rounded(layout, inside, before)
    return inside, clips


def _within_limits(layout: Layout, members: Array, before: Array | None) -> tuple[Array, float]:
    if layout.circle:
        members = layout.circle.wrapped(members)
    inside = members
    if layout.is_bounded:
        inside = members.clip(layout.lower, layout.upper)
    is_clipped = inside != members
    clips = float(np.count_nonzero(is_clipped))
    if layout.sums:
        return _projected(layout, inside, is_clipped, None), clips
    if before is None and clips:
        before = members
    invariants = None if before is None else invariants_of(before)
    if invariants is None:
        return inside, clips
    return _projected(layout, inside, is_clipped, invariants), clips


def _projected(
    layout: Layout, inside: Array, is_held: Mask, invariants: Invariants | None
) -> Array:
    """Alternating projections: onto the `invariants` or else the declared sums, and into the bounds.

    `is_held` marks the values that have met their bound. It is updated in place.
    """
    floors = layout.transform.lower
    ceilings = layout.transform.upper
    magnitudes = abs(inside).max(axis=0) + 1e-300
    usual_weights = invariants.spread if invariants else magnitudes.mean()
    last_miss = np.inf
    for _ in range(_MOST_ROUNDS):
        with np.errstate(invalid="ignore"):
            lower = np.fmax(layout.lower, floors + _LEAST_SHARE * (inside - floors))
            upper = np.fmin(layout.upper, ceilings - _LEAST_SHARE * (ceilings - inside))
        # A logarithm's component gives way in proportion to its value.
        weights = np.where(np.isfinite(floors), inside - floors, usual_weights)
        weights = np.where(is_held, _HELD * weights, weights)
        if invariants:
            restored = invariants.restored(inside, weights)
        else:
            restored = _with_sums(layout, inside, weights)
        inside = restored.clip(lower, upper)
        is_held |= inside != restored
        miss = float((((inside - restored) / magnitudes) ** 2).sum())
        if miss < 1e-30 or abs(miss / last_miss - 1) < 1e-3:
            break
        last_miss = miss
    return inside


def _with_sums(layout: Layout, members: Array, weights: Array) -> Array:
    result = members.copy()
    for components, total in layout.sums:
        shares = weights[:, components] + 1e-300
        shares /= shares.sum(axis=1, keepdims=True)
        result[:, components] += shares * (total - result[:, components].sum(axis=1, keepdims=True))
    return result


def redrawn(layout: Layout, members: Array, failed: list[int], rng: np.random.Generator) -> Array:
    """Failed members replaced by draws with the others' mean and covariance."""
    survivors = layout.transform.forward(np.delete(members, failed, axis=0))
    if layout.circle:
        survivors = layout.circle.unwrapped(survivors)
    mean = survivors.mean(axis=0)
    mixing = rng.standard_normal((len(failed), len(survivors))) / np.sqrt(len(survivors) - 1)
    result = members.copy()
    result[failed] = layout.transform.backward(mean + mixing @ (survivors - mean))
    return result
