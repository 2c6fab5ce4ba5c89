"""Readings that wrap round, shown to a step as plain numbers near the forecast."""

import numpy as np

from dafilter._core.compound_laws import Periodic
from dafilter._core.error_law import ErrorLaw, periods_of
from dafilter._core.likelihood import CheckedLikelihood, Likelihood
from dafilter._core.operator import ObservationOperator, among_all, quantities_of
from dafilter._geometry.space import Space
from dafilter._numerics.circle import Circle
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices


def with_periods(
    layout: Layout, operator: ObservationOperator, law: ErrorLaw, sensors: int
) -> ErrorLaw:
    """A sensor that reads a periodic component is periodic, whether or not its law says so."""
    if layout.circle is None or not sensors:
        return law
    periods = layout.circle.periods_of(quantities_of(operator, layout.observable, sensors))
    declared = periods_of(law, sensors)
    if declared is None:
        declared = np.zeros(sensors)
    if not periods[declared == 0].any():
        return law
    return Periodic(law, np.where(declared > 0, declared, periods))


def circle_of(law: ErrorLaw, sensors: int) -> Circle | None:
    """The sensors that wrap round, or None."""
    periods = periods_of(law, sensors)
    if periods is None:
        return None
    return Circle.of(periods)


def unwrapped(likelihood: Likelihood, circle: Circle, predicted: Array) -> tuple[Likelihood, Array]:
    """The likelihood and the predictions, turned so that the seam lies opposite the forecast."""
    centre = circle.centre(predicted)
    operator = _Near(likelihood.operator, circle, centre)
    y = circle.near(likelihood.y, centre)
    turned = CheckedLikelihood(operator, likelihood.error, y, likelihood.observed)
    return turned, circle.near(predicted, centre)


class _Near(ObservationOperator):
    """Turns each periodic prediction to lie within half a period of its `centre`."""

    def __init__(self, operator: ObservationOperator, circle: Circle, centre: Array) -> None:
        self._operator = operator
        self._circle = circle
        self._centre = centre
        self.positions = operator.positions

    def __call__(self, members: Array) -> Array:
        return self._circle.near(self._operator(members), self._centre)

    def jacobian(self, members: Array) -> Array | None:
        return self._operator.jacobian(members)

    def locate(self, space: Space) -> Array | None:
        return self._operator.locate(space)

    def _among_all(self) -> tuple[Indices, int] | None:
        return among_all(self._operator)
