"""What a run learned from its record before it began, and which of its scores have seen those data."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from dafilter.diagnostics._series import model_times, show
from dafilter.diagnostics._verdict import Verdict

CAVEAT = "These scores include data that were learned from, so later ones may be worse."
_MOST_SIZES = 12


def learned_in(run: xr.Dataset) -> dict[str, Any]:
    """The attribute `learning`. It is empty if nothing was learned."""
    learned: dict[str, Any] = json.loads(run.attrs.get("learning", "{}"))
    return learned


def cycles_learned_from(run: xr.Dataset) -> int:
    """So many of the first rows."""
    until = learned_in(run).get("until", -np.inf)
    return int(np.count_nonzero(model_times(run) <= until))


def with_caveat(scores: xr.Dataset, scored_part: xr.Dataset) -> xr.Dataset:
    if cycles_learned_from(scored_part):
        scores.attrs["caveat"] = " ".join(filter(None, [scores.attrs.get("caveat"), CAVEAT]))
    return scores


def learned_figures(run: xr.Dataset) -> dict[str, str]:
    learned = learned_in(run)
    if not learned:
        return {}
    last = run.time[max(cycles_learned_from(run) - 1, 0)]
    lines = {"learned": f"in {learned['passes']} passes, from the data up to {show(last)}"}
    for size in learned["sizes"][:_MOST_SIZES]:
        lines[size["what"]] = _with_error_bar(size["value"], size["log_error"])
    for table, own in learned["lines"].items():
        for number, line in enumerate(own, 1):
            lines[f"for [{table}]" + f", {number}" * (len(own) > 1)] = line
    if learned["judged"]:
        lines["correction"] = _of_correction(learned["judged"], "correction" in run.attrs)
    return lines


def _with_error_bar(value: float, log_error: float) -> str:
    if not log_error < 3:
        return f"{value:.4g}, but hardly known"
    low, high = value * np.exp([-log_error, log_error])
    return f"{value:.4g}; within one standard error, {low:.3g} to {high:.3g}"


def _of_correction(judged: dict[str, Any], is_kept: bool) -> str:
    later = f"on {judged['cycles']} later cycles that it was not fitted to"
    if not judged["gain"]:
        return "not used, since no pattern was found in the model's error"
    change = judged["error_ratio"] - 1
    effect = (
        f"the forecasts' misses {'fell' if change < 0 else 'rose'} by {abs(change):.1%}, and the log "
        f"evidence changed by {judged['gain']:+.1f} ± {judged['gain_error']:.1f}"
    )
    return f"{'used' if is_kept else 'not used, since it did not clearly help'}: {later}, {effect}"


def learning_verdicts(run: xr.Dataset) -> Iterator[Verdict]:
    return (Verdict(*verdict) for verdict in learned_in(run).get("verdicts", ()))
