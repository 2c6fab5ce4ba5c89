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
    return _flow_domains(members, residuals, scheme, if_few, domains, 0, len(domains.starts) - 1)


@jit
def _flow_domains(
    members: Array,
    residuals: Array,
    usual: Scheme,
    if_few: Scheme,
    domains: LocalDomains,
    first: int,
    stop: int,
) -> Array:
    n, near, reports, count = len(members), domains.near, np.empty((stop - first, 5)), 0
    for domain in range(first, stop):
        if near.starts[domain] == near.starts[domain + 1]:
            continue
        joint, p = (
            joint_members(members, residuals, domains, domain),
            near.starts[domain + 1] - near.starts[domain],
        )
        d = joint.shape[1]
        scheme = (
            if_few if has_too_few_members(n, whitened(joint).rank if d < n else n - 1) else usual
        )
        if d < n:
            origin, x, basis = np.zeros(d), joint.copy(), np.zeros((d, d))
            for k in range(d):
                basis[k, k] = 1.0
        else:
            origin, anomalies = centred(joint)
            x, basis = _any_span(anomalies) if scheme.whiten else _principal_span(anomalies)
        problem = Affine(origin[d - p :].copy(), basis[:, d - p :].copy(), 0.0)
        outcome = (
            fixed_steps(x, problem, scheme) if scheme.steps else adaptive_steps(x, problem, scheme)
        )
        for i in range(n):
            for k in range(x.shape[1]):
                x[i, k] = outcome.members[i, k] - x[i, k]
        moved = product(x, basis)
        for i in range(n):
            for k in range(d):
                moved[i, k] += joint[i, k]
        if outcome.reached < 1:
            moved = square_root_update(
                moved, spectrum_of(moved[:, d - p :].copy()), 1 - outcome.reached
            )
        store_domain(members, domains, domain, moved)
        row, count = reports[count], count + 1
        row[0], row[1], row[2] = outcome.steps, outcome.regularisation, outcome.anchored
        row[3], row[4] = scheme.kalman, 1 - outcome.reached
    return reports[:count]


@jit
def _any_span(anomalies: Array) -> tuple[Array, Array]:
    """(coordinates, basis) as in `span_of`, but by Gram-Schmidt with pivoting, which costs a tenth.

    A flow that whitens cannot tell one frame from another.
    """
    n, d = anomalies.shape
    rest, sizes, left = anomalies.T.copy(), np.zeros(d), np.zeros(d)
    frame, basis, rank = np.zeros((n - 1, n)), np.zeros((n - 1, d)), 0
    for k in range(d):
        for i in range(n):
            sizes[k] += rest[k, i] ** 2
        left[k] = sizes[k] > 0
    while rank < n - 1:
        pivot = 0
        for k in range(d):
            pivot = k if left[k] > left[pivot] else pivot
        if not left[pivot] > 1e-16:
            break
        for i in range(n):
            frame[rank, i] = rest[pivot, i] / np.sqrt(left[pivot] * sizes[pivot])
        for k in range(d):
            overlap, squares = 0.0, 0.0
            for i in range(n):
                overlap += frame[rank, i] * rest[k, i]
            for i in range(n):
                rest[k, i] -= overlap * frame[rank, i]
            for i in range(n):
                squares += rest[k, i] ** 2
            basis[rank, k], left[k] = overlap, squares / (sizes[k] + 1e-300)
        rank += 1
    return frame[: max(rank, 1)].T.copy(), basis[: max(rank, 1)]


@jit
def _principal_span(anomalies: Array) -> tuple[Array, Array]:
    """The same, keeping distances."""
    (values, vectors), rank = left_singular(anomalies), 1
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
