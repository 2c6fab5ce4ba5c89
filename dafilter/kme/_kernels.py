"""The kernel interface and the bundled kernels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from dafilter._support.arguments import Array, as_choice, as_number, as_vector
from dafilter._support.errors import InputError
from dafilter._support.settings import Configured


class Kernel(Configured, ABC):
    """A symmetric positive definite k(x, y). A subclass writes `value` and `gradient`.

    Every method takes points `x` (n, d) and `y` (m, d), and differentiates by x.
    """

    @abstractmethod
    def value(self, x: Array, y: Array) -> Array:
        """(n, m): the kernel between each of the points `x` (n, d) and `y` (m, d)."""

    @abstractmethod
    def gradient(self, x: Array, y: Array) -> Array:
        """(n, m, d): its derivatives by `x`, for each pair with `y`."""

    def hessian_trace(self, x: Array, y: Array, metric: Array) -> Array:
        """(n, m): tr(`metric` · Hessian) for each pair of `x` and `y`. By default, by differences."""
        total = np.zeros((len(x), len(y)))
        for axis, spread in enumerate(x.std(axis=0)):
            shift = 1e-5 * (spread or 1.0) * np.eye(x.shape[1])[axis]
            change = self.gradient(x + shift, y) - self.gradient(x - shift, y)
            total += change @ metric[axis] / (2 * shift[axis])
        return total

    def __add__(self, other: Kernel) -> Sum:
        return Sum([self, other])

    def __rmul__(self, weight: float) -> Sum:
        return Sum([self], [weight])

    def _has_units(self) -> bool:
        """Whether the kernel must see the state in its own units."""
        return True

    def _with_default_bandwidth(self, bandwidth: float) -> Kernel:
        return self


class _Radial(Kernel):
    """k = profile(|x − y|² / bandwidth²)"""

    def __init__(self, bandwidth: float | None = None) -> None:
        self.bandwidth = None if bandwidth is None else as_number(bandwidth, "bandwidth", above=0)

    @abstractmethod
    def _profile(self, s: Array, derivative: int) -> Array: ...

    def _scaled(self, x: Array, y: Array) -> tuple[Array, Array, float]:
        if self.bandwidth is None:
            raise InputError(f"Outside a filter, give {type(self).__name__} its bandwidth.")
        differences = (x[:, None] - y[None]) / self.bandwidth
        return differences, np.einsum("ijk,ijk->ij", differences, differences), self.bandwidth

    def value(self, x: Array, y: Array) -> Array:
        return self._profile(self._scaled(x, y)[1], 0)

    def gradient(self, x: Array, y: Array) -> Array:
        differences, s, bandwidth = self._scaled(x, y)
        return differences * (2 / bandwidth * self._profile(s, 1))[..., None]

    def hessian_trace(self, x: Array, y: Array, metric: Array) -> Array:
        differences, s, bandwidth = self._scaled(x, y)
        along = np.einsum("ijk,ijk->ij", differences @ metric, differences)
        trace = 4 * self._profile(s, 2) * along + 2 * self._profile(s, 1) * np.trace(metric)
        return np.asarray(trace / bandwidth**2)

    def _has_units(self) -> bool:
        return self.bandwidth is not None

    def _with_default_bandwidth(self, bandwidth: float) -> Kernel:
        return self if self.bandwidth else type(self)(bandwidth)


class RBF(_Radial):
    """The Gaussian kernel, exp(−|x − y|² / 2σ²).

    Args:
        bandwidth: σ, in the state's units. By default a filter takes it from the ensemble.
    """

    def _profile(self, s: Array, derivative: int) -> Array:
        return np.asarray((-0.5) ** derivative * np.exp(-0.5 * s))


class InverseMultiquadric(_Radial):
    """(1 + |x − y|² / σ²)^(−½), which reaches further than the RBF kernel.

    Args:
        bandwidth: σ, in the state's units. By default a filter takes it from the ensemble.
    """

    def _profile(self, s: Array, derivative: int) -> Array:
        return np.asarray((1, -0.5, 0.75)[derivative] * (1 + s) ** (-0.5 - derivative))


class Quadratic(Kernel):
    """(x · y + 1)², which sees only means and covariances."""

    def value(self, x: Array, y: Array) -> Array:
        return np.asarray((x @ y.T + 1) ** 2)

    def gradient(self, x: Array, y: Array) -> Array:
        return np.asarray(2 * (x @ y.T + 1)[..., None] * y)

    def hessian_trace(self, x: Array, y: Array, metric: Array) -> Array:
        return np.tile(2 * ((y @ metric) * y).sum(axis=1), (len(x), 1))

    def _has_units(self) -> bool:
        return False


class Sum(Kernel):
    """Σ weight · kernel. Also written as `RBF(1) + 0.1 * Quadratic()`.

    Args:
        kernels: a list of them.
        weights: a number, or one for each.
    """

    def __init__(self, kernels: Sequence[Kernel], weights: Sequence[float] | float = 1.0) -> None:
        self.kernels = list(kernels)
        if not self.kernels or not all(isinstance(kernel, Kernel) for kernel in self.kernels):
            raise InputError("A sum takes one or more kernels, such as [RBF(1.0), Quadratic()].")
        self.weights = as_vector(weights, "weights", len(self.kernels))
        if self.weights.min() <= 0:
            raise InputError("A kernel's weight must be above 0.")

    def _total(self, terms: list[Array]) -> Array:
        return np.asarray(sum(w * term for w, term in zip(self.weights, terms, strict=True)))

    def value(self, x: Array, y: Array) -> Array:
        return self._total([kernel.value(x, y) for kernel in self.kernels])

    def gradient(self, x: Array, y: Array) -> Array:
        return self._total([kernel.gradient(x, y) for kernel in self.kernels])

    def hessian_trace(self, x: Array, y: Array, metric: Array) -> Array:
        return self._total([kernel.hessian_trace(x, y, metric) for kernel in self.kernels])

    def _has_units(self) -> bool:
        return any(kernel._has_units() for kernel in self.kernels)

    def _with_default_bandwidth(self, bandwidth: float) -> Kernel:
        parts = [kernel._with_default_bandwidth(bandwidth) for kernel in self.kernels]
        return Sum(parts, self.weights.tolist())


_BY_NAME: dict[str, type[_Radial]] = {"rbf": RBF, "imq": InverseMultiquadric}


def as_kernel(kernel: Kernel | str, bandwidth: float | None) -> Kernel:
    """A kernel from its name, or from names joined by "+"."""
    if not isinstance(kernel, Kernel):
        parts = [
            Quadratic()
            if as_choice(name, "kernel", [*_BY_NAME, "quadratic"]) == "quadratic"
            else _BY_NAME[name]()
            for name in str(kernel).replace(" ", "").split("+")
        ]
        kernel = parts[0] if len(parts) == 1 else Sum(parts)
    if bandwidth is None:
        return kernel
    return kernel._with_default_bandwidth(as_number(bandwidth, "bandwidth", above=0))


def has_units(kernel: Kernel) -> bool:
    return kernel._has_units()


def with_default_bandwidth(kernel: Kernel, bandwidth: float) -> Kernel:
    return kernel._with_default_bandwidth(bandwidth)
