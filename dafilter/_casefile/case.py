"""From a case file to a run."""

import dataclasses
import itertools
import json
import math
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._casefile import source
from dafilter._casefile.unused import warn_of_other_command
from dafilter._driver.assimilate import stepper_for, timeline_of
from dafilter._driver.origin import on_clock_of
from dafilter._driver.placing import placed_like
from dafilter._driver.restart import warm_start
from dafilter._driver.restart.resume import stored_seed
from dafilter._driver.run import Execution, Run
from dafilter._driver.schedule import Part
from dafilter._driver.workers import Scheduler
from dafilter._state.estimation import has_noise
from dafilter._support.clock import model_time
from dafilter._support.errors import InputError
from dafilter._support.settings import describe, settings_of
from dafilter._support.streams import whole_seed

if TYPE_CHECKING:
    import xarray as xr


def run_case(
    case: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    checkpoint_seconds: float | None = None,
    workers: int = 1,
    scheduler: Scheduler = None,
    progress: bool = False,
) -> "xr.Dataset":
    """Run a case file, or a bundled case by its name.

    Args:
        case: a path, or a name from `dafilter list`.
        settings: changes by dotted key, such as `{"filter": "etkf", "prior.members": 40}`.
        out, overwrite, resume, checkpoint_seconds, workers, scheduler, progress: as for `assimilate`.

    Returns:
        The same as `assimilate`.

    Example:
        >>> import dafilter as da
        >>> da.run_case("nile", {"filter": "etkf"}).sizes["time"]
        100
    """
    how = Execution(out, overwrite, resume, checkpoint_seconds, workers, scheduler, progress)
    earlier_seed = stored_seed(Path(out)) if resume and out is not None else None
    path = source.locate(case)
    content = source.load(path, settings or {})
    run = prepare(content, path.parent, earlier_seed)
    warn_of_other_command(content, settings or {}, "run")
    return run.execute(how)


def prepare(content: dict[str, Any], folder: Path, default_seed: int | None = None) -> Run:
    from dafilter._casefile import inputs  # pydantic is slow to import
    from dafilter._casefile.schema import Case, validated

    if "model" not in content and (command := source.commands_for(content)[0]) != "run":
        raise InputError(
            f"The case lacks [model]. Add it, or use 'dafilter {command}' on this case."
        )
    case = validated(Case, content)
    seed = case.seed = whole_seed(default_seed if case.seed is None else case.seed)
    model = inputs.model_of(case, folder)
    step = inputs.filter_of(case.filter, model, folder)
    prior = inputs.prior_of(case.prior, model, folder, seed)
    if case.twin is None:
        series = inputs.observations_of(case, model, folder)
        series = warm_start.following(prior, series, case.prior.time)
        first = Part(on_clock_of(model, series), None)
        rest: Iterator[Part] = iter(())
        length, end, burn_in = len(first.observations), first.observations.times[-1], 0
    else:
        time = model_time(case.prior.time or 0.0, None)
        start = (
            inputs.true_start(case.prior, model, prior, seed)
            if case.twin.start is None
            else case.twin.start
        )
        rest = inputs.twin_of(case, model, start, folder, time, seed)
        length, burn_in = case.twin.cycles, case.twin.burn_in
        end = time + length * case.twin.interval
        first = next(rest)
        if case.window is not None:  # the result counts windows
            burn_in = min(burn_in, math.ceil(burn_in * case.twin.interval / case.window - 1e-6))
    whole = inputs.with_parameters(model, case)
    observations = first.observations
    stepper = stepper_for(
        whole, step, prior, observations, case.prior.time, seed, case.replace_failed
    )
    beyond = np.zeros(0)
    if case.forecast is not None:
        beyond = end + case.forecast.interval * np.arange(1, case.forecast.cycles + 1)

    resolved = case.model_dump(exclude_none=True, exclude={"calibration"})
    for table, component in (("model", model), ("filter", step)):
        defaults = {
            k: v for k, v in settings_of(component).items() if isinstance(v, str | float | int)
        }
        resolved[table] = defaults | resolved[table]
    if len(resolved["observations"]) == 1:
        (resolved["observations"],) = resolved["observations"]
    attributes = {"case": json.dumps(describe(resolved)), "burn_in": burn_in}
    if case.parameters and not has_noise(whole):
        attributes["advice"] = (
            "These parameters are fixed, and the model has no noise. A filter can then settle on wrong "
            "values with small error bars. Unless the model is chaotic, 'dafilter calibrate' is better."
        )
    timeline, output = timeline_of(stepper, first, beyond, case.window), case.output
    timeline = dataclasses.replace(
        timeline,
        parts=itertools.chain(
            timeline.parts, (placed_like(part, timeline.observations) for part in rest)
        ),
        length=length,
        end=end,
    )
    return Run(stepper, timeline, output.ensembles, output.lag, output.open_loop, attributes)
