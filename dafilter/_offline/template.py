"""The grid of the members' files, and what is checked of them before any field is read."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from dafilter._geometry.coordinates import all_coordinates_of
from dafilter._offline.member import Member
from dafilter._offline.model_files import blamed_on, size_on_disk
from dafilter._offline.placing import placed
from dafilter._offline.zarr_stores import check_chunks
from dafilter._support.arguments import Array
from dafilter._support.capacity import require_memory
from dafilter._support.errors import InputError
from dafilter.observations._readers import cf

_MOST_MEMBERS = 100_000
_BYTES_FOR_A_COORDINATE = 64  # with the working copies of each of its values


def template_of(member: Member, names: Sequence[str], vertical: str | None = None) -> xr.Dataset:
    """One member's coordinates, unpacked. Its fields are zeros that take no room."""
    _require_room_for_axes(sum(sum(member.variable(name).shape) for name in names))
    data = placed(member, names, vertical)
    axes = all_coordinates_of(data, names)
    _require_room_for_axes(sum(axis.size for axis in axes.values()))
    places = {k: _described(v, cf.known_numbers(v)) for k, v in axes.items()}
    for name, axis in places.items():
        if axis.size > 1 and np.isnan(axis.values).all():
            raise InputError(f"The coordinate {name} has no valid value. Write it, or drop it.")
    fields = {name: data.variables[name] for name in names}
    return xr.Dataset(
        {k: _described(v, np.broadcast_to(0.0, v.shape)) for k, v in fields.items()}, places
    )


def require_plausible_count(members: int, paths: Sequence[Path]) -> None:
    if members > _MOST_MEMBERS:
        raise InputError(
            f"There are {members:,} members, and the limit is {_MOST_MEMBERS:,}. Give fewer."
        )
    if members > sum(map(size_on_disk, paths)):
        raise InputError(
            f"It declares {members:,} members, and the limit is one for each of its bytes. Check that "
            "they have been written."
        )


def _require_room_for_axes(count: int) -> None:
    require_memory(_BYTES_FOR_A_COORDINATE * count, "Its grid", "Check its dimensions")


def check_stores(
    paths: Sequence[Path], grids: Sequence[Path], name: str, along: str | None
) -> None:
    """Look for lost chunks of a variable in the members' Zarr stores, or else in the grid's."""
    stores = [path for path in paths if (path / name).is_dir()]
    stores = stores or [path for path in grids if (path / name).is_dir()]
    if stores:
        blamed = stores[0] if len(stores) == 1 else stores[0].parent
        with blamed_on(blamed, [name]):
            check_chunks(stores, name, along)


def _described(stored: xr.Variable, values: Array) -> xr.Variable:
    """The values, with those attributes of `stored` that say what and where they are."""
    keys = "units", "standard_name", "long_name", "axis", "positive", "coordinates"
    known = {**stored.encoding, **stored.attrs}
    attributes = {key: known[key] for key in keys if key in known}
    return xr.Variable(stored.dims, values, attributes)
