"""Everything that a program can rely on, as plain data.

At a release, `python tests/helpers/surface.py > tests/released/<commit>/surface.json` records it.
"""

import argparse
import importlib
import inspect
import json
from importlib.metadata import entry_points

import numpy as np

import dafilter as da
from dafilter._casefile import analysis, schema, source
from dafilter._cli.main import _parser
from dafilter.filters import ETKF
from dafilter.models import Lorenz63
from dafilter.observations import Gaussian, Identity
from dafilter.observations._read import READER_KEYS

PACKAGES = (
    "calibration",
    "checks",
    "diagnostics",
    "filters",
    "kme",
    "models",
    "observations",
    "plots",
)
GROUPS = "models", "operators", "errors", "filters", "calibration_methods"


def surface():
    """Under "present", what must not go. Under "demanded", what callers must supply."""
    found = {"present": set(), "demanded": set()}
    for module in (da, *(importlib.import_module(f"dafilter.{name}") for name in PACKAGES)):
        for name in module.__all__:
            _add(found, f"{module.__name__}.{name}", getattr(module, name))
    for instance in _instances():
        names = (name for name in vars(instance) if name[0] != "_")
        found["present"] |= {f"attribute {type(instance).__name__}.{name}" for name in names}
    found["present"] |= {f"reader key {key}" for key in READER_KEYS}
    found["present"] |= {f"case {name}" for name in source.bundled_cases()}
    for group in GROUPS:
        points = entry_points(group=f"dafilter.{group}")
        found["present"] |= {f"{group} {point.name}" for point in points}
    _add_flags(found, "dafilter", _parser())
    _add_keys(found, "", schema.Case)
    _add_keys(found, "model.", schema.ModelAttributes)
    _add_keys(found, "analyse.prior.", analysis.Members)
    _add_keys(found, "analyse.observations.", analysis.Observed)
    return {kind: sorted(lines) for kind, lines in found.items()}


def _instances():
    prior = da.Ensemble(np.eye(3))
    yield da.Cycle(Lorenz63(), ETKF(), prior)
    yield da.Observations([0], [[1.0]], Identity(), Gaussian(1))
    yield da.Likelihood(Identity(), Gaussian(1), [1.0])
    yield da.Forcing([0], {"rain": [1.0]})
    yield da.Space([0.0])
    yield da.Analysis(prior)
    yield prior


def _add(found, name, thing):
    found["present"].add(name)
    if not inspect.isclass(thing):
        if callable(thing):
            _add_arguments(found, name, thing)
        return
    ours = [base for base in thing.__mro__ if base.__module__.startswith("dafilter")]
    for base in thing.__mro__[1:-1]:
        if issubclass(base, BaseException) or base.__name__ in da.__all__:
            found["present"].add(f"{name} is a {base.__name__}")
    found["demanded"] |= {f"{name} writes {m}" for m in getattr(thing, "__abstractmethods__", ())}
    passes_on, is_first = True, True  # `**keywords` reach the constructors of the bases
    for base in ours:
        if passes_on and "__init__" in vars(base):
            passes_on = _add_arguments(found, name, base.__init__, keywords_only=not is_first)
            is_first = False
        for member in vars(base):
            if member[0] != "_" or member in ("__call__", "__getitem__", "__len__", "__add__"):
                found["present"].add(f"{name}.{member}")
                if inspect.isroutine(method := getattr(thing, member)) and callable(method):
                    _add_arguments(found, f"{name}.{member}", method)


def _add_arguments(found, name, function, keywords_only=False):
    """Returns whether it takes further keywords."""
    arguments = [a for a in inspect.signature(function).parameters.values() if a.name != "self"]
    for place, argument in enumerate(arguments):
        if argument.name[0] == "_" or argument.kind is argument.VAR_KEYWORD:
            continue
        found["present"].add(f"{name}({argument.name}=)")
        if keywords_only:
            continue
        if argument.kind is not argument.KEYWORD_ONLY:
            found["present"].add(f"{name}({place}: {argument.name})")
        if argument.default is argument.empty and argument.kind is not argument.VAR_POSITIONAL:
            found["demanded"].add(f"{name}({argument.name}=)")
    return any(argument.kind is argument.VAR_KEYWORD for argument in arguments)


def _add_flags(found, command, parser):
    found["present"].add(command)
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                _add_flags(found, f"{command} {name}", inner)
            continue
        lines = {f"{command} {flag}" for flag in action.option_strings or [action.metavar]}
        found["present"] |= lines
        if action.required:
            found["demanded"] |= lines


def _add_keys(found, path, table):
    for key, field in table.model_fields.items():
        found["present"].add(f"key {path}{key}")
        if field.is_required():
            found["demanded"].add(f"key {path}{key}")
        if inner := schema._table_in(field.annotation):
            _add_keys(found, f"{path}{key}.", inner)


if __name__ == "__main__":
    print(json.dumps(surface(), indent=0))
