"""Whether one analysis of a model's files worked."""

import json

import numpy as np
import xarray as xr
from scipy import special

from dafilter._series.observations import Flag
from dafilter.diagnostics._verdict import Verdict


def is_analysis(result: object) -> bool:
    return isinstance(result, xr.Dataset) and result.attrs.get("kind") == "analysis"


def fields_of(record: xr.Dataset) -> list[str]:
    return list(json.loads(record.attrs["fields"]))


def _rms(values: xr.DataArray) -> float:
    """A few million at a time, since a field may be larger than memory."""
    step, total, count = max(len(values) * 4_000_000 // max(values.size, 1), 1), 0.0, 0
    if values.ndim > 1 and len(values) == 1:
        return _rms(values[0])
    for first in range(0, len(values), step):
        own = values[first : first + step].values.astype(np.float64)
        total, count = total + np.nansum(own**2), count + int(np.count_nonzero(own == own))
    return float(np.sqrt(total / count)) if count else np.nan


def _sizes(record: xr.Dataset) -> xr.DataArray:
    """Of the innovations that were used, over their expected size."""
    used = record[["innovation", "predicted_spread", "observation_error"]].isel(
        obs=record.observation_flag.values == 0
    )
    return (used.innovation / np.hypot(used.predicted_spread, used.observation_error)).dropna("obs")


def key_figures(record: xr.Dataset) -> dict[str, str]:
    flags = record.observation_flag.values
    counts = ((flag, np.count_nonzero(flags == flag)) for flag in Flag)
    figures = {
        "observations": ", ".join(f"{n} {flag.name.lower()}" for flag, n in counts if n or not flag)
    }
    for label, flag in (("misfit", Flag.USED), ("withheld misfit", Flag.WITHHELD)):
        if (own := flags == flag).any():
            before, after = (
                _rms(record[name][own]) for name in ("innovation", "analysis_residual")
            )
            figures[label] = f"{before:.4g} before, {after:.4g} after"
    if len(sizes := _sizes(record)):
        figures["innovations"] = f"{_rms(sizes):.2f} times their expected size"
    for name, label in (
        ("localisation", "half-width"),
        ("vertical_localisation", "vertical half-width"),
    ):
        if name in record:
            figures[label] = f"{record[name].item():.4g}"
    for name in fields_of(record):
        change, before, after = (
            _rms(record[f"{name}_{k}"]) for k in ("increment", "forecast_spread", "spread")
        )
        figures[name] = f"increment {change:.4g}; spread from {before:.4g} to {after:.4g}"
    return figures


def analysis_verdicts(record: xr.Dataset) -> list[Verdict]:
    flags, sizes, found = record.observation_flag.values, _sizes(record), []
    if (lost := np.isin(flags, (Flag.OUTSIDE, Flag.MASKED, Flag.UNREACHED)).mean()) > 0.5:
        remedy = "Check their positions and units, and the localisation."
        found.append(
            Verdict("many-misplaced", f"{lost:.0%} of the observations reach no cell", remedy)
        )
    # One ensemble's errors are correlated, so only a large excess tells.
    if len(sizes) and _rms(sizes) ** 2 > max(4.0, special.chdtri(len(sizes), 1e-4) / len(sizes)):
        finding = f"The innovations are {_rms(sizes):.2g} times their expected size"
        found.append(
            Verdict("spread-too-small", finding, "Check the units and the errors, or inflate.")
        )
    return found
