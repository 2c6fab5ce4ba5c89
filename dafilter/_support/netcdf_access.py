"""Safe use of the netCDF library, directly and through xarray."""

import threading
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dafilter._support.errors import InputError, require_known
from dafilter._support.netcdf_length import declared_length

if TYPE_CHECKING:
    import xarray as xr

# The library is not safe in two threads at once, so every use of it holds this lock.
NETCDF_LOCK = threading.RLock()


def lock_of_xarray() -> Any:
    """The lock of xarray's own netCDF reads. It is private, and the only such thing that is used.

    Without it, only a user who reads netCDF in another thread during a run is unprotected.
    """
    try:
        from xarray.backends.locks import HDF5_LOCK, NETCDFC_LOCK, combine_locks
    except ImportError:
        return None
    return combine_locks([NETCDFC_LOCK, HDF5_LOCK])


class _LazyReadLock:
    """Takes our lock and then xarray's, so that a lazy read overlaps no other use of netCDF."""

    def __init__(self) -> None:
        self._of_xarray = lock_of_xarray() or threading.Lock()

    def acquire(self, blocking: bool = True) -> bool:
        if not NETCDF_LOCK.acquire(blocking):
            return False
        if not (acquired := self._of_xarray.acquire(blocking)):
            NETCDF_LOCK.release()
        return acquired

    def release(self, *exception: object) -> None:
        self._of_xarray.release()
        NETCDF_LOCK.release()

    __enter__, __exit__ = acquire, release


def open_afresh(path: Path, decode_times: Any) -> "xr.Dataset":
    """The file that is at `path` now, read lazily.

    From 2026.12, xarray reuses any handle that is open on the same path, even if the file has been
    replaced since. Given a lock other than its own, it does not.
    """
    import xarray as xr

    lock = _LazyReadLock()
    with NETCDF_LOCK:
        return xr.open_dataset(
            path, engine="netcdf4", lock=lock, decode_times=decode_times, decode_timedelta=False
        )


class CutFileError(InputError):
    """A file is shorter than its header says."""


def require_whole(path: Path) -> None:
    """Refuse a cut file of any netCDF format. The library reads a classic one's lost end as zeros.

    The caller adds the file's name to the message.
    """
    length = path.stat().st_size
    with open(path, "rb") as file:
        try:
            declared = declared_length(file)
        except EOFError:
            raise CutFileError("It is cut short, inside its header. Restore it.") from None
        except LookupError:
            raise InputError("Its netCDF header is damaged. Restore it.") from None
    if length < declared:
        raise CutFileError(
            f"It is cut short: it has {length:,} bytes, and its header declares {declared:,}. "
            "Restore it, or wait until it has been written."
        )


def open_as_stored(path: Path, group: str | None = None) -> "xr.Dataset":
    """Someone else's file with nothing read or decoded yet, so that no odd variable can stop it.

    A file that is cut short is refused.
    """
    import netCDF4
    import xarray as xr

    require_whole(path)
    with NETCDF_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension")  # said before it is dropped
        with netCDF4.Dataset(path) as file:
            part = file
            for name in filter(None, (group or "").split("/")):
                require_known("group", [name], list(part.groups))
                part = part.groups[name]
            odd = unreadable_in(part)
        return xr.open_dataset(
            path,
            engine="netcdf4",
            group=group,
            lock=_LazyReadLock(),
            decode_cf=False,
            drop_variables=odd,
            create_default_indexes=False,
        )


def unreadable_in(group: Any) -> list[str]:
    """The variables of a netCDF4 file or group that xarray cannot hold."""
    import netCDF4

    dimensions = {name for variable in group.variables.values() for name in variable.dimensions}
    dimensions.update(group.dimensions)
    return [
        name
        for name, variable in group.variables.items()
        if (name in dimensions and not variable.dimensions)
        or len(set(variable.dimensions)) < len(variable.dimensions)
        or (variable.dtype is not str and isinstance(variable.datatype, netCDF4.VLType))
        or isinstance(variable.datatype, netCDF4.CompoundType)
    ]


def date_coder() -> Any:
    import xarray as xr

    return xr.coders.CFDatetimeCoder(time_unit="us")
