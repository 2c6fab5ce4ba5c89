"""The sizes that are "auto": which share a value, and the problem with values in their place."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dafilter._core.auto import auto_noises, unsized_parts, with_blanks, with_sizes
from dafilter._core.model import ForecastModel
from dafilter._core.operator import quantities_of
from dafilter._driver.filtering import Filtering
from dafilter._series.observations import Observations, provenance_of, with_error
from dafilter._state.fields import fields_of, is_spatial
from dafilter._state.layout import Layout
from dafilter._state.wrapper import inner_model, with_inner
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import InputError

ERROR = "error"
Values = Mapping[str, Array]  # "noise" or "continuous_noise" → (d,), and "error" → (p,)
_MOST_APART = 12  # sizes of one sort that are sought one by one


class Group(NamedTuple):
    """Components or sensors whose sizes are sought as one.

    Attributes:
        is_alike: they are one quantity, and so get one value. Otherwise they get one factor on first
            guesses of their own.
    """

    target: str
    label: str
    indices: Indices
    is_alike: bool


class Elements(NamedTuple):
    """The components, or the sensors. Those of one of the `kinds` are the same quantity."""

    names: list[str]
    kinds: list[str]
    is_auto: Mask
    groups: list[Group]


def has_auto_error(observations: Observations) -> bool:
    assert observations.error is not None
    return bool(unsized_parts(observations.error, np.arange(observations.size)))


def elements_of(filtering: Filtering, layout: Layout) -> dict[str, Elements]:
    """For each target that has an "auto"."""
    sensors = _sensors(filtering.observations, layout)
    return noises_of(filtering.model, layout) | ({ERROR: sensors} if sensors.groups else {})


def noises_of(whole: ForecastModel, layout: Layout) -> dict[str, Elements]:
    model = inner_model(whole)
    return {key: _components(key, getattr(model, key), layout) for key in auto_noises(model)}


def sized(filtering: Filtering, values: Values) -> Filtering:
    """With these values wherever it has "auto"."""
    observations = filtering.observations
    if ERROR in values:
        assert observations.error is not None
        observations = with_error(observations, with_sizes(observations.error, values[ERROR]))
    model = sized_model(filtering.model, values)
    return dataclasses.replace(filtering, model=model, observations=observations)


def sized_model(whole: ForecastModel, values: Values) -> ForecastModel:
    keys = auto_noises(inner_model(whole))
    if not keys:
        return whole
    model = copy.copy(inner_model(whole))
    for key in keys:
        given = with_blanks(getattr(model, key), key)
        noise = np.where(np.isnan(given), values[key], given)
        setattr(model, key, noise[0].item() if (noise == noise[0]).all() else noise)
    return with_inner(whole, model)


def _components(key: str, setting: object, layout: Layout) -> Elements:
    given = with_blanks(setting, key)
    if given.shape not in ((), (layout.own,)):
        raise InputError(
            f"{key} is a list of {len(given)}, but {layout.owner} has {layout.own} components. Give "
            '"auto" alone, or an entry for each.'
        )
    is_auto = np.broadcast_to(np.isnan(given), layout.own).copy()
    names = [layout.label(k) for k in range(layout.own)]
    if not is_spatial(layout):
        groups = _grouped(key, names, names, np.flatnonzero(is_auto), "the state")
        return Elements(_distinct(names), names, is_auto, groups)
    kinds = np.empty(layout.own, object)
    groups = []
    for name, cells in fields_of(layout).items():
        kinds[cells] = name
        if is_auto[cells].any():
            groups.append(Group(key, name, cells[is_auto[cells]], True))
    return Elements(_distinct(names), kinds.tolist(), is_auto, groups)


def _sensors(observations: Observations, layout: Layout) -> Elements:
    assert observations.error is not None
    assert observations.operator is not None
    count = observations.size
    parts = unsized_parts(observations.error, np.arange(count))
    names = _distinct(
        [x or f"sensor {k}" for k, x in enumerate(observations.names or [""] * count)]
    )
    is_auto = np.zeros(count, bool)
    if not parts:
        return Elements(names, names, is_auto, [])

    quantities = np.array([*map(layout.label, range(layout.observable)), ""], object)
    if is_spatial(layout):
        for name, cells in fields_of(layout).items():
            quantities[cells] = name
    measured = quantities[quantities_of(observations.operator, layout.observable, count)]
    stated = provenance_of(observations).quantities
    kinds = [""] * count
    groups = []
    for number, (law, sensors) in enumerate(parts):
        among = f" in table {number + 1}" * (len(parts) > 1)
        for k in sensors.tolist():
            quantity = measured[k] or (stated[k] if len(stated) == count else "")
            units = (
                f" ({observations.units[k]})"
                if observations.units and observations.units[k]
                else ""
            )
            kinds[k] = (
                f"sensors of {quantity}{units}{among}" if quantity else f"sensors{units}{among}"
            )
        own = sensors[np.broadcast_to(np.isnan(law.given), len(sensors))]
        is_auto[own] = True
        is_known = all(measured[own])
        if is_spatial(layout) and (is_known or len(own) > _MOST_APART):
            groups += _by_label(ERROR, kinds, own, is_known)
        else:
            groups += _grouped(ERROR, names, kinds, own, f"sensors{among}", is_known)
    return Elements(names, kinds, is_auto, groups)


def _grouped(
    target: str,
    names: list[str],
    kinds: list[str],
    chosen: Indices,
    label_of_all: str,
    are_alike: bool = True,
) -> list[Group]:
    """One by one if they are few, or else by kind if those are few, or else all as one."""
    for labels, is_alike in ((names, True), (kinds, are_alike)):
        groups = _by_label(target, labels, chosen, is_alike)
        if len(groups) <= _MOST_APART:
            return groups
    return [Group(target, label_of_all, chosen, False)]


def _by_label(target: str, labels: list[str], chosen: Indices, is_alike: bool) -> list[Group]:
    members: dict[str, list[int]] = {}
    for k in chosen.tolist():
        members.setdefault(labels[k], []).append(k)
    return [Group(target, label, np.array(own), is_alike) for label, own in members.items()]


def _distinct(names: list[str]) -> list[str]:
    if len(set(names)) == len(names):
        return names
    return [f"{name}[{k}]" for k, name in enumerate(names)]
