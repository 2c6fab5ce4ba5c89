"""The likeliest cause of innovations or errors that are not as the filter expects."""

import itertools
import json

import numpy as np
import xarray as xr

from dafilter._support.errors import listing
from dafilter.diagnostics._innovations import desroziers, innovation_statistics
from dafilter.diagnostics._series import normalised_innovations, observation_blocks, row_rms
from dafilter.diagnostics._skill import rmse_and_spread
from dafilter.diagnostics._verdict import Verdict

WIDER = "Raise inflation or the model's noise, or use more members or localisation."
_NARROWER = "Lower inflation or the model's noise."
_STRONG_INFLATION = 1.25


def likeliest_cause(run: xr.Dataset, statistics: xr.Dataset) -> Verdict | None:
    """`run` holds the scored cycles, and `statistics` are those of its innovations."""
    return _bias(run, statistics) or _from_innovations(run, statistics) or _from_truth(run)


def _bias(run: xr.Dataset, statistics: xr.Dataset) -> Verdict | None:
    size = abs(statistics.bias)
    is_clear = (size > 4.5 * statistics.bias_standard_error) & (statistics.observations >= 20)
    size = size.where(is_clear, 0)
    if size.max() < 0.3:
        return None
    # The analysis passes some of one sensor's bias on to the others.
    worst = [k for k in np.argsort(-size.values) if size[k] > 0.7 * size.max()]
    # With too little spread the estimate wanders off, and every sensor's innovations follow it.
    persistence = statistics.autocorrelation
    all_persist = persistence.median() > max(0.08, 0.5 * float(persistence[worst[0]]))
    if all_persist and not _is_steady(run, worst[0]):
        return Verdict("spread-too-small", "The estimate drifts away from the observations", WIDER)
    names = np.arange(len(size))
    if "sensor_name" in statistics.coords:
        names = statistics.sensor_name.values
    offsets = (f"{names[k]} by {statistics.mean_innovation.values[k]:+.2g}" for k in worst)
    return Verdict(
        "biased-sensor",
        f"Observations differ from their forecasts on average: sensor {listing(offsets, 5)}",
        "Correct the sensor's offset, leave it out, or look for a bias in the model there.",
    )


def _is_steady(run: xr.Dataset, sensor: int) -> bool:
    """Whether a sensor's bias is about the same in each quarter of the run."""
    edges = np.unique(np.linspace(0, run.sizes["time"], 5).astype(int))
    quarters = (run.isel(time=slice(*ends)) for ends in itertools.pairwise(edges))
    biases = np.array([innovation_statistics(quarter).bias[sensor] for quarter in quarters])
    return bool(np.nanstd(biases) < 0.2 * abs(np.nanmean(biases)))


def _from_innovations(run: xr.Dataset, statistics: xr.Dataset) -> Verdict | None:
    """A misstated error changes all innovations alike and leaves them white. Too little spread
    makes them persist, or come in bursts. Following the noise makes them alternate."""
    counts = statistics.observations
    chance = 4 / np.sqrt(int(counts.sum()))
    variance = float((statistics["size"] ** 2).weighted(counts).mean())
    usual_variance = _usual_variance(run)
    persistence = float(statistics.autocorrelation.weighted(counts).mean())
    persists = persistence > max(0.08, chance)
    alternates = persistence < -max(0.15, chance)
    errors = desroziers(run)
    factor = float((errors.estimated / errors.stated).weighted(counts).mean())

    is_white = not (persists and persistence * variance > 0.3 * (variance - 1))
    if is_white and usual_variance > 1.5 + 2 * chance:
        finding = f"The observations' error variance looks {factor:.2g} times what was stated"
        remedy = _rescaled(factor)
        if _spread_outweighs_errors(run):
            remedy += (
                " But if you trust it, the spread is too small instead: with sensors that are sharper "
                "than the forecast, the two look alike."
            )
        return Verdict("error-too-small", finding, remedy)
    comes_in_bursts = variance > (1.5 + 2 * chance) * max(usual_variance, 1)
    if (persists and variance > 1.1) or comes_in_bursts:
        manner = "in bursts"
        if persists:
            manner = "and their errors persist"
        finding = f"The forecasts miss by {variance**0.5:.2g} times what the filter expects"
        return _from_truth(run) or Verdict("spread-too-small", f"{finding}, {manner}", WIDER)
    if alternates and variance > 1.1:
        finding = "The filter follows the observations' noise: their error looks larger than stated"
        return Verdict("error-too-small", finding, "Raise the error variance.")
    if variance < 0.6 / (1 + chance):
        if _spread_outweighs_errors(run):
            finding = f"The forecasts miss by only {variance**0.5:.2g} of what the filter expects"
            return Verdict("spread-too-large", finding, _NARROWER)
        finding = f"The observations' error variance looks only {factor:.2g} of what was stated"
        return Verdict("error-too-large", finding, _rescaled(factor))
    # Strong inflation makes a filter forget what it knew, which raises its errors with its spread.
    # So the innovations fall only a little short, however much is lost.
    inflation = _fixed_inflation(run)
    if inflation >= _STRONG_INFLATION and variance < min(0.8, 1 - chance):
        finding = (
            f"With an inflation of {inflation:g}, the forecasts miss by only {variance**0.5:.2g} "
            "of what the filter expects"
        )
        return Verdict("spread-too-large", finding, "Lower the inflation.")
    return None


def _rescaled(factor: float) -> str:
    """Desroziers' estimate goes only a part of the way to the true variance."""
    return (
        f'Set it to "auto". Or multiply it by {factor:.2g} and repeat, until that factor is near 1.'
    )


def _spread_outweighs_errors(run: xr.Dataset) -> bool:
    return bool(row_rms(run.predicted_spread).mean() > row_rms(run.observation_error).mean())


def _fixed_inflation(run: xr.Dataset) -> float:
    """The filter's setting, or 1 if it learns its inflation or the result does not say."""
    step = json.loads(run.attrs.get("settings", "{}")).get("filter")
    if isinstance(step, dict) and isinstance(step.get("inflation"), int | float):
        return float(step["inflation"])
    return 1.0


def _usual_variance(run: xr.Dataset) -> float:
    """Of the normalised innovations, judged by their median so that bursts do not count."""
    edges = np.geomspace(1e-3, 1e3, 1201)
    counts = np.zeros(len(edges) - 1, int)
    for block in observation_blocks(run):
        sizes = abs(normalised_innovations(block)).clip(edges[0], edges[-1])
        counts += np.histogram(sizes[~np.isnan(sizes)], edges)[0]
    median = edges[np.searchsorted(counts.cumsum(), counts.sum() / 2)]
    return float(median / 0.6745) ** 2


def _from_truth(run: xr.Dataset) -> Verdict | None:
    if "truth" not in run:
        return None
    scores = rmse_and_spread(run)
    spread = float(scores.spread)
    error = float(scores.rmse)
    margin = 2 * float(scores.rmse_standard_error)
    if spread < 0.65 * (error - margin):
        finding = f"The spread is only {spread / error:.0%} of the error"
        return Verdict("spread-too-small", finding, WIDER)
    if spread > 1.5 * (error + margin) > 0:
        finding = f"The spread is {spread / error:.2g} times the error"
        return Verdict("spread-too-large", finding, _NARROWER)
    return None
