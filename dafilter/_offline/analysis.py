"""One analysis of an ensemble of fields: what is decided once, and what is left to the tiles."""

from __future__ import annotations

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dafilter._analysis.sensor_parameters import predictions
from dafilter._core.operator import quantities_of
from dafilter._core.step import AnalysisStep
from dafilter._driver.batch import Batch, joined
from dafilter._driver.filtering import stepper_for
from dafilter._driver.loop import one_cycle
from dafilter._driver.placing import placed
from dafilter._driver.schedule import Part, Window, schedule
from dafilter._geometry.grid import Grid, is_blank
from dafilter._numerics.computing import computing
from dafilter._offline.sensors import Predicted, Source, as_one
from dafilter._offline.tile_update import Summary, TileUpdate, common_mask
from dafilter._offline.tiling import Cells, Tile
from dafilter._series.observations import Observations
from dafilter._state.identity_model import IdentityModel
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, Seed
from dafilter._support.capacity import require_memory
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.streams import stream, whole_seed
from dafilter.observations import Gaussian

if TYPE_CHECKING:
    import xarray as xr

_WORKING_COPIES = 6


def model_of(
    template: xr.Dataset, variables: Sequence[str], description: Mapping[str, Any]
) -> IdentityModel:
    model = IdentityModel(template, variables)
    vars(model).update({key: value for key, value in description.items() if value is not None})
    return model


class Result(NamedTuple):
    """What an analysis did to its p observations, and the numbers that hold for all of it."""

    batch: Batch  # with all its flags
    predictions: Array  # (N, p), of the forecast
    fitted: Array  # (p,), of the analysis
    places: Array | None
    fields: Any  # the name of the field that each one measures, or ""
    log_evidence: float
    diagnostics: Mapping[str, float]


class Plan(ABC):
    """How one analysis is made. Its tiles are updated in any order, and then it is `finished`."""

    def __init__(
        self,
        source: Source,
        kinds: Sequence[Observations],
        step: AnalysisStep,
        seed: Seed,
        earlier: Tree | None,
    ) -> None:
        self.source = source
        self.kinds = kinds
        _warn_of_unplaced(source.grid)
        self._partial = np.zeros(len(source.grid.fields), int)
        self.step = step
        self.seed = whole_seed(seed)
        self._shape = [sum(source.grid.counts), type(step).__name__]
        if earlier is not None and earlier["shape"] != self._shape:
            raise InputError(
                "The earlier analysis was of other fields, or by another filter. Leave it out."
            )
        # What goes from one analysis to the next. A subclass moves these on.
        self._memory: Mapping[str, Array] = {}
        self._rng_state: Mapping[str, Any] = stream(self.seed, "analysis").bit_generator.state
        if earlier is not None:
            self._memory = earlier["memory"]
            self._rng_state = earlier["analysis_rng"]

    @property
    def may_use_threads(self) -> bool:
        """Whether tiles can be updated at once. Of a step, only the second phase promises that."""
        return True

    @abstractmethod
    def update_of(self, tile: Tile) -> TileUpdate:
        """A task that can run anywhere, and run again."""

    def note(self, tile: Tile, summary: Summary) -> None:
        """Called with each tile's, before `finished`."""
        self._partial[list(tile.fields)] += summary.partial

    def warn_of_partial_cells(self) -> None:
        """Once all tiles are noted."""
        counts = zip(self._partial, self.source.grid.fields, strict=True)
        found = [f"{count:,} cell(s) of {field.name}" for count, field in counts if count]
        if found:
            warnings.warn(
                f"Only some members have {listing(found)}, so those are left as they are. If that is "
                "not what the model does, check the members' runs and their masks.",
                DafilterWarning,
                stacklevel=3,
            )

    @abstractmethod
    def analysed_predictions(self) -> Array:
        """(N, p), like the `Result`'s predictions, but of the analysis."""

    @abstractmethod
    def finished(self) -> Result: ...

    def learned(self) -> Tree:
        """What the next analysis picks up."""
        return {"memory": dict(self._memory), "analysis_rng": self._rng_state, "shape": self._shape}

    def _idle(self, tile: Tile) -> TileUpdate:
        """An update that changes nothing."""
        grid = self.source.grid
        corners = [[cut.start for cut in tile.region(grid.fields[k])] for k in tile.fields]
        source = self.source
        gaps = [source.gaps[k] for k in tile.fields]
        return TileUpdate(
            tile.part_of(grid), tile.fields, corners, source.labels, gaps, source.totals
        )


def _warn_of_unplaced(grid: Grid) -> None:
    """A tool that cuts out a region may leave a staggered field's coordinates at 0."""
    for field in grid.fields if grid.on_earth else ():
        lon, lat = grid.horizontal_axes(field)
        if lon.size > 1 and not (np.ptp(lon) or np.ptp(lat)):
            warnings.warn(
                f"All cells of {field.name} lie at longitude {lon.flat[0]:g} and latitude "
                f"{lat.flat[0]:g}. If that is not so, name their `coordinates`, or mend the files.",
                DafilterWarning,
                stacklevel=3,
            )


def batch_of(series: Observations) -> Batch:
    """All its values, as if they had been made at the first time."""
    time = float(series.times[0])
    rows = list(schedule(Part(series, None)))
    if len(rows) == 1:
        return rows[0]._replace(time=time)
    return joined(rows, time)._replace(times=None)


class Unobserved(Plan):
    """For a cycle without observations. The members, and all that has been learned, stay."""

    def __init__(
        self, source: Source, step: AnalysisStep, seed: Seed, earlier: Tree | None
    ) -> None:
        self._nothing = np.zeros((len(source.labels), 1))
        gap = Observations([0], [[np.nan]], Predicted(self._nothing, None), Gaussian(1.0))
        super().__init__(source, [gap], step, seed, earlier)
        source.values_at(Cells(source.grid, np.zeros(0, np.intp)))

    def update_of(self, tile: Tile) -> TileUpdate:
        return self._idle(tile)

    def finished(self) -> Result:
        return Result(batch_of(self.kinds[0]), self._nothing, np.zeros(1), None, [""], 0.0, {})

    def analysed_predictions(self) -> Array:
        return self._nothing


class InMemory(Plan):
    """For a tiny state, or a step that must see all of it. It is one cycle, with no forecast."""

    def __init__(
        self,
        source: Source,
        kinds: Sequence[Observations],
        step: AnalysisStep,
        seed: Seed,
        earlier: Tree | None,
    ) -> None:
        super().__init__(source, kinds, step, seed, earlier)
        members = self._read_members()
        series = as_one([self._of_whole_state(kind, members[0]) for kind in kinds])
        model = copy.copy(source.model)
        model.grid = source.grid.part({})  # type: ignore[assignment]
        model.masked_cells = np.isnan(members[0])
        time = float(series.times[0])
        stepper = stepper_for(model, step, members, series, time, self.seed, False)
        stepper.restore(stepper.state() | self.learned())
        batch = batch_of(placed(series, stepper.layout, step.localisation))
        with computing():
            self._outcome = one_cycle(stepper, Window(time, [batch]))
        self._layout = stepper.layout
        self._posterior = stepper.ensemble
        if self._posterior.log_weights is not None:
            raise InputError(
                f"{type(step).__name__} weights its members, which files cannot hold. Choose another."
            )
        self._memory = self._posterior.memory
        self._rng_state = stepper.state()["analysis_rng"]

    def update_of(self, tile: Tile) -> TileUpdate:
        fields = self.source.grid.fields
        by_field = self._by_field(self._posterior.members)
        known = [by_field[k][:, *tile.region(fields[k])] for k in tile.fields]
        return self._idle(tile)._replace(known=known)

    def finished(self) -> Result:
        layout = self._layout
        outcome = self._outcome
        batch = outcome.batch
        fitted = outcome.fitted
        if fitted is None:
            mean = self._posterior.mean.clip(layout.lower, layout.upper)
            fitted = predictions(layout, batch.operator, mean[None])[0]
        measured = quantities_of(batch.operator, layout.size, len(batch.values))
        analysis = outcome.joint.analysis
        return Result(
            batch,
            outcome.predictions,
            fitted,
            layout.locate(batch.operator),
            np.array([*(layout.names or ()), ""])[measured],
            analysis.log_evidence,
            analysis.diagnostics,
        )

    def analysed_predictions(self) -> Array:
        outcome = self._outcome
        if outcome.fitted is None:
            return predictions(self._layout, outcome.batch.operator, self._posterior.members)
        # The predictions that could be made were further columns of the state.
        is_known = ~np.isnan(outcome.fitted)
        table = np.full(outcome.predictions.shape, np.nan)
        table[:, is_known] = outcome.joint.posterior.members[:, self._layout.size :]
        return table

    def _of_whole_state(self, kind: Observations, member: Array) -> Observations:
        """Predictions name the fields that they measure. Here they must name a cell of each."""
        if not isinstance(kind.operator, Predicted):
            return kind
        firsts = np.cumsum([0, *self.source.grid.counts[:-1]])
        unmasked = [np.isnan(values).argmin() for values in self._by_field(member[None])]
        result = copy.copy(kind)
        result.operator = copy.copy(kind.operator)
        result.operator.fields = np.append(firsts + unmasked, -1)[kind.operator.fields]
        return result

    def _read_members(self) -> Array:
        """(N, d), with NaN in the masked cells."""
        source = self.source
        size = sum(source.grid.counts)
        purpose = f"{type(self.step).__name__}, as it is set, cannot go tile by tile. It"
        needed = 8.0 * _WORKING_COPIES * len(source.labels) * size
        require_memory(needed, purpose, "Use the LETKF or the default")
        members = source.values_at(Cells(source.grid, np.arange(size))).astype(float)
        by_field = zip(source.grid.fields, self._by_field(members), source.gaps, strict=True)
        for field, values, gap in by_field:
            common_mask(values, field.name, source.labels, gap)
        members[:, is_blank(members).any(axis=0)] = np.nan
        return members

    def _by_field(self, members: Any) -> list[Array]:
        grid = self.source.grid
        parts = np.split(members, np.cumsum(grid.counts)[:-1], axis=1)
        return [
            x.reshape(len(x), *field.shape) for field, x in zip(grid.fields, parts, strict=True)
        ]
