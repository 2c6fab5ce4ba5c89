"""A filter that is driven one step at a time."""

import secrets

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.arguments import Seed, as_count
from dafilter._core.clock import Clock, Time, is_date, model_time, show_time
from dafilter._core.ensemble import Ensemble, as_ensemble, broken_members, name_members
from dafilter._core.errors import DafilterError, DivergenceError, InputError, ModelError
from dafilter._core.layout import Layout
from dafilter._core.likelihood import Evidence
from dafilter._core.linalg import all_finite
from dafilter._core.model import ForecastModel
from dafilter._core.registry import explain
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._driver.update import apply, as_step
from dafilter._storage.archive import Tree

# Each use of randomness has its own stream, so that one seed can serve them all.
STREAMS = {"model": 1, "analysis": 2, "truth": 3, "observations": 4, "prior": 5, "start": 6}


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
    ) -> None:
        self.model, self.step, self._layout = model, as_step(step), Layout(model)
        self.ensemble = as_ensemble(prior)
        self._layout.require_members(self.ensemble.members.shape)
        self._clock = Clock.starting(time, time_unit) if is_date(time) else None
        self.time = model_time(time, self._clock)
        self.seed = whole_seed(seed)
        self.count = 0
        self._model_rng = stream(self.seed, "model")
        self._analysis_rng = stream(self.seed, "analysis")

    def forecast(self, time: Time) -> Ensemble:
        """Advance the ensemble to `time`, and return it."""
        return self._forecast(model_time(time, self._clock))

    def assimilate(self, likelihood: Evidence) -> Analysis:
        """Update the ensemble with observations of the present time."""
        try:
            analysis = apply(self.step, self.ensemble, likelihood, self._analysis_rng)
        except DafilterError as error:
            raise self._placed(error, self.time) from error.__cause__
        self.ensemble = analysis.ensemble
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
            forecast = self._run_model(start, time)
            forecast.origin = start.members
        forecast.log_weights, forecast.memory = start.log_weights, start.memory
        forecast.space = self._layout.space
        self.ensemble, self.time = forecast, time
        return forecast

    def _run_model(self, start: Ensemble, time: float) -> Ensemble:
        name = self._layout.owner
        try:
            # A copy, so that a model that works in place cannot spoil the last good state.
            forecast = self.model.forecast(start.members.copy(), self.time, time, self._model_rng)
        except DafilterError as error:
            raise self._placed(error, time) from error.__cause__
        except Exception as error:
            raise self._placed(ModelError(f"{name} raised {explain(error)}."), time) from error
        if not all_finite(forecast.members):
            failure = DivergenceError(
                f"{name} made {name_members(broken_members(forecast.members))} non-finite. "
                "Shorten the model's dt, or check that the prior and the filter give it sane states."
            )
            raise self._placed(failure, time)
        return forecast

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
