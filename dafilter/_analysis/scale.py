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
from dafilter._core.step import Analysis, AnalysisStep, has_learned_inflation
from dafilter._geometry.space import Space
from dafilter._numerics.weights import effective_size, normalised
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import DivergenceError, InputError
from dafilter._tuning import constants
from dafilter._tuning.correlations import is_read
from dafilter._tuning.inflation import FACTORS

_SAMPLE_PAIRS = 500  # of mirrored normal draws, for the importance sampling of a point mass
_FEWEST_EFFECTIVE = 20  # of those draws, for their weights to be trusted


class Scale:
    """The scale on which one analysis sees the members: logarithms, logits and normal scores.

    Periodic components have their seam moved away from the members.

    Attributes:
        keeps_states: what an operator reads is unchanged, though parameters may be transformed.
    """

    def __init__(
        self, layout: Layout, prior: Ensemble, step: AnalysisStep, rng: np.random.Generator
    ) -> None:
        self.layout = layout
        self._step = step
        self._has_equal_weights = prior.log_weights is None
        self._is_tile = prior.space is not None and prior.space.is_part
        columns = _columns_with_a_point_mass(layout, prior.members, step)
        self._anamorphosis = self._fitted_anamorphosis(prior.members, columns, rng)
        self._require_transformable(prior.members, columns)
        is_logged = np.isfinite(layout.transform.lower[: layout.observable]).any()
        self.keeps_states = not is_logged and self._anamorphosis is None
        self._centre = layout.circle and layout.circle.centre(prior.members, prior.weights)

    @property
    def has_derivative(self) -> bool:
        return self._anamorphosis is None

    def of_states(self, states: Array) -> Array:
        """Any states on this scale, but for the normal scores, which only the prior's members have."""
        scaled = self.layout.transform.forward(states)
        if self.layout.circle and self._centre is not None:
            return self.layout.circle.near(scaled, self._centre)
        return scaled

    def forward(self, prior: Ensemble) -> Ensemble:
        """The prior on this scale, with all that it tells of its forecast."""
        transform = self.layout.transform
        if transform.is_identity and self._anamorphosis is None and self.layout.circle is None:
            return prior
        members = self.of_states(prior.members)
        if self._anamorphosis:
            members[:, self._anamorphosis.columns] = self._anamorphosis.scores
        forecast: dict[str, Any] = {}
        if prior.origin is not None:
            forecast["origin"] = self._origin_on_scale(prior.origin, prior.members, members)
        rerun = prior.rerun
        if rerun is not None:
            forecast["rerun"] = lambda start: self.of_states(rerun(transform.backward(start)))
        if self.keeps_states and self._step.exact_noise and prior.noise_free is not None:
            forecast["noise_free"] = self.of_states(prior.noise_free)
            forecast["noise_covariance"] = prior.noise_covariance
        return Ensemble(
            members, prior.log_weights, space=prior.space, memory=prior.memory, **forecast
        )

    def backward(self, members: Array) -> Array:
        """Members on this scale, in the model's units."""
        transform = self.layout.transform
        if transform.is_identity and self._anamorphosis is None:
            return members
        states = transform.backward(members)
        if self._anamorphosis:
            columns = self._anamorphosis.columns
            values = self._anamorphosis.backward(members[:, columns])
            states[:, columns] = np.maximum(values, transform.lower[columns])
        return states

    def observable(self, members: Array, clip: bool = True) -> Array:
        """What an operator may be called with."""
        layout = self.layout
        count = layout.observable
        states = members if self.keeps_states else self.backward(members)
        if clip and layout.is_bounded:
            return states[:, :count].clip(layout.lower[:count], layout.upper[:count])
        return states[:, :count]

    def likelihood(self, likelihood: LikelihoodLike) -> LikelihoodLike:
        """The likelihood as a function of members on this scale."""
        if not isinstance(likelihood, Likelihood):
            return lambda members: likelihood(self.observable(members))
        # Linear-Gaussian forms probe the operator anywhere, and such a one is defined everywhere.
        clip = self.layout.is_bounded and not (self.keeps_states and is_linear_gaussian(likelihood))
        is_as_given = self.layout.is_plain and self.keeps_states and not clip
        if is_as_given and not (self.layout.is_bounded and self._step.reads_limits):
            return likelihood
        operator = _OnScale(likelihood.operator, self, clip)
        return CheckedLikelihood(operator, likelihood.error, likelihood.y, likelihood.observed)

    def restored(
        self,
        analysis: Analysis,
        forecast: Array,
        likelihood: LikelihoodLike,
        rng: np.random.Generator,
    ) -> Array:
        """The analysis' members in the model's units. It and `forecast` are on this scale."""
        posterior = analysis.ensemble
        members = posterior.members
        if has_learned_inflation(self._step) and not analysis.diagnostics.get("exact"):
            is_logged = np.isfinite(self.layout.transform.lower)
            if self._anamorphosis:
                is_logged[self._anamorphosis.columns] = False
            is_logged[self.layout.observable :] = False  # parameters must be free to travel
            members = _without_floods(members, forecast, is_logged)
        states = self.backward(members)
        if states is not members:
            _require_no_overflow(states)
        n, d = forecast.shape
        can_sample = d < n and self._has_equal_weights and not self._is_tile
        # Weights give a point mass its right size by themselves.
        is_needed = (
            self._step.keeps_point_masses and analysis.diagnostics.get("weighted_share") != 1
        )
        if is_needed and can_sample and isinstance(likelihood, Likelihood):
            inflation = posterior.memory.get(FACTORS, 1.0)
            return self._with_sampled_marginals(states, forecast, inflation, likelihood, rng)
        return states

    def _with_sampled_marginals(
        self,
        states: Array,
        forecast: Array,
        inflation: Array | float,
        likelihood: Likelihood,
        rng: np.random.Generator,
    ) -> Array:
        """Observed components with a point mass get their marginals by importance sampling.

        A Kalman update of normal scores gives such a mass the wrong size. The sample is drawn from a
        normal law with the forecast's moments, and is far larger than the ensemble.
        """
        if not self._anamorphosis:
            return states
        n, d = forecast.shape
        mean = forecast.mean(axis=0)
        draws = rng.standard_normal((_SAMPLE_PAIRS, d))
        root = np.linalg.qr(forecast - mean, mode="r") / np.sqrt(n - 1) * inflation
        sample = self.observable(mean + np.vstack([draws, -draws]) @ root)
        weights = normalised(-likelihood(sample))[0]
        if not effective_size(weights) >= _FEWEST_EFFECTIVE:
            return states
        columns = self._anamorphosis.columns
        is_asked = np.isin(np.arange(self.layout.observable), columns)
        result = states.copy()
        for k in np.flatnonzero(is_read(likelihood, self.observable(forecast), is_asked)):
            result[:, k] = with_weighted_marginal(states[:, k], sample[:, k], weights)
        return result

    def _fitted_anamorphosis(
        self, members: Array, columns: Indices, rng: np.random.Generator
    ) -> Anamorphosis | None:
        if not len(columns):
            return None
        if self._is_tile:  # all tiles must draw alike, however many such columns each has
            tie_breaks = copy.deepcopy(rng).random((len(members), 1))
        else:
            tie_breaks = rng.random((len(members), len(columns)))
        return Anamorphosis(members, columns, tie_breaks)

    def _origin_on_scale(self, origin: Array, states: Array, members: Array) -> Array:
        """`states` are the forecast from that origin, and `members` are those on this scale."""
        circle = self.layout.circle
        scaled = self.layout.transform.forward(circle.unwrapped(origin) if circle else origin)
        if self._anamorphosis:  # a step must still see that the model has not moved a constant
            columns = self._anamorphosis.columns
            constant = columns[(origin == states).all(axis=0)[columns]]
            scaled[:, constant] = members[:, constant]
        return scaled

    def _require_transformable(self, members: Array, with_point_mass: Indices) -> None:
        if self.layout.transform.is_identity:
            return
        for member, component in self.layout.transform.outside(members).astype(int):
            if component not in with_point_mass or members[member, component] < 0:
                raise InputError(
                    f"Member {member} has {self.layout.label(component)} = "
                    f"{members[member, component]:g}, which cannot be log-transformed. Start from a "
                    "positive prior, or give it the lower bound 0."
                )


def _require_no_overflow(states: Array) -> None:
    broken = broken_members(states)
    if broken:
        raise DivergenceError(
            f"The analysis of {name_members(broken)} overflows on its way back from the "
            "logarithm. Narrow the prior, or use log-normal errors."
        )


def _without_floods(posterior: Array, prior: Array, is_logged: Mask) -> Array:
    """The logarithms, trusted only as far up as the forecast has shown them.

    An update is a regression, and beyond the forecast's range it would be an exponential one. A store
    that is nearly empty has logarithms so far apart that the least extrapolation would be a flood.
    """
    if not is_logged.any():
        return posterior
    forecast = prior[:, is_logged]
    logs = posterior[:, is_logged]
    top = forecast.max(axis=0)
    # From one deviation above the top, the mean goes on along the exponential's tangent.
    beyond = np.maximum(logs.mean(axis=0) - top - np.minimum(forecast.std(axis=0), 1.0), 0.0)
    logs = logs - (beyond - np.log1p(beyond))
    # A member stays near that mean, or no further above the top than the top is above the mean value.
    near = logs.mean(axis=0) + np.minimum(constants.TUNING.significance * logs.std(axis=0), 1.0)
    shown = top + np.log(2 - np.exp(forecast - top).mean(axis=0))
    result = posterior.copy()
    result[:, is_logged] = np.minimum(logs, np.maximum(shown, near))
    return result


def _columns_with_a_point_mass(layout: Layout, members: Array, step: AnalysisStep) -> Indices:
    """Those that get normal scores. A step must ask for them, unless a logarithm is in the way."""
    count = layout.observable
    is_logged = np.isfinite(layout.transform.lower[:count])
    if step.reruns_model or not (is_logged.any() or step.keeps_point_masses):
        return np.zeros(0, np.intp)
    states = members[:, :count]
    # An output that counts what a bounded state does has its floor too, though few declare that.
    floors = layout.lower[:count].copy()
    floors[layout.own :][states[:, layout.own :].min(axis=0) == 0] = 0.0
    on_the_lower = (states == floors).sum(axis=0)
    on_the_upper = (states == layout.upper[:count]).sum(axis=0)
    has_mass = np.maximum(on_the_lower, on_the_upper) > 1  # a law without one never repeats a value
    has_zero = is_logged & (states == 0).any(axis=0)
    return np.flatnonzero(has_zero | (has_mass & (is_logged | step.keeps_point_masses)))


class _OnScale(ObservationOperator):
    """An operator of the model's state, taking members on a scale, with their parameters."""

    def __init__(self, operator: ObservationOperator, scale: Scale, clip: bool) -> None:
        self.operator = operator
        self._scale = scale
        self._clip = clip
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
        if not self._scale.has_derivative:
            return None
        layout = self._scale.layout
        states = self._scale.observable(members, self._clip)
        inner = self.operator.jacobian(states)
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
        lowest = np.where(read < 0, -np.inf, lower[read])
        highest = np.where(read < 0, np.inf, layout.upper[read])
        declared = self.operator.observed_limits(sensors)
        return np.maximum(lowest, declared[0]), np.minimum(highest, declared[1])

    def _among_all(self) -> tuple[Indices, int] | None:
        return among_all(self.operator)
