"""A whole run from Python."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble
from dafilter._core.model import ForecastModel
from dafilter._core.observations import Observations
from dafilter._core.step import AnalysisStep
from dafilter._driver.agreement import check_sensors, checked_truth
from dafilter._driver.restart import warm_start
from dafilter._driver.restart.resume import stored_seed
from dafilter._driver.run import Execution, Run
from dafilter._driver.schedule import Part, Timeline, require_explained
from dafilter._driver.stepper import Stepper
from dafilter._driver.workers import Scheduler
from dafilter._support.arguments import Array, Seed
from dafilter._support.clock import Time, model_time
from dafilter._support.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def assimilate(
    model: ForecastModel,
    observations: Observations,
    step: AnalysisStep,
    prior: Ensemble | ArrayLike,
    *,
    time: Time = None,
    truth: ArrayLike | None = None,
    seed: Seed = None,
    replace_failed: bool = False,
    lag: int = 0,
    forecast_times: Any = (),
    ensembles: int = 1,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    checkpoint_seconds: float | None = None,
    workers: int = 1,
    scheduler: Scheduler = None,
    progress: bool = False,
) -> xr.Dataset:
    """Forecast and update at every observation time.

    Args:
        model: moves the ensemble in time.
        observations: with their operator and error law.
        step: the filter. `AnchoredKME()` needs no tuning.
        prior: an `Ensemble`, or members (N, d).
        time: at which the prior holds. By default the start of a twin experiment, the date of a
            prior that was read from a result, or else the first observation's time.
        truth: (T, d), the true state at each observation time, for scores.
        seed: decides every random number. Without one, a seed is drawn and recorded.
        replace_failed: draw a member that fails afresh from the others, instead of stopping.
        lag: also store smoothed estimates, which use this many later observation times.
        forecast_times: go on to these times after the last observation.
        ensembles: store the members of every n-th cycle, or of none for 0.
        out: stream the result to this netCDF file, and return it opened lazily.
        overwrite: replace `out` if it exists.
        resume: continue `out` from its last checkpoint, or start it if there is none.
        checkpoint_seconds: between checkpoints. By default 30, or more if they are slow.
        workers: processes on this machine that share the members' forecasts.
        scheduler: a Dask scheduler's address, or a client, whose workers do so instead.
        progress: show a progress bar.
    """
    how = Execution(out, overwrite, resume, checkpoint_seconds, workers, scheduler, progress)
    require_explained(observations)
    if not len(observations):
        raise InputError("The observations hold no time. Give at least one.")
    if seed is None and resume and out is not None:
        seed = stored_seed(Path(out))
    observations = warm_start.following(prior, observations, time)
    stepper = stepper_for(model, step, prior, observations, time, seed, replace_failed)
    if truth is not None:
        truth = checked_truth(truth, len(observations), stepper.layout)
    parts, beyond = iter([Part(observations, truth)]), later_times(forecast_times, observations)
    timeline = Timeline(observations, parts, len(observations), observations.times[-1], beyond)
    return Run(stepper, timeline, ensembles, lag, {}).execute(how)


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
    clock = observations.clock
    start = observations.start if time is None else model_time(time, clock)
    stepper = Stepper(model, step, prior, start, clock, seed, replace_failed)
    check_sensors(observations, stepper.layout, stepper.step.localisation)
    return stepper


def later_times(times: Any, observations: Observations) -> Array:
    return np.array([model_time(time, observations.clock) for time in np.atleast_1d(times)], float)
