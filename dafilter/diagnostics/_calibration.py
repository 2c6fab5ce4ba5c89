"""Whether the stated uncertainty is honest.

With a truth these judge the analysis against it. Without one they judge the forecast of the
observations against the observations: by its members' readings where those are stored, and otherwise
as normal.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from dafilter._series.observations import ASSIMILATED
from dafilter._support.arguments import Array, as_vector
from dafilter._support.errors import InputError
from dafilter.diagnostics._series import (
    blocks,
    expected_size,
    observation_blocks,
    scored,
    whole_turns,
)

_BINS = 10


def _has_members(kept: xr.Dataset) -> bool:
    return "truth" in kept and "analysis_ensemble" in kept and kept.analysis_ensemble.size > 0


def _member_errors(kept: xr.Dataset) -> Iterator[tuple[Array, Array]]:
    """Members less the truth (time, member, state), and their weights (time, member, 1)."""
    along = str(kept.analysis_ensemble.dims[0])
    for block in blocks(
        kept[[n for n in ("analysis_ensemble", "analysis_weight") if n in kept]], along
    ):
        errors = (
            block.analysis_ensemble.values
            - kept.truth.sel(time=block[along].values).values[:, None]
        )
        if "state_period" in kept.coords:
            errors -= whole_turns(block.analysis_ensemble.copy(data=errors)).values
        equal = np.full(errors.shape[:2], 1 / errors.shape[1])
        yield (
            errors,
            (block.analysis_weight.values if "analysis_weight" in block else equal)[..., None],
        )


def _has_readings(kept: xr.Dataset) -> bool:
    """Whether the members have a reading for every observation that was used."""
    if "truth" in kept or "forecast_readings" not in kept or not kept.forecast_readings.size:
        return False
    return all(np.isnan(errors[:, 0]).sum() == gaps for errors, _, gaps in _reading_errors(kept))


def _reading_errors(kept: xr.Dataset) -> Iterator[tuple[Array, Array, int]]:
    """Readings less the observations (time, member, obs), their weights, and the unused slots."""
    along = str(kept.forecast_readings.dims[0])
    for block in blocks(
        kept[[n for n in ("forecast_readings", "forecast_weight") if n in kept]], along
    ):
        rows = kept.sel(time=block[along].values)
        is_used = np.isin(rows.observation_flag.values, ASSIMILATED)
        errors = (
            block.forecast_readings.values - np.where(is_used, rows.observation, np.nan)[:, None]
        )
        if "sensor_period" in kept.coords:
            periods = kept.sensor_period.values
            periods = (
                periods[rows.sensor_index.values][:, None] if "sensor_index" in kept else periods
            )
            errors -= np.rint(errors / np.where(periods > 0, periods, np.inf)) * periods
        weights = np.full(errors.shape[:2], 1 / errors.shape[1])
        if "forecast_weight" in block:
            weights = block.forecast_weight.values
        yield errors, weights[..., None], int((~is_used).sum())


def _shares_below(kept: xr.Dataset, edges: Array) -> Array:
    """The share of the observations whose rank among their readings lies below each of the `edges`.

    Ranks run from 0 to 1. An observation that equals some readings is spread evenly over their ranks.
    """
    total = np.zeros(len(edges))
    count = 0
    for errors, weights, _ in _reading_errors(kept):
        n = errors.shape[1]
        is_used = ~np.isnan(errors[:, 0])
        lowest = (weights * (errors < 0)).sum(axis=1)[is_used] * n / (n + 1)
        width = ((weights * (errors == 0)).sum(axis=1)[is_used] * n + 1) / (n + 1)
        total += ((edges[:, None] - lowest) / width).clip(0, 1).sum(axis=1)
        count += len(lowest)
    return total / max(count, 1)


def _crps_of_members(errors: Array, weights: Array) -> Array:
    """For each time, as a mean over the last axis, which may have gaps."""
    order = errors.argsort(axis=1)
    errors = np.take_along_axis(errors, order, 1)
    weights = np.take_along_axis(np.broadcast_to(weights, order.shape), order, 1)
    below = weights.cumsum(axis=1) - weights / 2
    scores = (2 * weights * errors * ((errors > 0) - below)).sum(axis=1)
    return np.asarray(xr.DataArray(scores).mean("dim_1").values)


def _normal_errors(kept: xr.Dataset) -> Iterator[tuple[Array, Array]]:
    """What happened less the estimate, and the standard deviation claimed for that."""
    if "truth" in kept:
        for block in blocks(kept[["truth", "analysis_mean", "analysis_spread"]]):
            yield block.truth.values - block.analysis_mean.values, block.analysis_spread.values
    else:
        yield from (
            (block.innovation.values, expected_size(block)) for block in observation_blocks(kept)
        )


def _standardised(kept: xr.Dataset) -> Iterator[Array]:
    for errors, spreads in _normal_errors(kept):
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = errors / spreads
        yield ratios[~np.isnan(ratios)]


def crps(result: xr.Dataset, burn_in: int | None = None) -> xr.DataArray:
    """The continuous ranked probability score at each time, averaged over the components.

    It is that of the members where they are stored. Lower is better.

    Args:
        result: of a run, as a Dataset.
        burn_in: cycles to leave out at the start. By default the case's.

    Returns:
        A DataArray (time,), in the units of the state, or without a truth of the observations.
    """
    from scipy.special import ndtr

    kept, rows = scored(result, burn_in), []
    if _has_members(kept):
        rows = [_crps_of_members(errors, weights) for errors, weights in _member_errors(kept)]
        times = kept[kept.analysis_ensemble.dims[0]]
    elif _has_readings(kept):
        rows = [_crps_of_members(errors, weights) for errors, weights, _ in _reading_errors(kept)]
        times = kept[kept.forecast_readings.dims[0]]
    else:
        for errors, spreads in _normal_errors(kept):
            z = errors / np.maximum(spreads, 1e-150)
            density = np.exp(-0.5 * z.clip(-40, 40) ** 2) * np.sqrt(2 / np.pi)
            scores = errors * (2 * ndtr(z) - 1) + spreads * (density - np.pi**-0.5)
            rows.append(xr.DataArray(scores).mean("dim_1").values)
        times = kept.time
    return xr.DataArray(np.concatenate(rows), {"time": times.values}, name="crps")


def rank_histogram(result: xr.Dataset, burn_in: int | None = None) -> xr.DataArray:
    """How often the truth has each rank among the members. Flat is right; a U is overconfident.

    Without a truth, or without members, the ranks are tenths of the forecast distribution.

    Args:
        result: of a run, as a Dataset.
        burn_in: cycles to leave out at the start. By default the case's.

    Returns:
        A DataArray with an entry for each rank.
    """
    from scipy.special import ndtr

    kept = scored(result, burn_in)
    if _has_readings(kept):
        shares = np.diff(_shares_below(kept, np.linspace(0, 1, _BINS + 1)))
        return xr.DataArray(shares, {"rank": np.arange(_BINS)}, name="frequency")
    if _has_members(kept):
        bins = kept.sizes["member"] + 1
        ranks = (
            np.rint((bins - 1) * (weights * (errors < 0)).sum(axis=1))
            for errors, weights in _member_errors(kept)
        )
    else:
        bins, ranks = _BINS, (np.minimum(_BINS * ndtr(z), _BINS - 1) for z in _standardised(kept))
    counts = sum(
        (np.bincount(r.astype(int).ravel(), minlength=bins) for r in ranks), np.zeros(bins)
    )
    return xr.DataArray(counts / max(counts.sum(), 1), {"rank": np.arange(bins)}, name="frequency")


def coverage(
    result: xr.Dataset, levels: Sequence[float] = (0.5, 0.9, 0.95), burn_in: int | None = None
) -> xr.DataArray:
    """The share of cases inside the central interval of each level.

    That is the normal interval, unless the run has no truth and holds `forecast_readings`.

    Args:
        result: of a run, as a Dataset.
        levels: the intervals' nominal probabilities.
        burn_in: cycles to leave out at the start. By default the case's.

    Returns:
        A DataArray with the share for each level, which should equal it.
    """
    from scipy.special import ndtri

    wanted = as_vector(levels, "levels")
    if not ((wanted > 0) & (wanted < 1)).all():
        raise InputError("levels must lie between 0 and 1, such as 0.95.")
    kept = scored(result, burn_in)
    if _has_readings(kept):
        inside = _shares_below(kept, (1 + wanted) / 2) - _shares_below(kept, (1 - wanted) / 2)
        return xr.DataArray(inside, {"level": wanted}, name="coverage")
    inside, count = np.zeros(len(wanted)), 0
    for z in _standardised(kept):
        inside, count = (
            inside + (abs(z)[:, None] <= ndtri((1 + wanted) / 2)).sum(axis=0),
            count + len(z),
        )
    return xr.DataArray(inside / (count or np.nan), {"level": wanted}, name="coverage")
