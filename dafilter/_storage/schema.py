"""The variables of a result, and the blocks of rows that fill them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dafilter._series.observations import Flag
from dafilter._support.errors import StorageError

FORMAT = 1


class Rows(NamedTuple):
    """Consecutive rows of one variable, from row `first` on."""

    first: int
    values: NDArray[Any]


Block = dict[str, Rows]
Shapes = dict[str, list[int]]


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    long_name: str
    dtype: str = "f8"
    fill: float = np.nan
    is_thinned: bool = False  # it has a row only for each stored ensemble

    def blank(self, shape: list[int]) -> NDArray[Any]:
        if self.is_thinned and "obs" not in self.dimensions:  # large, and never with a gap to fill
            return np.empty(shape, self.dtype)
        return np.full(shape, self.fill, self.dtype)


_STATE = ("time", "state")
_MEMBERS = ("time", "member", "state")
_OBS = ("time", "obs")
_LEAD = ("time", "lead")
_VERIFIED = (*_LEAD, "obs")
# The dimension "sensor" is "obs" where each slot of that belongs to one sensor throughout.

VARIABLES = {
    "forecast_mean": Variable(_STATE, "forecast mean"),
    "forecast_spread": Variable(_STATE, "forecast standard deviation"),
    "analysis_mean": Variable(_STATE, "analysis mean"),
    "analysis_spread": Variable(_STATE, "analysis standard deviation"),
    "smoothed_mean": Variable(_STATE, "smoothed mean"),
    "smoothed_spread": Variable(_STATE, "smoothed standard deviation"),
    "local_inflation": Variable(_STATE, "learned factor on each component's forecast anomalies"),
    "forecast_ensemble": Variable(_MEMBERS, "forecast members", is_thinned=True),
    "analysis_ensemble": Variable(_MEMBERS, "analysis members", is_thinned=True),
    "forecast_weight": Variable(_MEMBERS[:2], "weight of each forecast member", is_thinned=True),
    "analysis_weight": Variable(_MEMBERS[:2], "weight of each analysis member", is_thinned=True),
    "observation": Variable(_OBS, "observation"),
    "innovation": Variable(_OBS, "observation minus its mean forecast"),
    "analysis_residual": Variable(_OBS, "observation minus what the analysis mean predicts"),
    "predicted_spread": Variable(_OBS, "forecast standard deviation of the observed quantity"),
    "observation_error": Variable(_OBS, "standard deviation of the observation error"),
    "given_error_variance": Variable(_OBS, "error variance that came with the value, or 0"),
    "observation_flag": Variable(_OBS, "what became of the observation", "i1", Flag.MISSING),
    "observation_time": Variable(_OBS, "model time of the observation"),
    "observation_span": Variable(_OBS, "model time that the observation covers, up to its own"),
    "censored": Variable(_OBS, "-1 where the value lay below the observation, and 1 where above"),
    "open_loop_innovation": Variable(
        _OBS, "observation minus the mean of a run that assimilates nothing"
    ),
    "open_loop_crps": Variable(_OBS, "continuous ranked probability score of that run"),
    "open_loop_wis": Variable(_OBS, "weighted interval score of that run"),
    "open_loop_below": Variable(_OBS, "that run's chance of a reading below the observation"),
    "open_loop_equal": Variable(_OBS, "that run's chance of the very reading"),
    "forecast_readings": Variable(
        ("time", "member", "obs"), "a reading of each forecast member, with error", is_thinned=True
    ),
    "predicted_mean": Variable(("time", "sensor"), "mean prediction in a free forecast"),
    "predicted_quantile": Variable(
        ("time", "sensor", "quantile"), "quantile of the reading in a free forecast"
    ),
    "lead_mean": Variable((*_LEAD, "state"), "mean of the forecast from this time"),
    "lead_spread": Variable((*_LEAD, "state"), "standard deviation of the forecast from this time"),
    "lead_state_quantile": Variable(
        (*_LEAD, "state", "quantile"), "quantile of the forecast from this time"
    ),
    "lead_predicted": Variable((*_LEAD, "sensor"), "mean prediction, forecast from this time"),
    "lead_quantile": Variable(
        (*_LEAD, "sensor", "quantile"), "quantile of the reading, forecast from this time"
    ),
    "lead_ensemble": Variable(
        (*_LEAD, "member", "state"), "members of the forecast from this time"
    ),
    "lead_readings": Variable(
        (*_LEAD, "member", "sensor"), "a reading of each of those members, with error"
    ),
    "lead_weight": Variable(("time", "member"), "weight of each of those members"),
    "lead_failed": Variable(_LEAD, "1 where the model failed in the forecast from this time"),
    "verified_error": Variable(_VERIFIED, "observation minus its forecast from a lead earlier"),
    "verified_crps": Variable(_VERIFIED, "continuous ranked probability score of that forecast"),
    "verified_wis": Variable(_VERIFIED, "weighted interval score of that forecast"),
    "verified_below": Variable(_VERIFIED, "its chance of a reading below the observation"),
    "verified_equal": Variable(_VERIFIED, "its chance of the very reading"),
    "verified_persistence_error": Variable(
        _VERIFIED, "observation minus the sensor's last value at that forecast's start"
    ),
    "sensor_index": Variable(_OBS, "sensor that made the observation, or -1", "i4", -1),
    "log_evidence": Variable(("time",), "log density of the observations given earlier ones"),
    "truth": Variable(_STATE, "true state"),
    "rmse_forecast": Variable(("time",), "RMSE of the forecast mean"),
    "rmse_analysis": Variable(("time",), "RMSE of the analysis mean"),
    "rmse_smoothed": Variable(("time",), "RMSE of the smoothed mean"),
    "time": Variable(("time",), "model time"),
    "ensemble_time": Variable(("ensemble_time",), "model time of the stored ensembles"),
}


def is_thinned(name: str) -> bool:
    return name == "ensemble_time" or (name in VARIABLES and VARIABLES[name].is_thinned)


def grow(shapes: Shapes, block: Block) -> Shapes:
    """The smallest shapes that hold `block` as well."""
    grown = dict(shapes)
    for name, (first, values) in block.items():
        needed = [first + len(values), *values.shape[1:]]
        grown[name] = [max(pair) for pair in zip(needed, grown.get(name, needed), strict=True)]
    return grown


def place(target: Any, rows: Rows) -> None:
    """Write rows into an array or a netCDF variable that may be wider than they are."""
    count, *widths = rows.values.shape
    if rows.values.size:
        target[slice(rows.first, rows.first + count), *map(slice, widths)] = rows.values


def require_known_format(version: object, source: object) -> None:
    if not isinstance(version, int | np.integer):
        raise StorageError(f"{source} was not written by dafilter. Check the path.")
    if version > FORMAT:
        raise StorageError(
            f"{source} has format {version}, but this dafilter reads up to {FORMAT}. "
            "Upgrade dafilter to open it."
        )
