"""Observations in CF netCDF files and xarray objects."""

import dataclasses
import itertools
import math
import warnings
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.axes import is_pressure, points_down
from dafilter._support.clock import is_date
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.labels import plain
from dafilter.observations._readers import argo, cf, quality
from dafilter.observations._readers.fills import Fills
from dafilter.observations._readers.groups import Groups, bare, homes_of, path_among, scope_of
from dafilter.observations._readers.options import FOUND, TABLE_KEYS, Options, as_list
from dafilter.observations._readers.period import in_period
from dafilter.observations._readers.sampling import Sampling
from dafilter.observations._readers.sizes import (
    FOR_AN_INDEX,
    require_room_for_sensors,
    require_size,
)
from dafilter.observations._readers.spans import lengths_between, statistic_of
from dafilter.observations._records import Content, Records


class _Sensors(NamedTuple):
    """Those of one variable."""

    of_values: Indices  # each value's
    names: list[str]
    positions: Array | None
    grid: dict[str, Array]


def from_groups(groups: Groups, options: Options) -> Content:
    """A sensor is one variable at one station, level or point of a grid."""
    options.warn_of_unused(TABLE_KEYS, "netCDF")
    if len(as_list(options.time)) > 1:
        raise InputError("In netCDF, `time` is one variable. Name that with the whole time.")
    everything = (entry for data in groups.values() for entry in data.variables.items())
    if options.position and not options.time and not any(map(_may_be_a_time, everything)):
        groups = groups | {"": groups[""].assign(time=0.0)}  # a single analysis needs none
    observed = _observed(groups, options)
    fills = Fills(options, list(homes_of(groups)))
    errors = options.errors_for(len(observed)) or [""] * len(observed)
    parts, all_sensors, first = [], [], 0
    units, quantities, statistics = [], [], []
    for (reader, name), error in zip(observed, errors, strict=True):
        records, sensors = reader.records(name, error, fills, is_alone=len(observed) == 1)
        parts.append(records._replace(sensors=records.sensors + first))
        all_sensors.append(sensors)
        count = len(sensors.names)
        first += count
        units += [str(cf.attribute(reader.file.variables[name], "units"))] * count
        quantities += [name] * count
        statistics += [reader.statistics[name]] * count
    fills.announce()
    if len({part.times.dtype.kind for part in parts}) > 1:
        raise InputError("The groups count their times in different ways. Read each by itself.")
    places, grids = [s.positions for s in all_sensors], [s.grid for s in all_sensors]
    labels = {
        "units": units,
        "positions": None if any(p is None for p in places) else np.vstack(places),  # type: ignore[arg-type]
        "quantities": quantities,
        "levels": observed[-1][0].levels,
        "statistic": statistics,
        "grid": {
            a: np.hstack([g[a] for g in grids]) for a in grids[0] if all(a in g for g in grids)
        },
    }
    records = Records.joined(parts)
    return Content(records, [label for s in all_sensors for label in s.names], labels)


def _observed(groups: Groups, options: Options) -> list[tuple["_Reader", str]]:
    """Each variable that is asked for, after the reader of its group."""
    homes = homes_of(groups)
    asked = as_list(options.columns or options.value)
    paths = [path_among(list(homes), name) for name in asked]
    if not paths:
        has_own_data = any(v.ndim and v.dims != (k,) for k, v in groups[""].data_vars.items())
        if len(groups) > 1 and not has_own_data:
            raise InputError(
                "Which variables of the file's groups are observed? Set `columns` from: "
                f"{listing((path for path, home in homes.items() if home), 20)}."
            )
        reader = _Reader(Sampling(scope_of(groups, "")), options)
        return [(reader, reader.names[0])]
    readers = {}
    for home in dict.fromkeys(homes[path] for path in paths):
        columns = [path for path in paths if homes[path] == home]
        file = Sampling(scope_of(groups, home))
        readers[home] = _Reader(file, dataclasses.replace(options, columns=columns))
    return [(readers[homes[path]], readers[homes[path]].file.name(path)) for path in paths]


def _may_be_a_time(entry: tuple[Hashable, xr.Variable]) -> bool:
    name, v = entry
    marks = f"{name} {v.attrs.get('standard_name')} {cf.attribute(v, 'units')}"
    return (
        v.dtype.kind in "MO"
        or "time" in marks
        or " since " in marks
        or str(v.attrs.get("axis")) == "T"
    )


class _Reader:
    def __init__(self, file: Sampling, options: Options) -> None:
        self.file = file
        self.options = options
        self.statistics: dict[str, str] = {}
        self.levels: tuple[str, bool | None] = ("", None)
        self._feature = str(file.attributes.get("featureType", "")).lower()
        self._selected = {file.name(name) for name in options.select or ()}
        self.names = [file.name(name) for name in as_list(options.columns or options.value)]
        self._time = file.name(as_list(options.time)[0]) if options.time else self._time_variable()
        self.names = self.names or [self._only_variable()]
        quality.describe_flags(file)
        argo.use_adjusted(file, self.names, self._selected)
        for dimension in {d for name in self.names for d in file.variables[name].dims}:
            for ragged in reversed(file.lineage(dimension)[:-1]):  # room that was left unused
                file.keep(ragged, file.parent_of(ragged) >= 0)
        time_dims = file.variables[self._time].dims
        if len(time_dims) == 1 and not (options.start is None and options.end is None):
            times, is_known = cf.times_of(file.read(self._time), self._time)
            file.keep(time_dims[0], np.flatnonzero(is_known)[in_period(times[is_known], options)])
        self._masks = file.select(options.select or {})
        require_size(sum(map(file.count, self.names)), listing(self.names))

    def _time_variable(self) -> str:
        def is_marked(name: str, v: xr.Variable) -> bool:
            return (
                "time" in (bare(name), str(v.attrs.get("standard_name")))
                or str(v.attrs.get("axis")) == "T"
            )

        def is_dated(v: xr.Variable) -> bool:
            if v.dtype.kind == "O" and v.ndim == 1 and "source" not in v.encoding:
                return is_date(first := v[0].values.item()) and not isinstance(first, str)
            return v.dtype.kind == "M" or " since " in str(cf.attribute(v, "units"))

        variables = {name: v for name, v in self.file.variables.items() if v.size}
        if self.names:
            dims = variables.get(self.names[0], xr.Variable((), 0)).dims
            variables = {name: v for name, v in variables.items() if self.file.covers(dims, name)}
        bounds = {
            str(cf.attribute(v, key))
            for v in variables.values()
            for key in ("bounds", "climatology")
        }
        variables = {name: v for name, v in variables.items() if name not in bounds}
        marked = [name for name, v in variables.items() if is_marked(name, v)]
        dated = [name for name, v in variables.items() if is_dated(v)]
        # Other groups are searched only if there is no time in the variable's own, or above it.
        near = [[n for n in names if n not in self.file.distant] for names in (marked, dated)]
        candidates = []
        for lists in near, [marked, dated]:
            candidates += [[n for n in names if variables[n].ndim] for names in lists] + lists
        found = next(filter(None, candidates), [])
        listed = [
            n for n in found if self.names and n in self.file.listed(self.names[0], "coordinates")
        ]
        if len(found := listed or found) != 1:
            raise InputError(
                "Which variable is the time? Set `time` to one of: "
                f"{listing(found or self.file.variables)}."
            )
        return found[0]

    def _only_variable(self) -> str:
        file, options = self.file, self.options
        other = {
            self._time,
            *file.coordinates,
            *file.distant,
            *as_list(options.error_sd or options.error_variance),
        }
        for name in file.variables:
            for key in ("bounds", "coordinates", "ancillary_variables", "climatology"):
                other.update(self.file.listed(name, key))
        found = [
            name
            for name, v in file.variables.items()
            if cf.holds_numbers(v) and v.ndim and v.dims != (name,) and name not in other
            if file.covers(v.dims, self._time)
            and cf.role_of(name, v) not in ("longitude", "latitude")
            if not v.attrs.keys() & {"instance_dimension", "sample_dimension", "cf_role"}
        ]
        found = [name for name in found if name not in self._selected] or found
        if len(found) != 1:
            choices = listing([*found, *sorted(file.distant)], 20)
            raise InputError(f"Which variables are observed? Set `columns` from: {choices}.")
        return found[0]

    def records(
        self, name: str, error: str, fills: Fills, is_alone: bool
    ) -> tuple[Records, _Sensors]:
        """Unless the variable `is_alone`, its name is part of its sensors' names."""
        file, dims = self.file, self.file.variables[name].dims
        is_numeric = cf.holds_numbers(file.variables[name]) or file.variables[name].dtype == bool
        if not is_numeric or not file.covers(dims, self._time):
            raise InputError(f"{name} is not a series of numbers over time. Check `columns`.")

        def beside(values: NDArray[Any], other: str) -> NDArray[Any]:
            if not file.covers(dims, other):
                raise InputError(f"{other} has dimensions that {name} lacks. Name another.")
            return file.spread(values, file.variables[other].dims, dims).ravel()

        values = cf.numbers_of(file.read(name)).ravel()
        _warn_of_range(name, values)
        values = fills.cleaned(values, file.paths[name])
        for other, is_kept in self._masks:
            values[~beside(is_kept, other)] = np.nan
        placing = [self._time, *self._placing(name).values(), *self._named_positions()]
        is_bad = quality.bad_values(file, name, placing, np.isfinite(values), self._selected)
        values[is_bad] = np.inf
        variances = np.full(len(values), np.nan)
        if error:
            error = file.name(error)
            sizes = fills.without_declared(cf.numbers_of(file.read(error)), file.paths[error])
            sizes = beside(sizes, error)
            variances = np.sign(sizes) * sizes**2 if self.options.error_sd else sizes
        times, is_kept = cf.times_of(file.read(self._time), self._time)
        if lost := np.count_nonzero(~beside(is_kept, self._time) & (abs(values) < 1e30)):
            message = f"{lost} value(s) of {name} have no time in {self._time}, and are left out."
            warnings.warn(message, DafilterWarning, stacklevel=2)
        is_kept = is_kept.copy()
        is_kept[is_kept] = in_period(times[is_kept], self.options)
        if not is_kept.any() or not len(values):
            raise InputError(f"{name} has no values with a time. Check the file, and `select`.")
        ticks = beside(
            np.unique(times[is_kept], return_inverse=True)[1]
            .ravel()[np.cumsum(is_kept) - 1]
            .reshape(times.shape),
            self._time,
        )
        is_kept = beside(is_kept, self._time)
        sensors = self._sensors(name, ticks, is_kept, abs(values) < 1e30, is_alone)
        is_kept = is_kept & (sensors.of_values >= 0)
        records = Records(beside(times, self._time), sensors.of_values, values, variances)
        records = records.where(is_kept)
        if bounds := self._bounds_for(name):
            starts, ends = (beside(side, self._time)[is_kept] for side in bounds)
            records = records._replace(
                times=ends, spans=lengths_between(starts, ends, self.options.time_unit)
            )
        return records, sensors

    def _bounds_for(self, name: str) -> list[NDArray[Any]] | None:
        """The start and the end at each time, if its values are sums or means between those."""
        options, file, time = self.options, self.file, self.file.variables[self._time]
        listed = self.file.listed(self._time, "bounds") if options.span is None else []
        names = {"time", self._time, *map(str, time.dims)}
        statistic = self.statistics[name] = options.statistic or (
            statistic_of(file.variables[name], name, names, bool(listed))
            if options.span is None
            else "point"
        )
        if statistic == "point" or not listed:
            return None
        bounds = file.read(listed[0]).transpose(*time.dims, ...).copy(deep=False)
        inherited = {key: cf.attribute(time, key) for key in ("units", "calendar")}
        bounds.attrs = {key: value for key, value in inherited.items() if value} | bounds.attrs
        edges, is_known = cf.times_of(bounds, listed[0])
        is_timed = cf.times_of(file.read(self._time), self._time)[1]
        if edges.shape[-1] != 2 or not is_known[is_timed].all():
            raise InputError(
                f'{listed[0]} lacks a start or an end. Give `span`, or statistic = "point".'
            )
        return [edges.min(axis=-1), edges.max(axis=-1)]

    def _named_positions(self) -> list[str]:
        if self.options.position == FOUND:
            return []
        return [self.file.name(name) for name in as_list(self.options.position)]

    def _sensors(
        self, name: str, ticks: Indices, is_kept: Mask, is_present: Mask, is_alone: bool
    ) -> _Sensors:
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
        return _Sensors(numbers, names, positions, grid)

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


def _warn_of_range(name: str, values: Array) -> None:
    """Arithmetic in xarray keeps a variable's valid range, which may then fit nothing."""
    if np.isinf(values).any() and not np.isfinite(values).any():
        warnings.warn(
            f"Every value of {name} lies outside its valid range, and is left out. If its units "
            "were changed, correct or remove valid_range, valid_min and valid_max.",
            DafilterWarning,
            stacklevel=2,
        )
