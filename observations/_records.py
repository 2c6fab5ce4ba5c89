"""From a list of single observations, in any order, to one row for each time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dafilter._series.observations import (
    Observations,
    Provenance,
    spans_with_blanks,
    with_provenance,
)
from dafilter._support.arguments import Array, Indices
from dafilter._support.capacity import require_memory
from dafilter._support.errors import InputError

MOST_VALUES = 200_000_000
LEVEL_NUMBERS = "model levels"  # as the units of levels that are counted from 1
SURFACE = "the surface"  # as the units of a level that is no number
_OPTIONAL = ("spans", "censored", "withheld")
_SPARSEST_TABLE = 8  # slots for each observation, beyond which a column a sensor wastes too much


class Records(NamedTuple):
    """Equally long columns. A NaN value still marks its time."""

    times: NDArray[Any]
    sensors: Indices
    values: Array
    variances: Array
    spans: Array | None = None
    censored: Array | None = None
    withheld: Array | None = None

    @classmethod
    def of(cls, series: Observations, first_sensor: int = 0) -> "Records":
        times = series.times if series.dates is None else series.dates
        records = cls.of_table(times, series.values, series.variances, series.sensors, first_sensor)
        tables = {name: getattr(series, name) for name in _OPTIONAL}
        tables["spans"] = spans_with_blanks(series)
        return records._replace(
            **{name: x.ravel() * 1.0 for name, x in tables.items() if x is not None}
        )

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

    @classmethod
    def joined(cls, parts: Sequence["Records"]) -> "Records":
        def column(k: int) -> Any:
            if all(part[k] is None for part in parts):
                return None
            return np.concatenate(
                [np.zeros(len(part.values)) if part[k] is None else part[k] for part in parts]
            )  # type: ignore[misc]

        return cls._make(map(column, range(len(cls._fields))))

    def where(self, chosen: Any) -> "Records":
        return Records(*(None if x is None else x[chosen] for x in self))  # type: ignore[arg-type]


class Content(NamedTuple):
    """What a reader found. `labels` are arguments of `Observations`, or fields of `Provenance`."""

    records: Records
    names: list[str]
    labels: dict[str, Any]
    has_told_of_copies: bool = False


def to_observations(
    records: Records,
    names: Sequence[str],
    *,
    with_variances: bool,
    is_moving: bool = False,
    **labels: Any,
) -> Observations:
    """A column for each sensor where that fits, and else rows of only what was observed."""
    times, rows = np.unique(records.times, return_inverse=True)
    present = ~np.isnan(records.values)
    slots = rows * len(names) + records.sensors
    order = np.flatnonzero(present)[np.argsort(slots[present], kind="stable")]
    if repeats := (np.diff(slots[order]) == 0).any():  # the file's order must not matter
        order = order[np.lexsort((records.variances[order], records.values[order], slots[order]))]
    rows, sensors = rows[order], records.sensors[order]
    values, variances = records.values[order], records.variances[order]
    is_ragged = repeats or len(times) * len(names) > max(
        0 if is_moving else 10**6, (2 if is_moving else _SPARSEST_TABLE) * len(values)
    )
    columns = np.arange(len(rows)) - np.searchsorted(rows, rows) if is_ragged else sensors
    shape = len(times), int(columns.max(initial=0)) + 1 if is_ragged else len(names)
    if shape[0] * shape[1] > MOST_VALUES:
        raise InputError(
            f"{shape[0]} times with up to {shape[1]} observations each exceed the limit of "
            f"{MOST_VALUES:,} values. Split the period, or thin the busiest times."
        )
    purpose = f"A table of {shape[0]:,} times with up to {shape[1]:,} observations each"
    require_memory(
        32.0 * shape[0] * shape[1], purpose, "Split the period, or thin the busiest times"
    )

    def table(entries: NDArray[Any], fill: float) -> NDArray[Any]:
        result = np.full(shape, fill, entries.dtype)
        result[rows, columns] = entries
        return result

    for name, argument in zip(_OPTIONAL, ("span", "censored", "withhold"), strict=True):
        if (column := getattr(records, name)) is not None:
            labels[argument] = table(column[order].astype(bool if name == "withheld" else float), 0)
    listed = slots
    if is_ragged:
        listed = np.full(len(slots), -1)
        listed[order] = np.arange(len(order))
    for key in ("lower_limit", "upper_limit"):  # each sensor's, which one row would leave in doubt
        if key in labels and is_ragged:
            labels[key] = labels[key][0, table(sensors, 0)]
    series = Observations(
        times,
        table(values, np.nan),
        variances=table(variances, np.nan) if with_variances else None,
        sensors=table(sensors, -1) if is_ragged else None,
        names=names,
        **labels,
    )
    cell_spans = None
    if records.spans is not None and not is_ragged:
        cell_spans = np.full(shape, np.nan)
        cell_spans.flat[slots] = records.spans
    return with_provenance(series, Provenance(listed=listed, cell_spans=cell_spans))
