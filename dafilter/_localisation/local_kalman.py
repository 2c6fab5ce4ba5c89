"""The Kalman update at each domain: as a square root, with half the gain, or with perturbations."""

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
from dafilter._numerics.register_blocks import padded
from dafilter._numerics.tridiagonal import (
    MOST_POLES,
    add_solution,
    factorise,
    pole_table,
    reflect,
    tridiagonalise,
)
from dafilter._support.arguments import Array, Indices

NOTHING = np.zeros((0, 0))


class Workspace(NamedTuple):
    """For one domain at a time. See `_numerics.tridiagonal`."""

    rows: Array
    gram: Array
    mirrors: Array
    band: Array
    pivots: Array
    block: Array


def update_block(
    block: Array, residuals: Array, table: Array, domains: LocalDomains, gain: float, noise: Array
) -> None:
    """The Kalman update of each domain of a block, in place. `table` is `by_sensor(residuals)`.

    The anomalies take this share of the `gain`, or for 0 the symmetric square root. `noise` (p, N)
    has the perturbations of the whitened observations, or is `NOTHING`.
    """
    poles = NOTHING if gain else pole_table()
    count = len(domains.starts) - 1
    left = _update_domains(block, table, noise, poles, gain or 1.0, domains, 0, count)
    if len(left):
        _update_by_spectra(block, residuals, noise, gain, domains, left)


@jit
def small_root_update(prior: Array, residuals: Array, poles: Array) -> tuple[Array, float]:
    """The whole state as one domain, and the log evidence; that is NaN if it needs its spectrum."""
    (n, d), p, members = prior.shape, residuals.shape[1], prior.copy()
    table, near = by_sensor(residuals), Neighbours(np.array([0, p]), np.arange(p), np.ones(p))
    workspace = workspace_for(n, near, 0, 1)
    size = reduced(table, near, 0, n, workspace)
    if not size:
        return members, np.nan
    domains, band = LocalDomains(np.array([0, d]), np.arange(d), near), workspace.band
    move(members, domains, 0, workspace, size, 1.0, poles, 1.0, near.weights[:0], table[:0])
    total, pivot = 0.0, 1.0
    for i in range(size - 1, -1, -1):  # from the last, so that the final pivot is 1 / (M⁻¹)₀₀
        pivot = 1 + band[0, i] - (band[1, i + 1] ** 2 / pivot if i + 1 < size else 0.0)
        total += np.log(pivot)
    for k in range(p):
        total += table[k, -1] ** 2
    return members, -0.5 * (total - (n - 1) * band[1, 0] ** 2 / pivot)


@jit
def by_sensor(residuals: Array) -> Array:
    """A row for each sensor: its anomalies, padded, and in the last column its mean."""
    n, p = residuals.shape
    table = np.zeros((p, -(-n // LANES) * LANES + 1))
    for k in range(p):
        offset = 0.0
        for i in range(n):
            offset += residuals[i, k] - residuals[0, k]
        for i in range(n):
            table[k, i] = (residuals[i, k] - residuals[0, k]) - offset / n
        table[k, -1] = residuals[0, k] + offset / n
    return table


@jit
def workspace_for(n: int, near: Neighbours, first_domain: int, stop: int) -> Workspace:
    most = 1
    for domain in range(first_domain, stop):
        most = max(most, near.starts[domain + 1] - near.starts[domain])
    side = n if n <= 4 * most + 20 else 0
    return Workspace(
        padded(most, side), padded(side, side), padded(side + 1, side), padded(side + 3, side),
        padded(side, MOST_POLES), padded(side, 3 * LANES),
    )  # fmt: skip


@jit_in_place
def reduced(table: Array, near: Neighbours, domain: int, n: int, workspace: Workspace) -> int:
    """Gather the tapered anomalies of a domain's sensors, and `tridiagonalise` them.

    Returns 0 for a domain that needs its spectrum: the sensors are very sharp, or few for the members.
    """
    first, count, rows, mirrors = (
        near.starts[domain],
        near.starts[domain + 1] - near.starts[domain],
        workspace.rows,
        workspace.mirrors,
    )
    if n > 4 * count + 20:
        return 0
    mirrors[0] = 0.0
    for k in range(count):
        sensor, root = near.targets[first + k], np.sqrt(near.weights[first + k] / (n - 1))
        innovation = -root * table[sensor, -1]
        for j in range(0, n, LANES):
            strip = fma(root, load(table, sensor, j), -0.0)
            store(rows, k, j, strip)
            store(mirrors, 0, j, fma(innovation, strip, load(mirrors, 0, j)))
    return tridiagonalise(rows, count, n, workspace.gram, mirrors, workspace.band)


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
    scales: Array,
    noise: Array,
) -> None:
    """Update a domain that has been `reduced`, as if its predictions had `factor` times the variance.

    The anomalies go this `share` of the way to M^(−½) of themselves, or without `poles` to M⁻¹. They
    are first multiplied by their component's entry in `scales`, if there are any.
    """
    n, block, band, mirrors, pivots = (
        len(members),
        workspace.block,
        workspace.band,
        workspace.mirrors,
        workspace.pivots,
    )
    count = factorise(band, size, factor, poles, pivots)
    for first in range(domains.starts[domain], domains.starts[domain + 1], LANES):
        columns = domains.components[first : min(first + LANES, domains.starts[domain + 1])]
        total = lanes(0.0)
        for i in range(n):
            store(block, i, 0, 0.0)
        for i in range(n):
            for lane in range(len(columns)):
                block[i, lane] = at(members, i, columns[lane]) - at(members, 0, columns[lane])
        for i in range(n):
            total = fma(1.0, load(block, i, 0), total)
        for i in range(n):
            store(block, i, 0, fma(-1 / n, total, load(block, i, 0)))
        for lane in range(len(columns) if len(scales) else 0):
            for i in range(n):
                members[i, columns[lane]] += (scales[columns[lane]] - 1) * block[i, lane]
                block[i, lane] *= scales[columns[lane]]
        reflect(block, 0, mirrors, size, n, 1)
        for i in range(n):
            store(block, i, 2 * LANES, fma(-share * (i < size), load(block, i, 0), -0.0))
        for pole in range(count, -1, -1):
            weight = share * poles[2 * count + 1, pole] if count else share
            add_solution(block, band, size, factor, pivots, pole, weight)
        shift = fma(np.sqrt(factor) * band[1, 0], load(block, 0, LANES), -0.0)
        reflect(block, 2 * LANES, mirrors, size, n, -1)
        if len(noise):
            reflect(block, 0, mirrors, size, n, -1)
            _add_noise(block, workspace.rows, domains.near, domain, noise)
        for i in range(n):
            store(block, i, 0, fma(1.0, shift, load(block, i, 2 * LANES)))
        for i in range(n):
            for lane in range(len(columns)):
                members[i, columns[lane]] += at(block, i, lane)


@jit_in_place
def _add_noise(block: Array, rows: Array, near: Neighbours, domain: int, noise: Array) -> None:
    """Add the gain times the noise to the changes. The first strip has the anomalies."""
    n, first = noise.shape[1], near.starts[domain]
    for i in range(n):
        both = fma(1.0, load(block, i, 0), load(block, i, 2 * LANES))
        store(block, i, 0, fma(1 / np.sqrt(n - 1.0), both, -0.0))
    for k in range(near.starts[domain + 1] - first):
        gain, sensor = lanes(0.0), near.targets[first + k]
        for i in range(n):
            gain = fma(at(rows, k, i), load(block, i, 0), gain)
        for i in range(n):
            store(block, i, 2 * LANES, fma(at(noise, sensor, i), gain, load(block, i, 2 * LANES)))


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
    """Update in place. Returns the domains that are left."""
    n, near = len(members), domains.near
    workspace, left, count = (
        workspace_for(n, near, first_domain, stop),
        np.empty(stop - first_domain, np.intp),
        0,
    )
    for domain in range(first_domain, stop):
        if near.starts[domain] == near.starts[domain + 1]:
            continue
        size = reduced(table, near, domain, n, workspace)
        if size:
            move(
                members,
                domains,
                domain,
                workspace,
                size,
                1.0,
                poles,
                share,
                near.weights[:0],
                noise,
            )
        else:
            left[count], count = domain, count + 1
    return left[:count]


@jit
def _update_by_spectra(
    members: Array,
    residuals: Array,
    noise: Array,
    gain: float,
    domains: LocalDomains,
    left: Indices,
) -> None:
    near = domains.near
    for domain in left:
        z, x = local_residuals(residuals, near, domain), domain_members(members, domains, domain)
        if len(noise):
            own = np.empty(z.shape)
            for k in range(z.shape[1]):
                for i in range(len(z)):
                    own[i, k] = noise[near.targets[near.starts[domain] + k], i]
            x = perturbed_update(x, z, own)[0]
        elif gain:
            spectrum = spectrum_of(z)
            kept = spectrum.eigenvalues.copy()
            for j in range(len(kept)):
                kept[j] = 1 - gain * kept[j] / (1 + kept[j])
            x = transformed(x, spectrum, 1.0, kept)
        else:
            x = square_root_update(x, spectrum_of(z), 1.0)
        store_domain(members, domains, domain, x)
