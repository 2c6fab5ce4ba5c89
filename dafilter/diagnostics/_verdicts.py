"""The diagnostics in plain words, each with what to do about it."""

import itertools
from collections.abc import Iterator

import numpy as np
import xarray as xr

from dafilter._series.observations import Flag
from dafilter._support.arguments import first_true
from dafilter._support.errors import listing
from dafilter.diagnostics._analysed import analysis_verdicts, is_analysis
from dafilter.diagnostics._calibrated import calibration_verdicts, is_calibration
from dafilter.diagnostics._components import faulty_components
from dafilter.diagnostics._innovations import desroziers, innovation_statistics
from dafilter.diagnostics._series import (
    blocks,
    normalised_innovations,
    observation_blocks,
    rms,
    row_rms,
    scored,
    show,
)
from dafilter.diagnostics._skill import divergence_time, rmse_and_spread
from dafilter.diagnostics._verdict import Verdict
from dafilter.diagnostics._yardsticks import skill

_FEWEST_OBSERVATIONS = 30
_GROSS = 50  # times an innovation's expected size
_WIDER = "Raise inflation or the model's noise, or use more members or localisation."


def verdicts(result: xr.Dataset, burn_in: int | None = None) -> list[Verdict]:
    """What is wrong with a run or a calibration; nothing if it looks healthy.

    One fault upsets several statistics, so only the likeliest cause is named.

    Args:
        result: of a run, a calibration or an analysis.
        burn_in: cycles to leave out at the start. By default the case's.

    Returns:
        A list of `Verdict`.
    """
    if is_analysis(result):
        return analysis_verdicts(result)
    if is_calibration(result):
        return calibration_verdicts(result)
    kept, found = scored(result, burn_in), []
    if (status := result.attrs.get("status", "complete")) != "complete":
        found.append(
            Verdict("stopped", f"The run did not finish ({status})", "Mend it, then --resume.")
        )
    if "assimilates" in result.attrs:  # the rest are a filter's faults
        return found
    if (lost := divergence_time(result)) is not None:
        finding = (
            f"The filter lost track at time {show(lost)}: its errors are far beyond its spread"
        )
        remedy = f"{_WIDER} Check the sensors' order, errors and units too."
        return [*found, Verdict("diverged", finding, remedy), *faulty_components(result)]
    found += gross_misfits(result)
    statistics = innovation_statistics(kept)
    if statistics.observations.sum() >= _FEWEST_OBSERVATIONS:
        cause = _bias(kept, statistics) or _from_innovations(kept, statistics) or _from_truth(kept)
        found += [cause] if cause else []
    return [*found, *_side_notes(kept), *faulty_components(result)]


def _bias(kept: xr.Dataset, statistics: xr.Dataset) -> Verdict | None:
    size = abs(statistics.bias)
    size = size.where(
        (size > 4.5 * statistics.bias_standard_error) & (statistics.observations >= 20), 0
    )
    if size.max() < 0.3:
        return None
    # The analysis passes some of one sensor's bias on to the others.
    worst = [k for k in np.argsort(-size.values) if size[k] > 0.7 * size.max()]
    # With too little spread the estimate wanders off, and every sensor's innovations follow it.
    persistence = statistics.autocorrelation
    all_persist = persistence.median() > max(0.08, 0.5 * float(persistence[worst[0]]))
    if all_persist and not _is_steady(kept, worst[0]):
        return Verdict("spread-too-small", "The estimate drifts away from the observations", _WIDER)
    names = (
        statistics.sensor_name.values if "sensor_name" in statistics.coords else range(len(size))
    )
    offsets = listing(
        (f"{names[k]} by {statistics.mean_innovation.values[k]:+.2g}" for k in worst), 5
    )
    return Verdict(
        "biased-sensor",
        f"Observations differ from their forecasts on average: sensor {offsets}",
        "Correct the sensor's offset, leave it out, or look for a bias in the model there.",
    )


def _is_steady(kept: xr.Dataset, sensor: int) -> bool:
    """Whether a sensor's bias is about the same in each quarter of the run."""
    edges = np.unique(np.linspace(0, kept.sizes["time"], 5).astype(int))
    quarters = (kept.isel(time=slice(*ends)) for ends in itertools.pairwise(edges))
    biases = np.array([innovation_statistics(quarter).bias[sensor] for quarter in quarters])
    return bool(np.nanstd(biases) < 0.2 * abs(np.nanmean(biases)))


def _from_innovations(kept: xr.Dataset, statistics: xr.Dataset) -> Verdict | None:
    """A misstated error changes all innovations alike and leaves them white. Too little spread
    makes them persist, or come in bursts."""
    counts = statistics.observations
    n = int(counts.sum())
    variance = float((statistics["size"] ** 2).weighted(counts).mean())
    persistence = float(statistics.autocorrelation.weighted(counts).mean())
    usual, chance = _usual_variance(kept), 4 / np.sqrt(n)
    persists = persistence > max(0.08, chance)
    errors = desroziers(kept)
    factor = float((errors.estimated / errors.stated).weighted(counts).mean())
    white = not (persists and persistence * variance > 0.3 * (variance - 1))
    if white and usual > 1.5 + 2 * chance:
        finding = f"The observations' error variance looks {factor:.2g} times what was stated"
        return Verdict("error-too-small", finding, f"Multiply it by about {factor:.2g}.")
    if (persists and variance > 1.1) or variance > (1.5 + 2 * chance) * max(usual, 1):
        return _from_truth(kept) or Verdict(
            "spread-too-small",
            f"The forecasts miss by {variance**0.5:.2g} times what the filter expects, "
            f"{'and their errors persist' if persists else 'in bursts'}",
            _WIDER,
        )
    if persistence < -max(0.15, chance) and variance > 1.1:
        finding = "The filter follows the observations' noise: their error looks larger than stated"
        return Verdict("error-too-small", finding, "Raise the error variance.")
    if variance < 0.6 / (1 + chance):
        if row_rms(kept.predicted_spread).mean() > row_rms(kept.observation_error).mean():
            finding = f"The forecasts miss by only {variance**0.5:.2g} of what the filter expects"
            return Verdict("spread-too-large", finding, "Lower inflation or the model's noise.")
        finding = f"The observations' error variance looks only {factor:.2g} of what was stated"
        return Verdict("error-too-large", finding, f"Multiply it by about {factor:.2g}.")
    return None


def _usual_variance(kept: xr.Dataset) -> float:
    """Of the normalised innovations, judged by their median so that bursts do not count."""
    edges = np.geomspace(1e-3, 1e3, 1201)
    sizes = (
        abs(normalised_innovations(block)).clip(1e-3, 1e3) for block in observation_blocks(kept)
    )
    counts = np.cumsum(sum(np.histogram(z[~np.isnan(z)], edges)[0] for z in sizes))
    return float(edges[np.searchsorted(counts, counts[-1] / 2)] / 0.6745) ** 2


def _from_truth(kept: xr.Dataset) -> Verdict | None:
    if "truth" not in kept:
        return None
    scores = rmse_and_spread(kept)
    spread, error, margin = (
        float(scores.spread),
        float(scores.rmse),
        2 * float(scores.rmse_standard_error),
    )
    if spread < 0.65 * (error - margin):
        return Verdict(
            "spread-too-small", f"The spread is only {spread / error:.0%} of the error", _WIDER
        )
    if spread > 1.5 * (error + margin) > 0:
        finding = f"The spread is {spread / error:.2g} times the error"
        return Verdict("spread-too-large", finding, "Lower inflation or the model's noise.")
    return None


def gross_misfits(result: xr.Dataset) -> list[Verdict]:
    """A filter soon adapts to inputs that are paired wrongly, so one such cycle is enough."""
    sizes = [rms(normalised_innovations(block)) for block in observation_blocks(result)]
    size = np.concatenate(sizes)
    if "assimilates" not in result.attrs and (row := first_true(size > _GROSS)) is not None:
        finding = (
            f"At time {show(result.time[row])} the forecast misses by {size[row]:,.0f} times "
            "what the filter expects"
        )
        remedy = "Check the sensors' order, positions and units, the prior, and that time's values."
        return [Verdict("gross-misfit", finding, remedy)]
    return []


def flag_counts(result: xr.Dataset) -> dict[Flag, int]:
    flags = (block.values.ravel() for block in blocks(result.observation_flag))
    counts = sum((np.bincount(row, minlength=len(Flag)) for row in flags), np.zeros(len(Flag), int))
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
    if "replaced" in kept and (share := float(kept.replaced.mean()) / kept.attrs["members"]) > 0.1:
        finding = (
            f"{share:.0%} of the members fail in a forecast, so the rest may be a biased sample"
        )
        yield Verdict("many-replaced", finding, "Run without replace_failed to see why.")
    if (
        "effective_size" in kept
        and kept.effective_size.count()
        and kept.effective_size.median() < 1.5
    ):
        finding = "One member usually takes all the weight"
        yield Verdict("weights-collapsed", finding, "Use more members, or the default filter.")
