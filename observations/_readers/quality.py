"""Which quality flags of a netCDF file bear on a variable, and what they leave of its values."""

import re
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from dafilter._support.arguments import Mask
from dafilter._support.errors import DafilterWarning, listing
from dafilter.observations._readers import cf
from dafilter.observations._readers.groups import bare
from dafilter.observations._readers.sampling import Sampling

# GHRSST fixes the meaning of the numbers, while each producer has its own words for them.
_GHRSST_LEVELS = {
    "flag_values": np.arange(6),
    "flag_meanings": "no_data bad_data worst_quality low_quality acceptable_quality best_quality",
}
_SEA_TEMPERATURE = re.compile(r"sea_surface_\w*temperature|\bsst\b")
_ABOUT_QUALITY = re.compile(r"qc|qual|flag", re.IGNORECASE)


def describe_flags(file: Sampling) -> None:
    """Give CF's attributes to the flags whose meaning is set by the file's format."""
    levels = file.variables.get("quality_level")
    if levels is not None and "gds_version_id" in file.attributes:
        levels.attrs = levels.attrs | _GHRSST_LEVELS
    if {"JULD", "JULD_QC"} <= file.variables.keys():
        for name, flags in file.variables.items():
            if name.endswith("_QC") and not name.startswith("PROFILE_"):
                flags.attrs.setdefault("conventions", cf.ARGO_FLAGS)


def bad_values(
    file: Sampling, name: str, placing: Sequence[str], is_valid: Mask, selected: Collection[str]
) -> Mask:
    """Those that a flag condemns: their own, or that of a variable `placing` them in time or space.

    Flags that are `selected` are left to the user. The values are flattened.
    """
    dims = file.variables[name].dims
    linked = [flags for owner in (name, *placing) for flags in _flags_of(file, owner)]
    is_bad = np.zeros(len(is_valid), bool)
    for flags in dict.fromkeys([*linked, *_unclaimed_flags(file, name, linked)]):
        if flags in selected or flags == name or not file.covers(dims, flags):
            continue
        remedy = f'To decide yourself, list the flags to keep: select = {{ "{flags}" = [...] }}.'
        variable = file.read(flags)
        is_flagged, unclear = cf.flagged(variable)
        is_flagged = file.spread(is_flagged, variable.dims, dims).ravel() & is_valid & ~is_bad
        count = np.count_nonzero(is_flagged)
        messages = []
        if flags in linked:
            is_bad |= is_flagged
            if count:
                messages += [
                    f"{count} value(s) of {name} are bad or suspect by {flags}, and are left out."
                ]
            if unclear:
                messages += [f"Values of {name} that {flags} marks as {listing(unclear)} are kept."]
        elif count:
            messages += [
                f"{flags} marks {count} value(s) as bad or suspect, but they are kept, since the "
                f"file does not say that it is about {name}."
            ]
        elif not cf.flag_meanings(variable) and len(set(file.labels(flags).ravel())) > 1:
            messages += [
                f"The values of {name} differ in {flags}, but all are kept, since the file does "
                "not say what its codes mean."
            ]
        for message in messages:
            warnings.warn(f"{message} {remedy}", DafilterWarning, stacklevel=2)
    return is_bad


def _flags_of(file: Sampling, name: str) -> list[str]:
    """Those that CF's attribute links to it, or the custom of Argo, OceanSITES or GHRSST."""
    variable = file.variables[name]
    flags = [*file.listed(name, "ancillary_variables"), f"{name}_QC", f"{name}_qc"]
    if cf.role_of(bare(name), variable) in ("longitude", "latitude"):
        flags += ["POSITION_QC", "position_qc"]
    if _SEA_TEMPERATURE.search(f"{name} {variable.attrs.get('standard_name')}"):
        flags += ["quality_level"]
    return [k for k in flags if k in file.variables and cf.flag_meanings(file.variables[k])]


def _unclaimed_flags(file: Sampling, name: str, linked: Collection[str]) -> list[str]:
    """Flags that may be about this variable, though nothing says so."""
    # IODA gives a variable's flags its very name, in a group such as PreQC.
    namesakes = [
        other
        for other in sorted(file.distant)
        if bare(other) == name and _ABOUT_QUALITY.search(other.removesuffix(name))
    ]
    if set(linked) & set(_flags_of(file, name)):
        return namesakes
    claimed = {flags for owner in file.variables for flags in _flags_of(file, owner)}
    return namesakes + [
        other
        for other, variable in file.variables.items()
        if other not in claimed and other not in file.distant and _ABOUT_QUALITY.search(other)
        if cf.flag_meanings(variable)
    ]
