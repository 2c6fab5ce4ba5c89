"""Further columns that ride through an analysis, so that every step updates them with the state.

They are predictions from earlier in a window, running totals, and states of earlier cycles.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.operator import ObservationOperator, among_all
from dafilter._core.step import AnalysisStep
from dafilter._geometry.distances import geometry_of
from dafilter._geometry.space import Extended, Space
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._tuning.coupling import unit_rows
from dafilter._tuning.inflation import ADAPTIVE_BY_COMPONENT
from dafilter._tuning.learned_localisation import BY_PAIR

_MOST_PAIRS = 4_000_000  # of a component and a passenger


class Augmentation(NamedTuple):
    """k columns. A prior's `origin` and `rerun` cover them too, if it has those."""

    values: Array  # (N, k)
    positions: Array | None  # (k, axes), if the state has any
    like: Indices  # a component that holds the same quantity, and lends its bounds and scale; or −1
    is_positive: Mask  # the others that are updated as logarithms
    as_if_now: Callable[[Array], Array]  # what they would be, had some members always been so
    observed: Indices | None = None  # those that the likelihood predicts, in place of its operator


class FromColumns(ObservationOperator):
    """Reads the `columns` that hold what `operator` has predicted."""

    is_linear = True

    def __init__(self, operator: ObservationOperator, columns: Indices, is_placed: bool) -> None:
        self._operator, self._columns, self._is_placed = operator, columns, is_placed

    def __call__(self, members: Array) -> Array:
        return members.take(self._columns, axis=1)

    def jacobian(self, members: Array) -> Array:
        return np.asarray(self._columns[:, None] == np.arange(members.shape[1]), np.float64)

    def locate(self, space: Space) -> Array | None:
        return space.positions[self._columns] if self._is_placed else None

    def _components(self, size: int) -> Indices:
        return self._columns

    def _among_all(self) -> tuple[Indices, int] | None:
        return among_all(self._operator)


def augmented(
    layout: Layout, prior: Ensemble, augmentation: Augmentation, step: AnalysisStep
) -> tuple[Layout, Ensemble]:
    space, (_, count) = layout.space, augmentation.values.shape
    if space is not None:
        places = augmentation.positions
        places = np.full((count, space.positions.shape[1]), np.nan) if places is None else places
        space = _extended(space, places.tobytes(), augmentation.like.astype(np.intp).tobytes())
    seen = augmentation.observed is not None
    joint = layout.carrying(space, augmentation.like, augmentation.is_positive, seen)
    memory = prior.memory
    if memory.keys() & {BY_PAIR, *_keys_by_component(step)}:
        hosts = _hosts(prior, augmentation)
        memory = _with_columns(memory, np.concatenate([np.arange(layout.size), hosts]), step)
    members = np.hstack([prior.members, augmentation.values])
    has_all = prior.noise_free is not None and prior.noise_free.shape == members.shape
    return joint, Ensemble(
        members, prior.log_weights, prior.noise_free if has_all else None, None,
        space, memory, prior.origin, prior.rerun,
    )  # fmt: skip


def extracted(layout: Layout, joint: Ensemble, step: AnalysisStep) -> Ensemble:
    """The state alone."""
    memory = _with_columns(joint.memory, np.arange(layout.size), step)
    return Ensemble(
        joint.members[:, : layout.size], joint.log_weights, space=layout.space, memory=memory
    )


@functools.lru_cache(maxsize=8)
def _extended(space: Space, positions: bytes, like: bytes) -> Space:
    """The same one for the same places, so that their neighbours are searched once."""
    return Extended(
        space,
        np.frombuffer(positions).reshape(-1, space.positions.shape[1]),
        np.frombuffer(like, np.intp),
    )


def _keys_by_component(step: AnalysisStep) -> set[str]:
    return {*ADAPTIVE_BY_COMPONENT, *step.memory_by_component}


def _with_columns(
    memory: Mapping[str, Array], columns: Indices, step: AnalysisStep
) -> dict[str, Array]:
    """What the self-tuning has learned of each component, for these."""
    keys = _keys_by_component(step)
    changed = {k: x.take(columns, axis=-1) if k in keys else x for k, x in memory.items()}
    if BY_PAIR in memory and memory[BY_PAIR].size:
        changed[BY_PAIR] = memory[BY_PAIR][np.append(columns, -1)]
    return changed


def _hosts(prior: Ensemble, augmentation: Augmentation) -> Indices:
    """For each passenger, the component that is most like it. It is inflated as that one is."""
    hosts, size = augmentation.like.copy(), prior.members.shape[1]
    free = np.flatnonzero(hosts < 0)
    if size * len(free) <= _MOST_PAIRS:
        products = unit_rows(augmentation.values.take(free, axis=1)) @ unit_rows(prior.members).T
        hosts[free] = abs(products).argmax(axis=1)
    elif prior.space is not None and augmentation.positions is not None:
        geometry = geometry_of(prior.space)
        tree, components, _ = geometry.tree(prior.space.positions)
        own, placed, _ = geometry.tree(augmentation.positions[free])
        hosts[free[placed]] = components[tree.query(own.data)[1]]
    return hosts.clip(0)
