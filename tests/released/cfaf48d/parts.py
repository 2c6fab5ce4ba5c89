import numpy as np

import dafilter as da


class Ring(da.AdditiveNoiseModel):
    """A field that drifts round a ring, and loses a share `decay` on each step."""

    size = 24
    positions = da.Space(np.arange(24.0), period=24)
    parameters = {"decay": 0.02}

    def propagate(self, members, t0, t1):
        kept = 1 - np.reshape(self.parameters["decay"], (-1, 1))
        return kept ** (t1 - t0) * np.roll(members, round(t1 - t0), axis=1)


class Unplaced(Ring):
    positions = None


class Section(da.AdditiveNoiseModel):
    """The same drift, in three layers of eight cells."""

    names = ("heat",)
    grid = {"depth": [0.0, 10.0, 20.0], "x": np.arange(8.0)}

    def propagate(self, members, t0, t1):
        layers = members.reshape(len(members), 3, 8)
        return np.roll(layers, round(t1 - t0), axis=2).reshape(members.shape)


class Tank(da.ODEModel):
    names, output_names = ("water",), ("outflow",)
    bounds = {"water": (0, None)}
    parameters = {"leak": 0.3}

    @staticmethod
    def tendency(x, t, p):
        return (p.rain - p.leak * x[0], p.leak * x[0])
