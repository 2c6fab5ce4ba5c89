"""Which observations an analysis by tiles uses, decided from their predictions alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dafilter._analysis.periodic import circle_of
from dafilter._analysis.sensor_parameters import typical_law
from dafilter._core.ensemble import Ensemble
from dafilter._core.operator import predict
from dafilter._driver.batch import Batch
from dafilter._driver.placing import fixed_reach, warn_of_misplaced
from dafilter._geometry.grid import Grid
from dafilter._geometry.space import HalfWidths, Space, changed
from dafilter._localisation.tapers import is_unreached
from dafilter._offline.analysis import batch_of
from dafilter._offline.sensors import Gathered, as_one
from dafilter._offline.tiling import tiles_of
from dafilter._series.observations import Flag, Observations
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Mask

_MEMBERS_IMAGINED = 20  # only the size of the pieces in which a grid is searched depends on it


class Screened(NamedTuple):
    batch: Batch  # with all its flags, and an error law that needs no parameters
    predictions: Array  # (N, values)
    places: Array  # (sensors, axes), with NaN where they are not known

    def near_the_values(self) -> Array:
        """The predictions, with periodic ones on the observed side of the seam."""
        values = self.batch.values
        circle = circle_of(self.batch.error, len(values))
        if not circle:
            return self.predictions
        return circle.near(self.predictions, circle.near(circle.centre(self.predictions), values))


def screened(
    gathered: Gathered, grid: Grid, outline: Layout, localisation: HalfWidths | str | None
) -> Screened:
    """Flags the observations that are out of reach, and the outliers."""
    space = outline.space
    assert space is not None
    places = np.vstack([places_of(kind, space) for kind in gathered.kinds])
    flags = _flags(gathered, grid, space, places, localisation)
    warn_of_misplaced(flags, _with_all_levels(space, grid), localisation)
    series = as_one(gathered.kinds)
    series.unusable = flags if flags.any() else None
    batch = batch_of(series)

    members = len(gathered.survey)
    predictions = predictions_of(series, members).take(batch.sensor_indices, axis=1)
    batch = batch.without_undefined(predictions)
    equal_weights = np.full(members, 1 / members)
    law = typical_law(outline, batch.error, Ensemble(np.zeros((members, outline.size))))
    with np.errstate(over="ignore", invalid="ignore"):
        batch = batch._replace(error=law).screened(law, predictions, equal_weights)
    return Screened(batch, predictions, places)


def predictions_of(series: Observations, members: int) -> Array:
    """(N, sensors), of a series whose operators hold their results and so read no component."""
    assert series.operator is not None
    return predict(series.operator, np.zeros((members, 1)))


def places_of(kind: Observations, space: Space) -> Array:
    places = getattr(kind.operator, "positions", None)
    if places is None:
        return np.full((kind.size, space.positions.shape[1]), np.nan)
    return places


def _flags(
    gathered: Gathered,
    grid: Grid,
    space: Space,
    places: Array,
    localisation: HalfWidths | str | None,
) -> NDArray[np.int8]:
    flags = np.concatenate(gathered.flags)
    half_widths = fixed_reach(space, localisation)
    if half_widths is None:
        return flags
    sizes = [kind.size for kind in gathered.kinds]
    reads_cells = np.repeat([reader is not None for reader in gathered.readers], sizes)
    # A sensor's nearest cell is among those that it reads, so the others need not be searched.
    unmasked = gathered.cells.positions()[~gathered.is_masked]
    cells_read = changed(space, positions=unmasked, fields=None)
    is_far = reads_cells & is_unreached(cells_read, places, half_widths)
    if not reads_cells.all():
        is_far |= ~reads_cells & _is_beyond(grid, space, places, half_widths)
    flags[is_far & (flags == 0)] = Flag.UNREACHED
    return flags


def _is_beyond(grid: Grid, space: Space, places: Array, half_widths: HalfWidths) -> Mask:
    """Of each sensor: no cell is within its reach, masked or not."""
    is_beyond = np.ones(len(places), bool)
    for tile in tiles_of(grid, _MEMBERS_IMAGINED):
        left = np.flatnonzero(is_beyond)
        if not len(left):
            break
        part = tile.part_of(grid)
        cells = part.space(part.coordinates())
        assert cells is not None
        kind_of = None if space.kind_of is None else space.kind_of[left]
        cells = changed(cells, kinds=space.kinds, field_names=space.field_names, kind_of=kind_of)
        is_beyond[left] = is_unreached(cells, places[left], half_widths)
    return is_beyond


def _with_all_levels(space: Space, grid: Grid) -> Space:
    """Two points, at the grid's lowest and highest level. An outline's own space has only the first."""
    levels = [np.zeros(1)]
    if grid.vertical:
        levels = [field.axes[grid.vertical.name] for field in grid.fields]
    ends = [[min(map(np.nanmin, levels))], [max(map(np.nanmax, levels))]]
    return changed(space, positions=ends + 0 * space.positions[:1])
