"""Dates as WRF and MPAS write them, such as 2005-08-28_12:00:00."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from xarray import DataArray


def dates_in(texts: DataArray | None) -> DataArray | None:
    """None if they are absent, or no dates of the usual calendar."""
    if texts is None or texts.dtype.kind not in "SUO" or not texts.size:
        return None
    dimensions = texts.dims[:-1] if texts.dtype == "S1" else texts.dims
    shape = texts.shape[: len(dimensions)]
    rows = texts.values.astype(str).reshape(int(np.prod(shape)), -1)
    try:
        dates = np.array(["".join(row).strip().replace("_", "T") for row in rows], "datetime64[s]")
    except ValueError:
        return None
    return type(texts)(dates.reshape(shape), dims=dimensions)


def newest(times: DataArray | None) -> dict[str, int]:
    """The latest record, which need not be the last: a restart file may use its records in turn."""
    if times is None or times.ndim != 1 or not times.notnull().any():
        return {}
    return {str(times.dims[0]): int(np.flatnonzero(times == times.max())[-1])}
