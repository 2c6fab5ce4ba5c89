"""The members' way through one cycle: past each observation's time, and over each span."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dafilter._analysis.sensor_parameters import predictions
from dafilter._core.forcing import breakpoints_of
from dafilter._core.model import stride_of
from dafilter._core.operator import Selection
from dafilter._driver.batch import Batch
from dafilter._driver.schedule import Window
from dafilter._driver.spans import has_begun, places_of, slack_of, starts_of
from dafilter._driver.stepper import Stepper
from dafilter._forecasting.ode import ODEModel
from dafilter._state.estimation import inner_model
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import DafilterError

Move = Callable[[Array, float, float], Array]  # members, from one time to another

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES, _WEIGHTS = (1 + _NODES) / 2, _WEIGHTS / 2
_STOPS, _MOST_UNITS = 8, 1000  # for a model without `dt`


class Arrival(NamedTuple):
    members: Array
    totals: Array  # (N, spans)
    predictions: Array  # (N, p), for the values of all rows


class Course:
    """From the stepper's present time. It can be followed again with other members."""

    def __init__(self, stepper: Stepper, window: Window) -> None:
        self.stepper, self.window, self.start = stepper, window, stepper.time
        self.series, self.layout, self.spans = window.rows[-1].series, stepper.layout, window.spans
        self._sensors = self.spans[:, 1].astype(np.intp)

    def first_totals(self) -> Array:
        """(N, spans): what earlier cycles have gathered."""
        known = self.stepper.totals
        places, totals = (
            places_of(self.spans, known.spans),
            np.zeros((len(self.stepper.ensemble.members), len(self.spans))),
        )
        if (is_known := places >= 0).any():
            totals[:, is_known] = known.values[:, places[is_known]]
        return totals

    def follow(self, members: Array, totals: Array, move: Move) -> Arrival:
        now, totals, predicted = self.start, totals.copy(), []
        for row in self.window.rows:
            members, now = self._to(members, totals, now, row.time, move), row.time
            predicted.append(self._predicted(row, members, totals))
        members = self._to(members, totals, now, self.window.time, move)
        return Arrival(members, totals, np.hstack(predicted))

    def of_sensors(self, members: Array, sensors: Indices) -> Array:
        assert self.series.operator is not None
        return predictions(
            self.layout, Selection(self.series.operator, sensors, self.series.size), members
        )

    def divisors(self, sensors: Indices, lengths: Array) -> Array:
        """From integrals to the observed values."""
        statistics = self.series.statistics or []
        return np.where([statistics[k] == "mean" for k in sensors], lengths, 1.0)

    def _predicted(self, row: Batch, members: Array, totals: Array) -> Array:
        predicted = self.stepper.predictions(row.operator, members, len(row.values), row.time)
        if row.spans is None:
            return predicted
        is_spanned = np.array(row.series.statistics)[row.sensor_indices] != "point"
        predicted = np.where(
            is_spanned & ~row.is_scored, np.nan, predicted
        )  # its span is not known
        if len(slots := np.flatnonzero((row.spans > 0) & row.is_scored)):
            sensors, lengths = row.sensor_indices[slots], row.spans[slots]
            own = np.column_stack([np.full(len(slots), row.time), sensors, lengths])
            predicted[:, slots] = totals[:, places_of(own, self.spans)] / self.divisors(
                sensors, lengths
            )
        return predicted

    def _to(self, members: Array, totals: Array, t0: float, t1: float, move: Move) -> Array:
        """Adds to `totals` on the way."""
        if not len(self.spans) or t1 <= t0:
            return move(members, t0, t1) if t1 != t0 or t0 == self.start else members
        starts, slack = starts_of(self.spans), float(slack_of(self.spans).max())
        inside = np.unique(starts[(starts > t0 + slack) & (starts < t1 - slack)])
        edges = [t0, *inside[np.diff(inside, prepend=-np.inf) > slack].tolist(), t1]
        for start, end in itertools.pairwise(edges):
            middle = (start + end) / 2
            if not len(
                own := np.flatnonzero(has_begun(self.spans, middle) & (self.spans[:, 0] > middle))
            ):
                members = move(members, start, end)
                continue
            stops, is_smooth = self._stops(start, end)
            for first, last in itertools.pairwise(stops):
                before, members = members, move(members, first, last)
                mean = self._gauss if is_smooth else self._trapezoid
                try:
                    totals[:, own] += (last - first) * mean(
                        before, members, first, last, self._sensors[own]
                    )
                except DafilterError as error:
                    raise self.stepper.dated(error, last) from error.__cause__
        return members

    def _stops(self, t0: float, t1: float) -> tuple[list[float], bool]:
        """Where the forecast itself stops, and whether the model can be asked for times between."""
        (dt, at_once), length = stride_of(self.stepper.model), t1 - t0
        can_stop_anywhere = dt is not None and at_once > 0
        at_once *= not self.layout.perturbations  # those change as a forecast goes
        if dt is None:  # it may well count whole days
            is_whole = abs(length - round(length)) < 1e-9 and 1 <= round(length) <= _MOST_UNITS
            dt = 1.0 if is_whole else length / _STOPS
        stride, edges = dt * max(at_once, 1), [t0, t1]
        model = inner_model(self.stepper.model)
        if model.forcing is not None and can_stop_anywhere:  # the quadrature needs a smooth path
            edges[1:1] = breakpoints_of(model.forcing, t0, t1).tolist()
        stops = [
            start + k * stride
            for start, end in itertools.pairwise(edges)
            for k in range(max(1, math.ceil((end - start) / stride - 1e-6)))
        ]
        return [*stops, t1], at_once > 0

    def _trapezoid(
        self, before: Array, after: Array, t0: float, t1: float, sensors: Indices
    ) -> Array:
        """The mean over a step. An output holds over the whole step that gave it."""
        layout = self.layout
        if np.isnan(before[0, : layout.observable]).any() or not isinstance(
            inner_model(self.stepper.model), ODEModel
        ):
            before = np.hstack([before[:, : layout.own], after[:, layout.own :]])
        elif (
            layout.size > layout.own
        ):  # an ODE's follow from the state, with the step's own forcing
            held = np.hstack([before[:, : layout.own], after[:, layout.own :]])
            before = self.stepper.without_noise(held, t0 + 1e-7 * (t1 - t0), t0 + 1e-7 * (t1 - t0))
        return (self.of_sensors(before, sensors) + self.of_sensors(after, sensors)) / 2

    def _gauss(self, before: Array, after: Array, t0: float, t1: float, sensors: Indices) -> Array:
        """The same by Gauss-Legendre, along a forecast without noise. That is then added evenly."""
        times, layout = [t0, *(t0 + (t1 - t0) * _NODES).tolist(), t1], self.layout
        is_chained, path = stride_of(self.stepper.model)[0] is not None, [before]
        for start, end in itertools.pairwise(times):  # one that has no `dt` may ignore short times
            path.append(
                self.stepper.without_noise(
                    *((path[-1], start) if is_chained else (before, t0)), end
                )
            )
        noise = (layout.circle.near(after, path[-1]) if layout.circle else after) - path[-1]
        states = np.vstack([x + share * noise for x, share in zip(path[1:], _NODES, strict=False)])
        values = self.of_sensors(states.clip(layout.lower, layout.upper), sensors)
        return np.tensordot(_WEIGHTS, values.reshape(len(_NODES), len(before), -1), 1)
