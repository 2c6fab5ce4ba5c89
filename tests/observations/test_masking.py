"""A variable is masked by netCDF's rules, from its file or from a Dataset however it was opened."""

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from dafilter.observations import read_observations

GAP = np.nan
OPENINGS = [{}, {"decode_cf": False}, {"mask_and_scale": False}, {"decode_timedelta": True}]

# The type, the stored numbers, the attributes, and what they mean. GAP is never written.
VARIABLES = [
    ("i1", [5, -56, -2], {"valid_range": np.int16([0, 250])}, [5, 200, GAP]),
    ("i1", [5, -56, -1], {"valid_max": np.int32(255), "_FillValue": -1}, [5, 200, GAP]),
    ("i1", [5, -56, -1], {"valid_range": np.int8([0, -2])}, [5, 200, GAP]),
    ("i1", [5, -56], {"valid_range": np.int16([0, 255]), "scale_factor": 0.5}, [2.5, 100]),
    ("i1", [5, -56], {"valid_range": np.int16([0, 100])}, [5, GAP]),
    ("i1", [5, -56], {"valid_range": np.int16([-200, 200])}, [5, -56]),
    ("i1", [5, -56], {"valid_range": [0.0, 200.0], "scale_factor": 2.0}, [10, GAP]),
    ("i2", [5, -25536], {"valid_range": np.int32([0, 50000])}, [5, 40000]),
    ("i1", [-56, -1], {"_Unsigned": "true", "missing_value": np.int16(255)}, [200, GAP]),
    ("i1", [-56, 3], {"_Unsigned": "True", "add_offset": 1.0}, [201, 4]),
    ("u1", [200, 3], {"_Unsigned": "false"}, [-56, 3]),
    ("f4", [1, -88.8], {"missing_value": -88.8}, [1, GAP]),
    ("f4", [1, -5], {"missing_value": "-5"}, [1, GAP]),
    ("f4", [1e10, GAP], {"scale_factor": 1e-10}, [1, GAP]),
    ("i2", [10, GAP, 7], {"scale_factor": 0.1, "missing_value": np.int16(7)}, [1, GAP, GAP]),
    ("f4", [0.7, 0.8], {"add_offset": np.float32(273.1), "valid_max": 0.7}, [273.8, GAP]),
    ("i2", [8, 50, GAP], {"units": "seconds", "valid_max": np.int16(30)}, [8, GAP, GAP]),
]


def write(path, kind, stored, attributes, times=None):
    attributes = dict(attributes)
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("n", len(stored))
        time = file.createVariable("time", "i4", "n")
        time.units = "seconds since 2020-01-01"
        values = file.createVariable("v", kind, "n", fill_value=attributes.pop("_FillValue", None))
        values.set_auto_maskandscale(False)
        values.setncatts(attributes)
        for variable, numbers in (time, times or range(len(stored))), (values, stored):
            for row, number in enumerate(numbers):
                if not np.isnan(number):
                    variable[row] = number
    return path


def opened(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # xarray's own, of attributes that it cannot use
        return [xr.load_dataset(path, **keys) for keys in OPENINGS]


@pytest.mark.parametrize(("kind", "stored", "attributes", "expected"), VARIABLES)
def test_a_dataset_is_masked_as_its_file_is(tmp_path, kind, stored, attributes, expected):
    path = write(tmp_path / "v.nc", kind, stored, attributes)
    from_file = read_observations(path)
    assert_allclose(np.where(from_file.flags(), GAP, from_file.values)[:, 0], expected, rtol=1e-6)
    for data in opened(path):
        assert_array_equal(read_observations(data).values, from_file.values)


def test_a_time_that_was_never_written_is_no_date(tmp_path):
    path = write(tmp_path / "v.nc", "f4", [1, 2, 3], {}, times=[0, GAP, 60])
    for source in path, *opened(path):
        with pytest.warns(UserWarning, match="1 value.* no time"):
            assert read_observations(source).values.tolist() == [[1], [3]]


def test_a_dataset_made_in_memory_is_masked_as_its_file_would_be():
    data = xr.Dataset({"v": ("time", [1.25, -5, 700], {"valid_max": 100})}, {"time": [0, 1, 2]})
    data.v.encoding["_FillValue"] = -5.0
    assert read_observations(data).flags()[:, 0].tolist() == [0, 1, 2]
