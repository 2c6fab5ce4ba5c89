"""What the sensors may read: draws from the members and the error law, and scores of those."""

import math
from typing import NamedTuple

import numpy as np

from dafilter._analysis.periodic import circle_of, with_periods
from dafilter._analysis.sensor_parameters import columns_read
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw, law_given
from dafilter._driver.batch import Batch
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import DafilterError, InputError, ModelError
from dafilter._support.registry import explain
from dafilter._support.streams import stream

_DRAWS = 1000  # for each sensor at least, so that a few members still give steady quantiles
_MOST_VALUES = 1_000_000  # unless one draw for each member is more
_LAWS = 32  # different values of an estimated parameter of the error law, among the draws
SCORES = ("error", "crps", "wis", "below", "equal")


class Prediction(NamedTuple):
    """All that the readings at one time follow from.

    Attributes:
        values: (N, p), without errors. A sensor that is not forecast has NaN.
        parameters: (N, k), the members' estimated parameters, which an error law may read.
    """

    values: Array
    weights: Array
    parameters: Array

    @classmethod
    def of(cls, layout: Layout, ensemble: Ensemble, row: Batch, values: Array) -> "Prediction":
        is_known = row.is_scored & np.isfinite(values).all(axis=0)
        parameters = ensemble.members[:, list(layout.parameters.values())]
        return cls(np.where(is_known, values, np.nan), ensemble.weights, parameters)


def generator_at(seed: int, use: str, *times: float) -> np.random.Generator:
    """Times, unlike counts of cycles, are the same on every route."""
    return stream(seed, use, *(int(np.float64(time).view(np.uint64)) for time in times))


def evenly_drawn(weights: Array, count: int) -> Indices:
    """So many members, each as often as its weight says."""
    quantiles = (np.arange(count) + 0.5) / count
    return np.searchsorted(weights.cumsum(), quantiles).clip(max=len(weights) - 1)


def quantiles_of(ordered: Array, levels: Array) -> Array:
    """(columns, levels), from draws that are sorted in each column. Each is one of the draws."""
    rows = np.ceil(levels * len(ordered) - 1e-9).astype(np.intp).clip(1) - 1
    return ordered[rows].T


def with_errors(
    layout: Layout, row: Batch, prediction: Prediction, members: Indices, rng: np.random.Generator
) -> Array:
    """A reading of every sensor for each of these `members`."""
    values = prediction.values[members]
    is_known = ~np.isnan(values[0])
    if not is_known.any():
        return values
    values[:, ~is_known] = 1.0  # any law can draw about this
    law = with_periods(layout, row.operator, row.error, values.shape[1])
    estimated = columns_read(layout, law)
    for share in np.array_split(np.arange(len(members)), _LAWS if estimated else 1):
        if len(share):
            own = law if estimated is None else _law_of(layout, law, prediction, members[share[0]])
            values[share] = _sampled(own, values[share], rng)
    values[:, ~is_known] = np.nan
    return values


def ordered_draws(
    layout: Layout, row: Batch, prediction: Prediction, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Equally likely readings (draws, p), sorted for each sensor; and the mean prediction (p,).

    Readings that wrap round lie within half a period of that mean.
    """
    n, p = prediction.values.shape
    count = n * math.ceil(min(_DRAWS, _MOST_VALUES / max(p, 1)) / n)
    draws = with_errors(layout, row, prediction, evenly_drawn(prediction.weights, count), rng)
    values = prediction.values
    circle = circle_of(with_periods(layout, row.operator, row.error, p), p) if p else None
    if circle:
        centre = circle.wrapped(circle.centre(values))
        values = circle.near(values, centre)
        draws = circle.near(draws, centre)
    return np.sort(draws, axis=0), prediction.weights @ values


def scores_of(
    layout: Layout, row: Batch, prediction: Prediction, levels: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """Each of the `SCORES` for each of the row's values, or NaN. Its own error law is used."""
    draws, mean = ordered_draws(layout, row, prediction, rng)
    y = np.where(row.is_scored & ~np.isnan(mean), row.values, np.nan)
    y = nearest_to(layout, row, y, mean)
    misses = draws - y
    # The CRPS is the mean of the quantile loss over all levels, and the WIS over the chosen ones.
    every_level = (np.arange(len(draws))[:, None] + 0.5) / len(draws)
    chosen = quantiles_of(misses, levels).T
    is_unknown = np.where(np.isnan(y), np.nan, 0.0)
    return {
        "error": y - mean,
        "crps": (2 * ((misses > 0) - every_level) * misses).mean(axis=0),
        "wis": (2 * ((chosen > 0) - levels[:, None]) * chosen).mean(axis=0),
        "below": (misses < 0).mean(axis=0) + is_unknown,
        "equal": (misses == 0).mean(axis=0) + is_unknown,
    }


def nearest_to(layout: Layout, row: Batch, values: Array, others: Array) -> Array:
    """The values, with those that wrap round turned to within half a period of the others."""
    circle = circle_of(with_periods(layout, row.operator, row.error, len(values)), len(values))
    return circle.near(values, others) if circle else values


def require_sampling(layout: Layout, row: Batch, ensemble: Ensemble) -> None:
    """Refuse a law that cannot draw readings, by trying it."""
    values = np.ones((len(ensemble.members), len(row.values)))
    row = row._replace(wanted=np.ones(len(row.values), bool))
    prediction = Prediction.of(layout, ensemble, row, values)
    try:
        with_errors(layout, row, prediction, np.arange(2), stream(0, "readings"))
    except InputError as error:
        raise InputError(f"Forecasts of the observations draw their errors. {error}") from None


def _law_of(layout: Layout, law: ErrorLaw, prediction: Prediction, member: int) -> ErrorLaw:
    whole = np.zeros(layout.size)
    whole[list(layout.parameters.values())] = prediction.parameters[member]
    return law_given(law, layout.parameters_of(whole))


def _sampled(law: ErrorLaw, values: Array, rng: np.random.Generator) -> Array:
    try:
        return law.sample(values, rng)
    except DafilterError:
        raise
    except Exception as error:
        raise ModelError(f"The error law's `sample` raised {explain(error)}.") from error
