"""The coordinates in which a flow runs, and those in which its kernel sees the members."""

from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import (
    centred,
    column_products,
    left_singular,
    left_singular_by_gram,
    orthonormalise,
    product,
    row_products,
    transposed,
)
from dafilter._support.arguments import Array


class Frame(NamedTuple):
    """members = mean + points · axes, where the points have mean 0 and covariance I.

    A component that is constant, or follows from earlier ones, has a column of zeros in `points`.
    """

    points: Array
    mean: Array
    axes: Array  # upper triangular
    rank: int


@jit
def whitened(members: Array) -> Frame:
    n, d = members.shape
    mean, anomalies = centred(members)
    columns = transposed(anomalies)
    axes = orthonormalise(columns)
    root, rank = np.sqrt(n - 1.0), 0
    for k in range(d):
        rank += axes[k, k] > 0
        for i in range(n):
            anomalies[i, k] = columns[k, i] * root
        for j in range(d):
            axes[k, j] /= root
    return Frame(anomalies, mean, axes, rank)


@jit
def into_frame(frame: Frame, rows: Array, are_positions: bool) -> Array:
    """Other positions, or velocities, in the frame's coordinates."""
    n, d = rows.shape
    result = np.zeros((n, d))
    for i in range(n):
        for k in range(d):
            if frame.axes[k, k] > 0:
                rest = rows[i, k] - frame.mean[k] if are_positions else rows[i, k]
                for j in range(k):
                    rest -= result[i, j] * frame.axes[j, k]
                result[i, k] = rest / frame.axes[k, k]
    return result


@jit
def times_covariance(rows: Array, left: Array, right: Array) -> Array:
    """rows · Cov(left, right) from two sets of anomalies, in the cheaper order."""
    n, d = left.shape
    if d * right.shape[1] <= n * (d + right.shape[1]) // 2:
        result = product(rows, column_products(left, right))
    else:
        result = product(row_products(rows, left), right)
    flat, scale = result.reshape(-1), 1 / (n - 1)
    for k in range(len(flat)):
        flat[k] *= scale
    return result


def span_of(members: Array, standardise: bool) -> tuple[Array, Array, Array]:
    """(mean, coordinates, basis) with members = mean + coordinates · basis, in under N columns.

    Members never leave the span of their anomalies, so a flow can run in these coordinates.
    They keep distances, unless the components are first scaled alike by `standardise`.
    """
    mean, anomalies = centred(members)
    scaled = anomalies
    if standardise:
        sizes = abs(anomalies).max(axis=0)
        scaled = anomalies / np.where(sizes > 0, sizes, 1.0)
    most = min(len(members) - 1, members.shape[1])
    values, vectors = left_singular_by_gram(scaled, most) or left_singular(scaled)
    rank = int(np.count_nonzero(values > (1e-8 if standardise else 1e-14) * values[0]))
    rank = min(max(rank, 1), len(members) - 1)
    values, vectors = values[:rank], vectors[:, :rank]
    basis = (vectors / np.where(values > 0, values, 1.0)).T @ anomalies
    return mean, np.ascontiguousarray(vectors * values), basis
