"""Optimal interpolation with the covariance of a stored ensemble, and its hybrid."""

from __future__ import annotations

import functools
from os import PathLike
from pathlib import Path
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble, as_ensemble
from dafilter._core.likelihood import LikelihoodLike, require_likelihood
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
        likelihood, (n, d) = require_likelihood(likelihood, self), prior.members.shape
        static = self.static
        if static.shape[1] != d:
            raise InputError(
                f"The static ensemble has {static.shape[1]} components, but the prior has {d}. "
                "Give states of one model."
            )
        # The operator is linearised about the forecast, over the static ensemble's own spread.
        anomalies, (mean, running) = centred(static)[1] * self.scale**0.5, centred(prior.members)
        residuals, constant = likelihood.residuals(prior.members)
        both = likelihood.predict(np.vstack([prior.members, mean + anomalies]))
        both[n:] += both[:n].mean(axis=0) - both[n:].mean(axis=0)
        seen = likelihood.error.standardise(likelihood.y, both)[0][n:]
        total = n + len(static) - 1
        shares = (
            np.sqrt(total * (1 - self.weight) / (n - 1)),
            np.sqrt(total * self.weight / (len(static) - 1)),
        )
        states = np.vstack([shares[0] * running, shares[1] * anomalies])
        spreads = np.vstack(
            [
                shares[0] * (residuals - residuals.mean(axis=0)),
                shares[1] * (seen - seen.mean(axis=0)),
            ]
        )
        misfits = residuals + centred(rng.standard_normal(residuals.shape))[1]
        domains, members = local_domains(prior, likelihood, self.localisation), prior.members.copy()
        work = functools.partial(_update_domains, members, misfits, states, spreads)
        (domains or one_domain(d, len(likelihood.y))).each(work, 1e-6 * total)
        evidence = gaussian_log_evidence if domains is None else marginal_log_evidence
        return Analysis(Ensemble(members), evidence(spreads + residuals.mean(axis=0)) - constant)


@jit
def _update_domains(
    members: Array,
    misfits: Array,
    states: Array,
    spreads: Array,
    domains: LocalDomains,
    first_domain: int,
    stop: int,
) -> None:
    """Take the gain of the anomalies `states` and `spreads` times each member's `misfits`."""
    near = domains.near
    for domain in range(first_domain, stop):
        if near.starts[domain] == near.starts[domain + 1]:
            continue
        local = local_residuals(spreads, near, domain)
        spectrum = spectrum_of(local)
        mixing = row_products(
            local_residuals(misfits, near, domain), product(spectrum.eigenvectors, local)
        )
        for i in range(len(mixing)):
            for j, value in enumerate(spectrum.eigenvalues):
                mixing[i, j] *= 1 / (1 + value) / (len(states) - 1) if value > 0 else 0.0
        changes = product(
            mixing, product(spectrum.eigenvectors, domain_members(states, domains, domain))
        )
        for i in range(len(changes)):
            for k in range(changes.shape[1]):
                members[i, domains.components[domains.starts[domain] + k]] -= changes[i, k]
