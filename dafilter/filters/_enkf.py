"""The stochastic ensemble Kalman filter."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from dafilter._analysis.preparation import Predictions
from dafilter._core.step import Adjustments
from dafilter._numerics.kalman import perturbed_update
from dafilter._numerics.linalg import centred
from dafilter._support.arguments import Array, as_flag
from dafilter._support.streams import normals_for
from dafilter.filters._linear import LinearStep


class EnKF(LinearStep):
    """Each member assimilates its own perturbed observations (Burgers and others 1998).

    Args:
        centred: remove the perturbations' mean, so that the analysis mean is Kalman's.
    """

    _gain = 1.0

    def __init__(self, *, centred: bool = False, **adjustments: Unpack[Adjustments]) -> None:
        super().__init__(**adjustments)
        self.centred = as_flag(centred, "centred")

    def _update(
        self, members: Array, residuals: Array, rng: np.random.Generator
    ) -> tuple[Array, float, dict[str, float]]:
        perturbations = rng.standard_normal(residuals.shape)
        if self.centred:
            perturbations = centred(perturbations)[1]
        return *perturbed_update(members, residuals, perturbations), {}

    def _perturbations(self, predictions: Predictions, rng: np.random.Generator) -> Array:
        """A sensor's are the same in every domain, and whichever other sensors report."""
        noise = normals_for(predictions.sensors, len(predictions.residuals), rng)
        if self.centred:
            noise -= noise.mean(axis=1, keepdims=True)
        return noise
