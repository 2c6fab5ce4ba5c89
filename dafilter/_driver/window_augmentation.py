"""Augment the state with what a window's forecast has gathered, so that any step updates it."""

import dataclasses

import numpy as np

from dafilter._analysis.augmentation import Augmentation
from dafilter._analysis.periodic import circle_of
from dafilter._analysis.within import JointAnalysis
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw
from dafilter._core.operator import Selection, quantities_of
from dafilter._driver.batch import Batch
from dafilter._driver.spans import Totals, starts_of
from dafilter._driver.trajectory import Trajectory, WindowForecast
from dafilter._series.observations import Flag
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import InputError


class WindowAugmentation:
    """The further columns of one analysis: the totals that stay open, and then the predictions.

    The predictions are left out if the operator can make them all from the present state.

    Attributes:
        columns: their values and description, or None if there are none.
        predicted: (N, used), the predictions of the values that are assimilated.
    """

    def __init__(
        self, forecast: WindowForecast, trajectory: Trajectory, batch: Batch, law: ErrorLaw
    ) -> None:
        self._forecast = forecast
        self._trajectory = trajectory
        self._batch = batch
        self._layout = forecast.forecaster.layout

        is_open = forecast.spans[:, 0] > batch.time
        self._open_spans = np.flatnonzero(is_open & np.isfinite(trajectory.totals).all(axis=0))
        is_wanted = batch.is_scored & np.isfinite(trajectory.predictions).all(axis=0)
        self._holds_predictions = _needs_trajectory(batch, is_wanted)
        self._slots = np.flatnonzero(is_wanted & self._holds_predictions)

        # Periodic predictions are unwrapped about one centre, in the forecast and in every rerun.
        self._circle = circle_of(law, len(batch.values))
        self._centre: Array | None = None
        if self._circle:
            if batch.spans is not None and batch.spans[self._circle.columns].any():
                raise InputError(
                    "A periodic reading has no sum or mean. Observe its sine and cosine instead."
                )
            self._centre = self._circle.centre(trajectory.predictions)

        values = self._values_of(trajectory)
        self._count = values.shape[1]
        self.columns = self._described(values) if self._count else None
        used = np.flatnonzero(batch.flags == Flag.USED)
        self.predicted = trajectory.predictions.take(used, axis=1)
        if self.columns is not None and self._holds_predictions:
            observed = len(self._open_spans) + np.searchsorted(self._slots, used)
            self.columns = self.columns._replace(observed=observed)
            self.predicted = values.take(observed, axis=1)

    def prior_from(self, ensemble: Ensemble) -> Ensemble:
        """The forecast, with an `origin` and a `rerun` that cover the window and the columns."""
        forecast = self._forecast
        start = forecast.start
        size = self._layout.size
        has_moved = forecast.forecaster.time > start.time
        if not has_moved or (forecast.is_one_segment and not self._count):
            return ensemble

        # A total that had begun by the start is a part of the origin, in the column that it
        # became. The other columns have no origin, and get a constant.
        first_totals = forecast.totals_from(start.totals)
        begun = np.flatnonzero(first_totals.any(axis=0) & np.isfinite(first_totals).all(axis=0))
        columns = self._columns_of(begun)
        begun = begun[columns >= 0]
        columns = size + columns[columns >= 0]
        origin = np.hstack([start.members, np.ones((len(start.members), self._count))])
        origin[:, columns] = first_totals[:, begun]

        def rerun(members: Array) -> Array:
            totals = first_totals.copy()
            totals[:, begun] = members[:, columns]
            trajectory = forecast.rerun(members[:, :size], totals)
            return np.hstack([trajectory.members, self._values_of(trajectory)])

        return dataclasses.replace(
            ensemble,
            noise_free=None,
            noise_covariance=None,
            origin=origin,
            rerun=rerun if ensemble.rerun else None,
        )

    def analysed_totals(self, joint: JointAnalysis) -> Totals:
        """The totals that stay open, as the analysis has corrected them."""
        first = self._layout.size
        last = first + len(self._open_spans)
        totals = self._trajectory.totals.copy()
        totals[:, self._open_spans] = joint.posterior.members[:, first:last]
        return self._forecast.still_open(totals)

    def analysed_predictions(self, joint: JointAnalysis) -> Array | None:
        """(p,), their means. None if the operator can give them from the analysis."""
        if not self._holds_predictions:
            return None
        first = self._layout.size + len(self._open_spans)
        last = first + len(self._slots)
        fitted = np.full(self._trajectory.predictions.shape, np.nan)
        fitted[:, self._slots] = joint.posterior.members[:, first:last]
        if self._circle:
            fitted = self._circle.unwrapped(fitted)
        return joint.posterior.weights @ fitted

    def _values_of(self, trajectory: Trajectory) -> Array:
        predicted = trajectory.predictions
        if self._circle and self._centre is not None:
            predicted = self._circle.near(predicted, self._centre)
        return np.hstack([trajectory.totals[:, self._open_spans], predicted[:, self._slots]])

    def _columns_of(self, spans: Indices) -> Indices:
        """The column of each of these spans' totals, or −1. One that has ended is a prediction."""
        if not len(spans):
            return spans
        batch = self._batch
        all_spans = self._forecast.spans.tolist()
        columns = {tuple(all_spans[k]): column for column, k in enumerate(self._open_spans)}
        if batch.spans is not None:
            sensors = batch.sensor_indices
            for column, slot in enumerate(self._slots, len(self._open_spans)):
                end = batch.time if batch.times is None else batch.times[slot]
                columns[end, sensors[slot], batch.spans[slot]] = column
        return np.array([columns.get(tuple(all_spans[k]), -1) for k in spans], np.intp)

    def _described(self, values: Array) -> Augmentation:
        """Each column lies where its sensor does, and may share the scale of what that measures."""
        forecast = self._forecast
        layout = self._layout
        series = self._batch.series
        assert series.operator is not None
        assert series.error is not None
        spans = forecast.spans[self._open_spans]
        sensors = np.concatenate(
            [spans[:, 1].astype(np.intp), self._batch.sensor_indices[self._slots]]
        )
        operator = Selection(series.operator, sensors, series.size)

        # If the state had stood still, a column would be its sensor's reading times this factor.
        time = self._batch.time
        elapsed = time - starts_of(spans)
        factors = np.concatenate([elapsed, self._factors_of_predictions()])
        like = np.where(factors == 1, quantities_of(operator, layout.observable, len(sensors)), -1)
        like[: len(spans)] = -1  # an open total is no reading yet, whatever its factor
        cannot_be_zero = ~series.error.admits(np.zeros(series.size))[sensors]
        return Augmentation(
            values=values,
            positions=layout.locate(operator),
            like=like,
            is_positive=cannot_be_zero & (values > 0).all(axis=0),
            as_if_now=lambda members: forecast.readings(members, sensors, time) * factors,
        )

    def _factors_of_predictions(self) -> Array:
        """The length of its span for a total, and 1 for a mean or a value at an instant."""
        batch = self._batch
        factors = np.ones(len(self._slots))
        if batch.spans is None:
            return factors
        is_spanned = batch.spans[self._slots] > 0
        slots = self._slots[is_spanned]
        lengths = batch.spans[slots]
        if len(slots):
            divisors = self._forecast.divisors(batch.sensor_indices[slots], lengths)
            factors[is_spanned] = lengths / divisors
        return factors


def _needs_trajectory(batch: Batch, is_wanted: Mask) -> bool:
    """Whether some wanted prediction cannot be had by applying the operator to an analysis."""
    may_be_undefined = batch.series.skip_undefined.any()
    has_spans = batch.spans is not None and batch.spans[is_wanted].any()
    has_earlier_times = batch.times is not None and (batch.times[is_wanted] != batch.time).any()
    return bool(may_be_undefined or has_spans or has_earlier_times)
