"""An ensemble that a model moves through time. It knows nothing of filters."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.constraints import constrained, redrawn
from dafilter._analysis.sensor_parameters import predictions
from dafilter._analysis.whole_numbers import rounded
from dafilter._core.ensemble import (
    DonatedEnsemble,
    Ensemble,
    assembled,
    broken_members,
    name_members,
)
from dafilter._core.model import ForecastModel, MemberFailure, for_run, set_clock
from dafilter._core.operator import ObservationOperator
from dafilter._driver.forcing_use import warn_of_rows_passed_over, warn_of_unread_forcing
from dafilter._driver.known_series import operator_at
from dafilter._driver.spans import Totals
from dafilter._forecasting import hidden_state, whole_member
from dafilter._forecasting.exact_noise import with_exact_noise
from dafilter._forecasting.hidden_state import Hidden
from dafilter._numerics.linalg import all_finite
from dafilter._state.layout import Layout
from dafilter._state.wrapper import inner_model
from dafilter._support.arguments import Array, as_flag
from dafilter._support.capacity import release_freed_memory
from dafilter._support.clock import Clock, show_time
from dafilter._support.errors import DafilterError, DivergenceError, InputError, ModelError
from dafilter._support.registry import explain
from dafilter._support.streams import stream
from dafilter._tuning.correlations import are_proportional

Move = Callable[[Array, float, float], Array]  # takes members from one time to another
Result = TypeVar("Result")
LARGE_ENSEMBLE = 2e7  # bytes, above which copies of it are avoided


class ForecastStart(NamedTuple):
    """All that is needed to repeat a forecast with other members."""

    time: float
    rng_state: Mapping[str, Any]  # of the model's random stream
    members: Array
    totals: Totals
    stops: tuple[float, ...] = ()  # the times to which the forecast has been taken since


class Forecaster:
    """The forecasting half of a run. Times are model times here.

    Attributes:
        given_model: as the user gave it.
        model: that model on the run's clock, and perhaps on workers.
        ensemble: the members at `time`.
        totals: the integrals of the spans that are open at `time`.
        hidden: what the model remembers of each member at `time`, if it can save that.
        count: the cycles that are finished.
        lacks_outputs_at: the prior's time, if the model's outputs are unknown then. They are NaN.
        is_noisy: forecasts get the model's noise, and the forcing its errors.
        donates_forecast: nothing but the step reads a forecast's members, so it may overwrite them.
        donates_analysis: nothing but the model reads a recorded analysis, so it may overwrite that.
    """

    model: ForecastModel

    def __init__(
        self,
        model: ForecastModel,
        layout: Layout,
        prior: Ensemble,
        time: float,
        clock: Clock | None,
        seed: int,
        replace_failed: bool,
    ) -> None:
        """The `prior` is masked and in the layout's order, but may lack parameters and outputs."""
        self.given_model = model
        self.layout = layout
        self.time = time
        self.clock = clock
        self.seed = seed
        self.replace_failed = as_flag(replace_failed, "replace_failed")
        self.count = 0
        self.totals = Totals()
        self.hidden: Hidden | None = None
        if hidden_state.can_save(model):
            self.hidden = [None] * len(prior.members)
        self.lacks_outputs_at: float | None = None
        self.is_noisy = True
        self.donates_forecast = False
        self.donates_analysis = False
        self._repairs = self._no_repairs()  # counted until the next analysis reports them
        self._has_forecast = False
        self._watches_forcing = inner_model(model).forcing is not None
        self._model_rng = stream(seed, "model")
        self.prepare_model(time)
        members = self._constrained(self._completed(prior.members))
        if layout.own < layout.observable and prior.members.shape[1] < layout.size:
            members = self._with_first_outputs(members)
        self.ensemble = Ensemble(members, prior.log_weights, space=layout.space)

    @functools.cached_property
    def _idle_rng(self) -> np.random.Generator:
        """Only models that draw nothing are given it."""
        return stream(0, "model")

    def prepare_model(self, end: float) -> None:
        """Put the model on the run's clock, and check that it can last until `end`."""
        self.model = for_run(self.given_model, self.clock, self.time, max(end, self.time))

    def forecast(self, time: float, may_donate: bool = False) -> Ensemble:
        """A cycle's whole forecast, in one segment.

        `may_donate` says that the caller keeps no members, so that they may be overwritten.
        """
        return self.advance(time, may_donate)

    def with_retries(self, forecast: Callable[[], Result]) -> Result:
        """Call a function that takes the ensemble through all segments of a forecast.

        A filter may call it again, from other members.
        """
        return forecast()

    def forecast_start(self) -> ForecastStart:
        """Where the coming forecast begins, for the analysis that will follow it."""
        members = self.without_gaps(self.ensemble.members)
        return ForecastStart(self.time, self.rng_state(), members, self.totals)

    def end_forecast(self, start: ForecastStart) -> None:
        """Called once `advance` has taken the members through all segments of a forecast."""

    def advance(self, time: float, may_donate: bool = False) -> Ensemble:
        """Run the model for one segment, and put its result within the bounds."""
        start = self.ensemble
        if time < self.time:
            raise InputError(
                f"The ensemble is at time {show_time(self.time, self.clock)}, so it cannot be "
                f"forecast to the earlier {show_time(time, self.clock)}. Start the prior earlier."
            )
        space = self.layout.space
        if time == self.time:
            self.ensemble = Ensemble(
                start.members, start.log_weights, space=space, memory=start.memory
            )
            return self.ensemble

        is_start_donated = may_donate and self.donates_analysis
        # The first members are the user's own. Later ones are copied so that a model which works
        # in place cannot spoil the last good state.
        is_first = not (self.count and self._has_forecast)
        given = start.members if is_start_donated and not is_first else start.members.copy()
        if is_start_donated:  # it is large, and the peak of a cycle comes now
            release_freed_memory()
        moved = self._run_model(given, time)
        if is_start_donated and is_first and self._wants_static():
            # One that does would leave nothing to compare its forecasts with.
            is_start_donated = self.donates_analysis = np.array_equal(given, start.members)
        del given
        if self._watches_forcing or not self._has_forecast:
            self._warn_of_forcing(time)

        origin = self.without_gaps(start.members)
        members = moved.members
        if self._wants_exact_noise():
            members = with_exact_noise(moved, origin, self.layout.transform, self._model_rng)
        members = self._constrained(members)

        is_donated = may_donate and self.donates_forecast and _is_ours_alone(members)
        self.ensemble = assembled(
            DonatedEnsemble if is_donated else Ensemble,
            members,
            start.log_weights,
            space,
            self.ensemble.memory,  # which has forgotten any members that were replaced
            moved.noise_free,
            moved.noise_covariance,
            None if is_start_donated else origin,
        )
        if is_start_donated and self._wants_static():
            if isinstance(self.ensemble, DonatedEnsemble):
                self.ensemble.is_static = are_proportional(origin, self.ensemble.members)
            else:
                self.ensemble.origin = origin
        self.time = time
        return self.ensemble

    def predictions(
        self, operator: ObservationOperator, members: Array, sensors: int, time: float
    ) -> Array:
        """(N, sensors), with NaN for those that read an output which is not known yet."""
        try:
            operator = operator_at(operator, self.model, time)
            predicted = predictions(self.layout, operator, self.without_gaps(members), sensors)
            if time == self.lacks_outputs_at:
                # A sensor reads such an output if another placeholder changes its prediction.
                other = predictions(self.layout, operator, np.nan_to_num(members, nan=2.0), sensors)
                predicted = np.where((predicted != other).any(axis=0), np.nan, predicted)
        except DafilterError as error:
            raise self.dated(error, time) from error.__cause__
        return predicted

    def without_gaps(self, members: Array) -> Array:
        """The members, with a placeholder for outputs that are not known yet."""
        if self.lacks_outputs_at is not None and np.isnan(members[0, self.layout.own]):
            return np.nan_to_num(members, nan=1.0)
        return members

    def rng_state(self) -> Mapping[str, Any]:
        """That of the model's random stream. It changes whenever a forecast draws a number."""
        return self._model_rng.bit_generator.state

    def without_noise(
        self, members: Array, t0: float, t1: float, rng: np.random.Generator | None = None
    ) -> Array:
        """Forecast other members without noise. The ensemble and its random stream do not move."""
        layout = self.layout
        if layout.is_bounded:
            members = members.clip(layout.lower, layout.upper)
        if len(layout.whole):
            members = rounded(layout, members)
        with self._blaming_the_model(None):
            moved = whole_member.forecast(
                layout, self.model, members.copy(), t0, t1, rng or self._idle_rng, False
            )
        return moved.members

    def replay(self, start: ForecastStart) -> Move:
        """Forecasts without noise, in which the model draws what it drew from `start` on."""
        rng = stream(0, "model")
        rng.bit_generator.state = start.rng_state

        def move(members: Array, t0: float, t1: float) -> Array:
            return self.without_noise(members, t0, t1, rng) if t1 > t0 else members

        return move

    def dated(self, error: DafilterError, time: float) -> DafilterError:
        """A copy of the error that says when it happened."""
        when = f"Cycle {self.count + 1} (time {show_time(time, self.clock)})"
        return type(error)(f"{when}: {error}").with_traceback(error.__traceback__)

    def _wants_exact_noise(self) -> bool:
        return False

    def _wants_static(self) -> bool:
        """Whether the analysis needs to know which components the model only copies or rescales."""
        return False

    def _completed(self, members: Array) -> Array:
        return whole_member.completed(self.layout, self.given_model, members, self.seed)

    def _with_first_outputs(self, members: Array) -> Array:
        """An ODE's outputs follow from its state. Those of other models wait for a forecast."""
        layout = self.layout
        with self._blaming_the_model(self.time):
            self._make_ready()
            with_outputs = whole_member.with_outputs(layout, self.model, members, self.time)
        if with_outputs is not None:
            return self._constrained(with_outputs)
        members[:, layout.own : layout.observable] = np.nan
        self.lacks_outputs_at = self.time
        return members

    def _constrained(self, members: Array) -> Array:
        if not self.layout.is_constrained:
            return members
        members, clips = constrained(self.layout, members)
        if self.layout.is_bounded:
            self._repairs["clipped"] += clips
        return members

    def _run_model(self, members: Array, time: float) -> Ensemble:
        failure = None
        try:
            self._make_ready()
            forecast = whole_member.forecast(
                self.layout, self.model, members, self.time, time, self._model_rng, self.is_noisy
            )
        except MemberFailure as error:
            failure = error
            forecast = error.forecast
        except Exception as error:
            self._review_error(error, time)
            if isinstance(error, DafilterError):
                raise self.dated(error, time) from error.__cause__
            raise self.dated(self._model_error(error), time) from error
        if self.hidden is not None:
            self._save_hidden(broken_members(forecast.members), time)
        if self._review(forecast.members, time):
            return forecast
        return self._with_failed_replaced(forecast.members, failure, time)

    def _make_ready(self) -> None:
        """Another forecaster may have used the same model since."""
        set_clock(inner_model(self.model), self.clock)
        if self.hidden is not None:
            hidden_state.restore(self.model, self.hidden)

    def _save_hidden(self, failed: list[int], time: float) -> None:
        with self._blaming_the_model(time):
            self.hidden = hidden_state.saved(self.model, len(self.ensemble.members), failed)

    def _review(self, members: Array, time: float) -> bool:
        """Whether the model's result is finite. A filter may start the forecast again instead."""
        return all_finite(members)

    def _review_error(self, error: Exception, time: float) -> None:
        """The model has raised. A filter may start the forecast again."""

    def _trial_segment(
        self, members: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> Array:
        """What `advance` would make of other members. Those that fail are not finite."""
        layout = self.layout
        try:
            moved = whole_member.forecast(
                layout, self.model, members.copy(), t0, t1, rng, self.is_noisy
            )
        except MemberFailure as failure:
            return failure.forecast.members
        if not all_finite(moved.members):
            return moved.members
        result = moved.members
        if self._wants_exact_noise():
            result = with_exact_noise(moved, members, layout.transform, rng)
        if layout.is_constrained:
            result, _ = constrained(layout, result)
        return result

    def _forget(self, rows: ArrayLike) -> None:
        """These members of the ensemble are no longer the ones that the filter left."""

    def _with_failed_replaced(
        self, members: Array, failure: MemberFailure | None, time: float
    ) -> Ensemble:
        failed = broken_members(members)
        if self.replace_failed and len(members) - len(failed) >= 2:
            members = redrawn(self.layout, members, failed, self._model_rng)
            if self.hidden is not None:
                self.hidden = [self.hidden[k] for k in _nearest_survivors(members, failed)]
            self._repairs["replaced"] += len(failed)
            self._forget(failed)
            return Ensemble(members)
        way_out = "as too few are left." if self.replace_failed else "or set replace_failed."
        if failure is not None:
            raise self.dated(ModelError(f"{failure} Fix the model, {way_out}"), time)
        divergence = DivergenceError(
            f"{self.layout.owner} made {name_members(failed)} non-finite. Shorten the model's dt, "
            f"check that the prior and the filter give it sane states, {way_out}"
        )
        raise self.dated(divergence, time)

    def _warn_of_forcing(self, time: float) -> None:
        """Each of these warnings is given once."""
        if not self._has_forecast:
            self._has_forecast = True
            warn_of_unread_forcing(self.model, self.layout.parameters_read)
        if self._watches_forcing:
            has_warned = warn_of_rows_passed_over(self.model, self.time, time, self.clock)
            self._watches_forcing = not has_warned

    @contextmanager
    def _blaming_the_model(self, time: float | None) -> Iterator[None]:
        """Without a `time`, the error is dated by the analysis in which it arose."""
        try:
            yield
        except DafilterError as error:
            if time is None:
                raise
            raise self.dated(error, time) from error.__cause__
        except Exception as error:
            if time is None:
                raise self._model_error(error) from error
            raise self.dated(self._model_error(error), time) from error

    def _model_error(self, error: Exception) -> ModelError:
        return ModelError(f"{self.layout.owner} raised {explain(error)}.")

    def _no_repairs(self) -> dict[str, float]:
        counts = {}
        if self.replace_failed:
            counts["replaced"] = 0.0
        if self.layout.is_bounded:
            counts["clipped"] = 0.0
        return counts


def _nearest_survivors(members: Array, failed: list[int]) -> list[int]:
    """For each member itself; but for one that was drawn afresh, the other that is most like it."""
    survivors = np.delete(np.arange(len(members)), failed)
    spread = members[survivors].std(axis=0)
    scaled = members / np.where(spread > 0, spread, 1.0)
    rows = list(range(len(members)))
    for k in failed:
        rows[k] = int(survivors[((scaled[survivors] - scaled[k]) ** 2).sum(axis=1).argmin()])
    return rows


def _is_ours_alone(members: Array) -> bool:
    """A view of a larger array may be of something that the model keeps."""
    is_whole = members.base is None or getattr(members.base, "size", 0) == members.size
    return is_whole and members.flags.writeable
