"""Simulation-based calibration (Talts and others 2018): how often do 90% intervals hold the truth?

Each trial draws the parameters from the prior and the data from the simulator, and calibrates.
Results with a verdict are counted like the rest.
"""

import multiprocessing
import os
import sys
import warnings

import numpy as np
from scipy import stats

TIMES = np.linspace(0.5, 10, 12)


def cooling(x, rng):
    start, room, rate = x.T[:3, :, None]
    return room + (start - room) * np.exp(-rate * TIMES)


def outbreak(x, rng):
    size, rate, peak = x.T[:, :, None]
    return 1 + size / np.cosh(rate * (TIMES - peak)) ** 2


def noisy_growth(x, rng):
    """The logarithm of a population whose growth is pushed about at random."""
    rate, capacity = x.T
    log_count, path = np.zeros(len(x)), []
    for _ in TIMES:
        log_count = log_count + rate * (1 - np.exp(log_count) / capacity)
        log_count += 0.08 * rng.standard_normal(len(x))
        path.append(log_count)
    return np.transpose(path)


def problems():
    from dafilter.observations import Gaussian, Poisson

    of_cooling = {"start": stats.norm(80, 10), "room": stats.uniform(10, 20)}
    of_cooling |= {"rate": stats.loguniform(0.05, 2), "sd": stats.lognorm(0.7)}
    of_outbreak = {"size": stats.lognorm(1, scale=50), "rate": stats.uniform(0.2, 1)}
    of_outbreak |= {"peak": stats.uniform(2, 6)}
    of_growth = {"rate": stats.uniform(0.3, 0.7), "capacity": stats.lognorm(0.5, scale=20)}
    return {
        "cooling": (cooling, of_cooling, lambda p: Gaussian(p.sd**2)),
        "outbreak": (outbreak, of_outbreak, lambda p: Poisson()),
        "noisy_growth": (noisy_growth, of_growth, lambda p: Gaussian(0.05**2)),
    }


def trial(job):
    from types import SimpleNamespace

    import dafilter as da

    name, seed = job
    simulator, prior, law = problems()[name]
    rng = np.random.default_rng(seed)
    truth = {key: each.rvs(random_state=rng) for key, each in prior.items()}
    values = np.array([list(truth.values())])
    y = law(SimpleNamespace(**truth)).sample(simulator(values, rng), rng)[0]
    with warnings.catch_warnings(action="ignore"):
        result = da.calibrate(prior, da.Likelihood(lambda x: simulator(x, rng), law, y), seed=seed)
    low, high = np.quantile(result.posterior.values, [0.05, 0.95], axis=0, method="hazen")
    return [bool(result.attrs["doubt"]), *((low < values[0]) & (values[0] < high))]


if __name__ == "__main__":
    trials = int(sys.argv[1]) if sys.argv[1:] else 150
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print("| Simulator | Inside the 90% interval | For each parameter | Not converged |")
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name in problems():
            table = np.array(pool.map(trial, [(name, seed) for seed in range(trials)], 1))
            each = ", ".join(f"{share:.0%}" for share in table[:, 1:].mean(axis=0))
            print(
                f"| {name} | {table[:, 1:].mean():.1%} | {each} | {table[:, 0].sum()} |", flush=True
            )
