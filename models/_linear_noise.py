"""The noise that a linear model gathers in a part of a step.

A step x ← A x + noise, with covariance Q, is one unit of time of the process dx = L x dt + dw, where
L = log A and w has the covariance S per unit of time. After a time f its noise has the covariance

    Q(f) = ∫ exp(L s) S exp(L s)ᵀ ds, from 0 to f.

S is found from Q(1) = Q. Any way of cutting a step into parts then adds up to Q.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dafilter._support.arguments import Array

_SHORT = 1e-4  # a time this short beside the process' own is integrated by the midpoint rule
_ROUNDING = 1e-6


class ContinuousProcess(NamedTuple):
    drift: Array  # L
    diffusion: Array  # S

    def noise_over(self, fraction: float) -> Array:
        """Q(f), by the exponential of one block matrix (Van Loan 1978)."""
        size = len(self.drift)
        scale = abs(self.diffusion).max()
        block = np.block([[-self.drift, self.diffusion / scale], [0 * self.drift, self.drift.T]])
        exponential = scipy.linalg.expm(block * fraction)
        covariance = scale * exponential[size:, size:].T @ exponential[:size, size:]
        return _without_negative_part(covariance)


def process_behind(matrix: Array, noise: Array) -> ContinuousProcess | None:
    """None if no process has such steps, as when noise moves a speed but not its position."""
    with warnings.catch_warnings():  # SciPy warns of errors far below those that matter here
        warnings.filterwarnings("ignore", "logm result may be inaccurate")
        drift = scipy.linalg.logm(matrix).real
    length = 1.0
    covariance = noise
    while length * np.linalg.norm(drift, 1) > _SHORT:
        # Two halves make a whole: Q(2 h) = B Q(h) Bᵀ + Q(h), where B = exp(L h).
        length /= 2
        forward = scipy.linalg.expm(drift * length)
        backward = scipy.linalg.expm(-drift * length)
        covariance = scipy.linalg.solve_sylvester(backward, forward.T, backward @ covariance)
    to_the_middle = scipy.linalg.expm(-drift * length / 2)
    diffusion = to_the_middle @ covariance @ to_the_middle.T / length
    scales = _scales(np.maximum(noise.diagonal(), abs(diffusion.diagonal())))
    if np.linalg.eigvalsh(diffusion / scales).min() < -_ROUNDING:
        return None
    return ContinuousProcess(drift, diffusion)


def _without_negative_part(covariance: Array) -> Array:
    """Rounding can leave a tiny negative variance in a direction that has none."""
    scales = _scales(abs(covariance.diagonal()))
    values, vectors = np.linalg.eigh(covariance / scales)
    if values[0] >= 0:
        return covariance
    return (vectors * values.clip(0)) @ vectors.T * scales


def _scales(variances: Array) -> Array:
    """What turns a covariance into correlations, so that the components' units do not matter."""
    deviations = np.sqrt(np.where(variances > 0, variances, 1.0))
    return np.outer(deviations, deviations)
