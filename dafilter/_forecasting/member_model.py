"""Models that advance one member at a time."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble, name_members
from dafilter._core.model import (
    MemberFailure,
    outputs_of,
    require_forecast,
    take_over,
    with_parameters,
)
from dafilter._forecasting.additive_noise import AdditiveNoiseModel
from dafilter._forecasting.runner import Job, Outcome, run_tasks
from dafilter._support.arguments import Array, as_floats, as_number
from dafilter._support.errors import InputError
from dafilter._support.full_disk import DiskFullError


class MemberModel(AdditiveNoiseModel):
    """A model that runs one member at a time.

    A subclass writes `advance_member`, in which `parameters` are always plain numbers.
    Every member is tried, and those that fail are reported together.

    Args:
        timeout: seconds after which a member's forecast has failed. Each forecast of each member then
            gets a process of its own, which takes about a second to start.

    Attributes:
        member_index: in `advance_member`, the row of the member in hand, from 0.
    """

    member_index = 0
    _members_at_once = 1
    _seconds_for_member: float | None = (
        None  # a subclass may use the name `timeout` for its own ends
    )

    def __init__(
        self, *, noise: ArrayLike | None = None, timeout: float | None = None, **parameters: float
    ) -> None:
        if timeout is not None and "timeout" in self.parameters:
            parameters["timeout"] = timeout  # the model has a parameter of that name
        elif timeout is not None:
            self._seconds_for_member = as_number(timeout, "timeout", above=0)
        super().__init__(noise=noise, **parameters)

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
            (member, self._parameters_of(member), members[member], t0, t1, seed)
            for member, seed in enumerate(seeds)
        ]
        states = np.full((len(members), self.size + len(outputs_of(self))), np.nan)
        causes: dict[int, str] = {}

        def receive(member: int, outcome: Outcome) -> None:
            if isinstance(outcome, str):
                causes[member] = outcome
            else:
                states[member] = outcome

        run_tasks(self, self._member_job(), tasks, receive, self._pool, self._members_at_once)
        if causes:
            failed = sorted(causes)
            failure = MemberFailure(
                f"{type(self).__name__} failed for {name_members(failed)}. "
                f"Member {failed[0]}: {causes[failed[0]]}."
            )
            failure.forecast = Ensemble(states)
            raise failure
        return states

    def _member_job(self) -> Job:
        if self.has_hidden_state and self._seconds_for_member is not None:
            raise InputError(
                f"{type(self).__name__} keeps hidden state, which would be lost with each member's "
                "process. Leave out `timeout`."
            )
        return Job(
            MemberModel._run_member,
            fatal=(InputError, DiskFullError),
            timeout=self._seconds_for_member,
            is_repeatable=not self.has_hidden_state,
        )

    def _run_member(
        self, member: int, parameters: dict[str, Any], state: Array, t0: float, t1: float, seed: int
    ) -> Outcome:
        model = with_parameters(self, parameters)
        model.member_index = member
        result = model.advance_member(state.copy(), t0, t1, np.random.default_rng(seed))
        take_over(self, model)
        advanced = np.atleast_1d(as_floats(result, "The member's new state"))
        shape = (len(state) + len(outputs_of(model)),)
        if advanced.shape != shape:
            return f"it returned shape {advanced.shape}, not {shape}"
        is_sound = np.isfinite(advanced)
        is_sound[: len(state)] |= np.isnan(state)  # a masked cell
        return advanced if is_sound.all() else "its state is not finite"

    def _stride(self) -> tuple[float | None, int]:
        dt, _ = super()._stride()
        return dt, 0  # a stop may cost the start of a program
