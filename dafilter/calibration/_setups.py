"""From what a user gives to a `Setup`."""

from __future__ import annotations

import collections
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble, StoredEnsemble, as_ensemble, parents_by_quantiles
from dafilter._core.likelihood import Likelihood
from dafilter._core.model import ForecastModel
from dafilter._core.operator import Selection
from dafilter._driver.origin import on_clock_of
from dafilter._driver.restart.changes import forcing_checksums
from dafilter._driver.restart.identity import in_effect
from dafilter._driver.schedule import require_explained
from dafilter._geometry.space import conformed, part_of
from dafilter._numerics.transform import Transform
from dafilter._series.observations import Observations, provenance_of
from dafilter._state.estimation import Estimating
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, Indices, as_count, as_vector
from dafilter._support.clock import Time
from dafilter._support.errors import InputError
from dafilter.calibration import _priors
from dafilter.calibration._file_order import paired_with
from dafilter.calibration._forecasts import Data, OfModel, data_of
from dafilter.calibration._priors import Block, Prior
from dafilter.calibration._problem import Problem
from dafilter.calibration._simulators import OfOperator, Program
from dafilter.calibration._study import Setup

if TYPE_CHECKING:
    import xarray as xr

PriorLike = Mapping[str, Any] | Ensemble | ArrayLike
USUAL_MEMBERS = 100


def of_function(
    given: PriorLike, likelihood: Likelihood, model: ForecastModel | None, members: int | None
) -> Setup:
    import xarray as xr

    if not len(likelihood.y):
        raise InputError("There is no observation to calibrate against. Give at least one.")
    layout, labels = None if model is None else Layout(model), xr.Dataset()
    if isinstance(given, Mapping):
        if not given:
            raise InputError('The prior is empty. Give one such as {"rate": stats.uniform(0, 1)}.')
        blocks = [_priors.of_distributions(given)]
        prior = Prior(blocks, [str(name) for name in given])
    else:
        ensemble = as_ensemble(given)
        columns = np.arange(ensemble.members.shape[1])
        if layout is not None:
            layout.require_members(ensemble.members.shape)
            labels = _places(layout, columns)
        names = _names_of(given) if layout is None else _labels(layout, columns)
        space = layout.space if layout and layout.space else ensemble.space
        blocks = [block_of(ensemble, layout, columns)]
        prior = Prior(blocks, names, space)
    operator, y = likelihood.operator, likelihood.y
    positions = (
        None if prior.space is None else conformed(prior.space, operator.locate(prior.space))
    )
    problem = Problem(prior, y, likelihood.error, _count(members, blocks), positions)
    observed = np.arange(len(y)) if likelihood.observed is None else likelihood.observed
    labels = labels.assign_coords(
        obs=("obs", observed.astype(np.int32), {"long_name": "index in y"})
    )
    settings = {"simulator": operator, "error": likelihood.error}
    simulator = OfOperator(operator, prior.names or (), len(y))
    return Setup(problem, simulator, _described(blocks), settings, labels)


def of_series(priors: Mapping[str, Any], series: Observations, members: int | None) -> Setup:
    """The operator predicts the whole series at once."""
    operator, data = require_explained(series)[0], data_of(series)
    blocks = [_priors.of_distributions(priors)]
    prior = Prior(blocks, list(priors))
    problem = Problem(prior, data.y, data.law, _count(members, blocks))
    is_program = isinstance(operator, Program)
    paired = Selection(paired_with(series, data.among, is_program), data.slots, data.among)
    simulator = OfOperator(paired, list(priors), len(data.y))
    settings: Tree = {"simulator": operator, "error": series.error}
    if is_program:
        settings["the order of the data"] = provenance_of(series).listed
    return Setup(problem, simulator, _described(blocks), settings, _of_data(data, series))


def of_model(
    given: PriorLike,
    series: Observations,
    model: ForecastModel,
    start: ArrayLike | None,
    time: Time,
    members: int | None,
) -> Setup:
    """Named priors may be of parameters and of components. Members are initial states."""
    priors = dict(model.priors) if isinstance(model, Estimating) else {}
    model = model.model if isinstance(model, Estimating) else model
    layout, blocks = Layout(model), []
    if isinstance(given, Mapping):
        own = {name: x for name, x in given.items() if name in (layout.names or ())[: layout.own]}
        if shared := [name for name in own if len(layout.components(name)) > 1]:
            raise InputError(
                f"{shared[0]} is a field. Give its prior as an ensemble of initial states."
            )
        priors |= {name: prior for name, prior in given.items() if name not in own}
        columns = np.array([layout.components(name)[0] for name in own], np.intp)
        blocks += [_priors.of_distributions(own)] if own else []
        start = model.initial_state if start is None else start
        if start is None and len(own) < layout.own:
            raise InputError(
                "Where does the model start? Give `start`, or a prior for each component."
            )
        state = as_vector(1.0 if start is None else start, "start", layout.own)
    else:
        ensemble = as_ensemble(given)
        if ensemble.members.shape[1] != layout.own:
            raise InputError(
                f"The prior has shape {ensemble.members.shape}. Give initial states "
                f"(members, {layout.own}), and the parameters' priors with Estimating(model, priors)."
            )
        state, columns = (
            ensemble.members[0].copy(),
            np.flatnonzero(np.ptp(ensemble.members, axis=0)),
        )
        blocks += [block_of(ensemble, layout, columns)] if len(columns) else []
    return of_blocks(blocks, columns, state, priors, series, model, time, members)


def of_blocks(
    blocks: list[Block],
    columns: Indices,
    state: Array,
    priors: Mapping[str, Any],
    series: Observations,
    model: ForecastModel,
    time: Time,
    members: int | None,
) -> Setup:
    """The `blocks` are for those `columns` of the initial `state`."""
    require_explained(series)
    series = on_clock_of(model, series)
    if not (blocks or priors):
        raise InputError(
            "Nothing is uncertain. Give a prior for a parameter, or for the initial state."
        )
    whole = Estimating(model, sensors=priors) if priors else model
    layout, own = Layout(whole), len(state)
    shown = np.append(columns, list(layout.parameters.values())).astype(np.intp)
    columns = np.append(columns, own + np.arange(len(priors))).astype(np.intp)
    space = layout.space and part_of(layout.space, shown)
    space = None if space is None or np.isnan(space.positions).all() else space
    blocks = [*blocks, _priors.of_distributions(priors)] if priors else blocks
    prior, start = (
        Prior(blocks, _labels(layout, shown), space),
        np.append(state, np.zeros(len(priors))),
    )
    start[columns] = prior.values(prior.mean[None])[0]
    simulator = OfModel(whole, series, start, columns, time)
    data, operator = simulator.data, series.operator
    assert operator is not None
    positions = layout.locate(operator) if space else None
    positions = None if positions is None else positions[data.sensors]
    problem = Problem(prior, data.y, data.law, _count(members, blocks), positions, model.parameters)
    labels = _places(layout, shown).merge(_of_data(data, series), combine_attrs="override")
    labels["start"] = (
        "state",
        start,
        {"long_name": "initial state and parameters, where not estimated"},
    )
    labels = labels.assign_coords(
        state_index=(
            "parameter",
            columns.astype(np.int32),
            {"long_name": "place in the initial state"},
        )
    )
    if layout.names:
        names = [*layout.names[:own], *priors]
        labels = labels.assign_coords(state_name=("state", names, {"long_name": "component"}))
    labels.attrs["start_time"] = simulator.time
    if clock := series.clock:
        labels.attrs |= {
            "time_origin": clock.origin,
            "time_unit": clock.unit,
            "calendar": clock.calendar,
        }
    settings: Tree = {
        "model": model,
        "operator": operator,
        "error": series.error,
        **in_effect(whole),
    }
    settings |= {
        "start": start,
        "time": simulator.time,
        "times": data.times,
        "forced_by": forcing_checksums(simulator.model_in_run(), np.inf)["forcing"],
    }
    settings |= {"spans": series.spans, "withheld": data.is_withheld, "variances": series.variances}
    settings |= {"observations": series, "sensors": data.sensors}
    return Setup(problem, simulator, _described(blocks), settings, labels)


def block_of(ensemble: Ensemble, layout: Layout | None, columns: Indices) -> Block:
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


def _described(blocks: list[Block]) -> Tree:
    return {str(k): block.description for k, block in enumerate(blocks)}


def _count(members: int | None, blocks: list[Block]) -> int:
    return (
        (_priors.sample_size(blocks) or USUAL_MEMBERS)
        if members is None
        else as_count(members, "members", least=2)
    )


def _names_of(given: Any) -> Sequence[str] | None:
    """An earlier calibration's posterior keeps its names."""
    if isinstance(given, StoredEnsemble):
        return given.names if len(set(given.names)) == given.members.shape[1] else None
    names = getattr(given, "indexes", {}).get("parameter")
    return None if names is None else [str(name) for name in names]


def _labels(layout: Layout, columns: Indices) -> list[str]:
    """A field's values are numbered."""
    names = layout.names or ["x"] * layout.size
    counts, firsts = (
        collections.Counter(names),
        {name: k for k, name in reversed([*enumerate(names)])},
    )
    return [
        names[k] if counts[names[k]] == 1 else f"{names[k]}[{k - firsts[names[k]]}]"
        for k in columns
    ]


def _places(layout: Layout, columns: Indices) -> xr.Dataset:
    import xarray as xr

    axes = {
        name: ("parameter", x[columns], {"long_name": name})
        for name, (x, _) in layout.coordinates.items()
    }
    is_whole = layout.grid is not None and np.array_equal(
        columns[: layout.own], np.arange(layout.own)
    )
    return xr.Dataset(
        coords=axes, attrs={"grid": layout.grid.described()} if layout.grid and is_whole else {}
    )


def _of_data(data: Data, series: Observations) -> xr.Dataset:
    import xarray as xr

    names = series.names or [str(k) for k in range(series.size)]
    coordinates = {
        "observation_time": ("obs", data.times, {"long_name": "model time of the observation"}),
        "sensor_name": ("obs", np.array(names, str)[data.sensors], {"long_name": "sensor"}),
    }
    if data.is_withheld.any():
        coordinates["withheld"] = (
            "obs",
            data.is_withheld.astype(np.int8),
            {"long_name": "1 if not used"},
        )
    return xr.Dataset(coords=coordinates)
