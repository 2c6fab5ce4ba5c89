"""Whether a case's `dt` is short enough: halve it, and see what the sensors would notice."""

import itertools
import math
import numbers
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dafilter._analysis.periodic import circle_of
from dafilter._casefile import inputs, source
from dafilter._casefile.case import prepare
from dafilter._casefile.schema import Case, validated
from dafilter._core.forcing import breakpoints_of
from dafilter._core.model import STEP_SLACK, ForecastModel
from dafilter._driver.loop import Outcome, one_cycle
from dafilter._driver.run import Run
from dafilter._driver.schedule import Timeline, Window
from dafilter._driver.stepper import Stepper
from dafilter._forecasting.ode import ODEModel
from dafilter._numerics.computing import computing
from dafilter._state.wrapper import inner_model
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterWarning, DivergenceError, ModelError
from dafilter._support.settings import constructor_arguments
from dafilter.models import LinearModel

MUCH = 0.25  # of an observation's error
_MEMBERS = 20
_CHANCE = 4.0  # standard errors, for a model whose own random numbers cannot be switched off


class Halving(NamedTuple):
    """What halving one step did."""

    dt: float  # the longest step that the model took in the trial
    change: float  # the largest in a typical member's prediction, in units of the error


class _Trial(NamedTuple):
    """A few cycles of the run."""

    start: float
    windows: list[Window]
    dt: float  # the longest step in them


def halving_dt(content: dict[str, Any], folder: Path, cycles: int) -> Halving | None:
    """Try the first cycles, and those from the run's longest step on, without noise or analyses.

    Returns the first trial that fails, or else the longest step with the largest change. None if
    the model has no such step, or if nothing can be said of it.
    """
    case = validated(Case, content)
    settings: dict[str, Any] = {"filter": "none", "output": {}}
    if case.prior.file is None:  # a calibration need not state these
        settings |= {"prior.members": _MEMBERS, "prior.variance": case.prior.variance or 0.0}
    with warnings.catch_warnings(), computing():
        warnings.simplefilter("ignore", DafilterWarning)  # the other checks give them
        model = inputs.model_of(case, folder)
        stated = getattr(model, "dt", None)
        # A linear model's step is a part of its definition, and no approximation.
        if not isinstance(stated, numbers.Real) or isinstance(model, LinearModel):
            return None
        run = prepare(source.changed(content, settings, folder), folder, default_seed=0).trial_run()
        halving = None
        for trial in _trials(run, float(stated), cycles):
            change = _change_in(trial, case, folder, run.stepper)
            if change is None:
                return None
            if change > MUCH:
                return Halving(trial.dt, change)
            halving = Halving(trial.dt, max(change, halving.change if halving else 0.0))
    return halving


def _trials(run: Run, dt: float, cycles: int) -> Iterator[_Trial]:
    """The first cycles, and later ones if the model takes a longer step there."""
    timeline = run.timeline
    ends, steps = _steps(run, dt)
    windows = _with_free_forecast(timeline)
    first = list(itertools.islice(windows, cycles))
    longest_at_first = float(steps[ends <= first[-1].time].max(initial=0.0))
    if longest_at_first > 0:
        yield _Trial(timeline.start, first, longest_at_first)
    longest = float(steps.max(initial=0.0))
    if longest <= longest_at_first * (1 + STEP_SLACK):
        return
    end = ends[np.argmax(steps >= longest * (1 - STEP_SLACK))]
    if run.stepper.model.has_hidden_state:  # it cannot be started anywhere else
        start = timeline.start
        later = first
    else:
        start = first[-1].time
        later = []
    for window in windows:
        if window.time < end and not later:
            start = window.time
            continue
        later.append(window)
        if window.time >= end:
            break
    later += itertools.islice(windows, cycles - 1)
    yield _Trial(start, later, longest)


def _with_free_forecast(timeline: Timeline) -> Iterator[Window]:
    """The run's windows. In the free forecast, the last row's sensors are read again."""
    for window in timeline.windows():
        yield window
    for time in timeline.forecast_times.tolist():
        yield Window(time, [window.rows[-1]._replace(time=time, spans=None)])


def _steps(run: Run, dt: float) -> tuple[Array, Array]:
    """The end of each stretch between two stops of the model, and the length of its steps."""
    timeline = run.timeline
    model = inner_model(run.stepper.model)
    ends = []
    gaps = []
    # Apart, since a long twin experiment shows only its first times here. The rest are like them.
    for stops in (_stops(timeline), np.append(timeline.end, timeline.forecast_times)):
        times = stops
        if isinstance(model, ODEModel) and model.forcing is not None:
            times = np.union1d(stops, breakpoints_of(model.forcing, stops[0], stops[-1]))
        ends.append(times[1:])
        gaps.append(np.diff(times))
    lengths = np.concatenate(gaps)
    if isinstance(model, ODEModel):  # it divides each stretch evenly
        return np.concatenate(ends), lengths / np.ceil(lengths / dt - STEP_SLACK).clip(1)
    return np.concatenate(ends), lengths.clip(max=dt)


def _stops(timeline: Timeline) -> Array:
    """The prior's time, those of the observations, the starts of spans and the ends of windows."""
    series = timeline.observations
    stops = [np.array([timeline.start]), series.times]
    if series.spans is not None:
        stops.append((series.times[:, None] - series.spans).ravel())
    if timeline.window is not None:
        counts = np.ceil((series.times - timeline.start) / timeline.window - STEP_SLACK)
        stops.append(timeline.start + counts * timeline.window)
    times = np.unique(np.concatenate(stops))
    return times[(times >= timeline.start) & (times <= series.times[-1])]


def _change_in(trial: _Trial, case: Case, folder: Path, like: Stepper) -> float | None:
    """Infinite if only the halved step gets through, and None if even that does not."""
    halved = inputs.with_parameters(_with_dt(case, folder, trial.dt / 2), case)
    stated = inputs.with_parameters(inputs.model_of(case, folder), case)
    try:
        fine, is_random = _forecasts(halved, like, trial)
    except (DivergenceError, ModelError):  # without analyses, a sound case may still run away
        return None
    try:
        coarse, _ = _forecasts(stated, like, trial)
    except (DivergenceError, ModelError):
        return math.inf
    changes = [_changes(a, b, is_random) for a, b in zip(coarse, fine, strict=True)]
    return float(np.concatenate(changes).max(initial=0.0))


def _with_dt(case: Case, folder: Path, dt: float) -> ForecastModel:
    assert case.model is not None
    model: Any = inputs.model_of(case, folder)
    if "dt" not in constructor_arguments(type(model)):
        model.dt = dt
        return model
    # The constructor may derive other things from it.
    table = case.model.model_copy(update={"dt": dt})
    return inputs.model_of(case.model_copy(update={"model": table}), folder)


def _forecasts(model: ForecastModel, like: Stepper, trial: _Trial) -> tuple[list[Outcome], bool]:
    """From another stepper's members. Also says whether the model drew random numbers all the same."""
    members = like.layout.unmasked(like.without_gaps(like.ensemble.members[:_MEMBERS]))
    stepper = Stepper(model, like.step, members, trial.start, like.clock, 0, False)
    stepper.is_noisy = False
    stepper.lacks_outputs_at = like.lacks_outputs_at
    stepper.prepare_model(trial.windows[-1].time)
    before = stepper.rng_state()
    outcomes = [one_cycle(stepper, window) for window in trial.windows]
    return outcomes, stepper.rng_state() != before


def _changes(coarse: Outcome, fine: Outcome, is_random: bool) -> Array:
    batch = coarse.batch
    if not len(batch.values):
        return np.zeros(0)
    differences = fine.predictions - coarse.predictions
    circle = circle_of(batch.error, len(batch.values))
    if circle:
        differences = circle.near(differences, np.zeros(len(batch.values)))
    if is_random:
        chance = _CHANCE * differences.std(axis=0) / np.sqrt(len(differences))
        sizes = (abs(differences.mean(axis=0)) - chance).clip(0)
    else:
        sizes = np.median(abs(differences), axis=0)
    sizes = sizes / np.sqrt(batch.error.variance(fine.predictions.mean(axis=0)))
    # A sensor counts where its value is missing too, since the forecast is stored all the same.
    return sizes[np.isfinite(sizes)]
