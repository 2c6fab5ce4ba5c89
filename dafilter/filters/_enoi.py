"""Optimal interpolation with the covariance of a stored ensemble, and its hybrid."""

from __future__ import annotations

import functools
from os import PathLike
from pathlib import Path
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble, as_ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike, require_likelihood
from dafilter._core.step import Adjustments, Analysis, AnalysisStep
from dafilter._localisation.domains import LocalDomains, domain_members, local_residuals, one_domain
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import gaussian_log_evidence, marginal_log_evidence, spectrum_of
from dafilter._numerics.linalg import centred, product, row_products
from dafilter._support.arguments import Array, as_number
from dafilter._support.errors import InputError
from dafilter._tuning.auto import local_domains


class EnOI(AnalysisStep):
    """Ensemble optimal interpolation (Evensen 2003), alone or as a hybrid (Hamill and Snyder 2000).

    The background covariance is weight × scale × the static ensemble's, plus (1 − weight) × the
    running one's. The mean gets exactly that Kalman update. Each member has its own perturbed
    observations, so the spread shows the error of this very scheme. Alone, it needs two members.

    Args:
        static: an `Ensemble`, or states (M, d) such as snapshots of a long run. In a case file, a
            file as for `[prior]`.
        weight: the static share, from 0 to 1.
        scale: multiplies the static covariance. A climate varies more than a forecast errs.
    """

    localises = True
    tapers_by_correlation = True
    as_seen = None  # a released name; `static` now arrives on the prior's scale by itself

    def __init__(
        self,
        static: Ensemble | ArrayLike,
        weight: float = 1.0,
        scale: float = 1.0,
        **adjustments: Unpack[Adjustments],
    ) -> None:
        super().__init__(**adjustments)
        if isinstance(static, str | PathLike):
            raise InputError(
                f"static must be an ensemble. Pass read_ensemble({Path(static).name!r}, model)."
            )
        try:
            self.static = as_ensemble(static).members.copy()
        except InputError as error:
            raise InputError(str(error).replace("The prior", "The static ensemble")) from None
        self.weight = as_number(weight, "weight", least=0, most=1)
        self.scale = as_number(scale, "scale", above=0)
        if self.localisation == "auto" and self.weight == 1:
            raise InputError(
                "'auto' learns from the running ensemble. Give `localisation` a half-width."
            )

    @property
    def static_members(self) -> Array | None:
        return self.static

    @static_members.setter  # type: ignore[override]
    def static_members(self, members: Array) -> None:
        self.static = members

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        likelihood = require_likelihood(likelihood, self)
        size = prior.members.shape[1]
        static_anomalies = self._static_anomalies(size)
        mean, running_anomalies = centred(prior.members)
        residuals, constant = likelihood.residuals(prior.members)
        static_residuals = _static_residuals(likelihood, prior.members, mean + static_anomalies)
        mean_residual = residuals.mean(axis=0)
        state_anomalies = self._blended(running_anomalies, static_anomalies)
        residual_anomalies = self._blended(
            residuals - mean_residual, static_residuals - static_residuals.mean(axis=0)
        )
        # Perturbations with a mean of zero leave the mean with exactly Kalman's update.
        _, perturbations = centred(rng.standard_normal(residuals.shape))
        perturbed = residuals + perturbations

        domains = local_domains(prior, likelihood, self.localisation)
        if domains is None:
            domains = one_domain(size, len(likelihood.y))
            log_evidence = gaussian_log_evidence(residual_anomalies + mean_residual)
        else:
            log_evidence = marginal_log_evidence(residual_anomalies + mean_residual)
        members = prior.members.copy()
        work = functools.partial(
            _update_domains, members, perturbed, state_anomalies, residual_anomalies
        )
        domains.each(work, 1e-6 * (len(state_anomalies) - 1))
        return Analysis(Ensemble(members), log_evidence - constant)

    def _static_anomalies(self, size: int) -> Array:
        """Anomalies whose covariance is `scale` times the static ensemble's."""
        if self.static.shape[1] != size:
            raise InputError(
                f"The static ensemble has {self.static.shape[1]} components, but the prior has "
                f"{size}. Give states of one model."
            )
        _, anomalies = centred(self.static)
        scaled: Array = anomalies * self.scale**0.5
        return scaled

    def _blended(self, running: Array, static: Array) -> Array:
        """Both sets of anomalies as one ensemble, whose sample covariance is the hybrid's."""
        divisor = len(running) + len(static) - 1
        running_factor = np.sqrt(divisor * (1 - self.weight) / (len(running) - 1))
        static_factor = np.sqrt(divisor * self.weight / (len(static) - 1))
        return np.vstack([running_factor * running, static_factor * static])


def _static_residuals(likelihood: Likelihood, forecast: Array, static: Array) -> Array:
    """The residuals of `static` states, which lie about the forecast's mean.

    This linearises the operator about the forecast, over the static ensemble's spread.
    """
    n = len(forecast)
    predicted = likelihood.predict(np.vstack([forecast, static]))
    # A nonlinear operator biases the wider ensemble's predictions. Only their anomalies are wanted.
    predicted[n:] += predicted[:n].mean(axis=0) - predicted[n:].mean(axis=0)
    residuals, _ = likelihood.error.standardise(likelihood.y, predicted)
    return residuals[n:]


@jit
def _update_domains(
    members: Array,
    perturbed: Array,
    state_anomalies: Array,
    residual_anomalies: Array,
    domains: LocalDomains,
    first_domain: int,
    stop: int,
) -> None:
    """In each domain, x −= K z for each member's `perturbed` residuals z, in place.

    With the M rows of anomalies X and Z, the gain is K = XᵀZ (ZᵀZ + (M − 1) I)⁻¹. Both z and Z are
    tapered. It is applied through the eigenvectors v and eigenvalues λ of Z Zᵀ / (M − 1):

        K z = Σ (v Z z) (v X) / ((1 + λ) (M − 1)).
    """
    near = domains.near
    for domain in range(first_domain, stop):
        if near.starts[domain] == near.starts[domain + 1]:
            continue
        tapered = local_residuals(residual_anomalies, near, domain)
        spectrum = spectrum_of(tapered)
        coefficients = row_products(
            local_residuals(perturbed, near, domain), product(spectrum.eigenvectors, tapered)
        )
        for i in range(len(coefficients)):
            for j, eigenvalue in enumerate(spectrum.eigenvalues):
                factor = 0.0  # in a direction without variance, v Z is only rounding error
                if eigenvalue > 0:
                    factor = 1 / (1 + eigenvalue) / (len(state_anomalies) - 1)
                coefficients[i, j] *= factor
        patterns = product(spectrum.eigenvectors, domain_members(state_anomalies, domains, domain))
        changes = product(coefficients, patterns)
        for i in range(len(changes)):
            for k in range(changes.shape[1]):
                members[i, domains.components[domains.starts[domain] + k]] -= changes[i, k]
