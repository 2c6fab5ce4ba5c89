"""The scores of one run in a sweep, and the Dataset of them all."""

import json
import time
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._casefile.case import prepare
from dafilter._driver.run import Execution
from dafilter._series.observations import Flag
from dafilter._storage.schema import FORMAT
from dafilter._storage.sweep_output import CRITERIA, criterion_of
from dafilter._support.errors import DafilterError, DivergenceError
from dafilter._support.registry import explain
from dafilter._support.settings import describe
from dafilter.observations._readers.parsed import parsing_once

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Scores = dict[str, Any]

_LOST_BEYOND = 3.0  # times the error that the filter expects
_MEASURES = {
    "rmse": "time mean of the analysis RMSE; infinite if the run stopped",
    "spread": "time mean of the analysis spread",
    "log_evidence": "log density of the observations",
    "residual": "time mean of the RMS difference between analysis and observations",
    "observations": "number of observations that were used and scored",
    "seconds": "duration of the run",
    "forecast_rmse": "RMS difference between the assimilated observations and their forecasts",
    "withheld_rmse": "RMS difference between the withheld observations and their analysis",
    "withheld_forecast_rmse": "the same, for their forecasts",
    "skill_over_open_loop": "1 - mean square forecast error over the open loop's; of any withheld",
    "skill_over_persistence": "the same, over that of each sensor's last value",
}
_OPTIONAL = [*_MEASURES][-4:]
_OF_LEADS = {
    "lead_crps": "mean CRPS of the forecasts, over all leads and sensors",
    "lead_wis": "their mean weighted interval score",
    "lead_rmse": "their RMS error",
    "lead_coverage": "share of the observations inside their 90% intervals",
}
_SUMMED = ("observations", "log_evidence", "seconds")  # over series; the others are averaged


def failure(outcome: str, message: str) -> Scores:
    worst = (
        dict.fromkeys(("rmse", "residual", "forecast_rmse", "withheld_rmse"), np.inf)
        | dict.fromkeys(("lead_crps", "lead_wis", "lead_rmse"), np.inf)
        | {"log_evidence": -np.inf}
        if outcome == "diverged"
        else {}
    )
    return dict.fromkeys(_MEASURES, np.nan) | worst | {"outcome": outcome, "message": message}


def plain_cases(
    content: dict[str, Any], folder: Path, settings: Collection[str] = ()
) -> Iterator[dict[str, Any]]:
    """The case itself, or one for each of its series."""
    if "series" not in content:
        return iter([content])
    from dafilter._casefile.series_cases import SeriesCases  # pydantic is slow to import

    cases = SeriesCases(content, folder)
    cases.require_free(settings)
    return iter(cases)


def score_run(content: dict[str, Any], folder: Path) -> Scores:
    """Of many series, it has the worst outcome among them."""
    try:
        with parsing_once():
            runs = [_scores_of(case, folder) for case in plain_cases(content, folder)]
    except DafilterError as error:
        return failure("failed", str(error))
    if len(runs) == 1:
        return runs[0]
    worst = max(runs, key=lambda run: ("ok", "diverged", "failed").index(run["outcome"]))
    scores = dict(worst)
    for name in (*_MEASURES, *_OF_LEADS):
        values = np.array([run.get(name, np.nan) for run in runs], float)
        known = values if worst["outcome"] == "failed" else values[~np.isnan(values)]
        combine = np.sum if name in _SUMMED else np.mean
        scores[name] = float(combine(known)) if len(known) else np.nan
    return scores


def _of_leads(run: "xr.Dataset") -> Scores:
    """A forecast that failed is no reason to score better."""
    from dafilter.diagnostics._leads import pooled, scores_by_lead

    scores = pooled(scores_by_lead(run))
    found: Scores = {name: float(scores[name.removeprefix("lead_")].mean()) for name in _OF_LEADS}
    if scores.failed.any():
        found |= dict.fromkeys(("lead_crps", "lead_wis", "lead_rmse"), np.inf)
        found |= {"outcome": "diverged", "message": "The model failed in some of its forecasts."}
    return found


def _scores_of(content: dict[str, Any], folder: Path) -> Scores:
    from dafilter.diagnostics import skill  # these import xarray
    from dafilter.diagnostics._learned import cycles_learned_from
    from dafilter.diagnostics._series import row_rms, scored, typical_innovation

    started = time.perf_counter()
    try:
        run = prepare(content, folder).execute(Execution())
    except DivergenceError as error:
        return failure("diverged", str(error))
    except Exception as error:
        return failure("failed", explain(error))
    late = scored(run)
    scores = failure("ok", "") | {
        "observations": int((late.observation_flag == Flag.USED).sum()),
        "ends_in_burn_in": bool(run.attrs["burn_in"] >= run.attrs["assimilated_cycles"]),
        "has_seen_its_data": bool(cycles_learned_from(late)),
        "spread": float(row_rms(late.analysis_spread).mean()),
        "residual": float(row_rms(late.analysis_residual).mean()),
        "log_evidence": float(late.log_evidence.sum()),
    }
    found = skill(late)
    used, held = (found.sel(group=group) for group in ("assimilated", "withheld"))
    scores["forecast_rmse"] = float(used.forecast_rmse)
    scores |= {
        "withheld_rmse": float(held.analysis_rmse),
        "withheld_forecast_rmse": float(held.forecast_rmse),
    }
    scores |= {name: float((held if held.observations else used)[name]) for name in _OPTIONAL[2:]}
    if "assimilates" in run.attrs:
        scores["skill_over_open_loop"] = 0.0
    if "truth" in late:
        scores["rmse"] = float(late.rmse_analysis.mean())
        surprise = scores["rmse"] / (scores["spread"] or np.nan)
    else:
        surprise = float(typical_innovation(late).mean())
    if "lead" in run.dims:
        scores |= _of_leads(run)
    if surprise > _LOST_BEYOND and "assimilates" not in run.attrs:
        scores |= {"outcome": "diverged", "message": "Its error is over three times its spread."}
    return scores | {"seconds": time.perf_counter() - started}


def dataset_of(
    runs: list[Scores], axes: dict[str, list[Any]], case: Any, filters: Any, rank_by: str | None
) -> "xr.Dataset":
    import xarray as xr

    coordinates = {}
    for key, values in axes.items():
        is_numeric = all(
            isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in values
        )
        labels = (
            values
            if is_numeric
            else [v if isinstance(v, str) else json.dumps(describe(v)) for v in values]
        )
        name = key.replace(".", "_").replace("-", "_")
        coordinates[name] = (name, np.array(labels), {"long_name": key})
    result, shape = xr.Dataset(coords=coordinates), [len(values) for values in axes.values()]
    described = (
        _MEASURES
        | _OF_LEADS
        | {"outcome": "ok, diverged or failed", "message": "why a run was not ok"}
    )
    for name, long_name in described.items():
        table = np.array([run.get(name, np.nan) for run in runs]).reshape(shape)
        result[name] = tuple(coordinates), table, {"long_name": long_name}
    has_truth = "twin" in case
    result = result if has_truth else result.drop_vars("rmse")
    if "none" in filters.values():  # it is the yardstick for runs that had none beside them
        own = result.forecast_rmse.sel(
            filter=next(k for k, x in filters.items() if x == "none"), drop=True
        )
        gain = result.skill_over_open_loop.fillna(1 - (result.forecast_rmse / own) ** 2)
        result["skill_over_open_loop"] = gain.where(result.outcome != "failed")
    optional = (*_OPTIONAL, *_OF_LEADS)
    result = result.drop_vars([name for name in optional if not np.isfinite(result[name]).any()])
    criterion = rank_by if rank_by is not None and rank_by in result else criterion_of(result)
    with np.errstate(invalid="ignore"):
        for name in (
            name for name in (*CRITERIA, *_OPTIONAL[2:], "lead_coverage") if name in result
        ):
            mean = result[name].mean("seed", skipna=False)
            variance = ((result[name] - mean) ** 2).sum("seed", skipna=False) / (
                shape[-1] - 1 or np.nan
            )
            result[f"mean_{name}"] = mean.assign_attrs(long_name=f"mean {name} over the seeds")
            error = (variance / shape[-1]) ** 0.5
            result[f"{name}_standard_error"] = error.assign_attrs(long_name="its standard error")
    for outcome in ("diverged", "failed"):
        count = (result.outcome == outcome).sum("seed")
        result[outcome] = count.assign_attrs(long_name=f"number of runs that {outcome}")
    result.attrs = {
        "title": "Sweep",
        "dafilter_format": FORMAT,
        "case": json.dumps(case),
        "filters": json.dumps(describe(filters)),
        "best_by": CRITERIA[criterion],
        "best": _best(result[f"mean_{criterion}"] * (-1 if criterion == "log_evidence" else 1)),
        "caveats": "\n".join(_caveats(result, runs)),
    }
    return result


def _caveats(result: "xr.Dataset", runs: list[Scores]) -> Iterator[str]:
    if any(run.get("ends_in_burn_in") for run in runs):
        yield "Runs that end within twin.burn_in are scored whole. Lower it, or run more cycles."
    if any(run.get("has_seen_its_data") for run in runs):
        yield "Some scores include data that were learned from, and so favour those settings."
    used = result.observations.mean("seed")
    if "rmse" not in result and "withheld_rmse" not in result and used.min() < used.max():
        yield (
            f"The settings used from {float(used.min()):g} to {float(used.max()):g} observations. "
            "Evidence compares only runs on the same observations."
        )


def _best(cost: "xr.DataArray") -> str:
    if not np.isfinite(cost).any():
        return "none, since every setting had a run that stopped"
    chosen = cost[np.unravel_index(np.nanargmin(cost.values), cost.shape)]
    return ", ".join(f"{chosen[axis].long_name} = {chosen[axis].item()}" for axis in cost.dims)


def table_of(result: "xr.Dataset") -> "pd.DataFrame":
    """A row for each setting."""
    score = criterion_of(result)
    skills = [] if score == "rmse" and "withheld_rmse" not in result else _OPTIONAL[2:]
    columns = [f"mean_{score}", f"{score}_standard_error"]
    columns += [
        f"mean_{name}"
        for name in ("withheld_rmse", *skills, "lead_coverage")
        if name in result and name != score
    ]
    columns += ["diverged", "failed"]
    return result[columns].to_dataframe(list(result.diverged.dims)).reset_index()
