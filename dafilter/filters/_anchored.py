"""The default filter."""

from __future__ import annotations

import numpy as np

from dafilter._analysis.block_step import BlockStep
from dafilter._analysis.preparation import Predictions, Preparation
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike, require_likelihood
from dafilter._core.step import Analysis, copy_of
from dafilter._localisation.domains import LocalDomains
from dafilter._support.arguments import Array
from dafilter._tuning.auto import local_domains
from dafilter.kme._anchored import cloud_form, ensemble_form
from dafilter.kme._anchored.learned import Innovations
from dafilter.kme._anchored.update import update


class AnchoredKME(BlockStep):
    """Importance weights as far as the members can bear, and a Kalman step for the rest.

    On a linear-Gaussian problem with enough members it is the Kalman filter. On another small state,
    the members carry a cloud of many more points through each forecast, by kernel regression, and the
    cloud is weighted. On a large state it works in local domains. The inflation and the localisation
    are learned from the innovations, and what no observation informs keeps its prior.
    docs/methods/default-filter.md has the method and its sources.

    It takes the arguments of `AnalysisStep`, but its `localisation` is "auto" unless one is given.
    """

    localisation = default_localisation = "auto"
    take_back = True
    localises = True
    tapers_by_correlation = True
    learns_inflation = True
    exact_noise = True
    keeps_point_masses = True
    memory_by_member = (cloud_form.STARTS,)
    diagnostic_names = {
        "form": "form of the default filter: 0 exact, 1 ensemble, 2 cloud",
        "weighted_share": "share of the likelihood assimilated by weights",
        "non_gaussianity": "running index of non-Gaussianity; about 1 if Gaussian",
        "effective_size": "smallest effective sample size of the cloud's weights",
        "several_modes": "1 where the cloud kept several modes",
        "exact": "1 where the problem was linear and Gaussian, and the update was Kalman's",
        "doubted": "gross innovations that were taken only in part",
    }
    # Only on a copy that `analyse_whole` has made: some predictions, and what it has found in them.
    _innovations: tuple[Array | None, Innovations | None] = (None, None)

    def analyse_whole(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        if not isinstance(likelihood, Likelihood) and isinstance(self.localisation, str | None):
            return cloud_form.update_by_function(prior, likelihood, self.may_mix_members, rng)
        likelihood = require_likelihood(likelihood, self)

        domains = local_domains(prior, likelihood, self.localisation)
        predictions = Predictions(prior, likelihood, domains is not None)
        innovations = Innovations(predictions, self.may_inflate)

        def by_phases(may_mix: bool) -> Analysis:
            step = copy_of(self)
            vars(step).update(
                may_mix_members=may_mix, _innovations=(predictions.values, innovations)
            )
            return BlockStep.analyse_whole(step, prior, likelihood, rng)

        return update(prior, likelihood, innovations, domains, by_phases, self.may_mix_members, rng)

    def prepare(self, predictions: Predictions, rng: np.random.Generator) -> Preparation:
        rotation = None
        if self.may_mix_members:
            rotation = ensemble_form.rejuvenation(len(predictions.values), rng)
        values, innovations = self._innovations
        if innovations is None or values is not predictions.values:
            innovations = Innovations(predictions, self.may_inflate)
        return ensemble_form.prepare(innovations, rotation)

    def apply(self, prepared: Preparation, block: Array, domains: LocalDomains | None) -> Analysis:
        return ensemble_form.apply(prepared, block, domains)
