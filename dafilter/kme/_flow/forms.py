"""KME-dynamics: choose the coordinates and the fastest form, then run the flow."""

import math
from collections.abc import Callable

import numpy as np

from dafilter._core.ensemble import name_members
from dafilter._core.error_law import density_terms
from dafilter._core.likelihood import Likelihood, LikelihoodLike, is_linear_gaussian, misfit
from dafilter._core.operator import predict
from dafilter._numerics.linalg import left_singular_by_gram
from dafilter._support.arguments import Array, as_floats
from dafilter._support.capacity import require_memory
from dafilter._support.errors import DivergenceError, InputError
from dafilter.kme._flow.euler import euler_flow
from dafilter.kme._flow.general import GeneralMotion
from dafilter.kme._flow.integrate import (
    Affine,
    Callbacks,
    Outcome,
    integrate_calling_back,
    integrate_compiled,
)
from dafilter.kme._flow.low_rank import most_features
from dafilter.kme._flow.scheme import Scheme
from dafilter.kme._flow.velocity import compiled_motion
from dafilter.kme._frame import span_of
from dafilter.kme._kernel_matrices import OTHER_CODE, QUADRATIC_CODE, RBF_CODE
from dafilter.kme._kernels import Kernel

Baseline = Callable[[Array], Array]

MOST_IN_ONE_LOOP = 200  # members; beyond that BLAS makes better use of the cache


def flow(
    members: Array,
    likelihood: LikelihoodLike,
    kernel: Kernel,
    scheme: Scheme,
    baseline: Baseline | None = None,
    log_weights: Array | None = None,
) -> tuple[Outcome, Array | None]:
    """Move the members to the posterior. Given `log_weights`, return those at the end too."""
    n, d = members.shape
    weighted = log_weights is not None
    # The paper's weights use the Laplacian in all d dimensions, not just in the members' span.
    sees_only_span = scheme.whiten or (scheme.kernel < QUADRATIC_CODE and not weighted)
    origin, x, basis = np.zeros(d), members, None
    if d >= n and sees_only_span and baseline is None:
        origin, x, basis = span_of(members, standardise=scheme.whiten)

    if scheme.kernel >= QUADRATIC_CODE or scheme.kernel_penalty or not most_features(*x.shape):
        require_memory(48.0 * n * n, f"A flow of {n:,} members", "Use fewer members")

    def states(points: Array) -> Array:
        return points if basis is None else origin + points @ basis

    scheme = scheme._replace(fades=scheme.kalman and is_linear_gaussian(likelihood))
    general = weighted or baseline is not None or scheme.kernel == OTHER_CODE
    if not general and x.shape[1] < n and is_linear_gaussian(likelihood):
        assert isinstance(likelihood, Likelihood)
        problem = affine_residuals(likelihood, origin, np.eye(d) if basis is None else basis)
        outcome = _in_one_loop(x, problem, scheme)
        if outcome is None:
            _require_finite(misfit(likelihood, members))
            outcome = integrate_compiled(x, problem, scheme)
    else:
        _require_finite(misfit(likelihood, members))

        def evaluate(points: Array) -> tuple[Array, Array]:
            return _evaluate(likelihood, states(points), scheme.kalman)

        mover = GeneralMotion(kernel, evaluate, baseline and _checked(baseline), log_weights)
        motion = mover if general else compiled_motion
        outcome = integrate_calling_back(x, Callbacks(evaluate, motion, mover.accepted), scheme)
        log_weights = mover.log_weights
    # Adding only the change keeps whatever rounding put outside the span.
    moved = outcome.members.copy() if basis is None else members + (outcome.members - x) @ basis
    return outcome._replace(members=moved), log_weights


def _in_one_loop(x: Array, problem: Affine, scheme: Scheme) -> Outcome | None:
    """None if that form does not apply, is not the fastest, or met a system that is not positive."""
    given = scheme.bandwidth, scheme.regularisation, scheme.steps
    is_papers = all(given) and not (
        scheme.whiten or scheme.identity_metric or scheme.kernel_penalty
    )
    if not is_papers or scheme.kernel != RBF_CODE or len(x) > MOST_IN_ONE_LOOP:
        return None
    if most_features(*x.shape):
        return None
    moved, integral = euler_flow(x, problem.offset, problem.slope, *given, scheme.kalman)
    if not math.isfinite(integral):
        return None
    log_evidence = -integral - problem.constant
    return Outcome(moved, 1.0, scheme.steps, scheme.regularisation, log_evidence, False)


def affine_residuals(likelihood: Likelihood, origin: Array, basis: Array) -> Affine:
    """The residuals at origin + x · basis, in no more columns than x has."""
    y = likelihood.y
    predicted = predict(likelihood.operator, np.concatenate([origin[None], basis]), len(y))
    predicted[0] -= y
    whitened, constant = likelihood.error.standardise(np.zeros(len(y)), predicted)
    offset, slope = whitened[0], whitened[1:]
    if len(y) > len(basis):
        spectrum = left_singular_by_gram(np.ascontiguousarray(slope), len(slope))
        if spectrum is None:
            frame, triangle = np.linalg.qr(slope.T)
            reachable = offset @ frame
            rest = offset - frame @ reachable
            slope = triangle.T
        else:
            values, vectors = spectrum
            reachable = slope @ offset @ vectors / values
            rest = offset - vectors @ (reachable / values) @ slope
            slope = vectors * values
        constant += 0.5 * (rest @ rest)
        offset = reachable
    return Affine(offset, np.ascontiguousarray(slope), float(constant))


def _evaluate(
    likelihood: LikelihoodLike, members: Array, with_residuals: bool
) -> tuple[Array, Array]:
    """h and the residuals. Where they do not exist, h is NaN and the flow steps back."""
    nothing = np.zeros((len(members), 0))
    try:
        with np.errstate(all="ignore"):
            if not (with_residuals and isinstance(likelihood, Likelihood)):
                return misfit(likelihood, members), nothing
            predicted = likelihood.predict(members)
            h = density_terms(likelihood.error, likelihood.y, predicted).sum(axis=1)
            return h, np.ascontiguousarray(likelihood.error.standardise(likelihood.y, predicted)[0])
    except DivergenceError:
        return np.full(len(members), np.nan), nothing


def _require_finite(h: Array) -> None:
    if len(broken := np.flatnonzero(~np.isfinite(h))):
        raise DivergenceError(
            f"The negative log-likelihood is not finite for {name_members(broken.tolist())}. "
            "A flow needs it finite everywhere: soften it, or use a filter that weights members."
        )


def _checked(baseline: Baseline) -> Baseline:
    def velocity(members: Array) -> Array:
        result = as_floats(baseline(members), "The baseline velocity")
        if result.shape != members.shape:
            raise InputError(f"The baseline returned shape {result.shape}. Return {members.shape}.")
        return np.ascontiguousarray(result)

    return velocity
