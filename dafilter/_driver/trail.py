"""The analyses of earlier cycles, from which an iterative smoother reruns the model."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dafilter._analysis.augmentation import Augmentation
from dafilter._core.ensemble import Ensemble
from dafilter._support.arguments import Array


class Trail(NamedTuple):
    """Oldest first. Each has seen every observation so far."""

    times: Sequence[float] = ()
    members: Sequence[Array] = ()

    def extended(self, time: float, members: Array) -> "Trail":
        return Trail([*self.times, time], [*self.members, members])

    def shifted(self, lag: int, posterior: Array | None) -> "Trail":
        """What the next cycle needs. `posterior` ends with the augmentation that were `augmented`."""
        times, members = self.times[1 - lag :], self.members[1 - lag :]
        if posterior is not None:
            states = posterior[:, -len(times) * members[0].shape[1] :]
            members = [part.copy() for part in np.hsplit(states, len(times))]
        return Trail(times, members)

    def augmented(
        self,
        prior: Ensemble,
        others: Augmentation | None,
        lag: int,
        is_noisy: bool,
        replay: Callable[[], Callable[[Array, float, float], Array]],
    ) -> tuple[Ensemble, Augmentation]:
        """The prior with its origin at the oldest, and the later ones as further augmentation."""
        (n, d), states, last_leg = (
            prior.members.shape,
            np.hstack(self.members[1 - lag :]),
            prior.rerun,
        )
        assert prior.origin is not None
        assert last_leg is not None
        width, like = prior.origin.shape[1], np.arange(states.shape[1]) % d

        def rerun(start: Array) -> Array:
            path, move = [start[:, :d]], replay()
            for t0, t1 in itertools.pairwise(self.times):
                path.append(move(path[-1], t0, t1))
            return np.hstack([last_leg(np.hstack([path[-1], start[:, d:width]])), *path[1 - lag :]])

        origin = np.hstack([self.members[0], prior.origin[:, d:], states])
        whole = np.hstack(
            [prior.members, np.zeros((n, 0)) if others is None else others.values, states]
        )
        if not is_noisy:  # or what inflation and rotation have bent would pass for noise
            whole = rerun(origin)
        places = None if prior.space is None else prior.space.positions[like]
        own = Augmentation(whole[:, d:], places, like, like < 0, lambda members: members[:, like])
        if others is not None:
            if places is not None:
                blank = np.full((width - d, places.shape[1]), np.nan)
                places = np.vstack(
                    [blank if others.positions is None else others.positions, places]
                )
            own = own._replace(
                positions=places,
                like=np.append(others.like, like),
                is_positive=np.append(others.is_positive, own.is_positive),
                observed=others.observed,
            )
        rebased = dataclasses.replace(
            prior,
            members=whole[:, :d],
            noise_free=None if is_noisy else whole,
            origin=origin,
            rerun=rerun,
        )
        return rebased, own
