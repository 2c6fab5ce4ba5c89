"""The velocity of the members at one instant, in compiled form."""

from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import centred, product
from dafilter._support.arguments import Array
from dafilter.kme._flow.dense import dense_velocity
from dafilter.kme._flow.low_rank import features_of, low_rank_velocity, most_features
from dafilter.kme._flow.scheme import Anchor, Scheme, default_bandwidth, relative_regularisation
from dafilter.kme._frame import Frame, into_frame, times_covariance, whitened
from dafilter.kme._kernel_matrices import QUADRATIC_CODE, squared_lengths


class Motion(NamedTuple):
    velocity: Array  # what an Euler step applies; adaptive steps solve the Kalman part exactly
    speed: float  # of the fastest member, in the ensemble's standard deviations
    regularisation: float


class View(NamedTuple):
    """The members as the kernel sees them."""

    frame: Frame
    points: Array
    anomalies: Array
    bandwidth: float
    share: float  # of G's trace, for an ε that is left to the ensemble


@jit
def view_of(x: Array, scheme: Scheme, boost: float) -> View:
    n, d = x.shape
    if scheme.whiten or scheme.steps == 0:
        frame = whitened(x)
    else:
        frame = Frame(x, np.zeros(0), np.zeros((0, 0)), min(d, n - 1))
    anomalies = frame.points if scheme.whiten else centred(x)[1]
    # Distances are more exact between centred points, but other kernels need the true origin.
    points = anomalies if scheme.whiten or scheme.kernel < QUADRATIC_CODE else x
    bandwidth = scheme.bandwidth or default_bandwidth(anomalies)
    share = boost * relative_regularisation(n, frame.rank, scheme.kalman)
    return View(frame, points, anomalies, bandwidth, share)


@jit
def seen_anchor(anchor: Anchor, x: Array, view: View, scheme: Scheme) -> Anchor:
    if anchor.gain == 0:
        return anchor
    if scheme.whiten:
        return Anchor(into_frame(view.frame, anchor.points, True), anchor.weights, anchor.gain)
    points = anchor.points.copy()
    for i in range(len(x)):
        for k in range(x.shape[1]):
            points[i, k] += view.points[0, k] - x[0, k]
    return Anchor(points, anchor.weights, anchor.gain)


@jit
def kalman_velocity(anomalies: Array, residuals: Array) -> Array:
    """−½ Cov(x, z) (zᵢ + mean z), which is −½ C HᵀR⁻¹(H xᵢ + H μ − 2y) for a linear operator."""
    mean, spread = centred(residuals)
    source = np.empty_like(spread)
    for i in range(source.shape[0]):
        for k in range(source.shape[1]):
            source[i, k] = -0.5 * spread[i, k] - mean[k]
    return times_covariance(source, spread, anomalies)


@jit
def motion_of(seen: Array, view: View, scheme: Scheme, regularisation: float) -> Motion:
    """From a velocity in the kernel's coordinates."""
    speed = 0.0
    if scheme.steps == 0:
        white = seen if scheme.whiten else into_frame(view.frame, seen, False)
        for length in squared_lengths(white, white):
            speed = length if not length <= speed else speed  # NaN wins
        speed = np.sqrt(speed / max(view.frame.rank, 1))
    return Motion(product(seen, view.frame.axes) if scheme.whiten else seen, speed, regularisation)


@jit
def compiled_motion(
    x: Array, misfits: Array, residuals: Array, anchor: Anchor, scheme: Scheme, boost: float
) -> Motion:
    view = view_of(x, scheme, boost)
    points, anomalies = view.points, view.anomalies
    baseline = kalman_velocity(anomalies, residuals) if scheme.kalman else np.zeros_like(x)
    common = (
        misfits,
        baseline,
        seen_anchor(anchor, x, view, scheme),
        scheme,
        view.bandwidth,
        view.share,
    )
    most = (
        0 if scheme.kernel == QUADRATIC_CODE or scheme.kernel_penalty else most_features(*x.shape)
    )
    factors = features_of(points, scheme.kernel, view.bandwidth, most)
    if len(factors[2]):
        root = np.eye(x.shape[1]) if scheme.identity_metric else whitened(x).axes
        seen, regularisation = low_rank_velocity(points, root, factors, *common)
    else:
        preconditioned = (
            points if scheme.identity_metric else times_covariance(points, anomalies, anomalies)
        )
        seen, regularisation = dense_velocity(points, preconditioned, *common)
    for i in range(len(x) if scheme.steps else 0):
        for k in range(x.shape[1]):
            seen[i, k] += baseline[i, k]
    return motion_of(seen, view, scheme, regularisation)


def live_axes(view: View, scheme: Scheme) -> Array:
    if not scheme.whiten:
        return np.ones(view.points.shape[1])
    return (view.frame.axes.diagonal() > 0).astype(np.float64)
