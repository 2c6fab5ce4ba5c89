"""From a case file to a run."""

import contextlib
import dataclasses
import itertools
import json
import math
import warnings
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dafilter._casefile import source
from dafilter._casefile.stored_start import StoredStart
from dafilter._casefile.unused import warn_of_keys, warn_of_other_command
from dafilter._core.model import ForecastModel
from dafilter._core.step import AnalysisStep
from dafilter._driver.filtering import Filtering, timeline_of
from dafilter._driver.learning.learner import Learner, has_anything_to_learn
from dafilter._driver.origin import on_clock_of
from dafilter._driver.placing import placed_like
from dafilter._driver.restart import warm_start
from dafilter._driver.restart.resume import stored_seed
from dafilter._driver.run import Execution, Run
from dafilter._driver.schedule import Part
from dafilter._driver.workers import Scheduler
from dafilter._state.estimation import has_noise
from dafilter._support.clock import model_time
from dafilter._support.errors import DafilterError, InputError
from dafilter._support.settings import describe, settings_of
from dafilter._support.streams import whole_seed

if TYPE_CHECKING:
    import xarray as xr

    from dafilter._casefile.schema import Case


def run_case(
    case: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    forecast_from: str | PathLike[str] | None = None,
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
        forecast_from: assimilate nothing, but make the case's `[forecast]` from the last analysis of
            this result, with the case's present forcing and parameters.
        out, overwrite, resume, checkpoint_seconds, workers, scheduler, progress: as for `assimilate`.

    Returns:
        The same as `assimilate`. With `[series]`, that has a dimension `series` too.

    Example:
        >>> import dafilter as da
        >>> da.run_case("nile", {"filter": "etkf"}).sizes["time"]
        100
    """
    how = Execution(out, overwrite, resume, checkpoint_seconds, workers, scheduler, progress)
    path = source.locate(case)
    content = source.load(path, settings or {})
    start = None if forecast_from is None else Path(forecast_from).expanduser()
    if start is not None:
        _require_apart(start, how)
    warn_of_other_command(content, settings or {}, "run")
    if "series" not in content:
        return run_one(content, path.parent, how, start)
    from dafilter._casefile.series import run_series  # pydantic is slow to import

    return run_series(content, path.parent.resolve(), settings or {}, how, start, run_one, _cost_of)


def _cost_of(content: dict[str, Any], folder: Path) -> str:
    """Whatever is wrong with the case is left for its run to say."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(DafilterError):
        return prepare(content, folder).cost()
    return ""


def _require_apart(start: Path, how: Execution) -> None:
    if how.resume:
        raise InputError("A forecast is not resumed. Leave out `resume`.")
    if how.out is not None and Path(how.out).expanduser().resolve() == start.resolve():
        raise InputError(f"The forecast would replace the run {start}. Choose another output.")


def run_one(
    content: dict[str, Any], folder: Path, how: Execution, start: Path | None
) -> "xr.Dataset":
    """A case without [series]; or with `start`, only its forecast from that result."""
    if start is None:
        earlier_seed = stored_seed(Path(how.out)) if how.resume and how.out is not None else None
        return prepare(content, folder, earlier_seed).execute(how)
    stored = StoredStart.of(start)
    run = prepare(content, folder, stored.state["seed"], stored).run_as_in(stored.header, start)
    attributes = run.header["attributes"]
    attributes |= stored.attributes(run.header)
    attributes.pop("lead_caveat", None)  # this one forecast has only what is known now
    return run.forecast_only(stored.habits(run.timeline.observations), how)


def prepare(
    content: dict[str, Any],
    folder: Path,
    default_seed: int | None = None,
    stored: StoredStart | None = None,
) -> Learner:
    """With `stored`, the run stands at that analysis, and has nothing left to assimilate."""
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
    whole = inputs.with_parameters(inputs.with_correction(model, case, folder), case)
    if case.twin is None:
        series = inputs.observations_of(case, model, folder)
        if stored is None:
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
        # Learning needs the whole record at once.
        at_once = case.twin.cycles * has_anything_to_learn(whole)
        rest = inputs.twin_of(case, model, start, folder, time, seed, at_once)
        length, burn_in = case.twin.cycles, case.twin.burn_in
        end = time + length * case.twin.interval
        first = next(rest)
        if case.window is not None:  # the result counts windows
            burn_in = min(burn_in, math.ceil(burn_in * case.twin.interval / case.window - 1e-6))
    if stored is not None:
        if case.forecast is None:
            raise InputError(
                "The case lacks [forecast]. Add it with `leads`, such as leads = [7, 14]."
            )
        first = Part(stored.on_its_clock(first.observations), None)
        if case.twin is None:
            stored.warn_of_newer(first.observations)
        stored.warn_of_other_priors(case.model_dump(exclude_none=True).get("parameters", {}))
        if len(prior.members) != len(stored.state["members"]):
            warn_of_keys(["prior.members"], "on a forecast, which starts from the stored members")
        length = 1
        end = stored.state["time"]
        case.output = case.output.model_copy(update={"lag": 0, "open_loop": False})
    beyond, outlook = inputs.forecasts_of(case.forecast, end)
    attributes = _attributes(case, model, whole, step) | {"burn_in": burn_in}

    def run_for(filtering: Filtering) -> Run:
        series = filtering.observations
        if stored is None:
            stepper = filtering.stepper()
        else:
            stepper = stored.stepper(filtering.model, step, series, seed, case.replace_failed)
        timeline = timeline_of(
            stepper, first._replace(observations=series), beyond[:0], case.window
        )
        later = (placed_like(part, timeline.observations) for part in rest)
        timeline = dataclasses.replace(
            timeline,
            parts=itertools.chain(timeline.parts, later),
            length=length,
            end=end,
            forecast_times=beyond,
        )
        output = case.output
        return Run(
            stepper, timeline, output.ensembles, output.lag, output.open_loop, attributes, outlook
        )

    filtering = Filtering(
        whole,
        first.observations,
        step,
        prior,
        case.prior.time,
        seed,
        case.replace_failed,
        case.window,
    )
    return Learner(filtering, case.learn_until, case.learn_passes, run_for)


def _attributes(
    case: "Case", model: ForecastModel, whole: ForecastModel, step: AnalysisStep
) -> dict[str, Any]:
    resolved = case.model_dump(exclude_none=True, exclude={"calibration"})
    for table, component in (("model", model), ("filter", step)):
        defaults = {
            k: v for k, v in settings_of(component).items() if isinstance(v, str | float | int)
        }
        resolved[table] = defaults | resolved[table]
    if len(resolved["observations"]) == 1:
        (resolved["observations"],) = resolved["observations"]
    attributes = {"case": json.dumps(describe(resolved))}
    if case.parameters and not has_noise(whole):
        attributes["advice"] = (
            "These parameters are fixed, and the model has no noise. A filter can then settle on wrong "
            "values with small error bars. Unless the model is chaotic, 'dafilter calibrate' is better."
        )
    return attributes
