"""The sections of a report about runs, their forecasts and many series."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dafilter import diagnostics, plots
from dafilter._report.maps import maps
from dafilter._report.markup import MOST_ROWS, html_table, html_tag, note, picture, side_by_side
from dafilter.diagnostics._forecast_summary import forecast_lines
from dafilter.diagnostics._leads import held_back, pooled
from dafilter.diagnostics._learned import learned_in
from dafilter.diagnostics._series import (
    assimilated_cycles,
    each_series,
    has_many_series,
    scored,
)
from dafilter.diagnostics._summary import headline, key_figures
from dafilter.plots._axes import literal
from dafilter.plots._corrections import curves_of_correction
from dafilter.plots._forecasts import skill_and_coverage

_MOST_FANS = 4


_CYCLES_SHOWN = 300  # in the picture of the trajectory, where more would be a blur


def comparison(runs: dict[str, xr.Dataset]) -> list[str]:
    figures = {name: key_figures(run) | _calibration(run) for name, run in runs.items()}
    labels = dict.fromkeys(label for listed in figures.values() for label in listed)
    rows = [[label, *(listed.get(label, "") for listed in figures.values())] for label in labels]
    titles = ["", *(run.attrs["title"] for run in runs.values())]
    parts = [html_tag("h2", "Comparison"), html_table(["", *runs], [titles, *rows])]
    firsts = [run.observation[:20].values for run in runs.values()]
    if not all(np.array_equal(first, firsts[0], equal_nan=True) for first in firsts):
        parts.append(note(False, "These runs saw different observations.", "Compare with care."))
    return parts


def _calibration(result: xr.Dataset) -> dict[str, str]:
    judged = "truth" if "truth" in result else "observations"
    return {
        f"CRPS against the {judged}": f"{float(diagnostics.crps(result).mean()):.4g}",
        f"{judged} inside the 90% interval": f"{diagnostics.coverage(result, [0.9]).item():.0%}",
    }


def of_run(result: xr.Dataset) -> Iterator[str]:
    yield html_tag("p", headline(result))
    yield html_table([], (key_figures(result) | _calibration(result)).items())
    if curves := (learned_in(result).get("judged") or {}).get("curves"):
        caption = "What the model was missing: the correction against each input that matters."
        yield picture(curves_of_correction(curves), caption)
    recent, span = result, ""
    if result.sizes["time"] > 1.5 * _CYCLES_SHOWN and "is_parameter" not in result.coords:
        recent, span = (
            result.isel(time=slice(-_CYCLES_SHOWN, None)),
            f" of the last {_CYCLES_SHOWN} cycles",
        )
    yield picture(plots.overview(recent), f"The estimate{span}.")
    yield from _fans([("", result)])
    yield from _by_lead(result)
    missed = "error"
    if "truth" not in result:
        missed = "innovation, which is an observation less its forecast,"
    caption = f"The {missed} should on average be as large as the filter expects."
    yield picture(side_by_side(result, plots.error_and_spread), caption)
    if scored(result).sizes["state"] > 5:
        yield picture(side_by_side(result, plots.space_time), "Lasting streaks show where it errs.")
    drawings: list[Callable[..., object]] = [plots.ranks]
    caption = "The ranks should be flat. A U means that the error bars are too narrow."
    if "analysis_ensemble" in result:
        first = int(np.asarray(result.get("is_masked", 0)).argmin())  # that is not land
        drawings.append(functools.partial(plots.prior_and_posterior, component=first))
        caption += " Beside them are the members before and after the last analysis."
    yield picture(side_by_side(result, *drawings), caption)
    yield from maps(result.isel(time=assimilated_cycles(result) - 1))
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
    yield picture(figure, "Forecasts from a few of the analyses, and what was then observed.")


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
    later = held_back(result)
    outer, inner = (pooled(diagnostics.scores_by_lead(result, x, issued=later)) for x in (0.9, 0.5))
    if not outer.forecasts.any():
        return
    caption = "A lower CRPS is better. Each interval should hold its share, which is dotted."
    if later:
        caption += " These scores are of the later data, from which nothing was learned."
    yield picture(skill_and_coverage(outer, inner), caption)
    names = ["forecasts", "bias", "rmse", "crps", "wis", "coverage"]
    names += [name for name in map(str, outer.data_vars) if name.startswith(("skill", "state"))]
    table = outer[[name for name in names if outer[name].count()]].to_pandas()
    labels = (re.sub("rmse|crps|wis", lambda m: m[0].upper(), str(x)) for x in table.columns)
    yield html_table(["lead", *(label.replace("_", " ") for label in labels)], table.itertuples())  # type: ignore[operator]


def of_forecast(result: xr.Dataset) -> Iterator[str]:
    headline, *lines = forecast_lines(result)
    yield html_tag("p", headline)
    yield html_tag("pre", "\n".join(lines))
    yield from _fans(each_series(result) if has_many_series(result) else [("", result)])


def of_many_series(result: xr.Dataset) -> Iterator[str]:
    yield html_tag("p", headline(result))
    yield html_table([], key_figures(result).items())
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
    shown = np.lexsort((worst_first, result.outcome.values == "ok"))[: 5 * MOST_ROWS]
    frame = table.isel(series=shown).to_pandas()
    frame["message"] = frame.pop("message")
    yield html_tag("h3", f"{len(shown)} of {result.sizes['series']} series, the worst first")
    labels = (str(name).replace("_", " ").replace("crps", "CRPS") for name in frame.columns)
    yield html_table([result.attrs["series_by"], *labels], frame.itertuples())  # type: ignore[operator]


def _sensors(result: xr.Dataset) -> Iterator[str]:
    statistics = diagnostics.innovation_statistics(result).assign(diagnostics.desroziers(result))
    count = statistics.sizes["sensor"]
    trouble = abs(statistics.bias.values) + abs(statistics["size"].values - 1)
    shown = np.sort(np.argsort(-trouble)[:MOST_ROWS])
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
    yield html_tag(
        "h3",
        "Innovations"
        + (f": the worst {MOST_ROWS} of {count} sensors" if count > MOST_ROWS else ""),
    )
    rows = ([names[k], *(statistics[name].values[k].item() for name in columns)] for k in shown)
    yield html_table(["sensor", *columns.values()], rows)


def _withheld(result: xr.Dataset) -> Iterator[str]:
    scores = diagnostics.skill(result, each_sensor=True).sel(group="withheld")
    if not len(held := np.flatnonzero(scores.observations.values)):
        return
    shown = np.sort(held[np.argsort(-scores.forecast_rmse.values[held])[:MOST_ROWS]])
    names = scores.sensor_name.values if "sensor_name" in scores.coords else range(held[-1] + 1)
    columns = [str(name) for name, values in scores.data_vars.items() if values[shown].count()]
    cut = f": the worst {MOST_ROWS} of {len(held)} sensors" if len(held) > MOST_ROWS else ""
    yield html_tag("h3", f"Withheld observations{cut}")
    header = ["sensor", *(name.replace("_", " ").replace("rmse", "RMSE") for name in columns)]
    yield html_table(
        header, ([names[k], *(scores[name].values[k].item() for name in columns)] for k in shown)
    )
