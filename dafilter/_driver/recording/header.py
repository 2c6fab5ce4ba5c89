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
from dafilter._core.forcing import Forcing
from dafilter._core.operator import components_read, quantities_of
from dafilter._driver.ahead.outlook import Outlook
from dafilter._driver.restart.identity import in_effect
from dafilter._driver.stepper import Stepper
from dafilter._series.observations import Observations
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._storage.schema import VARIABLES
from dafilter._support.errors import InputError, listing
from dafilter._support.settings import describe
from dafilter._support.units import units_attribute

_PACKAGES = ("dafilter", "numpy", "scipy", "numba", "xarray", "netCDF4")
_DRIVER_DIAGNOSTICS = {
    "clipped": "values moved back inside their bounds",
    "inflation": "factor on the forecast anomalies, as a mean over the state",
    "localisation": "learned half-width; infinite if not localised, NaN if tapered by correlation",
    "vertical_localisation": "learned vertical half-width",
    "replaced": "failed members that were replaced",
    "taken_back": "failed members that lost some or all of their last increment",
    "trial_forecasts": "further calls of the model, to judge members that failed or went far out",
}
# The names that a result uses itself, and so no axis of a grid can have.
_TAKEN = {
    *VARIABLES,
    *("cycle", "model_time", "model_ensemble_time", "resume"),
    *("state_name", "state_units", "state_period", "lower_bound", "upper_bound"),
    *("is_parameter", "is_output", "is_masked"),
    *("sensor_name", "sensor_units", "sensor_component", "sensor_period", "sensor_statistic"),
}
_HINDSIGHT = (
    "The forecasts from past dates used the forcing ({}) that came after them, which would not have "
    "been known then. Real forecasts will score worse. If it is known in advance, set known_ahead."
)
_STORABLE_NAME = re.compile(r"\w[^/\x00-\x1f\x7f]*(?<!\s)")
_GEOGRAPHIC = {
    name: {"standard_name": standard, "units": units}
    for standard, units in (("longitude", "degrees_east"), ("latitude", "degrees_north"))
    for name in (standard, standard[:3])
}


@functools.cache
def _versions() -> dict[str, str]:
    versions = {}
    for package in _PACKAGES:
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            versions[package] = "unknown"
    return versions


def header_of(stepper: Stepper, observations: Observations, options: Tree, extra: Tree) -> Tree:
    """`options` are the driver's own settings; `extra` become attributes as they are."""
    layout = stepper.layout
    descriptions = {**_DRIVER_DIAGNOSTICS, **stepper.step.diagnostic_names}
    attributes = _attributes(stepper, _settings(stepper, observations) | options) | extra
    coordinates = _state_coordinates(layout) | _axis_coordinates(layout, descriptions)
    coordinates |= _sensor_coordinates(observations, layout, options["window"] is not None)
    shared_units = {}
    for dimension, units in (("state", layout.units), ("obs", observations.units)):
        if units and units[0] and len(set(units)) == 1:
            shared_units[dimension] = units[0]
    return {
        "attributes": attributes,
        "coordinates": coordinates,
        "clock": observations.clock and dataclasses.asdict(observations.clock),
        "units": shared_units,
        "descriptions": descriptions,
    }


def with_outlook(header: Tree, outlook: Outlook, forcing: Forcing | None) -> Tree:
    """The header of a run that forecasts, whether from its analyses or from its end."""
    added = {"quantile": _coordinate("quantile", outlook.quantiles, "chance of a value below")}
    attributes = header["attributes"]
    if len(outlook.leads):
        unit = header["clock"]["unit"] if header["clock"] else "model time"
        added["lead"] = _coordinate("lead", outlook.leads, f"lead, in {unit}", time_unit=unit)
    if len(outlook.leads) and forcing is not None and not forcing.known_ahead:
        attributes = attributes | {"lead_caveat": _HINDSIGHT.format(listing(forcing.series))}
    for name in added.keys() & header["coordinates"].keys():
        raise InputError(
            f"A grid axis cannot be called {name!r} in a run that forecasts. Rename it."
        )
    return header | {"coordinates": header["coordinates"] | added, "attributes": attributes}


def _settings(stepper: Stepper, observations: Observations) -> Tree:
    """What a resume must find unchanged."""
    layout = stepper.layout
    return {
        "model": stepper.given_model,
        "filter": stepper.step,
        **in_effect(stepper.given_model, layout),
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
    }


def _attributes(stepper: Stepper, settings: Tree) -> Tree:
    layout = stepper.layout
    model = layout.owner
    step = type(stepper.step).__name__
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
    }
    if not stepper.step.assimilates:
        attributes["assimilates"] = "nothing"
    if layout.grid:
        attributes["grid"] = layout.grid.described()
    return attributes


def _coordinate(dimension: str, values: Any, long_name: str, **attributes: str) -> Tree:
    return {
        "dimension": dimension,
        "values": np.asarray(values),
        "attributes": {"long_name": long_name, **attributes},
    }


def _state_coordinates(layout: Layout) -> Tree:
    """What each component of the state is."""
    coordinates = {}
    components = np.arange(layout.size)

    def add(name: str, values: Any, long_name: str) -> None:
        coordinates[name] = _coordinate("state", values, long_name)

    if layout.names:
        add("state_name", layout.names, "name of the component")
    if layout.units:
        add("state_units", layout.units, "units of the component")
    if layout.own < layout.observable:
        is_output = (components >= layout.own) & (components < layout.observable)
        add("is_output", is_output.astype(np.int8), "1 for an output of the model")
    if layout.is_masked is not None:
        add("is_masked", layout.is_masked.astype(np.int8), "1 for a masked cell")
    if layout.circle:
        periods = layout.circle.periods_of(components)
        add("state_period", periods, "period, or 0 if it does not wrap round")
    if layout.observable < layout.size:
        marks = (components >= layout.observable).astype(np.int8)
        meaning = "1 for an estimated parameter"
        if layout.perturbations:
            marks[layout.first_perturbation :] = 2
            meaning += ", 2 for a forcing's error"
        add("is_parameter", marks, meaning)
    bounds = {
        "lower": np.maximum(layout.lower, layout.transform.lower),
        "upper": np.minimum(layout.upper, layout.transform.upper),
    }
    for side, values in bounds.items():
        if np.isfinite(values).any():
            finite = np.where(np.isfinite(values), values, np.nan)
            add(f"{side}_bound", finite, f"{side} bound, or NaN for none")
    return coordinates


def _axis_coordinates(layout: Layout, diagnostics: Collection[str]) -> Tree:
    """Where each component of the state lies."""
    coordinates = {}
    for name, (values, units) in (layout.coordinates or _unnamed_axes(layout)).items():
        if name in _TAKEN or name in diagnostics or not _STORABLE_NAME.fullmatch(name):
            raise InputError(
                f"A grid axis cannot be called {name!r}: the output uses it, or cannot store it. "
                "Rename it, with letters, digits and underscores."
            )
        attributes = _GEOGRAPHIC.get(name, units_attribute(units) if units else {})
        coordinates[name] = _coordinate("state", values, name, **attributes)
    return coordinates


def _unnamed_axes(layout: Layout) -> dict[str, tuple[Any, str]]:
    """For a model that has positions, but no grid to name their axes."""
    space = layout.space
    if not space:
        return {}
    count = space.positions.shape[1]
    if space.radius:
        names = ["longitude", "latitude", "level"][:count]
    elif count > 1:
        names = [f"position_{axis}" for axis in range(count)]
    else:
        names = ["position"]
    return {
        name: (values, "") for name, values in zip(names, space.positions.T.copy(), strict=True)
    }


def _sensor_coordinates(observations: Observations, layout: Layout, has_window: bool) -> Tree:
    # Only in a fixed network without windows does each column of the result belong to one sensor.
    dimension = "obs" if observations.sensors is None and not has_window else "sensor"
    coordinates: Tree = {}

    def add(name: str, values: Any, long_name: str) -> None:
        coordinates[f"sensor_{name}"] = _coordinate(dimension, values, long_name)

    labels = {
        "name": observations.names,
        "units": observations.units,
        "statistic": observations.statistics,
    }
    for label, texts in labels.items():
        if texts and any(texts):
            add(label, texts, f"{label} of the sensor")
    operator = observations.operator
    if operator is None:
        return coordinates

    size = layout.observable
    places = layout.locate(operator) if layout.grid else None
    if places is not None and len(places) == observations.size:
        for axis, values in zip(layout.axes, places.T, strict=False):
            if f"sensor_{axis}" not in coordinates:
                add(axis, values, f"{axis} of the sensor")
        fields = np.array([*(layout.names or ["x"] * size), ""])  # −1, for unknown, takes the last
        measured = fields[quantities_of(operator, size, len(places))]
        add("field", measured, "field that it measures, if known")
    if observations.error:
        law = with_periods(layout, operator, observations.error, observations.size)
        periods = periods_of(law, observations.size)
        if periods is not None:
            add("period", periods, "period of the sensor, or 0 if it does not wrap round")
    components = components_read(operator, size)
    if components is not None and len(components) == observations.size:
        add("component", components, "component that the sensor reads")
    return coordinates
