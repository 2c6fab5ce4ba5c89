"""Steps that ask more of the code around them than a prior and a likelihood."""

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._localisation.domains import DomainBatches


class TileStep(AnalysisStep):
    """It has a compiled form of its own for running at each domain."""

    def _analyse_tiles(
        self,
        prior: Ensemble,
        likelihood: Likelihood,
        batches: DomainBatches,
        rng: np.random.Generator,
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
    batches: DomainBatches,
    rng: np.random.Generator,
) -> Analysis | None:
    if isinstance(step, TileStep) and is_bundled(step):
        return step._analyse_tiles(prior, likelihood, batches, rng)
    return None
