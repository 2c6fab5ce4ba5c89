"""What is read of a member's file: a group, a record, and coordinates and masks from anywhere."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dafilter._offline.model_files import opened
from dafilter._support.axes import is_in_radians, role_of
from dafilter._support.errors import InputError, listing, require_known
from dafilter._support.units import factor_between
from dafilter.observations._readers import cf

# What each key of `coordinates` says of its variable. The units hold unless it has its own.
MEANINGS = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "depth": {"axis": "Z", "positive": "down", "units": "m"},
    "height": {"axis": "Z", "positive": "up", "units": "m"},
    "pressure": {"axis": "Z", "positive": "down", "units": ""},
}
_WITH_UNITS = re.compile(r"(.*?)\s*(?:\[(.*)\])?")


class View(NamedTuple):
    """The keys of `[prior]` that say how its files are read. Paths start at `home`."""

    home: Path = Path()
    grid: Path | None = None
    group: str | None = None
    select: Mapping[str, int] = {}
    coordinates: Mapping[str, Sequence[str]] = {}  # each with the variables that may serve
    mask: str | Mapping[str, str] = {}  # for all fields, or by field

    @contextlib.contextmanager
    def opened(self, path: Path, names: Sequence[str]) -> Iterator[xr.Dataset]:
        """A member, with nothing unpacked, and without the dimensions that are selected from."""
        with opened(path, names, self.home, self.group) as data:
            require_known("dimension to `select` from:", self.select, [str(x) for x in data.dims])
            for dimension, index in self.select.items():
                size = data.sizes[dimension]
                if not -size <= index < size:
                    raise InputError(
                        f"Its {dimension} has {size} record(s). `select` one from 0 to {size - 1}, "
                        "or -1 for the last."
                    )
            yield data.isel(self.select)

    @contextlib.contextmanager
    def opened_grid(self) -> Iterator[xr.Dataset]:
        """The grid file, or an empty Dataset."""
        if self.grid is None:
            yield xr.Dataset()
            return
        with opened(self.grid, (), self.home) as grid:
            yield grid

    def place_in(self, dimensions: Sequence[str], slab: Sequence[slice]) -> tuple[Any, ...]:
        """A slab of the selected field, as an index of the variable that has these dimensions."""
        parts = iter(slab)
        return tuple(self.select[x] if x in self.select else next(parts) for x in dimensions)

    def placed(self, member: xr.Dataset, grid: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
        """The member with the coordinates that the keys and the grid file give it, in CF's terms."""
        offered = _fitting(grid, member, names)
        listed: dict[str, list[str]] = {name: [] for name in names}
        for key, entries in self.coordinates.items():
            for label, variable, fields in _declared(key, entries, member, grid, names):
                offered[label] = variable
                for name in fields:
                    listed[name].append(label)
        if not {"lon", "lat"} & self.coordinates.keys():
            for name, labels in _placed_by_the_grid(offered, member, names).items():
                listed[name] += labels
        data = member.assign(offered)
        changed = {}
        for name in (name for name in names if listed[name]):
            changed[name] = _listing_first(listed[name], name, data)
        return data.assign(changed)

    def mask_of(self, name: str, member: xr.Dataset, grid: xr.Dataset) -> xr.Variable | None:
        """Along some or all of this field's dimensions, and not yet read."""
        label = self.mask if isinstance(self.mask, str) else self.mask.get(name)
        if label is None:
            return None
        stored = _found("mask", label, member, grid)
        mask = _conformed(stored, name, member)
        if mask is None:
            raise InputError(
                f"The mask {label} has the dimensions {dict(stored.sizes)}, "
                f"which do not fit the {dict(member.variables[name].sizes)} of {name}. Give each "
                f'field its own, as in mask = {{ {name} = "..." }}.'
            )
        return mask


def masked_cells(mask: xr.Variable, dimensions: Sequence[Any], slab: Sequence[slice]) -> Any:
    """Where the model does not compute, so that it broadcasts to this slab of a field."""
    part = mask.isel(dict(zip(dimensions, slab, strict=True)), missing_dims="ignore")
    values = xr.Variable(part.dims, cf.known_numbers(part)).set_dims(dimensions).values
    return (values == 0) | np.isnan(values)


def _found(kind: str, label: str, member: xr.Dataset, grid: xr.Dataset) -> xr.Variable:
    known = [str(name) for name in (*member.variables, *grid.variables)]
    require_known(f"variable for the {kind}, in the members or their `grid`:", [label], known)
    return (member if label in member.variables else grid).variables[label]


def _conformed(variable: xr.Variable, name: str, member: xr.Dataset) -> xr.Variable | None:
    """With the field's dimensions, or None unless it fits them in just one way.

    A grid file often has other names for them, as NEMO's has z for deptht. Those go by their sizes.
    """
    variable = variable.squeeze([x for x, size in variable.sizes.items() if size == 1])
    field = member.variables[name]
    foreign = [x for x in variable.dims if x not in field.dims]
    if any(x in member.dims for x in foreign):  # a staggered one, even if it is as long
        return None
    free = [x for x in field.dims if x not in variable.dims]
    shape = [variable.sizes[x] for x in foreign]
    ways = [
        way
        for way in itertools.combinations(free, len(foreign))
        if [field.sizes[x] for x in way] == shape
    ]
    if len(ways) != 1:
        return None
    names = dict(zip(foreign, ways[0], strict=True))
    conformed = variable.to_base_variable().copy(deep=False)
    conformed.dims = tuple(names.get(x, x) for x in variable.dims)
    if any(field.sizes[x] != size for x, size in conformed.sizes.items()):
        return None
    return conformed


def _declared(
    key: str, entries: Sequence[str], member: xr.Dataset, grid: xr.Dataset, names: Sequence[str]
) -> Iterator[tuple[str, xr.Variable, list[str]]]:
    """Each variable of one key of `coordinates`, with the fields that it is the first to fit."""
    # The fields with levels come first, lest the levels be taken for a surface field's rows.
    waiting = sorted(names, key=lambda name: -member.variables[name].ndim)
    for entry in entries:
        match = _WITH_UNITS.fullmatch(entry)
        assert match is not None
        label, units = match.groups()
        variable = _found("coordinate", label, member, grid)
        fits = {name: _conformed(variable, name, member) for name in waiting}
        fitting = {name: fit for name, fit in fits.items() if fit is not None}
        if not fitting:
            raise InputError(
                f"The coordinate {label} has the dimensions {dict(variable.sizes)}, which fit none of "
                f"{listing(waiting or names)}. Correct `coordinates`."
            )
        first = next(iter(fitting.values()))
        fields = [name for name, fit in fitting.items() if fit.dims == first.dims]
        waiting = [name for name in waiting if name not in fields]
        first.attrs = first.attrs | _meaning_of(key, label, first, units)
        yield label, first, fields


def _meaning_of(key: str, label: str, variable: xr.Variable, units: str | None) -> dict[str, str]:
    """CF's attributes for a variable that `coordinates` names."""
    meaning = MEANINGS[key]
    units = units or str(variable.attrs.get("units", "")).strip()

    def remedy(example: str) -> str:
        return f'State its units, as in coordinates.{key} = "{label} [{example}]".'

    if key in ("lon", "lat"):
        if is_in_radians({"units": units}):
            return meaning | {"units": "radians"}
        most = 2 * np.pi if key == "lon" else np.pi / 2
        if not units and np.nanmax(abs(cf.known_numbers(variable))) < 1.0001 * most:
            raise InputError(
                f"{label} has no units, and may be in radians or in degrees. {remedy('radians')}"
            )
        if not units or units.lower().startswith("deg"):
            return meaning
        raise InputError(f"{label} is in {units}, which is no unit of angle. {remedy('degrees')}")
    usual = meaning["units"] or "Pa"
    units = units or meaning["units"]
    if factor_between(units, usual) is None:
        raise InputError(f"{label} is in {units or 'no units'}, unlike a {key}. {remedy(usual)}")
    return meaning | {"units": units}


def _fitting(grid: xr.Dataset, member: xr.Dataset, names: Sequence[str]) -> dict[Any, xr.Variable]:
    """The grid file's variables that could place these fields. No other is ever read."""
    sizes = {key: size for name in names for key, size in member.variables[name].sizes.items()}
    fitting = {}
    for name, variable in grid.variables.items():
        if name in member.variables or not sizes.keys() >= set(variable.dims):
            continue
        for dimension, size in variable.sizes.items():
            if size != sizes[dimension]:
                raise InputError(
                    f"The `grid` file's {dimension} has {size:,} points, and that of the members has "
                    f"{sizes[dimension]:,}. Give one grid."
                )
        fitting[name] = variable
    return fitting


def _placed_by_the_grid(
    offered: Mapping[Any, xr.Variable], member: xr.Dataset, names: Sequence[str]
) -> dict[str, list[str]]:
    """A grid file's longitude and latitude of each cell, for the fields that list none themselves.

    They come before the members' own axes, which on a tripolar grid are only nominal.
    """
    roles = {str(label): role_of(label, variable.attrs) for label, variable in offered.items()}
    by_cell = [
        x for x, role in roles.items() if role in ("longitude", "latitude") and offered[x].ndim > 1
    ]
    placed = {}
    for name in names:
        field = member.variables[name]
        fitting = [x for x in by_cell if set(offered[x].dims) <= set(field.dims)]
        is_one_pair = sorted(str(roles[x]) for x in fitting) == ["latitude", "longitude"]
        if is_one_pair and "coordinates" not in field.attrs:
            placed[name] = fitting
    return placed


def _listing_first(labels: list[str], name: str, data: xr.Dataset) -> xr.Variable:
    """The field, with these coordinates in place of any that it listed for the same roles."""
    roles = {role_of(label, data.variables[label].attrs) for label in labels}
    field = data.variables[name].copy(deep=False)
    kept = [
        label
        for label in str(field.attrs.get("coordinates", "")).split()
        if label in data.variables and role_of(label, data.variables[label].attrs) not in roles
    ]
    field.attrs = field.attrs | {"coordinates": " ".join([*labels, *kept])}
    return field
