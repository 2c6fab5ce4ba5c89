"""The local ensemble transform Kalman filter."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from dafilter._core.step import Adjustments
from dafilter._numerics.kalman import (
    log_evidence_of,
    spectrum_of,
    square_root_update,
)
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter.filters._linear import LinearStep


class LETKF(LinearStep):
    """The local ETKF (Hunt and others 2007): one analysis for each position of the state.

    It needs `localisation`. Its evidence treats the observations as independent of each other.
    """

    localises = True
    tapers_by_correlation = True
    _gain = 0.0

    def __init__(self, **adjustments: Unpack[Adjustments]) -> None:
        super().__init__(**adjustments)
        if adjustments.get("localisation") is None:
            raise InputError(
                "LETKF needs `localisation`: the taper's half-width, or 'auto'. Set it, or use ETKF."
            )

    def _update(
        self, members: Array, residuals: Array, rng: np.random.Generator
    ) -> tuple[Array, float, dict[str, float]]:
        spectrum = spectrum_of(residuals)
        return square_root_update(members, spectrum, 1.0), log_evidence_of(spectrum, 1.0), {}
