"""A damped pendulum. Replace the names, the parameters and the tendency with your own."""

from typing import Any

import numpy as np

import dafilter as da


class MyModel(da.ODEModel):
    names = ("angle", "velocity")
    units = ("rad", "rad s-1")
    parameters = {"stiffness": 9.81, "damping": 0.1}

    @staticmethod
    def tendency(x: Any, t: float, p: Any) -> Any:
        """dx/dt for one state. Numba compiles it, so keep to NumPy and arithmetic."""
        angle, velocity = x[0], x[1]
        return velocity, -p.stiffness * np.sin(angle) - p.damping * velocity
