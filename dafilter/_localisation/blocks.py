"""The one driver of local updates: it cuts a state into blocks of domains, and shares them out."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dafilter._localisation.domains import DomainBatches, LocalDomains, Neighbours
from dafilter._localisation.reports import Report, averaged
from dafilter._numerics.compiled import jit
from dafilter._support.arguments import Array, Indices

_VALUES_IN_A_BLOCK = 60_000  # few enough to stay in the cache, and enough to hide a call's cost

# From a block (N, columns), which it may overwrite, to the block's analysis and its diagnostics.
BlockUpdate = Callable[[Array, LocalDomains], tuple[Array, Mapping[str, Any]]]


def update_by_blocks(
    update: BlockUpdate, members: Array, domains: DomainBatches, seconds: float
) -> dict[str, float]:
    """Update `members` in place. One domain takes about `seconds`.

    Returns the means of the diagnostics over the domains that observations reach.
    """

    def update_share(batch: LocalDomains, first: int, stop: int) -> list[Report]:
        if stop - first == domains.edges[-1]:  # no other thread works, so nothing need be copied
            return [_update_whole(update, members, batch)]
        edges = _block_edges(batch, first, stop, len(members))
        return [_update_block(update, members, batch, *ends) for ends in itertools.pairwise(edges)]

    shares = domains.each(update_share, seconds)
    return averaged(list(itertools.chain.from_iterable(shares)))


def _block_edges(batch: LocalDomains, first: int, stop: int, members: int) -> list[int]:
    """The domains at which blocks start, and then `stop`. A domain is never cut."""
    width = max(_VALUES_IN_A_BLOCK // members, 1)
    columns = np.arange(batch.starts[first] + width, batch.starts[stop], width)
    return sorted({first, *np.searchsorted(batch.starts, columns).tolist(), stop})


def _update_whole(update: BlockUpdate, members: Array, domains: LocalDomains) -> Report:
    updated, diagnostics = update(members, domains)
    if updated is not members:
        members[:] = updated
    return Report(diagnostics, 1)


def _update_block(
    update: BlockUpdate, members: Array, batch: LocalDomains, first: int, stop: int
) -> Report:
    starts = batch.starts[first : stop + 1]
    columns = batch.components[starts[0] : starts[-1]]
    near = _rows_of(batch.near, first, stop)
    domains = LocalDomains(starts - starts[0], np.arange(len(columns)), near)
    updated, diagnostics = update(_gathered(members, columns), domains)
    _scatter(members, columns, updated)
    return Report(diagnostics, int(np.count_nonzero(np.diff(near.starts))))


def _rows_of(near: Neighbours, first: int, stop: int) -> Neighbours:
    starts = near.starts[first : stop + 1]
    entries = slice(starts[0], starts[-1])
    return Neighbours(starts - starts[0], near.targets[entries], near.weights[entries])


# NumPy's own indexing would do for these two, but it keeps the other threads waiting. An unsigned
# index spares the test for a negative one.


@jit
def _gathered(members: Array, columns: Indices) -> Array:
    """members[:, columns]"""
    block = np.empty((len(members), len(columns)))
    for i in range(len(members)):
        for k in range(len(columns)):
            block[i, k] = members[i, np.uint64(columns[k])]
    return block


@jit
def _scatter(members: Array, columns: Indices, block: Array) -> None:
    """members[:, columns] = block"""
    for i in range(len(members)):
        for k in range(len(columns)):
            members[i, np.uint64(columns[k])] = block[i, k]
