"""One analysis of an ensemble of fields: what is decided once, and what is left to the tiles."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._core.operator import quantities_of
from dafilter._core.step import AnalysisStep
from dafilter._driver.assimilate import stepper_for
from dafilter._driver.batch import joined
from dafilter._driver.loop import Outcome, one_cycle
from dafilter._driver.placing import placed
from dafilter._driver.schedule import Part, Window, schedule
from dafilter._driver.stepper import Stepper
from dafilter._geometry.grid import is_blank
from dafilter._numerics.computing import computing
from dafilter._offline.sensors import Source, as_one
from dafilter._offline.tile_update import TileUpdate, common_mask
from dafilter._offline.tiling import Cells, Tile
from dafilter._series.observations import Observations
from dafilter._state.identity_model import IdentityModel
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, Seed
from dafilter._support.capacity import require_memory
from dafilter._support.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_WORKING_COPIES = 6


def model_of(
    template: xr.Dataset, variables: Sequence[str], description: Mapping[str, Any]
) -> IdentityModel:
    model = IdentityModel(template, variables)
    vars(model).update({key: value for key, value in description.items() if value is not None})
    return model


class Plan(ABC):
    """Attributes:
    outcome: for the observations and the diagnostics. Its state need not be the fields'.
    stepper: that made it.
    """

    outcome: Outcome
    stepper: Stepper

    def __init__(self, source: Source, step: AnalysisStep, earlier: Tree | None) -> None:
        self.source, self.step, self.earlier = source, step, earlier
        self._shape = [sum(source.grid.counts), type(step).__name__]
        if earlier is not None and earlier["shape"] != self._shape:
            raise InputError(
                "The earlier analysis was of other fields, or by another filter. Leave it out."
            )

    @abstractmethod
    def update_of(self, tile: Tile) -> TileUpdate: ...

    def note(self, tile: Tile, summaries: Sequence[Any]) -> None:  # noqa: B027
        """Called with each tile's, before `finished`."""

    @abstractmethod
    def finished(self) -> tuple[Outcome, Array | None, Any]:
        """The outcome, each observation's place, and the name of the field that it measures."""

    def learned(self) -> Tree:
        """What the next analysis picks up."""
        state = self.stepper.state()
        return {
            "memory": state["memory"],
            "analysis_rng": state["analysis_rng"],
            "shape": self._shape,
        }

    def _idle(self, tile: Tile) -> TileUpdate:
        grid = self.source.grid
        corners = [[own.start for own in tile.region(grid.fields[k])] for k in tile.fields]
        return TileUpdate(tile.part_of(grid), tile.fields, corners, self.source.labels)

    def _resume(self) -> None:
        if self.earlier is not None:
            kept = {key: self.earlier[key] for key in ("memory", "analysis_rng")}
            self.stepper.restore(self.stepper.state() | kept)

    def _analyse(self, series: Observations) -> None:
        stepper, rows = self.stepper, list(schedule(Part(series, None)))
        batch = rows[0] if len(rows) == 1 else joined(rows, stepper.time)._replace(times=None)
        with computing():
            self.outcome = one_cycle(
                stepper, Window(stepper.time, [batch._replace(time=stepper.time)])
            )
        if stepper.ensemble.log_weights is not None:
            name = type(self.step).__name__
            raise InputError(
                f"{name} weights its members, which files cannot hold. Choose another."
            )


class InMemory(Plan):
    """For a tiny state, or a step that must see all of it."""

    def __init__(
        self,
        source: Source,
        kinds: Sequence[Observations],
        step: AnalysisStep,
        seed: Seed,
        earlier: Tree | None,
    ) -> None:
        super().__init__(source, step, earlier)
        grid, n, series = source.grid, len(source.labels), as_one(kinds)
        purpose = f"{type(step).__name__}, as it is set, cannot go tile by tile. It"
        require_memory(
            8.0 * _WORKING_COPIES * n * sum(grid.counts), purpose, "Use the LETKF or the default"
        )
        members = source.values_at(Cells(grid, np.arange(sum(grid.counts)))).astype(float)
        for field, own in zip(grid.fields, self._by_field(members), strict=True):
            common_mask(own, field.name, source.labels)
        members[is_blank(members)] = np.nan
        model = copy.copy(source.model)
        model.grid, model.masked_cells = grid.part({}), np.isnan(members[0])  # type: ignore[assignment]
        self.stepper = stepper_for(
            model, step, members, series, float(series.times[0]), seed, False
        )
        self._resume()
        self._analyse(placed(series, self.stepper.layout, step.localisation))

    def update_of(self, tile: Tile) -> TileUpdate:
        fields, parts = self.source.grid.fields, self._by_field(self.stepper.ensemble.members)
        return self._idle(tile)._replace(
            known=[parts[k][:, *tile.region(fields[k])] for k in tile.fields]
        )

    def finished(self) -> tuple[Outcome, Array | None, Any]:
        layout, batch = self.stepper.layout, self.outcome.batch
        measured = quantities_of(batch.operator, layout.size, len(batch.values))
        return (
            self.outcome,
            layout.locate(batch.operator),
            np.array([*(layout.names or ()), ""])[measured],
        )

    def _by_field(self, members: Any) -> list[Array]:
        grid = self.source.grid
        parts = np.split(members, np.cumsum(grid.counts)[:-1], axis=1)
        return [
            x.reshape(len(x), *field.shape) for field, x in zip(grid.fields, parts, strict=True)
        ]
