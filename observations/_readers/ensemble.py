"""An initial ensemble from a file."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from dafilter._core.ensemble import Ensemble, StoredEnsemble
from dafilter._geometry.coordinates import MEMBER_DIMENSIONS, member_dimension
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array
from dafilter._support.capacity import require_memory
from dafilter._support.clock import Clock
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.labels import folded, plain, reordering
from dafilter._support.netcdf_access import date_coder
from dafilter._support.units import warn_if_different
from dafilter.observations._readers import files, workbook
from dafilter.observations._readers.cf import numbers_of
from dafilter.observations._readers.numbers import decimal_mark, parse_number, to_numbers
from dafilter.observations._readers.options import Lookup, Options, position_of
from dafilter.observations._readers.text import find_table

_NO_MEMBERS = "This result holds no analysed members. Make it again with ensembles = 1."


def from_netcdf(
    data: xr.Dataset, variables: Sequence[str], layout: Layout | None, count: int | None
) -> Ensemble:
    """Only the first `count` members are read."""
    along = member_dimension(data)
    labels = {
        along,
        *" ".join(str(v.attrs.get("coordinates", "")) for v in data.variables.values()).split(),
    }
    known = [
        str(n)
        for n, v in data.variables.items()
        if along in v.dims and v.dtype.kind in "fiu" and n not in labels
    ]
    fields = list(dict.fromkeys(layout.names or ())) if layout else []
    chosen = variables or (fields if fields and set(fields) <= set(known) else known)
    if not variables and chosen is known and len(known) != 1:
        raise InputError(f"Which variables hold the state? Set `variables` from: {listing(known)}.")
    if order := reordering(chosen, fields):
        chosen = [chosen[k] for k in order]
    data = data.isel({along: slice(count)})
    arrays = [data[known[position_of(name, known, "variable")]] for name in chosen]
    require_memory(
        40.0 * sum(array.size for array in arrays), "The prior", "Ask for fewer `members`"
    )
    parts = [_on_grid(data, array, along, layout) for array in arrays]
    for array, part in zip(arrays, parts, strict=True):
        if len(gaps := np.argwhere(~(abs(part) < 1e30))):
            raise InputError(
                f"{array.name} has {len(gaps)} missing or invalid value(s), first in member "
                f"{gaps[0, 0]}. Fill them, or keep only the first so many `members`."
            )
    if layout and layout.units:
        firsts = np.cumsum([0, *(part.shape[1] for part in parts)])
        for array, first in zip(arrays, firsts[firsts < layout.size], strict=False):
            warn_if_different("Members", str(array.attrs.get("units", "")), layout.units[first])
    return Ensemble(np.hstack(parts))


def _on_grid(data: xr.Dataset, variable: xr.DataArray, along: str, layout: Layout | None) -> Array:
    """(member, point). A file may name and order a grid's axes differently from the model."""
    own = [name for name in variable.dims if name != along]
    in_file, axes = dict(zip(plain(own), own, strict=True)), []
    for axis, (values, _) in layout.coordinates.items() if layout else ():
        if (name := in_file.get(plain([axis])[0])) is None:
            continue
        axes.append(name)
        if name not in data.variables:
            continue
        stored, wanted = (
            numbers_of(data.variables[name]),
            list(dict.fromkeys(values[~np.isnan(values)])),
        )
        if len(stored) != len(wanted) or not np.allclose(stored, wanted):
            raise InputError(f"The file's {name} differs from the model's grid. Regrid or sort it.")
    others = [name for name in own if name not in axes and variable.sizes[name] > 1]
    if layout and len(layout.coordinates) > len(axes) and len(others) > 1:
        warnings.warn(
            f"The axes {listing(others)} of {variable.name} are taken as the grid's, in that order. "
            f"Rename them to {listing(layout.coordinates)} to have that checked.",
            DafilterWarning,
            stacklevel=5,
        )
    unpacked = xr.Variable(variable.dims, numbers_of(variable.variable))
    return unpacked.transpose(along, ..., *axes).values.reshape(variable.sizes[along], -1)


def last_analysis(result: xr.Dataset) -> Ensemble:
    """Rows after the last observation hold a free forecast, and are passed over."""
    if "analysis_ensemble" not in result:
        raise InputError(_NO_MEMBERS)
    along = str(result.analysis_ensemble.dims[0])
    numbers = {axis: result.get(f"model_{axis}", result[axis]).values for axis in ("time", along)}
    cycles = min(result.attrs.get("assimilated_cycles", np.inf), result.sizes["time"])
    rows = np.flatnonzero(numbers[along] <= numbers["time"][cycles - 1])
    if not len(rows):
        raise InputError(_NO_MEMBERS)
    last = result.isel({along: rows[-1]})
    is_weighted = "analysis_weight" in last and last.analysis_weight.std() > 0
    log_weights = np.log(last.analysis_weight.values.clip(1e-300)) if is_weighted else None
    if passed := int((numbers["time"][:cycles] > numbers[along][rows[-1]]).sum()):
        message = (
            f"The result's members are from {passed} cycle(s) before its end, as they were thinned."
        )
        warnings.warn(f"{message} To go on from its end, resume it.", DafilterWarning, stacklevel=4)
    time, origin = float(numbers[along][rows[-1]]), ""
    if f"model_{along}" in result.variables:
        time = date_coder().decode(result[along].variable[rows[-1:]]).values[0]
        origin = result[along].attrs["units"].partition(" since ")[2]
    names = result.state_name.values.tolist() if "state_name" in result.variables else []
    members = last.analysis_ensemble.values
    return StoredEnsemble(members, log_weights, time=time, time_origin=origin, names=names)


def posterior_of(result: xr.Dataset) -> Ensemble:
    """A calibration's. That of a forecast model is filled up to whole initial states."""
    members, attributes = result.posterior.values, result.attrs
    if "start" not in result:
        return Ensemble(members)
    states, time = np.tile(result.start.values, (len(members), 1)), attributes["start_time"]
    states[:, result.state_index.values] = members
    if origin := attributes.get("time_origin", ""):
        time = Clock(origin, attributes["time_unit"], attributes["calendar"]).dates(
            np.array([time])
        )[0]
    names = result.state_name.values.tolist() if "state_name" in result.variables else []
    return StoredEnsemble(states, time=time, time_origin=origin, names=names)


def from_numpy(path: Path, count: int | None) -> Array:
    stored = np.load(path, mmap_mode="r", allow_pickle=False)
    stored = stored[:count] if stored.ndim else stored
    require_memory(16.0 * stored.size, "The prior", "Ask for fewer `members`")
    return np.array(stored)


def from_table(path: Path, variables: Sequence[str], layout: Layout | None) -> Array:
    """A row for each member, under a header or without one."""
    if files.start_of(path).startswith(b"PAR1"):
        frame, delimiter = files.read_parquet(path), ","
    else:
        raw = files.read_bytes(path)
        is_workbook = workbook.is_workbook(raw)
        text = workbook.sheet_as_text(raw, None) if is_workbook else files.decoded(raw)[0]
        lines = [line for line in text.splitlines() if line.strip() and line[0] != "#"]
        separator = "," if lines and "," in lines[0] else None
        if lines and None not in (parse_number(cell, ".") for cell in lines[0].split(separator)):
            return np.loadtxt(lines, delimiter=separator, ndmin=2)
        is_one_column = all(parse_number(line, ".") is not None for line in lines[1:])
        if len(lines) > 1 and is_one_column and not set(lines[0]) & set(",;\t|"):
            frame, delimiter = pd.DataFrame({lines[0].strip('" '): lines[1:]}, dtype=object), ","
        else:
            frame, delimiter, *_ = find_table(text, Options())
    header = [str(name) for name in frame.columns]
    names = list(layout.names or ()) if layout else []
    by_name = len(set(names)) == len(names) and {*map(folded, names)} <= {*map(folded, header)}
    unnamed = [name for name in header if name and folded(name) not in MEMBER_DIMENSIONS]
    chosen = variables or (names if by_name and names else unnamed)
    lookup = Lookup(header, "column")
    columns = [frame.iloc[:, lookup[name]] for name in chosen]
    decimal = decimal_mark(columns, delimiter, Options())
    return np.column_stack([to_numbers(column, decimal, "Line") for column in columns])
