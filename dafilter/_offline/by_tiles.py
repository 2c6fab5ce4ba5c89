"""An analysis that never holds the ensemble.

All that holds for the whole state is found first, from the predicted observations: the flags, the
half-widths, and the step's first phase. Each tile is then given what it needs of that.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from dafilter._analysis.block_step import (
    BlockStep,
    Prepared,
    first_phase,
    has_only_phases,
    reaches_phases,
    with_preparation,
)
from dafilter._analysis.preparation import Predictions, Preparation, can_be_restricted, restricted
from dafilter._analysis.update import apply, log_evidence_from, with_predictions
from dafilter._analysis.within import as_step
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import CheckedLikelihood, Likelihood
from dafilter._core.operator import predict
from dafilter._core.step import AnalysisStep, copy_of, localisation_of, localised_by
from dafilter._driver.placing import note_kinds
from dafilter._geometry.box_index import BoxIndex
from dafilter._geometry.distances import geometry_of
from dafilter._geometry.grid import Grid
from dafilter._geometry.space import HalfWidths, Space, changed
from dafilter._likelihoods.white_noise import WhiteNoise
from dafilter._localisation.reports import Report, averaged
from dafilter._localisation.tapers import require_localisable, taper_of
from dafilter._numerics.computing import computing
from dafilter._numerics.kalman import marginal_log_evidence
from dafilter._offline.analysis import InMemory, Plan, Result, Unobserved
from dafilter._offline.screening import places_of, predictions_of, screened
from dafilter._offline.sensors import Predicted, Source, as_one, gathered
from dafilter._offline.tile_update import Assimilation, Summary, TileUpdate, space_of_tile
from dafilter._offline.tiling import Tile, survey_of
from dafilter._series.observations import Flag, Observations
from dafilter._state.identity_model import outline_of
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, Indices, Seed
from dafilter._support.streams import stream
from dafilter._tuning.auto import choice_in, choose_localisation, without_taper
from dafilter._tuning.learned_localisation import HALF_WIDTH

_SENSORS_AT_ONCE = 20_000
_TINY = 8  # values for each member, up to which a state is not cut


def plan_for(
    source: Source,
    kinds: Sequence[Observations],
    step: AnalysisStep,
    seed: Seed,
    earlier: Tree | None,
) -> Plan:
    if not kinds:
        return Unobserved(source, step, seed, earlier)
    if is_tiny(source) or not goes_by_tiles(as_step(step), kinds, source):
        return InMemory(source, kinds, step, seed, earlier)
    return ByTiles(source, kinds, step, seed, earlier)


def is_tiny(source: Source) -> bool:
    return sum(source.grid.counts) <= _TINY * len(source.labels)


def goes_by_tiles(step: AnalysisStep, kinds: Sequence[Observations], source: Source) -> bool:
    """Whether a column's update needs only that column and the predictions."""
    if step.inflation == "adaptive" or not source.grid.position_axes:
        return False
    if not step.assimilates:
        return True
    has_phases = reaches_phases(step)
    localisation = localisation_of(step)
    if not isinstance(localisation, str | None):
        return has_phases or not step.localises  # any other step is called for each domain
    # "auto" may come to no localisation at all. Without places, it tapers by correlation.
    is_placed = all(getattr(kind.operator, "positions", None) is not None for kind in kinds)
    if localisation == "auto" and not is_placed:
        return False
    return isinstance(step, BlockStep) and has_phases and not step.needs_whole_state


class ByTiles(Plan):
    """A plan that reads only the cells which the observations need, until a tile is asked for.

    Attributes:
        _used: the places in the batch of the observations that are assimilated.
        _likelihood: theirs, with the predictions as its operator and with independent errors.
        _tile_step: the step, with half-widths in place of "auto".
        _prepared: its first phase, if every tile can go on from that.
        _needs_all: a tile needs every observation, and not only those near it.
    """

    def __init__(
        self,
        source: Source,
        kinds: Sequence[Observations],
        step: AnalysisStep,
        seed: Seed,
        earlier: Tree | None,
    ) -> None:
        super().__init__(source, kinds, step, seed, earlier)
        self._outline = outline_of(source.model)
        note_kinds(self._outline, as_one(kinds))
        # "auto" learns from a sample of the grid, which is read along with the observations' cells.
        sample = None
        sampled_cells = np.zeros(0, np.intp)
        if step.localisation == "auto":
            sample, sampled_cells = survey_of(source.grid)
        self._gathered = gathered(source, kinds, self._outline, sampled_cells)
        self._screened = screened(self._gathered, source.grid, self._outline, step.localisation)
        self._used = np.flatnonzero(self._screened.batch.flags == Flag.USED)
        self._sensors = self._screened.batch.sensor_indices[self._used]

        self._log_evidence = 0.0
        self._diagnostics: dict[str, float] = {}
        self._reports: list[Report] = []
        self._analysis_means = np.full(len(self._gathered.is_masked), np.nan)  # at the cells read
        self._tile_step = step
        self._tile_memory = self._memory
        self._tile_rng = stream(self.seed, "analysis")
        self._tile_rng.bit_generator.state = self._rng_state
        self._prepared: Prepared | None = None
        self._needs_all = False
        if len(self._used):
            with computing():
                self._settle(sample)

    @property
    def may_use_threads(self) -> bool:
        return self._prepared is not None

    def update_of(self, tile: Tile) -> TileUpdate:
        idle = self._idle(tile)
        return idle._replace(assimilation=self._assimilation_at(self._columns_of(idle.grid)))

    def note(self, tile: Tile, summary: Summary) -> None:
        super().note(tile, summary)
        for number, table in zip(tile.fields, summary.tables, strict=True):
            region = tile.region(self.source.grid.fields[number])
            places, indices = self._gathered.cells.within(number, region)
            self._analysis_means[places] = table[0][indices]
        if summary.report is not None and summary.rng_state is not None:
            self._reports.append(summary.report)
            self._rng_state = summary.rng_state  # every tile draws the same numbers

    def finished(self) -> Result:
        batch, _, places = self._screened
        sensors = batch.sensor_indices
        kinds = self._gathered.kinds
        fitted = []
        for kind, reader in zip(kinds, self._gathered.readers, strict=True):
            if reader is None:
                fitted.append(self._analysed_table(kind).mean(axis=0))
            else:
                fitted.append(predict(reader, self._analysis_means[None])[0])
        names = np.array([*(field.name for field in self.source.grid.fields), ""])
        fields = np.concatenate([getattr(kind.operator, "fields", []) for kind in kinds])
        return Result(
            batch,
            self._screened.near_the_values(),
            np.concatenate(fitted)[sensors],
            None if np.isnan(places).all() else places[sensors],
            names[fields[sensors]],
            self._log_evidence,
            self._diagnostics_of_tiles() | self._diagnostics,
        )

    def analysed_predictions(self) -> Array:
        table = np.hstack([self._analysed_table(kind) for kind in self._gathered.kinds])
        return table.take(self._screened.batch.sensor_indices, axis=1)

    # What is settled once.

    def _settle(self, sample: Grid | None) -> None:
        batch = self._screened.batch
        predictions = self._screened.predictions.take(self._used, axis=1)
        law = batch.likelihood().error
        y = batch.values[self._used]
        observed = CheckedLikelihood(self._operator(predictions, self._sensors), law, y)
        # The state that the first phase is shown has no more than the predictions themselves.
        space = space_of_tile(
            self._outline, self._screened.places[self._sensors], np.full(len(y), -1)
        )
        prior = Ensemble(predictions, space=space, memory=self._memory)
        if not self.step.assimilates:
            self._log_evidence = apply(self.step, prior, observed, self._tile_rng).log_evidence
            return

        half_widths = localisation_of(self.step) or without_taper(prior)
        if sample is not None:
            half_widths = self._learn_half_widths(sample, observed)
        self._tile_step = localised_by(self.step, half_widths)
        self._tile_memory = self._memory
        prior = Ensemble(predictions, space=space, memory=self._memory)
        if not isinstance(half_widths, str | None):  # the tiles could no longer tell what is amiss
            require_localisable(prior, batch.likelihood(), half_widths)

        self._likelihood: Likelihood = observed
        whitening = 0.0
        if not law.independent:  # a tile takes only some observations, so they are whitened here
            residuals, constant = law.standardise(y, predictions)
            operator = self._operator(residuals, self._sensors)
            self._likelihood = CheckedLikelihood(operator, WhiteNoise(), 0 * y)
            whitening = self._likelihood.residuals(predictions)[1] - constant
        self._log_evidence = self._make_first_phase(prior) + whitening

    def _learn_half_widths(self, sample: Grid, likelihood: Likelihood) -> HalfWidths | None:
        prior = self._sampled_prior(sample)
        choice = choose_localisation(prior, likelihood)
        if choice.is_by_correlation or not choice.learned:  # tiles have no taper by correlation
            choice = choice_in({HALF_WIDTH: np.array(np.inf)}, prior)
        self._memory = {**self._memory, **choice.learned}
        self._diagnostics |= choice.diagnostics
        return choice.half_widths

    def _sampled_prior(self, sample: Grid) -> Ensemble:
        """The members at the sampled cells, on the scale of the analysis."""
        members = self._gathered.survey.astype(float)
        is_masked = np.isnan(members[0])
        members[:, is_masked] = 1.0
        fields = np.repeat(np.arange(len(sample.fields)), sample.counts)
        places = sample.space(sample.coordinates())
        assert places is not None
        space = space_of_tile(self._outline, places.positions, fields)
        space = changed(space, is_masked=is_masked, is_part=False)
        has_floor = np.isfinite(self._outline.repeated(fields, space).transform.lower)
        is_logged = has_floor & (members > 0).all(axis=0)
        members[:, is_logged] = np.log(members[:, is_logged])
        return Ensemble(members, space=space, memory=self._memory)

    def _make_first_phase(self, prior: Ensemble) -> float:
        """Returns the log evidence."""
        step = self._tile_step
        prior, likelihood, winsorising = with_predictions(step, prior, self._likelihood, None)
        is_localised = step.localisation is not None
        preparation: Preparation | None = None
        rng = stream(self.seed, "analysis")
        rng.bit_generator.state = self._rng_state
        if isinstance(step, BlockStep) and reaches_phases(step):
            preparation = first_phase(step, Predictions(prior, likelihood, is_localised), rng)
        # An absurd member is winsorised within each tile, which must see what shows it to be absurd.
        self._needs_all = bool(winsorising) or not is_localised
        if preparation is None:  # the step is called for each domain
            residuals, constant = likelihood.residuals(prior.members)
            return marginal_log_evidence(residuals) - constant + winsorising

        self._memory = {**self._memory, **preparation.memory}
        self._diagnostics |= preparation.diagnostics
        if has_only_phases(step) and not winsorising:
            self._prepared = Prepared(preparation, rng.bit_generator.state)
            self._needs_all |= not can_be_restricted(preparation, len(self._used))
        else:  # each tile makes its own first phase, perhaps of what a subclass has changed
            self._needs_all = True
        if math.isnan(preparation.log_evidence):
            return log_evidence_from(prior, likelihood) + winsorising
        return preparation.log_evidence + winsorising

    # What each tile is given.

    def _assimilation_at(self, points: Array) -> Assimilation | None:
        if not len(self._used) or not self.step.assimilates:
            return None
        step = copy_of(self._tile_step)  # Dask's threads must not share one
        if not self._needs_all:
            observations = self._near(points)
        elif step.localisation is None and self._has_shared_all():
            observations = np.arange(1)  # the tile needs none, but with none there is no update
        else:
            observations = np.arange(len(self._used))
        if self._prepared is not None:
            assert isinstance(step, BlockStep)
            preparation = restricted(self._prepared.preparation, observations)
            step = with_preparation(step, self._prepared._replace(preparation=preparation))
        whole = self._likelihood
        table = self._table.take(observations, axis=1)
        operator = self._operator(table, self._sensors[observations])
        law = whole.error.select(observations)
        likelihood = CheckedLikelihood(operator, law, whole.y[observations])
        return Assimilation(self._outline, step, likelihood, self._tile_memory, self._tile_rng)

    def _has_shared_all(self) -> bool:
        return self._prepared is not None and not self._prepared.preparation.by_observation

    def _operator(self, predictions: Array, sensors: Indices) -> Predicted:
        places = self._screened.places
        return Predicted(predictions, places[sensors], (sensors, len(places)))

    def _columns_of(self, grid: Grid) -> Array:
        """The positions of a tile's columns. A staggered field may have other ones than the first."""
        tables: list[Array] = []
        for field in grid.fields:
            axes = np.broadcast_arrays(*grid.horizontal_axes(field))
            table = np.column_stack([axis.ravel() for axis in axes])
            if not tables or not np.array_equal(table, tables[0]):
                tables.append(table)
        points = np.vstack(tables)
        if self._space.vertical:
            points = np.insert(points, self._space.vertical.axis, 0.0, axis=1)
        return points

    def _near(self, points: Array) -> Indices:
        """Of the observations that are used, those within reach of the box round these points."""
        space = self._space
        geometry = geometry_of(space)
        half_widths = self._tile_step.localisation
        assert not isinstance(half_widths, str | None)
        tapers = [taper_of(space, half_widths, kind) for kind in space.kinds]
        widest = max(taper.horizontal for taper in tapers or [taper_of(space, half_widths)])
        reach = 1.001 * geometry.chord(2 * widest)
        points = geometry.embedded(points)
        near = self._index.in_box(points.min(axis=0) - reach, points.max(axis=0) + reach)
        # With no observation there would be no update, and so no rotation such as the others get.
        return near if len(near) else np.zeros(1, np.intp)

    @functools.cached_property
    def _index(self) -> BoxIndex:
        return BoxIndex(geometry_of(self._space).embedded(self._screened.places[self._sensors]))

    @functools.cached_property
    def _table(self) -> Array:
        """What the members predict for the `_likelihood`."""
        return self._likelihood.predict(self._screened.predictions)

    @property
    def _space(self) -> Space:
        assert self._outline.space is not None
        return self._outline.space

    # What is gathered from the tiles.

    def _diagnostics_of_tiles(self) -> dict[str, float]:
        if not self._reports:
            return {}
        diagnostics = averaged(self._reports)
        if "clipped" in diagnostics:  # the one that is a count
            diagnostics["clipped"] = sum(report.diagnostics["clipped"] for report in self._reports)
        return diagnostics

    def _analysed_table(self, kind: Observations) -> Array:
        """Predictions that no cells can give are further columns, in tiles of their own."""
        table = predictions_of(kind, len(self.source.labels)).copy()
        places = places_of(kind, self._space)
        fields = getattr(kind.operator, "fields", np.full(kind.size, -1))
        defined = np.flatnonzero(np.isfinite(table).all(axis=0))
        defined = defined[np.argsort(places[defined, 0], kind="stable")]  # neighbours come together
        for first in range(0, len(defined), _SENSORS_AT_ONCE):
            sensors = defined[first : first + _SENSORS_AT_ONCE]
            assimilation = self._assimilation_at(places[sensors])
            if assimilation is not None:
                columns = table.take(sensors, axis=1)
                analysis, _ = assimilation.analysis(columns, places[sensors], fields[sensors])
                table[:, sensors] = analysis.ensemble.members
        return table
