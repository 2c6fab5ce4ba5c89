"""Transforms, applied around any step so that none needs to know of them."""

import copy
from typing import Any

import numpy as np

from dafilter._analysis.anamorphosis import Anamorphosis, with_weighted_marginal
from dafilter._core.ensemble import Ensemble, broken_members, name_members
from dafilter._core.likelihood import (
    CheckedLikelihood,
    Likelihood,
    LikelihoodLike,
    is_linear_gaussian,
)
from dafilter._core.operator import ObservationOperator, among_all, quantities_of
from dafilter._core.step import AnalysisStep, has_learned_inflation
from dafilter._geometry.space import Space
from dafilter._numerics.weights import effective_size, normalised
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import DivergenceError, InputError
from dafilter._tuning import constants
from dafilter._tuning.coupling import sensitivities
from dafilter._tuning.inflation import FACTORS

_CLOUD, _FEWEST_EFFECTIVE = 500, 20  # pairs of points, and points


class Scale:
    """The scale on which one analysis sees the members: logarithms, logits and normal scores.

    Periodic components have their seam moved away from the members.
    """

    def __init__(
        self, layout: Layout, prior: Ensemble, step: AnalysisStep, rng: np.random.Generator
    ) -> None:
        self.layout, self._step, self._is_even = layout, step, prior.log_weights is None
        columns = _columns_with_a_mass(layout, prior.members, step)
        self._ranked, self._is_part = None, prior.space is not None and prior.space.is_part
        if len(columns):  # every part must draw alike, whatever columns it has
            n, own = len(prior.members), copy.deepcopy(rng) if self._is_part else rng
            ties = own.random((n, 1 if self._is_part else len(columns)))
            self._ranked = Anamorphosis(prior.members, columns, ties)
        self._require_transformable(prior.members, columns)
        is_logged = np.isfinite(layout.transform.lower[: layout.observable]).any()
        self.keeps_states = not is_logged and self._ranked is None  # parameters may still change
        self._centre = layout.circle and layout.circle.centre(prior.members, prior.weights)

    def of_states(self, states: Array) -> Array:
        """Without the normal scores, which only the prior's own members have."""
        scaled, circle = self.layout.transform.forward(states), self.layout.circle
        return circle.near(scaled, self._centre) if circle and self._centre is not None else scaled

    def forward(self, prior: Ensemble) -> Ensemble:
        transform, circle = self.layout.transform, self.layout.circle
        if transform.is_identity and self._ranked is None and circle is None:
            return prior
        members, origin, rerun = self.of_states(prior.members), prior.origin, prior.rerun
        if origin is not None:
            origin = transform.forward(circle.unwrapped(origin) if circle else origin)
        if ranked := self._ranked:
            members[:, ranked.columns] = ranked.scores
            if origin is not None and prior.origin is not None:  # a constant stays known as one
                same = ranked.columns[(prior.origin == prior.members).all(axis=0)[ranked.columns]]
                origin[:, same] = members[:, same]
        noise_free = covariance = None
        if self.keeps_states and self._step.exact_noise and prior.noise_free is not None:
            noise_free, covariance = self.of_states(prior.noise_free), prior.noise_covariance
        return Ensemble(
            members, prior.log_weights, noise_free, covariance, prior.space, prior.memory, origin,
            rerun and (lambda start: self.of_states(rerun(transform.backward(start)))),
        )  # fmt: skip

    def backward(self, members: Array) -> Array:
        if self.layout.transform.is_identity and self._ranked is None:
            return members
        states = self.layout.transform.backward(members)
        if ranked := self._ranked:
            floor = self.layout.transform.lower[ranked.columns]
            states[:, ranked.columns] = np.maximum(
                ranked.backward(members[:, ranked.columns]), floor
            )
        return states

    def observable(self, members: Array, clip: bool = True) -> Array:
        """What an operator may be called with."""
        layout, count = self.layout, self.layout.observable
        states = (members if self.keeps_states else self.backward(members))[:, :count]
        if clip and layout.is_bounded:
            return states.clip(layout.lower[:count], layout.upper[:count])
        return states

    def likelihood(self, likelihood: LikelihoodLike) -> LikelihoodLike:
        """The same, as a function of members on this scale."""
        if not isinstance(likelihood, Likelihood):
            return lambda members: likelihood(self.observable(members))
        # Linear-Gaussian forms probe the operator anywhere, and such a one is defined everywhere.
        clip = self.layout.is_bounded and not (self.keeps_states and is_linear_gaussian(likelihood))
        is_as_given = self.layout.is_plain and self.keeps_states and not clip
        if is_as_given and not (self.layout.is_bounded and self._step.reads_limits):
            return likelihood
        operator = _OnScale(likelihood.operator, self, clip)
        return CheckedLikelihood(operator, likelihood.error, likelihood.y, likelihood.observed)

    def _restored(self, members: Array) -> Array:
        states = self.backward(members)
        if states is not members and (broken := broken_members(states)):
            raise DivergenceError(
                f"The analysis of {name_members(broken)} overflows on its way back from the "
                "logarithm. Narrow the prior, or use log-normal errors."
            )
        return states

    def restored(
        self, posterior: Ensemble, seen: Array, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Array:
        """The posterior's states. With the default filter, observed components with a mass get
        their marginals by weighting a cloud like `seen`, the forecast on this scale.
        """
        members, (n, d), ranked = posterior.members, seen.shape, self._ranked
        if has_learned_inflation(self._step):
            is_logged = np.isfinite(self.layout.transform.lower)
            is_logged[ranked.columns if ranked else []] = False
            members = _with_tails_held(members, seen, is_logged)
        states = self._restored(members)
        is_wanted = self._step.keeps_point_masses and d < n and self._is_even and not self._is_part
        if not (ranked and is_wanted and isinstance(likelihood, Likelihood)):
            return states
        mean, draws = seen.mean(axis=0), rng.standard_normal((_CLOUD, d))
        root = (
            np.linalg.qr(seen - mean, mode="r")
            / np.sqrt(n - 1)
            * posterior.memory.get(FACTORS, 1.0)
        )
        cloud = self.observable(mean + np.vstack([draws, -draws]) @ root)
        weights = normalised(-likelihood(cloud))[0]
        if not effective_size(weights) >= _FEWEST_EFFECTIVE:
            return states
        shares = sensitivities(likelihood, self.observable(seen)).max(axis=1)
        result = states.copy()
        for k in ranked.columns[shares[ranked.columns] > constants.TUNING.firm]:
            result[:, k] = with_weighted_marginal(states[:, k], cloud[:, k], weights)
        return result

    @property
    def has_derivative(self) -> bool:
        return self._ranked is None

    def _require_transformable(self, members: Array, ranked: Indices) -> None:
        if self.layout.transform.is_identity:
            return
        for member, component in self.layout.transform.outside(members).astype(int):
            if component not in ranked or members[member, component] < 0:
                raise InputError(
                    f"Member {member} has {self.layout.label(component)} = "
                    f"{members[member, component]:g}, which cannot be log-transformed. Start from a "
                    "positive prior, or give it the lower bound 0."
                )


def _with_tails_held(posterior: Array, prior: Array, is_logged: Mask) -> Array:
    """Where the logarithms' variance has grown by some factor, only the values' may grow by it.

    Otherwise a learned inflation makes the values' spread grow as an exponential of an exponential.
    """
    if not is_logged.any():
        return posterior
    before, after = prior.var(axis=0), posterior.var(axis=0)
    if not len(grown := np.flatnonzero(is_logged & (after > before) & (before > 0))):
        return posterior
    before, after, result = before[grown], after[grown], posterior.copy()
    allowed = before + np.log1p((1 - after / before) * np.expm1(-before))
    mean = posterior[:, grown].mean(axis=0)
    result[:, grown] = mean + (posterior[:, grown] - mean) * np.sqrt(allowed / after)
    return result


def _columns_with_a_mass(layout: Layout, members: Array, step: AnalysisStep) -> Indices:
    """Published methods meet a bound as they are, unless a logarithm is in the way."""
    count = layout.observable
    is_logged = np.isfinite(layout.transform.lower[:count])
    if step.reruns_model or not (is_logged.any() or step.keeps_point_masses):
        return np.zeros(0, np.intp)
    states, lower = members[:, :count], layout.lower[:count]
    on_a_bound = np.maximum(
        (states == lower).sum(axis=0), (states == layout.upper[:count]).sum(axis=0)
    )
    has_mass = on_a_bound >= max(2, constants.TUNING.least_mass * len(members))
    has_zero = is_logged & (states == 0).any(axis=0)
    return np.flatnonzero(has_zero | (has_mass & (is_logged | step.keeps_point_masses)))


class _OnScale(ObservationOperator):
    """An operator of the model's state, taking members on a scale, with their parameters."""

    def __init__(self, operator: ObservationOperator, scale: Scale, clip: bool) -> None:
        self.operator, self._scale, self._clip = operator, scale, clip
        self.positions = operator.positions
        self.is_linear = operator.is_linear and scale.keeps_states and not clip

    def __call__(self, members: Array) -> Array:
        return self.operator(self._scale.observable(members, self._clip))

    def __getattr__(self, name: str) -> Any:
        """A step may know the user's operator, and read its attributes."""
        if name.startswith("_") or name == "operator":
            raise AttributeError(name)
        return getattr(self.operator, name)

    def jacobian(self, members: Array) -> Array | None:
        layout, states = self._scale.layout, self._scale.observable(members, self._clip)
        inner = self.operator.jacobian(states) if self._scale.has_derivative else None
        if inner is None or layout.is_plain:
            return inner
        is_log = np.isfinite(layout.transform.lower[: layout.observable])
        inner = inner * np.where(is_log, states, 1.0)[:, None]
        return np.pad(inner, ((0, 0), (0, 0), (0, layout.size - layout.observable)))

    def locate(self, space: Space) -> Array | None:
        return self._scale.layout.locate(self.operator)

    def observed_limits(self, sensors: int) -> tuple[Array, Array]:
        layout = self._scale.layout
        read = quantities_of(self.operator, layout.observable, sensors)
        lower = np.maximum(layout.lower, layout.transform.lower)
        return np.where(read < 0, -np.inf, lower[read]), np.where(
            read < 0, np.inf, layout.upper[read]
        )

    def _among_all(self) -> tuple[Indices, int] | None:
        return among_all(self.operator)
