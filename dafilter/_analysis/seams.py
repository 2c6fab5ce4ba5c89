"""Find the sensors that wrap round with a periodic component, though nothing says so."""

import warnings

import numpy as np

from dafilter._analysis.sensor_parameters import predictions
from dafilter._core.error_law import ErrorLaw, periods_of
from dafilter._core.operator import ObservationOperator, Selection, quantities_of
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterError, DafilterWarning, listing

_POINTS = 16  # round the circle
_MOST_TURNS = 8  # further periodic components are turned together
_SUDDEN = 4.0  # a seam's jump is so many times any other change between two points


def warn_of_seams(
    layout: Layout, operator: ObservationOperator, law: ErrorLaw, sensors: int, member: Array
) -> None:
    """Warn once of each sensor that jumps, if its `law` has no period. `member` is any whole one."""
    if layout.circle is None:
        return
    is_plain = quantities_of(operator, layout.observable, sensors) < 0
    periods = periods_of(law, sensors)
    if periods is not None:
        is_plain &= periods == 0
    if not is_plain.any():
        return
    chosen = np.flatnonzero(is_plain)
    # Each batch selects from the run's one operator, which need be probed only once.
    while isinstance(operator, Selection):
        chosen = operator.sensors[chosen]
        operator = operator.operator
    if layout.probed_operator is not operator:
        layout.probed_operator = operator
        layout.seams = _jumps(layout, operator, member)
    wrapping = [sensor for sensor in chosen.tolist() if sensor in layout.seams]
    if not wrapping:
        return
    jump = layout.seams[wrapping[0]]
    layout.seams = {sensor: x for sensor, x in layout.seams.items() if sensor not in wrapping}
    warnings.warn(
        f"The sensor {listing(wrapping, 4)} jumps by about {jump:.3g} where a periodic component "
        "turns, so members on the two sides would be averaged across the jump. Give it its period: "
        "Periodic(law, period), or `period` in [observations].",
        DafilterWarning,
        stacklevel=2,
    )


def _jumps(layout: Layout, operator: ObservationOperator, member: Array) -> dict[int, float]:
    """Sensor → the size of its jump, for those that have one on the way round the circle."""
    circle = layout.circle
    assert circle is not None
    jumps = {}
    shares = (np.arange(_POINTS)[:, None] + 0.5) / _POINTS
    count = len(circle.columns)
    for group in np.array_split(np.arange(count), min(count, _MOST_TURNS)):
        members = np.tile(member, (_POINTS, 1))
        members[:, circle.columns[group]] = circle.starts[group] + shares * circle.periods[group]
        try:
            predicted = predictions(layout, operator, members)
        except DafilterError:  # the operator need not be defined where the run never goes
            continue
        changes = np.sort(abs(predicted - np.roll(predicted, 1, axis=0)), axis=0)
        for sensor in np.flatnonzero(changes[-1] > _SUDDEN * changes[-2]).tolist():
            jumps[sensor] = float(changes[-1, sensor] + changes[-2, sensor])
    return jumps
