"""The state of a running filter, and its two moves: forecast and assimilate."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.augmentation import Augmentation
from dafilter._analysis.constraints import constrained, redrawn
from dafilter._analysis.sensor_parameters import predictions
from dafilter._analysis.update import is_empty
from dafilter._analysis.within import JointAnalysis, apply_within, as_step, warn_if_mixing
from dafilter._core.ensemble import DonatedEnsemble, Ensemble, broken_members, name_members
from dafilter._core.likelihood import Likelihood, LikelihoodLike
from dafilter._core.model import ForecastModel, MemberFailure, for_run
from dafilter._core.operator import ObservationOperator
from dafilter._core.step import AnalysisStep
from dafilter._driver.forcing_use import warn_of_rows_passed_over, warn_of_unread_forcing
from dafilter._driver.origin import clock_for
from dafilter._driver.restart.warm_start import in_order
from dafilter._driver.spans import Totals
from dafilter._driver.trail import Trail
from dafilter._forecasting import whole_member
from dafilter._forecasting.exact_noise import with_exact_noise
from dafilter._numerics.linalg import all_finite
from dafilter._state.estimation import inner_model
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, Seed, as_flag
from dafilter._support.clock import Clock, show_time
from dafilter._support.errors import (
    DafilterError,
    DivergenceError,
    InputError,
    ModelError,
)
from dafilter._support.registry import explain
from dafilter._support.streams import stream, whole_seed

Moment = tuple[float, Mapping[str, Any]]  # a time, and the state of the model's random stream then


class Stepper:
    """What stands behind `Cycle` and behind a whole run. Times are model times here.

    Attributes:
        given_model: as the user gave it.
        model: the same on the run's clock, and perhaps on workers.
        totals: of the spans that are open.
        lacks_outputs_at: the prior's time, if the model's outputs are unknown then. They are NaN.
        is_noisy: forecasts get the model's noise, and the forcing its errors.
        spares_forecast: nothing but the step reads a forecast's members, so it may overwrite them.
        spares_analysis: likewise, nothing but the model reads an analysis once it is recorded.
    """

    spares_forecast = spares_analysis = _has_forecast = False
    is_noisy = True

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
        self.seed, layout = whole_seed(seed), self.layout
        warn_if_mixing(self.step, layout)
        self.replace_failed = as_flag(replace_failed, "replace_failed")
        self._repairs = self._no_repairs()  # counted until the next analysis reports them
        given = whole_member.masked_prior(layout, prior)
        members = in_order(given, layout)
        self.prior_checksum = hashlib.sha256(members.data).hexdigest()[:16]
        self.time, self.clock, self.count = time, clock, 0
        self.prepare_model(time)
        self._watches_forcing = inner_model(model).forcing is not None
        members = self._constrained(whole_member.completed(layout, model, members, self.seed))
        self.lacks_outputs_at: float | None = None
        if layout.own < layout.observable and given.members.shape[1] < layout.size:
            with self._blaming_the_model(time):
                whole = whole_member.with_outputs(layout, self.model, members, time)
            if whole is None:
                members[:, layout.own : layout.observable], self.lacks_outputs_at = np.nan, time
            members = members if whole is None else self._constrained(whole)
        self.ensemble = Ensemble(members, given.log_weights, space=layout.space)
        self.totals, self._trail = Totals(), Trail()
        self._model_rng = stream(self.seed, "model")
        self._analysis_rng = stream(self.seed, "analysis")
        self._aside = stream(0, "model")  # only models that draw nothing are given it

    def beside(self, step: AnalysisStep) -> Stepper:
        """Another from the same start, before either has moved."""
        other = copy.copy(self)
        other.step, other._repairs = step, dict(self._repairs)
        other._watches_forcing = False  # one warning is enough
        other._model_rng, other._analysis_rng = copy.deepcopy((self._model_rng, self._analysis_rng))
        return other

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
                self._last_start = self.moment()
                rerun = self._rerun(time)
            moved, origin = self._run_model(start, time), self.without_gaps(start.members)
            if not self._has_forecast:
                self._has_forecast = True
                warn_of_unread_forcing(self.model)
            if self._watches_forcing:
                has_warned = warn_of_rows_passed_over(self.model, self.time, time, self.clock)
                self._watches_forcing = not has_warned
        members, noise_free = moved.members, moved.noise_free
        if self.step.exact_noise and origin is not None:
            members = with_exact_noise(moved, origin, self.layout.transform, self._model_rng)
        if rerun and self.layout.perturbations:  # it has those, which a rerun has not
            noise_free = None
        members = members if origin is None else self._constrained(members)
        # A view may be of something that the model keeps.
        is_whole = members.base is None or getattr(members.base, "size", 0) == members.size
        is_spare = (
            self.spares_forecast and origin is not None and is_whole and members.flags.writeable
        )
        kind, origin = (
            DonatedEnsemble if is_spare else Ensemble,
            None if self.spares_analysis else origin,
        )
        self.time, self.ensemble = time, kind(
            members, start.log_weights, noise_free, moved.noise_covariance,
            self.layout.space, start.memory, origin, rerun,
        )  # fmt: skip
        return self.ensemble

    def predictions(
        self, operator: ObservationOperator, members: Array, sensors: int, time: float
    ) -> Array:
        """NaN for those that read an output which is not known yet."""
        try:
            predicted = predictions(self.layout, operator, self.without_gaps(members), sensors)
            if time == self.lacks_outputs_at:
                other = predictions(self.layout, operator, np.nan_to_num(members, nan=2.0), sensors)
                predicted = np.where((predicted != other).any(axis=0), np.nan, predicted)
        except DafilterError as error:
            raise self.dated(error, time) from error.__cause__
        return predicted

    def without_gaps(self, members: Array) -> Array:
        """With a stand-in for outputs that are not known yet."""
        is_lacking = self.lacks_outputs_at is not None and np.isnan(members[0, self.layout.own])
        return np.nan_to_num(members, nan=1.0) if is_lacking else members

    def assimilate(
        self,
        likelihood: LikelihoodLike,
        predicted: Array | None = None,
        augmentation: Augmentation | None = None,
        since: Moment | None = None,
    ) -> JointAnalysis:
        """As `apply_within`. `since` is when the forecast began, if it had several legs."""
        prior, layout, is_lacking = self.ensemble, self.layout, self.time == self.lacks_outputs_at
        if is_lacking:
            if predicted is None and isinstance(likelihood, Likelihood):
                finite = self.predictions(
                    likelihood.operator, prior.members, len(likelihood.y), self.time
                )
                if np.isnan(finite).any():
                    raise InputError(
                        "A model's outputs are known only after a forecast. Make one first."
                    )
            prior = dataclasses.replace(prior, members=self.without_gaps(prior.members))
        trail = self._trail
        if self.step.rerun_cycles > 1 and prior.origin is not None:
            since = since or self._last_start
            is_noisy = since[1] != self._model_rng.bit_generator.state
            trail = trail.extended(since[0], prior.origin[:, : layout.size])
            if not is_empty(likelihood):
                prior, augmentation = trail.augmented(
                    prior,
                    augmentation,
                    self.step.rerun_cycles,
                    is_noisy,
                    lambda: self.replay(since),
                )
                predicted = predicted if is_noisy else None
        try:
            carried = apply_within(
                layout, self.step, prior, likelihood, self._analysis_rng, predicted, augmentation
            )
        except DafilterError as error:
            raise self.dated(error, self.time) from error.__cause__
        analysis = carried.analysis
        if analysis.diagnostics.get("restarted"):
            self._trail = Trail()
        elif trail is not self._trail:
            self._trail = trail.shifted(
                self.step.rerun_cycles, None if is_empty(likelihood) else carried.posterior.members
            )
        if is_lacking:
            members = np.where(np.isnan(self.ensemble.members), np.nan, analysis.ensemble.members)
            analysis = dataclasses.replace(
                analysis, ensemble=dataclasses.replace(analysis.ensemble, members=members)
            )
        if self._repairs:
            own = analysis.diagnostics
            totals = {name: own.get(name, 0) + count for name, count in self._repairs.items()}
            analysis = dataclasses.replace(analysis, diagnostics=own | totals)
            self._repairs = self._no_repairs()
        self.ensemble = analysis.ensemble
        self.count += 1
        return carried if analysis is carried.analysis else carried._replace(analysis=analysis)

    def moment(self) -> Moment:
        return self.time, self._model_rng.bit_generator.state

    def without_noise(
        self, members: Array, t0: float, t1: float, rng: np.random.Generator | None = None
    ) -> Array:
        """A forecast on the side, which leaves no trace."""
        layout = self.layout
        if layout.is_bounded:
            members = members.clip(layout.lower, layout.upper)
        with self._blaming_the_model(None):
            return whole_member.forecast(
                layout, self.model, members.copy(), t0, t1, rng or self._aside, False
            ).members

    def replay(self, moment: Moment) -> Callable[[Array, float, float], Array]:
        """Such forecasts, which repeat any randomness of the model's own from that moment on."""
        rng = stream(0, "model")
        rng.bit_generator.state = moment[1]
        return lambda members, t0, t1: (
            self.without_noise(members, t0, t1, rng) if t1 > t0 else members
        )

    def _rerun(self, end: float) -> Callable[[Array], Array]:
        """The coming forecast, for other members."""
        if self.model.has_hidden_state:
            raise InputError(
                f"{type(self.step).__name__} reruns the model, which {self.layout.owner} cannot do "
                "since it keeps hidden state. Choose another filter."
            )
        start = self._last_start
        return lambda members: self.replay(start)(members, start[0], end)

    def _constrained(self, members: Array) -> Array:
        if not self.layout.is_constrained:
            return members
        members, clips = constrained(self.layout, members)
        if self.layout.is_bounded:
            self._repairs["clipped"] += clips
        return members

    @contextmanager
    def _blaming_the_model(self, time: float | None) -> Iterator[None]:
        try:
            yield
        except DafilterError as error:
            raise (error if time is None else self.dated(error, time)) from error.__cause__
        except Exception as error:
            problem = ModelError(f"{self.layout.owner} raised {explain(error)}.")
            raise (problem if time is None else self.dated(problem, time)) from error

    def _run_model(self, start: Ensemble, time: float) -> Ensemble:
        name, cause = self.layout.owner, None
        try:
            # A copy, so that a model that works in place cannot spoil the last good state.
            members = start.members if self.spares_analysis and self.count else start.members.copy()
            forecast = whole_member.forecast(
                self.layout, self.model, members, self.time, time, self._model_rng, self.is_noisy
            )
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
            "mask": None
            if self.layout.is_masked is None
            else (self.layout.is_masked, self.layout.masked_values),
            "totals": self.totals,
            "trail": self._trail,
            "lacks_outputs_at": self.lacks_outputs_at,
            "model_rng": self._model_rng.bit_generator.state,
            "analysis_rng": self._analysis_rng.bit_generator.state,
        }

    def restore(self, state: Tree) -> None:
        self.count, self.time, self.seed = state["count"], state["time"], state["seed"]
        self.replace_failed, self._repairs = state["replace_failed"], dict(state["notes"])
        if state.get("mask") and self.layout.is_masked is None:
            self.layout.mask(state["mask"][0])
        if state.get("mask"):
            self.layout.masked_values = state["mask"][1]
        self.clock = state["clock"] and Clock(*state["clock"])
        if clock_for(self.given_model, self.clock) != self.clock:
            raise InputError(
                f"The stored run counts {self.clock}, which is not the model's time_origin. State "
                "that date, or start afresh with another output or --overwrite."
            )
        self.ensemble = Ensemble(
            state["members"], state["log_weights"], space=self.layout.space, memory=state["memory"]
        )
        self.totals, self._trail = Totals(*state.get("totals", ())), Trail(*state.get("trail", ()))
        self.lacks_outputs_at = state.get("lacks_outputs_at")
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
