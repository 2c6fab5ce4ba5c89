"""Every constant with which dafilter tunes itself. docs/methods/default-filter.md has the method.

Above each is its reason. `benchmarks/constants.py` measures how much each matters.
"""

import functools
from typing import NamedTuple, cast

import numpy as np

from dafilter._support.arguments import Array


class Tuning(NamedTuple):
    """The constants by name. Compiled code takes them `packed`."""

    # --- Telling a signal from chance ---
    # The cycles that a running mean or sum remembers.
    memory: float = 200.0
    # Chance correlations last about so many cycles, so cycles are not independent samples.
    persistence: float = 6.0
    # The standard deviations by which a statistic must exceed chance.
    significance: float = 3.0
    # The standard deviations from which an innovation is clipped, unless it comes again.
    gross: float = 8.0

    # --- Inflation. Each rate is the variance of a step in the log of the variance factor ---
    # Of the level that all sensors share, which has the most data and so can be steadiest.
    level_rate: float = 0.003
    # Of the local parts: each sensor's offset from that level, and the part that lasts for one cycle.
    local_rate: float = 0.1
    # The largest variance factor. A model that needs more is no use to the filter.
    highest_factor: float = 8.0
    # Page's cumulative sum at which the innovations have proved a model wrong.
    alarm: float = 30.0

    # --- Localisation ---
    # A cycled filter does best with so many times the sensors in a domain that one analysis does.
    widening: float = 1.6
    # The share of its value by chance that is taken off a mean r², lest a fit magnify its noise.
    doubt: float = 0.25
    # The largest degrees of freedom for signal in one local domain, as a share of the members.
    decided_share: float = 0.3
    # The r² with some component from which a sensor without a position counts as local.
    local_square: float = 0.25

    # --- Importance weights ---
    # Members for each dimension that estimate a covariance well: without localisation, or in a cell.
    ample_members: float = 5.0
    # Effective members for each dimension, without which no covariance is estimated.
    members_per_dimension: float = 2.5
    # The share of the anomalies that is drawn afresh, since an affine map keeps outliers.
    rejuvenation: float = 0.7

    # --- The cloud ---
    # The most components that it is used for. Beyond them its points lie too far apart.
    largest_cloud: float = 15.0
    # Its fewest points. They cost the operator's time, but not the model's.
    points: float = 512.0
    # The share of them that stays effective in one stage of weighting.
    effective_share: float = 0.1
    # The share of a cell's spread that is drawn afresh, to part the copies of a point.
    jitter: float = 0.5
    # Kurtosis less squared skewness is 3 if normal, 1.8 if uniform, and under this for two modes.
    split: float = 1.6
    # The least chance in a cycle that the truth jumps by about the cloud's own spread.
    jump_chance: float = 0.0005


TUNING = Tuning()


def packed() -> Tuning:
    """`TUNING` as one record, which is far quicker to compile for and to pass than its numbers."""
    return _packed(TUNING)


@functools.lru_cache(maxsize=1)
def _packed(tuning: Tuning) -> Tuning:
    return cast(Tuning, np.array(tuple(tuning), [(name, "f8") for name in Tuning._fields])[()])


def independent_cycles(cycles: Array | float) -> Array:
    """How many independent samples a running mean over so many cycles is worth."""
    return np.asarray(1 + (cycles - 1) / TUNING.persistence)
