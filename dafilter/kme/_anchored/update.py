"""One analysis of the default filter in memory, and the choice among its three forms."""

from collections.abc import Callable

import numpy as np

from dafilter._core.ensemble import Ensemble, is_forecast, weights_of, with_memory, writable
from dafilter._core.likelihood import Likelihood
from dafilter._core.step import Analysis
from dafilter._localisation.domains import DomainBatches, one_domain
from dafilter._localisation.reports import Report, averaged
from dafilter._numerics.kalman import square_root_update
from dafilter._tuning.ceilings import Ceilings
from dafilter._tuning.correlations import is_linear
from dafilter._tuning.inflation import FACTORS, by_component
from dafilter._tuning.ties import Ties
from dafilter.kme._anchored import cloud_form, ensemble_form
from dafilter.kme._anchored.learned import Innovations
from dafilter.kme._anchored.withholding import Withholding

# The ensemble form through the step's own two phases, told whether it may mix the members.
ByPhases = Callable[[bool], Analysis]


def update(
    prior: Ensemble,
    likelihood: Likelihood,
    innovations: Innovations,
    domains: DomainBatches | None,
    by_phases: ByPhases,
    may_mix: bool,
    rng: np.random.Generator,
) -> Analysis:
    """`domains` is None if the analysis is not localised."""
    n, size = prior.members.shape
    is_gaussian = domains is None and _is_linear_and_gaussian(prior, likelihood, innovations)
    is_surprised = innovations.learned.was_gross and is_forecast(prior)
    ceilings = Ceilings(prior, likelihood, innovations.inflation_table, domains is not None)
    if is_gaussian and not (innovations.is_model_wrong or is_surprised):
        return _exact(prior, innovations, ceilings)

    ties = Ties(prior, likelihood, innovations.seen.residuals, domains)
    # With a wrong model, the shape of a few noisy members is not worth smoothing into a cloud.
    is_trusted = not innovations.is_model_wrong or cloud_form.is_well_emulated(prior)
    is_trusted &= not innovations.doubted
    if domains is None and may_mix and is_trusted and not is_gaussian and cloud_form.suits(prior):
        analysis = cloud_form.update_by_cloud(prior, likelihood, innovations, ties, ceilings, rng)
        memory = {}
    else:
        phases = by_phases if domains or size >= n else None
        analysis = _by_ensemble(prior, innovations, ties, ceilings, phases, may_mix, rng)
        logs, _ = by_component(
            innovations.inflation_table, domains or one_domain(size, len(likelihood.y))
        )
        memory = cloud_form.without_cloud(n) | {FACTORS: np.exp(logs / 2)}
        if domains is None:
            analysis.diagnostics |= _without_weights(n)
    memory |= {**analysis.ensemble.memory, **ties.memory, **ceilings.memory}
    analysis.ensemble = with_memory(analysis.ensemble, memory)
    return analysis


def _is_linear_and_gaussian(
    prior: Ensemble, likelihood: Likelihood, innovations: Innovations
) -> bool:
    """A linear cycle keeps a normal law, so the members' shape is tested only on entry."""
    looks_normal = innovations.learned.is_exact or innovations.looks_normal
    return bool(looks_normal) and is_linear(prior, likelihood, innovations.seen.residuals)


def _exact(prior: Ensemble, innovations: Innovations, ceilings: Ceilings) -> Analysis:
    """The Kalman filter, which needs nothing else while the model is right."""
    n, size = prior.members.shape
    innovations.learned.is_exact = True
    members = square_root_update(prior.members, innovations.spectrum, 1.0)
    memory = innovations.memory() | cloud_form.without_cloud(n) | {FACTORS: np.ones(size)}
    memory |= ceilings.memory
    diagnostics = innovations.diagnostics() | _without_weights(n)
    diagnostics |= {
        "form": ensemble_form.EXACT,
        "exact": 1.0,
        "inflation": 1.0,
        "weighted_share": 0.0,
    }
    return Analysis(Ensemble(members, memory=memory), innovations.log_evidence(False), diagnostics)


def _by_ensemble(
    prior: Ensemble,
    innovations: Innovations,
    ties: Ties,
    ceilings: Ceilings,
    by_phases: ByPhases | None,
    may_mix: bool,
    rng: np.random.Generator,
) -> Analysis:
    """Without `by_phases` the state is one block, which is small enough to bear weights."""
    withholding = Withholding(prior.members, ties)
    # The phases can rejuvenate as they go, unless the members must keep their rows until afterwards.
    is_mixed = may_mix and by_phases is not None and not ties.withholds
    if by_phases is not None:
        analysis = by_phases(is_mixed)
    else:
        prepared = ensemble_form.prepare(innovations, None)
        may_weigh = not innovations.is_model_wrong  # or the forecast's shape is wrong too
        block = ensemble_form.apply(prepared, writable(prior), None, may_weigh)
        diagnostics = {**prepared.diagnostics, **averaged([Report(block.diagnostics, 1)])}
        ensemble = Ensemble(block.ensemble.members, memory=prepared.memory)
        analysis = Analysis(ensemble, prepared.log_evidence, diagnostics)
    members = analysis.ensemble.members
    if ties.withholds:
        withholding.withhold(members)
    ceilings.impose(members, weights_of(prior))
    if may_mix and not is_mixed:
        withholding.rejuvenate(members, rng)
    return analysis


def _without_weights(members: int) -> dict[str, float]:
    return {"effective_size": float(members), "several_modes": 0.0}
