"""Inflation that is learned from the innovations (after Anderson 2007 and Miyoshi 2011)."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from dafilter._analysis.anomalies import inflated
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._core.step import AnalysisStep
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import Spectrum, marginal_spectrum, spectrum_of
from dafilter._support.arguments import Array

_RATE = 0.005
_LARGEST_SCORE = 10.0
_HIGHEST_LEVEL = math.log(4.0)


@jit
def spread_score(spectrum: Spectrum, variance_factor: float) -> tuple[float, float]:
    """The slope of the log evidence in the log of the prior's variance, and its information."""
    score, information = 0.0, 0.0
    for j in range(len(spectrum.eigenvalues)):
        total = 1 + variance_factor * spectrum.eigenvalues[j]
        score += 0.5 * (
            variance_factor * (spectrum.innovations[j] / total) ** 2 - (total - 1) / total
        )
        information += 0.5 * ((total - 1) / total) ** 2
    return score, information


def next_level(
    level: float, score: float, information: float, rate: float, largest: float
) -> float:
    """One Kalman step on the log of the variance factor, whose own variance is `rate`.

    The score counts up to `largest` standard deviations, so that outliers cannot run the level up.
    """
    score = min(score, largest * math.sqrt(information))
    return min(max(level + rate * score / (1 + rate * information), 0.0), _HIGHEST_LEVEL)


def adaptively_inflated(
    prior: Ensemble, likelihood: Likelihood, step: AnalysisStep
) -> tuple[Ensemble, float, Mapping[str, Array]]:
    """The inflated prior, the factor on its anomalies, and the memory for the next cycle."""
    level = float(prior.memory.get("inflation_level", 0.0))
    residuals = likelihood.residuals(prior.members)[0]
    if prior.log_weights is not None:
        weights = prior.weights
        mean = weights @ residuals
        scaled = (residuals - mean) * np.sqrt(len(weights) * weights)[:, None]
        residuals = mean + scaled - scaled.mean(axis=0)
    decompose = spectrum_of if step.localisation is None else marginal_spectrum
    level = next_level(
        level, *spread_score(decompose(residuals), math.exp(level)), _RATE, _LARGEST_SCORE
    )
    factor, weights = math.exp(level / 2), prior.weights
    by_member = {name: getattr(prior, name) for name in ("members", "noise_free", "origin")}
    wider = {name: inflated(x, weights, factor) for name, x in by_member.items() if x is not None}
    memory = {**prior.memory, "inflation_level": np.array(level)}
    return dataclasses.replace(prior, **wider), factor, memory  # type: ignore[arg-type]
