"""A filtering problem, and how a stepper and its timeline are made of it."""

from __future__ import annotations

import dataclasses

from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble, StoredEnsemble
from dafilter._core.model import ForecastModel
from dafilter._core.step import AnalysisStep
from dafilter._driver.agreement import (
    check_parameters,
    check_sensors,
    check_span_lengths,
)
from dafilter._driver.land import check_for_land
from dafilter._driver.placing import note_kinds, placed
from dafilter._driver.schedule import Part, Timeline
from dafilter._driver.spans import Spans
from dafilter._driver.stepper import Stepper
from dafilter._series.observations import Observations, earliest_time
from dafilter._support.arguments import Array, Seed, as_number
from dafilter._support.clock import Time, model_time


@dataclasses.dataclass(frozen=True)
class Filtering:
    """All that decides a filter's way through a record. The attributes are as for `assimilate`."""

    model: ForecastModel
    observations: Observations
    step: AnalysisStep
    prior: Ensemble | ArrayLike
    time: Time
    seed: int
    replace_failed: bool
    window: float | None

    def stepper(self) -> Stepper:
        return stepper_for(
            self.model,
            self.step,
            self.prior,
            self.observations,
            self.time,
            self.seed,
            self.replace_failed,
        )


def timeline_of(stepper: Stepper, first: Part, beyond: Array, window: float | None) -> Timeline:
    """The input of a run whose observations come in one part. It forecasts on to `beyond`."""
    series = placed(first.observations, stepper.layout, stepper.step.localisation)
    first = first._replace(observations=series)
    if window is not None:
        window = as_number(window, "window", above=0)
    return Timeline(
        observations=series,
        parts=iter([first]),
        length=len(series),
        end=series.times[-1],
        forecast_times=beyond,
        spans=Spans(series),
        start=stepper.time,
        window=window,
        has_truth=first.truth is not None,
    )


def stepper_for(
    model: ForecastModel,
    step: AnalysisStep,
    prior: Ensemble | ArrayLike,
    observations: Observations,
    time: Time,
    seed: Seed,
    replace_failed: bool,
) -> Stepper:
    """A filter on the observations' clock."""
    if isinstance(model, ForecastModel):  # or else the stepper says what is wrong
        check_span_lengths(observations, model)
    start = _time_of_prior(prior, observations, time)
    stepper = Stepper(model, step, prior, start, observations.clock, seed, replace_failed)
    check_sensors(observations, stepper.layout)
    note_kinds(stepper.layout, observations)
    # The types of observation are now a part of the space, so the ensemble must get the new one.
    stepper.ensemble = dataclasses.replace(stepper.ensemble, space=stepper.layout.space)
    check_parameters(observations, stepper)
    check_for_land(observations, stepper.layout, stepper.ensemble.members)
    return stepper


def _time_of_prior(prior: Ensemble | ArrayLike, observations: Observations, time: Time) -> float:
    if time is not None:
        return model_time(time, observations.clock)
    if observations.start != observations.times[0] or isinstance(prior, StoredEnsemble):
        return observations.start  # that of a twin experiment, or of an earlier result
    return earliest_time(observations)
