"""One Bayesian update with any step, and the adjustments that follow it."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from dafilter._analysis.by_domain import analyse_by_domain
from dafilter._analysis.periodic import circle_of, unwrapped
from dafilter._analysis.runaway import winsorised
from dafilter._core.ensemble import DonatedEnsemble, Ensemble, broken_members, name_members
from dafilter._core.likelihood import (
    CheckedLikelihood,
    Likelihood,
    LikelihoodLike,
    misfit,
    require_likelihood,
)
from dafilter._core.step import (
    Analysis,
    AnalysisStep,
    has_learned_inflation,
    localisation_of,
    localised_by,
    works_in_place,
)
from dafilter._likelihoods.precomputed import Precomputed
from dafilter._localisation.domains import DomainBatches
from dafilter._numerics.anomalies import inflate, invariants_of, rejuvenate
from dafilter._numerics.kalman import gaussian_log_evidence
from dafilter._numerics.linalg import all_finite
from dafilter._numerics.weights import normalised, resample
from dafilter._support.arguments import Array
from dafilter._support.errors import DivergenceError, InputError
from dafilter._tuning.inflation import FACTORS, adaptively_inflated
from dafilter._tuning.learned_localisation import (
    HALF_WIDTH,
    VERTICAL,
    domains_of,
    half_widths_in,
    has_ample_members,
    learned,
    without_taper,
)


def is_empty(likelihood: LikelihoodLike) -> bool:
    return isinstance(likelihood, Likelihood) and not len(likelihood.y)


def apply(
    step: AnalysisStep,
    prior: Ensemble,
    likelihood: LikelihoodLike,
    rng: np.random.Generator,
    predicted: Array | None = None,
) -> Analysis:
    """The step, with the adjustments that it was given."""
    if is_empty(likelihood) or not step.assimilates:
        same = Ensemble(
            prior.members.copy(), prior.log_weights, space=prior.space, memory=prior.memory
        )
        return Analysis(same, 0.0 if is_empty(likelihood) else _passive_evidence(prior, likelihood))
    if prior.log_weights is not None and not step.takes_weights:
        prior, predicted = _resampled(prior, rng), None
    correction = 0.0
    if type(likelihood) in (Likelihood, CheckedLikelihood):  # a user's subclass is left as it is
        prior, likelihood, correction = _predicted(step, prior, likelihood, predicted)  # type: ignore[arg-type]
    diagnostics: dict[str, float] = {}
    domains = None
    if localisation_of(step) is None and without_taper(prior):
        step = localised_by(step, without_taper(prior))
    if localisation_of(step) is not None:
        step, prior, domains, diagnostics = _localised(step, prior, likelihood)
    memory, forecast = prior.memory, prior.members
    if step.inflation == "adaptive":
        prior, entries = adaptively_inflated(prior, require_likelihood(likelihood, step), domains)
        memory, diagnostics["inflation"] = {**memory, **entries}, float(entries[FACTORS].mean())
    if domains is None or step.localises:
        analysis = step.analyse(prior, likelihood, rng)
    else:
        analysis = analyse_by_domain(
            step, prior, require_likelihood(likelihood, step), domains, rng
        )
    _require_usable(analysis, step, prior)
    posterior, log_evidence = analysis.ensemble, analysis.log_evidence
    if math.isnan(log_evidence):
        log_evidence = log_evidence_from(prior, likelihood)
    members = _adjusted(step, posterior, prior, domains, rng)
    if not all_finite(members):
        raise DivergenceError(
            f"{type(step).__name__} made {name_members(broken_members(members))} non-finite. "
            f"{step.remedy}"
        )
    is_uneven = has_learned_inflation(step)
    is_whole = prior.space is None or not prior.space.is_part
    if is_uneven and is_whole and (kept := invariants_of(forecast)):
        members = kept.restored(members)
    memory = {**memory, **posterior.memory}
    posterior = Ensemble(members, posterior.log_weights, None, None, prior.space, memory)
    return Analysis(posterior, log_evidence + correction, analysis.diagnostics | diagnostics)


def _predicted(
    step: AnalysisStep, prior: Ensemble, likelihood: Likelihood, predicted: Array | None
) -> tuple[Ensemble, Likelihood, float]:
    """Run the operator once for all that follows. Also returns a term of the log evidence."""
    predicted = likelihood.predict(prior.members) if predicted is None else predicted
    correction = 0.0
    if circle := circle_of(likelihood.error, len(likelihood.y)):
        likelihood, predicted = unwrapped(likelihood, circle, predicted)
    if not step.takes_weights and (tamed := winsorised(prior.members, predicted, likelihood)):
        members, predicted, correction = tamed
        prior = Ensemble(members, space=prior.space, memory=prior.memory)
    return prior, Precomputed(likelihood, prior.members, predicted), correction


def _localised(
    step: AnalysisStep, prior: Ensemble, likelihood: LikelihoodLike
) -> tuple[AnalysisStep, Ensemble, DomainBatches | None, dict[str, float]]:
    """The step and the prior after learning; the domains, if anything here needs them; diagnostics."""
    is_auto = step.localisation == "auto"
    if is_auto and step.default_localisation == "auto" and not isinstance(likelihood, Likelihood):
        return step, prior, None, {}
    likelihood, diagnostics = require_likelihood(likelihood, step), {}
    if is_auto:
        if has_ample_members(prior) and not without_taper(prior):
            return localised_by(step, None), prior, None, {}
        prior = dataclasses.replace(prior, memory={**prior.memory, **learned(prior, likelihood)})
        half_width = diagnostics["localisation"] = float(prior.memory[HALF_WIDTH])
        if not math.isnan(half_width):  # so that a step of any kind gets a plain setting
            step = localised_by(step, half_widths_in(prior.memory) or without_taper(prior))
            if VERTICAL in prior.memory:
                diagnostics["vertical_localisation"] = float(prior.memory[VERTICAL])
        elif not step.tapers_by_correlation:
            domains = domains_of(prior, likelihood, "auto")
            step = localised_by(step, None)
            step.localises = False
            return step, prior, domains, diagnostics
    if step.localises and step.inflation == 1:
        return step, prior, None, diagnostics
    try:
        return step, prior, domains_of(prior, likelihood, step.localisation), diagnostics
    except InputError:
        if not step.localises:
            raise
        return step, prior, None, diagnostics  # it may have its own way, or else says what it lacks


def _adjusted(
    step: AnalysisStep,
    posterior: Ensemble,
    prior: Ensemble,
    domains: DomainBatches | None,
    rng: np.random.Generator,
) -> Array:
    members, is_equal = posterior.members, posterior.log_weights is None
    inflation = 1.0 if isinstance(step.inflation, str) else step.inflation
    if not (step.relaxation or inflation != 1 or step.rejuvenation or step.rotate):
        return members
    is_shared = members is prior.members and not isinstance(prior, DonatedEnsemble)
    if is_shared or not works_in_place(step):  # or else nothing else holds them
        members = members.copy()
    if step.relaxation:
        inflate(members, posterior.weights, relaxing(posterior, prior, step.relaxation))
    if inflation != 1:
        factors = np.empty(members.shape[1])
        factors[:] = inflation if domains is None else 1 + (inflation - 1) * domains.reached
        inflate(members, posterior.weights, factors)
    for share in (step.rejuvenation, float(step.rotate)):
        if share and is_equal:  # this mixes the members
            rejuvenate(members, prior.space is not None and prior.space.is_part, share, rng)
    return members


def _resampled(prior: Ensemble, rng: np.random.Generator) -> Ensemble:
    parents = resample(prior.weights, rng)
    by_member = {name: getattr(prior, name) for name in ("members", "noise_free", "origin")}
    chosen = {name: rows[parents] for name, rows in by_member.items() if rows is not None}
    return dataclasses.replace(prior, log_weights=None, **chosen)


def _require_usable(analysis: object, step: AnalysisStep, prior: Ensemble) -> None:
    if not (isinstance(analysis, Analysis) and isinstance(analysis.ensemble, Ensemble)):
        raise InputError(f"{type(step).__name__}.analyse must return Analysis(Ensemble(members)).")
    if analysis.ensemble.members.shape != prior.members.shape:
        raise InputError(
            f"{type(step).__name__} returned members of shape {analysis.ensemble.members.shape}. "
            f"Keep the prior's shape, {prior.members.shape}."
        )


def _passive_evidence(prior: Ensemble, likelihood: LikelihoodLike) -> float:
    """A step that assimilates nothing must not stop for want of a Gaussian approximation."""
    try:
        return log_evidence_from(prior, likelihood)
    except DivergenceError:  # as for a member at zero under log-normal errors
        return _sampled_evidence(prior, likelihood)


def _sampled_evidence(prior: Ensemble, likelihood: LikelihoodLike) -> float:
    """The logarithm of the members' mean likelihood; −∞ if none of them can explain the data."""
    with np.errstate(divide="ignore"):
        terms = np.log(prior.weights) - misfit(likelihood, prior.members)
    return -math.inf if terms.max() == -math.inf else normalised(terms)[1]


def log_evidence_from(prior: Ensemble, likelihood: LikelihoodLike) -> float:
    """For a step with no estimate of its own."""
    if isinstance(likelihood, Likelihood) and prior.log_weights is None:
        residuals, constant = likelihood.residuals(prior.members)
        return gaussian_log_evidence(residuals) - constant
    return _sampled_evidence(prior, likelihood)


def relaxing(posterior: Ensemble, prior: Ensemble, share: float) -> Array:
    """The factors that move the posterior's spread `share` of the way to the prior's."""
    spread = posterior.spread
    return 1 + share * (prior.spread - spread) / np.where(spread > 0, spread, 1.0)
