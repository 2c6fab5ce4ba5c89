"""The law of errors that have been whitened already."""

import math

import numpy as np

from dafilter._core.error_law import ErrorLaw
from dafilter._support.arguments import Array


class WhiteNoise(ErrorLaw):
    """Independent standard normal errors."""

    is_gaussian = True

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return 0.5 * ((predicted - y) ** 2 + math.log(2 * math.pi))

    def variance(self, predicted: Array) -> Array:
        return np.ones(len(predicted))

    def gradient(self, y: Array, predicted: Array) -> Array:
        return predicted - y
