"""Pictures of a result. Each takes an optional Matplotlib `ax`, and returns the axes it drew on."""

from dafilter.plots._distributions import prior_and_posterior, ranks
from dafilter.plots._over_time import error_and_spread, overview, parameters, space_time, trajectory
from dafilter.plots._sweeps import sweep_curves

__all__ = [
    "error_and_spread",
    "overview",
    "parameters",
    "prior_and_posterior",
    "ranks",
    "space_time",
    "sweep_curves",
    "trajectory",
]
