"""Whether a calibration worked."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from dafilter._support.errors import InputError

_MOST_LISTED = 20  # parameters
_TRUSTED = 0.4  # the discrepancy up to which there is no verdict
_LITTLE = 0.01  # of the prior's precision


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


def names_of_data(labels: xr.Dataset) -> list[str] | None:
    """Such as "north at 2024-03-07", from the coordinates of a result. None if it has none."""
    if "sensor_name" not in labels.coords:
        return None
    sensors = [str(name) for name in labels.sensor_name.values]
    if "observation_time" not in labels.coords:
        return sensors
    times = [f"{time:.10g}" for time in labels.observation_time.values]
    if "observation_date" in labels.coords:
        times = labels.observation_date.values.tolist()
    return [f"{sensor} at {time}" for sensor, time in zip(sensors, times, strict=True)]


def most_informed(result: xr.Dataset, count: int) -> list[int]:
    """In their own order. Single parameters come before a field's values."""
    is_in_field = np.array([name.endswith("]") for name in names_of(result)])
    return sorted(
        np.argsort(narrowing_of(result) + 10 * is_in_field, kind="stable")[:count].tolist()
    )


def narrowing_of(result: xr.Dataset) -> np.ndarray:
    """The posterior's width over the prior's."""
    after, before = (
        np.ptp(np.quantile(result[name].values, [0.1, 0.9], axis=0), axis=0)
        for name in ("posterior", "prior")
    )
    return np.where(before > 0, after / np.where(before > 0, before, 1.0), 1.0)


def trusted_discrepancy(result: xr.Dataset) -> float:
    """Few members of many parameters differ even from the posterior that they were drawn from."""
    members, parameters = result.posterior.shape
    return float(max(_TRUSTED, 1.2 * np.sqrt(2 * np.log(4 * min(parameters, 300)) / members)))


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


def is_used(result: xr.Dataset) -> np.ndarray:
    """Of each output: it has a datum, and that was fitted."""
    is_withheld = result.withheld.values > 0 if "withheld" in result.coords else False
    return np.asarray(np.isfinite(result.observation.values) & ~np.asarray(is_withheld))


def fit_by_group(result: xr.Dataset, groups: ArrayLike | None = None) -> pd.DataFrame:
    """How well a calibration fits each group of its data, and which parameters each group informs.

    Args:
        result: of `calibrate`.
        groups: a label for each datum. By default its sensor.

    Returns:
        A row for each group. It has the number of `data` that were fitted, the `misfit`, which is
        their mean square residual in units of their error, and the `bias`, their mean residual. Then,
        where that is known, it has the group's share in the information about each parameter.

    Example:
        >>> from scipy import stats
        >>> import dafilter as da
        >>> from dafilter.observations import Gaussian
        >>> data = da.Likelihood(lambda x: x[:, [0, 0, 1]], Gaussian(0.01), [0.1, 0.3, 1.0])
        >>> result = da.calibrate({"a": stats.norm(), "b": stats.norm()}, data, seed=0)
        >>> da.diagnostics.fit_by_group(result, ["head", "head", "flow"]).a.round(2).to_dict()
        {'head': 1.0, 'flow': 0.0}
    """
    result = as_calibration(result)
    if groups is None:
        groups = result.sensor_name if "sensor_name" in result.coords else ["all"] * len(result.obs)
    if np.shape(groups) != (result.sizes["obs"],):
        raise InputError(f"groups has shape {np.shape(groups)}. Give {len(result.obs)} labels.")
    used = is_used(result)
    labels = np.asarray(groups)[used]
    residuals = pd.Series(result.residual.values[used])
    table = pd.DataFrame(
        {
            "data": residuals.groupby(labels, sort=False).size(),
            "misfit": (residuals**2).groupby(labels, sort=False).mean(),
            "bias": residuals.groupby(labels, sort=False).mean(),
        }
    )
    if "information" not in result:
        return table
    names = [f"of {name}" if name in table else name for name in names_of(result)]
    information = pd.DataFrame(result.information.values[used], columns=names)
    totals = information.sum()
    return table.join(
        information.groupby(labels, sort=False).sum() / totals.where(totals > _LITTLE)
    )


def tables_of(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """For the summary and the report, by their titles. One may be empty."""
    groups = fit_by_group(result)
    shown = [3 + k for k in most_informed(result, 6)] if "information" in result else []
    groups = groups.iloc[:, [0, 1, 2, *shown]].dropna(axis=1, how="all").round(2)
    groups = groups + 0  # which turns a rounded -0.0 into 0.0
    if len(groups) > _MOST_LISTED:
        groups = groups.nlargest(_MOST_LISTED // 2, "misfit")
    return {
        "Parameters": parameter_table(result),
        "The fit by sensor, and each sensor's share of what is known of a parameter": groups.iloc[
            : len(groups) * (len(groups) > 1)
        ],
        "Predictions without a datum": _blank_table(result),
    }


def _blank_table(result: xr.Dataset) -> pd.DataFrame:
    """The last few, since those are the likeliest to be forecasts."""
    predicted = result.posterior_predictions.values
    is_blank = np.isnan(result.observation.values) & np.isfinite(predicted).all(axis=0)
    blanks = np.flatnonzero(is_blank)[-_MOST_LISTED // 2 :]
    labels = np.array(names_of_data(result) or [f"y[{k}]" for k in range(len(is_blank))])[blanks]
    members = predicted[:, blanks]
    low, high = np.quantile(members, [0.05, 0.95], axis=0)
    columns = {"predicted": members.mean(0), "sd": members.std(0, ddof=1), "5%": low, "95%": high}
    return pd.DataFrame(columns, labels)


def key_figures(result: xr.Dataset) -> dict[str, str]:
    attributes, sizes = result.attrs, result.sizes
    failed = f", of which {attributes['failed_runs']} failed" if attributes["failed_runs"] else ""
    first, last = result.misfit[0].item(), result.posterior_misfit.median().item()
    figures = {
        "parameters": f"{sizes['parameter']}, from {int(result.observation.count())} observation(s)",
        "runs": f"{attributes['runs']} of {attributes['budget']}, in {sizes['round']} round(s){failed}",
        "misfit": f"{last:.3g}; the prior's is {first:.3g}, and about 1 is right",
    }
    count = int(is_used(result).sum())
    if last < min(special.chdtri(count, 0.999) / count, 0.5):
        figures["misfit"] += (
            ". So the error may be smaller than you said, and the error bars too wide"
        )
    if np.isfinite(result.get("discrepancy", np.nan)):
        of_what = " in the fit alone" if attributes["checked"] == "fit" else " standard deviations"
        size = "over 100" if result.discrepancy >= 100 else f"{result.discrepancy.item():.2g}"
        figures["discrepancy"] = f"{size}{of_what}; below {trusted_discrepancy(result):.2g} is good"
    if "simulator_scatter" in result:
        ratio = (result.simulator_scatter / result.observation_error).median().item()
        figures["simulator's noise"] = f"{ratio:.2g} times the data's error, and counted with it"
    if "time_origin" in attributes:
        origin = attributes["time_origin"].removesuffix("T00:00:00")
        figures["model time"] = f"in {attributes['time_unit']} from {origin} UTC"
    if np.isfinite(result.log_evidence):
        figures["log evidence"] = f"{result.log_evidence.item():.2f}"
    if "withheld" in result.coords:
        misses = (result.posterior_predictions.mean("member") - result.observation).values
        used, held = (np.sqrt(np.nanmean(misses[result.withheld.values == k] ** 2)) for k in (0, 1))
        figures["RMSE of the fit"] = f"{used:.4g}; of the withheld observations {held:.4g}"
    if "truth" in result:
        after, before = (
            np.sqrt(((result[k].mean("member") - result.truth) ** 2).mean().item())
            for k in ("posterior", "prior")
        )
        figures["RMSE"] = f"{after:.4g}; the prior's is {before:.4g}"
    return figures | ({"remark": attributes["remark"]} if attributes["remark"] else {})
