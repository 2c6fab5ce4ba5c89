"""From a case file to a calibration."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._casefile import source
from dafilter._casefile.unused import warn_if_stated, warn_of_keys, warn_of_other_command
from dafilter._core.model import ForecastModel
from dafilter._driver.run import Execution
from dafilter._driver.workers import Scheduler
from dafilter._numerics.covariance import Covariance
from dafilter._series.observations import Observations
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, as_vector
from dafilter._support.clock import model_time
from dafilter._support.errors import InputError
from dafilter._support.registry import find
from dafilter._support.settings import constructor_arguments, describe

if TYPE_CHECKING:
    import xarray as xr

    from dafilter._casefile.schema import Case, Prior
    from dafilter.calibration._method import Method
    from dafilter.calibration._setups import InitialState
    from dafilter.calibration._study import Plan, Setup

_LARGEST_DESCRIBED = 300  # components; a larger prior is drawn as members


def calibrate_case(
    case: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    workers: int = 1,
    scheduler: Scheduler = None,
    progress: bool = False,
) -> xr.Dataset:
    """Calibrate a case file, or a bundled case by its name.

    Args:
        case: a path, or a name from `dafilter list`.
        settings: changes by dotted key, such as `{"calibration.runs": 2000}`.
        out, overwrite, resume, workers, scheduler, progress: as for `calibrate`.

    Returns:
        A Dataset, as `calibrate` returns it.
    """
    from dafilter.calibration._study import run_calibration  # slow to import

    execution = Execution(out, overwrite, resume, None, workers, scheduler, progress)
    path = source.locate(case)
    settings = settings or {}
    content = source.load(path, settings)
    checked_case, plan = _planned(content, path.parent)
    warn_of_other_command(content, settings, "calibrate")

    def setup_for(seed: int) -> Setup:
        return _setup_of(checked_case, path.parent, seed, settings)

    return run_calibration(setup_for, plan, checked_case.seed, execution)


def dry_run_calibration(
    content: dict[str, Any], folder: Path, runs: int
) -> tuple[Array, Array] | None:
    from dafilter.calibration._study import dry_run

    case, plan = _planned(content, folder)
    return dry_run(_setup_of(case, folder, case.seed or 0), plan, runs)


def _planned(content: dict[str, Any], folder: Path) -> tuple[Case, Plan]:
    from dafilter._casefile.schema import Case, validated
    from dafilter.calibration._study import Plan

    case = validated(Case, content)
    if case.series is not None:
        raise InputError(
            "A calibration takes one series. Remove [series], and choose one with `select`."
        )
    table = case.calibration
    queue, earlier = (
        None if name is None else folder / name for name in (table.queue, table.earlier)
    )
    method = _method_of(case, folder)
    plan = Plan(method, table.runs, table.timeout, table.failures, queue, earlier)
    if table.likelihood != "filter":
        return case, plan
    from dafilter.calibration._filtered import plan_for_filter

    return case, plan_for_filter(plan)


def _method_of(case: Case, folder: Path) -> Method:
    """`steps` and `filter` in [calibration] are short for the method's arguments `steps` and `step`."""
    from dafilter._casefile.components import build

    table = case.calibration
    name = table.method.name
    shorthands: dict[str, Any] = {}
    if table.steps is not None:
        shorthands["steps"] = table.steps
    if table.filter is not None:
        shorthands["step"] = build("filter", table.filter, folder)
    method_class = find("calibration method", name, folder)
    for argument in shorthands:
        key = "filter" if argument == "step" else argument
        if isinstance(method_class, type) and argument not in constructor_arguments(method_class):
            raise InputError(
                f"`{key}` in [calibration] is for a method that takes it, and {name} does not. "
                'Remove it, or add method = "esmda".'
            )
        if argument in (table.method.model_extra or {}):
            raise InputError(
                f"calibration.{key} and calibration.method.{argument} are one setting. Remove one."
            )
    return build("calibration method", table.method.model_copy(update=shorthands), folder)


def _setup_of(case: Case, folder: Path, seed: int, settings: Collection[str] = ()) -> Setup:
    """`settings` are the keys that were set for this calibration alone."""
    from dafilter._casefile import inputs

    priors = inputs.distributions_of(case)
    for name, parameter in case.parameters.items():
        if parameter.drift:
            warn_of_keys(
                [f"parameters.{name}.drift"], "in a calibration, whose parameters are fixed"
            )
    if case.calibration.likelihood == "filter":
        setup = _setup_with_filter(case, priors, folder, seed)
    elif case.model is None:
        setup = _setup_without_model(case, priors, folder)
    else:
        setup = _setup_with_model(case, priors, folder, seed, settings)
    content = case.model_dump(exclude_none=True) | {"seed": seed}
    setup.labels.attrs["case"] = json.dumps(describe(content))
    return setup


def _setup_with_filter(case: Case, priors: dict[str, Any], folder: Path, seed: int) -> Setup:
    from dafilter._casefile import inputs
    from dafilter.calibration._filtered import of_filter

    model = inputs.model_of(case, folder)
    inputs.with_parameters(model, case)  # for its checks
    start = inputs.prior_of(case.prior, model, folder, seed)
    step = inputs.filter_of(case.filter, model, folder)
    if case.twin is None:
        series = inputs.observations_of(case, model, folder)
    else:
        series, _ = _twin(case, model, folder, start.mean, seed)
    model = inputs.with_correction(model, case, folder)
    return of_filter(priors, series, model, start, step, case.prior.time, case.calibration.members)


def _setup_without_model(case: Case, priors: dict[str, Any], folder: Path) -> Setup:
    from dafilter._casefile import inputs
    from dafilter._casefile.schema import Component
    from dafilter.calibration import _setups

    if not priors or case.twin is not None or len(case.observations) > 1:
        raise InputError(
            "Without a [model], a case needs [parameters], and one [observations] table whose "
            "operator is the simulator."
        )
    reason = "without a [model]"
    warn_of_keys([key for key in ("prior", "forcing") if key in case.model_fields_set], reason)
    warn_if_stated(case.observations[0], "observations", ["span", "statistic", "stamp"], reason)
    if case.calibration.queue is not None and case.observations[0].operator is None:
        case = case.model_copy(deep=True)  # the simulator is never called, so any will do
        case.observations[0].operator = Component(name="identity")
    series = inputs.observations_of(case, None, folder)
    return _setups.of_series(priors, series, case.calibration.members)


def _setup_with_model(
    case: Case, priors: dict[str, Any], folder: Path, seed: int, settings: Collection[str]
) -> Setup:
    from dafilter._casefile import inputs
    from dafilter.calibration import _setups

    model = inputs.model_of(case, folder)
    inputs.with_parameters(model, case)  # for its checks
    table = case.prior
    members = case.calibration.members
    if members is None and (table.file is not None or model.size > _LARGEST_DESCRIBED):
        members = table.members
    elif "prior.members" in settings and table.file is None and table.spacing is None:
        warn_of_keys(["prior.members"], "here; the posterior's size is calibration.members")

    if _needs_members(table, model):
        initial = _drawn_initial_state(table, model, folder, members, seed)
    else:
        initial = _normal_initial_state(table, model)

    corrected = inputs.with_correction(model, case, folder)
    if case.twin is None:
        series = inputs.observations_of(case, model, folder)
        return _setups.of_initial_state(initial, priors, series, corrected, table.time, members)
    series, true_start = _twin(case, model, folder, initial.state, seed)
    setup = _setups.of_initial_state(initial, priors, series, corrected, table.time, members)
    truth = np.append(true_start[initial.columns], [model.parameters[name] for name in priors])
    setup.labels["truth"] = ("parameter", truth, {"long_name": "true value"})
    return setup


def _needs_members(table: Prior, model: ForecastModel) -> bool:
    """Whether the initial state's prior is other than a small normal law that the table spells out."""
    if table.file is not None:
        return True
    if table.variance is None:
        return False
    return model.size > _LARGEST_DESCRIBED or bool(table.length or table.spacing)


def _drawn_initial_state(
    table: Prior, model: ForecastModel, folder: Path, members: int | None, seed: int
) -> InitialState:
    from dafilter._casefile import inputs
    from dafilter.calibration import _setups

    if table.file is None:
        count = members or _setups.USUAL_MEMBERS
        if model.size <= _LARGEST_DESCRIBED:  # a small field is known well enough from many draws
            count = max(count, 50 * model.size)
        table = table.model_copy(update={"members": count})
    ensemble = inputs.prior_of(table, model, folder, seed)
    return _setups.initial_from_members(ensemble, Layout(model))


def _normal_initial_state(table: Prior, model: ForecastModel) -> InitialState:
    """A component without variance is known."""
    from dafilter.calibration import _priors, _setups

    warn_if_stated(table, "prior", ["variables"], "without prior.file")
    warn_if_stated(table, "prior", ["spacing", "length"], "without prior.variance")
    warn_if_stated(table, "prior", ["spin_up"], "without prior.variance and prior.spacing")
    stated_mean = model.initial_state if table.mean is None else table.mean
    if stated_mean is None:
        raise InputError(
            "Where does the model start? Give [prior] a mean, and a variance if it is uncertain."
        )
    mean = as_vector(stated_mean, "prior.mean", model.size)
    covariance = Covariance(table.variance or 0.0, "The prior variance")
    covariance.require_size(model.size, "in the mean")
    root = covariance.colour(np.eye(model.size))
    columns = np.flatnonzero(root.any(axis=0))
    blocks = []
    if len(columns):
        layout = Layout(model)
        root = root[root.any(axis=1)][:, columns]
        lower = layout.lower[columns]
        upper = layout.upper[columns]
        blocks.append(_priors.of_normal(mean[columns], root, table.log, lower, upper))
    state = np.exp(mean) if table.log else mean
    return _setups.InitialState(state, columns, blocks)


def _twin(
    case: Case, model: ForecastModel, folder: Path, state: Array, seed: int
) -> tuple[Observations, Array]:
    """Its observations, and its true start. That is `state` if nothing about it is uncertain."""
    from dafilter._casefile import inputs

    assert case.twin is not None
    start: Any
    if case.twin.start is not None:
        start = case.twin.start
    elif case.prior.variance is None and case.prior.file is None:
        start = state
    else:
        table = case.prior.model_copy(update={"members": case.prior.members or 2})
        ensemble = inputs.prior_of(table, model, folder, seed)
        start = inputs.true_start(table, model, ensemble, seed)
    time = model_time(case.prior.time or 0.0, None)
    part = next(inputs.twin_of(case, model, start, folder, time, seed, case.twin.cycles))
    return part.observations, as_vector(start, "twin.start", model.size)
