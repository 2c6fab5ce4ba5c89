"""An analysis that never holds the ensemble.

All that the observations decide for the whole state is found first, in a rehearsal on a few of the
predictions themselves: flags, the evidence, a global step's weights, and what the filter learns. Each
tile then makes the same update, with the same random numbers, and with the sensors near it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dafilter._analysis.kinds import is_bundled
from dafilter._analysis.linear import LinearStep
from dafilter._analysis.within import as_step
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import CheckedLikelihood, Likelihood
from dafilter._core.operator import predict
from dafilter._core.step import AnalysisStep, PassiveStep, localisation_of, localised_by
from dafilter._driver.loop import Outcome
from dafilter._driver.placing import fixed_reach, note_kinds, warn_of_misplaced
from dafilter._driver.stepper import Stepper
from dafilter._forecasting.additive_noise import AdditiveNoiseModel
from dafilter._geometry.distances import geometry_of
from dafilter._geometry.space import HalfWidths, ObservationType, Space, changed
from dafilter._likelihoods.white_noise import WhiteNoise
from dafilter._localisation.tapers import EVERYWHERE, is_unreached, taper_of
from dafilter._numerics.computing import computing
from dafilter._offline.analysis import InMemory, Plan
from dafilter._offline.sensors import Predicted, Source, as_one, gathered
from dafilter._offline.tile_update import Mixing, Settings, TileUpdate
from dafilter._offline.tiling import Tile, survey_of, tiles_of
from dafilter._series.observations import Flag, Observations
from dafilter._state.identity_model import outline_of
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, Seed
from dafilter._support.streams import stream, whole_seed
from dafilter._tuning.learned_localisation import HALF_WIDTH, VERTICAL, half_widths_in, learned
from dafilter.filters import EAKF, LETKF

_REHEARSED = 200  # sensors
_SENSORS_AT_ONCE = 20_000
_TINY = 8  # values for each member, up to which a state is not cut


def plan_for(
    source: Source,
    kinds: Sequence[Observations],
    step: AnalysisStep,
    seed: Seed,
    earlier: Tree | None,
) -> Plan:
    by_tiles = not is_tiny(source) and goes_by_tiles(as_step(step), kinds, source)
    return (ByTiles if by_tiles else InMemory)(source, kinds, step, seed, earlier)


def is_tiny(source: Source) -> bool:
    return sum(source.grid.counts) <= _TINY * len(source.labels)


def goes_by_tiles(step: AnalysisStep, kinds: Sequence[Observations], source: Source) -> bool:
    """Whether a column's update needs only that column and the predictions."""
    own = is_bundled(step) and (
        isinstance(step, LinearStep | LETKF | EAKF) or step.exact_noise or not step.assimilates
    )
    by_site = not step.localises and not isinstance(localisation_of(step), str | None)
    if step.inflation == "adaptive" or not source.grid.position_axes:
        return False
    if step.localisation == "auto":  # without places it tapers by correlation
        return own and all(getattr(kind.operator, "positions", None) is not None for kind in kinds)
    return by_site or (own and not (step.exact_noise and step.localisation == "none"))


class _Rehearsal(AdditiveNoiseModel):
    def __init__(self, size: int, space: Space | None) -> None:
        self.size, self.positions = size, space
        super().__init__()

    def propagate(self, members: Array, t0: float, t1: float) -> Array:
        return members


class ByTiles(Plan):
    _correlated: Likelihood | None = None  # as it was before whitening

    def __init__(
        self,
        source: Source,
        kinds: Sequence[Observations],
        step: AnalysisStep,
        seed: Seed,
        earlier: Tree | None,
    ) -> None:
        super().__init__(source, step, earlier)
        outline, seed, series = outline_of(source.model), whole_seed(seed), as_one(kinds)
        note_kinds(outline, series)
        survey, cells = (
            survey_of(source.grid) if step.localisation == "auto" else (None, np.zeros(0, np.intp))
        )
        self._found = gathered(source, kinds, outline, cells)
        self._means = np.full(len(self._found.is_masked), np.nan)
        self.settings = Settings(
            outline, step, {} if earlier is None else earlier["memory"], stream(seed, "analysis")
        )
        if earlier is not None:
            self.settings.rng.bit_generator.state = earlier["analysis_rng"]
        series = self._flagged(as_one(self._found.kinds))
        self._rehearse(series, PassiveStep(), seed)  # which only screens
        self._used = np.flatnonzero(self.outcome.batch.flags == Flag.USED)
        self._seen, found = self._likelihood(), dict[str, Array]()
        if survey is not None and len(self._used):
            found = self._learned_from(survey)
        self._half_widths = self._half_widths_from(found)
        step = localised_by(step, self._half_widths)
        self.settings = self.settings._replace(step=step, memory={**self.settings.memory, **found})
        self._rehearse(series, step, seed)
        labels = {HALF_WIDTH: "localisation", VERTICAL: "vertical_localisation"}
        self.outcome.carried.analysis.diagnostics |= {
            labels[k]: float(x) for k, x in found.items() if k in labels
        }
        if self._half_widths is None and len(self._used) and step.assimilates:
            self._find_weights()

    def update_of(self, tile: Tile) -> TileUpdate:
        idle = self._idle(tile)
        axes = np.broadcast_arrays(*idle.grid.horizontal_axes(idle.grid.fields[0]))
        points = np.column_stack([axis.ravel() for axis in axes])
        for field in idle.grid.fields[1:]:  # a staggered one may have the same dimensions
            others = np.broadcast_arrays(*idle.grid.horizontal_axes(field))
            if not all(
                np.array_equal(a.ravel(), b.ravel()) for a, b in zip(axes, others, strict=True)
            ):
                points = np.vstack([points, np.column_stack([axis.ravel() for axis in others])])
        if vertical := self._space.vertical:
            points = np.insert(points, vertical.axis, 0.0, axis=1)
        return idle._replace(settings=self.settings, seen=self._near(points))

    def note(self, tile: Tile, summaries: Sequence[Any]) -> None:
        for number, own in zip(tile.fields, summaries, strict=True):
            places, indices = self._found.cells.within(
                number, tile.region(self.source.grid.fields[number])
            )
            self._means[places] = own[0][indices]

    def finished(self) -> tuple[Outcome, Array | None, Any]:
        found, sensors = self._found, self.outcome.batch.sensor_indices
        fitted = [
            self._carried(kind) if reader is None else predict(reader, self._means[None])[0]
            for kind, reader in zip(found.kinds, found.readers, strict=True)
        ]
        names = np.array([*(field.name for field in self.source.grid.fields), ""])
        fields = np.concatenate([getattr(kind.operator, "fields", []) for kind in found.kinds])
        places = None if np.isnan(self._places).all() else self._places[sensors]
        return (
            self.outcome._replace(fitted=np.concatenate(fitted)[sensors]),
            places,
            names[fields[sensors]],
        )

    @property
    def _space(self) -> Space:
        assert self.settings.outline.space is not None
        return self.settings.outline.space

    def _places_of(self, kind: Observations) -> Array:
        places = getattr(kind.operator, "positions", None)
        return (
            np.full((kind.size, self._space.positions.shape[1]), np.nan)
            if places is None
            else places
        )

    def _flagged(self, series: Observations) -> Observations:
        """A sensor's nearest cell is among those that it reads."""
        found, space, grid = self._found, self._space, self.source.grid
        self._places, flags = (
            np.vstack([self._places_of(kind) for kind in found.kinds]),
            np.concatenate(found.flags),
        )
        if (half_widths := fixed_reach(space, self.step.localisation)) is not None:
            has_cells = np.repeat(
                [own is not None for own in found.readers], [k.size for k in found.kinds]
            )
            wet = changed(space, positions=found.cells.positions()[~found.is_masked], fields=None)
            is_far = is_unreached(wet, self._places, half_widths) & has_cells
            if not has_cells.all():
                is_far |= ~has_cells & self._is_beyond(half_widths)
            flags[is_far & (flags == 0)] = Flag.UNREACHED
        levels = (
            [own.axes[grid.vertical.name] for own in grid.fields]
            if grid.vertical
            else [np.zeros(1)]
        )
        ends = [[min(map(np.nanmin, levels))], [max(map(np.nanmax, levels))]]
        warn_of_misplaced(
            flags, changed(space, positions=ends + 0 * space.positions[:1]), self.step.localisation
        )
        series.unusable = flags if flags.any() else None
        return series

    def _is_beyond(self, half_widths: HalfWidths) -> Any:
        """Of each sensor: no cell is within its reach, masked or not."""
        grid, result = self.source.grid, np.ones(len(self._places), bool)
        for tile in tiles_of(grid, 20):
            if not len(left := np.flatnonzero(result)):
                break
            part, kind_of = tile.part_of(grid), self._space.kind_of
            space: Any = part.space(part.coordinates())
            space = changed(space, kinds=self._space.kinds, field_names=self._space.field_names)
            space.kind_of = None if kind_of is None else kind_of[left]
            result[left] = is_unreached(space, self._places[left], half_widths)
        return result

    def _rehearse(self, series: Observations, step: AnalysisStep, seed: int) -> None:
        assert series.operator is not None
        n = len(self.source.labels)
        table = predict(series.operator, np.zeros((n, 1)))
        chosen = np.flatnonzero(np.isfinite(table).all(axis=0))
        chosen = chosen[:: 1 + len(chosen) // _REHEARSED]
        members, places = (
            np.zeros((n, len(chosen) + 1)),
            np.vstack([self._places[chosen], self._places[:1]]),
        )
        members[:, :-1] = table[:, chosen]
        model = _Rehearsal(len(places), self.settings.space(places, np.full(len(places), -1)))
        self.stepper = Stepper(model, step, members, float(series.times[0]), None, seed, False)
        state = {
            "memory": self.settings.memory,
            "analysis_rng": self.settings.rng.bit_generator.state,
        }
        self.stepper.restore(self.stepper.state() | state)
        self._analyse(series)

    def _likelihood(self) -> Likelihood:
        """Of the sensors that are used. Correlated errors are whitened here, once for all tiles."""
        batch, used = self.outcome.batch, self._used
        law, y, table = (
            batch.likelihood().error,
            batch.values[used],
            self.outcome.predictions.take(used, axis=1),
        )
        sensors = batch.sensor_indices[used]
        if len(used) and not law.independent:
            self._correlated = CheckedLikelihood(Predicted(table, self._places[sensors]), law, y)
            table, law, y = law.standardise(y, table)[0], WhiteNoise(), 0 * y
        return CheckedLikelihood(
            Predicted(table, self._places[sensors], (sensors, len(self._places))), law, y
        )

    def _learned_from(self, survey: Any) -> dict[str, Array]:
        members, space = self._found.survey.astype(float), survey.space(survey.coordinates())
        is_masked, fields = (
            np.isnan(members[0]),
            np.repeat(np.arange(len(survey.fields)), survey.counts),
        )
        space = self.settings.space(space.positions, fields)
        assert space is not None
        space = changed(space, is_masked=is_masked, is_part=False)
        layout = self.settings.outline.repeated(fields, space)
        members[:, is_masked] = 1.0
        is_logged = np.isfinite(layout.transform.lower) & (members > 0).all(axis=0)
        members[:, is_logged] = np.log(members[:, is_logged])
        with computing():
            found = learned(
                Ensemble(members, space=space, memory=self.settings.memory),
                self._correlated or self._seen,
            )
        return {HALF_WIDTH: np.array(np.inf)} if math.isnan(found[HALF_WIDTH]) else found

    def _half_widths_from(self, found: dict[str, Array]) -> HalfWidths | None:
        """None for a step that can find its weights once."""
        given = localisation_of(self.step)
        own = (found and half_widths_in(found)) if isinstance(given, str) else given
        return own or (EVERYWHERE if self._space.kinds or self.step.exact_noise else None)

    def _find_weights(self) -> None:
        step, rng, n = self.settings.step, self.settings.rng, len(self.source.labels)
        with computing():
            weights = step.analyse(Ensemble(np.eye(n)), self._seen, rng).ensemble.members
        self.settings = self.settings._replace(step=Mixing(weights, step))

    def _near(self, points: Array) -> Likelihood | None:
        """The sensors that may reach these points. A serial filter's all bear on each other."""
        seen, space, chosen = self._seen, self._space, np.arange(len(self._used))
        if isinstance(self.settings.step, Mixing):
            chosen = chosen[:1]
        elif self._half_widths is not None and not isinstance(self.step, EAKF):
            geometry = geometry_of(space)
            widest = max(
                taper_of(space, self._half_widths, kind).horizontal
                for kind in space.kinds or [ObservationType(None, None)]
            )
            points, reach = geometry.embedded(points), 1.001 * geometry.chord(2 * widest)
            is_far = (self._embedded < points.min(axis=0) - reach) | (
                self._embedded > points.max(axis=0) + reach
            )
            chosen = np.flatnonzero(~is_far.any(axis=1))  # NaN is near to everything
        if not len(chosen):
            chosen = np.arange(min(len(self._used), 1))  # rotation must reach this tile too
        if not len(chosen):
            return None
        sensors = self.outcome.batch.sensor_indices[self._used[chosen]]
        table = seen.operator(np.zeros((len(self.source.labels), 1))).take(chosen, axis=1)
        operator = Predicted(table, self._places[sensors], (sensors, len(self._places)))
        return CheckedLikelihood(operator, seen.error.select(chosen), seen.y[chosen])

    @functools.cached_property
    def _embedded(self) -> Array:
        return geometry_of(self._space).embedded(
            self._places[self.outcome.batch.sensor_indices[self._used]]
        )

    def _carried(self, kind: Observations) -> Array:
        """The analysis of predictions that no cells can give, which are updated like cells."""
        assert kind.operator is not None
        table, places = (
            predict(kind.operator, np.zeros((len(self.source.labels), 1))),
            self._places_of(kind),
        )
        result, known = table.mean(axis=0), np.flatnonzero(np.isfinite(table).all(axis=0))
        known = known[np.argsort(places[known, 0], kind="stable")]
        for first in range(0, len(known), _SENSORS_AT_ONCE):
            own = known[first : first + _SENSORS_AT_ONCE]
            if (seen := self._near(places[own])) is not None:
                members = self.settings.updated(
                    table.take(own, axis=1), places[own], np.full(len(own), -1), seen
                )
                result[own] = members.mean(axis=0)
        return result
