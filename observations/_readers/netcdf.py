"""Observations in CF netCDF files and xarray objects."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from dafilter._support.arguments import Array
from dafilter._support.clock import is_date
from dafilter._support.errors import InputError, listing
from dafilter._support.labels import plain
from dafilter.observations._readers.numbers import drop_undeclared_fills, without_fills
from dafilter.observations._readers.options import Options, as_list, position_of
from dafilter.observations._readers.table import Content
from dafilter.observations._records import MOST_VALUES, Records

_GEOGRAPHIC = (("longitude", "lon", "degrees_east"), ("latitude", "lat", "degrees_north"))


def from_xarray(source: xr.Dataset | xr.DataArray, options: Options) -> Content:
    """Every element of a variable, apart from time, is one sensor."""
    data = (
        source.to_dataset(name=source.name or "value")
        if isinstance(source, xr.DataArray)
        else source
    )
    if any("scale_factor" in v.attrs or "_FillValue" in v.attrs for v in data.variables.values()):
        data = xr.decode_cf(data, decode_timedelta=False)
    data = data.set_coords([name for name in data.data_vars if "cf_role" in data[name].attrs])
    data = _selected(data, options)
    time = _variable(data, as_list(options.time)[0]) if options.time else _time_variable(data)
    if time.ndim != 1:
        raise InputError(f"The time {time.name} has {time.ndim} dimensions. Give it one.")
    names = as_list(options.columns or options.value) or [_only_variable(data, time, options)]
    variables = [_variable(data, name) for name in names]
    if (count := sum(variable.size for variable in variables)) > MOST_VALUES:
        raise InputError(
            f"The variables hold {count:,} values, and the limit is {MOST_VALUES:,}. "
            "Choose a part with `select`."
        )
    (along,) = time.dims
    values = np.hstack([_values(variable, along, options) for variable in variables])
    variances = None
    if errors := options.errors_for(len(variables)):
        pairs = zip(errors, variables, strict=True)
        shaped = [_variable(data, e).broadcast_like(v).transpose(*v.dims) for e, v in pairs]
        sizes = np.hstack([_values(error, along, options) for error in shaped])
        variances = np.sign(sizes) * sizes**2 if options.error_sd else sizes
    stamps = time.values
    if stamps.dtype.kind in "fiu":
        stamps = stamps.astype(np.float64)
    elif stamps.dtype.kind == "M" and time.encoding.get("dtype") == np.float32:
        stamps = (stamps + np.timedelta64(500, "ms")).astype("datetime64[s]")  # finer is noise
    records = Records.of_table(stamps, values, variances)
    if stations := _ragged_stations(data, along):
        dimension, station = stations
        each = data.sizes[dimension]
        records = records._replace(sensors=records.sensors * each + np.repeat(station, len(names)))
        variables = [data[dimension].rename(v.name).assign_attrs(v.attrs) for v in variables]
    labels, units, places, quantities, grids = [], [], [], [], []
    for variable in variables:
        sensors = variable.isel({along: 0}, drop=True, missing_dims="ignore")
        labels += _labels(sensors, len(variables) > 1)
        units += [str(variable.attrs.get("units", ""))] * sensors.size
        quantities += [str(variable.name)] * sensors.size
        grids.append(_grid_of(sensors))
        places.append(_positions(data, sensors, as_list(options.position)))
    positions = np.vstack(places) if all(place.size for place in places) else None
    shared = [axis for axis in grids[0] if all(axis in grid for grid in grids)]
    clues = {
        "quantities": quantities,
        "grid": {a: np.hstack([g[a] for g in grids]) for a in shared},
    }
    return records, labels, {"units": units, "positions": positions, **clues}


def _grid_of(sensors: xr.DataArray) -> dict[str, Array]:
    axes = [sensors[name] for name in sensors.indexes if sensors[name].dtype.kind in "fiu"]
    spread = (axis.variable.set_dims(dict(sensors.sizes)).values.ravel() for axis in axes)
    return dict(zip(plain(axis.name for axis in axes), spread, strict=True))


def _variable(data: xr.Dataset, name: str) -> xr.DataArray:
    known = list(data.variables)
    return data[known[position_of(name, known, "variable")]]


def _selected(data: xr.Dataset, options: Options) -> xr.Dataset:
    for name, kept in (options.select or {}).items():
        labels = _variable(data, name)
        if labels.ndim != 1:
            raise InputError(f"`select` needs a coordinate with one dimension, unlike {name}.")
        known, chosen = [_text(label) for label in labels.values], []
        for label in as_list(kept):
            chosen.append(position_of(_text(label), known, f"value of {name}:"))
        data = data.isel({labels.dims[0]: chosen})
    return data


def _text(label: Any) -> str:
    if isinstance(label, float | np.floating):
        return f"{label:.7g}"
    return (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()


def _time_variable(data: xr.Dataset) -> xr.DataArray:
    def is_marked(v: xr.DataArray) -> bool:
        return "time" in (v.name, v.attrs.get("standard_name")) or v.attrs.get("axis") == "T"

    series = [data[name] for name in data.variables if data[name].ndim == 1 and data[name].size]
    dated = [v for v in series if v.dtype.kind in "MO" and not isinstance(v.values[0], str | bytes)]
    found = list(filter(is_marked, series)) or [v for v in dated if is_date(v.values[0])]
    if len(found) != 1:
        raise InputError(
            f"Which variable is the time? Set `time` to one of: {listing(data.variables)}."
        )
    return found[0]


def _only_variable(data: xr.Dataset, time: xr.DataArray, options: Options) -> str:
    other = {
        time.name,
        time.attrs.get("bounds"),
        *as_list(options.error_sd or options.error_variance),
    }
    found = [
        str(name)
        for name, v in data.data_vars.items()
        if time.dims[0] in v.dims and v.dtype.kind in "fiu" and name not in other
        if "instance_dimension" not in v.attrs
    ]
    if len(found) != 1:
        raise InputError(f"Which variables are observed? Set `columns` from: {listing(found)}.")
    return found[0]


def _values(variable: xr.DataArray, along: Any, options: Options) -> Array:
    """(time, sensor). xarray has applied the packing and the fill values, but no valid range."""
    if along not in variable.dims or variable.dtype.kind not in "fiub":
        raise InputError(f"{variable.name} is not a series of numbers over time. Check `columns`.")
    values = variable.transpose(along, ...).values.astype(np.float64)
    values = without_fills(values.reshape(len(values), -1), options)
    low, high = variable.attrs.get("valid_range", (-np.inf, np.inf))
    limits = np.array([variable.attrs.get("valid_min", low), variable.attrs.get("valid_max", high)])
    scale, offset = variable.encoding.get("scale_factor", 1), variable.encoding.get("add_offset", 0)
    stored = [variable.attrs[key] for key in variable.attrs if str(key).startswith("valid_")]
    if stored and np.asarray(stored[0]).dtype.kind in "iu":  # the range is of the packed numbers
        limits = np.sort(np.add(limits, [-0.5, 0.5]) * scale + offset)
    values[(values < limits[0]) | (values > limits[1])] = np.inf
    return drop_undeclared_fills(values, str(variable.name), options)


def _ragged_stations(data: xr.Dataset, along: Any) -> tuple[str, Any] | None:
    """CF's two ragged layouts: the station dimension, and each sample's station."""
    for variable in data.variables.values():
        if variable.attrs.get("sample_dimension") == along:
            return str(variable.dims[0]), np.repeat(np.arange(variable.size), variable.values)
        if "instance_dimension" in variable.attrs and variable.dims == (along,):
            return variable.attrs["instance_dimension"], variable.values.astype(np.intp)
    return None


def _labels(sensors: xr.DataArray, with_name: bool) -> list[str]:
    parts = [[str(sensors.name)]] if with_name or not sensors.dims else []
    for dimension in sensors.dims:
        named = [
            c for c in sensors.coords.values() if "cf_role" in c.attrs and c.dims == (dimension,)
        ]
        texts = [_text(label) for label in (named[0] if named else sensors[dimension]).values]
        parts.append(texts if named or sensors.ndim == 1 else [f"{dimension}={t}" for t in texts])
    return [" ".join(words) for words in itertools.product(*parts)]


def _positions(data: xr.Dataset, sensors: xr.DataArray, chosen: list[str]) -> Array:
    """Each sensor's `chosen` coordinates, else its (longitude, latitude), else nothing."""

    def at_sensors(coordinate: Any) -> Array:
        return coordinate.set_dims(dict(sensors.sizes)).values.astype(np.float64).ravel()

    if chosen:
        variables = [_variable(data, name).variable for name in chosen]
        if not all(set(v.dims) <= set(sensors.dims) for v in variables):
            raise InputError(f"{listing(chosen)} must vary by sensor alone. Check `position`.")
        return np.column_stack([at_sensors(v) for v in variables])
    columns = []
    for words in _GEOGRAPHIC:
        for name, v in data.variables.items():
            marks = {name, v.attrs.get("standard_name"), v.attrs.get("units")}
            if marks & set(words) and set(v.dims) <= set(sensors.dims):
                columns.append(at_sensors(v))
                break
    return np.column_stack(columns) if len(columns) == 2 else np.zeros((0, 2))
