"""`analysis.nc`: what one analysis did, on the fields' own grids."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np
import xarray as xr

from dafilter._core.grid import coordinates_of
from dafilter._core.observations import Flag
from dafilter._core.operator import quantities_of
from dafilter._core.step import AnalysisStep
from dafilter._driver.recording.recorder import Recorder
from dafilter._offline.analysis import Analysed
from dafilter._storage.archive import Tree
from dafilter._storage.reading import kind_of, stored_checkpoint
from dafilter._storage.schema import FORMAT, VARIABLES
from dafilter._support.errors import InputError
from dafilter._support.settings import describe

NAME = "analysis.nc"


def record_of(done: Analysed, template: xr.Dataset, step: AnalysisStep) -> xr.Dataset:
    before = done.prior.mean(axis=0)
    summaries = {
        "mean": (done.posterior.mean(axis=0), "analysis mean"),
        "spread": (done.posterior.std(axis=0, ddof=1), "analysis standard deviation"),
        "increment": (done.posterior.mean(axis=0) - before, "analysis mean minus forecast mean"),
        "forecast_spread": (done.prior.std(axis=0, ddof=1), "forecast standard deviation"),
    }
    record, names = xr.Dataset(), []
    for suffix, (values, meaning) in summaries.items():
        for field, own in done.by_field(values):
            attributes = {"long_name": f"{meaning} of {field.name}"} | (
                {"units": field.units} if field.units else {}
            )
            axes = coordinates_of(template, field.name)
            record = record.assign_coords(axes)
            record[f"{field.name}_{suffix}"] = xr.Variable(tuple(field.sizes), own, attributes)
            if listed := [name for name, axis in axes.items() if axis.dims != (name,)]:
                record[f"{field.name}_{suffix}"].encoding["coordinates"] = " ".join(listed)
            names.append(field.name)
    record.attrs = {
        "Conventions": "CF-1.11",
        "title": f"Analysis by {type(step).__name__}",
        "history": "Created by dafilter",
        "dafilter_format": FORMAT,
        "kind": "analysis",
        "fields": json.dumps(list(dict.fromkeys(names))),
        "members": len(done.prior),
        "seed": done.seed,
        "settings": json.dumps(describe({"filter": step})),
    }
    return record.assign(_of_observations(done))


def _of_observations(done: Analysed) -> dict[str, xr.Variable]:
    batch, layout, (n, d) = done.outcome.batch, done.layout, done.prior.shape
    recorder = Recorder({"member": n, "state": d, "obs": len(batch.values)}, 0, False, layout, 1)
    recorder.add(done.outcome)
    is_there, found = batch.flags != Flag.MISSING, {}
    for name, (_, values) in recorder.take().items():
        variable = VARIABLES.get(name)
        if variable is None or name == "log_evidence":
            found[name] = xr.Variable(
                (), values[0], {"long_name": variable.long_name if variable else name}
            )
        elif variable.dimensions[-1] == "obs":
            found[name] = xr.Variable("obs", values[0][is_there], {"long_name": variable.long_name})
    found["observation_flag"].attrs |= {
        "flag_values": np.array(list(Flag), np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in Flag),
    }
    sensors, series = batch.sensor_indices[is_there], batch.series
    if series.names and any(series.names):
        found["sensor_name"] = xr.Variable(
            "obs", np.array(series.names)[sensors], {"long_name": "sensor"}
        )
    if (places := layout.locate(batch.operator)) is not None:
        for axis, column in zip(layout.axes, places[is_there].T, strict=True):
            found[f"observation_{axis}"] = xr.Variable(
                "obs", column, {"long_name": f"{axis} of the observation"}
            )
    fields = np.array([*(layout.names or ()), ""])[
        quantities_of(batch.operator, d, len(is_there))[is_there]
    ]
    found["observed_field"] = xr.Variable(
        "obs", fields, {"long_name": "field that it measures, if known"}
    )
    return found


def learned_in(path: Path) -> Tree:
    path = path / NAME if path.is_dir() else path
    if kind_of(path) != "analysis":
        raise InputError(f"{path} is no {NAME} of an earlier analysis. Check the path.")
    return stored_checkpoint(path)
