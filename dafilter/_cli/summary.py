"""The few numbers that close a run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dafilter._core.errors import listing
from dafilter._core.observations import Flag

_VALUES_AT_ONCE = 200_000


def summarise(result: xr.Dataset) -> str:
    cycles = result.sizes["time"]
    burn_in = result.attrs.get("burn_in", 0)
    burn_in = burn_in if burn_in < cycles else 0
    scored = result.isel(time=slice(burn_in, None))
    lines = {}
    if "truth" in result:
        lines["analysis RMSE"] = f"{float(scored.rmse_analysis.mean()):.4g}"
        lines["forecast RMSE"] = f"{float(scored.rmse_forecast.mean()):.4g}"
    lines["analysis spread"] = f"{_mean_of_rms(scored.analysis_spread):.4g}"
    lines["observation error"] = f"{_mean_of_rms(scored.observation_error):.4g}"
    lines["log evidence"] = f"{float(result.log_evidence.sum()):.2f}"
    counts = np.zeros(len(Flag), int)
    for flags in _blocks(result.observation_flag):
        counts += np.bincount(flags.ravel(), minlength=len(Flag))
    lines["observations"] = ", ".join(
        f"{counts[flag]} {flag.name.lower()}" for flag in Flag if counts[flag] or not flag
    )
    if "sensor_name" in result.coords:
        lines["sensors, in order"] = listing(result.sensor_name.values)
    for name, label in (("clipped", "values clipped"), ("replaced", "members replaced")):
        if name in result and (total := int(result[name].sum())):
            lines[label] = str(total)
    if "is_parameter" in result.coords:
        last = result[["analysis_mean", "analysis_spread"]].isel(time=-1)
        for k in np.flatnonzero(result.is_parameter.values):
            mean, spread = float(last.analysis_mean[k]), float(last.analysis_spread[k])
            lines[f"final {result.state_name.values[k]}"] = f"{mean:.4g} ± {spread:.2g}"
    if "fallback" in result and (fallbacks := int((result.fallback > 0).sum())):
        lines["fallbacks"] = f"in {fallbacks} cycle(s)"
    title = f"{result.attrs['title']}: {result.attrs['members']} members, {cycles} cycles"
    title += f", scored after the first {burn_in}" if burn_in else ""
    return "\n".join([title, *(f"  {label:<20}{value}" for label, value in lines.items())])


def _blocks(table: xr.DataArray) -> Iterator[NDArray[Any]]:
    rows = max(1, _VALUES_AT_ONCE // max(1, table.shape[1]))
    for first in range(0, len(table), rows):
        yield table.variable[first : first + rows].values


def _mean_of_rms(table: xr.DataArray) -> float:
    """The time mean of the root mean square over each row, leaving out the gaps."""
    total, count = 0.0, 0
    for rows in _blocks(table):
        present = np.isfinite(rows).sum(axis=1)
        total += np.sqrt(np.nansum(rows**2, axis=1)[present > 0] / present[present > 0]).sum()
        count += int(np.count_nonzero(present))
    return total / count if count else np.nan
