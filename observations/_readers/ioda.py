"""JEDI's IODA files, whose groups hold each variable's values, errors and quality marks."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dafilter._series.observations import LevelKind
from dafilter._support.axes import NAMED_LEVELS
from dafilter._support.errors import NothingObservedError
from dafilter.observations._readers import cf, netcdf
from dafilter.observations._readers.groups import Groups, bare
from dafilter.observations._readers.options import FOUND, Options, as_list
from dafilter.observations._records import SURFACE, Content

_WORST_QUALITY = 3  # of NCEP's marks, which most converters put in PreQC
# The variables of MetaData that may hold a level, in the order in which they are tried.
_LEVELS = {
    "pressure": "pressure",
    "air_pressure": "pressure",
    "depthBelowWaterSurface": "depth",
    "depth": "depth",
    "height": "height",
}
_AT_THE_SURFACE = re.compile(r"(?i)surface|At(2|10)M|station")


def is_ioda(groups: Groups) -> bool:
    return {"MetaData", "ObsValue"} <= groups.keys()


def from_ioda(groups: Groups, options: Options, has_law: bool) -> Content:
    """As any netCDF file, but with IODA's own customs for all that the keys leave open."""
    values = groups["ObsValue"]
    if not all(values.sizes.values()):
        raise NothingObservedError("The file has no locations. Give one that has some.")
    asked = as_list(options.columns or options.value) or list(map(str, values.data_vars))
    if options.time is None and "datetime" in groups["MetaData"]:  # as text, in older files
        options = dataclasses.replace(options, time="MetaData/datetime")
    columns = [f"ObsValue/{name}" if name in values.variables else name for name in asked]
    names = [bare(str(column)) for column in columns]
    options = dataclasses.replace(options, columns=columns, value=None)
    has_errors = has_law or options.error_sd or options.error_variance
    if not has_errors and all(_has_errors(groups, name) for name in names):
        options = dataclasses.replace(options, error_sd=[f"ObsError/{name}" for name in names])
    groups = _with_quality_marks(groups, names)
    about = groups["MetaData"]
    if options.position != FOUND or not {"longitude", "latitude"} <= about.variables.keys():
        return netcdf.from_groups(groups, options)

    # Some converters keep a sonde's pressure among its values.
    kinds, levels, numbers = _levels_in({**values.variables, **about.variables})
    dimensions = about.variables["longitude"].dims
    about = about.assign(level=(dimensions, levels), kind_of_level=(dimensions, numbers))
    axes = [f"MetaData/{name}" for name in ("longitude", "latitude", "level", "kind_of_level")]
    options = dataclasses.replace(options, position=axes)
    content = netcdf.from_groups(groups | {"MetaData": about}, options)
    positions = content.labels["positions"]
    of_sensors = [
        LevelKind(units=SURFACE) if _AT_THE_SURFACE.search(quantity) else kinds[int(number)]
        for quantity, number in zip(
            content.labels["quantities"], np.nan_to_num(positions[:, 3]), strict=True
        )
    ]
    positions[[not kind.column for kind in of_sensors], 2] = np.nan
    has_levels = not np.isnan(positions[:, 2]).all()
    labels = {"positions": positions[:, : 2 + has_levels], "axes": (), "is_on_earth": True}
    first, *others = set(of_sensors)
    if others or first.units == SURFACE:
        labels["level_kinds"] = of_sensors
    elif first.column:
        labels["levels"] = first.units, NAMED_LEVELS[first.column][1]
    return content._replace(
        names=[name.partition(" MetaData/kind_of_level")[0] for name in content.names],
        labels=content.labels | labels,
    )


def _has_errors(groups: Groups, name: str) -> bool:
    """Many converters leave ObsError empty, for the system's own tables to fill."""
    if name not in groups.get("ObsError", ()) or name not in groups["ObsValue"]:
        return False
    return bool((cf.known_numbers(groups["ObsError"].variables[name]) > 0).any())


def _with_quality_marks(groups: Groups, names: list[str]) -> Groups:
    """With CF's attributes that tie each variable to its PreQC, and say which marks are bad."""
    if "PreQC" not in groups:
        return groups
    values, marks = groups["ObsValue"].copy(), groups["PreQC"].copy()
    for name in names:
        if name not in marks or name not in values or cf.flag_meanings(marks.variables[name]):
            continue
        codes = np.unique(cf.known_numbers(marks.variables[name]))
        codes = codes[~np.isnan(codes)].astype(int)
        # Only 0 is good in every converter, so the reader points out any other mark that it keeps.
        meanings = " ".join("bad" if x > _WORST_QUALITY else str(x or "good") for x in codes)
        marks[name] = marks[name].assign_attrs(flag_values=codes, flag_meanings=meanings)
        values[name] = values[name].assign_attrs(ancillary_variables=f"/PreQC/{name}")
    return groups | {"ObsValue": values, "PreQC": marks}


def _levels_in(
    variables: Mapping[Any, xr.Variable],
) -> tuple[list[LevelKind], np.ndarray, np.ndarray]:
    """The kinds of level, of which the first is none; each location's level; and its kind's number."""
    shape = variables["longitude"].shape
    kinds = [LevelKind()]
    levels, numbers = np.zeros(shape), np.zeros(shape)
    for name, column in _LEVELS.items():
        if name not in variables or variables[name].shape != shape:
            continue
        own = cf.known_numbers(variables[name])
        is_first = (numbers == 0) & ~np.isnan(own)
        levels[is_first] = own[is_first]
        numbers[is_first] = len(kinds)
        units = str(cf.attribute(variables[name], "units")) or NAMED_LEVELS[column][0]
        kinds.append(LevelKind(column, units))
    return kinds, levels, numbers
