"""The loop over pseudo-time, from the prior at t = 0 to the posterior at t = 1.

It is written once. Compiled, it serves linear operators with Gaussian errors; run as Python, it
calls back for any other likelihood, kernel or baseline.
"""

import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import log_evidence_of, spectrum_of, square_root_update
from dafilter._numerics.linalg import all_finite, product
from dafilter._numerics.weights import effective_size, normalised
from dafilter._support.arguments import Array
from dafilter.kme._flow.scheme import Anchor, Scheme
from dafilter.kme._flow.velocity import Motion, compiled_motion
from dafilter.kme._kernel_matrices import squared_lengths

_FARTHEST_MOVE = 0.1  # of any member in one step, in the ensemble's standard deviations
_KALMAN_STRIDE = 0.3  # the step times the largest ratio of prior to error variance
_PATIENCE = 150  # steps, after which ε rises tenfold every 50
_MOST_STEPS = 600
_ANCHOR_GAIN = 15.0


class Affine(NamedTuple):
    """Residuals z = offset + x · slope, and h = ½ |z|² + constant."""

    offset: Array
    slope: Array
    constant: float


class Callbacks(NamedTuple):
    """Any other problem. `accepted` is told the length of each step that is kept."""

    evaluate: Callable[[Array], tuple[Array, Array]]
    motion: Callable[..., Motion]
    accepted: Callable[[float], None]


class Outcome(NamedTuple):
    members: Array
    reached: float  # the pseudo-time; 1 unless the flow gave up
    steps: int
    regularisation: float  # the largest that was used
    log_evidence: float
    anchored: bool


@jit
def _affine_misfits(problem: Affine, x: Array) -> tuple[Array, Array]:
    residuals = product(x, problem.slope)
    h = np.full(len(x), problem.constant)
    for i in range(len(x)):
        total = 0.0
        for k in range(len(problem.offset)):
            residuals[i, k] += problem.offset[k]
            total += residuals[i, k] ** 2
        h[i] += 0.5 * total
    return h, residuals


# What the loops ask of their problem. In Python it is `Callbacks`; compiled, it is `Affine`, and
# `_for_affine` puts other functions in their place.


def _evaluate(problem: Callbacks, x: Array) -> tuple[Array, Array]:
    return problem.evaluate(x)


def _motion(problem: Callbacks, arguments: Any) -> Motion:
    return problem.motion(*arguments)


def _accepted(problem: Callbacks, dt: float) -> None:
    problem.accepted(dt)


@jit
def _affine_motion(problem: Affine, arguments: Any) -> Motion:
    return compiled_motion(*arguments)


@jit
def _affine_accepted(problem: Affine, dt: float) -> None:
    pass


def _for_affine(loop: Any) -> Any:
    own = {"_evaluate": _affine_misfits, "_motion": _affine_motion, "_accepted": _affine_accepted}
    return jit(types.FunctionType(loop.__code__, globals() | own))


@jit
def _scaled(values: Array, factor: float, shift: float) -> Array:
    result = np.empty_like(values)
    for i in range(len(values)):
        result[i] = factor * values[i] + shift
    return result


@jit
def _mean(values: Array) -> float:
    total = 0.0
    for value in values:
        total += value
    return total / len(values)


@jit
def _moved(x: Array, velocity: Array, dt: float) -> Array:
    result = np.empty_like(x)
    for i in range(x.shape[0]):
        for k in range(x.shape[1]):
            result[i, k] = x[i, k] + dt * velocity[i, k]
    return result


@jit
def _anchor_gain(h: Array) -> float:
    """Anchor only if importance sampling can be trusted.

    That needs enough effective members, and many near the top weight: otherwise the likelihood
    peaks beyond the ensemble, where weights cannot reach but the flow can.
    """
    weights = normalised(_scaled(h, -1.0, 0.0))[0]
    largest, near_top = 0.0, 0
    for weight in weights:
        largest = max(largest, weight)
    for weight in weights:
        near_top += weight > 0.5 * largest
    return _ANCHOR_GAIN if effective_size(weights) >= 30 and near_top >= 15 else 0.0


def _fixed_steps(x: Array, problem: Any, scheme: Scheme) -> Outcome:
    """Algorithm 1 of the paper."""
    dt, log_evidence, regularisation = 1 / scheme.steps, 0.0, 0.0
    no_anchor = Anchor(x, np.zeros(0), 0.0)
    for _ in range(scheme.steps):
        h, residuals = _evaluate(problem, x)
        mean = _mean(h)
        motion = _motion(problem, (x, _scaled(h, 1.0, -mean), residuals, no_anchor, scheme, 1.0))
        x = _moved(x, motion.velocity, dt)
        if not all_finite(x):
            break
        _accepted(problem, dt)
        log_evidence -= dt * mean
        regularisation = max(regularisation, motion.regularisation)
    return Outcome(x, 1.0, scheme.steps, regularisation, log_evidence, False)


def _adaptive_steps(x: Array, problem: Any, scheme: Scheme) -> Outcome:
    h, residuals = _evaluate(problem, x)
    prior, prior_h = x, h
    gain = _anchor_gain(h) if scheme.may_anchor else 0.0
    t, steps, log_evidence, regularisation = 0.0, 0, 0.0, 0.0
    boost, caution, sharpness = 1.0, 1.0, 0.0
    for attempt in range(_MOST_STEPS):
        if attempt >= _PATIENCE and attempt % 50 == 0:
            boost *= 10
        mean = _mean(h)
        anchor = Anchor(prior, normalised(_scaled(prior_h, -t, 0.0))[0], gain)
        # Once a linear likelihood outweighs the prior, Kalman's flow is right whatever the
        # prior's shape, and the correction would only pile up sampling noise.
        fading = 1 + min(t * sharpness / 3, 1e3) ** 6 if scheme.fades else 1.0
        motion = _motion(
            problem, (x, _scaled(h, 1.0, -mean), residuals, anchor, scheme, boost * fading)
        )
        if not motion.speed < np.inf:
            break
        dt = min(1 - t, caution / max(motion.speed / _FARTHEST_MOVE, 1 / scheme.longest_step))
        moved, gained = x, 0.0
        if scheme.kalman:
            spectrum = spectrum_of(residuals)
            for eigenvalue in spectrum.eigenvalues:
                sharpness = max(sharpness, eigenvalue)
                dt = _KALMAN_STRIDE / eigenvalue if dt * eigenvalue > _KALMAN_STRIDE else dt
            moved = square_root_update(x, spectrum, dt)
            # The Gaussian part of the evidence is known exactly; only the rest is integrated.
            gaussian = 0.5 * _mean(squared_lengths(residuals, residuals))
            gained = log_evidence_of(spectrum, dt) - dt * (mean - gaussian)
        moved = _moved(moved, motion.velocity, dt)
        if not all_finite(moved):
            break
        next_h, next_residuals = _evaluate(problem, moved)
        if not abs(_mean(next_h)) < np.inf:  # a member has left the likelihood's support
            caution /= 4
            continue
        _accepted(problem, dt)
        log_evidence += gained if scheme.kalman else -dt * (mean + _mean(next_h)) / 2
        x, h, residuals, steps = moved, next_h, next_residuals, steps + 1
        regularisation = max(regularisation, motion.regularisation)
        t, caution = t + dt, min(1.0, 2 * caution)
        if t > 1 - 1e-12:
            t = 1.0
            break
    return Outcome(x, t, steps, regularisation, log_evidence, gain > 0)


fixed_steps, adaptive_steps = _for_affine(_fixed_steps), _for_affine(_adaptive_steps)


def integrate_compiled(x: Array, problem: Affine, scheme: Scheme) -> Outcome:
    return (fixed_steps if scheme.steps else adaptive_steps)(x, problem, scheme)


def integrate_calling_back(x: Array, problem: Callbacks, scheme: Scheme) -> Outcome:
    return (_fixed_steps if scheme.steps else _adaptive_steps)(x, problem, scheme)
