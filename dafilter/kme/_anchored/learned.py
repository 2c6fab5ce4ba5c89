"""What the default filter learns from the predictions alone, and carries to the next cycle."""

import math
from dataclasses import dataclass

import numpy as np

from dafilter._analysis.preparation import Predictions
from dafilter._likelihoods.gaussian_approximation import approximation_at
from dafilter._numerics.kalman import (
    Spectrum,
    lazy_spectrum_of,
    log_evidence_of,
    marginal_spectrum,
    widened,
)
from dafilter._numerics.linalg import centred
from dafilter._support.arguments import Array
from dafilter._tuning import constants
from dafilter._tuning.inflation import Inflation, standard_score, without_inflation
from dafilter._tuning.learned_localisation import NARROWING
from dafilter.kme._anchored.weighting import non_gaussianity

_KEY = "anchored"


@dataclass
class Learned:
    """They are stored in this order. Earlier releases had fewer or more, which began alike."""

    level: float = 0.0  # of the inflation
    index: float = 1.0  # of non-Gaussianity, as a running mean
    cycles: float = 0.0
    is_exact: float = 0.0  # the last analysis was the Kalman filter's
    alarm: float = 0.0  # Page's cumulative sum, which grows while innovations are too large
    was_gross: float = 0.0  # the last cycle had a gross innovation


class Innovations:
    """One cycle's look at the predictions, which every form of the filter begins with.

    Attributes:
        seen: the Gaussian approximation of the likelihood, with any doubted innovations clipped.
        doubted: how many those are.
        spectrum: of its residuals; each sensor's on its own if the analysis is localised.
        looks_normal: said of this forecast's predictions.
        inflation_table: as from `Inflation.learn`.
        learned: with this cycle in it.
        may_inflate: if not, nothing is doubted and no spread is added, so the evidence is the model's.
    """

    def __init__(self, predictions: Predictions, may_inflate: bool = True) -> None:
        self.may_inflate = may_inflate
        stored = predictions.memory[_KEY].tolist() if _KEY in predictions.memory else []
        self.learned = Learned(*stored[: len(Learned.__annotations__)])
        self._inflation = Inflation(predictions.memory, _KEY, self.learned.level)
        self._earlier_factor = math.exp(self._inflation.level)
        self.seen = approximation_at(predictions.error, predictions.y, predictions.values)
        marginal = self._find_spectra(predictions.is_localised)
        self._spectrum_as_observed = self.spectrum

        # What is gross for a right model is common for one that is known to need inflation.
        limits = (1 + marginal.eigenvalues) * (constants.TUNING.gross**2 * self._earlier_factor)
        gross = np.count_nonzero(marginal.squares > limits) if may_inflate else 0
        self.doubted = self._count_doubted(int(gross))
        if self.doubted:
            residuals = _clipped(self.seen.residuals, np.sqrt(limits))
            self.seen = self.seen._replace(residuals=residuals, excess=None)
            marginal = self._find_spectra(predictions.is_localised)
        if may_inflate:
            self.inflation_table = self._inflation.learn(
                marginal,
                predictions.sensors,
                predictions.is_localised,
                predictions.error.is_gaussian,
            )
        else:
            self.inflation_table = without_inflation(marginal)
        index, is_plainly_not = non_gaussianity(self.seen.residuals, constants.TUNING.gross)
        self.looks_normal = index < constants.TUNING.significance**2 and not is_plainly_not
        self._learn(index)

    @property
    def is_model_wrong(self) -> bool:
        return self.may_inflate and self.learned.alarm >= constants.TUNING.alarm

    def log_evidence(self, is_inflated: bool) -> float:
        """By the Gaussian approximation, and with no inflation that has seen these observations."""
        spectrum = self._spectrum_as_observed
        if is_inflated:
            spectrum = widened(spectrum, self._earlier_factor)
        return log_evidence_of(spectrum, 1.0) - self.seen.constant

    def hindsight(self, variance_factor: float) -> float:
        """The correction to the log evidence of a forecast whose inflation has seen the data."""
        as_inflated = log_evidence_of(widened(self.spectrum, variance_factor), 1.0)
        return self.log_evidence(is_inflated=True) + self.seen.constant - as_inflated

    def diagnostics(self) -> dict[str, float]:
        return {"non_gaussianity": self.learned.index, "doubted": float(self.doubted)}

    def memory(self) -> dict[str, Array]:
        # Weights bear only a few sensors at once, so a forecast that wants them asks for fewer.
        narrowing = min(max(self.learned.index - 2, 0.0), 1.0) / 2
        stored = np.array([*vars(self.learned).values()], float)
        return {**self._inflation.memory(), _KEY: stored, NARROWING: np.array(narrowing)}

    def _find_spectra(self, is_localised: bool) -> Spectrum:
        """Set the `spectrum`, and return that of each sensor on its own."""
        marginal = marginal_spectrum(self.seen.residuals)
        self.spectrum = marginal if is_localised else lazy_spectrum_of(self.seen.residuals)
        return marginal

    def _count_doubted(self, gross: int) -> int:
        """Gross innovations are believed if they come again, or if nothing is known yet."""
        learned = self.learned
        is_believed = learned.was_gross or not learned.cycles
        learned.was_gross = gross > 0
        return 0 if is_believed else gross

    def _learn(self, index: float) -> None:
        learned = self.learned
        tuning = constants.TUNING
        learned.level = self._inflation.level
        # The mean starts at 1, as if some Gaussian cycles had been seen.
        memory = min(learned.cycles + tuning.persistence, tuning.memory)
        learned.index += (index - learned.index) / memory
        # A few bad cycles must not pass for a lasting fault of the model.
        surprise = min(standard_score(self.spectrum), tuning.significance)
        # The sum grows only on a mean surprise that would be significant over the whole memory.
        allowance = tuning.significance / math.sqrt(tuning.memory)
        learned.alarm = max(learned.alarm + surprise - allowance, 0.0)
        learned.cycles += 1


def _clipped(residuals: Array, limits: Array) -> Array:
    """With innovations that are within these limits."""
    mean, anomalies = centred(residuals)
    return np.where(abs(mean) > limits, anomalies + mean.clip(-limits, limits), residuals)
