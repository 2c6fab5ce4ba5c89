"""What the differences between observations and forecasts say, sensor by sensor."""

from collections import defaultdict

import numpy as np
import xarray as xr

from dafilter._support.arguments import Array
from dafilter.diagnostics._series import (
    by_sensor,
    normalised_innovations,
    observation_blocks,
    scored,
    sensor_labels,
)


def _sums(kept: xr.Dataset) -> xr.Dataset:
    """Sums over each sensor's used observations."""
    sensors, labels = sensor_labels(kept)
    totals: dict[str, Array] = defaultdict(lambda: np.zeros(sensors))
    latest = np.full(sensors, np.nan)
    for block in observation_blocks(kept):
        z = normalised_innovations(block)
        rows, columns, own = by_sensor(block, ~np.isnan(z))
        now, innovation = z[rows, columns], block.innovation.values[rows, columns]
        before = np.where(np.diff(own, prepend=-1) > 0, latest[own], np.roll(now, 1))
        latest[own] = now  # the last of each sensor stays
        terms = {
            "count": np.ones(len(now)),
            "z": now,
            "z2": now**2,
            "pairs": ~np.isnan(before),
            "lagged": np.nan_to_num(before * now),
            "innovation": innovation,
            "cross": innovation * block.analysis_residual.values[rows, columns],
            "stated": block.observation_error.values[rows, columns] ** 2,
        }
        for name, values in terms.items():
            totals[name] += np.bincount(own, values, sensors)
    return xr.Dataset({name: ("sensor", total) for name, total in totals.items()}, labels)


def innovation_statistics(result: xr.Dataset, burn_in: int | None = None) -> xr.Dataset:
    """For each sensor, from its innovations over their expected standard deviation.

    `size` is their root mean square, and should be 1. `bias` is their mean, and `autocorrelation`
    that of successive ones; both should be 0. `mean_innovation` is in the sensor's units.

    Args:
        result: of a run, as a Dataset.
        burn_in: cycles to leave out at the start. By default the case's.

    Returns:
        A Dataset along `sensor` with those four, and the number of `observations`.
    """
    sums = _sums(scored(result, burn_in))
    count = sums["count"].where(sums["count"] > 0)
    bias, square = sums.z / count, sums.z2 / count
    variance = (square - bias**2).where(count > 2)
    autocorrelation = (sums.lagged / sums.pairs.where(count > 2) - bias**2) / variance.where(
        variance > 0
    )
    persistence = autocorrelation.clip(0, 0.99)
    return xr.Dataset(
        {
            "observations": sums["count"].astype(int),
            "size": square**0.5,
            "bias": bias,
            "bias_standard_error": (variance / count * (1 + persistence) / (1 - persistence))
            ** 0.5,
            "autocorrelation": autocorrelation,
            "mean_innovation": sums.innovation / count,
        }
    )


def desroziers(result: xr.Dataset, burn_in: int | None = None) -> xr.Dataset:
    """Each sensor's `estimated` error variance (Desroziers and others 2005), beside the `stated`.

    It is the mean of innovation times analysis residual, and is exact only if the gain is right.

    Args:
        result: of a run, as a Dataset.
        burn_in: cycles to leave out at the start. By default the case's.

    Returns:
        A Dataset along `sensor`, in the sensors' units squared.
    """
    sums = _sums(scored(result, burn_in))
    count = sums["count"].where(sums["count"] > 0)
    return xr.Dataset({"estimated": sums.cross / count, "stated": sums.stated / count})
