"""How well the observations were forecast, beside two forecasts that need no filter."""

from collections import defaultdict

import numpy as np
import xarray as xr

from dafilter._series.observations import ASSIMILATED, Flag
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter.diagnostics._learned import with_caveat
from dafilter.diagnostics._series import (
    as_run,
    by_sensor,
    observation_blocks,
    scored,
    sensor_labels,
)

_GROUPS = ("assimilated", "withheld")
_YARDSTICKS = ("open_loop", "persistence")


def skill(
    result: xr.Dataset,
    open_loop: xr.Dataset | None = None,
    *,
    burn_in: int | None = None,
    each_sensor: bool = False,
) -> xr.Dataset:
    """Errors against the observations, with the assimilated and the withheld ones apart.

    Args:
        result: of a run.
        open_loop: the result of `OpenLoop` on the same observations, if the run had none beside it.
        burn_in: cycles to leave out.
        each_sensor: keep a dimension `sensor`.

    Returns:
        Along `group`, the number of `observations` and the root mean square errors `forecast_rmse`,
        `analysis_rmse`, `open_loop_rmse` and `persistence_rmse`. Persistence repeats a sensor's last
        value. `skill_over_open_loop` and `skill_over_persistence` are 1 − the forecast's mean square
        error over theirs, on the same values: above 0 is better. In those, sensors count by the
        inverse of their error variance. What cannot be known is NaN.
    """
    result = as_run(result)
    if open_loop is not None:
        if not is_open_loop_of(open_loop, result):
            raise InputError(
                "open_loop must be a result of OpenLoop on the same observations. Run one."
            )
        result = result.assign(open_loop_innovation=open_loop.innovation.variable)
    kept = scored(result, burn_in)
    count, labels = sensor_labels(kept)
    sums = xr.Dataset(
        {name: (("group", "sensor"), total) for name, total in _sums(kept, count).items()},
        {"group": list(_GROUPS), **labels},
    )
    weights = 1.0
    if not each_sensor:
        stated = sums.stated.sum("group") / sums.forecast_count.sum("group")
        weights = (1 / stated.where(stated > 0)).fillna(0)  # type: ignore[assignment]

    def ratio(above: xr.DataArray, below: xr.DataArray) -> xr.DataArray:
        if not each_sensor:
            above, below = above.sum("sensor"), below.sum("sensor")
        return above / below.where(below > 0)

    counts = sums.forecast_count if each_sensor else sums.forecast_count.sum("sensor")
    found = xr.Dataset({"observations": counts.astype(int)})
    for name in ("forecast", "analysis", *_YARDSTICKS):
        found[f"{name}_rmse"] = ratio(sums[name], sums[f"{name}_count"]) ** 0.5
    for name in _YARDSTICKS:
        found[f"skill_over_{name}"] = 1 - ratio(
            weights * sums[f"beside_{name}"], weights * sums[name]
        )
    return with_caveat(found, kept)


def is_open_loop_of(candidate: xr.Dataset, result: xr.Dataset) -> bool:
    if as_run(candidate).attrs.get("assimilates") != "nothing":
        return False
    pairs = zip(
        observation_blocks(candidate[["observation"]]),
        observation_blocks(result[["observation"]]),
        strict=False,
    )
    return candidate.observation.shape == result.observation.shape and all(
        np.array_equal(a.observation.values, b.observation.values, equal_nan=True) for a, b in pairs
    )


def _periods(result: xr.Dataset, sensors: int) -> Array:
    """Of each sensor, with 0 for one that does not wrap round."""
    if "sensor_period" in result.coords:
        return result.sensor_period.values
    if "state_period" in result.coords and "sensor_component" in result.coords:  # an older file
        return np.append(result.state_period.values, 0.0).take(result.sensor_component, mode="clip")
    return np.zeros(sensors)


def _the_shorter_way(differences: Array, periods: Array) -> Array:
    turns = np.rint(differences / np.where(periods > 0, periods, np.inf))
    return differences - turns * periods


def _sums(kept: xr.Dataset, sensors: int) -> dict[str, Array]:
    """(group, sensor): sums of squared errors, and their counts."""
    totals: dict[str, Array] = defaultdict(lambda: np.zeros((2, sensors)))
    latest = np.full(sensors, np.nan)
    periods = _periods(kept, sensors)
    for block in observation_blocks(kept):
        flags = block.observation_flag.values
        rows, columns, own = by_sensor(
            block,
            np.isin(flags, (*ASSIMILATED, Flag.WITHHELD)) & np.isfinite(block.innovation.values),
        )
        values = {name: table.values[rows, columns] for name, table in block.data_vars.items()}
        now, slots = values["observation"], (flags[rows, columns] == Flag.WITHHELD) * sensors + own
        change = now - np.where(np.diff(own, prepend=-1) > 0, latest[own], np.roll(now, 1))
        errors = {
            "forecast": values["innovation"],
            "analysis": values["analysis_residual"],
            "open_loop": values.get("open_loop_innovation", np.nan * now),
            "persistence": _the_shorter_way(change, periods[own]),
        }
        latest[own] = now  # the last of each sensor stays
        terms = {"stated": values["observation_error"] ** 2}
        for name, error in errors.items():
            is_known = np.isfinite(error)
            terms |= {name: np.where(is_known, error**2, 0), f"{name}_count": is_known}
            terms[f"beside_{name}"] = is_known * errors["forecast"] ** 2
        for name, term in terms.items():
            totals[name] += np.bincount(slots, term, 2 * sensors).reshape(2, -1)
    return totals
