"""Whether a calibration worked."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from dafilter._support.errors import InputError, listing
from dafilter.diagnostics._verdict import Verdict

_MOST_LISTED = 20  # parameters


def is_calibration(result: object) -> bool:
    return isinstance(result, xr.Dataset) and "posterior" in result and "prior" in result


def as_calibration(result: xr.Dataset) -> xr.Dataset:
    if not is_calibration(result):
        raise InputError(
            "This is not the result of a calibration. Pass the Dataset from `calibrate`."
        )
    return result


def names_of(result: xr.Dataset) -> list[str]:
    if "parameter" in result.coords:
        return [str(name) for name in result.parameter.values]
    return [f"x[{k}]" for k in range(result.sizes["parameter"])]


def most_informed(result: xr.Dataset, count: int) -> list[int]:
    """In their own order. Single parameters come before a field's values."""
    is_in_field = np.array([name.endswith("]") for name in names_of(result)])
    return sorted(np.argsort(_narrowing(result) + 10 * is_in_field, kind="stable")[:count].tolist())


def _narrowing(result: xr.Dataset) -> np.ndarray:
    """The posterior's width over the prior's."""
    after, before = (
        np.ptp(np.quantile(result[name].values, [0.1, 0.9], axis=0), axis=0)
        for name in ("posterior", "prior")
    )
    return np.where(before > 0, after / np.where(before > 0, before, 1.0), 1.0)


def parameter_table(result: xr.Dataset) -> pd.DataFrame:
    shown = most_informed(result, _MOST_LISTED if result.sizes["parameter"] <= _MOST_LISTED else 5)
    members, prior = result.posterior.values[:, shown], result.prior.values[:, shown]
    low, high = np.quantile(members, [0.05, 0.95], axis=0)
    columns = {
        "mean": members.mean(axis=0),
        "sd": members.std(axis=0, ddof=1),
        "5%": low,
        "95%": high,
    }
    columns |= {"prior mean": prior.mean(axis=0), "prior sd": prior.std(axis=0, ddof=1)}
    if "truth" in result:
        columns["truth"] = result.truth.values[shown]
    return pd.DataFrame(columns, np.array(names_of(result))[shown])


def key_figures(result: xr.Dataset) -> dict[str, str]:
    attributes, sizes = result.attrs, result.sizes
    failed = f", of which {attributes['failed_runs']} failed" if attributes["failed_runs"] else ""
    first, last = result.misfit[0].item(), result.posterior_misfit.median().item()
    figures = {
        "parameters": f"{sizes['parameter']}, from {sizes['obs']} observation(s)",
        "runs": f"{attributes['runs']} of {attributes['budget']}, in {sizes['round']} round(s){failed}",
        "misfit": f"{last:.3g}; the prior's is {first:.3g}, and about 1 is right",
    }
    if "time_origin" in attributes:
        origin = attributes["time_origin"].removesuffix("T00:00:00")
        figures["model time"] = f"in {attributes['time_unit']} from {origin} UTC"
    if np.isfinite(result.log_evidence):
        figures["log evidence"] = f"{result.log_evidence.item():.2f}"
    if "withheld" in result.coords:
        misses = (result.posterior_predictions.mean("member") - result.observation).values
        used, held = (np.sqrt(np.mean(misses[result.withheld.values == k] ** 2)) for k in (0, 1))
        figures["RMSE of the fit"] = f"{used:.4g}; of the withheld observations {held:.4g}"
    if "truth" in result:
        after, before = (
            np.sqrt(((result[k].mean("member") - result.truth) ** 2).mean().item())
            for k in ("posterior", "prior")
        )
        figures["RMSE"] = f"{after:.4g}; the prior's is {before:.4g}"
    return figures | ({"remark": attributes["remark"]} if attributes["remark"] else {})


def calibration_verdicts(result: xr.Dataset) -> list[Verdict]:
    found = [*_of_the_fit(result), *_of_the_parameters(result)]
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


def _of_the_fit(result: xr.Dataset) -> Iterator[Verdict]:
    more = "Raise `runs`, and go on with --resume."
    if doubt := result.attrs["doubt"]:
        yield Verdict("not-converged", f"It has not converged. {doubt}", more)
        return
    count = result.sizes["obs"] - (int(result.withheld.sum()) if "withheld" in result.coords else 0)
    # Heavy-tailed laws expect a few large residuals, so the bulk must be off too.
    residuals, misfit = result.residual.values, result.posterior_misfit.median().item()
    bulk = np.minimum(residuals**2, max(4, 100 / count)).sum() / count
    if min(misfit, bulk) > max(special.chdtri(count, 1e-4) / count, 1.5):
        finding = (
            f"The data cannot be fitted: the residuals are {np.sqrt(misfit):.2g} times their errors"
        )
        remedy = "Check the model, the errors and the priors' ranges, or estimate the error's size."
        if result.attrs["method"] == "ESMDA" or result.attrs["remark"]:
            remedy += " ES-MDA may also need more steps."
        yield Verdict("cannot-fit", finding, remedy)


def _of_the_parameters(result: xr.Dataset) -> Iterator[Verdict]:
    members, prior, names = result.posterior.values, result.prior.values, np.array(names_of(result))
    (n, d), narrowing, spread = members.shape, _narrowing(result), prior.std(axis=0)
    is_overdecided = d > result.sizes["obs"] and np.median(narrowing) < 0.1 and d >= n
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
    if len(
        blind := names[is_single][
            (gaps < max(0.1, 1.3 / np.sqrt(n))) & (narrowing[is_single] > 0.8)
        ]
    ):
        finding = f"The data say next to nothing of {listing(blind)} alone"
        yield Verdict(
            "uninformed", finding, "The posterior is the prior. Other data would be needed."
        )
    own, drawn = members[:, is_single], prior[:, is_single]
    lower, upper = result.lower_bound.values[is_single], result.upper_bound.values[is_single]
    low, high, width = *np.quantile(own, [0.05, 0.95], axis=0), own.std(axis=0)
    edges = np.quantile(drawn, [0.1, 0.9], axis=0)
    is_pressed = ((low - lower < 0.3 * width) & (np.median(own, axis=0) < edges[0])) | (
        (upper - high < 0.3 * width) & (np.median(own, axis=0) > edges[1])
    )
    is_pressed |= (high - lower < 0.01 * (np.median(drawn, axis=0) - lower)) & np.isfinite(upper)
    is_pressed |= (upper - low < 0.01 * (upper - np.median(drawn, axis=0))) & np.isfinite(lower)
    if is_pressed.any():
        finding = f"The posterior is against a bound in {listing(names[is_single][is_pressed])}"
        yield Verdict("against-bound", finding, "Widen that prior, or check the model.")
