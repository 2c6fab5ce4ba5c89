"""The stochastic ensemble Kalman filter."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from dafilter._analysis.linear import LinearStep
from dafilter._core.likelihood import Likelihood
from dafilter._core.operator import among_all
from dafilter._core.step import Adjustments
from dafilter._numerics.kalman import perturbed_update
from dafilter._numerics.linalg import centred
from dafilter._support.arguments import Array, as_flag
from dafilter._support.streams import normals_for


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

    def _noise(self, likelihood: Likelihood, members: int, rng: np.random.Generator) -> Array:
        """A sensor's are the same at every domain and in every tile."""
        own = among_all(likelihood.operator)
        noise = normals_for(own[0] if own else np.arange(len(likelihood.y)), members, rng)
        return noise - noise.mean(axis=1, keepdims=True) if self.centred else noise
