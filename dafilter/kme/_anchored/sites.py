"""The anchored update at each position of a large state."""

import numpy as np

from dafilter._analysis.anomalies import inflated
from dafilter._analysis.localisation import (
    Sites,
    site_members,
    site_misfits,
    site_residuals,
    store_site,
)
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import spectrum_of, square_root_update, widened
from dafilter._support.arguments import Array
from dafilter.kme._anchored.anchoring import anchored, diagnose, fewest_effective, tempered
from dafilter.kme._frame import whitened

REPORTED = 6  # columns of `reports`: the diagnosis, the share α, and the summed taper


@jit
def update_sites(
    members: Array,
    residuals: Array,
    excess: Array,
    sites: Sites,
    level: float,
    non_gaussianity: float,
    reports: Array,
    first_site: int,
    stop: int,
) -> None:
    """Update in place. `excess` is what each sensor's term of h has beyond ½ residual².

    A site's state is its components and the residuals near it, so that the Kalman step sees
    residuals that the weights have moved too.
    """
    n, near = len(members), sites.near
    equal = np.full(n, 1 / n)
    for site in range(first_site, stop):
        taper = near.weights[near.starts[site] : near.starts[site + 1]]
        if len(taper) == 0:
            continue
        z, x = site_residuals(residuals, near, site), site_members(members, sites, site)
        spectrum = spectrum_of(z)
        diagnosis, alpha = diagnose(z, spectrum, taper, level), 0.0
        x = inflated(x, equal, np.sqrt(diagnosis.variance_factor))
        spectrum = widened(spectrum, diagnosis.variance_factor)
        own, p = x.shape[1], len(taper)
        fewest = fewest_effective(n, own + p, non_gaussianity)
        if fewest < n:
            z = inflated(z, equal, np.sqrt(diagnosis.variance_factor))
            joint, h = np.empty((n, own + p)), site_misfits(excess, near, site)
            for i in range(n):
                for k in range(own):
                    joint[i, k] = x[i, k]
                for k in range(p):
                    joint[i, own + k] = z[i, k]
                    h[i] += 0.5 * z[i, k] ** 2
            alpha, weights, _ = tempered(h, 1.0, fewest)
            x = anchored(whitened(joint), weights)
            spectrum = spectrum_of(x[:, own:].copy())
        store_site(members, sites, site, square_root_update(x, spectrum, 1 - alpha))
        for k, value in enumerate(diagnosis):
            reports[site, k] = value
        reports[site, 4] = alpha
        for weight in taper:
            reports[site, 5] += weight
