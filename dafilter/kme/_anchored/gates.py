"""Withhold the update from a component whose tie to the sensors is no more than chance.

Otherwise every cycle takes a little of its spread and nudges its mean, and for a component that the
model does not restore, that adds up without end.
"""

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._numerics.compiled import jit
from dafilter._support.arguments import Array
from dafilter._tuning.constants import Tuning
from dafilter._tuning.coupling import Coupling, unit_rows

_LARGEST_EFFECT = 50.0  # t², so that one cycle's does not count for long


@jit
def gates(
    table: Array, coupling: Coupling, effects: Array, held: Array, chance: float, tuning: Tuning
) -> Array:
    """The share of its update that each component takes.

    Args:
        table: (4, d), which is brought up to date. It has the running means of `mean_square`,
            `strongest` and `effects`, and the number of cycles behind them.
        effects: from `direct_effects`, or empty if they are not known.
        held: 1 for the static components that are not observed themselves.
        chance: the mean r² of an unrelated component.
    """
    shares = np.ones(len(held))
    for k in range(len(held)):
        if not coupling.mean_square[k] >= 0:
            continue
        cycles = table[3, k] = min(table[3, k] + 1, tuning.lasting)
        table[0, k] += (coupling.mean_square[k] - table[0, k]) / cycles
        table[1, k] += (coupling.strongest[k] - table[1, k]) / cycles
        table[2, k] += ((effects[k] if len(effects) else 1.0) - table[2, k]) / cycles
        if cycles < tuning.recent and not held[k]:
            continue
        # Either many sensors are each tied to it a little, or one is tied to it firmly.
        margin = tuning.significance * np.sqrt(2 / (1 + (cycles - 1) / tuning.persistence))
        by_all = _ramp(3 * ((table[0, k] / chance - 1) / margin - 1))
        by_one = _ramp(
            table[1, k] / (tuning.steady * (1 + 2 * held[k]) + tuning.clear / cycles) - 1
        )
        if not held[k]:
            shares[k] = max(by_all, by_one, _ramp(coupling.strongest[k] / tuning.clear - 1))
            continue
        if len(effects) and table[2, k] < 1 + margin:
            by_all *= _ramp(table[0, k] / (tuning.inert * chance) - 1)
        # Only the part of r² that is not chance informs it.
        shares[k] = max(
            by_all * (1 - chance / max(table[0, k], chance)), by_one * _ramp(4 * table[1, k])
        )
    return shares


def direct_effects(prior: Ensemble, static: Array) -> Array:
    """(d,): the mean t² of each component in a regression of the forecast on its start.

    It is about 1 for one that has no effect on the model. Unlike a correlation with the sensors,
    it owes nothing to earlier cycles. It is empty if the members are too few for the regression.
    """
    (n, d), moved = prior.members.shape, static == 0
    if prior.origin is None or d >= n - 4 or not moved.any():
        return np.zeros(0)
    quiet = prior.members if prior.noise_free is None else prior.noise_free
    start, end = unit_rows(prior.origin), unit_rows(quiet)[moved]
    inverse = np.linalg.pinv(start)
    slopes = end @ inverse
    scatter = np.maximum(((end - slopes @ start) ** 2).sum(axis=1), 1e-20) / (n - 1 - d)
    squares = slopes**2 / np.outer(scatter, np.maximum((inverse**2).sum(axis=0), 1e-300))
    return np.asarray(np.minimum(squares, _LARGEST_EFFECT).mean(axis=0))


@jit
def _ramp(value: float) -> float:
    return min(max(value, 0.0), 1.0)
