"""The Dataset of a calibration."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dafilter._storage.archive import Tree
from dafilter._storage.calibration_output import Runs
from dafilter._storage.schema import FORMAT
from dafilter._support.arguments import Array
from dafilter.calibration._method import Conclusion
from dafilter.calibration._problem import Problem

if TYPE_CHECKING:
    import xarray as xr

_MEMBERS, _PREDICTIONS = ("member", "parameter"), ("member", "obs")
_VARIABLES = {
    "posterior": (_MEMBERS, "posterior members, equally weighted"),
    "prior": (_MEMBERS, "prior members"),
    "posterior_predictions": (_PREDICTIONS, "what each posterior member predicts, without noise"),
    "prior_predictions": (_PREDICTIONS, "the same for the prior; missing if not run"),
    "observation": (("obs",), "observation"),
    "observation_error": (("obs",), "standard deviation of the observation error"),
    "residual": (("obs",), "mean posterior prediction minus observation, in units of the error"),
    "misfit": (("round",), "median over a round's runs of the mean square standardised residual"),
    "posterior_misfit": (("member",), "mean square standardised residual"),
    "log_evidence": ((), "log density of the observations; missing if it cannot be estimated"),
    "run_parameters": (("run", "parameter"), "parameters of each run"),
    "run_predictions": (("run", "obs"), "predictions of each run; missing if it failed"),
    "run_round": (("run",), "round of each run, from 0"),
    "run_failure": (("run",), "why a run failed; empty if it did not"),
}


def result_of(
    problem: Problem,
    latent: Array,
    conclusion: Conclusion,
    runs: Runs,
    misfits: list[Array],
    labels: xr.Dataset,
    attributes: Tree,
) -> xr.Dataset:
    """`latent` are the prior's, and `misfits` those of each round's members."""
    import xarray as xr

    prior, y, predicted = problem.prior, problem.y, problem.admissible(conclusion.predicted)
    members, law = prior.values(latent), problem.law_at(conclusion.latent.mean(axis=0))
    ran = {runs.values[k].tobytes(): k for k in np.flatnonzero(runs.rounds == 0)}
    rows = np.array([ran.get(member.tobytes(), -1) for member in members])
    error = np.sqrt(law.variance(predicted.mean(axis=0))) + 0 * y
    values = {
        "posterior": prior.values(conclusion.latent),
        "prior": members,
        "posterior_predictions": predicted,
        "prior_predictions": np.where(rows[:, None] < 0, np.nan, runs.predicted[rows]),
        "observation": y,
        "observation_error": np.where(np.isfinite(error), error, np.nan),
        "residual": law.standardise(y, predicted)[0].mean(axis=0),
        "misfit": [np.nanmedian(own) if np.isfinite(own).any() else np.nan for own in misfits],
        "posterior_misfit": problem.misfits(conclusion.latent, predicted),
        "log_evidence": conclusion.log_evidence,
        "run_parameters": runs.values,
        "run_predictions": runs.predicted,
        "run_round": runs.rounds,
        "run_failure": np.array(runs.causes, str),
    }
    variables = {
        name: (dims, values[name], {"long_name": text}) for name, (dims, text) in _VARIABLES.items()
    }
    coordinates: Tree = {
        "lower_bound": (
            "parameter",
            prior.lower,
            {"long_name": "lowest value that the prior allows"},
        ),
        "upper_bound": (
            "parameter",
            prior.upper,
            {"long_name": "highest value that the prior allows"},
        ),
    }
    if prior.names is not None:
        coordinates["parameter"] = ("parameter", np.array(prior.names, str), {"long_name": "name"})
    attributes = attributes | {
        "Conventions": "CF-1.11",
        "history": "Created by dafilter",
        "dafilter_format": FORMAT,
        "kind": "calibration",
        "title": f"Calibration by {attributes['method']}",
        "runs": len(runs),
        "failed_runs": sum(map(bool, runs.causes)),
        "predictions": "simulated" if conclusion.is_simulated else "estimated",
        "doubt": conclusion.doubt,
        "remark": conclusion.remark,
    }
    result = xr.Dataset({**variables, **labels.data_vars}, {**coordinates, **labels.coords})
    return result.assign_attrs(attributes | labels.attrs)
