"""Forecasts on the side, which show whether a model can carry some members."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, Mask

# One segment of a forecast. A member that fails is not finite, unless the model raises for all.
Segment = Callable[[Array, float, float, np.random.Generator], Array]


def is_about_the_members(error: Exception) -> bool:
    """A full disk or memory says nothing of them, and other members would meet the same."""
    return not isinstance(error, OSError | MemoryError)


def fields_of(layout: Layout) -> Indices:
    """The field of each component. One that belongs to no field is a field of its own.

    A shower in one cell is no news if there have been showers in others.
    """
    counts: Sequence[int] = ()
    if layout.grid is not None:
        counts = layout.grid.counts
    elif layout.space is not None and layout.names is None:
        counts = [layout.own]
    sizes = np.ones(len(counts) + layout.size - sum(counts), np.intp)
    sizes[: len(counts)] = counts
    return np.repeat(np.arange(len(sizes)), sizes)


@jit
def magnitudes(members: Array, fields: Indices, shown: Array) -> tuple[Array, float]:
    """Mⱼ = max(shownⱼ, |x|) over the values x of field j, and the largest Mⱼ / shownⱼ.

    That ratio is infinite if a value is not finite. It leaves out the fields for which shownⱼ = 0.
    """
    n, d = members.shape
    by_component = np.zeros(d)
    is_broken = False
    for i in range(n):
        for k in range(d):
            size = abs(members[i, k])
            is_broken |= not size < np.inf
            by_component[k] = size if size > by_component[k] else by_component[k]
    largest = shown.copy()
    for k in range(d):
        largest[fields[k]] = max(largest[fields[k]], by_component[k])
    ratio = np.inf if is_broken else 1.0
    for j in range(len(shown)):
        if shown[j] > 0:
            ratio = max(ratio, largest[j] / shown[j])
    return largest, ratio


def finite_rows(members: Array) -> Mask:
    return np.asarray(np.isfinite(members).all(axis=1))


class Trials:
    """Runs of a model that leave the ensemble and its random stream alone, and never raise for it.

    Attributes:
        count: how often the model has been called.
    """

    def __init__(self, segment: Segment) -> None:
        self.count = 0
        self._segment = segment

    def forecast(self, members: Array, times: Sequence[float], rng: np.random.Generator) -> Array:
        """The members at the last of `times`, from the first. Those that fail are NaN."""
        is_alive = finite_rows(members)
        for t0, t1 in itertools.pairwise(times):
            if not is_alive.any():
                break
            # Every row stays in its place, so that it gets the noise which it would get in the run.
            if not is_alive.all():
                members = np.where(is_alive[:, None], members, members[is_alive.argmax()])
            members = self._by_halves(members, t0, t1, rng)
            is_alive &= finite_rows(members)
        if is_alive.all():
            return members
        return np.where(is_alive[:, None], members, np.nan)

    def _by_halves(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
        """If the model raises for all members at once, this finds those that it raises for."""
        self.count += 1
        try:
            return self._segment(members, t0, t1, rng)
        except Exception as error:
            if not is_about_the_members(error):
                raise
        if len(members) == 1:
            return np.full(members.shape, np.nan)
        halves = [self._by_halves(half, t0, t1, rng) for half in np.array_split(members, 2)]
        result = np.vstack(halves)
        if finite_rows(result).all():  # they fail only together, as under one solver's step control
            result[:] = np.nan
        return result
