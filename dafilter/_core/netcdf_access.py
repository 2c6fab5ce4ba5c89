"""Safe use of the netCDF library, directly and through xarray."""

import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

# The library is not safe in two threads at once, so every use of it holds this lock.
NETCDF_LOCK = threading.RLock()


def open_afresh(path: Path, decode_times: Any) -> "xr.Dataset":
    """The file that is at `path` now, read lazily.

    From 2026.12, xarray reuses any handle that is open on the same path, even if the file has been
    replaced since. It does not when given a lock, so it is given a copy of its own.
    """
    import xarray as xr
    from xarray.backends.locks import HDF5_LOCK, NETCDFC_LOCK, combine_locks

    lock = combine_locks([NETCDFC_LOCK, HDF5_LOCK])
    with NETCDF_LOCK:
        return xr.open_dataset(
            path, engine="netcdf4", lock=lock, decode_times=decode_times, decode_timedelta=False
        )


def date_coder() -> Any:
    import xarray as xr

    return xr.coders.CFDatetimeCoder(time_unit="us")
