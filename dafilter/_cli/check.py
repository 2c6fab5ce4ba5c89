"""`dafilter check`"""

import argparse
from pathlib import Path
from typing import Any

from dafilter._analysis.sensor_parameters import OfWholeMembers
from dafilter._casefile import source
from dafilter._casefile.case import prepare
from dafilter._casefile.components import BASES, build
from dafilter._casefile.schema import Component
from dafilter._core.operator import takes_parameters
from dafilter._support.errors import InputError, unknown
from dafilter._support.registry import find_object, registered
from dafilter.checks import check_filter, check_model, check_operator

_KINDS = ("model", "filter", "operator")


def execute(arguments: argparse.Namespace) -> None:
    target, settings = arguments.target, source.parse_settings(arguments.set)
    if target.endswith(".toml") or Path(target, "case.toml").is_file():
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
        found = find_object(target, Path())
        kinds = [k for k in _KINDS if isinstance(found, type) and issubclass(found, BASES[k])]
        if not kinds and isinstance(found, type):
            raise InputError(
                f"{target} must subclass ForecastModel, ObservationOperator or AnalysisStep."
            )
        return kinds[0] if kinds else "operator"
    for kind in _KINDS:
        if target in registered(kind):
            return kind
    raise unknown("name", target, [name for kind in _KINDS for name in registered(kind)])


def _check_case(path: Path, settings: dict[str, Any]) -> None:
    run = prepare(source.load(path, settings), path.parent)
    stepper, observations = run.stepper, run.timeline.observations
    model, members, layout = (
        stepper.given_model,
        stepper.without_gaps(stepper.ensemble.members),
        stepper.layout,
    )
    later = observations.times[observations.times > stepper.time]
    interval = float(later[0] - stepper.time) if len(later) else None
    passed = check_model(model, members, time=stepper.time, interval=interval, _clock=stepper.clock)
    _report("model", passed)
    assert observations.operator is not None
    operator = observations.operator
    if takes_parameters(operator):
        _report("operator", check_operator(OfWholeMembers(layout, operator), members))
    else:
        _report("operator", check_operator(operator, members[:, : layout.observable]))
    _report("filter", check_filter(stepper.step))


def _report(subject: str, passed: list[str]) -> None:
    print(f"{subject} passes: {'; '.join(passed)}")
