"""A position meets a coordinate, and an observation a field, only as the same quantity."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dafilter._core.model import ForecastModel
from dafilter._geometry.grid import Grid, grid_of
from dafilter._geometry.space import Vertical
from dafilter._series.observations import LevelKind, Observations, Provenance, provenance_of
from dafilter._state.identity_model import IdentityModel
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices
from dafilter._support.axes import NAMED_LEVELS
from dafilter._support.errors import InputError, listing
from dafilter._support.labels import plain
from dafilter._support.units import are_convertible, factor_between, is_unit
from dafilter.observations._records import LEVEL_NUMBERS, SURFACE

# CF's parametric coordinates (appendix D), whose values are neither lengths nor pressures.
_PARAMETRIC = re.compile(r"(ocean_(s|sigma|double_sigma)|atmosphere_(sigma|ln_pressure))[_/]\w+")
_SIGMA_NAMES = re.compile(r"sig(ma|lay|lev)\w*|s_(rho|w)")  # for those that have no attributes
# How the names of DART's kinds end, for the quantities that often share a file.
_QUANTITIES = {
    "a temperature": "TEMPERATURE|SST|DEWPOINT",
    "a salinity": "SALINITY|SSS",
    "an eastward velocity": "U_(WIND|CURRENT)(_COMPONENT)?",
    "a northward velocity": "V_(WIND|CURRENT)(_COMPONENT)?",
    "a humidity": "HUMIDITY",
    "a pressure": "PRESSURE|ALTIMETER",
    "a sea level": "SSH|SEA_SURFACE_(HEIGHT|ANOMALY)",
}
_KEYS = "`coordinates` in [prior] or among the field's attributes, or name the model's `format`"


class Levels(NamedTuple):
    """Those of some sensors, which are all of one kind."""

    sensors: Indices
    values: Array
    kind: LevelKind

    @property
    def like(self) -> str:
        """A unit of their quantity, or "" if nothing tells."""
        return self.kind.units or NAMED_LEVELS.get(self.kind.column, ("", None))[0]


def levels_of(series: Observations, positions: Array, axis: int | None) -> list[Levels]:
    """`axis` is the column of the `positions` that holds the levels, if one does."""
    known = provenance_of(series)
    values = np.full(len(positions), np.nan) if axis is None else positions[:, axis]
    if not known.level_kinds:
        if axis is None:
            return []
        column = plain(known.axes)[axis] if known.axes else ""
        return [Levels(np.arange(len(values)), values, LevelKind(column, *known.levels))]
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(known.level_kinds))}
    of_sensors = np.array([numbers[kind] for kind in known.level_kinds])
    groups = [np.flatnonzero(of_sensors == number) for number in numbers.values()]
    return [Levels(x, values[x], kind) for x, kind in zip(groups, numbers, strict=True)]


def positions_for(
    series: Observations, model: ForecastModel, layout: Layout, field: str | None
) -> Array:
    """The sensors' positions, as the model counts them. `layout` is the model's outline."""
    assert series.positions is not None
    known = provenance_of(series)
    positions = series.positions.copy()
    if layout.grid is not None:
        require_same_surface(known, layout.grid)
    vertical = layout.space and layout.space.vertical
    if not vertical:
        return positions
    if known.level_kinds and positions.shape[1] == len(layout.axes) - 1:
        positions = np.insert(positions, vertical.axis, np.nan, axis=1)
    if not vertical.axis < positions.shape[1] == len(layout.axes):
        return positions
    is_index = layout.grid is not None and vertical.name in layout.grid.indices
    for levels in levels_of(series, positions, vertical.axis):
        if levels.kind.units == SURFACE:
            grid = _grid_of(model)
            found: Any = np.nan if grid is None else grid.surface_level()
        elif levels.kind.units == LEVEL_NUMBERS:
            found = _numbered_levels(levels.values, _grid_of(model), field, vertical)
        else:
            found = in_terms_of(vertical, is_index, levels, positions[levels.sensors, 1])
        positions[levels.sensors, vertical.axis] = found
    return positions


def in_terms_of(vertical: Vertical, is_index: bool, levels: Levels, latitudes: Array) -> Array:
    """The levels' values on a model's `vertical`, which may be one that only counts."""
    column, units, points_down = levels.kind
    _require_same_level(column, units, vertical, is_index)
    if points_down is None and column not in plain([vertical.name]):
        points_down = NAMED_LEVELS.get(column, ("", None))[1]
    return _converted(levels.values, latitudes, vertical, units, points_down)


def _grid_of(model: ForecastModel) -> Grid | None:
    model = IdentityModel(model) if hasattr(model, "data_vars") else model
    return grid_of(model.grid, model.names)


def require_same_surface(known: Provenance, grid: Grid) -> None:
    """A plane whose axes have no units may well be in degrees, so only its user can tell."""
    if grid.on_earth or not (known.is_on_earth or {"lon", "lat"} <= set(plain(known.axes))):
        return
    for axis, units in grid.units.items():
        if grid.vertical is not None and axis == grid.vertical.name:
            continue
        if axis in grid.indices or factor_between(units, "m") is not None:
            kind = "only counts the cells" if axis in grid.indices else f"is in {units}"
            raise InputError(
                f"The observations have longitudes and latitudes, but the grid has none: its {axis} "
                f"{kind}. Name the variables that hold them with {_KEYS}."
            )


def _require_same_level(column: str, units: str, vertical: Vertical, is_index: bool) -> None:
    """`column` is the name of the observations' level, and `units` are its own, if it has any."""
    if not units and column in plain([vertical.name]):
        return
    is_parametric = _PARAMETRIC.fullmatch(vertical.standard_name) is not None
    like = units or NAMED_LEVELS.get(column, ("", None))[0]
    if column == "z" and is_parametric:  # elsewhere z may be anything, such as a level's number
        like = like or "m"
    if not (are_convertible(like, "m") or are_convertible(like, "Pa")):
        return
    if is_index:
        found = "only counts the levels"
    elif is_parametric:
        found = f"is an {vertical.standard_name}"
    elif not is_unit(vertical.units) and _SIGMA_NAMES.fullmatch(vertical.name.lower()):
        found = "is a share of the column"
    elif not units and is_unit(vertical.units) and not _may_stand_for(like, vertical):
        found = f"is in {vertical.units}"
    else:
        return
    raise InputError(
        f"The observations' levels are {f'in {units}' if units else f'a {column}'}, but the model's "
        f"{vertical.name} {found}. Name a variable that holds each cell's depth, height or pressure "
        f"with {_KEYS}. Or give the levels in a column named {vertical.name}."
    )


def _may_stand_for(like: str, vertical: Vertical) -> bool:
    """The sea's pressure in decibars is within 2% of its depth in metres, and often passes for it."""
    if are_convertible(like, vertical.units):
        return True
    if like == "m":
        return factor_between(vertical.units, "dbar") == 1
    return bool(vertical.points_down) and factor_between(vertical.units, "m") == 1


def _numbered_levels(
    numbers: Array, grid: Grid | None, field: str | None, vertical: Vertical
) -> Array:
    """The model's vertical coordinate at these levels, which count from 1 in the stored order."""
    if grid is None:  # the model lists its positions, and so numbers the levels itself
        return numbers
    axes = [f.axes.get(vertical.name) for f in grid.fields if field in (None, f.name)]
    if not axes or axes[0] is None or axes[0].size == 1:
        return numbers
    if axes[0].size != max(axes[0].shape):
        raise InputError(
            f"The observations give the numbers of model levels, but {vertical.name} differs from "
            "column to column. Convert them, or give your own operator."
        )
    levels = axes[0].ravel()
    if vertical.units in ("", "1") and levels.min() >= 1 and (abs(np.diff(levels)) == 1).all():
        return numbers  # the axis holds the levels' numbers, perhaps of only a part of the column
    # A number beyond either end must give a level beyond it, so that its sensor is outside.
    below = np.nan_to_num(numbers - 1).clip(0, len(levels) - 2).astype(np.intp)
    found = levels[below] + (numbers - 1 - below) * np.diff(levels)[below]
    return np.asarray(found)


def _converted(
    levels: Array, latitudes: Array, vertical: Vertical, units: str, points_down: bool | None
) -> Array:
    """The sensors' own, as the model counts them."""
    levels = -levels if {points_down, vertical.points_down} == {True, False} else levels
    if not (units and vertical.units) or units == vertical.units:
        return levels
    if factor := factor_between(units, vertical.units):
        return levels * factor
    decibars = (
        factor_between(units, "dbar") if vertical.points_down else units in ("dbar", "decibar")
    )
    if decibars and (factor := factor_between("m", vertical.units)):
        # The sea's pressure as a depth, after Saunders (1981).
        levels = levels * decibars
        gravity = 5.92e-3 + 5.25e-3 * np.sin(np.radians(latitudes)) ** 2
        return levels * (1 - gravity - 2.21e-6 * abs(levels)) * factor
    raise InputError(
        f"The observations' vertical levels are in {units}, but the model's {vertical.name} is in "
        f"{vertical.units}. Convert them, or give your own operator."
    )


def require_one_quantity(quantities: Iterable[str], field: str, units: str) -> None:
    """Of the kinds of observation that are all to be compared with one field, which has these units."""
    kinds = {}
    for name in dict.fromkeys(quantities):
        for quantity, ending in _QUANTITIES.items():
            if re.fullmatch(rf"\w+_({ending})", name):
                kinds[name] = quantity
    remedy = (
        "Give each kind its field: with `kinds` in an analysis, and in a run with its own "
        "[[observations]], `columns` and `field`."
    )
    if len(set(kinds.values())) > 1:
        raise InputError(
            f"{listing(kinds)} are different quantities, and cannot all be the field {field}. {remedy}"
        )
    for name, quantity in kinds.items():
        is_temperature = quantity == "a temperature"
        # UDUNITS takes C for the coulomb, so only a unit of temperature or of speed is trusted.
        if are_convertible(units, "m/s" if is_temperature else "K"):
            raise InputError(f"{name} is {quantity}, but {field} is in {units}. {remedy}")
