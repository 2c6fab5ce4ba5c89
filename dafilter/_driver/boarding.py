"""One cycle with augmentation: the predictions and running totals that its course has gathered."""

import dataclasses

import numpy as np

from dafilter._analysis.augmentation import Augmentation
from dafilter._analysis.periodic import circle_of
from dafilter._analysis.within import JointAnalysis
from dafilter._core.error_law import ErrorLaw
from dafilter._core.operator import Selection, quantities_of
from dafilter._driver.batch import Batch
from dafilter._driver.course import Arrival, Course
from dafilter._driver.spans import Totals, starts_of
from dafilter._driver.stepper import Stepper
from dafilter._series.observations import Flag
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError


class Boarding:
    """Making it runs the forecast. The augmentation are the open totals, and then the predictions."""

    def __init__(self, stepper: Stepper, course: Course) -> None:
        self.stepper, self.course = stepper, course
        self._origin, self._first = (
            stepper.without_gaps(stepper.ensemble.members),
            course.first_totals(),
        )
        self._start = stepper.moment()
        self.arrival = course.follow(
            stepper.ensemble.members, self._first, lambda _, t0, t1: stepper.forecast(t1).members
        )

    def assimilate(self, batch: Batch, law: ErrorLaw) -> tuple[JointAnalysis, Array | None]:
        """Also returns the analysis of each prediction, unless the operator can give that."""
        stepper, course, (_, totals, predicted) = self.stepper, self.course, self.arrival
        is_open, likelihood = course.spans[:, 0] > batch.time, batch.likelihood()
        is_wanted = batch.is_scored & np.isfinite(predicted).all(axis=0)
        is_direct = not (
            batch.series.skip_undefined.any()
            or (batch.spans is not None and batch.spans[is_wanted].any())
            or (batch.times is not None and (batch.times[is_wanted] != batch.time).any())
        )
        self._open = np.flatnonzero(is_open & np.isfinite(totals).all(axis=0))
        self._slots = np.flatnonzero(is_wanted & (not is_direct))
        self._circle = circle_of(law, len(batch.values))
        if self._circle and batch.spans is not None and batch.spans[self._circle.columns].any():
            raise InputError(
                "A periodic reading has no sum or mean. Observe its sine and cosine instead."
            )
        self._centre = self._circle and self._circle.centre(predicted)
        values, used = self._columns(self.arrival), np.flatnonzero(batch.flags == Flag.USED)
        augmentation, size, seen = None, stepper.layout.size, predicted.take(used, axis=1)
        if values.shape[1]:
            augmentation = self._described(batch, values)
        if augmentation is not None and not is_direct:
            observed = len(self._open) + np.searchsorted(self._slots, used)
            augmentation, seen = (
                augmentation._replace(observed=observed),
                values.take(observed, axis=1),
            )
        if stepper.time > course.start:
            self._span_the_course(values.shape[1])
        carried = stepper.assimilate(likelihood, seen, augmentation, self._start)
        after = carried.posterior.members[:, size : size + values.shape[1]]
        totals = totals.copy()
        totals[:, self._open] = after[:, : len(self._open)]
        stepper.totals = Totals(course.spans[is_open], totals[:, is_open])
        if is_direct:
            return carried, None
        fitted = np.full(predicted.shape, np.nan)
        fitted[:, self._slots] = after[:, len(self._open) :]
        fitted = self._circle.unwrapped(fitted) if self._circle else fitted
        return carried, carried.posterior.weights @ fitted

    def _columns(self, arrival: Arrival) -> Array:
        predicted = arrival.predictions
        if self._circle and self._centre is not None:
            predicted = self._circle.near(predicted, self._centre)
        return np.hstack([arrival.totals[:, self._open], predicted[:, self._slots]])

    def _span_the_course(self, count: int) -> None:
        """The forecast's origin and rerun were those of its last leg, and had no augmentation."""
        stepper, size = self.stepper, self.stepper.layout.size
        now, is_one_leg = stepper.ensemble, stepper.ensemble.origin is self._origin
        if is_one_leg and not count:
            return
        # A total that has just ended is a passenger too, as its prediction.
        begun = np.flatnonzero(self._first.any(axis=0) & np.isfinite(self._first).all(axis=0))
        carriers = self._carriers(begun)
        origin = np.hstack([self._origin, np.ones((len(self._origin), count))])
        begun, carriers = begun[carriers >= 0], carriers[carriers >= 0]
        origin[:, size + carriers] = self._first[:, begun]

        def rerun(start: Array) -> Array:
            first = self._first.copy()
            first[:, begun] = start[:, size + carriers]
            arrival = self.course.follow(start[:, :size], first, stepper.replay(self._start))
            return np.hstack([arrival.members, self._columns(arrival)])

        stepper.ensemble = dataclasses.replace(
            now, noise_free=None, noise_covariance=None, origin=origin, rerun=now.rerun and rerun
        )

    def _carriers(self, spans: Indices) -> Indices:
        """The passenger that each of these became, or −1."""
        course, ended = self.course, dict[tuple[float, ...], int]()
        for row, first in zip(
            course.window.rows,
            np.cumsum([0, *(len(r.values) for r in course.window.rows)]),
            strict=False,
        ):
            if row.spans is not None and len(spans):
                keys = zip(row.sensor_indices.tolist(), row.spans.tolist(), strict=True)
                ended |= {(row.time, *key): first + slot for slot, key in enumerate(keys)}
        places = {slot: len(self._open) + k for k, slot in enumerate(self._slots.tolist())}
        still_open = {span: k for k, span in enumerate(self._open.tolist())}
        found = (
            still_open.get(k, places.get(ended.get(tuple(course.spans[k]), -1), -1))
            for k in spans.tolist()
        )
        return np.fromiter(found, np.intp)

    def _described(self, batch: Batch, values: Array) -> Augmentation:
        course, layout, series = self.course, self.stepper.layout, batch.series
        assert series.operator is not None
        assert series.error is not None
        spans, own = course.spans[self._open], batch.sensor_indices[self._slots]
        sensors = np.concatenate([spans[:, 1].astype(np.intp), own])
        lengths = np.zeros(len(own)) if batch.spans is None else batch.spans[self._slots]
        factors = np.ones(len(own))
        if (is_spanned := lengths > 0).any():
            factors[is_spanned] = lengths[is_spanned] / course.divisors(
                own[is_spanned], lengths[is_spanned]
            )
        factors = np.concatenate([batch.time - starts_of(spans), factors])
        operator = Selection(series.operator, sensors, series.size)
        like = np.where(factors == 1, quantities_of(operator, layout.observable, len(sensors)), -1)
        like[: len(spans)] = -1
        has_no_zero = ~series.error.admits(np.zeros(series.size))[sensors]
        return Augmentation(
            values, layout.locate(operator), like, has_no_zero & (values > 0).all(axis=0),
            lambda members: course.of_sensors(members, sensors) * factors,
        )  # fmt: skip
