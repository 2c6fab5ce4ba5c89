"""Bounds and transforms, applied around any step so that none needs to know of them."""

from collections.abc import Callable

import numpy as np

from dafilter._core.ensemble import Ensemble, broken_members, name_members
from dafilter._core.layout import Layout
from dafilter._core.likelihood import CheckedLikelihood, Likelihood, LikelihoodLike
from dafilter._core.operator import ObservationOperator
from dafilter._core.space import Space
from dafilter._numerics.transform import Transform
from dafilter._support.arguments import Array
from dafilter._support.errors import DivergenceError, InputError


class _FromTransformed(ObservationOperator):
    """An operator of the model's state, taking transformed members with their parameters."""

    def __init__(self, operator: ObservationOperator, layout: Layout) -> None:
        self.operator, self.layout = operator, layout
        limits = layout.transform.lower[: layout.observable]
        self._untransformed = not np.isfinite(limits).any()
        self.is_linear = operator.is_linear and self._untransformed

    def __call__(self, members: Array) -> Array:
        states = members if self._untransformed else self.layout.transform.backward(members)
        return self.operator(states[:, : self.layout.observable])

    def jacobian(self, members: Array) -> Array | None:
        count = self.layout.observable
        states = self.layout.transform.backward(members)[:, :count]
        inner = self.operator.jacobian(states)
        if inner is None:
            return None
        is_log = np.isfinite(self.layout.transform.lower[:count])
        inner = inner * np.where(is_log, states, 1.0)[:, None]
        return np.pad(inner, ((0, 0), (0, 0), (0, self.layout.size - count)))

    def locate(self, space: Space) -> Array | None:
        own = Space(space.positions[: self.layout.observable], space.period, space.radius)
        return self.operator.locate(own)


def transformed(
    layout: Layout, prior: Ensemble, likelihood: LikelihoodLike
) -> tuple[Ensemble, LikelihoodLike]:
    transform = layout.transform
    if len(outside := transform.outside(prior.members)):
        member, component = outside[0].astype(int)
        raise InputError(
            f"Member {member} has {layout.label(component)} = {prior.members[member, component]:g}, "
            "which cannot be log-transformed. Start from a positive prior, or add a lower bound "
            "above 0."
        )
    origin, rerun = prior.origin, prior.rerun
    if origin is not None and rerun is not None:
        origin, rerun = transform.forward(origin), _conjugated(rerun, transform)
    members = transform.forward(prior.members)
    seen = Ensemble(
        members, prior.log_weights, None, None, prior.space, prior.memory, origin, rerun
    )
    if not isinstance(likelihood, Likelihood):
        return seen, lambda x: likelihood(transform.backward(x)[:, : layout.observable])
    operator = _FromTransformed(likelihood.operator, layout)
    return seen, CheckedLikelihood(operator, likelihood.error, likelihood.y, likelihood.observed)


def _conjugated(rerun: Callable[[Array], Array], transform: Transform) -> Callable[[Array], Array]:
    return lambda start: transform.forward(rerun(transform.backward(start)))


def restored(layout: Layout, members: Array) -> Array:
    states = layout.transform.backward(members)
    if broken := broken_members(states):
        raise DivergenceError(
            f"The analysis of {name_members(broken)} overflows on its way back from the "
            "logarithm. Narrow the prior, or use log-normal errors."
        )
    return states


def clipped(layout: Layout, members: Array) -> tuple[Array, float]:
    """Members inside their bounds, and the number of values that were not."""
    inside = members.clip(layout.lower, layout.upper)
    return inside, float(np.count_nonzero(inside != members))


def redrawn(layout: Layout, members: Array, failed: list[int], rng: np.random.Generator) -> Array:
    """Failed members replaced by draws with the others' mean and covariance."""
    survivors = layout.transform.forward(np.delete(members, failed, axis=0))
    mean = survivors.mean(axis=0)
    mixing = rng.standard_normal((len(failed), len(survivors))) / np.sqrt(len(survivors) - 1)
    result = members.copy()
    result[failed] = layout.transform.backward(mean + mixing @ (survivors - mean))
    return result
