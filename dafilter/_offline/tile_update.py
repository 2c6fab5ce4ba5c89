"""The update of one tile: a pure function of its values and of the predictions near it."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dafilter._analysis.by_site import has_site_memory
from dafilter._analysis.within import apply_within
from dafilter._core.ensemble import Ensemble
from dafilter._core.grid import Grid, is_blank
from dafilter._core.layout import Layout
from dafilter._core.likelihood import Likelihood, LikelihoodLike
from dafilter._core.space import Space, changed
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._numerics.computing import computing
from dafilter._numerics.mixing import mixed
from dafilter._numerics.weights import moments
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
        space, memory = self.space(positions, fields), self.memory
        prior, layout = (
            Ensemble(members, space=space, memory=memory),
            self.outline.repeated(fields, space),
        )
        with computing():
            posterior = apply_within(
                layout, self.step, prior, seen, copy.deepcopy(self.rng)
            ).analysis.ensemble
        if has_site_memory(posterior.memory):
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
        n, fields = len(self.labels), self.grid.fields
        masks = [
            common_mask(block, field.name, self.labels, corner)
            for block, field, corner in zip(blocks, fields, self.corners, strict=True)
        ]
        is_wet = ~np.concatenate([mask.ravel() for mask in masks])
        edges = np.cumsum([0, *(mask.size - np.count_nonzero(mask) for mask in masks)])

        def wet(parts: Sequence[Any]) -> Array:
            members = np.empty((n, edges[-1]))
            for part, mask, first, stop in zip(parts, masks, edges, edges[1:], strict=False):
                flat = part.reshape(n, -1)
                members[:, first:stop] = (
                    flat.compress(~mask.ravel(), axis=1) if mask.any() else flat
                )
            return members

        after = before = wet(blocks)
        if self.known is not None:
            after = wet(self.known)
        elif self.settings is not None and self.seen is not None and edges[-1]:
            coordinates = self.grid.coordinates()
            positions = np.array(
                [coordinates[axis][0][is_wet] for axis in self.grid.position_axes]
            ).T
            own = np.repeat(self.fields, np.diff(edges))
            after = self.settings.updated(before, np.ascontiguousarray(positions), own, self.seen)
        (mean, spread), (old_mean, old_spread) = (
            moments(x, np.full(n, 1 / n)) for x in (after, before)
        )
        summaries, result = np.array([mean, spread, mean - old_mean, old_spread]), Updated([], [])
        for block, mask, first, stop in zip(blocks, masks, edges, edges[1:], strict=False):
            kind = block.dtype if block.dtype.kind == "f" else np.float64
            members, own_summaries = (
                block.astype(kind, order="C"),
                np.full((4, *mask.shape), np.nan, kind),
            )
            chosen = np.flatnonzero(~mask) if mask.any() else slice(None)
            with np.errstate(over="ignore"):
                for row, values in zip(
                    (*members, *own_summaries), (*after, *summaries), strict=True
                ):
                    row.reshape(-1)[chosen] = values[first:stop]
            result.members.append(members)
            result.summaries.append(own_summaries)
        return result


def common_mask(
    values: Any, name: str, labels: Sequence[object], corner: Sequence[int] = ()
) -> Mask:
    """`values` are a block (N, ...) of one field. `labels` name the members."""
    blanks = is_blank(values)
    if (blanks == blanks[0]).all():
        return blanks[0].copy()
    usual = blanks.mean(axis=0) > 0.5
    member, *cell = np.argwhere(blanks != usual)[0].tolist()
    place = tuple(k + (corner[axis] if corner else 0) for axis, k in enumerate(cell))
    state = "has a value" if usual[tuple(cell)] else "is missing or invalid"
    raise InputError(
        f"{labels[member]}: {name} {state} at {place}, unlike in the other members. "
        "All must have the same mask; check that member's run."
    )
