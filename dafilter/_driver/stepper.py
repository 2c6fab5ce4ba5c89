"""The state of a running filter: a forecaster whose ensemble is also analysed."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
import itertools
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.augmentation import Augmentation
from dafilter._analysis.update import is_empty
from dafilter._analysis.within import JointAnalysis, apply_within, as_step, warn_if_mixing
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike
from dafilter._core.model import ForecastModel
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._driver.forecaster import ForecastStart
from dafilter._driver.lagged import LaggedEnsembles
from dafilter._driver.origin import clock_for
from dafilter._driver.restart.warm_start import in_order
from dafilter._driver.retrying import RetryingForecaster, warn_if_unable
from dafilter._driver.spans import Totals
from dafilter._driver.take_back import History
from dafilter._forecasting import hidden_state, whole_member
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, Indices, Mask, Seed
from dafilter._support.clock import Clock
from dafilter._support.errors import DafilterError, DafilterWarning, InputError
from dafilter._support.streams import stream, whole_seed


class Stepper(RetryingForecaster):
    """What stands behind `Cycle` and behind a whole run. It holds all that changes as they go.

    A step that reruns the model does so from the last analysis that had observations. So its answer
    does not depend on where the model was stopped since then.

    Attributes:
        step: the filter.
        prior_checksum: lets a resume notice another prior.
    """

    _has_warned_of_parting = False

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
        self.step = as_step(step)
        layout = Layout(model)
        seed = whole_seed(seed)
        warn_if_mixing(self.step, layout, hidden_state.can_save(model))
        warn_if_unable(self.step, layout)
        masked = whole_member.masked_prior(layout, prior)
        ordered = Ensemble(in_order(masked, layout), masked.log_weights)
        super().__init__(model, layout, ordered, time, clock, seed, replace_failed)
        self.prior_checksum = hashlib.sha256(ordered.members.data).hexdigest()[:16]
        self._analysis_rng = stream(seed, "analysis")
        # Only for a step that reruns the model: the forecast that awaits observations, and the
        # analyses before that.
        self._pending: ForecastStart | None = None
        self._lagged = LaggedEnsembles()

    def beside(self, step: AnalysisStep) -> Stepper:
        """Another stepper from the same start and with the same random numbers."""
        other = copy.copy(self)
        other.step = step
        other._history = None
        other._repairs = {name: self._repairs[name] for name in other._no_repairs()}
        other._watches_forcing = False  # one warning is enough
        other._model_rng = copy.deepcopy(self._model_rng)
        other._analysis_rng = copy.deepcopy(self._analysis_rng)
        return other

    def branch(self, rng: np.random.Generator) -> Stepper:
        """One that can forecast on from here with these random numbers, without moving this one."""
        other = copy.copy(self)
        other._model_rng = rng
        other._repairs = dict(self._repairs)
        other._pending = None
        other.donates_forecast = other.donates_analysis = False
        # The run gives the warnings about the forcing itself.
        other._watches_forcing = False
        other._has_forecast = True
        return other

    def replace_ensemble(self, ensemble: Ensemble) -> None:
        """Take a user's members. Unless they keep their `origin`, no rerun reaches behind them."""
        self.ensemble = ensemble
        self._history = None  # what the model makes of them is not the filter's doing
        if ensemble.origin is None:
            self._pending = None

    @property
    def random_streams(self) -> tuple[np.random.Generator, np.random.Generator]:
        """The model's and the step's."""
        return self._model_rng, self._analysis_rng

    def skip_to(self, time: float, members: Array, cycles: int) -> None:
        """Take the analysis after so many cycles, which others have made with the `random_streams`."""
        self.ensemble = Ensemble(members, space=self.layout.space, memory=self.ensemble.memory)
        self.time = time
        self.count += cycles

    def forecast(self, time: float, may_donate: bool = False) -> Ensemble:
        if self.takes_back:
            return self.with_retries(lambda: self._forecast_once(time, may_donate))
        return self._forecast_once(time, may_donate)

    def _forecast_once(self, time: float, may_donate: bool) -> Ensemble:
        if not self.step.reruns_model:
            return self.advance(time, may_donate)
        if time > self.time:  # before the model has moved its hidden state on
            self._require_no_hidden_state()
        start = self.forecast_start()
        self.advance(time)
        self.end_forecast(start)
        return self.ensemble

    def forecast_start(self) -> ForecastStart:
        return self._pending_forecast() or super().forecast_start()

    def end_forecast(self, start: ForecastStart) -> None:
        if not self.step.reruns_model or self.time == start.time:
            return
        self._require_no_hidden_state()
        if self.time not in start.stops[-1:]:
            start = start._replace(stops=(*start.stops, self.time))
        self._pending = start
        self.ensemble = self._reaching_back(self.ensemble, start)

    def assimilate(
        self,
        likelihood: LikelihoodLike,
        predicted: Array | None = None,
        augmentation: Augmentation | None = None,
        prior: Ensemble | None = None,
    ) -> JointAnalysis:
        """Update the ensemble, as `apply_within` does.

        Args:
            likelihood: of the observations at the present time. It may hold none.
            predicted: what its operator gives for the ensemble, if the caller has that.
            augmentation: further columns to update with the state.
            prior: the ensemble, if its `origin` and `rerun` had to be extended to those columns.
        """
        if prior is None:
            prior = self.ensemble
        lacks_outputs = self.time == self.lacks_outputs_at
        if lacks_outputs:
            if predicted is None:
                self._require_no_output_read(likelihood)
            prior = dataclasses.replace(prior, members=self.without_gaps(prior.members))

        if self.takes_back and not is_empty(likelihood):
            self._keep_unanalysed()

        if self._pending is None:
            joint = self._analysed(prior, likelihood, predicted, augmentation)
        else:
            joint = self._analysed_with_reruns(prior, likelihood, predicted, augmentation)

        analysis = joint.analysis
        if self.layout.has_hidden_state and not is_empty(likelihood):
            self._follow_parents(analysis.parents)
        if lacks_outputs:
            analysis = self._with_gaps_restored(analysis)
        if self._repairs:
            analysis = self._with_repairs_reported(analysis)
        self.ensemble = analysis.ensemble
        self.count += 1
        return joint if analysis is joint.analysis else joint._replace(analysis=analysis)

    def _follow_parents(self, parents: Indices | None) -> None:
        """Give each copy of a member the hidden state of that member."""
        weighs = self.step.takes_weights
        if self.hidden is not None and parents is not None:
            self.hidden = [self.hidden[parent] for parent in parents]
        elif self.hidden is not None and weighs:
            self._warn_of_parting("Let it return the `parents` in its Analysis")
        elif parents is not None and not weighs:  # one that weighs was warned of at the start
            self._warn_of_parting(hidden_state.HOOKS)

    def _warn_of_parting(self, remedy: str) -> None:
        if not self._has_warned_of_parting:
            self._has_warned_of_parting = True
            message = (
                f"{self.layout.owner} keeps hidden state, and the resampling in "
                f"{type(self.step).__name__} parts the members from theirs. {remedy}."
            )
            warnings.warn(message, DafilterWarning, stacklevel=2)

    def _analysed(
        self,
        prior: Ensemble,
        likelihood: LikelihoodLike,
        predicted: Array | None,
        augmentation: Augmentation | None,
    ) -> JointAnalysis:
        rng = self._analysis_rng
        try:
            return apply_within(
                self.layout, self.step, prior, likelihood, rng, predicted, augmentation
            )
        except DafilterError as error:
            raise self.dated(error, self.time) from error.__cause__

    def _analysed_with_reruns(
        self,
        prior: Ensemble,
        likelihood: LikelihoodLike,
        predicted: Array | None,
        augmentation: Augmentation | None,
    ) -> JointAnalysis:
        """An analysis without observations is only a stop, and leaves the forecast pending."""
        start = self._pending_forecast()
        if start is None or is_empty(likelihood):
            return self._analysed(prior, likelihood, predicted, augmentation)
        if prior.origin is None:  # an analysis without observations came in between
            prior = self._reaching_back(prior, start)
        if self.step.rerun_cycles > 1:
            joint = self._analysed_with_lag(start, prior, likelihood, predicted, augmentation)
        else:
            joint = self._analysed(prior, likelihood, predicted, augmentation)
        self._pending = None
        return joint

    def _analysed_with_lag(
        self,
        start: ForecastStart,
        prior: Ensemble,
        likelihood: LikelihoodLike,
        predicted: Array | None,
        augmentation: Augmentation | None,
    ) -> JointAnalysis:
        assert prior.origin is not None
        lag = self.step.rerun_cycles
        is_noisy = start.rng_state != self.rng_state()
        lagged = self._lagged.extended(start, prior.origin[:, : self.layout.size])
        prior, augmentation = lagged.augmented(
            prior, augmentation, lag, is_noisy, lambda: self.replay(start)
        )
        if not is_noisy:  # the members have been forecast anew
            predicted = None
        joint = self._analysed(prior, likelihood, predicted, augmentation)
        if joint.analysis.diagnostics.get("restarted"):
            self._lagged = LaggedEnsembles()
        else:
            self._lagged = lagged.updated(lag, joint.posterior.members)
        return joint

    def _pending_forecast(self) -> ForecastStart | None:
        """None too if a user has since set another time or step, and so broken it off."""
        start = self._pending
        if start is not None and self.step.reruns_model and start.stops[-1] == self.time:
            return start
        return None

    def _reaching_back(self, forecast: Ensemble, start: ForecastStart) -> Ensemble:
        """The forecast, with an `origin` and a `rerun` that go back to `start`."""
        # The model's `noise_free` must be what a rerun would give. It is not if it holds the noise
        # of earlier segments, or perturbations of the forcing.
        is_like_rerun = len(start.stops) == 1 and not self.layout.perturbations
        return dataclasses.replace(
            forecast,
            noise_free=forecast.noise_free if is_like_rerun else None,
            noise_covariance=forecast.noise_covariance if len(start.stops) == 1 else None,
            origin=start.members,
            rerun=self._rerun_from(start),
        )

    def _rerun_from(self, start: ForecastStart) -> Callable[[Array], Array]:
        def rerun(members: Array) -> Array:
            move = self.replay(start)
            for t0, t1 in itertools.pairwise((start.time, *start.stops)):
                members = move(members, t0, t1)
            return members

        return rerun

    def _break_off_reruns(self) -> None:
        self._pending = None
        self._lagged = LaggedEnsembles()

    def _wants_exact_noise(self) -> bool:
        return self.step.exact_noise

    def _wants_static(self) -> bool:
        return self.step.learns_inflation

    def _require_no_hidden_state(self) -> None:
        if self.model.has_hidden_state:
            raise InputError(
                f"{type(self.step).__name__} reruns the model, which {self.layout.owner} cannot do "
                "since it keeps hidden state. Choose another filter."
            )

    def _require_no_output_read(self, likelihood: LikelihoodLike) -> None:
        if not isinstance(likelihood, Likelihood):
            return
        members = self.ensemble.members
        predicted = self.predictions(likelihood.operator, members, len(likelihood.y), self.time)
        if np.isnan(predicted).any():
            raise InputError("A model's outputs are known only after a forecast. Make one first.")

    def _with_gaps_restored(self, analysis: Analysis) -> Analysis:
        """Outputs that were unknown before the analysis are so after it."""
        members = np.where(np.isnan(self.ensemble.members), np.nan, analysis.ensemble.members)
        ensemble = dataclasses.replace(analysis.ensemble, members=members)
        return dataclasses.replace(analysis, ensemble=ensemble)

    def _with_repairs_reported(self, analysis: Analysis) -> Analysis:
        """Add the forecast's clipped values and replaced members to the analysis' own counts."""
        diagnostics = dict(analysis.diagnostics)
        for name, count in self._repairs.items():
            diagnostics[name] = diagnostics.get(name, 0) + count
        self._repairs = self._no_repairs()
        return Analysis(analysis.ensemble, analysis.log_evidence, diagnostics, analysis.parents)

    def state(self) -> Tree:
        """All that the next cycle depends on. Cheap enough to take after every cycle.

        The keys are stored in files, so they keep their names.
        """
        clock = self.clock
        layout = self.layout
        return {
            "count": self.count,
            "time": self.time,
            "clock": clock and (clock.origin, clock.unit, clock.calendar),
            "seed": self.seed,
            "replace_failed": self.replace_failed,
            "notes": dict(self._repairs),
            "members": self.ensemble.members,
            "log_weights": self.ensemble.log_weights,
            "memory": dict(self.ensemble.memory),
            "mask": None if layout.is_masked is None else (layout.is_masked, layout.masked_values),
            "totals": self.totals,
            "hidden": self.hidden,
            "trail": self._lagged,
            "pending": self._pending,
            "take_back": self._history,
            "lacks_outputs_at": self.lacks_outputs_at,
            "model_rng": self._model_rng.bit_generator.state,
            "analysis_rng": self._analysis_rng.bit_generator.state,
        }

    def state_of_forecast(self) -> Tree:
        """What `state` lacks if an analysis is still to come."""
        ensemble = self.ensemble
        start = self._pending_forecast() if ensemble.rerun else None
        forecast = {
            "noise_free": ensemble.noise_free,
            "noise_covariance": ensemble.noise_covariance,
            "origin": ensemble.origin,
        }
        return {"forecast": forecast, "rerun": start and (start.time, start.rng_state)}

    def restore(self, state: Tree) -> None:
        """Go on from a `state`, which lacks some keys if an earlier release stored it."""
        self.count = state["count"]
        self.time = state["time"]
        self.seed = state["seed"]
        self.replace_failed = state["replace_failed"]
        self.lacks_outputs_at = state.get("lacks_outputs_at")
        self.totals = Totals(*state.get("totals", ()))
        if self.hidden is not None:
            self.hidden = state.get("hidden") or [None] * len(state["members"])
        self._repairs = self._no_repairs() | state["notes"]
        self._history = History.restored(state)
        self._lagged = LaggedEnsembles(*state.get("trail", ()))
        self._pending = _pending_in(state)
        self._model_rng.bit_generator.state = state["model_rng"]
        self._analysis_rng.bit_generator.state = state["analysis_rng"]
        if state.get("mask"):
            self._restore_mask(*state["mask"])
        self._restore_clock(state["clock"] and Clock(*state["clock"]))
        rerun = None
        if state.get("rerun") and self._pending is not None:
            rerun = self._rerun_from(self._pending)
        self.ensemble = Ensemble(
            state["members"],
            state["log_weights"],
            space=self.layout.space,
            memory=state["memory"],
            rerun=rerun,
            **state.get("forecast", {}),
        )

    def warn_if_hidden_state_is_lost(self, state: Tree) -> None:
        if not self.layout.has_hidden_state or (self.hidden and state.get("hidden")):
            return
        remedy = f" {hidden_state.HOOKS}." if self.hidden is None else ""
        warnings.warn(
            "The model's hidden state was not saved, so it is spun up anew. The result may differ "
            f"from that of an unbroken run.{remedy}",
            DafilterWarning,
            stacklevel=3,
        )

    def _restore_mask(self, is_masked: Mask, values: Array) -> None:
        if self.layout.is_masked is None:
            self.layout.mask(is_masked)
        self.layout.masked_values = values

    def _restore_clock(self, clock: Clock | None) -> None:
        self.clock = clock
        if clock_for(self.given_model, clock) != clock:
            raise InputError(
                f"The stored run counts {clock}, which is not the model's time_origin. State "
                "that date, or start afresh with another output or --overwrite."
            )


def _pending_in(state: Tree) -> ForecastStart | None:
    if state.get("pending"):
        time, rng_state, members, totals, stops = state["pending"]
        return ForecastStart(time, rng_state, members, Totals(*totals), tuple(stops))
    if state.get("rerun"):  # earlier releases kept only the last segment
        time, rng_state = state["rerun"]
        return ForecastStart(
            time, rng_state, state["forecast"]["origin"], Totals(), (state["time"],)
        )
    return None
