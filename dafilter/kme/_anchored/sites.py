"""The anchored update at each site of a large state."""

from typing import NamedTuple

import numpy as np

from dafilter._likelihoods.gaussian_approximation import GaussianApproximation
from dafilter._localisation.domains import (
    DomainBatches,
    LocalDomains,
    Neighbours,
    domain_members,
    local_misfits,
    local_residuals,
    store_domain,
)
from dafilter._localisation.local_kalman import NOTHING, by_sensor, move, reduced, workspace_for
from dafilter._numerics.anomalies import inflate
from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.intrinsics import LANES, fma, lanes, load, store, total_of
from dafilter._numerics.kalman import spectrum_of, square_root_update, widened
from dafilter._numerics.linalg import centred
from dafilter._numerics.tridiagonal import pole_table, power_sums
from dafilter._numerics.weights import effective_size
from dafilter._support.arguments import Array, Indices
from dafilter._tuning.constants import Tuning, packed
from dafilter.kme._anchored.surprise import degrees_of_freedom, factor_from_band, variance_factor
from dafilter.kme._anchored.weighting import (
    anchored,
    fewest_effective,
    index_from,
    non_gaussianity,
    tempered,
)
from dafilter.kme._frame import whitened

_UNREACHED = -1.0


class Report(NamedTuple):
    """All are (d,), and tell of the component's site."""

    factors: Array  # by which its own anomalies were inflated
    losses: Array  # the share of its variance that chance takes
    indices: Array  # of non-Gaussianity; this and the rest only for one component of each site
    shares: Array  # of the likelihood that was weighted, or negative
    noises: Array  # 1 / (the effective size)


def update_sites(
    members: Array,
    seen: GaussianApproximation,
    tiles: DomainBatches,
    limits: Array,
    index: float,
    table: Array | None = None,
) -> Report:
    """Update in place.

    Args:
        limits: the log of the largest variance factor that each component may take.
        index: of non-Gaussianity, so far. NaN forbids weights.
        table: `by_sensor` of the residuals, if the caller has it.
    """
    table = by_sensor(seen.residuals) if table is None else table
    poles, report = pole_table(), np.zeros((5, len(limits)))
    report[0], report[3] = 1.0, _UNREACHED
    excess, given = (
        NOTHING if seen.excess is None else seen.excess,
        (limits, index, packed(), report),
    )

    def work(sites: LocalDomains, first: int, stop: int) -> None:
        if len(left := _by_kalman(members, table, poles, *given, sites, first, stop)):
            _with_weights(members, seen.residuals, excess, *given, sites, left)

    tiles.each(work, 3e-7 * len(members))
    return Report(*report)


@jit
def _by_kalman(
    members: Array,
    table: Array,
    poles: Array,
    limits: Array,
    index: float,
    tuning: Tuning,
    report: Array,
    sites: LocalDomains,
    first_domain: int,
    stop: int,
) -> Indices:
    """Returns the sites that are left, since they want weights or their spectrum."""
    n, near = len(members), sites.near
    room, left, count = (
        workspace_for(n, near, first_domain, stop),
        np.empty(stop - first_domain, np.intp),
        0,
    )
    for site in range(first_domain, stop):
        p, own = (
            near.starts[site + 1] - near.starts[site],
            sites.components[sites.starts[site] : sites.starts[site + 1]],
        )
        if p == 0 or len(own) == 0:
            continue
        size, own_index = reduced(table, near, site, n, room), 1.0
        if size and index == index:
            own_index = _non_gaussianity(room.rows, p, room.tridiagonal, size, n)
        if not size or _fewest(n, len(own) + p, index, own_index, tuning) < n:
            left[count], count = site, count + 1
            continue
        factor, decided = factor_from_band(
            room.tridiagonal, size, n, _untapered(room.rows, near, site), tuning
        )
        report[2, own[0]], report[3, own[0]], report[4, own[0]] = own_index, 0.0, 1 / n
        for k in own:
            report[0, k], report[1, k] = np.sqrt(min(factor, np.exp(limits[k]))), decided / (n - 1)
        move(members, sites, site, room, size, factor, poles, 1.0, report[0], table[:0])
    return left[:count]


@jit_in_place
def _fewest(n: int, rank: int, index: float, own_index: float, tuning: Tuning) -> float:
    """A site that is plainly not Gaussian speaks for itself."""
    if index != index:
        return float(n)
    return fewest_effective(n, rank, index if own_index < tuning.plain_index else own_index, tuning)


@jit_in_place
def _untapered(rows: Array, near: Neighbours, site: int) -> float:
    """The mean of 1 − taper, weighted by the tapered variances."""
    missing = total = lanes(0.0)
    for k in range(near.starts[site + 1] - near.starts[site]):
        squares = lanes(0.0)
        for j in range(0, rows.shape[1], LANES):
            squares = fma(load(rows, k, j), load(rows, k, j), squares)
        missing, total = (
            fma(1 - near.weights[near.starts[site] + k], squares, missing),
            fma(1.0, squares, total),
        )
    return total_of(missing) / max(total_of(total), 1e-300)


@jit_in_place
def _non_gaussianity(rows: Array, count: int, band: Array, size: int, n: int) -> float:
    """As `non_gaussianity`, from a site that has been `reduced`."""
    fourth, third = lanes(0.0), 0.0
    for j in range(0, rows.shape[1], LANES):
        lengths = lanes(0.0)
        for k in range(count):
            lengths = fma(load(rows, k, j), load(rows, k, j), lengths)
        store(band, 2, j, lengths)
        fourth = fma(lengths, lengths, fourth)
    for k in range(count):
        skew = lanes(0.0)
        for j in range(0, rows.shape[1], LANES):
            skew = fma(load(band, 2, j), load(rows, k, j), skew)
        third += total_of(skew) ** 2
    # The index has no units, so √N times the rows can stand for the anomalies.
    return index_from(third * n, total_of(fourth) * n, power_sums(band, size), n)


@jit
def _with_weights(
    members: Array,
    residuals: Array,
    excess: Array,
    limits: Array,
    index: float,
    tuning: Tuning,
    report: Array,
    sites: LocalDomains,
    left: Indices,
) -> None:
    """A site's state is its components and the residuals near it, so that the Kalman step sees
    residuals that the weights have moved too.

    `excess` is what each sensor's term of h has beyond ½ residual², or is empty.
    """
    n, near = len(members), sites.near
    equal = np.full(n, 1 / n)
    for site in left:
        z, x = local_residuals(residuals, near, site), domain_members(members, sites, site)
        spectrum, own, p, first = (
            spectrum_of(z),
            x.shape[1],
            z.shape[1],
            sites.components[sites.starts[site]],
        )
        report[2, first], report[4, first], alpha = (
            non_gaussianity(z, spectrum.eigenvalues),
            1 / n,
            0.0,
        )
        anomalies, missing, total = centred(z)[1], 0.0, 1e-300
        for i in range(n):
            for k in range(p):
                missing += (1 - near.weights[near.starts[site] + k]) * anomalies[i, k] ** 2
                total += anomalies[i, k] ** 2
        factor, own_factors = variance_factor(spectrum, n, missing / total, tuning), np.empty(own)
        for k in range(own):
            component = sites.components[sites.starts[site] + k]
            report[1, component] = degrees_of_freedom(spectrum) / (n - 1)
            report[0, component] = own_factors[k] = np.sqrt(min(factor, np.exp(limits[component])))
        inflate(x, equal, own_factors)
        spectrum, fewest = (
            widened(spectrum, factor),
            _fewest(n, own + p, index, report[2, first], tuning),
        )
        if fewest < n:
            inflate(z, equal, np.full(p, np.sqrt(factor)))
            joint = np.empty((n, own + p))
            h = local_misfits(excess, near, site) if len(excess) else np.zeros(n)
            for i in range(n):
                for k in range(own + p):
                    joint[i, k] = x[i, k] if k < own else z[i, k - own]
                for k in range(p):
                    h[i] += 0.5 * z[i, k] ** 2
            alpha, weights, _ = tempered(h, 1.0, fewest)
            report[4, first] = 1 / effective_size(weights)
            x = anchored(whitened(joint), weights, tuning.estimation_loss)
            spectrum = spectrum_of(x[:, own:].copy())
        store_domain(members, sites, site, square_root_update(x, spectrum, 1 - alpha))
        report[3, first] = alpha
