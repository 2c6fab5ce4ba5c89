"""Make models, operators, error laws and filters from their tables."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dafilter._casefile.schema import Component, ModelAttributes, validated
from dafilter._core.error_law import ErrorLaw
from dafilter._core.model import ForecastModel
from dafilter._core.operator import Function, ObservationOperator
from dafilter._core.step import AnalysisStep
from dafilter._support.errors import DafilterError, InputError, require_known
from dafilter._support.registry import explain, find
from dafilter._support.settings import constructor_arguments
from dafilter.calibration._method import Method
from dafilter.formats import Format

BASES: dict[str, type] = {
    "model": ForecastModel,
    "operator": ObservationOperator,
    "error law": ErrorLaw,
    "filter": AnalysisStep,
    "calibration method": Method,
    "format": Format,
}
_PACKAGES = {Method: "dafilter.calibration", Format: "dafilter.formats"}
_MODEL_ATTRIBUTES = ModelAttributes.model_fields.keys()


def build(
    kind: str, table: Component, folder: Path, offered: Mapping[str, Any] | None = None
) -> Any:
    """`offered` holds what a constructor may need from elsewhere in the case, such as the model."""
    found = find(kind, table.name, folder)
    given = dict(table.model_extra or {})
    if kind == "operator" and inspect.isfunction(found):
        require_known(f"key for the operator {table.name}:", given, ["positions"])
        return Function(found, **given)
    if not (isinstance(found, type) and issubclass(found, BASES[kind])):
        package = _PACKAGES.get(BASES[kind], "dafilter")
        raise InputError(f"{table.name} must be a subclass of {package}.{BASES[kind].__name__}.")
    if inspect.isabstract(found):
        lacking = " and ".join(sorted(found.__abstractmethods__))  # type: ignore[attr-defined]
        raise InputError(f"{table.name} lacks the method {lacking}. Write it.")
    own, common = constructor_arguments(found), _common_keys(found)
    require_known(f"key for the {kind} {table.name}:", given, {*own, *common})
    if "folder" in own:
        given["folder"] = folder / given.get("folder", ".")
    for key, argument in own.items():
        if argument.default is argument.empty and key not in given:
            if (offered or {}).get(key) is None:
                raise InputError(f"The {kind} {table.name} needs the key {key!r}. Add it.")
            given[key] = (offered or {})[key]
    afterwards = {key: given.pop(key) for key in given.keys() - own}
    try:
        component = found(**given)
        _apply_common(component, afterwards)
    except DafilterError as error:
        raise type(error)(f"In the {kind} {table.name}: {error}") from error
    except Exception as error:
        raise InputError(f"The {kind} {table.name} raised {explain(error)}.") from error
    return component


def _common_keys(found: type) -> set[str]:
    """Keys that work for every class of a kind, whether or not its constructor passes them on."""
    if issubclass(found, AnalysisStep):
        return set(constructor_arguments(AnalysisStep))
    if issubclass(found, ForecastModel):
        return {*found.parameters, *_MODEL_ATTRIBUTES}
    return set()


def _apply_common(component: Any, keys: dict[str, Any]) -> None:
    if isinstance(component, AnalysisStep) and keys:
        current = {key: getattr(component, key) for key in constructor_arguments(AnalysisStep)}
        AnalysisStep.__init__(component, **current | keys)
    elif isinstance(component, ForecastModel):
        described = validated(
            ModelAttributes, {k: keys.pop(k) for k in keys.keys() & _MODEL_ATTRIBUTES}
        )
        for key in described.model_fields_set:
            setattr(component, key, getattr(described, key))
        ForecastModel.__init__(component, **keys)
