"""Series that drive a model, such as rainfall."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.perturbation import Perturbation, perturbations_from
from dafilter._support.arguments import (
    Array,
    Mask,
    as_choice,
    as_flag,
    as_floats,
    first_true,
    require_rising,
)
from dafilter._support.clock import UTC, Clock, model_times, show_time
from dafilter._support.errors import DafilterWarning, InputError

CHOSEN = "forcing_member"  # among a model's parameters: the forcing's member that each one takes


class _Noting(dict[str, Any]):
    """Adds the names that are looked up to `read`."""

    def __init__(self, content: Mapping[str, Any], read: set[str]) -> None:
        super().__init__(content)
        self.read = read

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:  # so that `**` goes through __getitem__
        return super().__iter__()

    def values(self) -> Any:
        self.read.update(self)
        return super().values()

    def items(self) -> Any:
        self.read.update(self)
        return super().items()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Noting, (unnoted(self), self.read)


def unnoted(series: dict[str, Any]) -> dict[str, Any]:
    """A forcing's series or values, for a use that is not the model's."""
    return dict(dict.items(series))


class Forcing:
    """Named series over time. Set it as a model's `forcing`.

    Args:
        times: (T,), rising; numbers or dates.
        series: name → values (T,), or (T, M) for an ensemble such as a weather forecast. A run's
            members take those M in turn. Where only one of them has a value, all share it.
        interpolation: "linear", or "previous" to hold each value until the next time. The last
            value is then held for one more interval.
        perturb: name → how each member's own copy of that series errs in a run. The keys are
            `factor`, the standard deviation of the logarithm of a factor whose mean is 1; `offset`,
            that of an added error; and `correlation_time` in model time, without which each of the
            `times` has its own error. In a model that advances all members at once, `at` then
            gives such a series a last axis of members, as it does for an ensemble.
        known_ahead: the series are known in advance, as a tide table or a plan of doses is. If not, a
            result says that its forecasts from past dates have used what came later.
    """

    known_ahead = False
    _members = 1
    _chosen: Any = None  # in an ensemble: one member, or one for each of the model's
    _time_zone = UTC  # from which a reader converted its dates
    _perturbations: Sequence[Perturbation] = ()
    _changes: Mapping[str, Any] = {}  # a perturbation's name → its value for each member
    _was_seen: Mask | None = None  # in a run, the rows that have entered a value of `at`

    def __init__(
        self,
        times: Any,
        series: Mapping[str, ArrayLike],
        interpolation: str = "linear",
        *,
        perturb: Mapping[str, Mapping[str, float]] | None = None,
        known_ahead: bool = False,
    ) -> None:
        self.known_ahead = as_flag(known_ahead, "known_ahead")
        self.times, self._clock = model_times(times, "days")
        require_rising(self.times)
        self.interpolation = as_choice(interpolation, "interpolation", ("linear", "previous"))
        arrays = {name: as_floats(values, name).copy() for name, values in series.items()}
        for name, values in arrays.items():
            if values.shape[:1] != self.times.shape or values.ndim > 2 or not values.size:
                raise InputError(f"The forcing {name} needs one value at each of its times.")
        counts = {values.shape[1] for values in arrays.values() if values.ndim == 2}
        if len(counts) > 1:
            raise InputError("The forcing's series have different numbers of members. Give one.")
        self._members = max(counts, default=1)
        arrays = {name: _with_lone_values_shared(values) for name, values in arrays.items()}
        self._read: set[str] = set()  # shared with the copies that runs make
        self.series: dict[str, Array] = _Noting(arrays, self._read)
        self._perturbations = perturbations_from(perturb or {}, list(arrays))

    def at(self, time: ArrayLike) -> dict[str, Any]:
        """Name → the value of each series at a model `time`, or at an array of times."""
        times = as_floats(time, "time")
        values, rows, later = self._looked_up(times)
        if self._was_seen is not None:
            self._was_seen[rows] = self._was_seen[later] = True
        for perturbation in self._perturbations if self._changes else ():
            name = perturbation.series
            change = self._changes[perturbation.name]
            if np.ndim(change) and np.ndim(values[name]) == np.ndim(time):
                values[name] = np.asarray(values[name])[..., None]
            values[name] = values[name] * change if perturbation.neutral else values[name] + change
        return _Noting(values, self._read)

    def _looked_up(self, times: Array) -> tuple[dict[str, Any], Any, Any]:
        """The values without perturbations, and the rows before and after each time that gave them."""
        self._require(times.min(), times.max())
        rows = np.searchsorted(self.times, times + self._slack(), "right").clip(1) - 1
        later = rows
        if self.interpolation == "linear":
            later = np.searchsorted(self.times[:-1], times - self._slack())
        values = {}
        for name, series in unnoted(self.series).items():
            if self.interpolation == "previous":
                value = series[rows]
            elif series.ndim == 1:
                value = np.interp(times, self.times, series)
            else:
                value = np.stack([np.interp(times, self.times, x) for x in series.T], axis=-1)
            values[name] = value if series.ndim == 1 else self._of_chosen(value)
        return values, rows, later

    def _of_chosen(self, values: Array) -> Any:
        """From an ensemble's values (..., M). Members that agree count as one series."""
        if self._chosen is not None:
            return values[..., self._chosen][()]
        return values[..., 0][()] if (values == values[..., :1]).all() else values

    def _rows_used(self, start: float, end: float) -> slice:
        """Those that give the values from `start` to `end`."""
        slack = self._slack()
        first = max(0, int(np.searchsorted(self.times, start + slack, "right")) - 1)
        stop = np.searchsorted(self.times, end - slack) + (self.interpolation != "previous")
        return slice(first, int(stop))

    def _rows_inside(self, t0: float, t1: float) -> slice:
        first = np.searchsorted(self.times, t0 + self._slack(), "right").clip(1)
        stop = np.searchsorted(self.times, t1 - self._slack())
        return slice(int(first), int(stop))

    def _slack(self) -> float:
        """Times this close are the same time."""
        return float(1e-12 * abs(self.times[[0, -1]]).max())

    def _on(self, clock: Clock | None) -> Self:
        """This forcing, with its dates counted as a run counts them."""
        if self._clock is None:
            return self
        if clock is None:
            raise InputError("The forcing has dates, but the run has none. Use dates for both.")
        rebased = copy.copy(self)
        rebased.times = clock.numbers(self._clock.dates(self.times))
        rebased._clock = clock
        return rebased

    def _require(self, start: float, end: float) -> None:
        """Raise unless every series has values from `start` to `end`."""
        times = self.times
        slack = self._slack()
        held = self.interpolation == "previous"
        last = times[-1]
        if held and len(times) > 1:
            last += times[-1] - times[-2]
        if start < times[0] - slack or end > last + slack:
            have, need = (
                " to ".join(show_time(t, self._clock) for t in span)
                for span in ((times[0], last), (start, end))
            )
            raise InputError(
                f"The forcing covers {have}, but the run needs {need}. "
                "Extend the forcing, or shorten the run."
            )
        used = self._rows_used(start, end)
        for name, values in unnoted(self.series).items():
            is_lacking = ~(abs(values[used]) < 1e30)
            row = first_true(is_lacking if values.ndim == 1 else is_lacking.any(axis=1))
            if row is not None:
                raise InputError(
                    f"The forcing {name} has no value at {show_time(times[used][row], self._clock)}. "
                    "Fill the gap, or drop that row to interpolate over it."
                )


def _with_lone_values_shared(values: Array) -> Array:
    """A file often holds the measured past once, and members only for the future."""
    if values.ndim == 1:
        return values
    is_lone = np.isfinite(values).sum(axis=1) == 1
    if is_lone[-1] and not is_lone.all():
        message = (
            "The forcing's members end at different times, and at the last ones only one is left. "
            "All follow that one there, so forecasts are too narrow. Make them equally long."
        )
        warnings.warn(message, DafilterWarning, stacklevel=4)
    values[is_lone] = np.nansum(values[is_lone], axis=1, keepdims=True)
    return values


def distinct_members(forcing: object, t0: float, t1: float) -> int:
    """The forcing's members, or 1 if they all agree between these times."""
    if not isinstance(forcing, Forcing) or forcing._members == 1:
        return 1
    used = forcing._rows_used(t0, t1)
    rows = slice(used.start, max(used.stop, used.start + 1))
    tables = [values[rows] for values in unnoted(forcing.series).values() if values.ndim == 2]
    return forcing._members if any((table != table[:, :1]).any() for table in tables) else 1


def known_at(forcing: Forcing, time: float, span: float = 0.0) -> dict[str, float]:
    """The values for a sensor: without perturbations, and without series that members differ in.

    With a `span`, they are the means over the span that ends at `time`.
    """
    if not span:
        values, _, _ = forcing._looked_up(np.asarray(time))
        return {name: float(value) for name, value in values.items() if not np.ndim(value)}
    edges = np.array([time - span, *breakpoints_of(forcing, time - span, time), time])
    pieces = [known_at(forcing, middle) for middle in (edges[1:] + edges[:-1]) / 2]
    shares = np.diff(edges) / span
    names = [name for name in pieces[0] if all(name in piece for piece in pieces)]
    # Counted from the first piece, a value that is held comes out exactly, as a sample size must.
    return {
        name: pieces[0][name] + float(shares @ [x[name] - pieces[0][name] for x in pieces])
        for name in names
    }


def forcing_for_run(forcing: Forcing, clock: Clock | None, start: float, end: float) -> Forcing:
    """The forcing on a run's clock. Raises if it does not cover that span."""
    rebased = copy.copy(forcing._on(clock))
    rebased._require(start, end)
    rebased._was_seen = np.zeros(len(rebased.times), bool)
    return rebased


def note_time_zone(forcing: Forcing, zone: str) -> None:
    forcing._time_zone = zone


def time_zone_of(forcing: Forcing) -> str:
    return forcing._time_zone


def clock_of(forcing: Forcing) -> Clock | None:
    return forcing._clock


def has_dates(forcing: Forcing) -> bool:
    return forcing._clock is not None


def breakpoints_of(forcing: Forcing, t0: float, t1: float) -> Array:
    """Its times strictly between these two. There a held value jumps, and a linear one bends."""
    return forcing.times[forcing._rows_inside(t0, t1)]


def rows_passed_over(forcing: object, t0: float, t1: float) -> dict[str, float]:
    """Series → the first time inside a forecast at which it changed, without the model looking.

    Nothing is known of a model that has not called `at` in this process.
    """
    if not isinstance(forcing, Forcing) or forcing._was_seen is None:
        return {}
    inside = forcing._rows_inside(t0, t1)
    if forcing._was_seen[inside].all() or not forcing._was_seen.any():
        return {}
    rows = inside.start + np.flatnonzero(~forcing._was_seen[inside])
    passed_over = {}
    for name, values in unnoted(forcing.series).items():
        has_changed = values[rows] != values[rows - 1]
        changed = rows[has_changed if values.ndim == 1 else has_changed.any(axis=1)]
        if len(changed) and name in forcing._read:
            passed_over[name] = float(forcing.times[changed[0]])
    return passed_over


def names_read(forcing: object) -> set[str]:
    """Those that have been looked up so far. Add to it for a use that leaves no trace."""
    return getattr(forcing, "_read", set())


def perturbations_of(forcing: object) -> Sequence[Perturbation]:
    return getattr(forcing, "_perturbations", ())


def perturbed_by(forcing: Forcing, values: Mapping[str, Any]) -> Forcing:
    """As the members see it whose perturbations, and choice of its members, are among `values`."""
    if not perturbations_of(forcing) and CHOSEN not in values:
        return forcing
    perturbed = copy.copy(forcing)
    perturbed._chosen = values.get(CHOSEN, forcing._chosen)
    perturbed._changes = {
        p.name: values[p.name] for p in forcing._perturbations if p.name in values
    }
    return perturbed


def changes_of(forcing: Forcing, members: int) -> Array:
    """(2, member, series): the factors and the offsets. Empty if there are none."""
    if not getattr(forcing, "_changes", None):
        return np.zeros((0, 0, 0))
    names = list(forcing.series)
    changes = np.zeros((2, members, len(names)))
    changes[0] = 1.0
    for p in forcing._perturbations:
        changes[int(p.kind == "offset"), :, names.index(p.series)] = forcing._changes[p.name]
    return changes
