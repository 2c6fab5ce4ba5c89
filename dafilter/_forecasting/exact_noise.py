"""Additive model noise without sampling error.

Random draws are correlated with the members by chance. A filter takes that for information, and so
wears away what nothing informs. Draws that are centred, orthogonal to the anomalies and exact in
their covariance make a square-root filter the Kalman filter (see Raanes and others 2015).
"""

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._numerics.compiled import jit
from dafilter._numerics.covariance import root_of
from dafilter._numerics.linalg import centred, column_products, orthonormalise
from dafilter._numerics.transform import Transform
from dafilter._support.arguments import Array


def with_exact_noise(
    forecast: Ensemble, origin: Array, transform: Transform, rng: np.random.Generator
) -> Array:
    """The forecast's members. With too few for exact draws, the model's own are just centred."""
    members = forecast.members
    quiet = forecast.noise_free
    covariance = forecast.noise_covariance
    if quiet is None or covariance is None:
        return members
    n, d = members.shape
    if d < n - 1:
        root = root_of(covariance, d)
        draws = rng.standard_normal((len(root), n))
        quiet_seen = quiet
        if not transform.is_identity:  # the analysis sees the parameters on this scale
            quiet_seen = transform.forward(quiet)
            origin = transform.forward(origin)
        # If there are members enough, the noise is kept clear of the forecast's origin too.
        for avoided in (np.hstack([quiet_seen, origin]), quiet_seen):
            noise, has_room = _orthogonal_noise(avoided, draws, root)
            if has_room:
                return quiet + noise
    return members - (members - quiet).mean(axis=0)


@jit
def _orthogonal_noise(avoided: Array, draws: Array, root: Array) -> tuple[Array, bool]:
    """Noise E = √(N − 1) Zᵀ R, and whether there are members enough for it.

    The rows of Z are the `draws` (rank, N), made orthonormal, and orthogonal to the constant and to
    the anomalies of `avoided` (N, count). So E has mean 0 and the sample covariance Rᵀ R.
    """
    n, count = avoided.shape
    rank = len(draws)
    anomalies = centred(avoided)[1]
    rows = np.ones((1 + count + rank, n))
    for i in range(n):
        for k in range(count):
            rows[1 + k, i] = anomalies[i, k]
        for k in range(rank):
            rows[1 + count + k, i] = draws[k, i]
    triangle = orthonormalise(rows)
    taken = 0  # the dimensions that the constant and the anomalies span
    for k in range(1 + count):
        taken += triangle[k, k] > 0
    noise = column_products(rows[1 + count :], root)
    for i in range(n):
        for k in range(noise.shape[1]):
            noise[i, k] *= np.sqrt(n - 1.0)
    return noise, taken + rank <= n
