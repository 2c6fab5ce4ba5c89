"""The analyses of earlier cycles, from which an iterative smoother reruns the model."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dafilter._analysis.augmentation import Augmentation, side_by_side
from dafilter._core.ensemble import Ensemble
from dafilter._driver.forecaster import ForecastStart, Move
from dafilter._geometry.space import Space
from dafilter._support.arguments import Array


class LaggedEnsembles(NamedTuple):
    """The members at the last analyses, oldest first. Each has seen every observation so far."""

    times: Sequence[float] = ()
    members: Sequence[Array] = ()
    stops: Sequence[float] = ()  # other times since the oldest at which the model was stopped

    def extended(self, start: ForecastStart, members: Array) -> LaggedEnsembles:
        """With the `members` from which the present forecast started."""
        return LaggedEnsembles(
            [*self.times, start.time], [*self.members, members], [*self.stops, *start.stops[:-1]]
        )

    def updated(self, lag: int, posterior: Array) -> LaggedEnsembles:
        """Those that the next cycle needs, taken from the last columns of the joint posterior."""
        times = self.times[1 - lag :]
        size = self.members[0].shape[1]
        states = posterior[:, -len(times) * size :]
        members = [state.copy() for state in np.hsplit(states, len(times))]
        return LaggedEnsembles(times, members, [stop for stop in self.stops if stop > times[0]])

    def augmented(
        self,
        prior: Ensemble,
        others: Augmentation | None,
        lag: int,
        is_noisy: bool,
        replay: Callable[[], Move],
    ) -> tuple[Ensemble, Augmentation]:
        """The prior with its origin at the oldest analysis, and the columns that join its state.

        Those are the `others`, and then the lagged states that the next cycle will need.
        """
        assert prior.origin is not None
        assert prior.rerun is not None
        rerun_last_cycle = prior.rerun
        size = prior.members.shape[1]
        width = prior.origin.shape[1]  # of the state and the others
        states = np.hstack(self.members[1 - lag :])

        def rerun(start: Array) -> Array:
            path = self._path_from(start[:, :size], replay())
            present = rerun_last_cycle(np.hstack([path[-1], start[:, size:width]]))
            return np.hstack([present, *path[1 - lag :]])

        origin = np.hstack([self.members[0], prior.origin[:, size:], states])
        if not is_noisy:
            # Inflation and rotation have moved the members off the model's path from the origin.
            # The step would take that difference for model noise, so the path is made anew.
            joint = rerun(origin)
        elif others is None:
            joint = np.hstack([prior.members, states])
        else:
            joint = np.hstack([prior.members, others.values, states])

        augmentation = _of_states(joint[:, width:], size, prior.space)
        if others is not None:
            augmentation = side_by_side(others._replace(values=joint[:, size:width]), augmentation)
        rebased = dataclasses.replace(
            prior,
            members=joint[:, :size],
            noise_free=None if is_noisy else joint,
            origin=origin,
            rerun=rerun,
        )
        return rebased, augmentation

    def _path_from(self, members: Array, move: Move) -> list[Array]:
        """The members at each of `times`, from these at the first."""
        path = [members]
        for first, last in itertools.pairwise(self.times):
            stops = [stop for stop in self.stops if first < stop < last]
            for t0, t1 in itertools.pairwise([first, *stops, last]):
                members = move(members, t0, t1)
            path.append(members)
        return path


def _of_states(states: Array, size: int, space: Space | None) -> Augmentation:
    """Whole states side by side. Each column has the place and the bounds of its component."""
    components = np.arange(states.shape[1]) % size
    return Augmentation(
        values=states,
        positions=None if space is None else space.positions[components],
        like=components,
        is_positive=np.zeros(len(components), bool),
        as_if_now=lambda members: members[:, components],
    )
