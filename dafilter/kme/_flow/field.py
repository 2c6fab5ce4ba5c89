"""Vector fields −C Σⱼ aⱼ ∇k(·, xⱼ) for any kernel, from its tensor of gradients."""

import numpy as np

from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter.kme._flow.dense import regularised_solve
from dafilter.kme._flow.scheme import Scheme
from dafilter.kme._kernels import Kernel

_LARGEST_TENSOR = 500_000_000


class Fields:
    """The fields that one kernel spans on `points` (N, d), with `metric` C (d, d)."""

    def __init__(self, kernel: Kernel, points: Array, metric: Array) -> None:
        n, d = points.shape
        if n * n * d > _LARGEST_TENSOR:
            raise InputError(
                f"Weights, baselines and kernels of your own need an N×N×d tensor, here "
                f"{8e-9 * n * n * d:.0f} GB. Use fewer members, or a bundled kernel without weights."
            )
        self.kernel, self.points, self.metric = kernel, points, metric
        self.values = np.ascontiguousarray(kernel.value(points, points), dtype=np.float64)
        gradients = kernel.gradient(points, points)
        if self.values.shape != (n, n) or np.shape(gradients) != (n, n, d):
            raise InputError(
                f"{type(kernel).__name__} returned shapes {self.values.shape} and "
                f"{np.shape(gradients)}. Return {(n, n)} from value and {(n, n, d)} from gradient."
            )
        # [j, i] is the gradient of k(·, xⱼ) at xᵢ.
        self._gradients = np.ascontiguousarray(gradients.transpose(1, 0, 2))
        self._preconditioned = (self._gradients.reshape(-1, d) @ metric).reshape(n, n, d)

    def embed(self, vectors: Array, weights: Array) -> Array:
        """Σₗ wₗ ∇k(xᵢ, xₗ) · vectorsₗ"""
        return self._gradients.reshape(len(weights), -1) @ (weights[:, None] * vectors).ravel()

    def solve(
        self, rhs: Array, weights: Array, scheme: Scheme, share: float
    ) -> tuple[Array, float]:
        """The coefficients a, and the ε used."""
        n = len(weights)
        gram = (self._preconditioned * weights[:, None]).reshape(n, -1) @ self._gradients.reshape(
            n, -1
        ).T
        coefficients = rhs.copy()
        return coefficients, regularised_solve(gram, self.values, coefficients, scheme, share)

    def at_points(self, coefficients: Array) -> Array:
        return -np.tensordot(coefficients, self._preconditioned, 1)

    def at(self, coefficients: Array, x: Array) -> Array:
        return np.asarray(-(coefficients @ self.kernel.gradient(x, self.points)) @ self.metric)

    def divergence(self, coefficients: Array) -> Array:
        return -self.kernel.hessian_trace(self.points, self.points, self.metric) @ coefficients

    def fit_score(
        self, weights: Array, known: Array, scheme: Scheme, share: float, axes: Array
    ) -> Array:
        """Coefficients of the score, less its `known` part. `axes` marks the live dimensions."""
        laplacians = weights @ self.kernel.hessian_trace(self.points, self.points, np.diag(axes))
        return self.solve(laplacians + self.embed(known, weights), weights, scheme, share)[0]
