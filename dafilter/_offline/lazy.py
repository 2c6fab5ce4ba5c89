"""Variables that are worked out only as they are read, and Datasets that read nothing to be made."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

Reader = Callable[[tuple[slice, ...]], Any]


class _Array(xr.backends.BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: Any, read: Reader) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._read = read

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._at)

    def _at(self, key: tuple[Any, ...]) -> Any:
        slab, within = [], []
        for part, size in zip(key, self.shape, strict=True):
            if isinstance(part, slice):
                start, stop, step = part.indices(size)
                slab.append(slice(start, max(start, stop)))
                within.append(slice(None, None, step))
            else:
                slab.append(slice(part, part + 1))
                within.append(0)  # type: ignore[arg-type]
        values: Any = np.asarray(self._read(tuple(slab)), self.dtype)
        return values[*within, ...]


def lazy_variable(
    sizes: Mapping[Hashable, int], dtype: Any, read: Reader, attributes: Mapping[Any, Any]
) -> xr.Variable:
    """`read` gives the values in a slab, whose slices have a start and a stop."""
    array = _Array(tuple(sizes.values()), dtype, read)
    return xr.Variable(tuple(sizes), indexing.LazilyIndexedArray(array), attributes)


def dataset_of(variables: Mapping[Any, xr.Variable], attributes: Mapping[Any, Any]) -> xr.Dataset:
    """Without indexes, so that no axis is read, and none is aligned with another."""
    axes = {name: x for name, x in variables.items() if name in x.dims}
    dimensions = {dimension for x in variables.values() for dimension in x.dims}
    others = {name: x for name, x in variables.items() if name not in dimensions}
    return xr.Dataset(others, xr.Coordinates(axes, indexes={}), attributes)
