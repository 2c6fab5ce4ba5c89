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
        """The value that changes nothing: 1 for a factor, and 0 for an offset."""
        return float(self.kind == "factor")

    @property
    def highest(self) -> float:
        """The most that an analysis may give it, lest one gross innovation flood the forecasts."""
        return math.exp(_MOST_DEVIATIONS * self.deviation) if self.neutral else math.inf

    def renewed(self, values: Array, elapsed: float, rng: np.random.Generator | None) -> Array:
        """The `values` so much later. Without a generator they only fade."""
        correlation = 0.0
        if self.correlation_time > 0 and elapsed < math.inf:
            correlation = math.exp(-elapsed / self.correlation_time)
        is_factor = self.kind == "factor"
        later = correlation * (np.log(values) if is_factor else values)
        if rng is not None:
            draws = rng.standard_normal(len(values))
            later += self.deviation * math.sqrt(1 - correlation**2) * draws
            if is_factor:  # a logarithm with mean −σ²/2 gives a factor with mean 1
                later -= (1 - correlation) * self.deviation**2 / 2
        return np.exp(later) if is_factor else later


def perturbations_from(perturb: Any, names: list[str]) -> list[Perturbation]:
    example = '{ "rain": { "factor": 0.3, "correlation_time": 1.0 } }'
    if not (isinstance(perturb, Mapping) and all(isinstance(x, Mapping) for x in perturb.values())):
        raise InputError(f"perturb takes a table for each series, as in {example}.")
    require_known("forcing", perturb, names)
    perturbations = []
    for series, keys in perturb.items():
        require_known(f"key for perturbing {series}:", keys, [*_KINDS, "correlation_time"])
        if not keys.keys() & _KINDS:
            raise InputError(f"How much is {series} perturbed? Give it a `factor` or an `offset`.")
        memory = as_number(keys.get("correlation_time", 0), "correlation_time", least=0)
        perturbations += [
            Perturbation(series, kind, as_number(keys[kind], kind, above=0), memory)
            for kind in _KINDS
            if kind in keys
        ]
    return perturbations
