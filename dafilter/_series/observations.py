"""A series of observations, with the operator and the error law that explain them."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.compound_laws import LawLike, as_error_law
from dafilter._core.error_law import ErrorLaw
from dafilter._core.operator import ObservationOperator, OperatorLike, as_operator
from dafilter._geometry.space import HalfWidths, as_half_widths, as_positions
from dafilter._series.observed_values import (
    STATISTICS,
    checked_sides,
    checked_spans,
    for_each_value,
    withheld_values,
)
from dafilter._series.observed_values import Flag as Flag
from dafilter._support.arguments import (
    Array,
    Indices,
    Mask,
    as_flag,
    as_floats,
    require_rising,
)
from dafilter._support.clock import UTC, Clock, model_times, show_time
from dafilter._support.errors import DafilterWarning, InputError, listing, require_known
from dafilter._support.labels import axis_order

_FILL_MAGNITUDE = 1e30  # netCDF's default fill value is 9.97e36


ASSIMILATED = (Flag.USED, Flag.LATE, Flag.REVISED)
UNPREDICTED = (Flag.MISSING, Flag.INVALID, Flag.OUTSIDE, Flag.MASKED, Flag.UNMAPPED, Flag.WITHDRAWN)
# The attributes of `Observations` that are (T, p) or None.
TABLES = ("values", "sensors", "variances", "spans", "censored", "withheld")


class LevelKind(NamedTuple):
    """What a sensor's level is, as far as its file tells."""

    column: str = ""  # the name of its column or variable
    units: str = ""
    points_down: bool | None = None


class Provenance(NamedTuple):
    """What a file tells of its sensors, to be checked against the operator and the model."""

    was_sorted: bool = False  # it listed them in another order, and none was asked for
    axes: Sequence[str] = ()  # the names of the columns of `positions`
    is_on_earth: bool = False  # the file says that they begin with a longitude and a latitude
    quantities: Sequence[str] = ()  # the variable that each sensor belongs to
    grid: Mapping[str, Array] = {}  # axis → each sensor's coordinate, if they form a grid
    levels: tuple[str, bool | None] = ("", None)  # their units, and whether they count downwards
    level_kinds: Sequence[LevelKind] = ()  # each sensor's, in place of `levels`, if they may differ
    time_name: str = "time"  # of the column or variable of the times; empty if there was none
    has_stated_span: bool = (
        True  # any spans are the user's, and not from the bounds of a file's time
    )
    # What DART's file holds beside each observation, by its sensor's name and its value.
    dart_entries: Mapping[tuple[str, float], Any] = {}
    time_zone: str = UTC  # from which its dates were converted, or ASSUMED_UTC
    is_moving: bool = False  # each value has a place of its own
    kinds: Sequence[Observations] = ()  # the series that were merged
    # For each value in the file's order, its place when the rows are joined; −1 if it has none.
    listed: Indices | None = None
    # Like the values: the span that the file gives each cell, blank ones too. NaN where it gives none.
    cell_spans: Array | None = None
    # Its clock was given to it, and does not follow from its first row.
    has_own_origin: bool = False


class Observations:
    """What p sensors read at T times.

    Args:
        times: (T,), rising; numbers or dates.
        values: (T, p), with NaN where nothing was observed.
        operator: predicts all p sensors from the state.
        error: the law of their errors, or a function that makes it from the parameters `p`.
        variances: like `values`; each observation's own error variance, in place of the law's.
        sensors: like `values`, for a network that changes: which of the operator's outputs each
            value belongs to, with −1 to pad the end of a row.
        names: of the sensors.
        units: of the sensors; one for all, or one each.
        positions: of the sensors, (p,) or (p, axes), for building an operator.
        outlier_threshold: leave out an observation whose innovation is more than this many
            standard deviations, of the forecast and the error together.
        time_unit: with dates, the unit of model time: years, months, weeks, days, hours, minutes
            or seconds. Model time 0 is the first date, unless the model has a `time_origin`.
        span: each value covers this much model time, which ends at its own time. One number, one
            for each time or each sensor, or like `values`. 0 is an instant.
        statistic: over a span, whether a value is the "sum", which is the operator's integral over
            model time, or the "mean". One for all sensors, or one each.
        censored: like `values`; −1 where the true reading lay below the value, and 1 where above.
        lower_limit, upper_limit: a value at or beyond one of these is censored there. Given like
            `span`.
        withhold: score these values, but never assimilate them. True for all, sensors' names or
            indices, a share such as 0.2, or a mask like `values`.
        skip_undefined: leave out and flag an observation for which the operator gives no number
            for some member, instead of stopping.
        localisation: half-widths for these sensors, in place of the filter's.
        updates: the names of the only fields that these sensors may change.
    """

    times: Array  # (T,), in model time
    clock: Clock | None  # that turns those into dates
    start: float  # the default time of a prior
    size: int  # the number of sensors
    # Tables with a row for each time.
    values: Array
    sensors: Indices | None
    variances: Array | None
    spans: Array | None
    censored: NDArray[np.int8] | None
    withheld: Mask | None
    # With an entry for each sensor.
    names: list[str] | None
    units: list[str] | None
    positions: Array | None
    statistics: list[str] | None
    outlier_threshold: Array | None
    skip_undefined: Mask
    # For all sensors.
    operator: ObservationOperator | None
    error: ErrorLaw | None
    localisation: HalfWidths | None
    updates: list[str] | None
    _provenance = Provenance()
    unusable: NDArray[np.int8] | None = None  # each sensor's flag, once a run has placed them

    def __init__(
        self,
        times: Any,
        values: ArrayLike,
        operator: OperatorLike | None = None,
        error: LawLike | None = None,
        *,
        variances: ArrayLike | None = None,
        sensors: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        units: Sequence[str] | str | None = None,
        positions: ArrayLike | None = None,
        outlier_threshold: ArrayLike | None = None,
        time_unit: str = "days",
        span: Any = None,
        statistic: Sequence[str] | str | None = None,
        censored: ArrayLike | None = None,
        lower_limit: ArrayLike | None = None,
        upper_limit: ArrayLike | None = None,
        withhold: Any = False,
        skip_undefined: bool = False,
        localisation: HalfWidths | None = None,
        updates: Sequence[str] | str | None = None,
    ) -> None:
        self._set_reach(localisation, updates)
        self.times, self.clock = model_times(times, time_unit)
        require_rising(self.times)
        self.start = float(self.times[0])
        self.values = self._checked_values(values)
        self._set_sensors(sensors, names, units, positions)
        self.outlier_threshold = self._checked_thresholds(outlier_threshold)
        self.variances = self._checked_variances(variances)
        self._set_spans(span, statistic, time_unit)
        self._set_limits(censored, lower_limit, upper_limit)
        self.withheld = None
        if withhold is not False and withhold is not None:
            self.withheld = withheld_values(
                withhold, self.times, self.clock, self.values.shape, self.sensors, self.names
            )
        self.skip_undefined = np.full(self.size, as_flag(skip_undefined, "skip_undefined"))
        self.operator = None if operator is None else as_operator(operator)
        self.error = None if error is None else self._checked_error(error)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> Self:
        """Some of the times, on the same clock."""
        if not isinstance(rows, slice) or (rows.step or 1) < 0:
            raise TypeError("Observations are cut with a forward slice, such as [:50].")
        part = copy.copy(self)
        for name in ("times", *TABLES):
            whole = getattr(self, name)
            setattr(part, name, None if whole is None else whole[rows])
        if len(part) < len(self):
            part._provenance = self._provenance._replace(listed=None)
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

    def using(self, operator: OperatorLike, error: LawLike) -> Self:
        """A copy of these `Observations`, explained by this `operator` and `error` law."""
        explained = copy.copy(self)
        explained._set_operator(operator)
        explained.error = self._checked_error(error)
        return explained

    def flags(self) -> NDArray[np.int8]:
        """Like `values`: 0 where usable, 1 where missing, 2 where invalid, 4 where withheld."""
        is_valid = abs(self.values) < _FILL_MAGNITUDE
        if self.error is not None and self.sensors is None:
            is_valid &= self.error.admits(self.values)
        elif self.error is not None and self.sensors is not None:
            is_valid &= _admitted(self.error, self.values, self.sensors)
        if_invalid = np.where(np.isnan(self.values), Flag.MISSING, Flag.INVALID)
        if_valid: Any = Flag.USED
        if self.withheld is not None:
            if_valid = self.withheld * Flag.WITHHELD
        if self.unusable is not None:
            of_sensor = self._spread_over_values(self.unusable)
            # A withheld value can be scored even though its sensor reaches no component.
            prevails = (of_sensor > 0) & ((of_sensor != Flag.UNREACHED) | (if_valid == Flag.USED))
            if_valid = np.where(prevails, of_sensor, if_valid)
        return np.where(is_valid, if_valid, if_invalid).astype(np.int8)

    def _spread_over_values(self, by_sensor: NDArray[Any]) -> NDArray[Any]:
        """Each value's entry, in a shape that broadcasts to `values`."""
        if self.sensors is None:
            return by_sensor
        return np.asarray(by_sensor[self.sensors])

    def _set_reach(self, localisation: HalfWidths | None, updates: Any) -> None:
        self.localisation = None if localisation is None else as_half_widths(localisation)
        if isinstance(updates, str):
            self.updates = [updates]
        else:
            self.updates = updates and list(updates)

    def _checked_values(self, values: ArrayLike) -> Array:
        numbers = as_floats(values, "values")
        table = numbers[:, None] if numbers.ndim == 1 else numbers
        if table.ndim != 2 or len(table) != len(self.times):
            raise InputError(
                f"values has shape {numbers.shape}, but there are {len(self.times)} times. "
                "Give one row for each time and one column for each sensor."
            )
        return np.array(table, order="C")

    def _set_sensors(
        self,
        sensors: ArrayLike | None,
        names: Sequence[str] | None,
        units: Sequence[str] | str | None,
        positions: ArrayLike | None,
    ) -> None:
        if sensors is None:
            self.sensors = None
            self.size = self.values.shape[1]
        else:
            self.sensors = self._checked_sensors(sensors)
            # A sensor that has a name counts even if it never reports.
            self.size = max(int(self.sensors.max(initial=-1)) + 1, len(names or ()))
        self.names = None if names is None else self._for_each_sensor(names, "names")
        self.units = None if units is None else self._for_each_sensor(units, "units")
        self.positions = None if positions is None else as_positions(positions)

    def _checked_thresholds(self, outlier_threshold: ArrayLike | None) -> Array | None:
        if outlier_threshold is None:
            return None
        thresholds = as_floats(outlier_threshold, "outlier_threshold")
        if thresholds.shape not in ((), (self.size,)) or not (thresholds > 0).all():
            raise InputError("outlier_threshold must be above 0: one number, or one a sensor.")
        return np.full(self.size, thresholds)

    def _set_spans(self, span: Any, statistic: Sequence[str] | str | None, unit: str) -> None:
        self.spans = None
        self.statistics = None
        if span is None and statistic in (None, "point"):
            return
        if span is None or statistic is None:
            raise InputError(
                'span and statistic go together, as in span=7, statistic="sum". Give both.'
            )
        statistics = self._for_each_sensor(statistic, "statistic")
        require_known("statistic", set(statistics), STATISTICS)
        spans = checked_spans(span, self.values, self.sensors, unit)
        is_instant = np.array(statistics) == "point"
        if is_instant.any():
            spans = np.where(self._spread_over_values(is_instant), 0.0, spans)
        if spans.any():
            self.spans = spans
            self.statistics = statistics

    def _set_limits(self, censored: Any, lower: Any, upper: Any) -> None:
        self.censored = None
        if censored is not None:
            self.censored = checked_sides(censored, self.values, self.sensors)
        if lower is not None:
            self._censor(lower, "lower_limit", side=-1)
        if upper is not None:
            self._censor(upper, "upper_limit", side=1)

    def _censor(self, limit: Any, name: str, side: int) -> None:
        """Put the limit in place of each value that lies at it or beyond it, on this `side`."""
        if isinstance(limit, bool | str) or np.isnan(as_floats(limit, name)).all():
            raise InputError(f"{name} must be a number, such as 0.5, not {limit!r:.40}.")
        limits = for_each_value(as_floats(limit, name), name, self.values.shape, self.sensors)
        is_beyond = (side * (self.values - limits) >= 0) & (abs(self.values) < _FILL_MAGNITUDE)
        sides_so_far = 0 if self.censored is None else self.censored
        self.values = np.where(is_beyond, limits, self.values)
        self.censored = np.where(is_beyond, side, sides_so_far).astype(np.int8)

    def _set_operator(self, operator: OperatorLike) -> None:
        """Take it, and check that its outputs are paired with the sensors as the user means."""
        self.operator = as_operator(operator)
        self._provenance = self._provenance._replace(kinds=())
        places = self.operator.positions
        is_paired_by_place = (
            places is not None
            and self.positions is not None
            and np.array_equal(as_positions(places)[:, :2], self.positions[:, :2])
        )
        if is_paired_by_place:
            self._check_axes(self.operator.position_axis_names)
        elif self._provenance.was_sorted and not self.operator.pairs_sensors_by_name:
            warnings.warn(
                f"The operator's outputs are paired with the sensors in order of name: "
                f"{listing(self.names or ())}. Set `columns` to the order that you mean.",
                DafilterWarning,
                stacklevel=3,
            )

    def _check_axes(self, model_axes: Sequence[str]) -> None:
        file_axes = self._provenance.axes
        order = axis_order(file_axes, model_axes)
        if order:
            raise InputError(
                f"The model's axes are {listing(model_axes)}. "
                f"Give position = {[file_axes[k] for k in order]}."
            )

    def _checked_error(self, error: LawLike) -> ErrorLaw:
        law = as_error_law(error)
        law.require_size(self.size)
        return law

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

    def _checked_variances(self, variances: ArrayLike | None) -> Array | None:
        if variances is None:
            return None
        table = np.array(as_floats(variances, "variances"))
        if table.ndim == 1 and self.values.shape[1] == 1:
            table = table[:, None]
        if table.shape != self.values.shape:
            raise InputError(
                f"variances has shape {table.shape}. Give it the values' shape, {self.values.shape}."
            )
        valid = (table > 0) & (table < _FILL_MAGNITUDE)
        wrong = np.argwhere(~valid & (abs(self.values) < _FILL_MAGNITUDE))
        if len(wrong):
            row, column = wrong[0]
            raise InputError(
                f"The error variance in row {row}, column {column} (time "
                f"{show_time(self.times[row], self.clock)}) is {table[row, column]:g}. "
                "Give a variance above 0, or set that observation to NaN."
            )
        return np.where(valid, table, np.nan)


def _admitted(law: ErrorLaw, values: Array, sensors: Indices) -> Mask:
    """Of a changing network's values, those that their own sensor's law can produce."""
    admitted = np.zeros(values.shape, bool)
    # Correlated errors belong to one time, so such a law is asked about one row at a time.
    groups: Any = [slice(None)] if law.independent else range(len(values))
    for rows in groups:
        is_filled = sensors[rows] >= 0
        if is_filled.any():
            selected = law.select(sensors[rows][is_filled])
            admitted[rows][is_filled] = selected.admits(values[rows][is_filled])
    return admitted


def spans_with_blanks(observations: Observations) -> Array | None:
    """The `spans`, with those that a file gives its blank cells. NaN where that is not known."""
    spans, stated = observations.spans, provenance_of(observations).cell_spans
    if spans is None or stated is None:
        return spans
    if stated.shape != spans.shape:
        stated = np.full(spans.shape, np.nan)
    is_instant = observations._spread_over_values(np.asarray(observations.statistics) == "point")
    return np.where(np.isnan(observations.values) & ~is_instant, stated, spans)


def earliest_time(observations: Observations) -> float:
    """The first time, or the start of a span that begins before it."""
    first = float(observations.times[0])
    spans = observations.spans
    if spans is None:
        return first
    starts = observations.times[:, None] - spans
    return float(starts.min(initial=first, where=abs(observations.values) < _FILL_MAGNITUDE))


def provenance_of(observations: Observations) -> Provenance:
    return observations._provenance


def with_provenance(
    observations: Observations, provenance: Provenance, operator: OperatorLike | None = None
) -> Observations:
    """A copy that knows where it came from, and has `operator` if that is given."""
    result = copy.copy(observations)
    result._provenance = provenance
    if operator is not None:
        result._set_operator(operator)
    return result


def with_error(observations: Observations, error: LawLike) -> Observations:
    result = copy.copy(observations)
    result.error = result._checked_error(error)
    return result
