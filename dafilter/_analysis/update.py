"""One Bayesian update with any step, and the adjustments that follow it."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from dafilter._analysis.adjustments import has_adjustments, inflate_and_mix, relax
from dafilter._analysis.block_step import analyse_by_blocks
from dafilter._analysis.by_domain import analyse_by_domain
from dafilter._analysis.periodic import circle_of, unwrapped
from dafilter._analysis.runaway import winsorised
from dafilter._core.ensemble import (
    DonatedEnsemble,
    Ensemble,
    assembled,
    broken_members,
    name_members,
    weights_of,
    with_memory,
)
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
from dafilter._numerics.anomalies import invariants_of
from dafilter._numerics.kalman import gaussian_log_evidence
from dafilter._numerics.linalg import all_finite
from dafilter._numerics.weights import normalised, resample
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import DivergenceError, InputError
from dafilter._tuning.adaptive import AdaptiveInflation
from dafilter._tuning.auto import choose_localisation, local_domains, without_taper
from dafilter._tuning.inflation import FACTORS


def is_empty(likelihood: LikelihoodLike) -> bool:
    return isinstance(likelihood, Likelihood) and not len(likelihood.y)


def apply(
    step: AnalysisStep,
    prior: Ensemble,
    likelihood: LikelihoodLike,
    rng: np.random.Generator,
    predicted: Array | None = None,
    state_size: int | None = None,
) -> Analysis:
    """The step, with the adjustments that it was given.

    Args:
        predicted: what the likelihood's operator gives for the prior, if the caller has it.
        state_size: of an augmented prior, how many columns are the state.
    """
    if is_empty(likelihood):
        return Analysis(_unchanged(prior), 0.0)
    if not step.assimilates:
        return Analysis(_unchanged(prior), _passive_evidence(prior, likelihood))
    parents = None
    if prior.log_weights is not None and not step.takes_weights:
        parents = resample(prior.weights, rng)
        prior = _resampled(prior, step, parents)
        predicted = None
    evidence_correction = 0.0
    if type(likelihood) in (Likelihood, CheckedLikelihood):  # a user's subclass is left as it is
        assert isinstance(likelihood, Likelihood)
        prior, likelihood, evidence_correction = with_predictions(
            step, prior, likelihood, predicted
        )

    domains = None
    diagnostics: dict[str, float] = {}
    if localisation_of(step) is not None or without_taper(prior):
        step, prior, domains, diagnostics = _localised(step, prior, likelihood, state_size)
    memory = prior.memory
    forecast = prior.members
    adaptive = None
    if step.inflation == "adaptive":
        adaptive = AdaptiveInflation(prior, require_likelihood(likelihood, step), domains)
        prior = adaptive.prior
        memory = {**memory, **adaptive.memory}
        diagnostics["inflation"] = float(adaptive.memory[FACTORS].mean())

    analysis = _analysed(step, prior, likelihood, domains, rng)
    _require_usable(analysis, step, prior)
    posterior = analysis.ensemble
    if adaptive is not None:
        posterior = adaptive.taken_off(posterior)
    log_evidence = analysis.log_evidence
    if math.isnan(log_evidence):
        log_evidence = log_evidence_from(prior, likelihood)

    members = _adjusted(step, posterior, prior, domains, rng)
    _require_finite(members, step)
    if has_learned_inflation(step) and not _is_tile(prior):
        # A factor for each component would break a total that every member has, such as its mass.
        invariants = invariants_of(forecast)
        if invariants:
            members = invariants.restored(members)
    memory = {**memory, **posterior.memory}
    posterior = assembled(Ensemble, members, posterior.log_weights, prior.space, memory)
    if analysis.parents is not None:
        parents = analysis.parents if parents is None else parents[analysis.parents]
    diagnostics = analysis.diagnostics | diagnostics
    return Analysis(posterior, log_evidence + evidence_correction, diagnostics, parents)


def with_predictions(
    step: AnalysisStep, prior: Ensemble, likelihood: Likelihood, predicted: Array | None
) -> tuple[Ensemble, Likelihood, float]:
    """Run the operator once for all that follows, move seams away, and winsorise absurd members.

    The last result is what the winsorising adds to the log evidence.
    """
    if predicted is None:
        predicted = likelihood.predict(prior.members)
    circle = circle_of(likelihood.error, len(likelihood.y))
    if circle:
        likelihood, predicted = unwrapped(likelihood, circle, predicted)
    correction = 0.0
    if not step.takes_weights and (tamed := winsorised(prior.members, predicted, likelihood)):
        members, predicted, correction = tamed
        prior = Ensemble(members, space=prior.space, memory=prior.memory)
    return prior, Precomputed(likelihood, prior.members, predicted), correction


class _Localised(NamedTuple):
    step: AnalysisStep  # with the setting that "auto" stands for in this cycle
    prior: Ensemble  # with what has been learned in its memory
    domains: DomainBatches | None  # if anything outside the step needs them
    diagnostics: dict[str, float]


def _localised(
    step: AnalysisStep, prior: Ensemble, likelihood: LikelihoodLike, state_size: int | None
) -> _Localised:
    if localisation_of(step) is None:
        step = localised_by(step, without_taper(prior))
    is_auto = step.localisation == "auto"
    if is_auto and step.default_localisation == "auto" and not isinstance(likelihood, Likelihood):
        return _Localised(step, prior, None, {})  # the user never asked for what cannot be done
    likelihood = require_likelihood(likelihood, step)
    diagnostics: dict[str, float] = {}
    if is_auto:
        choice = choose_localisation(prior, likelihood, state_size)
        diagnostics = choice.diagnostics
        if choice.learned:
            prior = with_memory(prior, {**prior.memory, **choice.learned})
        if not choice.is_by_correlation:  # so that a step of any kind gets a plain setting
            step = localised_by(step, choice.half_widths)
        elif not step.tapers_by_correlation:
            step = localised_by(step, None)
            step.localises = False
            return _Localised(step, prior, local_domains(prior, likelihood, "auto"), diagnostics)
    return _Localised(step, prior, _domains_if_needed(step, prior, likelihood), diagnostics)


def _domains_if_needed(
    step: AnalysisStep, prior: Ensemble, likelihood: Likelihood
) -> DomainBatches | None:
    """For a step that localises itself, only its inflation needs them."""
    if not step.localises:
        return local_domains(prior, likelihood, step.localisation)
    if step.inflation == 1:
        return None
    try:
        return local_domains(prior, likelihood, step.localisation)
    except InputError:  # the step may have its own way, or else it says what it lacks
        return None


def _analysed(
    step: AnalysisStep,
    prior: Ensemble,
    likelihood: LikelihoodLike,
    domains: DomainBatches | None,
    rng: np.random.Generator,
) -> Analysis:
    """The step itself: by its two phases if it can, or else by `analyse`."""
    if step.localises:
        domains = None
    if domains is not None or _is_tile(prior):
        analysis = analyse_by_blocks(step, prior, likelihood, domains, rng)
        if analysis is not None:
            return analysis
    if domains is not None:
        return analyse_by_domain(step, prior, require_likelihood(likelihood, step), domains, rng)
    if _is_tile(prior):
        raise InputError(
            f"{type(step).__name__} did not use its `prepare` and `apply` here, so it must see the "
            "whole ensemble. Set `needs_whole_state = True` in its class."
        )
    return step.analyse(prior, likelihood, rng)


def _is_tile(prior: Ensemble) -> bool:
    return prior.space is not None and prior.space.is_part


def _adjusted(
    step: AnalysisStep,
    posterior: Ensemble,
    prior: Ensemble,
    domains: DomainBatches | None,
    rng: np.random.Generator,
) -> Array:
    """The members after relaxation, inflation, rejuvenation and rotation, in that order."""
    members = posterior.members
    if not has_adjustments(step):
        return members
    is_the_prior = members is prior.members and not isinstance(prior, DonatedEnsemble)
    if is_the_prior or not works_in_place(step):  # someone else may hold them
        members = members.copy()
    if step.relaxation:
        relax(members, posterior, prior, step.relaxation)
    reached = None
    if domains is not None and step.inflation not in (1, "adaptive"):
        reached = domains.reached
    mixing_rng = rng if posterior.log_weights is None else None  # unequal members cannot be mixed
    inflate_and_mix(step, members, weights_of(posterior), mixing_rng, reached, _is_tile(prior))
    return members


def _unchanged(prior: Ensemble) -> Ensemble:
    return Ensemble(prior.members.copy(), prior.log_weights, space=prior.space, memory=prior.memory)


def _resampled(prior: Ensemble, step: AnalysisStep, parents: Indices) -> Ensemble:
    by_member = {name: getattr(prior, name) for name in ("members", "noise_free", "origin")}
    chosen = {name: rows[parents] for name, rows in by_member.items() if rows is not None}
    memory = {
        key: rows[parents] if key in step.memory_by_member and len(rows) else rows
        for key, rows in prior.memory.items()
    }
    return dataclasses.replace(prior, log_weights=None, memory=memory, **chosen)


def _require_usable(analysis: object, step: AnalysisStep, prior: Ensemble) -> None:
    if not (isinstance(analysis, Analysis) and isinstance(analysis.ensemble, Ensemble)):
        raise InputError(f"{type(step).__name__}.analyse must return Analysis(Ensemble(members)).")
    if analysis.ensemble.members.shape != prior.members.shape:
        raise InputError(
            f"{type(step).__name__} returned members of shape {analysis.ensemble.members.shape}. "
            f"Keep the prior's shape, {prior.members.shape}."
        )


def _require_finite(members: Array, step: AnalysisStep) -> None:
    if not all_finite(members):
        raise DivergenceError(
            f"{type(step).__name__} made {name_members(broken_members(members))} non-finite. "
            f"{step.remedy}"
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
    if terms.max() == -math.inf:
        return -math.inf
    return normalised(terms)[1]


def log_evidence_from(prior: Ensemble, likelihood: LikelihoodLike) -> float:
    """For a step with no estimate of its own."""
    if isinstance(likelihood, Likelihood) and prior.log_weights is None:
        residuals, constant = likelihood.residuals(prior.members)
        return gaussian_log_evidence(residuals) - constant
    return _sampled_evidence(prior, likelihood)
