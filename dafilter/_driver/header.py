"""What a result says about itself: its settings, its provenance and its labels."""

import dataclasses
import functools
import json
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from dafilter._core.layout import Layout
from dafilter._core.observations import Observations
from dafilter._core.settings import describe
from dafilter._driver.cycle import Cycle
from dafilter._storage.archive import Tree

_PACKAGES = ("dafilter", "numpy", "scipy", "numba", "xarray", "netCDF4")


@functools.cache
def _versions() -> dict[str, str]:
    found = {}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return found


def header_of(cycle: Cycle, observations: Observations, options: Tree, extra: Tree) -> Tree:
    """`options` are the driver's own settings; `extra` become attributes as they are."""
    settings = {
        "model": cycle.model,
        "filter": cycle.step,
        "operator": observations.operator,
        "error": observations.error,
        "prior": {"members": len(cycle.ensemble.members), "time": cycle.time},
        **options,
    }
    model, step = type(cycle.model).__name__, type(cycle.step).__name__
    attributes = {
        "title": f"{step} on {model}",
        "source": f"dafilter {_versions()['dafilter']}",
        "history": "Created by dafilter",
        "model": model,
        "filter": step,
        "members": len(cycle.ensemble.members),
        "seed": cycle.seed if cycle.seed < 2**63 else str(cycle.seed),
        "settings": json.dumps(describe(settings)),
        "versions": json.dumps(_versions()),
        "status": "complete",
        **extra,
    }
    units = {"state": cycle._layout.units, "obs": observations.units}
    return {
        "attributes": attributes,
        "coordinates": _state_coordinates(cycle._layout) | _sensor_coordinates(observations),
        "clock": observations.clock and dataclasses.asdict(observations.clock),
        "units": {key: u[0] for key, u in units.items() if u and u[0] and len(set(u)) == 1},
        "descriptions": dict(cycle.step.diagnostic_names),
    }


def _coordinate(dimension: str, values: Any, long_name: str, **attributes: str) -> Tree:
    return {
        "dimension": dimension,
        "values": np.array(values),
        "attributes": {"long_name": long_name, **attributes},
    }


def _state_coordinates(layout: Layout) -> Tree:
    found = {}
    if layout.names:
        found["state_name"] = _coordinate("state", layout.names, "name of the component")
    if layout.units:
        found["state_units"] = _coordinate("state", layout.units, "units of the component")
    if layout.space is not None and layout.space.radius:
        axes = {"longitude": "degrees_east", "latitude": "degrees_north"}
        for (name, units), values in zip(axes.items(), layout.space.positions.T, strict=True):
            found[name] = _coordinate("state", values, name, standard_name=name, units=units)
    elif layout.space is not None:
        for axis, values in enumerate(layout.space.positions.T):
            name = "position" if layout.space.positions.shape[1] == 1 else f"position_{axis}"
            found[name] = _coordinate("state", values, "position of the component")
    return found


def _sensor_coordinates(observations: Observations) -> Tree:
    dimension = "obs" if observations.sensors is None else "sensor"
    labels = {"name": observations.names, "units": observations.units}
    return {
        f"sensor_{kind}": _coordinate(dimension, values, f"{kind} of the sensor")
        for kind, values in labels.items()
        if values and any(values)
    }
