"""One update of a model's members: augmented, on its scale and inside its bounds."""

from __future__ import annotations

import copy
import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.augmentation import (
    Augmentation,
    FromColumns,
    augmented,
    augmented_layout,
    extracted,
)
from dafilter._analysis.constraints import constrained
from dafilter._analysis.periodic import with_periods
from dafilter._analysis.scale import Scale
from dafilter._analysis.seams import warn_of_seams
from dafilter._analysis.sensor_parameters import (
    LearnedErrors,
    OfWholeMembers,
    columns_read,
    learned_errors,
)
from dafilter._analysis.unheeded import warn_of_unheeded_settings
from dafilter._analysis.update import apply, is_empty
from dafilter._core.ensemble import Ensemble, as_ensemble
from dafilter._core.likelihood import CheckedLikelihood, Likelihood, LikelihoodLike
from dafilter._core.model import ForecastModel
from dafilter._core.operator import predict, takes_parameters
from dafilter._core.step import (
    Analysis,
    AnalysisStep,
    localisation_of,
    without_mixing,
    works_in_place,
)
from dafilter._forecasting.whole_member import masked_prior
from dafilter._numerics.computing import computing
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Seed, as_generator
from dafilter._support.errors import DafilterWarning, InputError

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
    step = as_step(step)
    rng = as_generator(seed)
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
    """A likelihood of members whose masked cells hold the layout's fill values."""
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
    warn_of_unheeded_settings(step)
    return step


class JointAnalysis(NamedTuple):
    """An `analysis` of the state. The other fields are of the augmented state."""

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
    problem = _Problem(layout, prior, likelihood, predicted, None)
    if augmentation is not None:
        joint_prior = augmented(prior, layout.space, augmentation, step)
        joint_layout = augmented_layout(layout, joint_prior.space, augmentation)
        problem = problem._replace(layout=joint_layout, prior=joint_prior)
    if isinstance(likelihood, Likelihood) and len(likelihood.y):
        problem = _with_observations_explained(problem, likelihood, layout, augmentation)

    analysis = _on_scale(problem, step, rng, augmentation)
    errors = problem.learned_errors
    if errors is not None and errors.columns and step.assimilates:
        members = errors.placed_in(problem.layout, analysis.ensemble)
        ensemble = dataclasses.replace(analysis.ensemble, members=members)
        log_evidence = analysis.log_evidence + errors.correction
        analysis = dataclasses.replace(analysis, ensemble=ensemble, log_evidence=log_evidence)
    posterior = analysis.ensemble
    if augmentation is not None:
        analysis = dataclasses.replace(analysis, ensemble=extracted(layout, posterior, step))
    return JointAnalysis(
        analysis, problem.layout, problem.prior, posterior, problem.likelihood, step
    )


class _Problem(NamedTuple):
    """What is to be updated: the augmented state, in the model's own units."""

    layout: Layout
    prior: Ensemble
    likelihood: LikelihoodLike
    predicted: Array | None
    learned_errors: LearnedErrors | None  # if the error law reads estimated parameters


def _with_observations_explained(
    problem: _Problem, likelihood: Likelihood, state: Layout, augmentation: Augmentation | None
) -> _Problem:
    """With an operator that takes the augmented members, and an error law that needs no parameters."""
    layout = problem.layout
    operator = likelihood.operator
    y = likelihood.y
    law = likelihood.error
    if state.circle:
        warn_of_seams(state, operator, law, len(y), problem.prior.members[0, : state.size])
        law = with_periods(state, operator, law, len(y))
    if augmentation is not None and augmentation.observed is not None:
        is_placed = state.locate(operator) is not None
        operator = FromColumns(operator, state.size + augmentation.observed, is_placed)
    elif takes_parameters(operator):
        operator = OfWholeMembers(state, operator)
        layout = layout.carrying(layout.space, _NONE, _NONE > 0, seen=True)

    predicted = problem.predicted
    errors = None
    parameters = columns_read(state, law)
    if parameters is not None:
        if predicted is None:
            predicted = predict(operator, problem.prior.members[:, : layout.observable], len(y))
        unresolved = CheckedLikelihood(operator, law, y)
        errors = learned_errors(layout, problem.prior, unresolved, predicted, parameters)
        law = errors.law
    # A user's own subclass of Likelihood is kept whenever it can be.
    if operator is likelihood.operator and law is likelihood.error and errors is None:
        return problem
    if operator is not likelihood.operator or law is not likelihood.error:
        likelihood = CheckedLikelihood(operator, law, y, likelihood.observed)
    return _Problem(layout, problem.prior, likelihood, predicted, errors)


def _on_scale(
    problem: _Problem,
    step: AnalysisStep,
    rng: np.random.Generator,
    augmentation: Augmentation | None,
) -> Analysis:
    """Transform, update, transform back, and constrain."""
    layout, prior, likelihood, predicted, _ = problem
    state_size = None if augmentation is None else layout.size - augmentation.values.shape[1]
    if layout.is_plain and not layout.is_constrained and step.static_members is None:
        return apply(step, prior, likelihood, rng, predicted, state_size)
    if is_empty(likelihood):
        return _with_clips(layout, apply(step, prior, likelihood, rng), 0.0)

    scale = Scale(layout, prior, step, rng)
    if step.static_members is not None:
        static = _like_the_prior(step.static_members, layout, prior, augmentation)
        step = copy.copy(step)
        step.static_members = static
    if layout.circle:  # the scale moves the seams, and the predictions with them
        predicted = None
    transformed = scale.forward(prior)
    analysis = apply(step, transformed, scale.likelihood(likelihood), rng, predicted, state_size)

    if step.assimilates:
        members = scale.restored(analysis, transformed.members, likelihood, rng)
        for column, perturbation in enumerate(layout.perturbations, layout.first_perturbation):
            members[:, column] = np.minimum(members[:, column], perturbation.highest)
        members, clips = constrained(layout, members, prior.members)
    else:  # a transform and its inverse would change the last bits
        members = prior.members.copy()
        clips = 0.0
    posterior = dataclasses.replace(analysis.ensemble, members=members)
    return _with_clips(layout, dataclasses.replace(analysis, ensemble=posterior), clips)


def _with_clips(layout: Layout, analysis: Analysis, clips: float) -> Analysis:
    if not layout.is_bounded:
        return analysis
    return dataclasses.replace(analysis, diagnostics=analysis.diagnostics | {"clipped": clips})


def _like_the_prior(
    states: Array, layout: Layout, prior: Ensemble, augmentation: Augmentation | None
) -> Array:
    """A step's static members, with the prior's columns and scale. What they lack has no spread."""
    width = states.shape[1]
    size = layout.size
    if augmentation is not None:
        size -= augmentation.values.shape[1]
    if not layout.own <= width <= size:
        raise InputError(
            f"The static ensemble has {width} components, but {layout.owner} has {layout.own}. "
            "Give states of the same model."
        )
    members = np.tile(prior.mean[:size], (len(states), 1))
    members[:, :width] = states
    if augmentation is not None:
        members = np.hstack([members, augmentation.as_if_now(members)])
    outside = layout.transform.outside(members)
    if len(outside):
        raise InputError(
            f"In the static ensemble, {layout.label(int(outside[0, 1]))} cannot be log-transformed. "
            "Give positive states."
        )
    scaled = layout.transform.forward(members)
    return layout.circle.unwrapped(scaled) if layout.circle else scaled


def may_overwrite(step: AnalysisStep, layout: Layout) -> bool:
    """Whether nothing in an update reads the forecast once the step has made its local analysis."""
    if layout.is_constrained or layout.has_hidden_state or step.relaxation or step.reruns_model:
        return False
    return layout.is_plain and works_in_place(step) and localisation_of(step) is not None


def warn_if_mixing(step: AnalysisStep, layout: Layout, can_be_copied: bool) -> None:
    if not layout.has_hidden_state:
        return
    if step.takes_weights and not can_be_copied:
        problem = (
            "its resampling parts the members from theirs. Choose another filter, or give the "
            "model `save_member` and `restore_member`"
        )
    elif step.rotate or step.rejuvenation:
        problem = (
            "`rotate` and `rejuvenation` would part the members from theirs. They are left out"
        )
    else:
        return
    message = f"{layout.owner} keeps hidden state, and with {type(step).__name__} {problem}."
    warnings.warn(message, DafilterWarning, stacklevel=5)
