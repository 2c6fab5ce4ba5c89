"""One KA-KMED update of 50 steps, against the paper's equations in plain NumPy."""

import numpy as np
from kmed_numpy import kalman_bucy, kmed
from timing import best_times

import dafilter as da
from dafilter.filters import KAKMED
from dafilter.observations import Gaussian, Identity

SIZES = [(10, 3), (30, 3), (100, 40)]


def compare(members: int, size: int) -> None:
    rng = np.random.default_rng(0)
    prior, y = rng.normal(size=(members, size)), rng.normal(size=size)
    variance, bandwidth = max(1.0, size / members), max(5.0, 2 * size**0.5)
    step = KAKMED(bandwidth=bandwidth, regularisation=0.1, steps=50)
    baseline = kalman_bucy(np.eye(size), variance * np.eye(size), y)

    def ours() -> np.ndarray:
        likelihood = da.Likelihood(Identity(), Gaussian(variance), y)
        return da.update(prior, likelihood, step).ensemble.members

    def peer() -> np.ndarray:
        return kmed(
            prior, lambda x: ((x - y) ** 2).sum(1) / (2 * variance), bandwidth, 0.1, 50, baseline
        )

    np.testing.assert_allclose(ours(), peer(), rtol=0, atol=1e-6)
    own, other = best_times(ours, peer)
    print(f"{members:>5} {size:>5} {1e3 * own:>9.2f} {1e3 * other:>9.1f} {other / own:>7.1f}")


if __name__ == "__main__":
    print("    N     d   ours/ms  NumPy/ms   ratio")
    for shape in SIZES:
        compare(*shape)
