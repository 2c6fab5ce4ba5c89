"""The iterative ensemble Kalman filter and smoother."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Unpack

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

_LOST = 1.6  # times the χ² of the residuals that a good fit stays below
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
        members, rerun, size = prior.members, prior.rerun, prior.members.shape[1]
        controls = members
        if rerun is not None and prior.origin is not None:
            noise_free = rerun(prior.origin) if prior.noise_free is None else prior.noise_free
            controls = np.hstack([prior.origin, members - noise_free])
        domains = local_domains(prior, likelihood, self.localisation)
        fit = _Whole(controls) if domains is None else _ByDomain(controls, domains, size)
        residuals_of = _with_fixed_limits(likelihood, members)
        for iteration in range(1, self.iterations + 1):  # noqa: B007
            residuals, constant = residuals_of(members)
            members, move = fit.step(np.ascontiguousarray(residuals))
            if rerun is not None and controls is not prior.members:
                members = rerun(members[:, :size]) + members[:, size:]
            if move < self.tolerance or not all_finite(members):
                break
        return Analysis(Ensemble(members), fit.log_evidence - constant, {"iterations": iteration})


class IEnKS(IEnKF):
    """The iterative ensemble Kalman smoother (Bocquet and Sakov 2014): ensemble 4D-Var.

    It is the `IEnKF`, but it adjusts the state of `lag` cycles ago, and reruns the model from there.
    Each observation is assimilated once. The analysis is that of the present time. If the iteration
    ends far from the observations, it has found a false minimum. The smoother then takes one inflated
    Kalman step instead, and starts afresh from the present.

    Args:
        lag: in cycles, which are windows if the run has them. 1 gives the `IEnKF`.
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
        fitted, likelihood = (
            super().analyse(prior, likelihood, rng),
            require_likelihood(likelihood, self),
        )
        members, p = fitted.ensemble.members, len(likelihood.y)
        # A linear problem needs two iterations, and has no false minimum.
        is_lost = prior.rerun is not None and fitted.diagnostics["iterations"] > 2
        if is_lost and all_finite(members):
            misfit = float((likelihood.residuals(members)[0].mean(axis=0) ** 2).sum())
            is_lost = misfit > _LOST * (p + 5)
        if is_lost:
            mean, anomalies = centred(likelihood.residuals(prior.members)[0])
            needed = (mean @ mean - p) / (anomalies.var(axis=0, ddof=1).sum() + 1e-300)
            factor = math.sqrt(min(max(float(needed), 1.0), _HIGHEST_FACTOR))
            wider, domains = (
                inflated(prior.members, prior.weights, factor),
                local_domains(prior, likelihood, self.localisation),
            )
            fit = _Whole(wider) if domains is None else _ByDomain(wider, domains, wider.shape[1])
            members = fit.step(np.ascontiguousarray(mean + factor * anomalies))[0]
        return Analysis(
            Ensemble(members),
            fitted.log_evidence,
            fitted.diagnostics | {"restarted": float(is_lost)},
        )


def _with_fixed_limits(
    likelihood: Likelihood, prior: Array
) -> Callable[[Array], tuple[Array, float]]:
    """A censored value's stand-in is fitted to the prior. Fitted to an iterate, it would count less."""
    sides = censored_sides(likelihood.error, likelihood.y)
    if sides is None or not len(cut := np.flatnonzero(sides)):
        return likelihood.residuals
    predicted = likelihood.predict(prior)
    first, constant = likelihood.error.standardise(likelihood.y, predicted)
    (mean, x), (level, z) = (centred(table.take(cut, axis=1)) for table in (predicted, first))
    slopes = (x * z).sum(axis=0) / ((x**2).sum(axis=0) + 1e-300)

    def residuals(members: Array) -> tuple[Array, float]:
        own = likelihood.predict(members)
        result = likelihood.error.standardise(likelihood.y, own)[0]
        result[:, cut] = level + slopes * (own[:, cut] - mean)
        return result, constant

    return residuals


class _Whole:
    """The iteration, which keeps its last linearisation."""

    def __init__(self, controls: Array) -> None:
        self.controls, self.shift, self.log_evidence = controls, np.zeros(len(controls)), 0.0
        self.spectrum: Spectrum | None = None

    def step(self, residuals: Array) -> tuple[Array, float]:
        """From those of the last iterate, the next one and how far its mean has moved."""
        if (last := self.spectrum) is not None:
            residuals = _linearised(residuals, last.eigenvectors, last.eigenvalues, self.shift)
        self.spectrum, previous = spectrum_of(residuals), self.shift
        self.shift, self.log_evidence = (
            _shift_of(self.spectrum),
            log_evidence_of(self.spectrum, 1.0),
        )
        return square_root_update(self.controls, self.spectrum, 1.0), float(
            np.linalg.norm(self.shift - previous)
        )


class _ByDomain:
    """The same for each domain. Its evidence is the forecast's, with independent observations."""

    def __init__(self, controls: Array, domains: DomainBatches, size: int) -> None:
        (n, width), count = controls.shape, len(domains.counts)
        rank = min(n, int(domains.counts.max()))
        require_memory(
            8.0 * count * rank * n, "The localised iteration", "Use fewer members, or the LETKF"
        )
        self.controls, self.domains = controls, domains.with_columns(np.arange(width) % size)
        self.kept = np.zeros((count, rank, n)), np.zeros((count, rank)), np.zeros((count, n))
        self.is_reached = domains.counts > 0
        self.log_evidence = math.nan

    def step(self, residuals: Array) -> tuple[Array, float]:
        if math.isnan(self.log_evidence):
            self.log_evidence = marginal_log_evidence(residuals)
        members = self.controls.copy()
        moves = np.zeros(len(self.is_reached))

        def work(batch: LocalDomains, first: int, stop: int) -> None:
            offset = np.searchsorted(self.domains.starts, batch.starts[0])
            vectors, values, shifts = (table[offset:] for table in self.kept)
            _step_domains(
                members, residuals, batch, vectors, values, shifts, moves[offset:], first, stop
            )

        self.domains.each(work, 1e-6 * len(members))
        # Domains that nothing reaches never move, and must not make the others seem to have converged.
        reached = moves[self.is_reached]
        return members, float(np.sqrt(np.mean(reached))) if len(reached) else 0.0


@jit
def _step_domains(
    members: Array,
    residuals: Array,
    domains: LocalDomains,
    vectors: Array,
    values: Array,
    shifts: Array,
    moves: Array,
    first_domain: int,
    stop: int,
) -> None:
    """Update in place, with each domain's spectrum and shift, and fill in its squared move."""
    near = domains.near
    for domain in range(first_domain, stop):
        if near.starts[domain] == near.starts[domain + 1]:
            continue
        local = local_residuals(residuals, near, domain)
        spectrum = spectrum_of(_linearised(local, vectors[domain], values[domain], shifts[domain]))
        shift = _shift_of(spectrum)
        for i in range(len(shift)):
            moves[domain] += (shift[i] - shifts[domain, i]) ** 2
            shifts[domain, i] = shift[i]
        for j in range(len(spectrum.eigenvalues)):
            values[domain, j] = spectrum.eigenvalues[j]
            for i in range(len(shift)):
                vectors[domain, j, i] = spectrum.eigenvectors[j, i]
        store_domain(
            members,
            domains,
            domain,
            square_root_update(domain_members(members, domains, domain), spectrum, 1.0),
        )


@jit
def _shift_of(spectrum: Spectrum) -> Array:
    """The mean's displacement, as weights on the prior anomalies over √(N − 1)."""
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
def _linearised(residuals: Array, vectors: Array, values: Array, shift: Array) -> Array:
    """The prior's residuals, had everything been as linear as it is about the present iterate."""
    n, p = residuals.shape
    mean, anomalies = centred(residuals)
    components = product(vectors, anomalies)
    for j in range(len(components)):
        for k in range(p):
            components[j, k] *= np.sqrt(1 + values[j]) - 1
    result = column_products(vectors, components)
    for i in range(n):
        for k in range(p):
            result[i, k] += anomalies[i, k]
            mean[k] -= shift[i] * result[i, k] / np.sqrt(n - 1.0)
    for i in range(n):
        for k in range(p):
            result[i, k] += mean[k]
    return result
