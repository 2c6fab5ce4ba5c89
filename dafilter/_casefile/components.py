"""Make models, operators, error laws and filters from their tables."""

import inspect
from pathlib import Path
from typing import Any

from dafilter._casefile.schema import Component
from dafilter._core.error_law import ErrorLaw
from dafilter._core.errors import DafilterError, InputError, unknown
from dafilter._core.model import ForecastModel
from dafilter._core.operator import Function, ObservationOperator
from dafilter._core.registry import explain, find
from dafilter._core.settings import constructor_arguments
from dafilter._core.step import AnalysisStep

_BASES: dict[str, type] = {
    "model": ForecastModel,
    "operator": ObservationOperator,
    "error law": ErrorLaw,
    "filter": AnalysisStep,
}


def build(kind: str, table: Component, folder: Path) -> Any:
    found = find(kind, table.name, folder)
    given = dict(table.model_extra or {})
    if kind == "operator" and inspect.isfunction(found):
        for key in given.keys() - {"positions"}:
            raise unknown(f"key for the operator {table.name}:", key, ["positions"])
        return Function(found, **given)
    if not (isinstance(found, type) and issubclass(found, _BASES[kind])):
        raise InputError(f"{table.name} must be a subclass of dafilter.{_BASES[kind].__name__}.")
    if inspect.isabstract(found):
        lacking = " and ".join(sorted(found.__abstractmethods__))  # type: ignore[attr-defined]
        raise InputError(f"{table.name} lacks the method {lacking}. Write it.")
    # A plugin filter takes the common adjustments even if its constructor does not pass them on.
    own = constructor_arguments(found)
    common = constructor_arguments(AnalysisStep).keys() - own if kind == "filter" else set()
    known = [*own, *common, *getattr(found, "parameters", ())]
    for key in given.keys() - known:
        raise unknown(f"key for the {kind} {table.name}:", key, known)
    for key, argument in own.items():
        if argument.default is argument.empty and key not in given:
            raise InputError(f"The {kind} {table.name} needs the key {key!r}. Add it.")
    adjustments = {key: given.pop(key) for key in given.keys() & common}
    try:
        component: Any = found(**given)
        if adjustments:
            current = {key: getattr(component, key) for key in constructor_arguments(AnalysisStep)}
            AnalysisStep.__init__(component, **current | adjustments)
    except DafilterError as error:
        raise type(error)(f"In the {kind} {table.name}: {error}") from error
    except Exception as error:
        raise InputError(f"The {kind} {table.name} raised {explain(error)}.") from error
    return component
