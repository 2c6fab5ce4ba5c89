"""How close a run stayed, and when it stopped doing so."""

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from dafilter._support.arguments import as_choice
from dafilter.diagnostics._learned import with_caveat
from dafilter.diagnostics._series import (
    as_run,
    blocks,
    mean_and_standard_error,
    row_rms,
    scored,
    typical_innovation,
    units_of,
)

_WINDOW = 40  # observed cycles, most of which must be bad
_LOST_INNOVATION = 3.0  # times its expected size
_LOST_ERROR = 4.0  # times the spread


def rmse_and_spread(
    result: xr.Dataset, stage: str = "analysis", burn_in: int | None = None
) -> xr.Dataset:
    """Time means of the `spread` and, given a truth, the `rmse`, each with its `_standard_error`.

    Args:
        result: of a run, as a Dataset.
        stage: "forecast", "analysis" or "smoothed".
        burn_in: cycles to leave out at the start. By default the case's.

    Returns:
        A Dataset of single numbers, in the state's units.
    """
    kept = scored(result, burn_in)
    as_choice(
        stage, "stage", [s for s in ("forecast", "analysis", "smoothed") if f"{s}_mean" in kept]
    )
    series = {"spread": row_rms(kept[f"{stage}_spread"])}
    if "truth" in kept:
        series["rmse"] = kept[f"rmse_{stage}"]
    found = xr.Dataset()
    for name, values in series.items():
        for suffix, value in zip(
            ("", "_standard_error"), mean_and_standard_error(values), strict=True
        ):
            found[name + suffix] = (), value, units_of(values)
    return with_caveat(found, kept)


def effective_size(result: xr.Dataset) -> xr.DataArray:
    """The effective number of members at each analysis: as the filter reported it, else N.

    Args:
        result: of a run, as a Dataset.

    Returns:
        A DataArray (time,).
    """
    if "effective_size" in as_run(result):
        return result.effective_size.load()
    if "analysis_weight" in result:
        parts = blocks(result.analysis_weight, str(result.analysis_weight.dims[0]))
        sizes = [1 / (weights**2).sum("member") for weights in parts]
        return xr.concat(sizes, result.analysis_weight.dims[0]).rename("effective_size")
    sizes = xr.full_like(result.log_evidence, result.attrs["members"]).rename("effective_size")
    return sizes.assign_attrs(long_name="effective number of members")


def evidence(result: xr.Dataset) -> xr.DataArray:
    """The log density of all observations up to each time. Higher is better.

    Args:
        result: of a run, as a Dataset.

    Returns:
        A DataArray (time,).
    """
    total = as_run(result).log_evidence.cumsum("time").assign_coords(time=result.time)
    return total.assign_attrs(long_name="log evidence so far")


def divergence_time(result: xr.Dataset) -> xr.DataArray | None:
    """When the filter first lost track for a long while, or None.

    Then the innovations are three times their expected size. Given a truth, it is also enough
    that the error is four times the spread and half the truth's own variation.

    Args:
        result: of a run, as a Dataset.

    Returns:
        That entry of the result's `time`, or None.
    """
    kept = scored(result, burn_in=0)
    if "assimilates" in kept.attrs:  # an open loop has no track to lose
        return None
    innovations = typical_innovation(kept).values
    is_bad = innovations > _LOST_INNOVATION
    if "truth" in kept:
        error, sample = (
            kept.rmse_analysis.values,
            next(blocks(kept.truth[:: max(1, len(is_bad) // 500)])),
        )
        variation = float(np.sqrt(sample.values.var(axis=0).mean()))
        is_bad |= (error > _LOST_ERROR * row_rms(kept.analysis_spread).values) & (
            error > (variation or np.inf) / 2
        )
    observed = np.flatnonzero(~np.isnan(innovations))
    window = min(_WINDOW, len(observed))
    if window < 5:
        return None
    is_bad = is_bad[observed]
    starts = np.flatnonzero(sliding_window_view(is_bad, window).mean(axis=1) > 0.6)
    return kept.time[observed[starts[0] + is_bad[starts[0] :].argmax()]] if len(starts) else None
