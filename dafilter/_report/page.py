"""One self-contained HTML page about any results, which opens with their verdicts."""

import collections
import json
from collections.abc import Iterable, Iterator

import xarray as xr

from dafilter import diagnostics, plots
from dafilter._casefile.sweep_scores import table_of
from dafilter._report.analyses import of_analysis, of_experiment, series_among
from dafilter._report.maps import maps
from dafilter._report.markup import (
    HEAD,
    MOST_ROWS,
    html_table,
    html_tag,
    note,
    picture,
    side_by_side,
)
from dafilter._report.runs import comparison, of_forecast, of_many_series, of_run
from dafilter.diagnostics import _calibrated as calibrated
from dafilter.diagnostics._forecast_summary import is_forecast
from dafilter.diagnostics._series import (
    as_run,
    has_many_series,
)
from dafilter.diagnostics._yardsticks import is_open_loop_of
from dafilter.plots._calibration import overview_of_calibration


def page(results: dict[str, xr.Dataset]) -> str:
    results = {name: _one_series_alone(result) for name, result in results.items()}
    runs = {
        name: result
        for name, result in results.items()
        if "analysis_mean" in result and "kind" not in result.attrs and not is_forecast(result)
    }
    runs = {name: _with_open_loop(run, runs.values()) for name, run in runs.items()}
    results = results | runs
    series = series_among(results)
    if series:  # only its last analysis is shown in full
        results = {
            name: result for name, result in results.items() if name not in list(series)[:-1]
        }
    alone = {name: result for name, result in results.items() if name not in series}
    parts = [part for name, result in alone.items() for part in _verdicts(name, result)]
    if series:
        parts += of_experiment(series)
    if len(runs) > 1:
        parts += comparison(runs)
    for name, result in results.items():
        shown = of_run if name in runs else _OF_KIND.get(result.attrs.get("kind", ""), _of_sweep)
        if is_forecast(result):
            shown = of_forecast
        parts += [html_tag("h2", name), *shown(result)]
        settings = json.loads(result.attrs.get("case") or result.attrs["settings"])
        listed = html_tag("pre", json.dumps(settings, indent=1))
        parts.append(f"<details><summary>Settings</summary>{listed}</details>")
    return HEAD + "\n".join(parts) + "\n</html>\n"


def _one_series_alone(result: xr.Dataset) -> xr.Dataset:
    is_one = result.attrs.get("kind") == "series" and not has_many_series(result)
    return as_run(result) if is_one else result


def _with_open_loop(run: xr.Dataset, others: Iterable[xr.Dataset]) -> xr.Dataset:
    """One of the other files may be this run's yardstick."""
    if "open_loop_innovation" not in run and "assimilates" not in run.attrs:
        for other in (other for other in others if is_open_loop_of(other, run)):
            return run.assign(open_loop_innovation=other.innovation.variable)
    return run


def _verdicts(name: str, result: xr.Dataset) -> Iterator[str]:
    if "lead_caveat" in result.attrs:
        yield note(False, f"{name}: take care.", result.attrs["lead_caveat"])
    if is_forecast(result):
        for verdict in diagnostics.verdicts(result):
            yield note(False, f"{name}: {verdict.finding}.", verdict.remedy)
        return
    if "kind" in result.attrs:
        found = diagnostics.verdicts(result)
        yield from (note(False, f"{name}: {verdict.finding}.", verdict.remedy) for verdict in found)
        if not found:
            yield note(True, f"{name}: no fault found.", "It fits the data as well as it expects.")
        return
    if "analysis_mean" not in result:
        yield note(
            True, f"{name}: the best setting by {result.attrs['best_by']} is", result.attrs["best"]
        )
        for caveat in result.attrs.get("caveats", "").splitlines():
            yield note(False, f"{name}: take care.", caveat)
        for outcome in ("diverged", "failed"):
            if count := int(result[outcome].sum()):
                first = result.message.values[result.outcome.values == outcome][0]
                finding = f"{name}: {count} of {result.outcome.size} runs {outcome}."
                yield note(
                    False, finding, f"The table shows the settings to avoid. The first: {first}"
                )
        return
    found = diagnostics.verdicts(result)
    yield from (note(False, f"{name}: {verdict.finding}.", verdict.remedy) for verdict in found)
    if not found:
        count = int(diagnostics.innovation_statistics(result).observations.sum())
        reason = (
            "Its errors are about the size that it expects."
            if count >= 30
            else "But it has too few observations to tell much."
        )
        if "assimilates" in result.attrs:
            reason = "It assimilates nothing, and is a yardstick for the runs that do."
        yield note(True, f"{name}: no fault found.", reason)


def _of_sweep(result: xr.Dataset) -> Iterator[str]:
    caption = f"Means over {result.sizes['seed']} seeds, with standard errors."
    yield picture(side_by_side(result, plots.sweep_curves, height=4), caption)
    table = table_of(result)
    yield html_table(
        [name.replace("_", " ") for name in table.columns], table.itertuples(index=False)
    )


def _of_calibration(result: xr.Dataset) -> Iterator[str]:
    yield html_tag("p", result.attrs["title"])
    yield html_table([], calibrated.key_figures(result).items())
    for title, table in calibrated.tables_of(result).items():
        if len(table):
            yield html_tag("h3", title)
            yield html_table(["", *table.columns], table.itertuples())
    yield picture(plots.pairs(result), "The posterior's members. The prior is grey.")
    caption = f"The fit. The posterior's predictions are {result.attrs['predictions']}."
    yield picture(overview_of_calibration(result), caption)
    yield from maps(result)
    if causes := collections.Counter(filter(None, result.run_failure.values)):
        yield html_tag("h3", "Failed runs")
        yield html_table(["cause", "runs"], causes.most_common(MOST_ROWS))


_OF_KIND = {"calibration": _of_calibration, "analysis": of_analysis, "series": of_many_series}
