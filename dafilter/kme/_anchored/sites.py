"""The anchored update at each site of a large state."""

import numpy as np

from dafilter._analysis.anomalies import inflated, inflated_by_column
from dafilter._analysis.constants import Tuning
from dafilter._analysis.sites import Sites, site_members, site_misfits, site_residuals, store_site
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import spectrum_of, square_root_update, widened
from dafilter._numerics.weights import effective_size
from dafilter._support.arguments import Array
from dafilter.kme._anchored.surprise import degrees_of_freedom, untapered, variance_factor
from dafilter.kme._anchored.weighting import anchored, fewest_effective, non_gaussianity, tempered
from dafilter.kme._frame import whitened


@jit
def update_sites(
    members: Array,
    residuals: Array,
    excess: Array,
    sites: Sites,
    limits: Array,
    index: float,
    tuning: Tuning,
    factors: Array,
    losses: Array,
    reports: Array,
    first_site: int,
    stop: int,
) -> None:
    """Update in place, and fill in each component's `factors` and `losses`, and each site's `reports`.

    A site's state is its components and the residuals near it, so that the Kalman step sees
    residuals that the weights have moved too.

    Args:
        excess: what each sensor's term of h has beyond ½ residual²; empty if nothing.
        limits: the log of the largest variance factor that each component may take.
        index: of non-Gaussianity, so far.
        reports: (site, 3), for its own index, the share of the likelihood that was weighted, and
            1 / (the effective size).
    """
    n, near = len(members), sites.near
    equal = np.full(n, 1 / n)
    for site in range(first_site, stop):
        tapers = near.weights[near.starts[site] : near.starts[site + 1]]
        if len(tapers) == 0:
            continue
        z, x = site_residuals(residuals, near, site), site_members(members, sites, site)
        spectrum, own, p = spectrum_of(z), x.shape[1], len(tapers)
        reports[site, 0], alpha = non_gaussianity(z, spectrum.eigenvalues), 0.0
        factor, own_factors = (
            variance_factor(untapered(spectrum, z, tapers), n, tuning),
            np.empty(own),
        )
        for k in range(own):
            component = sites.components[sites.starts[site] + k]
            losses[component] = degrees_of_freedom(spectrum) / (n - 1)
            factors[component] = own_factors[k] = np.sqrt(min(factor, np.exp(limits[component])))
        x, spectrum = inflated_by_column(x, equal, own_factors), widened(spectrum, factor)
        # A site that is plainly not Gaussian speaks for itself.
        fewest = fewest_effective(
            n, own + p, index if reports[site, 0] < tuning.plain_index else reports[site, 0], tuning
        )
        reports[site, 2] = 1 / n
        if fewest < n:
            z, joint = inflated(z, equal, np.sqrt(factor)), np.empty((n, own + p))
            h = site_misfits(excess, near, site) if len(excess) else np.zeros(n)
            for i in range(n):
                for k in range(own):
                    joint[i, k] = x[i, k]
                for k in range(p):
                    joint[i, own + k] = z[i, k]
                    h[i] += 0.5 * z[i, k] ** 2
            alpha, weights, _ = tempered(h, 1.0, fewest)
            reports[site, 2] = 1 / effective_size(weights)
            x = anchored(whitened(joint), weights, tuning.estimation_loss)
            spectrum = spectrum_of(x[:, own:].copy())
        store_site(members, sites, site, square_root_update(x, spectrum, 1 - alpha))
        reports[site, 1] = alpha
