"""Whether a case's `dt` is short enough: halve it, and see what the sensors would notice."""

import itertools
import numbers
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dafilter._analysis.periodic import circle_of
from dafilter._casefile import inputs, source
from dafilter._casefile.case import prepare
from dafilter._casefile.schema import Case, validated
from dafilter._core.forcing import breakpoints_of
from dafilter._core.model import ForecastModel
from dafilter._driver.loop import Outcome, one_cycle
from dafilter._driver.schedule import Window
from dafilter._driver.stepper import Stepper
from dafilter._forecasting.ode import ODEModel
from dafilter._numerics.computing import computing
from dafilter._state.estimation import inner_model
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterWarning, DivergenceError, ModelError
from dafilter._support.settings import constructor_arguments
from dafilter.models import LinearModel

MUCH = 0.25  # of an observation's error
_MEMBERS = 20
_CHANCE = 4.0  # standard errors, for a model whose own random numbers cannot be switched off


class Halving(NamedTuple):
    dt: float  # the longest step that the model really takes
    change: (
        float  # the largest in a typical member's prediction, in units of the observation's error
    )


def halving_dt(content: dict[str, Any], folder: Path, cycles: int) -> Halving | None:
    """Over the first cycles of a free run without noise. None if there is no such step."""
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
        run = prepare(source.changed(content, settings, folder), folder, default_seed=0)
        windows = list(itertools.islice(run.timeline.windows(), cycles))
        dt = min(float(stated), _longest_forecast(run.stepper, windows))
        if dt <= 0:
            return None
        halved = _with_dt(case, folder, dt / 2)
        try:
            coarse, is_random = _forecasts(
                inputs.with_parameters(model, case), run.stepper, windows
            )
            fine, _ = _forecasts(inputs.with_parameters(halved, case), run.stepper, windows)
        except (DivergenceError, ModelError):  # without analyses, a sound case may still run away
            return None
    changes = [_changes(a, b, is_random) for a, b in zip(coarse, fine, strict=True)]
    return Halving(dt, float(np.concatenate(changes).max(initial=0.0)))


def _longest_forecast(stepper: Stepper, windows: list[Window]) -> float:
    """No step is longer than the time from one stop to the next."""
    times = np.array([stepper.time, *(row.time for window in windows for row in window.rows)])
    model = inner_model(stepper.model)
    if isinstance(model, ODEModel) and model.forcing is not None:
        times = np.sort(np.append(times, breakpoints_of(model.forcing, times[0], times[-1])))
    return float(np.diff(times).max())


def _with_dt(case: Case, folder: Path, dt: float) -> ForecastModel:
    assert case.model is not None
    model: Any = inputs.model_of(case, folder)
    if "dt" not in constructor_arguments(type(model)):
        model.dt = dt
        return model
    # The constructor may derive other things from it.
    table = case.model.model_copy(update={"dt": dt})
    return inputs.model_of(case.model_copy(update={"model": table}), folder)


def _forecasts(
    model: ForecastModel, like: Stepper, windows: list[Window]
) -> tuple[list[Outcome], bool]:
    """From another stepper's start. Also says whether the model drew random numbers all the same."""
    members = like.layout.unmasked(like.without_gaps(like.ensemble.members[:_MEMBERS]))
    stepper = Stepper(model, like.step, members, like.time, like.clock, 0, False)
    stepper.is_noisy = False
    stepper.lacks_outputs_at = like.lacks_outputs_at
    stepper.prepare_model(windows[-1].time)
    before = stepper.moment()[1]
    outcomes = [one_cycle(stepper, window) for window in windows]
    return outcomes, stepper.moment()[1] != before


def _changes(coarse: Outcome, fine: Outcome, is_random: bool) -> Array:
    batch = coarse.batch
    if not len(batch.values):
        return np.zeros(0)
    differences = fine.predictions - coarse.predictions
    if circle := circle_of(batch.error, len(batch.values)):
        differences = circle.near(differences, np.zeros(len(batch.values)))
    if is_random:
        chance = _CHANCE * differences.std(axis=0) / np.sqrt(len(differences))
        sizes = (abs(differences.mean(axis=0)) - chance).clip(0)
    else:
        sizes = np.median(abs(differences), axis=0)
    sizes = sizes / np.sqrt(batch.error.variance(fine.predictions.mean(axis=0)))
    return sizes[batch.is_scored & np.isfinite(sizes)]
