"""`dafilter check`"""

import argparse
import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

from dafilter._analysis.sensor_parameters import OfWholeMembers
from dafilter._casefile import source
from dafilter._casefile.analysis import analyse_case
from dafilter._casefile.calibration import dry_run_calibration
from dafilter._casefile.case import prepare
from dafilter._casefile.components import BASES, build
from dafilter._casefile.schema import Component
from dafilter._casefile.series_cases import SeriesCases
from dafilter._casefile.step_size import MUCH, halving_dt
from dafilter._casefile.unused import warn_of_keys
from dafilter._cli.as_read import as_read, beside_the_data
from dafilter._core.operator import takes_parameters
from dafilter._driver.known_series import operator_at
from dafilter._driver.run import Run
from dafilter._offline.record import NAME
from dafilter._state.wrapper import inner_model
from dafilter._storage.output import open_run
from dafilter._support.capacity import show_size
from dafilter._support.errors import DafilterWarning, InputError, unknown
from dafilter._support.registry import find_object, registered
from dafilter.checks import check_filter, check_model, check_operator
from dafilter.diagnostics._inferred import inferred
from dafilter.diagnostics._verdicts import gross_misfits, verdicts

_KINDS = ("model", "filter", "operator")
_FEW = 5  # cycles, or runs of a simulator


def execute(arguments: argparse.Namespace) -> None:
    target = arguments.target
    settings = source.parse_settings(arguments.set)
    is_bundled = target in source.bundled_cases() and target not in registered("model")
    if is_bundled or target.endswith(".toml") or Path(target, "case.toml").is_file():
        flags = [f"--{name}" for name in ("start", "interval") if getattr(arguments, name)]
        warn_of_keys(flags, "on a case, which has its own prior and times")
        _check_case(source.locate(target), settings)
        return
    kind = _kind_of(target)
    component = build(kind, Component(name=target, **settings), Path())
    start = arguments.start and source.parse_value(arguments.start)
    if kind == "model":
        _report(target, check_model(component, start, interval=arguments.interval))
    elif kind == "filter":
        _report(target, check_filter(component))
    elif start is None:
        raise InputError("An operator is checked on a state. Give one, as in --start [1,2,3].")
    else:
        _report(target, check_operator(component, start))


def _kind_of(target: str) -> str:
    if ":" in target or target.endswith(".py"):
        candidate = find_object(target, Path())
        kinds = [
            k for k in _KINDS if isinstance(candidate, type) and issubclass(candidate, BASES[k])
        ]
        if not kinds and isinstance(candidate, type):
            raise InputError(
                f"{target} must subclass ForecastModel, ObservationOperator or AnalysisStep."
            )
        return kinds[0] if kinds else "operator"
    for kind in _KINDS:
        if target in registered(kind):
            return kind
    raise unknown("name", target, [name for kind in _KINDS for name in registered(kind)])


def _check_case(path: Path, settings: dict[str, Any]) -> None:
    """Try a little of each kind of work that the case is written for."""
    content = source.load(path, settings)
    kinds = source.commands_for(content)
    if "series" in content:
        cases = SeriesCases(content, path.parent)
        meanings = (f"{k} sets {x}" if x else f"{k} is a label" for k, x in cases.meanings.items())
        _report("series", [f"{len(cases.labels)} by {cases.by}", *meanings])
        print(f"The first, {cases.labels[0]}, is tried out.")
        content = cases.case_for(cases.labels[0])
    if "run" in kinds:
        learner = prepare(content, path.parent)
        _check_run(learner.trial_run())
        if cost := learner.cost():
            print(cost)
    is_filtered = content.get("calibration", {}).get("likelihood") == "filter"
    if "model" in content and not is_filtered:
        _check_dt(content, path.parent)
    if "calibrate" in kinds:
        compared = dry_run_calibration(content, path.parent, _FEW)
        tried = f"{_FEW} runs of the simulator, at draws from the prior"
        if content.get("calibration", {}).get("queue"):
            tried = "a first round was planned; your queue makes the runs, so none was tried"
        _report("calibration", [tried])
        if compared is not None and not is_filtered:
            print(*beside_the_data(*compared), sep="\n")
    if "analyse" in kinds:
        with tempfile.TemporaryDirectory(prefix=".dafilter-check-", dir=".") as folder:
            analyse_case(path, settings, Path(folder, "trial"), overwrite=False)
            with open_run(Path(folder, "trial", NAME)) as record:
                findings = verdicts(record)
                print(*inferred(record), sep="\n")
        for verdict in findings:
            warnings.warn(f"{verdict.finding}. {verdict.remedy}", DafilterWarning, stacklevel=1)
        _report("analysis", ["made in full, and thrown away"])


def _check_dt(content: dict[str, Any], folder: Path) -> None:
    halving = halving_dt(content, folder, _FEW)
    if halving is None:
        return
    finding = (
        f"halving the step of {halving.dt:g} changes the forecasts by up to "
        f"{halving.change:.2g} of the observations' error"
    )
    if math.isinf(halving.change):
        finding = f"the model fails with a step of {halving.dt:g}, but not with half of that"
    if halving.change <= MUCH:
        _report("dt", [finding])
        return
    message = f"dt is too long: {finding}. Set dt = {halving.dt / 2:g} or less, and check again."
    warnings.warn(message, DafilterWarning, stacklevel=1)


def _check_run(run: Run) -> None:
    stepper = run.stepper
    layout = stepper.layout
    model = stepper.given_model
    members = stepper.without_gaps(stepper.ensemble.members)
    observations = run.timeline.observations
    print(*as_read(observations, inner_model(model).forcing), sep="\n")
    later = observations.times[observations.times > stepper.time]
    interval = float(later[0] - stepper.time) if len(later) else None
    passed = check_model(
        model,
        members,
        time=stepper.time,
        interval=interval,
        _clock=stepper.clock,
        _read_by_sensors=layout.parameters_read,
    )
    _report("model", passed)
    assert observations.operator is not None
    operator = operator_at(observations.operator, stepper.model, stepper.time)
    if takes_parameters(operator):
        _report("operator", check_operator(OfWholeMembers(layout, operator), members))
    else:
        _report("operator", check_operator(operator, members[:, : layout.observable]))
    _report("filter", check_filter(stepper.step))
    tried = run.dry_run(_FEW)
    for misfit in gross_misfits(tried):
        warnings.warn(f"{misfit.finding}. {misfit.remedy}", DafilterWarning, stacklevel=1)
    cycles = f"its first {tried.sizes['time']} cycle(s)"
    _report("run", [cycles, f"room for a result of about {show_size(run.size)}"])
    if stepper.clock is not None:
        print(f"model time counts {stepper.clock}")


def _report(subject: str, passed: list[str]) -> None:
    print(f"{subject} passes: {'; '.join(passed)}")
