"""Localise a step that knows nothing of localisation, by running it once for each position."""

import numpy as np

from dafilter._analysis.geometry import geometry_of
from dafilter._analysis.localisation import located, reach
from dafilter._analysis.white_noise import WhiteNoise
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike, require_likelihood
from dafilter._core.operator import ObservationOperator
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._numerics.kalman import marginal_log_evidence
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError


class _Trailing(ObservationOperator):
    """Observes what follows the first `skipped` components."""

    is_linear = True

    def __init__(self, skipped: int) -> None:
        self.skipped = skipped

    def __call__(self, members: Array) -> Array:
        return members[:, self.skipped :]


def analyse_by_site(
    step: AnalysisStep, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
) -> Analysis:
    """Each site's state is its components and the tapered residuals of the sensors near it."""
    likelihood = require_likelihood(likelihood, step)
    space, sensors = located(prior, likelihood)
    sites, starts, components = geometry_of(space).sites
    near = reach(space, sites, sensors, step.localisation or 0.0)
    residuals, constant = likelihood.residuals(prior.members)
    members, rng = prior.members.copy(), np.random.default_rng(rng.integers(2**63))
    start = rng.bit_generator.state
    reports: dict[str, list[float]] = {}
    for site in np.flatnonzero(np.diff(near.starts)):
        own = components[starts[site] : starts[site + 1]]
        span = slice(near.starts[site], near.starts[site + 1])
        tapered = residuals[:, near.targets[span]] * np.sqrt(near.weights[span])
        local = Likelihood(_Trailing(len(own)), WhiteNoise(), np.zeros(tapered.shape[1]))
        joint = Ensemble(np.hstack([prior.members[:, own], tapered]))
        # One seed for all sites, so that neighbours' random choices agree where they can.
        rng.bit_generator.state = start
        analysis = step.analyse(joint, local, rng)
        posterior = analysis.ensemble
        for name, value in analysis.diagnostics.items():
            reports.setdefault(name, []).append(value)
        if posterior.log_weights is not None:
            raise InputError(
                f"{type(step).__name__} weights its members, and weights cannot differ from place "
                "to place. Leave out `localisation`, or choose another filter."
            )
        members[:, own] = posterior.members[:, : len(own)]
    means = {name: float(np.mean(values)) for name, values in reports.items()}
    return Analysis(Ensemble(members), marginal_log_evidence(residuals) - constant, means)
