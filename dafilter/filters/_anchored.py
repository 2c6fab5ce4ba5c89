"""The default filter."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from dafilter._analysis.anomalies import inflated, rejuvenated
from dafilter._analysis.inflation import next_level
from dafilter._analysis.localisation import sites_of
from dafilter._analysis.stand_in import fitted_residuals
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike, require_likelihood
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._numerics.kalman import log_evidence_of, marginal_log_evidence, spectrum_of, widened
from dafilter._numerics.threads import in_parallel
from dafilter.kme._anchored.anchoring import Diagnosis, diagnose, fewest_effective
from dafilter.kme._anchored.sites import REPORTED, update_sites
from dafilter.kme._anchored.stages import finish_by_kalman, in_stages, untouched

_INFLATION_RATE = 0.003
_LARGEST_SCORE = 2.0  # a single surprise is met by that cycle's own inflation
_MEMORY = 100  # cycles over which the index of non-Gaussianity is averaged
_BENEFIT_OF_THE_DOUBT = 8  # cycles' worth of belief, at the start, that the problem is Gaussian
_RENEWAL = 0.7  # of the anomalies at each analysis
_NO_TAPER = np.zeros(0)


@dataclass
class _Learned:
    """What the filter carries from one cycle to the next."""

    log_level: float = 0.0
    non_gaussianity: float = 1.0
    cycles: float = 0.0

    def note(self, diagnosis: Diagnosis) -> None:
        self.log_level = next_level(
            self.log_level, diagnosis.score, diagnosis.information, _INFLATION_RATE, _LARGEST_SCORE
        )
        self.cycles += 1
        weight = 1 / min(self.cycles + _BENEFIT_OF_THE_DOUBT, _MEMORY)
        self.non_gaussianity += weight * (diagnosis.non_gaussianity - self.non_gaussianity)


class AnchoredKME(AnalysisStep):
    """Importance weights as far as the members can bear, and a Kalman step for the rest.

    The members are moved until their kernel mean embedding matches the weighted forecast's. The
    split, the inflation and the rejuvenation come from the ensemble and the innovations, so with
    few members or a Gaussian problem it is a self-inflating ETKF, or with `localisation` LETKF.
    docs/choosing-a-filter.md has the method and its sources.
    """

    localises = True
    diagnostic_names = {
        "inflation": "factor on the forecast anomalies",
        "weighted_share": "share of the likelihood assimilated by weights",
        "non_gaussianity": "running index of non-Gaussianity; about 1 if Gaussian",
        "effective_size": "smallest effective sample size of the weights",
        "several_modes": "1 where the RBF embedding kept several modes",
    }

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        learned = _Learned(*prior.memory.get("anchored", np.zeros(0)).tolist())
        if self.localisation is None:
            analysis = _analyse_whole(prior, likelihood, learned, rng)
        else:
            analysis = self._analyse_sites(prior, require_likelihood(likelihood, self), learned)
        members = analysis.ensemble.members
        # An affine map keeps the forecast's outliers, so some shape is renewed at each cycle.
        if not analysis.diagnostics.get("several_modes"):
            members = rejuvenated(members, _RENEWAL, rng)
        posterior = Ensemble(members, memory={"anchored": np.array([*vars(learned).values()])})
        diagnostics = analysis.diagnostics | {"non_gaussianity": learned.non_gaussianity}
        return Analysis(posterior, analysis.log_evidence, diagnostics)

    def _analyse_sites(
        self, prior: Ensemble, likelihood: Likelihood, learned: _Learned
    ) -> Analysis:
        sites = sites_of(prior, likelihood, self.localisation or 0.0)
        residuals, excess = fitted_residuals(likelihood, prior.members)
        members, reports = prior.members.copy(), np.zeros((len(sites.starts) - 1, REPORTED))
        beliefs = math.exp(learned.log_level), learned.non_gaussianity
        work = functools.partial(update_sites, members, residuals, excess, sites, *beliefs, reports)
        in_parallel(work, len(reports), 2e-6 * len(members))
        factor, alpha = 1.0, 0.0
        if len(reached := reports[reports[:, -1] > 0]):
            factor, score, information, index, alpha, taper = reached.mean(axis=0)
            once = len(likelihood.y) / taper  # each observation serves many sites
            learned.note(Diagnosis(factor, score * once, information * once, index))
        log_evidence = marginal_log_evidence(residuals) - excess.mean(axis=0).sum()
        diagnostics = {"inflation": math.sqrt(factor), "weighted_share": alpha}
        return Analysis(Ensemble(members), log_evidence, diagnostics)


def _analyse_whole(
    prior: Ensemble, likelihood: LikelihoodLike, learned: _Learned, rng: np.random.Generator
) -> Analysis:
    members, (n, d) = prior.members, prior.members.shape
    if not isinstance(likelihood, Likelihood):
        return in_stages(members, likelihood, math.inf, rng)
    residuals, excess = fitted_residuals(likelihood, members)
    spectrum = spectrum_of(residuals)
    diagnosis = diagnose(residuals, spectrum, _NO_TAPER, level := math.exp(learned.log_level))
    learned.note(diagnosis)
    factor, index = diagnosis.variance_factor, learned.non_gaussianity
    members = inflated(members, prior.weights, math.sqrt(factor))
    if not likelihood.error.is_gaussian:  # what the parabolas miss is a bias too
        index += n * min(float(excess.sum(axis=1).var()), 1.0)
    if d < n and fewest_effective(n, 1, index) < n:
        analysis = in_stages(members, likelihood, index, rng)
    else:
        analysis = finish_by_kalman(
            members, widened(spectrum, factor), excess, 1.0, untouched(members)
        )
    # The factor has seen the observations, so the evidence is taken back to the learned level.
    analysis.log_evidence += log_evidence_of(widened(spectrum, level), 1.0)
    analysis.log_evidence -= log_evidence_of(widened(spectrum, factor), 1.0)
    analysis.diagnostics["inflation"] = math.sqrt(factor)
    return analysis
