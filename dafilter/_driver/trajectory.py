"""The forecast over one window: past each observation's time, and over each span."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dafilter._analysis.sensor_parameters import predictions
from dafilter._core.forcing import breakpoints_of
from dafilter._core.model import STEP_SLACK, stride_of
from dafilter._core.operator import Selection
from dafilter._driver.batch import Batch
from dafilter._driver.forecaster import Forecaster, ForecastStart, Move
from dafilter._driver.known_series import operator_at
from dafilter._driver.schedule import Window
from dafilter._driver.spans import Totals, has_begun, places_of, slack_of, starts_of
from dafilter._forecasting.ode import ODEModel
from dafilter._state.wrapper import inner_model
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import DafilterError

# Six-point Gauss-Legendre quadrature, moved from [-1, 1] to [0, 1].
_STANDARD_NODES, _STANDARD_WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES = (1 + _STANDARD_NODES) / 2
_WEIGHTS = _STANDARD_WEIGHTS / 2

# A model without `dt` is stopped at each unit of time, up to so many, or else so many times.
_MOST_UNITS = 1000
_STOPS = 8


class Trajectory(NamedTuple):
    """What the members have gathered by the end of a window."""

    members: Array
    totals: Array  # (N, spans): the integral over each of the window's spans, as far as it has come
    predictions: Array  # (N, p), for the values of all rows


class WindowForecast:
    """Takes a forecaster through a window, and can repeat that with other members.

    Attributes:
        start: where a repeat begins. That may be before the window, if cycles without observations
            came in between.
        is_one_segment: the model was run once from there, without a stop.
    """

    def __init__(self, forecaster: Forecaster, window: Window) -> None:
        self.forecaster = forecaster
        self.window = window
        self.spans = window.spans
        self.start: ForecastStart = forecaster.forecast_start()
        self.is_one_segment = False
        self._layout = forecaster.layout
        self._series = window.rows[-1].series
        self._sensors = self.spans[:, 1].astype(np.intp)

    def run(self) -> Trajectory:
        """Move the forecaster to the window's end, with the totals that are still open then."""
        forecaster = self.forecaster
        trajectory = self._follow(
            forecaster.ensemble.members,
            self.totals_from(forecaster.totals),
            [forecaster.time],
            lambda members, t0, t1: forecaster.advance(t1).members,
        )
        self.is_one_segment = forecaster.ensemble.origin is self.start.members
        forecaster.end_forecast(self.start)
        forecaster.totals = self.still_open(trajectory.totals)
        return trajectory

    def rerun(self, members: Array, totals: Array) -> Trajectory:
        """From other members and totals at `start`, without noise."""
        start = self.start
        move = self.forecaster.replay(start)
        return self._follow(members, totals, [start.time, *start.stops], move)

    def totals_from(self, earlier: Totals) -> Array:
        """(N, spans): the earlier totals in the order of this window's spans, and 0 for new ones."""
        totals = np.zeros((len(self.start.members), len(self.spans)))
        places = places_of(self.spans, earlier.spans)
        is_known = places >= 0
        if is_known.any():
            totals[:, is_known] = earlier.values[:, places[is_known]]
        return totals

    def still_open(self, totals: Array) -> Totals:
        """Of totals (N, spans), those whose spans end after the window."""
        is_open = self.spans[:, 0] > self.window.time
        return Totals(self.spans[is_open], totals[:, is_open])

    def readings(self, members: Array, sensors: Indices, time: float) -> Array:
        """(N, sensors): what these sensors would read at an instant."""
        series = self._series
        assert series.operator is not None
        operator = operator_at(series.operator, self.forecaster.model, time)
        return predictions(self._layout, Selection(operator, sensors, series.size), members)

    def divisors(self, sensors: Indices, lengths: Array) -> Array:
        """What turns an integral into the observed value: its span's length for a mean, or 1."""
        statistics = self._series.statistics or []
        return np.where([statistics[k] == "mean" for k in sensors], lengths, 1.0)

    def _follow(self, members: Array, totals: Array, stops: list[float], move: Move) -> Trajectory:
        """The members are at the first of `stops`, and pass the others before the window's rows."""
        totals = totals.copy()
        for t0, t1 in itertools.pairwise(stops):
            members = self._integrate(members, totals, t0, t1, move)
        now = stops[-1]
        predicted = []
        for row in self.window.rows:
            members = self._integrate(members, totals, now, row.time, move)
            now = row.time
            predicted.append(self._predicted(row, members, totals))
        if self.window.time != now:
            members = self._integrate(members, totals, now, self.window.time, move)
        return Trajectory(members, totals, np.hstack(predicted))

    def _predicted(self, row: Batch, members: Array, totals: Array) -> Array:
        predicted = self.forecaster.predictions(row.operator, members, len(row.values), row.time)
        if row.spans is None:
            return predicted
        # A total or a mean that is missing has no known span, so it cannot be predicted.
        is_spanned = np.array(row.series.statistics)[row.sensor_indices] != "point"
        predicted = np.where(is_spanned & ~row.is_scored, np.nan, predicted)
        slots = np.flatnonzero((row.spans > 0) & row.is_scored)
        if len(slots):
            sensors = row.sensor_indices[slots]
            lengths = row.spans[slots]
            ended = np.column_stack([np.full(len(slots), row.time), sensors, lengths])
            integrals = totals[:, places_of(ended, self.spans)]
            predicted[:, slots] = integrals / self.divisors(sensors, lengths)
        return predicted

    def _integrate(self, members: Array, totals: Array, t0: float, t1: float, move: Move) -> Array:
        """The members at `t1`. On the way, their readings are added to `totals` in place."""
        if not len(self.spans) or t1 <= t0:
            return move(members, t0, t1)
        for start, end in itertools.pairwise([t0, *self._span_starts_between(t0, t1), t1]):
            middle = (start + end) / 2
            running = np.flatnonzero(has_begun(self.spans, middle) & (self.spans[:, 0] > middle))
            if not len(running):
                members = move(members, start, end)
                continue
            stops, is_smooth = self._stops(start, end)
            mean_over = self._gauss_mean if is_smooth else self._trapezoid_mean
            for first, last in itertools.pairwise(stops):
                before = members
                members = move(before, first, last)
                try:
                    means = mean_over(before, members, first, last, self._sensors[running])
                except DafilterError as error:
                    raise self.forecaster.dated(error, last) from error.__cause__
                totals[:, running] += (last - first) * means
        return members

    def _span_starts_between(self, t0: float, t1: float) -> list[float]:
        """Those that differ only by rounding count as one."""
        starts = starts_of(self.spans)
        slack = float(slack_of(self.spans).max())
        inside = np.unique(starts[(starts > t0 + slack) & (starts < t1 - slack)])
        distinct: list[float] = inside[np.diff(inside, prepend=-np.inf) > slack].tolist()
        return distinct

    def _stops(self, t0: float, t1: float) -> tuple[list[float], bool]:
        """Where the forecast itself stops, and whether the model can be asked for times between."""
        dt, steps_at_once = stride_of(self.forecaster.model)
        can_stop_anywhere = dt is not None and steps_at_once > 0
        if self._layout.perturbations:  # they change as a forecast goes, so its path is not smooth
            steps_at_once = 0
        if dt is None:  # the model may well count whole days
            length = t1 - t0
            is_whole = abs(length - round(length)) < 1e-9 and 1 <= round(length) <= _MOST_UNITS
            dt = 1.0 if is_whole else length / _STOPS
        stride = dt * max(steps_at_once, 1)

        edges = [t0, t1]
        forcing = inner_model(self.forecaster.model).forcing
        if forcing is not None and can_stop_anywhere:  # the quadrature needs a smooth path
            edges = [t0, *breakpoints_of(forcing, t0, t1).tolist(), t1]
        stops: list[float] = []
        for start, end in itertools.pairwise(edges):
            count = max(1, math.ceil((end - start) / stride - STEP_SLACK))
            stops += [start + k * stride for k in range(count)]
        return [*stops, t1], steps_at_once > 0

    def _trapezoid_mean(
        self, before: Array, after: Array, t0: float, t1: float, sensors: Indices
    ) -> Array:
        """The mean reading over one step, from the members at its two ends."""
        layout = self._layout
        is_ode = isinstance(inner_model(self.forecaster.model), ODEModel)
        has_outputs = not np.isnan(before[0, : layout.observable]).any()
        if layout.size > layout.own or not (is_ode and has_outputs):
            # Outputs and perturbations hold over the whole step that gave them.
            before = np.hstack([before[:, : layout.own], after[:, layout.own :]])
            if is_ode and has_outputs:
                # An ODE's outputs follow from the state, with the forcing just inside the step.
                inside = t0 + 1e-7 * (t1 - t0)
                before = self.forecaster.without_noise(before, inside, inside)
        middle = (t0 + t1) / 2
        return (self.readings(before, sensors, middle) + self.readings(after, sensors, middle)) / 2

    def _gauss_mean(
        self, before: Array, after: Array, t0: float, t1: float, sensors: Indices
    ) -> Array:
        """The mean reading by quadrature along a path without noise, to which that is added evenly."""
        layout = self._layout
        *at_nodes, at_end = self._noise_free_path(before, t0, t1)
        if layout.circle:
            after = layout.circle.near(after, at_end)
        noise = after - at_end
        states = np.vstack([x + share * noise for x, share in zip(at_nodes, _NODES, strict=True)])
        values = self.readings(states.clip(layout.lower, layout.upper), sensors, (t0 + t1) / 2)
        return np.tensordot(_WEIGHTS, values.reshape(len(_NODES), len(before), -1), 1)

    def _noise_free_path(self, members: Array, t0: float, t1: float) -> list[Array]:
        """The members at each node of the quadrature, and at `t1`."""
        forecaster = self.forecaster
        times = [*(t0 + (t1 - t0) * _NODES).tolist(), t1]
        dt, _ = stride_of(forecaster.model)
        if dt is None:  # such a model may ignore short times, so each forecast starts from `t0`
            return [forecaster.without_noise(members, t0, time) for time in times]
        path = []
        for start, end in itertools.pairwise([t0, *times]):
            members = forecaster.without_noise(members, start, end)
            path.append(members)
        return path
