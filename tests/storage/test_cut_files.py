"""A netCDF file that has lost its end is refused, and a whole one never is."""

import os

import netCDF4
import numpy as np
import pytest

import dafilter as da
from dafilter._support.netcdf_access import require_whole
from dafilter.observations import read_ensemble, read_observations

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
FORMATS = pytest.mark.parametrize("form", [*CLASSIC, "NETCDF4_CLASSIC", "NETCDF4"])


def write_at_random(path, form, rng):
    """No stored byte is zero, so the library's own reading shows whether any has been lost."""
    kinds = ["i1", "i2", "i4", "f4", "f8"] + ["u2", "i8"] * (form == "NETCDF3_64BIT_DATA")
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title = "x" * rng.integers(1, 9)
        sizes = {"time": rng.integers(0, 4), "y": rng.integers(1, 4), "xx": rng.integers(1, 6)}
        for name, size in sizes.items():
            file.createDimension(name, None if name == "time" else size)
        for number in range(rng.integers(1, 5)):
            dimensions = [name for name in sizes if rng.random() < 0.6]
            kind = np.dtype(rng.choice(kinds))
            variable = file.createVariable(f"v{number}", kind, dimensions)
            variable.levels = np.arange(rng.integers(1, 4), dtype="i2")
            value = np.frombuffer(b"\x11" * kind.itemsize, kind)[0]
            variable[...] = np.full([sizes[name] for name in dimensions], value)


def content(path):
    with netCDF4.Dataset(path) as file:
        return {name: np.asarray(x[...]).tobytes() for name, x in file.variables.items()}


@pytest.mark.parametrize("form", CLASSIC)
def test_a_classic_file_is_refused_as_soon_as_a_value_is_lost(tmp_path, form):
    path = tmp_path / "x.nc"
    rng = np.random.default_rng(0)
    for _ in range(40):
        write_at_random(path, form, rng)
        whole = content(path)
        if not any(whole.values()):
            continue
        while content(path) == whole:  # only padding has gone
            require_whole(path)
            os.truncate(path, path.stat().st_size - 1)
        for length in (path.stat().st_size, rng.integers(8, path.stat().st_size)):
            os.truncate(path, length)
            with pytest.raises(da.InputError, match="cut short"):
                require_whole(path)


@FORMATS
@pytest.mark.parametrize("has_records", [False, True])
@pytest.mark.parametrize(
    ("read", "along"), [(read_observations, "time"), (read_ensemble, "member")]
)
def test_the_readers_name_a_cut_file(tmp_path, form, has_records, read, along):
    path = tmp_path / "data.nc"
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension(along, None if has_records else 5)
        file.createVariable(along, "f8", (along,))[:] = np.arange(5)
        file.createVariable("level", "f8", (along,))[:] = np.arange(5) + 0.1
    read(path)
    os.truncate(path, path.stat().st_size - 8)
    with pytest.raises(da.InputError, match=r"data\.nc: It is cut short"):
        read(path)


def test_real_files_are_whole(shared):
    paths = [path for path in (shared / "data").rglob("*") if path.is_file()]
    assert len(paths) > 10
    for path in paths:
        require_whole(path)
