"""What a user can say about a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dafilter._support.errors import InputError, unknown
from dafilter._support.labels import folded, without_units

Names = str | Sequence[str] | None
ONE_ERROR = 'For one error throughout, give error = { name = "gaussian", variance = ... }.'


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_observations`, which describes them."""

    time: Names = None
    columns: Names = None
    sensor: str | None = None
    value: str | None = None
    position: Names = None
    error_sd: Names = None
    error_variance: Names = None
    missing: Sequence[float | str] | float | str | None = None
    select: Mapping[str, Any] | None = None
    date_format: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    time_unit: str = "days"
    time_scale: float = 1.0
    outlier_threshold: float | None = None

    def __post_init__(self) -> None:
        if self.error_sd is not None and self.error_variance is not None:
            raise InputError("Give error_sd or error_variance, not both.")
        for name in as_list(self.error_sd or self.error_variance):
            if not isinstance(name, str):
                raise InputError(f"error_sd and error_variance name a column. {ONE_ERROR}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise InputError(f"delimiter must be one character, not {self.delimiter!r}.")

    def errors_for(self, count: int) -> list[str]:
        """The names that hold the errors of `count` columns; none if there are no errors."""
        names = as_list(self.error_sd or self.error_variance)
        if len(names) not in (0, 1, count):
            raise InputError(f"Name one error column, or one for each of the {count} observed.")
        return names * count if len(names) == 1 else names


def as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, Sequence) and not isinstance(names, str) else [names]


def position_of(name: str, among: Sequence[object], kind: str) -> int:
    """Matches exactly, else ignoring case and spaces, else ignoring units in brackets too."""
    for form in (str, folded, lambda label: folded(without_units(label))):
        wanted = name if form is str else folded(name)
        found = [i for i, label in enumerate(among) if form(label) == wanted]
        if len(found) > 1:
            raise InputError(f"More than one {kind} is called {name!r}. Rename all but one.")
        if found:
            return found[0]
    raise unknown(kind, name, map(str, among))
