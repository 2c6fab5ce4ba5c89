"""The mapping particle filter.

The members descend along the Stein direction. With the posterior p and an RBF kernel k, that is

    φ(xᵢ) = Σⱼ (k(xᵢ, xⱼ) ∇log p(xⱼ) + ∇ⱼ k(xᵢ, xⱼ)) / N.

The first term draws the members to the posterior's modes, and the second keeps them apart.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, Unpack

import numpy as np

from dafilter._analysis.block_step import BlockStep
from dafilter._analysis.preparation import Predictions, Preparation
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike, is_linear_gaussian, misfit
from dafilter._core.step import Adjustments, Analysis
from dafilter._localisation.domains import LocalDomains
from dafilter._numerics.compiled import jit
from dafilter._numerics.covariance import Covariance
from dafilter._numerics.kalman import marginal_log_evidence
from dafilter._numerics.linalg import centred, product, row_products
from dafilter._support.arguments import Array, Indices, as_choice, as_count, as_number
from dafilter._support.capacity import require_memory
from dafilter._support.errors import InputError
from dafilter.filters._mpf_domains import LocalSettings, map_domains
from dafilter.kme._kernel_matrices import RBF_CODE, exponential, kernel_matrices, squared_lengths


class _Setup(NamedTuple):
    """The prior is an equal mixture of N(centre, P⁻¹); the kernel sees x · metric_root."""

    centres: Array
    precise_centres: Array  # centres · P
    precision: Array
    metric_root: Array
    rates: Array
    scales: Array  # of the components, so that Adagrad's floor has no units


class MPF(BlockStep):
    """The mapping particle filter (Pulido and van Leeuwen 2019): Stein descent with Adagrad.

    It uses the operator's Jacobian, or else a linear fit to the ensemble. It builds d×d matrices.

    Args:
        bandwidth: of the RBF kernel, in the units that `kernel_scale` sets.
        kernel_scale: the kernel measures distances in the "state"'s units, in those of the model
            "noise", or in the forecast's "spread". By default "state" if a bandwidth is given,
            and else "spread".
        prior_score: of a "mixture" of N(noise-free forecast, Q), or of a "gaussian" with the
            ensemble's moments. By default the mixture wherever Q is positive definite.
        rate: Adagrad's, in the state's units. By default 0.3 of each component's spread.
        iterations: of Adagrad.
    """

    needs_whole_state = True
    remedy = "Lower `rate`, or set prior_score = 'gaussian'."
    diagnostic_names = {"mixture_prior": "1 for the mixture prior score, 0 for the Gaussian"}

    def __init__(
        self,
        bandwidth: float | None = None,
        *,
        kernel_scale: str | None = None,
        prior_score: str | None = None,
        rate: float | None = None,
        iterations: int = 200,
        **adjustments: Unpack[Adjustments],
    ) -> None:
        super().__init__(**adjustments)
        self.bandwidth = None if bandwidth is None else as_number(bandwidth, "bandwidth", above=0)
        if not kernel_scale:
            kernel_scale = "spread" if bandwidth is None else "state"
        self.kernel_scale = as_choice(kernel_scale, "kernel_scale", ("state", "noise", "spread"))
        if prior_score is not None:
            as_choice(prior_score, "prior_score", ("mixture", "gaussian"))
        self.prior_score = prior_score
        self.rate = None if rate is None else as_number(rate, "rate", above=0)
        self.iterations = as_count(iterations, "iterations", most=1e7)

    def analyse_whole(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        mean, anomalies = centred(prior.members)
        gradient = _gradient_of(likelihood)
        free = _free_columns(anomalies) if prior.noise_free is None else None
        if free is None:
            members, is_mixture = self._descended(prior, mean, anomalies, likelihood, gradient)
        else:
            # Steps that are scaled by component would tear apart those that follow from others.
            # So only the free ones descend, as offsets from their mean.
            basis = np.linalg.lstsq(anomalies[:, free], anomalies, rcond=None)[0]

            def free_gradient(offsets: Array) -> Array:
                return gradient(mean + offsets @ basis) @ basis.T

            offsets, is_mixture = self._descended(
                prior, np.zeros(len(free)), anomalies.take(free, axis=1), likelihood, free_gradient
            )
            members = mean + offsets @ basis
        return Analysis(Ensemble(members), diagnostics={"mixture_prior": float(is_mixture)})

    def _descended(
        self,
        prior: Ensemble,
        mean: Array,
        x: Array,
        likelihood: LikelihoodLike,
        gradient: Callable[[Array], Array],
    ) -> tuple[Array, bool]:
        """Where the points `mean + x` end, and whether the prior was a mixture. `x` is overwritten."""
        setup = self._setup(prior, mean, x)
        squares = np.zeros_like(x)
        if is_linear_gaussian(likelihood):  # the gradient is affine, so the loop needs no callback
            probes = gradient(mean + np.vstack([0 * mean, np.diag(setup.scales)]))
            slope = (probes[1:] - probes[0]) / setup.scales[:, None]
            _descend_affine(x, squares, probes[0], slope, setup, self.iterations)
        else:
            for _ in range(self.iterations):
                _descend(x, squares, np.ascontiguousarray(gradient(mean + x)), setup)
        return mean + x, len(setup.centres) > 1

    def prepare(self, predictions: Predictions, rng: np.random.Generator) -> Preparation | None:
        """The compiled local descent covers a Gaussian prior, and errors that are normal."""
        needs_noise = self.prior_score == "mixture" or self.kernel_scale == "noise"
        if needs_noise or not predictions.is_gaussian:
            return None
        residuals = predictions.residuals
        return Preparation(
            {"residuals": residuals.T},
            log_evidence=marginal_log_evidence(residuals) - predictions.constant,
            diagnostics={"mixture_prior": 0.0},
            seconds=1e-7 * len(residuals) * self.iterations,
        )

    def apply(self, prepared: Preparation, block: Array, domains: LocalDomains | None) -> Analysis:
        assert domains is not None
        residuals = prepared.by_observation["residuals"].T
        settings = LocalSettings(
            by_spread=self.kernel_scale == "spread",
            bandwidth=self.bandwidth or 0.0,
            rate=self.rate or 0.0,
            iterations=self.iterations,
        )
        map_domains(block, residuals, settings, domains)
        return Analysis(Ensemble(block))

    def _setup(self, prior: Ensemble, mean: Array, anomalies: Array) -> _Setup:
        n, d = anomalies.shape
        require_memory(40.0 * (n * n + d * d), "MPF", "Use fewer members, or another filter")
        spread = anomalies.std(axis=0, ddof=1)
        scales = _as_scales(spread)
        noise = _definite_noise(prior)
        if noise is None and (self.prior_score == "mixture" or self.kernel_scale == "noise"):
            raise InputError(
                "MPF's mixture prior and noise-scaled kernel need model noise in every component. "
                "Give the model noise, or set prior_score = 'gaussian' and kernel_scale = 'spread'."
            )
        if noise is None or prior.noise_free is None or self.prior_score == "gaussian":
            centres = np.zeros((1, d))
            precision = _ensemble_precision(anomalies, scales)
        else:
            centres = prior.noise_free - mean
            precision = noise.solve(np.eye(d))
        precision = np.ascontiguousarray(precision)
        metric_root = self._metric_root(anomalies, scales, noise)
        if self.rate is None:
            rates = 0.3 * spread
            units = scales
        else:
            rates = np.full(d, self.rate)
            units = np.ones(d)
        return _Setup(centres, centres @ precision, precision, metric_root, rates, units)

    def _metric_root(self, anomalies: Array, scales: Array, noise: Covariance | None) -> Array:
        """The matrix that takes the state to coordinates in which the kernel's bandwidth is 1."""
        n, d = anomalies.shape
        if self.kernel_scale == "spread":
            root = np.diag(1 / scales)
        elif self.kernel_scale == "noise" and noise is not None:
            root = noise.whiten(np.eye(d))
        else:
            root = np.eye(d)
        # The root mean square of the distance between two members.
        typical_distance = np.sqrt(2 * ((anomalies @ root) ** 2).sum() / (n - 1))
        scaled: Array = root / (self.bandwidth or typical_distance or 1.0)
        return scaled


def _as_scales(spread: Array) -> Array:
    """Numbers to divide the components by. A constant component gets 1."""
    return np.where(spread > 0, spread, 1.0)


def _ensemble_precision(anomalies: Array, scales: Array) -> Array:
    """The inverse of the ensemble's covariance, found through its correlations."""
    standard = anomalies / scales
    values, vectors = np.linalg.eigh(standard.T @ standard / (len(anomalies) - 1))
    # Directions that the ensemble does not span are held as tightly as its thinnest one.
    values = np.maximum(values, values[values > 1e-10].min(initial=1.0))
    precision: Array = vectors / values @ vectors.T / np.outer(scales, scales)
    return precision


def _free_columns(anomalies: Array) -> Indices | None:
    """The columns that are no linear combination of earlier ones.

    It is None if all that vary are free, or if the members are too few to tell.
    """
    n, d = anomalies.shape
    spread = anomalies.std(axis=0)
    rank = np.linalg.matrix_rank(anomalies / _as_scales(spread), 1e-9)
    if rank in (0, n - 1, np.count_nonzero(spread)):
        return None
    free = []
    frame = np.zeros((n, 0))  # orthonormal, and spanning the free columns so far
    for k in range(d):
        remainder = anomalies[:, k] - frame @ (frame.T @ anomalies[:, k])
        length = np.linalg.norm(remainder)
        if length > 1e-6 * spread[k]:
            free.append(k)
            frame = np.column_stack([frame, remainder / length])
    return np.array(free)


def _definite_noise(prior: Ensemble) -> Covariance | None:
    """The model noise's covariance, if it is known and positive definite."""
    if prior.noise_free is None or prior.noise_covariance is None:
        return None
    try:
        return Covariance(prior.noise_covariance, "The model's noise", definite=True)
    except InputError:
        return None


def _gradient_of(likelihood: LikelihoodLike) -> Callable[[Array], Array]:
    """A function that gives ∇h at each member, where h is the negative log-likelihood."""
    if isinstance(likelihood, Likelihood):
        return functools.partial(_gradient_by_chain_rule, likelihood)
    return functools.partial(_gradient_by_differences, likelihood)


def _gradient_by_differences(likelihood: LikelihoodLike, x: Array) -> Array:
    gradient = np.zeros_like(x)
    spread = x.std(axis=0)
    for axis in np.flatnonzero(spread):
        shift = 1e-5 * spread[axis] * (np.arange(len(spread)) == axis)
        change = misfit(likelihood, x + shift) - misfit(likelihood, x - shift)
        gradient[:, axis] = change / (2 * shift[axis])
    return gradient


def _gradient_by_chain_rule(likelihood: Likelihood, x: Array) -> Array:
    predicted = likelihood.predict(x)
    by_prediction = likelihood.error.gradient(likelihood.y, predicted)
    jacobian = _jacobian(likelihood, x, predicted)
    n, p = by_prediction.shape
    d = x.shape[1]
    if jacobian.shape == (p, d):  # one for all members
        return np.asarray(by_prediction @ jacobian)
    if jacobian.shape == (n, p, d):
        return np.asarray((by_prediction[:, None] @ jacobian)[:, 0])
    raise InputError(
        f"The operator's Jacobian has shape {jacobian.shape}. "
        f"Return (members, observations, state), here {(n, p, d)}."
    )


def _jacobian(likelihood: Likelihood, x: Array, predicted: Array) -> Array:
    """The operator's own, or else the least-squares fit of the predictions to the members."""
    jacobian = likelihood.operator.jacobian(x)
    if jacobian is not None:
        return jacobian
    if likelihood.operator.is_linear:
        return likelihood.operator(np.eye(x.shape[1])).T
    scales = _as_scales(x.std(axis=0))
    slopes = np.linalg.lstsq(centred(x)[1] / scales, centred(predicted)[1])[0]
    return np.asarray(slopes.T / scales)


@jit
def _prior_score(x: Array, setup: _Setup) -> Array:
    """∇log prior(x) = P (Σⱼ wⱼ cⱼ − x), over the centres c, where wⱼ ∝ exp(x P cⱼ − ½ cⱼ P cⱼ)."""
    shares = row_products(x, setup.precise_centres)
    offsets = squared_lengths(setup.centres, setup.precise_centres)
    for i in range(len(x)):  # log-sum-exp, since the components can be very narrow
        largest = -np.inf
        for j in range(len(offsets)):
            shares[i, j] -= 0.5 * offsets[j]
            largest = max(largest, shares[i, j])
        total = 0.0
        for j in range(len(offsets)):
            shares[i, j] = exponential(shares[i, j] - largest)
            total += shares[i, j]
        for j in range(len(offsets)):
            shares[i, j] /= total
    towards = product(shares, setup.centres)
    for i in range(len(x)):
        for k in range(x.shape[1]):
            towards[i, k] -= x[i, k]
    return product(towards, setup.precision)


@jit
def _descend(x: Array, squares: Array, misfit_gradient: Array, setup: _Setup) -> None:
    """One Adagrad step in place: g = scales × φ, squares += g², x += rates × g / √(squares + 1e-8).

    With M = metric_root metric_rootᵀ, the kernel's gradient is k M (xᵢ − xⱼ), so that
    N φ(xᵢ) = Σⱼ kᵢⱼ (∇log prior(xⱼ) − ∇h(xⱼ) − M xⱼ) + M xᵢ Σⱼ kᵢⱼ.
    """
    n, d = x.shape
    scaled = product(x, setup.metric_root)
    kernel = kernel_matrices(RBF_CODE, 1.0, scaled, scaled)[0]
    repulsion = row_products(scaled, setup.metric_root)  # M x
    source = _prior_score(x, setup)
    for i in range(n):
        for k in range(d):
            source[i, k] -= misfit_gradient[i, k] + repulsion[i, k]
    direction = product(kernel, source)
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += kernel[i, j]
        for k in range(d):
            step = (direction[i, k] + total * repulsion[i, k]) / n * setup.scales[k]
            squares[i, k] += step * step
            x[i, k] += setup.rates[k] * step / np.sqrt(squares[i, k] + 1e-8)


@jit
def _descend_affine(
    x: Array, squares: Array, offset: Array, slope: Array, setup: _Setup, iterations: int
) -> None:
    """All the steps of `_descend`, for the gradient ∇h(x) = offset + x · slope."""
    for _ in range(iterations):
        gradient = product(x, slope)
        for i in range(len(x)):
            for k in range(len(offset)):
                gradient[i, k] += offset[k]
        _descend(x, squares, gradient, setup)
