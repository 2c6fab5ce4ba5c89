"""The flow at each domain of a large state, compiled, for errors that are Gaussian once whitened.

A domain's state is its components and the tapered residuals near it.
"""

import numpy as np

from dafilter._localisation.domains import LocalDomains, joint_members, store_domain
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import spectrum_of, square_root_update
from dafilter._numerics.linalg import centred, column_products, left_singular, product
from dafilter._support.arguments import Array
from dafilter.kme._flow.integrate import Affine, adaptive_steps, fixed_steps
from dafilter.kme._flow.scheme import Scheme, has_too_few_members
from dafilter.kme._frame import whitened


def flow_by_domain(
    members: Array, residuals: Array, domains: LocalDomains, scheme: Scheme, if_few: Scheme
) -> Array:
    """Update in place. A domain with too few members for its moments takes the scheme `if_few`.

    Returns, for each domain that was reached: its steps, its ε, whether it was anchored, whether it was
    Kalman-adjusted, and the share that the flow left to a Kalman step.
    """
    return _flow_domains(members, residuals, scheme, if_few, domains)


@jit
def _flow_domains(
    members: Array, residuals: Array, usual: Scheme, if_few: Scheme, domains: LocalDomains
) -> Array:
    """In each domain, follow p_t(x, z) ∝ prior(x, z) exp(−t |z|² / 2) from t = 0 to 1.

    x are its components and z its p tapered residuals. If the flow stalls at some t, a square-root
    Kalman step assimilates the remaining power 1 − t of the likelihood.
    """
    near = domains.near
    reports = np.empty((len(domains.starts) - 1, 5))
    count = 0
    for domain in range(len(domains.starts) - 1):
        p = near.starts[domain + 1] - near.starts[domain]
        if p == 0:
            continue
        joint = joint_members(members, residuals, domains, domain)
        n, d = joint.shape
        rank = whitened(joint).rank if d < n else n - 1
        scheme = if_few if has_too_few_members(n, rank) else usual
        origin, x, basis = _coordinates(joint, scheme.whiten)
        problem = Affine(origin[d - p :].copy(), basis[:, d - p :].copy(), 0.0)
        if scheme.steps:
            outcome = fixed_steps(x, problem, scheme)
        else:
            outcome = adaptive_steps(x, problem, scheme)
        moved = _displaced(joint, x, outcome.members, basis)
        if outcome.reached < 1:
            spectrum = spectrum_of(moved[:, d - p :].copy())
            moved = square_root_update(moved, spectrum, 1 - outcome.reached)
        store_domain(members, domains, domain, moved)
        reports[count, 0] = outcome.steps
        reports[count, 1] = outcome.regularisation
        reports[count, 2] = outcome.anchored
        reports[count, 3] = scheme.kalman
        reports[count, 4] = 1 - outcome.reached
        count += 1
    return reports[:count]


@jit
def _coordinates(members: Array, will_whiten: bool) -> tuple[Array, Array, Array]:
    """members = origin + x · basis, where x has fewer columns than there are members.

    Returns the origin, x and the basis.
    """
    n, d = members.shape
    if d < n:
        identity = np.zeros((d, d))
        for k in range(d):
            identity[k, k] = 1.0
        return np.zeros(d), members.copy(), identity
    origin, anomalies = centred(members)
    if will_whiten:
        x, basis = _any_span(anomalies)
    else:
        x, basis = _principal_span(anomalies)
    return origin, x, basis


@jit
def _displaced(members: Array, start: Array, end: Array, basis: Array) -> Array:
    """members + (end − start) · basis. It overwrites `start`.

    Adding the displacement keeps any small part of the members that the basis leaves out.
    """
    displacement = start
    for i in range(len(start)):
        for k in range(start.shape[1]):
            displacement[i, k] = end[i, k] - start[i, k]
    moved = product(displacement, basis)
    for i in range(len(members)):
        for k in range(members.shape[1]):
            moved[i, k] += members[i, k]
    return moved


@jit
def _any_span(anomalies: Array) -> tuple[Array, Array]:
    """anomalies = Q · basis, where Q has orthonormal columns. Returns Q and the basis.

    It is Gram-Schmidt with pivoting, which costs a tenth of `_principal_span`. Distances change, but
    a flow that whitens cannot tell one frame from another.
    """
    n, d = anomalies.shape
    remainders = anomalies.T.copy()  # of each column, outside the frame so far
    squares = np.zeros(d)
    shares_left = np.zeros(d)  # of those squares, so that no choice depends on a column's units
    for k in range(d):
        for i in range(n):
            squares[k] += remainders[k, i] ** 2
        shares_left[k] = squares[k] > 0
    frame = np.zeros((n - 1, n))
    basis = np.zeros((n - 1, d))
    rank = 0
    while rank < n - 1:
        pivot = 0
        for k in range(d):
            if shares_left[k] > shares_left[pivot]:
                pivot = k
        if not shares_left[pivot] > 1e-16:
            break
        for i in range(n):
            frame[rank, i] = remainders[pivot, i] / np.sqrt(shares_left[pivot] * squares[pivot])
        for k in range(d):
            overlap = 0.0
            for i in range(n):
                overlap += frame[rank, i] * remainders[k, i]
            for i in range(n):
                remainders[k, i] -= overlap * frame[rank, i]
            squares_left = 0.0
            for i in range(n):
                squares_left += remainders[k, i] ** 2
            basis[rank, k] = overlap
            shares_left[k] = squares_left / (squares[k] + 1e-300)
        rank += 1
    rank = max(rank, 1)  # members that are all equal still need one coordinate
    return frame[:rank].T.copy(), basis[:rank]


@jit
def _principal_span(anomalies: Array) -> tuple[Array, Array]:
    """anomalies = U Σ Vᵀ. Returns the coordinates U Σ, which keep distances, and the basis Vᵀ."""
    values, vectors = left_singular(anomalies)
    rank = 1
    while rank < len(anomalies) - 1 and values[rank] > 1e-14 * values[0]:
        rank += 1
    coordinates = vectors[:, :rank].copy()
    basis = column_products(coordinates, anomalies)
    for j in range(rank):
        for i in range(len(coordinates)):
            coordinates[i, j] *= values[j]
        for k in range(basis.shape[1]):
            basis[j, k] /= values[j] + 1e-300
    return coordinates, basis
