"""The ensemble transform: replace members by combinations of them, a batch of columns at a time."""

import functools

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.intrinsics import LANES
from dafilter._numerics.register_blocks import column_products_into, padded
from dafilter._numerics.threads import in_parallel
from dafilter._support.arguments import Array

_BATCH = 16 * LANES


def is_wide(members: Array) -> bool:
    """Whether it pays to find the N × N transform first, and to apply that to the state."""
    return members.shape[1] > 8 * len(members)


def mixed(members: Array, weights: Array, out: Array | None = None) -> Array:
    """weights · members, for weights (N, N) whose rows add up to 1. `out` may be `members`.

    A column's bits depend on no other column, and one without spread stays as it is.
    """
    n, d = members.shape
    if out is None:
        out = np.empty_like(members)
    changes = padded(n, n)
    changes[:n, :n] = weights.T - np.eye(n)
    work = functools.partial(_mix, members, changes, out)
    in_parallel(work, -(-d // _BATCH), 5e-11 * _BATCH * n * n)
    return out


@jit
def _mix(members: Array, changes: Array, out: Array, first_batch: int, stop: int) -> None:
    """out ← members + changesᵀ (members − the first member), in these batches of columns."""
    n, d = members.shape
    # Without the extra columns, all rows would compete for the same sets of the cache.
    offsets = padded(n, _BATCH + LANES)
    moves = padded(n, _BATCH + LANES)
    for first in range(first_batch * _BATCH, min(stop * _BATCH, d), _BATCH):
        last = min(first + _BATCH, d)
        base = members[0, first:last]
        for i in range(n):
            row = members[i, first:last]
            offset = offsets[i]
            for k in range(len(row)):
                offset[k] = row[k] - base[k]
        column_products_into(moves, changes, offsets, n, n)
        for i in range(n):
            row = members[i, first:last]
            moved = moves[i]
            result = out[i, first:last]
            # Two loops, since one that read and wrote the same row would not be vectorised.
            for k in range(len(row)):
                moved[k] += row[k]
            for k in range(len(row)):
                result[k] = moved[k]
