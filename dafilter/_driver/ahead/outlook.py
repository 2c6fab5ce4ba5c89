"""Which forecasts a user has asked for."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, as_count, as_finite, as_flag
from dafilter._support.errors import DafilterWarning, InputError

_USUAL_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Outlook:
    """See `assimilate`. The `quantiles` serve a free forecast too."""

    leads: Array
    quantiles: Array
    every: int
    keeps_members: bool

    @property
    def reach(self) -> float:
        """The longest lead, or 0."""
        return float(self.leads.max(initial=0))

    def settings(self) -> Tree | None:
        """What a resume must find unchanged."""
        if not len(self.leads):
            return None
        return {
            "times": str(self.leads.tolist()),
            "quantiles": str(self.quantiles.tolist()),
            "every": self.every,
            "members": self.keeps_members,
        }


def outlook_of(
    leads: Any, quantiles: Any, every: int, members: bool, has_free_forecast: bool
) -> Outlook:
    times = _rising(() if leads is None else leads, "leads")
    if (times <= 0).any():
        raise InputError("leads must be above 0. They are lengths of model time, such as [7, 14].")
    levels = _rising(_USUAL_QUANTILES if quantiles is None else quantiles, "quantiles")
    if not len(levels) or levels[0] <= 0 or levels[-1] >= 1:
        raise InputError("quantiles must lie between 0 and 1, such as [0.05, 0.5, 0.95].")
    outlook = Outlook(
        times, levels, as_count(every, "lead_every"), as_flag(members, "lead_members")
    )
    is_quantile_idle = quantiles is not None and not has_free_forecast
    if not len(times) and (is_quantile_idle or every != 1 or members):
        message = (
            "Without `leads`, the settings of those forecasts have no effect. Give some leads."
        )
        warnings.warn(message, DafilterWarning, stacklevel=3)
    return outlook


def _rising(given: Any, name: str) -> Array:
    if np.asarray(given).dtype.kind in "mMO":
        raise InputError(f"{name} must be plain numbers. Leads count in the unit of model time.")
    numbers = np.atleast_1d(as_finite(given, name))
    if numbers.ndim != 1 or len(set(numbers.tolist())) < len(numbers):
        raise InputError(f"{name} must be a list of numbers, with none of them twice.")
    return np.sort(numbers)
