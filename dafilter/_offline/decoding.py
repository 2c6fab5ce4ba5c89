"""A Dataset's fields as plain numbers, masked as in its file; and a result that can be saved."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dafilter._geometry.coordinates import all_coordinates_of
from dafilter.observations._readers import cf
from dafilter.observations._readers.packing import Packing

_SCALING = {"scale_factor", "add_offset"}
_FILLS = ("_FillValue", "missing_value")
_RANGES = {"valid_range", "valid_min", "valid_max"}
_ROUNDING = {"least_significant_digit", "significant_digits", "quantize_mode"}
# These describe the numbers that were stored, and need not be true of the analysis.
_OF_OLD_NUMBERS = {*_SCALING, *_FILLS, *_RANGES, *_ROUNDING, "_Unsigned", "actual_range"}
# These hold only for the Zarr store that was read, with its chunks and its version of the format.
_OF_OLD_STORE = {"chunks", "shards", "compressor", "compressors", "filters", "serializer"}
_LOSSLESS = {"zlib", "complevel", "shuffle", "coordinates", "grid_mapping"}


def holds_real_numbers(variable: xr.Variable) -> bool:
    """Whether it holds floats, or integers that are packed floats."""
    return variable.dtype.kind == "f" or bool(variable.attrs.keys() & _SCALING)


def with_plain_numbers(ensemble: xr.Dataset, along: str, names: list[str]) -> xr.Dataset:
    """The fields and their coordinates, unpacked and masked as those of a file are."""
    coded = {name for name, variable in ensemble.variables.items() if not _is_plain(variable)}
    used = set(names)
    if not coded <= used:
        first = ensemble.isel({along: 0}, drop=True)
        used.update(all_coordinates_of(first, names))
    changed = {name: _decoded(ensemble.variables[name]) for name in used if name in coded}
    coordinates = {name: x for name, x in changed.items() if name in ensemble.coords}
    others = {name: x for name, x in changed.items() if name not in coordinates}
    return ensemble.assign_coords(coordinates).assign(others)


def _decoded(variable: xr.Variable) -> xr.Variable:
    """With NaN wherever `dafilter analyse` would mask the file. A Dask array stays lazy."""
    dtype = variable.dtype if variable.dtype.kind == "f" else np.dtype(float)
    numbers = functools.partial(
        _numbers, attributes=variable.attrs, encoding=variable.encoding, dtype=dtype
    )
    if variable.chunks:
        values = variable.data.map_blocks(numbers, dtype=dtype, meta=np.empty(0, dtype))
    elif variable.ndim < 2:
        values = numbers(variable.values)
    else:
        values = np.empty(variable.shape, dtype)
        for k in range(len(values)):  # the working copies of a whole ensemble might not fit
            values[k] = numbers(variable[k].values)
    encoding = {key: value for key, value in variable.encoding.items() if key in _LOSSLESS}
    return xr.Variable(variable.dims, values, _lasting_attributes(variable), encoding)


def as_analysed(old: xr.Variable, new: xr.Variable) -> xr.Variable:
    """The values of `new`, described as `old` is in all that cannot spoil them when they are saved."""
    encoding = {key: value for key, value in old.encoding.items() if key in _LOSSLESS}
    is_packed = any(key in old.attrs or key in old.encoding for key in _SCALING)
    if Packing(old).stored_type.kind == "f" and not is_packed:
        for key in _FILLS:
            fill = np.ravel(cf.attribute(old, key, None))
            if len(fill) and fill.dtype.kind in "fiu":
                encoding[key] = new.dtype.type(fill[0])
                break  # xarray refuses to write two that differ
    if new.chunks:  # Zarr needs chunks of one size, which tiles are not
        new = new.chunk({name: max(lengths) for name, lengths in new.chunksizes.items()})
    values = new.transpose(*old.dims).data
    return xr.Variable(old.dims, values, _lasting_attributes(old), encoding)


def forget_store(result: xr.Dataset) -> None:
    """Drop the settings of the Zarr store that was read, so that another can be written."""
    for variable in result.variables.values():
        encoding = variable.encoding
        variable.encoding = {key: x for key, x in encoding.items() if key not in _OF_OLD_STORE}


def _is_plain(variable: xr.Variable) -> bool:
    """Whether its values mean what they say. xarray knows no valid range, and no default fill."""
    if variable.dtype.kind not in "fiu":
        return True
    if variable.attrs.keys() & {*_SCALING, *_FILLS, *_RANGES, "_Unsigned"}:
        return False
    if "dtype" not in variable.encoding:  # it comes from no file
        return True
    # The default fill of floats is so large that it counts as masked anyway, unless it is scaled.
    is_float = np.dtype(variable.encoding["dtype"]).kind == "f"
    return is_float and not variable.encoding.keys() & _SCALING


def _numbers(
    block: Any, attributes: Mapping[Any, Any], encoding: Mapping[Any, Any], dtype: np.dtype[Any]
) -> Any:
    variable = xr.Variable("k", np.ravel(block), attributes, encoding)
    return cf.known_numbers(variable).astype(dtype).reshape(np.shape(block))


def _lasting_attributes(variable: xr.Variable) -> dict[Any, Any]:
    return {
        key: value
        for key, value in variable.attrs.items()
        if key not in _OF_OLD_NUMBERS and not str(key).startswith("_Quantize")
    }
