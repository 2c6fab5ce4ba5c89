"""Any result as one long table: a row for each value, and a column for each of its labels."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dafilter._storage.schema import VARIABLES
from dafilter._support.errors import require_known
from dafilter.diagnostics._series import as_run, each_series, has_many_series, valid_times

LAST_COLUMNS = ["variable", "value", "text"]
_ROWS_AT_ONCE = 200_000
# Coordinates that describe a label further, and would only be repeated in every row.
_LEFT_OUT = {
    *("cycle", "model_time", "model_ensemble_time", "is_stored", "is_masked"),
    *("is_parameter", "is_output", "lower_bound", "upper_bound", "state_period"),
    *("sensor_component", "sensor_period", "sensor_statistic", "sensor_field"),
}
_FIRST = ("series", "time", "lead", "valid_time", "quantile")


def chosen_variables(result: xr.Dataset, names: Sequence[str] | None) -> list[str]:
    """By default all, but for a run's members, which would dwarf the rest."""
    present = [str(name) for name in result.data_vars]
    if names:
        require_known("variable", names, present)
        return list(names)
    is_run = "analysis_mean" in result
    left_out = {name for name, v in VARIABLES.items() if is_run and "member" in v.dimensions}
    return [
        name
        for name in present
        if name not in {*left_out, "sensor_index", "learning", "correction"}
    ]


def tidy_tables(result: xr.Dataset, names: list[str]) -> Iterator[pd.DataFrame]:
    """Parts of the table, all with the same columns and types. The first one is empty."""
    types: dict[str, Any] = {}
    for part in _parts(result, names, is_trial=True):
        for column, dtype in part.dtypes.items():
            types.setdefault(str(column), _nullable(dtype))
    types |= {"variable": "string", "value": "float64", "text": "string"}
    middle = [name for name in types if name not in (*_FIRST, *LAST_COLUMNS)]
    columns = [name for name in (*_FIRST, *middle, *LAST_COLUMNS) if name in types]
    types = {name: types[name] for name in columns}
    yield pd.DataFrame(columns=columns).astype(types)
    for part in _parts(result, names, is_trial=False):
        if len(part):
            yield part.reindex(columns=columns).astype(types)


def _nullable(dtype: Any) -> str:
    kinds = {"i": "Int64", "u": "Int64", "f": "float64", "b": "boolean", "M": "datetime64[us]"}
    return kinds.get(dtype.kind, "string")


def _parts(result: xr.Dataset, names: list[str], is_trial: bool) -> Iterator[pd.DataFrame]:
    """A trial has one value of each variable, to show its columns."""
    if not has_many_series(result):
        run = as_run(result) if "analysis_mean" in result else result
        for name in names:
            yield from _of_variable(run, name, is_trial)
        return
    of_series = [name for name in names if result[name].dims == ("series",)]
    for name in of_series:
        yield from _of_variable(result, name, is_trial)
    for _, run in each_series(result):
        for name in names:
            if name not in of_series:
                yield from _of_variable(run, name, is_trial)
        if is_trial:
            return


def _of_variable(result: xr.Dataset, name: str, is_trial: bool) -> Iterator[pd.DataFrame]:
    whole = result[name]
    whole = whole.assign_coords(
        {d: np.arange(whole.sizes[d]) for d in whole.dims if d not in whole.coords}
    )
    if "obs" in whole.dims and "sensor_index" in result:  # a slot has another sensor at each time
        whole = whole.assign_coords(_of_slots(result, whole))
    if "ensemble_time" in whole.dims:
        whole = whole.rename(ensemble_time="time")
    if is_trial:
        yield _table(result, whole.isel({d: slice(1) for d in whole.dims}), is_trial)
    else:
        yield from (_table(result, block, is_trial) for block in _blocks(whole))


def _of_slots(result: xr.Dataset, variable: xr.DataArray) -> dict[str, Any]:
    index = result.sensor_index
    if "ensemble_time" in variable.dims:
        index = index.sel(time=variable.ensemble_time.values)
    dimensions = (variable.dims[0], "obs")
    labels = {"sensor": (dimensions, index.values)}
    for name, label in result.coords.items():
        if label.dims == ("sensor",):
            labels[str(name)] = (dimensions, label.values[index.values])
    return labels


def _blocks(variable: xr.DataArray, axis: int = 0) -> Iterator[xr.DataArray]:
    if variable.size <= _ROWS_AT_ONCE:
        yield variable
        return
    dimension = variable.dims[axis]
    rows = max(1, _ROWS_AT_ONCE * variable.sizes[dimension] // variable.size)
    for first in range(0, variable.sizes[dimension], rows):
        yield from _blocks(variable.isel({dimension: slice(first, first + rows)}), axis + 1)


def _table(result: xr.Dataset, block: xr.DataArray, is_trial: bool) -> pd.DataFrame:
    values = block.values.ravel()
    is_text = values.dtype.kind not in "fiub"
    is_kept = ~pd.isna(values) & ((values != "") if values.dtype.kind in "OU" else True)
    labels = {
        str(name): coordinate.variable
        for name, coordinate in block.coords.items()
        if name not in _LEFT_OUT and (coordinate.dims or str(name).partition("_")[0] == "series")
    }
    if "lead" in block.dims and str(block.name).startswith("lead_"):
        ends = [valid_times(result, start, block.lead.values) for start in block.time.values]
        labels["valid_time"] = xr.Variable(("time", "lead"), np.array(ends))
    if "sensor" in labels and "obs" in block.dims:
        del labels["obs"]
        is_kept &= labels["sensor"].set_dims(dict(block.sizes)).values.ravel() >= 0
    elif "obs" in labels and "analysis_mean" in result:
        labels["sensor"] = labels.pop("obs")
    is_kept |= is_trial
    table = {
        f"{name}_label" if name in LAST_COLUMNS else name: _cells(label, block)[is_kept]
        for name, label in labels.items()
    }
    cells = _cells(block.variable, block)[is_kept]
    table |= {"variable": np.full(len(cells), str(block.name))}
    table |= {"text": cells.astype(str)} if is_text else {"value": cells.astype(float)}
    return pd.DataFrame(table)


def _cells(label: xr.Variable, block: xr.DataArray) -> Any:
    if label.dtype.kind in "OS":  # texts, or the dates of another calendar
        label = label.copy(data=label.values.astype(str))
    return label.set_dims(dict(block.sizes)).values.ravel()
