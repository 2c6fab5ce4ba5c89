"""Localisation where nothing has a position: each pair of a component and a sensor has its own taper.

The squared correlation r² of the pair is averaged over the cycles, and tapered by how far it stands
above chance (compare Luo and Bhakta 2020).
"""

import math

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._core.operator import among_all
from dafilter._localisation.domains import DomainBatches, Neighbours, one_batch
from dafilter._support.arguments import Array, Indices
from dafilter._tuning import constants
from dafilter._tuning.correlations import unit_rows

BY_PAIR = (
    "correlations_by_pair"  # (d + 1, sensors): mean r², and in the last row the cycles behind it
)
_MOST_REMEMBERED = 4_000_000  # pairs; beyond that each cycle stands alone
_LEAST_TAPER = 0.01


def learned_by_pair(prior: Ensemble, likelihood: Likelihood) -> Array:
    """The table `BY_PAIR`, once it has seen this forecast. It is empty if it would be too large."""
    sensors, count = _sensors_of(likelihood)
    size = prior.members.shape[1]
    if size * count > _MOST_REMEMBERED:
        return np.zeros((0, 0))
    table = prior.memory.get(BY_PAIR, np.zeros(0)).copy()
    if table.shape != (size + 1, count):
        table = np.zeros((size + 1, count))
    cycles = np.minimum(table[size, sensors] + 1, constants.TUNING.memory)
    table[:size, sensors] += (_squares(prior, likelihood) - table[:size, sensors]) / cycles
    table[size, sensors] = cycles
    return table


def sensors_are_local(prior: Ensemble, likelihood: Likelihood, table: Array) -> bool:
    """A sensor that correlates a little with everything would be tapered away altogether."""
    squares, cycles = _remembered(prior, likelihood, table)
    chance = _chance(len(prior.members), cycles, constants.TUNING.significance)
    return bool(
        np.median((squares.max(axis=0) - chance) / (1 - chance)) > constants.TUNING.local_square
    )


def domains_by_correlation(
    prior: Ensemble, likelihood: Likelihood, table: Array | None
) -> DomainBatches:
    """Each component is a domain of its own."""
    members, size = prior.members.shape
    squares, cycles = _remembered(prior, likelihood, table)
    chance = _chance(members, cycles, 1.0)
    tapers = (1 - chance / np.maximum(squares, 1e-9)) / (1 - chance)
    # A correlation that is beyond doubt counts at once, whatever the past.
    present = _squares(prior, likelihood)
    chi_squared = 2 * math.log(present.size) + constants.TUNING.significance
    certain = min(-math.expm1(-chi_squared / (members - 2)), 1 - _LEAST_TAPER)
    tapers = np.maximum(tapers, (present - certain) / (1 - certain))
    components, observations = np.nonzero(tapers > _LEAST_TAPER)
    near = Neighbours(
        np.searchsorted(components, np.arange(size + 1)),
        np.ascontiguousarray(observations),
        np.minimum(tapers[components, observations], 1.0),
    )
    return one_batch(np.arange(size + 1), np.arange(size), near)


def _sensors_of(likelihood: Likelihood) -> tuple[Indices, int]:
    """The observations' numbers among all sensors, and how many of those there are."""
    return among_all(likelihood.operator) or (np.arange(len(likelihood.y)), len(likelihood.y))


def _squares(prior: Ensemble, likelihood: Likelihood) -> Array:
    """(d, p): r² in this forecast."""
    residuals = np.ascontiguousarray(likelihood.residuals(prior.members)[0])
    return np.asarray((unit_rows(prior.members) @ unit_rows(residuals).T) ** 2)


def _remembered(
    prior: Ensemble, likelihood: Likelihood, table: Array | None
) -> tuple[Array, Array]:
    """The mean r² (d, p) of this cycle's sensors, and the cycles (p,) behind each."""
    if table is None or not table.size:
        return _squares(prior, likelihood), np.ones(len(likelihood.y))
    sensors, _ = _sensors_of(likelihood)
    columns = table[:, sensors]
    return columns[:-1], columns[-1]


def _chance(members: int, cycles: Array, margin: float) -> Array:
    """The mean r² over so many cycles that is `margin` standard deviations above chance."""
    independent = constants.independent_cycles(cycles)
    return np.asarray(1 - (1 - 1 / (members - 1)) ** (1 + margin * np.sqrt(2 / independent)))
