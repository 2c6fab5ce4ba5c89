"""The half-width beyond which a local domain's sensors would use up the members' directions."""

import bisect
import itertools
import math

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._geometry.distances import geometry_of
from dafilter._localisation.neighbours import gaspari_cohn
from dafilter._localisation.tapers import located
from dafilter._support.arguments import Array
from dafilter._tuning import constants

_SAMPLED = 8  # places at which the degrees of freedom for signal are found


def widest_within_limit(
    prior: Ensemble, likelihood: Likelihood, candidates: Array, vertical: float, earlier: float
) -> float:
    """The widest candidate at which a domain's degrees of freedom for signal stay within a limit.

    Dense, sharp sensors decide more directions than the members span, however far they correlate.
    The result is infinite if no candidate is too wide. The search begins at the `earlier` one.
    Compare Kirchgessner and others (2014).
    """
    space, sensors = located(prior, likelihood)
    geometry = geometry_of(space)
    n = len(prior.members)
    tree, placed, _ = geometry.tree(sensors)
    residuals = likelihood.residuals(prior.members)[0]
    anomalies = (residuals - residuals.mean(axis=0))[:, placed] / math.sqrt(n - 1)
    levels = np.zeros(len(placed))
    if space.vertical is not None:
        levels = sensors[placed, space.vertical.axis]
    # Some of the sensors stand for the domains.
    centres = np.unique(np.linspace(0, len(placed) - 1, _SAMPLED + 2)[1:-1].astype(int))
    distances = np.array([geometry.distances(tree.data, tree.data[k]) for k in centres])
    gaps = np.nan_to_num(abs(levels - levels[centres, None]))
    vertical_tapers = gaspari_cohn(gaps / vertical)

    def is_too_wide(half_width: float) -> bool:
        domains, near = np.nonzero((distances < 2 * half_width) & (vertical_tapers > 0))
        tapers = (
            gaspari_cohn(distances[domains, near] / half_width) * vertical_tapers[domains, near]
        )
        roots = np.sqrt(tapers)
        degrees_of_freedom = 0.0
        for ends in itertools.pairwise(np.searchsorted(domains, np.arange(len(centres) + 1))):
            local = anomalies.take(near[slice(*ends)], axis=1) * roots[slice(*ends)]
            gram = local @ local.T if local.shape[1] > n else local.T @ local
            values = abs(np.linalg.eigvalsh(gram))
            degrees_of_freedom += (values / (1 + values)).sum()
        return degrees_of_freedom / len(centres) > constants.TUNING.decided_share * (n - 1)

    # The limit seldom moves far, and each trial is costly.
    place = min(int(np.searchsorted(candidates, earlier)), len(candidates) - 1)
    if is_too_wide(candidates[place]):
        low, high = 0, place
        if place and not is_too_wide(candidates[place - 1]):
            low = place
    else:
        low, high = place + 1, len(candidates)
        if low < high and is_too_wide(candidates[low]):
            high = low
    first_too_wide = bisect.bisect_left(candidates, True, low, high, key=is_too_wide)
    if first_too_wide == len(candidates):
        return np.inf
    return float(candidates[max(first_too_wide - 1, 0)])
