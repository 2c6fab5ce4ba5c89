"""The few lines that describe forecasts, and a result of many series."""

import json
from collections import Counter
from collections.abc import Iterator

import numpy as np
import xarray as xr

from dafilter._support.errors import listing
from dafilter.diagnostics._leads import YARDSTICKS, held_back, pooled, scores_by_lead
from dafilter.diagnostics._learned import CAVEAT
from dafilter.diagnostics._series import (
    as_run,
    assimilated_cycles,
    each_series,
    has_many_series,
    sensor_labels,
    show,
    valid_times,
)

_MOST_LINES = 12


def is_forecast(result: xr.Dataset) -> bool:
    """Whether it was only forecast, from the last analysis of another result."""
    return "forecast_from" in result.attrs


def lead_figures(result: xr.Dataset) -> dict[str, str]:
    """For up to six leads, over all sensors and series."""
    if "lead" not in result.dims or is_forecast(result):
        return {}
    later = held_back(result)
    scores = pooled(scores_by_lead(result, issued=later))
    lines = {}
    for place in np.unique(np.linspace(0, scores.sizes["lead"] - 1, 6).round().astype(int)):
        one = scores.isel(lead=place)
        text = "no observation came just so long after an analysis, so it has no score"
        if one.forecasts:
            yardsticks = (
                f"{name.replace('_', ' ')} {float(one[f'{name}_crps']):.4g}"
                for name in YARDSTICKS
                if one[f"{name}_crps"].notnull()
            )
            text = (
                f"CRPS {float(one.crps):.4g} ({', '.join(yardsticks)}); "
                f"{float(one.coverage):.0%} of {int(one.forecasts)} inside the 90% interval"
            )
        lines[f"{'later ' if later else ''}lead {float(one.lead):g}"] = text
    if "lead_caveat" in result.attrs:
        lines["about the leads"] = result.attrs["lead_caveat"]
    return lines


def series_headline(result: xr.Dataset) -> str:
    attributes = result.attrs
    series = f"{result.sizes['series']} series by {attributes['series_by']}"
    return f"{attributes['title']}: {attributes['members']} members, {series}"


def series_figures(result: xr.Dataset) -> dict[str, str]:
    outcomes = Counter(result.outcome.values.tolist())
    lines = {"series": ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())}
    meanings = json.loads(result.attrs["series_columns"])
    if any(meanings.values()):
        lines["set by the table"] = "; ".join(f"{x} from {k}" for k, x in meanings.items() if x)
    if not all(meanings.values()):
        lines["only labels"] = listing(column for column, x in meanings.items() if not x)
    if not is_forecast(result):
        lines["log evidence"] = f"{float(result.log_evidence.sum()):.2f}"
    if "learning" in result:
        lines["learned"] = f"for each series apart; see the result's learned_… variables. {CAVEAT}"
    return lines | lead_figures(result)


def forecast_lines(result: xr.Dataset) -> Iterator[str]:
    """What the first sensors will read, by a forecast from a stored run."""
    runs = each_series(result) if has_many_series(result) else [("", as_run(result))]
    yield f"{result.attrs['title']}: a forecast from {result.attrs['forecast_from']}"
    for change in result.attrs.get("scenario", "").splitlines():
        yield f"  {change}"
    shown = 0
    for label, run in runs:
        for line in _readings(run):
            shown += 1
            if shown > _MOST_LINES:
                yield "  … 'dafilter export' gives the rest"
                return
            yield f"  {label}{' ' * bool(label)}{line}"


def _readings(run: xr.Dataset) -> Iterator[str]:
    if "lead_quantile" in run:
        quantiles = run.lead_quantile.values[0]
        times = valid_times(run, run.time.values[0], run.lead.values)
    elif "predicted_quantile" in run:
        quantiles = run.predicted_quantile.values[assimilated_cycles(run) :]
        times = run.time.values[assimilated_cycles(run) :]
    else:
        return
    _, labels = sensor_labels(run)
    levels = run["quantile"].values
    middle = int(abs(levels - 0.5).argmin())
    for sensor in range(quantiles.shape[1]):
        name = labels["sensor_name"][1][sensor] if "sensor_name" in labels else f"sensor {sensor}"
        for time, values in zip(times, quantiles[:, sensor], strict=True):
            parts = (
                f"{100 * levels[k]:g}%: {values[k]:.4g}"
                for k in sorted({0, middle, len(levels) - 1})
            )
            yield f"{name} at {show(xr.DataArray(time))}: {', '.join(parts)}"
