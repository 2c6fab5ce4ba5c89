"""The numbers that the default filter carries from one cycle to the next."""

import math
from dataclasses import dataclass

import numpy as np

from dafilter._numerics.kalman import Spectrum
from dafilter._support.arguments import Array
from dafilter._tuning import constants
from dafilter._tuning.inflation import spread_score


@dataclass
class Learned:
    """They are stored in this order, so add only at the end. Format 1 began with the first three."""

    level: float = 0.0  # of the inflation
    index: float = 1.0  # of non-Gaussianity, as a running mean
    cycles: float = 0.0
    is_exact: float = 0.0  # the last analysis was the Kalman filter's
    alarm: float = 0.0  # Page's cumulative sum, which grows while innovations are too large
    was_gross: float = 0.0  # the last cycle had a gross innovation
    weighted_sites: float = 0.0  # the recent share of sites that used weights
    weight_noise: float = 0.0  # the recent mean of 1 / (effective size) − 1 / N
    was_far: float = 0.0  # the last cycle's innovations were large as a whole
    innovation: float = 0.0  # their recent mean square, on a smooth field
    is_smooth: float = 0.0  # neighbouring cells are nearly alike

    def stored(self) -> Array:
        return np.array([*vars(self).values()], float)

    def note_index(self, index: float) -> None:
        """It starts at 1, as if some Gaussian cycles had been seen."""
        memory = min(self.cycles + constants.TUNING.brief, constants.TUNING.lasting / 2)
        self.index += (index - self.index) / memory

    def note_weights(self, noise: float, share_of_sites: float = 0.0) -> None:
        self.weight_noise += (noise - self.weight_noise) / min(
            self.cycles + 1, constants.TUNING.recent
        )
        self.weighted_sites += (share_of_sites - self.weighted_sites) / constants.TUNING.recent

    def note_innovations(self, spectrum: Spectrum) -> None:
        score, information = spread_score(spectrum, 1.0)
        if information > 0:
            limit = constants.TUNING.alarm  # no one cycle can reach it
            size = min(score / math.sqrt(information), limit / 2)
            self.alarm = min(max(self.alarm + size - constants.TUNING.allowance, 0.0), 1.5 * limit)

    def doubts(self, marginal: Spectrum) -> int:
        """How many gross innovations are taken only in part. They are believed if they come again."""
        limits = constants.TUNING.gross**2 * (1 + marginal.eigenvalues)
        gross, was_gross = int(np.count_nonzero(marginal.squares > limits)), self.was_gross
        self.was_gross = gross > 0
        return gross if self.cycles and not was_gross else 0

    def looks_gaussian(self, index: float) -> bool:
        """And with a right model. A linear cycle keeps a normal law, so it is tested only on entry."""
        if self.alarm >= constants.TUNING.alarm:
            return False
        if not self.cycles:
            return index < constants.TUNING.gaussian_prior
        return bool(self.is_exact) or (
            self.level == 0 and self.index < constants.TUNING.gaussian_run
        )

    def effective_members(self, members: int) -> float:
        """How many members would have the chance correlations that these have."""
        return 1 / (1 / members + self.weight_noise)
