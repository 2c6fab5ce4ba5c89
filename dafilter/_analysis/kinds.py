"""Steps that ask more of the code around them than a prior and a likelihood."""

from collections.abc import Callable

import numpy as np

from dafilter._analysis.sites import Tiles
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._support.arguments import Array


class PassiveStep(AnalysisStep):
    """It changes nothing, so nothing around it may either."""

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        return Analysis(Ensemble(prior.members.copy(), prior.log_weights))


class BoundedStep(AnalysisStep):
    """It reads the limits of the observed quantities from the operator."""


class LaggedStep(AnalysisStep):
    """Its prior's `origin` lies `lag` cycles back, and the states since then are passengers.

    The diagnostic `restarted` says that those are no longer to be trusted.
    """

    reruns_model = True
    lag = 1


class StaticStep(AnalysisStep):
    """It holds states of its own. `as_seen` turns those into columns like its prior's."""

    as_seen: Callable[[Array], Array] | None = None


class TileStep(AnalysisStep):
    """It has a compiled form of its own for running at each site."""

    def _analyse_tiles(
        self, prior: Ensemble, likelihood: Likelihood, tiles: Tiles, rng: np.random.Generator
    ) -> Analysis | None:
        """None if that form does not cover this case."""
        return None


def is_bundled(step: AnalysisStep) -> bool:
    """False for a user's subclass that writes its own `analyse`."""
    return str(getattr(step.analyse, "__module__", "")).startswith("dafilter.")


def analysed_tiles(
    step: AnalysisStep,
    prior: Ensemble,
    likelihood: Likelihood,
    tiles: Tiles,
    rng: np.random.Generator,
) -> Analysis | None:
    if isinstance(step, TileStep) and is_bundled(step):
        return step._analyse_tiles(prior, likelihood, tiles, rng)
    return None
