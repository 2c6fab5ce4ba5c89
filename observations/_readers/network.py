"""The sensors of a netCDF variable: which one each value belongs to, and its name and place."""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.axes import is_pressure, points_down
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.labels import plain
from dafilter.observations._readers import cf
from dafilter.observations._readers.groups import bare
from dafilter.observations._readers.options import FOUND, Options, as_list
from dafilter.observations._readers.sampling import Sampling
from dafilter.observations._readers.sizes import (
    FOR_AN_INDEX,
    require_room_for_sensors,
    require_size,
)


class Sensors(NamedTuple):
    """Those of one variable."""

    of_values: Indices  # each value's
    names: list[str]
    positions: Array | None
    grid: dict[str, Array]


class Network:
    """The stations, profiles or pixels of a file whose times are in the variable `time`.

    Attributes:
        levels: the units of the sensors' levels, and whether they count downwards.
    """

    def __init__(self, file: Sampling, time: str, options: Options) -> None:
        self.file = file
        self.options = options
        self.levels: tuple[str, bool | None] = ("", None)
        self._time = time
        self._feature = str(file.attributes.get("featureType", "")).lower()

    def coordinates(self, name: str) -> list[str]:
        """The variables that say when and where this one's values were observed."""
        return [self._time, *self._placing(name).values(), *self._named_positions()]

    def _named_positions(self) -> list[str]:
        if self.options.position == FOUND:
            return []
        return [self.file.name(name) for name in as_list(self.options.position)]

    def sensors(
        self, name: str, ticks: Indices, is_kept: Mask, is_present: Mask, is_alone: bool
    ) -> Sensors:
        """`ticks` number each value's time."""
        file, dims = self.file, self.file.variables[name].dims
        along, placing = self._along(dims), self._placing(name)
        axes = [*(file.lineage(along)[1:][-1:] if along else ()), *(d for d in dims if d != along)]
        if self.options.position == FOUND:
            chosen = [
                placing[role] for role in ("longitude", "latitude", "vertical") if role in placing
            ]
            chosen = chosen if {"longitude", "latitude"} <= placing.keys() else []
        else:
            chosen = self._named_positions()
        if len(chosen) == 3:
            attributes = file.variables[chosen[2]].attrs
            self.levels = str(attributes.get("units", "")), points_down(chosen[2], attributes)
        if wrong := [other for other in chosen if not file.covers(dims, other)]:
            raise InputError(f"{listing(wrong)} must vary by sensor alone. Check `position`.")
        numbers, places = self._numbered(axes, dims), chosen or list(placing.values())
        moving = [n for n in places if self._place_of_each(n, axes, dims) is None]
        # A buoy that swings on its mooring is one sensor. Places are told apart where they must be.
        if moving and not chosen and self._feature not in ("point", "profile", "timeseriesprofile"):
            slots = (ticks * (numbers.max() + 1) + numbers)[is_kept & is_present]
            is_swath = any(file.variables[n].ndim > 1 for n in moving) and not self._feature
            moving = moving if is_swath or len(np.unique(slots)) < len(slots) else []
        if moving:  # a level's number says nothing if its height changes
            own = {d for other in moving for d in file.variables[other].dims}
            axes = [d for d in axes if d not in own or d == self._station(dims)]
            numbers = self._numbered(axes, dims)
        names = self._labels(name, axes, is_alone)
        wanted = chosen or [placing[role] for role in ("longitude", "latitude") if role in placing]
        known = {n: at for n in wanted if (at := self._place_of_each(n, axes, dims)) is not None}
        gridded = [str(d) for d in axes if d in dims and self._is_axis(d) and not moving]
        grid = {plain([d])[0]: self._numbers(d, axes) for d in gridded}
        if moving:
            keys = np.column_stack([numbers, *(self._numbers(other, dims) for other in moving)])
            is_placed = is_kept & ~np.isnan(keys).any(axis=1)
            _warn_of_unplaced(name, moving, is_kept & is_present & ~is_placed)
            distinct, inverse = np.unique(keys[is_placed], axis=0, return_inverse=True)
            numbers, base = np.full(len(keys), -1), distinct[:, 0].astype(np.intp)
            numbers[is_placed] = inverse.ravel()
            names = [
                " ".join([names[k], *(f"{n}={x:.7g}" for n, x in zip(moving, row, strict=True))])
                for k, row in zip(base, distinct[:, 1:], strict=True)
            ]
            known = {n: values[base] for n, values in known.items()}
            known |= zip(moving, distinct[:, 1:].T, strict=True)
        is_located = set(wanted) <= known.keys() and (chosen or len(wanted) == 2)
        positions = np.column_stack([known[n] for n in wanted]) if is_located else None
        if chosen and positions is not None and not moving:
            is_unplaced = np.isnan(positions.sum(axis=1))[numbers]
            _warn_of_unplaced(name, chosen, is_kept & is_present & is_unplaced)
        return Sensors(numbers, names, positions, grid)

    def _is_axis(self, dimension: Hashable) -> bool:
        variable = self.file.variables.get(str(dimension))
        return (
            variable is not None and variable.dims == (dimension,) and variable.dtype.kind in "fiu"
        )

    def _place_of_each(self, name: str, axes: list[Hashable], dims: Any) -> Array | None:
        """A coordinate for each combination of `axes`; None if it moves."""
        if set(self.file.variables[name].dims) <= set(axes):
            return self._numbers(name, axes)
        values, numbers = self._numbers(name, dims), self._numbered(axes, dims)
        places, is_known = np.full(len(self._numbered(axes, axes)), np.nan), ~np.isnan(values)
        places[numbers[is_known]] = values[is_known]
        return places if (places[numbers] == values)[is_known].all() else None

    def _numbers(self, name: str, dims: Any) -> Array:
        values = cf.known_numbers(self.file.read(name))
        return self.file.spread(values, self.file.variables[name].dims, dims).ravel()

    def _numbered(self, axes: list[Hashable], dims: Any) -> Indices:
        """For each value, its place among all combinations of `axes`."""
        shape = [self.file.size(axis) for axis in axes]
        count = int(np.prod(shape, dtype=float))
        require_size(count, listing(axes), FOR_AN_INDEX)
        return self.file.spread(np.arange(count).reshape(shape), axes, dims).ravel()

    def _station(self, dims: Any) -> Hashable | None:
        """The dimension that has the stations' names, or else their places."""
        reached = {d for own in dims for d in self.file.lineage(own)}
        single = {
            n: v for n, v in self.file.variables.items() if v.ndim == 1 and v.dims[0] in reached
        }
        named = [
            v
            for v in single.values()
            if str(v.attrs.get("cf_role", "")).startswith(("timeseries", "traj"))
        ]
        placed = [v for name, v in single.items() if cf.role_of(name, v) == "longitude"]
        return next((v.dims[0] for v in named + placed), None)

    def _along(self, dims: Any) -> Hashable | None:
        """The dimension along which one sensor's values follow each other."""
        timed = self.file.variables[self._time].dims
        found = [d for d in dims if set(self.file.lineage(d)) & set(timed)]
        if len(found) > 1:
            marked = [d for d in found if d in (self._time, "time")]
            found = marked or [d for d in found if d != self._station(dims)]
        return found[-1] if found else None

    def _placing(self, name: str) -> dict[str, str]:
        """Role → variable. `coordinates` decides (CF 5); then its own axes; then any that fits."""
        file, dims = self.file, self.file.variables[name].dims
        listed = [
            *self.file.listed(name, "coordinates"),
            *(str(d) for d in dims if str(d) in file.variables),
        ]
        along, found = self._along(dims), dict[str, str]()
        near = [n for n in file.variables if n not in file.distant]
        pressures = []
        for group in (listed, file.coordinates, near, self._distant_coordinates(dims)):
            fitting = [
                n for n in file.variables if n in group and n != name and file.covers(dims, n)
            ]
            # A nominal place comes before a precise one that moves, and a station's before the site's.
            fitting.sort(key=lambda n: (along in file.variables[n].dims, -file.variables[n].ndim))
            for other in fitting:
                variable = file.variables[other]
                role = cf.role_of(bare(other), variable)
                is_coordinate = other in listed or other in file.coordinates
                if role and (role != "vertical" or is_coordinate or "axis" in variable.attrs):
                    found.setdefault(role, other)
                elif is_coordinate and is_pressure(variable.attrs):
                    pressures.append(other)
        if pressures:
            found.setdefault("vertical", pressures[0])
        return found

    def _distant_coordinates(self, dims: Any) -> list[str]:
        """Those in other groups, such as IODA's MetaData, that have no rival for their role."""
        file = self.file
        fitting = [name for name in file.distant if file.covers(dims, name)]
        roles = {name: cf.role_of(bare(name), file.variables[name]) for name in fitting}
        counts = Counter(roles.values())
        return [name for name, role in roles.items() if role and counts[role] == 1]

    def _labels(self, name: str, axes: list[Hashable], is_alone: bool) -> list[str]:
        file = self.file
        require_room_for_sensors(math.prod(map(file.size, axes)), name)
        parts = [] if is_alone and axes else [[file.paths[name]]]
        for axis in axes:
            own = {n: v for n, v in file.variables.items() if v.dims == (axis,)}
            named = [n for n, v in own.items() if "cf_role" in v.attrs]
            source = next((n for n in [*named, str(axis)] if n in own), None)
            texts = list(file.labels(source)) if source else [str(row) for row in file.rows(axis)]
            parts.append(texts if named or len(axes) == 1 else [f"{axis}={text}" for text in texts])
        return [" ".join(words) for words in itertools.product(*parts)]


def _warn_of_unplaced(name: str, coordinates: list[str], is_lost: Mask) -> None:
    if is_lost.any():
        message = (
            f"{is_lost.sum()} value(s) of {name} lack {listing(coordinates)}, and are left out."
        )
        warnings.warn(message, DafilterWarning, stacklevel=2)
