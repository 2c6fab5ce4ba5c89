"""The mapping particle filter at each domain, compiled, for errors that are Gaussian once whitened.

A domain's state is its components and the tapered residuals near it. Its prior is normal and its kernel
is scaled by component, so all but the kernel's part of the Stein direction is one affine map.
"""

import numpy as np

from dafilter._localisation.domains import LocalDomains, joint_members, store_domain
from dafilter._numerics.compiled import jit
from dafilter._numerics.intrinsics import LANES, fma, lanes, load, quotient, root, store
from dafilter._numerics.linalg import centred, column_products, eigen, product, row_products
from dafilter._numerics.register_blocks import column_products_into, padded, upper_products_into
from dafilter._support.arguments import Array
from dafilter.kme._kernel_matrices import exponential


@jit
def map_domains(
    members: Array,
    residuals: Array,
    by_spread: bool,
    bandwidth: float,
    rate: float,
    iterations: int,
    domains: LocalDomains,
    first_domain: int,
    stop: int,
) -> None:
    """Update in place. A 0 leaves the bandwidth or the rate to the ensemble."""
    n, near = len(members), domains.near
    for domain in range(first_domain, stop):
        if near.starts[domain] == near.starts[domain + 1]:
            continue
        joint, own = (
            joint_members(members, residuals, domains, domain),
            domains.starts[domain + 1] - domains.starts[domain],
        )
        mean, anomalies = centred(joint)
        x, back = _free_part(anomalies)
        d, seen = len(back), back[:, own:].copy()
        spread, metric, steps, typical = np.zeros(d), np.ones(d), np.ones((2, d)), 0.0
        for k in range(d):
            for i in range(n):
                spread[k] += x[i, k] ** 2 / (n - 1)
            spread[k] = np.sqrt(spread[k])
            scale = spread[k] if spread[k] > 0 else 1.0
            metric[k] = 1 / scale if by_spread else 1.0
            steps[0, k], steps[1, k] = (rate, 1.0) if rate else (0.3 * spread[k], scale)
            typical += 2 * (spread[k] * metric[k]) ** 2
        precision, curvature, slope = (
            _precision(x, spread),
            row_products(seen, seen),
            padded(d + 1, d),
        )
        for k in range(d):
            metric[k] /= bandwidth or np.sqrt(typical) or 1.0
            for j in range(d):
                slope[k, j] = -precision[k, j] - curvature[k, j] - (j == k) * metric[k] ** 2
            for j in range(seen.shape[1]):
                slope[d, k] -= seen[k, j] * mean[own + j]
        _descend(x, slope, metric, steps, iterations)
        moved = product(x, back)
        for i in range(n):
            for k in range(own):
                moved[i, k] += mean[k]
        store_domain(members, domains, domain, moved)


@jit
def _free_part(anomalies: Array) -> tuple[Array, Array]:
    """The columns that the ones before them leave free, and the matrix that takes those to all.

    All count as free if the members are too few to tell.
    """
    n, d = anomalies.shape
    rows, back, free, rank = anomalies.T.copy(), np.zeros((d, d)), np.empty(d, np.intp), 0
    for k in range(d):
        before, after = 0.0, 0.0
        for j in range(rank):
            for i in range(n):
                back[j, k] += rows[free[j], i] * rows[k, i]
            for i in range(n):
                rows[k, i] -= back[j, k] * rows[free[j], i]
        for i in range(n):
            before, after = before + anomalies[i, k] ** 2, after + rows[k, i] ** 2
        if after > 1e-12 * before / n and rank < n - 1:
            back[rank, k], free[rank], rank = np.sqrt(after), k, rank + 1
            for i in range(n):
                rows[k, i] /= np.sqrt(after)
    varying = 0
    for k in range(d):
        varying += back[0, k] != 0 or rows[k, 0] != 0
    if rank in (0, n - 1, varying):
        for k in range(d):
            back[k], back[k, k] = 0.0, 1.0
        return anomalies, back
    x, triangle = np.empty((n, rank)), back.copy()
    for j in range(rank - 1, -1, -1):
        for k in range(d):
            for later in range(j + 1, rank):
                back[j, k] -= triangle[j, free[later]] * back[later, k]
            back[j, k] /= triangle[j, free[j]]
        for i in range(n):
            x[i, j] = anomalies[i, free[j]]
    return x, back[:rank]


@jit
def _precision(x: Array, spread: Array) -> Array:
    """Directions that the ensemble does not span are held as tightly as its thinnest one."""
    (n, d), vectors, thinnest = x.shape, column_products(x, x), 1.0
    for j in range(d):
        for k in range(d):
            vectors[j, k] /= (n - 1) * (spread[j] or 1.0) * (spread[k] or 1.0)
    values = eigen(vectors)
    for value in values:
        thinnest = min(thinnest, value) if value > 1e-10 else thinnest
    for j in range(d):
        for k in range(d):
            vectors[j, k] /= np.sqrt(max(values[j], thinnest)) * (spread[k] or 1.0)
    return column_products(vectors, vectors)


@jit
def _descend(points: Array, slope: Array, metric: Array, steps: Array, iterations: int) -> None:
    """Adagrad, in place. The last row of `slope` is the offset; `steps` has the rates and the units."""
    n, d = points.shape
    x, seen, direction, squares = padded(d + 1, n), padded(d, n), padded(d, n), padded(d, n)
    source, kernel, vectors, width = padded(n, d), padded(n, n), padded(2, n), x.shape[1]
    for i in range(n):
        for k in range(d + 1):
            x[k, i] = points[i, k] if k < d else 1.0
    for _ in range(iterations):
        for j in range(0, width, LANES):
            lengths = lanes(0.0)
            for k in range(d):
                strip = fma(metric[k], load(x, k, j), -0.0)
                store(seen, k, j, strip)
                lengths = fma(strip, strip, lengths)
            store(vectors, 0, j, lengths)
        upper_products_into(kernel, seen, seen, n, d)
        for i in range(n):
            row, first, length = kernel[i], np.uint64(i - i % LANES), vectors[0, i]
            for j in range(first, np.uint64(width)):
                row[j] = exponential(-0.5 * abs(length + vectors[0, j] - 2 * row[j]))
            for j in range(first):
                row[j] = kernel[j, i]
        for j in range(0, width, LANES):
            totals = lanes(0.0)
            for i in range(n):
                totals = fma(1.0, load(kernel, i, j), totals)
            store(vectors, 1, j, totals)
        column_products_into(source, x, slope, n, d + 1)
        column_products_into(direction, source, kernel, d, n)
        for k in range(d):
            repulsion, rate, unit = metric[k] ** 2, steps[0, k], steps[1, k] / n
            for j in range(0, width, LANES):
                pushed = fma(
                    fma(repulsion, load(vectors, 1, j), -0.0), load(x, k, j), load(direction, k, j)
                )
                step = fma(unit, pushed, -0.0)
                total = fma(step, step, load(squares, k, j))
                store(squares, k, j, total)
                store(
                    x, k, j, fma(rate, quotient(step, root(fma(1.0, total, 1e-8))), load(x, k, j))
                )
    for i in range(n):
        for k in range(d):
            points[i, k] = x[k, i]
