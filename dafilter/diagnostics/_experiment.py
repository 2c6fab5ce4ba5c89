"""A series of analyses of a model's files, as one experiment."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dafilter._geometry.grid import from_dataset
from dafilter._geometry.space import Vertical
from dafilter._series.observations import Flag
from dafilter._storage.output import open_run
from dafilter._support.arguments import as_vector
from dafilter._support.errors import InputError, require_known
from dafilter.diagnostics._analysed import analysis_verdicts, fields_of, is_analysis, kinds_in
from dafilter.diagnostics._verdict import Verdict

if TYPE_CHECKING:
    import pandas as pd

_LAYERS = 10
_FEWEST_ANALYSES = 5  # whose agreement shows a lasting fault; one ensemble's errors are correlated
_MEANINGS = {
    "observations": "number of observations",
    "bias": "mean of observation minus forecast",
    "rmse": "root mean square of observation minus forecast",
    "spread": "spread of the forecast",
    "expected": "rmse that the spread and the observations' errors lead one to expect",
    "analysis_bias": "mean of observation minus analysis",
    "analysis_rmse": "root mean square of observation minus analysis",
}


def observation_statistics(
    analyses: Any,
    by: str | Sequence[str] = "kind",
    levels: ArrayLike | None = None,
    withheld: bool = False,
) -> xr.Dataset:
    """Bias, error and spread at the observations, over one or many analyses of a model's files.

    Args:
        analyses: the folder or the record of an analysis, as a path or a Dataset; or a list of them.
        by: any of "kind", "level" and "time". Kinds have their own units, so are always kept apart.
        levels: the edges of the layers, in the state's vertical coordinate. By default there are up to
            ten, with as many observations in each.
        withheld: score the observations that were withheld, and not those that were used.

    Returns:
        A Dataset along those dimensions. It has the number of `observations`; the `bias` and `rmse` of
        observation minus forecast; the forecast's `spread`; the rmse that is `expected` from that and
        the observations' errors; and `analysis_bias` and `analysis_rmse`. `time` is that of each
        analysis, or its number if they have none. `level` is the mean in each layer.
    """
    keys = [by] if isinstance(by, str) else list(by)
    require_known("`by`:", keys, ("kind", "level", "time"))
    keys = ["kind", *(key for key in dict.fromkeys(keys) if key != "kind")]
    with contextlib.ExitStack() as stack:
        records = records_in(analyses, stack)
        table = _table_of(records, Flag.WITHHELD if withheld else Flag.USED)
        vertical = vertical_of(records[0])
    if "level" in keys:
        table = _in_layers(table, levels)
    squares = {name: table[name] ** 2 for name in ("innovation", "analysis_residual")}
    columns = {
        "bias": table.innovation,
        "rmse": squares["innovation"],
        "spread": table.predicted_spread**2,
        "expected": table.predicted_spread**2 + table.observation_error**2,
        "analysis_bias": table.analysis_residual,
        "analysis_rmse": squares["analysis_residual"],
    }
    groups = table[keys].assign(**columns).groupby(keys)
    means = groups.mean()
    for name in ("rmse", "spread", "expected", "analysis_rmse"):
        means[name] **= 0.5
    result: xr.Dataset = means.assign(observations=groups.size()).to_xarray()[list(_MEANINGS)]
    result["observations"] = result.observations.fillna(0).astype(int)
    for name, meaning in _MEANINGS.items():
        result[name].attrs["long_name"] = meaning
    if "level" in keys and vertical is not None:
        positive = "down" if vertical.points_down else "up"
        result.level.attrs = {
            "long_name": vertical.name,
            "units": vertical.units,
            "positive": positive,
        }
    return result


def records_in(analyses: Any, stack: contextlib.ExitStack) -> list[xr.Dataset]:
    """The stack closes those that are opened here."""
    records = []
    for given in [analyses] if isinstance(analyses, str | PathLike | xr.Dataset) else analyses:
        record: Any = given
        if isinstance(given, str | PathLike):
            inside = Path(given, "analysis.nc")
            record = stack.enter_context(open_run(inside if inside.is_file() else given))
        if not is_analysis(record):
            raise InputError(
                f"{given!s:.60} is no analysis of files. Give its folder, or its record."
            )
        records.append(record)
    if not records:
        raise InputError("There is no analysis. Give at least one.")
    return records


def vertical_of(record: xr.Dataset) -> Vertical | None:
    return from_dataset(record, [f"{name}_mean" for name in fields_of(record)]).vertical


def times_of(records: Sequence[xr.Dataset]) -> Any:
    """The members' own, or else the observations', or else 1, 2, …; whichever tell them all apart."""
    stated = [record.attrs.get("analysis_time", "") for record in records]
    candidates = []
    for kind in (float, "datetime64[s]"):
        with contextlib.suppress(ValueError):
            candidates.append(np.array(stated).astype(kind))
    if all(record.get("observation_time", np.zeros(0)).dtype.kind == "M" for record in records):
        means = [record.observation_time.mean().values for record in records]
        candidates.append(np.array(means, "datetime64[s]"))
    for times in candidates:
        if not np.isnan(times).any() and len(np.unique(times)) == len(records):
            return times
    return np.arange(1, len(records) + 1)


def _table_of(records: Sequence[xr.Dataset], flag: Flag) -> pd.DataFrame:
    import pandas as pd

    names = "innovation", "analysis_residual", "predicted_spread", "observation_error"
    tables = []
    verticals = set()
    for record, time in zip(records, times_of(records), strict=True):
        vertical = vertical_of(record)
        levels = record.get(f"observation_{vertical.name}") if vertical else None
        if levels is not None and vertical is not None:
            verticals.add(vertical.name)
        table = pd.DataFrame({name: record[name].values for name in names})
        table = table.assign(kind=kinds_in(record), time=time)
        table["level"] = np.nan if levels is None else levels.values
        tables.append(table[(record.observation_flag.values == flag) & table.innovation.notna()])
    table = pd.concat(tables, ignore_index=True)
    table.attrs["verticals"] = sorted(verticals)
    return table


def _in_layers(table: pd.DataFrame, edges: ArrayLike | None) -> pd.DataFrame:
    """With each level replaced by the mean one of its layer. Those outside all layers are dropped."""
    if len(table.attrs["verticals"]) > 1:
        raise InputError(
            f"The analyses have different levels: {' and '.join(table.attrs['verticals'])}. Name one "
            "of those in the `localisation` of all."
        )
    table = table[table.level.notna()]
    if edges is not None:
        inner = np.sort(as_vector(edges, "levels"))
        table = table[(table.level >= inner[0]) & (table.level <= inner[-1])]
        layers = np.searchsorted(inner[1:-1], table.level, "right")
    elif table.level.nunique() > _LAYERS:
        inner = np.quantile(table.level, np.arange(1, _LAYERS) / _LAYERS)
        layers = np.searchsorted(inner, table.level)
    else:
        return table
    return table.assign(level=table.level.groupby(layers).transform("mean"))


def experiment_verdicts(analyses: Sequence[Any]) -> list[Verdict]:
    """The lasting faults, and then the last example of each fault that single analyses have."""
    with contextlib.ExitStack() as stack:
        records = records_in(analyses, stack)
        found = _lasting_faults(records)
        single: dict[str, list[Verdict]] = {}
        for record in records:
            for verdict in analysis_verdicts(record):
                single.setdefault(verdict.kind, []).append(verdict)
    for kind, (*others, last) in single.items():
        if all(verdict.kind != kind for verdict in found):
            finding = f"{last.finding}, in {len(others) + 1} of the {len(records)} analyses"
            found.append(Verdict(kind, finding, last.remedy))
    return found


def _lasting_faults(records: Sequence[xr.Dataset]) -> list[Verdict]:
    """Those that one analysis cannot show, but nearly all of the later ones have."""
    found = []
    statistics = observation_statistics(records, by="time")
    for name in statistics.kind.values:
        own = statistics.sel(kind=name).dropna("time", subset=["rmse"])
        own = own.isel(time=slice(-max(own.sizes["time"] // 2, _FEWEST_ANALYSES), None))
        if own.sizes["time"] < _FEWEST_ANALYSES or own.observations.sum() < 30:
            continue
        biases, sizes = (own.bias / own.expected).values, (own.rmse / own.expected).values
        label = name or "the observations"
        if abs(biases.mean()) > 0.5 and (biases * biases.mean() > 0).mean() >= 0.9:
            excess = -own.bias.mean().item()
            finding = f"The forecasts of {label} are off by {excess:+.3g}, time after time"
            remedy = (
                "Check that they meet the right field, in its units; or else the model is biased."
            )
            found.append(Verdict("biased-sensor", finding, remedy))
        elif sizes.mean() > 1.5 and (sizes > 1).mean() >= 0.9:
            finding = (
                f"The innovations of {label} stay {sizes.mean():.2g} times their expected size"
            )
            remedy = "Check their errors. Set `learned` for the default filter, or inflate another."
            found.append(Verdict("spread-too-small", finding, remedy))
        elif sizes.mean() < 0.5 and (sizes < 1).all():
            finding = (
                f"The innovations of {label} stay {sizes.mean():.2g} times their expected size"
            )
            found.append(
                Verdict("spread-too-large", finding, "Lower their errors, or the inflation.")
            )
    return found
