"""Put members back where the model allows them: in bounds and periodic ranges, with their sums."""

import numpy as np

from dafilter._numerics.anomalies import invariants_of
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array

_MOST_ROUNDS = 200
_HELD = 1e-7  # how little a value gives way once it has met its bound
_LEAST_SHARE = 1e-3  # of its value, that a logarithm's component keeps in each round


def constrained(layout: Layout, members: Array, before: Array | None = None) -> tuple[Array, float]:
    """The members, and the number of values that were out of bounds.

    The declared sums hold. So does any linear combination that is the same in all of `before`, which
    by default are the members themselves.
    """
    members = layout.circle.wrapped(members) if layout.circle else members
    inside = members.clip(layout.lower, layout.upper) if layout.is_bounded else members
    clips = float(np.count_nonzero(inside != members))
    before = members if before is None and clips else before
    kept = None if before is None or layout.sums else invariants_of(before)
    if kept is None and not layout.sums:
        return inside, clips
    # Alternating projections: onto the sums, and into the bounds.
    floors, ceilings = layout.transform.lower, layout.transform.upper
    size, miss = abs(inside).max(axis=0) + 1e-300, np.inf
    is_held = inside != members
    for _ in range(_MOST_ROUNDS):
        with np.errstate(invalid="ignore"):
            lower = np.fmax(layout.lower, floors + _LEAST_SHARE * (inside - floors))
            upper = np.fmin(layout.upper, ceilings - _LEAST_SHARE * (ceilings - inside))
        # A logarithm's component gives way in proportion to its value.
        weights = np.where(
            np.isfinite(floors), inside - floors, kept.spread if kept else size.mean()
        )
        weights = np.where(is_held, _HELD * weights, weights)
        members = kept.restored(inside, weights) if kept else _with_sums(layout, inside, weights)
        inside, last = members.clip(lower, upper), miss
        is_held |= inside != members
        miss = float((((inside - members) / size) ** 2).sum())
        if miss < 1e-30 or abs(miss / last - 1) < 1e-3:
            break
    return inside, clips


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
    survivors = layout.circle.unwrapped(survivors) if layout.circle else survivors
    mean = survivors.mean(axis=0)
    mixing = rng.standard_normal((len(failed), len(survivors))) / np.sqrt(len(survivors) - 1)
    result = members.copy()
    result[failed] = layout.transform.backward(mean + mixing @ (survivors - mean))
    return result
