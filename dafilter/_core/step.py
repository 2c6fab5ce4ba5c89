"""The analysis interface."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, TypedDict

import numpy as np

from dafilter._core.arguments import as_flag, as_number
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Evidence
from dafilter._core.settings import Configured


@dataclass(eq=False)
class Analysis:
    """The result of one Bayesian update.

    Attributes:
        ensemble: the posterior.
        log_evidence: the step's estimate of log p(y | earlier observations). Left out, it is
            estimated from the prior ensemble.
        diagnostics: the step's own numbers. Each becomes a variable of the output.
    """

    ensemble: Ensemble
    log_evidence: float = math.nan
    diagnostics: dict[str, float] = field(default_factory=dict)


class Adjustments(TypedDict, total=False):
    """The arguments that every step takes."""

    inflation: float
    rotate: bool


class AnalysisStep(Configured, ABC):
    """One Bayesian update. A subclass writes `analyse`, and keeps no state between calls.

    `update` and the cycle driver apply the adjustments below to whatever `analyse` returns.

    Args:
        inflation: multiplies the analysis anomalies.
        rotate: mixes the members by a random rotation that keeps their mean and covariance.

    Attributes:
        takes_weights: `analyse` can use a weighted prior. If not, the prior is resampled first.
        diagnostic_names: a description of each diagnostic, for the output file.
        remedy: what to tell a user whose analysis is not finite.
    """

    inflation: float = 1.0
    rotate: bool = False
    takes_weights: bool = False
    remedy: str = "Check the forecast for a runaway member, or use more members."
    diagnostic_names: ClassVar[Mapping[str, str]] = {}

    def __init__(self, *, inflation: float = 1.0, rotate: bool = False) -> None:
        self.inflation = as_number(inflation, "inflation", above=0)
        self.rotate = as_flag(rotate, "rotate")

    @abstractmethod
    def analyse(self, prior: Ensemble, likelihood: Evidence, rng: np.random.Generator) -> Analysis:
        """The posterior. Leave `prior` unchanged, and draw random numbers from `rng` alone."""
