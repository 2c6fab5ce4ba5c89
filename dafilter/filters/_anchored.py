"""The default filter."""

from __future__ import annotations

import numpy as np

from dafilter._analysis.block_step import BlockStep
from dafilter._analysis.preparation import Predictions, Preparation
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike, require_likelihood
from dafilter._core.step import Analysis
from dafilter._localisation.domains import LocalDomains
from dafilter._support.arguments import Array
from dafilter._tuning.auto import local_domains
from dafilter.kme._anchored.smooth import apply_smooth, prepare_smooth
from dafilter.kme._anchored.update import update, update_by_function


class AnchoredKME(BlockStep):
    """Importance weights as far as the members can bear, and a Kalman step for the rest.

    The members are moved until their kernel mean embedding matches the weighted forecast's. The
    split, the inflation and the localisation come from the ensemble and the innovations. On a
    linear-Gaussian problem with enough members it is the Kalman filter, and what no observation
    informs keeps its prior. docs/default-filter.md has the method and its sources.

    It takes the arguments of `AnalysisStep`, but its `localisation` is "auto" unless one is given.
    """

    localisation = default_localisation = "auto"
    take_back = True
    localises = True
    tapers_by_correlation = True
    learns_inflation = True
    exact_noise = True
    keeps_point_masses = True
    memory_by_component = ("anchored_components", "anchored_gates")
    diagnostic_names = {
        "weighted_share": "share of the likelihood assimilated by weights",
        "non_gaussianity": "running index of non-Gaussianity; about 1 if Gaussian",
        "effective_size": "smallest effective sample size of the weights",
        "several_modes": "1 where the RBF embedding kept several modes",
        "exact": "1 where the problem was linear and Gaussian, and the update was Kalman's",
        "doubted": "gross innovations that were taken only in part",
    }

    @property
    def needs_whole_state(self) -> bool:  # type: ignore[override]
        return self.localisation == "none"

    def analyse_whole(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        if not isinstance(likelihood, Likelihood) and isinstance(self.localisation, str | None):
            return update_by_function(prior, likelihood, self.may_mix_members, rng)
        likelihood = require_likelihood(likelihood, self)
        domains = local_domains(prior, likelihood, self.localisation)
        return update(prior, likelihood, domains, self.may_mix_members, rng)

    def prepare(self, predictions: Predictions, rng: np.random.Generator) -> Preparation:
        """By blocks, every field is taken to be smooth."""
        return prepare_smooth(predictions, self.may_mix_members, rng)

    def apply(self, prepared: Preparation, block: Array, domains: LocalDomains | None) -> Analysis:
        return apply_smooth(prepared, block, domains)
