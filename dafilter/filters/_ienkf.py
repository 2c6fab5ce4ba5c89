"""The iterative ensemble Kalman filter and smoother.

The controls are what the iteration adjusts: each member's starting state and model noise, or without
a model the member itself. Every iterate is a square-root Kalman update of the prior controls. Only the
residuals that it uses change: they are linearised anew about the iterate before.

S and δ are as in `_numerics.kalman`. An iterate's mean is the prior's plus wᵀX / √(N − 1), and its
anomalies are T X, where X are the prior's anomalies, w = (I + S Sᵀ)⁻¹ S δ and T = (I + S Sᵀ)^(−½).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Unpack

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import censored_sides
from dafilter._core.likelihood import Likelihood, LikelihoodLike, require_likelihood
from dafilter._core.step import Adjustments, Analysis, AnalysisStep
from dafilter._localisation.domains import (
    DomainBatches,
    LocalDomains,
    domain_members,
    local_residuals,
    store_domain,
)
from dafilter._numerics.anomalies import inflated
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import (
    Spectrum,
    log_evidence_of,
    marginal_log_evidence,
    spectrum_of,
    square_root_update,
)
from dafilter._numerics.linalg import all_finite, centred, column_products, product
from dafilter._support.arguments import Array, as_count, as_number
from dafilter._support.capacity import require_memory
from dafilter._tuning.auto import local_domains

_LOST = 1.6  # a good fit to p observations has a χ² below this many times p + 5
_HIGHEST_FACTOR = 25.0  # on the variance, at a restart


class IEnKF(AnalysisStep):
    """Gauss-Newton on the previous analysis, rerunning the model (Sakov and others 2012).

    Each member's model noise is updated along with its starting state. With a run's `window`, it fits
    all the observations in that. With `localisation`, each domain has its own Gauss-Newton steps, and
    the model is rerun for all at once (Bocquet 2016). Without a model, as in a single `update`, it
    iterates on the operator alone.

    Args:
        iterations: the most that it makes; each runs the model once more.
        tolerance: stop once the mean moves by less than this many prior standard deviations.
    """

    localises = True
    tapers_by_correlation = True
    reruns_model = True
    remedy = "Use more members, or shorter intervals between observations."
    diagnostic_names = {"iterations": "Gauss-Newton iterations"}

    def __init__(
        self, iterations: int = 10, tolerance: float = 1e-3, **adjustments: Unpack[Adjustments]
    ) -> None:
        super().__init__(**adjustments)
        self.iterations = as_count(iterations, "iterations")
        self.tolerance = as_number(tolerance, "tolerance", least=0)

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        likelihood = require_likelihood(likelihood, self)
        members = prior.members
        size = members.shape[1]
        rerun = None
        controls = members
        if prior.rerun is not None and prior.origin is not None:
            rerun = prior.rerun
            noise_free = prior.noise_free
            if noise_free is None:
                noise_free = rerun(prior.origin)
            controls = np.hstack([prior.origin, members - noise_free])
        solver = self._solver_for(controls, prior, likelihood)
        residuals_of = _residuals_function(likelihood, members)
        for iteration in range(1, self.iterations + 1):  # noqa: B007
            residuals, constant = residuals_of(members)
            members, move = solver.step(np.ascontiguousarray(residuals))
            if rerun is not None:  # the step gave starting states, followed by model noise
                members = rerun(members[:, :size]) + members[:, size:]
            if move < self.tolerance or not all_finite(members):
                break
        log_evidence = solver.log_evidence - constant
        return Analysis(Ensemble(members), log_evidence, {"iterations": iteration})

    def _solver_for(
        self, controls: Array, prior: Ensemble, likelihood: Likelihood
    ) -> _GaussNewton | _LocalGaussNewton:
        domains = local_domains(prior, likelihood, self.localisation)
        if domains is None:
            return _GaussNewton(controls)
        return _LocalGaussNewton(controls, domains, prior.members.shape[1])


class IEnKS(IEnKF):
    """The iterative ensemble Kalman smoother (Bocquet and Sakov 2014): ensemble 4D-Var.

    It is the `IEnKF`, but it adjusts the state of `lag` cycles ago, and reruns the model from there.
    Each observation is assimilated once. The analysis is that of the present time. If the iteration
    ends far from the observations, it has found a false minimum. The smoother then takes one inflated
    Kalman step instead, and starts afresh from the present.

    Args:
        lag: in cycles with observations, which are windows if the run has them. 1 gives the `IEnKF`.
        iterations, tolerance: as for the `IEnKF`.
    """

    lag = 1
    diagnostic_names = IEnKF.diagnostic_names | {"restarted": "1 where the iteration was given up"}

    def __init__(
        self,
        lag: int = 2,
        iterations: int = 10,
        tolerance: float = 1e-3,
        **adjustments: Unpack[Adjustments],
    ) -> None:
        super().__init__(iterations, tolerance, **adjustments)
        self.lag = as_count(lag, "lag")

    @property
    def rerun_cycles(self) -> int:  # type: ignore[override]
        return self.lag

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        fitted = super().analyse(prior, likelihood, rng)
        likelihood = require_likelihood(likelihood, self)
        members = fitted.ensemble.members
        is_lost = prior.rerun is not None and _is_false_minimum(fitted, likelihood)
        if is_lost:
            members = self._inflated_kalman_step(prior, likelihood)
        diagnostics = fitted.diagnostics | {"restarted": float(is_lost)}
        return Analysis(Ensemble(members), fitted.log_evidence, diagnostics)

    def _inflated_kalman_step(self, prior: Ensemble, likelihood: Likelihood) -> Array:
        """Update the forecast, once it is wide enough to explain the innovations."""
        mean, anomalies = centred(likelihood.residuals(prior.members)[0])
        excess = mean @ mean - len(likelihood.y)  # of χ², over what the errors alone would give
        variance_factor = excess / (anomalies.var(axis=0, ddof=1).sum() + 1e-300)
        factor = math.sqrt(min(max(float(variance_factor), 1.0), _HIGHEST_FACTOR))
        wider = inflated(prior.members, prior.weights, factor)
        solver = self._solver_for(wider, prior, likelihood)
        members, _ = solver.step(np.ascontiguousarray(mean + factor * anomalies))
        return members


def _is_false_minimum(fitted: Analysis, likelihood: Likelihood) -> bool:
    """Whether the iteration diverged, or ended far from the observations."""
    if fitted.diagnostics["iterations"] <= 2:
        return False  # a linear problem needs two iterations, and has no false minimum
    members = fitted.ensemble.members
    if not all_finite(members):
        return True
    residuals, _ = likelihood.residuals(members)
    chi_squared = float((residuals.mean(axis=0) ** 2).sum())
    return chi_squared > _LOST * (len(likelihood.y) + 5)


def _residuals_function(
    likelihood: Likelihood, prior: Array
) -> Callable[[Array], tuple[Array, float]]:
    """`likelihood.residuals`, but with one Gaussian approximation of each censored value throughout.

    It is fitted to the prior. An iterate already agrees with the value, so if the approximation were
    fitted to that, the value would count for less.
    """
    sides = censored_sides(likelihood.error, likelihood.y)
    if sides is None or not sides.any():
        return likelihood.residuals
    censored = np.flatnonzero(sides)
    prior_predicted = likelihood.predict(prior)
    prior_residuals, constant = likelihood.error.standardise(likelihood.y, prior_predicted)
    # The approximation is the line through the prior's residuals, against its predictions.
    mean_predicted, x = centred(prior_predicted.take(censored, axis=1))
    mean_residual, z = centred(prior_residuals.take(censored, axis=1))
    slopes = (x * z).sum(axis=0) / ((x**2).sum(axis=0) + 1e-300)

    def residuals_of(members: Array) -> tuple[Array, float]:
        predicted = likelihood.predict(members)
        residuals, _ = likelihood.error.standardise(likelihood.y, predicted)
        residuals[:, censored] = mean_residual + slopes * (predicted[:, censored] - mean_predicted)
        return residuals, constant

    return residuals_of


class _GaussNewton:
    """The iteration for the whole state. `spectrum` and `shift` give the last iterate's T and w."""

    def __init__(self, controls: Array) -> None:
        self.controls = controls
        self.spectrum: Spectrum | None = None
        self.shift = np.zeros(len(controls))
        self.log_evidence = 0.0

    def step(self, residuals: Array) -> tuple[Array, float]:
        """Take the last iterate's residuals. Returns the next iterate, and how far its mean moved."""
        last = self.spectrum
        if last is not None:
            residuals = _linearised(residuals, last.eigenvectors, last.eigenvalues, self.shift)
        spectrum = spectrum_of(residuals)
        shift = _shift_of(spectrum)
        move = float(np.linalg.norm(shift - self.shift))
        self.spectrum = spectrum
        self.shift = shift
        self.log_evidence = log_evidence_of(spectrum, 1.0)
        return square_root_update(self.controls, spectrum, 1.0), move


class _Iterates(NamedTuple):
    """The last iterate of each domain: the spectrum that gives its T, and its w."""

    eigenvectors: Array  # (domains, rank, N)
    eigenvalues: Array  # (domains, rank)
    shifts: Array  # (domains, N)

    def from_domain(self, first: int) -> _Iterates:
        """Views that count the domains from `first`, as a batch does."""
        return _Iterates(self.eigenvectors[first:], self.eigenvalues[first:], self.shifts[first:])


class _LocalGaussNewton:
    """An iteration for each local domain of a state that has `size` components.

    The evidence is the forecast's, with the observations taken as independent.
    """

    def __init__(self, controls: Array, domains: DomainBatches, size: int) -> None:
        n, width = controls.shape
        count = len(domains.counts)
        rank = min(n, int(domains.counts.max()))
        require_memory(
            8.0 * count * rank * n, "The localised iteration", "Use fewer members, or the LETKF"
        )
        self.controls = controls
        # A component's model noise lies in the domain of that component.
        self.domains = domains.with_columns(np.arange(width) % size)
        self.iterates = _Iterates(
            np.zeros((count, rank, n)), np.zeros((count, rank)), np.zeros((count, n))
        )
        self.is_reached = domains.counts > 0
        self.log_evidence = math.nan

    def step(self, residuals: Array) -> tuple[Array, float]:
        """Returns the next iterate, and the root mean square of how far the domains' means moved."""
        if math.isnan(self.log_evidence):
            self.log_evidence = marginal_log_evidence(residuals)
        members = self.controls.copy()
        squared_moves = np.zeros(len(self.is_reached))

        def work(batch: LocalDomains, first: int, stop: int) -> None:
            offset = int(np.searchsorted(self.domains.starts, batch.starts[0]))
            iterates = self.iterates.from_domain(offset)
            _step_domains(members, residuals, batch, iterates, squared_moves[offset:], first, stop)

        self.domains.each(work, 1e-6 * len(members))
        # Domains that nothing reaches never move, and must not make the others seem to have converged.
        if not self.is_reached.any():
            return members, 0.0
        return members, float(np.sqrt(np.mean(squared_moves[self.is_reached])))


@jit
def _step_domains(
    members: Array,
    residuals: Array,
    domains: LocalDomains,
    iterates: _Iterates,
    squared_moves: Array,
    first_domain: int,
    stop: int,
) -> None:
    """In each domain, x ← mean x + wᵀX / √(N − 1) + T X, from its tapered and linearised residuals.

    It replaces the domain's entry of `iterates`, and adds |w − the last w|² to `squared_moves`.
    """
    near = domains.near
    for domain in range(first_domain, stop):
        if near.starts[domain] == near.starts[domain + 1]:
            continue
        last_vectors = iterates.eigenvectors[domain]
        last_values = iterates.eigenvalues[domain]
        last_shift = iterates.shifts[domain]
        tapered = local_residuals(residuals, near, domain)
        spectrum = spectrum_of(_linearised(tapered, last_vectors, last_values, last_shift))
        shift = _shift_of(spectrum)
        for i in range(len(shift)):
            squared_moves[domain] += (shift[i] - last_shift[i]) ** 2
            last_shift[i] = shift[i]
        for j in range(len(spectrum.eigenvalues)):
            last_values[j] = spectrum.eigenvalues[j]
            for i in range(len(shift)):
                last_vectors[j, i] = spectrum.eigenvectors[j, i]
        updated = square_root_update(domain_members(members, domains, domain), spectrum, 1.0)
        store_domain(members, domains, domain, updated)


@jit
def _shift_of(spectrum: Spectrum) -> Array:
    """w = (I + S Sᵀ)⁻¹ S δ: the mean's displacement, as weights on the anomalies over √(N − 1)."""
    shift = np.zeros(spectrum.eigenvectors.shape[1])
    for j in range(len(spectrum.innovations)):
        for i in range(len(shift)):
            shift[i] += (
                spectrum.eigenvectors[j, i]
                * spectrum.innovations[j]
                / (1 + spectrum.eigenvalues[j])
            )
    return shift


@jit
def _linearised(residuals: Array, eigenvectors: Array, eigenvalues: Array, shift: Array) -> Array:
    """The prior's residuals, as the tangent at an iterate gives them.

    The iterate has the `residuals` m + A, and was made with T and w. The prior's anomalies are then
    B = T⁻¹ A, and its residuals are m − wᵀB / √(N − 1) + B.
    """
    n, p = residuals.shape
    mean, anomalies = centred(residuals)
    # T⁻¹ = I + Σ (√(1 + λ) − 1) vᵀ v, over the eigenvectors v and their eigenvalues λ.
    projections = product(eigenvectors, anomalies)
    for j in range(len(projections)):
        for k in range(p):
            projections[j, k] *= np.sqrt(1 + eigenvalues[j]) - 1
    result = column_products(eigenvectors, projections)
    for i in range(n):
        for k in range(p):
            result[i, k] += anomalies[i, k]
            mean[k] -= shift[i] * result[i, k] / np.sqrt(n - 1.0)
    for i in range(n):
        for k in range(p):
            result[i, k] += mean[k]
    return result
