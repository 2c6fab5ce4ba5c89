"""Interpolate any field of each member in turn, on that member's own levels and at any record."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dafilter._driver.land import warn_of_undeclared_land
from dafilter._driver.workers import Pool
from dafilter._geometry.grid import Grid
from dafilter._offline.member import Member
from dafilter._offline.members import Members, of_each
from dafilter._offline.own_times import Shares
from dafilter._offline.verticals import Column, at_levels, grid_of_field, split, wanted_on
from dafilter._series.observations import Flag, LevelKind, Observations
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError
from dafilter.observations._columns import Gridded
from dafilter.observations._pairing import Levels
from dafilter.observations._records import SURFACE
from dafilter.observations._stencils import Stencil
from dafilter.observations._weights import (
    columns_around,
    lacking_levels,
    require_one_level,
    without_masked,
)


class Reading(NamedTuple):
    """Some sensors that read one field of one record, in one vertical coordinate."""

    field: str
    shape: tuple[int, ...]
    record: Mapping[str, int]  # where it is not the one that is analysed
    sensors: Indices
    shares: Array  # of this record in their predictions
    columns: Stencil
    wanted: Array | None = None  # their levels, if the field has several
    vertical: str | None = None
    units: str = ""  # that their file gives the levels


class Sample(NamedTuple):
    """What one member predicts."""

    values: Array
    flags: NDArray[np.int8]
    extremes: Array  # (2, p), the least and the greatest value that went into each


def readings_of(
    first: Member,
    series: Observations,
    field: str,
    sensors: Indices,
    shares: Shares | None,
    bare: str | None,
) -> Iterator[Reading]:
    """For these `sensors` of a field. `bare` is the vertical of levels without a name or units."""
    is_chosen = np.zeros(series.size, bool)
    is_chosen[sensors] = True
    by_record: list[tuple[Mapping[str, int], Indices, Array]] = [
        ({}, sensors, np.ones(len(sensors)))
    ]
    if shares is not None:
        by_record = [
            ({shares.dimension: record}, needing[is_chosen[needing]], weights[is_chosen[needing]])
            for record, (needing, weights) in shares.of_records.items()
            if is_chosen[needing].any()
        ]
    earlier: list[Array] = []
    for record, needing, weights in by_record:
        column = Column(_at(first, record), field)
        grid = column.grid(column.usual if column.own.vertical is None else None)
        places, groups = split(series, grid)
        # A nest may move from one record to the next.
        axes = grid.horizontal_axes(grid.fields[0])
        if not earlier or not all(map(np.array_equal, axes, earlier)):
            columns = Gridded(grid, grid.fields[0], 0)
            found = columns_around(columns, places[sensors], bool(grid.on_earth))[0]
            earlier = axes
        of_sensors = np.zeros(series.size)
        of_sensors[needing] = weights
        for part in _by_level(column, grid, places, groups, needing, bare):
            own = np.searchsorted(sensors, part[0])
            stencil = Stencil(found.indices[:, own], found.weights[:, own], found.is_outside[own])
            shape = grid.fields[0].shape
            yield Reading(field, shape, record, part[0], of_sensors[part[0]], stencil, *part[1:])


def _at(member: Member, record: Mapping[str, int]) -> Member:
    """Of several records that are all analysed, an undated observation meets the format's."""
    member = member.at(record) if record else member
    further = member.formats_record()
    return member.at(further) if further else member


def has_levels(grid: Grid) -> bool:
    field = grid.fields[0]
    columns = np.broadcast_shapes(*(axis.shape for axis in grid.horizontal_axes(field)))
    return math.prod(columns) < math.prod(field.shape)


def _by_level(
    column: Column,
    grid: Grid,
    places: Array,
    groups: Sequence[Levels],
    sensors: Indices,
    bare: str | None,
) -> Iterator[tuple[Any, ...]]:
    """The sensors of each kind of level, with the rest of their `Reading`."""
    groups = [_among(levels, sensors) for levels in groups]
    groups = [levels for levels in groups if len(levels.sensors)]
    if not has_levels(grid):
        for levels in groups:
            require_one_level(levels.values)
        yield (sensors,)
        return
    assert grid.vertical is not None
    if not groups:
        raise lacking_levels(grid.vertical)
    for levels in groups:
        met = column.met_by(levels, bare if column.usual else None)
        wanted = wanted_on(column.grid(met), met is not None, levels, places[levels.sensors])
        yield levels.sensors, wanted, met, levels.kind.units


def _among(levels: Levels, sensors: Indices) -> Levels:
    is_kept = np.isin(levels.sensors, sensors)
    return Levels(levels.sensors[is_kept], levels.values[is_kept], levels.kind)


def levels_for_localisation(
    series: Observations, state: Grid, readings: Sequence[Reading]
) -> tuple[Array, list[Levels]]:
    """As `split` gives them, but the sensors of a field without levels lie at the surface."""
    places, groups = split(series, state)
    with_levels = [reading.sensors for reading in readings if reading.wanted is not None]
    deep = np.concatenate([np.zeros(0, np.intp), *with_levels])
    flat = np.setdiff1d(np.arange(series.size), deep)
    groups = [_among(levels, deep) for levels in groups]
    groups.append(Levels(flat, np.full(len(flat), np.nan), LevelKind(units=SURFACE)))
    return places, [levels for levels in groups if len(levels.sensors)]


def sampled(
    members: Members, readings: Sequence[Reading], size: int, pool: Pool | None
) -> tuple[Array, NDArray[np.int8]]:
    """The predictions (N, size), and the flag of each sensor that some member cannot predict."""
    readings = sorted(readings, key=lambda reading: (str(reading.record), reading.field))
    table = np.empty((len(members.labels), size))
    flags = np.zeros(size, np.int8)
    fixed = np.zeros((2, size))
    samples = of_each(members, functools.partial(_sample_of, readings, size), pool)
    for number, sample in enumerate(samples):
        table[number] = sample.values
        flags = np.maximum(flags, sample.flags)
        fixed = np.where((sample.extremes == fixed) | (number == 0), sample.extremes, np.nan)
    table[:, flags > 0] = np.nan
    is_affected = np.isfinite(fixed).any(axis=0) & (flags == 0)
    if is_affected.any():
        sensor = is_affected.argmax()
        name = next(reading.field for reading in readings if sensor in reading.sensors)
        warn_of_undeclared_land(int(is_affected.sum()), np.nanmin(fixed[:, sensor]), name)
    return table, flags


def _sample_of(readings: Sequence[Reading], size: int, whole: Member) -> Sample:
    sample = Sample(np.zeros(size), np.zeros(size, np.int8), np.full((2, size), np.nan))
    held: tuple[Any, ...] = ()
    for reading in readings:
        if held != (reading.record, reading.field):
            held = reading.record, reading.field
            member = _at(whole, reading.record)
            values = member.values(reading.field)
        if values.shape != reading.shape:
            raise InputError(
                f"{reading.field} has the dimensions {dict(member.variable(reading.field).sizes)}, "
                "unlike in the first member. Give one grid."
            )
        stencil = reading.columns
        if reading.wanted is not None:
            grid = grid_of_field(member, reading.field, reading.vertical)
            is_sea = reading.vertical == "depth"
            stencil = at_levels(grid, stencil, reading.wanted, reading.units, is_sea)
        used = without_masked(stencil, np.isnan(values.ravel()[stencil.indices]))
        corners = values.ravel()[used.indices].astype(float)
        sensors = reading.sensors
        sample.values[sensors] += reading.shares * (corners * used.weights).sum(axis=0)
        sample.flags[sensors] = np.maximum(sample.flags[sensors], used.flags)
        counted = np.where(used.weights > 1e-6, corners, np.nan)
        sample.extremes[:, sensors] = np.fmin.reduce(counted), np.fmax.reduce(counted)
    sample.flags[(sample.flags == 0) & np.isnan(sample.values)] = Flag.MASKED
    return sample
