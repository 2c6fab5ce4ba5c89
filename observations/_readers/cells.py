"""Fewer observations: one for each cell of a coarse grid."""

from typing import Any

import numpy as np

from dafilter._support.arguments import as_vector
from dafilter._support.clock import model_times
from dafilter._support.errors import InputError
from dafilter.observations._readers.options import Options
from dafilter.observations._records import Content


def coarsened(content: Content, options: Options) -> Content:
    """Each cell becomes a sensor, at the place of the value that is kept or at the mean place."""
    if options.thin is None and options.average is None:
        return content
    key, (records, names, labels, _) = "thin" if options.average is None else "average", content
    if options.thin is not None and options.average is not None:
        raise InputError("Give `thin` or `average`, not both.")
    if (positions := labels.get("positions")) is None or "operator" in labels:
        raise InputError(f"`{key}` needs each observation's place. Set `position`.")
    axes, sizes = positions.shape[1], as_vector(getattr(options, key), key)
    if len(sizes) not in (axes, axes + 1) or sizes.min() <= 0:
        raise InputError(
            f"Give `{key}` a size for each of the {axes} coordinates, and then perhaps for time."
        )
    if key == "average" and (records.censored is not None or records.spans is not None):
        raise InputError("Limits and spans cannot be averaged. Use `thin`.")
    is_placed = ~np.isnan(positions[:, :2]).any(axis=1)
    records = records.where((abs(records.values) < 1e30) & is_placed[records.sensors])
    if not len(records.values):
        raise InputError(f"There is no valid value to {key}. Check the file.")
    places = positions[records.sensors]
    distinct, ticks = np.unique(records.times, return_inverse=True)
    if len(sizes) > axes:
        ticks = np.floor(model_times(distinct, options.time_unit)[0] / sizes[axes])[ticks]
    quantities = np.unique(labels.get("quantities") or [""] * len(names), return_inverse=True)[1]
    level_kinds = [str(kind) for kind in labels.get("level_kinds") or [""] * len(names)]
    quantities += len(names) * np.unique(level_kinds, return_inverse=True)[1]
    scaled = np.nan_to_num(places) / sizes[:axes]
    keys = np.column_stack([ticks, quantities[records.sensors], np.floor(scaled)])
    cells = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort(
        (((scaled % 1 - 0.5) ** 2).sum(axis=1), cells)
    )  # the most central comes first
    chosen = order[np.diff(cells[order], prepend=-1) > 0]
    kept, own = records.where(chosen), records.sensors[chosen]

    def mean(values: Any) -> Any:
        return np.bincount(cells, values) / np.bincount(cells)

    found = places[chosen]
    if key == "average":  # neighbours' errors are seldom independent, so the error is not lowered
        kept = kept._replace(values=mean(records.values), variances=mean(records.variances))
        found = np.column_stack([mean(column) for column in places.T])
    by_sensor = {k: [x[i] for i in own] for k, x in labels.items() if isinstance(x, list)}
    labels = {
        **labels,
        **by_sensor,
        "positions": found,
        "is_moving": True,
        "grid": {},
        "was_sorted": False,
    }
    return Content(
        kept._replace(sensors=np.arange(len(own))), [names[i] for i in own], labels, True
    )
