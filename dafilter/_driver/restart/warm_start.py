"""Start from the last analysis of an earlier result."""

import dataclasses
import warnings

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble, StoredEnsemble
from dafilter._driver.origin import counted_from
from dafilter._series.observations import Observations
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array
from dafilter._support.clock import Time, is_date, model_time, show_time
from dafilter._support.errors import DafilterWarning, InputError, listing


def following(prior: Ensemble | ArrayLike, observations: Observations, time: Time) -> Observations:
    """The observations, put on the clock of the result that the prior was read from.

    Only dates can be matched like this, since plain numbers may count from anywhere.
    """
    has_own_start = observations.start < observations.times[0]  # as a twin experiment has
    if not isinstance(prior, StoredEnsemble) or has_own_start:
        return observations
    clock = observations.clock
    first = observations.times[0]
    stored = model_time(prior.time, clock) if is_date(prior.time) == bool(clock) else None
    follows = stored is not None and clock is not None and stored <= first
    if time is None and stored == first:
        _warn("The prior's analysis has used the observations of its time already. Leave them out.")
    elif time is None and not follows:
        _warn(
            f"The prior is an analysis from time {str(prior.time).removesuffix('T00:00:00.000000')}, "
            f"but is taken to hold at {show_time(first, clock)}. Set its `time` to choose."
        )
    if not (follows and clock and (time is None or is_date(time))):
        return observations
    moved = counted_from(observations, dataclasses.replace(clock, origin=prior.time_origin))
    moved.start = model_time(prior.time, moved.clock)
    return moved


def in_order(prior: Ensemble, layout: Layout) -> Array:
    """The members, with a result's components where the model has those names."""
    stored = prior.names if isinstance(prior, StoredEnsemble) else []
    wanted = (layout.names or [])[: len(stored)]
    if not wanted or len(wanted) != len(stored) or stored == wanted:
        return prior.members
    if sorted(stored) == sorted(wanted):
        members = np.empty_like(prior.members)
        targets = np.argsort(wanted, kind="stable")
        sources = np.argsort(stored, kind="stable")
        members[:, targets] = prior.members[:, sources]
        return members
    first_parameter = layout.observable
    if stored[first_parameter:] != wanted[first_parameter:]:
        raise InputError(
            f"The prior's result estimated {listing(stored[first_parameter:])}, but this run estimates "
            f"{listing(wanted[first_parameter:])}. Estimate the same parameters, or give another prior."
        )
    return prior.members


def _warn(message: str) -> None:
    warnings.warn(message, DafilterWarning, stacklevel=4)
