"""The groups of a netCDF file, and its variables as they are named from one group (CF 2.7)."""

import posixpath
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import xarray as xr

from dafilter._support.errors import InputError, listing
from dafilter._support.netcdf_access import NETCDF_LOCK, open_as_stored, unreadable_in
from dafilter.observations._readers.options import Lookup
from dafilter.observations._readers.packing import attribute

Groups = dict[str, xr.Dataset]  # by path, such as "core/ocean". That of the root is empty.
_REFERENCES = ("coordinates", "bounds", "climatology", "ancillary_variables")


class Scope(NamedTuple):
    """A file's variables, as they are named from one group.

    Those of the group and of the groups above it have their bare names, unless a nearer one has the
    same. The others, which are `distant`, go by their paths.
    """

    variables: dict[str, xr.Variable]
    paths: dict[str, str]  # name → path
    distant: set[str]
    coordinates: set[str]
    attributes: dict[Hashable, Any]


def bare(path: str) -> str:
    return path.rpartition("/")[2]


@contextmanager
def opened(path: Path) -> Iterator[Groups]:
    """With nothing read or decoded yet."""
    with NETCDF_LOCK, open_as_stored(path) as root, netCDF4.Dataset(path) as file:
        yield {"": root} | {group.path[1:]: _as_stored(group) for group in _descendants(file)}


def _descendants(parent: Any) -> Iterator[Any]:
    for group in parent.groups.values():
        yield group
        yield from _descendants(group)


def _as_stored(group: Any) -> xr.Dataset:
    store = xr.backends.NetCDF4DataStore(group)
    return xr.open_dataset(
        store, decode_cf=False, drop_variables=unreadable_in(group), create_default_indexes=False
    )


def groups_of(source: xr.Dataset | xr.DataArray | xr.DataTree) -> Groups:
    if isinstance(source, xr.DataTree):
        return {
            node.relative_to(source).removeprefix("."): node.to_dataset(inherit=node is source)
            for node in source.subtree
        }
    if isinstance(source, xr.DataArray):
        return {"": source.to_dataset(name=source.name or "value")}
    return {"": source}


def homes_of(groups: Groups) -> dict[str, str]:
    """The path of each variable → that of its group."""
    return {
        posixpath.join(group, str(name)): group
        for group, data in groups.items()
        for name in data.variables
    }


def path_among(paths: list[str], asked: object) -> str:
    """The variable that a user means. Its group may be left out if its name is unique."""
    lookup = Lookup(paths, "variable")
    name = str(asked).removeprefix("/")
    if name not in lookup:
        namesakes = [path for path in paths if name in Lookup([bare(path)], "variable")]
        if len(namesakes) > 1:
            raise InputError(f"Several groups have a {name}. Name one of: {listing(namesakes)}.")
        name = next(iter(namesakes), name)
    return paths[lookup[name]]


def scope_of(groups: Groups, home: str) -> Scope:
    nearest_first = _upwards(home)
    nearest_first += [group for group in groups if group not in nearest_first]
    scope = Scope({}, {}, set(), set(), {})
    sizes: dict[Hashable, int] = {}
    for group in nearest_first:
        data = groups[group]
        is_above = group in _upwards(home)
        # Writers often define one dimension again in each group. Another size makes it another one.
        renamed = {
            dimension: f"{group}/{dimension}"
            for dimension, size in data.sizes.items()
            if sizes.setdefault(dimension, size) != size
        }
        for key, variable in data.variables.items():
            name = str(key)
            path = posixpath.join(group, name)
            if not is_above or name in scope.variables:
                name = f"{group}/{key}"
                scope.distant.add(name)
            elif key in data.coords:
                scope.coordinates.add(name)
            if renamed.keys() & set(variable.dims):
                variable = variable.to_base_variable()
                variable.dims = tuple(renamed.get(d, d) for d in variable.dims)
            scope.variables[name] = variable.copy(deep=False)
            scope.paths[name] = path
        if is_above:
            scope.attributes.update(data.attrs | scope.attributes)
    if len(groups) > 1:
        _resolve_references(scope)
    return scope


def _upwards(group: str) -> list[str]:
    """It, and each group above it."""
    return [group, *_upwards(posixpath.dirname(group))] if group else [""]


def _resolve_references(scope: Scope) -> None:
    """Let the attributes that list variables use the scope's names."""
    names = {path: name for name, path in scope.paths.items()}
    for name, variable in scope.variables.items():
        group = posixpath.dirname(scope.paths[name])
        for key in _REFERENCES:
            words = str(attribute(variable, key)).split()
            if words:
                paths = (_referred_to(word, group, names) for word in words)
                variable.attrs[key] = " ".join(names[path] for path in paths if path)


def _referred_to(word: str, group: str, paths: dict[str, str]) -> str | None:
    """A path is followed. A bare name is sought upwards, and then anywhere if it is unique."""
    for start in _upwards(group):
        path = posixpath.normpath(posixpath.join("/", start, word)).removeprefix("/")
        if path in paths:
            return path
    namesakes = [path for path in paths if bare(path) == word]
    return namesakes[0] if len(namesakes) == 1 else None
