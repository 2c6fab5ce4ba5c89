"""A series of observations, with the operator and the error law that explain them."""

from __future__ import annotations

import copy
import enum
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.error_law import ErrorLaw
from dafilter._core.likelihood import as_error_law
from dafilter._core.operator import OperatorLike, as_operator, pairing_of
from dafilter._core.space import as_positions
from dafilter._support.arguments import Array, Indices, as_floats, first_true
from dafilter._support.clock import model_times, show_time
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.labels import reordering

_FILL_MAGNITUDE = 1e30  # netCDF's default fill value is 9.97e36


class Flag(enum.IntEnum):
    """What became of an observation."""

    USED = 0
    MISSING = 1
    INVALID = 2  # infinite, a fill value, or impossible under the error law
    OUTLIER = 3


class Provenance(NamedTuple):
    """What a file tells of its sensors, to be checked against the operator and the model."""

    was_sorted: bool = False  # it listed them in another order, and none was asked for
    axes: Sequence[str] = ()  # the names of the columns of `positions`
    quantities: Sequence[str] = ()  # the variable that each sensor belongs to
    grid: Mapping[str, Array] = {}  # axis → each sensor's coordinate, if they form a grid
    kinds: Sequence[Observations] = ()  # the series that were merged


class Observations:
    """What p sensors read at T times.

    Args:
        times: (T,), rising; numbers or dates.
        values: (T, p), with NaN where nothing was observed.
        operator: predicts all p sensors from the state.
        error: the law of their errors.
        variances: like `values`; each observation's own error variance, in place of the law's.
        sensors: like `values`, for a network that changes: which of the operator's outputs each
            value belongs to, with −1 to pad the end of a row.
        names: of the sensors.
        units: of the sensors; one for all, or one each.
        positions: of the sensors, (p,) or (p, axes), for building an operator.
        outlier_threshold: leave out an observation whose innovation is more than this many
            standard deviations, of the forecast and the error together.
        time_unit: with dates, the unit of model time: days, hours, minutes or seconds. Model
            time 0 is the first date.
    """

    _provenance = Provenance()

    def __init__(
        self,
        times: Any,
        values: ArrayLike,
        operator: OperatorLike | None = None,
        error: ErrorLaw | None = None,
        *,
        variances: ArrayLike | None = None,
        sensors: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        units: Sequence[str] | str | None = None,
        positions: ArrayLike | None = None,
        outlier_threshold: ArrayLike | None = None,
        time_unit: str = "days",
    ) -> None:
        self.times, self.clock = model_times(times, time_unit)
        require_rising(self.times)
        self.start = float(self.times[0])  # the default time of a prior
        table = as_floats(values, "values")
        self.values = np.array(table[:, None] if table.ndim == 1 else table, order="C")
        if self.values.ndim != 2 or len(self.values) != len(self.times):
            raise InputError(
                f"values has shape {table.shape}, but there are {len(self.times)} times. "
                "Give one row for each time and one column for each sensor."
            )
        self.sensors = None if sensors is None else self._checked_sensors(sensors)
        self.size: int = self.values.shape[1]
        if self.sensors is not None:
            self.size = max(int(self.sensors.max(initial=-1)) + 1, len(names or ()))
        self.names = None if names is None else self._for_each_sensor(names, "names")
        self.units = None if units is None else self._for_each_sensor(units, "units")
        self.positions = None if positions is None else as_positions(positions)
        self.outlier_threshold = None
        if outlier_threshold is not None:
            thresholds = as_floats(outlier_threshold, "outlier_threshold")
            if thresholds.shape not in ((), (self.size,)) or not (thresholds > 0).all():
                raise InputError("outlier_threshold must be above 0: one number, or one a sensor.")
            self.outlier_threshold = np.full(self.size, thresholds)
        self.variances = None if variances is None else self._checked_variances(variances)
        self.operator = None if operator is None else as_operator(operator)
        self.error = None if error is None else self._checked_error(error)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> Self:
        """Some of the times, on the same clock."""
        if not isinstance(rows, slice) or (rows.step or 1) < 0:
            raise TypeError("Observations are cut with a forward slice, such as [:50].")
        part = copy.copy(self)
        for name in ("times", "values", "sensors", "variances"):
            whole = getattr(self, name)
            setattr(part, name, None if whole is None else whole[rows])
        if len(part) and part.times[0] != self.times[0]:
            part.start = float(part.times[0])
        return part

    def __repr__(self) -> str:
        ends = self.times[[0, -1]] if len(self) else ()
        span = " to ".join(show_time(time, self.clock) for time in ends)
        return f"<Observations: {self.size} sensor(s) at {len(self)} time(s), {span}>"

    @property
    def dates(self) -> NDArray[Any] | None:
        """The times as dates, if they were given so. `times` holds model time."""
        return None if self.clock is None else self.clock.dates(self.times)

    def using(self, operator: OperatorLike, error: ErrorLaw) -> Self:
        """The same values, explained by this operator and error law."""
        explained = copy.copy(self)
        explained._set_operator(operator)
        explained.error = self._checked_error(error)
        return explained

    def flags(self) -> NDArray[np.int8]:
        """Like `values`: 0 where usable, 1 where missing, 2 where invalid."""
        usable = abs(self.values) < _FILL_MAGNITUDE
        if self.error is not None and self.sensors is None:
            usable &= self.error.admits(self.values)
        elif self.error is not None and self.sensors is not None:
            filled = self.sensors >= 0
            usable[filled] &= self.error.select(self.sensors[filled]).admits(self.values[filled])
        dropped = np.where(np.isnan(self.values), Flag.MISSING, Flag.INVALID)
        return np.where(usable, Flag.USED, dropped).astype(np.int8)

    def _set_operator(self, operator: OperatorLike) -> None:
        self.operator = as_operator(operator)
        known = self._provenance = self._provenance._replace(kinds=())
        is_by_name, axes = pairing_of(self.operator)
        places = self.operator.positions
        is_placed = places is not None and np.array_equal(as_positions(places), self.positions)  # type: ignore[arg-type]
        if is_placed and (order := reordering(known.axes, axes)):
            raise InputError(
                f"The model's axes are {listing(axes)}. "
                f"Give position = {[known.axes[k] for k in order]}."
            )
        if known.was_sorted and not (is_by_name or is_placed):
            warnings.warn(
                f"The operator's outputs are paired with the sensors in order of name: "
                f"{listing(self.names or ())}. Set `columns` to the order that you mean.",
                DafilterWarning,
                stacklevel=3,
            )

    def _checked_error(self, error: ErrorLaw) -> ErrorLaw:
        as_error_law(error).require_size(self.size)
        return error

    def _for_each_sensor(self, labels: Sequence[str] | str, name: str) -> list[str]:
        texts = [labels] * self.size if isinstance(labels, str) else [str(x) for x in labels]
        if len(texts) != self.size:
            raise InputError(f"{name} has {len(texts)} entries. Give one for each of {self.size}.")
        return texts

    def _checked_sensors(self, sensors: ArrayLike) -> Indices:
        table = np.asarray(sensors)
        if table.shape != self.values.shape or table.dtype.kind not in "iu":
            raise InputError(f"sensors must be whole numbers in the shape {self.values.shape}.")
        padding = table < 0
        if (padding[:, :-1] > padding[:, 1:]).any() or not np.isnan(self.values[padding]).all():
            raise InputError("In sensors, −1 may only pad the end of a row, where values is NaN.")
        return table.astype(np.intp)

    def _checked_variances(self, variances: ArrayLike) -> Array:
        table = np.array(as_floats(variances, "variances"))
        if table.ndim == 1 and self.values.shape[1] == 1:
            table = table[:, None]
        if table.shape != self.values.shape:
            raise InputError(
                f"variances has shape {table.shape}. Give it the values' shape, {self.values.shape}."
            )
        valid = (table > 0) & (table < _FILL_MAGNITUDE)
        if len(wrong := np.argwhere(~valid & (abs(self.values) < _FILL_MAGNITUDE))):
            row, column = wrong[0]
            raise InputError(
                f"The error variance in row {row}, column {column} (time "
                f"{show_time(self.times[row], self.clock)}) is {table[row, column]:g}. "
                "Give a variance above 0, or set that observation to NaN."
            )
        return np.where(valid, table, np.nan)


def provenance_of(observations: Observations) -> Provenance:
    return observations._provenance


def with_provenance(
    observations: Observations, provenance: Provenance, operator: OperatorLike | None = None
) -> Observations:
    """A copy that knows where it came from, and has `operator` if that is given."""
    known = copy.copy(observations)
    known._provenance = provenance
    if operator is not None:
        known._set_operator(operator)
    return known


def require_rising(times: Array) -> None:
    if not np.isfinite(times).all():
        raise InputError("times holds NaN or infinity. Give every observation its time.")
    if (row := first_true(np.diff(times) <= 0)) is not None:
        raise InputError(
            f"times must rise, but row {row + 1} is not later than row {row}. "
            "Sort the rows, and put the observations of one time in one row."
        )
