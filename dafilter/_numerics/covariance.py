"""A covariance given as a scalar, a diagonal or a matrix, kept in its cheapest form."""

import functools
import math

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from dafilter._numerics.compiled import jit_in_place
from dafilter._support.arguments import Array, Indices, as_finite
from dafilter._support.errors import InputError

_ROUNDING = 1e-10
_NO_SCALES = np.zeros(0)


class Covariance:
    """`values` has 0, 1 or 2 dimensions. With `definite`, a singular covariance is refused."""

    def __init__(self, values: ArrayLike, name: str, *, definite: bool = False) -> None:
        array = as_finite(values, name).copy()
        if array.ndim > 2 or not array.size or (array.ndim == 2 and len(array) != array.shape[1]):
            raise InputError(
                f"{name} has shape {array.shape}. Give a number, a list or a square matrix."
            )
        if array.ndim == 2 and np.count_nonzero(array) == np.count_nonzero(array.diagonal()):
            array = array.diagonal().copy()
        self.values = array
        self.name = name
        self.definite = definite
        self.is_diagonal = array.ndim < 2
        self.size = len(array) if array.ndim else None
        self.variances = array if self.is_diagonal else array.diagonal()
        smallest = self.variances.min()
        if smallest < 0 or (definite and smallest == 0):
            wanted = "positive definite" if definite else "positive semi-definite"
            allowed = "above 0" if definite else "of 0 or more"
            raise InputError(
                f"{name} is not {wanted}: it holds the variance {smallest:g}. "
                f"Give variances {allowed}."
            )
        self.is_zero = not array.any()
        self._root = np.asarray(np.sqrt(array)) if self.is_diagonal else self._factorise()
        self._roots = self._root.reshape(-1)  # as the kernel takes those of a diagonal

    def _factorise(self) -> Array:
        # Judged as a correlation matrix, so that the components' units do not matter.
        scale = np.sqrt(np.where(self.variances > 0, self.variances, 1.0))
        correlation = self.values / np.outer(scale, scale)
        if abs(correlation - correlation.T).max() > 1e-8:
            raise InputError(f"{self.name} is not symmetric. Give a covariance matrix.")
        try:
            return scale[:, None] * np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(correlation)
        if values[0] < -_ROUNDING * values[-1]:
            raise InputError(
                f"{self.name} is not positive semi-definite: its correlations have the eigenvalue "
                f"{values[0]:.3g}. Check the entries off the diagonal."
            )
        if self.definite:
            raise InputError(f"{self.name} is singular. Add a small variance to its diagonal.")
        return np.asarray(scale[:, None] * vectors * np.sqrt(values.clip(0)))

    def require_size(self, size: int, counted: str) -> None:
        if self.size not in (None, size):
            raise InputError(
                f"{self.name} is for {self.size} components, but there are {size} {counted}. "
                f"Give one number, {size} numbers or a {size}×{size} matrix."
            )

    def matrix(self, size: int) -> Array:
        if self.is_diagonal:
            return np.eye(size) * self.values
        return self.values

    def block(self, indices: Indices) -> Array:
        if self.is_diagonal:
            return self.values[indices]
        return self.values[np.ix_(indices, indices)]

    def colour(self, white: Array) -> Array:
        """Turn rows of standard normal numbers into draws with this covariance."""
        if self.is_diagonal:
            return white * self._root
        return white @ self._root.T

    def whiten(self, rows: Array) -> Array:
        """The inverse of `colour`."""
        if self.is_diagonal:
            return rows / self._root
        solved = scipy.linalg.solve_triangular(self._root, rows.T, lower=True, check_finite=False)
        return np.ascontiguousarray(solved.T)

    def whitened_misfits(self, predicted: Array, y: Array) -> Array:
        """`whiten(predicted - y)`"""
        if self._suits_kernel(predicted, y):
            return self._by_kernel(predicted, y, _NO_SCALES)
        return self.whiten(predicted - y)

    def density_terms(self, predicted: Array, y: Array) -> Array:
        """Each whitened component's share of −log N(predicted − y; 0, C)."""
        if self._suits_kernel(predicted, y):
            return self._by_kernel(predicted, y, self.log_scales.reshape(-1))
        return 0.5 * self.whiten(predicted - y) ** 2 + self.log_scales

    def _suits_kernel(self, predicted: Array, y: Array) -> bool:
        """NumPy is slow along short rows, so the usual case is compiled, for one type of array."""
        if not (self.is_diagonal and _is_plain(predicted, 2) and _is_plain(y, 1)):
            return False
        return len(y) == predicted.shape[1] and self.size in (None, len(y))

    def _by_kernel(self, predicted: Array, y: Array, log_scales: Array) -> Array:
        result = np.empty(predicted.shape)
        _misfits_into(result, predicted, y, self._roots, log_scales)
        return result

    def solve(self, rows: Array) -> Array:
        if self.is_diagonal:
            return rows / self.values
        return np.asarray(scipy.linalg.cho_solve((self._root, True), rows.T, check_finite=False).T)

    @functools.cached_property
    def log_scales(self) -> Array:
        """Each whitened component's share of ½ log det(2π C)."""
        roots = self._root if self.is_diagonal else self._root.diagonal()
        return np.asarray(np.log(math.sqrt(2 * math.pi) * roots))

    @functools.cached_property
    def _summed_log_scales(self) -> float:
        return float(self.log_scales.sum())

    def log_normaliser(self, size: int) -> float:
        """½ log det(2π C)"""
        if self.size is None:  # one variance stands for all components
            return self._summed_log_scales * size
        return self._summed_log_scales


def _is_plain(values: object, dimensions: int) -> bool:
    if type(values) is not np.ndarray or values.ndim != dimensions:
        return False
    return values.dtype == _NO_SCALES.dtype and values.flags.carray


@jit_in_place
def _misfits_into(
    result: Array, predicted: Array, y: Array, roots: Array, log_scales: Array
) -> None:
    """z = (predicted − y) / root, or with log scales ½ z² + log scale. One of each may serve all."""
    stride = 0 if len(roots) == 1 else 1
    for i in range(len(predicted)):
        for k in range(len(y)):
            z = (predicted[i, k] - y[k]) / roots[k * stride]
            result[i, k] = 0.5 * z * z + log_scales[k * stride] if len(log_scales) else z


def with_variances(covariance: Array, size: int, variances: Array) -> Array:
    """The covariance of `size` components, followed by independent ones with these variances."""
    if covariance.ndim == 2:
        return np.asarray(scipy.linalg.block_diag(covariance, np.diag(variances)))
    return np.concatenate([np.broadcast_to(covariance, size), variances])


def root_of(covariance: Array, size: int) -> Array:
    """R with Rᵀ R = Q for a model's noise Q, with as few rows as Q has rank."""
    if covariance.ndim < 2:
        root = np.eye(size) * np.sqrt(covariance)
    else:
        root = Covariance(covariance, "The model's noise").colour(np.eye(size))
    return np.ascontiguousarray(root[(root**2 > 1e-14 * (root**2).sum(axis=0)).any(axis=1)])
