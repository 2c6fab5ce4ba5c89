"""Issue forecasts from the analyses, and score each when its observations come."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from dafilter._driver.ahead.habits import Habits
from dafilter._driver.ahead.issuing import issued_from, readings_generator
from dafilter._driver.ahead.outlook import Outlook
from dafilter._driver.ahead.readings import SCORES, Prediction, nearest_to, scores_of
from dafilter._driver.ahead.silent import sensors_ahead
from dafilter._driver.batch import Batch
from dafilter._driver.loop import Outcome
from dafilter._driver.recording.collector import Collector, GatheredRows
from dafilter._driver.recording.recorder import unmasked
from dafilter._driver.schedule import Window
from dafilter._driver.stepper import Stepper
from dafilter._series.observations import Observations
from dafilter._storage.archive import Tree
from dafilter._storage.schema import Block
from dafilter._support.arguments import Array
from dafilter._support.clock import show_time
from dafilter._support.errors import DafilterWarning, DivergenceError, ModelError

_SLACK = 1e-6  # of a lead: an observation this near its end verifies it
_VERIFIED = [f"verified_{name}" for name in (*SCORES, "persistence_error")]


class _Waiting(NamedTuple):
    """A forecast whose time has not come yet."""

    start: float
    lead: int  # its place among the leads
    prediction: Prediction
    habits: Habits  # at its start


class LeadForecasts(Collector):
    """The forecasts are stored in the row of their start, and the scores in that of the observation.

    Attributes:
        row_bytes: about what one cycle adds to the result.
    """

    def __init__(self, stepper: Stepper, series: Observations, outlook: Outlook) -> None:
        self._stepper = stepper
        self._series = series
        self._outlook = outlook
        self.habits = Habits.none(series.size, stepper.time)
        self._waiting: list[_Waiting] = []
        self._rows = GatheredRows()
        self._has_warned = False
        # What `prepare` has made, and `add` will take.
        self._next: tuple[dict[str, Array], Habits, list[_Waiting]] | None = None

        members, size = stepper.ensemble.members.shape
        sensors = sensors_ahead(series)
        levels = len(outlook.quantiles)
        shapes = {"lead_mean": [size], "lead_spread": [size], "lead_state_quantile": [size, levels]}
        if sensors:
            shapes |= {"lead_predicted": [sensors], "lead_quantile": [sensors, levels]}
        if outlook.keeps_members:
            shapes["lead_ensemble"] = [members, size]
        if outlook.keeps_members and sensors:
            shapes["lead_readings"] = [members, sensors]
        self._shapes: dict[str, list[int]] = shapes | {"lead_failed": []}
        values = (
            sum(map(math.prod, self._shapes.values())) + len(_VERIFIED) * series.values.shape[1]
        )
        self.row_bytes = 8.0 * len(outlook.leads) * values

    def prepare(self, window: Window) -> None:
        habits = self.habits.after(window)
        entries = self._verified(window)
        waiting = [each for each in self._waiting if self._is_due_after(each, window.time)]
        leads = len(self._outlook.leads)
        entries |= {name: np.full([leads, *shape], np.nan) for name, shape in self._shapes.items()}
        if self._rows.count % self._outlook.every == 0:
            waiting += self._issue(habits, entries)
        ensemble = self._stepper.ensemble
        is_weighted = self._stepper.step.takes_weights or ensemble.log_weights is not None
        if self._outlook.keeps_members and is_weighted:
            entries["lead_weight"] = ensemble.weights
        self._next = entries, habits, waiting

    def add(self, outcome: Outcome) -> None:
        assert self._next is not None
        entries, self.habits, self._waiting = self._next
        self._rows.add(entries)

    def take(self) -> Block:
        return unmasked(self._stepper.layout, self._rows.take())

    def is_full(self) -> bool:
        return self._rows.is_full()

    def state(self) -> Tree:
        return {"leads": {"habits": self.habits, "waiting": self._waiting}}

    def restore(self, state: Tree) -> None:
        self._rows = GatheredRows(state["count"])
        stored = state["leads"]
        self.habits = Habits(*stored["habits"])
        self._waiting = [
            _Waiting(start, lead, Prediction(*prediction), Habits(*habits))
            for start, lead, prediction, habits in stored["waiting"]
        ]

    def _issue(self, habits: Habits, entries: dict[str, Array]) -> list[_Waiting]:
        """Fill the `entries` in place. A forecast that fails is counted, and the run goes on."""
        stepper = self._stepper
        waiting = []
        entries["lead_failed"][:] = 1
        try:
            for issued in issued_from(stepper, self._series, habits, self._outlook):
                for name, values in (issued.entries | {"lead_failed": np.array(0)}).items():
                    entries[name][issued.lead] = values
                waiting.append(_Waiting(stepper.time, issued.lead, issued.prediction, habits))
        except (DivergenceError, ModelError) as error:
            if not self._has_warned:
                self._has_warned = True
                message = (
                    f"The forecast from {show_time(stepper.time, stepper.clock)} has failed, so its "
                    f"later leads are NaN. `lead_failed` marks all such. {error}"
                )
                warnings.warn(message, DafilterWarning, stacklevel=2)
        return waiting

    def _is_due_after(self, waiting: _Waiting, time: float) -> bool:
        lead = self._outlook.leads[waiting.lead]
        return bool(time - waiting.start < lead * (1 - _SLACK))

    def _verified(self, window: Window) -> dict[str, Array]:
        """(lead, slot) for the window's values, whose rows follow each other."""
        leads = self._outlook.leads
        slots = sum(len(row.values) for row in window.rows)
        entries = {name: np.full((len(leads), slots), np.nan) for name in _VERIFIED}
        first = 0
        for row in window.rows:
            own = slice(first, first + len(row.values))
            first = own.stop
            if not (sensors_ahead(self._series) and row.is_scored.any()):
                continue
            for waiting in self._waiting:
                if (
                    abs(row.time - waiting.start - leads[waiting.lead])
                    <= _SLACK * leads[waiting.lead]
                ):
                    for name, values in self._scores(waiting, row).items():
                        entries[f"verified_{name}"][waiting.lead, own] = values
        return entries

    def _scores(self, waiting: _Waiting, row: Batch) -> dict[str, Any]:
        layout = self._stepper.layout
        sensors = row.sensor_indices
        values = waiting.prediction.values[:, sensors]
        if row.spans is not None:  # a total over another span is another quantity
            is_alike = np.isclose(np.nan_to_num(waiting.habits.spans[sensors]), row.spans)
            values = np.where(is_alike, values, np.nan)
        lead = self._outlook.leads[waiting.lead]
        rng = readings_generator(self._stepper.seed, waiting.start, lead)
        prediction = waiting.prediction._replace(values=values)
        scores = scores_of(layout, row, prediction, self._outlook.quantiles, rng)
        last = nearest_to(layout, row, waiting.habits.values[sensors], row.values)
        change = np.where(np.isnan(scores["error"]), np.nan, row.values - last)
        return scores | {"persistence_error": change}
