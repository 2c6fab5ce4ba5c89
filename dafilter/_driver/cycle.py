"""A filter that is driven one step at a time."""

import secrets
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.arguments import Array, Seed, as_count, as_flag
from dafilter._core.clock import Clock, Time, is_date, model_time, show_time
from dafilter._core.ensemble import Ensemble, as_ensemble, broken_members, name_members
from dafilter._core.errors import DafilterError, DivergenceError, InputError, ModelError
from dafilter._core.estimation import Estimating
from dafilter._core.layout import Layout
from dafilter._core.likelihood import Evidence
from dafilter._core.linalg import all_finite
from dafilter._core.member_model import MemberFailure
from dafilter._core.model import ForecastModel
from dafilter._core.registry import explain
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._driver.constraints import clipped, redrawn
from dafilter._driver.update import apply_within, as_step
from dafilter._storage.archive import Tree

# Each use of randomness has its own stream, so that one seed can serve them all.
STREAMS = {
    "model": 1,
    "analysis": 2,
    "truth": 3,
    "observations": 4,
    "prior": 5,
    "start": 6,
    "parameters": 7,
}


def whole_seed(seed: Seed) -> int:
    """A seed that can be written down, drawn afresh if there is none."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return as_count(seed, "seed", least=0)


def stream(seed: int, use: str) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(STREAMS[use],)))


class Cycle:
    """An ensemble that is forecast and updated in turn.

    Args:
        model: moves the ensemble in time.
        step: the filter.
        prior: an `Ensemble`, or members (N, d), valid at `time`.
        time: a number or a date.
        time_unit: with dates, the unit of model time.
        seed: decides every random number.
        replace_failed: draw a member that fails afresh from the others, instead of stopping.

    Attributes:
        ensemble: the present estimate.
        time: its model time.
        count: the analyses made so far.
    """

    def __init__(
        self,
        model: ForecastModel,
        step: AnalysisStep,
        prior: Ensemble | ArrayLike,
        *,
        time: Time = 0.0,
        time_unit: str = "days",
        seed: Seed = None,
        replace_failed: bool = False,
        _clock: Clock | None = None,
    ) -> None:
        self._given_model, self.step, self._layout = model, as_step(step), Layout(model)
        self.seed = whole_seed(seed)
        self.replace_failed = as_flag(replace_failed, "replace_failed")
        self._notes = self._fresh_notes()
        given = as_ensemble(prior)
        members = given.members.copy()
        if isinstance(model, Estimating) and members.shape[1] == model.model.size:
            members = np.hstack(
                [members, model._draw(len(members), stream(self.seed, "parameters"))]
            )
        self._layout.require_members(members.shape)
        if self._layout.is_bounded:
            members, self._notes["clipped"] = clipped(self._layout, members)
        self.ensemble = Ensemble(members, given.log_weights, space=self._layout.space)
        clock = _clock or (Clock.starting(time, time_unit) if is_date(time) else None)
        self.time = model_time(time, clock)
        self._bind(clock, self.time)
        self.count = 0
        self._model_rng = stream(self.seed, "model")
        self._analysis_rng = stream(self.seed, "analysis")

    def forecast(self, time: Time) -> Ensemble:
        """Advance the ensemble to `time`, and return it."""
        return self._forecast(model_time(time, self._clock))

    def assimilate(self, likelihood: Evidence) -> Analysis:
        """Update the ensemble with observations of the present time."""
        try:
            analysis = apply_within(
                self._layout, self.step, self.ensemble, likelihood, self._analysis_rng
            )
        except DafilterError as error:
            raise self._placed(error, self.time) from error.__cause__
        if self._notes:
            for name, count in self._notes.items():
                analysis.diagnostics[name] = analysis.diagnostics.get(name, 0) + count
            self._notes = self._fresh_notes()
        self.ensemble = analysis.ensemble
        self.ensemble.space = self._layout.space
        self.count += 1
        return analysis

    def _forecast(self, time: float) -> Ensemble:
        if time < self.time:
            raise InputError(
                f"The ensemble is at time {show_time(self.time, self._clock)}, so it cannot be "
                f"forecast to the earlier {show_time(time, self._clock)}. Start the prior earlier."
            )
        start = self.ensemble
        if time == self.time:
            forecast = Ensemble(start.members)
        else:
            rerun = self._rerun(time) if self.step.reruns_model else None
            forecast = self._run_model(start, time)
            forecast.origin, forecast.rerun = start.members, rerun
        forecast.log_weights, forecast.memory = start.log_weights, start.memory
        forecast.space = self._layout.space
        self.ensemble, self.time = forecast, time
        return forecast

    def _rerun(self, end: float) -> Callable[[Array], Array]:
        """The coming forecast for other members, with any randomness of the model's repeated."""
        if self.model.has_hidden_state:
            raise InputError(
                f"{type(self.step).__name__} reruns the model, which {self._layout.owner} cannot do "
                "since it keeps hidden state. Choose another filter."
            )
        start, rng, state = self.time, stream(0, "model"), self._model_rng.bit_generator.state

        def rerun(members: Array) -> Array:
            rng.bit_generator.state = state
            if self._layout.is_bounded:
                members = clipped(self._layout, members)[0]
            return self.model._without_noise(members.copy(), start, end, rng)

        return rerun

    def _run_model(self, start: Ensemble, time: float) -> Ensemble:
        name, cause = self._layout.owner, None
        try:
            # A copy, so that a model that works in place cannot spoil the last good state.
            forecast = self.model.forecast(start.members.copy(), self.time, time, self._model_rng)
        except MemberFailure as failure:
            forecast, cause = failure.forecast, ModelError(f"{failure} Fix the model,")
        except DafilterError as error:
            raise self._placed(error, time) from error.__cause__
        except Exception as error:
            raise self._placed(ModelError(f"{name} raised {explain(error)}."), time) from error
        if not all_finite(forecast.members):
            failed = broken_members(forecast.members)
            if not self.replace_failed or len(forecast.members) - len(failed) < 2:
                problem = cause or DivergenceError(
                    f"{name} made {name_members(failed)} non-finite. Shorten the model's dt, "
                    "check that the prior and the filter give it sane states,"
                )
                way_out = (
                    "as too few are left." if self.replace_failed else "or set replace_failed."
                )
                raise self._placed(type(problem)(f"{problem} {way_out}"), time)
            forecast = Ensemble(redrawn(self._layout, forecast.members, failed, self._model_rng))
            self._notes["replaced"] += len(failed)
        if self._layout.is_bounded:
            forecast.members, clips = clipped(self._layout, forecast.members)
            self._notes["clipped"] += clips
        return forecast

    def _fresh_notes(self) -> dict[str, float]:
        wanted = {"replaced": self.replace_failed, "clipped": self._layout.is_bounded}
        return {name: 0.0 for name, is_wanted in wanted.items() if is_wanted}

    def _bind(self, clock: Clock | None, end: float) -> None:
        """Put the model on the run's clock, and check that it can last until `end`."""
        self._clock = clock
        self.model = self._given_model._for_run(clock, self.time, max(end, self.time))

    def _placed(self, error: DafilterError, time: float) -> DafilterError:
        """The same error, saying when it happened."""
        when = f"Cycle {self.count + 1} (time {show_time(time, self._clock)})"
        return type(error)(f"{when}: {error}").with_traceback(error.__traceback__)

    def _state(self) -> Tree:
        """All that the next cycle depends on. Cheap enough to take after every cycle."""
        return {
            "count": self.count,
            "time": self.time,
            "seed": self.seed,
            "members": self.ensemble.members,
            "log_weights": self.ensemble.log_weights,
            "memory": dict(self.ensemble.memory),
            "model_rng": self._model_rng.bit_generator.state,
            "analysis_rng": self._analysis_rng.bit_generator.state,
        }
