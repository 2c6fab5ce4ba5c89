"""A whole run from Python."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble
from dafilter._core.model import ForecastModel
from dafilter._core.step import AnalysisStep
from dafilter._driver.agreement import (
    checked_truth,
)
from dafilter._driver.ahead.outlook import outlook_of
from dafilter._driver.filtering import Filtering, timeline_of
from dafilter._driver.learning.learner import Learner
from dafilter._driver.origin import on_clock_of
from dafilter._driver.restart import warm_start
from dafilter._driver.restart.resume import stored_seed
from dafilter._driver.run import Execution, Run
from dafilter._driver.schedule import Part, require_explained
from dafilter._driver.workers import Scheduler
from dafilter._series.observations import Observations
from dafilter._support.arguments import Array, Seed
from dafilter._support.clock import Time, model_time
from dafilter._support.errors import InputError
from dafilter._support.streams import whole_seed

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
    window: float | None = None,
    lag: int = 0,
    open_loop: bool | None = None,
    forecast_times: Any = (),
    leads: ArrayLike = (),
    quantiles: ArrayLike | None = None,
    lead_every: int = 1,
    lead_members: bool = False,
    learn_until: Time = None,
    learn_passes: int | None = None,
    ensembles: int | None = None,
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
            prior that was read from a result, or else the first observation's time, or the start
            of its span.
        truth: (T, d), the true state at each observation time, for scores.
        seed: decides every random number. Without one, a seed is drawn and recorded.
        replace_failed: draw a member that fails afresh from the others, instead of stopping.
        window: make one analysis at the end of each such stretch of model time, counted from
            `time`. Each observation is compared with the forecast at its own time.
        lag: also store smoothed estimates, which use this many later cycles. A resumed run takes
            late, revised and withdrawn observations, and a corrected forcing, that are no
            older than that.
        open_loop: also run an ensemble that assimilates nothing, to measure the skill against. By
            default if some observations are withheld.
        forecast_times: go on to these times after the last observation.
        leads: from every analysis, forecast the state and the observations so far ahead in model
            time. The run itself stays the same. `diagnostics.scores_by_lead` judges these forecasts.
        quantiles: those to store of each forecast. By default 0.05, 0.25, 0.5, 0.75 and 0.95.
        lead_every: forecast only from every n-th analysis.
        lead_members: also store the members of those forecasts.
        learn_until: sizes that are "auto", and a `Corrected` model's correction, are learned from the
            observations up to this time. By default from all.
        learn_passes: the most passes of the filter over the record that this may take. By default
            enough, as docs/learning.md tells.
        ensembles: store the members of every n-th cycle, or of none for 0. By default all are
            stored, with a warning if they take over a gigabyte.
        out: stream the result to this netCDF file, and return it opened lazily.
        overwrite: replace `out` if it exists.
        resume: continue `out` from its last checkpoint, or start it if there is none.
        checkpoint_seconds: between checkpoints. By default 30, or more if they are slow.
        workers: processes on this machine that share the members' forecasts, and any passes.
        scheduler: a Dask scheduler's address, or a client, whose workers do so instead.
        progress: show a progress bar.

    Returns:
        A Dataset with a row for each cycle, such as `analysis_mean` and `analysis_spread` (time,
        state). docs/reference/output.md lists its variables.

    Example:
        >>> import dafilter as da
        >>> from dafilter.filters import ETKF
        >>> from dafilter.models import LinearModel
        >>> from dafilter.observations import Gaussian, Identity
        >>> readings = da.Observations([1, 2, 3], [4.0, 4.0, 4.0], Identity(), Gaussian(1.0))
        >>> run = da.assimilate(LinearModel([[1.0]]), readings, ETKF(), [[-1.0], [0.0], [1.0]])
        >>> run.analysis_mean.values.ravel().round(2).tolist()
        [2.0, 2.67, 3.0]
    """
    how = Execution(out, overwrite, resume, checkpoint_seconds, workers, scheduler, progress)
    require_explained(observations)
    if not len(observations):
        raise InputError("The observations hold no time. Give at least one.")
    if seed is None and resume and out is not None:
        seed = stored_seed(Path(out))
    observations = on_clock_of(model, warm_start.following(prior, observations, time))
    filtering = Filtering(
        model, observations, step, prior, time, whole_seed(seed), replace_failed, window
    )

    def run_for(filtering: Filtering) -> Run:
        stepper = filtering.stepper()
        states = None if truth is None else checked_truth(truth, len(observations), stepper.layout)
        beyond = later_times(forecast_times, observations)
        timeline = timeline_of(stepper, Part(filtering.observations, states), beyond, window)
        outlook = outlook_of(leads, quantiles, lead_every, lead_members, bool(len(beyond)))
        return Run(stepper, timeline, ensembles, lag, open_loop, {}, outlook)

    return Learner(filtering, learn_until, learn_passes, run_for).execute(how)


def later_times(times: Any, observations: Observations) -> Array:
    return np.array([model_time(time, observations.clock) for time in np.atleast_1d(times)], float)
