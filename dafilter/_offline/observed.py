"""The kind, the field and the date of each value that an analysis was given."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dafilter._offline.analysis import Result
from dafilter._series.observations import Observations, provenance_of
from dafilter._support.arguments import Indices
from dafilter._support.clock import as_dates
from dafilter._support.errors import InputError


class Observed(NamedTuple):
    """Each has an entry for every value of the batch."""

    series: Indices  # the one that it belongs to
    sensors: Indices  # in that series
    kinds: Any
    fields: Any  # the name of the field that it measures, or ""
    dates: Any  # NaT where there is none


def observed_in(all_series: Sequence[Observations], result: Result) -> Observed:
    batch = result.batch
    firsts = np.cumsum([0, *(series.size for series in all_series)])
    numbers = np.searchsorted(firsts, batch.sensor_indices, "right") - 1
    sensors = batch.sensor_indices - firsts[numbers]
    merged = batch.series
    counts = merged.values.shape[1] if merged.sensors is None else (merged.sensors >= 0).sum(axis=1)
    times = np.repeat(merged.times, counts)  # each on the clock of its own series
    fields = np.array(result.fields, object)
    kinds = fields.copy()
    dates = np.full(len(sensors), "NaT", "datetime64[us]")
    for number, series in enumerate(all_series):
        is_own = numbers == number
        labels = getattr(series.operator, "labels", None)
        if labels is not None:
            kinds[is_own] = fields[is_own] = labels[sensors[is_own]]
        quantities = provenance_of(series).quantities
        if quantities:
            kinds[is_own] = np.array(quantities, object)[sensors[is_own]]
        if series.clock is not None:
            distinct, inverse = np.unique(times[is_own], return_inverse=True)
            with contextlib.suppress(InputError):  # the 30th of February of a model's own calendar
                dates[is_own] = as_dates(series.clock.dates(distinct))[inverse]
    return Observed(numbers, sensors, kinds.astype(str), fields.astype(str), dates)
