"""Pictures of a result."""

from dafilter.plots._series import overview, trajectory

__all__ = ["overview", "trajectory"]
