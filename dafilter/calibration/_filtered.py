"""A stochastic model's calibration, in which each run is a filter's pass and gives its evidence.

A run's outputs are the forecast of each datum, then the spread of each about that, and last the log
evidence. Only that last one is fitted.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dafilter._core.auto import NOISES
from dafilter._core.compound_laws import require_white_in_time
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw
from dafilter._core.model import ForecastModel, for_run, with_parameters
from dafilter._core.step import AnalysisStep
from dafilter._driver.filtering import Filtering
from dafilter._driver.learning.learner import has_anything_to_learn
from dafilter._driver.learning.passes import outcomes
from dafilter._driver.learning.trials import tried
from dafilter._driver.origin import on_clock_of
from dafilter._driver.placing import placed
from dafilter._driver.restart.forcing_changes import forcing_checksums
from dafilter._driver.restart.identity import in_effect
from dafilter._driver.schedule import require_explained
from dafilter._forecasting import whole_member
from dafilter._series.observations import Observations
from dafilter._state.estimation import Estimating
from dafilter._state.layout import Layout
from dafilter._state.wrapper import inner_model, with_inner
from dafilter._support.arguments import Array, Indices
from dafilter._support.clock import Time
from dafilter._support.distributions import as_priors
from dafilter._support.errors import DafilterWarning, InputError
from dafilter.calibration import _priors, _setups
from dafilter.calibration._by_evidence import EmulatedEvidence
from dafilter.calibration._emulated import EmulatedKME
from dafilter.calibration._forecasts import Data, data_of
from dafilter.calibration._priors import Prior
from dafilter.calibration._problem import Problem
from dafilter.calibration._simulators import Simulator, generator_for
from dafilter.calibration._study import Plan, Setup

_MOST_PARAMETERS = 20


class _Given(ErrorLaw):
    """The prediction is the log likelihood itself."""

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return -predicted

    def variance(self, predicted: Array) -> Array:
        return np.ones(len(predicted))


def plan_for_filter(plan: Plan) -> Plan:
    if (
        not isinstance(plan.method, EmulatedKME)
        or plan.queue is not None
        or plan.earlier is not None
    ):
        raise InputError(
            "A filter's likelihood goes only with the default method, and with no `queue` and no "
            "`earlier` runs. Leave those out."
        )
    return dataclasses.replace(plan, method=EmulatedEvidence())


def of_filter(
    priors: Any,
    series: Observations,
    model: ForecastModel,
    start: Ensemble | ArrayLike | None,
    step: AnalysisStep,
    time: Time,
    members: int | None,
) -> Setup:
    if not isinstance(priors, Mapping) or not 0 < len(as_priors(priors)) <= _MOST_PARAMETERS:
        raise InputError(
            f"A filter's likelihood needs the priors of 1 to {_MOST_PARAMETERS} parameters, by name."
        )
    if start is None or not (isinstance(start, Ensemble) or np.ndim(start) == 2):
        raise InputError(
            "With a `step`, `start` is the filter's first ensemble. Give members (N, d)."
        )
    priors = as_priors(priors)
    if isinstance(model, Estimating) and not any(model.drift.values()):
        priors = {**model.priors, **priors}
        model = model.model
    require_explained(series)
    if has_anything_to_learn(model, series):
        raise InputError(
            'A calibration learns no "auto" and no correction. Give such a size a prior instead: the '
            "parameter `noise` for the model's, and one that the error law reads for the errors'. "
            'Take a correction from a run that has learned it, as in correction = "run.nc".'
        )
    assert series.error is not None
    require_white_in_time(series.error, series.size)
    if series.outlier_threshold is not None:
        raise InputError(
            "Passes that leave out different outliers cannot be compared. Remove outlier_threshold, "
            "and use student-t errors."
        )
    series = on_clock_of(model, series)
    simulator = OfFilter(Filtering(model, series, step, start, time, 0, False, None), priors)
    blocks = [_priors.of_distributions(priors)]
    count = _setups.member_count(members, blocks)
    problem = Problem(Prior(blocks, list(priors)), np.zeros(1), _Given(), count)
    settings = {
        "model": model,
        "filter": step,
        "operator": series.operator,
        "error": series.error,
        **in_effect(model),
        "start": simulator.start.members,
        "time": simulator.time,
        "data": [simulator.data.y, simulator.data.times, simulator.data.is_withheld],
        "forced_by": simulator.forcing_checksum(),
        "spans": series.spans,
        "variances": series.variances,
        "observations": series,
    }
    is_fitted = np.arange(2 * len(simulator.data.y) + 1) == 2 * len(simulator.data.y)
    completed = functools.partial(_completed, simulator.data, series, type(step).__name__)
    return Setup(
        problem, simulator, _setups.described(blocks), settings, xr.Dataset(), is_fitted, completed
    )


class OfFilter(Simulator):
    """A prior's name is that of a parameter, of a component at the start, or of a noise.

    That is `noise` or `continuous_noise` for all components, or such as `noise_level` for one.
    """

    batch = 1

    def __init__(self, filtering: Filtering, priors: Mapping[str, Any]) -> None:
        self._filtering = filtering
        self._names = list(priors)
        model = inner_model(filtering.model)
        layout = Layout(filtering.model)
        own = dict.fromkeys((layout.names or ())[: layout.own])
        self._components = {name: layout.components(name) for name in own if name in priors}
        self._noises: dict[str, tuple[str, Indices]] = {}
        for key in filter(functools.partial(hasattr, model), NOISES):
            self._noises[key] = key, np.arange(layout.own)
            self._noises |= {f"{key}_{name}": (key, layout.components(name)) for name in own}
        self._noises = {
            name: x
            for name, x in self._noises.items()
            if name in priors and name not in model.parameters
        }
        for name, (key, _) in self._noises.items():
            if priors[name].support()[0] < 0 or np.ndim(getattr(model, key)) > 1:
                raise InputError(
                    f"{name} is a variance. Give it a prior above 0, and the model no matrix for it."
                )
        self.start = whole_member.masked_prior(layout, filtering.prior)

        # A filter that carried the other parameters would check that something reads each of them.
        others = {k: x for k, x in priors.items() if k not in {*self._components, *self._noises}}
        checked = filtering.model
        if others and not isinstance(checked, Estimating):
            checked = Estimating(checked, sensors=others)
        stepper = dataclasses.replace(filtering, model=checked).stepper()
        self.time = stepper.time
        series = placed(filtering.observations, stepper.layout, filtering.step.localisation)
        with warnings.catch_warnings(action="ignore", category=DafilterWarning):
            data = data_of(series)  # which warns of a filter's settings
        self.data = data._replace(
            outputs=data.slots, output_times=data.times, output_sensors=data.sensors
        )

    def forcing_checksum(self) -> Any:
        series = self._filtering.observations
        model = for_run(self._filtering.model, series.clock, self.time, series.times[-1])
        return forcing_checksums(model, np.inf)["forcing"]

    def __call__(self, values: Array) -> Array:
        (row,) = values
        means, spreads = [], []
        total = 0.0
        for outcome in outcomes(tried(self._filtering_at(row), {"is_held": True})):
            weights = outcome.forecast.weights
            mean = weights @ outcome.predictions
            variances = weights @ (outcome.predictions - mean) ** 2
            means.append(mean)
            spreads.append(
                np.sqrt(variances + outcome.batch.error.variance(mean) if len(mean) else mean)
            )
            total += outcome.joint.analysis.log_evidence
        slots = self.data.slots
        return np.hstack([np.hstack(means)[slots], np.hstack(spreads)[slots], total])[None]

    def _filtering_at(self, row: Array) -> Filtering:
        filtering = self._filtering
        values = dict(zip(self._names, row.tolist(), strict=True))
        prior = filtering.prior
        if self._components:
            members = np.array(getattr(prior, "members", prior), float)
            for name, components in self._components.items():
                members[:, components] = values.pop(name)
            prior = Ensemble(members, self.start.log_weights)
        model = copy.copy(inner_model(filtering.model))
        for name, (key, components) in self._noises.items():
            noise = np.array(np.broadcast_to(getattr(model, key), model.size), float)
            noise[components] = values.pop(name)
            setattr(model, key, noise)
        # The operator and the error law find their own parameters among the model's.
        whole = with_inner(filtering.model, with_parameters(model, values))
        seed = int(generator_for(row).integers(2**62))
        return dataclasses.replace(filtering, model=whole, prior=prior, seed=seed)


def _completed(data: Data, series: Observations, step: str, result: xr.Dataset) -> xr.Dataset:
    """The result in terms of the data. A prediction is the filter's forecast from the earlier data."""
    count = len(data.y)
    means, spreads = slice(count), slice(count, -1)
    of_runs = result.run_predictions.values
    of_members = result.posterior_predictions.values
    is_used = ~data.is_withheld

    def residuals(outputs: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray((outputs[:, means] - data.y) / outputs[:, spreads])

    def misfits(outputs: Array) -> Array:
        squares = residuals(outputs)[:, is_used] ** 2
        return np.asarray(
            np.nansum(squares, axis=1) / np.where(outputs[:, -1] < np.inf, is_used.sum(), np.nan)
        )

    of_rounds = misfits(of_runs)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all may have failed
        by_round = [
            np.nanmedian(of_rounds[result.run_round == k]) for k in range(result.sizes["round"])
        ]
    changed = {
        "observation": data.y,
        "observation_error": of_members[:, spreads].mean(axis=0),
        "residual": np.nan_to_num(residuals(of_members).mean(axis=0)),
        "posterior_misfit": misfits(of_members),
        "misfit": np.array(by_round),
    }
    result = result.isel(obs=means)
    result = result.assign({name: result[name].copy(data=x) for name, x in changed.items()})
    result.observation_error.attrs["long_name"] = "standard deviation of the forecast and the error"
    result["run_spreads"] = (
        ("run", "obs"),
        of_runs[:, spreads],
        {"long_name": "the same for each run"},
    )
    result["run_log_evidence"] = "run", of_runs[:, -1], {"long_name": "log evidence of each run"}
    result = result.assign_coords(_setups.data_labels(data, series).coords)
    title = f"Calibration by the evidence of {step}"
    return result.assign_attrs(title=title, likelihood="filter")
