"""What the members predict for the observations, found without holding the members."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.operator import (
    ObservationOperator,
    components_read,
    predict,
    quantities_of,
    sparse_form_of,
    unusable_in,
    with_mask,
)
from dafilter._driver.agreement import check_sensors
from dafilter._driver.land import check_cells_read
from dafilter._geometry.grid import Grid, is_blank
from dafilter._geometry.space import changed, conformed
from dafilter._offline.tiling import Cells
from dafilter._series.observations import Flag, Observations
from dafilter._state.identity_model import IdentityModel
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, Mask, as_floats
from dafilter._support.errors import InputError
from dafilter.observations import merge


class Source(Protocol):
    """An ensemble of fields that is read a piece at a time. Masked cells are blank.

    Attributes:
        model: stands for the one that made them.
        labels: name the members.
        gaps: for each field, the value of a cell that only some members have.
        totals: field → dimension → the most that its sum may be.
    """

    model: IdentityModel
    grid: Grid
    labels: Sequence[object]
    gaps: list[float]
    totals: Mapping[str, Mapping[str, float]]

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
        self._values = as_floats(values, "predicted")
        self.positions = positions
        self._numbers = numbers
        self.fields = np.full(self._values.shape[-1], -1)  # the one that each sensor measures
        self.labels: Any = None  # the names of those fields, if some are not analysed
        self.flags: NDArray[np.int8] | None = None

    def __call__(self, members: Array) -> Array:
        if len(members) == len(self._values):
            return self._values
        # The only other state that an analysis asks about is the ensemble's mean.
        return np.asarray(self._values.mean(axis=0)[None])

    def measured_components(self, size: int) -> Indices | None:
        """In an outline, which has one component for each field."""
        return self.fields if self.fields.min() >= 0 else None

    def sensor_flags(self) -> NDArray[np.int8] | None:
        return self.flags

    def without_masked_cells(self, is_masked: Mask) -> ObservationOperator:
        return self

    def _among_all(self) -> tuple[Indices, int] | None:
        return self._numbers


class _OfCells(ObservationOperator):
    """An operator's sparse form, which takes its `columns` from among all cells that were read."""

    def __init__(self, operator: ObservationOperator, columns: Indices) -> None:
        self._operator = operator
        self._columns = columns

    def __call__(self, members: Array) -> Array:
        return self._operator(members.take(self._columns, axis=1))


def as_one(kinds: Sequence[Observations]) -> Observations:
    """One series, all of which counts as observed at the time of the fields."""
    if not kinds:
        raise InputError("There are no observations. Give at least one series.")
    copies = [kind[:] for kind in kinds]
    for kind in copies:
        kind.clock = None  # so that kinds with dates and without can be merged
    series = copies[0] if len(copies) == 1 else merge(copies)
    series.spans = None
    series.statistics = None
    return series


class Gathered(NamedTuple):
    """What has been read for the observations. The lists have an entry for each observation type.

    Attributes:
        kinds: the observations, with their predictions as the operator.
        flags: of their sensors.
        readers: an operator of the `cells` alone, or None if it has no sparse form.
        cells: all that were read.
        is_masked: for each of those.
        survey: (N, the other cells that were asked for).
    """

    kinds: list[Observations]
    flags: list[NDArray[np.int8]]
    readers: list[ObservationOperator | None]
    cells: Cells
    is_masked: Any
    survey: Array


class _Prediction(NamedTuple):
    """Of one observation type."""

    values: Array  # (N, p)
    places: Array | None
    flags: NDArray[np.int8] | None
    fields: Indices  # the one that each sensor measures, or −1
    reader: ObservationOperator | None = None


def gathered(
    source: Source, kinds: Sequence[Observations], outline: Layout, others: Indices
) -> Gathered:
    """Read the cells that the operators need, and the `others`, and predict the observations.

    An operator without a sparse form needs whole members, and gets one at a time.
    """
    size = sum(source.grid.counts)
    forms = [sparse_form_of(_operator_of(kind), size) for kind in kinds]
    needed = np.sort(np.concatenate([others, *(form[0] for form in forms if form is not None)]))
    is_first = np.diff(needed, prepend=-1) > 0  # np.unique hashes, and is slower
    cells = Cells(source.grid, needed[is_first])
    values = source.values_at(cells)
    # A member whose mask differs is named when its tile is read.
    is_masked: Any = is_blank(values).any(axis=0)
    values[:, is_masked] = np.nan
    survey = values[:, np.searchsorted(cells.components, others)]
    result = Gathered([], [], [], cells, is_masked, survey)
    for kind, form in zip(kinds, forms, strict=True):
        if form is None:
            prediction = _from_whole_members(source, kind, outline, values)
        else:
            if components_read(_operator_of(kind), size) is not None:
                # Sensors that are paired with cells by number must lie in the grid's order.
                check_sensors(kind, Layout(source.model))
            prediction = _from_cells(kind, form, result, values, outline)
        result.kinds.append(_with_prediction(kind, prediction))
        check_sensors(result.kinds[-1], outline)
        result.flags.append(_flags_of(kind, prediction))
        result.readers.append(prediction.reader)
    return result


def _operator_of(kind: Observations) -> ObservationOperator:
    assert kind.operator is not None
    return kind.operator


def _from_cells(
    kind: Observations,
    form: tuple[Indices, ObservationOperator],
    read: Gathered,
    values: Array,
    outline: Layout,
) -> _Prediction:
    """By the operator's sparse `form`, from the `values` (N, cells) that have been `read`."""
    components, sparse = form
    columns = np.searchsorted(read.cells.components, components)
    sparse = with_mask(sparse, read.is_masked[columns], np.full(len(columns), np.nan))
    reader = _OfCells(sparse, columns)
    names = np.array(outline.names or ["the state"], object)[read.cells.fields[columns]]
    check_cells_read(sparse, values[:, columns], names)
    rows = [predict(reader, member[None].astype(float), kind.size) for member in values]

    measured = quantities_of(sparse, len(columns), kind.size)
    fields = np.where(measured < 0, -1, read.cells.fields[columns[measured]])
    places = None
    if outline.space is not None:
        # The sparse form's state is its own cells, so those are what it is located among.
        cells = Cells(read.cells.grid.with_surface(), read.cells.components)
        space = changed(
            outline.space, positions=cells.positions()[columns], fields=None, is_masked=None
        )
        places = conformed(space, sparse.locate(space))
    return _Prediction(np.vstack(rows), places, unusable_in(sparse, kind.size), fields, reader)


def _from_whole_members(
    source: Source, kind: Observations, outline: Layout, values: Array
) -> _Prediction:
    operator = _operator_of(kind)
    if isinstance(operator, Predicted):  # the user has made the predictions, so nothing is read
        return _Prediction(
            operator(values), outline.locate(operator), operator.flags, operator.fields
        )
    layout = Layout(source.model)
    layout.mask(is_blank(source.member(0)))
    check_sensors(kind, layout)
    operator = layout.masking(operator)
    rows = []
    for number in range(len(source.labels)):
        member = layout.masked(source.member(number)[None].astype(float))
        rows.append(predict(operator, member, kind.size))
    measured = quantities_of(operator, layout.size, kind.size)
    fields = np.where(measured < 0, -1, Cells(source.grid, measured).fields)
    flags = unusable_in(operator, kind.size)
    return _Prediction(np.vstack(rows), layout.locate(operator), flags, fields)


def _with_prediction(kind: Observations, prediction: _Prediction) -> Observations:
    assert kind.error is not None
    operator = Predicted(prediction.values, prediction.places)
    operator.fields = prediction.fields
    result = kind.using(operator, kind.error)
    result.skip_undefined = np.zeros(kind.size, bool)  # its flags have settled that
    return result


def _flags_of(kind: Observations, prediction: _Prediction) -> NDArray[np.int8]:
    flags = np.zeros(kind.size, np.int8)
    if prediction.flags is not None:
        flags[:] = prediction.flags
    is_undefined = ~np.isfinite(prediction.values).all(axis=0)
    flags[(flags == 0) & kind.skip_undefined & is_undefined] = Flag.UNDEFINED
    return flags
