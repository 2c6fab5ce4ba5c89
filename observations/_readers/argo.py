"""Argo's profile files, which hold each quantity twice: as measured, and as adjusted since."""

import warnings
from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr

from dafilter._support.errors import DafilterWarning
from dafilter.observations._readers import cf
from dafilter.observations._readers.sampling import Sampling, label_text

_ADJUSTED = "_ADJUSTED"
_ADJUSTED_MODES = ["A", "D"]  # in real time, and in delayed mode. R is raw.


def use_adjusted(file: Sampling, names: Sequence[str], selected: Collection[str]) -> None:
    """Replace these variables, the pressure and their flags wherever the data mode says so."""
    has_chosen_modes = "DATA_MODE" in selected
    for name in names:
        raw = name.removesuffix(_ADJUSTED)
        is_adjusted = _is_adjusted(file, raw)
        if is_adjusted is None:
            continue
        if name == raw:
            count = _replace(file, raw, is_adjusted)
            message = (
                f"{count} value(s) of {raw} have the data mode A or D, so {raw}{_ADJUSTED} is read "
                "in their place."
            )
        else:
            is_only_raw = _numbers(file, raw).notnull() & _numbers(file, name).isnull()
            count = int((is_only_raw & ~is_adjusted).values.sum())
            message = (
                f"{count} value(s) of {raw} have no {name} yet, and are left out. "
                f'columns = "{raw}" takes them too.'
            )
        if count and not has_chosen_modes:
            remedy = 'To confirm, list the modes to read: select = { "DATA_MODE" = [...] }.'
            warnings.warn(f"{message} {remedy}", DafilterWarning, stacklevel=2)
    if "PRES" not in names and _has_both(file, "PRES"):
        is_adjusted = _is_adjusted(file, "PRES")
        if is_adjusted is None and any(name.endswith(_ADJUSTED) for name in names):
            is_adjusted = _numbers(file, "PRES" + _ADJUSTED).notnull()
        if is_adjusted is not None:
            _replace(file, "PRES", is_adjusted)
            # So that it is PRES that places the values, whichever comes first in the file.
            file.variables["PRES" + _ADJUSTED] = file.variables.pop("PRES" + _ADJUSTED)


def _has_both(file: Sampling, name: str) -> bool:
    return {name, name + _ADJUSTED} <= file.variables.keys()


def _numbers(file: Sampling, name: str) -> xr.Variable:
    variable = file.read(name)
    return xr.Variable(variable.dims, cf.numbers_of(variable))


def _is_adjusted(file: Sampling, name: str) -> xr.Variable | None:
    """For each profile; None if the file does not say."""
    if not _has_both(file, name):
        return None
    if {"PARAMETER_DATA_MODE", "STATION_PARAMETERS"} <= file.variables.keys():
        return _is_adjusted_by_parameter(file, name)
    for modes in f"{name}_DATA_MODE", "DATA_MODE":
        if modes in file.variables and file.covers(file.variables[name].dims, modes):
            is_adjusted = np.isin(file.labels(modes), _ADJUSTED_MODES)
            return xr.Variable(file.variables[modes].dims, is_adjusted)
    return None


def _is_adjusted_by_parameter(file: Sampling, name: str) -> xr.Variable:
    """Biogeochemical files give each quantity of a profile a mode of its own."""
    is_own = file.labels("STATION_PARAMETERS") == name
    letters = file.read("PARAMETER_DATA_MODE").values
    if letters.ndim < is_own.ndim:  # a profile's letters were taken for one word
        letters = letters.astype(f"S{is_own.shape[-1]}").ravel().view("S1")
    modes = np.reshape([label_text(letter) for letter in letters.ravel()], is_own.shape)
    is_adjusted = (is_own & np.isin(modes, _ADJUSTED_MODES)).any(axis=-1)
    return xr.Variable(file.variables["STATION_PARAMETERS"].dims[:-1], is_adjusted)


def _replace(file: Sampling, name: str, is_adjusted: xr.Variable) -> int:
    """Returns how many values that concerns."""
    original = file.variables[name]
    raw = _numbers(file, name)
    is_replaced = file.spread(is_adjusted.values, is_adjusted.dims, raw.dims)
    if not is_replaced.any():
        return 0
    values = np.where(is_replaced, _numbers(file, name + _ADJUSTED).values, raw.values)
    described = ("units", "axis", "positive", "standard_name", "coordinates", "ancillary_variables")
    attributes = {key: cf.attribute(original, key) for key in described}
    attributes = {key: text for key, text in attributes.items() if text}
    file.variables[name] = xr.Variable(raw.dims, values, attributes)
    flags = f"{name}_QC"
    adjusted_flags = f"{name}{_ADJUSTED}_QC"
    if {flags, adjusted_flags} <= file.variables.keys():
        codes = np.where(is_replaced, file.labels(adjusted_flags), file.labels(flags))
        file.variables[flags] = xr.Variable(raw.dims, codes, file.variables[flags].attrs)
    return int(np.count_nonzero(is_replaced & np.isfinite(raw.values)))
