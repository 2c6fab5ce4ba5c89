"""The few numbers that describe a run."""

import numpy as np
import xarray as xr

from dafilter._series.observations import Flag
from dafilter._support.errors import listing
from dafilter.diagnostics._forecast_summary import lead_figures, series_figures, series_headline
from dafilter.diagnostics._leads import held_back
from dafilter.diagnostics._learned import CAVEAT, cycles_learned_from, learned_figures
from dafilter.diagnostics._series import assimilated_cycles, has_many_series, row_rms, scored
from dafilter.diagnostics._skill import rmse_and_spread
from dafilter.diagnostics._state_names import state_label
from dafilter.diagnostics._verdicts import flag_counts, verdicts
from dafilter.diagnostics._yardsticks import skill

_YARDSTICKS = {
    "open_loop": "that of the model alone",
    "persistence": "that of repeating the last value",
}


def headline(result: xr.Dataset) -> str:
    if has_many_series(result):
        return series_headline(result)
    cycles = assimilated_cycles(result)
    scored_part = scored(result)
    left_out = cycles - scored_part.sizes["time"]
    text = f"{result.attrs['title']}: {result.attrs['members']} members, {cycles} cycles"
    burn_in = result.attrs.get("burn_in", 0)
    if burn_in >= scored_part.cycle[-1]:
        return f"{text}, all scored, since they end within the burn-in of {burn_in}"
    if left_out:
        return f"{text}, scored after the first {left_out}"
    return text


def key_figures(result: xr.Dataset) -> dict[str, str]:
    if has_many_series(result):
        return series_figures(result)
    scored_part = scored(result)
    counts = flag_counts(scored(result, burn_in=0))
    lines = _errors_and_spread(scored_part)
    lines["log evidence"] = f"{float(result.log_evidence.sum()):.2f}"
    lines["observations"] = _fates(result, counts)
    if "truth" not in result or "open_loop_innovation" in result or counts[Flag.WITHHELD]:
        lines |= _against_observations(scored_part)
    lines |= _labels(result) | _repairs(result) | _final_parameters(result)
    lines |= learned_figures(result)
    if "lead" in result.dims and held_back(result):
        lines |= _after_learning(scored_part) | lead_figures(result)
    else:
        lines |= lead_figures(result) | _after_learning(scored_part)
    if "changes" in result.attrs:
        lines["last change"] = result.attrs["changes"].splitlines()[-1]
    kinds = dict.fromkeys(verdict.kind for verdict in verdicts(result))
    if kinds:
        lines["verdicts"] = ", ".join(kinds)
    return lines


def _after_learning(scored_part: xr.Dataset) -> dict[str, str]:
    learned, cycles = cycles_learned_from(scored_part), scored_part.sizes["time"]
    if not learned:
        return {}
    if learned == cycles:
        return {"take care": f"{CAVEAT} Set learn_until to keep some back."}
    later = scored_part.isel(time=slice(learned, None))
    scores = _errors_and_spread(later) | _against_observations(later)
    shown = {
        k: x for k, x in scores.items() if k.endswith(("RMSE", "forecast error", "withheld error"))
    }
    lines = {"take care": f"The scores above include {learned} cycles that were learned from"}
    return lines | {f"later {label}": text for label, text in shown.items()}


def _errors_and_spread(run: xr.Dataset) -> dict[str, str]:
    lines = {}
    scores = rmse_and_spread(run)
    if "truth" in run:
        lines["analysis RMSE"] = (
            f"{float(scores.rmse):.4g} ± {float(scores.rmse_standard_error):.2g}"
        )
        for stage in ("forecast", "smoothed"):
            if f"rmse_{stage}" in run:
                lines[f"{stage} RMSE"] = f"{float(run[f'rmse_{stage}'].mean()):.4g}"
    lines["analysis spread"] = f"{float(scores.spread):.4g}"
    error = float(row_rms(run.observation_error).mean())
    lines["observation error"] = f"{error:.4g}, as a standard deviation"
    return lines


def _fates(result: xr.Dataset, counts: dict[Flag, int]) -> str:
    """What became of the observations."""
    shown = (flag for flag, count in counts.items() if count or flag == Flag.USED)
    text = ", ".join(f"{counts[flag]} {flag.name.lower()}" for flag in shown)
    if "censored" in result and result.censored.count():
        return f"{text}; {int(result.censored.count())} censored"
    return text


def _against_observations(run: xr.Dataset) -> dict[str, str]:
    lines = {}
    skills = skill(run)
    for group, label in (("assimilated", "forecast error"), ("withheld", "withheld error")):
        scores = skills.sel(group=group)
        if not scores.observations:
            continue
        parts = [f"RMSE {float(scores.forecast_rmse):.4g}"]
        if group == "withheld":
            parts = [f"analysis RMSE {float(scores.analysis_rmse):.4g}, forecast {parts[0]}"]
        for name, yardstick in _YARDSTICKS.items():
            gain = float(scores[f"skill_over_{name}"])
            if np.isfinite(gain):
                # A yardstick may have no forecast of some values, such as the first. So its own RMSE
                # would not be comparable with the figure before it.
                parts.append(f"{np.sqrt(1 - gain):.2f} times {yardstick}")
        lines[label] = "; ".join(parts)
    return lines


def _labels(result: xr.Dataset) -> dict[str, str]:
    lines = {}
    if "model_time" in result.coords:
        meaning = result.model_time.attrs.get("long_name", "")
        lines["model time"] = (
            meaning.removeprefix("model time, ").removesuffix("T00:00:00") + " UTC"
        )
    if "sensor_name" in result.coords:
        lines["sensors, in order"] = listing(result.sensor_name.values)
    return lines


def _repairs(result: xr.Dataset) -> dict[str, str]:
    lines = {}
    labels = {
        "doubted": "readings doubted",
        "clipped": "values clipped",
        "replaced": "members replaced",
        "taken_back": "members taken back",
        "trial_forecasts": "trial forecasts",
    }
    for name, label in labels.items():
        if name in result and result[name].sum():
            lines[label] = str(int(result[name].sum()))
    if "fallback" in result and (result.fallback > 0).any():
        lines["fallbacks"] = f"in {int((result.fallback > 0).sum())} cycle(s)"
    return lines


def _final_parameters(result: xr.Dataset) -> dict[str, str]:
    lines = {}
    for k in np.flatnonzero(state_label(result, "is_parameter", 0) == 1):
        mean = float(result.analysis_mean[-1, k])
        spread = float(result.analysis_spread[-1, k])
        lines[f"final {result.state_name.values[k]}"] = f"{mean:.4g} ± {spread:.2g}"
    return lines
