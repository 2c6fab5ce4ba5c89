"""BLAS and LAPACK for compiled code, on C-ordered float64 matrices.

Numba's own `np.linalg` takes seconds to compile, copies its arguments and has no symmetric
product, so these call the routines that SciPy exports. Fortran sees every matrix transposed.
"""

import numpy as np
import scipy.linalg.cython_blas  # noqa: F401  (loaded before thread limits are set)

from dafilter._numerics.compiled import jit
from dafilter._numerics.intrinsics import fortran_routine
from dafilter._numerics.small_eigen import small_eigen
from dafilter._support.arguments import Array

_PLAIN, _TRANSPOSED, _UPPER, _RIGHT, _VECTORS, _THIN = (np.uint8(ord(c)) for c in "NTURVS")
_SMALL = 48  # rows, below which a plain loop beats the call to LAPACK
_SMALL_EIGEN = 64


_dgemm = fortran_routine("blas", "dgemm")
_dsyrk = fortran_routine("blas", "dsyrk")
_dtrsm = fortran_routine("blas", "dtrsm")
_dpotrf = fortran_routine("lapack", "dpotrf")
_dgesv = fortran_routine("lapack", "dgesv")
_dsyevd = fortran_routine("lapack", "dsyevd")
_dgesvd = fortran_routine("lapack", "dgesvd")


@jit
def multiply_into(out: Array, a: Array, b: Array, flip_a: bool, flip_b: bool, keep: float) -> None:
    """out ← a b + keep · out, with either factor transposed on request."""
    rows, columns = out.shape
    inner = a.shape[0] if flip_a else a.shape[1]
    first = _TRANSPOSED if flip_b else _PLAIN
    second = _TRANSPOSED if flip_a else _PLAIN
    lda = max(a.shape[1], 1)
    ldb = max(b.shape[1], 1)
    ldc = max(columns, 1)
    _dgemm((first, second, columns, rows, inner, 1.0, b, ldb, a, lda, keep, out, ldc))


@jit
def product(a: Array, b: Array) -> Array:
    """a b"""
    out = np.empty((a.shape[0], b.shape[1]))
    multiply_into(out, a, b, False, False, 0.0)
    return out


@jit
def column_products(a: Array, b: Array) -> Array:
    """aᵀ b"""
    out = np.empty((a.shape[1], b.shape[1]))
    multiply_into(out, a, b, True, False, 0.0)
    return out


@jit
def row_products(a: Array, b: Array) -> Array:
    """a bᵀ"""
    out = np.empty((a.shape[0], b.shape[0]))
    multiply_into(out, a, b, False, True, 0.0)
    return out


@jit
def lower_gram_into(out: Array, a: Array) -> None:
    """The lower triangle of a aᵀ, at half the cost of the whole."""
    n, inner = a.shape
    _dsyrk((_UPPER, _TRANSPOSED, n, inner, 1.0, a, max(inner, 1), 0.0, out, n))


@jit
def cholesky(a: Array) -> bool:
    """Overwrite the lower triangle of `a` with L, where a = L Lᵀ. False if `a` is not positive."""
    n = len(a)
    if n >= _SMALL:
        return bool(_dpotrf((_UPPER, n, a, n, 0)) == 0)
    for j in range(n):
        inverse = 0.0
        for i in range(j, n):
            total = a[i, j]
            for k in range(j):
                total -= a[i, k] * a[j, k]
            if i == j:
                if not total > 0:
                    return False
                inverse = 1 / np.sqrt(total)
            a[i, j] = total * inverse
    return True


@jit
def triangular_solve(factor: Array, b: Array) -> None:
    """b ← L⁻¹ b for a matrix b, with L in the lower triangle of `factor`."""
    n, columns = b.shape
    _dtrsm((_RIGHT, _UPPER, _PLAIN, _PLAIN, columns, n, 1.0, factor, n, b, columns))


@jit
def cholesky_solve(factor: Array, b: Array) -> None:
    """b ← (L Lᵀ)⁻¹ b for one vector, with L in the lower triangle of `factor`."""
    n = len(b)
    for i in range(n):
        total = b[i]
        for j in range(i):
            total -= factor[i, j] * b[j]
        b[i] = total / factor[i, i]
    for i in range(n - 1, -1, -1):
        solved = b[i] / factor[i, i]
        b[i] = solved
        for j in range(i):
            b[j] -= factor[i, j] * solved


@jit
def inverse_of(a: Array) -> Array:
    """a⁻¹, or NaN if `a` is singular. It overwrites `a`."""
    n = len(a)
    inverse = np.zeros((n, n))
    for i in range(n):
        inverse[i, i] = 1.0
    if _dgesv((n, n, a, n, np.empty(n, np.int32), inverse, n, 0)):
        inverse.fill(np.nan)
    return inverse


@jit
def eigen(a: Array) -> Array:
    """Rising eigenvalues of a symmetric matrix, whose rows become the eigenvectors."""
    return small_eigen(a) if len(a) <= _SMALL_EIGEN else lapack_eigen(a)


@jit
def lapack_eigen(a: Array) -> Array:
    """As `eigen`. For a small matrix it takes a few microseconds more, but far less to compile."""
    n = len(a)
    values = np.empty(n)
    work = np.empty(1 + 6 * n + 2 * n * n)
    indices = np.empty(3 + 5 * n, np.int32)
    if _dsyevd((_VECTORS, _UPPER, n, a, n, values, work, len(work), indices, len(indices), 0)):
        values.fill(np.nan)
    return values


@jit
def left_singular(a: Array) -> tuple[Array, Array]:
    """Falling singular values of `a` (n, m), and its left singular vectors as columns."""
    n, m = a.shape
    rank = min(n, m)
    values = np.empty(rank)
    vectors = np.empty((n, rank))
    work = np.empty(64 * rank + 5 * max(n, m))
    spare = a.copy()
    if _dgesvd((_PLAIN, _THIN, m, n, spare, m, values, work, 1, vectors, rank, work, len(work), 0)):
        values.fill(np.nan)
    return values, vectors


def left_singular_by_gram(a: Array, rank: int) -> tuple[Array, Array] | None:
    """The first `rank` of `left_singular`, from a aᵀ, which for a wide `a` is five times as fast.

    None unless they are so alike that squaring keeps twelve digits.
    """
    vectors = row_products(a, a)
    squares = eigen(vectors)[::-1][:rank]
    if not 1e-200 < 1e-4 * squares[0] < squares[-1] < 1e200:
        return None
    return np.sqrt(squares), vectors[::-1][:rank].T


@jit
def singular(a: Array) -> tuple[Array, Array, Array]:
    """a = left · diag(values) · right, with falling values. It overwrites `a`."""
    n, m = a.shape
    rank = min(n, m)
    values = np.empty(rank)
    left = np.empty((n, rank))
    right = np.empty((rank, m))
    work = np.empty(64 * rank + 5 * max(n, m))
    if _dgesvd((_THIN, _THIN, m, n, a, m, values, right, m, left, rank, work, len(work), 0)):
        values.fill(np.nan)
    return values, left, right


@jit
def centred(x: Array) -> tuple[Array, Array]:
    """The mean of the rows, and the rows less that mean. Constant columns give exact zeros."""
    n, d = x.shape
    mean = np.zeros(d)
    anomalies = np.empty((n, d))
    for i in range(n):
        for k in range(d):
            anomalies[i, k] = x[i, k] - x[0, k]
            mean[k] += anomalies[i, k]
    for k in range(d):
        mean[k] /= n
    for i in range(n):
        for k in range(d):
            anomalies[i, k] -= mean[k]
    for k in range(d):
        mean[k] += x[0, k]
    return mean, anomalies


@jit
def transposed(x: Array) -> Array:
    """`x.T.copy()`, which Numba is slow to compile and to run."""
    result = np.empty((x.shape[1], len(x)))
    for i in range(len(x)):
        for k in range(x.shape[1]):
            result[k, i] = x[i, k]
    return result


@jit
def all_finite(x: Array) -> bool:
    """`np.isfinite(x).all()` without a temporary array."""
    bad = False
    for value in x.reshape(-1):
        bad |= not abs(value) < np.inf
    return not bad


@jit
def orthonormalise(rows: Array) -> Array:
    """Gram-Schmidt in place; returns R with (old rows) = Rᵀ (new rows).

    A row that depends on the earlier ones becomes zero.
    """
    count, length = rows.shape
    triangle = np.zeros((count, count))
    for j in range(count):
        removed = 0.0
        for earlier in range(j):
            overlap = 0.0
            for i in range(length):
                overlap += rows[earlier, i] * rows[j, i]
            for i in range(length):
                rows[j, i] -= overlap * rows[earlier, i]
            triangle[earlier, j] = overlap
            removed += overlap * overlap
        left = 0.0
        for i in range(length):
            left += rows[j, i] ** 2
        scale = 0.0
        if left > 1e-16 * removed:
            triangle[j, j] = np.sqrt(left)
            scale = 1 / triangle[j, j]
        for i in range(length):
            rows[j, i] *= scale
    return triangle
