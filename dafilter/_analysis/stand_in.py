"""A Gaussian stand-in for any error law, fitted where the members are."""

import numpy as np

from dafilter._core.likelihood import Likelihood
from dafilter._support.arguments import Array


def fitted_residuals(likelihood: Likelihood, members: Array) -> tuple[Array, Array]:
    """Residuals z (N, p), and the `excess` of each term of h over ½ z².

    Each term is fitted by a parabola over the members, so a heavy-tailed law discounts an outlier
    even in a Kalman step. For Gaussian errors, z is exact and the excess is a constant.
    """
    error, y, predicted = likelihood.error, likelihood.y, likelihood.predict(members)
    z, constant = error.standardise(y, predicted)
    z = np.ascontiguousarray(z)
    if error.is_gaussian:
        return z, np.full(z.shape, constant / len(y))
    terms = error.negative_log_density(y, predicted)
    centre = z.mean(axis=0)
    offsets = z - centre
    variance = (offsets**2).mean(axis=0)
    with np.errstate(all="ignore"):
        bend = offsets**2 - variance - offsets * (offsets**3).mean(axis=0) / variance
        curvature = 2 * (bend * terms).mean(axis=0) / (bend**2).mean(axis=0)
        slope = (offsets * (terms - 0.5 * curvature * offsets**2)).mean(axis=0) / variance
        # In a heavy tail the term bends the wrong way. Aim no further than the observation then.
        towards = np.where(centre**2 > variance, slope / centre, 0.0)
        curvature = np.maximum(np.maximum(curvature, towards), 1e-3 / (1 + variance + centre**2))
        fitted = np.sqrt(curvature) * offsets + slope / np.sqrt(curvature)
    usable = np.isfinite(fitted).all(axis=0) & (variance > 1e-10) & (len(z) > 3)
    z = np.where(usable, fitted, z)
    return z, terms - 0.5 * z**2
