"""What a result says about itself: its settings, its provenance and its labels."""

import dataclasses
import functools
import json
import re
from collections.abc import Collection
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from dafilter._analysis.periodic import with_periods
from dafilter._core.error_law import periods_of
from dafilter._core.operator import components_read, quantities_of
from dafilter._driver.restart.identity import in_effect
from dafilter._driver.stepper import Stepper
from dafilter._series.observations import Observations
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._storage.schema import VARIABLES
from dafilter._support.errors import InputError
from dafilter._support.settings import describe
from dafilter._support.units import units_attribute

_PACKAGES = ("dafilter", "numpy", "scipy", "numba", "xarray", "netCDF4")
_DRIVER_DIAGNOSTICS = {
    "clipped": "values moved back inside their bounds",
    "inflation": "factor on the forecast anomalies, as a mean over the state",
    "localisation": "learned half-width; infinite if not localised, NaN if tapered by correlation",
    "vertical_localisation": "learned vertical half-width",
    "replaced": "failed members that were drawn afresh",
}
_TAKEN = {*VARIABLES, "cycle", "model_time", "model_ensemble_time", "resume", "is_parameter"}
_TAKEN |= {"state_name", "state_units", "sensor_name", "sensor_units", "sensor_component"}
_TAKEN |= {
    "lower_bound",
    "upper_bound",
    "is_output",
    "state_period",
    "sensor_period",
    "sensor_statistic",
    "is_masked",
}
_GEOGRAPHIC = {
    name: {"standard_name": standard, "units": units}
    for standard, units in (("longitude", "degrees_east"), ("latitude", "degrees_north"))
    for name in (standard, standard[:3])
}


@functools.cache
def _versions() -> dict[str, str]:
    found = {}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return found


def header_of(stepper: Stepper, observations: Observations, options: Tree, extra: Tree) -> Tree:
    """`options` are the driver's own settings; `extra` become attributes as they are."""
    layout = stepper.layout
    settings = {
        "model": stepper.given_model,
        "filter": stepper.step,
        **in_effect(stepper.given_model),
        "sensor_positions": getattr(observations.operator, "positions", None),
        "operator": observations.operator,
        "error": observations.error,
        "statistic": observations.statistics,
        "kinds": str(layout.space.kinds if layout.space else ()),
        "outlier_threshold": observations.outlier_threshold,
        "state": {
            "lower": layout.lower if layout.is_bounded else None,
            "upper": layout.upper if layout.is_bounded else None,
            "transformed": np.flatnonzero(np.isfinite(layout.transform.lower)),
        },
        "prior": {
            "members": len(stepper.ensemble.members),
            "time": stepper.time,
            "checksum": stepper.prior_checksum,
        },
        "replace_failed": stepper.replace_failed,
        **options,
    }
    model, step = layout.owner, type(stepper.step).__name__
    attributes = {
        "title": f"{step} on {model}",
        "source": f"dafilter {_versions()['dafilter']}",
        "history": "Created by dafilter",
        "model": model,
        "filter": step,
        "members": len(stepper.ensemble.members),
        "state_size": layout.size,
        "seed": stepper.seed if stepper.seed < 2**63 else str(stepper.seed),
        "settings": json.dumps(describe(settings)),
        "versions": json.dumps(_versions()),
        "status": "complete",
        **({"assimilates": "nothing"} if not stepper.step.assimilates else {}),
        **({"grid": layout.grid.described()} if layout.grid else {}),
        **extra,
    }
    descriptions = {**_DRIVER_DIAGNOSTICS, **stepper.step.diagnostic_names}
    units = {"state": stepper.layout.units, "obs": observations.units}
    return {
        "attributes": attributes,
        "coordinates": _state_coordinates(stepper.layout, descriptions)
        | _sensor_coordinates(observations, layout, options["window"] is not None),
        "clock": observations.clock and dataclasses.asdict(observations.clock),
        "units": {key: u[0] for key, u in units.items() if u and u[0] and len(set(u)) == 1},
        "descriptions": descriptions,
    }


def _coordinate(dimension: str, values: Any, long_name: str, **attributes: str) -> Tree:
    return {
        "dimension": dimension,
        "values": np.array(values),
        "attributes": {"long_name": long_name, **attributes},
    }


def _state_coordinates(layout: Layout, diagnostics: Collection[str]) -> Tree:
    found = {}
    if layout.names:
        found["state_name"] = _coordinate("state", layout.names, "name of the component")
    if layout.units:
        found["state_units"] = _coordinate("state", layout.units, "units of the component")
    if layout.own < layout.observable:
        is_output = np.isin(np.arange(layout.size), range(layout.own, layout.observable)).astype(
            np.int8
        )
        found["is_output"] = _coordinate("state", is_output, "1 for an output of the model")
    if layout.is_masked is not None:
        found["is_masked"] = _coordinate(
            "state", layout.is_masked.astype(np.int8), "1 for a masked cell"
        )
    if layout.circle:
        periods = layout.circle.periods_of(np.arange(layout.size))
        found["state_period"] = _coordinate(
            "state", periods, "period, or 0 if it does not wrap round"
        )
    if layout.observable < layout.size:
        marks = (np.arange(layout.size) >= layout.observable).astype(np.int8)
        marks[layout.size - len(layout.perturbations) :] = 2
        meaning = "1 for an estimated parameter" + ", 2 for a forcing's error" * bool(
            layout.perturbations
        )
        found["is_parameter"] = _coordinate("state", marks, meaning)
    bounds = {
        "lower": np.maximum(layout.lower, layout.transform.lower),
        "upper": np.minimum(layout.upper, layout.transform.upper),
    }
    for side, values in bounds.items():
        if np.isfinite(values).any():
            values = np.where(np.isfinite(values), values, np.nan)
            found[f"{side}_bound"] = _coordinate("state", values, f"{side} bound, or NaN for none")
    axes = layout.coordinates
    if not axes and (space := layout.space):
        count = space.positions.shape[1]
        names = [f"position_{axis}" for axis in range(count)] if count > 1 else ["position"]
        names = ["longitude", "latitude", "level"][:count] if space.radius else names
        axes = {name: (values, "") for name, values in zip(names, space.positions.T, strict=True)}
    for name, (values, units) in axes.items():
        if (
            name in _TAKEN
            or name in diagnostics
            or not re.fullmatch(r"\w[^/\x00-\x1f\x7f]*(?<!\s)", name)
        ):
            raise InputError(
                f"A grid axis cannot be called {name!r}: the output uses it, or cannot store it. "
                "Rename it, with letters, digits and underscores."
            )
        attributes = _GEOGRAPHIC.get(name, units_attribute(units) if units else {})
        found[name] = _coordinate("state", values, name, **attributes)
    return found


def _sensor_coordinates(observations: Observations, layout: Layout, has_window: bool) -> Tree:
    dimension = "obs" if observations.sensors is None and not has_window else "sensor"
    labels = {
        "name": observations.names,
        "units": observations.units,
        "statistic": observations.statistics,
    }
    found = {
        f"sensor_{kind}": _coordinate(dimension, values, f"{kind} of the sensor")
        for kind, values in labels.items()
        if values and any(values)
    }
    size, operator = layout.observable, observations.operator
    places = layout.locate(operator) if operator and layout.grid else None
    if operator and places is not None and len(places) == observations.size:
        for axis, values in zip(layout.axes, places.T, strict=False):
            found.setdefault(
                f"sensor_{axis}", _coordinate(dimension, values, f"{axis} of the sensor")
            )
        fields = np.array([*(layout.names or ["x"] * size), ""])[
            quantities_of(operator, size, len(places))
        ]
        found["sensor_field"] = _coordinate(dimension, fields, "field that it measures, if known")
    if operator and observations.error:
        law = with_periods(layout, operator, observations.error, observations.size)
        if (periods := periods_of(law, observations.size)) is not None:
            meaning = "period of the sensor, or 0 if it does not wrap round"
            found["sensor_period"] = _coordinate(dimension, periods, meaning)
    components = (
        None if observations.operator is None else components_read(observations.operator, size)
    )
    if components is not None and len(components) == observations.size:
        found["sensor_component"] = _coordinate(
            dimension, components, "component that the sensor reads"
        )
    return found
