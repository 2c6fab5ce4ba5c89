"""A damped rotation without noise. Every observation is linear in its first state."""

import numpy as np
from exact import kalman_update, with_moments
from scipy.linalg import expm

import dafilter as da
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Linear

GENERATOR = np.array([[-0.05, 0.4, 0.0], [-0.4, -0.05, 0.1], [0.0, 0.0, -0.2]])
H = np.array([[1.0, 0.5, 0.0], [0.0, 1.0, -1.0]])
MEAN, COVARIANCE = np.array([1.0, -0.5, 2.0]), np.array([[1, 0.3, 0], [0.3, 2, 0.5], [0, 0.5, 1]])
VARIANCE = 0.3


def model():
    rotor = LinearModel(expm(GENERATOR))
    rotor.positions = [0.0, 1.0, 2.0]
    return rotor


def prior(members=12):
    return with_moments(MEAN, COVARIANCE, members)


def observed(times, values=None, sensors=(0, 1), **keys):
    if values is None:
        values = np.cos(np.outer(times, 1 + np.array(sensors)))
    operator = Linear(H[list(sensors)], positions=[0.5 + k for k in sensors])
    return da.Observations(times, values, operator, Gaussian(VARIANCE), **keys)


def exact(series, time, until=None):
    """The mean and covariance at `time`, and the log evidence, given all values up to `until`."""
    rows, y = [], []
    for part in series if isinstance(series, list) else [series]:
        for row, slot in np.argwhere(~np.isnan(part.values)):
            end, span = part.times[row], 0 if part.spans is None else part.spans[row, slot]
            if end > (time if until is None else until) + 1e-9:
                continue
            path = expm(GENERATOR * end)
            if span:
                path = np.linalg.solve(GENERATOR, path - expm(GENERATOR * (end - span)))
                path /= span if part.statistics[slot] == "mean" else 1
            rows.append(part.operator.matrix[slot] @ path)
            y.append(part.values[row, slot])
    mean, covariance, evidence = MEAN, COVARIANCE, 0.0
    if rows:
        mean, covariance, evidence = kalman_update(
            MEAN, COVARIANCE, np.array(rows), VARIANCE * np.eye(len(y)), np.array(y)
        )
    step = expm(GENERATOR * time)
    return step @ mean, step @ covariance @ step.T, evidence


def assert_exact(run, series, stage="analysis", lag=0, tolerance=1e-10):
    times = run.time.values
    for row, time in enumerate(times):
        mean, covariance, _ = exact(series, time, times[min(row + lag, len(times) - 1)])
        np.testing.assert_allclose(run[f"{stage}_mean"][row], mean, atol=tolerance, rtol=0)
        np.testing.assert_allclose(
            run[f"{stage}_spread"][row] ** 2, np.diag(covariance), atol=tolerance, rtol=0
        )
