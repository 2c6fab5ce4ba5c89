"""The update of one tile: a pure function of its values and of the predictions near it."""

from __future__ import annotations

import copy
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dafilter._analysis.by_domain import has_domain_memory
from dafilter._analysis.within import apply_within, may_overwrite
from dafilter._core.ensemble import DonatedEnsemble, Ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._geometry.grid import Grid, is_blank
from dafilter._geometry.space import Space, changed
from dafilter._numerics.computing import computing
from dafilter._numerics.mixing import mixed
from dafilter._numerics.weights import moments
from dafilter._offline.tiling import dimensions_across
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import DafilterWarning, InputError

SUMMARIES = {
    "mean": "analysis mean",
    "spread": "analysis standard deviation",
    "increment": "analysis mean minus forecast mean",
    "forecast_spread": "forecast standard deviation",
}


class Mixing(AnalysisStep):
    """Applies the weights (N, N) that a global step has found, and then that step's adjustments."""

    localises = True

    def __init__(self, weights: Array, like: AnalysisStep) -> None:
        names = "inflation", "rotate", "relaxation", "rejuvenation"
        super().__init__(**{name: getattr(like, name) for name in names})
        self._weights = weights

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        return Analysis(Ensemble(mixed(prior.members, self._weights)), 0.0)


class Settings(NamedTuple):
    """What all tiles share. `outline` has one component for each field."""

    outline: Layout
    step: AnalysisStep
    memory: Mapping[str, Array]
    rng: np.random.Generator

    def space(self, positions: Array, fields: Indices) -> Space | None:
        """`fields` count in the grid, or are −1."""
        if (like := self.outline.space) is None or like.fields is None:
            return None
        return changed(
            like, positions=positions, fields=np.append(like.fields, -1)[fields], is_part=True
        )

    def updated(self, members: Array, positions: Array, fields: Indices, seen: Likelihood) -> Array:
        """`members` may be overwritten."""
        layout = self.outline.repeated(fields, space := self.space(positions, fields))
        kind = DonatedEnsemble if may_overwrite(self.step, layout) else Ensemble
        prior = kind(members, space=space, memory=self.memory)
        with computing():
            posterior = apply_within(
                layout, self.step, prior, seen, copy.deepcopy(self.rng)
            ).analysis.ensemble
        if has_domain_memory(posterior.memory):
            message = f"What {type(self.step).__name__} remembers of each site is not kept."
            warnings.warn(message, DafilterWarning, stacklevel=2)
        return posterior.members


class Updated(NamedTuple):
    """For each of a tile's fields."""

    members: list[Any]  # (N, ...)
    summaries: list[Any]  # (4, ...), as in `SUMMARIES`


class TileUpdate(NamedTuple):
    """Called with the block (N, ...) of each of its fields. Masked cells come back as they were."""

    grid: Grid  # its own part
    fields: tuple[int, ...]
    corners: list[list[int]]  # of each block in its field
    labels: Sequence[object]  # of the members
    settings: Settings | None = None
    seen: Likelihood | None = None
    known: list[Array] | None = None  # the result, if it has been found in another way

    def __call__(self, *blocks: Any) -> Updated:
        n, grid, cells = len(self.labels), self.grid, []
        for block, field, corner in zip(blocks, grid.fields, self.corners, strict=True):
            # Column by column, so that a site's values lie together.
            across, names = dimensions_across(grid, field), list(field.sizes)
            axes = sorted(range(len(names)), key=lambda k: names[k] not in across)
            order = np.arange(block[0].size).reshape(field.shape).transpose(axes).ravel()
            cells.append(order[~common_mask(block, field.name, self.labels, corner).ravel()[order]])
        spans = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *map(len, cells)]))]

        def wet(parts: Sequence[Any]) -> Array:
            members = np.empty((n, spans[-1].stop))
            for part, own, span in zip(parts, cells, spans, strict=True):
                for row, values in zip(members, part, strict=True):
                    row[span] = values.take(own)
            return members

        members, equal = wet(blocks), np.full(n, 1 / n)
        old_mean, old_spread = moments(members, equal)
        if self.known is not None:
            members = wet(self.known)
        elif self.settings is not None and self.seen is not None and members.size:
            firsts, coordinates = np.cumsum([0, *grid.counts]), grid.coordinates()
            chosen = np.concatenate(
                [first + own for first, own in zip(firsts, cells, strict=False)]
            )
            positions = np.column_stack(
                [coordinates[axis][0][chosen] for axis in grid.position_axes]
            )
            fields = np.repeat(self.fields, [len(own) for own in cells])
            members = self.settings.updated(members, positions, fields, self.seen)
        (mean, spread), result = moments(members, equal), Updated([], [])
        rows = *members, mean, spread, mean - old_mean, old_spread
        for block, own, span in zip(blocks, cells, spans, strict=True):
            kind = block.dtype if block.dtype.kind == "f" else np.float64
            result.members.append(block.astype(kind, order="C"))
            result.summaries.append(np.full((len(SUMMARIES), *block.shape[1:]), np.nan, kind))
            with np.errstate(over="ignore"):
                for target, row in zip(
                    (*result.members[-1], *result.summaries[-1]), rows, strict=True
                ):
                    target.reshape(-1)[own] = row[span].astype(kind)
        return result


def common_mask(
    values: Any, name: str, labels: Sequence[object], corner: Sequence[int] = ()
) -> Mask:
    """`values` are a block (N, ...) of one field. `labels` name the members."""
    first = is_blank(values[0])
    if all(np.array_equal(is_blank(own), first) for own in values[1:]):
        return first
    blanks = is_blank(values)
    usual = blanks.mean(axis=0) > 0.5
    member, *cell = np.argwhere(blanks != usual)[0].tolist()
    place = tuple(k + (corner[axis] if corner else 0) for axis, k in enumerate(cell))
    state = "has a value" if usual[tuple(cell)] else "is missing or invalid"
    raise InputError(
        f"{labels[member]}: {name} {state} at {place}, unlike in the other members. "
        "All must have the same mask; check that member's run."
    )
