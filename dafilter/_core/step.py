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
    localisation: float | None


class AnalysisStep(Configured, ABC):
    """One Bayesian update. A subclass writes `analyse`, and keeps no state between calls.

    `update` and the cycle driver apply the adjustments below to whatever `analyse` returns.

    Args:
        inflation: multiplies the analysis anomalies.
        rotate: mixes the members by a random rotation that keeps their mean and covariance.
        localisation: the Gaspari-Cohn half-width, in the units of the model's positions. An
            observation's weight is zero at twice this distance.

    Attributes:
        takes_weights: `analyse` can use a weighted prior. If not, the prior is resampled first.
        localises: `analyse` applies `localisation` itself. If not, it is called once for each
            position, with the observations near it.
        diagnostic_names: a description of each diagnostic, for the output file.
        remedy: what to tell a user whose analysis is not finite.
    """

    inflation: float = 1.0
    rotate: bool = False
    localisation: float | None = None
    takes_weights: bool = False
    localises: bool = False
    remedy: str = "Check the forecast for a runaway member, or use more members."
    diagnostic_names: ClassVar[Mapping[str, str]] = {}

    def __init__(
        self, *, inflation: float = 1.0, rotate: bool = False, localisation: float | None = None
    ) -> None:
        self.inflation = as_number(inflation, "inflation", above=0)
        self.rotate = as_flag(rotate, "rotate")
        if localisation is not None:
            localisation = as_number(localisation, "localisation", above=0)
        self.localisation = localisation

    @abstractmethod
    def analyse(self, prior: Ensemble, likelihood: Evidence, rng: np.random.Generator) -> Analysis:
        """The posterior. Leave `prior` unchanged, and draw random numbers from `rng` alone."""
