"""How a netCDF variable's numbers are stored: their type, scale, fills and valid range.

xarray applies some of these rules on opening a file, and moves their attributes to `encoding`. It
knows no valid range or default fill, so those are always judged on the numbers as they were stored.
"""

import re
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dafilter._support.arguments import Array, Mask

_SCALING = ("scale_factor", "add_offset")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def attribute(variable: xr.Variable, name: str, default: Any = "") -> Any:
    """Wherever xarray has put it."""
    return variable.attrs.get(name, variable.encoding.get(name, default))


def _numbers_in(variable: xr.Variable, name: str) -> NDArray[Any]:
    """An attribute's numbers. Writing them as text is against the rules, but common."""
    given = attribute(variable, name, None)
    if given is None:
        return np.zeros(0)
    if isinstance(given, str | bytes):
        return np.array(re.findall(_NUMBER, str(given)), float)
    return np.ravel(given)


class Packing:
    """The rules of CF 2.5.1 and 8.1 for one variable, which xarray may have decoded or not.

    Attributes:
        stored_type: the type in the file.
        meant_type: the same, but unsigned if `_Unsigned` or the valid range says so.
    """

    def __init__(self, variable: xr.Variable) -> None:
        self._variable = variable
        self._scaling = {
            key: number for key in _SCALING for number in _numbers_in(variable, key)[:1]
        }
        self._scale = float(self._scaling.get("scale_factor", 1))
        self._offset = float(self._scaling.get("add_offset", 0))
        self._is_scaled = self._scale != 1 or self._offset != 0
        is_packed = any(key in variable.attrs for key in _SCALING)
        self._was_unpacked = self._is_scaled and not is_packed
        self.stored_type = np.dtype(variable.encoding.get("dtype", variable.dtype))
        if is_packed or self.stored_type.kind not in "fiu":
            self.stored_type = variable.dtype
        self._limits = self._valid_range()
        self.meant_type = self._type_with_sign()

    def numbers(self) -> Array:
        """Unpacked, with NaN where a value is missing and infinity where it is out of range."""
        given = np.ravel(self._variable.values)
        stored = self._repacked(given) if self._was_unpacked else given
        packed = self.as_meant(stored)
        if self._was_unpacked:
            values = given.astype(np.float64)
            has_wrong_sign = (packed != stored) & ~np.isnan(stored)
            values[has_wrong_sign] = self._unpacked(packed[has_wrong_sign].astype(self.meant_type))
        else:
            values = self._unpacked(packed)
        values[self._is_fill(packed, values)] = np.nan
        for side, limit in self._limits.items():
            values[self._is_beyond(side, limit, packed, values) & ~np.isnan(values)] = np.inf
        return values.reshape(self._variable.shape)

    def as_meant(self, numbers: NDArray[Any]) -> NDArray[Any]:
        """Stored numbers with the sign that the file means, so that the byte −56 may be 200."""
        if self.meant_type == self.stored_type:
            return numbers
        if numbers.dtype.kind in "iu" and numbers.itemsize == self.meant_type.itemsize:
            return numbers.astype(self.meant_type)
        count = 2.0 ** (8 * self.meant_type.itemsize)
        if self.meant_type.kind == "u":
            return np.where((numbers < 0) & (numbers >= -count / 2), numbers + count, numbers)
        return np.where((numbers >= count / 2) & (numbers < count), numbers - count, numbers)

    def _valid_range(self) -> dict[int, NDArray[Any]]:
        """The lower limit under −1 and the upper under 1, as far as there are any."""
        limits = {}
        both = _numbers_in(self._variable, "valid_range")
        if len(both) == 2:
            limits = {-1: both[:1], 1: both[1:]}
        for side, name in (-1, "valid_min"), (1, "valid_max"):
            single = _numbers_in(self._variable, name)
            if len(single):
                limits[side] = single[:1]
        return limits

    def _type_with_sign(self) -> np.dtype[Any]:
        """Classic netCDF has no unsigned types, and so two ways of marking them (CF 2.2)."""
        stored = self.stored_type
        if stored.kind not in "iu":
            return stored
        mark = str(attribute(self._variable, "_Unsigned")).lower()
        if mark == "false" and stored.kind == "u":
            return np.dtype(f"i{stored.itemsize}")
        if stored.kind == "i" and (mark == "true" or (not mark and self._has_unsigned_range())):
            return np.dtype(f"u{stored.itemsize}")
        return stored

    def _has_unsigned_range(self) -> bool:
        """Whether the valid range of a byte or a short makes sense only without a sign."""
        high = self._limits.get(1)
        if high is None or self.stored_type.itemsize > 2 or self._is_in_unpacked_units(high):
            return False
        largest = np.iinfo(self.stored_type).max
        low = self._limits.get(-1)
        if low is not None and low[0] < 0:
            return False
        if high[0] < 0:  # the limit has wrapped round itself, as in 0 to −1 for 0 to 255
            return low is not None and high.dtype.itemsize == self.stored_type.itemsize
        return bool(largest < high[0] <= 2 * largest + 1)

    def _is_in_unpacked_units(self, limit: NDArray[Any]) -> bool:
        """CF asks for the stored type, but many files give the range of the unpacked numbers."""
        return self._is_scaled and limit.dtype.kind == "f" and self.stored_type.kind != "f"

    def _repacked(self, values: NDArray[Any]) -> Array:
        stored = (values.astype(np.float64) - self._offset) / self._scale
        return stored if self.stored_type.kind == "f" else np.rint(stored)

    def _unpacked(self, packed: NDArray[Any]) -> Array:
        """By xarray, so that the precision is the same as in a Dataset that it has decoded."""
        if self._scaling:
            packed = xr.decode_cf(xr.Dataset({"v": ("k", packed, self._scaling)})).v.values
        return packed.astype(np.float64)

    def _in_stored_terms(self, number: NDArray[Any]) -> NDArray[Any]:
        """An attribute may be more precise than its variable, or have the other sign."""
        if self.stored_type.kind != "f":
            return self.as_meant(number)
        with np.errstate(over="ignore"):
            return number.astype(self.stored_type)

    def _slack(self, number: NDArray[Any]) -> float:
        """How far a stored float may have been moved by unpacking it and packing it again."""
        if not self._was_unpacked or self.stored_type.kind != "f" or not np.isfinite(number[0]):
            return 0.0
        size = abs(float(number[0])) + abs(self._offset / self._scale)
        return 2 * float(np.finfo(self._variable.dtype).eps) * size

    def _is_fill(self, packed: NDArray[Any], values: Array) -> Mask:
        is_fill = np.zeros(packed.shape, bool)
        if self.stored_type.kind == "b":
            return is_fill
        declared = _numbers_in(self._variable, "_FillValue")
        for fill in (*declared, *_numbers_in(self._variable, "missing_value")):
            is_fill |= self._equals(packed, fill)
        default = netCDF4.default_fillvals.get(self.stored_type.str[1:])
        # Bytes have no default fill, since all of their few numbers may be needed.
        if default is not None and not len(declared) and self.stored_type.itemsize > 1:
            is_unwritten = self._equals(packed, self.stored_type.type(default))
            # That of floats is huge, unless it was scaled. Huge values are flagged as invalid.
            is_fill[is_unwritten] |= abs(values[is_unwritten]) < 1e30
        return is_fill

    def _equals(self, packed: NDArray[Any], number: Any) -> Mask:
        stored = self._in_stored_terms(np.ravel(number))
        slack = self._slack(stored)
        return np.asarray(abs(packed - stored) <= slack if slack else packed == stored)

    def _is_beyond(
        self, side: int, limit: NDArray[Any], packed: NDArray[Any], values: Array
    ) -> Mask:
        if self._is_in_unpacked_units(limit):
            return np.asarray(side * (values - limit) > 1e-3 * abs(self._scale))
        stored = self._in_stored_terms(limit).astype(np.float64)
        return np.asarray(side * (packed - stored) > self._slack(stored))
