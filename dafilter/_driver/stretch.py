"""Make many small cycles in one stretch, with their checks and their record left to its end.

A small cycle is mostly questions: are there bounds, a mask, outliers, a failed member? In a plain run
each has the same answer every time. A stretch asks them once, and then calls the model, the operator,
the error law and the step as a cycle does, so it gives the same bits.

It handles no trouble. If anything raises or looks amiss, the stretch is dropped, and the loop makes
those cycles one by one. So its parts must have no effect but their results.
"""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dafilter._analysis.adjustments import inflate_and_mix
from dafilter._analysis.periodic import circle_of
from dafilter._analysis.runaway import may_have_runaway
from dafilter._analysis.sensor_parameters import columns_read
from dafilter._core.error_law import has_fixed_variances
from dafilter._core.model import QuickForecast, quick_forecast_of
from dafilter._core.operator import predict, takes_parameters
from dafilter._core.step import has_learned_inflation, localisation_of, updates_by_residuals
from dafilter._driver.batch import Batch
from dafilter._driver.schedule import Window, require_explained
from dafilter._driver.stepper import Stepper
from dafilter._numerics.linalg import all_finite
from dafilter._numerics.weights import equal_weights
from dafilter._series.observations import Observations
from dafilter._support.arguments import Array
from dafilter._tuning.auto import without_taper

_BYTES = 4_000_000  # of a stretch's arrays
_FEWEST = 8  # cycles that must fit into those, or else the cycles are not small
_MOST = 500
LONGEST = 0.1  # seconds, which is all that an interrupt can lose


class Stretch(NamedTuple):
    """What k cycles produced. The arrays are used again for the next stretch."""

    batches: list[Batch]
    forecasts: Array  # (k, N, d)
    predictions: Array  # (k, N, p)
    analyses: Array  # (k, N, d)
    log_evidences: list[float]
    diagnostics: list[dict[str, float]]


class Room(NamedTuple):
    """How far a stretch may go."""

    cycles: int
    deadline: float  # by `time.monotonic`


def in_stretches(
    stepper: Stepper,
    series: Observations,
    windows: Iterable[Window],
    record: Callable[[Stretch], None],
    room: Callable[[], Room],
) -> Iterator[Window]:
    """Yield the windows that need a cycle of their own, and take the stepper through the others."""
    windows = iter(windows)
    start = stepper.time
    for window in windows:  # until the loop has checked and compiled the model too
        yield window
        if stepper.time > start:
            break
    stretcher = _Stretcher.of(stepper, series)
    if stretcher is None:
        yield from windows
        return
    for is_plain, group in itertools.groupby(windows, stretcher.suits):
        remaining = group
        if is_plain:
            remaining = _dropped(stretcher, remaining, room, record)
        yield from remaining


def _dropped(
    stretcher: "_Stretcher",
    windows: Iterator[Window],
    room: Callable[[], Room],
    record: Callable[[Stretch], None],
) -> Iterator[Window]:
    """Make stretches of all these windows, and yield those of any that met trouble."""
    waiting: list[Window] = []
    while True:
        cycles, deadline = room()
        cycles = min(cycles, stretcher.capacity)
        waiting += itertools.islice(windows, max(cycles - len(waiting), 0))
        if not waiting:
            return
        stretch = stretcher.made([window.rows[0] for window in waiting[:cycles]], deadline)
        if stretch is None:
            yield from waiting
            waiting = []
        else:
            record(stretch)
            waiting = waiting[len(stretch.batches) :]


def _is_plain(stepper: Stepper, series: Observations) -> bool:
    """Whether nothing around the model and the step has work to do, but inflating and mixing."""
    layout = stepper.layout
    step = stepper.step
    operator, law = require_explained(series)
    if not layout.is_plain or layout.is_constrained or layout.is_masked is not None:
        return False
    if layout.has_hidden_state or stepper.replace_failed or stepper.takes_back:
        return False
    if not (updates_by_residuals(step) and step.assimilates) or step.static_members is not None:
        return False
    if step.takes_weights or step.reruns_model or step.exact_noise or step.relaxation:
        return False
    if has_learned_inflation(step) or localisation_of(step) or without_taper(stepper.ensemble):
        return False
    if not operator.is_linear or takes_parameters(operator):
        return False
    if not has_fixed_variances(law) or circle_of(law, series.size):
        return False
    if columns_read(layout, law) is not None:
        return False
    return series.outlier_threshold is None and stepper.ensemble.log_weights is None


class _Stretcher:
    def __init__(
        self, stepper: Stepper, series: Observations, forecast: QuickForecast, capacity: int
    ) -> None:
        self.capacity = capacity
        self._stepper = stepper
        self._operator, self._law = require_explained(series)
        self._forecast = forecast
        members, size = stepper.ensemble.members.shape
        self._forecasts = np.empty((capacity, members, size))
        self._analyses = np.empty((capacity, members, size))
        self._predictions = np.empty((capacity, members, series.size))

    @classmethod
    def of(cls, stepper: Stepper, series: Observations) -> "_Stretcher | None":
        members = stepper.ensemble.members
        capacity = min(_BYTES // (2 * members.nbytes + 8 * len(members) * series.size), _MOST)
        if capacity < _FEWEST or not _is_plain(stepper, series):
            return None
        forecast = quick_forecast_of(stepper.model, members, stepper.time)
        return None if forecast is None else cls(stepper, series, forecast, capacity)

    def suits(self, window: Window) -> bool:
        """A row with sensors, errors or limits of its own has another operator or law."""
        batch = window.rows[0]
        is_usual = batch.operator is self._operator and batch.error is self._law
        return is_usual and batch.marks is None and batch.variances is None and window.is_instant

    def made(self, batches: list[Batch], deadline: float) -> Stretch | None:
        """As many as time allows, and at least one. None, with the stepper as it was, in trouble."""
        stepper = self._stepper
        streams = stepper.random_streams
        states = [stream.bit_generator.state for stream in streams]
        try:
            stretch = self._unchecked(batches, deadline)
            if _is_sound(stretch):
                count = len(stretch.batches)
                stepper.skip_to(stretch.batches[-1].time, stretch.analyses[-1].copy(), count)
                return stretch
        except Exception:  # the cycle will meet the same, and explain it
            pass
        for stream, state in zip(streams, states, strict=True):
            stream.bit_generator.state = state
        return None

    def _unchecked(self, batches: list[Batch], deadline: float) -> Stretch:
        stepper = self._stepper
        step = stepper.step
        model_rng, analysis_rng = stepper.random_streams
        members = stepper.ensemble.members
        weights = equal_weights(len(members))
        start = stepper.time
        log_evidences: list[float] = []
        diagnostics = []
        for row, batch in enumerate(batches):
            members = self._forecast(members, start, batch.time, model_rng)
            start = batch.time
            self._forecasts[row] = members
            predicted = self._predictions[row] = predict(self._operator, members)

            y = batch.values
            law = self._law
            if batch.observed is not None:
                likelihood = batch.likelihood()
                y = likelihood.y
                law = likelihood.error
                predicted = predicted.take(batch.observed, axis=1)
            log_evidence = 0.0
            own: dict[str, float] = {}
            if len(y):
                residuals, constant = law.standardise(y, predicted)
                members, log_evidence, own = step.update_by_residuals(
                    members, residuals, analysis_rng
                )
                log_evidence -= constant
            self._analyses[row] = members
            members = self._analyses[row]  # the step's own array may be of another type
            if len(y):
                inflate_and_mix(step, members, weights, analysis_rng)
            log_evidences.append(log_evidence)
            diagnostics.append(own)
            if time.monotonic() > deadline:
                break
        made = slice(len(log_evidences))
        arrays = self._forecasts[made], self._predictions[made], self._analyses[made]
        return Stretch(batches[made], *arrays, log_evidences, diagnostics)


def _is_sound(stretch: Stretch) -> bool:
    """Whether the cycles' own checks would have found nothing."""
    evidences = np.array(stretch.log_evidences)
    arrays = stretch.forecasts, stretch.predictions, stretch.analyses
    if not all(all_finite(array.reshape(len(array), -1)) for array in (*arrays, evidences)):
        return False
    return not may_have_runaway(stretch.predictions)
