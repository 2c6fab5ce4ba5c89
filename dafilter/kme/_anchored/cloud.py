"""A cloud of many more points than members, and what is done to it in one analysis."""

import math
from typing import NamedTuple

import numpy as np

from dafilter._core.likelihood import Likelihood, LikelihoodLike, is_linear_gaussian, misfit
from dafilter._likelihoods.gaussian_approximation import gaussian_approximation
from dafilter._numerics.kalman import lazy_spectrum_of, log_evidence_of, square_root_update
from dafilter._numerics.linalg import all_finite
from dafilter._numerics.weights import (
    checked_log_weights,
    effective_size,
    equal_weights,
)
from dafilter._support.arguments import Array
from dafilter._support.errors import DivergenceError
from dafilter._tuning import constants
from dafilter.kme._anchored.points import (
    EPSILON,
    cells_of,
    even_normals,
    jittered,
    least_kurtosis,
    parents_of,
    with_moments_of,
)
from dafilter.kme._anchored.weighting import weighed

_MOST_STAGES = 30
_MORE_IN_STAGES = 8  # times as many points, since each stage's noise shifts mass between the modes


class Weighed(NamedTuple):
    """As from `weighed`."""

    alpha: float
    weights: Array
    log_mean: float
    effective_size: float


class Cloud:
    """Weighted points that stand for the law of the state.

    Attributes:
        weighted_share: of the last likelihood, what was assimilated by weights.
        smallest_effective: the fewest effective points in the course of that.
        had_several_modes: when points were last drawn from it.
    """

    def __init__(self, points: Array, weights: Array) -> None:
        self.points = points
        self.weights = weights
        self.weighted_share = 0.0
        self.had_several_modes = False
        self.smallest_effective = float(len(points))

    @classmethod
    def about(cls, members: Array, rng: np.random.Generator) -> "Cloud":
        """A smooth version of equal members, with their mean and covariance."""
        cloud = cls(members, equal_weights(len(members)))
        cloud.resample(max(int(constants.TUNING.points), 4 * len(members)), rng)
        cloud.smallest_effective = float(len(cloud.points))
        return cloud

    @property
    def has_several_modes(self) -> bool:
        """Whether some component's marginal law is plainly split in two."""
        return least_kurtosis(self.points, self.weights) < constants.TUNING.split

    def resample(self, count: int, rng: np.random.Generator, most_cells: float = np.inf) -> None:
        """Equal, jittered points with the same mean and covariance."""
        tuning = constants.TUNING
        size = self.points.shape[1]
        fewest = max(tuning.ample_members * (size + 1), effective_size(self.weights) / most_cells)
        cells = cells_of(self.points, self.weights, fewest)
        points = jittered(*cells, rng.random(), even_normals(count, size, rng), tuning.jitter)
        self.points = self._matching(points)
        self.weights = equal_weights(count)

    def mix_in(self, other: "Cloud", share: float, rng: np.random.Generator) -> None:
        """Give this share of the weight to the other's points, and keep the number of points."""
        count = len(self.points)
        taken = math.ceil(share * count)
        if taken == 0:
            return
        places = parents_of(equal_weights(count), taken, rng.random())
        self.points[places] = other.points.take(
            parents_of(other.weights, taken, rng.random()), axis=0
        )
        weights = self.weights.copy()
        weights[places] = 0.0
        left = np.add.reduce(weights)
        if left > 0:
            weights *= (1 - share) / left
        weights[places] = share / taken if left > 0 else 1 / taken
        self.weights = weights

    def assimilate(self, likelihood: LikelihoodLike, rng: np.random.Generator) -> float:
        """Weigh the points, and return the log evidence.

        Where the weights cannot take all at once, a Kalman step takes the rest of a linear-Gaussian
        likelihood, since that has no sampling noise. Any other likelihood is taken in stages.
        """
        count = len(self.points)
        h = self._misfits(likelihood)
        stage = self._weighed(h, 1.0)
        log_evidence = stage.log_mean
        if stage.alpha == 1 or is_linear_gaussian(likelihood):
            self._take(stage)
        else:  # the stages start afresh, from more points
            log_evidence = self._in_stages(likelihood, h, rng)
        left = 1 - self.weighted_share
        # Weights lose nothing, whereas resampling blurs, so it waits until half the points are spent.
        if left > 0 or len(self.points) > count or stage.effective_size < count / 2:
            self.resample(count, rng)
        elif self.weights[self.weights.argmin()] < EPSILON:
            # Nothing holds back a point without weight, so forecasts would carry it off to infinity.
            self.points[self.weights < EPSILON] = self.points[self.weights.argmax()]
        if left > 0 and isinstance(likelihood, Likelihood):
            rest = gaussian_approximation(likelihood, self.points, left)
            spectrum = lazy_spectrum_of(rest.residuals)
            self.points = square_root_update(self.points, spectrum, 1.0)
            log_evidence += log_evidence_of(spectrum, 1.0) - rest.constant
        return log_evidence

    def _in_stages(self, likelihood: LikelihoodLike, h: Array, rng: np.random.Generator) -> float:
        """`h` has the misfits of the present points."""
        count = _MORE_IN_STAGES * len(self.points)
        log_evidence = 0.0
        for _ in range(_MOST_STAGES):
            left = 1 - self.weighted_share
            self.resample(count, rng, self._cells_for(left * h))
            h = self._misfits(likelihood)
            stage = self._weighed(h, left)
            self._take(stage)
            log_evidence += stage.log_mean
            if stage.alpha == left:
                self.weighted_share = 1.0
                return log_evidence
        if isinstance(likelihood, Likelihood):  # a Kalman step can go any distance
            return log_evidence
        raise DivergenceError(
            "The likelihood lies too far out in the prior's tail for weights to reach it. Widen the "
            "prior, or give a Likelihood with an operator and an error law."
        )

    def _cells_for(self, h: Array) -> float:
        """How many cells a stage may have, if the points still have these misfits to take.

        Cells keep a curved shape, but they have thin tails and ripples, which a sharp likelihood
        magnifies. So there are only as many as the points that would outlast it can fill.
        """
        most = 2 * _MORE_IN_STAGES
        if self.has_several_modes:
            return most
        survivors = weighed(self.weights, h, 1.0, 0.0)[3]
        return min(max(survivors / constants.TUNING.ample_members, 1.0), most)

    def _misfits(self, likelihood: LikelihoodLike) -> Array:
        h = misfit(likelihood, self.points)
        return h if all_finite(h[None]) else -checked_log_weights(-h, len(self.points))

    def _weighed(self, h: Array, most: float) -> Weighed:
        return Weighed(*weighed(self.weights, h, most, constants.TUNING.effective_share))

    def _take(self, stage: Weighed) -> None:
        self.weights = stage.weights
        self.weighted_share += stage.alpha
        self.smallest_effective = min(self.smallest_effective, stage.effective_size)

    def chosen_members(self, count: int, rng: np.random.Generator) -> Array:
        """Points from evenly all over the cloud, moved a little to have its mean and covariance."""
        fewest = max(effective_size(self.weights) / count / 2, 1.0)
        points, weights, _ = cells_of(self.points, self.weights, fewest)
        return self._matching(points.take(parents_of(weights, count, rng.random()), axis=0))

    def _matching(self, points: Array) -> Array:
        """Equal points, with this cloud's moments. Not if it has modes, which that would displace."""
        self.had_several_modes = self.has_several_modes
        if self.had_several_modes:
            return points
        return with_moments_of(points, self.points, self.weights)
