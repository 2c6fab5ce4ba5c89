"""From a list of single observations, in any order, to one row for each time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dafilter._core.observations import Observations
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError

MOST_VALUES = 200_000_000
_SPARSEST_TABLE = 8  # slots for each observation, beyond which a column a sensor wastes too much


class Records(NamedTuple):
    """Equally long columns. A NaN value still marks its time."""

    times: NDArray[Any]
    sensors: Indices
    values: Array
    variances: Array

    @classmethod
    def of(cls, series: Observations, first_sensor: int = 0) -> "Records":
        times = series.times if series.dates is None else series.dates
        return cls.of_table(times, series.values, series.variances, series.sensors, first_sensor)

    @classmethod
    def of_table(
        cls,
        times: NDArray[Any],
        values: Array,
        variances: Array | None = None,
        sensors: Indices | None = None,
        first_sensor: int = 0,
    ) -> "Records":
        count, width = values.shape
        slots = np.tile(np.arange(width), count) if sensors is None else sensors.ravel().clip(0)
        errors = np.full(values.size, np.nan) if variances is None else variances.ravel()
        return cls(np.repeat(times, width), slots + first_sensor, values.ravel(), errors)


def to_observations(
    records: Records, names: Sequence[str], *, with_variances: bool, **labels: Any
) -> Observations:
    """A column for each sensor where that fits, and else rows of only what was observed."""
    times, rows = np.unique(records.times, return_inverse=True)
    present = ~np.isnan(records.values)
    order = np.lexsort((*records[:0:-1], rows))  # the file's order must not matter
    order = order[present[order]]
    rows, sensors = rows[order], records.sensors[order]
    values, variances = records.values[order], records.variances[order]
    repeats = ((np.diff(rows) == 0) & (np.diff(sensors) == 0)).any()
    is_ragged = repeats or len(times) * len(names) > max(10**6, _SPARSEST_TABLE * len(values))
    columns = np.arange(len(rows)) - np.searchsorted(rows, rows) if is_ragged else sensors
    shape = len(times), int(columns.max(initial=0)) + 1 if is_ragged else len(names)
    if shape[0] * shape[1] > MOST_VALUES:
        raise InputError(
            f"{shape[0]} times with up to {shape[1]} observations each exceed the limit of "
            f"{MOST_VALUES:,} values. Split the period, or thin the busiest times."
        )

    def table(entries: NDArray[Any], fill: float) -> NDArray[Any]:
        result = np.full(shape, fill, entries.dtype)
        result[rows, columns] = entries
        return result

    return Observations(
        times,
        table(values, np.nan),
        variances=table(variances, np.nan) if with_variances else None,
        sensors=table(sensors, -1) if is_ragged else None,
        names=names,
        **labels,
    )
