"""Pair a simulator's numbers with the data, whose file need not be in order of time."""

import warnings
from collections.abc import Sequence

import numpy as np

from dafilter._core.operator import ObservationOperator, operator_given, predict
from dafilter._core.parameters import Parameters
from dafilter._series.observations import Observations, provenance_of
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import DafilterWarning, InputError


class InFileOrder(ObservationOperator):
    """A program's numbers, one for each value of the file, put in order of time and sensor.

    `listed` has each value's place among the `count` places of that order, or −1 if it has none.
    """

    def __init__(self, operator: ObservationOperator, listed: Indices, count: int) -> None:
        self.operator = operator
        self.listed = listed
        self._count = count

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        return InFileOrder(operator_given(self.operator, parameters), self.listed, self._count)

    def __call__(self, members: Array) -> Array:
        numbers = predict(self.operator, members)
        if numbers.shape[1] == self._count != len(self.listed):
            return numbers  # it fills the whole table, with the values that the file lacks
        if numbers.shape[1] != len(self.listed):
            raise InputError(
                f"The program wrote {numbers.shape[1]} number(s). Write one for each of the "
                f"{len(self.listed)} values in the data, blank ones too, in the file's order."
            )
        ordered = np.full((len(members), self._count), np.nan)
        has_place = self.listed >= 0
        ordered[:, self.listed[has_place]] = numbers[:, has_place]
        return ordered


def paired_with(series: Observations, count: int, is_program: bool) -> ObservationOperator:
    """Its operator, so that it gives the `count` values of the joined rows.

    A function may well have taken its times from the series, so it keeps the order of time.
    """
    operator = series.operator
    provenance = provenance_of(series)
    assert operator is not None
    listed = provenance.listed
    if listed is None or np.array_equal(listed, np.arange(count)):
        return operator
    places = listed[listed >= 0]
    widths = np.full(len(series), series.size)
    if series.sensors is not None:
        widths = (series.sensors >= 0).sum(axis=1)
    rows = np.searchsorted(widths.cumsum(), places, "right")
    if not is_program:
        if (np.diff(rows) < 0).any():
            _warn(
                "The data's file is not in order of time, but a function's predictions are paired "
                "with them in that order. Check that it returns them so, and sort the file."
            )
        return operator
    # `columns` asks for an order of sensors within each time, which a long table may not have.
    is_by_time = np.count_nonzero(np.diff(rows)) < len(series)
    keeps_sensors = is_by_time and (np.diff(places)[np.diff(rows) == 0] > 0).all()
    if not (keeps_sensors or provenance.was_sorted or series.sensors is not None):
        _warn(
            "The program's numbers are paired with the data in the file's order, which is not time "
            "by time and sensor by sensor. Check that it writes them so, or sort the file."
        )
    return InFileOrder(operator, listed, count)


def is_in_order_of_time(series: Observations, outputs: Indices, names: Sequence[str]) -> bool:
    """Whether the file lists each sensor's values so. `outputs` are the places of the `names`."""
    listed = provenance_of(series).listed
    sensor_at = dict(zip(outputs.tolist(), names, strict=True))
    last: dict[str, int] = {}
    for place in [] if listed is None else listed.tolist():
        if place in sensor_at:
            if place < last.get(sensor_at[place], 0):
                return False
            last[sensor_at[place]] = place
    return True


def _warn(message: str) -> None:
    warnings.warn(message, DafilterWarning, stacklevel=6)
