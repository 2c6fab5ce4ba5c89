"""What the CF conventions say of one variable: its numbers, its gaps, its quality and its role."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dafilter._support import axes
from dafilter._support.arguments import Array, Mask
from dafilter._support.clock import MONTHS, Clock
from dafilter._support.errors import InputError
from dafilter._support.netcdf_access import date_coder
from dafilter.observations._readers.packing import Packing
from dafilter.observations._readers.packing import attribute as attribute

_BAD = re.compile(
    r"(?<![a-z])(?<!not_)(?<!no_)(bad|fail|invalid|reject|erroneous|unusable|unreliable|suspect|"
    r"questionable|dubious|missing|no_data|"
    r"non_?functional|do_not_use|out(side|_of)?_(valid_)?range)"
)
_FINE = re.compile(
    r"good|pass|ok|valid|accept|best|nominal|no_qc|not_eval|unknown|no_?(error|flag)"
)
ARGO_FLAGS = "Argo reference table 2"
# Unchecked (0), changed (5) and estimated (8) values count as good.
_ARGO = {1: "good", 2: "probably_good", 3: "probably_bad", 4: "bad", 9: "missing"}


def numbers_of(variable: xr.Variable) -> Array:
    """Unpacked, with NaN where a value is missing and infinity where it is out of range (CF 2.5.1).

    The variable may be as stored, or decoded by xarray; the answer is the same.
    """
    return Packing(as_counted(variable)).numbers()


def holds_numbers(variable: xr.Variable) -> bool:
    """Also if xarray has made durations of them, as it may of a wave's period in seconds."""
    is_duration = variable.dtype.kind == "m" and "units" in variable.encoding
    return variable.dtype.kind in "fiu" or is_duration


def as_counted(variable: xr.Variable) -> xr.Variable:
    """With its numbers again, if xarray has made dates or durations of them."""
    if variable.dtype.kind not in "mM" or "units" not in variable.encoding:
        return variable
    one_unit = xr.Variable("k", [0, 1], {"units": variable.encoding["units"]})
    if variable.dtype.kind == "M":
        one_unit.attrs["calendar"] = variable.encoding.get("calendar", "standard")
        origin, later = date_coder().decode(one_unit).values
    else:
        origin, later = xr.coders.CFTimedeltaCoder("ns", True).decode(one_unit).values
    return variable.copy(data=(variable.values - origin) / (later - origin))


def known_numbers(variable: xr.Variable) -> Array:
    """For a coordinate, which is either known or NaN."""
    values = numbers_of(variable)
    return np.where(abs(values) < 1e30, values, np.nan)


def times_of(variable: xr.Variable, name: str) -> tuple[NDArray[Any], Mask]:
    """Dates or numbers, and where they are known."""
    if variable.dtype.kind not in "fiu":
        import pandas as pd

        from dafilter.observations._readers.zones import without_zones

        if variable.dtype.kind in "SU":
            variable = variable.copy(data=variable.values.astype(str))
        times = without_zones(variable.values)
        is_known = np.asarray(pd.notna(times))
        if variable.dtype.kind in "mM" and "units" in variable.encoding:
            # xarray makes a date even of a number that was never written, or is out of range.
            with contextlib.suppress(ValueError, TypeError):  # an origin that NumPy cannot hold
                is_known = ~np.isnan(known_numbers(variable))
    else:
        times = known_numbers(variable)
        is_known, units = ~np.isnan(times), str(variable.attrs.get("units", ""))
        if " since " in units and is_known.any():
            is_plain = not variable.attrs.keys() & {"scale_factor", "add_offset"}
            numbers = variable.values if is_plain else times  # a float would round large integers
            numbers = np.where(is_known, numbers, numbers[is_known][0])
            attributes = {
                "units": units,
                "calendar": str(variable.attrs.get("calendar", "standard")).lower(),
            }
            unit, _, origin = units.partition(" since ")
            try:
                if (unit := unit.strip().lower().removesuffix("s") + "s") in MONTHS:
                    return _counted_in_months(numbers, unit, origin, attributes), is_known
                with warnings.catch_warnings():  # of digits finer than a microsecond
                    warnings.simplefilter("ignore", xr.SerializationWarning)
                    times = (
                        date_coder().decode(xr.Variable(variable.dims, numbers, attributes)).values
                    )
            except (ValueError, OverflowError):
                raise InputError(
                    f"The time {name} cannot be read as {units!r}. Count in days since a date, "
                    "or remove its `units` to use the plain numbers."
                ) from None
    if times.dtype.kind == "M" and variable.encoding.get("dtype") == np.float32:
        times = (times + np.timedelta64(500, "ms")).astype("datetime64[s]")  # finer is noise
    return times, np.asarray(is_known)


def _counted_in_months(numbers: Any, unit: str, origin: str, attributes: dict[str, str]) -> Any:
    """UDUNITS has months of equal length, but those who write such files mean the calendar's."""
    start = xr.Variable("k", [0], attributes | {"units": f"days since {origin}"})
    clock = Clock.starting(date_coder().decode(start).values[0], unit)
    return clock.dates(np.ravel(numbers).astype(float)).reshape(np.shape(numbers))


def role_of(name: object, variable: xr.Variable) -> str | None:
    """Whether it is a longitude, a latitude or vertical."""
    return axes.role_of(name, variable.attrs) if variable.dtype.kind in "fiu" else None


def flag_meanings(flags: xr.Variable) -> list[tuple[Any, Any, str]]:
    """Each condition as (mask or None, value, meaning); none if the variable is no flag (CF 3.5)."""
    if str(flags.attrs.get("conventions", "")).lower() == ARGO_FLAGS.lower():
        return [(None, value, meaning) for value, meaning in _ARGO.items()]
    meanings = " ".join(np.ravel(flags.attrs.get("flag_meanings", "")).astype(str)).lower().split()
    masks: Any = flags.attrs.get("flag_masks")
    values: Any = flags.attrs.get("flag_values")
    if isinstance(values, str):
        values = [int(word) for word in re.findall(r"-?\d+", values)]
    if masks is None and values is None:
        return []
    values = np.ravel(masks if values is None else values)
    masks = [None] * len(values) if masks is None else np.ravel(masks)
    return list(zip(masks, values, meanings, strict=False))


def flagged(flags: xr.Variable) -> tuple[Mask, list[str]]:
    """Where the flags say that a value is bad, and the meanings met that say neither good nor bad."""
    codes = flags.values
    if codes.dtype.kind in "SUO":
        texts = np.char.strip(codes.astype(str))
        codes = np.where(np.char.isdigit(texts), texts, "nan").astype(float)
        is_set = ~np.isnan(codes)
    else:
        is_set = ~np.isnan(numbers_of(flags))
    # A code, a mask and a value may each be written with a sign or without. Their bits decide.
    stored_type = np.dtype(flags.encoding.get("dtype", flags.dtype))
    bits = 8 * stored_type.itemsize if stored_type.kind in "iu" else 64
    every_bit = 2 ** min(bits, 63) - 1
    codes = np.nan_to_num(codes).astype(np.int64) & every_bit
    is_bad = np.zeros(codes.shape, bool)
    unclear = []
    for mask, value, meaning in flag_meanings(flags):
        tested = every_bit if mask is None else int(mask) & every_bit
        holds = is_set & bool(tested) & (codes & tested == int(value) & every_bit)
        if _BAD.search(meaning) or re.search("no_good|not_good", meaning):
            is_bad |= holds
        elif holds.any() and not _FINE.search(meaning):
            unclear.append(meaning)
    return is_bad, unclear
