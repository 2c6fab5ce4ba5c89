"""The local domains of an analysis that has been made, for whatever must follow it."""

import dataclasses

from dafilter._analysis.sensor_parameters import OfWholeMembers
from dafilter._analysis.within import JointAnalysis
from dafilter._core.likelihood import CheckedLikelihood, Likelihood
from dafilter._core.operator import predict
from dafilter._core.step import localisation_of
from dafilter._likelihoods.gaussian_approximation import gaussian_approximation
from dafilter._likelihoods.precomputed import Precomputed
from dafilter._localisation.domains import DomainBatches
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter._tuning.auto import choice_in, domains_chosen, local_domains


def residuals_and_domains(joint: JointAnalysis) -> tuple[Array, DomainBatches] | None:
    """The forecast's residuals and the filter's local domains. None if it was not localised."""
    localisation = localisation_of(joint.step)
    if localisation is None or not joint.step.assimilates:
        return None
    observed = joint.likelihood
    if not isinstance(observed, Likelihood) or not len(observed.y):
        return None
    prior = dataclasses.replace(joint.prior, memory=joint.posterior.memory)
    operator = OfWholeMembers(joint.layout, observed.operator)
    predicted = predict(operator, prior.members)
    likelihood = Precomputed(
        CheckedLikelihood(operator, observed.error, observed.y), prior.members, predicted
    )
    try:
        if localisation == "auto":  # as the filter has just chosen
            domains = domains_chosen(prior, likelihood, choice_in(prior.memory, prior))
        else:
            domains = local_domains(prior, likelihood, localisation)
    except InputError:  # the step has a way of its own
        return None
    if domains is None:
        return None
    return gaussian_approximation(likelihood, prior.members).residuals, domains
