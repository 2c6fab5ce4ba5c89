"""One update of a model's members: with its augmentation, on its scale and inside its bounds."""

from __future__ import annotations

import copy
import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.augmentation import Augmentation, FromColumns, augmented, extracted
from dafilter._analysis.constraints import constrained
from dafilter._analysis.periodic import with_periods
from dafilter._analysis.scale import Scale
from dafilter._analysis.seams import warn_of_seams
from dafilter._analysis.sensor_parameters import OfWholeMembers, columns_read, learned_errors
from dafilter._analysis.update import apply, is_empty
from dafilter._core.ensemble import Ensemble, as_ensemble
from dafilter._core.likelihood import CheckedLikelihood, Likelihood, LikelihoodLike
from dafilter._core.model import ForecastModel
from dafilter._core.operator import predict, takes_parameters
from dafilter._core.step import (
    Analysis,
    AnalysisStep,
    localisation_of,
    localised_by,
    without_mixing,
    works_in_place,
)
from dafilter._forecasting.whole_member import masked_prior
from dafilter._numerics.computing import computing
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Seed, as_generator
from dafilter._support.errors import DafilterWarning, InputError
from dafilter._tuning.learned_localisation import has_ample_members

_NONE = np.zeros(0, np.intp)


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

    Returns:
        An `Analysis`, whose `ensemble` is the posterior.

    Example:
        >>> import dafilter as da
        >>> from dafilter.filters import ETKF
        >>> from dafilter.observations import Gaussian, Identity
        >>> reading = da.Likelihood(Identity(), Gaussian(1.0), [4.0])
        >>> da.update([[-1.0], [0.0], [1.0]], reading, ETKF()).ensemble.mean
        array([2.])
    """
    likelihood = as_likelihood(likelihood)
    step, rng = as_step(step), as_generator(seed)
    with computing():
        if model is None:
            return apply(step, as_ensemble(prior), likelihood, rng)
        layout = Layout(model)
        ensemble = masked_prior(layout, prior)
        layout.require_members(ensemble.members.shape)
        ensemble = dataclasses.replace(ensemble, space=layout.space)
        analysis = apply_within(layout, step, ensemble, masking(layout, likelihood), rng).analysis
    return dataclasses.replace(analysis, ensemble=unmasked(layout, analysis.ensemble))


def masking(layout: Layout, likelihood: LikelihoodLike) -> LikelihoodLike:
    """The same, for members with the layout's stand-ins."""
    if layout.is_masked is None:
        return likelihood
    if not isinstance(likelihood, Likelihood):
        return lambda members: likelihood(layout.unmasked(members))
    return Likelihood(layout.masking(likelihood.operator), likelihood.error, likelihood.y)


def unmasked(layout: Layout, ensemble: Ensemble) -> Ensemble:
    if layout.is_masked is None:
        return ensemble
    return dataclasses.replace(ensemble, members=layout.unmasked(ensemble.members))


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


class JointAnalysis(NamedTuple):
    """An `analysis` of the state. The other fields are of the state and its augmentation together."""

    analysis: Analysis
    layout: Layout
    prior: Ensemble
    posterior: Ensemble
    likelihood: LikelihoodLike  # of the prior's first `layout.observable` columns
    step: AnalysisStep


def apply_within(
    layout: Layout,
    step: AnalysisStep,
    prior: Ensemble,
    likelihood: LikelihoodLike,
    rng: np.random.Generator,
    predicted: Array | None = None,
    augmentation: Augmentation | None = None,
) -> JointAnalysis:
    """`predicted` is what the likelihood's operator gives for the prior, if the caller has it."""
    if layout.has_hidden_state:
        step = without_mixing(step)
    joint, whole, errors = layout, prior, None
    if augmentation is not None:
        joint, whole = augmented(layout, prior, augmentation, step)
        n, d = prior.members.shape
        if step.localisation == "auto" and (
            has_ample_members(prior) or (d < n and not prior.space)
        ):
            step = localised_by(step, None)  # augmentation make the state no harder to sample
    if isinstance(likelihood, Likelihood) and len(likelihood.y):
        operator, law, y = likelihood.operator, likelihood.error, likelihood.y
        warn_of_seams(layout, operator, law, len(y), prior.members[0])
        law = with_periods(layout, operator, law, len(y))
        if augmentation is not None and augmentation.observed is not None:
            is_placed = layout.locate(operator) is not None
            operator = FromColumns(operator, layout.size + augmentation.observed, is_placed)
        elif takes_parameters(operator):
            operator = OfWholeMembers(layout, operator)
            joint = joint.carrying(joint.space, _NONE, _NONE > 0, seen=True)
        if (columns := columns_read(layout, law)) is not None:
            if predicted is None:
                predicted = predict(operator, whole.members[:, : joint.observable], len(y))
            errors = learned_errors(
                joint, whole, CheckedLikelihood(operator, law, y), predicted, columns
            )
            law = errors.law
        if operator is not likelihood.operator or law is not likelihood.error:
            likelihood = CheckedLikelihood(operator, law, y, likelihood.observed)
    analysis = _on_scale(joint, step, whole, likelihood, rng, predicted, augmentation)
    if errors is not None and errors.columns and step.assimilates:
        moved = dataclasses.replace(
            analysis.ensemble, members=errors.placed_in(joint, analysis.ensemble)
        )
        analysis = Analysis(moved, analysis.log_evidence + errors.correction, analysis.diagnostics)
    posterior = analysis.ensemble
    if augmentation is not None:
        analysis = dataclasses.replace(analysis, ensemble=extracted(layout, posterior, step))
    return JointAnalysis(analysis, joint, whole, posterior, likelihood, step)


def _on_scale(
    layout: Layout,
    step: AnalysisStep,
    prior: Ensemble,
    likelihood: LikelihoodLike,
    rng: np.random.Generator,
    predicted: Array | None,
    augmentation: Augmentation | None,
) -> Analysis:
    if layout.is_plain and not layout.is_constrained and step.static_members is None:
        return apply(step, prior, likelihood, rng, predicted)
    if is_empty(likelihood):
        return _with_clips(layout, apply(step, prior, likelihood, rng), 0.0)
    scale = Scale(layout, prior, step, rng)
    if step.static_members is not None:
        static = _as_seen(step.static_members, scale, prior, augmentation)
        step = copy.copy(step)
        step.static_members = static
    seen, predicted = scale.forward(prior), None if layout.circle else predicted
    analysis = apply(step, seen, scale.likelihood(likelihood), rng, predicted)
    members, clips = prior.members.copy(), 0.0
    if step.assimilates:
        members = scale.restored(analysis.ensemble, seen.members, likelihood, rng)
        for k, perturbation in enumerate(layout.perturbations, layout.first_perturbation):
            members[:, k] = np.minimum(members[:, k], perturbation.highest)
        members, clips = constrained(layout, members, prior.members)
    posterior = dataclasses.replace(analysis.ensemble, members=members)
    return _with_clips(layout, dataclasses.replace(analysis, ensemble=posterior), clips)


def _with_clips(layout: Layout, analysis: Analysis, clips: float) -> Analysis:
    counted = {"clipped": clips} if layout.is_bounded else {}
    return dataclasses.replace(analysis, diagnostics=analysis.diagnostics | counted)


def _as_seen(
    states: Array, scale: Scale, prior: Ensemble, augmentation: Augmentation | None
) -> Array:
    """Stored states of the model's, as a step sees its prior. What they lack has no spread."""
    layout, width = scale.layout, states.shape[1]
    size = layout.size - (0 if augmentation is None else augmentation.values.shape[1])
    if not layout.own <= width <= size:
        raise InputError(
            f"The static ensemble has {width} components, but {layout.owner} has {layout.own}. "
            "Give states of the same model."
        )
    members = np.tile(prior.mean[:size], (len(states), 1))
    members[:, :width] = states
    if augmentation is not None:
        members = np.hstack([members, augmentation.as_if_now(members)])
    if len(outside := layout.transform.outside(members)):
        raise InputError(
            f"In the static ensemble, {layout.label(int(outside[0, 1]))} cannot be log-transformed. "
            "Give positive states."
        )
    scaled = layout.transform.forward(members)
    return layout.circle.unwrapped(scaled) if layout.circle else scaled


def may_overwrite(step: AnalysisStep, layout: Layout) -> bool:
    """Whether nothing in an update reads the forecast once the step has made its local analysis."""
    needs_it = (
        layout.is_constrained or layout.has_hidden_state or step.relaxation or step.reruns_model
    )
    return (
        layout.is_plain
        and not needs_it
        and works_in_place(step)
        and localisation_of(step) is not None
    )


def warn_if_mixing(step: AnalysisStep, layout: Layout) -> None:
    if layout.has_hidden_state and (step.rotate or step.rejuvenation or step.takes_weights):
        what = (
            "its resampling parts"
            if step.takes_weights
            else "`rotate` and `rejuvenation` would part"
        )
        remedy = "Choose another filter" if step.takes_weights else "They are left out"
        warnings.warn(
            f"{layout.owner} keeps hidden state, and with {type(step).__name__} {what} the members "
            f"from theirs. {remedy}.",
            DafilterWarning,
            stacklevel=5,
        )
