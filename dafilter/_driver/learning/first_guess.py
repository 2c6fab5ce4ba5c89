"""Sizes of the right order, whatever the units, from the record and from a few passes."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from dafilter._analysis.sensor_parameters import predictions
from dafilter._core.auto import with_sizes
from dafilter._core.error_law import ErrorLaw
from dafilter._driver.filtering import Filtering
from dafilter._driver.learning.passes import Passes, begun, raise_failure
from dafilter._driver.learning.sizes import ERROR, Elements, Values
from dafilter._driver.learning.trials import tried
from dafilter._driver.loop import Outcome, one_cycle
from dafilter._series.observations import Flag, Observations
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterError

PILOTS = 4
_TRIES = 4  # of ever less noise, if the model cannot bear the first guess
_WIDEST = 150.0  # the logarithm of a size
_GROSS = 25.0  # a squared innovation counts for so many variances at most
_SPIN_UP = 0.1  # the share of the cycles in which the prior may still rule


class Readings:
    """Each sensor's typical value, and half the mean square of its changes, which bounds its error."""

    def __init__(self, observations: Observations, elements: Elements) -> None:
        rows, slots = np.nonzero(observations.flags() == Flag.USED)
        sensors = slots if observations.sensors is None else observations.sensors[rows, slots]
        order = np.argsort(sensors, kind="stable")
        sensors, values = sensors[order], observations.values[rows, slots][order]
        size = observations.size
        self.counts = np.bincount(sensors, minlength=size)
        is_same = sensors[1:] == sensors[:-1]
        changes = np.bincount(sensors[1:][is_same], np.diff(values)[is_same] ** 2, size)
        self.typical = np.bincount(sensors, values, size) / np.maximum(self.counts, 1)
        self.variances = changes / np.maximum(2 * (self.counts - 1), 1)
        # A sensor that reads too seldom is taken to be like the others of its kind.
        kinds = np.unique(elements.kinds, return_inverse=True)[1]
        for kind in np.unique(kinds[self.variances == 0]) if len(values) else ():
            own = values[kinds[sensors] == kind] if self.counts[kinds == kind].any() else values
            is_lacking = (kinds == kind) & (self.variances == 0)
            self.typical[is_lacking] = own.mean()
            self.variances[is_lacking] = own.var() or 1e-6 * own.mean() ** 2 or 1.0

    def variances_with(self, law: ErrorLaw, sizes: Array) -> Array:
        with np.errstate(all="ignore"):
            variances = with_sizes(law, sizes).variance(self.typical)
        return np.nan_to_num(variances, nan=np.inf, posinf=np.inf)

    def sizes_for(self, law: ErrorLaw, variances: Array) -> Array:
        """By bisection, since a law's variance may rise or fall with its size."""
        low, high = np.full((2, len(variances)), [[-_WIDEST], [_WIDEST]])
        ends = [self.variances_with(law, np.exp(end)) for end in (low, high)]
        wanted = np.maximum(variances, 1.5 * np.minimum(*ends))  # a count has a least variance
        for _ in range(24):
            middle = (low + high) / 2
            is_above = (self.variances_with(law, np.exp(middle)) > wanted) == (ends[1] > ends[0])
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return np.exp(low)


def rough_sizes(filtering: Filtering, elements: dict[str, Elements], members: Array) -> Values:
    """Without any pass. The `members` are the prior's."""
    values = {}
    for target, own in elements.items():
        if target == ERROR:
            assert filtering.observations.error is not None
            readings = Readings(filtering.observations, own)
            guess = readings.sizes_for(filtering.observations.error, readings.variances / 2)
        else:
            states = members[:, : len(own.names)]
            variances = np.where(np.ptp(states, axis=0), states.var(axis=0), 1e-4 * states[0] ** 2)
            guess = 0.1 * np.where(variances, variances, 1e-4) / _interval(filtering.observations)
        values[target] = _pooled(guess, own)
    return values


def piloted(
    passes: Passes, filtering: Filtering, elements: dict[str, Elements], values: Values, trial: Tree
) -> Values:
    """The noise is made the increments' mean square, and the error what Desroziers (2005) gives."""
    values = dict(values)
    noises = [target for target in elements if target != ERROR]
    last_good = None
    done = failures = 0
    while done < PILOTS:
        (found,) = passes.make(pilot, [trial | {"sizes": values}])
        if found is None and last_good is not None:
            return last_good
        if found is None:
            failures += 1
            if failures == _TRIES or not noises:
                raise_failure(passes, pilot, trial | {"sizes": values}, "No size can be learned")
            values |= {target: values[target] / 100 for target in noises}
            continue
        last_good = dict(values)
        done += 1
        for target in noises:
            rates = _noise_rates(found, values[target] * len(noises)) / len(noises)
            values[target] = _pooled(rates, elements[target])
        # A first noise that is far too large would leave no error at all.
        if ERROR in elements and (done > 1 or not noises):
            values[ERROR] = _rescaled(filtering.observations, elements[ERROR], values[ERROR], found)
    return values


def _noise_rates(found: Tree, earlier: Array) -> Array:
    """A component that is seen only through others has small increments, whatever its noise.

    From so small a noise no slope would lead up again. So each gets at least the same share of its own
    variance, at which its noise still matters.
    """
    increments, variances = found["increments"], found["variances"]
    shares = increments / np.maximum(variances, 1e-300)
    rates = np.maximum(increments, 0.5 * min(shares.max(), 1.0) * variances)
    # Where nothing is ever informed, that would grow from pass to pass.
    rates = np.where(shares < 1e-3 * shares.max(), np.minimum(rates, earlier), rates)
    return np.where(rates > 0, rates, 1e-4 * earlier)


def _rescaled(observations: Observations, sensors: Elements, sizes: Array, found: Tree) -> Array:
    assert observations.error is not None
    readings = Readings(observations, sensors)
    products, counts = found["products"].copy(), found["counts"].copy()
    for group in sensors.groups:
        # A sensor with few readings leans on the rest of its group.
        mean = (products[group.indices].sum() + 1) / (counts[group.indices].sum() + 1)
        lent = 1e9 if group.is_alike else 20.0
        products[group.indices] += lent * mean
        counts[group.indices] += lent
    factors = (products / np.maximum(counts, 1)).clip(0.1, 10)
    variances = readings.variances_with(observations.error, sizes) * factors
    return _pooled(readings.sizes_for(observations.error, variances), sensors)


def _pooled(sizes: Array, elements: Elements) -> Array:
    pooled = np.where(elements.is_auto, sizes, 1.0)
    for group in elements.groups:
        if group.is_alike:
            own = pooled[group.indices]
            pooled[group.indices] = (
                np.exp(np.log(own).mean()) if group.target == ERROR else own.mean()
            )
    return pooled


def _interval(observations: Observations) -> float:
    return float(np.median(np.diff(observations.times))) if len(observations) > 1 else 1.0


def pilot(filtering: Filtering, trial: Tree) -> Tree:
    """The summed squared increments and variances per unit of time; and innovations times residuals."""
    filtering = tried(filtering, trial)
    # Outliers are not known yet, and wrong sizes would make good readings look like them.
    observations = filtering.observations[:]
    observations.outlier_threshold = None
    times = observations.times
    start = times[int(_SPIN_UP * len(times))]
    products, counts = np.zeros((2, observations.size))
    with begun(dataclasses.replace(filtering, observations=observations)) as (stepper, windows):
        layout = stepper.layout
        squares, variances = np.zeros((2, layout.own))
        for window in windows:
            outcome = one_cycle(stepper, window)
            sensors = outcome.batch.sensor_indices[outcome.batch.flags == Flag.USED]
            if window.time > start and len(sensors):
                squares += _increment_of(layout, outcome)[: layout.own] ** 2
                variances += outcome.joint.analysis.ensemble.spread[: layout.own] ** 2
                with contextlib.suppress(DafilterError):  # as for a logarithm of zero
                    np.add.at(products, sensors, _products(layout, outcome).clip(-_GROSS, _GROSS))
                    np.add.at(counts, sensors, 1.0)
    duration = times[-1] - start
    per_time = {"increments": squares / duration, "variances": variances / duration}
    return per_time | {"products": products, "counts": counts}


def _increment_of(layout: Layout, outcome: Outcome) -> Array:
    """Of the mean."""
    before, after = outcome.forecast, outcome.joint.analysis.ensemble
    if layout.circle is None:
        return after.mean - before.mean
    centre = layout.circle.centre(before.members)
    means = [x.weights @ layout.circle.near(x.members, centre) for x in (before, after)]
    return np.asarray(means[1] - means[0])


def _products(layout: Layout, outcome: Outcome) -> Array:
    """In units of the errors' variances."""
    batch = outcome.batch
    is_used = batch.flags == Flag.USED
    fitted = outcome.fitted
    if fitted is None:
        mean = np.nan_to_num(outcome.joint.analysis.ensemble.mean[None], nan=1.0)
        fitted = predictions(layout, batch.operator, mean)[0]
    likelihood = batch.likelihood()
    forecast = outcome.forecast.weights @ outcome.predictions[:, is_used]
    residuals = likelihood.error.standardise(likelihood.y, np.array([forecast, fitted[is_used]]))[0]
    return np.nan_to_num(residuals[0] * residuals[1])
