"""The components of a result, as a verdict names them."""

import numpy as np
import xarray as xr

from dafilter._support.arguments import Array, Mask
from dafilter._support.errors import listing

_MOST_NAMED = 3


def state_label(run: xr.Dataset, name: str, default: float) -> Array:
    """(state,): a coordinate that a result has only if some component needs it."""
    if name in run.coords:
        return run[name].values
    return np.full(run.sizes["state"], default)


def component_name(run: xr.Dataset, component: int | np.integer) -> str:
    if "state_name" not in run.coords:
        return f"component {component}"
    names = run.state_name.values
    if np.count_nonzero(names == names[component]) > 1:
        return f"{names[component]} (component {component})"
    return str(names[component])


def component_names(run: xr.Dataset, chosen: Mask) -> str:
    components = np.flatnonzero(chosen)
    names = listing(component_name(run, k) for k in components[:_MOST_NAMED])
    if len(components) > _MOST_NAMED:
        return f"{names} and {len(components) - _MOST_NAMED} more"
    return names
