"""Observations in CF netCDF files and xarray objects."""

import dataclasses
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dafilter._support.arguments import Array
from dafilter._support.clock import is_date
from dafilter._support.errors import DafilterWarning, InputError, NothingObservedError, listing
from dafilter.observations._readers import argo, cf, quality
from dafilter.observations._readers.fills import Fills
from dafilter.observations._readers.groups import Groups, bare, homes_of, path_among, scope_of
from dafilter.observations._readers.network import Network, Sensors
from dafilter.observations._readers.options import FOUND, TABLE_KEYS, Options, as_list
from dafilter.observations._readers.period import in_period
from dafilter.observations._readers.sampling import Sampling
from dafilter.observations._readers.sizes import (
    require_size,
)
from dafilter.observations._readers.spans import lengths_between, statistic_of
from dafilter.observations._records import Content, Records


def from_groups(groups: Groups, options: Options) -> Content:
    """A sensor is one variable at one station, level or point of a grid."""
    options.warn_of_unused(TABLE_KEYS, "netCDF")
    if len(as_list(options.time)) > 1:
        raise InputError("In netCDF, `time` is one variable. Name that with the whole time.")
    everything = (entry for data in groups.values() for entry in data.variables.items())
    is_timed = not options.position or options.time or any(map(_may_be_a_time, everything))
    if not is_timed:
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
        "is_on_earth": options.position == FOUND,
        "levels": observed[-1][0].network.levels,
        "time_name": bare(observed[-1][0].time_name) if is_timed else "",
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
        self._selected = {file.name(name) for name in options.select or ()}
        self.names = [file.name(name) for name in as_list(options.columns or options.value)]
        self.time_name = (
            file.name(as_list(options.time)[0]) if options.time else self._time_variable()
        )
        self.names = self.names or [self._only_variable()]
        self.network = Network(file, self.time_name, options)
        quality.describe_flags(file)
        argo.use_adjusted(file, self.names, self._selected)
        for dimension in {d for name in self.names for d in file.variables[name].dims}:
            for ragged in reversed(file.lineage(dimension)[:-1]):  # room that was left unused
                file.keep(ragged, file.parent_of(ragged) >= 0)
        time_dims = file.variables[self.time_name].dims
        if len(time_dims) == 1 and not (options.start is None and options.end is None):
            times, is_known = cf.times_of(file.read(self.time_name), self.time_name)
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
            self.time_name,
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
            if file.covers(v.dims, self.time_name)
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
    ) -> tuple[Records, Sensors]:
        """Unless the variable `is_alone`, its name is part of its sensors' names."""
        file, dims = self.file, self.file.variables[name].dims
        is_numeric = cf.holds_numbers(file.variables[name]) or file.variables[name].dtype == bool
        if not is_numeric or not file.covers(dims, self.time_name):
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
        placing = self.network.coordinates(name)
        is_bad = quality.bad_values(file, name, placing, np.isfinite(values), self._selected)
        values[is_bad] = np.inf
        variances = np.full(len(values), np.nan)
        if error:
            error = file.name(error)
            sizes = fills.without_declared(cf.numbers_of(file.read(error)), file.paths[error])
            sizes = beside(sizes, error)
            variances = np.sign(sizes) * sizes**2 if self.options.error_sd else sizes
        times, is_kept = cf.times_of(file.read(self.time_name), self.time_name)
        if lost := np.count_nonzero(~beside(is_kept, self.time_name) & (abs(values) < 1e30)):
            message = (
                f"{lost} value(s) of {name} have no time in {self.time_name}, and are left out."
            )
            warnings.warn(message, DafilterWarning, stacklevel=2)
        is_kept = is_kept.copy()
        is_kept[is_kept] = in_period(times[is_kept], self.options)
        if not is_kept.any() or not len(values):
            raise NothingObservedError(
                f"{name} has no values with a time. Check the file, and `select`."
            )
        ticks = beside(
            np.unique(times[is_kept], return_inverse=True)[1]
            .ravel()[np.cumsum(is_kept) - 1]
            .reshape(times.shape),
            self.time_name,
        )
        is_kept = beside(is_kept, self.time_name)
        sensors = self.network.sensors(name, ticks, is_kept, abs(values) < 1e30, is_alone)
        is_kept = is_kept & (sensors.of_values >= 0)
        records = Records(beside(times, self.time_name), sensors.of_values, values, variances)
        records = records.where(is_kept)
        if bounds := self._bounds_for(name):
            starts, ends = (beside(side, self.time_name)[is_kept] for side in bounds)
            records = records._replace(
                times=ends, spans=lengths_between(starts, ends, self.options.time_unit)
            )
        return records, sensors

    def _bounds_for(self, name: str) -> list[NDArray[Any]] | None:
        """The start and the end at each time, if its values are sums or means between those."""
        options, file, time = self.options, self.file, self.file.variables[self.time_name]
        listed = self.file.listed(self.time_name, "bounds") if options.span is None else []
        names = {"time", self.time_name, *map(str, time.dims)}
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
        is_timed = cf.times_of(file.read(self.time_name), self.time_name)[1]
        if edges.shape[-1] != 2 or not is_known[is_timed].all():
            raise InputError(
                f'{listed[0]} lacks a start or an end. Give `span`, or statistic = "point".'
            )
        return [edges.min(axis=-1), edges.max(axis=-1)]


def _warn_of_range(name: str, values: Array) -> None:
    """Arithmetic in xarray keeps a variable's valid range, which may then fit nothing."""
    if np.isinf(values).any() and not np.isfinite(values).any():
        warnings.warn(
            f"Every value of {name} lies outside its valid range, and is left out. If its units "
            "were changed, correct or remove valid_range, valid_min and valid_max.",
            DafilterWarning,
            stacklevel=2,
        )
