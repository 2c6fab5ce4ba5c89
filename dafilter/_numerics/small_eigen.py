"""The symmetric eigenproblem for a few dozen rows, where LAPACK's many calls outweigh the work.

Householder reflectors make the matrix tridiagonal, and QR steps with Wilkinson's shift make it
diagonal (Golub and Van Loan, section 8.3). Unsigned indices let the loops vectorise.
"""

import math

import numpy as np

from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._support.arguments import Array

_ROUNDING = 2.0**-53


@jit
def small_eigen(a: Array) -> Array:
    """Rising eigenvalues λ, or NaN. `a` is overwritten by the V for which a = Vᵀ diag(λ) V."""
    n = len(a)
    flat = a.reshape(-1)
    scale = 1e-300
    values = np.empty(n)
    beside = np.empty(n)
    work = np.empty(n)
    for value in flat:
        scale = max(scale, abs(value))
    for k in range(len(flat)):  # so that no square overflows
        flat[k] *= 1 / scale
    _tridiagonalise(a, values, beside, work)
    if not _diagonalise(a, values, beside):
        scale = np.nan
    for k in range(n):  # a selection sort, which swaps the fewest rows
        least = k
        for j in range(k + 1, n):
            if values[j] < values[least]:
                least = j
        smallest = values[least]
        values[least] = values[k]
        values[k] = smallest * scale
        for j in range(n):
            entry = a[least, j]
            a[least, j] = a[k, j]
            a[k, j] = entry
    return values


@jit_in_place
def _tridiagonalise(a: Array, diagonal: Array, beside: Array, work: Array) -> None:
    """(a before) = (a after)ᵀ T (a after), where T has this `diagonal`, and `beside` next to it."""
    n = len(a)
    end = np.uint64(n)
    for k in range(n):
        first = np.uint64(k + 1)
        length = 0.0
        for j in range(first, end):
            length += a[k, j] ** 2
        diagonal[k] = a[k, k]
        beside[k] = 0.0
        if length < 1e-200:
            for j in range(first, end):
                a[k, j] = 0.0
            continue
        beside[k] = -math.copysign(math.sqrt(length), a[k, first])
        scale = 1 / math.sqrt(length - beside[k] * a[k, first])
        a[k, first] -= beside[k]
        for j in range(first, end):  # row k now holds v, and the reflector is I − v vᵀ
            a[k, j] = scale * a[k, j]
            work[j] = 0.0
        for i in range(first, end):
            factor = a[k, i]
            for j in range(first, end):
                work[j] += factor * a[i, j]
        half = 0.0
        for j in range(first, end):
            half += 0.5 * work[j] * a[k, j]
        for j in range(first, end):
            work[j] -= half * a[k, j]
        for i in range(first, end):
            along = a[k, i]
            across = work[i]
            for j in range(first, end):
                a[i, j] -= along * work[j] + across * a[k, j]
    for k in range(n - 1, -1, -1):  # the product of the reflectors grows from the last corner
        first = np.uint64(k + 1)
        for i in range(first, end):
            overlap = 0.0
            a[i, k] = 0.0
            for j in range(first, end):
                overlap += a[i, j] * a[k, j]
            for j in range(first, end):
                a[i, j] -= overlap * a[k, j]
        for j in range(np.uint64(k), end):
            a[k, j] = j < first


@jit_in_place
def _diagonalise(rows: Array, diagonal: Array, beside: Array) -> bool:
    """Turn `diagonal` into the eigenvalues and `rows` with it. False if that does not converge."""
    n = len(rows)
    last = n - 1
    size = 0.0
    for k in range(n):
        size = max(size, abs(diagonal[k]) + abs(beside[k]))
    for _ in range(30 * n):
        while last > 0 and abs(beside[last - 1]) <= _ROUNDING * size:
            last -= 1
        if last <= 0:
            return True
        first = last - 1
        while first > 0 and abs(beside[first - 1]) > _ROUNDING * size:
            first -= 1
        gap = (diagonal[last - 1] - diagonal[last]) / 2
        square = beside[last - 1] ** 2
        shift = diagonal[last] - square / (gap + math.copysign(math.sqrt(gap**2 + square), gap))
        bulge = beside[first]
        x = diagonal[first] - shift
        for k in range(first, last):  # Givens rotations chase the bulge down the diagonal
            radius = math.sqrt(x * x + bulge * bulge)
            c = 1.0
            s = 0.0
            if radius > 1e-150:
                c = x / radius
                s = bulge / radius
            if k > first:
                beside[k - 1] = radius
            mixed = s * (diagonal[k + 1] - diagonal[k]) + 2 * c * beside[k]
            diagonal[k] += s * mixed
            diagonal[k + 1] -= s * mixed
            x = beside[k] = c * mixed - beside[k]
            if k + 1 < last:
                bulge = s * beside[k + 1]
                beside[k + 1] = c * beside[k + 1]
            upper = rows[k]
            lower = rows[k + 1]
            for j in range(n):
                new_upper = c * upper[j] + s * lower[j]
                new_lower = c * lower[j] - s * upper[j]
                upper[j] = new_upper
                lower[j] = new_lower
    return False
