"""Four members on six cells, and a case that analyses them."""

from pathlib import Path

import numpy as np
import xarray as xr

CASE = """filter = "etkf"
[prior]
file = "fc/member_*.nc"
[observations]
file = "buoy.csv"
value = "value"
position = ["lon", "lat"]
error = { name = "gaussian", variance = 1.6666666666666667 }
"""


def member(number, level=15.0):
    """Their variance is that of the buoy's error, so the mean moves half of the way to it."""
    temp = ("lat", "lon"), np.full((2, 3), level + number), {"units": "degC"}
    time = (), 10.0, {"units": "days since 2024-01-01"}
    return xr.Dataset({"temp": temp}, {"lat": [1, 9], "lon": [1, 5, 9], "time": time})


def write_case(home=".", level=15.0):
    Path(home, "fc").mkdir(parents=True)
    for number in range(4):
        member(number, level).to_netcdf(Path(home, f"fc/member_{number}.nc"))
    Path(home, "buoy.csv").write_text("lon,lat,value\n2,3,18.5\n")
    Path(home, "case.toml").write_text(CASE)


def mean_in(folder):
    return float(xr.load_dataset(Path(folder, "analysis.nc")).temp_mean.mean())
