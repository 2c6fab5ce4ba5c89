"""The few numbers that describe a run."""

import numpy as np
import xarray as xr

from dafilter._series.observations import Flag
from dafilter._support.errors import listing
from dafilter.diagnostics._series import assimilated_cycles, row_rms, scored
from dafilter.diagnostics._skill import rmse_and_spread
from dafilter.diagnostics._verdicts import flag_counts
from dafilter.diagnostics._yardsticks import skill


def headline(result: xr.Dataset) -> str:
    cycles = assimilated_cycles(result)
    left_out = cycles - scored(result).sizes["time"]
    text = f"{result.attrs['title']}: {result.attrs['members']} members, {cycles} cycles"
    if (burn_in := result.attrs.get("burn_in", 0)) >= scored(result).cycle[-1]:
        return f"{text}, all scored, since they end within the burn-in of {burn_in}"
    return text + (f", scored after the first {left_out}" if left_out else "")


def key_figures(result: xr.Dataset) -> dict[str, str]:
    kept, lines = scored(result), {}
    scores = rmse_and_spread(kept)
    if "truth" in kept:
        lines["analysis RMSE"] = (
            f"{float(scores.rmse):.4g} ± {float(scores.rmse_standard_error):.2g}"
        )
        for stage in ("forecast", "smoothed"):
            if f"rmse_{stage}" in kept:
                lines[f"{stage} RMSE"] = f"{float(kept[f'rmse_{stage}'].mean()):.4g}"
    lines["analysis spread"] = f"{float(scores.spread):.4g}"
    lines["observation error"] = f"{float(row_rms(kept.observation_error).mean()):.4g}"
    lines["log evidence"] = f"{float(result.log_evidence.sum()):.2f}"
    counts = flag_counts(scored(result, burn_in=0))
    lines["observations"] = ", ".join(
        f"{n} {flag.name.lower()}" for flag, n in counts.items() if n or not flag
    )
    if "censored" in result and (censored := int(result.censored.count())):
        lines["observations"] += f"; {censored} censored"
    if "truth" not in kept or "open_loop_innovation" in kept or counts[Flag.WITHHELD]:
        lines |= _against_observations(kept)
    if "model_time" in result.coords:
        meaning = result.model_time.attrs.get("long_name", "")
        lines["model time"] = (
            meaning.removeprefix("model time, ").removesuffix("T00:00:00") + " UTC"
        )
    if "sensor_name" in result.coords:
        lines["sensors, in order"] = listing(result.sensor_name.values)
    for name, label in (("clipped", "values clipped"), ("replaced", "members replaced")):
        if name in result and (total := int(result[name].sum())):
            lines[label] = str(total)
    if "fallback" in result and (fallbacks := int((result.fallback > 0).sum())):
        lines["fallbacks"] = f"in {fallbacks} cycle(s)"
    for k in (
        np.flatnonzero(result.is_parameter.values == 1) if "is_parameter" in result.coords else ()
    ):
        mean, spread = float(result.analysis_mean[-1, k]), float(result.analysis_spread[-1, k])
        lines[f"final {result.state_name.values[k]}"] = f"{mean:.4g} ± {spread:.2g}"
    return lines


def _against_observations(kept: xr.Dataset) -> dict[str, str]:
    lines, found = {}, skill(kept)
    for group, label in (("assimilated", "forecast error"), ("withheld", "withheld error")):
        if not (own := found.sel(group=group)).observations:
            continue
        parts = [f"{float(own.forecast_rmse):.4g}"]
        if group == "withheld":
            parts = [f"{parts[0]} forecast, {float(own.analysis_rmse):.4g} analysis"]
        for name in ("open_loop", "persistence"):
            if np.isfinite(gain := float(own[f"skill_over_{name}"])):
                parts.append(
                    f"{name.replace('_', ' ')} {float(own[f'{name}_rmse']):.4g} (skill {gain:+.2f})"
                )
        lines[label] = "; ".join(parts)
    return lines
