"""Parameters that an operator or an error law reads.

No correlation with the predictions tells of an error's size. So such a parameter is not left to the
step: its normal prior, on its transformed scale, is weighed by the evidence on a grid.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dafilter._core.ensemble import Ensemble, parents_by_quantiles
from dafilter._core.error_law import ErrorLaw, law_given
from dafilter._core.likelihood import CheckedLikelihood, Likelihood
from dafilter._core.operator import (
    ObservationOperator,
    among_all,
    operator_given,
    predict,
    takes_parameters,
)
from dafilter._core.parameters import Parameters
from dafilter._geometry.space import Space
from dafilter._likelihoods.gaussian_approximation import gaussian_approximation
from dafilter._likelihoods.precomputed import Precomputed
from dafilter._numerics.kalman import gaussian_log_evidence, marginal_log_evidence
from dafilter._numerics.transform import Transform
from dafilter._numerics.weights import moments, normalised
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices

_GRID = np.linspace(-4.9, 4.9, 15)  # standard deviations
_MOST_GRIDS = 8
_ANY_PARAMETERS = Parameters(None, set())


def predictions(
    layout: Layout, operator: ObservationOperator, members: Array, sensors: int | None = None
) -> Array:
    """What whole members predict, each with its own parameters."""
    if takes_parameters(operator):
        operator = operator_given(operator, layout.parameters_of(members.T.copy()))
    if layout.observable < members.shape[1]:
        members = members[:, : layout.observable]
    return predict(operator, members, sensors)


class OfWholeMembers(ObservationOperator):
    """Reads the parameters from the members that it is given, since a step may move them."""

    def __init__(self, layout: Layout, operator: ObservationOperator) -> None:
        self._layout = layout
        self._operator = operator
        self.positions = operator.positions

    def __call__(self, members: Array) -> Array:
        return predictions(self._layout, self._operator, members)

    def locate(self, space: Space) -> Array | None:
        return self._layout.locate(self._operator)

    def _among_all(self) -> tuple[Indices, int] | None:
        return among_all(self._operator)


def columns_read(layout: Layout, law: ErrorLaw) -> list[int] | None:
    """The estimated parameters that it reads. None if it reads no parameter at all."""
    if law_given(law, _ANY_PARAMETERS) is law:
        return None
    read: set[str] = set()
    law_given(law, Parameters(None, read))
    return [column for name, column in layout.parameters.items() if name in read]


def typical_law(layout: Layout, law: ErrorLaw, ensemble: Ensemble) -> ErrorLaw:
    """The law at the ensemble's mean of its parameters."""
    if columns_read(layout, law) is None:
        return law
    return law_given(law, layout.parameters_of(ensemble.mean))


class LearnedErrors(NamedTuple):
    law: ErrorLaw  # at the posterior's centre
    correction: float  # takes that law's log evidence to the one over all values
    columns: list[int]
    latent: Array  # (N, columns), the prior's on the transformed scale
    means: Array  # the posterior's, on that scale
    spreads: Array

    def placed_in(self, layout: Layout, posterior: Ensemble) -> Array:
        """The posterior's members, with these parameters."""
        mean, spread = moments(self.latent, posterior.weights)
        standard = (self.latent - mean) / np.where(spread > 0, spread, 1.0)
        members = posterior.members.copy()
        transformed = self.means + self.spreads * standard
        members[:, self.columns] = _scale_of(layout, self.columns).backward(transformed)
        return members


def learned_errors(
    layout: Layout, prior: Ensemble, likelihood: Likelihood, predicted: Array, columns: list[int]
) -> LearnedErrors:
    """Update the error law's parameters in turn, each with the others at their means."""
    n, p = predicted.shape
    scale = _scale_of(layout, columns)
    row = prior.mean
    latent = np.ascontiguousarray(scale.forward(prior.members[:, columns]))
    means, spreads = moments(latent, prior.weights)
    if prior.log_weights is not None:
        predicted = predicted[parents_by_quantiles(prior)]
    # With many sensors, the members' correlations between them are mostly chance.
    evidence_of = gaussian_log_evidence if 4 * p <= n else marginal_log_evidence

    def law_at(point: Array) -> ErrorLaw:
        row[columns] = scale.backward(point[None])[0]
        return law_given(likelihood.error, layout.parameters_of(row))

    def evidence(point: Array) -> float:
        trial = CheckedLikelihood(likelihood.operator, law_at(point), likelihood.y)
        seen = gaussian_approximation(Precomputed(trial, prior.members, predicted), prior.members)
        return evidence_of(seen.residuals) - seen.constant

    def along(k: int, value: float) -> float:
        return evidence(np.where(np.arange(len(columns)) == k, value, means))

    correction = 0.0
    for k in np.flatnonzero(spreads > 0).tolist():
        means[k], spreads[k], total = _weighed(functools.partial(along, k), means[k], spreads[k])
        correction += total - evidence(means)
    return LearnedErrors(law_at(means), correction, columns, latent, means, spreads)


def _scale_of(layout: Layout, columns: list[int]) -> Transform:
    return Transform(layout.transform.lower[columns], layout.transform.upper[columns])


def _weighed(
    log_likelihood: Callable[[float], float], mean: float, spread: float
) -> tuple[float, float, float]:
    """A normal prior's posterior mean and spread, and the log evidence. The grid follows the mass."""
    centre = mean
    width = spread
    for _ in range(_MOST_GRIDS):
        nodes = centre + width * _GRID
        step = width * (_GRID[1] - _GRID[0])
        log_prior = (
            np.log(step / spread / np.sqrt(2 * np.pi)) - 0.5 * ((nodes - mean) / spread) ** 2
        )
        log_likelihoods = np.nan_to_num([log_likelihood(node) for node in nodes], nan=-1e300)
        weights, log_evidence = normalised(log_prior + log_likelihoods)
        shift = float(weights @ nodes) - centre
        deviation = float(np.sqrt(weights @ (nodes - centre - shift) ** 2))
        centre = centre + shift
        if deviation > 0.8 * step and abs(shift) < width:  # the grid holds the mass and resolves it
            break
        if abs(shift) <= 4 * width:  # or else the mass may lie beyond the grid, which only moves
            width = max(deviation, step / 2)
    return centre, max(deviation, 1e-3 * step), log_evidence
