"""CF's parametric vertical coordinates (appendix D), as heights in metres and pressures in Pa."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._support.units import factor_between

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Formulas = Mapping[str, Callable[[Mapping[str, Any]], Any]]


class _Terms(dict[str, Any]):
    def __missing__(self, term: str) -> float:
        return 0.0  # as CF has it for a term that is not listed


def _ocean_s(t: Mapping[str, Any]) -> Any:
    s, a, b = t["s"], t["a"], t["b"]
    near_surface = np.sinh(a * s) / np.sinh(a)
    near_both_ends = np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    stretching = (1 - b) * near_surface + b * near_both_ends
    return t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * stretching


def _ocean_s_g1(t: Mapping[str, Any]) -> Any:
    at_rest = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["C"]
    return at_rest + t["eta"] * (1 + at_rest / t["depth"])


def _ocean_s_g2(t: Mapping[str, Any]) -> Any:
    share = (t["depth_c"] * t["s"] + t["depth"] * t["C"]) / (t["depth_c"] + t["depth"])
    return t["eta"] + (t["eta"] + t["depth"]) * share


def _sleve(t: Mapping[str, Any]) -> Any:
    return t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"]


HEIGHTS: Formulas = {
    "ocean_sigma_coordinate": lambda t: t["eta"] + t["sigma"] * (t["depth"] + t["eta"]),
    "ocean_s_coordinate": _ocean_s,
    "ocean_s_coordinate_g1": _ocean_s_g1,
    "ocean_s_coordinate_g2": _ocean_s_g2,
    "atmosphere_hybrid_height_coordinate": lambda t: t["a"] + t["b"] * t["orog"],
    "atmosphere_sleve_coordinate": _sleve,
}
PRESSURES: Formulas = {
    "atmosphere_ln_pressure_coordinate": lambda t: t["p0"] * np.exp(-t["lev"]),
    "atmosphere_sigma_coordinate": lambda t: t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"]),
    "atmosphere_hybrid_sigma_pressure_coordinate": (
        lambda t: t["ap"] + t["a"] * t["p0"] + t["b"] * t["ps"]
    ),
}


def by_formula(formulas: Formulas, member: Dataset, field: DataArray) -> DataArray | None:
    """None unless the field has one of these coordinates, and all its terms are there."""
    for name in (*field.dims, *str(field.attrs.get("coordinates", "")).split()):
        attributes = member.variables[name].attrs if name in member.variables else {}
        listed = dict(re.findall(r"(\w+):\s*(\S+)", str(attributes.get("formula_terms", ""))))
        standard_name = str(attributes.get("standard_name"))
        # No other formula has just these terms, and FVCOM gives it a name of its own.
        if listed.keys() == {"sigma", "eta", "depth"}:
            standard_name = "ocean_sigma_coordinate"
        formula = formulas.get(standard_name)
        if formula and listed and set(listed.values()) <= member.variables.keys():
            return formula(_Terms({term: _in_si(member[x]) for term, x in listed.items()}))
    return None


def _in_si(term: DataArray) -> DataArray:
    units = str(term.attrs.get("units", ""))
    return term.astype(float) * (factor_between(units, "m") or factor_between(units, "Pa") or 1.0)
