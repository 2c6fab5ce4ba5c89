"""The Nile's flow, and its exact Kalman filter."""

from importlib import resources

import pandas as pd
from exact import local_level

NILE = pd.read_csv(resources.files("dafilter.cases") / "nile.csv", comment="#", dtype=float)


def exact_nile(flows):
    return local_level(NILE.year.values, flows[:, None], [[15099]] * 100, 1469.1, 0, 1e7)
