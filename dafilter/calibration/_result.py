"""The Dataset of a calibration."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._storage.archive import Tree
from dafilter._storage.calibration_output import Runs
from dafilter._storage.schema import FORMAT
from dafilter._support.arguments import Array, Mask
from dafilter.calibration._check import Checked, prior_chance
from dafilter.calibration._priors import Prior
from dafilter.calibration._problem import Problem
from dafilter.diagnostics._calibrated import trusted_discrepancy

if TYPE_CHECKING:
    import xarray as xr

_MEMBERS = ("member", "parameter")
_PREDICTIONS = ("member", "obs")
_VARIABLES = {
    "posterior": (_MEMBERS, "posterior members, equally weighted"),
    "prior": (_MEMBERS, "prior members"),
    "posterior_predictions": (_PREDICTIONS, "what each posterior member predicts, without noise"),
    "prior_predictions": (_PREDICTIONS, "the same for the prior; missing if not run"),
    "observation": (("obs",), "observation; missing if it is only predicted"),
    "observation_error": (("obs",), "standard deviation of the observation error"),
    "residual": (("obs",), "mean posterior prediction minus observation, in units of the error"),
    "misfit": (("round",), "median over a round's runs of the mean square standardised residual"),
    "posterior_misfit": (("member",), "mean square standardised residual"),
    "discrepancy": (
        (),
        "how far real runs show the posterior to be off, in its standard deviations",
    ),
    "prior_chance": ((), "chance, under the prior, of data that move the posterior so far"),
    "information": (
        ("obs", "parameter"),
        "precision that a datum gives a parameter, over the prior's",
    ),
    "simulator_scatter": (("obs",), "standard deviation of the simulator's own noise"),
    "log_evidence": ((), "log density of the observations; missing if it cannot be estimated"),
    "run_parameters": (("run", "parameter"), "parameters of each run"),
    "run_predictions": (("run", "obs"), "predictions of each run; missing if it failed"),
    "run_round": (("run",), "round of each run, from 0"),
    "run_failure": (("run",), "why a run failed; empty if it did not"),
}


def result_of(
    problem: Problem,
    prior_latent: Array,
    checked: Checked,
    runs: Runs,
    misfits: list[Array],
    is_fitted: Mask,
    labels: xr.Dataset,
    attributes: Tree,
) -> xr.Dataset:
    """`misfits` are those of each round's members."""
    import xarray as xr

    conclusion = checked.conclusion
    values = {
        **_of_prior(problem.prior.values(prior_latent), runs),
        **_of_posterior(problem, checked, is_fitted),
        "misfit": [_median_of_successes(round_misfits) for round_misfits in misfits],
        "run_parameters": runs.values,
        "run_predictions": runs.predicted,
        "run_round": runs.rounds,
        "run_failure": np.array(runs.causes, str),
    }
    variables = {
        name: (dims, values[name], {"long_name": text})
        for name, (dims, text) in _VARIABLES.items()
        if values[name] is not None
    }
    attributes = attributes | {
        "Conventions": "CF-1.11",
        "history": "Created by dafilter",
        "dafilter_format": FORMAT,
        "kind": "calibration",
        "title": f"Calibration by {attributes['method']}",
        "runs": len(runs),
        "failed_runs": sum(map(bool, runs.causes)),
        "predictions": "simulated" if conclusion.is_simulated else "estimated",
        "checked": checked.scope,
        "doubt": conclusion.doubt,
        "remark": conclusion.remark,
    }
    coordinates: dict[Any, Any] = {**_coordinates_of(problem.prior), **labels.coords}
    result = xr.Dataset({**variables, **labels.data_vars}, coordinates)
    if conclusion.discrepancy > trusted_discrepancy(result):
        size = f"{conclusion.discrepancy:.2g}" if conclusion.discrepancy < 99 else "over 100"
        shown = f"Real runs show that it may be off by {size} standard deviations"
        attributes["doubt"] = ". ".join(filter(None, [conclusion.doubt, shown]))
    return result.assign_attrs(attributes | labels.attrs)


def _of_prior(members: Array, runs: Runs) -> Tree:
    """A member has predictions if the first round ran the very same values."""
    first_round = {runs.values[run].tobytes(): run for run in np.flatnonzero(runs.rounds == 0)}
    rows = np.array([first_round.get(member.tobytes(), -1) for member in members])
    predictions = np.where(rows[:, None] < 0, np.nan, runs.predicted[rows])
    return {"prior": members, "prior_predictions": predictions}


def _of_posterior(problem: Problem, checked: Checked, is_fitted: Mask) -> Tree:
    def with_blanks(values: Array | None) -> Array | None:
        if values is None:
            return None
        whole = np.full((len(is_fitted), *values.shape[1:]), np.nan)
        whole[is_fitted] = values
        return whole

    y, conclusion = problem.y, checked.conclusion
    predicted = problem.admissible(conclusion.predicted)
    outputs = checked.outputs.copy()
    outputs[:, is_fitted] = predicted
    law = problem.law_at(conclusion.latent.mean(axis=0))
    error = np.broadcast_to(np.sqrt(law.variance(predicted.mean(axis=0))), y.shape)
    residuals, _ = law.standardise(y, predicted)
    residual = residuals.mean(axis=0)
    misfits = problem.misfits(conclusion.latent, predicted)
    if checked.scatter is not None:  # it is in the data once, and once more in a member's own run
        shares = (checked.scatter / error) ** 2
        residual = residual / np.sqrt(1 + shares)
        misfits = (residuals**2 / (1 + 2 * shares))[:, np.isfinite(error)].mean(axis=1)
    return {
        "posterior": problem.prior.values(conclusion.latent),
        "posterior_predictions": outputs,
        "observation": with_blanks(y),
        "observation_error": with_blanks(np.where(np.isfinite(error), error, np.nan)),
        "residual": with_blanks(residual),
        "posterior_misfit": misfits,
        "log_evidence": conclusion.log_evidence,
        "discrepancy": conclusion.discrepancy,
        "prior_chance": prior_chance(problem, conclusion.latent),
        "information": with_blanks(checked.information),
        "simulator_scatter": with_blanks(checked.scatter),
    }


def _median_of_successes(misfits: Array) -> float:
    return float(np.nanmedian(misfits)) if np.isfinite(misfits).any() else np.nan


def _coordinates_of(prior: Prior) -> Tree:
    columns: Tree = {
        "lower_bound": (prior.lower, "lowest value that the prior allows"),
        "upper_bound": (prior.upper, "highest value that the prior allows"),
    }
    if prior.names is not None:
        columns["parameter"] = (np.array(prior.names, str), "name")
    return {
        name: ("parameter", values, {"long_name": text}) for name, (values, text) in columns.items()
    }
