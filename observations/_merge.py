"""Several kinds of sensor, each with its own operator and error law, as one series."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dafilter._core.error_law import ErrorLaw
from dafilter._core.observations import Observations, Provenance, provenance_of, with_provenance
from dafilter._core.operator import Stack
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError
from dafilter.observations._records import Records, to_observations


class _Mixed(ErrorLaw):
    """Sensor i has the law `laws[kinds[i]]`; each law covers its own sensors in order."""

    def __init__(self, laws: Sequence[ErrorLaw], kinds: Indices) -> None:
        self.laws, self.kinds = list(laws), kinds
        self.independent = all(law.independent for law in laws)
        self.is_gaussian = all(law.is_gaussian for law in laws)

    def _parts(self) -> Iterator[tuple[ErrorLaw, NDArray[np.bool_]]]:
        for kind, law in enumerate(self.laws):
            if (own := self.kinds == kind).any():
                yield law, own

    def _joined(self, like: Array, part: Callable[[ErrorLaw, Any], Any]) -> Array:
        result = np.empty(like.shape)
        for law, own in self._parts():
            result[..., own] = part(law, own)
        return result

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return self._joined(predicted, lambda e, s: e.negative_log_density(y[s], predicted[:, s]))

    def gradient(self, y: Array, predicted: Array) -> Array:
        return self._joined(predicted, lambda law, own: law.gradient(y[own], predicted[:, own]))

    def variance(self, predicted: Array) -> Array:
        return self._joined(predicted, lambda law, own: law.variance(predicted[own]))

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        return self._joined(predicted, lambda law, own: law.sample(predicted[:, own], rng))

    def admits(self, y: Array) -> NDArray[np.bool_]:
        return self._joined(y, lambda law, own: law.admits(y[..., own])) > 0

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        residuals, constant = np.empty(predicted.shape), 0.0
        for law, own in self._parts():
            residuals[:, own], share = law.standardise(y[own], predicted[:, own])
            constant += share
        return residuals, constant

    def select(self, sensors: Indices) -> "_Mixed":
        kinds, laws = self.kinds[sensors], []
        for kind, law in enumerate(self.laws):
            within = (np.cumsum(self.kinds == kind) - 1)[sensors[kinds == kind]]
            laws.append(law.select(within) if len(within) else law)
        return _Mixed(laws, kinds)

    def with_variance(self, variances: Array) -> "_Mixed":
        own = [variances[self.kinds == kind] for kind in range(len(self.laws))]
        pairs = zip(self.laws, own, strict=True)
        return _Mixed(
            [e if np.isnan(v).all() else e.with_variance(v) for e, v in pairs], self.kinds
        )


def merge(kinds: Sequence[Observations]) -> Observations:
    """One series from several, each of which has its operator and error law."""
    operators = [kind.operator for kind in kinds if kind.operator is not None]
    laws = [kind.error for kind in kinds if kind.error is not None]
    if not kinds or not len(operators) == len(laws) == len(kinds):
        raise InputError("Give each series its operator and errors first, with .using(...).")
    clocks = {(kind.clock.unit, kind.clock.calendar) if kind.clock else None for kind in kinds}
    if len(clocks) > 1:
        raise InputError(
            "The series count time differently. Use numbers for all of them, or dates with one "
            "calendar and time_unit."
        )
    sizes = [kind.size for kind in kinds]
    parts = [
        Records.of(kind, first) for kind, first in zip(kinds, np.cumsum([0, *sizes]), strict=False)
    ]
    joined = Records(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def each_sensor(attribute: str, absent: Any) -> Any:
        given = [getattr(kind, attribute) for kind in kinds]
        if all(values is None for values in given):
            return None
        filled = [[absent] * n if v is None else list(v) for v, n in zip(given, sizes, strict=True)]
        return [value for values in filled for value in values]

    merged = to_observations(
        joined._replace(variances=np.nan_to_num(joined.variances, nan=1.0)),
        each_sensor("names", "") or [""] * sum(sizes),
        with_variances=not np.isnan(joined.variances).all(),
        units=each_sensor("units", ""),
        outlier_threshold=each_sensor("outlier_threshold", np.inf),
        time_unit=kinds[0].clock.unit if kinds[0].clock else "days",
    )
    kind_of = np.repeat(np.arange(len(kinds)), sizes)
    if merged.variances is not None:  # NaN leaves a kind without its own variances to its law
        lacking = np.array([kind.variances is None for kind in kinds])[kind_of]
        merged.variances[..., lacking if merged.sensors is None else lacking[merged.sensors]] = (
            np.nan
        )
    if merged.clock is None:
        merged.start = min(kind.start for kind in kinds)
    merged = merged.using(Stack(operators, sizes), _Mixed(laws, kind_of))
    parts_of_all = [part for kind in kinds for part in provenance_of(kind).kinds or [kind]]
    return with_provenance(merged, Provenance(kinds=parts_of_all))
