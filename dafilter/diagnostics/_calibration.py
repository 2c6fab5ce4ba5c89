"""Whether the stated uncertainty is honest.

With a truth these judge the analysis against it. Without one they judge the forecast of the
observations, taken as normal, against the observations.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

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
        for errors, weights in _member_errors(kept):
            order = errors.argsort(axis=1)
            errors = np.take_along_axis(errors, order, 1)
            weights = np.take_along_axis(np.broadcast_to(weights, order.shape), order, 1)
            below = weights.cumsum(axis=1) - weights / 2
            rows.append((2 * weights * errors * ((errors > 0) - below)).sum(axis=1).mean(axis=1))
        times = kept[kept.analysis_ensemble.dims[0]]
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

    Without members or a truth, the ranks are tenths of the normal distribution.

    Args:
        result: of a run, as a Dataset.
        burn_in: cycles to leave out at the start. By default the case's.

    Returns:
        A DataArray with an entry for each rank.
    """
    from scipy.special import ndtr

    kept = scored(result, burn_in)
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
    """The share of cases inside the central normal interval of each level.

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
    inside, count = np.zeros(len(wanted)), 0
    for z in _standardised(scored(result, burn_in)):
        inside, count = (
            inside + (abs(z)[:, None] <= ndtri((1 + wanted) / 2)).sum(axis=0),
            count + len(z),
        )
    return xr.DataArray(inside / (count or np.nan), {"level": wanted}, name="coverage")
