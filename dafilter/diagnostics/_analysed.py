"""Whether one analysis of a model's files worked."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from dafilter._series.observations import Flag
from dafilter._support.errors import listing
from dafilter.diagnostics._verdict import Verdict

_ABSURD = 1e4


def is_analysis(result: object) -> bool:
    return isinstance(result, xr.Dataset) and result.attrs.get("kind") == "analysis"


def fields_of(record: xr.Dataset) -> list[str]:
    return list(json.loads(record.attrs["fields"]))


def kinds_in(record: xr.Dataset) -> Any:
    """Of each observation. A record of an earlier release knows only their fields."""
    return record.get("observation_kind", record.observed_field).values.astype(str)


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
    flags = record.observation_flag.values
    found = []
    wanted = flags[flags != Flag.UNMAPPED]
    lost = np.count_nonzero(np.isin(wanted, (Flag.OUTSIDE, Flag.MASKED, Flag.UNREACHED)))
    if lost > len(wanted) / 2:
        finding = f"{lost / len(wanted):.0%} of the observations reach no cell"
        remedy = "Check their positions and units, and the localisation."
        found.append(Verdict("many-misplaced", finding, remedy))
    kinds = kinds_in(record)
    present = np.unique(kinds[flags == Flag.USED])
    table = record[["innovation", "predicted_spread", "observation_error", "observation_flag"]]
    table = table.compute()
    by_kind = {kind: _sizes(table.isel(obs=kinds == kind)) for kind in present}
    too_large = {kind: _rms(sizes) for kind, sizes in by_kind.items() if _are_too_large(sizes)}
    if too_large:
        whose = f" of {listing(too_large, 4)}" if len(present) > 1 else ""
        most = "up to " * (len(too_large) > 1) + f"{max(too_large.values()):.2g}"
        finding = f"The innovations{whose} are {most} times their expected size"
        remedy = "Check the field, the units and the errors, or inflate."
        found.append(Verdict("spread-too-small", finding, remedy))
    return found + list(_blown_up(record))


def _blown_up(record: xr.Dataset) -> Iterator[Verdict]:
    """A member may explode where nothing is observed, and still be finite."""
    is_used = record.observation_flag.values == Flag.USED
    sizes = abs(record.observation.values) + record.observation_error.values
    for name in fields_of(record):
        is_own = is_used & (record.observed_field.values == name)
        if not is_own.any():
            continue
        widest = _largest(record[f"{name}_forecast_spread"])
        usual = max(sizes[is_own].max(), np.median(record.predicted_spread.values[is_own]))
        if widest > _ABSURD * usual:
            finding = f"The spread of {name} reaches {widest:.2g}, far beyond all that is observed"
            yield Verdict("member-blown-up", finding, "Look for a member whose run has failed.")


def _largest(values: xr.DataArray) -> float:
    """A slice at a time, since a field may be larger than memory."""
    if values.ndim < 3:
        return float(np.nanmax(values.values, initial=0))
    return max(_largest(part) for part in values)


def _are_too_large(sizes: xr.DataArray) -> bool:
    """One ensemble's errors are correlated, so only a large excess tells."""
    count = len(sizes)
    return count > 0 and _rms(sizes) ** 2 > max(4.0, special.chdtri(count, 1e-4) / count)
