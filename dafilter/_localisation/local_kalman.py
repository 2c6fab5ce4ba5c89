"""The Kalman update of each local domain: as a square root, with half the gain, or with perturbations.

With N members, and the whitened residuals z = R^(−½) (H(x) − y) of a domain's local observations:

    S = √(taper / (N − 1)) (z − mean z)ᵀ    a row for each local observation
    δ = −√taper mean z                      the innovations
    b = Sᵀ δ / √(N − 1)
    M = I + SᵀS                             (N, N)

The anomalies X (N, components) become M^(−½) X, and the mean moves by bᵀ M⁻¹ X (Hunt and others 2007).
`_numerics.tridiagonal` applies these functions of M without finding its eigenvectors.

With fewer observations than members, the smaller matrix K = S Sᵀ takes the place of SᵀS, and
δ / √(N − 1) that of b. This *dual* form rests on (c + SᵀS)⁻¹ = (I − Sᵀ (c + K)⁻¹ S) / c.
"""

from typing import NamedTuple

import numpy as np

from dafilter._localisation.domains import (
    LocalDomains,
    Neighbours,
    domain_members,
    local_residuals,
    store_domain,
)
from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.intrinsics import LANES, at, fma, lanes, load, store
from dafilter._numerics.kalman import perturbed_update, spectrum_of, square_root_update, transformed
from dafilter._numerics.register_blocks import BLOCK_HEIGHT, block_product, padded
from dafilter._numerics.tridiagonal import (
    MOST_POLES,
    RIGHT_SIDE,
    SOLUTION,
    SUM,
    add_solution,
    factorise,
    pole_table,
    reflect,
    tridiagonalise,
)
from dafilter._support.arguments import Array, Indices

NOTHING = np.zeros((0, 0))


class Workspace(NamedTuple):
    """The padded arrays for one domain at a time. `_numerics.tridiagonal` has their layout."""

    rows: Array  # S
    columns: Array  # Sᵀ, in the dual form
    gram: Array  # SᵀS or S Sᵀ
    reflectors: Array
    tridiagonal: Array
    pivots: Array
    block: Array  # three strips, each for LANES components
    anomalies: Array  # like the block. X lies in its first strip, and its changes in the last


def update_block(
    block: Array, residuals: Array, table: Array, domains: LocalDomains, gain: float, noise: Array
) -> None:
    """The Kalman update of each domain of a block, in place. `table` is `by_sensor(residuals)`.

    The anomalies take this share of the `gain`, or for 0 the symmetric square root. `noise` (p, N)
    has the perturbations of the whitened observations, or is `NOTHING`.
    """
    poles = NOTHING if gain else pole_table()
    count = len(domains.starts) - 1
    remaining = _update_domains(block, table, noise, poles, gain or 1.0, domains, 0, count)
    if len(remaining):  # in a call of its own, which most runs never have to compile
        _update_by_spectra(block, residuals, noise, gain, domains, remaining)


@jit
def small_root_update(prior: Array, residuals: Array, poles: Array) -> tuple[Array, float]:
    """The square-root update of the whole state as one domain, and the log evidence.

    That is −½ (log det M + |δ|² − (N − 1) bᵀ M⁻¹ b), or −½ (log det M + δᵀ (I + K)⁻¹ δ). If it is
    NaN, nothing has been updated, and the caller must take the spectrum: see `reduced`.
    """
    n, d = prior.shape
    p = residuals.shape[1]
    members = prior.copy()
    table = by_sensor(residuals)
    near = Neighbours(np.array([0, p]), np.arange(p), np.ones(p))
    workspace = workspace_for(n, near, 0, 1)
    size = reduced(table, near, 0, n, workspace)
    if not size:
        return members, np.nan
    domains = LocalDomains(np.array([0, d]), np.arange(d), near)
    tridiagonal = workspace.tridiagonal
    move(members, domains, 0, workspace, size, 1.0, poles, 1.0, None, None)
    total = 0.0
    pivot = 1.0
    for i in range(size - 1, -1, -1):  # from the last, so that the final pivot is 1 / (M⁻¹)₀₀
        eliminated = tridiagonal[1, i + 1] ** 2 / pivot if i + 1 < size else 0.0
        pivot = 1 + tridiagonal[0, i] - eliminated
        total += np.log(pivot)
    quadratic = (n - 1) * tridiagonal[1, 0] ** 2 / pivot
    if _is_dual(n, p):
        return members, -0.5 * (total + quadratic)
    for k in range(p):
        total += table[k, -1] ** 2
    return members, -0.5 * (total - quadratic)


@jit
def by_sensor(residuals: Array) -> Array:
    """A row for each sensor: z − mean z, padded with zeros, and in the last column mean z."""
    n, p = residuals.shape
    table = np.zeros((p, -(-n // LANES) * LANES + 1))
    for k in range(p):
        offset = 0.0  # from the first member, so that equal members have no anomalies at all
        for i in range(n):
            offset += residuals[i, k] - residuals[0, k]
        for i in range(n):
            table[k, i] = (residuals[i, k] - residuals[0, k]) - offset / n
        table[k, -1] = residuals[0, k] + offset / n
    return table


@jit_in_place
def _is_dual(n: int, count: int) -> bool:
    """Whether the smaller matrix pays for the two products with S that it needs."""
    return 4 * count <= 3 * n


@jit
def workspace_for(n: int, near: Neighbours, first_domain: int, stop: int) -> Workspace:
    """Large enough for `n` members in each of these domains."""
    most = 1
    for domain in range(first_domain, stop):
        most = max(most, near.starts[domain + 1] - near.starts[domain])
    side = most if _is_dual(n, most) else n
    return Workspace(
        padded(most, n),
        padded(n, side),
        padded(side, side),
        padded(side + 1, side),
        padded(side + 3, side),
        padded(side, MOST_POLES),
        padded(side, 3 * LANES),
        padded(n, 3 * LANES),
    )


@jit_in_place
def reduced(table: Array, near: Neighbours, domain: int, n: int, workspace: Workspace) -> int:
    """Gather a domain's S and b from the `by_sensor` table, and reduce SᵀS or S Sᵀ to Q T Qᵀ.

    T is tridiagonal, and Qᵀ b lies on the first axis. Returns the size of T, or 0 for a domain that
    needs its spectrum, since its observations are very sharp.
    """
    first = near.starts[domain]
    count = near.starts[domain + 1] - first
    is_dual = _is_dual(n, count)
    rows = workspace.rows
    columns = workspace.columns
    reflectors = workspace.reflectors
    for j in range(0, count if is_dual else n, LANES):
        store(reflectors, 0, j, 0.0)  # b is summed here
    for i in range(n if is_dual else 0):  # an earlier domain may have filled the padding
        store(columns, i, (count - 1) // LANES * LANES, 0.0)
    for k in range(count):
        sensor = near.targets[first + k]
        root = np.sqrt(near.weights[first + k] / (n - 1))
        innovation = -root * at(table, sensor, table.shape[1] - 1)
        for j in range(0, n, LANES):
            store(rows, k, j, fma(root, load(table, sensor, j), -0.0))
        if is_dual:
            reflectors[0, k] = innovation
            for i in range(n):
                columns[i, k] = at(rows, k, i)
        else:
            for j in range(0, n, LANES):
                store(reflectors, 0, j, fma(innovation, load(rows, k, j), load(reflectors, 0, j)))
    factor, inner, side = (columns, n, count) if is_dual else (rows, count, n)
    return tridiagonalise(factor, inner, side, workspace.gram, reflectors, workspace.tridiagonal)


@jit_in_place
def move(
    members: Array,
    domains: LocalDomains,
    domain: int,
    workspace: Workspace,
    size: int,
    factor: float,
    poles: Array,
    share: float,
    scales: Array | None,
    noise: Array | None,
) -> None:
    """Update a domain that has been `reduced`, as if its predictions had `factor` times the variance.

    With M = I + factor SᵀS, and X the anomalies times their components' `scales` if there are any:

        members ← mean + √factor bᵀ M⁻¹ X + X + share (M^(−½) − I) X

    Without `poles`, M⁻¹ takes the place of M^(−½). For `noise`, see `_add_noise`. What is None
    is not compiled.
    """
    n = len(members)
    near = domains.near
    count = near.starts[domain + 1] - near.starts[domain]
    is_dual = _is_dual(n, count)
    side = count if is_dual else n
    block = workspace.block
    anomalies = workspace.anomalies if is_dual else block
    tridiagonal = workspace.tridiagonal
    reflectors = workspace.reflectors
    pivots = workspace.pivots
    pole_count = factorise(tridiagonal, size, factor, poles, pivots)
    for first in range(domains.starts[domain], domains.starts[domain + 1], LANES):
        columns = domains.components[first : min(first + LANES, domains.starts[domain + 1])]
        _gather_anomalies(members, columns, anomalies)
        if scales is not None:
            _scale_anomalies(members, columns, anomalies, scales)
        for k in range(0, count if is_dual else 0, BLOCK_HEIGHT):  # S X
            block_product(block, workspace.columns, anomalies, k, RIGHT_SIDE, n)

        # In T's coordinates the change of the anomalies is a sum of tridiagonal solutions.
        reflect(block, RIGHT_SIDE, reflectors, size, side, 1)
        for i in range(side):
            kept = -share if i < size else 0.0
            if is_dual:  # beyond T, only the perturbations' gain has anything above rounding
                kept = -share * factor if i >= size and not pole_count else 0.0
            store(block, i, SUM, fma(kept, load(block, i, RIGHT_SIDE), -0.0))
        for pole in range(pole_count, -1, -1):
            weight = share * poles[2 * pole_count + 1, pole] if pole_count else share
            if is_dual:
                weight *= -factor / (1 + poles[2 * pole_count, pole] if pole_count else 1.0)
            add_solution(block, tridiagonal, size, factor, pivots, pole, weight)
        # The last solution was that for σ = 0, and b lies on the first axis.
        shift = fma(np.sqrt(factor) * tridiagonal[1, 0], load(block, 0, SOLUTION), -0.0)
        reflect(block, SUM, reflectors, size, side, -1)

        for i in range(0, n if is_dual else 0, BLOCK_HEIGHT):  # Sᵀ times the sum
            block_product(anomalies, workspace.rows, block, i, SUM, count)
        if noise is not None and len(noise):
            _add_noise(anomalies, workspace, size, near, domain, noise)
        for i in range(n):
            store(anomalies, i, 0, fma(1.0, shift, load(anomalies, i, SUM)))
        for lane, column in enumerate(columns):
            for i in range(n):
                members[i, np.uint64(column)] += at(anomalies, i, lane)


@jit_in_place
def _gather_anomalies(members: Array, columns: Indices, block: Array) -> None:
    """Put x − mean x of these columns in the block's first strip."""
    n = len(members)
    total = lanes(0.0)
    for i in range(n):
        store(block, i, 0, 0.0)
    for lane, column in enumerate(columns):
        for i in range(n):
            block[i, lane] = at(members, i, column) - at(members, 0, column)
    for i in range(n):
        total = fma(1.0, load(block, i, 0), total)
    for i in range(n):
        store(block, i, 0, fma(-1 / n, total, load(block, i, 0)))


@jit_in_place
def _scale_anomalies(members: Array, columns: Indices, block: Array, scales: Array) -> None:
    """X ← scales · X, both in the members and in the block's first strip."""
    for lane in range(len(columns)):
        for i in range(len(members)):
            members[i, columns[lane]] += (scales[columns[lane]] - 1) * block[i, lane]
            block[i, lane] *= scales[columns[lane]]


@jit_in_place
def _add_noise(
    changes: Array, workspace: Workspace, size: int, near: Neighbours, domain: int, noise: Array
) -> None:
    """Add noiseᵀ G to the changes, where G = S M⁻¹ X / √(N − 1) is the transposed Kalman gain.

    The block's sum is (M⁻¹ − I) X, or in the dual form −S M⁻¹ X.
    """
    n = noise.shape[1]
    block = workspace.block
    first = near.starts[domain]
    count = near.starts[domain + 1] - first
    is_dual = _is_dual(n, count)
    if not is_dual:
        reflect(block, RIGHT_SIDE, workspace.reflectors, size, n, -1)
        for i in range(n):
            store(block, i, RIGHT_SIDE, fma(1.0, load(block, i, RIGHT_SIDE), load(block, i, SUM)))
    for k in range(count):
        gain = lanes(0.0)
        if is_dual:
            gain = fma(-1.0, load(block, k, SUM), gain)
        for i in range(0 if is_dual else n):
            gain = fma(at(workspace.rows, k, i), load(block, i, RIGHT_SIDE), gain)
        gain = fma(1 / np.sqrt(n - 1.0), gain, -0.0)
        sensor = near.targets[first + k]
        for i in range(n):
            store(changes, i, SUM, fma(at(noise, sensor, i), gain, load(changes, i, SUM)))


@jit
def _update_domains(
    members: Array,
    table: Array,
    noise: Array,
    poles: Array,
    share: float,
    domains: LocalDomains,
    first_domain: int,
    stop: int,
) -> Indices:
    """`move` each domain that can be `reduced`. Returns those that remain."""
    n = len(members)
    near = domains.near
    workspace = workspace_for(n, near, first_domain, stop)
    remaining = np.empty(stop - first_domain, np.intp)
    count = 0
    for domain in range(first_domain, stop):
        if near.starts[domain] == near.starts[domain + 1]:
            continue
        size = reduced(table, near, domain, n, workspace)
        if size:
            move(members, domains, domain, workspace, size, 1.0, poles, share, None, noise)
        else:
            remaining[count] = domain
            count += 1
    return remaining[:count]


@jit
def _update_by_spectra(
    members: Array,
    residuals: Array,
    noise: Array,
    gain: float,
    domains: LocalDomains,
    remaining: Indices,
) -> None:
    """The update of `move`, but through the eigenvalues λ of SᵀS."""
    near = domains.near
    for domain in remaining:
        z = local_residuals(residuals, near, domain)
        x = domain_members(members, domains, domain)
        if len(noise):
            perturbations = np.empty(z.shape)
            for k in range(z.shape[1]):
                for i in range(len(z)):
                    perturbations[i, k] = noise[near.targets[near.starts[domain] + k], i]
            x = perturbed_update(x, z, perturbations)[0]
        elif gain:
            spectrum = spectrum_of(z)
            contraction = spectrum.eigenvalues.copy()
            for j in range(len(contraction)):  # 1 − gain λ / (1 + λ)
                contraction[j] = 1 - gain * contraction[j] / (1 + contraction[j])
            x = transformed(x, spectrum, 1.0, contraction)
        else:
            x = square_root_update(x, spectrum_of(z), 1.0)
        store_domain(members, domains, domain, x)
