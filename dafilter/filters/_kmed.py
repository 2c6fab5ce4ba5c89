"""KME-dynamics as an analysis step, plain and Kalman-adjusted."""

from __future__ import annotations

import math
import warnings
from typing import ClassVar, Unpack

import numpy as np

from dafilter._analysis.block_step import BlockStep
from dafilter._analysis.preparation import Predictions, Preparation
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike, misfit, require_likelihood
from dafilter._core.step import Adjustments, Analysis
from dafilter._localisation.domains import LocalDomains
from dafilter._numerics.kalman import (
    log_evidence_of,
    marginal_log_evidence,
    spectrum_of,
    square_root_update,
)
from dafilter._numerics.linalg import all_finite
from dafilter._numerics.weights import normalised
from dafilter._support.arguments import Array, as_flag
from dafilter._support.errors import DafilterWarning, InputError
from dafilter.kme._flow.domains import flow_by_domain
from dafilter.kme._flow.forms import Baseline, flow
from dafilter.kme._flow.options import scheme_for
from dafilter.kme._flow.scheme import Scheme, has_too_few_members
from dafilter.kme._frame import whitened
from dafilter.kme._kernel_matrices import QUADRATIC_CODE
from dafilter.kme._kernels import Kernel, as_kernel
from dafilter.kme._matching import equalised


class KMED(BlockStep):
    """KME-dynamics (Wang and Nüsken 2024): a flow that keeps the kernel mean embedding on course.

    It needs only values of the negative log-likelihood. With `bandwidth`, `regularisation` and
    `steps` all given, it is the paper's Algorithm 1 exactly; what is left out is chosen from the
    ensemble.

    Args:
        kernel: "rbf", "imq", "quadratic", a sum such as "rbf+quadratic", or a `Kernel`.
        bandwidth: σ, in the state's units.
        regularisation: ε.
        steps: equal Euler steps in pseudo-time.
        penalty: "identity" regularises with εI, and "kernel" with εK.
        metric: C is the ensemble's "covariance", or the "identity" (the kernel Fisher-Rao flow).
        baseline: a velocity v⁰, (N, d) → (N, d), which the kernel then only corrects.
        weighted: correct the flow's errors with importance weights (Algorithm 2).
    """

    _kalman: ClassVar[bool] = False
    needs_whole_state = True
    remedy = "Leave out `steps` so that they adapt, or raise `regularisation`."
    diagnostic_names = {
        "steps": "steps in pseudo-time",
        "regularisation": "largest regularisation used",
        "effective_size": "effective sample size of the analysis",
        "anchored": "1 where importance weights steered the flow",
        "kalman_adjusted": "1 where the Kalman-Bucy velocity was the baseline",
        "fallback": "share of the update left to a simpler method",
        "plain_log_evidence": "log evidence as estimated without the weights",
    }

    def __init__(
        self,
        kernel: Kernel | str = "rbf",
        bandwidth: float | None = None,
        regularisation: float | None = None,
        steps: int | None = None,
        *,
        penalty: str = "identity",
        metric: str = "covariance",
        baseline: Baseline | None = None,
        weighted: bool = False,
        **adjustments: Unpack[Adjustments],
    ) -> None:
        super().__init__(**adjustments)
        if baseline is not None and not callable(baseline):
            raise InputError(f"baseline must be a function of the members, not {baseline!r:.60}.")
        self.takes_weights = as_flag(weighted, "weighted")
        self._kernel = as_kernel(kernel, bandwidth)
        self._baseline = baseline
        self._scheme = scheme_for(
            self._kernel, regularisation, steps, metric, penalty, self._kalman, weighted
        )

    def analyse_whole(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        if self._kalman:
            require_likelihood(likelihood, self)
        members, log_weights = self._starting_point(prior)
        scheme = self._scheme_for(members, likelihood)
        outcome, log_weights = flow(
            members, likelihood, self._kernel, scheme, self._baseline, log_weights
        )
        members = outcome.members
        log_evidence = outcome.log_evidence
        if outcome.reached < 1:
            self._warn_of_stall()
            members, remaining_log_evidence = _finish_simply(
                members, likelihood, 1 - outcome.reached
            )
            log_evidence += remaining_log_evidence
        diagnostics = {
            "steps": outcome.steps,
            "regularisation": outcome.regularisation,
            "effective_size": len(members),
            "anchored": float(outcome.anchored),
            "kalman_adjusted": float(scheme.kalman),
            "fallback": 1 - outcome.reached,
        }
        posterior = Ensemble(members)
        if log_weights is None:
            return Analysis(posterior, log_evidence, diagnostics)
        if all_finite(members):
            # The weights correct the flow's errors, and their mean corrects its evidence.
            diagnostics["plain_log_evidence"] = log_evidence
            posterior = Ensemble(members, log_weights + log_evidence)
            assert posterior.log_weights is not None
            log_evidence = normalised(posterior.log_weights)[1] - math.log(len(members))
        diagnostics["effective_size"] = posterior.effective_size
        return Analysis(posterior, log_evidence, diagnostics)

    def prepare(self, predictions: Predictions, rng: np.random.Generator) -> Preparation | None:
        """The compiled local flow covers the bundled kernels, and errors that are normal."""
        is_compiled = self._scheme.kernel < QUADRATIC_CODE and not self._baseline
        if self.takes_weights or not (is_compiled and predictions.is_gaussian):
            return None
        residuals = predictions.residuals
        return Preparation(
            {"residuals": residuals.T},
            log_evidence=marginal_log_evidence(residuals) - predictions.constant,
            diagnostics={"effective_size": len(residuals)},
            seconds=1e-5 * len(residuals),
        )

    def apply(self, prepared: Preparation, block: Array, domains: LocalDomains | None) -> Analysis:
        assert domains is not None
        usual, if_few = self._schemes()
        reports = flow_by_domain(
            block,
            prepared.by_observation["residuals"].T,
            domains,
            usual._replace(fades=usual.kalman),
            if_few._replace(fades=if_few.kalman),
        )
        names = "steps", "regularisation", "anchored", "kalman_adjusted", "fallback"
        by_domain = dict(zip(names, reports.T, strict=True))
        if by_domain["fallback"].any():
            self._warn_of_stall()
        return Analysis(Ensemble(block), diagnostics=by_domain)

    def _warn_of_stall(self) -> None:
        warnings.warn(
            f"{type(self).__name__}'s flow stalled, and a simpler method finished the update. "
            "The diagnostic `fallback` says how much of it. More members may help.",
            DafilterWarning,
            stacklevel=3,
        )

    def _schemes(self) -> tuple[Scheme, Scheme]:
        """The usual scheme, and the one for members that are too few to give their own moments.

        With so few, a plain flow becomes Kalman-adjusted, unless the user has tuned it.
        """
        scheme = self._scheme
        adjusted = scheme._replace(kalman=True)
        if self.localisation is not None:
            adjusted = adjusted._replace(longest_step=0.25)  # each domain's correction is small
        if scheme.kalman:
            return adjusted, adjusted
        is_tuned = not scheme.whiten or scheme.regularisation or scheme.steps or self._baseline
        if is_tuned:
            return scheme, scheme
        return scheme, adjusted

    def _scheme_for(self, members: Array, likelihood: LikelihoodLike) -> Scheme:
        usual, if_few = self._schemes()
        # A bare function has no residuals, which the Kalman-Bucy velocity needs.
        if usual == if_few or not isinstance(likelihood, Likelihood):
            return usual
        n, d = members.shape
        rank = whitened(members).rank if d < n else n - 1
        if has_too_few_members(n, rank):
            return if_few
        return usual

    def _starting_point(self, prior: Ensemble) -> tuple[Array, Array | None]:
        """The members and their log-weights, if weights are used. The weights have a mean of 1."""
        n = len(prior.members)
        if not self.takes_weights:
            return prior.members, None
        if prior.log_weights is None:
            return prior.members, np.zeros(n)
        if prior.effective_size < n / 2:  # else the weights of a cycle would degenerate
            return equalised(prior.members, prior.weights), np.zeros(n)
        return prior.members, prior.log_weights - normalised(prior.log_weights)[1] + math.log(n)


class KAKMED(KMED):
    """Kalman-adjusted KME-dynamics: the Kalman-Bucy flow, with a kernel correction.

    It takes the arguments of `KMED`, and needs a `Likelihood`.
    """

    _kalman = True


def _finish_simply(members: Array, likelihood: LikelihoodLike, power: float) -> tuple[Array, float]:
    """Assimilate what the flow left: by a Kalman step, or else by weights."""
    if isinstance(likelihood, Likelihood):
        residuals, constant = likelihood.residuals(members)
        spectrum = spectrum_of(residuals)
        log_evidence = log_evidence_of(spectrum, power) - power * constant
        return square_root_update(members, spectrum, power), log_evidence
    weights, log_total = normalised(-power * misfit(likelihood, members))
    return equalised(members, weights), log_total - math.log(len(members))
