"""The main constants with which dafilter tunes itself. docs/default-filter.md has the method.

Above each is its reason. After it is how much it matters: the largest rise in any problem's error
when it is halved, and when it is doubled, from `benchmarks/constants.py`. Those marked † guard
against situations that the benchmark hardly has, so its figures say only that they cost nothing there.
"""

import functools
from typing import NamedTuple, cast

import numpy as np


class Tuning(NamedTuple):
    """The constants by name. Compiled code takes them `packed`."""

    # --- Memories, in cycles ---
    # Of a component's coupling, and between surveys. Short, so that a new sensor soon counts.
    brief: float = 10.0  # 1%, 0%
    # Of trends, and of correlations by distance. Also a moving component's time before any gate.
    recent: float = 30.0  # 1%, 1%
    # Of what must be told from chance, which takes many cycles.
    lasting: float = 200.0  # 1%, 0%
    # Chance correlations last about this long, so cycles are not independent samples.
    persistence: float = 6.0  # 0%, 0%

    # --- Telling a correlation with the sensors from chance. A coupling is a significant r² † ---
    # The χ² that one cycle's r² must exceed; 4 is two standard deviations.
    chance_level: float = 4.0  # 2%, 1%
    # Standard deviations above chance for a running mean, which is looked at again and again.
    significance: float = 3.0  # 0%, 3%
    # An unrelated component's mean coupling stays below this, so it is never inflated.
    faint: float = 0.02  # 0%, 0%
    # A mean coupling that opens a gate.
    steady: float = 0.03  # 1%, 0%
    # One cycle's coupling that chance does not reach.
    clear: float = 0.25  # 1%, 0%
    # From here a component's variance needs no guard, and a sensor reads one component.
    firm: float = 0.5  # 0%, 0%
    # From here a component counts as observed itself.
    observed: float = 0.8  # 0%, 0%
    # Times chance: the r² that a constant needs if it has no effect on the model.
    inert: float = 8.0  # 0%, 0%
    # Chance takes about (degrees of freedom) / N of a variance. This much of that is returned.
    given_back: float = 1.5  # 0%, 0%
    # The share of that for a constant, whose gate holds most of the loss back already.
    held_back: float = 0.3  # 0%, 0%

    # --- Inflation that is learned ---
    # The log of the best-coupled component's largest variance factor; less for others.
    inflation_per_coupling: float = 4.0  # 1%, 1%
    # † An unobserved one's is at most its coupling, plus this times the share that the model forgets.
    forgetting: float = 5.0  # 0%, 0%
    # The variance of the shared level's steps. Higher follows faster, and is noisier.
    inflation_rate: float = 0.003  # 2%, 1%
    # The variance of the steps of each component's offset, which has less data.
    local_rate: float = 0.005  # 5%, 3%
    # Cycles in which an offset fades, so that chance does not add up.
    offset_memory: float = 500.0  # 2%, 1%
    # How much faster both learn while the innovations keep saying the same.
    boost: float = 5.0  # 3%, 3%
    # Standard deviations that one cycle counts for, so that an outlier cannot run it up.
    largest_score: float = 3.0  # 1%, 4%
    # Standard deviations that one sensor counts for, whose score has a longer tail.
    sensor_score: float = 5.0  # 8%, 1%
    # † On the variance. A model that needs more is no use to the filter.
    highest_factor: float = 6.0  # 0%, 0%

    # --- One cycle's innovation statistic ---
    # The share of (degrees of freedom) / N that a finite ensemble is expected to lack.
    sampling_loss: float = 0.5  # 1%, 3%
    # The degrees of freedom of the hyperprior on that, for each member, as in the EnKF-N.
    firmness: float = 1.5  # 1%, 6%
    # † The largest variance factor that one cycle can bring.
    highest_surprise: float = 10.0  # 0%, 0%
    # Standard deviations from which the background check clips an innovation, unless it comes again.
    gross: float = 8.0  # 36%, 0%
    # Standard deviations of all innovations together that, twice in a row, mean that track is lost.
    lost: float = 3.0  # 2%, 3%
    # The log odds by which the innovations must speak against the correlations.
    odds_against: float = 3.0  # 9%, 8%
    # The additive inflation that then follows, in units of the spread.
    loosening: float = 0.6  # 2%, 1%

    # --- When the Kalman filter is taken to be exact † ---
    # Page's cumulative sum at which a linear model is found wrong. A right one never gets there.
    alarm: float = 30.0  # 0%, 0%
    # Standard deviations that this sum forgets in each cycle.
    allowance: float = 0.25  # 0%, 0%
    # The largest index of non-Gaussianity that a normal sample has.
    gaussian_prior: float = 8.0  # 0%, 0%
    # The largest running mean of that index in a Gaussian run.
    gaussian_run: float = 1.3  # 0%, 0%

    # --- Importance weights ---
    # The index up to which weights would only add noise.
    gaussian_up_to: float = 1.1  # 1%, 0%
    # † From here a single domain uses weights, whatever the others do.
    plain_index: float = 3.0  # 0%, 0%
    # How fast the effective size may fall as the index rises.
    trust: float = 6.0  # 0%, 5%
    # † Over the level of inflation, the largest index that is believed.
    shape_trust: float = 0.05  # 0%, 0%
    # Effective members for each dimension, without which no covariance is estimated.
    fewest_per_dimension: float = 1.5  # 0%, 3%
    # And this share of the members besides.
    fewest_share: float = 0.04  # 0%, 0%
    # The share that each stage keeps, if more stages can follow.
    stage_share: float = 0.15  # 0%, 1%
    # The variance of h that a Kalman step may miss, for it to take over.
    finish: float = 0.01  # 0%, 8%
    # Weighted moments are widened by this times (1 / effective size − 1 / N).
    estimation_loss: float = 4.0  # 27%, 1%
    # The share of the anomalies that is drawn afresh, since an affine map keeps outliers.
    renewal: float = 0.7  # 13%, 10%

    # --- Where members may land ---
    # Within this many standard deviations of the new mean.
    support: float = 2.5  # 8%, 4%
    # Or else within the forecast's range, widened by this share.
    margin: float = 0.5  # 22%, 2%
    # † The share of members on a bound that makes a point mass; fewer were just clipped there.
    least_mass: float = 0.05  # 0%, 0%

    # --- Smooth fields † ---
    # The r² of neighbouring cells from which a state counts as a smooth field.
    smooth: float = 0.65  # 2%, 0%
    # The variance of its level's steps. Its spread follows slowly, so a quick level would overshoot.
    smooth_rate: float = 0.003  # 0%, 0%
    # Times their expected mean square, from which innovations make it learn faster.
    smooth_lost: float = 2.0  # 1%, 0%

    # --- Localisation that is learned † ---
    # Members for each component, from which it no longer helps.
    ample_members: float = 5.0  # 0%, 0%
    # The largest degrees of freedom for signal in one local domain, as a share of the members.
    decided_share: float = 0.3  # 0%, 0%
    # Halvings of the half-width if every domain uses weights, which collapse with many sensors.
    narrowing: float = 1.5  # 0%, 0%


TUNING = Tuning()


def packed() -> Tuning:
    """`TUNING` as one record, which is far quicker to compile for and to pass than fifty numbers."""
    return _packed(TUNING)


@functools.lru_cache(maxsize=1)
def _packed(tuning: Tuning) -> Tuning:
    return cast(Tuning, np.array(tuple(tuning), [(name, "f8") for name in Tuning._fields])[()])
