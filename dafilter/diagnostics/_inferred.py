"""What an analysis of files took each field and each observation to be."""

import numpy as np
import xarray as xr

from dafilter._geometry.coordinates import axes_of
from dafilter._series.observations import Flag
from dafilter._support.axes import points_down
from dafilter.diagnostics._analysed import fields_of, kinds_in
from dafilter.diagnostics._experiment import vertical_of

_DIRECTIONS = {True: "downwards", False: "upwards", None: ""}


def inferred(record: xr.Dataset) -> list[str]:
    """A line for each field, and one for each kind of observation."""
    about = {
        "model_format": "format",
        "analysis_time": "time",
        "record": "record",
        "totals": "most that a total may be",
    }
    lines = [f"{label}: {record.attrs[key]}" for key, label in about.items() if key in record.attrs]
    names = fields_of(record)
    all_axes = axes_of(record, [f"{name}_mean" for name in names])
    for name, axes in zip(names, all_axes.values(), strict=True):
        mean = record[f"{name}_mean"]
        cells = " × ".join(map(str, mean.shape))
        units = f" in {mean.attrs['units']}" if "units" in mean.attrs else ""
        parts = [f"{cells} cells{units}, {_count_masked(mean):,} masked"]
        parts += [_axis(role, label, record) for role, (label, _) in axes.items()]
        lines.append(f"{name}: {'; '.join(parts)}")
    kinds, measured = kinds_in(record), record.observed_field.values
    vertical = vertical_of(record)
    levels = record.get(f"observation_{vertical.name}") if vertical else None
    for kind, name in dict.fromkeys(zip(kinds, measured, strict=True)):
        is_own = (kinds == kind) & (measured == name)
        flags = record.observation_flag.values[is_own]
        counts = {flag.name.lower(): np.count_nonzero(flags == flag) for flag in Flag}
        shown = ", ".join(f"{count:,} {flag}" for flag, count in counts.items() if count)
        is_used = is_own & (record.observation_flag.values == Flag.USED)
        if vertical and levels is not None and not np.isnan(levels.values[is_used]).all():
            own = levels.values[is_used]
            shown += f"; {vertical.name} from {np.nanmin(own):g} to {np.nanmax(own):g}"
        label = f"observations of {name}" if name else "observations of no field"
        lines.append(f"{label}{f' ({kind})' if kind != name else ''}: {shown}")
    return lines


def _axis(role: str, label: str, record: xr.Dataset) -> str:
    title = role if role.isalpha() else "axis"
    if label not in record.variables:
        return f"{title} {label}, which only counts"
    axis = record.variables[label]
    words = [f"{title} {label} from {np.nanmin(axis):g} to {np.nanmax(axis):g}"]
    words.append(str(axis.attrs.get("units", "(no units)")))
    if role == "vertical":
        words.append(_DIRECTIONS[points_down(label, axis.attrs)])
    return " ".join(filter(None, words))


def _count_masked(field: xr.DataArray) -> int:
    """A slice at a time, since a field may be larger than memory."""
    if field.ndim < 3:
        return int(np.isnan(field.values).sum())
    return sum(_count_masked(part) for part in field)
