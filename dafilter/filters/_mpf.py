"""The mapping particle filter."""

from __future__ import annotations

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
from dafilter.filters._mpf_domains import map_domains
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
        scale = kernel_scale or ("spread" if bandwidth is None else "state")
        self.kernel_scale = as_choice(scale, "kernel_scale", ("state", "noise", "spread"))
        if prior_score is not None:
            as_choice(prior_score, "prior_score", ("mixture", "gaussian"))
        self.prior_score = prior_score
        self.rate = None if rate is None else as_number(rate, "rate", above=0)
        self.iterations = as_count(iterations, "iterations", most=1e7)

    def analyse_whole(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        mean, x = centred(prior.members)
        gradient, back = _gradient_of(likelihood), None
        if prior.noise_free is None and (free := _free_columns(x)) is not None:
            # Steps that are scaled by component would tear apart those that follow from others.
            back, whole, centre = np.linalg.lstsq(x[:, free], x, rcond=None)[0], gradient, mean
            mean, x = np.zeros(len(free)), x.take(free, axis=1)
            gradient = lambda points: whole(centre + points @ back) @ back.T  # noqa: E731
        setup, squares = self._setup(prior, mean, x), np.zeros_like(x)
        if is_linear_gaussian(likelihood):  # the gradient is affine, so the loop needs no callback
            probes = gradient(mean + np.vstack([0 * mean, np.diag(setup.scales)]))
            slope = (probes[1:] - probes[0]) / setup.scales[:, None]
            _descend_affine(x, squares, probes[0], slope, setup, self.iterations)
        else:
            for _ in range(self.iterations):
                _descend(x, squares, np.ascontiguousarray(gradient(mean + x)), setup)
        mixture = float(len(setup.centres) > 1)
        return Analysis(
            Ensemble(mean + x if back is None else centre + x @ back),
            diagnostics={"mixture_prior": mixture},
        )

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
        by_spread = self.kernel_scale == "spread"
        settings = by_spread, self.bandwidth or 0.0, self.rate or 0.0, self.iterations
        map_domains(block, residuals, *settings, domains, 0, len(domains.starts) - 1)
        return Analysis(Ensemble(block))

    def _setup(self, prior: Ensemble, mean: Array, anomalies: Array) -> _Setup:
        n, d = anomalies.shape
        require_memory(40.0 * (n * n + d * d), "MPF", "Use fewer members, or another filter")
        spread = anomalies.std(axis=0, ddof=1)
        scales = np.where(spread > 0, spread, 1.0)
        noise = _definite_noise(prior)
        if noise is None and (self.prior_score == "mixture" or self.kernel_scale == "noise"):
            raise InputError(
                "MPF's mixture prior and noise-scaled kernel need model noise in every component. "
                "Give the model noise, or set prior_score = 'gaussian' and kernel_scale = 'spread'."
            )
        if noise is None or prior.noise_free is None or self.prior_score == "gaussian":
            standard = anomalies / scales
            values, vectors = np.linalg.eigh(standard.T @ standard / (n - 1))
            # Directions that the ensemble does not span are held as tightly as its thinnest one.
            values = np.maximum(values, values[values > 1e-10].min(initial=1.0))
            precision = vectors / values @ vectors.T / np.outer(scales, scales)
            centres = np.zeros((1, d))
        else:
            centres, precision = prior.noise_free - mean, noise.solve(np.eye(d))
        metric_root = np.diag(1 / scales) if self.kernel_scale == "spread" else np.eye(d)
        if noise is not None and self.kernel_scale == "noise":
            metric_root = noise.whiten(metric_root)
        typical = np.sqrt(2 * ((anomalies @ metric_root) ** 2).sum() / (n - 1)) or 1.0
        metric_root = metric_root / (self.bandwidth or typical)
        rates = 0.3 * spread if self.rate is None else np.full(d, self.rate)
        units = scales if self.rate is None else np.ones(d)
        precision = np.ascontiguousarray(precision)
        return _Setup(centres, centres @ precision, precision, metric_root, rates, units)


def _free_columns(anomalies: Array) -> Indices | None:
    """Those that the ones before them leave free. None if that is all, or too few members tell."""
    (n, d), scales = anomalies.shape, anomalies.std(axis=0)
    if np.linalg.matrix_rank(anomalies / np.where(scales > 0, scales, 1.0), 1e-9) in (
        0,
        n - 1,
        np.count_nonzero(scales),
    ):
        return None
    free, frame = [], np.zeros((n, 0))
    for k in range(d):
        rest = anomalies[:, k] - frame @ (frame.T @ anomalies[:, k])
        if (size := np.linalg.norm(rest)) > 1e-6 * scales[k]:
            free.append(k)
            frame = np.column_stack([frame, rest / size])
    return np.array(free)


def _definite_noise(prior: Ensemble) -> Covariance | None:
    if prior.noise_free is None or prior.noise_covariance is None:
        return None
    try:
        return Covariance(prior.noise_covariance, "The model's noise", definite=True)
    except InputError:
        return None


def _gradient_of(likelihood: LikelihoodLike) -> Callable[[Array], Array]:
    """∇h at each member."""

    def by_differences(x: Array) -> Array:
        result = np.zeros_like(x)
        for axis in np.flatnonzero(spread := x.std(axis=0)):
            shift = 1e-5 * spread[axis] * (np.arange(len(spread)) == axis)
            change = misfit(likelihood, x + shift) - misfit(likelihood, x - shift)
            result[:, axis] = change / (2 * shift[axis])
        return result

    def by_chain_rule(x: Array) -> Array:
        assert isinstance(likelihood, Likelihood)
        predicted = likelihood.predict(x)
        outer = likelihood.error.gradient(likelihood.y, predicted)
        jacobian = likelihood.operator.jacobian(x)
        if jacobian is None and likelihood.operator.is_linear:
            jacobian = likelihood.operator(np.eye(x.shape[1])).T
        elif jacobian is None:
            scales = np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
            jacobian = np.linalg.lstsq(centred(x)[1] / scales, centred(predicted)[1])[0].T / scales
        if jacobian.shape not in ((*outer.shape, x.shape[1]), (outer.shape[1], x.shape[1])):
            raise InputError(
                f"The operator's Jacobian has shape {jacobian.shape}. "
                f"Return (members, observations, state), here {(*outer.shape, x.shape[1])}."
            )
        return np.asarray(
            (outer[:, None] @ jacobian)[:, 0] if jacobian.ndim > 2 else outer @ jacobian
        )

    return by_chain_rule if isinstance(likelihood, Likelihood) else by_differences


@jit
def _prior_score(x: Array, setup: _Setup) -> Array:
    shares = row_products(x, setup.precise_centres)
    offsets = squared_lengths(setup.centres, setup.precise_centres)
    for i in range(len(x)):  # log-sum-exp, since the components can be very narrow
        largest, total = -np.inf, 0.0
        for j in range(len(offsets)):
            shares[i, j] -= 0.5 * offsets[j]
            largest = max(largest, shares[i, j])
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
    """One Adagrad step along the Stein direction, in place."""
    n, d = x.shape
    seen = product(x, setup.metric_root)
    kernel = kernel_matrices(RBF_CODE, 1.0, seen, seen)[0]
    repelled = row_products(seen, setup.metric_root)
    source = _prior_score(x, setup)
    for i in range(n):
        for k in range(d):
            source[i, k] -= misfit_gradient[i, k] + repelled[i, k]
    direction = product(kernel, source)
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += kernel[i, j]
        for k in range(d):
            step = (direction[i, k] + total * repelled[i, k]) / n * setup.scales[k]
            squares[i, k] += step * step
            x[i, k] += setup.rates[k] * step / np.sqrt(squares[i, k] + 1e-8)


@jit
def _descend_affine(
    x: Array, squares: Array, offset: Array, slope: Array, setup: _Setup, iterations: int
) -> None:
    for _ in range(iterations):
        gradient = product(x, slope)
        for i in range(len(x)):
            for k in range(len(offset)):
                gradient[i, k] += offset[k]
        _descend(x, squares, gradient, setup)
