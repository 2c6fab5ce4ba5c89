"""Small inverse problems, and long runs that give their posteriors without any code of dafilter's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist


class Problem(NamedTuple):
    """The prior is standard normal, and the errors are normal with the deviation `error`."""

    size: int
    simulator: Callable[[np.ndarray], np.ndarray]
    y: np.ndarray
    error: float

    def prior(self) -> dict:
        return {f"z{k + 1}": stats.norm() for k in range(self.size)}

    def log_likelihood(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            logs = stats.norm.logpdf(self.y, self.simulator(z), self.error).sum(axis=1)
        return np.nan_to_num(logs, nan=-1e300, neginf=-1e300)


def decays(z):
    times = np.linspace(0.3, 6, 12)
    return sum(np.exp(z[:, [k]] / 2 - np.exp(z[:, [k + 1]]) * times) for k in (0, 2))


def oscillator(z):
    """A damped spring whose frequency is so uncertain that there are false minima."""
    times, (size, damping, frequency, phase) = np.linspace(0.4, 8, 20), z.T[:, :, None]
    waves = np.cos(2 * np.exp(0.3 * frequency) * times + 0.7 * phase)
    return np.exp(0.4 * size - 0.2 * np.exp(0.6 * damping) * times) * waves


MIXING = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 3)))[0]


def ridge(z):
    """Twenty parameters that act through three combinations."""
    a, b, c = (z @ MIXING).T
    return np.column_stack([a + 0.6 * b**2, np.tanh(b) + 0.5 * c, np.exp(0.5 * c) + 0.3 * a * b])


def lynx_and_hare(z):
    """The logarithms of 21 years of both, for the priors of the bundled case."""
    means, sds = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    alpha, beta, gamma, delta = stats.truncnorm.ppf(
        special.ndtr(z[:, 2:]), -means / sds, np.inf, means, sds
    ).T
    x, path, dt = np.log(10) + z[:, :2].T, [], 0.1

    def slope(x):
        return np.array([alpha - beta * np.exp(x[1]), delta * np.exp(x[0]) - gamma])

    for step in range(201):
        if step % 10 == 0:
            path.append(x)
        k2 = slope(x + dt / 2 * (k1 := slope(x)))
        k4 = slope(x + dt * (k3 := slope(x + dt / 2 * k2)))
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return np.vstack(path).T


def _at(simulator, *z):
    return simulator(np.array([z]))[0]


PROBLEMS = {
    "banana": Problem(2, lambda z: z[:, [1]] - 1.5 * z[:, [0]] ** 2, np.array([-0.5]), 0.15),
    "two modes": Problem(2, lambda z: z[:, [0]] * z, np.array([1.5, 0.8]), 0.15),
    "decays": Problem(4, decays, _at(decays, 0.3, 0.7, -0.2, -1.2), 0.02),
    "oscillator": Problem(4, oscillator, _at(oscillator, 0.5, -0.4, 1.0, -0.6), 0.1),
    "ridge": Problem(20, ridge, np.array([0.8, 0.3, 1.2]), 0.1),
}


def reference(problem: Problem, count: int = 6000, sweeps: int = 40) -> tuple[np.ndarray, float]:
    """A sample of the posterior and the log evidence, by tempering with random-walk moves."""
    rng, power, evidence, step = np.random.default_rng(0), 0.0, 0.0, 1.0
    z = rng.standard_normal((count, problem.size))
    logs = problem.log_likelihood(z)
    while power < 1:
        rise = 1 - power
        while (weights := special.softmax(rise * logs)) @ weights * count > 1.3:
            rise *= 0.8
        power, evidence = power + rise, evidence + special.logsumexp(rise * logs) - np.log(count)
        rows = np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)
        z, logs = z[rows], logs[rows]
        for _ in range(sweeps):
            root = np.linalg.cholesky(np.cov(z.T))
            new = z + step * rng.standard_normal(z.shape) @ root.T
            own = problem.log_likelihood(new)
            taken = np.log(rng.random(count)) < power * (own - logs) - 0.5 * (new**2 - z**2).sum(
                axis=1
            )
            z[taken], logs[taken], step = new[taken], own[taken], step * np.exp(taken.mean() - 0.3)
    return rng.permutation(z), evidence


def energy_distance(members: np.ndarray, sample: np.ndarray) -> float:
    """In the whitened coordinates of `sample`. Each member's distance from itself is counted, so
    that this is never negative, and 100 independent draws score about 0.015 √d.
    """
    root = np.linalg.inv(np.linalg.cholesky(np.cov(sample.T))).T
    a, b = np.asarray(members) @ root, sample[:3000] @ root
    return float(2 * cdist(a, b).mean() - cdist(a, a).mean() - cdist(b, b).mean())
