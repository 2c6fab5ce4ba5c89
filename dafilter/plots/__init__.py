"""Pictures of a result. All but `overview` and `pairs` take optional axes, and return them."""

from dafilter._support.spelling import suggest_arguments
from dafilter.plots._calibration import fit, pairs
from dafilter.plots._distributions import prior_and_posterior, ranks
from dafilter.plots._forecasts import fan, skill_by_lead
from dafilter.plots._maps import field_map
from dafilter.plots._over_time import error_and_spread, overview, parameters, space_time, trajectory
from dafilter.plots._sweeps import sweep_curves

__all__ = [
    "error_and_spread",
    "fan",
    "field_map",
    "fit",
    "overview",
    "pairs",
    "parameters",
    "prior_and_posterior",
    "ranks",
    "skill_by_lead",
    "space_time",
    "sweep_curves",
    "trajectory",
]
suggest_arguments(globals(), __all__)
