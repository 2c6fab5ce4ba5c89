"""Steps whose analysis is a combination of the members that depends only on their predictions."""

from abc import abstractmethod

import numpy as np

from dafilter._analysis.kinds import TileStep
from dafilter._core.ensemble import Ensemble, writable
from dafilter._core.likelihood import Likelihood, LikelihoodLike, require_likelihood
from dafilter._core.step import Analysis
from dafilter._localisation.domains import DomainBatches
from dafilter._localisation.local_kalman import NOTHING, update_by_domain
from dafilter._numerics.kalman import marginal_log_evidence
from dafilter._numerics.mixing import is_wide, mixed
from dafilter._support.arguments import Array


class LinearStep(TileStep):
    """For a large state, the weights are found once and applied in batches."""

    updates_in_place = True
    _gain: float | None = None  # as `update_by_domain` takes it, if that is its local form

    @abstractmethod
    def _update(
        self, members: Array, residuals: Array, rng: np.random.Generator
    ) -> tuple[Array, float, dict[str, float]]:
        """The members, the log evidence of the residuals, and any diagnostics."""

    def _noise(self, likelihood: Likelihood, members: int, rng: np.random.Generator) -> Array:
        return NOTHING

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        residuals, constant = require_likelihood(likelihood, self).residuals(prior.members)
        n, p = residuals.shape
        by_weights = is_wide(prior.members) and n < 4 * p + 200
        found, log_evidence, diagnostics = self._update(
            np.eye(n) if by_weights else prior.members, residuals, rng
        )
        members = mixed(prior.members, found) if by_weights else found
        return Analysis(Ensemble(members), log_evidence - constant, diagnostics)

    def _analyse_tiles(
        self,
        prior: Ensemble,
        likelihood: Likelihood,
        batches: DomainBatches,
        rng: np.random.Generator,
    ) -> Analysis | None:
        if self._gain is None:
            return None
        residuals, constant = likelihood.residuals(prior.members)
        noise, log_evidence = (
            self._noise(likelihood, len(residuals), rng),
            marginal_log_evidence(residuals),
        )
        update_by_domain(members := writable(prior), residuals, batches, self._gain, noise)
        return Analysis(Ensemble(members), log_evidence - constant)
