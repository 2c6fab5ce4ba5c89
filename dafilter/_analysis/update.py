"""One Bayesian update with any step, and the adjustments that follow it."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.anomalies import inflated, rejuvenated, relaxed, rotated
from dafilter._analysis.by_site import analyse_by_site
from dafilter._analysis.constraints import clipped, restored, transformed
from dafilter._analysis.inflation import adaptively_inflated
from dafilter._analysis.precomputed import Precomputed
from dafilter._core.ensemble import Ensemble, as_ensemble, broken_members, name_members
from dafilter._core.layout import Layout
from dafilter._core.likelihood import Likelihood, LikelihoodLike, misfit, require_likelihood
from dafilter._core.model import ForecastModel
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._numerics.computing import computing
from dafilter._numerics.kalman import gaussian_log_evidence
from dafilter._numerics.linalg import all_finite
from dafilter._numerics.weights import normalised, resample
from dafilter._support.arguments import Array, Seed, as_generator
from dafilter._support.errors import DivergenceError, InputError


def update(
    prior: Ensemble | ArrayLike,
    likelihood: LikelihoodLike,
    step: AnalysisStep,
    *,
    model: ForecastModel | None = None,
    seed: Seed = None,
) -> Analysis:
    """Turn a prior ensemble into a posterior one.

    Args:
        prior: an `Ensemble`, or members (N, d).
        likelihood: a `Likelihood`, or any negative log-likelihood (N, d) → (N,).
        step: the method.
        model: lends its bounds, transforms and positions. It is not run.
        seed: a whole number or a NumPy generator.
    """
    likelihood = as_likelihood(likelihood)
    step, ensemble, rng = as_step(step), as_ensemble(prior), as_generator(seed)
    with computing():
        if model is None:
            return apply(step, ensemble, likelihood, rng)
        layout = Layout(model)
        layout.require_members(ensemble.members.shape)
        return apply_within(
            layout, step, dataclasses.replace(ensemble, space=layout.space), likelihood, rng
        )


def as_likelihood(likelihood: LikelihoodLike) -> LikelihoodLike:
    if not callable(likelihood):
        raise InputError(
            f"The likelihood must be a Likelihood or a function, not {likelihood!r:.60}."
        )
    return likelihood


def as_step(step: object) -> AnalysisStep:
    if not isinstance(step, AnalysisStep):
        raise InputError(
            f"The filter must be an instance of an AnalysisStep, such as ETKF(), not {step!r:.60}."
        )
    return step


def apply_within(
    layout: Layout,
    step: AnalysisStep,
    prior: Ensemble,
    likelihood: LikelihoodLike,
    rng: np.random.Generator,
    predicted: Array | None = None,
) -> Analysis:
    """`apply`, on the model's transformed scale and inside its bounds.

    `predicted` is what the likelihood's operator gives for the prior, if the caller has it.
    """
    is_transformed = not (layout.is_plain or _is_empty(likelihood))
    if is_transformed:
        prior, likelihood = transformed(layout, prior, likelihood)
    if predicted is not None and isinstance(likelihood, Likelihood):
        likelihood = Precomputed(likelihood, prior.members, predicted)
    analysis = apply(step, prior, likelihood, rng)
    if not (is_transformed or layout.is_bounded):
        return analysis
    members, diagnostics = analysis.ensemble.members, dict(analysis.diagnostics)
    if is_transformed:
        members = restored(layout, members)
    if layout.is_bounded:
        members, diagnostics["clipped"] = clipped(layout, members)
    posterior = dataclasses.replace(analysis.ensemble, members=members)
    return Analysis(posterior, analysis.log_evidence, diagnostics)


def _is_empty(likelihood: LikelihoodLike) -> bool:
    return isinstance(likelihood, Likelihood) and not len(likelihood.y)


def apply(
    step: AnalysisStep, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
) -> Analysis:
    """The step, with the adjustments that it was given."""
    if _is_empty(likelihood):
        same = prior.members.copy(), prior.log_weights
        return Analysis(Ensemble(*same, space=prior.space, memory=prior.memory), 0.0)
    if prior.log_weights is not None and not step.takes_weights:
        prior = _resampled(prior, rng)
    memory, factor = prior.memory, None
    if step.inflation == "adaptive":
        prior, factor, memory = adaptively_inflated(
            prior, require_likelihood(likelihood, step), step
        )
    if step.localisation is None or step.localises:
        analysis = step.analyse(prior, likelihood, rng)
    else:
        analysis = analyse_by_site(step, prior, likelihood, rng)
    _require_usable(analysis, step, prior)
    posterior, log_evidence = analysis.ensemble, analysis.log_evidence
    if math.isnan(log_evidence):
        log_evidence = _log_evidence(prior, likelihood)
    diagnostics = analysis.diagnostics
    if factor is not None:
        diagnostics = diagnostics | {"inflation": factor}
    members = _adjusted(step, posterior, prior, rng)
    if not all_finite(members):
        raise DivergenceError(
            f"{type(step).__name__} made {name_members(broken_members(members))} non-finite. "
            f"{step.remedy}"
        )
    memory = {**memory, **posterior.memory}
    posterior = Ensemble(members, posterior.log_weights, None, None, prior.space, memory)
    return Analysis(posterior, log_evidence, diagnostics)


def _adjusted(
    step: AnalysisStep, posterior: Ensemble, prior: Ensemble, rng: np.random.Generator
) -> Array:
    members = relaxed(posterior, prior, step.relaxation) if step.relaxation else posterior.members
    if step.inflation != 1 and not isinstance(step.inflation, str):
        members = inflated(members, posterior.weights, step.inflation)
    if posterior.log_weights is None:  # these two mix members, which must then be equal
        members = rejuvenated(members, step.rejuvenation, rng) if step.rejuvenation else members
        members = rotated(members, rng) if step.rotate else members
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


def _log_evidence(prior: Ensemble, likelihood: LikelihoodLike) -> float:
    """For a step with no estimate of its own."""
    if isinstance(likelihood, Likelihood) and prior.log_weights is None:
        residuals, constant = likelihood.residuals(prior.members)
        return gaussian_log_evidence(residuals) - constant
    with np.errstate(divide="ignore"):
        return normalised(np.log(prior.weights) - misfit(likelihood, prior.members))[1]
