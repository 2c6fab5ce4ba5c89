"""One self-contained HTML page about runs and sweeps. Every text goes through `escape`."""

import base64
import collections
import contextlib
import functools
import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dafilter import diagnostics, plots
from dafilter._casefile.sweep_scores import table_of
from dafilter._support.errors import InputError
from dafilter.diagnostics import _analysed as analysed
from dafilter.diagnostics import _calibrated as calibrated
from dafilter.diagnostics._experiment import times_of
from dafilter.diagnostics._forecast_summary import forecast_lines, is_forecast
from dafilter.diagnostics._leads import pooled
from dafilter.diagnostics._learned import learned_in
from dafilter.diagnostics._series import (
    as_run,
    assimilated_cycles,
    each_series,
    has_many_series,
    scored,
)
from dafilter.diagnostics._summary import headline, key_figures
from dafilter.diagnostics._yardsticks import is_open_loop_of
from dafilter.plots._axes import literal
from dafilter.plots._calibration import overview_of_calibration
from dafilter.plots._corrections import curves_of_correction
from dafilter.plots._experiment import fit_by_time_and_level
from dafilter.plots._forecasts import skill_and_coverage
from dafilter.plots._maps import maps_of

_MOST_ROWS = 12  # of sensors; the least healthy are shown
_MOST_FANS = 4
_CYCLES_SHOWN = 300  # in the picture of the trajectory, where more would be a blur
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>dafilter report</title>
<style>
body { font: 16px/1.45 system-ui, sans-serif; max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem; border-top: 1px solid #ccc; padding-top: 1rem }
img { max-width: 100% }
figure { margin: 1.5rem 0 }
figcaption, summary { color: #555; font-size: 0.9rem }
table { border-collapse: collapse; margin: 1rem 0; font-size: 0.9rem }
td, th { text-align: left; padding: 0.2rem 1.2rem 0.2rem 0; border-bottom: 1px solid #e4e4e4 }
pre { overflow-x: auto }
.good, .bad { padding: 0.6rem 1rem; border-left: 5px solid }
.good { background: #eaf6ec; border-color: #2e7d32 }
.bad { background: #fdf0e6; border-color: #c4510c }
</style>
<h1>dafilter report</h1>
"""


def page(results: dict[str, xr.Dataset]) -> str:
    results = {name: _one_series_alone(result) for name, result in results.items()}
    runs = {
        name: result
        for name, result in results.items()
        if "analysis_mean" in result and "kind" not in result.attrs and not is_forecast(result)
    }
    runs = {name: _with_open_loop(run, runs.values()) for name, run in runs.items()}
    results = results | runs
    series = _series_among(results)
    if series:  # only its last analysis is shown in full
        results = {
            name: result for name, result in results.items() if name not in list(series)[:-1]
        }
    alone = {name: result for name, result in results.items() if name not in series}
    parts = [part for name, result in alone.items() for part in _verdicts(name, result)]
    if series:
        parts += _experiment(series)
    if len(runs) > 1:
        parts += _comparison(runs)
    for name, result in results.items():
        shown = _run if name in runs else _OF_KIND.get(result.attrs.get("kind", ""), _sweep)
        if is_forecast(result):
            shown = _forecast
        parts += [_tag("h2", name), *shown(result)]
        settings = json.loads(result.attrs.get("case") or result.attrs["settings"])
        listed = _tag("pre", json.dumps(settings, indent=1))
        parts.append(f"<details><summary>Settings</summary>{listed}</details>")
    return _HEAD + "\n".join(parts) + "\n</html>\n"


def _one_series_alone(result: xr.Dataset) -> xr.Dataset:
    is_one = result.attrs.get("kind") == "series" and not has_many_series(result)
    return as_run(result) if is_one else result


def _series_among(results: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The analyses in the order of their times, if they are of one state and of different data."""
    records = {name: result for name, result in results.items() if analysed.is_analysis(result)}
    data = [x.observation.values.tobytes() for x in records.values() if x.sizes["obs"]]
    states = {record.attrs["fields"] for record in records.values()}
    if len(records) < 2 or len(states) > 1 or len(set(data)) < len(data):
        return {}
    names = list(records)
    return {names[k]: records[names[k]] for k in np.argsort(times_of(list(records.values())))}


def _experiment(series: dict[str, xr.Dataset]) -> Iterator[str]:
    records = list(series.values())
    title = f"{len(records)} analyses, {next(iter(series))} to {list(series)[-1]}"
    found = diagnostics.verdicts(records)
    yield from (_note(False, f"{title}: {verdict.finding}.", verdict.remedy) for verdict in found)
    if not found:
        yield _note(True, f"{title}: no fault found.", "The forecasts are as good as they claim.")
    yield _tag("h2", title)
    yield from _by_kind(records)
    counts = diagnostics.observation_statistics(records).observations
    kinds = counts.sortby(-counts).kind.values[:_MOST_ROWS].tolist()
    if kinds:
        caption = "At the observations that were used. The error should be as large as is expected."
        yield _picture(fit_by_time_and_level(records, kinds), caption)


def _by_kind(records: list[xr.Dataset]) -> Iterator[str]:
    for group in ("used", "withheld"):
        table = diagnostics.observation_statistics(
            records, withheld=group == "withheld"
        ).to_pandas()
        if len(table):
            labels = (str(x).replace("_", " ").replace("rmse", "RMSE") for x in table.columns[1:])
            yield _table(["kind", group, *labels], table.itertuples())  # type: ignore[operator]


def _with_open_loop(run: xr.Dataset, others: Iterable[xr.Dataset]) -> xr.Dataset:
    """One of the other files may be this run's yardstick."""
    if "open_loop_innovation" not in run and "assimilates" not in run.attrs:
        for other in (other for other in others if is_open_loop_of(other, run)):
            return run.assign(open_loop_innovation=other.innovation.variable)
    return run


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _note(good: bool, finding: str, remedy: str) -> str:
    return f'<p class="{"good" if good else "bad"}">{_tag("b", finding)} {escape(remedy)}</p>'


def _table(header: Sequence[object], rows: Iterable[Iterable[object]]) -> str:
    def line(tag: str, cells: Iterable[object]) -> str:
        return "<tr>" + "".join(_tag(tag, f"{c:.4g}" if isinstance(c, float) else c) for c in cells)

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def _picture(figure: Figure, caption: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{encoded}">'
    return f"<figure>{image}{_tag('figcaption', caption)}</figure>"


def _side_by_side(
    result: xr.Dataset, *drawings: Callable[..., object], height: float = 2.8
) -> Figure:
    figure = Figure(figsize=(9, height), layout="constrained")
    for draw, ax in zip(drawings, figure.subplots(1, len(drawings), squeeze=False)[0], strict=True):
        draw(result, ax=ax)
    return figure


def _verdicts(name: str, result: xr.Dataset) -> Iterator[str]:
    if "lead_caveat" in result.attrs:
        yield _note(False, f"{name}: take care.", result.attrs["lead_caveat"])
    if is_forecast(result):
        for verdict in diagnostics.verdicts(result):
            yield _note(False, f"{name}: {verdict.finding}.", verdict.remedy)
        return
    if "kind" in result.attrs:
        found = diagnostics.verdicts(result)
        yield from (
            _note(False, f"{name}: {verdict.finding}.", verdict.remedy) for verdict in found
        )
        if not found:
            yield _note(True, f"{name}: no fault found.", "It fits the data as well as it expects.")
        return
    if "analysis_mean" not in result:
        yield _note(
            True, f"{name}: the best setting by {result.attrs['best_by']} is", result.attrs["best"]
        )
        for caveat in result.attrs.get("caveats", "").splitlines():
            yield _note(False, f"{name}: take care.", caveat)
        for outcome in ("diverged", "failed"):
            if count := int(result[outcome].sum()):
                first = result.message.values[result.outcome.values == outcome][0]
                finding = f"{name}: {count} of {result.outcome.size} runs {outcome}."
                yield _note(
                    False, finding, f"The table shows the settings to avoid. The first: {first}"
                )
        return
    found = diagnostics.verdicts(result)
    yield from (_note(False, f"{name}: {verdict.finding}.", verdict.remedy) for verdict in found)
    if not found:
        count = int(diagnostics.innovation_statistics(result).observations.sum())
        reason = (
            "Its errors are about the size that it expects."
            if count >= 30
            else "But it has too few observations to tell much."
        )
        if "assimilates" in result.attrs:
            reason = "It assimilates nothing, and is a yardstick for the runs that do."
        yield _note(True, f"{name}: no fault found.", reason)


def _comparison(runs: dict[str, xr.Dataset]) -> list[str]:
    figures = {name: key_figures(run) | _calibration(run) for name, run in runs.items()}
    labels = dict.fromkeys(label for listed in figures.values() for label in listed)
    rows = [[label, *(listed.get(label, "") for listed in figures.values())] for label in labels]
    titles = ["", *(run.attrs["title"] for run in runs.values())]
    parts = [_tag("h2", "Comparison"), _table(["", *runs], [titles, *rows])]
    firsts = [run.observation[:20].values for run in runs.values()]
    if not all(np.array_equal(first, firsts[0], equal_nan=True) for first in firsts):
        parts.append(_note(False, "These runs saw different observations.", "Compare with care."))
    return parts


def _calibration(result: xr.Dataset) -> dict[str, str]:
    judged = "truth" if "truth" in result else "observations"
    return {
        f"CRPS against the {judged}": f"{float(diagnostics.crps(result).mean()):.4g}",
        f"{judged} inside the 90% interval": f"{diagnostics.coverage(result, [0.9]).item():.0%}",
    }


def _run(result: xr.Dataset) -> Iterator[str]:
    yield _tag("p", headline(result))
    yield _table([], (key_figures(result) | _calibration(result)).items())
    if curves := (learned_in(result).get("judged") or {}).get("curves"):
        caption = "What the model was missing: the correction against each input that matters."
        yield _picture(curves_of_correction(curves), caption)
    recent, span = result, ""
    if result.sizes["time"] > 1.5 * _CYCLES_SHOWN and "is_parameter" not in result.coords:
        recent, span = (
            result.isel(time=slice(-_CYCLES_SHOWN, None)),
            f" of the last {_CYCLES_SHOWN} cycles",
        )
    yield _picture(plots.overview(recent), f"The estimate{span}.")
    yield from _fans([("", result)])
    yield from _by_lead(result)
    yield _picture(_side_by_side(result, plots.error_and_spread), "The two curves should be alike.")
    if scored(result).sizes["state"] > 5:
        yield _picture(
            _side_by_side(result, plots.space_time), "Lasting streaks show where it errs."
        )
    drawings: list[Callable[..., object]] = [plots.ranks]
    if "analysis_ensemble" in result:
        first = int(np.asarray(result.get("is_masked", 0)).argmin())  # that is not land
        drawings.append(functools.partial(plots.prior_and_posterior, component=first))
    yield _picture(
        _side_by_side(result, *drawings), "Ranks should be flat; a U means too little spread."
    )
    yield from _maps(result.isel(time=assimilated_cycles(result) - 1))
    yield from _sensors(result)
    yield from _withheld(result)


def _fans(runs: Iterable[tuple[object, xr.Dataset]]) -> Iterator[str]:
    """For the first few sensors of these runs."""
    panels = list(itertools.islice(_fan_panels(runs), _MOST_FANS))
    if not panels:
        return
    figure = Figure(figsize=(9, 2.5 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), squeeze=False)[:, 0]
    for (label, run, sensor), ax in zip(panels, axes, strict=True):
        plots.fan(run, sensor, ax=ax).set_title(literal(label), loc="left", fontsize="medium")
    yield _picture(figure, "Forecasts from a few of the analyses, and what was then observed.")


def _fan_panels(
    runs: Iterable[tuple[object, xr.Dataset]],
) -> Iterator[tuple[object, xr.Dataset, int]]:
    for label, run in runs:
        if "quantile" in run.dims:
            sensors = np.arange(1)
            for name in ("predicted_quantile", "lead_quantile"):
                if name in run:  # one of many series may lack sensors that the others have
                    is_read = run[name].isel(time=slice(-100, None), quantile=0).notnull()
                    sensors = np.flatnonzero(is_read.any(is_read.dims[:-1]))
            yield from ((label, run, int(sensor)) for sensor in sensors[: _MOST_FANS - 1])


def _by_lead(result: xr.Dataset) -> Iterator[str]:
    if "lead" not in result.dims:
        return
    outer, inner = (pooled(diagnostics.scores_by_lead(result, level)) for level in (0.9, 0.5))
    if not outer.forecasts.any():
        return
    caption = "A lower CRPS is better. Each interval should hold its share, which is dotted."
    yield _picture(skill_and_coverage(outer, inner), caption)
    names = ["forecasts", "bias", "rmse", "crps", "wis", "coverage"]
    names += [name for name in map(str, outer.data_vars) if name.startswith(("skill", "state"))]
    table = outer[[name for name in names if outer[name].count()]].to_pandas()
    labels = (re.sub("rmse|crps|wis", lambda m: m[0].upper(), str(x)) for x in table.columns)
    yield _table(["lead", *(label.replace("_", " ") for label in labels)], table.itertuples())  # type: ignore[operator]


def _forecast(result: xr.Dataset) -> Iterator[str]:
    headline, *lines = forecast_lines(result)
    yield _tag("p", headline)
    yield _tag("pre", "\n".join(lines))
    yield from _fans(each_series(result) if has_many_series(result) else [("", result)])


def _many_series(result: xr.Dataset) -> Iterator[str]:
    yield _tag("p", headline(result))
    yield _table([], key_figures(result).items())
    yield from _fans(each_series(result))
    yield from _by_lead(result)
    table = result[["outcome", "assimilated_cycles", "message"]].reset_coords(drop=True)
    table["log_evidence"] = result.log_evidence.sum(result.log_evidence.dims[1]).variable
    worst_first = np.zeros(result.sizes["series"])
    if "lead" in result.dims:
        scores = diagnostics.scores_by_lead(result).mean(["lead", "sensor"])
        for name in ("crps", "skill_over_persistence", "coverage"):
            table[name] = scores[name].variable
        worst_first = np.nan_to_num(scores.skill_over_persistence.values, nan=-np.inf)
    shown = np.lexsort((worst_first, result.outcome.values == "ok"))[: 5 * _MOST_ROWS]
    frame = table.isel(series=shown).to_pandas()
    frame["message"] = frame.pop("message")
    yield _tag("h3", f"{len(shown)} of {result.sizes['series']} series, the worst first")
    labels = (str(name).replace("_", " ").replace("crps", "CRPS") for name in frame.columns)
    yield _table([result.attrs["series_by"], *labels], frame.itertuples())  # type: ignore[operator]


def _sensors(result: xr.Dataset) -> Iterator[str]:
    statistics = diagnostics.innovation_statistics(result).assign(diagnostics.desroziers(result))
    count = statistics.sizes["sensor"]
    trouble = abs(statistics.bias.values) + abs(statistics["size"].values - 1)
    shown = np.sort(np.argsort(-trouble)[:_MOST_ROWS])
    names = (
        statistics.sensor_name.values if "sensor_name" in statistics.coords else np.arange(count)
    )
    columns = {
        "observations": "used",
        "size": "size (1 is right)",
        "bias": "bias (0)",
        "autocorrelation": "autocorrelation (0)",
        "stated": "stated variance",
        "estimated": "estimated",
    }
    yield _tag(
        "h3",
        "Innovations"
        + (f": the worst {_MOST_ROWS} of {count} sensors" if count > _MOST_ROWS else ""),
    )
    rows = ([names[k], *(statistics[name].values[k].item() for name in columns)] for k in shown)
    yield _table(["sensor", *columns.values()], rows)


def _withheld(result: xr.Dataset) -> Iterator[str]:
    scores = diagnostics.skill(result, each_sensor=True).sel(group="withheld")
    if not len(held := np.flatnonzero(scores.observations.values)):
        return
    shown = np.sort(held[np.argsort(-scores.forecast_rmse.values[held])[:_MOST_ROWS]])
    names = scores.sensor_name.values if "sensor_name" in scores.coords else range(held[-1] + 1)
    columns = [str(name) for name, values in scores.data_vars.items() if values[shown].count()]
    cut = f": the worst {_MOST_ROWS} of {len(held)} sensors" if len(held) > _MOST_ROWS else ""
    yield _tag("h3", f"Withheld observations{cut}")
    header = ["sensor", *(name.replace("_", " ").replace("rmse", "RMSE") for name in columns)]
    yield _table(
        header, ([names[k], *(scores[name].values[k].item() for name in columns)] for k in shown)
    )


def _sweep(result: xr.Dataset) -> Iterator[str]:
    caption = f"Means over {result.sizes['seed']} seeds, with standard errors."
    yield _picture(_side_by_side(result, plots.sweep_curves, height=4), caption)
    table = table_of(result)
    yield _table([name.replace("_", " ") for name in table.columns], table.itertuples(index=False))


def _calibrated(result: xr.Dataset) -> Iterator[str]:
    yield _tag("p", result.attrs["title"])
    yield _table([], calibrated.key_figures(result).items())
    for title, table in calibrated.tables_of(result).items():
        if len(table):
            yield _tag("h3", title)
            yield _table(["", *table.columns], table.itertuples())
    yield _picture(plots.pairs(result), "The posterior's members. The prior is grey.")
    caption = f"The fit. The posterior's predictions are {result.attrs['predictions']}."
    yield _picture(overview_of_calibration(result), caption)
    yield from _maps(result)
    if causes := collections.Counter(filter(None, result.run_failure.values)):
        yield _tag("h3", "Failed runs")
        yield _table(["cause", "runs"], causes.most_common(_MOST_ROWS))


def _analysed(record: xr.Dataset) -> Iterator[str]:
    yield _tag("p", f"{record.attrs['title']}: {record.attrs['members']} members")
    yield _table([], analysed.key_figures(record).items())
    yield from _by_kind([record])
    yield from _maps(record)


def _maps(result: xr.Dataset) -> Iterator[str]:
    described = json.loads(result.attrs.get("grid", "[]"))
    if not (analysed.is_analysis(result) or any(len(field["axes"]) > 1 for field in described)):
        return
    record = diagnostics.on_grid(result)
    for field in analysed.fields_of(record)[:_MOST_ROWS]:
        caption = f"{field}. Dots are observations that were used, and crosses the others."
        with contextlib.suppress(InputError):  # a field without positions has no map
            yield _picture(maps_of(record, field), caption)


_OF_KIND = {"calibration": _calibrated, "analysis": _analysed, "series": _many_series}
