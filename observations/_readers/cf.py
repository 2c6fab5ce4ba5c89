"""What the CF conventions say of one variable: its numbers, its gaps, its quality and its role."""

import re
import warnings
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dafilter._support import axes
from dafilter._support.arguments import Array, Mask
from dafilter._support.clock import MONTHS, Clock
from dafilter._support.errors import InputError
from dafilter._support.netcdf_access import date_coder

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_BAD = re.compile(
    r"(?<![a-z])(?<!not_)(?<!no_)(bad|fail|invalid|reject|erroneous|unusable|unreliable|suspect|"
    r"questionable|dubious|missing|non_?functional|do_not_use|out(side|_of)?_(valid_)?range)"
)
_FINE = re.compile(
    r"good|pass|ok|valid|accept|best|nominal|no_qc|not_eval|unknown|no_?(error|flag)"
)
_ARGO = {1: "good", 2: "probably_good", 3: "probably_bad", 4: "bad"}  # its reference table 2


def attribute(variable: xr.Variable, name: str, default: Any = "") -> Any:
    """Wherever xarray has put it."""
    return variable.attrs.get(name, variable.encoding.get(name, default))


def numbers_of(variable: xr.Variable) -> Array:
    """Unpacked, with NaN where a value is missing and infinity where it is out of range (CF 2.5.1).

    The variable may be as stored, or decoded by xarray, which knows no default fill or valid range.
    """
    stored = variable.values
    packing = {key: variable.attrs[key] for key in _PACKING if key in variable.attrs}
    for key in ("_FillValue", "missing_value") if stored.dtype.kind != "b" else ():
        if isinstance(packing.get(key), str):  # against the rules, but common
            packing[key] = (
                float(packing[key]) if re.fullmatch(r"[-+.\deE]+", packing[key]) else np.nan
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        plain = xr.decode_cf(xr.Dataset({"v": (("k",), stored.ravel(), packing)}))
    values = plain.v.values.astype(np.float64).reshape(stored.shape)
    kind = stored.dtype if packing else np.dtype(variable.encoding.get("dtype", stored.dtype))
    scale, offset = (
        np.ravel(attribute(variable, key, k))[0]
        for key, k in (("scale_factor", 1), ("add_offset", 0))
    )
    is_unsigned = kind.kind == "i" and str(attribute(variable, "_Unsigned")).lower() == "true"

    def as_meant(numbers: Any) -> Any:
        numbers = np.asarray(numbers)
        return numbers.astype(np.float64) % 2.0 ** (8 * kind.itemsize) if is_unsigned else numbers

    packed = as_meant(stored)
    if not packing and (scale, offset) != (1, 0):
        packed = (
            np.rint((values - offset) / scale) if kind.kind in "iu" else (values - offset) / scale
        )
    # That of floats is so large that it is flagged wherever it turns up. Bytes have none.
    has_default = "dtype" in variable.encoding and attribute(variable, "_FillValue", None) is None
    if has_default and kind.kind in "iu" and kind.itemsize > 1:
        values[packed == as_meant(netCDF4.default_fillvals[kind.str[1:]])] = np.nan
    for side, limit in _valid_range(variable):
        is_unpacked = limit.dtype.kind == "f" and kind.kind != "f" and (scale, offset) != (1, 0)
        if is_unpacked:  # against the rules too
            beyond = side * (values - limit) > 1e-3 * abs(scale)
        else:
            beyond = (
                side
                * (packed - np.float64(limit.astype(kind) if kind.kind == "f" else as_meant(limit)))
                > 0
            )
        values[beyond & ~np.isnan(values)] = np.inf
    return values


def _valid_range(variable: xr.Variable) -> list[tuple[int, NDArray[Any]]]:
    """Each limit, after −1 for the lower one and 1 for the upper."""

    def limits(name: str) -> NDArray[Any]:
        given = variable.attrs.get(name, [])
        return (
            np.array(re.findall(r"[-+.\d][-+.\deE]*", given), float)
            if isinstance(given, str)
            else np.ravel(given)
        )

    low, high = limits("valid_min")[:1], limits("valid_max")[:1]
    if len(both := limits("valid_range")) == 2:
        low, high = (low if len(low) else both[:1]), (high if len(high) else both[1:])
    return [(side, limit.reshape(())) for side, limit in ((-1, low), (1, high)) if len(limit)]


def known_numbers(variable: xr.Variable) -> Array:
    """For a coordinate, which is either known or NaN."""
    values = numbers_of(variable)
    return np.where(abs(values) < 1e30, values, np.nan)


def times_of(variable: xr.Variable, name: str) -> tuple[NDArray[Any], Mask]:
    """Dates or numbers, and where they are known."""
    if variable.dtype.kind not in "fiu":
        import pandas as pd

        if variable.dtype.kind in "SU":
            variable = variable.copy(data=variable.values.astype(str))
        times, is_known = variable.values, ~pd.isna(variable.values)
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
    if str(flags.attrs.get("conventions", "")).lower() == "argo reference table 2":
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
        texts = codes.astype(str)
        codes = np.where(np.char.isdigit(texts), texts, "nan").astype(float)
    is_set = ~np.isnan(codes) & (codes != flags.attrs.get("_FillValue", np.nan))
    codes, is_bad, unclear = np.nan_to_num(codes).astype(np.int64), np.zeros(codes.shape, bool), []
    for mask, value, meaning in flag_meanings(flags):
        holds = is_set & ((codes if mask is None else codes & int(mask)) == int(value))
        if _BAD.search(meaning) or re.search("no_good|not_good", meaning):
            is_bad |= holds
        elif holds.any() and not _FINE.search(meaning):
            unclear.append(meaning)
    return is_bad, unclear
