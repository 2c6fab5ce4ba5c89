"""`analysis.nc`: what one analysis did, on the fields' own grids."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from dafilter._driver.recording.recorder import Recorder
from dafilter._geometry.grid import Field, coordinates_of
from dafilter._offline.analysis import Plan
from dafilter._offline.tile_update import SUMMARIES
from dafilter._offline.tiling import Tile
from dafilter._series.observations import Flag
from dafilter._state.identity_model import outline_of
from dafilter._storage.archive import Tree
from dafilter._storage.ownership import is_result
from dafilter._storage.reading import kind_of, stored_checkpoint
from dafilter._storage.result import write_dataset
from dafilter._storage.schema import FORMAT, VARIABLES
from dafilter._support.errors import InputError
from dafilter._support.netcdf_access import NETCDF_LOCK
from dafilter._support.settings import describe

NAME = "analysis.nc"


def write_record(
    path: Path, plan: Plan, summaries: Iterable[tuple[Tile, Sequence[Any]]], kinds: Sequence[Any]
) -> None:
    """`summaries` are each tile's, and are written as they come. `kinds` are the fields' types."""
    fields, template = plan.source.grid.fields, plan.source.model.grid
    axes = [coordinates_of(template, field.name) for field in fields]  # type: ignore[arg-type]
    attributes = {
        "Conventions": "CF-1.11",
        "title": f"Analysis by {type(plan.step).__name__}",
        "history": "Created by dafilter",
        "dafilter_format": FORMAT,
        "kind": "analysis",
        "fields": json.dumps([field.name for field in fields]),
        "members": len(plan.source.labels),
        "seed": plan.stepper.seed,
        "settings": json.dumps(describe({"filter": plan.step})),
    }
    write_dataset(
        path, xr.Dataset({k: v for own in axes for k, v in own.items()}, attrs=attributes)
    )
    with NETCDF_LOCK:
        file = netCDF4.Dataset(path, "a")
    try:
        with NETCDF_LOCK:
            file.set_fill_off()
            for field, own, kind in zip(fields, axes, kinds, strict=True):
                _define(
                    file, field, [name for name, axis in own.items() if axis.dims != (name,)], kind
                )
        for tile, tables in summaries:
            plan.note(tile, tables)
            for field, table in zip((fields[k] for k in tile.fields), tables, strict=True):
                for suffix, values in zip(SUMMARIES, table, strict=True):
                    with NETCDF_LOCK:
                        file[f"{field.name}_{suffix}"][tile.region(field)] = values
    finally:
        with NETCDF_LOCK:
            file.close()
    write_dataset(path, xr.Dataset(_of_observations(plan)), plan.learned(), mode="a")


def _define(file: Any, field: Field, listed: list[str], kind: Any) -> None:
    for dimension in (name for name in field.sizes if name not in file.dimensions):
        file.createDimension(dimension, field.sizes[dimension])
    for suffix, meaning in SUMMARIES.items():
        variable = file.createVariable(
            f"{field.name}_{suffix}", kind, tuple(field.sizes), fill_value=np.nan
        )
        attributes = {
            "long_name": f"{meaning} of {field.name}",
            "units": field.units,
            "coordinates": " ".join(listed),
        }
        variable.setncatts({key: text for key, text in attributes.items() if text})


def _of_observations(plan: Plan) -> dict[str, xr.Variable]:
    outcome, places, fields = plan.finished()
    batch, (n, d) = outcome.batch, outcome.forecast.members.shape
    recorder = Recorder(
        {"member": n, "state": d, "obs": len(batch.values)}, 0, False, plan.stepper.layout, 1
    )
    recorder.add(outcome)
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
    if places is not None:
        for axis, column in zip(
            outline_of(plan.source.model).axes, places[is_there].T, strict=True
        ):
            found[f"observation_{axis}"] = xr.Variable(
                "obs", column, {"long_name": f"{axis} of the observation"}
            )
    found["observed_field"] = xr.Variable(
        "obs", fields[is_there], {"long_name": "field that it measures, if known"}
    )
    return found


def is_record(path: Path) -> bool:
    """One that is too damaged to open cannot be told from another result, and counts too."""
    if not is_result(path):
        return False
    try:
        with NETCDF_LOCK, netCDF4.Dataset(path) as file:
            return getattr(file, "kind", "") == "analysis"
    except OSError:
        return True


def learned_in(path: Path) -> Tree:
    path = path / NAME if path.is_dir() else path
    if kind_of(path) != "analysis":
        raise InputError(f"{path} is no {NAME} of an earlier analysis. Check the path.")
    return stored_checkpoint(path)
