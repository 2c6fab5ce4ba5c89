"""The `p` that an operator or an error law is given."""

from collections.abc import Mapping
from typing import Any

from dafilter._support.errors import InputError, unknown


class Parameters:
    """`p.name` or `p["name"]`. The names that are looked up are added to `read`.

    Without `values`, every name has a harmless one. That shows what a law reads before any run.
    """

    def __init__(self, values: Mapping[str, Any] | None, read: set[str]) -> None:
        self._values = values
        self._read = read

    def __getitem__(self, name: str) -> Any:
        if self._values is not None and name not in self._values:
            problem = unknown("parameter", name, self._values)
            raise InputError(f"{problem} Give it a prior, to estimate it.")
        self._read.add(name)
        return 0.5 if self._values is None else self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def table_of(parameters: Parameters) -> Mapping[str, Any]:
    return parameters._values or {}
