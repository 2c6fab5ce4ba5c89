"""Errors in a forcing, which each member draws for itself."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dafilter._support.arguments import Array, as_number
from dafilter._support.errors import InputError, require_known

_KINDS = ("factor", "offset")
_MOST_DEVIATIONS = 3.5


class Perturbation(NamedTuple):
    """A first-order autoregression: of an offset, or of the logarithm of a factor with mean 1."""

    series: str
    kind: str
    deviation: float
    correlation_time: float

    @property
    def name(self) -> str:
        """Of the component that holds it."""
        return f"{self.series}_{self.kind}"

    @property
    def neutral(self) -> float:
        return float(self.kind == "factor")

    @property
    def highest(self) -> float:
        """That an analysis may give it. One gross innovation must not flood the next forecasts."""
        return math.exp(_MOST_DEVIATIONS * self.deviation) if self.neutral else math.inf

    def renewed(self, values: Array, elapsed: float, rng: np.random.Generator | None) -> Array:
        """So much later. Without a generator it only fades."""
        is_kept = self.correlation_time > 0 and elapsed < math.inf
        kept, is_factor = (
            math.exp(-elapsed / self.correlation_time) if is_kept else 0.0,
            self.neutral,
        )
        later = kept * (np.log(values) if is_factor else values)
        if rng is not None:
            later += self.deviation * math.sqrt(1 - kept**2) * rng.standard_normal(len(values))
            later -= is_factor * (1 - kept) * self.deviation**2 / 2
        return np.exp(later) if is_factor else later


def perturbations_from(given: Any, names: list[str]) -> list[Perturbation]:
    example = '{ "rain": { "factor": 0.3, "correlation_time": 1.0 } }'
    if not (isinstance(given, Mapping) and all(isinstance(x, Mapping) for x in given.values())):
        raise InputError(f"perturb takes a table for each series, as in {example}.")
    require_known("forcing", given, names)
    found = []
    for series, keys in given.items():
        require_known(f"key for perturbing {series}:", keys, [*_KINDS, "correlation_time"])
        if not keys.keys() & _KINDS:
            raise InputError(f"How much is {series} perturbed? Give it a `factor` or an `offset`.")
        memory = as_number(keys.get("correlation_time", 0), "correlation_time", least=0)
        found += [
            Perturbation(series, kind, as_number(keys[kind], kind, above=0), memory)
            for kind in _KINDS
            if kind in keys
        ]
    return found
