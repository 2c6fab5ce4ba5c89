"""Reading a result in blocks, and means over time."""

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from dafilter._series.observations import ASSIMILATED
from dafilter._support.arguments import Array, Indices, Mask, as_count
from dafilter._support.clock import Clock
from dafilter._support.errors import InputError

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
_VALUES_AT_ONCE = 200_000
_TABLES = "analysis_mean", "analysis_spread", "forecast_mean", "innovation", "observation_flag"


def as_run(result: object) -> xr.Dataset:
    """A result, or a slice of one, in which what was derived from the whole is put right."""
    if has_many_series(result):
        raise InputError("This result holds many series. Choose one, as in result.sel(series=...).")
    if isinstance(result, xr.Dataset) and result.attrs.get("kind") == "series":
        result = _alone(result)
    if not (
        isinstance(result, xr.Dataset)
        and all(name in result and result[name].ndim == 2 for name in _TABLES)
        and "log_evidence" in result
    ):
        raise InputError(
            "This is not the result of a run. Pass the whole Dataset from `assimilate` or "
            "`open_run`, or a slice that keeps its dimensions, such as isel(state=[2])."
        )
    if "cycle" not in result.coords:
        result = result.assign_coords(cycle=("time", np.arange(1, result.sizes["time"] + 1)))
    if result.sizes["state"] < result.attrs.get("state_size", 0):
        own = _own_components(result)
        stages = [s for s in ("forecast", "analysis", "smoothed") if f"rmse_{s}" in result]
        errors = {f"rmse_{s}": row_rms(own[f"{s}_mean"] - own.truth).variable for s in stages}
        result = result.assign(errors).drop_vars("sensor_component", errors="ignore")
        return result.assign_attrs(state_size=result.sizes["state"])
    return result


def has_many_series(result: object) -> bool:
    return isinstance(result, xr.Dataset) and "series" in result.dims


def each_series(result: xr.Dataset) -> Iterator[tuple[Any, xr.Dataset]]:
    """The label and the run of each series that has any cycle."""
    labels = result.series.values.tolist()
    for number in np.flatnonzero(result.assimilated_cycles.values):
        yield labels[number], as_run(result.isel(series=number))


def _alone(result: xr.Dataset) -> xr.Dataset:
    """One of many series, without the rows that belong to the others."""
    for axis, mark in (("time", "cycle"), ("ensemble_time", "is_stored")):
        if mark in result.coords:
            along = result[mark].dims[0]
            rows = np.flatnonzero(result[mark].values)
            is_one_stretch = (
                len(rows) and rows[-1] - rows[0] == len(rows) - 1
            )  # which is read faster
            result = result.isel({along: slice(rows[0], rows[-1] + 1) if is_one_stretch else rows})
            result = result.swap_dims({along: axis}) if along != axis else result
    attributes = {key: x for key, x in result.attrs.items() if key != "kind"}
    attributes["assimilated_cycles"] = int(result.assimilated_cycles)
    if result.outcome == "failed":
        attributes["status"] = f"stopped: {result.message.item()}"
    texts = [name for name in ("changes", "learning", "correction") if name in result]
    attributes |= {name: result[name].item() for name in texts if result[name].item()}
    run = result.drop_vars(["assimilated_cycles", "outcome", "message", *texts])
    run.attrs = attributes
    return run


def model_times(result: xr.Dataset) -> Array:
    return np.asarray(result["model_time" if "model_time" in result.coords else "time"].values)


def valid_times(result: xr.Dataset, start: Any, leads: Array) -> Any:
    """The times so much model time after one of the result's own."""
    if result.time.dtype.kind == "f":
        return start + leads
    unit = result.lead.attrs["time_unit"]
    return Clock.starting(start, unit).dates(leads)


def _own_components(result: xr.Dataset) -> xr.Dataset:
    """Without the outputs and estimated parameters, which come last, unless there is nothing else."""
    if "is_masked" in result.coords and (is_masked := result.is_masked.values > 0).any():
        result = result.isel(state=np.flatnonzero(~is_masked)).drop_vars(
            "sensor_component", errors="ignore"
        )
        result = result.assign_attrs(state_size=result.sizes["state"])
    marks = [result[name].values for name in ("is_output", "is_parameter") if name in result.coords]
    if marks and (count := int((np.sum(marks, axis=0) == 0).sum())):
        return result.isel(state=slice(count)).assign_attrs(state_size=count)
    return result


def assimilated_cycles(result: xr.Dataset) -> int:
    """The rows after these hold a free forecast."""
    return int(
        (as_run(result).cycle.values <= result.attrs.get("assimilated_cycles", np.inf)).sum()
    )


def scored(result: xr.Dataset, burn_in: int | None = None) -> xr.Dataset:
    """The cycles that count, and the model's own components. By default the case's burn-in."""
    result = as_run(result)
    if not (stop := assimilated_cycles(result)):
        raise InputError("This part of the run holds no analysis. Take one with observations.")
    first = int((result.cycle.values <= result.attrs.get("burn_in", 0)).sum())
    first = first if burn_in is None else as_count(burn_in, "burn_in", least=0)
    if first >= stop and burn_in is not None:
        raise InputError(f"burn_in = {burn_in} leaves none of the {stop} cycles. Lower it.")
    kept = result.isel(time=slice(first if first < stop else 0, stop))
    if "ensemble_time" in kept.dims:
        kept = kept.sel(ensemble_time=slice(kept.time.values[0], kept.time.values[-1]))
    if "truth" in kept and "state_period" in kept.coords:  # the shorter way round
        kept = kept.assign(truth=kept.truth - whole_turns(kept.truth - kept.analysis_mean))
    return _own_components(kept).assign_attrs(burn_in=0)


def whole_turns(differences: xr.DataArray) -> xr.DataArray:
    periods = differences.state_period
    return (differences / periods.where(periods > 0)).round().fillna(0) * periods


def blocks(data: Labelled, along: str = "time") -> Iterator[Labelled]:
    parts = data.data_vars.values() if isinstance(data, xr.Dataset) else [data]
    row = max(part.size // max(part.sizes.get(along, 1), 1) for part in parts)
    rows = max(1, _VALUES_AT_ONCE // max(row, 1))
    for first in range(0, data.sizes[along], rows):
        yield data.isel({along: slice(first, first + rows)})


def rms(rows: Array) -> Array:
    with np.errstate(invalid="ignore"):  # a row with nothing in it has no size
        return np.sqrt(np.nansum(rows**2, axis=1) / (~np.isnan(rows)).sum(axis=1))


def row_rms(table: xr.DataArray) -> xr.DataArray:
    """The root mean square at each time, leaving out the gaps."""
    values = np.concatenate([rms(block.values) for block in blocks(table)])
    return xr.DataArray(values, {"time": table.time.variable}, attrs=units_of(table))


def units_of(table: xr.DataArray) -> dict[str, Any]:
    return {key: table.attrs[key] for key in ("units", "units_label") if key in table.attrs}


def observation_blocks(result: xr.Dataset) -> Iterator[xr.Dataset]:
    tables = [name for name, v in result.data_vars.items() if v.dims == ("time", "obs")]
    return blocks(result[tables])


def sensor_labels(result: xr.Dataset) -> tuple[int, dict[Any, Any]]:
    """The number of sensors, and their coordinates along `sensor`."""
    along = "sensor" if "sensor_index" in result else "obs"
    labels = {name: ("sensor", c.values) for name, c in result.coords.items() if c.dims == (along,)}
    return result.sizes.get(along) or max(int(result.sensor_index.max()) + 1, 1), labels


def by_sensor(block: xr.Dataset, chosen: Mask) -> tuple[Indices, Indices, Indices]:
    """The rows, slots and sensors of some values: each sensor's together, in order of time."""
    rows, columns = np.nonzero(chosen)
    own = block.sensor_index.values[rows, columns] if "sensor_index" in block else columns
    order = np.argsort(own, kind="stable")
    return rows[order], columns[order], own[order]


def expected_size(block: xr.Dataset) -> Array:
    """Of each innovation; NaN where the observation was not used."""
    size = np.hypot(block.predicted_spread.values, block.observation_error.values)
    return np.where(np.isin(block.observation_flag.values, ASSIMILATED), size, np.nan)


def normalised_innovations(block: xr.Dataset) -> Array:
    return block.innovation.values / expected_size(block)


def typical_innovation(result: xr.Dataset) -> xr.DataArray:
    """At each time, in units of its expected size. Outliers count: a lost filter rejects many."""
    sizes = [
        rms(b.innovation.values / np.hypot(b.predicted_spread.values, b.observation_error.values))
        for b in observation_blocks(result)
    ]
    return xr.DataArray(np.concatenate(sizes), {"time": result.time.variable})


def mean_and_standard_error(series: xr.DataArray) -> tuple[float, float]:
    """The error allows for autocorrelation, by Geyer's (1992) initial positive sequence."""
    values = series.values[~np.isnan(series.values)]
    if (n := len(values)) < 4:
        return float(values.mean()) if n else np.nan, np.nan
    spectrum = np.fft.rfft(values - values.mean(), 2 * n)
    covariances = np.fft.irfft(abs(spectrum) ** 2)[: n - n % 2] / n
    pairs = covariances.reshape(-1, 2).sum(axis=1)
    positive = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
    return float(values.mean()), float(np.sqrt(max(2 * positive.sum() - covariances[0], 0) / n))


def show(time: xr.DataArray) -> str:
    """A time as it would be written."""
    value = time.values
    if value.dtype.kind == "f":
        return f"{value:.6g}"
    text = np.datetime_as_string(value, "s") if value.dtype.kind == "M" else str(value)
    return str(text).replace("T", " ").removesuffix(" 00:00:00")
