"""Kalman filters whose analysis is a combination of the members, found from their predictions."""

from abc import abstractmethod

import numpy as np

from dafilter._analysis.block_step import BlockStep
from dafilter._analysis.preparation import Predictions, Preparation
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import LikelihoodLike, require_likelihood
from dafilter._core.step import Analysis, localisation_of
from dafilter._localisation.domains import LocalDomains
from dafilter._localisation.local_kalman import NOTHING, by_sensor, update_block
from dafilter._numerics.kalman import marginal_log_evidence
from dafilter._numerics.mixing import is_wide, mixed
from dafilter._support.arguments import Array
from dafilter._tuning.learned_localisation import NARROWING


class LinearStep(BlockStep):
    """Globally, `prepare` finds the weights (N, N). Locally, `apply` finds them for each domain."""

    _gain: float | None = None  # as `update_block` takes it, if that is the filter's local form

    @abstractmethod
    def _update(
        self, members: Array, residuals: Array, rng: np.random.Generator
    ) -> tuple[Array, float, dict[str, float]]:
        """The global update: the members, the log evidence of the residuals, and any diagnostics."""

    def _perturbations(self, predictions: Predictions, rng: np.random.Generator) -> Array | None:
        """(p, N), of the whitened observations in a local update."""
        return None

    def prepare(self, predictions: Predictions, rng: np.random.Generator) -> Preparation | None:
        residuals = predictions.residuals
        members = len(residuals)
        if not predictions.is_localised:
            weights, log_evidence, diagnostics = self._update(np.eye(members), residuals, rng)
            log_evidence -= predictions.constant
            return Preparation({}, {"weights": weights}, log_evidence, diagnostics)
        if self._gain is None:
            return None
        # These two have large temporary arrays, so they come before the table of anomalies.
        perturbations = self._perturbations(predictions, rng)
        log_evidence = marginal_log_evidence(residuals) - predictions.constant
        tables = {"residuals": residuals.T, "anomalies": by_sensor(residuals)}
        memory = {}
        if perturbations is not None:
            tables["perturbations"] = perturbations
            # Each observation brings its perturbations' noise, so "auto" should let fewer of them in.
            memory[NARROWING] = np.array(1.0)
        return Preparation(tables, log_evidence=log_evidence, memory=memory, seconds=2e-7 * members)

    def apply(self, prepared: Preparation, block: Array, domains: LocalDomains | None) -> Analysis:
        if domains is None:
            return Analysis(Ensemble(mixed(block, prepared.shared["weights"], block)))
        assert self._gain is not None
        tables = prepared.by_observation
        perturbations = tables.get("perturbations", NOTHING)
        residuals = tables["residuals"].T
        update_block(block, residuals, tables["anomalies"], domains, self._gain, perturbations)
        return Analysis(Ensemble(block))

    def analyse_whole(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        """A small state is updated directly, which is quicker than finding N × N weights."""
        if not self._has_shortcut():
            return super().analyse_whole(prior, likelihood, rng)
        residuals, constant = require_likelihood(likelihood, self).residuals(prior.members)
        members, log_evidence, diagnostics = self.update_by_residuals(prior.members, residuals, rng)
        return Analysis(Ensemble(members), log_evidence - constant, diagnostics)

    def update_by_residuals(
        self, members: Array, residuals: Array, rng: np.random.Generator
    ) -> tuple[Array, float, dict[str, float]]:
        n, p = residuals.shape
        if is_wide(members) and n < 4 * p + 200:
            weights, log_evidence, diagnostics = self._update(np.eye(n), residuals, rng)
            return mixed(members, weights), log_evidence, diagnostics
        return self._update(members, residuals, rng)

    def _has_shortcut(self) -> bool:
        """Only for a global update, and it would pass over a phase that a subclass has written."""
        if self.localises and localisation_of(self) is not None:
            return False
        return type(self).prepare is LinearStep.prepare and type(self).apply is LinearStep.apply
