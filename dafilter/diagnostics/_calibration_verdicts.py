"""What is wrong with a calibration, and what to do about it."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import special

from dafilter._support.errors import listing
from dafilter.diagnostics._calibrated import is_used, names_of, narrowing_of
from dafilter.diagnostics._verdict import Verdict

_MOST_LISTED = 20  # parameters
_UNLIKELY = 1e-4
_HOPELESS = 100.0  # errors
_INFORMED = 0.03  # the data's precision, over the prior's
_CORRELATED = 0.3, 0.45  # where the data's times are known, and where their order is only a guess
_LAGS = 4  # that are looked at where several series may take turns in the data


def calibration_verdicts(result: xr.Dataset) -> list[Verdict]:
    found = list(_of_the_check(result))
    if all(verdict.kind != "not-converged" for verdict in found):
        found += [*_of_the_fit(result), *_of_the_prior(result), *_of_the_parameters(result)]
    elif (misses := result.posterior_misfit.min().item() ** 0.5) > _hopeless(result):
        finding = (
            f"No member comes near the data: the best is off by {misses:.2g} times their errors"
        )
        remedy = "Check the units, the signs and the order of the data, before you spend more runs."
        found.insert(0, Verdict("cannot-fit", finding, remedy))
    else:
        found += _of_the_parameters(result)
    if changes := result.attrs.get("changes"):
        finding = f"Its runs may come from different simulators. {changes.splitlines()[0]}"
        remedy = "Unless that left every prediction as it was, start afresh with --overwrite."
        found.insert(0, Verdict("simulator-changed", finding, remedy))
    if (share := result.attrs["failed_runs"] / result.attrs["runs"]) > 0.2:
        remedy = (
            "Parameters at which it fails may be missing from the posterior. See `run_failure`."
        )
        found.append(Verdict("many-failed", f"{share:.0%} of the runs failed", remedy))
    return found


def _hopeless(result: xr.Dataset) -> float:
    """In errors. With precise data, a search that has not ended is far off too, but has their shape."""
    data = result[["observation", "observation_error"]].isel(obs=is_used(result))
    variation = (data.observation - data.observation.mean()) / data.observation_error
    return max(_HOPELESS, 0.5 * (variation**2).mean().item() ** 0.5)


def _of_the_check(result: xr.Dataset) -> Iterator[Verdict]:
    attributes = result.attrs
    remedy = "Raise `runs`, and go on with --resume."
    if attributes["method"] == "ESMDA" and "discrepancy" in result:
        remedy = "Use the default method, or more members and runs."
    if doubt := attributes["doubt"]:
        yield Verdict("not-converged", f"It has not converged. {doubt}", remedy)
    elif attributes.get("checked") == "nothing":
        remedy = f"Raise `runs` by {result.sizes['member']}, and go on with --resume."
        yield Verdict("unchecked", "No runs were left to check the posterior with", remedy)
    elif attributes.get("checked") == "fit":
        finding = (
            f"With {result.sizes['parameter']} parameters, real runs could check only the fit, and "
            "not the error bars"
        )
        yield Verdict("unchecked", finding, "Withhold some data, and see whether they are met.")


def _of_the_prior(result: xr.Dataset) -> Iterator[Verdict]:
    if result.get("prior_chance", 1) < _UNLIKELY:
        prior = result.prior.values
        moves = abs(result.posterior.values.mean(axis=0) - prior.mean(axis=0))
        name = names_of(result)[int(np.argmax(moves / (prior.std(axis=0) + 1e-300)))]
        finding = f"The data conflict with the prior, most of all in {name}"
        remedy = (
            "The posterior is a compromise that neither supports. Check units, or widen the prior."
        )
        yield Verdict("prior-conflict", finding, remedy)


def _of_the_residuals(result: xr.Dataset) -> Iterator[Verdict]:
    """Those of a law that is correlated have been whitened. A simulator's scatter may be correlated."""
    if "simulator_scatter" in result:
        return
    used = is_used(result)
    residuals = result.residual.values[used]
    series, lags = [residuals], range(1, _LAGS + 1)
    if "observation_time" in result.coords:
        sensors = result.sensor_name.values[used]
        series, lags = [residuals[sensors == name] for name in dict.fromkeys(sensors)], range(1, 2)
    centred = [x - x.mean() for x in series if len(x) > 2 * _LAGS]
    count = sum(map(len, centred))
    total = sum(x @ x for x in centred)
    if not total > 0.05 * count:  # a fit that is far closer than the errors leaves only rounding
        return
    correlation = max(sum(x[lag:] @ x[:-lag] for x in centred) / total for lag in lags)
    if correlation > max(_CORRELATED[len(lags) > 1], 3.5 / np.sqrt(count)):
        finding = (
            f"Neighbouring residuals have a correlation of {correlation:.2f}, which the error law "
            "lacks, so the error bars are too narrow"
        )
        remedy = "Use AR1 errors, or improve the model."
        if "likelihood" in result.attrs:
            remedy = "Allow the model more noise, or improve it."
        yield Verdict("correlated-residuals", finding, remedy)


def _of_the_fit(result: xr.Dataset) -> Iterator[Verdict]:
    used = is_used(result)
    count = int(used.sum())
    # Heavy-tailed laws expect a few large residuals, so the bulk must be off too.
    residuals, misfit = result.residual.values[used], result.posterior_misfit.median().item()
    bulk = np.minimum(residuals**2, max(4, 100 / count)).sum() / count
    if min(misfit, bulk) > max(special.chdtri(count, 1e-4) / count, 1.5):
        finding = (
            f"The data cannot be fitted: the residuals are {np.sqrt(misfit):.2g} times their errors"
        )
        remedy = "Check the model, the errors and the priors' ranges, or estimate the error's size."
        if result.attrs["method"] == "ESMDA" or "ES-MDA" in result.attrs["remark"]:
            remedy += " ES-MDA may also need more steps."
        yield Verdict("cannot-fit", finding, remedy)
    else:
        yield from _of_the_residuals(result)


def _of_the_parameters(result: xr.Dataset) -> Iterator[Verdict]:
    members, prior, names = result.posterior.values, result.prior.values, np.array(names_of(result))
    (n, d), narrowing, spread = members.shape, narrowing_of(result), prior.std(axis=0)
    is_overdecided = d > is_used(result).sum() and np.median(narrowing) < 0.1 and d >= n
    if (
        is_overdecided
        or (narrowing < 1e-9).any()
        or len(np.unique(members[:, spread.argmax()])) < n / 4
    ):
        remedy = "Its spread is no error bar. Use more members, or localisation."
        yield Verdict("collapsed", "The ensemble has collapsed", remedy)
        return
    is_single = np.array([not name.endswith("]") for name in names]) | (d <= _MOST_LISTED)
    is_single &= spread > 0
    # The two samples differ by no more than two of the same law would.
    ranks = np.array(
        [
            np.searchsorted(np.sort(prior[:, k]), np.sort(members[:, k]))
            for k in range(d)
            if is_single[k]
        ]
    )
    if not is_single.any():
        return
    gaps = abs(ranks / len(prior) - (np.arange(n) + 0.5) / n).max(axis=1)
    is_blind = (gaps < max(0.1, 1.3 / np.sqrt(n))) & (narrowing[is_single] > 0.8)
    if "information" in result:  # it may be informed together with others, as on a ring
        is_blind &= result.information.sum("obs").values[is_single] < _INFORMED
    if len(blind := names[is_single][is_blind]):
        finding = f"The data say next to nothing of {listing(blind)}"
        yield Verdict(
            "uninformed", finding, "Check that the simulator uses it. If so, other data are needed."
        )
    own, drawn = members[:, is_single], prior[:, is_single]
    lower, upper = result.lower_bound.values[is_single], result.upper_bound.values[is_single]
    low, high = np.quantile(own, [0.05, 0.95], axis=0)
    width = own.std(axis=0)
    edges = np.quantile(drawn, [0.1, 0.9], axis=0)
    is_pressed = ((low - lower < 0.3 * width) & (np.median(own, axis=0) < edges[0])) | (
        (upper - high < 0.3 * width) & (np.median(own, axis=0) > edges[1])
    )
    is_pressed |= (high - lower < 0.01 * (np.median(drawn, axis=0) - lower)) & np.isfinite(upper)
    is_pressed |= (upper - low < 0.01 * (upper - np.median(drawn, axis=0))) & np.isfinite(lower)
    if is_pressed.any():
        finding = f"The posterior is against a bound in {listing(names[is_single][is_pressed])}"
        yield Verdict("against-bound", finding, "Widen that prior, or check the model.")
