"""One analysis of a large state, against NEDAS and iterative_ensemble_smoother."""

import numpy as np
from timing import best_times

import dafilter as da
from dafilter._localisation.neighbours import gaspari_cohn
from dafilter._numerics.threads import single_blas_thread, without_threads
from dafilter.filters import LETKF, EnKF
from dafilter.observations import Gaussian, Subset

SIDE, MEMBERS, SENSORS, HALF_WIDTH = 128, 40, 4000, 5.0


def against_nedas(variance: float, depth: int) -> None:
    """On one thread. Our time includes the search for neighbours, and that of NEDAS does not."""
    import numba
    from NEDAS.assim_tools.assimilators.ETKF.core import local_analysis_main
    from scipy.spatial import KDTree

    rng, places = np.random.default_rng(0), np.indices((SIDE, SIDE)).reshape(2, -1).T.astype(float)
    prior = rng.normal(size=(MEMBERS, len(places) * depth))
    chosen, y = rng.choice(len(places), SENSORS, replace=False), rng.normal(size=SENSORS)
    likelihood = da.Likelihood(Subset(chosen * depth), Gaussian(variance), y)
    near = [np.array(x) for x in KDTree(places[chosen]).query_ball_point(places, 2 * HALF_WIDTH)]
    roots = [
        np.sqrt(gaspari_cohn(np.linalg.norm(places[chosen[own]] - place, axis=1) / HALF_WIDTH))
        for own, place in zip(near, places, strict=True)
    ]
    flat, results = numba.njit(lambda distances, _: np.ones_like(distances)), {}

    def ours() -> None:
        ensemble = da.Ensemble(prior, space=da.Space(places.repeat(depth, axis=0)))
        results["ours"] = da.update(
            ensemble, likelihood, LETKF(localisation=HALF_WIDTH)
        ).ensemble.members

    def nedas() -> None:
        state, predicted, levels = prior.copy(), prior[:, chosen * depth], np.zeros(depth)
        for k, (own, root) in enumerate(zip(near, roots, strict=True)):
            zeros = np.zeros(len(own))
            local_analysis_main(
                state[:, k * depth : (k + 1) * depth], predicted[:, own], y[own], zeros + variance**0.5,
                root, levels, zeros, 1.0, flat, levels, zeros, 1.0, flat, np.ones((len(own), depth)),
                np.eye(MEMBERS), True,
            )  # fmt: skip
        results["peer"] = state

    with single_blas_thread(), without_threads():
        own, peer = best_times(ours, nedas, seconds=1)
    np.testing.assert_allclose(results["ours"], results["peer"], atol=1e-9)
    print(
        f"| LETKF, R = {variance:g}, {depth} in a column; NEDAS | {own:.2f} | {peer / own:.1f}× |"
    )


def against_ies(size: int = 250_000, members: int = 100, sensors: int = 2000) -> None:
    """Both may use every core. With centred perturbations, both give Kalman's mean."""
    from iterative_ensemble_smoother import ESMDA

    rng = np.random.default_rng(0)
    prior, y, results = rng.normal(size=(members, size)), rng.normal(size=sensors), {}
    chosen, columns = rng.choice(size, sensors, replace=False), prior.T.copy()
    likelihood, noise = (
        da.Likelihood(Subset(chosen), Gaussian(1.0), y),
        rng.normal(size=(sensors, members)),
    )
    noise -= noise.mean(axis=1, keepdims=True)

    def ours() -> None:
        results["ours"] = da.update(prior, likelihood, EnKF(centred=True)).ensemble.members

    def peer() -> None:
        smoother = ESMDA(np.ones(sensors), y, alpha=1, seed=0)
        smoother.prepare_assimilation(
            Y=columns[chosen], truncation=1.0, observation_perturbations=noise
        )
        results["peer"] = smoother.assimilate_batch(X=columns)

    own, theirs = best_times(ours, peer)
    np.testing.assert_allclose(
        results["ours"].mean(axis=0), results["peer"].mean(axis=1), atol=1e-9
    )
    print(
        f"| EnKF, {size:,} values; iterative_ensemble_smoother | {own:.2f} | {theirs / own:.1f}× |"
    )


if __name__ == "__main__":
    print("| Work | Seconds | Faster than the peer |")
    against_ies()
    for case in (1.0, 1), (0.01, 1), (1.0, 20):
        against_nedas(*case)
