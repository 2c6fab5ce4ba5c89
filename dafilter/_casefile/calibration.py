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
from dafilter._support.arguments import Array, Indices, as_vector
from dafilter._support.clock import model_time
from dafilter._support.errors import InputError
from dafilter._support.registry import find
from dafilter._support.settings import constructor_arguments, describe

if TYPE_CHECKING:
    import xarray as xr

    from dafilter._casefile.schema import Case, Prior
    from dafilter.calibration._method import Method
    from dafilter.calibration._priors import Block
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
        The same as `calibrate`.
    """
    from dafilter.calibration._study import run_calibration  # slow to import

    how = Execution(out, overwrite, resume, None, workers, scheduler, progress)
    path = source.locate(case)
    settings = settings or {}
    content = source.load(path, settings)
    read, plan = _planned(content, path.parent)
    warn_of_other_command(content, settings, "calibrate")
    return run_calibration(
        lambda seed: _setup_of(read, path.parent, seed, settings), plan, read.seed, how
    )


def dry_run_calibration(content: dict[str, Any], folder: Path, runs: int) -> None:
    from dafilter.calibration._study import dry_run

    case, plan = _planned(content, folder)
    dry_run(_setup_of(case, folder, case.seed or 0), plan, runs)


def _planned(content: dict[str, Any], folder: Path) -> tuple[Case, Plan]:
    from dafilter._casefile.schema import Case, validated
    from dafilter.calibration._study import Plan

    case = validated(Case, content)
    table = case.calibration
    return case, Plan(_method_of(case, folder), table.runs, table.timeout, table.failures)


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
    from dafilter.calibration import _setups

    priors, members, truth = inputs.distributions_of(case), case.calibration.members, None
    for name, parameter in case.parameters.items():
        if parameter.drift:
            warn_of_keys(
                [f"parameters.{name}.drift"], "in a calibration, whose parameters are fixed"
            )
    if case.model is None:
        if not priors or case.twin is not None or len(case.observations) > 1:
            raise InputError(
                "Without a [model], a case needs [parameters], and one [observations] table whose "
                "operator is the simulator."
            )
        reason = "without a [model]"
        warn_of_keys([key for key in ("prior", "forcing") if key in case.model_fields_set], reason)
        warn_if_stated(case.observations[0], "observations", ["span", "statistic", "stamp"], reason)
        setup = _setups.of_series(priors, inputs.observations_of(case, None, folder), members)
    else:
        model, table = inputs.model_of(case, folder), case.prior
        inputs.with_parameters(model, case)  # for its checks
        if members is None and (table.file is not None or model.size > _LARGEST_DESCRIBED):
            members = table.members
        elif "prior.members" in settings and table.file is None and table.spacing is None:
            warn_of_keys(["prior.members"], "here; the posterior's size is calibration.members")
        blocks, columns, state = _initial_state(table, model, folder, members, seed)
        if case.twin is None:
            series = inputs.observations_of(case, model, folder)
        else:
            series, truth = _twin(case, model, folder, state, seed)
        time = table.time
        setup = _setups.of_blocks(blocks, columns, state, priors, series, model, time, members)
        if truth is not None:
            true = np.append(truth[columns], [model.parameters[name] for name in priors])
            setup.labels["truth"] = ("parameter", true, {"long_name": "true value"})
    setup.labels.attrs["case"] = json.dumps(
        describe(case.model_dump(exclude_none=True) | {"seed": seed})
    )
    return setup


def _initial_state(
    table: Prior, model: ForecastModel, folder: Path, members: int | None, seed: int
) -> tuple[list[Block], Indices, Array]:
    """The prior of its uncertain components; which they are; and a whole state."""
    from dafilter._casefile import inputs
    from dafilter.calibration import _priors, _setups

    layout, size = Layout(model), model.size
    is_large = size > _LARGEST_DESCRIBED
    if table.file is not None or (
        table.variance is not None and (is_large or table.length or table.spacing)
    ):
        count = members or _setups.USUAL_MEMBERS
        if table.file is None:  # a small field is known well enough from many draws
            table = table.model_copy(
                update={"members": count if is_large else max(count, 50 * size)}
            )
        drawn = inputs.prior_of(table, model, folder, seed)
        columns = np.flatnonzero(np.ptp(drawn.members[:, :size], axis=0))
        blocks = [_setups.block_of(drawn, layout, columns)] if len(columns) else []
        return blocks, columns, drawn.members[0, :size].copy()
    warn_if_stated(table, "prior", ["variables"], "without prior.file")
    warn_if_stated(table, "prior", ["spacing", "length"], "without prior.variance")
    warn_if_stated(table, "prior", ["spin_up"], "without prior.variance and prior.spacing")
    if table.mean is None and model.initial_state is None:
        raise InputError(
            "Where does the model start? Give [prior] a mean, and a variance if it is uncertain."
        )
    mean = as_vector(model.initial_state if table.mean is None else table.mean, "prior.mean", size)  # type: ignore[arg-type]
    covariance = Covariance(table.variance or 0.0, "The prior variance")
    covariance.require_size(size, "in the mean")
    root = covariance.colour(np.eye(size))
    columns, root = np.flatnonzero(root.any(axis=0)), root[root.any(axis=1)]
    limits = layout.lower[columns], layout.upper[columns]
    blocks = (
        [_priors.of_normal(mean[columns], root[:, columns], table.log, *limits)]
        if len(columns)
        else []
    )
    return blocks, columns, np.exp(mean) if table.log else mean


def _twin(
    case: Case, model: ForecastModel, folder: Path, state: Array, seed: int
) -> tuple[Observations, Array]:
    """Its observations, and its true start."""
    from dafilter._casefile import inputs

    assert case.twin is not None
    is_known = case.prior.variance is None and case.prior.file is None
    table = case.prior.model_copy(update={"members": case.prior.members or 2})
    start: Any = case.twin.start
    if start is None:
        start = (
            state
            if is_known
            else inputs.true_start(table, model, inputs.prior_of(table, model, folder, seed), seed)
        )  # type: ignore[assignment]
    time = model_time(case.prior.time or 0.0, None)
    part = next(inputs.twin_of(case, model, start, folder, time, seed, case.twin.cycles))
    return part.observations, as_vector(start, "twin.start", model.size)  # type: ignore[arg-type]
