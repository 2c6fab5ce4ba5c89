"""One KA-KMED update of 50 steps, against the paper's equations in plain NumPy."""

from collections.abc import Callable

import numba
import numpy as np
from kmed_numpy import kalman_bucy, kmed
from scipy.special import softmax
from threadpoolctl import threadpool_limits
from timing import best_times

import dafilter as da
from dafilter._numerics import linalg
from dafilter.filters import KAKMED, MPF
from dafilter.kme._flow import forms
from dafilter.observations import Gaussian, Identity

SIZES = [(10, 3), (30, 3), (100, 3), (100, 40), (40, 1000), (500, 1)]


def blas_floor(members: int) -> Callable[[], None]:
    """The dense form's three N×N operations, 50 times, called from compiled code."""
    matrix = np.eye(members) + 0.01
    return lambda: _dense_steps(matrix)


@numba.njit
def _dense_steps(matrix: np.ndarray) -> None:
    gram = np.empty_like(matrix)
    for _ in range(50):
        linalg.product(matrix, matrix)
        linalg.lower_gram_into(gram, matrix)
        linalg.cholesky(gram)


def compare(members: int, size: int) -> None:
    rng = np.random.default_rng(0)
    prior, y = rng.normal(size=(members, size)), rng.normal(size=size)
    variance, bandwidth = max(1.0, size / members), max(5.0, 2 * size**0.5)
    step = KAKMED(bandwidth=bandwidth, regularisation=0.1, steps=50)
    baseline = kalman_bucy(np.eye(size), variance * np.eye(size), y)
    likelihood = da.Likelihood(Identity(), Gaussian(variance), y)

    def ours() -> np.ndarray:
        return da.update(prior, likelihood, step).ensemble.members

    def peer() -> np.ndarray:
        return kmed(
            prior, lambda x: ((x - y) ** 2).sum(1) / (2 * variance), bandwidth, 0.1, 50, baseline
        )

    def without_the_single_loop() -> None:
        most, forms.MOST_IN_ONE_LOOP = forms.MOST_IN_ONE_LOOP, 0
        ours()
        forms.MOST_IN_ONE_LOOP = most

    np.testing.assert_allclose(ours(), peer(), rtol=0, atol=1e-6)
    with threadpool_limits(1):
        tasks = ours, peer, blas_floor(members), without_the_single_loop
        own, alone, floor, dense = best_times(*tasks, seconds=1)
    other = min(
        alone, *best_times(peer, seconds=0.5)
    )  # with one thread or all, whichever is faster
    ratios = f"{other / own:.0f}× | {own / floor:.2f} | {dense / own:.1f}×"
    print(f"| {members} | {size} | {1e3 * own:.2f} | {ratios} |")


def compare_mpf(members: int, size: int) -> None:
    rng = np.random.default_rng(0)
    centres, y = rng.normal(size=(members, size)), rng.normal(size=size)
    prior = da.Ensemble(
        centres + 0.5 * rng.normal(size=centres.shape), None, centres, np.array(0.25)
    )

    def ours() -> np.ndarray:
        return da.update(
            prior, da.Likelihood(Identity(), Gaussian(1), y), MPF(5, rate=0.1)
        ).ensemble.members

    def peer() -> np.ndarray:
        x, squares = prior.members, 0
        for _ in range(200):
            towards, apart = centres - x[:, None], x[:, None] - x
            shares = softmax(-2 * (towards**2).sum(axis=2), axis=1)
            kernel = np.exp(-(apart**2).sum(axis=2) / 50)
            score = 4 * (shares @ centres - x) - (x - y)
            direction = (kernel @ score + np.einsum("ij,ijk->ik", kernel, apart) / 25) / members
            squares = squares + direction**2
            x = x + 0.1 * direction / np.sqrt(squares + 1e-8)
        return x

    np.testing.assert_allclose(ours(), peer(), rtol=0, atol=1e-6)
    own, other = best_times(ours, peer, seconds=0.6)
    print(f"| {members} | {size} | {1e3 * own:.2f} | {other / own:.0f}× |")


if __name__ == "__main__":
    print(
        "KA-KMED\n| N | d | ms | Faster than NumPy | Multiple of the floor | Single loop's gain |"
    )
    for shape in SIZES:
        compare(*shape)
    print("MPF\n| N | d | ms | Faster than NumPy |")
    for shape in SIZES[:4]:
        compare_mpf(*shape)
