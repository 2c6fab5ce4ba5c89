"""Fit a coordinate or a mask to a field, though its dimensions may have other names."""

import itertools
from collections.abc import Collection
from typing import Any

import xarray as xr


def conformed(
    variable: xr.Variable,
    field: xr.Variable,
    member: xr.Dataset,
    across: Collection[Any] | None = None,
    any_way: bool = False,
) -> xr.Variable | None:
    """With the field's dimensions, or None unless it fits them in just one way.

    A grid file often has other names for them, as NEMO's has z for deptht. Those go by their sizes.
    A level must vary along more than the dimensions `across`.
    """
    variable = variable.to_base_variable()
    variable = variable.squeeze([x for x, size in variable.sizes.items() if size == 1])
    foreign = [x for x in variable.dims if x not in field.dims]
    if any(x in member.dims for x in foreign):  # a staggered one, even if it is as long
        return None
    own = [x for x in variable.dims if x in field.dims]
    if any(field.sizes[x] != variable.sizes[x] for x in own):
        return None
    shape = [variable.sizes[x] for x in foreign]
    ways = [
        way
        for way in itertools.combinations([x for x in field.dims if x not in own], len(foreign))
        if [field.sizes[x] for x in way] == shape
        if across is None or not {*own, *way} <= set(across)
    ]
    if len(ways) > 1 and across is None and len(foreign) > 1:
        ways = ways[-1:]  # a map of as many rows as there are levels still lies along the last ones
    if not ways or (len(ways) > 1 and not any_way):
        return None
    names = dict(zip(foreign, ways[0], strict=True))
    result = variable.copy(deep=False)
    result.dims = tuple(names.get(x, x) for x in variable.dims)
    return result
