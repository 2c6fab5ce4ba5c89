"""What the members predict for the observations, found without holding the members."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.operator import (
    ObservationOperator,
    components_read,
    predict,
    quantities_of,
    unusable_in,
)
from dafilter._driver.agreement import check_sensors
from dafilter._geometry.grid import Grid, is_blank
from dafilter._offline.tiling import Cells
from dafilter._series.observations import Flag, Observations, provenance_of
from dafilter._state.identity_model import IdentityModel
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, as_floats
from dafilter._support.errors import InputError, listing
from dafilter.observations import Interpolate, Subset, merge
from dafilter.observations._interpolate import cells_read_by, interpolation_for, on_cells, on_model


class Source(Protocol):
    """An ensemble of fields that is read a piece at a time. Masked cells are blank.

    Attributes:
        model: stands for the one that made them.
        labels: name the members.
    """

    model: IdentityModel
    grid: Grid
    labels: Sequence[object]

    def values_at(self, cells: Cells) -> Any:
        """(N, cells). It is called once, before `member`."""

    def member(self, number: int) -> Array:
        """(d,)"""


class Predicted(ObservationOperator):
    """What each member predicts, as it has been worked out beforehand.

    `numbers` are the sensors' places among `count`, if these are only some.
    """

    def __init__(
        self,
        values: ArrayLike,
        positions: ArrayLike | None,
        numbers: tuple[Indices, int] | None = None,
    ) -> None:
        self._values, self.positions, self._numbers = (
            as_floats(values, "predicted"),
            positions,
            numbers,
        )
        self.fields = np.full(self._values.shape[-1], -1)  # that each one measures

    def __call__(self, members: Array) -> Array:
        return (
            self._values if len(members) == len(self._values) else self._values.mean(axis=0)[None]
        )

    def _with_mask(self, is_masked: Any, fill: Array) -> ObservationOperator:
        return self

    def _among_all(self) -> tuple[Indices, int] | None:
        return self._numbers

    def _measured(self, size: int) -> Indices | None:
        return self.fields if self.fields.min() >= 0 else None


def explained(
    series: Observations, model: IdentityModel, predicted: ArrayLike | None, members: int
) -> list[Observations]:
    """Each of its kinds, with an operator for this very state."""
    if not isinstance(series, Observations):
        raise InputError(
            f"The observations are a {type(series).__name__}. Read them with read_observations."
        )
    if parts := provenance_of(series).kinds:
        if predicted is not None:
            raise InputError("`predicted` needs one entry for each kind. Pass the kinds as a list.")
        return [kind for part in parts for kind in explained(part, model, None, members)]
    if series.error is None:
        raise InputError(
            "How accurate are the observations? Give them an `error` law, or `error_sd`."
        )
    operator = series.operator
    if predicted is not None:
        if (shape := np.shape(predicted)) != (members, series.size):
            raise InputError(
                f"The predicted observations have shape {shape}. Give one for each of the {members} "
                f"members and the {series.size} observations that were read."
            )
        operator = Predicted(predicted, series.positions)
    elif operator is None:
        operator = interpolation_for(series, model, None)
    elif isinstance(operator, Interpolate):
        operator = on_model(operator, model)
    result = series.using(operator, series.error)
    result.skip_undefined = series.skip_undefined | (predicted is not None)
    return [result]


def as_one(kinds: Sequence[Observations]) -> Observations:
    """All count as made at the time of the fields."""
    if not kinds:
        raise InputError("There are no observations. Give at least one series.")
    kinds = [kind[:] for kind in kinds]
    for kind in kinds:
        kind.clock = None  # so that kinds with dates and without can be merged
    series = kinds[0] if len(kinds) == 1 else merge(kinds)
    pairs = zip(series.names or (), series.statistics or (), strict=False)
    if totals := {name for name, own in pairs if own == "sum"}:
        raise InputError(
            f"{listing(totals)} is a total over time, which one state cannot give. Use rates."
        )
    series.spans = series.statistics = None
    return series


class Gathered(NamedTuple):
    """For each kind of observation: `kinds` has it with its predictions as the operator.

    `readers` has an operator of the `cells` alone, or None where there is no such thing.
    """

    kinds: list[Observations]
    flags: list[NDArray[np.int8]]
    readers: list[ObservationOperator | None]
    cells: Cells
    is_masked: Any  # of each cell
    survey: Array  # (N, the other cells that were asked for)


def gathered(
    source: Source, kinds: Sequence[Observations], outline: Layout, others: Indices
) -> Gathered:
    """Only an operator of the user's own needs whole members, and gets one at a time."""
    grid, size = source.grid, sum(source.grid.counts)
    operators: Any = [kind.operator for kind in kinds]
    read = [
        cells_read_by(own) if isinstance(own, Interpolate) else components_read(own, size)
        for own in operators
    ]
    if any(own is not None and own.max() >= size for own in read):
        raise InputError(
            f"An operator reads beyond the fields' {size} values. Indices count from 0."
        )
    wanted = np.sort(np.concatenate([others, *(own for own in read if own is not None)]))
    cells = Cells(grid, wanted[np.diff(wanted, prepend=-1) > 0])  # np.unique hashes, and is slower
    values = source.values_at(cells)
    # A member whose mask differs is named when its tile is read.
    is_masked: Any = is_blank(values).any(axis=0)
    values[:, is_masked] = np.nan
    found = Gathered(
        [], [], [], cells, is_masked, values[:, np.searchsorted(cells.components, others)]
    )
    for kind, operator, own in zip(kinds, operators, read, strict=True):
        reader: ObservationOperator | None = None
        flags, layout = None, outline
        if not isinstance(operator, Interpolate | Predicted):
            layout = Layout(source.model)
            layout.mask(is_blank(source.member(0)))
            check_sensors(kind, layout)
            flags = unusable_in(layout.masking(operator), kind.size)
        if isinstance(operator, Interpolate):
            reader = on_cells(operator, cells.components, is_masked)
            flags = unusable_in(reader, kind.size)
        elif own is not None:
            reader = Subset(np.searchsorted(cells.components, own))
        rows: Any = values if reader else map(source.member, range(len(values)))
        if isinstance(operator, Predicted):
            table = operator(values)
        else:
            table = np.vstack(
                [predict(reader or operator, x[None].astype(float), kind.size) for x in rows]
            )
        places = layout.locate(operator)
        predicted = Predicted(table, places)
        if reader:
            predicted.fields = cells.fields[quantities_of(reader, len(is_masked), kind.size)]
        flags = np.zeros(kind.size, np.int8) if flags is None else flags.copy()
        flags[(flags == 0) & kind.skip_undefined & ~np.isfinite(table).all(axis=0)] = Flag.UNDEFINED
        assert kind.error is not None
        found.kinds.append(kind.using(predicted, kind.error))
        found.kinds[-1].skip_undefined = np.zeros(kind.size, bool)
        check_sensors(found.kinds[-1], outline)
        found.flags.append(flags)
        found.readers.append(reader)
    return found
