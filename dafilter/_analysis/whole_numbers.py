"""Round the components that count things, without moving the ensemble's mean or a member's totals."""

import numpy as np

from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices


def rounded(layout: Layout, members: Array, before: Array | None = None) -> Array:
    """The members, with whole numbers where the model wants them.

    Declared sums of such components hold afterwards. So does the sum of them all, if it is the same
    in every member of `before`.
    """
    whole = layout.whole
    exact = members[:, whole]
    floors = np.floor(exact)
    if (floors == exact).all():
        return members
    # Rounding to the nearest would undo every increment below a half. So what one member loses is
    # carried over to the next, and a fraction of 0.3 becomes a 1 in three members of ten.
    carried = np.floor(np.nan_to_num(exact - floors).cumsum(axis=0) + 0.5)
    result = members.copy()
    result[:, whole] = floors + np.diff(carried, axis=0, prepend=0)
    lowest = np.maximum(np.ceil(layout.lower), np.floor(layout.transform.lower) + 1)
    highest = np.floor(layout.upper)
    result[:, whole] = result[:, whole].clip(lowest[whole], highest[whole])

    for terms, total in _sums(layout, before):
        for components in terms.T:
            limits = lowest[components], highest[components]
            result[:, components] = _with_total(
                result[:, components], members[:, components], total, *limits
            )
    return result


def _sums(layout: Layout, before: Array | None) -> list[tuple[Indices, float]]:
    whole = layout.whole
    declared = [(terms, total) for terms, total in layout.sums if np.isin(terms, whole).all()]
    if declared or before is None or len(before) < 2 or len(whole) < 2:
        return declared
    totals = before[:, whole].sum(axis=1)
    is_shared = np.ptp(totals) == 0 and totals[0] == round(totals[0])
    return [(whole[:, None], totals[0])] if is_shared else []


def _with_total(counts: Array, exact: Array, total: float, lowest: Array, highest: Array) -> Array:
    """Each unit that is missing goes to the term that rounding has cost the most, and the reverse."""
    rows = np.arange(len(counts))
    for _ in range(counts.shape[1]):
        step = np.sign(np.nan_to_num(round(total) - counts.sum(axis=1)))[:, None]
        if not step.any():
            break
        has_room = (counts + step >= lowest) & (counts + step <= highest)
        chosen = np.where(has_room, step * (exact - counts), -np.inf).argmax(axis=1)
        counts[rows, chosen] += step[:, 0] * has_room[rows, chosen]
    return counts
