"""Rebuild a month of tropical sea surface temperature from 100 buoys."""

from importlib import resources

import numpy as np
import xarray as xr
from matplotlib import pyplot

import dafilter as da
from dafilter import plots
from dafilter.observations import Gaussian, read_observations

data = resources.files("dafilter.cases")
ostia = xr.load_dataset(data / "ostia.nc")  # 36 earlier months are the members, with NaN on land
keys = {"select": {"month": 1}, "value": "sst", "position": ["lon", "lat"]}
buoys = read_observations(data / "ostia-buoys.csv", error=Gaussian(0.3**2), **keys)
da.analyse(ostia[["sst"]], buoys, seed=0, record="ocean.nc")

record = xr.load_dataset("ocean.nc")
error = record.sst_mean - ostia.elsewhere.sel(month=1, drop=True)
record["sst_error"] = error.assign_attrs(long_name="analysis minus the real month", units="K")
figure, axes = pyplot.subplots(4, figsize=(10, 7), layout="constrained")
for name, ax in zip(["sst_mean", "sst_increment", "sst_spread", "sst_error"], axes, strict=True):
    plots.field_map(record, name, ax=ax).label_outer()
figure.savefig("ocean.png", dpi=100)

before, after = (np.sqrt((x**2).mean()).item() for x in (error - record.sst_increment, error))
print(f"Away from the buoys, the RMSE falls from {before:.2f} K to {after:.2f} K.")
assert after < 0.6 * before
