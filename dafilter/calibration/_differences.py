"""Say how the data or the prior differ from those of a checkpoint, in the terms that a user wrote."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array

if TYPE_CHECKING:
    import xarray as xr


def data_differences(stored: Any, y: Array, labels: xr.Dataset) -> list[str]:
    """`stored` is only a checksum if an earlier release stored many data."""
    if isinstance(stored, str):
        return []
    if len(stored) != len(y):
        return [f"there were {len(stored)} data and there are now {len(y)}"]
    changed = np.flatnonzero(np.asarray(stored) != y)
    if not len(changed):
        return []
    first = changed[0]
    datum = f"datum {first}"
    if "sensor_name" in labels.coords:
        sensor = labels.sensor_name.values[first]
        datum += f" ({sensor} at time {labels.observation_time.values[first]:g})"
    difference = f"{datum} was {float(stored[first])} and is now {y[first]}"
    if len(changed) > 1:
        difference += f", and {len(changed) - 1} more have changed"
    return [difference]


def prior_differences(stored: Tree, now: Tree) -> list[str]:
    """Both hold the description of each of the prior's blocks."""
    names_before = _named_priors(stored)
    names_now = _named_priors(now)
    if list(names_before) != list(names_now):
        before = ", ".join(names_before) or "none"
        after = ", ".join(names_now) or "none"
        return [f"the parameters with a prior were {before} and are now {after}"]
    differences = [
        f"the prior of {name} was {_in_words(before)} and is now {_in_words(names_now[name])}"
        for name, before in names_before.items()
        if before != names_now[name]
    ]
    for block in stored.keys() & now.keys():
        if not isinstance(stored[block], dict) and stored[block] != now[block]:
            differences.append(f"{_changed_part(stored[block], now[block])} changed")
    return differences


def _named_priors(blocks: Tree) -> Tree:
    tables = [block for block in blocks.values() if isinstance(block, dict)]
    return {name: prior for table in tables for name, prior in table.items()}


def _changed_part(before: Any, now: Any) -> str:
    """A normal block is described as [mean, covariance root, is_log]; any other by its members."""
    if not all(isinstance(block, list) and isinstance(block[-1], bool) for block in (before, now)):
        return "the prior's members have"
    parts = ("prior.mean has", "prior.variance has", "prior.log has")
    return next(part for part, old, new in zip(parts, before, now, strict=True) if old != new)


def _in_words(description: Any) -> str:
    """A case's three distributions are given by its keys, and any other as it is called in SciPy."""
    match description:
        case ["uniform", [low, width], {}]:
            return f"uniform (low = {low:.12g}, high = {low + width:.12g})"
        case ["lognorm", [sigma], {"scale": median, **others}] if not others:
            return f"lognormal (median = {median:.12g}, sigma = {sigma:.12g})"
        case ["truncnorm", [lowest, highest, mean, sd], {}]:
            keys = {"mean": mean, "sd": sd}
            keys["low"] = mean + sd * float(lowest)
            keys["high"] = mean + sd * float(highest)
            stated = [
                f"{key} = {value:.12g}" for key, value in keys.items() if math.isfinite(value)
            ]
            return f"normal ({', '.join(stated)})"
        case [name, [*arguments], {**keywords}]:
            stated = [*map(str, arguments), *(f"{key}={value}" for key, value in keywords.items())]
            return f"{name}({', '.join(stated)})"
    return str(description)
