"""The analysis interface."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, TypedDict

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import LikelihoodLike
from dafilter._core.space import HalfWidths, as_half_widths
from dafilter._support.arguments import as_choice, as_flag, as_number
from dafilter._support.settings import Configured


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

    inflation: float | str
    rotate: bool
    relaxation: float
    rejuvenation: float
    localisation: HalfWidths | str | None


class AnalysisStep(Configured, ABC):
    """One Bayesian update. A subclass writes `analyse`, and keeps no state between calls.

    Attributes:
        takes_weights: `analyse` can use a weighted prior. If not, the prior is resampled first.
        localises: `analyse` applies `localisation` itself. If not, it is called once for each
            position, with the observations near it.
        reruns_model: `analyse` wants the prior's `origin` and `rerun`.
        diagnostic_names: a description of each diagnostic, for the output file.
        remedy: what to tell a user whose analysis is not finite.
    """

    inflation: float | str = 1.0
    rotate: bool = False
    relaxation: float = 0.0
    rejuvenation: float = 0.0
    localisation: HalfWidths | str | None = None
    takes_weights: bool = False
    localises: bool = False
    reruns_model: bool = False
    remedy: str = "Check the forecast for a runaway member, or use more members."
    diagnostic_names: ClassVar[Mapping[str, str]] = {}

    def __init__(
        self,
        *,
        inflation: float | str = 1.0,
        rotate: bool = False,
        relaxation: float = 0.0,
        rejuvenation: float = 0.0,
        localisation: HalfWidths | str | None = None,
    ) -> None:
        """`update` and the cycle driver apply these adjustments to whatever `analyse` returns.

        Args:
            inflation: multiplies the analysis anomalies. "adaptive" learns a factor for each
                component from the innovations, and applies it to the forecast.
            relaxation: moves each component's spread this share of the way back to the forecast's
                (Whitaker and Hamill 2012).
            rejuvenation: j; the anomalies become √(1 − j²) of themselves plus j times fresh noise,
                keeping their mean and covariance. At 1 it is `rotate`.
            rotate: mixes the members by a random rotation that keeps their mean and covariance.
            localisation: the Gaspari-Cohn half-width, in the units of the model's positions. An
                observation's weight is zero at twice this distance. A table such as
                {"horizontal": 300, "depth": 100} gives each direction its own, and the two tapers are
                multiplied. "auto" learns them from the ensemble,
                or without positions tapers by correlation. "none" switches localisation off, which
                is the default for every filter but `AnchoredKME`.
        """
        if isinstance(inflation, str):
            self.inflation = as_choice(inflation, "inflation", ["adaptive"])
        else:
            self.inflation = as_number(inflation, "inflation", above=0)
        self.relaxation = as_number(relaxation, "relaxation", least=0, most=1)
        self.rejuvenation = as_number(rejuvenation, "rejuvenation", least=0, most=1)
        self.rotate = as_flag(rotate, "rotate")
        if isinstance(localisation, str):
            as_choice(localisation, "localisation", ["auto", "none"])
        elif localisation is not None:
            localisation = as_half_widths(localisation)
        self.localisation = self._localisation_from(localisation)

    def _localisation_from(self, given: HalfWidths | str | None) -> HalfWidths | str | None:
        return None if given == "none" else given

    @abstractmethod
    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        """Turn the prior into the posterior.

        Args:
            prior: an `Ensemble`. Leave it unchanged.
            likelihood: of the observations at this time. Called with members (N, d), it gives their
                negative log-likelihoods (N,).
            rng: the only source of random numbers.

        Returns:
            An `Analysis`.
        """
