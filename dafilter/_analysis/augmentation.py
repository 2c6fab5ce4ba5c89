"""State augmentation: further columns that any step updates along with the state.

They are predictions from earlier in a window, running totals, the states of earlier cycles, and a
calibration's predictions.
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
from dafilter._tuning.ceilings import CEILINGS
from dafilter._tuning.correlation_taper import BY_PAIR
from dafilter._tuning.correlations import unit_rows
from dafilter._tuning.inflation import FACTORS
from dafilter._tuning.ties import TIES

_MOST_PAIRS = 4_000_000  # of a component and a further column


class Augmentation(NamedTuple):
    """k further columns. A prior's `origin` and `rerun` cover them too, if it has those.

    Attributes:
        values: (N, k).
        positions: (k, axes), or None if they lie nowhere.
        like: for each, a component that holds the same quantity and lends its bounds and scale; or −1.
        is_positive: for each of the others, that it is updated as a logarithm.
        as_if_now: gives the columns for a step's static members. Those have no history, so each is
            taken to have been in its present state throughout.
        observed: the columns that are the predictions, in place of the likelihood's operator.
    """

    values: Array
    positions: Array | None
    like: Indices
    is_positive: Mask
    as_if_now: Callable[[Array], Array]
    observed: Indices | None = None


def plain_columns(values: Array, positions: Array | None) -> Augmentation:
    """Columns with no bounds and no transform, which do not vary among static members."""
    count = values.shape[1]

    def constant(members: Array) -> Array:
        return np.zeros((len(members), count))

    return Augmentation(values, positions, np.full(count, -1), np.zeros(count, bool), constant)


class FromColumns(ObservationOperator):
    """Reads the `columns` that hold what `operator` has predicted."""

    is_linear = True

    def __init__(self, operator: ObservationOperator, columns: Indices, is_placed: bool) -> None:
        self._operator = operator
        self._columns = columns
        self._is_placed = is_placed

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
    prior: Ensemble, space: Space | None, augmentation: Augmentation, step: AnalysisStep
) -> Ensemble:
    """The prior, whose components lie in `space`, followed by the further columns."""
    if space is not None:
        places = augmentation.positions
        if places is None:
            places = np.full((len(augmentation.like), space.positions.shape[1]), np.nan)
        space = _extended(space, places.tobytes(), augmentation.like.astype(np.intp).tobytes())
    memory = prior.memory
    if memory.keys() & {BY_PAIR, *_keys_by_component(step)}:
        columns = np.append(np.arange(prior.members.shape[1]), _hosts(prior, augmentation))
        memory = _with_columns(memory, columns, step)
    members = np.hstack([prior.members, augmentation.values])
    noise_free = prior.noise_free
    if noise_free is not None and noise_free.shape != members.shape:
        noise_free = None  # it is not known for the further columns
    return Ensemble(
        members,
        prior.log_weights,
        noise_free,
        space=space,
        memory=memory,
        origin=prior.origin,
        rerun=prior.rerun,
    )


def augmented_layout(layout: Layout, space: Space | None, augmentation: Augmentation) -> Layout:
    """`space` is that of the `augmented` prior."""
    is_observed = augmentation.observed is not None
    return layout.carrying(space, augmentation.like, augmentation.is_positive, is_observed)


def extracted(layout: Layout, joint: Ensemble, step: AnalysisStep) -> Ensemble:
    """The state alone."""
    memory = _with_columns(joint.memory, np.arange(layout.size), step)
    members = joint.members[:, : layout.size]
    return Ensemble(members, joint.log_weights, space=layout.space, memory=memory)


@functools.lru_cache(maxsize=8)
def _extended(space: Space, positions: bytes, like: bytes) -> Space:
    """One object for each set of places, so that their neighbours are searched for once."""
    places = np.frombuffer(positions).reshape(-1, space.positions.shape[1])
    return Extended(space, places, np.frombuffer(like, np.intp))


def _keys_by_component(step: AnalysisStep) -> set[str]:
    return {FACTORS, CEILINGS, TIES, *step.memory_by_component}


def _with_columns(
    memory: Mapping[str, Array], columns: Indices, step: AnalysisStep
) -> dict[str, Array]:
    """The memory, with what has been learned of each component taken from these `columns`."""
    changed = dict(memory)
    for key in _keys_by_component(step) & memory.keys():
        changed[key] = memory[key].take(columns, axis=-1)
    if BY_PAIR in memory and memory[BY_PAIR].size:
        changed[BY_PAIR] = memory[BY_PAIR][np.append(columns, -1)]
    return changed


def _hosts(prior: Ensemble, augmentation: Augmentation) -> Indices:
    """For each further column, the component that is most like it. It is inflated as that one is."""
    hosts = augmentation.like.copy()
    unknown = np.flatnonzero(hosts < 0)
    if prior.members.shape[1] * len(unknown) <= _MOST_PAIRS:
        columns = unit_rows(augmentation.values.take(unknown, axis=1))
        hosts[unknown] = abs(columns @ unit_rows(prior.members).T).argmax(axis=1)
    elif prior.space is not None and augmentation.positions is not None:
        # There are too many to correlate, so the nearest component is taken.
        geometry = geometry_of(prior.space)
        tree_of_state, components, _ = geometry.tree(prior.space.positions)
        tree_of_columns, placed, _ = geometry.tree(augmentation.positions[unknown])
        hosts[unknown[placed]] = components[tree_of_state.query(tree_of_columns.data)[1]]
    return hosts.clip(0)


def side_by_side(left: Augmentation, right: Augmentation) -> Augmentation:
    """The columns of both. The likelihood may read those on the left only."""
    positions = right.positions
    if positions is not None:
        unplaced = np.full((left.values.shape[1], positions.shape[1]), np.nan)
        positions = np.vstack([unplaced if left.positions is None else left.positions, positions])
    return Augmentation(
        values=np.hstack([left.values, right.values]),
        positions=positions,
        like=np.append(left.like, right.like),
        is_positive=np.append(left.is_positive, right.is_positive),
        as_if_now=lambda members: np.hstack([left.as_if_now(members), right.as_if_now(members)]),
        observed=left.observed,
    )
