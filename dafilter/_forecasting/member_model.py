"""Models that advance one member at a time."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble, name_members
from dafilter._core.model import MemberFailure, outputs_of, require_forecast, with_parameters
from dafilter._forecasting.additive_noise import AdditiveNoiseModel
from dafilter._support.arguments import Array, as_floats
from dafilter._support.errors import InputError
from dafilter._support.full_disk import DiskFullError, with_retries
from dafilter._support.notices import collecting_notices, notify
from dafilter._support.programs import stopping_children
from dafilter._support.registry import explain


class MemberModel(AdditiveNoiseModel):
    """A model that runs one member at a time.

    A subclass writes `advance_member`, in which `parameters` are always plain numbers.
    Every member is tried, and those that fail are reported together.
    """

    _member = 0  # which one a copy of the model is working on

    @abstractmethod
    def advance_member(
        self, state: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> ArrayLike:
        """Forecast one member.

        Args:
            state: (d,), a copy that may be changed.
            t0, t1: the model times at which the forecast starts and ends.
            rng: this member's own source of random numbers.

        Returns:
            The state (d,) at `t1`, followed by any outputs.
        """

    def propagate(self, members: Array, t0: float, t1: float) -> Array:
        return self._dynamics(as_floats(members, "members"), t0, t1, np.random.default_rng(0))

    def forecast(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Ensemble:
        try:
            return super().forecast(members, t0, t1, rng)
        except MemberFailure as failure:
            failure.forecast = self._with_noise(failure.forecast.members, t1 - t0, rng)
            raise

    def _dynamics(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
        require_forecast(self, members, t0, t1)
        seeds = rng.integers(2**63, size=len(members))  # the same wherever a member runs
        tasks = [
            (i, self._parameters_of(i), members[i], t0, t1, seed) for i, seed in enumerate(seeds)
        ]
        states, causes = np.full((len(members), self.size + len(outputs_of(self))), np.nan), {}
        for member, outcome in enumerate(self._attempt_all(tasks)):
            if isinstance(outcome, str):
                causes[member] = outcome
            else:
                states[member] = outcome
        if causes:
            first = next(iter(causes))
            failure = MemberFailure(
                f"{type(self).__name__} failed for {name_members(list(causes))}. "
                f"Member {first}: {causes[first]}."
            )
            failure.forecast = Ensemble(states)
            raise failure
        return states

    def _stride(self) -> tuple[float | None, int]:
        return super()._stride()[0], 0  # a stop may cost the start of a program

    def _attempt_all(self, tasks: list[tuple[Any, ...]]) -> Iterable[Array | str]:
        if self._pool is not None:
            return self._pool.map(attempt, tasks)
        # A warning that the user has made an error must not pass for a member's failure.
        with collecting_notices() as notices, stopping_children():
            outcomes = [attempt(self, *task) for task in tasks]
        notify(notices, set())
        return outcomes


def attempt(
    whole: MemberModel,
    member: int,
    parameters: dict[str, Any],
    state: Array,
    t0: float,
    t1: float,
    seed: int,
) -> Array | str:
    """A member's new state, or why there is none."""
    model = with_parameters(whole, parameters)
    model._member = member

    def advance() -> ArrayLike:
        return model.advance_member(state.copy(), t0, t1, np.random.default_rng(seed))

    try:
        result = with_retries(advance, is_repeatable=not model.has_hidden_state)
        advanced = np.atleast_1d(as_floats(result, "The member's new state"))
    except (InputError, DiskFullError):  # which no other member would escape
        raise
    except Exception as error:
        return explain(error)
    if advanced.shape != (wanted := (len(state) + len(outputs_of(model)),)):
        return f"it returned shape {advanced.shape}, not {wanted}"
    is_kept = np.isfinite(advanced)
    is_kept[: len(state)] |= np.isnan(state)  # a masked cell
    return advanced if is_kept.all() else "its state is not finite"
