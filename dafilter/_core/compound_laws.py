"""Error laws that are made of others."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.error_law import (
    ErrorLaw,
    censored_sides,
    density_terms,
    groups_of,
    law_given,
    periods_of,
)
from dafilter._core.parameters import Parameters
from dafilter._numerics.circle import Circle
from dafilter._support.arguments import Array, Indices, as_floats
from dafilter._support.errors import DafilterError, InputError
from dafilter._support.registry import explain

LawLike = ErrorLaw | Callable[[Any], ErrorLaw]


def as_error_law(error: object) -> ErrorLaw:
    if callable(error) and not isinstance(error, type | ErrorLaw):
        return Depending(error)
    if not isinstance(error, ErrorLaw):
        raise InputError(f"{error!r:.60} is not an error law. Use, say, Gaussian(variance).")
    return error


class Wrapping(ErrorLaw):
    """Passes everything on to `law`. `_table` has its own settings (setting, 1 or p)."""

    def __init__(self, law: LawLike, **settings: ArrayLike) -> None:
        self.law = as_error_law(law)
        self.independent = self.law.independent
        self.is_gaussian = self.law.is_gaussian
        rows = [np.array(as_floats(value, name), ndmin=1) for name, value in settings.items()]
        is_malformed = any(row.ndim > 1 or np.isnan(row).any() for row in rows)
        lengths = {len(row) for row in rows} - {1}
        if is_malformed or len(lengths) > 1:
            raise InputError(f"Give {' and '.join(settings)} as a number, or one for each sensor.")
        self._table = np.array(np.broadcast_arrays(*rows)) if rows else np.zeros((0, 1))

    def _around(self, law: ErrorLaw) -> Self:
        changed = copy.copy(self)
        changed.law = law
        return changed

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return density_terms(self.law, y, predicted)

    def variance(self, predicted: Array) -> Array:
        return self.law.variance(predicted)

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        return self.law.sample(predicted, rng)

    def log_tail(self, y: Array, predicted: Array, sides: Array) -> Array:
        return self.law.log_tail(y, predicted, sides)

    def select(self, sensors: Indices) -> ErrorLaw:
        part = self._around(self.law.select(sensors))
        if self._table.shape[1] != 1:
            part._table = self._table[:, sensors]
        return part

    def with_variance(self, variances: Array) -> ErrorLaw:
        return self._around(self.law.with_variance(variances))

    def at_times(self, times: Array, sensors: Indices) -> ErrorLaw | None:
        inner = self.law.at_times(times, sensors)
        if inner is None:
            return None
        whole = self._around(inner)
        if self._table.shape[1] != 1:
            whole._table = self._table[:, sensors]
        return whole

    def admits(self, y: Array) -> NDArray[np.bool_]:
        return self.law.admits(y)

    def require_size(self, sensors: int) -> None:
        self.law.require_size(sensors)
        if self._table.shape[1] not in (1, sensors):
            raise InputError(
                f"{type(self).__name__} has {self._table.shape[1]} entries for {sensors} "
                "observations. Give one number, or one for each."
            )

    def _periods_of_sensors(self, sensors: int) -> Array | None:
        return periods_of(self.law, sensors)

    def _censored_sides(self, y: Array) -> Array | None:
        return censored_sides(self.law, y)

    def _groups(self, sensors: int) -> Indices | None:
        return groups_of(self.law, sensors)

    def _with_parameters(self, parameters: Parameters) -> ErrorLaw:
        inner = law_given(self.law, parameters)
        return self if inner is self.law else self._around(inner)


class Periodic(Wrapping):
    """For readings that wrap round, such as a compass's. The error goes the shorter way.

    Args:
        law: of that error, which should be well below half a period.
        period: 360 for degrees. One number, or one for each sensor, with 0 for an ordinary one.
    """

    def __init__(self, law: LawLike, period: ArrayLike) -> None:
        super().__init__(law, period=period)
        if not ((self._table >= 0) & (self._table < np.inf)).all():
            raise InputError("period must be above 0, such as 360.")

    def _periods_of_sensors(self, sensors: int) -> Array:
        return np.full(sensors, self._table[0])

    def _near(self, predicted: Array, y: Array) -> Array:
        circle = Circle.of(self._periods_of_sensors(len(y)))
        return circle.near(predicted, y) if circle else predicted

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return density_terms(self.law, y, self._near(predicted, y))

    def gradient(self, y: Array, predicted: Array) -> Array:
        return self.law.gradient(y, self._near(predicted, y))

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        circle = Circle.of(self._periods_of_sensors(len(y)))
        if circle:  # turned towards the members' centre, and not towards y, they stay together
            centre = circle.centre(predicted)
            y = circle.near(y, centre)
            predicted = circle.near(predicted, centre)
        return self.law.standardise(y, predicted)

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        circle = Circle.of(self._periods_of_sensors(predicted.shape[1]))
        drawn = self.law.sample(predicted, rng)
        return circle.wrapped(drawn) if circle else drawn


class Depending(Wrapping):
    """A law that a function makes of the parameters. Until it is given them, `law` is a trial."""

    def __init__(self, function: Callable[[Any], ErrorLaw]) -> None:
        self.function = function
        super().__init__(self._with_parameters(Parameters(None, set())))

    def _with_parameters(self, parameters: Parameters) -> ErrorLaw:
        try:
            law = self.function(parameters)
        except DafilterError:
            raise
        except Exception as error:
            raise InputError(f"The function for the error law raised {explain(error)}.") from error
        if not isinstance(law, ErrorLaw):
            raise InputError(
                f"{law!r:.60} is not an error law. Use, say, Gaussian(variance), or "
                "lambda p: Gaussian(p.sd**2)."
            )
        return law

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return self._with_parameters(Parameters({}, set())).negative_log_density(y, predicted)

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        return self._with_parameters(Parameters({}, set())).standardise(y, predicted)

    def select(self, sensors: Indices) -> ErrorLaw:
        return Depending(lambda p: self.function(p).select(sensors))

    def with_variance(self, variances: Array) -> ErrorLaw:
        return Depending(lambda p: self.function(p).with_variance(variances))


class Mixed(ErrorLaw):
    """Sensor i has the law `laws[kinds[i]]`; each law covers its own sensors in order."""

    def __init__(self, laws: Sequence[ErrorLaw], kinds: Indices) -> None:
        self.laws = list(laws)
        self.kinds = kinds
        self.independent = all(law.independent for law in laws)
        self.is_gaussian = all(law.is_gaussian for law in laws)

    @functools.cached_property
    def _places(self) -> Indices:
        """Each sensor's index among those that have the same law."""
        order = np.argsort(self.kinds, kind="stable")
        sorted_kinds = self.kinds[order]
        places = np.empty(len(order), np.intp)
        places[order] = np.arange(len(order)) - np.searchsorted(sorted_kinds, sorted_kinds)
        return places

    def _parts(self) -> Iterator[tuple[ErrorLaw, NDArray[np.bool_]]]:
        """Each law that has sensors, with the mask of those."""
        for kind, law in enumerate(self.laws):
            columns = self.kinds == kind
            if columns.any():
                yield law, columns

    def at_times(self, times: Array, sensors: Indices) -> ErrorLaw | None:
        kinds, places = self.kinds[sensors], self._places[sensors]
        own = [(times[kinds == kind], places[kinds == kind]) for kind in range(len(self.laws))]
        parts = [law.at_times(*values) for law, values in zip(self.laws, own, strict=True)]
        if not any(parts):
            return None
        triples = zip(parts, self.laws, own, strict=True)
        return Mixed([part or law.select(chosen) for part, law, (_, chosen) in triples], kinds)

    def _joined(self, like: Array, part: Callable[[ErrorLaw, Any], Any]) -> Array:
        """An array `like` this one, in which each law has filled its own sensors' `part`."""
        result = np.empty(like.shape)
        for law, columns in self._parts():
            result[..., columns] = part(law, columns)
        return result

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return self._joined(
            predicted, lambda law, columns: density_terms(law, y[columns], predicted[:, columns])
        )

    def gradient(self, y: Array, predicted: Array) -> Array:
        return self._joined(
            predicted, lambda law, columns: law.gradient(y[columns], predicted[:, columns])
        )

    def variance(self, predicted: Array) -> Array:
        return self._joined(predicted, lambda law, columns: law.variance(predicted[columns]))

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        return self._joined(predicted, lambda law, columns: law.sample(predicted[:, columns], rng))

    def admits(self, y: Array) -> NDArray[np.bool_]:
        return self._joined(y, lambda law, columns: law.admits(y[..., columns])) > 0

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        residuals = np.empty(predicted.shape)
        constant = 0.0
        for law, columns in self._parts():
            residuals[:, columns], share = law.standardise(y[columns], predicted[:, columns])
            constant += share
        return residuals, constant

    def select(self, sensors: Indices) -> Mixed:
        kinds = self.kinds[sensors]
        laws = []
        for kind, law in enumerate(self.laws):
            within = self._places[sensors[kinds == kind]]
            laws.append(law.select(within) if len(within) else law)
        return Mixed(laws, kinds)

    def with_variance(self, variances: Array) -> Mixed:
        laws = list(self.laws)
        for kind, law in enumerate(self.laws):
            of_kind = variances[self.kinds == kind]
            if not np.isnan(of_kind).all():  # NaN leaves the law its own variance
                laws[kind] = law.with_variance(of_kind)
        return Mixed(laws, self.kinds)

    def log_tail(self, y: Array, predicted: Array, sides: Array) -> Array:
        return self._joined(
            predicted,
            lambda law, columns: law.log_tail(y[columns], predicted[:, columns], sides[columns]),
        )

    def _periods_of_sensors(self, sensors: int) -> Array | None:
        return self._if_any(lambda law, columns: periods_of(law, int(columns.sum())))

    def _censored_sides(self, y: Array) -> Array | None:
        return self._if_any(lambda law, columns: censored_sides(law, y[columns]))

    def _groups(self, sensors: int) -> Indices | None:
        result = np.zeros(sensors, np.intp)
        for law, columns in self._parts():
            groups = groups_of(law, int(columns.sum()))
            if groups is None:
                return None
            result[columns] = groups + result.max() + 1
        return result

    def _if_any(self, part: Callable[[ErrorLaw, Any], Array | None]) -> Array | None:
        result = np.zeros(len(self.kinds))
        for law, columns in self._parts():
            entries = part(law, columns)
            if entries is not None:
                result[columns] = entries
        return result if result.any() else None

    def _with_parameters(self, parameters: Parameters) -> ErrorLaw:
        laws = [law_given(law, parameters) for law in self.laws]
        is_same = all(new is old for new, old in zip(laws, self.laws, strict=True))
        return self if is_same else Mixed(laws, self.kinds)


def over_time(law: ErrorLaw, times: Array, sensors: Indices) -> ErrorLaw | None:
    """What `at_times` gives, for a law that may still have to be given its parameters."""
    if law_given(law, Parameters(None, set())).at_times(times, sensors) is None:
        return None
    return Depending(lambda p: law_given(law, p).at_times(times, sensors) or law)


def require_white_in_time(law: ErrorLaw, sensors: int) -> None:
    """A filter takes each time's errors to be new."""
    if over_time(law, np.zeros(sensors), np.arange(sensors)) is not None:
        raise InputError(
            "Errors that are correlated in time are only for calibrating real data without a filter. "
            "Here, choose another law; or make the error a component of the model's state."
        )
