"""A result's rows of components, as fields on their grids."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from dafilter._series.observations import Flag
from dafilter._support.errors import InputError

_NAMES = {"analysis_mean": "mean", "analysis_spread": "spread"}
_OF_VALUES = ("observation", "innovation", "observation_flag")


def on_grid(result: xr.Dataset) -> xr.Dataset:
    """Put a run or a calibration back on its model's grids.

    Args:
        result: whole along its components. Select a time first if it is large, since it is loaded.

    Returns:
        For each field, `NAME_mean`, `NAME_spread` and `NAME_increment`; with a truth, `NAME_error`; and
        every other variable along the components, such as `NAME_forecast_mean`. For a single time
        it also has the observations and their places, as an `analysis.nc` has.
    """
    if result.attrs.get("kind") == "analysis":
        return result
    along = "parameter" if "posterior" in result else "state"
    result, fields, first = _with_summaries(result), xr.Dataset(), 0
    described = (
        json.loads(result.attrs["grid"]) if "grid" in result.attrs else _guessed(result, along)
    )
    if sum(math.prod(field["sizes"].values()) for field in described) > result.sizes[along]:
        raise InputError("This result holds only a part of its grid. Pass all its components.")
    for field in described:
        dims, shape = tuple(field["sizes"]), tuple(field["sizes"].values())
        own, first = (
            result.isel({along: slice(first, first + math.prod(shape))}),
            first + math.prod(shape),
        )
        listed = []
        for axis, (used, attributes) in field["axes"].items():
            values = xr.Variable(dims, own[axis].values.reshape(shape)).isel(
                {d: 0 for d in dims if d not in used}
            )
            label = used[0] if len(used) == 1 and len(field["axes"]) == len(dims) else axis
            label = (
                f"{axis}_{field['name']}"
                if label in fields.coords and not fields[label].variable.equals(values)
                else label
            )
            fields.coords[label] = xr.Variable(values.dims, values.values, attributes)
            listed.append(label)
        for name, variable in own.data_vars.items():
            if variable.dims[-1:] == (along,):
                attributes = variable.attrs | ({"units": field["units"]} if field["units"] else {})
                table = variable.values.reshape(*variable.shape[:-1], *shape)
                label = f"{field['name']}_{_NAMES.get(str(name), name)}"
                fields[label] = xr.Variable(
                    (*variable.dims[:-1], *dims),
                    table,
                    attributes,
                    {"coordinates": " ".join(listed)},
                )
    kept = {
        name: c.variable
        for name, c in result.coords.items()
        if set(c.dims) <= {"time", "ensemble_time"}
    }
    fields = fields.assign_coords(kept).assign(_observations(result, described))
    return fields.assign_attrs(fields=json.dumps([field["name"] for field in described]))


def _with_summaries(result: xr.Dataset) -> xr.Dataset:
    if "posterior" in result:
        mean, before = result.posterior.mean("member"), result.prior.mean("member")
        result = result.assign(
            analysis_mean=mean, analysis_spread=result.posterior.std("member", ddof=1)
        )
        result = result.drop_vars("run_parameters", errors="ignore")
    elif "analysis_mean" in result:
        mean, before = result.analysis_mean, result.forecast_mean
    else:
        raise InputError(
            "This is not the result of a run or a calibration. Pass the whole Dataset."
        )
    result = result.assign(
        increment=(mean - before).assign_attrs(long_name="analysis minus forecast")
    )
    if "truth" in result:
        result = result.assign(
            error=(mean - result.truth).assign_attrs(long_name="analysis minus truth")
        )
    return result


def _guessed(result: xr.Dataset, along: str) -> list[dict[str, Any]]:
    """Files that describe no grid had every field on one regular grid."""
    axes = {
        str(name): c
        for name, c in result.coords.items()
        if c.dims == (along,)
        and c.dtype.kind == "f"
        and name not in ("lower_bound", "upper_bound", "state_period")
    }
    is_placed = (
        np.all([c.notnull().values for c in axes.values()], axis=0) if axes else np.zeros(0, bool)
    )
    sizes = {name: len(np.unique(c.values[is_placed])) for name, c in axes.items()}
    if not axes or is_placed.sum() % (points := math.prod(sizes.values())):
        raise InputError("This result has no grid. Give the model one.")
    order = sorted(
        axes, key=lambda name: -int(np.argmax(axes[name].values != axes[name].values[0]))
    )
    names = (
        result.state_name.values if "state_name" in result.coords else np.full(len(is_placed), "x")
    )
    field = {
        "sizes": {k: sizes[k] for k in order},
        "axes": {k: ([k], axes[k].attrs) for k in order},
        "units": "",
    }
    return [field | {"name": str(name)} for name in names[: is_placed.sum() : points]]


def _observations(result: xr.Dataset, described: list[dict[str, Any]]) -> dict[str, xr.Variable]:
    if (
        "observation_flag" not in result
        or result.observation_flag.ndim != 1
        or "sensor_field" not in result.coords
    ):
        return {}
    is_there = result.observation_flag.values != Flag.MISSING
    sensors = (
        result.sensor_index.values if "sensor_index" in result else np.arange(len(is_there))
    )[is_there]
    found = {name: result[name].values[is_there] for name in _OF_VALUES}
    found["observed_field"] = result.sensor_field.values[sensors]
    for axis in {
        axis for field in described for axis in field["axes"] if f"sensor_{axis}" in result.coords
    }:
        found[f"observation_{axis}"] = result[f"sensor_{axis}"].values[sensors]
    return {name: xr.Variable("obs", values) for name, values in found.items()}
