"""Whether the members are one ensemble: of one date, in the same units, and each there once."""

from __future__ import annotations

import collections
import hashlib
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dafilter._geometry.coordinates import MEMBER_DIMENSIONS, all_coordinates_of
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.units import are_convertible, factor_between
from dafilter.observations._readers import cf

# Models that do not follow CF keep their clocks under names like WRF's Times and NEMO's ndastp.
_WHOSE = "(ocean|model|valid|current|restart|simulation)_?"
_CLOCK = re.compile(rf"x?times?|({_WHOSE})?(time|date)(_counter)?|ndastp|adatrj", re.IGNORECASE)
_CLOCK_ATTRIBUTE = re.compile(rf"time|{_WHOSE}(time|date)", re.IGNORECASE)
# Members that are valid at one time may have been started, or written, at different ones.
_OTHER_TIMES = re.compile(r"ref|init|(?<!re)start|creat|writ", re.IGNORECASE)
_MOST_TIMES = 1000  # values; a larger variable is a field, and no clock


class Traits(NamedTuple):
    """What all members should have in common, by the variables' names and as it is shown."""

    units: dict[str, str]
    dates: dict[str, str]
    places: dict[str, str]  # single values, such as the height of a field with one level


class _Difference(NamedTuple):
    """A trait in which some members differ from most."""

    name: str
    members: str
    odd: str  # its value in those members
    usual: str

    def finding(self) -> str:
        return (
            f"{self.members}: {self.name} is {self.odd or 'missing'}, "
            f"but {self.usual or 'missing'} in the other members."
        )


def traits_of(member: xr.Dataset, names: Sequence[str]) -> Traits:
    """`member` is as stored, or decoded by xarray. `names` are the fields that are analysed."""
    traits = Traits({}, {}, {})
    axes = all_coordinates_of(member, names)
    for name in (*names, *axes):
        units = str(member.variables[name].attrs.get("units", "")).strip()
        if " since " not in units:
            traits.units[name] = units
    for key, variable in member.variables.items():
        name = str(key)
        if name in names or not 0 < variable.size <= _MOST_TIMES:
            continue
        if _is_clock(name, variable):
            traits.dates[name] = _shown_times(name, variable)
        elif variable.size == 1 and _places_a_field(member, name, names):
            traits.places[name] = f"{cf.known_numbers(variable).item():.6g}"
    for key, value in member.attrs.items():
        if _CLOCK_ATTRIBUTE.fullmatch(str(key)):
            traits.dates[f"the attribute {key}"] = str(value)
    return traits


def compare_traits(traits: Sequence[Traits], labels: Sequence[object]) -> None:
    """Refuse units that surely differ. The rest may be meant, as a climatology's dates are."""
    for name, members, odd, usual in _differences([each.units for each in traits], labels):
        finding = f"{members}: {name} is in {odd or 'no units'}, unlike the {usual or 'none'} of"
        if factor_between(odd, usual) == 1:
            continue
        if are_convertible(odd, usual):
            raise InputError(f"{finding} the other members. Convert it.")
        _warn(f"{finding} the other members, and nothing is converted. Check that they agree.")
    dates = list(_differences([each.dates for each in traits], labels))
    if dates:  # a file's several clocks would all tell the same story
        _warn(
            f"{dates[0].finding()} All are analysed as if of one date. "
            "Check for a file left from another cycle."
        )
    for difference in _differences([each.places for each in traits], labels):
        _warn(f"{difference.finding()} Check that all hold the same field.")


def lookalikes(values: Any) -> list[int]:
    """The members that agree with another in all these values (N, cells)."""
    keys = [hashlib.sha256(row).digest() for row in values]
    counts = collections.Counter(keys)
    return [number for number, key in enumerate(keys) if counts[key] > 1]


def warn_of_repeats(checksums: Mapping[int, Any], labels: Sequence[object]) -> None:
    """`checksums` are of the analysed fields, by the member's number."""
    firsts: dict[Any, int] = {}
    repeats = []
    for number, checksum in checksums.items():
        first = firsts.setdefault(checksum, number)
        if first != number:
            repeats.append(f"{labels[number]} has the very values of {labels[first]}")
    if repeats:
        _warn(f"{listing(repeats, 3)}. A member that is there twice counts twice. Check the runs.")


def is_same_axis(axis: Any, first: Any, is_vertical: bool) -> bool:
    """Levels that vary from column to column, as those that follow the surface, are a member's own."""
    if axis.shape != first.shape or (is_vertical and first.squeeze().ndim > 1):
        return axis.shape == first.shape
    slack = 1e-6 * np.nanmax(abs(first), initial=0.0)
    return np.allclose(axis, first, rtol=0, atol=slack, equal_nan=True)


def _warn(message: str) -> None:
    warnings.warn(message, DafilterWarning, stacklevel=5)


def _differences(
    tables: Sequence[Mapping[str, str]], labels: Sequence[object]
) -> Iterator[_Difference]:
    """`tables` has one kind of trait for each member."""
    for name in dict.fromkeys(name for table in tables for name in table):
        members = collections.defaultdict(list)
        for table, label in zip(tables, labels, strict=True):
            members[table.get(name, "")].append(label)
        usual = max(members, key=lambda value: len(members[value]))
        for value, odd in members.items():
            if value != usual:
                yield _Difference(name, listing(odd, 3), value, usual)


def _is_clock(name: str, variable: xr.Variable) -> bool:
    standard_name = str(variable.attrs.get("standard_name", ""))
    if standard_name == "time":
        return True
    if _OTHER_TIMES.search(f"{name} {standard_name}"):
        return False
    most_dimensions = 2 if variable.dtype.kind == "S" else 1  # a text has one for its characters
    if variable.ndim > most_dimensions:
        return False
    is_dated = variable.dtype.kind == "M" or " since " in str(cf.attribute(variable, "units"))
    return is_dated or variable.attrs.get("axis") == "T" or _CLOCK.fullmatch(name) is not None


def _shown_times(name: str, variable: xr.Variable) -> str:
    """A text that is alike for one date, even if that is counted from different origins."""
    if variable.dtype.kind == "S":
        return b"".join(variable.values.ravel()).decode(errors="replace").strip()
    try:
        times = np.ravel(cf.times_of(variable, name)[0])
    except InputError:
        return f"{variable.values} {variable.attrs.get('units', '')}"
    if times.dtype.kind == "M":
        times = (times + np.timedelta64(500, "ms")).astype("datetime64[s]")
    shown = [f"{time:.10g}" if times.dtype.kind == "f" else str(time) for time in times]
    if len(shown) > 3:
        return f"{shown[0]} to {shown[-1]}"
    return ", ".join(shown)


def _places_a_field(member: xr.Dataset, name: str, fields: Sequence[str]) -> bool:
    variable = member.variables[name]
    if variable.dtype.kind not in "fiu" or name in MEMBER_DIMENSIONS:
        return False
    listed = " ".join(str(cf.attribute(member.variables[field], "coordinates")) for field in fields)
    is_coordinate = name in member.coords or name in listed.split()
    return is_coordinate and cf.role_of(name, variable) is not None
