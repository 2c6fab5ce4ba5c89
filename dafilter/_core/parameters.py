"""The `p` that an operator or an error law is given."""

from collections.abc import Mapping
from typing import Any

from dafilter._support.errors import InputError, unknown


class Parameters:
    """`p.name` or `p["name"]`. The names that are looked up are added to `read`.

    Without `values`, every name has a harmless one. That shows what a law reads before any run.
    """

    _known: Mapping[str, float] = {}  # the forcing's series, at the time of an observation

    def __init__(self, values: Mapping[str, Any] | None, read: set[str]) -> None:
        self._values = values
        self._read = read

    def __getitem__(self, name: str) -> Any:
        if name in self._known:
            self._read.add(name)
            return self._known[name]
        if self._values is not None and name not in self._values:
            problem = unknown("parameter", name, [*self._values, *self._known])
            raise InputError(f"{problem} Give it a prior, to estimate it.")
        self._read.add(name)
        return 0.5 if self._values is None else self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def knowing(parameters: Parameters, known: Mapping[str, float]) -> Parameters:
    """With these series too. Any that it knows already are newer, and stay."""
    both = Parameters(parameters._values, parameters._read)
    both._known = {**known, **parameters._known}
    return both


def following(earlier: Parameters | None, parameters: Parameters) -> Parameters:
    """For an operator that is given the parameters after it has been given the series."""
    if earlier is None or not earlier._known:
        return parameters
    return knowing(parameters, earlier._known)


def table_of(parameters: Parameters) -> Mapping[str, Any]:
    return parameters._values or {}
