"""Several values for one sensor and time: repeated measurements, copies or revisions."""

import warnings

import numpy as np
import pandas as pd

from dafilter._series.observations import Observations
from dafilter._support.arguments import Array
from dafilter._support.clock import show_time
from dafilter._support.errors import DafilterWarning
from dafilter.observations._records import Content

REMEDY = (
    'Each counts as a separate measurement, which duplicates = "all" confirms. If later rows '
    'revise or copy earlier ones, set duplicates = "last".'
)


def without_duplicates(content: Content, keep: str | None) -> Content:
    """With only the "first" or the "last" in the file of the values for each sensor and time."""
    if keep not in ("first", "last"):
        return content
    records = content.records
    keys = [records.times]
    if content.labels.get("is_moving"):  # each row is a sensor, which is known by its place
        keys += list(content.labels["positions"][records.sensors].T)
        if "level_kinds" in content.labels:
            keys.append(np.array(list(map(str, content.labels["level_kinds"])))[records.sensors])
    else:
        keys.append(records.sensors)
    if records.spans is not None:  # a day's total does not revise that of the week that it ends
        keys.append(records.spans)
    rows = np.flatnonzero(~np.isnan(records.values))
    is_duplicate = pd.DataFrame(dict(enumerate(keys))).iloc[rows].duplicated(keep=keep)
    values = records.values.copy()
    values[rows[is_duplicate.to_numpy()]] = np.nan
    return content._replace(records=records._replace(values=values))


def warn_of_duplicates(observations: Observations) -> None:
    """They lie side by side in a row, which is sorted by sensor and then by value."""
    sensors = observations.sensors
    if sensors is None:
        return
    values = observations.values
    spans: Array = np.zeros(values.shape)
    if observations.spans is not None:  # totals over different spans are different data
        spans = np.broadcast_to(observations.spans, values.shape)
        order = np.lexsort((values, spans, sensors))
        values = np.take_along_axis(values, order, 1)
        spans = np.take_along_axis(spans, order, 1)
        sensors = np.take_along_axis(sensors, order, 1)
    is_repeat = (sensors[:, 1:] == sensors[:, :-1]) & (spans[:, 1:] == spans[:, :-1])
    is_repeat &= np.isfinite(values[:, 1:]) & np.isfinite(values[:, :-1])
    is_copy = values[:, 1:] == values[:, :-1]
    faults = []
    for is_found, fault in (
        (is_repeat & is_copy, "are exact duplicates of another"),
        (is_repeat & ~is_copy, "differ from another of the same sensor and time"),
    ):
        found = np.argwhere(is_found)
        if len(found):
            row, column = found[0]
            name = (observations.names or [])[sensors[row, column]]
            time = show_time(observations.times[row], observations.clock)
            faults.append(f"{len(found)} observation(s) {fault}, first of {name} at {time}.")
    if faults:
        warnings.warn(" ".join([*faults, REMEDY]), DafilterWarning, stacklevel=3)
