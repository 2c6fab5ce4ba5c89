"""Answers that owe nothing to the code under test."""

import numpy as np
from scipy import stats


def kalman_update(mean, covariance, H, R, y):
    """The posterior mean and covariance, and log p(y)."""
    innovation_covariance = H @ covariance @ H.T + R
    gain = np.linalg.solve(innovation_covariance, H @ covariance).T
    log_evidence = stats.multivariate_normal(H @ mean, innovation_covariance).logpdf(y)
    return mean + gain @ (y - H @ mean), covariance - gain @ H @ covariance, log_evidence


def moments(members):
    return members.mean(axis=0), np.atleast_2d(np.cov(members.T))


def with_moments(mean, covariance, members, seed=0):
    """An ensemble whose sample mean and covariance are exactly these."""
    draws = np.random.default_rng(seed).normal(size=(members, len(mean)))
    frame = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(members - 1)
    return np.asarray(mean) + frame @ np.linalg.cholesky(covariance).T


def random_covariance(size, rng):
    factor = rng.normal(size=(size, size))
    return factor @ factor.T / size + 0.5 * np.eye(size)


def linear_problem(members, size, observed, seed=0):
    """A prior ensemble, H, R and y."""
    rng = np.random.default_rng(seed)
    prior = 1 + rng.normal(size=(members, size)) @ random_covariance(size, rng)
    H = rng.normal(size=(observed, size)) / np.sqrt(size)
    return prior, H, random_covariance(observed, rng), rng.normal(size=observed)


def local_level(times, values, variances, noise, mean, variance):
    """The Kalman filter and smoother of a random walk; each time has a list of observations.

    Returns the filtered means and variances, the log-likelihood, and the smoothed means.
    """
    means, filtered, log_likelihood = [], [], 0.0
    elapsed = np.diff(times, prepend=times[0])
    for gap, ys, rs in zip(elapsed, values, variances, strict=True):
        variance = variance + noise * gap
        for y, r in zip(ys, rs, strict=True):
            if np.isfinite(y):
                log_likelihood += stats.norm.logpdf(y, mean, np.sqrt(variance + r))
                gain = variance / (variance + r)
                mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        means.append(mean)
        filtered.append(variance)
    smoothed = list(means)
    for k in range(len(means) - 2, -1, -1):
        share = filtered[k] / (filtered[k] + noise * elapsed[k + 1])
        smoothed[k] += share * (smoothed[k + 1] - means[k])
    return np.array(means), np.array(filtered), log_likelihood, np.array(smoothed)
