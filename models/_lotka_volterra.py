"""Prey and predator."""

from typing import Any

from dafilter._forecasting.ode import ODEModel
from dafilter._support.arguments import Array


class LotkaVolterra(ODEModel):
    """Prey and predator, updated as logarithms. Takes `alpha`, `beta`, `gamma` and `delta`."""

    names = ("prey", "predator")
    parameters = {"alpha": 1.0, "beta": 0.05, "gamma": 1.0, "delta": 0.05}
    log_transform = True

    @staticmethod
    def tendency(x: Array, t: float, p: Any) -> tuple[float, float]:
        return (p.alpha - p.beta * x[1]) * x[0], (p.delta * x[0] - p.gamma) * x[1]
