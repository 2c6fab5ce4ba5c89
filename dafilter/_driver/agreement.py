"""Hold the labels of the inputs against the model's, since the numbers are paired by position."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dafilter._core.error_law import law_given
from dafilter._core.model import ForecastModel, stride_of
from dafilter._core.operator import components_measured, components_read, takes_parameters
from dafilter._core.parameters import Parameters
from dafilter._driver.forecaster import Forecaster
from dafilter._driver.known_series import forcing_of
from dafilter._driver.spans import Spans, starts_of
from dafilter._series.observations import Observations, provenance_of
from dafilter._state.layout import Layout
from dafilter._state.wrapper import inner_model
from dafilter._support.arguments import Array, Indices, as_finite, as_floats
from dafilter._support.clock import show_time
from dafilter._support.errors import InputError, listing, unknown
from dafilter._support.labels import plain, reordering
from dafilter._support.units import warn_if_different

_MOST_STRIDES = 1e6  # in a span. A stride is the time between two stops of the model
_STRIDE_OF_ONE_TIME = 1e3  # with nothing to go by, this admits thirty years in seconds


def check_sensors(observations: Observations, layout: Layout) -> None:
    """Refuse sensors that are plainly paired wrongly, and warn of other slips."""
    for kind in provenance_of(observations).kinds or [observations]:
        assert kind.operator is not None
        measured = components_measured(kind.operator, layout.observable)
        if measured is None or len(measured) != kind.size or measured.max() >= layout.observable:
            continue
        if layout.names:
            _check_names(kind, [layout.names[k] for k in measured], layout)
        if components_read(kind.operator, layout.observable) is not None:
            _check_grid(kind, measured, layout)
        if kind.units and layout.units:
            pairs = zip(kind.units, (layout.units[k] for k in measured), strict=True)
            for seen, modelled in dict.fromkeys(pairs):
                warn_if_different("Observations", seen, modelled)


def check_parameters(observations: Observations, forecaster: Forecaster) -> None:
    """Refuse to estimate a sensor's parameter that nothing reads, and note the series that are read."""
    layout = forecaster.layout
    of_model = inner_model(forecaster.given_model).parameters
    of_sensors = layout.parameters.keys() - of_model.keys()
    assert observations.operator is not None
    assert observations.error is not None
    is_forced = forcing_of(forecaster.model) is not None
    if not of_sensors and not is_forced:
        return
    # The layout notes which names the operator and the error law read as they are called.
    if takes_parameters(observations.operator):
        forecaster.predictions(
            observations.operator, forecaster.ensemble.members, observations.size, forecaster.time
        )
    law_given(observations.error, Parameters(None, layout.parameters_read))
    unread = sorted(of_sensors - layout.parameters_read)
    if unread:
        problem = unknown(f"parameter of {layout.owner}:", unread[0], of_model)
        raise InputError(f"{problem} No operator of (members, p) or error law reads it either.")


def check_spans(spans: Spans, forecaster: Forecaster, names: Sequence[str] | None) -> None:
    """Refuse a span that begins before the prior. It is for a run that starts afresh."""
    early = spans.open_in(-np.inf, forecaster.time)
    if len(early):
        end, sensor, length = early[starts_of(early).argmin()]
        first, last, prior = (
            show_time(t, forecaster.clock) for t in (end - length, end, forecaster.time)
        )
        name = (names and names[int(sensor)]) or int(sensor)
        raise InputError(
            f"The sensor {name} has a span from {first} to {last}, but the prior holds only from "
            f"{prior}. Set the prior's `time` to {first}, or leave that observation out."
        )


def check_span_lengths(observations: Observations, model: ForecastModel) -> None:
    """Refuse a span that must be a slip, and would keep the model busy for hours."""
    if observations.spans is None:
        return
    longest = float(observations.spans.max())
    dt, at_once = stride_of(model)
    if dt is not None:
        stride = dt * max(at_once, 1)
    elif len(observations) > 1:
        stride = float(np.diff(observations.times).max())
    else:
        stride = _STRIDE_OF_ONE_TIME
    if longest >= _MOST_STRIDES * stride:
        raise InputError(
            f"A span of {longest:g} is too long: with this model and these times the limit is "
            f"{_MOST_STRIDES * stride:g}. Give `span` in the unit of model time (`time_unit`)."
        )


def checked_truth(truth: Any, times: int, layout: Layout) -> Array:
    """(T, d), with or without estimated parameters. A table's columns are taken by their names."""
    table = as_floats(truth, "truth")
    wanted = (times, layout.own)
    widths = layout.own, layout.observable, layout.observable + len(layout.parameters), layout.size
    if table.shape not in [(times, width) for width in widths]:
        raise InputError(
            f"truth has shape {table.shape}. Give the state at each observation time, {wanted}."
        )
    table = as_finite(layout.masked(table), "truth")
    columns = list(getattr(truth, "columns", ()))
    order = columns and reordering(columns, (layout.names or [])[: len(columns)])
    return table[:, order] if order else table


def _check_names(kind: Observations, components: list[str], layout: Layout) -> None:
    if kind.names and len(set(components)) == kind.size and reordering(kind.names, components):
        raise InputError(
            f"The sensors are {listing(kind.names)}, but the operator predicts "
            f"{listing(components)}. Put `columns` in the operator's order."
        )
    if layout.coordinates and provenance_of(kind).quantities:
        fields = plain(set(layout.names or ()))
        for pair in dict.fromkeys(zip(provenance_of(kind).quantities, components, strict=True)):
            seen, modelled = plain(pair)
            if seen in fields and seen != modelled:
                raise InputError(
                    f"Observations of {pair[0]} are compared with the field {pair[1]}. Put "
                    "`columns` in the model's order, or give each field its own operator. "
                    f"If they do measure {pair[1]}, rename them in their file."
                )


def _check_grid(kind: Observations, components: Indices, layout: Layout) -> None:
    for axis, (values, _) in layout.coordinates.items():
        (name,) = plain([axis])
        seen = provenance_of(kind).grid.get(name)
        if seen is None:
            continue
        wanted = values[components]
        if name == "lon":
            seen = seen % 360
            wanted = wanted % 360
        if not np.allclose(seen, wanted) and np.allclose(np.sort(seen), np.sort(wanted)):
            raise InputError(
                f"The observations lie in another order along {axis} than the state. Sort and "
                "transpose them like the model's grid, or use the operator `interpolate`."
            )
