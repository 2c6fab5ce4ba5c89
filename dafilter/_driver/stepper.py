"""The state of a running filter, and its two moves: forecast and assimilate."""

from __future__ import annotations

import dataclasses
import hashlib
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.constraints import clipped, redrawn
from dafilter._analysis.noise import with_exact_noise
from dafilter._analysis.self_tuning import SelfTuningStep
from dafilter._analysis.update import apply_within, as_step, warn_if_mixing
from dafilter._core.ensemble import Ensemble, as_ensemble, broken_members, name_members
from dafilter._core.estimation import Estimating, stratified_draws
from dafilter._core.forcing import Forcing
from dafilter._core.layout import Layout
from dafilter._core.likelihood import LikelihoodLike
from dafilter._core.member_model import MemberFailure
from dafilter._core.model import ForecastModel, for_run, forcing_read_by, without_noise
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._driver.restart.warm_start import in_order
from dafilter._numerics.linalg import all_finite
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, Seed, as_flag
from dafilter._support.clock import Clock, show_time
from dafilter._support.errors import (
    DafilterError,
    DafilterWarning,
    DivergenceError,
    InputError,
    ModelError,
    listing,
)
from dafilter._support.registry import explain
from dafilter._support.streams import stream, whole_seed


def warn_of_unread_forcing(whole: ForecastModel) -> None:
    """After a forecast."""
    model = whole.model if isinstance(whole, Estimating) else whole
    series = model.forcing.series.keys() if isinstance(model.forcing, Forcing) else set[str]()
    if unread := sorted(series - forcing_read_by(model)):
        known = f" Its parameters are {listing(model.parameters)}." if model.parameters else ""
        warnings.warn(
            f"{type(model).__name__} did not read the forcing {listing(unread)} in its first forecast. "
            f"Give it the name that the model uses, or leave it out of `columns`.{known}",
            DafilterWarning,
            stacklevel=2,
        )


class Stepper:
    """What stands behind `Cycle` and behind a whole run. Times are model times here.

    Attributes:
        given_model: as the user gave it.
        model: the same on the run's clock, and perhaps on workers.
    """

    _has_forecast = False

    def __init__(
        self,
        model: ForecastModel,
        step: AnalysisStep,
        prior: Ensemble | ArrayLike,
        time: float,
        clock: Clock | None,
        seed: Seed,
        replace_failed: bool,
    ) -> None:
        self.given_model, self.step, self.layout = model, as_step(step), Layout(model)
        self.seed = whole_seed(seed)
        warn_if_mixing(self.step, self.layout)
        self.replace_failed = as_flag(replace_failed, "replace_failed")
        self._repairs = self._no_repairs()  # counted until the next analysis reports them
        given = as_ensemble(prior)
        members = in_order(given, self.layout)
        self.prior_checksum = hashlib.sha256(members.data).hexdigest()[:16]
        if isinstance(model, Estimating) and members.shape[1] == model.model.size:
            drawn = stratified_draws(model.priors, len(members), stream(self.seed, "parameters"))
            members = np.hstack([members, drawn])
        self.layout.require_members(members.shape)
        if self.layout.is_bounded:
            members, self._repairs["clipped"] = clipped(self.layout, members)
        self.ensemble = Ensemble(members, given.log_weights, space=self.layout.space)
        self.time, self.clock, self.count = time, clock, 0
        self.prepare_model(time)
        self._model_rng = stream(self.seed, "model")
        self._analysis_rng = stream(self.seed, "analysis")

    def prepare_model(self, end: float) -> None:
        """Put the model on the run's clock, and check that it can last until `end`."""
        self.model = for_run(self.given_model, self.clock, self.time, max(end, self.time))

    def forecast(self, time: float) -> Ensemble:
        if time < self.time:
            raise InputError(
                f"The ensemble is at time {show_time(self.time, self.clock)}, so it cannot be "
                f"forecast to the earlier {show_time(time, self.clock)}. Start the prior earlier."
            )
        start, origin, rerun = self.ensemble, None, None
        if time == self.time:
            moved = Ensemble(start.members)
        else:
            if self.step.reruns_model:
                self._last_start = self.time, self._model_rng.bit_generator.state
                rerun = self._rerun(time)
            moved, origin = self._run_model(start, time), start.members
            if not self._has_forecast:
                self._has_forecast = True
                warn_of_unread_forcing(self.model)
        members = moved.members
        if isinstance(self.step, SelfTuningStep) and origin is not None:
            members = with_exact_noise(moved, origin, self.layout.transform, self._model_rng)
        if self.layout.is_bounded and origin is not None:
            members, clips = clipped(self.layout, members)
            self._repairs["clipped"] += clips
        self.time, self.ensemble = time, Ensemble(
            members, start.log_weights, moved.noise_free, moved.noise_covariance,
            self.layout.space, start.memory, origin, rerun,
        )  # fmt: skip
        return self.ensemble

    def assimilate(self, likelihood: LikelihoodLike, predicted: Array | None = None) -> Analysis:
        """`predicted` is as for `apply_within`."""
        try:
            analysis = apply_within(
                self.layout, self.step, self.ensemble, likelihood, self._analysis_rng, predicted
            )
        except DafilterError as error:
            raise self.dated(error, self.time) from error.__cause__
        if self._repairs:
            own = analysis.diagnostics
            totals = {name: own.get(name, 0) + count for name, count in self._repairs.items()}
            analysis = dataclasses.replace(analysis, diagnostics=own | totals)
            self._repairs = self._no_repairs()
        self.ensemble = analysis.ensemble
        self.count += 1
        return analysis

    def _rerun(self, end: float) -> Callable[[Array], Array]:
        """The coming forecast for other members, with any randomness of the model's repeated."""
        if self.model.has_hidden_state:
            raise InputError(
                f"{type(self.step).__name__} reruns the model, which {self.layout.owner} cannot do "
                "since it keeps hidden state. Choose another filter."
            )
        (start, state), rng = self._last_start, stream(0, "model")

        def rerun(members: Array) -> Array:
            rng.bit_generator.state = state
            if self.layout.is_bounded:
                members = clipped(self.layout, members)[0]
            return without_noise(self.model, members.copy(), start, end, rng)

        return rerun

    def _run_model(self, start: Ensemble, time: float) -> Ensemble:
        name, cause = self.layout.owner, None
        try:
            # A copy, so that a model that works in place cannot spoil the last good state.
            forecast = self.model.forecast(start.members.copy(), self.time, time, self._model_rng)
        except MemberFailure as failure:
            forecast, cause = failure.forecast, ModelError(f"{failure} Fix the model,")
        except DafilterError as error:
            raise self.dated(error, time) from error.__cause__
        except Exception as error:
            raise self.dated(ModelError(f"{name} raised {explain(error)}."), time) from error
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
                raise self.dated(type(problem)(f"{problem} {way_out}"), time)
            forecast = Ensemble(redrawn(self.layout, forecast.members, failed, self._model_rng))
            self._repairs["replaced"] += len(failed)
        return forecast

    def _no_repairs(self) -> dict[str, float]:
        wanted = {"replaced": self.replace_failed, "clipped": self.layout.is_bounded}
        return {name: 0.0 for name, is_wanted in wanted.items() if is_wanted}

    def dated(self, error: DafilterError, time: float) -> DafilterError:
        """The same error, saying when it happened."""
        when = f"Cycle {self.count + 1} (time {show_time(time, self.clock)})"
        return type(error)(f"{when}: {error}").with_traceback(error.__traceback__)

    def state(self) -> Tree:
        """All that the next cycle depends on. Cheap enough to take after every cycle."""
        return {
            "count": self.count,
            "time": self.time,
            "clock": (clock := self.clock) and (clock.origin, clock.unit, clock.calendar),
            "seed": self.seed,
            "replace_failed": self.replace_failed,
            "notes": dict(self._repairs),
            "members": self.ensemble.members,
            "log_weights": self.ensemble.log_weights,
            "memory": dict(self.ensemble.memory),
            "model_rng": self._model_rng.bit_generator.state,
            "analysis_rng": self._analysis_rng.bit_generator.state,
        }

    def restore(self, state: Tree) -> None:
        self.count, self.time, self.seed = state["count"], state["time"], state["seed"]
        self.replace_failed, self._repairs = state["replace_failed"], dict(state["notes"])
        self.clock = state["clock"] and Clock(*state["clock"])
        self.ensemble = Ensemble(
            state["members"], state["log_weights"], space=self.layout.space, memory=state["memory"]
        )
        self._model_rng.bit_generator.state = state["model_rng"]
        self._analysis_rng.bit_generator.state = state["analysis_rng"]
        if "forecast" in state:
            rerun = None
            if state.get("rerun"):
                self._last_start = state["rerun"]
                rerun = self._rerun(self.time)
            self.ensemble = dataclasses.replace(self.ensemble, **state["forecast"], rerun=rerun)

    def state_of_forecast(self) -> Tree:
        """What `state` lacks if an analysis is still to come."""
        now, names = self.ensemble, ("noise_free", "noise_covariance", "origin")
        forecast = {name: getattr(now, name) for name in names}
        return {"forecast": forecast, "rerun": now.rerun and self._last_start}
