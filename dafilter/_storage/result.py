"""Assemble blocks of rows into a CF dataset, in memory or as a netCDF file.

A `header` holds what does not change along time: `attributes`, `coordinates` (each with its
`dimension`, `values` and `attributes`), the `clock`, shared `units` by dimension, and
`descriptions` of the step's diagnostics. It may have `constants`, variables of that same form.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np

from dafilter._series.observations import Flag
from dafilter._storage import archive
from dafilter._storage.archive import Tree
from dafilter._storage.schema import (
    FORMAT,
    VARIABLES,
    Block,
    Shapes,
    Variable,
    place,
)
from dafilter._support.arguments import Array
from dafilter._support.clock import MICROSECONDS, Clock
from dafilter._support.netcdf_access import NETCDF_LOCK, date_coder
from dafilter._support.ownership import SIGNATURE
from dafilter._support.units import units_attribute

if TYPE_CHECKING:
    import xarray as xr

_Described = tuple[str, Variable, dict[str, Any]]  # with its name and its attributes
_TIMES = ("time", "ensemble_time")
_WITHOUT_UNITS = (
    "local_inflation",
    "observation_time",
    "observation_span",
    "censored",
    "given_error_variance",
    *(f"{of}_{chance}" for of in ("verified", "open_loop") for chance in ("below", "equal")),
)

# CF wants a reference date on anything called time. UDUNITS reads "SINCE" in either case, but
# xarray turns numbers into dates only for the lower one, and so leaves model time as it is.
_NOMINAL_TIME = {
    "units": "days SINCE 0001-01-01",
    "calendar": "proleptic_gregorian",
    "units_metadata": "leap_seconds: none",
    "comment": "Numbers in the model's own unit of time. The units are only there to satisfy CF.",
}


def _variables(header: Tree, shapes: Shapes) -> Iterator[_Described]:
    """Each variable but the times, with its attributes."""
    for name in [*(n for n in VARIABLES if n in shapes), *sorted(shapes.keys() - VARIABLES)]:
        if name in _TIMES:
            continue
        diagnostic = Variable(("time",), header["descriptions"].get(name, name))
        variable = VARIABLES.get(name, diagnostic)
        attributes: dict[str, Any] = {"long_name": variable.long_name}
        is_of_state = name.startswith("rmse") or "state" in variable.dimensions
        is_of_sensors = not {"obs", "sensor"}.isdisjoint(variable.dimensions)
        measured = "state" if is_of_state else "obs" if is_of_sensors else ""
        renamed = {} if "sensor_index" in shapes else {"sensor": "obs"}
        if variable.is_thinned and "ensemble_time" in shapes:
            renamed["time"] = "ensemble_time"
        if not renamed.keys().isdisjoint(variable.dimensions):
            dimensions = tuple(renamed.get(name, name) for name in variable.dimensions)
            variable = variable._replace(dimensions=dimensions)
        if variable.dtype == "f8" and name not in _WITHOUT_UNITS and measured in header["units"]:
            attributes |= units_attribute(header["units"][measured])
        if name == "observation_flag":
            attributes["flag_values"] = np.array(list(Flag), np.int8)
            attributes["flag_meanings"] = " ".join(flag.name.lower() for flag in Flag)
        yield name, variable, attributes


def _sizes(header: Tree, shapes: Shapes, variables: list[_Described]) -> dict[str, int]:
    sizes = {name: shapes[name][0] for name in _TIMES if name in shapes}
    for name, variable, _ in variables:
        for dimension, size in zip(variable.dimensions, shapes[name], strict=True):
            sizes[dimension] = max(size, sizes.get(dimension, 0))
    for coordinate in (*header["coordinates"].values(), *header.get("constants", {}).values()):
        sizes.setdefault(coordinate["dimension"], len(coordinate["values"]))
    return sizes


def _time_coordinates(header: Tree, name: str, times: Array) -> dict[str, tuple[Any, Any]]:
    """Values and attributes of a time axis as they are stored."""
    # A slice of the result keeps this, and so still knows its burn-in and its free forecast.
    cycle = np.arange(1, len(times) + 1), {"long_name": "number of the cycle"}
    counted = {"cycle": cycle} if name == "time" else {}
    if header["clock"] is None:
        return {name: (times, {"long_name": VARIABLES[name].long_name}), **counted}
    clock = Clock(**header["clock"])
    elapsed = clock.microseconds(times)
    units = {**MICROSECONDS, "microseconds": 1}
    del units["weeks"]  # which CF's readers do not know
    unit = next(unit for unit, length in units.items() if not (elapsed % length).any())
    attributes = {
        "standard_name": "time",
        "long_name": "time",
        "units": f"{unit} since {clock.origin}",
        "calendar": clock.calendar,
    }
    if clock.calendar in ("standard", "julian", "proleptic_gregorian"):
        attributes["units_metadata"] = "leap_seconds: none"
    as_the_model_counts = {"long_name": f"model time, in {clock.unit} from {clock.origin}"}
    return {
        name: (elapsed // units[unit], attributes),
        f"model_{name}": (times, as_the_model_counts),
        **counted,
    }


def _attributes(header: Tree) -> dict[str, Any]:
    return {"Conventions": "CF-1.11", "dafilter_format": FORMAT, **header["attributes"]}


def _tables_of(
    blocks: Iterable[Block], variables: dict[str, Variable], sizes: dict[str, int]
) -> dict[str, Any]:
    """Rows that are the whole of their variable are taken as they are."""
    tables = {}
    for block in blocks:
        for name, rows in block.items():
            variable = variables[name]
            shape = [sizes[dimension] for dimension in variable.dimensions]
            if list(rows.values.shape) == shape and rows.values.dtype == variable.dtype:
                tables[name] = rows.values
                continue
            if name not in tables:
                tables[name] = variable.blank(shape)
            place(tables[name], rows)
    return tables


def to_dataset(header: Tree, shapes: Shapes, blocks: Iterable[Block]) -> "xr.Dataset":
    import xarray as xr  # slow to import, and a run that streams to a file can do without

    described = list(_variables(header, shapes))
    sizes = _sizes(header, shapes, described)
    kinds = {name: VARIABLES[name] for name in _TIMES if name in shapes}
    kinds |= {name: variable for name, variable, _ in described}
    tables = _tables_of(blocks, kinds, sizes)
    variables: dict[str, Any] = {
        name: xr.Variable(variable.dimensions, tables[name], attributes, fastpath=True)
        for name, variable, attributes in described
    }
    times = {name: tables[name] for name in _TIMES if name in shapes}
    coordinates = {
        name: (c["dimension"], c["values"], c["attributes"])
        for name, c in header["coordinates"].items()
    }
    for name, c in header.get("constants", {}).items():
        variables[name] = c["dimension"], c["values"], c["attributes"]
    for axis, numbers in times.items():
        for name, (values, attributes) in _time_coordinates(header, axis, numbers).items():
            coordinates[name] = (axis, values, attributes)
    dataset = xr.Dataset(variables, coordinates, _attributes(header))
    if header["clock"] is None:
        return dataset
    return xr.decode_cf(dataset, decode_times=date_coder(), decode_timedelta=False)


def write_netcdf(
    path: Path, header: Tree, shapes: Shapes, blocks: Iterable[Block], checkpoint: Tree
) -> None:
    """Write block by block, so that memory holds one at a time."""
    described = list(_variables(header, shapes))
    sizes = _sizes(header, shapes, described)
    with NETCDF_LOCK, netCDF4.Dataset(path, "w") as file:
        write_checkpoint(file, checkpoint)
        file.setncatts(_attributes(header))
        for dimension, size in sizes.items():
            file.createDimension(dimension, size)
        labels = {name: c["dimension"] for name, c in header["coordinates"].items()}
        labels = {name: along for name, along in labels.items() if name != along}
        of_sensors = [label for label, along in labels.items() if along == "sensor"]
        if of_sensors:
            file.coordinates = " ".join(of_sensors)  # no variable has that dimension to name them
        labels["cycle"] = "time"
        if header["clock"] is not None:
            labels |= {f"model_{axis}": axis for axis in _TIMES}
        for name, variable, attributes in described:
            fill = variable.fill if variable.dtype == "f8" else None
            stored = file.createVariable(name, variable.dtype, variable.dimensions, fill_value=fill)
            coordinates = [label for label, along in labels.items() if along in variable.dimensions]
            if coordinates:
                attributes["coordinates"] = " ".join(coordinates)
            stored.setncatts(attributes)
        file.set_auto_maskandscale(False)
        times = {name: np.empty(sizes[name]) for name in _TIMES if name in shapes}
        for block in blocks:
            for name, rows in block.items():
                if name in VARIABLES and VARIABLES[name].dtype != "f8":
                    # A fill value would make xarray read whole numbers as floats, so pad here.
                    short = (0, 0), (0, sizes["obs"] - rows.values.shape[1])
                    padded = np.pad(rows.values, short, constant_values=VARIABLES[name].fill)
                    rows = rows._replace(values=padded)
                place(times[name] if name in times else file[name], rows)
        for name, c in (header["coordinates"] | header.get("constants", {})).items():
            _write_vector(file, name, c["dimension"], c["values"], c["attributes"])
        for axis, numbers in times.items():
            for name, (values, attributes) in _time_coordinates(header, axis, numbers).items():
                if name == "time" and header["clock"] is None:
                    attributes |= {"standard_name": "time", **_NOMINAL_TIME}
                _write_vector(file, name, axis, values, attributes)


def write_dataset(
    path: Path, dataset: "xr.Dataset", checkpoint: Tree | None = None, mode: Any = "w"
) -> None:
    """A result that is whole in memory. Its labels become characters, as a run's do."""
    texts = [name for name, v in dataset.variables.items() if v.dtype.kind in "UO"]
    with NETCDF_LOCK:
        if checkpoint is not None:
            with netCDF4.Dataset(path, mode) as file:
                write_checkpoint(file, checkpoint)
            mode = "a"
        dataset.to_netcdf(
            path, mode, engine="netcdf4", encoding={name: {"dtype": "S1"} for name in texts}
        )


def write_checkpoint(file: Any, checkpoint: Tree) -> None:
    """Written first, it puts the signature at the file's start, where a cut file still has it."""
    group = file.createGroup("resume")
    group.setncattr(SIGNATURE, FORMAT)
    file.sync()
    content = np.frombuffer(archive.dumps(checkpoint), np.int8)
    group.createDimension("byte", len(content))
    _write_vector(group, "checkpoint", "byte", content, {"long_name": "NumPy archive"})


def _write_vector(file: Any, name: str, dimension: str, values: Any, attributes: Tree) -> None:
    write_values(file, name, (dimension,), values, attributes)


def write_values(
    file: Any, name: str, along: tuple[str, ...], values: Any, attributes: Tree
) -> None:
    dimensions = list(along)
    if values.dtype.kind == "U":
        # As characters: with netCDF's strings, opening a file that is open already can crash HDF5.
        values = np.char.encode(values, "utf-8").view("S1").reshape(*values.shape, -1)
        dimensions.append(file.createDimension(f"{name}_length", values.shape[-1]).name)
        attributes = attributes | {"_Encoding": "utf-8"}
    stored = file.createVariable(name, values.dtype, dimensions)
    stored[:] = values
    stored.setncatts(attributes)
