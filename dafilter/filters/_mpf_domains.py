"""The mapping particle filter at each domain, compiled, for errors that are Gaussian once whitened.

A domain's state is its components and the tapered residuals near it. Its prior is normal and its kernel
is scaled by component, so all but the kernel's part of the Stein direction is one affine map.
"""

from typing import NamedTuple

import numpy as np

from dafilter._localisation.domains import LocalDomains, joint_members, store_domain
from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.intrinsics import LANES, fma, lanes, load, quotient, root, store
from dafilter._numerics.linalg import centred, column_products, eigen, product, row_products
from dafilter._numerics.register_blocks import column_products_into, padded, upper_products_into
from dafilter._support.arguments import Array, Indices
from dafilter.kme._kernel_matrices import exponential


class LocalSettings(NamedTuple):
    """The arguments of `MPF`. A 0 leaves the bandwidth or the rate to the ensemble."""

    by_spread: bool  # the kernel measures distances in each component's spread
    bandwidth: float
    rate: float
    iterations: int


@jit
def map_domains(
    members: Array, residuals: Array, settings: LocalSettings, domains: LocalDomains
) -> None:
    """In each domain, descend towards N(x; 0, cov x) exp(−½ |z(x)|²), in place.

    x are the free columns of the domain's anomalies, and its residuals z are affine in them.
    """
    near = domains.near
    for domain in range(len(domains.starts) - 1):
        if near.starts[domain] == near.starts[domain + 1]:
            continue
        size = domains.starts[domain + 1] - domains.starts[domain]
        mean, anomalies = centred(joint_members(members, residuals, domains, domain))
        x, basis = _free_part(anomalies)
        spread = _spread_of(x)
        metric = _metric(spread, settings)
        affine = _affine_part(_precision(x, spread), basis[:, size:].copy(), mean[size:], metric)
        _descend(x, affine, metric, spread, settings)
        moved = product(x, basis)
        for i in range(len(moved)):
            for k in range(size):
                moved[i, k] += mean[k]
        store_domain(members, domains, domain, moved)


@jit
def _free_part(anomalies: Array) -> tuple[Array, Array]:
    """anomalies = x · basis, where x has the columns that are no combination of earlier ones.

    All count as free if the members are too few to tell. Returns x and the basis.
    """
    n, d = anomalies.shape
    rows = anomalies.T.copy()
    triangle = np.zeros((d, d))
    free = np.empty(d, np.intp)
    rank = _gram_schmidt(anomalies, rows, triangle, free)
    varying = 0
    for k in range(d):
        varying += triangle[0, k] != 0 or rows[k, 0] != 0
    if rank in (0, n - 1, varying):
        identity = np.zeros((d, d))
        for k in range(d):
            identity[k, k] = 1.0
        return anomalies, identity
    # Back substitution solves triangle[:, free] · basis = triangle.
    x = np.empty((n, rank))
    basis = triangle.copy()
    for j in range(rank - 1, -1, -1):
        for k in range(d):
            for later in range(j + 1, rank):
                basis[j, k] -= triangle[j, free[later]] * basis[later, k]
            basis[j, k] /= triangle[j, free[j]]
        for i in range(n):
            x[i, j] = anomalies[i, free[j]]
    return x, basis[:rank]


@jit_in_place
def _gram_schmidt(anomalies: Array, rows: Array, triangle: Array, free: Indices) -> int:
    """anomalies = Q · triangle, where Q has the orthonormal columns `rows[free[:rank]]`.

    `rows` arrives as the transposed anomalies, and `triangle` as zeros. Returns the rank.
    """
    n, d = anomalies.shape
    rank = 0
    for k in range(d):
        for j in range(rank):
            for i in range(n):
                triangle[j, k] += rows[free[j], i] * rows[k, i]
            for i in range(n):
                rows[k, i] -= triangle[j, k] * rows[free[j], i]
        squares = 0.0
        squares_left = 0.0
        for i in range(n):
            squares += anomalies[i, k] ** 2
            squares_left += rows[k, i] ** 2
        if squares_left > 1e-12 * squares / n and rank < n - 1:
            triangle[rank, k] = np.sqrt(squares_left)
            free[rank] = k
            rank += 1
            for i in range(n):
                rows[k, i] /= np.sqrt(squares_left)
    return rank


@jit
def _spread_of(anomalies: Array) -> Array:
    """√(Σ x² / (N − 1)), for each column."""
    n, d = anomalies.shape
    spread = np.zeros(d)
    for k in range(d):
        for i in range(n):
            spread[k] += anomalies[i, k] ** 2 / (n - 1)
        spread[k] = np.sqrt(spread[k])
    return spread


@jit
def _metric(spread: Array, settings: LocalSettings) -> Array:
    """The factors m in the kernel k(a, b) = exp(−½ |m (a − b)|²).

    By default the bandwidth is the root mean square of the distance between two members.
    """
    metric = np.ones(len(spread))
    squared_distance = 0.0
    for k in range(len(spread)):
        if settings.by_spread and spread[k] > 0:
            metric[k] = 1 / spread[k]
        squared_distance += 2 * (spread[k] * metric[k]) ** 2
    bandwidth = settings.bandwidth or np.sqrt(squared_distance) or 1.0
    for k in range(len(spread)):
        metric[k] /= bandwidth
    return metric


@jit
def _precision(x: Array, spread: Array) -> Array:
    """P = cov(x)⁻¹, from the eigenvectors of the correlations.

    Directions that the ensemble does not span are held as tightly as its thinnest one.
    """
    n, d = x.shape
    vectors = column_products(x, x)
    for j in range(d):
        for k in range(d):
            vectors[j, k] /= (n - 1) * (spread[j] or 1.0) * (spread[k] or 1.0)
    values = eigen(vectors)
    thinnest = 1.0
    for value in values:
        if value > 1e-10:
            thinnest = min(thinnest, value)
    for j in range(d):
        for k in range(d):
            vectors[j, k] /= np.sqrt(max(values[j], thinnest)) * (spread[k] or 1.0)
    return column_products(vectors, vectors)


@jit
def _affine_part(precision: Array, slopes: Array, mean_residual: Array, metric: Array) -> Array:
    """The matrix A of d + 1 rows for which (x, 1) · A = ∇log p(x) − m² x.

    The residuals are z = mean_residual + x · slopes, so that ∇log p(x) = −P x − slopes · z.
    """
    d = len(metric)
    curvature = row_products(slopes, slopes)
    affine = padded(d + 1, d)
    for k in range(d):
        for j in range(d):
            affine[k, j] = -precision[k, j] - curvature[k, j] - (j == k) * metric[k] ** 2
        for j in range(slopes.shape[1]):
            affine[d, k] -= slopes[k, j] * mean_residual[j]
    return affine


@jit
def _descend(
    points: Array, affine: Array, metric: Array, spread: Array, settings: LocalSettings
) -> None:
    """Adagrad in place, along φ(xᵢ) = (Σⱼ kᵢⱼ (xⱼ, 1) · affine + m² xᵢ Σⱼ kᵢⱼ) / N.

    Each step is g = unit × φ, squares += g², and x += rate × g / √(squares + 1e-8). The work arrays
    have a column for each member, so that one instruction serves `LANES` members.
    """
    n, d = points.shape
    x = padded(d + 1, n)
    scaled = padded(d, n)
    lengths = padded(1, n)
    kernel = padded(n, n)
    totals = padded(1, n)
    source = padded(n, d)
    direction = padded(d, n)
    squares = padded(d, n)
    for i in range(n):
        for k in range(d):
            x[k, i] = points[i, k]
        x[d, i] = 1.0
    rates, units = _rates_and_units(spread, settings.rate)
    for _ in range(settings.iterations):
        _scale(scaled, lengths, x, metric)
        _fill_kernel(kernel, totals, scaled, lengths, n, d)
        column_products_into(source, x, affine, n, d + 1)
        column_products_into(direction, source, kernel, d, n)
        for k in range(d):
            squared_metric = metric[k] ** 2
            rate = rates[k]
            factor = units[k] / n
            for j in range(0, x.shape[1], LANES):
                repulsion = fma(squared_metric, load(totals, 0, j), -0.0)
                stein = fma(repulsion, load(x, k, j), load(direction, k, j))  # N φ
                step = fma(factor, stein, -0.0)
                total = fma(step, step, load(squares, k, j))
                store(squares, k, j, total)
                normalised = quotient(step, root(fma(1.0, total, 1e-8)))
                store(x, k, j, fma(rate, normalised, load(x, k, j)))
    for i in range(n):
        for k in range(d):
            points[i, k] = x[k, i]


@jit
def _rates_and_units(spread: Array, rate: float) -> tuple[Array, Array]:
    """Adagrad's, for each component: (rate, 1) if a rate is set, and else (0.3 spread, spread)."""
    rates = np.full(len(spread), rate)
    units = np.ones(len(spread))
    if not rate:
        for k in range(len(spread)):
            rates[k] = 0.3 * spread[k]
            if spread[k] > 0:
                units[k] = spread[k]
    return rates, units


@jit_in_place
def _scale(scaled: Array, lengths: Array, x: Array, metric: Array) -> None:
    """scaled = m x and lengths = |m x|², for each member."""
    for j in range(0, x.shape[1], LANES):
        squares = lanes(0.0)
        for k in range(len(metric)):
            strip = fma(metric[k], load(x, k, j), -0.0)
            store(scaled, k, j, strip)
            squares = fma(strip, strip, squares)
        store(lengths, 0, j, squares)


@jit_in_place
def _fill_kernel(
    kernel: Array, totals: Array, scaled: Array, lengths: Array, n: int, d: int
) -> None:
    """kᵢⱼ = exp(−½ |sᵢ − sⱼ|²) and totalsⱼ = Σᵢ kᵢⱼ, for the columns s of `scaled`."""
    width = scaled.shape[1]
    upper_products_into(kernel, scaled, scaled, n, d)
    for i in range(n):
        row = kernel[i]
        length = lengths[0, i]
        # Unsigned indices need no test for a negative one, which lets the loop vectorise.
        first = np.uint64(i - i % LANES)
        for j in range(first, np.uint64(width)):
            row[j] = exponential(-0.5 * abs(length + lengths[0, j] - 2 * row[j]))
        for j in range(first):  # the kernel is symmetric
            row[j] = kernel[j, i]
    for j in range(0, width, LANES):
        total = lanes(0.0)
        for i in range(n):
            total = fma(1.0, load(kernel, i, j), total)
        store(totals, 0, j, total)
