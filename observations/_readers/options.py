"""What a user can say about a file."""

import warnings
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from dafilter._series.observed_values import STATISTICS
from dafilter._support.arguments import as_choice
from dafilter._support.errors import DafilterWarning, InputError, unknown
from dafilter._support.labels import folded, without_units

Names = str | Sequence[str] | None
Columns = str | int | Sequence[str | int] | None  # by name, or by number from 0
Fills = Sequence[float | str] | float | str
Limits = float | Mapping[str, float] | None
TEXT_KEYS = ("delimiter", "encoding")
TABLE_KEYS = (*TEXT_KEYS, "sheet", "sensor", "date_format", "decimal", "time_zone")
FOUND = "auto"  # as `position`: each value's own place and level, as the file marks them
STAMPS = {"end": 0.0, "middle": 0.5, "start": 1.0}  # the share of a span that follows its time
ONE_ERROR = 'For one error throughout, give error = { name = "gaussian", variance = ... }.'


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_observations`, which describes them."""

    time: Columns = None
    columns: Columns = None
    sensor: Columns = None
    value: Any = None
    position: Columns = None
    error_sd: Columns = None
    error_variance: Columns = None
    missing: Fills | Mapping[str, Fills] | None = None
    select: Mapping[str, Any] | None = None
    date_format: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    time_unit: str = "days"
    time_scale: float = 1.0
    time_zone: str | None = None
    duplicates: str | None = None
    outlier_threshold: float | None = None
    start: Any = None
    end: Any = None
    sheet: str | None = None
    span: float | str | None = None
    statistic: str | None = None
    stamp: str = "end"
    lower_limit: Limits = None
    upper_limit: Limits = None
    withhold: Any = False
    skip_undefined: bool = False
    localisation: Any = None
    updates: Names = None
    thin: Sequence[float] | float | None = None
    average: Sequence[float] | float | None = None

    def __post_init__(self) -> None:
        if self.error_sd is not None and self.error_variance is not None:
            raise InputError("Give error_sd or error_variance, not both.")
        errors = self.error_variance if self.error_sd is None else self.error_sd
        for name in as_list(errors):
            # A lone number is far likelier to be meant as the error than as a column's number.
            if isinstance(errors, Real) or not isinstance(name, str | Integral):
                raise InputError(
                    f"error_sd and error_variance name a column, or list its number. {ONE_ERROR}"
                )
        lists = self.missing.values() if isinstance(self.missing, Mapping) else [self.missing]
        if not all(isinstance(fill, str | Real) for fills in lists for fill in as_list(fills)):
            raise InputError(
                "missing takes numbers and words: a list, or one for each column's name."
            )
        if not isinstance(self.select or {}, Mapping):
            raise InputError("select maps a name to the value(s) to keep, as in { level = 850 }.")
        if any(isinstance(kept, slice) for kept in (self.select or {}).values()):
            raise InputError(
                "select takes values, not a slice. For a period, set `start` and `end`."
            )
        as_choice(self.stamp, "stamp", STAMPS)
        if self.duplicates is not None:
            as_choice(self.duplicates, "duplicates", ("all", "first", "last"))
        as_choice(self.statistic or "point", "statistic", STATISTICS)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise InputError(f"delimiter must be one character, not {self.delimiter!r}.")

    def warn_of_unused(self, keys: Sequence[str], kind: str) -> None:
        """Those of the `keys` that were given, though they do nothing for this `kind` of data."""
        for key in keys:
            if getattr(self, key) is not None:
                message = f"`{key}` has no effect on {kind}. Remove it."
                warnings.warn(message, DafilterWarning, stacklevel=2)

    def errors_for(self, count: int) -> list[str]:
        """The names that hold the errors of `count` columns; none if there are no errors."""
        names = as_list(self.error_sd or self.error_variance)
        if len(names) not in (0, 1, count):
            raise InputError(f"Name one error column, or one for each of the {count} observed.")
        return names * count if len(names) == 1 else names


def as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return (
        list(names)
        if isinstance(names, Sequence | Set | np.ndarray) and not isinstance(names, str)
        else [names]
    )


class Lookup:
    """Finds names exactly, else ignoring case and spaces, else ignoring units in brackets too."""

    def __init__(self, among: Sequence[object], kind: str) -> None:
        self.among, self.kind = among, kind
        self._tables: list[dict[str, list[int]]] = []

    def _matches(self, name: str) -> list[int]:
        for level, form in enumerate((str, folded, lambda label: folded(without_units(label)))):
            if level == len(self._tables):
                self._tables.append({})
                for position, label in enumerate(self.among):
                    self._tables[level].setdefault(form(label), []).append(position)
            if found := self._tables[level].get(folded(name) if level else name):
                return found
        return []

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def __getitem__(self, name: str) -> int:
        if not (found := self._matches(name)):
            raise unknown(self.kind, name, map(str, self.among))
        if len(found) > 1:
            raise InputError(f"More than one {self.kind} is called {name!r}. Rename all but one.")
        return found[0]


def position_of(name: str, among: Sequence[object], kind: str) -> int:
    return Lookup(among, kind)[name]
