"""Average the diagnostics of the parts of a state, so that it does not matter how it was cut."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np


class Report(NamedTuple):
    """The diagnostics of one part. Each is an array of samples, a `Mean`, or a plain number."""

    diagnostics: Mapping[str, Any]
    weight: int  # the samples that a plain number stands for


class Mean(float):
    """A mean that knows its sum to twice the usual digits, so that several can be merged exactly."""

    terms: list[float]
    count: int


def mean_of(terms: Sequence[float], count: int | None = None) -> Mean:
    """Σ terms / count, which is by default their number. It is 0 if there are none."""
    count = len(terms) if count is None else count
    total = float(sum(terms))
    remainder = 0.0
    if math.isfinite(total):
        total = math.fsum(terms)
        remainder = math.fsum([*terms, -total])
    mean = Mean(total / max(count, 1))
    mean.terms = [total, remainder]
    mean.count = count
    return mean


def averaged(reports: Sequence[Report]) -> dict[str, float]:
    if len(reports) == 1 and not reports[0].diagnostics:  # the usual case of a small cycle
        return {}
    names = dict.fromkeys(name for report in reports for name in report.diagnostics)
    return {name: _merged(name, [r for r in reports if name in r.diagnostics]) for name in names}


def _merged(name: str, reports: list[Report]) -> float:
    first = reports[0].diagnostics[name]
    if len(reports) == 1 and type(first) is np.ndarray and first.ndim == 1:
        return mean_of(first.tolist())
    if not np.ndim(first) and all(report.diagnostics[name] == first for report in reports):
        return first
    terms: list[float] = []
    count = 0
    for diagnostics, weight in reports:
        value = diagnostics[name]
        if isinstance(value, Mean):
            terms += value.terms
            count += value.count
        elif np.ndim(value):
            terms += np.ravel(value).tolist()
            count += np.size(value)
        else:
            terms.append(value * weight)
            count += weight
    return mean_of(terms, count)
