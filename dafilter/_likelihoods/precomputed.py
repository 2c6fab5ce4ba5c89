"""Spare a step from running the operator on a forecast that it has been run on."""

import numpy as np

from dafilter._core.likelihood import CheckedLikelihood, Likelihood, finite_predictions
from dafilter._support.arguments import Array


class Precomputed(CheckedLikelihood):
    """A likelihood that knows its operator's value `predicted` (N, p) at `members`.

    An operator may cost as much as the model. Any other members are passed on to it.
    """

    def __init__(self, likelihood: Likelihood, members: Array, predicted: Array) -> None:
        super().__init__(likelihood.operator, likelihood.error, likelihood.y, likelihood.observed)
        self._members = members
        self._predicted = predicted

    def predict(self, members: Array) -> Array:
        known = self._members
        if members is known or (len(members) == len(known) and np.array_equal(members, known)):
            return finite_predictions(self._predicted)
        return super().predict(members)
