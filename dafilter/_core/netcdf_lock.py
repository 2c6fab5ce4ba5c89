"""The netCDF library is not safe in two threads at once, so every use of it holds this lock."""

import threading

NETCDF_LOCK = threading.RLock()
