"""The spread beyond which no analysis may take a component.

The innovations tell how wide the predictions should be, and nothing of how wide anything else should
be. So in a slow store that feeds the sensors only a little, inflation would add up without end.
"""

import math

import numpy as np

from dafilter._core.ensemble import Ensemble, is_forecast
from dafilter._core.likelihood import Likelihood
from dafilter._numerics.anomalies import inflate
from dafilter._numerics.weights import moments
from dafilter._support.arguments import Array
from dafilter._tuning.correlations import can_tell_what_is_read, is_read
from dafilter._tuning.inflation import mean_variances

CEILINGS = "ceilings_by_component"  # in the memory
_AT_SENSORS = "widest_variance_at_sensors"


class Ceilings:
    """A component ends no wider than its widest forecast so far, which for a constant is its first.

    A spread that has always been too small must be able to grow. So when inflation takes the variance
    at the sensors past its own record, the ceilings are scaled up with it.

    Args:
        inflation_table: as from `Inflation.learn`.

    Attributes:
        memory: the entries from which the next cycle goes on.
    """

    def __init__(
        self, prior: Ensemble, likelihood: Likelihood, inflation_table: Array, is_localised: bool
    ) -> None:
        self.memory: dict[str, Array] = {}
        if not is_forecast(
            prior
        ):  # without a model there is no next cycle for anything to add up in
            return
        self._likelihood = likelihood
        self._forecast = None
        if not is_localised and can_tell_what_is_read(prior.members):
            self._forecast = prior.members.copy()  # since an update may overwrite it
        plain, inflated = mean_variances(inflation_table)
        record = max(float(prior.memory.get(_AT_SENSORS, 0.0)), plain)
        growth = inflated / record if inflated > record else 1.0
        ceilings = np.maximum(prior.memory.get(CEILINGS, 0.0), prior.spread) * math.sqrt(growth)
        self.memory = {CEILINGS: ceilings, _AT_SENSORS: np.array(record * growth)}

    def factors(self, spread: Array) -> Array:
        """Those on the anomalies that bring this spread under the ceilings."""
        factors = np.ones(len(spread))
        if not self.memory:
            return factors
        ceilings = self.memory[CEILINGS]
        is_over = spread > ceilings
        if is_over.any() and self._forecast is not None:
            # The innovations do tell the spread of what the operator reads.
            is_over &= ~is_read(self._likelihood, self._forecast, is_over)
        factors[is_over] = ceilings[is_over] / spread[is_over]
        return factors

    def impose(self, members: Array, weights: Array) -> None:
        """Narrow an analysis in place."""
        if not self.memory:
            return
        spread = moments(members, weights)[1]
        if np.count_nonzero(spread > self.memory[CEILINGS]):
            inflate(members, weights, self.factors(spread))
