"""The keys of `[prior]` that say how a member is read."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from dafilter._support.axes import is_in_radians
from dafilter._support.errors import InputError
from dafilter._support.registry import find, registered
from dafilter._support.units import factor_between
from dafilter.formats import Format
from dafilter.observations._readers import cf

# The units in which each key of `coordinates` is used. A length without units is taken to be in them.
UNITS = {
    **dict.fromkeys(("lon", "lat"), "degrees"),
    **dict.fromkeys(("x", "y", "depth", "height", "thickness"), "m"),
    "geopotential": "m2 s-2",
    "pressure": "Pa",
}
# The shares of a cell that the categories of sea ice cover, in CICE, SI3 and MPAS-Seaice.
_SEA_ICE = {"aicen": "ncat", "a_i": "numcat", "iceAreaCategory": "nCategories"}
_WITH_UNITS = re.compile(r"(.*?)\s*(?:\[(.*)\])?")

Totals = Mapping[str, Mapping[str, float]]  # field → dimension → the most that its sum may be


class View(NamedTuple):
    format: Format = Format()
    is_named: bool = False  # the user chose the format, which was not just recognised
    takes_record: bool = False  # only the format's record is analysed
    select: Mapping[str, int] = {}
    coordinates: Mapping[str, Sequence[str]] = {}  # each with the variables that may serve
    mask: str | Mapping[str, str] = {}  # for all fields, or by field
    totals: Totals = {}

    def totals_in(self, member: xr.Dataset) -> Totals:
        """Those that are declared, and that of any sea ice."""
        of_ice = {
            name: {dimension: 1.0}
            for name, dimension in _SEA_ICE.items()
            if name in member.variables and dimension in member.variables[name].dims
        }
        return of_ice | dict(self.totals)


def recognised(member: xr.Dataset) -> Format:
    """The one installed format that takes these files for its own, or else CF alone."""
    formats = {name: find("format", name)() for name in sorted(registered("format"))}
    claiming = [name for name, candidate in formats.items() if candidate.recognises(member)]
    if len(claiming) > 1:
        raise InputError(f"It may be of the format {' or '.join(claiming)}. Name one as `format`.")
    return formats[claiming[0]] if claiming else Format()


def label_and_units(entry: str) -> tuple[str, str | None]:
    """Of an entry of `coordinates`, such as "lonCell [radians]"."""
    match = _WITH_UNITS.fullmatch(entry)
    assert match is not None
    return match[1], match[2]


def factor_for(key: str, entry: str, variable: xr.Variable) -> float:
    """What turns a variable that `coordinates` names into the `UNITS` of its key."""
    label, units = label_and_units(entry)
    units = units or str(variable.attrs.get("units", "")).strip()

    def remedy(example: str) -> str:
        return f'State its units, as in coordinates.{key} = "{label} [{example}]".'

    if key in ("lon", "lat"):
        if is_in_radians({"units": units}):
            return 180 / np.pi
        most = 2 * np.pi if key == "lon" else np.pi / 2
        if not units and np.nanmax(abs(cf.known_numbers(variable))) < 1.0001 * most:
            raise InputError(
                f"{label} has no units, and may be in radians or in degrees. {remedy('radians')}"
            )
        if not units or units.lower().startswith("deg"):
            return 1.0
        raise InputError(f"{label} is in {units}, which is no unit of angle. {remedy('degrees')}")
    factor = factor_between(units or ("" if key == "pressure" else UNITS[key]), UNITS[key])
    if factor is None:
        raise InputError(
            f"{label} is in {units or 'no units'}, unlike a {key}. {remedy(UNITS[key])}"
        )
    return factor
