"""`analysis.nc`: what one analysis did, on the fields' own grids."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from dafilter._analysis.periodic import circle_of
from dafilter._core.error_law import censored_sides
from dafilter._geometry.coordinates import coordinates_of
from dafilter._geometry.grid import Field
from dafilter._numerics.weights import moments
from dafilter._offline.analysis import Plan, Result
from dafilter._offline.member import Member
from dafilter._offline.observed import Observed, observed_in
from dafilter._offline.own_times import records_of, time_of_analysis
from dafilter._offline.tile_update import SUMMARIES, Summary
from dafilter._offline.tiling import Tile
from dafilter._series.observations import Flag
from dafilter._state.identity_model import outline_of
from dafilter._storage.archive import Tree
from dafilter._storage.reading import kind_of, stored_checkpoint
from dafilter._storage.result import write_dataset
from dafilter._storage.schema import FORMAT, VARIABLES
from dafilter._support.clock import NUMPY_CALENDAR
from dafilter._support.errors import InputError
from dafilter._support.netcdf_access import NETCDF_LOCK
from dafilter._support.ownership import is_result
from dafilter._support.settings import describe
from dafilter.formats import Format

NAME = "analysis.nc"


def write_record(
    path: Path,
    plan: Plan,
    summaries: Iterable[tuple[Tile, Summary]],
    kinds: Sequence[Any],
    inferred: Mapping[str, str],
) -> Result:
    """`summaries` are each tile's, and are written as they come.

    `kinds` are the fields' types, and `inferred` are further attributes.
    """
    fields = plan.source.grid.fields
    template = plan.source.model.grid
    axes = coordinates_of(template, [field.name for field in fields]).values()  # type: ignore[arg-type]
    attributes = {
        "Conventions": "CF-1.11",
        "title": f"Analysis by {type(plan.step).__name__}",
        "history": "Created by dafilter",
        "dafilter_format": FORMAT,
        "kind": "analysis",
        "fields": json.dumps([field.name for field in fields]),
        "members": len(plan.source.labels),
        "seed": plan.seed,
        "settings": json.dumps(describe({"filter": plan.step})),
        **inferred,
    }
    coordinates = {name: axis for of_field in axes for name, axis in of_field.items()}
    write_dataset(path, xr.Dataset(coordinates, attrs=attributes))
    with NETCDF_LOCK:
        file = netCDF4.Dataset(path, "a")
    try:
        with NETCDF_LOCK:
            file.set_fill_off()
            for field, of_field, dtype in zip(fields, axes, kinds, strict=True):
                auxiliary = [name for name, axis in of_field.items() if axis.dims != (name,)]
                _define(file, field, auxiliary, dtype)
        for tile, summary in summaries:
            plan.note(tile, summary)
            for field, table in zip((fields[k] for k in tile.fields), summary.tables, strict=True):
                for suffix, values in zip(SUMMARIES, table, strict=True):
                    with NETCDF_LOCK:
                        file[f"{field.name}_{suffix}"][tile.region(field)] = values
    finally:
        with NETCDF_LOCK:
            file.close()
    plan.warn_of_partial_cells()
    result = plan.finished()
    variables = _of_the_whole(result, plan.step.diagnostic_names) | _of_observations(
        result, observed_in(plan.kinds, result), outline_of(plan.source.model).axes
    )
    write_dataset(path, xr.Dataset(variables), plan.learned(), mode="a")
    return result


def inferred_of(first: Member, names: Sequence[str]) -> dict[str, str]:
    """What the record says of how the members were read."""
    view = first.view
    totals = {name: x for name, x in view.totals_in(first.stored).items() if name in names}
    found = {
        "model_format": None if type(view.format) is Format else type(view.format).__name__,
        "analysis_time": time_of_analysis(first, records_of(first, names[0])),
        "record": json.dumps(first.record) if first.record else None,
        "totals": json.dumps(totals) if totals else None,
    }
    return {key: text for key, text in found.items() if text is not None}


def _define(file: Any, field: Field, auxiliary: list[str], dtype: Any) -> None:
    for dimension in (name for name in field.sizes if name not in file.dimensions):
        file.createDimension(dimension, field.sizes[dimension])
    for suffix, meaning in SUMMARIES.items():
        variable = file.createVariable(
            f"{field.name}_{suffix}", dtype, tuple(field.sizes), fill_value=np.nan
        )
        attributes = {
            "long_name": f"{meaning} of {field.name}",
            "units": field.units,
            "coordinates": " ".join(auxiliary),
        }
        variable.setncatts({key: text for key, text in attributes.items() if text})


def _of_the_whole(result: Result, meanings: Mapping[str, str]) -> dict[str, xr.Variable]:
    variables = {}
    for name, value in result.diagnostics.items():
        if name in VARIABLES or not name.isidentifier():
            raise InputError(f"A diagnostic cannot be called {name!r}. Rename it.")
        variables[name] = xr.Variable((), float(value), {"long_name": meanings.get(name, name)})
    meaning = VARIABLES["log_evidence"].long_name
    variables["log_evidence"] = xr.Variable((), result.log_evidence, {"long_name": meaning})
    return variables


def _of_observations(
    result: Result, observed: Observed, axes: Sequence[str]
) -> dict[str, xr.Variable]:
    """Those that are missing are left out."""
    batch = result.batch
    is_there = batch.flags != Flag.MISSING
    columns = {name: (x, VARIABLES[name].long_name) for name, x in _as_in_a_run(result).items()}
    names = batch.series.names
    if names and any(names):
        columns["sensor_name"] = np.array(names)[batch.sensor_indices], "sensor"
    if result.places is not None:
        for axis, coordinate in zip(axes, result.places.T, strict=True):
            columns[f"observation_{axis}"] = coordinate, f"{axis} of the observation"
    columns["observed_field"] = observed.fields, "field that it measures, if known"
    columns["observation_kind"] = observed.kinds, "kind of the observation, as its file names it"
    if not np.isnat(observed.dates).all():
        seconds = (observed.dates - np.datetime64("1970", "us")) / np.timedelta64(1, "s")
        columns["observation_time"] = seconds, "time of the observation"
    variables: dict[str, xr.Variable] = {
        name: xr.Variable("obs", values[is_there], {"long_name": meaning})
        for name, (values, meaning) in columns.items()
    }
    if "observation_time" in variables:
        clock = {"units": "seconds since 1970-01-01", "calendar": NUMPY_CALENDAR}
        variables["observation_time"].attrs |= clock
    variables["observation_flag"].attrs |= {
        "flag_values": np.array(list(Flag), np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in Flag),
    }
    return variables


def _as_in_a_run(result: Result) -> dict[str, Any]:
    """The variables that a run's result has for each observation."""
    batch = result.batch
    y = batch.values
    members = len(result.predictions)
    mean, spread = moments(np.ascontiguousarray(result.predictions), np.full(members, 1 / members))
    is_absent = np.isin(batch.flags, (Flag.MISSING, Flag.INVALID))
    is_blank = is_absent | ~np.isfinite(mean)
    columns: dict[str, Any] = {"observation": y, "observation_flag": batch.flags}
    sides = censored_sides(batch.error, y)
    if sides is not None:
        columns["censored"] = np.where(sides == 0, np.nan, sides)
        is_blank |= sides != 0  # a limit is no measure of the forecast's error
    circle = circle_of(batch.error, len(y))
    fitted = circle.near(result.fitted, y) if circle else result.fitted
    columns["innovation"] = np.where(is_blank, np.nan, y - mean)
    columns["analysis_residual"] = np.where(is_blank, np.nan, y - fitted)
    columns["predicted_spread"] = spread
    columns["observation_error"] = np.sqrt(np.where(is_absent, np.nan, batch.error.variance(mean)))
    if batch.variances is not None:
        columns["given_error_variance"] = batch.variances
    if batch.sensors is not None:
        columns["sensor_index"] = batch.sensors
    return {name: x.astype(VARIABLES[name].blank([0]).dtype) for name, x in columns.items()}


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
