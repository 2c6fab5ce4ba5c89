"""The diagnostics in plain words, each with what to do about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from dafilter._series.observations import Flag
from dafilter._support.arguments import first_true
from dafilter._support.errors import listing
from dafilter.diagnostics._analysed import analysis_verdicts, is_analysis
from dafilter.diagnostics._calibrated import is_calibration
from dafilter.diagnostics._calibration_verdicts import calibration_verdicts
from dafilter.diagnostics._causes import WIDER, likeliest_cause
from dafilter.diagnostics._components import faulty_components
from dafilter.diagnostics._experiment import experiment_verdicts
from dafilter.diagnostics._failures import failed_members
from dafilter.diagnostics._innovations import innovation_statistics
from dafilter.diagnostics._leads import forecast_verdicts
from dafilter.diagnostics._learned import learning_verdicts
from dafilter.diagnostics._modes import lost_modes
from dafilter.diagnostics._series import (
    as_run,
    assimilated_cycles,
    blocks,
    each_series,
    has_many_series,
    normalised_innovations,
    observation_blocks,
    rms,
    scored,
    show,
)
from dafilter.diagnostics._skill import divergence_time
from dafilter.diagnostics._strays import stray_readings, strays_in
from dafilter.diagnostics._verdict import Verdict
from dafilter.diagnostics._yardsticks import skill

_FEWEST_OBSERVATIONS = 30
_GROSS = 50  # times an innovation's expected size


def verdicts(result: xr.Dataset | list[Any], burn_in: int | None = None) -> list[Verdict]:
    """What is wrong with a run or a calibration; nothing if it looks healthy.

    One fault upsets several statistics, so only the likeliest cause is named.

    Args:
        result: of a run, a calibration or an analysis. Or a list of analyses, as records or folders,
            which are one experiment.
        burn_in: cycles to leave out at the start. By default the case's.

    Returns:
        A list of `Verdict`.
    """
    if isinstance(result, list):
        return experiment_verdicts(result)
    if is_analysis(result):
        return analysis_verdicts(result)
    if is_calibration(result):
        return calibration_verdicts(result)
    if has_many_series(result):
        return list(_series_verdicts(result, burn_in))
    result = as_run(result) if getattr(result, "attrs", {}).get("kind") == "series" else result
    found = list(_run_verdicts(result, scored(result, burn_in)))
    return [*found, *_of_forecasts([result], burn_in)]


def _of_forecasts(runs: list[xr.Dataset], burn_in: int | None) -> Iterator[Verdict]:
    if runs and "lead" in runs[0].dims and "assimilates" not in runs[0].attrs:
        yield from forecast_verdicts(runs, burn_in)


def _series_verdicts(result: xr.Dataset, burn_in: int | None) -> Iterator[Verdict]:
    """One for each kind of fault, with the series that have it. Forecasts are judged together."""
    labels = result.series.values
    failed = np.flatnonzero(result.outcome.values == "failed")
    if len(failed):
        finding = f"{len(failed)} of {len(labels)} series failed: {listing(labels[failed], 5)}"
        yield Verdict("series-failed", finding, f"The first: {result.message.values[failed[0]]}")
    runs = dict(each_series(result))
    found: dict[str, dict[Any, Verdict]] = {}
    for label, run in runs.items():
        for verdict in _run_verdicts(run, scored(run, burn_in)):
            found.setdefault(verdict.kind, {}).setdefault(label, verdict)
    for kind, of_kind in found.items():
        label, first = next(iter(of_kind.items()))
        among = f"In {len(of_kind)} of {len(labels)} series ({listing(of_kind, 5)})"
        finding = f"{among}. {label}: {first.finding}"
        if kind != "stopped":
            yield Verdict(kind, finding, first.remedy)
    yield from _of_forecasts(list(runs.values()), burn_in)


def _run_verdicts(result: xr.Dataset, scored_part: xr.Dataset) -> Iterator[Verdict]:
    status = result.attrs.get("status", "complete")
    if status != "complete":
        yield Verdict("stopped", f"The run did not finish ({status})", "Mend it, then --resume.")
    if (
        "assimilates" in result.attrs or "forecast_from" in result.attrs
    ):  # the rest are a filter's faults
        return
    yield from learning_verdicts(result)
    lost_at = divergence_time(result)
    if lost_at is None:
        yield from gross_misfits(result)
        yield from _causes(result, scored_part)
        yield from _side_notes(scored_part)
    else:
        yield Verdict(
            "diverged",
            f"The filter lost track at time {show(lost_at)}: its errors are far beyond its spread",
            f"{WIDER} Check the sensors' order, errors and units too.",
        )
        yield from (cause for cause in _causes(result, scored_part) if cause.kind == "lost-modes")
    yield from failed_members(result)
    yield from faulty_components(result)


def _causes(result: xr.Dataset, scored_part: xr.Dataset) -> Iterator[Verdict]:
    statistics = innovation_statistics(scored_part)
    if statistics.observations.sum() < _FEWEST_OBSERVATIONS:
        return
    cause = likeliest_cause(scored_part, statistics)
    # Lost modes look like a wrong spread, but no change of inflation brings them back. They are
    # sought only in the whole state: given a part of it, any sensor may seem ambiguous.
    is_whole = result.sizes["state"] >= result.attrs.get("state_size", 0)
    if is_whole and (cause is None or cause.kind.startswith("spread")):
        assimilated = as_run(result).isel(time=slice(assimilated_cycles(result)))
        cause = lost_modes(assimilated, statistics) or cause
    if cause is None:
        return
    # A few wild readings look like too little spread, but more spread would only follow them further.
    strays = strays_in(scored_part)
    note = stray_readings(scored_part, strays)
    is_too_small = cause.kind.endswith("too-small")
    # Where all the innovations are too large, a few reach as far as a stray does by chance.
    if note is not None and (strays.share_of_excess > 0.25 or not is_too_small):
        yield note
    if strays.share_of_excess < 0.5 or not is_too_small:
        yield cause


def gross_misfits(result: xr.Dataset) -> list[Verdict]:
    """A filter soon adapts to inputs that are paired wrongly, so one such cycle is enough."""
    sizes = [rms(normalised_innovations(block)) for block in observation_blocks(result)]
    size = np.concatenate(sizes)
    row = first_true(size > _GROSS)
    if row is None or "assimilates" in result.attrs:
        return []
    finding = (
        f"At time {show(result.time[row])} the forecast misses by {size[row]:,.0f} times "
        "what the filter expects"
    )
    remedy = "Check the sensors' order, positions and units, the prior, and that time's values."
    return [Verdict("gross-misfit", finding, remedy)]


def flag_counts(result: xr.Dataset) -> dict[Flag, int]:
    counts = np.zeros(len(Flag), int)
    for block in blocks(result.observation_flag):
        counts += np.bincount(block.values.ravel(), minlength=len(Flag))
    return {flag: int(counts[flag]) for flag in Flag}


def _side_notes(kept: xr.Dataset) -> Iterator[Verdict]:
    counts = flag_counts(kept)
    if counts[Flag.OUTLIER] > max(5, 0.1 * counts[Flag.USED]):
        finding = f"{counts[Flag.OUTLIER]} observations were rejected as outliers"
        yield Verdict("many-outliers", finding, "Raise outlier_threshold or the errors.")
    if counts[Flag.UNDEFINED] > max(5, 0.1 * counts[Flag.USED]):
        finding = (
            f"{counts[Flag.UNDEFINED]} observations were skipped, since the operator was undefined"
        )
        yield Verdict("many-undefined", finding, "Give the model bounds that keep it defined.")
    if "open_loop_innovation" in kept:
        held = skill(kept).sel(group="withheld")
        if held.observations >= _FEWEST_OBSERVATIONS and held.skill_over_open_loop < -0.1:
            finding = (
                "The withheld observations are forecast worse than with no assimilation at all"
            )
            yield Verdict(
                "no-skill", finding, "Check the errors, the operator and the localisation."
            )
    if (
        "effective_size" in kept
        and kept.effective_size.count()
        and kept.effective_size.median() < 1.5
    ):
        finding = "One member usually takes all the weight"
        yield Verdict("weights-collapsed", finding, "Use more members, or the default filter.")
