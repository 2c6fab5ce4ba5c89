"""From what a user gives to a `Setup`."""

from __future__ import annotations

import collections
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble, StoredEnsemble, as_ensemble, parents_by_quantiles
from dafilter._core.likelihood import Likelihood
from dafilter._core.model import ForecastModel
from dafilter._core.operator import ObservationOperator, Selection
from dafilter._driver.origin import on_clock_of
from dafilter._driver.restart.forcing_changes import forcing_checksums
from dafilter._driver.restart.identity import in_effect
from dafilter._driver.schedule import require_explained
from dafilter._geometry.space import Space, conformed, part_of
from dafilter._numerics.transform import Transform
from dafilter._series.observations import Observations, provenance_of
from dafilter._state.estimation import Estimating
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, Indices, as_count, as_vector
from dafilter._support.clock import Time, show_time
from dafilter._support.distributions import as_priors
from dafilter._support.errors import InputError
from dafilter.calibration import _priors
from dafilter.calibration._file_order import is_in_order_of_time, paired_with
from dafilter.calibration._forecasts import Data, OfModel, data_of
from dafilter.calibration._named_outputs import NamedOutputs
from dafilter.calibration._priors import Block, Prior
from dafilter.calibration._problem import Problem
from dafilter.calibration._simulators import OfOperator, Program, reading_by_name
from dafilter.calibration._study import Setup

if TYPE_CHECKING:
    import xarray as xr

PriorLike = Mapping[str, Any] | Ensemble | ArrayLike
USUAL_MEMBERS = 100


def of_function(
    prior_like: PriorLike, likelihood: Likelihood, model: ForecastModel | None, members: int | None
) -> Setup:
    """The likelihood's operator is the simulator. A `model` only describes a prior of members."""
    import xarray as xr

    operator = likelihood.operator
    y = likelihood.y
    if not len(y):
        raise InputError("There is no observation to calibrate against. Give at least one.")

    labels = xr.Dataset()
    if isinstance(prior_like, Mapping):
        prior_like = as_priors(prior_like)
        if not prior_like:
            raise InputError('The prior is empty. Give one such as {"rate": stats.uniform(0, 1)}.')
        blocks = [_priors.of_distributions(prior_like)]
        prior = Prior(blocks, [str(name) for name in prior_like])
    elif model is None:
        ensemble = as_ensemble(prior_like)
        blocks = [block_of(ensemble, None, np.arange(ensemble.members.shape[1]))]
        prior = Prior(blocks, _stored_names(prior_like), ensemble.space)
    else:
        ensemble = as_ensemble(prior_like)
        layout = Layout(model)
        layout.require_members(ensemble.members.shape)
        columns = np.arange(ensemble.members.shape[1])
        blocks = [block_of(ensemble, layout, columns)]
        prior = Prior(blocks, _component_names(layout, columns), layout.space or ensemble.space)
        labels = _position_labels(layout, columns)

    positions = None
    if prior.space is not None:
        positions = conformed(prior.space, operator.locate(prior.space))
    problem = Problem(prior, y, likelihood.error, member_count(members, blocks), positions)
    settings = {"simulator": operator, "error": likelihood.error}
    is_fitted = np.ones(len(y), bool)
    if likelihood.observed is not None:  # the outputs without a datum are predicted too
        assert isinstance(operator, Selection)
        is_fitted = np.isin(np.arange(operator.among), likelihood.observed)
        operator = operator.operator
    places = np.arange(len(is_fitted), dtype=np.int32)
    labels.coords["obs"] = ("obs", places, {"long_name": "index in y"})
    if isinstance(operator, Program) and np.shape(operator.by_name) == is_fitted.shape:
        names = np.array(operator.by_name, str)
        labels.coords["sensor_name"] = ("obs", names, {"long_name": "sensor"})
    simulator = OfOperator(operator, prior.names or (), len(is_fitted))
    return Setup(problem, simulator, described(blocks), settings, labels, is_fitted)


def of_series(priors: Mapping[str, Any], series: Observations, members: int | None) -> Setup:
    """The operator predicts the whole series at once."""
    operator = require_explained(series)[0]
    priors = as_priors(priors)
    data = data_of(series)
    blocks = [_priors.of_distributions(priors)]
    problem = Problem(Prior(blocks, list(priors)), data.y, data.law, member_count(members, blocks))
    labels = data_labels(data, series)
    settings: Tree = {"simulator": operator, "error": series.error}
    paired: ObservationOperator
    if isinstance(operator, Program) and operator.by_name is True:
        names = labels.sensor_name.values.tolist()
        is_sorted = is_in_order_of_time(series, data.outputs, names)
        outputs = NamedOutputs(names, data.output_times, series.clock, is_sorted)
        paired = reading_by_name(operator, outputs)
        settings["the data's names and times"] = [outputs.names, outputs.times]
    else:
        is_program = isinstance(operator, Program)
        paired = Selection(paired_with(series, data.among, is_program), data.outputs, data.among)
        if is_program:
            settings["the order of the data"] = provenance_of(series).listed
    simulator = OfOperator(paired, list(priors), len(data.outputs))
    return Setup(problem, simulator, described(blocks), settings, labels, data.is_fitted)


class InitialState(NamedTuple):
    """A model's whole `state`, of which the `columns` are uncertain, with `blocks` as their prior."""

    state: Array
    columns: Indices
    blocks: list[Block]


def of_model(
    prior_like: PriorLike,
    series: Observations,
    model: ForecastModel,
    start: ArrayLike | None,
    time: Time,
    members: int | None,
) -> Setup:
    """Named priors may be of parameters and of components. Members are initial states."""
    parameter_priors: dict[str, Any] = {}
    if isinstance(model, Estimating):
        parameter_priors = dict(model.priors)
        model = model.model
    layout = Layout(model)
    if isinstance(prior_like, Mapping):
        component_names = (layout.names or ())[: layout.own]
        component_priors = {}
        for name, prior in as_priors(prior_like).items():
            if name in component_names:
                component_priors[name] = prior
            else:
                parameter_priors[name] = prior
        if start is None:
            start = model.initial_state
        initial = _initial_from_distributions(component_priors, layout, start)
    else:
        ensemble = as_ensemble(prior_like)
        if ensemble.members.shape[1] != layout.own:
            raise InputError(
                f"The prior has shape {ensemble.members.shape}. Give initial states "
                f"(members, {layout.own}), and the parameters' priors with Estimating(model, priors)."
            )
        initial = initial_from_members(ensemble, layout)
    return of_initial_state(initial, parameter_priors, series, model, time, members)


def _initial_from_distributions(
    priors: Mapping[str, Any], layout: Layout, start: ArrayLike | None
) -> InitialState:
    for name in priors:
        if len(layout.components(name)) > 1:
            raise InputError(f"{name} is a field. Give its prior as an ensemble of initial states.")
    columns = np.array([layout.components(name)[0] for name in priors], np.intp)
    blocks = [_priors.of_distributions(priors)] if priors else []
    if start is None:
        if len(priors) < layout.own:
            raise InputError(
                "Where does the model start? Give `start`, or a prior for each component."
            )
        start = 1.0  # every component will be replaced by a draw from its prior
    return InitialState(as_vector(start, "start", layout.own), columns, blocks)


def initial_from_members(ensemble: Ensemble, layout: Layout) -> InitialState:
    """A component in which all members agree is known."""
    states = ensemble.members[:, : layout.own]
    columns = np.flatnonzero(np.ptp(states, axis=0))
    blocks = [block_of(ensemble, layout, columns)] if len(columns) else []
    return InitialState(states[0].copy(), columns, blocks)


def of_initial_state(
    initial: InitialState,
    parameter_priors: Mapping[str, Any],
    series: Observations,
    model: ForecastModel,
    time: Time,
    members: int | None,
) -> Setup:
    """The model is the simulator. Its uncertain components are followed by its parameters."""
    require_explained(series)
    series = on_clock_of(model, series)
    blocks = list(initial.blocks)
    estimating = model
    if parameter_priors:
        estimating = Estimating(model, sensors=parameter_priors)
        blocks.append(_priors.of_distributions(parameter_priors))
    if not blocks:
        raise InputError(
            "Nothing is uncertain. Give a prior for a parameter, or for the initial state."
        )

    # A whole member may have outputs between its state and its parameters, which `start` has not.
    layout = Layout(estimating)
    start = np.append(initial.state, np.zeros(len(parameter_priors)))
    in_start = np.append(initial.columns, np.arange(len(initial.state), len(start))).astype(np.intp)
    in_member = np.append(initial.columns, list(layout.parameters.values())).astype(np.intp)
    prior = Prior(blocks, _component_names(layout, in_member), _space_of(layout, in_member))
    start[in_start] = prior.values(prior.mean[None])[0]

    simulator = OfModel(estimating, series, start, in_start, time)
    data = simulator.data
    assert series.operator is not None
    positions = layout.locate(series.operator) if prior.space else None
    if positions is not None:
        positions = positions[data.sensors]
    count = member_count(members, blocks)
    problem = Problem(prior, data.y, data.law, count, positions, model.parameters)

    labels = _position_labels(layout, in_member)
    labels = labels.merge(data_labels(data, series), combine_attrs="override")
    _label_the_start(labels, simulator, series)
    if layout.names:
        names = [*layout.names[: len(initial.state)], *parameter_priors]
        labels.coords["state_name"] = ("state", names, {"long_name": "component"})
    settings: Tree = {
        "model": model,
        "operator": series.operator,
        "error": series.error,
        **in_effect(estimating),
        "start": start,
        "time": simulator.time,
        "times": data.times,
        "forced_by": forcing_checksums(simulator.model_in_run(), np.inf)["forcing"],
        "spans": series.spans,
        "withheld": data.is_withheld,
        "variances": series.variances,
        "observations": series,
        "sensors": data.sensors,
    }
    return Setup(problem, simulator, described(blocks), settings, labels, data.is_fitted)


def _space_of(layout: Layout, columns: Indices) -> Space | None:
    """None unless some of these components have a position."""
    if layout.space is None:
        return None
    space = part_of(layout.space, columns)
    if space is None or np.isnan(space.positions).all():
        return None
    return space


def _label_the_start(labels: xr.Dataset, simulator: OfModel, series: Observations) -> None:
    """Add what a run needs in order to start from the posterior."""
    meaning = "initial state and parameters, where not estimated"
    labels["start"] = ("state", simulator.start, {"long_name": meaning})
    places = simulator.columns.astype(np.int32)
    labels.coords["state_index"] = (
        "parameter",
        places,
        {"long_name": "place in the initial state"},
    )
    labels.attrs["start_time"] = simulator.time
    if series.clock:
        labels.attrs["time_origin"] = series.clock.origin
        labels.attrs["time_unit"] = series.clock.unit
        labels.attrs["calendar"] = series.clock.calendar


def block_of(ensemble: Ensemble, layout: Layout | None, columns: Indices) -> Block:
    """The prior of these `columns`. Weighted members are resampled."""
    members = ensemble.members[:, columns]
    if ensemble.log_weights is not None:
        members = members[parents_by_quantiles(ensemble)]
    if not np.ptp(members, axis=0).any():
        raise InputError("The prior's members are all the same. Give them a spread.")
    if layout is None:
        free = np.full(len(columns), np.inf)
        return _priors.of_members(members, Transform(-free, free), -free, free)
    transform = Transform(layout.transform.lower[columns], layout.transform.upper[columns])
    return _priors.of_members(members, transform, layout.lower[columns], layout.upper[columns])


def described(blocks: list[Block]) -> Tree:
    return {str(k): block.description for k, block in enumerate(blocks)}


def member_count(members: int | None, blocks: list[Block]) -> int:
    if members is None:
        return _priors.sample_size(blocks) or USUAL_MEMBERS
    return as_count(members, "members", least=2)


def _stored_names(prior_like: Any) -> Sequence[str] | None:
    """An earlier calibration's posterior keeps its names."""
    if isinstance(prior_like, StoredEnsemble):
        are_distinct = len(set(prior_like.names)) == prior_like.members.shape[1]
        return prior_like.names if are_distinct else None
    names = getattr(prior_like, "indexes", {}).get("parameter")
    if names is None:
        return None
    return [str(name) for name in names]


def _component_names(layout: Layout, columns: Indices) -> list[str]:
    """A field's values are numbered."""
    names = layout.names or ["x"] * layout.size
    counts = collections.Counter(names)
    first_columns: dict[str, int] = {}
    for column, name in enumerate(names):
        first_columns.setdefault(name, column)
    labels = []
    for column in columns:
        name = names[column]
        if counts[name] > 1:
            name += f"[{column - first_columns[name]}]"
        labels.append(name)
    return labels


def _position_labels(layout: Layout, columns: Indices) -> xr.Dataset:
    """The coordinates of these components, and the grid if they fill it."""
    import xarray as xr

    labels = xr.Dataset()
    for name, (positions, _) in layout.coordinates.items():
        labels.coords[name] = ("parameter", positions[columns], {"long_name": name})
    if layout.grid and np.array_equal(columns[: layout.own], np.arange(layout.own)):
        labels.attrs["grid"] = layout.grid.described()
    return labels


def data_labels(data: Data, series: Observations) -> xr.Dataset:
    import xarray as xr

    names = series.names or [str(k) for k in range(series.size)]
    coordinates = {
        "observation_time": (
            "obs",
            data.output_times,
            {"long_name": "model time of the observation"},
        ),
        "sensor_name": ("obs", np.array(names, str)[data.output_sensors], {"long_name": "sensor"}),
    }
    if series.clock:
        distinct, places = np.unique(data.output_times, return_inverse=True)
        dates = np.array([show_time(time, series.clock).removesuffix(" UTC") for time in distinct])
        coordinates["observation_date"] = ("obs", dates[places], {"long_name": "its date, in UTC"})
    if data.is_withheld.any():
        coordinates["withheld"] = (
            "obs",
            np.isin(data.outputs, data.slots[data.is_withheld]).astype(np.int8),
            {"long_name": "1 if not used"},
        )
    return xr.Dataset(coords=coordinates)
