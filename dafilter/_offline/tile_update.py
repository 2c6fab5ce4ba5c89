"""The update of one tile: a pure function of its values, and of what was prepared for all tiles."""

from __future__ import annotations

import copy
import itertools
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dafilter._analysis.by_domain import has_domain_memory
from dafilter._analysis.within import apply_within, may_overwrite
from dafilter._core.ensemble import DonatedEnsemble, Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._geometry.grid import Field, Grid, is_blank
from dafilter._geometry.space import Space, changed
from dafilter._localisation.reports import Report
from dafilter._numerics.compiled import jit_in_place
from dafilter._numerics.computing import computing
from dafilter._numerics.weights import equal_weights, moments
from dafilter._offline.tiling import dimensions_across
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, Mask, as_number
from dafilter._support.errors import DafilterWarning, InputError, listing, require_known

# Marks a cell that a member does not have. It is blank, and exact in any precision.
ABSENT = 2.0**120
SUMMARIES = {
    "mean": "analysis mean",
    "spread": "analysis standard deviation",
    "increment": "analysis mean minus forecast mean",
    "forecast_spread": "forecast standard deviation",
}


def space_of_tile(outline: Layout, positions: Array, fields: Indices) -> Space:
    """`outline` has one component for each field. `fields` count in the grid, or are −1."""
    whole = outline.space
    assert whole is not None
    assert whole.fields is not None
    return changed(
        whole, positions=positions, fields=np.append(whole.fields, -1)[fields], is_part=True
    )


class Assimilation(NamedTuple):
    """What a tile is to assimilate, and how. Every tile starts from the same random state."""

    outline: Layout
    step: AnalysisStep
    likelihood: Likelihood  # of the observations that this tile needs
    memory: Mapping[str, Array]
    rng: np.random.Generator

    def analysis(
        self, members: Array, positions: Array, fields: Indices
    ) -> tuple[Analysis, Mapping[str, Any]]:
        """Also returns the random state afterwards. `members` may be overwritten."""
        space = space_of_tile(self.outline, positions, fields)
        layout = self.outline.repeated(fields, space)
        ensemble = DonatedEnsemble if may_overwrite(self.step, layout) else Ensemble
        prior = ensemble(members, space=space, memory=self.memory)
        rng = copy.deepcopy(self.rng)
        with computing():
            analysis = apply_within(layout, self.step, prior, self.likelihood, rng).analysis
        if has_domain_memory(analysis.ensemble.memory):
            message = f"What {type(self.step).__name__} remembers of each site is not kept."
            warnings.warn(message, DafilterWarning, stacklevel=2)
        return analysis, rng.bit_generator.state


class Summary(NamedTuple):
    """What the record needs of a tile."""

    tables: list[Any]  # for each field (4, ...), as in `SUMMARIES`
    report: Report | None  # the step's diagnostics, weighted by the number of cells that moved
    rng_state: Mapping[str, Any] | None  # after the update, if there was one
    partial: list[int]  # for each field, the number of cells that only some members have


class Updated(NamedTuple):
    members: list[Any]  # for each field (N, ...)
    summaries: Summary


class TileUpdate(NamedTuple):
    """Called with the block (N, ...) of each of its fields. Masked cells come back as they were."""

    grid: Grid  # its own part
    fields: tuple[int, ...]
    corners: list[list[int]]  # of each block in its field
    labels: Sequence[object]  # of the members
    gaps: list[float]  # for each field, the value of a cell that a member may lack
    totals: Mapping[str, Mapping[str, float]]  # as `[prior]` has them
    assimilation: Assimilation | None = None
    known: list[Array] | None = None  # the result, if it has been found in memory
    may_overwrite: bool = False  # the blocks

    def __call__(self, *blocks: Any) -> Updated:
        blocks = tuple(np.ascontiguousarray(block, _float_type(block)) for block in blocks)
        described = zip(blocks, self.grid.fields, self.gaps, self.corners, strict=True)
        masks = [common_mask(x, field.name, self.labels, *rest) for x, field, *rest in described]  # type: ignore[arg-type]
        pairs = zip(masks, self.grid.fields, strict=True)
        cells = _UnmaskedCells([self._unmasked(mask, field) for (mask, _), field in pairs])
        members = cells.gathered(blocks)
        weights = equal_weights(len(members))
        forecast_mean, forecast_spread = moments(members, weights)

        analysis = rng_state = None
        if self.known is not None:
            members = cells.gathered(self.known)
        elif self.assimilation is not None and members.size:
            fields = np.repeat(self.fields, cells.counts)
            analysis, rng_state = self.assimilation.analysis(
                members, cells.positions(self.grid), fields
            )
            members = analysis.ensemble.members

        # Only the masked cells, and the totals, need the forecast any longer.
        analysed = list(blocks)
        if not self.may_overwrite or self.totals:
            analysed = [block.copy() for block in blocks]
        cells.scatter(analysed, members)
        for k, field in enumerate(self.grid.fields):
            if field.name in self.totals:
                _limit_totals(analysed[k], blocks[k], field, self.totals[field.name])
                members[:, cells.columns[k]] = analysed[k].reshape(len(members), -1)[
                    :, cells.cells[k]
                ]

        mean, spread = moments(members, weights)
        increment = mean - forecast_mean
        report = None
        if analysis is not None:
            report = Report(analysis.diagnostics, int(np.count_nonzero(increment)))
        tables = [np.full((len(SUMMARIES), *x.shape[1:]), np.nan, x.dtype) for x in analysed]
        cells.scatter(tables, np.stack([mean, spread, increment, forecast_spread]))
        return Updated(analysed, Summary(tables, report, rng_state, [n for _, n in masks]))

    def _unmasked(self, is_masked: Mask, field: Field) -> Indices:
        """The flat indices of its cells, column by column, so that a local domain's lie together."""
        across = dimensions_across(self.grid, field)
        names = list(field.sizes)
        axes = sorted(range(len(names)), key=lambda axis: names[axis] not in across)
        order = np.arange(is_masked.size).reshape(field.shape).transpose(axes).ravel()
        return order[~is_masked.ravel()[order]]


class _UnmaskedCells:
    """Between a tile's blocks and the columns that are analysed. `cells` has each field's indices."""

    def __init__(self, cells: list[Indices]) -> None:
        self.cells = cells
        self.counts = [len(indices) for indices in cells]
        ends = itertools.pairwise(np.cumsum([0, *self.counts]))
        self.columns = [slice(first, stop) for first, stop in ends]

    def gathered(self, blocks: Sequence[Any]) -> Array:
        """(N, cells)"""
        members = np.empty((len(blocks[0]), sum(self.counts)))
        for block, indices, columns in zip(blocks, self.cells, self.columns, strict=True):
            _gather(members, columns.start, _as_rows(block), indices)
        return members

    def scatter(self, blocks: Sequence[Any], rows: Array) -> None:
        """A value beyond a block's type becomes infinite, which is refused when it is written."""
        for block, indices, columns in zip(blocks, self.cells, self.columns, strict=True):
            _scatter(_as_rows(block), indices, rows, columns.start)

    def positions(self, grid: Grid) -> Array:
        """(cells, axes)"""
        firsts = np.cumsum([0, *grid.counts[:-1]])
        pairs = zip(firsts, self.cells, strict=True)
        components = np.concatenate([first + indices for first, indices in pairs])
        coordinates = grid.coordinates()
        return np.column_stack([coordinates[axis][0][components] for axis in grid.position_axes])


def _float_type(block: Any) -> Any:
    return np.float32 if block.dtype.kind == "f" and block.dtype.itemsize <= 4 else np.float64


def _as_rows(block: Any) -> Any:
    """(N, cells), which is a view if the block is contiguous."""
    return np.ascontiguousarray(block).reshape(len(block), -1)


# NumPy would do for these three, but in several passes, and it would keep other threads waiting.


@jit_in_place
def _gather(members: Array, first: int, rows: Any, cells: Indices) -> None:
    """members[:, first : first + len(cells)] = rows[:, cells]"""
    for i in range(len(rows)):
        target = members[i, first:]
        for k in range(len(cells)):
            target[k] = rows[i, np.uint64(cells[k])]


@jit_in_place
def _scatter(rows: Any, cells: Indices, members: Array, first: int) -> None:
    """rows[:, cells] = members[:, first : first + len(cells)]"""
    for i in range(len(rows)):
        source = members[i, first:]
        for k in range(len(cells)):
            rows[i, np.uint64(cells[k])] = source[k]


@jit_in_place
def _have_these_blanks(rows: Any, blanks: Mask) -> bool:
    """Whether `is_blank` gives these for every row."""
    differences = 0
    for i in range(len(rows)):
        for k in range(len(blanks)):
            differences += (abs(rows[i, k]) < 1e30) == blanks[k]
    return differences == 0


def checked_totals(
    totals: Mapping[str, Mapping[str, float]], declared: Collection[str], grid: Grid
) -> Mapping[str, Mapping[str, float]]:
    """Those of the analysed fields. The ones that the user has `declared` must all be such."""
    fields = {field.name: field for field in grid.fields}
    require_known("analysed variable in `totals`:", declared, fields)
    checked = {}
    for name in totals.keys() & fields.keys():
        require_known(f"dimension of {name} for a total:", totals[name], fields[name].sizes)
        for limit in totals[name].values():
            as_number(limit, f"The total of {name}", above=0)
        across = totals[name].keys() & set(dimensions_across(grid, fields[name]))
        if not across:
            checked[name] = totals[name]
            continue
        message = (
            f"{listing(across)} is taken for a horizontal axis of {name}, so its total cannot be kept. "
            "Name the `coordinates` of its cells."
        )
        if name in declared:
            raise InputError(message)
        warnings.warn(message, DafilterWarning, stacklevel=2)
    return checked


def _limit_totals(block: Any, forecast: Any, field: Field, limits: Mapping[str, float]) -> None:
    """Scale down all the categories where the analysis has changed them, and their sum is too large."""
    is_there = ~is_blank(block)
    for dimension, limit in limits.items():
        axis = 1 + list(field.sizes).index(dimension)
        totals = block.sum(axis, np.float64, keepdims=True, where=is_there)
        is_changed = (is_there & (block != forecast)).any(axis, keepdims=True)
        # The model must find the sum within its limit after rounding, in whatever order it adds.
        most = limit * (1 - block.shape[axis] * np.finfo(block.dtype).eps)
        factors = np.where(is_changed & (totals > most), most / np.maximum(totals, most), 1.0)
        np.multiply(block, factors, out=block, where=is_there, casting="same_kind")


def common_mask(
    values: Any, name: str, labels: Sequence[object], gap: float, corner: Sequence[int] = ()
) -> tuple[Mask, int]:
    """The cells of a block (N, ...) that any member lacks, and how many of those some members have.

    A member that lacks a cell which another has must hold the `gap` there. `labels` name the members.
    """
    first = is_blank(values[0])
    if _have_these_blanks(_as_rows(values), first.reshape(-1)):
        return first, 0
    blanks = is_blank(values)
    is_partial = blanks.any(axis=0) & ~blanks.all(axis=0)
    is_gap = np.isnan(values) if np.isnan(gap) else values == gap
    is_wrong = is_partial & (blanks & ~is_gap).any(axis=0)
    if not is_wrong.any():
        return np.asarray(blanks.any(axis=0)), int(is_partial.sum())
    usual = blanks.mean(axis=0) > 0.5
    member, *cell = np.argwhere((blanks != usual) & is_wrong)[0].tolist()
    place = tuple(k + (corner[axis] if corner else 0) for axis, k in enumerate(cell))
    state = "has a value" if usual[tuple(cell)] else "is missing or invalid"
    raise InputError(
        f"{labels[member]}: {name} {state} at {place}, unlike in the other members. Check that "
        "member's run. A cell that only some members have must hold a fill value that is a number."
    )
