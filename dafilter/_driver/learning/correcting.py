"""Learn a correction by passes, and keep it only if it predicts later data better.

Each pass gives the sensitivities of the innovations to the weights, and so a Gauss-Newton step: the
prediction error method (Ljung 1999). A regression on the filter's increments would be cheaper, but
those lie where the ensemble has spread, and so miss most of what a chaotic model lacks.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from dafilter._core.model import STEP_SLACK, ForecastModel, stride_of
from dafilter._driver.filtering import Filtering
from dafilter._driver.learning.fitting import blank_for, solved
from dafilter._driver.learning.passes import Passes, begun, raise_failure
from dafilter._driver.learning.sensitivity import Sensitivities, mean_of
from dafilter._driver.learning.trials import tried
from dafilter._driver.loop import Outcome, one_cycle
from dafilter._driver.placing import placed
from dafilter._driver.stepper import Stepper
from dafilter._forecasting.correction.corrected import correction_of
from dafilter._forecasting.correction.correction import SEASON, TIME_OF_DAY, Correction
from dafilter._forecasting.ode import ODEModel
from dafilter._series.observations import Flag
from dafilter._state.wrapper import inner_model
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array
from dafilter._support.clock import MICROSECONDS
from dafilter._support.errors import DivergenceError

FEWEST_CYCLES = 40
MOST_PASSES = 14
_FITTED = 0.75  # the share of the cycles that a correction is fitted to before it is judged
_SIGNIFICANT = 2.0  # standard errors
_MOST_STEPS = 4  # in a usual forecast
_SPIN_UP = 20  # cycles
_PATIENCE = 4
_LEAST_ERROR = 0.5  # of a gain in log evidence, since a smaller gain is of no use
_PRUDENCE = 1.5  # on the variance of the innovations, which are not quite independent
_MOST_VALUES = 5_000_000  # of the states that the features are laid out for


class Judged(NamedTuple):
    """A correction, and how it did on the cycles that it was not fitted to.

    Attributes:
        stored: empty if it has not earned its place.
        gain, gain_error: in the log evidence.
        error_ratio: of the forecasts' misses, with it and without.
    """

    stored: str
    gain: float
    gain_error: float
    error_ratio: float
    cycles: int
    is_finished: bool


def judged_correction(passes: Passes, trial: Tree, model: ForecastModel) -> Judged:
    def made(correction: str, blank: str) -> Tree | None:
        (found,) = passes.make(fit, [trial | {"correction": correction, "blank": blank}])
        return found and found | {"correction": correction, "blank": blank}

    def stepped(found: Tree, part: str, length: float) -> Tree | None:
        equations = found[part]
        moments = equations[-1, :-2] * length + equations[-2, :-2]
        correction = solved(
            Correction.restored(found["blank"], model), equations[:-2, :-2], moments
        )
        return None if correction is None else made(correction.stored(), found["next_blank"])

    has_usual_budget = passes.budget - passes.count >= MOST_PASSES
    first = made("", "")
    plain = first and made("", first["next_blank"])
    if plain is None:
        failed = trial | {"correction": "", "blank": first["next_blank"] if first else ""}
        raise_failure(passes, fit, failed, "No correction can be learned")
    earlier, later = slice(plain["first_later"]), slice(plain["first_later"], None)
    last = min(passes.count + MOST_PASSES - 3, passes.budget - 1)
    best = plain
    length = 1.0
    idle = 0
    while idle < _PATIENCE and passes.count < last:
        found = stepped(best, "earlier", length)
        gains = (
            np.full(2, -1.0) if found is None else (found["evidence"] - best["evidence"])[earlier]
        )
        if found is not None and gains.sum() > 0:
            best = found
            length = min(2 * length, 1.0)
        else:
            length /= 3
        if gains.sum() > _error_of_sum(gains):
            idle = 0
        else:  # a step that clearly overshoots says less about what is left to gain
            idle += 1 + int(gains.sum() > -_error_of_sum(gains))

    gains = (best["evidence"] - plain["evidence"])[later]
    gain, gain_error = float(gains.sum()), _error_of_sum(gains)
    ratio = math.sqrt(best["squares"][later].sum() / max(plain["squares"][later].sum(), 1e-300))
    stored = ""
    if gain > _SIGNIFICANT * gain_error:
        # Now that it has earned its place, the later cycles may shape it too.
        whole = stepped(best, "all", 1.0)
        is_better = whole is not None and whole["evidence"].sum() > best["evidence"].sum()
        stored = (whole if whole and is_better else best)["correction"]
    is_finished = idle >= _PATIENCE or has_usual_budget  # further steps gain little
    return Judged(stored, gain, gain_error, ratio, len(gains), is_finished)


def _error_of_sum(terms: Array) -> float:
    """From the sums over runs of cycles, since a gain or a loss may last for a while."""
    sums = [part.sum() for part in np.array_split(terms, min(len(terms), 12))]
    return max(float(np.std(sums, ddof=1) * math.sqrt(len(sums))), _LEAST_ERROR)


def fit(filtering: Filtering, trial: Tree) -> Tree:
    """A pass with the trial's correction. With a "blank", it gives the normal equations for that.

    They are the products of the sensitivities and the innovations, which come last.
    """
    # A correction belongs to the model, and is best seen with each value at its own time.
    filtering = dataclasses.replace(tried(filtering, trial), window=None)
    evidence: list[float] = []
    squares, states, driven = [], [], []
    equations: dict[str, Array] = {}
    with begun(filtering) as (stepper, windows):
        series = placed(filtering.observations, stepper.layout, stepper.step.localisation)
        count = int((series.flags() == Flag.USED).any(axis=1).sum())
        first_later = int(_FITTED * count)
        spin_up = min(_SPIN_UP, count // 10)
        model = inner_model(stepper.model)
        outline = _outline(stepper, filtering)
        stride = 1 + count * stepper.layout.own // _MOST_VALUES
        sensitivities = None
        if trial["blank"]:
            blank = Correction.restored(trial["blank"], model)
            sensitivities = Sensitivities(stepper, blank, correction_of(stepper.model))
            products = np.zeros((len(sensitivities.table) + 1,) * 2)
            values = 0
        for window in windows:
            if len(evidence) >= spin_up and len(evidence) % stride == 0:
                states.append(mean_of(stepper.layout, stepper.ensemble)[: stepper.layout.own])
                time = stepper.time + min(outline.step, window.time - stepper.time) / 2
                driven.append(outline.driven(model, time, 1, outline.drivers)[0])
            if sensitivities is not None:
                sensitivities.forecast(window.time)
            outcome = one_cycle(stepper, window)
            if not (window.rows[0].flags == Flag.USED).any():  # the same cycles in every pass
                continue
            evidence.append(outcome.joint.analysis.log_evidence)
            squares.append(_squared_misses(outcome))
            if sensitivities is None:
                continue
            has_values = (outcome.batch.flags == Flag.USED).any()
            whitened = sensitivities.analyse(outcome) if has_values else None
            if whitened is not None and len(evidence) > spin_up:
                rows = np.vstack(whitened)
                products += rows @ rows.T
                values += rows.shape[1]
            if len(evidence) == first_later:
                equations["earlier"] = _in_units_of_noise(products, values)
        if sensitivities is not None:
            equations["all"] = _in_units_of_noise(products, values)
    return equations | {
        "evidence": np.array(evidence),
        "squares": np.array(squares),
        "first_later": first_later,
        "next_blank": blank_for(outline, np.array(states), np.array(driven)).stored(),
    }


def _in_units_of_noise(products: Array, values: int) -> Array:
    return np.nan_to_num(products) / (_PRUDENCE * max(products[-1, -1] / max(values, 1), 1e-300))


def _squared_misses(outcome: Outcome) -> float:
    """In units of the errors, so that sensors of all kinds count alike."""
    likelihood = outcome.batch.likelihood()
    if not len(likelihood.y):
        return 0.0
    forecast = outcome.forecast.weights @ outcome.predictions[:, outcome.batch.flags == Flag.USED]
    try:
        return float((likelihood.error.standardise(likelihood.y, forecast[None])[0] ** 2).sum())
    except DivergenceError:  # a forecast of zero has no logarithm
        return 0.0


def _outline(stepper: Stepper, filtering: Filtering) -> Correction:
    """One that adds nothing yet, with the steps and the drivers that suit this record."""
    model = inner_model(stepper.model)
    layout = stepper.layout
    times = filtering.observations.times
    intervals = np.diff(times)
    step = float(np.median(intervals))
    multiples = intervals / intervals.min()
    if abs(multiples - multiples.round()).max() < 1e3 * STEP_SLACK and step <= 4 * intervals.min():
        step = float(intervals.min())
    dt, _ = stride_of(model)
    is_split = isinstance(model, ODEModel)
    if dt is not None:
        # The model's own steps must stay as they are, or cutting a forecast would change it.
        own_steps = max(math.ceil(step / dt - STEP_SLACK), 1)
        dt = step / own_steps if is_split else dt
        step = dt * math.ceil(own_steps / _MOST_STEPS) if is_split else dt * own_steps

    drivers = [] if model.forcing is None else list(model.forcing.series)
    if stepper.clock is not None:
        day = MICROSECONDS["days"]
        span, interval = stepper.clock.microseconds(np.array([times[-1] - times[0], step])) / day
        drivers += SEASON * int(span > 400) + TIME_OF_DAY * int(interval < 0.5 and span > 3)
    is_masked = np.zeros(layout.observable, bool)
    if layout.is_masked is not None:
        is_masked = layout.is_masked[: layout.observable]
    unit = None if stepper.clock is None else stepper.clock.unit
    return Correction(model, is_masked, step, is_split, drivers, unit)
