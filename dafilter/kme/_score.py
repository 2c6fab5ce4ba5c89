"""Estimate ∇ log π from samples of π."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble, as_ensemble
from dafilter._support.arguments import Array, as_finite
from dafilter._support.errors import InputError
from dafilter.kme._flow.field import Fields
from dafilter.kme._flow.options import scheme_for
from dafilter.kme._flow.velocity import live_axes, view_of
from dafilter.kme._frame import into_frame
from dafilter.kme._kernels import Kernel, as_kernel, with_default_bandwidth
from dafilter.kme._matching import gaussian_score

_FEW = 5  # members, at which the default ε equals the trace of G


def estimate_score(
    members: Ensemble | ArrayLike,
    at: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    kernel: Kernel | str = "rbf",
    bandwidth: float | None = None,
    regularisation: float | None = None,
    metric: str = "covariance",
) -> Array:
    """The kernel score estimator of Wang and Nüsken (2024).

    Without a bandwidth, the kernel fits only what the score of a Gaussian leaves unexplained.

    Args:
        members: samples (N, d), or an `Ensemble` with its weights.
        at: (M, d), where to evaluate the score. By default at the members.
        weights: (N,), up to a factor.
        kernel, bandwidth, regularisation, metric: as for `KMED`.

    Returns:
        (M, d)
    """
    ensemble = as_ensemble(members)
    x, (n, d) = ensemble.members, ensemble.members.shape
    shares = ensemble.weights if weights is None else as_finite(weights, "weights")
    if shares.shape != (n,) or shares.min() < 0 or not shares.any():
        raise InputError(f"weights must be {n} numbers of 0 or more, not all 0.")
    shares = shares / shares.sum()
    where = x if at is None else np.ascontiguousarray(as_finite(at, "at"))
    if where.ndim != 2 or where.shape[1] != d:
        raise InputError(f"at has shape {where.shape}. Give points as rows of {d} numbers.")

    chosen = as_kernel(kernel, bandwidth)
    scheme = scheme_for(chosen, regularisation, steps=None, metric=metric)
    view = view_of(x, scheme, 1.0)
    matrix = np.eye(d) if scheme.identity_metric else view.anomalies.T @ view.anomalies / (n - 1)
    # A score has finer detail than a flow's velocity, so it gets a narrower kernel.
    fields = Fields(with_default_bandwidth(chosen, view.bandwidth / 6), view.points, matrix)
    known: Callable[[Array], Array] = np.zeros_like
    if scheme.whiten:
        known, seen = gaussian_score(view.points, shares), into_frame(view.frame, where, True)
    else:
        seen = where + (view.points[0] - x[0])
    axes = live_axes(view, scheme)
    coefficients = fields.fit_score(shares, known(view.points), scheme, (_FEW / n) ** 2, axes)
    score = known(seen) + fields.at(coefficients, seen)
    if not scheme.whiten:
        return score
    return np.asarray(score @ into_frame(view.frame, np.eye(d), False).T)
