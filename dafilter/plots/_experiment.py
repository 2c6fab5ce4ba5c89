"""How a series of analyses fits each kind of observation, over time and by level."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from dafilter.diagnostics import observation_statistics
from dafilter.diagnostics._analysed import kinds_in
from dafilter.plots._axes import literal, with_units

_CURVES = {
    "rmse": ("forecast error", "C0", "-"),
    "expected": ("expected error", "C0", ":"),
    "spread": ("spread", "C2", ":"),
    "analysis_rmse": ("analysis misfit", "C1", "-"),
    "bias": ("bias", "C3", "--"),
}


def fit_by_time_and_level(records: Sequence[xr.Dataset], kinds: Sequence[str]) -> Figure:
    """A row for each kind."""
    over_time = observation_statistics(records, "time")
    figure = Figure(figsize=(9, 0.5 + 2.4 * len(kinds)), layout="constrained")
    rows = figure.subplots(len(kinds), 2, squeeze=False, width_ratios=[2, 1])
    for kind, (left, right) in zip(kinds, rows, strict=True):
        # Each kind gets layers of its own, since one may lie at the surface and another aloft.
        chosen = [record.isel(obs=kinds_in(record) == kind) for record in records]
        by_level = observation_statistics(chosen, "level")
        for name, (label, colour, style) in _CURVES.items():
            look = {"color": colour, "linestyle": style, "marker": "."}
            left.plot(over_time.time, over_time[name].sel(kind=kind), label=label, **look)
            if by_level.sizes["level"] > 1:
                right.plot(by_level[name][0], by_level.level, **look)
        left.axhline(0, color="0.8", linewidth=1, zorder=0)
        left.set_title(literal(kind or "observations"), loc="left")
        if np.issubdtype(over_time.time.dtype, np.datetime64):
            left.xaxis.set_major_formatter(ConciseDateFormatter(left.xaxis.get_major_locator()))
        else:
            left.set_xlabel("time" if over_time.time.dtype.kind == "f" else "analysis")
        if by_level.sizes["level"] < 2:
            right.set_axis_off()
            continue
        about = by_level.level.attrs
        right.axvline(0, color="0.8", linewidth=1, zorder=0)
        right.set_ylabel(with_units(about["long_name"], about["units"]))
        if about["positive"] == "down":
            right.invert_yaxis()
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure
