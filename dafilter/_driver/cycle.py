"""A filter that is driven one step at a time."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.constraints import clipped, redrawn
from dafilter._analysis.update import apply_within, as_likelihood, as_step
from dafilter._core.ensemble import Ensemble, as_ensemble, broken_members, name_members
from dafilter._core.estimation import Estimating
from dafilter._core.layout import Layout
from dafilter._core.likelihood import LikelihoodLike
from dafilter._core.member_model import MemberFailure
from dafilter._core.model import ForecastModel
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._driver.restart.resume import require_same
from dafilter._driver.restart.warm_start import in_order
from dafilter._numerics.computing import computing
from dafilter._numerics.linalg import all_finite
from dafilter._storage import archive
from dafilter._storage.archive import Tree
from dafilter._storage.reading import stored_checkpoint
from dafilter._support.arguments import Array, Seed, as_flag
from dafilter._support.clock import Clock, Time, is_date, model_time, show_time
from dafilter._support.errors import (
    DafilterError,
    DivergenceError,
    InputError,
    ModelError,
    StorageError,
)
from dafilter._support.registry import explain
from dafilter._support.settings import describe
from dafilter._support.streams import stream, whole_seed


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
        members = in_order(given, self._layout)
        self._prior_checksum = hashlib.sha256(members.data).hexdigest()[:16]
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

    @property
    def date(self) -> Any:
        """The present time as a date, if the cycle was started with one."""
        return None if self._clock is None else self._clock.dates(np.array([self.time]))[0]

    def forecast(self, time: Time) -> Ensemble:
        """Advance the ensemble to `time`, and return it."""
        with computing():
            return self._forecast(model_time(time, self._clock))

    def assimilate(self, likelihood: LikelihoodLike) -> Analysis:
        """Update the ensemble with observations of the present time."""
        with computing():
            return self._assimilate(as_likelihood(likelihood))

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that is needed to go on. A crash leaves the old file or the new one."""
        file = Path(path)
        if file.is_file() and file.stat().st_size and not archive.is_archive(file):
            raise StorageError(f"{file} is not a saved cycle, so it is left alone. Name another.")
        now, settings = self.ensemble, {"model": self._given_model, "filter": self.step}
        forecast = {
            name: getattr(now, name) for name in ("noise_free", "noise_covariance", "origin")
        }
        state = self._state() | {"forecast": forecast, "rerun": now.rerun and self._last_start}
        archive.save({"settings": describe(settings), "state": state}, file)

    @classmethod
    def load(cls, path: str | PathLike[str], model: ForecastModel, step: AnalysisStep) -> Cycle:
        """Go on from `save`, or from the end of a result. Files hold no code, so give the same
        model and filter again."""
        file = Path(path)
        if archive.is_archive(file):
            stored = archive.load(file, file)
        else:
            stored = stored_checkpoint(file)
            stored["settings"] = json.loads(stored["header"]["attributes"]["settings"])
        require_same(stored["settings"], {"model": model, "filter": step}, file)
        state = stored["state"]
        clock = state["clock"] and Clock(*state["clock"])
        cycle = cls(model, step, state["members"], time=state["time"], _clock=clock)
        cycle._restore(state)
        for name, value in state.get("forecast", {}).items():
            setattr(cycle.ensemble, name, value)
        if state.get("rerun"):
            cycle._last_start = state["rerun"]
            cycle.ensemble.rerun = cycle._rerun(cycle.time)
        return cycle

    def _assimilate(self, likelihood: LikelihoodLike) -> Analysis:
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
            rerun = None
            if self.step.reruns_model:
                self._last_start = self.time, self._model_rng.bit_generator.state
                rerun = self._rerun(time)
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
        (start, state), rng = self._last_start, stream(0, "model")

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
            "clock": (clock := self._clock) and (clock.origin, clock.unit, clock.calendar),
            "seed": self.seed,
            "replace_failed": self.replace_failed,
            "notes": dict(self._notes),
            "members": self.ensemble.members,
            "log_weights": self.ensemble.log_weights,
            "memory": dict(self.ensemble.memory),
            "model_rng": self._model_rng.bit_generator.state,
            "analysis_rng": self._analysis_rng.bit_generator.state,
        }

    def _restore(self, state: Tree) -> None:
        self.count, self.time, self.seed = state["count"], state["time"], state["seed"]
        self.replace_failed, self._notes = state["replace_failed"], dict(state["notes"])
        self._clock = state["clock"] and Clock(*state["clock"])
        self.ensemble = Ensemble(
            state["members"], state["log_weights"], space=self._layout.space, memory=state["memory"]
        )
        self._model_rng.bit_generator.state = state["model_rng"]
        self._analysis_rng.bit_generator.state = state["analysis_rng"]
